"""Expressions in t whose breaks are known beforehand: remainders, comparisons and tables.

Each goes by the segment time to choose its piece, so that a step never sees two.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from .derivative import differentiate
from .graph import CLOCKS, Graph
from .tables import Table


class Clock(NamedTuple):
    """A value that is slope * t + shift, and if `every` is given starts again so often. Nodes."""

    slope: int
    shift: int
    every: int | None = None


class Calendar(NamedTuple):
    """The rates switch whenever the clock shows one of the points.

    A table's values say how sharply. With `is_sine`, it is the clock's sine that shows them.
    """

    clock: Clock
    points: tuple[int, ...] | Table
    is_sine: bool = False

    def times(self, graph: Graph, parameters: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """[member or 1, point], and [member or 1, 1] how often they recur, or 0."""

        def columns(nodes: Sequence[int]) -> Floats:
            values = np.broadcast_arrays(*graph.evaluate(nodes, parameters))
            return np.array(values, float).reshape(len(nodes), -1).T

        points = self.points.edges[None] if isinstance(self.points, Table) else columns(self.points)
        if self.is_sine:
            angles = np.arcsin(points.clip(-1, 1))
            points = np.hstack([angles, np.pi - angles])
        slope, shift, every = (
            np.zeros((1, 1)) if node is None else columns([node]) for node in self.clock
        )
        with np.errstate(all="ignore"):
            times = (points - shift) / slope
            times = np.where(every > 0, times % every, times)
        # A clock that stands still never gets there.
        return np.where(np.isfinite(times), times, np.inf), np.where(every < np.inf, every, 0)


class Timetable(Graph):
    """A graph, with the times at which its nodes switch."""

    def __init__(self) -> None:
        super().__init__()
        self.switch_times: list[int] = []
        self.calendars: list[Calendar] = []

    def held(self, index: int) -> int:
        """The node at the segment time."""
        return self.substitute([index], {self.add("time"): self.add("segment_time")})[0]

    def _line(self, index: int, inner: Sequence[str]) -> tuple[int, int, int] | None:
        """If the node is linear in one node of these ops, and else fixed: that, slope and shift."""
        if not self.inputs[index] or not self.inputs[index] <= CLOCKS:
            return None

        def is_inner(node: int) -> bool:
            return self.nodes[node][0] in inner and bool(self.inputs[node])

        found = list(filter(is_inner, self.reachable([index], is_inner)))
        if len(found) != 1:
            return None
        (slope,) = differentiate(self, [index], {found[0]: self.const(1.0)})
        (shift,) = self.substitute([index], {found[0]: self.const(0.0)})
        is_line = not (self.inputs[slope] or self.inputs[shift] or self.value(slope) == 0)
        return (found[0], slope, shift) if is_line and self._is_smooth(index, found[0]) else None

    def _is_smooth(self, index: int, inner: int) -> bool:
        under = self.reachable([index], inner.__eq__)
        ops = {self.nodes[node][0] for node in under if self.inputs[node] and node != inner}
        return ops <= {"add", "sub", "neg", "mul", "div"}

    def clock(self, index: int) -> Clock | None:
        """If the node is linear in t, or in a remainder of t."""
        if not (line := self._line(index, ("time", "wrap"))):
            return None
        inner, factor, offset = line
        op, operands, _ = self.nodes[inner]
        if op == "time":
            return Clock(factor, offset)
        if not (own := self.clock(operands[0])):
            return None
        shift = self.apply("add", self.apply("mul", factor, own.shift), offset)
        return Clock(self.apply("mul", factor, own.slope), shift, self._every(operands[2], own))

    def _every(self, period: int, clock: Clock) -> int:
        return self.magnitude(self.apply("div", period, clock.slope))

    def note(self, clock: Clock, points: tuple[int, ...] | Table) -> None:
        if isinstance(points, Table) or (points and clock.every is not None):
            self.calendars.append(Calendar(clock, points))
            return
        for point in points:
            self.switch_times.append(
                self.apply("div", self.apply("sub", point, clock.shift), clock.slope)
            )

    def remainder(self, index: int, period: int) -> int | None:
        """None unless the node is linear in t."""
        clock = self.clock(index)
        if clock is None or clock.every is not None:
            return None
        self.note(clock._replace(every=self._every(period, clock)), (self.const(0.0),))
        return self.apply("wrap", index, self.held(index), period)

    def planned(self, a: int, b: int) -> tuple[int, int]:
        """The sides of a comparison, at the segment time if its switches can be foreseen."""
        if "time" not in self.inputs[a] | self.inputs[b]:
            return a, b
        gap = self.apply("sub", a, b)
        if clock := self.clock(gap):
            self.note(clock, (self.const(0.0),))
            return self.held(a), self.held(b)
        if not (line := self._line(gap, ("sin", "cos"))):
            return a, b
        (wave, factor, offset), turn = line, self.const(2 * math.pi)
        op, (angle,), _ = self.nodes[wave]
        if (phase := self.remainder(angle, turn)) is None or not (clock := self.clock(phase)):
            return a, b
        shift = self.apply("add", clock.shift, self.const(math.pi / 2 * (op == "cos")))
        level = self.apply("neg", self.apply("div", offset, factor))
        self.calendars.append(Calendar(clock._replace(shift=shift), (level,), is_sine=True))
        a, b = self.substitute([a, b], {wave: self.apply(op, self.held(phase))})
        return a, b
