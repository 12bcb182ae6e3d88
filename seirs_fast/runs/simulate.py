"""One run."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats
from .._errors import warn
from ..engine.control import choose_mesh, error_of_halved, fixed_mesh
from ..engine.solver import Nodes, Row, Solver, TooLarge
from ..equations.model import Model, check_model, system_of
from ..histories.pasts import read_history
from ..histories.source import Source
from ..histories.starts import read_start
from ..histories.trajectory import Trajectory, trajectory_of
from .explanations import blow_up, explain_negative, missed_tol, with_cause
from .posing import doubts_about, pose
from .settings import Settings, read_output_times, read_settings
from .solution import Solution
from .study import Study


def simulate(
    model: Model,
    history: Mapping[str, Any] | Solution,
    t_end: float,
    *,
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
    t_eval : array_like, optional
        The output times. By default, the solver's own steps. They never change the solution.
    tol : float
        The error allowed in each compartment, relative to the largest size that it reaches. The
        error is estimated by solving again with other steps, and a warning says if it is larger.
    step : float, optional
        Fixes the longest step instead, with no control of the error.
    start : mapping or "implied", optional
        Values at t = 0 that differ from the history's, such as a first case. "implied" takes those
        that the past implies.
    pulse_at_start : bool
        Whether the pulses that are due at t = 0 fire.

    Returns
    -------
    Solution
        The trajectory.

    Raises
    ------
    IntegrationError
        If the solution blows up.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> model = sf.example("zhang-teng-fig2").model
    >>> solution = sf.simulate(model, {"S": 3, "E": 0.1, "I": 0.05, "R": 0.5}, 20, t_eval=[0, 20])
    >>> print(solution["I"][0], solution.y.shape)
    0.05 (4, 2)
    """
    pasts = read_history(history).spelt_as(check_model(model).compartments)
    settings = read_settings(t_end, tol, step, pulse_at_start, pasts.end)
    times = read_output_times(t_eval, 0.0, settings.t_end)
    earlier = history if isinstance(history, Solution) else None
    study = Study(model, Source(pasts), read_start(start, system_of(model), False))
    solution, warnings = run_one(study, settings, times, earlier)
    for message in warnings.values():
        warn(message)
    return solution


def run_one(
    study: Study, settings: Settings, times: Floats | None, earlier: Solution | None = None
) -> tuple[Solution, dict[str, str]]:
    """The solution, and the warnings about it by their kind."""
    problem, posed = pose(study, settings, judged=False)
    system, solver, drawn = problem.program.system, Solver(problem), posed.draw()
    members, start = drawn.members, drawn.start
    warnings = {message: message for message in doubts_about(problem, posed, drawn)}
    if settings.step is None:
        try:
            choice = choose_mesh(solver, members, error_of_halved, nodes=True)
        except TooLarge as refusal:
            raise with_cause(refusal, problem.program, settings) from None
        solved, error = choice.solved, choice.error
    else:
        mesh = fixed_mesh(solver, members, settings.step)
        solved, error = solver.solve(members, mesh, nodes=True), math.nan
    nodes = solved.nodes
    assert nodes is not None
    if solved.summary[Row.FAILURE_TIME, 0] < math.inf:
        raise blow_up(problem.program, nodes, settings, list(warnings))
    if error > settings.tol:
        warnings["tol"] = missed_tol(settings.tol, error)
    if negative := int(solved.summary[Row.NEGATIVE, 0]):
        warnings["negative"] = explain_negative(problem.program, nodes, negative - 1, settings)

    steps, error = solved.plan_steps, float(np.maximum(error, solved.summary[Row.ROUNDING, 0]))
    if earlier is not None:
        old = trajectory_of(earlier)
        nodes = _joined(old, nodes, system.compartments, jumps=bool(start.values) or start.implied)
        steps, error = steps + earlier.steps, float(np.maximum(error, earlier.error))
        before = old.before
    else:
        # As given, since a continuation may look further back than this run did.
        given = dataclasses.replace(drawn.pasts, bases=study.source.pasts.bases)
        before = {name: given.curve(name) for name in given.bases}
    return Solution(study.model, nodes, settings, error, steps, times, before), warnings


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
