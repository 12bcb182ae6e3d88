"""Run an ensemble's members on the shared mesh, and again on finer ones where they need it.

Either every member is measured beside a twin, or the kernel watches for those that are harder
than the pilot. A member that misses `tol` moves to finer meshes until its measured error passes.
"""

import dataclasses
import functools
import math
from typing import Self

import numpy as np

from .._checks import Floats
from . import tuning
from .chaos import are_chaotic
from .control import HALVING_GAIN, choose_mesh, error_of_halved
from .driver import Control, drive
from .problem import Indices, Members
from .solver import Forecast, Mesh, Row, Solved, Solver, TooLarge, Watch
from .stiffness import HandOver
from .zones import fixed_mesh

#: A member that is still this wrong after so many halvings is asked whether it is chaotic.
_SUSPICIOUS_LEVEL = 2


@dataclasses.dataclass(frozen=True)
class Strategy:
    mesh: Mesh
    steps: int  # about what a member takes
    controlled: bool = False
    settle: bool = False
    watch: Watch | None = None  # if controlled, None measures every member
    error: float = math.nan  # of a member that the watch lets pass
    is_chaotic: bool = False  # then only the members that a few halvings can save are refined
    chaotic_growth: float = math.inf  # a member that proves so sensitive is not refined further
    one_model: bool = True  # then two fates mean that there is a basin boundary
    # The whole pilot did. Errors that fade with an infection can grow with one that stays.
    expects_extinction: bool = False
    forecast: Forecast | None = None

    @classmethod
    def fixed(cls, solver: Solver, pilot: Members, step: float) -> Self:
        mesh = fixed_mesh(solver, pilot, step)
        return cls(mesh, solver.count_steps(pilot, mesh))

    def run(
        self, solver: Solver, members: Members, output_times: Floats | None, outputs: Floats | None
    ) -> tuple[Solved, float]:
        """The members' results, and the largest of their estimated errors."""
        measure_all = self.controlled and self.watch is None
        solve = functools.partial(
            solver.solve, mesh=self.mesh, watch=self.watch, output_times=output_times, reuse=True
        )
        if self.forecast is None:
            solved = solve(members, halved=measure_all, settle=self.settle, outputs=outputs)
        else:
            solved = solve(members, forecast=self.forecast, outputs=outputs)
            if len(others := np.flatnonzero(solved.is_doubtful)):
                solved.replace_members(others, solve(members.take(others), settle=self.settle))
        if not self.controlled:
            return solved, math.nan
        summary = solved.summary
        levels = np.zeros(members.count, dtype=int)
        if measure_all:
            errors = summary[Row.DIFFERENCE] / HALVING_GAIN
            pending = self._promote(solver, solved, np.arange(members.count), levels)
        else:
            errors = np.full(members.count, self.error)
            suspects = (summary[Row.SUSPECT] > 0) | ~solved.alive
            if self.expects_extinction:
                suspects |= ~solved.dies_out
            pending = np.flatnonzero(suspects | (self.one_model and solved.has_both_fates))
        if len(pending):
            self._refine(solver, members, pending, levels, solved, errors, output_times)
        return solved, float(errors[solved.alive].max(initial=0))

    def _promote(
        self, solver: Solver, solved: Solved, members: Indices, levels: Indices
    ) -> Indices:
        """Raise the levels of the measured members that missed tol, and return them."""
        excess = solved.summary[Row.DIFFERENCE, members] / (HALVING_GAIN * solver.problem.tol)
        failed = ~solved.alive[members]
        missed = failed | ~(excess <= 1)
        if self.is_chaotic:
            gain = 16.0 ** (tuning.FINEST_LEVEL_UNDER_CHAOS - levels[members])
            missed &= failed | (excess < np.minimum(gain, tuning.WILD_ERROR / solver.problem.tol))
        excess = np.where(failed, math.inf, excess)[missed]
        excess = np.fmin(excess, tuning.LARGEST_EXCESS)
        orders = np.where(solved.summary[Row.KINKED, members[missed]] > 0, 2, 4)
        levels[members[missed]] += np.ceil(np.log2(excess / tuning.AIM) / orders).astype(int)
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
        def adopt(chosen: Indices, again: Solved) -> None:
            solved.replace_members(chosen, again)
            errors[chosen] = again.summary[Row.DIFFERENCE] / HALVING_GAIN

        # With matched lags, what is left of the error has parts that can cancel in one member's
        # difference. The largest of a sample can be trusted, but a single measurement cannot.
        mesh = dataclasses.replace(self.mesh, match_lags=False)
        driven = []  # what fails on a finer mesh too is stiff, or truly blows up
        for level in range(tuning.FINEST_LEVEL + 1):
            chosen, rest = pending[levels[pending] == level], pending[levels[pending] != level]
            if not len(chosen):
                continue
            try:
                again = solver.solve(
                    members.take(chosen), mesh.halved(level), halved=True, settle=self.settle,
                    output_times=output_times, reuse=True,
                )  # fmt: skip
            except TooLarge:
                break
            adopt(chosen, again)
            if level:
                driven += chosen[~again.alive].tolist()
                chosen = chosen[again.alive]
            if level >= _SUSPICIOUS_LEVEL:
                wild = chosen[(errors[chosen] > tuning.WILD_ERROR) & solved.alive[chosen]]
                if len(wild):
                    chaotic = are_chaotic(
                        solver, members.take(wild), mesh.halved(level), self.chaotic_growth
                    )
                    chosen = np.setdiff1d(chosen, wild[chaotic])
            pending = np.sort(np.append(rest, self._promote(solver, solved, chosen, levels)))
        for member in pending[:, None]:
            try:
                adopt(
                    member,
                    choose_mesh(
                        solver, members.take(member), error_of_halved, output_times=output_times
                    ).solved,
                )
            except HandOver:
                driven += member.tolist()
            except TooLarge:
                errors[member] = math.inf
        if driven:
            chosen, control = np.sort(driven), Control.first(solver.problem.tol)
            result = drive(solver, members.take(chosen), control, output_times=output_times)
            adopt(chosen, result.solved)
            errors[chosen] = result.errors
