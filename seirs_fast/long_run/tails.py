"""Run a diagram's ensemble, and keep only the samples of each run's tail."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from .._errors import IntegrationError
from ..engine import tuning
from ..engine.adaptive_strategy import AdaptiveStrategy
from ..engine.control import choose_mesh
from ..engine.driver import needs_driver
from ..engine.problem import Members
from ..engine.solver import LOST, Solver, Watch
from ..engine.stiffness import HandOver
from ..engine.strategy import Strategy
from ..equations.model import Model, system_of
from ..histories.trajectory import trajectory_of
from ..runs.memory import check_members_fit
from ..runs.monte_carlo import chunk_size
from ..runs.posing import doubts_about, pose
from ..runs.settings import Settings
from ..runs.simulate import run_one
from ..runs.sketch import Sketcher
from ..runs.study import Study
from ..runs.tally import FAILED, Records, Tally
from ..runs.workers import Job, run_on_threads
from .samples import MOST_SAMPLES, TAIL, peaks_in, peaks_of, periods_of, repeats_after, strobe_times
from .underflow import loss_warning, would_return

#: Peaks are sought at about every second step, but at no fewer or more times than these.
_STEPS_APART, _FEWEST_TIMES, _MOST_TIMES = 2, 512, 4096
#: Members with periods of their own are all sampled at each other's times, so they go few at once,
#: and get fewer samples.
_UNLIKE_TOGETHER, _SAMPLES_IF_UNLIKE = 32, 48
_FEWEST_PERIODS = 6


class Tails(NamedTuple):
    samples: Floats  # [member, compartment, sample]
    periods: NDArray[np.int64]
    failed: NDArray[np.bool_]
    negative: NDArray[np.bool_]
    doubts: list[str]


def _strategy(solver: Solver, pilot: Members, count: int) -> Strategy | AdaptiveStrategy:
    """One mesh for all, chosen by the error of a step: refining chaotic members buys nothing."""
    if not needs_driver(solver.problem):
        with contextlib.suppress(HandOver):
            mesh = choose_mesh(
                solver,
                pilot,
                lambda solved: solved.largest_defect,
                close_enough=tuning.CLOSE_ENOUGH,
            ).mesh
            watch = Watch.lenient(mesh, len(pilot.start))
            steps, settles = solver.count_steps(pilot, mesh), solver.problem.forcing.repeats
            return Strategy(mesh, steps, True, settles, watch, one_model=False)
    return AdaptiveStrategy.choose(solver, pilot, count, None)


def _shares(model: Model, states: Floats) -> Floats:
    """[member, compartment, any]. A total without a fixed level is set to the population."""
    if not model.scale_free:
        return states
    return states * model.population / states[:, system_of(model).people].sum(axis=1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class _Sampling(Job):
    """Fills the records' outputs with a state from well before the end, and then the samples."""

    settings: Settings
    periods: Floats

    def _strobes(self, study: Study) -> Floats:
        """[member or 1, sample]: the times for those with a period."""
        longest = self.periods.max(keepdims=True)
        is_shared = np.isin(self.periods, [0, *longest]).all()
        periods = longest if is_shared else self.periods[study.numbers]
        count = MOST_SAMPLES if is_shared else _SAMPLES_IF_UNLIKE
        return strobe_times(periods, self.problem.start, self.problem.end, count)

    def _at_peaks(self, study: Study, outputs: Floats, is_wanted: Any, samples: Floats) -> None:
        """From `outputs` at even times."""
        system = system_of(study.model)
        lead = list(system.infectious or system.people[:1])
        heights = outputs[:, lead[0]] if len(lead) == 1 else outputs[:, lead].sum(axis=1)
        samples[..., 0] = outputs[..., 3 * outputs.shape[2] // 4]
        samples[..., 1:] = peaks_of(outputs, heights)
        if isinstance(self.strategy, AdaptiveStrategy) and not system.scale_free:
            # Even times would miss a spike, or the brink of a pulse.
            since = self.problem.end - TAIL * (self.problem.end - self.problem.start)
            for member in np.flatnonzero(is_wanted).tolist():
                with contextlib.suppress(IntegrationError):
                    solution, _ = run_one(study.alone(member), self.settings, None)
                    samples[member, :, 1:] = peaks_in(trajectory_of(solution).nodes, since, lead)[0]

    def run(
        self, solver: Solver, study: Study, records: Records | None, sketcher: Sketcher
    ) -> Tally:
        assert records is not None and records.outputs is not None
        has_period, samples = self.periods[study.numbers] > 0, records.outputs
        even = np.empty(0) if self.output_times is None or has_period.all() else self.output_times
        with np.errstate(all="ignore"):
            strobes = self._strobes(study) if has_period.any() else np.empty((1, 0))
            times = np.union1d(even, strobes[np.isfinite(strobes)])
            solved, _ = self.strategy.run(solver, study.draw().members, times, None)
            assert solved.outputs is not None
            outputs = _shares(study.model, solved.outputs)
            if len(even):
                own = outputs.take(times.searchsorted(even), 2) if strobes.size else outputs
                self._at_peaks(study, own, solved.alive & ~has_period, samples)
        if strobes.size:
            places = times.searchsorted(strobes).clip(max=len(times) - 1)[:, None]
            own = np.where(
                np.isnan(strobes)[:, None], np.nan, np.take_along_axis(outputs, places, 2)
            )
            samples[has_period] = np.nan
            samples[has_period, :, -own.shape[2] :] = own[has_period]
        records.fill(solved.summary)
        return Tally.of(int(study.numbers[0]), solved, math.nan)


def _periods(model: Model, records: Records, is_strobed: NDArray[np.bool_]) -> NDArray[np.int64]:
    assert records.outputs is not None
    people = system_of(model).people
    samples, peaks = records.outputs[:, people], np.abs(records.states[1:3, people]).max(axis=0).T
    if model.scale_free:
        peaks = np.full_like(peaks, model.population)
    periods = repeats_after(samples[..., 1:], peaks)
    # Without a second peak, a run has come to rest or is still on its way.
    if (is_lone := np.isnan(samples[:, 0, -2]) & ~is_strobed).any():
        periods[is_lone] = repeats_after(samples[is_lone][..., [0, -1]], peaks[is_lone])
    return periods


def _lost_infection(study: Study, records: Records) -> list[str]:
    """A warning, if the first or the last of the runs that underflow should have come back."""
    infectious, finals = list(system_of(study.model).infectious), records.states[0]
    lost = np.flatnonzero((np.abs(finals[infectious]) < LOST).all(axis=0) & bool(infectious))
    if len(lost):  # and not free of infection from the start
        starts = study.take(lost).draw().members.start
        lost = lost[np.broadcast_to(starts[infectious].any(axis=0), lost.shape)]
    for member in sorted({*lost[:1].tolist(), *lost[-1:].tolist()}):
        if would_return(study.alone(member).model, finals[:, member]):
            ((name, values),) = study.own_parameters().items()
            return [loss_warning(f", as at {name} = {values[member]:g},")]
    return []


def run_to_the_end(
    study: Study, settings: Settings, threads: int, advance: Callable[[int], Any]
) -> Tails:
    problem, posed = pose(study, settings, judged=False)
    span, size = problem.end - problem.start, len(study.model.compartments)
    periods = periods_of(posed, span)
    if span < _FEWEST_PERIODS * periods.max():
        raise ValueError(
            f"t_end must hold at least {_FEWEST_PERIODS} periods of {periods.max():g}, and is "
            f"better some hundreds, got {settings.t_end:g}."
        )
    check_members_fit(len(study), size, 3 * MOST_SAMPLES)
    pilot = posed.sample(tuning.PILOT_SIZE).draw()
    strategy = _strategy(Solver(problem), pilot.members, len(study))
    times, outputs = None, MOST_SAMPLES
    if not periods.all():
        spacing = _STEPS_APART * span / strategy.steps
        outputs = int(np.clip(TAIL * span / spacing, _FEWEST_TIMES, _MOST_TIMES))
        times = np.linspace(problem.end - min(TAIL * span, outputs * spacing), problem.end, outputs)
    chunk = chunk_size(len(study), strategy.steps * size / 4, size * outputs)
    if (periods != periods[0]).any():
        chunk = _UNLIKE_TOGETHER
    records = Records.empty(len(study), size, np.empty(1 + MOST_SAMPLES))
    job = _Sampling(problem, strategy, times, True, chunk, settings, periods)
    run_on_threads(job, posed, records, threads, advance)
    assert records.outputs is not None
    failed = records.outcomes == FAILED
    records.outputs[failed] = np.nan
    with np.errstate(all="ignore"):
        found = _periods(study.model, records, periods > 0)
        lost = _lost_infection(posed, records)
    doubts = [*doubts_about(problem, posed, pilot), *lost]
    return Tails(records.outputs[..., 1:], found, failed, records.negative, doubts)
