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
from .problem import Indices, Members, Problem
from .seasons import GOLDEN
from .solver import LOST, Forecast, Mesh, Row, Solved, Solver
from .strategy import Strategy

#: As a share of a clue, a mode below this is rounding.
_ROUNDING = 1e-13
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
    shares: Floats = np.arange(1, count + 1, dtype=np.float64) * GOLDEN % 1
    return shares


def _far_apart(points: Floats, most: int) -> Indices:
    """Some columns, each the furthest from the origin and from those before it."""
    chosen, distances = [], np.square(points).sum(axis=0)
    for _ in range(most):
        chosen.append(furthest := distances.argmax())
        distances = np.minimum(distances, np.square(points - points[:, [furthest]]).sum(axis=0))
    return np.unique(chosen)


class _Costs:
    """In steps of one member."""

    def __init__(self, problem: Problem, mesh: Mesh, pilot: Solved) -> None:
        self.zone_ends, self.compartments = mesh.zone_ends, len(problem.program.roles)
        self.settled = pilot.summary[Row.STEPS].mean() / tuning.TWIN_COST
        self.whole = pilot.plan_steps / 2
        steps = np.cumsum(np.append(0, mesh.zone_lengths(problem.start) / mesh.zone_steps))
        self.up_to = steps * (self.whole / steps[-1])  # each horizon
        self.earliest = _kernel.CLUE_STATES
        self.latest = int(self.up_to.searchsorted(tuning.LATEST_HORIZON * self.settled)) - 1
        self.time_count = math.ceil(self.whole / tuning.STEPS_BETWEEN_TESTS)

    def sample_size(self, count: int) -> int:
        fitting = tuning.TESTED_VALUES // (tuning.TESTED_TIMES * self.compartments)
        return max(min(count // tuning.MEMBERS_FOR_EACH_TRIED, fitting), tuning.FEWEST_TRIED)

    def are_repaid_by(self, count: int) -> bool:
        return bool(
            count >= tuning.WORTH_FORECASTING
            and self.earliest <= self.latest
            and self.sample_size(count) * self.whole <= tuning.DEAREST_TRIALS * count * self.settled
            and self.compartments <= tuning.LARGEST_FORECAST_MODEL
            and self.time_count * self.compartments <= tuning.CLOSELY_TESTED_VALUES
        )

    def test_times(self) -> Floats:
        """Spaced by the steps, so that no outbreak fits between, and at all times of the period."""
        shares = (np.arange(self.time_count) + _spread_out(self.time_count)) / self.time_count
        first = self.up_to[self.earliest]
        return np.interp(first + shares * (self.whole - first), self.up_to[1:], self.zone_ends)


class _Panel:
    """Testers, and what their own steps give at some times."""

    def __init__(
        self, probe: Callable[..., Solved], members: Members, times: Floats, tol: float
    ) -> None:
        self.run = functools.partial(probe, members, output_times=times)
        self.times, self.tol, self.truth = times, tol, self.run()
        assert self.truth.outputs is not None
        self.results = _states(self.truth), self.truth.outputs
        sizes = [np.abs(result) for result in self.results]
        scales = np.maximum(sizes[0].max(axis=2), sizes[1].max(axis=2))[..., None]
        share = tuning.FORECAST_SHARE * tol
        self.allowed = [share * np.minimum(scales, tuning.DEEP * size) + LOST for size in sizes]

    def trial_of(self, forecast: Forecast) -> Solved | None:
        """If it is right for all the testers that it takes, and takes some."""
        trial = self.run(forecast=forecast)
        assert trial.outputs is not None
        is_right = (trial.summary[_FLAGS] == self.truth.summary[_FLAGS]).all(axis=0)
        pairs = zip((_states(trial), trial.outputs), self.results, strict=True)
        for (found, true), allowed in zip(pairs, self.allowed, strict=True):
            error = found - true
            is_right &= (np.abs(error, out=error) <= allowed).all(axis=(1, 2))
        taken = ~trial.is_doubtful
        return trial if taken.any() and is_right[taken].all() else None

    def with_peaks(self, forecast: Forecast, trial: Solved, zone_lengths: Floats) -> Forecast:
        """If those after the horizon are wrong, it takes only the members that have peaked."""
        assert trial.zone_peaks is not None and self.truth.zone_peaks is not None
        taken, later = ~trial.is_doubtful, slice(forecast.horizon, None)
        heights, times = self.truth.zone_peaks[..., taken].swapaxes(0, 1)
        found_heights, found_times = trial.zone_peaks[..., taken].swapaxes(0, 1)
        central_heights, central_times = forecast.peaks[0].T[..., None]
        # Zone by zone, since a crest that is lower in all the testers may yet win in a member.
        bounds = central_heights + tuning.FORECAST_REACH * np.abs(heights - central_heights)
        later_peak = float(bounds[later].max())

        # Steps find the time of a crest to order 3, and not 4.
        slack = self.tol**0.75 * zone_lengths[:, None]
        # Where the anchors crest in different periods, a sum of their times is no crest at all.
        is_mixed = (np.abs(found_times - times) > slack).any(axis=1)
        peaks = forecast.peaks.copy()
        peaks[1:, is_mixed, 1], found_times[is_mixed] = 0, central_times[is_mixed]

        allowed = tuning.FORECAST_SHARE * self.tol * heights.max(axis=0)
        is_level = np.abs(np.diff(heights, axis=0, prepend=0)) <= allowed / tuning.DEEP
        is_right = np.abs(found_heights - heights) <= allowed
        is_right &= is_level | (np.abs(found_times - times) <= slack)
        least_peak = -np.inf if is_right[later].all() else later_peak
        return forecast._replace(peaks=peaks, later_peak=later_peak, least_peak=least_peak)

    def gauged(self, forecast: Forecast, taken: NDArray[np.bool_], after: float) -> Forecast:
        """Outcomes, signs and extremes are not linear, so they hold only within the range tested:
        of the closing statistics, and of each compartment when it comes nearest to zero."""
        assert forecast.outputs is not None
        outputs, errors = self.results[1][taken], self.allowed[1][taken]
        margins = outputs.min(axis=0) / (np.ptp(outputs, axis=0) + errors.max(axis=0))
        troughs = np.where(self.times > after, margins, np.inf).argmin(axis=1)

        def gauges(states: Floats, outputs: Floats) -> Floats:
            in_troughs = outputs[:, np.arange(len(troughs)), troughs]
            return np.hstack([states.reshape(len(states), -1), in_troughs])

        states = forecast.states.reshape(len(forecast.states), 4, -1).swapaxes(1, 2)
        tested, slack = gauges(*self.results)[taken], gauges(*self.allowed)[taken]
        ranges = np.column_stack([(tested - slack).min(axis=0), (tested + slack).max(axis=0)])
        return forecast._replace(gauges=gauges(states, forecast.outputs), ranges=ranges)


class _Trials:
    """Makes forecasts from half of a sample, and tests them on the other half."""

    def __init__(
        self, solver: Solver, strategy: Strategy, sample: Members, pilot: Solved, times: Floats
    ) -> None:
        self.verdict = pilot.summary[[Row.OUTCOME, Row.DOUBT], 0]
        self.tol = min(solver.problem.tol, tuning.LOOSEST_FORECAST)
        self.zone_ends = strategy.mesh.zone_ends
        self.zone_lengths = strategy.mesh.zone_lengths(solver.problem.start)
        self.solve = functools.partial(solver.solve, mesh=strategy.mesh, reuse=True)
        self.probe = functools.partial(self.solve, watch=strategy.watch, zone_peaks=True)
        self.candidates, others = (sample.take(np.arange(k, sample.count, 2)) for k in (0, 1))
        # Blends stand for the rare members that lie between the sample's, or beyond them.
        self.testers = others.with_blends(tuning.BLEND_REACH * _spread_out(others.count))
        self.real_testers = slice(others.count)
        # All are tested at some times, more of them early.
        self.some = np.unique(np.geomspace(1, len(times), tuning.TESTED_TIMES).astype(int)) - 1
        self.times, self.broad = times, _Panel(self.probe, self.testers, times[self.some], self.tol)

    def attempt(self, horizon: int) -> _Tested | None:
        clues = self.solve(self.candidates, clues_at=horizon).clues
        assert clues is not None
        negligible = max(tuning.NEGLIGIBLE_MODE * self.tol, _ROUNDING)
        sizes = np.abs(clues).max(axis=1) + LOST / negligible
        if not np.isfinite(sizes).all() or not (modes := _Modes.of(clues.T / sizes, negligible)):
            return None
        anchors = self.probe(self.candidates.take(modes.anchors), output_times=self.times)
        assert anchors.outputs is not None and anchors.zone_peaks is not None
        outputs = modes.table(anchors.outputs)
        forecast = Forecast(
            horizon,
            pivots=modes.pivots,
            clues=modes.table(clues.T[modes.anchors]),
            states=modes.table(anchors.summary[Row.STATES :].T),
            outputs=outputs.take(self.some, axis=2),
            peaks=modes.table(anchors.zone_peaks.transpose(2, 0, 1)),
            least_rise=1 + tuning.FORECAST_SHARE * self.tol,
            outcome=int(self.verdict[0]),
            doubt=int(self.verdict[1]),
            least=np.abs(clues).min(axis=1) / tuning.FORECAST_REACH,
            most_misfit=tuning.FORECAST_REACH * negligible * sizes,
            most_weight=tuning.FORECAST_REACH,
        )
        if (trial := self.broad.trial_of(forecast)) is None:
            return None
        assert trial.weights is not None and trial.zone_peaks is not None
        taken = ~trial.is_doubtful
        # A few show what lies between those times. Most testers may be all but the same.
        few = np.flatnonzero(taken)[_far_apart(trial.weights[:, taken], tuning.CLOSELY_TESTED)]
        close = _Panel(self.probe, self.testers.take(few), self.times, self.tol)
        if close.trial_of(forecast._replace(outputs=outputs)) is None:
            return None
        forecast = self.broad.gauged(forecast, taken, self.zone_ends[horizon - 1])
        forecast = self.broad.with_peaks(forecast, trial, self.zone_lengths)
        taken &= trial.zone_peaks[:horizon, 0].max(axis=0) >= forecast.least_peak
        return _Tested(forecast, modes, refused=1 - float(taken[self.real_testers].mean()))

    def at_times(self, tested: _Tested, times: Floats | None) -> Forecast:
        """With the caller's outputs in place of those that were tested."""
        if times is None:
            return tested.forecast._replace(outputs=None)
        anchors = self.solve(self.candidates.take(tested.modes.anchors), output_times=times)
        assert anchors.outputs is not None
        return tested.forecast._replace(outputs=tested.modes.table(anchors.outputs))


def _come_together(solver: Solver, pilot: Solved) -> bool:
    assert pilot.scales is not None
    if np.ptp(pilot.summary[[Row.OUTCOME, Row.DOUBT]], axis=1).any():
        return False
    spreads = np.ptp(_states(pilot)[..., 0], axis=0)
    is_counter = np.array(solver.problem.program.roles) & COUNTER > 0
    return bool((is_counter | (spreads <= tuning.TOGETHER * pilot.scales.max(axis=1))).all())


def _cheapest(trials: _Trials, costs: _Costs, count: int) -> tuple[_Tested | None, float]:
    """Of the forecasts that pass, by bisecting the horizons; and a member's mean steps with it."""
    early, late = costs.earliest, costs.latest
    best, fewest, horizon = None, costs.settled, int(math.sqrt(early * late))
    while early <= late:
        found = trials.attempt(horizon)
        again = found.refused * costs.settled if found else math.inf
        if costs.up_to[horizon] + again < fewest:
            best, fewest = found, costs.up_to[horizon] + again
        if again < tuning.FEW_REFUSED * costs.up_to[horizon]:
            late = horizon - 1
        else:  # a later horizon refuses fewer members
            early = horizon + 1
        # If the latest horizon fails, there is no need to try the others.
        horizon = int(math.sqrt(early * late)) if best else late
        if best and (fewest - costs.up_to[horizon]) * count < tuning.STEPS_WORTH_A_TRIAL:
            break
    return best, fewest


@np.errstate(all="ignore")  # a blend may blow up, and an infection underflow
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
    costs = _Costs(solver.problem, strategy.mesh, pilot)
    if not costs.are_repaid_by(count) or strategy.mesh.parts > 1:
        return strategy
    # A member may cross a threshold that no tester does, and only its own steps would show it.
    if solver.problem.program.has_thresholds or not _come_together(solver, pilot):
        return strategy
    trials = _Trials(solver, strategy, sample(costs.sample_size(count)), pilot, costs.test_times())
    best, fewest = _cheapest(trials, costs, count)
    if best is None:
        return strategy
    forecast = trials.at_times(best, output_times)
    error = max(strategy.error, tuning.FORECAST_SHARE * trials.tol)
    return dataclasses.replace(strategy, forecast=forecast, steps=math.ceil(fewest), error=error)
