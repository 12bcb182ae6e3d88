"""Check a study's pasts against its model, and turn it into the solver's problem."""

import dataclasses
import functools
import math

import numpy as np

from ..compiler.program import compile_system
from ..engine.forcing import examine
from ..engine.problem import Forcing, Problem
from ..engine.steepness import has_steep_switch
from ..engine.timing import time_resolution
from ..equations.flows import undeclared_counters
from ..equations.model import signed_names, system_of, traced_values
from ..histories.bases import merge_knots, on_the_clock
from ..histories.implied import reaches
from ..histories.starts import implied_in_use, shortfall
from .settings import Settings
from .study import Drawn, Study

# On meshes coarser than this gives, halving no longer measures the error.
_LOOSEST_TOL = 1e-3


def pose(study: Study, settings: Settings, judged: bool) -> tuple[Problem, Study]:
    """The problem, and the study with its pasts made ready for it. Outcomes may be `judged`."""
    system, pasts, start = system_of(study.model), study.source.pasts, study.start
    parameters = study.extremes()
    program = compile_system(system)
    pasts.check_names(system.compartments)
    pasts = pasts.with_signs(signed_names(study.model))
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
    # The adaptive driver finds out how far back it reads these, and makes them ready then.
    open_ended = {name: pasts.bases[name] for name in system.read_at_varying_delays}
    pasts = pasts.over(furthest)
    if open_ended:
        pasts = dataclasses.replace(pasts, bases={**pasts.bases, **open_ended})

    knots, begins = [], settings.start_after(pasts)
    for name, reach in needed.items():
        times, orders = pasts.bases[name].knots()
        if len(times):
            within = (times > pasts.end - reach) & (times < pasts.end)
            knots.append((times[within] + settings.t_start, orders[within]))
    forcing, tol = Forcing(), min(settings.tol, _LOOSEST_TOL)
    if program.depends_on_time:
        period, population = study.period_and_population(parameters)
        span, foresee = (begins, settings.t_end), judged and bool(system.infectious)
        forcing = examine(system, parameters, population, period, span, tol, foresee)
    posed = dataclasses.replace(study, source=study.source.with_pasts(pasts))
    first_start = functools.cache(lambda: posed.sample(1).draw().members.start[:, 0])
    is_steep = functools.partial(has_steep_switch, program, parameters, settings.t_end, first_start)
    has_switch = is_steep()
    problem = Problem(
        program,
        begins,
        settings.t_end,
        # The run that this one continues left the pulses at its end unfired.
        settings.pulse_at_start or pasts.continues,
        tol,
        {
            index: on_the_clock(pasts.bases[system.compartments[index]], settings.t_start)
            for index in program.remembered
        },
        *merge_knots(knots),
        forcing,
        past_wave=min((pasts.bases[name].wave() for name in needed), default=math.inf),
        continues=pasts.continues,
        has_steep_switch=has_switch,
        integrates_steep_switch=has_switch
        and settings.step is None
        and is_steep(in_integrals=True),
    )
    return problem, posed


def doubts_about(problem: Problem, study: Study, drawn: Drawn) -> list[str]:
    """Warnings about what was asked, before any solving. `drawn` are some of the members."""
    system, members = problem.program.system, drawn.members
    found = [
        shortfall(
            system, drawn.pasts, drawn.start, members.parameters, members.start, members.count
        ),
        _skipped_pulse(problem, study),
        problem.forcing.doubt,
        _peopled_counter(study),
    ]
    return [message for message in found if message]


def _skipped_pulse(problem: Problem, study: Study) -> str | None:
    system = problem.program.system
    dates = [date for train in system.pulses for date in train.at]
    firsts = [train.first for train in system.pulses if train.first not in (None, train.every)]
    for nodes, what in ((dates, "calendar holds t ="), (firsts, "`first` is")):
        if nodes and not problem.pulse_at_start:
            times = system.graph.evaluate(nodes, study.extremes())
            nearest = min(np.min(np.abs(time - problem.start)) for time in times)
            if nearest <= time_resolution(problem.extent):
                return (
                    f"A pulse's {what} {problem.start:g}, but pulses at the start fire only with "
                    "pulse_at_start=True."
                )
    return None


def _peopled_counter(study: Study) -> str | None:
    if study.source.seed is None:
        return None
    system, given = system_of(study.model), study.source.ranges
    found = [
        system.compartments[i] for i in undeclared_counters(system, traced_values(study.model))
    ]
    if not (names := tuple(name for name in found if name not in given)):
        return None
    return (
        f"Random histories give a share of the population to {' and '.join(names)}, which only "
        f"seems to count: it gains what no other compartment loses. If so, declare counters = "
        f"{names}. If it holds people, give it `ranges`."
    )
