"""Declared models are compiled at run time, and nothing but the speed shows it."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from declared import WaningSIR, declare
from references import FIG2, everything

import seirs_fast as sf
from seirs_fast.compiler import building, cache, codegen
from seirs_fast.compiler.program import compile_system
from seirs_fast.engine import code, machine
from seirs_fast.equations.model import system_of

needs_compiler = pytest.mark.skipif(not building.find_compiler(), reason="there is no C compiler")


class Busy(sf.Model):
    """Every kind of operation, term and delay."""

    compartments = ("S", "I", "Z")
    infectious = ("I", "Z")

    beta: float = 2.0
    phase: float = 0.0
    short: float = 0.7

    def rates(self, t, x, past):
        season = 1 + 0.3 * np.cos(2 * t + self.phase) + 0.1 * np.sin(t)
        contacts = self.beta * season * sf.piecewise(t, [3], [1, 0.8])
        infected = contacts * x.S * np.minimum(x.I, 0.4) ** 1.1 * np.exp(-x.I) / (1 + x.Z)
        waned = 0.3 * past(self.short).I + 0.1 * past.integral(lambda x: x.I, 1.2, decay=0.5)
        return {
            "S": 0.2 * (1 - x.S) - infected + waned,
            "I": infected - 0.6 * x.I - 0.1 * x.I,
            "Z": np.log(1 + x.I) + 0.1 * np.sin(x.S) - np.sqrt(1 + x.Z) * x.Z,
        }

    def pulses(self):
        return [sf.Pulse(lambda x: {"S": 0.9 * x.S}, every=2)]


def run(model=None, members=200, **options):
    histories = sf.Histories.random(members, seed=1)
    return everything(sf.monte_carlo(model or WaningSIR(), histories, 20, **options))


def status():
    return sf.build_info()["models"][-1][1]


def restart():
    """As a new process would."""
    building.wait()
    machine._codes.clear()


@pytest.fixture
def compiling(monkeypatch, tmp_path):
    """On, with an empty cache, which is returned."""
    monkeypatch.delenv(building.SWITCH)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(machine, "_codes", {})
    yield tmp_path / "seirs_fast"
    building.wait()


@pytest.fixture
def eager(compiling, monkeypatch):
    monkeypatch.setattr(code, "WORTH_COMPILING", 0)
    monkeypatch.setattr(code, "WORTH_LOOKING", 0)
    return compiling


def script(folder, text):
    path = folder / "compiler"
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o700)
    return str(path)


@pytest.mark.filterwarnings("ignore::seirs_fast.SeirsWarning")
@pytest.mark.parametrize("name", sf.examples())
def test_the_catalogue_gives_the_bits_of_the_tape(name, isa, monkeypatch):
    case = sf.example(name)
    factors = {case.model.compartments[0]: np.linspace(0.8, 1, 19)}
    histories, found = sf.Histories.scaled(case.history, factors), []
    for native in (True, False):
        monkeypatch.setattr(machine, "use_native", native)
        ensemble = sf.monte_carlo(case.model, histories, case.t_end / 20, tol=1e-4)
        single = sf.simulate(case.model, case.history, case.t_end / 20)
        found.append((everything(ensemble), single.y.tobytes()))
    assert found[0] == found[1]


@needs_compiler
@pytest.mark.parametrize("kind", ["small", "large", "large, with loops and no constants packed"])
def test_compiled_code_gives_the_bits_of_the_tape(kind, eager, monkeypatch):
    is_small = kind == "small"
    if "loops" in kind:
        monkeypatch.setattr(codegen, "_UNROLLED_COMPARTMENTS", 0)
        monkeypatch.setattr(codegen, "_MOST_PACKED", 0)
    if not is_small:
        monkeypatch.setattr(codegen, "_SMALL_COMPARTMENTS", 0)
    phases = {"phase": np.linspace(0, 1, 200), "beta": np.linspace(1.5, 2.5, 200)}

    def runs():
        return [
            run(Busy(), step=0.1, t_eval=[1.05, 7]),
            run(Busy(), step=0.1, parameters=phases),
            is_small and run(Busy(short=0.03), step=0.1),
            is_small and run(Busy(), members=21, tol=1e-3),  # most of the block is spare
        ]

    on_tape = runs()
    building.wait()
    assert status() == "compiled"
    assert runs() == on_tape


@needs_compiler
@pytest.mark.filterwarnings("ignore::seirs_fast.SeirsWarning")
def test_the_compiled_adaptive_driver_gives_the_bits_of_its_tape(eager):
    class Reacting(Busy):
        def rates(self, t, x, past):
            rates = super().rates(t, x, past)
            care = sf.where(x.I > 0.05, 2, 0) * x.I * sf.tanh(1 + past(0.3 + x.S).S)
            table = sf.interpolate(t, np.arange(10), np.arange(10) % 7, every=20)
            return {**rates, "I": rates["I"] - care, "Z": 1e5 * rates["Z"] + table}

        def pulses(self):
            return [*super().pulses(), sf.Pulse(lambda x: {"S": x.S / 2}, when=lambda x: x.S - 0.7)]

    on_tape = run(Reacting(), 2, tol=1e-3, t_eval=[1.05, 7])
    building.wait()
    assert status() == "adaptive, compiled"
    assert run(Reacting(), 2, tol=1e-3, t_eval=[1.05, 7]) == on_tape


@needs_compiler
def test_paced_code_gives_the_bits_of_the_tape(eager):
    # Those in the middle have one shape, and the others share a padded plan.
    omegas = np.append(np.linspace(1.2, 1.3, 150), np.linspace(0.3, 1.9, 50))
    options = {"parameters": {"omega": omegas}, "step": 0.1}
    on_tape = run(**options)
    building.wait()
    assert status() == "compiled" and run(**options) == on_tape


@needs_compiler
def test_a_run_changes_over_and_a_later_process_finds_the_code(eager, monkeypatch):
    def long_run():
        return everything(
            sf.monte_carlo(WaningSIR(), sf.Histories.random(16, seed=1), 4e4, step=0.1)
        )

    review, reviews = code.Code.review, []

    def review_and_wait(self, total, on_tape):
        reviews.append(total)
        review(self, total, on_tape)
        building.wait()

    with monkeypatch.context() as patch:
        patch.setattr(code.Code, "review", review_and_wait)
        changed_over = long_run()
    assert len(reviews) <= 2 and reviews[-1] < 0.02  # of 0.06: the tape did no more after that
    assert eager.stat().st_mode & 0o777 == 0o700

    restart()
    monkeypatch.setenv("CC", "no-such-compiler")
    assert long_run() == changed_over and status() == "compiled"

    restart()
    (entry,) = eager.glob("*.so")
    damaged = entry.read_bytes()[:5000]
    entry.unlink()  # it is loaded, so it must not be changed in place
    entry.write_bytes(damaged)
    assert long_run() == changed_over
    assert status() == "tape: no C compiler was found" and not entry.exists()


def test_a_small_job_compiles_nothing(compiling):
    run()
    sf.simulate(WaningSIR(), {"S": 0.5, "I": 0.1, "V": 0}, 100)
    assert not compiling.exists() and "too small" in status()


@pytest.mark.parametrize(
    "compiler, reason",
    [
        ("echo out of order >&2; exit 3", "failed with status 3. out of order"),
        ("exit 0", "No such file"),
        ("echo rubbish > code.so", ".so"),
    ],
)
def test_a_failing_compiler_leaves_the_tape(compiler, reason, eager, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", script(tmp_path, compiler))
    first = run(step=0.1)
    building.wait()
    assert run(step=0.1) == first
    assert status().startswith("tape: ") and reason in status()
    assert not list(eager.glob("*.build"))


def test_a_cache_that_is_not_private_or_cannot_be_made_is_not_used(eager, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", script(tmp_path, "exit 1"))
    eager.mkdir()
    eager.chmod(0o777)
    expected = run(step=0.1)
    assert "others can write" in status() and not list(eager.iterdir())
    restart()
    monkeypatch.setenv("XDG_CACHE_HOME", os.environ["CC"])  # a file
    assert run(step=0.1) == expected
    building.wait()
    assert status().startswith("tape: ") and os.environ["CC"] in status()


def test_it_can_be_turned_off(eager, monkeypatch):
    monkeypatch.setenv(building.SWITCH, "0")
    run(step=0.1)
    assert building.SWITCH in status() and sf.build_info()["compiling"].startswith("off")
    assert not eager.exists()
    sf.monte_carlo(FIG2.model, sf.Histories.random(20), 20, step=0.1)
    assert status() == "catalogue"


def test_a_huge_model_stays_on_the_tape(eager, monkeypatch):
    monkeypatch.setattr(codegen, "MOST_INSTRUCTIONS", 5)
    run(step=0.1)
    assert "more than 5 operations" in status() and not eager.exists()


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for age in range(4):
        (tmp_path / f"{age}.so").write_bytes(bytes(100))
        os.utime(tmp_path / f"{age}.so", (0, 1000 - age))
    cache.prune(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.so", "1.so"]


def test_the_source_owes_nothing_to_names():
    def source(name):
        model = declare(lambda t, x, past: {name: -0.5 * past(1)[name]}, name)
        program = compile_system(system_of(model))
        return codegen.run_time_source(program, codegen.Variant(0, True, 0), "")

    assert source("y") == source('*/");$(oops)')


_LEAVING = """
import os, sys, time, declared, seirs_fast as sf
sf.engine.code.WORTH_COMPILING = sf.engine.code.WORTH_LOOKING = 0
sf.monte_carlo(declared.WaningSIR(), sf.Histories.random(20), 20, step=0.1)
while not os.path.exists(sys.argv[1]):
    time.sleep(0.01)
if sys.argv[2] == "fork" and not os.fork():
    sys.stdin.read()  # a child that outlives its parent
    os._exit(0)
if sys.argv[2] != "exit":
    os.kill(os.getpid(), int(sys.argv[3]))
    time.sleep(60)
"""


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("how", [("exit", 0), ("signal", signal.SIGINT), ("fork", signal.SIGKILL)])
def test_leaving_python_leaves_no_compiler(how, compiling, tmp_path):
    note = tmp_path / "pid"
    # As a real compiler does, it leaves the work to a child.
    endless = script(tmp_path, f"sleep 60 & echo $! > {note}.new; mv {note}.new {note}; wait")
    paths = os.pathsep.join([str(Path(__file__).parent), str(Path(sf.__file__).parents[1])])
    with subprocess.Popen(
        [sys.executable, "-c", _LEAVING, note, how[0], str(int(how[1]))],
        env={**os.environ, "CC": endless, "PYTHONPATH": paths},
        stdin=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as python:
        python.wait(30)
        deadline = time.monotonic() + 20
        while is_running(int(note.read_text())) or list(compiling.glob("*.build")):
            assert time.monotonic() < deadline
            time.sleep(0.02)
