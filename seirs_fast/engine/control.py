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
from ..compiler.program import CARRIER, COUNTER, DRIVER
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
#: A compartment that starts empty is held to at least this share of its largest size.
_FILLED_FLOOR = 1e-2
_STEPS_TO_CONFIRM_FAILURE = 20_000


def _free_window(problem: Problem, timing: Timing) -> float:
    span, count = problem.end - problem.start, float(_FREE_WINDOWS)
    if timing.longest_delay and any(tap.decay is not None for tap in problem.program.reads.taps):
        # Each step holds weights for the whole distributed delay: keep windows near its length.
        delays = span / timing.longest_delay
        count = min(max(delays / 2, min(2 * delays, count), 1), 4093) // 1
    return span / count


def fixed_mesh(solver: Solver, members: Members, step: float) -> Mesh:
    problem = solver.problem
    window = _free_window(problem, solver.prepared(members)[0])
    # Whole steps to a window, so that the windows add no mesh points.
    steps = min(max(window / step, 1), _limits.STEPS) // 1
    return Mesh(steps * min(step, problem.end), np.array([np.inf]), np.array([step]))


def starting_mesh(problem: Problem, timing: Timing) -> tuple[Mesh, Floats, float]:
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
    ceilings = np.minimum(ceilings, problem.forcing.longest_step)
    steps = np.minimum(ceilings, window / (_FIRST_STEPS if windows < 5000 else 1))
    ends[-1] = problem.end
    return Mesh(free_window, ends, steps), ceilings, window


def _floors(problem: Problem, members: Members, solved: Solved) -> Floats:
    """Only a compartment that may grow again from very little needs digits while it is small."""
    assert solved.scales is not None
    roles = np.array(problem.program.judged_roles[: len(members.start)])
    follows = roles & DRIVER == 0 if problem.program.system.infectious else roles & COUNTER > 0
    is_filled = (roles & CARRIER == 0) & ~members.start.any(axis=1)
    scales = np.sort(solved.scales[:, solved.alive], axis=1)
    # The lower quartile of the members in which the compartment is not empty throughout.
    empty = np.count_nonzero(scales == 0, axis=1)
    places = np.minimum(empty + (scales.shape[1] - empty) // 4, scales.shape[1] - 1)
    return scales[np.arange(len(scales)), places] * np.where(follows, 1, _FILLED_FLOOR * is_filled)


def with_neighbours(values: Floats) -> Floats:
    """For members with periods of their own, whose windows straddle the zones."""
    return np.maximum.reduce([values, np.append(values[1:], 0), np.append(0, values[:-1])])


def _level_the_tail(steps: Floats, lengths: Floats) -> None:
    """Give the late zones one step, if cheap: they then share weights, and can settle."""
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
    plain_mesh: Mesh  # the first whose steps followed the solution, or else the first of all


def error_of_halved(solved: Solved) -> float:
    return float(solved.summary[Row.DIFFERENCE].max()) / HALVING_GAIN


def is_resolved(defect: float, tol: float) -> bool:
    """Two meshes can agree by luck where neither follows the solution."""
    return defect <= 10 * HALVING_GAIN * tol


class _Search:
    """The mesh to try next, and what the earlier attempts have shown."""

    def __init__(self, problem: Problem, timing: Timing, thrifty: bool) -> None:
        self.tol, self.start, self.thrifty = problem.tol, problem.start, thrifty
        self.has_own_periods = len(timing.rows) > 1
        self.mesh, self.ceilings, self.window = starting_mesh(problem, timing)
        self.lengths = self.mesh.zone_lengths(problem.start)
        self.lengths[-1] = max(self.lengths[-1], 1e-9 * self.window)
        self.target = math.inf  # the defect aimed at
        self.last_failure = math.nan
        self.was_wild = False
        self.rounds = 0

    def after_failure(self, time: float, rates: Floats) -> bool:
        """Shorten the steps, or return False if the blow-up is the solution's own."""
        steps = self.mesh.zone_steps.copy()
        zone = min(int(self.mesh.zone_ends.searchsorted(time + 1e-9 * self.window)), len(steps) - 1)
        repeats = abs(time - self.last_failure) <= 0.05 * (time - self.start)
        if repeats and steps[zone] < self.window / _STEPS_TO_CONFIRM_FAILURE:
            return False
        # Too long a step also blows up, and so may the errors that earlier zones made.
        accurate = self.tol**0.25 / (rates[:zone] + 1e-300)
        steps[:zone] = np.clip(accurate, steps[:zone] / 8, steps[:zone])
        steps[zone] /= 8
        # A true blow-up never reaches the later zones, so they must not exhaust the limits.
        later = max(steps[zone], self.lengths.sum() / 1e5) if repeats else steps[zone]
        steps[zone + 1 :] = np.minimum(steps[zone + 1 :], later)
        self.ceilings[zone] = min(self.ceilings[zone], 4 * steps[zone])
        if self.rounds:  # coarsening did this, so the model is stiff beyond its transient
            self.ceilings[zone:] = np.minimum(self.ceilings[zone:], steps[zone:])
        self.mesh, self.last_failure = self.mesh.with_steps(steps), time
        return True

    def after_error(self, error: float, defect: float, rates: Floats) -> None:
        steps, gain = self.mesh.zone_steps, 0.8 * self.tol / max(error, 1e-300)
        is_wild = error > 0.01
        # The defect that would give 0.8 tol, if the error stays in proportion to it.
        target = min(defect * gain, 0.8 * HALVING_GAIN * self.tol)
        if not self.rounds or (is_wild and not self.was_wild):
            # Far from the asymptotic range the proportion misleads.
            target = min(max(target, self.tol * (0.25 if self.thrifty else 1)), self.target)
        elif error > self.tol:
            target = min(max(target, self.target / 1000), self.target * max(gain, 1e-3))
        else:
            target = min(self.target * gain, HALVING_GAIN * self.tol)
        self.target = max(target, _ROUNDING_DEFECT)

        if self.rounds and error > self.tol:
            # Near an equilibrium the defect is nil, and only stability limits the step. So a
            # miss also shortens the longest steps, and in the end forbids any to grow again.
            longest = steps > steps.max() / 4
            shorter = np.where(
                longest, steps * max(gain**0.25, 0.5), steps if self.rounds > 2 else np.inf
            )
            self.ceilings = np.minimum(self.ceilings, shorter)
        rates = with_neighbours(rates) if self.has_own_periods else rates
        if self.target < self.tol / 10:
            # Errors are being amplified, wherever they are made, so the calm zones count for more.
            spread = (10 * self.target / self.tol) ** 0.5
            typical = (rates * self.lengths).sum() / self.lengths.sum()
            rates = np.maximum(rates, typical ** (1 - spread) * rates**spread)
        steps = np.minimum(
            np.maximum(self.target**0.25 / (rates + 1e-300), steps / 32), self.ceilings
        )
        # Nothing settles in the first few periods, and a plan that members share costs little.
        early = min(3, len(steps) - 1) if self.thrifty and not self.has_own_periods else 0
        _level_the_tail(steps[early:], self.lengths[early:])
        fineness = max(self.tol / self.target, 1) ** 0.25
        self.mesh = dataclasses.replace(self.mesh, zone_steps=steps, fineness=fineness)
        self.last_failure = math.nan
        self.was_wild, self.rounds = is_wild and self.rounds > 0, self.rounds + 1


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
    problem, tol, timing = solver.problem, solver.problem.tol, solver.prepared(members)[0]
    search = _Search(problem, timing, thrifty)
    first_mesh, plain_mesh, may_fail = search.mesh, None, False
    # Where a compartment starts to fill abruptly, it is at first no larger than its own error.
    program, is_marked = problem.program, timing.marks.size or problem.forcing.changes
    needs_floors = program.sensors or program.system.counters or is_marked
    best: Choice | None = None
    last: Choice | None = None
    for _ in range(_ATTEMPTS):
        mesh = search.mesh
        try:
            solved = solver.solve(
                members, mesh, halved=True, profile=True, nodes=nodes, output_times=output_times
            )
        except TooLarge:
            if plain_mesh is None and math.isnan(search.last_failure):
                raise
            break
        assert solved.profile is not None
        profile, failure_times = solved.profile[:2], solved.summary[Row.FAILURE_TIME]
        alive = solved.alive
        survivors = int(np.count_nonzero(alive))
        if survivors < (1 if may_fail else 0.75 * members.count):
            last = Choice(mesh, solved, math.inf, plain_mesh or first_mesh)
            if search.after_failure(
                float(np.median(failure_times[~alive])), profile[1].max(axis=0)
            ):
                continue
            if not survivors:
                break
            # Start again for the survivors, without the steps that were spent on the others.
            search, may_fail = _Search(problem, timing, thrifty), True
            continue

        if needs_floors:
            is_first = mesh.floors is None
            search.mesh = dataclasses.replace(mesh, floors=_floors(problem, members, solved))
            if is_first:
                continue
        defects, rates = (profile if survivors == members.count else profile[:, alive]).max(axis=1)
        defect, error = max(float(defects.max()), _ROUNDING_DEFECT), estimate(solved)
        plain_mesh = plain_mesh or (mesh if is_resolved(defect, tol) else None)
        last = Choice(mesh, solved, error, plain_mesh or first_mesh)
        if error <= tol and (is_resolved(defect, tol) or search.rounds > 2):
            if best is None or solved.plan_steps < best.solved.plan_steps:
                best = last
            if not thrifty or (search.rounds and error > 0.6 * tol):
                break
        if (best and search.rounds >= 5) or (search.target <= _ROUNDING_DEFECT and error > tol):
            break
        search.after_error(error, defect, rates)
    assert last is not None
    return best or last
