"""Examine whatever depends on t alone, before any solving.

The result is the points that a mesh must have, the rates' true period, and when they stop changing.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import Floats
from ..equations.clockwork import LEVEL, Clockwork, clockwork_of
from ..equations.tracing import System
from .features import member_count, of_members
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
#: A wave may come in late, so a period is checked on so many dates, and up to thrice as many more.
_DATES = 16


def few_members(values: Mapping[str, Any]) -> dict[str, Any]:
    """The members with each extreme value, and some others."""
    arrays = [value for value in values.values() if np.ndim(value)]
    ends = [end for array in arrays for end in (array.argmin(), array.argmax())]
    others = (GOLDEN * np.arange(4) % 1 * member_count(*arrays)).astype(int)
    return of_members(values, np.unique([*ends, *others]))


def _dates(system: System, parameters: Mapping[str, Any], span: tuple[float, float]) -> Floats:
    """Times all over the run, and between the switches, one of which may turn a wave on."""
    switches = system.graph.evaluate(system.switch_times, few_members(parameters))
    edges = np.unique(np.hstack([np.linspace(*span, _DATES + 1), *switches]).clip(*span))
    return ((edges[:-1] + edges[1:]) / 2)[:: math.ceil(len(edges) / (4 * _DATES))]


def _check_period(
    clockwork: Clockwork, members: list[dict[str, Any]], period: Any, dates: Callable[[], Floats]
) -> tuple[float, str | None]:
    """How far the worst member's waves are from having it, and a warning if that is far."""
    if period is None:
        return math.inf, None
    periods = np.broadcast_to(period, len(members))
    mismatches = [
        seasonal_mismatch(clockwork, member, own, dates)
        for member, own in zip(members, periods, strict=True)
    ]
    worst = int(np.argmax(mismatches))
    if not mismatches[worst] > NEARLY:
        return mismatches[worst], None
    doubt = wrong_period(periods[worst], wave_periods(clockwork, members[worst]))
    return mismatches[worst], f"{doubt} The run does without it."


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
    graph, level = clockwork.graph, float(np.median(population)) / len(system.people)
    roots = [*clockwork.terms, *(shape.node for shape in clockwork.shapes)]
    names = [graph.nodes[leaf][2] for leaf in graph.leaves(roots, "parameter")]
    known = {**parameters, LEVEL: level}
    values = few_members({**{name: known[name] for name in names}, "": declared_period})
    declared = values.pop("")
    members = [of_members(values, i) for i in range(member_count(declared, *values.values()))]
    # The period, the season and the outcomes owe nothing to terms that only a counter reads.
    people = clockwork_of(system, False) if system.counters else clockwork
    with np.errstate(all="ignore"):
        waves, seasons = wave_periods(clockwork, values), wave_periods(people, values)
        dates = functools.partial(_dates, system, parameters, span)
        mismatch, doubt = _check_period(people, members, declared, dates)
        period = None
        if mismatch > NEARLY:
            period = own_period(seasons if seasons.any() else waves)
            if clockwork.changing and not waves.any():  # a trend leaves the pulses their period
                period = 0.0
        if people is not clockwork and period != math.inf:
            kept = declared if period is None else period
            mismatch = _check_period(clockwork, members, kept, dates)[0]
        elif period is not None:
            mismatch = 0.0
        start, far = span[0], span[1] + _RUNS_FORESEEN * (span[1] - span[0])
        changes = [last_change(people, one, start, far, _STEADY) for one in members if foresee]
        forcing = Forcing(
            level=level,
            doubt=doubt,
            period=period,
            waves_repeat=mismatch <= EXACTLY,
            changes=bool(clockwork.changing),
            season=float(seasons.max(initial=0)),
            last_change=max(changes, default=start),
            longest_step=float(waves[waves > 0].min(initial=math.inf)) / _STEPS_PER_WAVE,
        )
        return with_marks(forcing, clockwork, values, declared, span, tol)
