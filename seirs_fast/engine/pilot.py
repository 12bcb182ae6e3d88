"""Choose how to hold an ensemble to `tol`, at little more than the cost of one run a member.

A pilot set chooses the mesh. If its errors are alike, the other members take that mesh under a
watch. If they are uneven, a wider survey checks the margin first. If they have a long tail, as
near a basin boundary, no watch can be trusted, and every member is measured.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from .._checks import Floats
from . import tuning
from .chaos import are_chaotic
from .control import HALVING_GAIN, Choice, choose_mesh, with_neighbours
from .forecasting import with_forecast
from .problem import Members
from .solver import Mesh, Profile, Row, Solved, Solver, TooLarge, Watch
from .strategy import Strategy
from .trimming import trim

#: Differences below this are rounding, and their spread means nothing.
_ROUNDING = 1e-14
_LARGEST_RISE = 1e100  # keeps its power finite
#: The mesh itself errs by this much of its difference from the halved one: 16/15 at order 4, and
#: 4/3 at order 2.
_OWN_ERROR = 4 / 3


class _Errors:
    """What the survivors of a measured sample say about the members outside it."""

    def __init__(self, solved: Solved) -> None:
        differences = np.sort(solved.summary[Row.DIFFERENCE, solved.alive])
        count = len(differences)
        self.largest = float(differences[-1])
        self.of_most = float(differences[int(tuning.PASSING_SHARE * count)])
        upper = differences[max((3 * count) // 4, count - tuning.TAIL_RANK)]
        has_tail = 0 < upper < math.inf and self.largest > _ROUNDING
        self.tail = float(self.largest / upper) if has_tail else 1.0
        self.has_both_fates = solved.has_both_fates
        self.is_kinked = bool(solved.summary[Row.KINKED].any())


@dataclasses.dataclass(frozen=True)
class _Judge:
    one_model: bool
    is_everyone: bool
    count: int
    longest_tail: float  # that a watch is trusted with
    chaotic_growth: float
    settle: bool
    caution: float = 1.0
    may_match: bool = True

    def measures_all(self, errors: _Errors) -> bool:
        is_divided = self.one_model and errors.has_both_fates
        return is_divided or errors.is_kinked or errors.tail > self.longest_tail

    def estimate(self, errors: _Errors) -> float:
        if self.measures_all(errors):  # the mesh on which most members pass at once
            return errors.of_most / HALVING_GAIN
        room = _OWN_ERROR if self.is_everyone else max(tuning.UNSEEN_MARGIN, errors.tail**1.5)
        return errors.largest * room * self.caution

    def choose(self, solver: Solver, pilot: Members) -> Choice:
        def is_chaotic(mesh: Mesh) -> bool:
            chaotic = are_chaotic(solver, pilot, mesh, self.chaotic_growth)
            return bool(chaotic.mean() >= tuning.CHAOTIC_SHARE)

        may_trim = self.count > tuning.WORTH_TRIMMING
        choice = choose_mesh(
            solver,
            pilot,
            lambda solved: self.estimate(_Errors(solved)),
            close_enough=tuning.CLOSE_ENOUGH_FOR_A_PILOT,
            will_be_trimmed=may_trim,
            is_hopeless=is_chaotic,
            settle=self.settle,
        )
        if not may_trim or choice.error > solver.problem.tol:
            return choice
        is_watched = not self.measures_all(_Errors(choice.solved))

        def estimate(solved: Solved) -> float:
            errors = _Errors(solved)
            # Measuring every member would cost more than any trimming saves.
            return math.inf if is_watched and self.measures_all(errors) else self.estimate(errors)

        return trim(
            solver,
            pilot,
            choice,
            estimate,
            may_match=self.may_match and is_watched,
            is_thorough=self.count > tuning.WORTH_SHAPING,
            settle=self.settle,
        )


def _surveyed_choice(
    solver: Solver, pilot: Members, judge: _Judge, survey_on: Callable[[Mesh], Solved]
) -> tuple[_Judge, Choice]:
    tol, choice = solver.problem.tol, judge.choose(solver, pilot)
    if choice.error > tol or judge.is_everyone:
        return judge, choice
    errors = _Errors(choice.solved)
    if judge.measures_all(errors) or errors.tail <= tuning.UNEVEN_TAIL:
        return judge, choice
    try:
        survey = survey_on(choice.mesh)
    except TooLarge:  # some member has no room for a twin, and may still run without one
        return judge, choice
    if survey.alive.any() and not judge.measures_all(surveyed := _Errors(survey)):
        error = judge.estimate(surveyed)
        if error <= tol:
            return judge, dataclasses.replace(choice, error=error)
        # The survey speaks only for the method that it ran.
        judge = dataclasses.replace(
            judge, caution=error / choice.error, may_match=choice.mesh.match_lags
        )
    elif choice.mesh.match_lags:
        judge = dataclasses.replace(judge, may_match=False)
        return _surveyed_choice(solver, pilot, judge, survey_on)
    else:
        judge = dataclasses.replace(judge, longest_tail=0)
    return judge, judge.choose(solver, pilot)


def choose_strategy(
    solver: Solver,
    pilot: Members,
    sample: Callable[[int], Members],
    count: int,
    settle: bool,
    output_times: Floats | None,
) -> Strategy:
    """For an ensemble of `count` members, of which `sample` gives about as many as asked for."""
    tol, is_everyone = solver.problem.tol, pilot.count == count
    one_model = not any(np.ndim(value) for value in pilot.parameters.values())

    def survey_on(mesh: Mesh) -> Solved:
        size = min(
            max(count // tuning.MEMBERS_FOR_EACH_SURVEYED, tuning.LEAST_SURVEY),
            tuning.LARGEST_SURVEY,
        )
        return solver.solve(sample(size), mesh, halved=True, settle=settle)

    is_small = not is_everyone and count <= tuning.TOO_FEW_TO_SURVEY
    longest_tail = tuning.UNEVEN_TAIL if is_small else tuning.LONG_TAIL
    judge = _Judge(
        one_model,
        is_everyone,
        count,
        # A member may cross a switch that no sample reaches, and the watch would not see it.
        longest_tail=0 if solver.problem.has_steep_switch else longest_tail,
        chaotic_growth=tuning.CHAOTIC_GROWTH
        if count > tuning.FEW_MEMBERS
        else tuning.HOPELESS_GROWTH,
        settle=settle,
    )
    judge, choice = _surveyed_choice(solver, pilot, judge, survey_on)
    mesh, solved = choice.mesh, choice.solved
    strategy = functools.partial(
        Strategy, controlled=True, one_model=one_model, chaotic_growth=judge.chaotic_growth
    )
    if choice.error > tol:
        # Under chaos more steps buy next to nothing: take a plain mesh, and report its error.
        steps = solver.count_steps(pilot, choice.plain_mesh)
        return strategy(
            choice.plain_mesh, tuning.TWIN_COST * steps, is_chaotic=bool(solved.alive.all())
        )
    if settle and not _settling_holds(solver, pilot, choice):
        return choose_strategy(solver, pilot, sample, count, False, output_times)
    steps = int(solved.summary[Row.STEPS].max()) // tuning.TWIN_COST
    if judge.measures_all(_Errors(solved)):
        return strategy(mesh, tuning.TWIN_COST * steps, settle=settle)
    watch = (
        Watch.lenient(mesh, len(pilot.start)) if is_everyone else _watch_for(solver, pilot, choice)
    )
    all_die = bool(solved.dies_out.all())
    watched = strategy(
        mesh, steps, settle=settle, watch=watch, error=choice.error, expects_extinction=all_die
    )
    if not (settle and one_model):
        return watched
    return with_forecast(solver, watched, solved, sample, count, output_times)


def _watch_for(solver: Solver, pilot: Members, choice: Choice) -> Watch:
    tol, solved, alive = solver.problem.tol, choice.solved, choice.solved.alive
    assert solved.scales is not None
    rows = map(solved.worst, (Profile.DEFECT, Profile.ROUGHNESS, Profile.OVERALL_ROUGHNESS))
    has_own_timings = len(solver.prepared(pilot)[0]) > 1
    defect, roughness, overall = map(with_neighbours, rows) if has_own_timings else rows
    room = tol / max(solved.largest_difference * 16 / 15, 1e-300)
    room = min(room, tuning.MOST_ROOM) ** tuning.ROUGHNESS_SHARE
    limits = Watch.no_limits(choice.mesh)
    limits[:, Profile.ROUGHNESS] = np.maximum(roughness, np.median(roughness)) + _ROUNDING / 10
    limits[:, Profile.DEFECT] = np.maximum(defect, tuning.HARMLESS_DEFECT * tol)
    if (first := choice.tapers_from) is not None:
        # The long steps will not do for a member in which the outbreak has not died down.
        windows = (solver.problem.end - solver.problem.start) / np.diff(choice.mesh.zone_ends)[0]
        harmless = overall[first - 1] * tuning.HARMLESS_WINDOWS / windows
        limits[first:, Profile.OVERALL_ROUGHNESS] = np.maximum(overall[first:], harmless)
    rise = float(solved.summary[Row.RISE, alive].max())
    least_scales = solved.scales[:, alive].min(axis=1) / room
    rise = tuning.RISE_MARGIN * min(rise, _LARGEST_RISE) ** tuning.RISE_POWER
    return Watch(room * limits, rise, least_scales)


def _settling_holds(solver: Solver, pilot: Members, choice: Choice) -> bool:
    """A last defence: the pilot must end in the same place when it takes every step."""
    settled = solver.solve(pilot, choice.mesh, settle=True, reuse=True)
    if settled.summary[Row.STEPS].min() >= settled.plan_steps:
        return True
    full = solver.solve(pilot, choice.mesh, reuse=True).summary
    finals = slice(Row.STATES, Row.STATES + len(pilot.start))
    with np.errstate(invalid="ignore"):
        scale = np.maximum(np.abs(full[Row.STATES :]).max(axis=0), np.abs(pilot.start).max(axis=0))
        moved = np.abs(full[finals] - settled.summary[finals]) > solver.problem.tol * scale
    return not moved.any()
