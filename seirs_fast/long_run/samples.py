"""The samples of a diagram: when to take them, and after how many they repeat."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from ..engine.seasons import rates_own_period
from ..engine.solver import Nodes
from ..engine.timing import common_period
from ..equations.model import system_of, traced_values
from ..runs.study import Study

#: Samples come from this last share of a run, and are at most so many.
TAIL, MOST_SAMPLES = 1 / 3, 128
#: A state repeats if no compartment differs by this share of its size, which is at least the second
#: share of its peak in the run. At least so many samples must show it.
_REPEATS, _GONE, _WITNESSES = 1e-4, 1e-4, 16
#: A difference that shrinks through so many blocks of samples, towards less than this share of
#: itself, is the transient to one of these periods.
_BLOCKS, _FADES, _FADING_PERIODS = 7, 0.1, (1, 2, 4, 8)
#: A common period is used if the run holds so many. Otherwise the longest of its parts is.
_FEWEST_PERIODS = 24
#: A peak is found from so many points on each side.
SIDE = 3


def periods_of(study: Study, span: float) -> Floats:
    """After how long each member's pulses and seasons repeat, or 0."""
    system, own = system_of(study.model), study.own_parameters()
    parameters, count = {**traced_values(study.model), **own}, len(study)
    # What only a counter does has no bearing on the people.
    trains = [t for t in system.pulses if not {i for i, _ in t.updates} <= set(system.counters)]
    parts = system.graph.evaluate([t.every for t in trains if t.every is not None], parameters)
    if any(system.graph.inputs[system.rates[i]] & {"time", "segment_time"} for i in system.people):
        season = study.period_and_population(parameters)[0]
        if season is None:
            members = (dict(zip(own, row, strict=True)) for row in zip(*own.values(), strict=True))
            season = [rates_own_period(system, {**parameters, **row}) for row in members]
            season = np.array(season or [rates_own_period(system, parameters)])
        parts.append(season)
    if len(parts) < 2:
        return np.nan_to_num(np.zeros(count) + (parts or [0.0])[0], posinf=0)

    def of_one(row: list[float]) -> float:
        row = [part for part in row if 0 < part < math.inf]
        common = common_period(row) if row else 0.0
        return common if common * _FEWEST_PERIODS <= span else max(row)

    table = np.array([np.broadcast_to(part, count) for part in parts])
    rows, places = np.unique(table, axis=1, return_inverse=True)
    return np.array([of_one(row) for row in rows.T.tolist()])[places.ravel()]


def strobe_times(periods: Floats, start: float, end: float, count: int) -> Floats:
    """[member, sample]: the last multiples of each period. NaN for those before the tail."""
    times = (np.floor(end / periods * (1 + 1e-13))[:, None] + np.arange(1 - count, 1)) * periods[
        :, None
    ]
    return np.where(times >= end - TAIL * (end - start) * (1 + 1e-9), times.clip(max=end), np.nan)


@functools.cache
def _to_powers() -> Floats:
    return np.linalg.inv(np.vander(np.arange(-SIDE, SIDE + 1.0), increasing=True))


def _last(members: NDArray[Any], states: Floats, finals: Floats) -> Floats:
    """[member, compartment, sample] from peaks in order. With none, the final state."""
    samples = np.full((*finals.shape, MOST_SAMPLES), np.nan)
    samples[..., -1] = finals
    places = MOST_SAMPLES + np.arange(len(members)) - members.searchsorted(members, "right")
    samples[members[places >= 0], :, places[places >= 0]] = states[places >= 0]
    return samples


def peaks_of(outputs: Floats, heights: Floats) -> Floats:
    """The states at the last peaks of the heights [member, time], from outputs at even times."""
    middle = heights[:, SIDE:-SIDE]
    is_peak = (middle > heights[:, SIDE - 1 : -SIDE - 1]) & (
        middle >= heights[:, SIDE + 1 : 1 - SIDE]
    )
    members, places = np.nonzero(is_peak)
    around = places[:, None] + np.arange(2 * SIDE + 1)
    powers, orders = heights[members[:, None], around] @ _to_powers().T, np.arange(2 * SIDE + 1)
    slopes = (powers * orders)[:, 1:].T
    bends, shifts = slopes[1:] * orders[1:-1, None], np.zeros(len(members))
    for _ in range(3):
        slope, bend = (np.polynomial.polynomial.polyval(shifts, c, False) for c in (slopes, bends))
        shifts = (shifts - np.where(bend < 0, slope / bend, 0)).clip(-1, 1)
    weights = np.vander(shifts, len(orders), increasing=True) @ _to_powers()
    states = np.einsum("pk,pkc->pc", weights, outputs[members[:, None], :, around])
    return _last(members, states, outputs[..., -1])


def peaks_in(nodes: Nodes, since: float, lead: list[int]) -> Floats:
    """The same from one run's own steps, where a peak may be a corner or the brink of a pulse."""
    first = nodes.times.searchsorted(since)
    times, states = nodes.times[first:-1], nodes.states[first:-1]
    heights, slopes = states[:, :, lead].sum(axis=2).T
    steps = np.diff(times)
    falls = np.where(steps > 0, slopes[1:] <= 0, (np.diff(heights) < 0) | (slopes[1:] < 0))
    rises = (slopes[:-1] > 0) | np.append(False, (steps == 0) & (np.diff(heights) > 0))[:-1] & (
        steps == 0
    )
    at = np.flatnonzero(rises & falls)
    step, (start, start_slope), (end, end_slope) = (
        steps[at, None],
        *(states[at + side].swapaxes(0, 1) for side in (0, 1)),
    )
    rise = end - start
    cubic = np.array(
        [
            start,
            step * start_slope,
            3 * rise - step * (2 * start_slope + end_slope),
            step * (start_slope + end_slope) - 2 * rise,
        ]
    )
    _, b, c, d = cubic[..., lead].sum(axis=2)
    shares = np.nan_to_num(b / (np.sqrt(np.maximum(c * c - 3 * b * d, 0)) - c)).clip(0, 1)
    peaks = np.polynomial.polynomial.polyval((shares * (steps[at] > 0))[:, None], cubic, False)
    return _last(np.zeros(len(at), int), peaks, states[-1:, 0])


def _gaps(samples: Floats, sizes: Floats, lag: int, width: int) -> Floats:
    """[member, sample]: how far each of the last samples is from the one `lag` before it."""
    window = samples[..., -width - lag :]
    return np.fmax.reduce(np.abs(window[..., lag:] - window[..., :-lag]) / sizes[..., None], axis=1)


def _is_fading(gaps: Floats) -> Any:
    """Whether the gaps shrink by a steady factor, as a transient's do and an orbit's do not."""
    blocks = gaps.reshape(len(gaps), _BLOCKS, -1).max(axis=2)
    a, b, c = blocks[:, :: _BLOCKS // 2].T
    limits = c - (b - c) ** 2 / (a - 2 * b + c)
    return (np.diff(blocks) < 0).all(axis=1) & (np.abs(limits) < _FADES * c)


def repeats_after(samples: Floats, peaks: Floats) -> NDArray[np.int64]:
    """For samples [member, compartment, sample] and each compartment's peak in the run."""
    sizes = np.fmax.reduce(np.abs(samples[..., -_WITNESSES:]), axis=2)
    sizes = np.maximum(sizes, _GONE * peaks).clip(1e-300)
    found, available = np.zeros(len(samples), np.int64), np.isfinite(samples[:, 0]).sum(axis=1)
    earlier = np.abs(samples[..., -2::-1] - samples[..., -1:]) < _REPEATS * sizes[..., None]
    returns = earlier[..., : samples.shape[2] // 2].all(axis=1)
    for lag in (1 + np.flatnonzero(returns.any(axis=0))).tolist():
        close = np.flatnonzero(returns[:, lag - 1] & (found == 0) & (available >= 2 * lag))
        if len(close):
            width = max(lag, _WITNESSES)
            gaps = _gaps(samples[close, :, -width - lag :], sizes[close], lag, width)
            found[close[np.fmax.reduce(gaps, axis=1) < _REPEATS]] = lag
    # Near a point of a branch a transient lasts long, and near a flip it alternates.
    for lag in _FADING_PERIODS:
        is_open = (found != lag) & (found % lag == 0)
        for count in np.unique(available[is_open & (available >= (2 * _BLOCKS + 1) * lag)]):
            chosen = np.flatnonzero(is_open & (available == count))
            gaps = _gaps(samples[chosen], sizes[chosen], lag, (count - lag) // _BLOCKS * _BLOCKS)
            found[chosen[_is_fading(gaps)]] = lag
    return found
