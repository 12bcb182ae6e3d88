"""Make a mesh that meets `tol` cheaper.

Changes are tried on a few scouts, the pilot's hardest members. The whole pilot has the last word.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._checks import Floats
from . import tuning
from .control import Choice, is_resolved, starting_mesh
from .problem import Members
from .solver import Mesh, Row, Solved, Solver, TooLarge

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
) -> Choice:
    problem, alive = solver.problem, best.solved.alive
    # A forcing or a history needs some steps even where the pilot's is calm.
    _, ceilings, _ = starting_mesh(problem, solver.prepared(members)[0], members)
    scouts = _Scouts(solver, members, best, ceilings)
    trial = scouts.start
    if best.solved.largest_difference > _AMPLIFIED * best.solved.largest_defect:
        if may_match and any(tap.decay is None for tap in problem.program.reads.taps):
            trial = scouts.matched(trial)
        trial = scouts.evened(trial)
    trial = scouts.fitted_by_parts(scouts.slanted(trial)) if is_thorough else scouts.fitted(trial)
    for _ in range(_CHECKS):
        # Matched lags are worth having for their smaller error alone: fewer members are suspect.
        saving = 0 if trial.mesh.match_lags else tuning.LEAST_SAVING
        if (
            trial.error == math.inf
            or trial.solved.plan_steps > (1 - saving) * best.solved.plan_steps
        ):
            break
        solved = _measure(solver, members, trial.mesh)
        if not (solved and solved.alive[alive].all()):
            break
        checked = dataclasses.replace(trial, solved=solved, error=estimate(solved))
        if checked.error <= problem.tol and is_resolved(solved.largest_defect, problem.tol):
            return checked
        if checked.error == math.inf:
            break
        scouts = _Scouts(solver, members, checked, ceilings)
        trial = scouts.fitted(scouts.start)
    return best


def _measure(solver: Solver, members: Members, mesh: Mesh) -> Solved | None:
    """None if the mesh is too large, or no member survives on it."""
    try:
        solved = solver.solve(members, mesh, halved=True, profile=True)
    except TooLarge:
        return None
    return solved if solved.alive.any() else None


def _with_defect(solved: Solved, error: float) -> float:
    """To the scouts, a mesh that does not follow the solution misses tol."""
    return max(error, solved.largest_defect / tuning.RESOLVED_DEFECT)


def _stretched(mesh: Mesh, factor: float, zones: slice) -> Mesh:
    steps = mesh.zone_steps.copy()
    steps[zones] *= factor
    return mesh.with_steps(steps)


def _rates(choice: Choice) -> Floats:
    """The inverses of the steps that would make a defect of 1, zone by zone."""
    assert choice.solved.profile is not None
    return choice.solved.profile[1].max(axis=0) + 1e-300


class _Scouts:
    """Their choices have the error that the whole pilot would, if it changed in proportion."""

    def __init__(self, solver: Solver, pilot: Members, known: Choice, ceilings: Floats) -> None:
        solved = known.solved
        assert solved.profile is not None
        differences, zones = solved.summary[Row.DIFFERENCE], [0, min(len(ceilings) - 1, 1), -1]
        sound = np.flatnonzero(solved.alive & np.isfinite(differences))
        worst = sound[np.argsort(differences[sound])[-2:]]
        roughest = sound[solved.profile[1][sound][:, zones].argmax(axis=0)]
        chosen = np.union1d(worst, roughest)
        # A solver of their own, since each remembers its last members.
        self.solver, self.members = Solver(solver.problem, solver.stop), pilot.take(chosen)
        self.tol, self.ceilings = solver.problem.tol, ceilings
        self.error_scale = known.error / max(float(differences[chosen].max()), 1e-300)
        own = dataclasses.replace(
            solved, summary=solved.summary[:, chosen], profile=solved.profile[:, chosen]
        )
        self.start = dataclasses.replace(known, solved=own, error=_with_defect(own, known.error))

    def attempt(self, mesh: Mesh) -> Choice:
        ceilings = self.ceilings if mesh.slants is None else self.ceilings / (1 + mesh.slants)
        mesh = mesh.with_steps(np.minimum(mesh.zone_steps, ceilings))
        solved = _measure(self.solver, self.members, mesh)
        if not (solved and solved.alive.all() and math.isfinite(solved.largest_difference)):
            return dataclasses.replace(self.start, error=math.inf)
        error = _with_defect(solved, self.error_scale * solved.largest_difference)
        return Choice(mesh, solved, error, self.start.plain_mesh)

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
        return min(best, trial, key=lambda choice: choice.solved.plan_steps * choice.error**0.25)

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
        if trial.error > self.tol or trial.solved.plan_steps >= self.start.solved.plan_steps:
            return self.fitted(first)
        freed = self.attempt(_stretched(trial.mesh, _HELD_BACK**0.5, early))
        return freed if freed.error <= min(tuning.CLOSEST_FIT * trial.error, self.tol) else trial

    def _stretch_for(self, trial: Choice) -> float:
        return float((tuning.SCOUTS_AIM * self.tol / max(trial.error, 1e-300)) ** _CAUTIOUS_ROOT)
