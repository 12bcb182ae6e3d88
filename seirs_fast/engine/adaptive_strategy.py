"""Choose how to hold an ensemble on the adaptive driver to `tol`.

Each member controls its own steps, so a pilot only sets their first tolerance, and says whether
every member needs a twin. With switches or triggers it does: any may come close to one.
"""

import dataclasses
import math
from typing import Self

import numpy as np

from .._checks import Floats
from ..compiler.routine import routine_of
from . import tuning
from .driver import LOOSEST, TIGHTEST, TWIN_GAIN, Control, Driven, Report, drive
from .problem import Members
from .solver import Row, Solved, Solver

#: A step here costs about as much as so many in lanes, for the size of a chunk.
_COST_OF_A_STEP = 50
#: In an ensemble below the first size, twins cost less than a pilot of more than the second.
_WORTH_A_PILOT, _SMALL_PILOT = 512, 8
#: The first tolerance aims at this share of tol, and is at most this many times the usual one.
_AIM, _MOST_EASING = 0.6, 4
#: Members go without twins if the pilot's largest error is within this factor of its median.
_EVEN = 4
#: If this share of the pilot misses tol at the tightest steps, the rest are not taken that far.
_HOPELESS_SHARE = 0.25
_REFINEMENT_UNDER_CHAOS = 1e-2


def _spread(members: Members, count: int) -> Members:
    return members.take(
        np.unique(np.linspace(0, members.count - 1, count).round().astype(np.int64))
    )


def _is_hopeless(driven: Driven, tol: float) -> bool:
    missed = driven.errors > np.maximum(tol, driven.report[Report.RIPPLE])
    return bool(missed.mean() >= _HOPELESS_SHARE)


@dataclasses.dataclass(frozen=True)
class AdaptiveStrategy:
    control: Control
    steps: int  # about what a member costs, in the steps of a lane
    ripple: float = 0.0  # the pilot's
    error: float = math.nan  # of a member without a twin

    @classmethod
    def choose(cls, solver: Solver, pilot: Members, count: int, step: float | None) -> Self:
        tol, control = solver.problem.tol, Control.first(solver.problem.tol, step)
        driven = drive(solver, _spread(pilot, _SMALL_PILOT), control)
        control = dataclasses.replace(control, reaches=driven.reaches)
        steps = int(_COST_OF_A_STEP * driven.solved.summary[Row.STEPS].mean())
        ripple = float(driven.report[Report.RIPPLE].max())
        if _is_hopeless(driven, tol):
            least = max(control.local_tol * _REFINEMENT_UNDER_CHAOS, TIGHTEST)
            return cls(dataclasses.replace(control, least_local_tol=least), steps, ripple)
        if step is not None or ripple:
            return cls(control, steps, ripple)
        problem = solver.problem
        has_switches = routine_of(problem.program.system).gaps or problem.has_steep_switch
        is_smooth = count >= _WORTH_A_PILOT and not has_switches
        if is_smooth:
            driven = drive(solver, pilot, control.unrefined())
        errors = np.sort(driven.report[Report.FIRST_DIFFERENCE]) / TWIN_GAIN
        is_even = (
            is_smooth
            and driven.solved.alive.all()
            and not driven.solved.has_both_fates
            and errors[-1] <= min(_EVEN * np.median(errors), tuning.WILD_ERROR)
        )
        error = errors[-1 if is_even else int(tuning.PASSING_SHARE * (len(errors) - 1))]
        if not 0 < error < tuning.WILD_ERROR:
            return cls(control, steps)
        wanted = control.local_tol * min(_AIM * tol / error, _MOST_EASING)
        local_tol = min(max(wanted, 2 * TIGHTEST), LOOSEST)
        has_twins = not is_even or local_tol > wanted
        error = float(error * local_tol / control.local_tol)
        return cls(
            dataclasses.replace(control, local_tol=local_tol, has_twins=has_twins), steps, 0, error
        )

    def run(
        self, solver: Solver, members: Members, output_times: Floats | None, outputs: Floats | None
    ) -> tuple[Solved, float]:
        """The members' results, and the largest of their estimated errors."""
        control = self.control
        driven = drive(solver, members, control, output_times=output_times, outputs=outputs)
        if control.local_tol == math.inf:
            return driven.solved, math.nan
        if not control.has_twins:
            if driven.solved.alive.all() and not driven.solved.has_both_fates:
                return driven.solved, self.error
            control = dataclasses.replace(control, has_twins=True)
            driven = drive(solver, members, control, output_times=output_times, outputs=outputs)
        errors = np.maximum(driven.errors, driven.report[Report.RIPPLE])[driven.solved.alive]
        return driven.solved, float(errors.max(initial=0))
