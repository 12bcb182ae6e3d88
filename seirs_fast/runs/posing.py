"""Turn the arguments that `simulate` and `monte_carlo` share into the solver's problem."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks, _limits
from .._checks import Floats
from ..engine import _kernel
from ..engine.problem import Members, Problem
from ..engine.program import compile_system
from ..engine.timing import rates_period
from ..equations.model import Model
from .bases import merge_knots
from .implied import reaches
from .pasts import Pasts
from .settings import Settings
from .starts import Start, implied_in_use

# On meshes coarser than this gives, halving no longer measures the error.
_LOOSEST_TOL = 1e-3


def read_settings(t_end: Any, tol: Any, step: Any, pulse_at_start: Any, since: float) -> Settings:
    t_end, tol = _checks.number("t_end", t_end), _checks.number("tol", tol)
    if not since + max(1e-100, 1e-12 * since) < t_end <= 1e100:
        start = f"{since:g}, where the run that it continues ended," if since else "0"
        raise ValueError(f"t_end must be later than {start} and at most 1e100, got {t_end:g}.")
    if not _limits.SMALLEST_TOL <= tol < 1:
        raise ValueError(f"tol must be at least {_limits.SMALLEST_TOL:g} and below 1, got {tol:g}.")
    step = None if step is None else _checks.positive("step", step)
    return Settings(t_end, tol, step, _checks.flag("pulse_at_start", pulse_at_start))


def read_output_times(t_eval: Any, first: float, last: float) -> Floats | None:
    if t_eval is None:
        return None
    times = _checks.ascending("t_eval", t_eval).copy()
    _checks.within("t_eval", times, first, last, _kernel.time_resolution(last))
    return times


def pose(
    model: Model, pasts: Pasts, start: Start, settings: Settings, parameters: Mapping[str, Any]
) -> tuple[Problem, Pasts]:
    """`parameters` must include those of the members that look furthest back."""
    system = model._system
    program = compile_system(system)
    _checks.known_names(pasts.title, "compartment", pasts.bases, system.compartments)
    needed = reaches(system, list(system.rates), parameters)
    for name, reach in needed.items():
        pasts.require(name, reach, "the equations read its past")
    furthest = dict(needed)
    in_use = implied_in_use(system, pasts, start)
    for index, node in system.implied:
        for name, reach in reaches(system, [node], parameters).items():
            if index in in_use:
                pasts.require(name, reach, f"it implies the start of {system.compartments[index]}")
            furthest[name] = max(furthest.get(name, 0.0), reach)
    pasts = pasts.over(furthest)

    knots = []
    for name, reach in needed.items():
        times, orders = pasts.bases[name].knots()
        if len(times):
            within = (times > pasts.end - reach) & (times < pasts.end)
            knots.append((times[within], orders[within]))
    problem = Problem(
        program,
        pasts.end,
        settings.t_end,
        # The run that this one continues left the pulses at its end unfired.
        settings.pulse_at_start or pasts.end > 0,
        min(settings.tol, _LOOSEST_TOL),
        {index: pasts.bases[system.compartments[index]] for index in program.remembered},
        *merge_knots(knots),
    )
    return problem, pasts


@dataclasses.dataclass(frozen=True)
class Values:
    """A model's numbers, each shared or an array over members."""

    parameters: Mapping[str, Any]
    period: Any
    population: Any

    @classmethod
    def of(cls, model: Model) -> "Values":
        return cls(
            model._traced_parameters, model.period, _checks.positive("population", model.population)
        )


def members_of(
    problem: Problem, pasts: Pasts, values: Values, start: Floats, count: int
) -> Members:
    names = problem.program.system.compartments
    return Members(
        count,
        values.parameters,
        rates_period(problem.program, values.period),
        np.array(values.population, dtype=float).reshape(1, -1),
        start,
        {index: pasts.coefficients[names[index]] for index in problem.bases},
    )


def skipped_dates(problem: Problem, parameters: Mapping[str, Any]) -> str | None:
    """A warning's text, if a calendar names time 0 in vain."""
    system = problem.program.system
    dates = [date for train in system.pulses for date in train.at]
    if (
        dates
        and not problem.pulse_at_start
        and not all(map(np.all, system.graph.evaluate(dates, parameters)))
    ):
        return (
            "A pulse's calendar holds t = 0, but pulses at the start fire "
            "only with pulse_at_start=True."
        )
    return None
