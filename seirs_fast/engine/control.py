"""Choose a mesh that meets `tol`.

Each attempt runs a mesh beside its halved twin. Their difference is the global error, and sets
the level of the next attempt; the defect made in each zone of time sets its shape.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Floats
from ..compiler.program import CARRIER, COUNTER, DRIVER
from . import tuning
from .locating import with_kinks_marked
from .problem import Members, Problem
from .solver import Mesh, Profile, Row, Solved, Solver, TooLarge
from .stiffness import HandOver, StiffnessCheck
from .timing import Timing
from .zones import SLACK, parts_for, starting_mesh

#: The halved mesh's error is taken as the difference over this. At order 4 it is over 15, so
#: there is room for a kink that lowers the order.
HALVING_GAIN = 4.0
_ROUNDING_DEFECT = 2e-15
_OUT_OF_RANGE = 1e100
_ATTEMPTS = 60
_LOCATINGS = 2  # each finds the kinks from a better run
#: After so many rounds, a miss or an unresolved defect is not one that more steps there will mend.
_PATIENT_ROUNDS = 2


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
    return scales[np.arange(len(scales)), places] * np.where(
        follows, 1, tuning.FILLED_FLOOR * is_filled
    )


def with_neighbours(values: Floats) -> Floats:
    """For members with periods of their own, whose windows straddle the zones."""
    return np.maximum.reduce([values, np.append(values[1:], 0), np.append(0, values[:-1])])


def _level_the_tail(steps: Floats, lengths: Floats) -> None:
    """Give the late zones one step, if cheap: they then share weights, and can settle."""
    backwards, spans = steps[::-1], lengths[::-1]
    shortest = np.minimum.accumulate(backwards)
    cheap = spans.cumsum() <= tuning.LEVEL_TAIL_COST * shortest * (spans / backwards).cumsum()
    count = len(steps) - int(cheap[::-1].argmax())
    backwards[:count] = shortest[count - 1]


@dataclasses.dataclass(frozen=True)
class Choice:
    mesh: Mesh
    solved: Solved  # on the halved mesh
    error: float  # as the caller's estimate has it; above tol if no mesh would do
    plain_mesh: Mesh  # the first whose steps followed the solution, or else the first of all
    tapers_from: int | None = None  # the first zone whose steps are long because errors have faded

    def meets(self, tol: float) -> bool:
        return self.error <= tol and _is_resolved(self.solved.largest_defect, tol)


def error_of_halved(solved: Solved) -> float:
    return float(solved.summary[Row.DIFFERENCE].max()) / HALVING_GAIN


def _is_resolved(defect: float, tol: float) -> bool:
    """Two meshes can agree by luck where neither follows the solution."""
    return defect <= tuning.RESOLVED_DEFECT * tol


class _Search:
    """The mesh to try next, and what the earlier attempts have shown."""

    def __init__(
        self, problem: Problem, timing: Timing, thrifty: bool, pilot: Members | None, parts: int = 1
    ) -> None:
        self.tol, self.start, self.thrifty = problem.tol, problem.start, thrifty
        self.has_own_periods = len(timing) > 1
        self.mesh, self.ceilings, self.window = starting_mesh(problem, timing, pilot, parts)
        if self.has_own_periods and pilot is not None:
            self.mesh = dataclasses.replace(self.mesh, rounds_lengths=True)
        self.lengths = self.mesh.zone_lengths(problem.start)
        self.lengths[-1] = max(self.lengths[-1], SLACK * self.window)
        self.target = math.inf  # the defect aimed at
        self.last_failure = math.nan
        self.was_wild = False
        self.is_guess = True  # no attempt that was near the solution has shaped the mesh
        self.rounds = 0

    def is_worth_cutting(self) -> bool:
        """An outbreak that fills a small part of a period would set the steps for all of it."""
        return bool(self.window > tuning.STEPS_WORTH_CUTTING * self.mesh.zone_steps.min())

    def after_failure(self, time: float, rates: Floats) -> bool:
        """Shorten the steps, or return False if the blow-up is the solution's own."""
        steps = self.mesh.zone_steps.copy()
        zone = min(
            int(self.mesh.zone_ends.searchsorted(time + SLACK * self.window)), len(steps) - 1
        )
        repeats = abs(time - self.last_failure) <= tuning.SAME_FAILURE * (time - self.start)
        if repeats and steps[zone] < self.window / tuning.STEPS_TO_CONFIRM_FAILURE:
            return False
        # Too long a step also blows up, and so may the errors that earlier zones made.
        accurate = self.tol**0.25 / (rates[:zone] + 1e-300)
        steps[:zone] = np.clip(accurate, steps[:zone] / tuning.FAILURE_CUT, steps[:zone])
        steps[zone] /= tuning.FAILURE_CUT
        later = max(steps[zone], repeats * self.lengths.sum() / tuning.STEPS_AFTER_FAILURE)
        steps[zone + 1 :] = np.minimum(steps[zone + 1 :], later)
        self.ceilings[zone] = min(self.ceilings[zone], steps[zone] * tuning.FAILURE_CUT / 2)
        if self.rounds:  # coarsening did this, so the model is stiff beyond its transient
            self.ceilings[zone:] = np.minimum(self.ceilings[zone:], steps[zone:])
        self.mesh, self.last_failure = self.mesh.with_steps(steps), time
        return True

    def _next_target(self, error: float, defect: float, gain: float) -> float:
        """The defect that would give the error aimed at, if the two stay in proportion."""
        most = HALVING_GAIN * self.tol
        target = min(defect * gain, tuning.AIM * most)
        if not self.rounds or (error > tuning.WILD_ERROR and not self.was_wild):
            # Far from the asymptotic range the proportion misleads. A thrifty search judges the
            # mesh itself, and not its halved twin.
            first = self.tol / HALVING_GAIN if self.thrifty else self.tol
            return min(max(target, first), self.target)
        if error <= self.tol:
            return min(self.target * gain, most)
        return max(min(target, self.target * gain), self.target / tuning.DEEPEST_CUT)

    def _lower_ceilings(self, gain: float) -> None:
        """Near an equilibrium the defect is nil, and only stability limits the step. So a miss
        also shortens the longest steps, by half at most, and in the end forbids any to grow."""
        steps = self.mesh.zone_steps
        others = steps if self.rounds > _PATIENT_ROUNDS else np.inf
        shorter = np.where(steps > steps.max() / 4, steps * max(gain**0.25, 0.5), others)
        self.ceilings = np.minimum(self.ceilings, shorter)

    def _evened(self, rates: Floats) -> Floats:
        """Where errors are amplified, wherever they are made, the calm zones count for more."""
        spread = min(tuning.AMPLIFIED * self.target / self.tol, 1) ** 0.5
        typical = (rates * self.lengths).sum() / self.lengths.sum()
        return np.maximum(rates, typical ** (1 - spread) * rates**spread)

    def after_error(self, error: float, defect: float, rates: Floats) -> None:
        """`rates` are the inverses of the steps that would make a defect of 1, zone by zone."""
        gain = tuning.AIM * self.tol / max(error, 1e-300)
        self.target = max(self._next_target(error, defect, gain), _ROUNDING_DEFECT)
        if self.rounds and error > self.tol:
            self._lower_ceilings(gain)
        if self.has_own_periods:  # some zones may hold the middle of no window
            rates = np.where(rates > 0, rates, with_neighbours(rates))
        rates = self._evened(rates)
        shortest = self.mesh.zone_steps / tuning.DEEPEST_STEP_CUT
        steps = np.minimum(
            np.maximum(self.target**0.25 / (rates + 1e-300), shortest), self.ceilings
        )
        # A plan that members share costs little, however many zones have steps of their own.
        is_shared = self.thrifty and not self.has_own_periods
        early = min(tuning.UNSETTLED_ZONES, len(steps) - 1) * is_shared
        _level_the_tail(steps[early:], self.lengths[early:])
        fineness = max(self.tol / self.target, 1) ** 0.25
        self.mesh = dataclasses.replace(self.mesh, zone_steps=steps, fineness=fineness)
        self.last_failure, self.is_guess = math.nan, defect > 1
        self.was_wild, self.rounds = error > tuning.WILD_ERROR and self.rounds > 0, self.rounds + 1


def _defect_rates(solved: Solved, mesh: Mesh) -> Floats:
    rates = np.minimum(solved.worst(Profile.DEFECT_RATE), _OUT_OF_RANGE)
    if mesh.parts == 1 or not solved.summary[Row.KINKED].any():
        return rates
    # Other members meet their kinks a little earlier or later than these, and at a great cost.
    zones = np.arange(len(rates))
    return (rates * tuning.NEXT_TO_A_KINK ** np.abs(zones[:, None] - zones)).max(axis=1)


def _attempt(
    solver: Solver,
    unmarked: Problem,
    members: Members,
    mesh: Mesh,
    **options: Any,
) -> tuple[Solver, Solved]:
    """Run the mesh. A single run that misses tol at kinks goes again, with marks at them."""
    options.update(halved=True, profile=True)
    solved = solver.solve(members, mesh, **options)
    for _ in range(_LOCATINGS):
        error = error_of_halved(solved)
        is_kinked = solved.alive.all() and solved.summary[Row.KINKED].any()
        if not (solved.nodes and is_kinked and unmarked.tol < error < 1):
            break
        if not (marked := with_kinks_marked(unmarked, members, solved.nodes, mesh)):
            break
        solver = Solver(marked, solver.stop)
        solved = solver.solve(members, mesh, **options)
        if error_of_halved(solved) > error / HALVING_GAIN:  # the kinks no longer make the error
            break
    return solver, solved


def choose_mesh(
    solver: Solver,
    members: Members,
    estimate: Callable[[Solved], float],
    *,
    close_enough: float | None = None,
    will_be_trimmed: bool = False,
    is_hopeless: Callable[[Mesh], bool] | None = None,
    **options: Any,
) -> Choice:
    """Refine until `estimate` of the error is within tol. With `close_enough` the search is
    thrifty: it goes on to fewer steps, until the error is that share of tol.

    Where the members blow up whatever the mesh, the choice's summary says when. `is_hopeless` is
    asked once, if a mesh follows the solution and still misses tol by far, and may end the search.
    Raises `HandOver` if the adaptive driver would do far better. `options` go to `Solver.solve`.
    """
    problem, tol, timing = solver.problem, solver.problem.tol, solver.prepared(members)[0]
    pilot = members if will_be_trimmed else None
    thrifty = close_enough is not None
    search = _Search(problem, timing, thrifty, pilot)
    first_mesh, plain_mesh, may_fail = search.mesh, None, False
    # Where a compartment starts to fill abruptly, it is at first no larger than its own error.
    program, is_marked = problem.program, timing.marks.size or problem.forcing.changes
    needs_floors = program.sensors or program.system.counters or is_marked
    stiffness = StiffnessCheck(solver, members)
    best: Choice | None = None
    last: Choice | None = None
    parts = parts_for(problem, timing) if will_be_trimmed else 1
    for _ in range(_ATTEMPTS):
        if search.mesh.parts < parts and search.is_worth_cutting():
            search = _Search(problem, timing, thrifty, pilot, parts)
        mesh = search.mesh
        stiffness.before_mesh(2 * float((search.lengths / mesh.zone_steps).sum()))
        try:
            solver, solved = _attempt(solver, problem, members, mesh, **options)
        except TooLarge as refusal:
            if best is None and last and problem.program.constants.has_tables:
                raise HandOver from None  # the driver needs no weights for all those steps
            if best is None:
                stiffness.before_blaming_the_model()
            if plain_mesh is None and math.isnan(search.last_failure):
                refusal.last_nodes = last.solved.nodes if last else None
                raise
            break
        assert solved.profile is not None
        stiffness.note(solved)
        alive, failure_times = solved.alive, solved.summary[Row.FAILURE_TIME]
        survivors = int(np.count_nonzero(alive))
        if survivors < (1 if may_fail else tuning.SURVIVORS * members.count):
            last = Choice(mesh, solved, math.inf, plain_mesh or first_mesh)
            rates = solved.profile[Profile.DEFECT_RATE].max(axis=0)
            if search.after_failure(float(np.median(failure_times[~alive])), rates):
                continue
            stiffness.before_blaming_the_model()
            if not survivors:
                break
            # Start again for the survivors, without the steps that were spent on the others.
            search, may_fail = _Search(problem, timing, thrifty, pilot), True
            continue

        if needs_floors:
            is_first = mesh.floors is None
            search.mesh = dataclasses.replace(mesh, floors=_floors(problem, members, solved))
            if is_first:
                continue
        # A twin that blows up leaves both infinite.
        defect = min(max(solved.largest_defect, _ROUNDING_DEFECT), _OUT_OF_RANGE)
        error = estimate(solved)
        plain_mesh = plain_mesh or (mesh if _is_resolved(defect, tol) else None)
        last = Choice(mesh, solved, error, plain_mesh or first_mesh)
        if last.meets(tol) or (error <= tol and search.rounds > _PATIENT_ROUNDS):
            if best is None or solved.plan_steps < best.solved.plan_steps:
                best = last
            if close_enough is None or (not search.is_guess and error > close_enough * tol):
                break
        if is_hopeless and defect <= HALVING_GAIN * tol and error > tuning.SUSPICIOUS_EXCESS * tol:
            if is_hopeless(mesh):
                return dataclasses.replace(last, plain_mesh=mesh)
            is_hopeless = None
        is_at_rounding = search.target <= _ROUNDING_DEFECT and error > tol
        if is_at_rounding or (best and search.rounds >= tuning.THRIFTY_ROUNDS):
            break
        search.after_error(error, defect, _defect_rates(solved, mesh))
        if best is last and np.array_equal(search.mesh.zone_steps, mesh.zone_steps):
            break  # every step is at its ceiling
    assert last is not None
    return best or last
