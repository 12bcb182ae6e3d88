PYTHON ?= python3
VENV ?= .venv
COMPILERS ?= gcc clang aarch64-linux-gnu-gcc
MODELS ?= 2000
BIN = $(VENV)/bin
# The catalogue's C is generated from the declarations, so they count as sources of the kernel.
KERNEL = setup.py pyproject.toml seirs_fast/runs/_bins.pyx $(shell find csrc seirs_fast/equations seirs_fast/models seirs_fast/compiler seirs_fast/engine \
	-name '*.[ch]' -o -name '*.pyx' -o -name '*.pxi' -o -name '*.py')
BENCH = $(BIN)/pytest benchmarks --publish --benchmark-columns=min,rounds -q
# The extras are installed without bytecode, which each of the tests' processes would else make anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs aarch64 test lint strict sanitize cross-check calibrate bench bench-tiny wheel-check clean

demo: $(VENV)/.built
	$(BIN)/seirs-fast montecarlo zhang-chen-bistable --members 200000 --t-end 300 --tol 1e-3 --seed 1

# The workers fill the cores, so idle BLAS threads would only spin in their way.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict
	@echo "Open build/site/index.html"

aarch64: $(VENV)/.dev
	BIN=$(BIN) bash .ci/aarch64

strict: $(VENV)/.dev
	BIN=$(BIN) QUICK=$(QUICK) bash .ci/strict $(COMPILERS)

sanitize: $(VENV)/.dev
	BIN=$(BIN) QUICK=$(QUICK) bash .ci/sanitize

wheel-check: $(VENV)/.dev
	BIN=$(BIN) QUICK=$(QUICK) bash .ci/wheel-check

cross-check: $(VENV)/.dev
	cd tests && ../$(BIN)/python -m cross_check.compare 0 $(MODELS)

calibrate: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/python benchmarks/calibrate.py $(NUMBERS)

bench: $(VENV)/.bench
	$(BENCH) $(if $(ONLY),-k "$(ONLY)",--afresh)

bench-tiny: $(VENV)/.bench
	SEIRS_FAST_BENCH_TINY=1 $(BENCH)

clean:
	rm -rf build dist $(VENV) seirs_fast.egg-info seirs_fast/*/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: $(KERNEL) | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

# An extra's packages, without building the kernel again.
$(VENV)/.dev $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(VENV)/.built
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(BIN)/pip install -q --no-compile -r $@.txt
	touch $@
