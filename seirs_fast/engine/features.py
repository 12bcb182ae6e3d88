"""Find the kinks of a function of time, and cut time into pieces on which it holds no surprise.

Both searches halve intervals and bound the function on each, so nothing is too brief to be found.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from ..equations.clockwork import Clockwork, Shape
from ..equations.graph import ARITHMETIC, Graph
from ..equations.intervals import Bounds, enclose, sizes
from .problem import Indices

#: On one piece, an angle turns by at most this, and an exponential changes by as many e-folds.
_WIDEST_ARGUMENT = 2.0
#: As a share of the time itself: shorter intervals are lost in its rounding.
_SHORTEST = 1e-14
#: A kink is bracketed to this share of the time searched, then interpolated.
_KINK_BRACKET = 1e-11
#: Closing in on a root takes many rounds of little work, so each round cuts deep.
_PARTS_AT_A_KINK = 16
#: Bounds stay loose where large terms cancel. Past this many intervals, their samples must do.
_MOST_INTERVALS = 1 << 19
#: A rate that jumps, as t / abs(t) does, has no value at the jump. A step this short, as a share of
#: the run, straddles it; unevenly, so that no stage lands on it either.
_STRADDLE = np.array([-1e-12, 1.7e-12])
_SAMPLES = np.linspace(0, 1, 5)[:, None]


class Intervals(NamedTuple):
    starts: Floats
    ends: Floats
    members: Indices

    @classmethod
    def between(cls, times: Floats, members: Indices) -> Self:
        """From each member's times, in any order."""
        order = np.lexsort((times, members))
        times, members = times[order], members[order]
        real = (members[1:] == members[:-1]) & (times[1:] > times[:-1])
        return cls(times[:-1][real], times[1:][real], members[1:][real])

    @classmethod
    def whole(cls, start: Any, end: Any, count: int) -> Self:
        """One for each member."""
        return cls(start + np.zeros(count), end + np.zeros(count), np.arange(count))

    @classmethod
    def joined(cls, parts: list["Intervals"]) -> Self:
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    @property
    def lengths(self) -> Floats:
        return self.ends - self.starts

    def where(self, chosen: Any) -> Self:
        return type(self)(*(column[chosen] for column in self))

    def cut(self, parts: Any) -> Self:
        """Each into so many equal parts."""
        parts = np.broadcast_to(parts, self.starts.shape)
        starts, ends, members, counts = (np.repeat(column, parts) for column in (*self, parts))
        places = np.arange(len(starts)) - np.repeat(np.cumsum(parts) - parts, parts)
        step = (ends - starts) / counts
        later = np.where(places + 1 == counts, ends, starts + (places + 1) * step)
        return type(self)(starts + places * step, later, members)

    def can_be_cut(self, span: float) -> NDArray[np.bool_]:
        return self.lengths > _SHORTEST * np.maximum(np.abs(self.ends), span)


@dataclasses.dataclass(frozen=True)
class Signal:
    """A node as a function of time, for one member or several."""

    graph: Graph
    node: int
    parameters: Mapping[str, Any]  # numbers, or arrays over the members
    held: Mapping[int, Floats] = dataclasses.field(default_factory=dict)  # clocks that stand still

    def _inputs(self, members: Indices, time: Any) -> tuple[dict[str, Any], dict[int, Any]]:
        parameters = of_members(self.parameters, members)
        clocks = [
            index
            for index in self.graph.reachable([self.node])
            if self.graph.nodes[index][0] in ("time", "segment_time")
        ]
        return parameters, {i: self.held[i][members] if i in self.held else time for i in clocks}

    def at(self, times: Floats, members: Indices) -> Floats:
        (values,) = self.graph.evaluate([self.node], *self._inputs(members, times))
        return np.broadcast_to(values, times.shape)

    def samples(self, intervals: Intervals) -> Floats:
        """[sample, interval]."""
        return self.at(intervals.starts + _SAMPLES * intervals.lengths, intervals.members)

    def bounds(self, intervals: Intervals) -> dict[int, Bounds]:
        """Of every node under it."""
        parameters, clocks = self._inputs(intervals.members, None)
        given = {i: intervals[:2] if held is None else (held, held) for i, held in clocks.items()}
        return enclose(self.graph, self.graph.reachable([self.node]), parameters, given)


def _sign_changes(gap: Signal, intervals: Intervals, span: float) -> tuple[Floats, Indices]:
    """The times at which the signal passes through zero, and the member of each."""
    found = []
    while len(intervals.starts):
        low, high = gap.bounds(intervals)[gap.node]
        may_cross = np.broadcast_to((low <= 0) & (high > 0), intervals.starts.shape)
        loose = may_cross & (intervals.lengths > _KINK_BRACKET * span) & intervals.can_be_cut(span)
        loose &= loose.sum() * _PARTS_AT_A_KINK < _MOST_INTERVALS
        found.append(intervals.where(may_cross & ~loose))
        intervals = intervals.where(loose).cut(_PARTS_AT_A_KINK)
    starts, ends, members = Intervals.joined(found)
    before, after = gap.at(starts, members), gap.at(ends, members)
    crosses = ((before > 0) != (after > 0)) & np.isfinite(before - after)
    return (starts + (ends - starts) * before / (before - after))[crosses], members[crosses]


def _e_folds(bounds: Bounds) -> Any:
    least, most = sizes(bounds)
    return np.log(most / least)


def _stretch(op: str, operands: list[Bounds], own: Bounds) -> Any:
    """How far an operation is taken across an interval, on its own natural scale."""
    first, last = operands[0], operands[-1]
    match op:
        case "exp" | "sin" | "cos":
            return first[1] - first[0]
        case "tanh":
            return 2 * (first[1] - first[0])
        case "div":  # a pole is as near as the denominator is to zero
            return 2 * _e_folds(last)
        case "log" | "sqrt":
            return 2 * _e_folds(first)
        case "pow":
            return np.fmax(2 * _e_folds(first), _e_folds(own))
        case _:
            return 0.0


def _influences(op: str, operands: list[Bounds], own: Bounds) -> list[Any]:
    """Bounds on an operation's slope in each operand."""
    first, last = operands[0], operands[-1]
    match op:
        case "mul":
            return [sizes(last)[1], sizes(first)[1]]
        case "div":
            return [1 / sizes(last)[0], sizes(own)[1] / sizes(last)[0]]
        case "exp":
            return [own[1]]
        case "min" | "max":
            may_be_less = [first[0] < last[1], last[0] < first[1]]
            return may_be_less if op == "min" else may_be_less[::-1]
        case "log" | "sqrt" | "pow":
            return [np.inf] * len(operands)
        case _:
            return [1.0] * len(operands)


def _may_surprise(signal: Signal, intervals: Intervals, negligible: Floats) -> NDArray[np.bool_]:
    """Whether some operation that still matters to the signal is stretched too far."""
    graph, bounds = signal.graph, signal.bounds(intervals)
    weights: dict[int, Any] = {signal.node: 1.0}
    result = np.zeros(len(intervals.starts), bool)
    for index in reversed(graph.reachable([signal.node])):
        op, operands, _ = graph.nodes[index]
        if op not in ARITHMETIC or not graph.inputs[index]:
            continue
        own, below = bounds[index], [bounds[operand] for operand in operands]
        matters = (own[1] - own[0]) * weights[index] > negligible
        result |= matters & (_stretch(op, below, own) > _WIDEST_ARGUMENT)
        for operand, slope in zip(operands, _influences(op, below, own), strict=True):
            weight = np.where(matters, weights[index] * slope, 0.0)
            weights[operand] = np.fmax(weights.get(operand, 0.0), weight)
    return result


def _plain_pieces(
    signal: Signal, intervals: Intervals, span: float, flat: float
) -> tuple[Intervals, Floats]:
    """Pieces that a few samples describe, and the signal's change on each over its largest size.

    Changes below `flat` times that size are let pass.
    """
    largest, found = np.zeros(intervals.members.max() + 1), []
    while len(intervals.starts):
        samples = signal.samples(intervals)
        finite = np.where(np.isfinite(samples), np.abs(samples), 0.0)
        np.maximum.at(largest, intervals.members, finite.max(axis=0))
        rough = _may_surprise(signal, intervals, flat * largest[intervals.members] + 1e-300)
        rough &= np.isfinite(samples).any(axis=0) & intervals.can_be_cut(span)
        rough &= 2 * rough.sum() < _MOST_INTERVALS
        found.append(intervals.where(~rough))
        intervals = intervals.where(rough).cut(2)
    pieces = Intervals.joined(found)
    samples = signal.samples(pieces)
    changes = (np.fmax.reduce(samples) - np.fmin.reduce(samples)) / largest[pieces.members]
    return pieces, np.nan_to_num(changes, posinf=1.0)


class Features(NamedTuple):
    kinks: Floats
    kink_members: Indices
    pieces: Intervals  # on each of which the shape changes
    changes: Floats  # as shares of its largest size


def _straddling(signal: Signal, kinks: Floats, members: Indices, span: float) -> NDArray[np.bool_]:
    """Which kinks are jumps: those across which the change does not shrink with the distance."""
    before, after, far_before, far_after = (
        signal.at(kinks + span * side, members) for side in (*_STRADDLE, *(100 * _STRADDLE))
    )
    is_jump = np.abs(after - before) > np.abs(far_after - far_before) / 2 + 1e-6 * np.abs(after)
    return is_jump | ~np.isfinite(signal.at(kinks, members))


def find_features(signal: Signal, gaps: tuple[int, ...], whole: Intervals, flat: float) -> Features:
    """`gaps` change sign at the signal's kinks. Changes below `flat` of its size are let pass."""
    span = float(whole.lengths.max())
    # A kink on the very start, as in max(0, sin t), shows only from before it.
    before = Intervals(whole.starts + span * _STRADDLE[0], whole.starts, whole.members)
    searched = Intervals.joined([before, whole])
    found = [_sign_changes(dataclasses.replace(signal, node=gap), searched, span) for gap in gaps]
    kinks = np.concatenate([np.empty(0), *(times for times, _ in found)])
    members = np.concatenate([np.empty(0, np.int64), *(members for _, members in found)])
    if len(kinks) and (jumps := _straddling(signal, kinks, members, span)).any():
        kinks = np.append(kinks[~jumps], kinks[jumps] + span * _STRADDLE[:, None])
        members = np.append(members[~jumps], np.tile(members[jumps], 2))
    stretches = Intervals.between(
        np.concatenate([whole.starts, whole.ends, kinks]),
        np.concatenate([whole.members, whole.members, members]),
    )
    pieces, changes = _plain_pieces(signal, stretches, span, flat)
    matters = (changes > flat) & (pieces.lengths > 1.1 * span * np.ptp(_STRADDLE))
    return Features(kinks, members, pieces.where(matters), changes[matters])


def of_members(values: Mapping[str, Any], chosen: Any) -> dict[str, Any]:
    return {name: value[chosen] if np.ndim(value) else value for name, value in values.items()}


def member_count(*values: Any) -> int:
    return max(map(np.size, values), default=1)


def signal_of(clockwork: Clockwork, shape: Shape, parameters: Mapping[str, Any]) -> Signal:
    own = {name: parameters[name] for name in shape.parameters}
    if shape.has_state:  # it is rough in any case, so one member stands for all
        own = {name: float(np.median(values)) for name, values in own.items()}
    return Signal(clockwork.graph, shape.node, own)
