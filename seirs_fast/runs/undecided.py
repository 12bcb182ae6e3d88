"""Say why members are undecided, and about how long a run would decide them."""

import contextlib
import dataclasses

import numpy as np

from ..compiler.program import RATES
from ..engine.control import choose_mesh
from ..engine.driver import Control, drive, needs_driver
from ..engine.problem import Indices, Members
from ..engine.solver import DOUBTS, OUTCOMES, Row, Solved, Solver
from ..engine.stiffness import HandOver
from .posing import pose
from .settings import Settings
from .study import Study
from .tally import Tally

_REASONS = {
    "short": "the run is short for their delays, seasons or pulses",
    "changing": "a one-off event, a switch or a trend lasts past the run's first half",
    "growing": "part of the infection is still growing (if the population is too, set scale_free)",
    "falling": "the infection is falling, but may yet level off",
    "trough": "the infection is low, but the susceptibles are still changing, so it may return",
    "swinging": "the infection rises and falls, in no lasting pattern yet",
    "underflow": "the infection fell below 1e-290 while the susceptibles were still changing",
}
_UNDECIDED = OUTCOMES.index("undecided")
#: With this share of undecided members, a few of them are run for longer.
_MANY = 0.05
TRIED_MEMBERS = 16
#: The trials stop at a thousand times the run, or at about a second's work for the longest.
_TRIALS, _MOST_WORK = 10, 1.2e7
_TRIAL_TOL = 1e-5
#: Members outside the few that are tried may be slower.
_ROOM = 1.5


def _roughly(start: float, duration: float) -> str:
    """The end of a run whose length has two digits, written out in full."""
    return f"{start + float(f'{duration:.2g}'):.15g}"


def _roughly_solved(solver: Solver, members: Members) -> Solved:
    """Steps that follow the solution will do, so a chaotic member costs no more than another."""
    if not needs_driver(solver.problem):
        with contextlib.suppress(HandOver):
            return choose_mesh(solver, members, lambda _: 0.0).solved
    return drive(solver, members, Control.first(solver.problem.tol).unrefined()).solved


def _deciding_time(few: Study, settings: Settings, factor: float) -> tuple[float, bool]:
    """The last `t_end` tried, and whether it decides all of them, or all but one of many."""
    start, t_end = settings.start_after(few.source.pasts), settings.t_end
    for _ in range(_TRIALS):
        t_end = start + factor * (t_end - start)
        trial = dataclasses.replace(settings, t_end=t_end, tol=max(settings.tol, _TRIAL_TOL))
        problem, posed = pose(few, trial, judged=True)
        solved = _roughly_solved(Solver(problem), posed.draw().members)
        if np.count_nonzero(solved.summary[Row.OUTCOME] == _UNDECIDED) <= len(few) // TRIED_MEMBERS:
            return t_end, True
        if solved.plan_steps * len(problem.program.sections[RATES]) > _MOST_WORK:
            break
    return t_end, False


def explain_undecided(study: Study, settings: Settings, tally: Tally, some: Indices) -> list[str]:
    """Lines for a report. `some` are the places in `study` of a few undecided members."""
    count = tally.counts[_UNDECIDED]
    reasons = sorted(zip(tally.doubts[1:], DOUBTS[1:], strict=True), reverse=True)
    lines = [
        f"{n:,} undecided: {_REASONS[name]}." for n, name in reasons if n and n >= _MANY * count
    ]
    is_too_long = reasons[0][0] > 0 and reasons[0][1] == "underflow"
    advice = "To decide them, run longer"
    untried = "A shorter run may decide them." if is_too_long else f"{advice}, with a larger t_end."
    if count < _MANY * sum(tally.counts):
        return [*lines, untried]
    try:
        t_end, decides = _deciding_time(study.take(some), settings, 0.5 if is_too_long else 2)
    except ValueError:  # the model's code is not at hand, or a longer run is past a limit
        return [*lines, untried]
    start = settings.start_after(study.source.pasts)
    length = t_end - start
    if is_too_long:
        shorter = f"A shorter run decides them, to about t_end = {_roughly(start, length)}."
        return [*lines, shorter if decides else "No t_end decides them, but `thresholds` may."]
    if decides:
        return [*lines, f"{advice}, to about t_end = {_roughly(start, _ROOM * length)}."]
    return [
        *lines,
        f"A run longer than t_end = {_roughly(start, length)} is needed, if any will do.",
    ]
