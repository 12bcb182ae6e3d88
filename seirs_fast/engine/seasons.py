"""Whether the rates repeat, after how long, and from when."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import Floats
from ..equations.calendars import Calendar
from ..equations.clockwork import LEVEL, Clockwork, clockwork_of
from ..equations.tables import Table
from ..equations.tracing import System
from ._kernel import common_period
from .features import Intervals, Signal, find_features, signal_of

#: Rates that differ by these shares after a declared period repeat exactly; or nearly, as when pi
#: is written 3.1416.
EXACTLY, NEARLY = 1e-9, 1e-4
#: Multiples of this spread evenly, and fall in with no period.
GOLDEN = (5**0.5 - 1) / 2
#: Of a table with more points than the first, an element may span those at which it turns by less
#: than this share of its size.
_MANY_POINTS, _SLIGHT_TURN = 1000, 1e-5
#: Enough for a period declared in years, with time in seconds.
_PERIODS_FORESEEN = 1e8


def _event_times(clockwork: Clockwork, parameters: Mapping[str, Any], end: float) -> Floats:
    """Times up to `end` that leave none of one member's features unsampled."""
    times = [end * (GOLDEN * np.arange(1, 256) % 1)]
    for shape in clockwork.shapes:
        signal = signal_of(clockwork, shape, parameters)
        pieces = find_features(signal, shape.gaps, Intervals.whole(0.0, end, 1), NEARLY).pieces
        times.append(pieces.starts + GOLDEN * pieces.lengths)
    return np.concatenate(times)


def wave_periods(clockwork: Clockwork, parameters: Mapping[str, Any]) -> Floats:
    """[wave, member]. A wave that stands still has the period 0."""
    paces = np.abs(
        np.broadcast_arrays(*clockwork.graph.evaluate(clockwork.frequencies, parameters))
    )
    return np.where(paces > 0, 2 * np.pi / paces, 0.0).reshape(len(paces), paces.size and -1)


def own_period(waves: Floats) -> float:
    """The waves' common period, if all members share one."""
    if not waves.any() or (waves != waves[:, :1]).any():
        return math.inf
    # Dividing by the frequency leaves 365 a rounding error away from a whole number of weeks.
    rounded = [(float(f"{period:.12g}"), period) for period in waves[:, 0].tolist() if period]
    return common_period([new if abs(new - old) < 2e-15 * old else old for new, old in rounded])


def _terms_at(
    clockwork: Clockwork,
    terms: tuple[int, ...],
    parameters: Mapping[str, Any],
    fast: Any,
    slow: Any,
) -> Floats:
    clocks = {clockwork.time: fast, clockwork.slow_time: slow}
    values = clockwork.graph.evaluate(terms, parameters, clocks)
    return np.array(np.broadcast_arrays(*values, fast, slow)[:-2])


def _mismatch(now: Floats, later: Floats) -> float:
    """The largest difference between two arrays [term, time], relative to its term's size."""
    known = np.isfinite(now) & np.isfinite(later)
    now, later = np.where(known, now, 0.0), np.where(known, later, 0.0)
    sizes = np.maximum(np.abs(now), np.abs(later)).max(axis=1, initial=1e-300)
    return float((np.abs(later - now).max(axis=1, initial=0) / sizes).max(initial=0))


def seasonal_mismatch(
    clockwork: Clockwork,
    parameters: Mapping[str, Any],
    period: float,
    dates: Callable[[], Floats] | None = None,
) -> float:
    """How far one member's waves are from repeating after `period`, at first and on any `dates`."""
    waves = wave_periods(clockwork, parameters).ravel()
    turns = period / np.where(waves > 0, waves, period)
    fits = np.abs(turns - turns.round()) <= 1e-14 * turns
    if fits.all():
        return 0.0
    if not fits[clockwork.is_remainder].all():  # their breaks must repeat too
        return math.inf
    # The rates may repeat sooner than their waves do, as the square of a sine does.
    times = _event_times(clockwork, parameters, max(period, waves.max()))

    def mismatch_at(slow: Floats) -> float:
        now, later = (
            _terms_at(clockwork, clockwork.terms, parameters, times + shift, slow)
            for shift in (0, period)
        )
        return _mismatch(now.reshape(-1, len(times)), later.reshape(-1, len(times)))

    return max(mismatch_at(times), 0.0 if dates is None else mismatch_at(dates()[:, None]))


def last_change(
    clockwork: Clockwork, parameters: Mapping[str, Any], start: float, far: float, share: float
) -> float:
    """After which one member's rates, apart from their waves, stay within `share` of their end.

    What a formula gives before the start, where it may be huge, plays no part.
    """
    waves, last = wave_periods(clockwork, parameters), start
    phases = waves.max() * (GOLDEN * np.arange(1, 6) % 1) if waves.size else np.zeros(1)
    whole = Intervals.whole(start, far, len(phases))
    for term, gaps in clockwork.changing.items():
        signal = Signal(clockwork.graph, term, parameters, {clockwork.time: phases})
        found = find_features(signal, gaps, whole, share / 100)
        # A slow approach to the final value is timed to within a fifth.
        ladder = start + (far - start) * 2 ** (-np.arange(160) / 4)
        times = np.unique(np.concatenate([[start], found.pieces.cut(4).ends, found.kinks, ladder]))
        values = _terms_at(clockwork, (term,), parameters, phases[:, None], times)[0]
        defined = np.isfinite(values).all(axis=0)
        times, values = times[defined], values[:, defined]
        if len(times):
            size = max(np.abs(values[:, -1]).max(), np.abs(values).max() / 100)
            away = np.flatnonzero((np.abs(values - values[:, -1:]) > share * size).any(axis=0))
            last = max(last, times[away[-1] + 1] if len(away) else start)
    return float(last)


def periodic_breaks(
    system: System, parameters: Mapping[str, Any], population: float, period: float
) -> tuple[Floats, Floats]:
    """In one period from 0: the rates' kinks, and the edges of pieces that hold no surprise.

    Refuses a `period` that the rates do not have.
    """
    clockwork = clockwork_of(system)
    parameters = {**parameters, LEVEL: population / len(system.compartments)}
    with np.errstate(all="ignore"):
        if seasonal_mismatch(clockwork, parameters, period) > NEARLY:
            raise ValueError(wrong_period(period, wave_periods(clockwork, parameters)))
        far = _PERIODS_FORESEEN * period
        if last := last_change(clockwork, parameters, 0.0, far, NEARLY):
            until = "for ever" if last > far / 100 else f"until about t = {last:.4g}"
            raise ValueError(
                f"period must be a time after which the rates repeat, got {period:g}, but they go "
                f"on changing {until}. Only sines and cosines of t repeat, t % period, and what "
                "is given every=."
            )
        kinks, edges = [np.empty(0)], [np.empty(0)]
        kinks += [_switches(system, calendar, parameters, period) for calendar in system.calendars]
        for shape in clockwork.shapes:
            signal = signal_of(clockwork, shape, parameters)
            found = find_features(signal, shape.gaps, Intervals.whole(0.0, period, 1), 1e-12)
            kinks.append(found.kinks)
            edges += [found.pieces.starts, found.pieces.ends]
        shortest = wave_periods(clockwork, parameters)
    for wave in shortest[(shortest > 0) & (shortest < period / 1.5)]:
        edges.append(np.linspace(0, period, 3 * round(min(period / wave, 1e5)) + 1))
    return np.unique(np.concatenate(kinks) % period), np.unique(np.concatenate(edges) % period)


def _switches(
    system: System, calendar: Calendar, parameters: Mapping[str, Any], period: float
) -> Floats:
    (times,), ((every,),) = calendar.times(system.graph, parameters)
    if isinstance(calendar.points, Table) and len(times) > _MANY_POINTS:
        times = times[calendar.points.values[1:] > _SLIGHT_TURN]
    turns = np.arange(round(period / every) if every else 0)
    return (times[np.isfinite(times)] + every * turns[:, None]).ravel()


def rates_own_period(system: System, parameters: Mapping[str, Any]) -> float:
    """The common period of one member's waves and calendars, or infinity."""
    with np.errstate(all="ignore"):
        return own_period(wave_periods(clockwork_of(system), parameters))


def wrong_period(period: float, waves: Floats) -> str:
    lengths = " and ".join(f"{wave:.6g}" for wave in np.unique(waves[waves > 0])[:4])
    return (
        f"period must be a time after which the rates repeat, got {period:g}. Their sines and "
        f"cosines repeat after {lengths}, counting any calendar as one."
    )
