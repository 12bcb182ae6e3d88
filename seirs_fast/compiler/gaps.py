"""Give each switch, cap and trigger a gap, whose zeros the adaptive driver looks for."""

import enum
import math
import sys
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..equations.conditions import margin, signed_gap, unplanned_switches
from ..equations.derivative import differentiate
from ..equations.graph import ARITHMETIC, Graph
from ..equations.tracing import PulseTrain, System
from .sizes import sizes_of

_IN_PIECES = ("min", "max", "below", "floor", "lookup")


class GapKind(enum.IntEnum):
    """As sf_gap_kind."""

    SWITCH = 0
    LAGGED_SWITCH = 1
    REPEATED_SWITCH = 2
    EDGE = 3
    LAGGED_EDGE = 4
    CAP = 5
    TRIGGER = 6


_IF_LAGGED = {GapKind.SWITCH: GapKind.LAGGED_SWITCH, GapKind.EDGE: GapKind.LAGGED_EDGE}


class Gap(NamedTuple):
    """A value at whose zeros the equations change."""

    node: int
    kind: GapKind
    sides: tuple[int, ...]  # the declaration's nodes of which it is the difference
    train: int = 0


class Sided:
    """Rewrites nodes so that each switch and cap goes by a side that the driver holds still.

    A side changes only once its gap has passed zero. A gap that stands still can rest on zero, as
    that of `t // 7 >= 3` does for a week, so meanwhile the comparison is made as it was written.
    """

    def __init__(self, graph: Graph, lags: Mapping[int, int], system: System) -> None:
        self.graph, self.new = graph, dict(lags)
        self.gaps: list[Gap] = []
        self._tests: dict[tuple[int, ...], int] = {}
        self._rates = system.rates
        self._rates_if_empty: dict[int, int] = {}
        self._pulsed = {index for train in system.pulses for index, _ in train.updates}
        self._reads = {lag: read for read, lag in lags.items()}

    def rewrite(self, roots: Sequence[int]) -> list[int]:
        graph, new = self.graph, self.new
        switches = set(unplanned_switches(graph, roots))
        tested = set(graph.reachable(side for i in switches for side in graph.nodes[i][1][:2]))
        for index in graph.reachable(roots):
            op, operands, _ = graph.nodes[index]
            if index in new or op not in ARITHMETIC or not graph.inputs[index]:
                new.setdefault(index, index)
                continue
            parts = [new[operand] for operand in operands]
            inputs = frozenset().union(*(graph.inputs[part] for part in parts))
            movers = {"state", "lag", "time"} if index in tested else {"state", "lag"}
            if index in switches:
                new[index] = self._choice(operands[:2], parts[2:], GapKind.SWITCH)
            # In a slide, a cap on a switch would need a side for each of the switch's.
            elif op in ("min", "max") and inputs & movers and "side" not in inputs:
                kind = GapKind.EDGE if index in tested else GapKind.CAP
                new[index] = self._choice(operands, parts[:: 1 if op == "min" else -1], kind)
            else:
                new[index] = graph.apply(op, *parts)
        return [new[root] for root in roots]

    def _choice(self, compared: Sequence[int], values: Sequence[int], kind: GapKind) -> int:
        """The first value where the first of the compared is less, and else the second."""
        graph, (low, high) = self.graph, sorted(compared)
        if (low, high, kind) not in self._tests:
            self._tests[low, high, kind] = self._test(high, low, kind)
        test, zero = self._tests[low, high, kind], graph.const(0.0)
        order = (zero, test) if compared[0] == low else (test, zero)
        return graph.apply("below", *order, *values)

    def _test(self, high: int, low: int, kind: GapKind) -> int:
        """A node with the sign of high - low."""
        graph = self.graph
        gap = graph.apply("sub", self.new[high], self.new[low])
        side = graph.add("side" if kind == GapKind.SWITCH else "cap", (), len(self.gaps))
        if kind == GapKind.SWITCH:
            resting = self._rounded(gap)
            if (side := self._if_still(gap, resting, side)) == resting:
                return resting
        self.gaps.append(Gap(gap, kind, (high, low)))
        return graph.apply("below", graph.const(0.5), graph.add("ignores sides"), gap, side)

    def trigger(self, train: PulseTrain) -> int:
        """A test that stands still, as `x.rounds < 3` does, is 1 or -1 away from firing."""
        graph = self.graph

        def distance(a: int, b: int, holds: bool) -> int:
            declared = signed_gap(graph, a, b, holds)
            gap, *sides = self.rewrite([declared, a, b])
            sign = 1.0 if holds else -1.0
            excess = self._rounded(graph.apply("sub", *sides))
            sure = graph.apply("below", excess, *map(graph.const, (0.0, sign, -sign)))
            if (value := self._if_still(gap, sure, gap)) == gap:
                return declared
            leaf = graph.add("distance", (), value)  # which `rewrite` does not look into
            self.new[leaf] = value
            return leaf

        assert train.when is not None
        if train.condition is not None:
            return self.rewrite([margin(graph, train.condition, distance)])[0]
        (gap,) = self.rewrite([train.when])
        # A count reaches its level by landing on it. A product may be zero only because it is off.
        reached = graph.apply("below", gap, *map(graph.const, (0.0, -1.0, 1.0)))
        is_difference = graph.nodes[gap][0] in ("add", "sub", "neg")
        return reached if is_difference and self._if_still(gap, reached, gap) == reached else gap

    def _rounded(self, gap: int) -> int:
        """A table of the state is a sum of capped rises, so only rounding keeps it off a level."""
        graph = self.graph
        if not graph.leaves([gap], "cap"):
            return gap
        noise = graph.apply("mul", graph.add("rounding"), *sizes_of(graph, [gap]))
        return graph.apply("below", graph.magnitude(gap), noise, graph.const(0.0), gap)

    def _if_still(self, gap: int, still: int, moving: int) -> int:
        """The first while the gap can only jump, and else the second."""
        graph = self.graph
        has_level = graph.nodes[gap][0] == "sub"
        paces = {i: self._pace(i, has_level) for i in graph.reachable([gap]) if graph.inputs[i]}
        # Along this direction, nothing cancels by chance.
        tangents = {
            leaf: graph.apply("mul", graph.const(math.sqrt(math.pi + leaf)), pace)
            for leaf, pace in paces.items()
            if pace is not None
        }
        (slope,) = differentiate(graph, [gap], tangents)
        if graph.value(slope) == 0:
            return still
        may_rest = any(
            pace in (None, i)
            if graph.nodes[i][0] in ("state", "lag")
            else graph.nodes[i][0] in _IN_PIECES
            for i, pace in paces.items()
        )
        if not may_rest:
            return moving
        least = graph.const(sys.float_info.min)
        return graph.apply("below", graph.magnitude(slope), least, still, moving)

    def _pace(self, index: int, has_level: bool) -> int | None:
        """For a leaf that can move, a node that is zero while it cannot."""
        graph = self.graph
        op, _, compartment = graph.nodes[self._reads.get(index, index)]
        if op == "integral":  # it rests on zero once all that it summed has left
            return index
        if op not in ("state", "delayed"):
            return graph.const(1.0) if op == "time" else None
        if graph.value(self._rates[compartment]) == 0:
            return None
        # A level may be zero too, but then it takes a pulse to make a new tie.
        may_tie = compartment in self._pulsed or not has_level
        return index if may_tie and self._stays_empty(compartment) else graph.const(1.0)

    def _stays_empty(self, compartment: int) -> bool:
        graph, found = self.graph, self._rates_if_empty
        if compartment not in found:
            empty = {graph.add("state", (), compartment): graph.const(0.0)}
            (found[compartment],) = graph.substitute([self._rates[compartment]], empty)
        return graph.value(found[compartment]) == 0


def classified(graph: Graph, gaps: Sequence[Gap], delays: Sequence[int]) -> list[Gap]:
    """A slide mixes a switch's sides in the rates only, so nothing else may depend on them."""
    readers = [*delays, *(gap.node for gap in gaps)]
    repeated = {gaps[graph.nodes[leaf][2]].sides for leaf in graph.leaves(readers, "side")}
    for gap in gaps:
        if gap.kind == GapKind.SWITCH and (leaves := graph.leaves(gap.sides, "delayed")):
            present = {leaf: graph.add("state", (), graph.nodes[leaf][2]) for leaf in leaves}
            repeated.add(tuple(sorted(graph.substitute(gap.sides, present), reverse=True)))

    def kind_of(gap: Gap) -> GapKind:
        if gap.kind == GapKind.SWITCH and gap.sides in repeated:
            return GapKind.REPEATED_SWITCH
        return _IF_LAGGED.get(gap.kind, gap.kind) if "lag" in graph.inputs[gap.node] else gap.kind

    return [gap._replace(kind=kind_of(gap)) for gap in gaps]


def gaps_in_integrands(graph: Graph, gaps: Sequence[Gap], integrands: Sequence[int]) -> list[int]:
    """As they were declared, since the given past has no sides. The other gaps are 0."""
    inside = {frozenset(graph.nodes[index][1][:2]) for index in graph.reachable(integrands)}
    return [
        graph.apply("sub", *gap.sides)
        if gap.kind != GapKind.TRIGGER and frozenset(gap.sides) in inside
        else graph.const(0.0)
        for gap in (gaps if integrands else ())
    ]
