"""Examine whatever depends on t alone, before any solving.

The result is the points that a mesh must have, the rates' true period, and when they stop changing.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..equations.clockwork import LEVEL, clockwork_of
from ..equations.tracing import System
from .features import member_count
from .marks import with_marks
from .problem import Forcing
from .seasons import (
    EXACTLY,
    GOLDEN,
    NEARLY,
    last_change,
    own_period,
    seasonal_mismatch,
    wave_periods,
    wrong_period,
)

_STEPS_PER_WAVE = 7  # a prime, so that no step falls in with a wave
#: For outcomes, rates have stopped changing once they stay within this share of their final value.
_STEADY = 1e-3
_RUNS_FORESEEN = 1e4


def _one_member(values: Mapping[str, Any], member: int) -> dict[str, Any]:
    return {name: value[member] if np.ndim(value) else value for name, value in values.items()}


def _few_members(values: Mapping[str, Any]) -> dict[str, Any]:
    """The members with each extreme value, and some others."""
    arrays = [value for value in values.values() if np.ndim(value)]
    ends = [end for array in arrays for end in (array.argmin(), array.argmax())]
    others = (GOLDEN * np.arange(4) % 1 * member_count(*arrays)).astype(int)
    chosen = np.unique([*ends, *others])
    return {name: value[chosen] if np.ndim(value) else value for name, value in values.items()}


def examine(
    system: System,
    parameters: Mapping[str, Any],
    population: Any,
    declared_period: Any,
    span: tuple[float, float],
    tol: float,
    foresee: bool,
) -> Forcing:
    """The forcing of members that include the extreme ones.

    `foresee` also looks past the run's end, for the outcomes.
    """
    clockwork = clockwork_of(system)
    graph, level = clockwork.graph, float(np.median(population)) / len(system.compartments)
    roots = [*clockwork.terms, *(shape.node for shape in clockwork.shapes)]
    names = [graph.nodes[leaf][2] for leaf in graph.leaves(roots, "parameter")]
    known = {**parameters, LEVEL: level}
    values = _few_members({**{name: known[name] for name in names}, "": declared_period})
    declared = values.pop("")
    members = [_one_member(values, i) for i in range(member_count(declared, *values.values()))]
    with np.errstate(all="ignore"):
        waves, mismatch, doubt = wave_periods(clockwork, values), math.inf, None
        if declared is not None:
            periods = np.broadcast_to(declared, len(members))
            mismatches = list(map(seasonal_mismatch, [clockwork] * len(members), members, periods))
            worst, mismatch = int(np.argmax(mismatches)), max(mismatches)
            if mismatch > NEARLY:
                own = wave_periods(clockwork, members[worst])
                doubt = wrong_period(periods[worst], own) + " The run does without it."
        is_declared = mismatch <= NEARLY
        far = _RUNS_FORESEEN * span[1]
        forcing = Forcing(
            level=level,
            doubt=doubt,
            period=None if is_declared else own_period(waves),
            waves_repeat=mismatch <= EXACTLY or not is_declared,
            changes=bool(clockwork.changing),
            season=float(waves.max(initial=0)),
            last_change=max(last_change(clockwork, m, far, _STEADY) for m in members)
            if foresee
            else 0.0,
            longest_step=float(waves[waves > 0].min(initial=math.inf)) / _STEPS_PER_WAVE,
        )
        return with_marks(forcing, clockwork, values, declared, span, tol)
