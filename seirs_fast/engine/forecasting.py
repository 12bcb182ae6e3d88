"""Forecast the rest of a member's run, once the members of one model have come together.

They then differ along only a few modes, on which all that follows depends linearly. A few anchors,
run to the end, give the modes. Testers, which had no part in that, are run to the end too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from ..compiler.program import COUNTER
from . import _kernel, tuning
from .problem import Indices, Members
from .solver import Forecast, Row, Solved, Solver
from .strategy import Strategy

#: As a share of a clue, a mode below this is rounding.
_ROUNDING = 1e-13
#: A value below this has lost digits to underflow.
_LOST = 1e-280
#: What a forecast must get exactly.
_FLAGS = [Row.OUTCOME, Row.DOUBT, Row.NEGATIVE, Row.SUSPECT]


class _Modes(NamedTuple):
    """From Gaussian elimination with complete pivoting, so no candidate's weight is above 1."""

    anchors: Indices  # a central member, then one for each mode
    pivots: NDArray[np.int32]
    weights: Floats  # [mode, anchor]

    @classmethod
    def of(cls, clues: Floats, negligible: float) -> Self | None:
        """`clues` are by [member, clue], each as a share of its size."""
        anchors = [int(np.abs(clues - clues.mean(axis=0)).max(axis=1).argmin())]
        rest, pivots, weights = clues - clues[anchors[0]], list[int](), list[Floats]()
        while len(pivots) <= _kernel.MOST_MODES:
            anchor, pivot = divmod(int(np.abs(rest).argmax()), rest.shape[1])
            if abs(rest[anchor, pivot]) <= negligible:
                of_anchors = np.reshape(weights, (-1, len(clues)))[:, anchors]
                return cls(np.array(anchors), np.array(pivots, np.int32), of_anchors)
            anchors.append(anchor)
            pivots.append(pivot)
            weights.append(rest[:, pivot] / rest[anchor, pivot])
            rest -= weights[-1][:, None] * rest[anchor]
        return None

    def table(self, values: Floats) -> Floats:
        """Each anchor's values, less what the earlier anchors explain. A matrix product would
        round each output in a way that depends on how many others there are."""
        table = values.copy()
        table[1:] -= table[0]
        for mode, weights in enumerate(self.weights, 1):
            table[mode + 1 :] -= np.multiply.outer(weights[mode + 1 :], table[mode])
        return table


class _Tested(NamedTuple):
    forecast: Forecast
    modes: _Modes
    refused: float  # the share of the members


def _states(solved: Solved) -> Floats:
    """By [member, compartment, final and closing statistics]."""
    return solved.summary[Row.STATES :].reshape(4, -1, solved.summary.shape[1]).T


def _spread_out(count: int) -> Floats:
    """Shares that cover [0, 1) evenly and in no order, by steps of the golden ratio."""
    shares: Floats = np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1
    return shares


class _Trials:
    """Makes forecasts from half of a sample, and tests them on the other half."""

    def __init__(self, solver: Solver, strategy: Strategy, sample: Members, pilot: Solved) -> None:
        problem, self.verdict = solver.problem, pilot.summary[[Row.OUTCOME, Row.DOUBT], 0]
        self.tol = min(problem.tol, tuning.LOOSEST_FORECAST)
        self.zone_ends = strategy.mesh.zone_ends
        self.zone_lengths = strategy.mesh.zone_lengths(problem.start)
        self.candidates, others = (sample.take(np.arange(k, sample.count, 2)) for k in (0, 1))
        # Blends stand for the rare members that lie between the sample's, or beyond them.
        self.testers = others.with_blends(tuning.BLEND_REACH * _spread_out(others.count))
        self.real_testers = slice(others.count)
        self.solve = functools.partial(solver.solve, mesh=strategy.mesh, reuse=True)
        # Denser while the members still differ, and at all times of the period.
        count = min(tuning.TESTED_TIMES, tuning.TESTED_IN_A_ZONE * len(self.zone_ends))
        shares = (np.arange(count) + _spread_out(count)) / count
        first = self.zone_ends[_kernel.CLUE_STATES - 1] - problem.start
        self.times = problem.start + first * ((problem.end - problem.start) / first) ** shares
        self.probe = functools.partial(
            self.solve, watch=strategy.watch, output_times=self.times, zone_peaks=True
        )
        self.truth = self.probe(self.testers)
        assert self.truth.outputs is not None
        sizes = np.abs(_states(self.truth)), np.abs(self.truth.outputs)
        scales = np.maximum(sizes[0].max(axis=2), sizes[1].max(axis=2))[..., None]
        share = tuning.FORECAST_SHARE * self.tol
        self.allowed = [share * np.minimum(scales, tuning.DEEP * size) + _LOST for size in sizes]

    def attempt(self, horizon: int) -> _Tested | None:
        clues = self.solve(self.candidates, clues_at=horizon).clues
        assert clues is not None
        least, sizes = np.abs(clues).min(axis=1), np.abs(clues).max(axis=1) + _LOST
        negligible = max(tuning.NEGLIGIBLE_MODE * self.tol, _ROUNDING)
        if not np.isfinite(sizes).all() or not (modes := _Modes.of(clues.T / sizes, negligible)):
            return None
        anchors = self.probe(self.candidates.take(modes.anchors))
        assert anchors.outputs is not None and anchors.zone_peaks is not None
        later_peaks = anchors.zone_peaks[horizon:, 0].max(axis=0)
        forecast = Forecast(
            horizon,
            pivots=modes.pivots,
            clues=modes.table(clues.T[modes.anchors]),
            states=modes.table(anchors.summary[Row.STATES :].T),
            outputs=modes.table(anchors.outputs),
            peaks=modes.table(anchors.zone_peaks.transpose(2, 0, 1)),
            later_peak=later_peaks.max() + tuning.FORECAST_REACH * np.ptp(later_peaks),
            least_rise=1 + tuning.FORECAST_SHARE * self.tol,
            outcome=int(self.verdict[0]),
            doubt=int(self.verdict[1]),
            least=least / tuning.FORECAST_REACH,
            most_misfit=tuning.FORECAST_REACH * negligible * sizes,
            most_weight=tuning.FORECAST_REACH,
        )
        trial = self.probe(self.testers, forecast=forecast)
        taken = ~trial.is_doubtful
        if not (taken.any() and self._has_right_results(trial, taken)):
            return None
        forecast = self._gauged(forecast, taken)
        if not self._has_right_peaks(trial, taken, horizon):
            assert trial.zone_peaks is not None
            forecast = forecast._replace(least_peak=forecast.later_peak)
            taken &= trial.zone_peaks[:horizon, 0].max(axis=0) >= forecast.least_peak
        refused = 1 - float(taken[self.real_testers].mean())
        return _Tested(forecast, modes, refused)

    def _gauged(self, forecast: Forecast, taken: NDArray[np.bool_]) -> Forecast:
        """Outcomes, signs and extremes are not linear, so they hold only within the range tested:
        of the closing statistics, and of each compartment when it comes nearest to zero."""
        assert self.truth.outputs is not None and forecast.outputs is not None
        outputs, rows = self.truth.outputs[taken], np.arange(self.truth.outputs.shape[1])
        margins = outputs.min(axis=0) / (
            np.ptp(outputs, axis=0) + self.allowed[1][taken].max(axis=0)
        )
        is_later = self.times > self.zone_ends[forecast.horizon - 1]
        troughs = np.where(is_later, margins, np.inf).argmin(axis=1)

        def gauges(states: Floats, outputs: Floats) -> Floats:
            return np.hstack([states.reshape(len(states), -1), outputs[:, rows, troughs]])

        states = forecast.states.reshape(len(forecast.states), 4, -1).swapaxes(1, 2)
        tested = gauges(_states(self.truth), self.truth.outputs)[taken]
        slack = gauges(*self.allowed)[taken]
        ranges = np.column_stack([(tested - slack).min(axis=0), (tested + slack).max(axis=0)])
        return forecast._replace(gauges=gauges(states, forecast.outputs), ranges=ranges)

    def _has_right_results(self, trial: Solved, taken: NDArray[np.bool_]) -> bool:
        assert trial.outputs is not None and self.truth.outputs is not None
        is_right = (trial.summary[_FLAGS] == self.truth.summary[_FLAGS]).all(axis=0)
        errors = _states(trial) - _states(self.truth), trial.outputs - self.truth.outputs
        for error, allowed in zip(errors, self.allowed, strict=True):
            is_right &= (np.abs(error, out=error) <= allowed).all(axis=(1, 2))
        return bool(is_right[taken].all())

    def _has_right_peaks(self, trial: Solved, taken: NDArray[np.bool_], horizon: int) -> bool:
        assert trial.zone_peaks is not None and self.truth.zone_peaks is not None
        heights = self.truth.zone_peaks[:, 0]
        allowed = tuning.FORECAST_SHARE * self.tol * heights.max(axis=0)
        errors = np.abs(trial.zone_peaks - self.truth.zone_peaks)[horizon:]
        # Where the infection is level, rounding sets the time, and the peak lies in another zone.
        is_level = np.abs(np.diff(heights[horizon - 1 :], axis=0)) <= allowed / tuning.DEEP
        # Steps find the time of a crest to order 3, and not 4.
        is_on_time = errors[:, 1] <= self.tol**0.75 * self.zone_lengths[horizon:, None]
        return bool(((errors[:, 0] <= allowed) & (is_on_time | is_level))[:, taken].all())


def _come_together(solver: Solver, pilot: Solved) -> bool:
    assert pilot.scales is not None
    if np.ptp(pilot.summary[[Row.OUTCOME, Row.DOUBT]], axis=1).any():
        return False
    spreads = np.ptp(_states(pilot)[..., 0], axis=0)
    is_counter = np.array(solver.problem.program.roles) & COUNTER > 0
    return bool((is_counter | (spreads <= tuning.TOGETHER * pilot.scales.max(axis=1))).all())


@np.errstate(invalid="ignore", over="ignore")  # a blend may blow up
def with_forecast(
    solver: Solver,
    strategy: Strategy,
    pilot: Solved,
    sample: Callable[[int], Members],
    count: int,
    output_times: Floats | None,
) -> Strategy:
    """With the cheapest forecast that passes, if any. The caller's outputs have no say in that.

    `pilot` ran beside its twin, and settled if it could.
    """
    problem, mesh = solver.problem, strategy.mesh
    # A member may cross a threshold that no tester does, and only its own steps would show it.
    if count < tuning.WORTH_FORECASTING or problem.program.has_thresholds:
        return strategy
    if mesh.parts > 1 or len(problem.program.roles) > tuning.LARGEST_FORECAST_MODEL:
        return strategy
    settled, whole = pilot.summary[Row.STEPS].mean() / tuning.TWIN_COST, pilot.plan_steps / 2
    steps = np.cumsum(np.append(0, mesh.zone_lengths(problem.start) / mesh.zone_steps))
    steps *= whole / steps[-1]  # up to each horizon
    early, late = _kernel.CLUE_STATES, int(steps.searchsorted(tuning.LATEST_HORIZON * settled)) - 1
    fitting = tuning.TESTED_VALUES // (tuning.TESTED_TIMES * len(problem.program.roles))
    size = max(min(count // tuning.MEMBERS_FOR_EACH_TRIED, fitting), tuning.FEWEST_TRIED)
    is_dear = size * whole > tuning.DEAREST_TRIALS * count * settled
    if early > late or is_dear or not _come_together(solver, pilot):
        return strategy

    trials, best, fewest = _Trials(solver, strategy, sample(size), pilot), None, settled
    horizon = int(math.sqrt(early * late))
    while early <= late:
        found = trials.attempt(horizon)
        again = found.refused * settled if found else math.inf
        if steps[horizon] + again < fewest:
            best, fewest = found, steps[horizon] + again
        # A later horizon refuses fewer members.
        early, late = (
            (early, horizon - 1)
            if again < tuning.FEW_REFUSED * steps[horizon]
            else (horizon + 1, late)
        )
        # If the latest horizon fails, there is no need to try the others.
        horizon = int(math.sqrt(early * late)) if best else late
        if best and (fewest - steps[horizon]) * count < tuning.STEPS_WORTH_A_TRIAL:
            break
    if best is None:
        return strategy
    anchors = trials.solve(trials.candidates.take(best.modes.anchors), output_times=output_times)
    outputs = None if anchors.outputs is None else best.modes.table(anchors.outputs)
    forecast = best.forecast._replace(outputs=outputs)
    return dataclasses.replace(strategy, forecast=forecast, steps=math.ceil(fewest))
