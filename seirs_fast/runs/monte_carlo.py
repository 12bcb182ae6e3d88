"""Many runs."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from .. import _checks, _progress
from .._checks import Floats
from .._errors import IntegrationError, warn
from .._resources import cores
from ..engine import tuning
from ..engine.adaptive_strategy import AdaptiveStrategy
from ..engine.driver import needs_driver
from ..engine.pilot import choose_strategy
from ..engine.problem import Members
from ..engine.solver import Solver, TooLarge
from ..engine.stiffness import HandOver
from ..engine.strategy import Strategy
from ..equations.model import Model, check_model, system_of
from ..histories.bases import Function
from ..histories.histories import Histories
from ..histories.implied import reaches
from .ensemble import Ensemble, rerun
from .executors import check_executor
from .explanations import BlowUp, missed_tol
from .failures import Impasse, chatter
from .memory import check_members_fit, check_summary_fits
from .posing import doubts_about, pose
from .resuming import resumed
from .settings import Settings, read_output_times, read_settings
from .solution import Solution
from .study import Study, read_study
from .tally import FAILED, Records
from .workers import Job, run_on_executor, run_on_threads

_AT_ONCE = 1e-3  # as a share of the run
_WIDEST_BLOCK = 64
_LARGEST_CHUNK = 8192
_STEPS_IN_A_CHUNK = 3e7
_OUTPUT_BYTES_IN_A_CHUNK = 1 << 24


def monte_carlo(
    model: Model,
    histories: Histories | Mapping[str, Any] | Solution,
    t_end: float,
    *,
    t_start: float = 0,
    parameters: Mapping[str, Any] | None = None,
    t_eval: ArrayLike | None = None,
    tol: float = 1e-6,
    step: float | None = None,
    start: Mapping[str, ArrayLike] | str | None = None,
    pulse_at_start: bool = False,
    settle: bool = True,
    keep: str = "members",
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Ensemble:
    """Solve a model from many histories, or with many values of its parameters.

    Each run is a member of the ensemble.

    Parameters
    ----------
    model : Model
        The equations, with the parameters that the members share.
    histories : Histories, or one history
        Each member's past. One history, as in `simulate`, is shared by all.
    t_end : float
        The end of the runs.
    t_start : float
        The start of the runs, as in `simulate`.
    parameters : mapping or DataFrame, optional
        For each parameter that varies, one value for each member, or a scipy.stats distribution
        such as ``norm(0.6, 0.05)``, ``Uniform(a=1, b=2)`` or an ``rv_histogram``.
    t_eval : array_like, optional
        Times at which to keep every compartment. Outcomes, peaks and final values need none.
    tol : float
        The error aimed at for each member, as in `simulate`. It is measured on a sample and on
        the members that look hard. For the others it is an estimate.
    step : float, optional
        Fixes the longest step instead, with no control of the error.
    start : mapping or "implied", optional
        As in `simulate`, with one value for all members or one for each.
    pulse_at_start : bool
        Whether the pulses that are due at the start fire.
    settle : bool
        Whether to save time by filling in the rest of a run that has become periodic, or that
        follows from the runs of other members.
    keep : {"members", "summary"}
        "members" keeps each member's results. "summary" keeps only counts and quantiles, so its
        memory does not grow with the ensemble.
    threads : int, optional
        By default, one for each core that this process may use.
    executor : distributed.Client or concurrent.futures.Executor, optional
        Runs the members there instead. On processors of one kind, the results are the same.
    progress : bool, optional
        Whether to show a bar. By default, only on a terminal or in a notebook.

    Returns
    -------
    Ensemble
        The results. Printing it gives the share of each outcome.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> model = sf.example("zhang-teng-fig2").model
    >>> coverages = {"theta": [0.2, 0.9]}
    >>> histories = sf.Histories.random(2, seed=1)
    >>> sf.monte_carlo(model, histories, t_end=1000, parameters=coverages).outcome.tolist()
    ['persistent', 'extinct']
    """
    check_model(model)
    _checks.known_names("keep", "choice", [keep], ("members", "summary"))
    threads = cores() if threads is None else _checks.integer("threads", threads, 1, 1024)
    check_executor(executor)
    show = _progress.wanted(progress)
    study = read_study(model, histories, parameters, start)
    settings = read_settings(t_start, t_end, tol, step, pulse_at_start, study.source.pasts)
    settings = dataclasses.replace(settings, settle=_checks.flag("settle", settle) and step is None)
    times = read_output_times(t_eval, settings.start_after(study.source.pasts), settings.t_end)
    system, count = system_of(study.model), len(study)
    size, outputs = len(system.compartments), 0 if times is None else len(times)
    if keep == "members":
        check_members_fit(count, size, outputs)
    else:
        check_summary_fits(count, _WIDEST_BLOCK * threads, size, outputs)

    if isinstance(histories, Solution):
        study = resumed(study, histories, settings.tol)
    problem, study = pose(study, settings, judged=True)
    pilot = study.sample(tuning.PILOT_SIZE).draw()
    for message in doubts_about(problem, study, pilot):
        warn(message)

    with _progress.bar(show, count, "members") as advance:
        strategy = _strategy_for(Solver(problem), study, pilot.members, settings, times)
        chunk = chunk_size(count, strategy.steps * size / 4, size * outputs * (keep == "summary"))
        job = Job(problem, strategy, times, keep == "members", chunk)
        records = Records.empty(count, size, times) if job.keep_members else None
        if executor is None:
            tally = run_on_threads(job, study, records, threads, advance)
        else:
            tally = run_on_executor(job, study, records, executor, threads, advance)
    if isinstance(strategy, AdaptiveStrategy):
        study = _with_reaches(study, strategy.control.reaches)
    ensemble = Ensemble(study, settings, times, tally, records)
    if tally.error > settings.tol:
        ripples = isinstance(strategy, AdaptiveStrategy) and strategy.ripple > settings.tol
        warn((chatter if ripples else missed_tol)(settings.tol, tally.error))
    tally.error = max(tally.error, tally.rounding)
    # In lanes, what fails at once is undefined, and costly to run again for nothing.
    is_late = tally.last_failure > problem.start + _AT_ONCE * (problem.end - problem.start)
    is_explained = tally.counts[FAILED] and (is_late or needs_driver(problem))
    if is_explained and (cause := _failure(ensemble, tally.firsts[FAILED][0])):
        warn(f"{tally.counts[FAILED]:,} of {count:,} members {cause}")
    if tally.negative:
        warn(_negative_members(ensemble, tally.negative, tally.firsts[-1][0]))
    return ensemble


def _strategy_for(
    solver: Solver, study: Study, pilot: Members, settings: Settings, times: Floats | None
) -> Strategy | AdaptiveStrategy:
    if not needs_driver(solver.problem):
        if settings.step is not None:
            return Strategy.fixed(solver, pilot, settings.step)
        with contextlib.suppress(HandOver):
            return choose_strategy(
                solver,
                pilot,
                lambda size: study.sample(size).draw().members,
                len(study),
                settings.settle and solver.problem.forcing.repeats,
                times,
            )
    strategy = AdaptiveStrategy.choose(solver, pilot, len(study), settings.step)
    control = dataclasses.replace(strategy.control, earlier=study.earlier)
    return dataclasses.replace(strategy, control=control)


def _with_reaches(study: Study, found: Mapping[int, float]) -> Study:
    """A file keeps a function as far back as it is known to be read, which a run had to show."""
    system, pasts = system_of(study.model), study.source.pasts
    names = [n for n in system.read_at_varying_delays if isinstance(pasts.bases[n], Function)]
    if not names:
        return study
    fixed = reaches(system, [*system.rates, *dict(system.implied).values()], study.extremes())
    bases = dict(pasts.bases)
    for name in names:
        reach = max(fixed[name], found.get(system.compartments.index(name), 0))
        bases[name] = bases[name].over(reach)
    source = study.source.with_pasts(dataclasses.replace(pasts, bases=bases))
    return dataclasses.replace(study, source=source)


def chunk_size(count: int, steps: float, transient_outputs: int) -> int:
    """Depends on neither threads nor executor, so that the bits do not."""
    members = min(
        _LARGEST_CHUNK, _STEPS_IN_A_CHUNK / steps, max(count / 16, _STEPS_IN_A_CHUNK / 8 / steps)
    )
    if transient_outputs:
        members = min(members, _OUTPUT_BYTES_IN_A_CHUNK / (8 * transient_outputs))
    return _WIDEST_BLOCK * max(int(members) // _WIDEST_BLOCK, 1)


def _failure(ensemble: Ensemble, member: int) -> str | None:
    """A failed member's numbers are NaN, so nothing else would show a cause."""
    try:
        rerun(ensemble, member)
    except BlowUp as error:
        return error.negative and f"blow up. Before that, in member {member}, {error.negative}"
    except (Impasse, TooLarge) as error:
        return f"fail. Member {member}: {error}"
    except ValueError:  # the ensemble must not be lost for a detail
        return None
    return None


def _negative_members(ensemble: Ensemble, count: int, first: int) -> str:
    try:
        detail = rerun(ensemble, first)[1].get("negative")
    except (IntegrationError, ValueError):  # the ensemble must not be lost for a detail
        detail = None
    summary = (
        f"In {count:,} of {len(ensemble):,} members a compartment goes negative; "
        "`negative` marks them."
    )
    return f"{summary} In member {first}, {detail}" if detail else summary
