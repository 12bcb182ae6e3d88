"""Choose a mesh that meets `tol`.

Each attempt runs a mesh beside its halved twin. Their difference is the global error, and sets
the level of the next attempt; the defect made in each zone of time sets its shape.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .. import _limits
from .._checks import Floats
from .problem import Members, Problem
from .solver import Mesh, Row, Solved, Solver, TooLarge
from .timing import Timing

#: The halved mesh's error is taken as the difference over this. At order 4 it is over 15, so
#: there is room for a kink that lowers the order.
HALVING_GAIN = 4.0
# Primes, so that a first attempt does not sample a forcing or a history only at its own period.
_FREE_WINDOWS, _FIRST_STEPS, _FIRST_STEPS_IF_FORCED = 61, 3, 23
_SINGLE_WINDOW_ZONES = 128
_ROUNDING_DEFECT = 2e-15
_ATTEMPTS = 60
_STEPS_TO_CONFIRM_FAILURE = 20_000


def _free_window(problem: Problem, timing: Timing) -> float:
    span, count = problem.end - problem.start, float(_FREE_WINDOWS)
    if timing.longest_delay and any(tap.decay is not None for tap in problem.program.reads.taps):
        # Each step of a window holds weights for the whole distributed delay: keep windows short.
        count = min(max(span / (2 * timing.longest_delay), count), 4093) // 1
    return span / count


def fixed_mesh(solver: Solver, members: Members, step: float) -> Mesh:
    problem = solver.problem
    window = _free_window(problem, solver.prepared(members)[0])
    # Whole steps to a window, so that the windows add no mesh points.
    steps = min(max(window / step, 1), _limits.STEPS) // 1
    return Mesh(steps * min(step, problem.end), np.array([np.inf]), np.array([step]))


def _first_mesh(problem: Problem, timing: Timing) -> tuple[Mesh, Floats, float]:
    """A coarse mesh, the longest step that each zone may ever take, and a window's length."""
    span, free_window = problem.end - problem.start, _free_window(problem, timing)
    period = timing.common_period()
    window = period if 0 < period <= span * (1 + 1e-12) else free_window
    windows = min(span / window, _limits.BREAKING_POINTS) if window else math.inf
    if windows == math.inf:
        raise ValueError(f"t_end must lie measurably after the start, got {problem.end:g}.")
    counts = np.arange(1.0, min(math.ceil(windows - 1e-9), _SINGLE_WINDOW_ZONES) + 1)
    if windows > _SINGLE_WINDOW_ZONES:
        zones = 2 + int(40 * math.log(windows / _SINGLE_WINDOW_ZONES))
        later = np.ceil(np.geomspace(_SINGLE_WINDOW_ZONES, windows, zones))
        counts = np.unique(np.append(counts, later))
    ends = (math.floor(problem.start / window + 1e-9) + counts) * window
    ceilings = np.full(len(ends), window)
    reading_past = ends.searchsorted(problem.start + timing.longest_delay * (1 - 1e-9)) + 1
    forced = (
        len(ends) if problem.program.depends_on_time else reading_past * bool(timing.longest_delay)
    )
    ceilings[:forced] /= _FIRST_STEPS_IF_FORCED
    steps = np.minimum(ceilings, window / (_FIRST_STEPS if windows < 5000 else 1))
    ends[-1] = problem.end
    return Mesh(free_window, ends, steps), ceilings, window


def with_neighbours(values: Floats) -> Floats:
    """For members with periods of their own, whose windows straddle the zones."""
    return np.maximum.reduce([values, np.append(values[1:], 0), np.append(0, values[:-1])])


def _level_the_tail(steps: Floats, lengths: Floats) -> None:
    """Give the late zones one step where that costs little: they then share weights, and can settle."""
    backwards, spans = steps[::-1], lengths[::-1]
    shortest = np.minimum.accumulate(backwards)
    cheap = spans.cumsum() <= 1.15 * shortest * (spans / backwards).cumsum()
    count = len(steps) - int(cheap[::-1].argmax())
    backwards[:count] = shortest[count - 1]


@dataclasses.dataclass(frozen=True)
class Choice:
    mesh: Mesh
    solved: Solved  # on the halved mesh
    error: float  # as the caller's estimate has it; above tol if no mesh would do
    # The first mesh whose steps followed the solution, or else the first of all.
    plain_mesh: Mesh


def error_of_halved(solved: Solved) -> float:
    return float(solved.summary[Row.DIFFERENCE].max()) / HALVING_GAIN


def choose_mesh(
    solver: Solver,
    members: Members,
    estimate: Callable[[Solved], float],
    *,
    thrifty: bool = False,
    nodes: bool = False,
    output_times: Floats | None = None,
) -> Choice:
    """Refine until `estimate` of the error is within tol. If `thrifty`, go on to the fewest steps.

    Where the members blow up whatever the mesh, the choice's summary says when.
    """
    problem, tol = solver.problem, solver.problem.tol
    timing = solver.prepared(members)[0]
    mesh, ceilings, window = _first_mesh(problem, timing)
    lengths = mesh.zone_ends - np.concatenate([[problem.start], mesh.zone_ends[:-1]])
    lengths[-1] = max(lengths[-1], 1e-9 * window)
    first_mesh, plain_mesh = mesh, None
    best: Choice | None = None
    last: Choice | None = None
    target, last_failure, resolved, may_fail = math.inf, math.nan, False, False
    for attempt in range(_ATTEMPTS):
        try:
            solved = solver.solve(
                members, mesh, halved=True, profile=True, nodes=nodes, output_times=output_times
            )
        except TooLarge:
            if last is None or not (resolved or last_failure >= 0):
                raise
            return best or last
        assert solved.profile is not None
        failure_times = solved.summary[Row.FAILURE_TIME]
        alive = failure_times == np.inf
        survivors = int(np.count_nonzero(alive))
        last = Choice(mesh, solved, math.inf, plain_mesh or first_mesh)
        profile = solved.profile[:2]

        if survivors < 0.75 * members.count and not may_fail:
            failure = float(np.median(failure_times[~alive]))
            zone = min(int(np.searchsorted(mesh.zone_ends, failure)), len(lengths) - 1)
            repeats = abs(failure - last_failure) <= 0.05 * (failure - problem.start)
            confirmed = repeats and mesh.zone_steps[zone] < window / _STEPS_TO_CONFIRM_FAILURE
            if not confirmed:
                # Too long a step also blows up, and so may the errors that earlier zones made.
                rates = np.maximum(profile[1].max(axis=0)[:zone], 1e-300)
                steps = mesh.zone_steps.copy()
                steps[:zone] = np.clip(tol**0.25 / rates, steps[:zone] / 8, steps[:zone])
                steps[zone] /= 8
                later = steps[zone + 1 :]
                np.minimum(
                    later,
                    max(steps[zone], lengths.sum() / 1e5) if repeats else steps[zone],
                    out=later,
                )
                ceilings[zone] = min(ceilings[zone], 4 * steps[zone])
                mesh, last_failure = mesh.with_steps(steps), failure
                continue
            if not survivors:
                return last
            may_fail = True
        if not survivors:
            return best or last

        last_failure = math.nan
        defects, rates = (profile if survivors == members.count else profile[:, alive]).max(axis=1)
        defect, error = max(float(defects.max()), _ROUNDING_DEFECT), estimate(solved)
        resolved = defect <= 10 * HALVING_GAIN * tol
        plain_mesh = plain_mesh or (mesh if resolved else None)
        last = Choice(mesh, solved, error, plain_mesh or first_mesh)
        # Two meshes can agree by luck where neither follows the solution.
        if error <= tol and (resolved or attempt > 2):
            if best is None or solved.plan_steps < best.solved.plan_steps:
                best = last
            if not thrifty or (attempt and error > 0.6 * tol):
                return best
        if (best and attempt >= 5) or (target <= _ROUNDING_DEFECT and error > tol):
            return best or last

        # The defect that would give 0.8 tol, if the error stays in proportion to it.
        wanted = 0.8 * tol * defect / max(error, defect / HALVING_GAIN)
        if not attempt or error > 0.01:  # far from the asymptotic range, the proportion misleads
            wanted = max(wanted, tol * (0.25 if thrifty else 1))
        if error > tol and target < math.inf:
            wanted = min(wanted, target * max(0.8 * tol / error, 1e-3))
        elif error <= tol and target < math.inf:
            wanted = min(target * 0.8 * tol / max(error, 1e-300), HALVING_GAIN * tol)
        target = max(wanted, _ROUNDING_DEFECT)
        if len(timing.rows) > 1:
            rates = with_neighbours(rates)
        if attempt >= 3 and error > tol:  # a stiff model would swing between too fine and unstable
            ceilings = np.minimum(ceilings, mesh.zone_steps)
        steps = np.minimum(
            np.maximum(target**0.25 / (rates + 1e-300), mesh.zone_steps / 32), ceilings
        )
        _level_the_tail(steps, lengths)
        mesh = mesh.with_steps(steps)
    assert last is not None
    return best or last
