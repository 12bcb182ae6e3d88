"""Make a mesh that meets `tol` cheaper. Every change is measured before it is kept."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from . import tuning
from .control import Choice, is_resolved, starting_mesh
from .problem import Members
from .solver import Mesh, Solved, Solver, TooLarge

_STRETCHES = 3
#: The error grows a little faster than the fourth power of a long step.
_CAUTIOUS_ROOT = 1 / 4.5
#: Below this ratio to the largest defect, the error is mostly that of the cubics between nodes,
#: which only the step sets.
_AMPLIFIED = 2.0


def trim(
    solver: Solver,
    members: Members,
    best: Choice,
    estimate: Callable[[Solved], float],
    may_match: bool,
) -> Choice:
    problem, tol, alive = solver.problem, solver.problem.tol, best.solved.alive
    # A forcing or a history needs some steps even where the pilot's is calm.
    _, ceilings, _ = starting_mesh(problem, solver.prepared(members)[0])

    def attempt(mesh: Mesh) -> Choice:
        mesh = mesh.with_steps(np.minimum(mesh.zone_steps, ceilings))
        try:
            solved = solver.solve(members, mesh, halved=True, profile=True)
        except TooLarge:
            return dataclasses.replace(best, error=math.inf)
        is_sound = solved.alive[alive].all() and is_resolved(solved.largest_defect, tol)
        return Choice(mesh, solved, estimate(solved) if is_sound else math.inf, best.plain_mesh)

    def more_accurate(mesh: Mesh, share: float) -> Choice:
        trial = attempt(mesh)
        is_better = (
            trial.error <= tol
            and trial.solved.largest_difference < share * best.solved.largest_difference
        )
        return trial if is_better else best

    is_amplified = best.solved.largest_difference > _AMPLIFIED * best.solved.largest_defect
    if is_amplified and may_match and any(tap.decay is None for tap in problem.program.reads.taps):
        best = more_accurate(dataclasses.replace(best.mesh, match_lags=True), tuning.MATCHED_GAIN)

    # Where errors are amplified, their weight owes little to the size of the local defect.
    steps = best.mesh.zone_steps
    lengths = best.mesh.zone_lengths(problem.start)
    even = np.full(len(steps), lengths.sum() / (lengths / steps).sum())
    if is_amplified and tuning.LEAST_STRETCH < even[0] / steps.min() < tuning.LONGEST_STRETCH:
        best = more_accurate(best.mesh.with_steps(even), tuning.AIM)

    most = tuning.LONGEST_STRETCH
    for _ in range(_STRETCHES):
        stretch = min((tuning.AIM * tol / max(best.error, 1e-300)) ** _CAUTIOUS_ROOT, most)
        if stretch < tuning.LEAST_STRETCH:
            break
        trial = attempt(best.mesh.with_steps(stretch * best.mesh.zone_steps))
        if trial.error > tol:
            most = stretch**0.5
        elif trial.solved.plan_steps < (1 - tuning.LEAST_SAVING) * best.solved.plan_steps:
            best = trial
        else:
            break
    return best
