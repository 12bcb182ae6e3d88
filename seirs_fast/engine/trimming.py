"""Make a mesh that meets `tol` cheaper. Every change is measured before it is kept."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .control import Choice, is_resolved, starting_mesh
from .problem import Members
from .solver import Mesh, Solved, Solver, TooLarge

_STRETCHES = 3
_AMPLIFIED = 2.0  # the error over the largest defect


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

    # If not, the error is mostly that of the cubics between nodes, which only the step sets.
    is_amplified = best.solved.largest_difference > _AMPLIFIED * best.solved.largest_defect
    # A step with matched lags costs a few percent more, so it must earn its place.
    if is_amplified and may_match and any(tap.decay is None for tap in problem.program.reads.taps):
        best = more_accurate(dataclasses.replace(best.mesh, match_lags=True), 0.5)

    # Where errors are amplified, their weight owes little to the size of the local defect.
    steps = best.mesh.zone_steps
    lengths = best.mesh.zone_lengths(problem.start)
    even = np.full(len(steps), lengths.sum() / (lengths / steps).sum())
    if is_amplified and 1.05 < even[0] / steps.min() < 2:
        best = more_accurate(best.mesh.with_steps(even), 0.9)

    most = 3.0
    for _ in range(_STRETCHES):
        stretch = min((0.8 * tol / max(best.error, 1e-300)) ** 0.22, most)
        if stretch < 1.1:
            break
        trial = attempt(best.mesh.with_steps(stretch * best.mesh.zone_steps))
        if trial.error > tol:
            most = stretch**0.5
        elif trial.solved.plan_steps < 0.97 * best.solved.plan_steps:
            best = trial
        else:
            break
    return best
