"""Which code runs a program: the instruction set, and compiled code or the tape."""

import functools
import itertools
import os
import platform
from typing import Any

import numpy as np

from .. import _checks
from .._resources import cores
from .._version import VERSION
from ..compiler.lowering import OPCODES
from ..compiler.program import Program
from . import _kernel

AVAILABLE = ("baseline", "avx2", "avx512")[: _kernel.best_isa() + 1]


def _chosen_isa() -> int:
    name = os.environ.get("SEIRS_FAST_ISA", "").lower() or AVAILABLE[-1]
    if name not in AVAILABLE:
        raise ValueError(
            f"SEIRS_FAST_ISA must be an instruction set that this machine has, got {name!r}. "
            + _checks.suggestion(name, AVAILABLE)
        )
    return AVAILABLE.index(name)


isa = _chosen_isa()
#: Tests and benchmarks turn this off to put the catalogue on the tape.
use_native = True


def build_info() -> dict[str, Any]:
    """The version, the instruction set in use (`isa`), the others at hand, and the cores."""
    return {
        "version": VERSION,
        "isa": AVAILABLE[isa],
        "available_isas": AVAILABLE,
        "threads": cores(),
        "machine": platform.machine(),
        "python": platform.python_version(),
        "numpy": np.__version__,
    }


def native_index(program: Program) -> int:
    return _kernel.native_index(program.fingerprint) if use_native else -1


def tape_for(program: Program) -> _kernel.Tape:
    return _tape(program, native_index(program))


@functools.lru_cache(maxsize=256)
def _tape(program: Program, native: int) -> _kernel.Tape:
    opcodes = list(OPCODES)
    return _kernel.Tape(
        program.roles,
        program.reads.lags,
        [tap.decay is not None for tap in program.reads.taps],
        [
            (opcodes.index(op), out, *operands, 0, 0, 0)[:6]
            for op, out, operands in itertools.chain(*program.sections)
        ],
        [0, *itertools.accumulate(map(len, program.sections))],
        len(program.reads.channels),
        len(program.constants),
        program.registers,
        native,
        program.system.scale_free,
    )
