"""One run."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats
from .._errors import warn
from ..engine.control import choose_mesh, error_of_halved
from ..engine.driver import Control, Driven, Report, drive, needs_driver
from ..engine.problem import Members
from ..engine.solver import Nodes, Row, Solved, Solver, TooLarge
from ..engine.stiffness import HandOver
from ..engine.zones import fixed_mesh
from ..equations.model import Model, check_model, system_of
from ..histories.bases import Function, on_the_clock
from ..histories.pasts import read_history
from ..histories.source import Source
from ..histories.starts import read_start
from ..histories.trajectory import Trajectory, trajectory_of
from .explanations import blow_up, explain_negative, missed_tol, with_cause
from .failures import chatter, impasse
from .firings import joined_firings, scheduled_firings
from .posing import doubts_about, pose
from .resuming import resumed
from .settings import Settings, read_output_times, read_settings
from .solution import Solution, known_firings
from .study import Study
from .underflow import lost_infection


def simulate(
    model: Model,
    history: Mapping[str, Any] | Solution,
    t_end: float,
    *,
    t_start: float = 0,
    t_eval: ArrayLike | None = None,
    tol: float = 1e-6,
    step: float | None = None,
    start: Mapping[str, float] | str | None = None,
    pulse_at_start: bool = False,
) -> Solution:
    """Solve a model from one history.

    Parameters
    ----------
    model : Model
        The equations, with their parameters.
    history : mapping, DataFrame or Solution
        For each compartment, its values up to the start: a number, a function of the time u <= 0,
        or a pair ``(times, values)``. Counters, and compartments whose start the past implies, may
        be left out. A DataFrame has the times in a column `t` or in its index. A `Solution`
        continues that run.
    t_end : float
        The end of the run.
    t_start : float
        The start of the run. The history's u counts from there, whereas t, the pulses and the
        outputs are on the clock.
    t_eval : array_like, optional
        The output times. By default, the solver's own steps. They never change the solution.
    tol : float
        The error allowed in each compartment, relative to the largest size that it reaches. The
        error is estimated by solving again with other steps, and a warning says if it is larger.
    step : float, optional
        Fixes the longest step instead, with no control of the error.
    start : mapping or "implied", optional
        Values at the start that differ from the history's, such as a first case. "implied" takes
        those that the past implies.
    pulse_at_start : bool
        Whether the pulses that are due at the start fire.

    Returns
    -------
    Solution
        The trajectory.

    Raises
    ------
    IntegrationError
        If the solution blows up, or cannot go on, as when a delay turns negative.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> model = sf.example("zhang-teng-fig2").model
    >>> solution = sf.simulate(model, {"S": 3, "E": 0.1, "I": 0.05, "R": 0.5}, 20, t_eval=[0, 20])
    >>> print(solution["I"][0], solution.y.shape)
    0.05 (4, 2)
    """
    pasts = read_history(history).spelt_as(check_model(model).compartments)
    settings = read_settings(t_start, t_end, tol, step, pulse_at_start, pasts)
    earlier = history if isinstance(history, Solution) else None
    first = settings.t_start if earlier is None else trajectory_of(earlier).start
    times = read_output_times(t_eval, first, settings.t_end)
    study = Study(model, Source(pasts), read_start(start, system_of(model), False))
    solution, warnings = run_one(study, settings, times, earlier)
    for message in warnings.values():
        warn(message)
    if loss := lost_infection(solution, lambda traced, rough: run_one(traced, rough, None)[0]):
        warn(loss)
    return solution


def run_one(
    study: Study, settings: Settings, times: Floats | None, earlier: Solution | None = None
) -> tuple[Solution, dict[str, str]]:
    """The solution, and the warnings about it by their kind."""
    problem, posed = pose(study, settings, judged=False)
    system, solver, drawn = problem.program.system, Solver(problem), posed.draw()
    members, start = drawn.members, drawn.start
    warnings = {message: message for message in doubts_about(problem, posed, drawn)}
    if earlier is not None:
        study = resumed(study, earlier, settings.tol)
    control = dataclasses.replace(Control.first(problem.tol, settings.step), earlier=study.earlier)
    solved, error, driven = _solve(solver, members, settings, control)
    nodes = solved.nodes
    assert nodes is not None
    if solved.summary[Row.FAILURE_TIME, 0] < math.inf:
        cause = driven and impasse(problem, driven)
        raise cause or blow_up(problem.program, nodes, settings, list(warnings))
    ripple = float(driven.report[Report.RIPPLE, 0]) if driven else 0.0
    if ripple > settings.tol and ripple >= error:
        warnings["tol"] = chatter(settings.tol, ripple)
    elif error > settings.tol:
        warnings["tol"] = missed_tol(settings.tol, error)
    if negative := int(solved.summary[Row.NEGATIVE, 0]):
        warnings["negative"] = explain_negative(problem.program, nodes, negative - 1, settings)

    error = float(np.max([error, solved.summary[Row.ROUNDING, 0], ripple]))
    steps, firings = solved.plan_steps, driven.firings if driven else None
    if problem.continues:
        firings = firings or scheduled_firings(study.model, nodes, continues=True)
    if earlier is not None:
        firings = joined_firings(known_firings(earlier), firings or ())
        old = trajectory_of(earlier)
        nodes = _joined(old, nodes, system.compartments, jumps=bool(start.values) or start.implied)
        steps, error = steps + earlier.steps, float(np.maximum(error, earlier.error))
        before = old.before
    else:
        # Uncut, since a continuation may look further back than this run did.
        bases = {
            name: basis if isinstance(basis, Function) else study.source.pasts.bases[name]
            for name, basis in drawn.pasts.bases.items()
        }
        given = dataclasses.replace(drawn.pasts, bases=bases)
        before = {name: on_the_clock(given.curve(name), settings.t_start) for name in given.bases}
        for index, reach in driven.reaches.items() if driven else ():
            name = system.compartments[index]
            before[name] = before[name].over(reach)
    return Solution(study.model, nodes, settings, error, steps, times, before, firings), warnings


def _solve(
    solver: Solver, members: Members, settings: Settings, control: Control
) -> tuple[Solved, float, Driven | None]:
    """In lanes if possible. The second result is the estimated error."""
    problem, step = solver.problem, settings.step
    if not needs_driver(problem):
        if step is not None:
            mesh = fixed_mesh(solver, members, step)
            return solver.solve(members, mesh, nodes=True), math.nan, None
        try:
            choice = choose_mesh(solver, members, error_of_halved, nodes=True)
        except HandOver:
            pass
        except TooLarge as refusal:
            raise with_cause(refusal, problem.program, settings) from None
        else:
            return choice.solved, choice.error, None
    driven = drive(solver, members, control, nodes=True)
    return driven.solved, float(driven.errors[0]) if step is None else math.nan, driven


def _joined(earlier: Trajectory, later: Nodes, names: tuple[str, ...], jumps: bool) -> Nodes:
    """The whole run. A compartment that the earlier model lacked was empty."""
    old = earlier.nodes
    states = np.zeros((len(old.times) - 1, 2, len(names)))
    states[:, :, [names.index(name) for name in earlier.compartments]] = old.states[:-1]
    later.flags[1, 1] |= jumps
    return Nodes(
        np.concatenate([old.times[:-1], later.times[1:]]),
        np.concatenate([states, later.states[1:]]),
        np.concatenate([old.flags[:, :-1], later.flags[:, 1:]], axis=1),
    )
