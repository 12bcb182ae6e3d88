"""Choose how to hold an ensemble to `tol`, at little more than the cost of one run a member.

A pilot set chooses the mesh. If its errors are alike, the other members take that mesh under a
watch. If they are uneven, a wider survey checks the margin first. If they have a long tail, as
near a basin boundary, no watch can be trusted, and every member is measured.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .control import HALVING_GAIN, Choice, choose_mesh, with_neighbours
from .problem import Members
from .solver import Mesh, Row, Solved, Solver, TooLarge, Watch
from .strategy import Strategy
from .trimming import trim

PILOT_SIZE = 64
_UNEVEN_TAIL, _LONG_TAIL = 1.4, 4.0
_TAIL_MEMBERS = 16
_WORTH_TRIMMING = 8 * PILOT_SIZE
_LEAST_SURVEY, _LARGEST_SURVEY, _MEMBERS_FOR_EACH_SURVEYED = 512, 4096, 32


class _Errors:
    """What the survivors of a measured sample say about the members outside it."""

    def __init__(self, solved: Solved) -> None:
        differences = np.sort(solved.summary[Row.DIFFERENCE, solved.alive])
        count = len(differences)
        self.largest = float(differences[-1])
        self.of_most = float(differences[(7 * count) // 8])
        upper = differences[max((3 * count) // 4, count - _TAIL_MEMBERS)]
        has_tail = 0 < upper < math.inf and self.largest > 1e-14
        self.tail = float(self.largest / upper) if has_tail else 1.0
        self.has_both_fates = solved.has_both_fates
        self.is_kinked = bool(solved.summary[Row.KINKED].any())


@dataclasses.dataclass(frozen=True)
class _Judge:
    one_model: bool
    is_everyone: bool
    may_trim: bool
    longest_tail: float  # that a watch is trusted with
    caution: float = 1.0
    may_match: bool = True

    def measures_all(self, errors: _Errors) -> bool:
        is_divided = self.one_model and errors.has_both_fates
        return is_divided or errors.is_kinked or errors.tail > self.longest_tail

    def estimate(self, errors: _Errors) -> float:
        if self.measures_all(errors):  # the mesh on which most members pass at once
            return errors.of_most / HALVING_GAIN
        # The mesh itself has 16/15 of the difference. Members outside the sample need more room.
        room = 1.3 if self.is_everyone else max(1.5, 1.15 * errors.tail**1.4)
        return errors.largest * room * self.caution

    def choose(self, solver: Solver, pilot: Members) -> Choice:
        choice = choose_mesh(
            solver, pilot, lambda solved: self.estimate(_Errors(solved)), thrifty=True
        )
        if not self.may_trim or choice.error > solver.problem.tol:
            return choice
        is_watched = not self.measures_all(_Errors(choice.solved))

        def estimate(solved: Solved) -> float:
            errors = _Errors(solved)
            # Measuring every member would cost more than any trimming saves.
            return math.inf if is_watched and self.measures_all(errors) else self.estimate(errors)

        return trim(solver, pilot, choice, estimate, may_match=self.may_match and is_watched)


def _surveyed_choice(
    solver: Solver, pilot: Members, judge: _Judge, survey_on: Callable[[Mesh], Solved]
) -> tuple[_Judge, Choice]:
    tol, choice = solver.problem.tol, judge.choose(solver, pilot)
    if choice.error > tol or judge.is_everyone:
        return judge, choice
    errors = _Errors(choice.solved)
    if judge.measures_all(errors) or errors.tail <= _UNEVEN_TAIL:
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
    solver: Solver, pilot: Members, sample: Callable[[int], Members], count: int, settle: bool
) -> Strategy:
    """For an ensemble of `count` members, of which `sample` gives about as many as asked for."""
    tol, is_everyone = solver.problem.tol, pilot.count == count
    one_model = not any(np.ndim(value) for value in pilot.parameters.values())

    def survey_on(mesh: Mesh) -> Solved:
        size = min(max(count // _MEMBERS_FOR_EACH_SURVEYED, _LEAST_SURVEY), _LARGEST_SURVEY)
        return solver.solve(sample(size), mesh, halved=True, settle=settle)

    # Measuring a few members costs less than a survey of them.
    is_small = not is_everyone and count <= 4 * _LEAST_SURVEY
    judge = _Judge(
        one_model, is_everyone, count > _WORTH_TRIMMING, _UNEVEN_TAIL if is_small else _LONG_TAIL
    )
    judge, choice = _surveyed_choice(solver, pilot, judge, survey_on)
    mesh, solved = choice.mesh, choice.solved
    if choice.error > tol:
        # Under chaos more steps buy next to nothing: take a plain mesh, and report its error.
        steps = solver.count_steps(pilot, choice.plain_mesh) * 3
        can_refine = not solved.alive.all()  # the trouble was members that blow up
        return Strategy(choice.plain_mesh, steps, True, can_refine=can_refine)
    steps = solved.plan_steps // 2
    settled_steps = _steps_when_settling(solver, pilot, mesh, steps) if settle else None
    steps, settle = settled_steps or steps, settled_steps is not None
    if judge.measures_all(_Errors(solved)):
        return Strategy(mesh, 3 * steps, True, settle, one_model=one_model)
    watch = _watch_for(solver, pilot, solved, is_everyone)
    return Strategy(mesh, steps, True, settle, watch, choice.error, one_model=one_model)


def _watch_for(solver: Solver, pilot: Members, solved: Solved, is_everyone: bool) -> Watch:
    assert solved.profile is not None and solved.scales is not None
    tol, alive = solver.problem.tol, solved.alive
    defect, _, roughness = solved.profile[:, alive].max(axis=1)
    if is_everyone:
        return Watch(np.full((len(defect), 2), np.inf), math.inf, np.zeros(len(solved.scales)))
    if len(solver.prepared(pilot)[0].rows) > 1:
        defect, roughness = with_neighbours(defect), with_neighbours(roughness)
    # Half the margin is for rougher members, and half for what roughness does not show.
    room = min(tol / max(1.15 * solved.largest_difference, 1e-300), 16) ** 0.4
    limits = [np.maximum(roughness, np.median(roughness)) + 1e-15, np.maximum(defect, 0.3 * tol)]
    rise = float(solved.summary[Row.RISE, alive].max())
    least_scales = solved.scales[:, alive].min(axis=1) / room
    return Watch(room * np.stack(limits, axis=1), 10 * min(rise, 1e200) ** 1.25, least_scales)


def _steps_when_settling(solver: Solver, pilot: Members, mesh: Mesh, all_steps: int) -> int | None:
    """None if settling changes the pilot's result: a last defence, as for a wrong `period`."""
    settled = solver.solve(pilot, mesh, settle=True).summary
    if settled[Row.STEPS].min() < all_steps:
        full = solver.solve(pilot, mesh).summary
        finals = slice(Row.STATES, Row.STATES + len(pilot.start))
        with np.errstate(invalid="ignore"):
            scale = np.maximum(
                np.abs(full[Row.STATES :]).max(axis=0), np.abs(pilot.start).max(axis=0)
            )
            if (np.abs(full[finals] - settled[finals]) > solver.problem.tol * scale).any():
                return None
    return int(settled[Row.STEPS].max())
