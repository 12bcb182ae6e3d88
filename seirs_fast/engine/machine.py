"""Which code runs a program: the instruction set, and compiled code or the tape."""

import functools
import itertools
import os
import platform
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._resources import cores
from .._version import VERSION
from ..compiler import building, cache
from ..compiler.lowering import OPCODES, Instruction
from ..compiler.program import Program
from ..compiler.routine import routine_of
from . import _kernel
from .code import Code, RoutineCode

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
#: Tests and benchmarks turn this off to put every model on the tape.
use_native = True
_NO_STEPPERS = _kernel.Steppers()
_REMEMBERED_PROGRAMS = 256
_codes: dict[tuple[str, int], Code] = {}


def build_info() -> dict[str, Any]:
    """What this installation runs on, and which code runs each model.

    Returns
    -------
    dict
        Among others: `version`; `isa`, the instruction set in use; `threads`; `compiler`;
        `compiling`, which is "on", or "off" and why; `cache`, the folder of compiled code; and
        `models`. That lists the compartments of each model run so far, with "catalogue",
        "compiled", or "tape" and why; after "adaptive" if it ran on the adaptive driver.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> sf.build_info()["isa"] in ("baseline", "avx2", "avx512")
    True
    """
    obstacle = building.obstacle()
    return {
        "version": VERSION,
        "isa": AVAILABLE[isa],
        "available_isas": AVAILABLE,
        "threads": cores(),
        "machine": platform.machine(),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "compiler": " ".join(building.find_compiler() or ()) or None,
        "compiling": f"off: {obstacle}" if obstacle else "on",
        "cache": str(cache.folder()),
        "models": [
            (" ".join(code.program.system.compartments), code.status())
            for code in list(_codes.values())
        ],
    }


def steppers_for(program: Program) -> _kernel.Steppers:
    return code_for(program).steppers if use_native else _NO_STEPPERS


def code_for(program: Program) -> Code:
    """Models with the same equations share it, whatever their parameters and pulses."""
    return _remembered(Code, program, program.fingerprint)


def routine_code_for(program: Program) -> _kernel.Steppers:
    fingerprint = routine_of(program.system).fingerprint
    return _remembered(RoutineCode, program, fingerprint).steppers if use_native else _NO_STEPPERS


def _remembered(kind: type[Code], program: Program, fingerprint: str) -> Code:
    key = fingerprint, isa
    if (code := _codes.get(key)) is None:
        code = _codes.setdefault(key, kind(program, isa))
        for oldest in list(_codes)[:-_REMEMBERED_PROGRAMS]:
            _codes.pop(oldest, None)
    return code


def _encoded(sections: Sequence[Sequence[Instruction]]) -> dict[str, Any]:
    opcodes = list(OPCODES)
    code = [
        (opcodes.index(op), out, *operands, 0, 0, 0)[:6]
        for op, out, operands in itertools.chain(*sections)
    ]
    return {"code": code, "sections": [0, *itertools.accumulate(map(len, sections))]}


@functools.lru_cache(maxsize=_REMEMBERED_PROGRAMS)
def kernel_routine(program: Program) -> _kernel.Routine:
    routine = routine_of(program.system)
    columns, code = list(map(program.reads.taps.index, routine.taps)), _encoded(routine.sections)
    return _kernel.Routine(routine, tape_for(program), columns=columns, code=code["code"])


@functools.lru_cache(maxsize=_REMEMBERED_PROGRAMS)
def tape_for(program: Program) -> _kernel.Tape:
    return _kernel.Tape(
        roles=program.judged_roles,
        lags=program.reads.lags,
        distributed=[tap.decay is not None for tap in program.reads.taps],
        **_encoded(program.sections),
        channels=len(program.reads.channels),
        terms=len(program.terms),
        constants=len(program.constants),
        registers=program.registers,
        scale_free=program.system.scale_free,
        sensors=program.sensors,
        integrates_kink=program.integrates_kink,
        may_switch=program.may_switch,
        packed_tables=program.constants.packed_tables,
    )
