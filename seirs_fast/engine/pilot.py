"""Hold every member of an ensemble to `tol`, at little more than the cost of one run each.

A pilot set chooses the mesh. If its errors are alike, the other members take that mesh unchecked,
while the kernel watches for any that are harder than the pilot. Those run again beside a shadow,
on finer meshes until their measured error passes. If the pilot's errors have a long tail, as near
a basin boundary, no watch can be trusted, and every member is measured.
"""

import dataclasses
import math
from typing import Self

import numpy as np

from .._checks import Floats
from .control import HALVING_GAIN, choose_mesh, error_of_halved, fixed_mesh, with_neighbours
from .problem import Indices, Members
from .solver import Mesh, Row, Solved, Solver, TooLarge, Watch

PILOT_SIZE = 64
_LONG_TAIL = 4.0
_FINEST_LEVEL = 5  # halvings of the shared mesh, after which a member gets a mesh of its own


def _has_both_fates(summary: Floats) -> bool:
    return bool((summary[Row.OUTCOME] == 0).any() and (summary[Row.OUTCOME] == 1).any())


def _differences(solved: Solved) -> Floats:
    return np.sort(solved.summary[Row.DIFFERENCE, solved.summary[Row.FAILURE_TIME] == np.inf])


def _tail(differences: Floats) -> float:
    """How far the largest stands above the upper quartile."""
    largest, upper = differences[-1], differences[(3 * len(differences)) // 4]
    return float(largest / upper) if 0 < upper < math.inf and largest > 1e-14 else 1.0


@dataclasses.dataclass(frozen=True)
class Strategy:
    mesh: Mesh
    steps: int  # about what a member takes
    controlled: bool = False
    settle: bool = False
    watch: Watch | None = None  # if controlled, None measures every member
    error: float = math.nan  # of a member that the watch lets pass
    can_refine: bool = True
    one_model: bool = True  # then two fates mean that there is a basin boundary

    @classmethod
    def fixed(cls, solver: Solver, pilot: Members, step: float) -> Self:
        mesh = fixed_mesh(solver, pilot, step)
        return cls(mesh, solver.count_steps(pilot, mesh))

    @classmethod
    def from_pilot(cls, solver: Solver, pilot: Members, is_everyone: bool, settle: bool) -> Self:
        tol = solver.problem.tol
        one_model = not any(np.ndim(value) for value in pilot.parameters.values())

        def is_sensitive(solved: Solved) -> bool:
            return _tail(_differences(solved)) > _LONG_TAIL or (
                one_model and _has_both_fates(solved.summary)
            )

        def estimate(solved: Solved) -> float:
            differences = _differences(solved)
            if is_sensitive(solved):  # the mesh on which most members pass at once
                return float(differences[(7 * len(differences)) // 8]) / HALVING_GAIN
            # The mesh itself has 16/15 of the difference. Members outside the pilot need more room.
            return float(differences[-1]) * (
                1.3 if is_everyone else max(1.5, 1.15 * _tail(differences) ** 1.4)
            )

        choice = choose_mesh(solver, pilot, estimate, thrifty=True)
        solved, differences = choice.solved, _differences(choice.solved)
        if choice.error > tol:
            # Under chaos more steps buy next to nothing: take a plain mesh, and report its error.
            steps = solver.count_steps(pilot, choice.plain_mesh) * 3
            can_refine = len(differences) < pilot.count  # the trouble was members that blow up
            return cls(choice.plain_mesh, steps, True, can_refine=can_refine)
        steps = solved.plan_steps // 2
        settled_steps = _steps_when_settling(solver, pilot, choice.mesh, steps) if settle else None
        steps, settle = settled_steps or steps, settled_steps is not None
        if is_sensitive(solved):
            return cls(choice.mesh, 3 * steps, True, settle, one_model=one_model)
        watch = _watch_for(solver, pilot, solved, is_everyone)
        return cls(choice.mesh, steps, True, settle, watch, choice.error, one_model=one_model)

    def run(
        self, solver: Solver, members: Members, output_times: Floats | None, outputs: Floats | None
    ) -> tuple[Solved, float]:
        """The members' results, and the largest of their estimated errors."""
        measure_all = self.controlled and self.watch is None
        solved = solver.solve(
            members, self.mesh, halved=measure_all, settle=self.settle, watch=self.watch,
            output_times=output_times, outputs=outputs, reuse=True,
        )  # fmt: skip
        if not self.controlled:
            return solved, math.nan
        summary = solved.summary
        levels = np.zeros(members.count, dtype=int)
        if measure_all:
            errors = summary[Row.DIFFERENCE] / HALVING_GAIN
            pending = self._promote(solver, summary, np.arange(members.count), levels)
        else:
            errors = np.full(members.count, self.error)
            suspects = (summary[Row.SUSPECT] > 0) | (summary[Row.FAILURE_TIME] < np.inf)
            pending = np.flatnonzero(suspects | (self.one_model and _has_both_fates(summary)))
        if len(pending):
            self._refine(solver, members, pending, levels, solved, errors, output_times)
        return solved, float(errors[summary[Row.FAILURE_TIME] == np.inf].max(initial=0))

    def _promote(
        self, solver: Solver, summary: Floats, members: Indices, levels: Indices
    ) -> Indices:
        """Raise the levels of the measured members that missed tol, and return them."""
        excess = summary[Row.DIFFERENCE, members] / (HALVING_GAIN * solver.problem.tol)
        failed = summary[Row.FAILURE_TIME, members] < np.inf
        missed = failed | (self.can_refine & ~(excess <= 1))
        excess = np.where(failed, 100, np.fmin(excess, 100))[missed]
        levels[members[missed]] += np.ceil(np.log2(1.2 * excess) / 4).astype(int)
        return members[missed]

    def _refine(
        self,
        solver: Solver,
        members: Members,
        pending: Indices,
        levels: Indices,
        solved: Solved,
        errors: Floats,
        output_times: Floats | None,
    ) -> None:
        summary = solved.summary

        def adopt(chosen: Indices, again: Solved) -> None:
            again.summary[Row.STEPS] += summary[Row.STEPS, chosen]
            summary[:, chosen] = again.summary
            errors[chosen] = again.summary[Row.DIFFERENCE] / HALVING_GAIN
            if solved.outputs is not None:
                solved.outputs[chosen] = again.outputs

        agreements = np.zeros(members.count, dtype=int)
        for level in range(_FINEST_LEVEL + 1):
            chosen, rest = pending[levels[pending] == level], pending[levels[pending] != level]
            if not len(chosen):
                continue
            before = summary[Row.FAILURE_TIME, chosen]
            try:
                again = solver.solve(
                    members.take(chosen), self.mesh.halved(level), halved=True, settle=self.settle,
                    output_times=output_times, reuse=True,
                )  # fmt: skip
            except TooLarge:
                break
            adopt(chosen, again)
            # A true blow-up keeps its time as the steps shrink; an instability does not.
            after = summary[Row.FAILURE_TIME, chosen]
            with np.errstate(invalid="ignore"):
                stays = (np.abs(after - before) < 0.1 * (after - solver.problem.start)) & (
                    level > 0
                )
            agreements[chosen] = (agreements[chosen] + 1) * stays
            pending = np.sort(
                np.append(
                    rest, self._promote(solver, summary, chosen[agreements[chosen] < 2], levels)
                )
            )
        for member in pending[:, None]:
            try:
                adopt(
                    member,
                    choose_mesh(
                        solver, members.take(member), error_of_halved, output_times=output_times
                    ).solved,
                )
            except TooLarge:
                errors[member] = math.inf


def _watch_for(solver: Solver, pilot: Members, solved: Solved, is_everyone: bool) -> Watch:
    assert solved.profile is not None
    tol, alive = solver.problem.tol, solved.summary[Row.FAILURE_TIME] == np.inf
    defect, _, roughness = solved.profile[:, alive].max(axis=1)
    if is_everyone:
        return Watch(np.full((len(defect), 2), np.inf), math.inf)
    if len(solver.prepared(pilot)[0].rows) > 1:
        defect, roughness = with_neighbours(defect), with_neighbours(roughness)
    # Half the margin is for rougher members, and half for what roughness does not show.
    room = min(tol / max(1.15 * _differences(solved)[-1], 1e-300), 16) ** 0.4
    limits = [np.maximum(roughness, np.median(roughness)) + 1e-15, np.maximum(defect, 0.3 * tol)]
    rise = float(solved.summary[Row.RISE, alive].max())
    return Watch(room * np.stack(limits, axis=1), 10 * min(rise, 1e200) ** 1.25)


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
