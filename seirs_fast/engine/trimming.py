"""Make a mesh that meets `tol` cheaper.

Changes are tried on a few scouts, the pilot's hardest members. The whole pilot has the last word.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._checks import Floats
from . import tuning
from .control import Choice
from .problem import Members
from .solver import Mesh, Profile, Row, Solved, Solver, TooLarge
from .zones import starting_mesh

#: Meshes that the scouts try in one fit, and fits that the whole pilot checks.
_TRIALS, _CHECKS = 4, 3
#: The error grows a little faster than the fourth power of a long step.
_CAUTIOUS_ROOT = 1 / 4.5
#: Below this ratio to the largest defect, the error is mostly that of the cubics between nodes,
#: which only the step sets.
_AMPLIFIED = 2.0
#: While the late zones are fitted, early steps are shorter by this, for a third of the error.
_HELD_BACK = 1.3


def trim(
    solver: Solver,
    members: Members,
    best: Choice,
    estimate: Callable[[Solved], float],
    *,
    may_match: bool,
    is_thorough: bool,
    settle: bool,
) -> Choice:
    problem = solver.problem
    # A forcing or a history needs some steps even where the pilot's is calm.
    _, ceilings, _ = starting_mesh(problem, solver.prepared(members)[0], members, best.mesh.parts)
    pilot = _Sample(solver, members, best, ceilings, estimate, settle)
    scouts = pilot.scouts(best)
    trial = scouts.eased(scouts.known)
    if best.solved.largest_difference > _AMPLIFIED * best.solved.largest_defect:
        if may_match and any(tap.decay is None for tap in problem.program.reads.taps):
            trial = scouts.matched(trial)
        trial = scouts.evened(trial)
    trial = scouts.fitted_by_parts(scouts.slanted(trial)) if is_thorough else scouts.fitted(trial)
    best = _checked(pilot, trial, best)
    return _tapered(pilot, best) if is_thorough else best


@dataclasses.dataclass(frozen=True)
class _Sample:
    """Members on which meshes are tried."""

    solver: Solver
    members: Members
    known: Choice  # whose survivors must survive
    ceilings: Floats
    estimate: Callable[[Solved], float]
    settle: bool

    @property
    def tol(self) -> float:
        return self.solver.problem.tol

    def attempt(self, mesh: Mesh) -> Choice:
        ceilings = self.ceilings if mesh.slants is None else self.ceilings / (1 + mesh.slants)
        mesh = mesh.with_steps(np.minimum(mesh.zone_steps, ceilings))
        with contextlib.suppress(TooLarge):
            solved = self.solver.solve(
                self.members, mesh, halved=True, profile=True, settle=self.settle
            )
            if solved.alive[self.known.solved.alive].all():
                return Choice(mesh, solved, self.estimate(solved), self.known.plain_mesh)
        return dataclasses.replace(self.known, error=math.inf)

    def scouts(self, known: Choice) -> "_Scouts":
        """Their choices have the error that all members would, if it changed in proportion."""
        solved = known.solved
        assert solved.profile is not None
        differences, zones = solved.summary[Row.DIFFERENCE], [0, min(len(self.ceilings) - 1, 1), -1]
        sound = np.flatnonzero(solved.alive & np.isfinite(differences))
        worst = sound[np.argsort(differences[sound])[-2:]]
        roughest = sound[solved.profile[Profile.DEFECT_RATE][sound][:, zones].argmax(axis=0)]
        chosen = np.union1d(worst, roughest)
        scale = known.error / max(float(differences[chosen].max()), 1e-300)
        own = dataclasses.replace(
            solved, summary=solved.summary[:, chosen], profile=solved.profile[:, chosen]
        )
        return _Scouts(
            Solver(self.solver.problem, self.solver.stop),  # each remembers its last members
            self.members.take(chosen),
            dataclasses.replace(known, solved=own, error=_with_defect(own, known.error)),
            self.ceilings,
            lambda solved: _with_defect(solved, scale * solved.largest_difference),
            self.settle,
        )


def _checked(pilot: _Sample, trial: Choice, best: Choice) -> Choice:
    """The scouts' choice, fitted again for as long as the whole pilot finds it wanting."""
    for _ in range(_CHECKS):
        # Matched lags are worth having for their smaller error alone: fewer members are suspect.
        saving = 0 if trial.mesh.match_lags else tuning.LEAST_SAVING
        if (
            trial.error == math.inf
            or trial.solved.plan_steps > (1 - saving) * best.solved.plan_steps
        ):
            break
        checked = pilot.attempt(trial.mesh)
        if checked.meets(pilot.tol):
            return checked
        if checked.error == math.inf:
            break
        scouts = pilot.scouts(checked)
        trial = scouts.fitted(scouts.known)
    return best


def _from_then_on(values: Floats) -> Floats:
    return np.maximum.accumulate(values[::-1])[::-1] + 1e-300


def _taper(best: Choice, tol: float) -> Floats:
    """By how much each zone's steps may grow, even if they made all the error from then on."""
    solved = best.solved
    allowed = tol * solved.largest_difference / max(best.error, 1e-300)
    room = np.minimum(
        allowed / _from_then_on(solved.worst(Profile.DIFFERENCE)),
        tuning.RESOLVED_DEFECT * tol / _from_then_on(solved.worst(Profile.DEFECT)),
    )
    most = np.minimum((tuning.AIM * room) ** _CAUTIOUS_ROOT, tuning.LONGEST_STRETCH)
    stretches = np.ones(len(most))
    # Few and early changes, since nothing settles before the last.
    for zone in range(tuning.UNSETTLED_ZONES, len(most) // 2):
        if most[zone] > tuning.LEAST_STRETCH * stretches[zone]:
            stretches[zone:] = most[zone]
    return stretches


def _tapered(pilot: _Sample, best: Choice) -> Choice:
    """As an outbreak dies down, errors fade against its peak, and steps may grow."""
    stretches = _taper(best, pilot.tol)
    mesh = best.mesh.with_steps(stretches * best.mesh.zone_steps)
    share = 1 - tuning.LEAST_SAVING
    if stretches[-1] == 1 or 2 * pilot.solver.count_steps(pilot.members, mesh) > (
        share * best.solved.plan_steps
    ):
        return best
    trial = pilot.attempt(mesh)
    steps, steps_before = (choice.solved.summary[Row.STEPS].sum() for choice in (trial, best))
    if not trial.meets(pilot.tol) or steps > share * steps_before:
        return best
    return dataclasses.replace(trial, tapers_from=int((stretches > 1).argmax()))


def _with_defect(solved: Solved, error: float) -> float:
    """To the scouts, a mesh that does not follow the solution misses tol."""
    return max(error, solved.largest_defect / tuning.RESOLVED_DEFECT)


def _stretched(mesh: Mesh, factor: float, zones: slice) -> Mesh:
    steps = mesh.zone_steps.copy()
    steps[zones] *= factor
    return mesh.with_steps(steps)


def _cost_at_equal_error(choice: Choice) -> float:
    return float(choice.solved.plan_steps * choice.error**0.25)


def _rates(choice: Choice) -> Floats:
    return choice.solved.worst(Profile.DEFECT_RATE) + 1e-300


class _Scouts(_Sample):
    def eased(self, best: Choice) -> Choice:
        """Brief pieces were refined with the whole mesh, though the error may lie elsewhere."""
        is_marked = self.solver.prepared(self.members)[0].marks[..., 3].any()
        while is_marked and best.mesh.fineness > tuning.LEAST_STRETCH:
            fineness = max(best.mesh.fineness / 2, 1)
            trial = self.attempt(dataclasses.replace(best.mesh, fineness=fineness))
            if not _cost_at_equal_error(trial) < _cost_at_equal_error(best):
                break
            best = trial
        return best

    def matched(self, best: Choice) -> Choice:
        trial = self.attempt(dataclasses.replace(best.mesh, match_lags=True))
        return trial if trial.error < tuning.MATCHED_GAIN * best.error else best

    def evened(self, best: Choice) -> Choice:
        """Where errors are amplified, their weight owes little to the size of the local defect."""
        steps, lengths = best.mesh.zone_steps, best.mesh.zone_lengths(self.solver.problem.start)
        even = lengths.sum() / (lengths / steps).sum()
        if not tuning.LEAST_STRETCH < even / steps.min() < tuning.LONGEST_STRETCH:
            return best
        trial = self.attempt(best.mesh.with_steps(np.full(len(steps), even)))
        return trial if trial.error < tuning.AIM * best.error else best

    def slanted(self, best: Choice) -> Choice:
        """A transient follows the start and each pulse, so a window may end with longer steps."""
        steps = best.mesh.zone_steps
        # The late zones stay alike, so that they can settle.
        groups = np.minimum(np.arange(len(steps)), tuning.UNSETTLED_ZONES)

        def roughness(choice: Choice) -> Floats:
            return np.maximum.reduceat(_rates(choice) * steps, np.unique(groups))[groups]

        slants, gains = np.zeros(len(steps)), np.ones(len(steps))
        for slant in tuning.SLANTS:
            probe = self.attempt(dataclasses.replace(best.mesh, slants=np.full(len(steps), slant)))
            gain = np.minimum(roughness(best) / roughness(probe), 1 / (1 - slant))
            if not (helps := gain > tuning.LEAST_STRETCH * gains).any():
                break
            slants[helps], gains[helps] = slant, gain[helps]
        if not slants.any():
            return best
        trial = self.attempt(
            dataclasses.replace(best.mesh, zone_steps=gains * steps, slants=slants)
        )
        return min(best, trial, key=_cost_at_equal_error)

    def fitted(self, first: Choice, zones: slice = slice(None)) -> Choice:
        """Stretch some zones alike, to the fewest steps that pass. Those come whole, and other
        zones may make the error, so the power law only guides a search between brackets."""
        best, stretch = first, self._stretch_for(first)
        passing, failing = (1.0, tuning.LONGEST_STRETCH) if first.error <= self.tol else (0.0, 1.0)
        for _ in range(_TRIALS):
            least, most = passing * tuning.CLOSEST_FIT, failing / tuning.CLOSEST_FIT
            if least > most:
                break
            stretch = min(max(stretch, least, failing / tuning.LONGEST_STRETCH), most)
            trial = self.attempt(_stretched(first.mesh, stretch, zones))
            if trial.error > self.tol:
                best, failing = best if passing else trial, stretch
            elif trial.solved.plan_steps == best.solved.plan_steps and passing:
                return best  # the next whole number of steps is too far off
            else:
                best, passing = trial, stretch
            stretch *= self._stretch_for(trial)
            if passing and failing < tuning.LONGEST_STRETCH:
                stretch = (passing * failing) ** 0.5
        return best

    def fitted_by_parts(self, first: Choice) -> Choice:
        """The late zones hold most of the steps, so they get the first claim on `tol`."""
        early, late = slice(tuning.UNSETTLED_ZONES), slice(tuning.UNSETTLED_ZONES, None)
        if len(self.ceilings) < 2 * tuning.UNSETTLED_ZONES:
            return self.fitted(first)
        stretch = min(self._stretch_for(first), tuning.LONGEST_STRETCH)
        mesh = _stretched(_stretched(first.mesh, stretch, late), stretch / _HELD_BACK, early)
        trial = self.fitted(self.attempt(mesh), late)
        if trial.error > self.tol or trial.solved.plan_steps >= self.known.solved.plan_steps:
            return self.fitted(first)
        freed = self.attempt(_stretched(trial.mesh, _HELD_BACK**0.5, early))
        return freed if freed.error <= min(tuning.CLOSEST_FIT * trial.error, self.tol) else trial

    def _stretch_for(self, trial: Choice) -> float:
        return float((tuning.SCOUTS_AIM * self.tol / max(trial.error, 1e-300)) ** _CAUTIOUS_ROOT)
