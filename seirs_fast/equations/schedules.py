"""Rates that follow a calendar or data."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .derivative import differentiate
from .symbols import NUMPY_FUNCTIONS, Symbol, apply, maximum, minimum, where
from .tables import Table

#: A table of numbers with more points than this is looked up, and a shorter one is written out.
_MOST_POINTS_WRITTEN_OUT = 8
#: Each point of a curve that is not one of t, or that holds parameters, costs operations.
_MOST_POINTS_IN_THE_GRAPH = 1000

Column = NDArray[Any]  # of floats, or of objects if some are traced


def piecewise(t: Any, times: Iterable[Any], values: Iterable[Any], every: Any = None) -> Any:
    """Switch a rate at given times, as for a lockdown. The solver steps exactly onto them.

    Parameters
    ----------
    t : float
        The time. It may be shifted or scaled, as in ``(t - self.tau) / 7``.
    times : list of float
        The times of the switches, in order: numbers, or expressions in parameters.
    values : list of float
        One more than `times`: the value before the first, and then from each one on.
    every : float, optional
        The switches repeat so often, as school terms do. The `times` then lie from 0 to `every`.

    Returns
    -------
    float
        The value at `t`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.piecewise(15, [10, 20], [1.0, 0.3, 0.8]))
    0.3
    >>> print(sf.piecewise(380, [10, 20], [1.0, 0.3, 0.8], every=365))
    0.3
    """
    try:
        times, values = list(times), list(values)
    except TypeError:
        raise TypeError(
            f"piecewise needs lists of times and values, got {_checks.brief(times)} and "
            f"{_checks.brief(values)}."
        ) from None
    if len(values) != len(times) + 1:
        raise ValueError(
            f"piecewise needs one more value than times, got {len(values)} values and "
            f"{len(times)} times."
        )
    if every is not None:
        _at_least_zero("every", every, t, strict=True)
        for time in times[:1]:
            _at_least_zero("With every, the first time of piecewise", time, t)
            _at_least_zero("every less the last time of piecewise", every - times[-1], t)
        t = t % every
    if not isinstance(t, Symbol):
        _checks.ascending("piecewise times", times)
    elif not _is_shifted_time(t) and (clock := t.graph.clock(t.index)):
        edges = _column("piecewise times", times)
        _check_order("piecewise", edges, t, strict=False)
        t.graph.note(clock, _points(t, edges, np.ones(len(edges))))
        return _select(Symbol(t.graph, t.graph.held(t.index)), edges, _column("values", values))
    else:
        t = _record_switches(t, times)
    return _chain(t, times, values)


def _is_shifted_time(t: Symbol) -> bool:
    graph = t.graph
    if graph.inputs[t.index] != {"time"}:
        return False
    (slope,) = differentiate(graph, [t.index], {graph.add("time"): graph.const(1.0)})
    return graph.value(slope) == 1


def _record_switches(t: Symbol, times: list[Any]) -> Symbol:
    """Stored results know a model by its nodes, so these must stay as they are."""
    graph = t.graph
    if not _is_shifted_time(t):
        raise ValueError(
            "The first argument of piecewise must be t, which may be shifted or scaled. For a "
            "switch that depends on the state, write sf.where."
        )
    (shift,) = graph.substitute([t.index], {graph.add("time"): graph.const(0.0)})
    for time in times:
        graph.switch_times.append(graph.apply("sub", graph.fixed(time, "A piecewise time"), shift))
    for earlier, later in itertools.pairwise(times):
        graph.fixed(later - earlier, "Times of piecewise must increase: each gap", low=0)
    return Symbol(graph, graph.apply("add", graph.add("segment_time"), shift))


def _at_least_zero(what: str, value: Any, t: Any, strict: bool = False) -> None:
    traced = next((item for item in (value, t) if isinstance(item, Symbol)), None)
    if traced is not None:
        traced.graph.fixed(value, what, low=0, strict=strict)
    elif (number := _checks.number(what, value)) < 0 or (strict and number == 0):
        raise ValueError(f"{what} must be {'above' if strict else 'at least'} 0, got {number:g}.")


def _column(what: str, given: Any) -> Column:
    is_mixed = isinstance(given, (list, tuple)) or getattr(given, "dtype", None) == np.dtype(object)
    if is_mixed and any(isinstance(item, Symbol) for item in given):
        return np.fromiter(given, object, len(given))
    return np.array(_checks.array(what, given, 1))


def _check_order(name: str, times: Column, t: Any, strict: bool) -> None:
    gaps = np.diff(times)
    for gap in gaps if times.dtype == object else np.sort(gaps)[:1]:
        _at_least_zero(f"Times of {name} must increase: each gap", gap, t, strict)


def _points(t: Symbol, times: Column, sharpness: Column) -> tuple[int, ...] | Table:
    if object in (times.dtype, sharpness.dtype) or len(times) <= _MOST_POINTS_WRITTEN_OUT:
        return tuple(t.graph.fixed(time, "A time of a rate's table") for time in times)
    return Table(times, np.append(0, sharpness))


def _chain(x: Any, edges: Iterable[Any], values: Any) -> Any:
    result = values[-1]
    for edge, value in zip(reversed(list(edges)), reversed(values[:-1]), strict=True):
        result = apply("below", x, edge, value, result)
    return result


def _select(x: Any, edges: Column, values: Column) -> Any:
    """The value of the piece that holds x."""
    if object in (edges.dtype, values.dtype):
        return _chain(x, edges, values)
    if not isinstance(x, Symbol):
        return values[edges.searchsorted(x, "right")]
    if len(edges) <= _MOST_POINTS_WRITTEN_OUT:
        return _chain(x, edges, values)
    return apply("lookup", x, Symbol(x.graph, x.graph.add("table", (), Table(edges, values))))


def interpolate(
    t: Any, times: ArrayLike, values: ArrayLike, kind: str = "linear", every: Any = None
) -> Any:
    """Take a rate from data, such as a contact rate from mobility or temperature.

    The solver steps exactly onto the table's times. `numpy.interp` does the same.

    Parameters
    ----------
    t : float
        The time. It may be shifted or scaled, as in ``(t - self.tau) / 7``. For a short table it
        may be any term of the equations.
    times, values : array_like
        The table, in order of time. A short one may hold expressions in parameters. Before and
        after it, the end values hold.
    kind : {"linear", "cubic"}
        "cubic" has a continuous slope, and like "linear" never overshoots the data.
    every : float, optional
        The table repeats so often, and its last point leads on to its first.

    Returns
    -------
    float
        The value at `t`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> print(sf.interpolate(0.5, [0, 1, 2], [0.25, 0.5, 0.2]))
    0.375
    """
    _checks.known_names("kind", "interpolation", [kind], ("linear", "cubic"))
    x, y = _column("times", times), _column("values", values)
    if len(x) != len(y) or not len(x):
        raise ValueError(
            f"interpolate needs one value for each time, and at least one, got {len(y)} values "
            f"and {len(x)} times."
        )
    if isinstance(t, np.ndarray) and t.dtype == object:
        return np.frompyfunc(lambda item: interpolate(item, x, y, kind, every), 1, 1)(t)
    if isinstance(t, Symbol):
        t.refuse_in_density()
    else:
        t = _checks.array("t", t)[()]
    _check_order("interpolate", x, t, strict=True)
    if every is not None:
        _at_least_zero("every", every, t, strict=True)
        x, y = _closed(x, y, every, t)
        t = (t - x[0]) % every + x[0]
    if len(x) == 1:
        return y[0] + 0 * t
    powers = _powers(x, y, kind, repeats=every is not None)
    clock = t.graph.clock(t.index) if isinstance(t, Symbol) else None
    is_written_out = object in (x.dtype, y.dtype) or (isinstance(t, Symbol) and not clock)
    if is_written_out and len(x) > _MOST_POINTS_IN_THE_GRAPH:
        raise ValueError(
            f"interpolate takes at most {_MOST_POINTS_IN_THE_GRAPH:,} points if they hold "
            f"parameters or its first argument is not linear in t, got {len(x):,}. Multiply or "
            "shift the result by a parameter instead."
        )
    if is_written_out and not clock:
        spans = (minimum(maximum(t - x[k], 0), x[k + 1] - x[k]) for k in range(len(x) - 1))
        return sum((_rise([p[k] for p in powers], span) for k, span in enumerate(spans)), y[0])
    held = t
    if clock:
        t.graph.note(clock, _points(t, x, _sharpness(x, y)))
        held = Symbol(t.graph, t.graph.held(t.index))
    since = t - _select(held, x, _joined(x[:1], x))
    own = [_select(held, x, _joined([0], power, [0])) for power in powers]
    first, last = (_select(held, x, ends) for ends in (_joined(y[:1], y), _joined(y, y[-1:])))
    return apply("between", first + _rise(own, since), first, last)


def _joined(*parts: Any) -> Column:
    return np.concatenate(parts)


def _closed(x: Column, y: Column, every: Any, t: Any) -> tuple[Column, Column]:
    """With the first point again, one period on, unless the table already ends there."""
    rest = every - (x[-1] - x[0])
    if not isinstance(rest, Symbol) and abs(rest) <= 1e-12 * every:
        return x, y
    _at_least_zero("every less the span of the times", rest, t, strict=True)
    return _joined(x, _column("every", [x[0] + every])), _joined(y, y[:1])


def _rise(powers: list[Any], since: Any) -> Any:
    total = 0
    for power in reversed(powers):
        total = (total + power) * since
    return total


def _powers(x: Column, y: Column, kind: str, repeats: bool) -> list[Column]:
    """Each piece's coefficients of the first power and up. The cubic is PCHIP."""
    h = np.diff(x)
    slopes = np.diff(y) / h
    if kind == "linear" or len(h) == 1:
        return [slopes]
    widths, around = (_joined(v[-1:], v, v[:1]) for v in (h, slopes))
    left, right = around[:-1], around[1:]
    a, b = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    # A weighted harmonic mean, which is 0 where the data turn.
    at_points = (a + b) / 2 * (left * abs(right) + abs(left) * right)
    at_points = at_points / (a * abs(right) + b * abs(left) + 1e-300)
    for end, inner in () if repeats else ((0, 1), (-1, -2)):
        guess = slopes[end] + (slopes[end] - slopes[inner]) * h[end] / (h[end] + h[inner])
        most = 3 * slopes[end]
        at_points[end] = maximum(minimum(guess, maximum(most, 0)), minimum(most, 0))
    first, last = at_points[:-1], at_points[1:]
    return [first, (3 * slopes - 2 * first - last) / h, (first + last - 2 * slopes) / (h * h)]


def _sharpness(x: Column, y: Column) -> Column:
    """How far each point is from going straight on, as a share of the largest value."""
    if object in (x.dtype, y.dtype):
        return y
    h = np.diff(x)
    turns = np.abs(np.diff(np.diff(y) / h)) * np.maximum(h[:-1], h[1:])
    return _joined([1], turns / (np.abs(y).max() or 1), [1])


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    times = _column("xp", xp)
    if period is not None:
        values = _column("fp", fp)
        if times.dtype != object and not isinstance(period, Symbol) and len(times) == len(values):
            times, first = np.unique(times % _checks.positive("period", period), return_index=True)
            values = values[first]
        return interpolate(x, times, values, every=period)
    result = interpolate(x, times, fp)
    result = result if left is None else where(x < times[0], left, result)
    return result if right is None else where(x > times[-1], right, result)


NUMPY_FUNCTIONS[np.interp] = _interp
