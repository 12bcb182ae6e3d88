"""Build the kernel, with C generated from the catalogue's declarations."""

import importlib
import itertools
import json
import os
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import ClassVar

from Cython.Build import cythonize
from setuptools import Command, Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).parent
KERNEL = "seirs_fast.engine._kernel"
WARNINGS = os.environ.get("SEIRS_FAST_WARNINGS", "").split()
# For the sanitizers, which take most of a minute for each. The other models then run on the tape.
BUILT_MODELS = os.environ.get("SEIRS_FAST_BUILT_MODELS", "").split()


def source_module(name: str) -> types.ModuleType:
    # The package's __init__ needs the kernel, so load its sources under a name without one.
    package = sys.modules.setdefault("seirs_sources", types.ModuleType("seirs_sources"))
    package.__path__ = [str(ROOT / "seirs_fast")]
    return importlib.import_module(f"{package.__name__}.{name}")


def embedded_headers() -> str:
    """The kernel carries the text that run-time code is compiled from, so the two always match."""

    def constant(name: str, files: tuple[str, ...]) -> str:
        text = "".join((ROOT / "csrc" / file).read_text() for file in files)
        lines = [line for line in text.splitlines(True) if not line.startswith('#include "')]
        return f"const char {name}[] =\n" + "\n".join(map(json.dumps, lines)) + ";\n"

    lanes, driver = map(source_module, ("compiler.codegen", "compiler.routine_code"))
    return constant("sf_headers", lanes.HEADERS) + constant("sf_driver_text", driver.DRIVER)


def generate_sources(folder: Path) -> list[str]:
    models, declaring, program, codegen = map(
        source_module, ("models", "equations.model", "compiler.program", "compiler.codegen")
    )
    programs = []
    for name in BUILT_MODELS or models.__all__:
        cls = getattr(models, name)
        declared = declaring.declared_parameters(cls)
        # Numbers stay symbolic, so any valid ones will do; each choice of flags is its own code.
        numbers = {key: 1.0 for key, spec in declared.items() if spec.kind == "float"}
        flags = [key for key, spec in declared.items() if spec.kind == "bool"]
        for choice in itertools.product((False, True), repeat=len(flags)):
            model = cls(**numbers, **dict(zip(flags, choice, strict=True)))
            programs.append(program.compile_system(declaring.system_of(model)))
    folder.mkdir(parents=True, exist_ok=True)
    sources = {**codegen.catalogue_sources(programs), "headers.c": embedded_headers()}
    for name, text in sources.items():
        path = folder / name
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
    return [str(folder / name) for name in sources]


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if extension.name == KERNEL:
            extension.sources += generate_sources(Path(self.build_temp) / "generated")
        flags = [*source_module("compiler.codegen").FLAGS, "-fvisibility=hidden"]
        extension.extra_compile_args = flags + os.environ.get("SEIRS_FAST_CFLAGS", "").split()
        (translated,) = cythonize([extension], build_dir=self.build_temp)
        extension.sources = translated.sources
        compile_some = self.compiler.compile

        def compile_in_parallel(
            sources: list[str], extra_postargs: list[str], **options: object
        ) -> list[str]:
            def compile_one(source: str) -> str:
                # Cython's C is not ours to keep free of warnings.
                flags = extra_postargs + ([] if Path(source).name.startswith("_") else WARNINGS)
                return compile_some([source], extra_postargs=flags, **options)[0]

            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(compile_one, sources))

        self.compiler.compile = compile_in_parallel
        super().build_extension(extension)
        self.compiler.compile = compile_some


class Generate(Command):
    description = "write the generated sources, for a build by other means"
    user_options: ClassVar = [("folder=", None, "where to write them")]

    def initialize_options(self) -> None:
        self.folder = "build/generated"

    def finalize_options(self) -> None:
        """There is nothing to check."""

    def run(self) -> None:
        generate_sources(Path(self.folder))


def files(pattern: str) -> list[str]:
    return sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob(pattern))


setup(
    ext_modules=[
        Extension(
            KERNEL,
            ["seirs_fast/engine/_kernel.pyx", *files("csrc/**/*.c")],
            include_dirs=["csrc"],
            depends=files("csrc/**/*.h"),
            libraries=["m"],
        ),
        Extension("seirs_fast.runs._bins", ["seirs_fast/runs/_bins.pyx"]),
    ],
    cmdclass={"build_ext": BuildKernel, "generate": Generate},
)
