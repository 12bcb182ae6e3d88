"""Compile traced equations for the adaptive driver. csrc/adaptive/adaptive.h describes the form."""

import dataclasses
import enum
import functools
import hashlib
import itertools
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ..equations.conditions import margin, signed_gap, unplanned_switches
from ..equations.derivative import differentiate
from ..equations.graph import ARITHMETIC, Graph, compartments_under
from ..equations.tracing import PulseTrain, System
from .algebra import simplified
from .constants import Constants
from .lags import Tap
from .lowering import Instruction, lower

#: The places of SF_FIND_RATES, SF_FIND_TANGENTS, SF_HOLD and SF_FIND_FORCING in the sections.
_RATES, _TANGENTS, _HOLD, _FORCING = 0, 5, 8, 9
#: An implicit step keeps so many dear terms in t on the stack, for all its iterations.
_MOST_FORCING = 32
_CHEAP = frozenset(("add", "sub", "mul", "neg", "min", "max", "below", "time"))
_PAST = frozenset(("delayed", "integral"))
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


@dataclasses.dataclass(frozen=True, eq=False)
class Routine:
    system: System
    graph: Graph
    taps: tuple[Tap, ...]  # a tap that another's delay reads comes before it
    reads: tuple[tuple[int, ...], ...]  # of each tap: places in `kept`, or integrands' numbers
    kept: tuple[int, ...]  # the compartments whose past is read
    integrands: tuple[int, ...]
    gaps: tuple[Gap, ...]
    margins_read_past: bool
    constants: Constants
    first_register: dict[str, int]
    registers: int
    sections: tuple[tuple[Instruction, ...], ...]

    @property
    def operations(self) -> int:
        """In one evaluation of the rates."""
        return len(self.sections[_RATES]) + len(self.sections[_FORCING])

    def varies(self, tap: Tap) -> bool:
        return bool(self.graph.inputs[tap.length])

    def compartments_of(self, tap: int) -> set[int]:
        if self.taps[tap].decay is None:
            return {self.kept[read] for read in self.reads[tap]}
        return compartments_under(self.graph, [self.integrands[read] for read in self.reads[tap]])

    def fields(self) -> tuple[dict[str, int], dict[str, int], dict[str, list[int]]]:
        """Those of sf_routine but the code: its numbers, its registers, and its tables."""
        system, first = self.system, self.first_register
        sizes = {
            "compartments": len(system.compartments),
            "unknowns": len(system.compartments) + len(self.integrands),
            "kept": len(self.kept),
            "taps": len(self.taps),
            "gaps": len(self.gaps),
            "trains": len(system.pulses),
            "watches": bool(self.gaps or system.varying_delays),
            "margins_read_past": self.margins_read_past,
        }
        registers = {
            name: first[name] for name in first.keys() - {"state", "integrands", "held", "free"}
        }
        registers.update(end_of_constants=first["free"], count=self.registers)
        first_reads = [0, *itertools.accumulate(map(len, self.reads))]
        kinds = [*((tap.decay is not None, self.varies(tap)) for tap in self.taps), (0, 0)]
        tables = {
            "tap_list": [
                i for row in zip(first_reads, kinds, strict=True) for i in (row[0], *row[1])
            ],
            "reads": list(itertools.chain(*self.reads)),
            "kept_list": list(self.kept),
            "gap_kinds": [int(gap.kind) for gap in self.gaps],
            "gap_trains": [gap.train for gap in self.gaps],
            "sections": [0, *itertools.accumulate(map(len, self.sections))],
        }
        return sizes, dict(sorted(registers.items())), tables

    @functools.cached_property
    def fingerprint(self) -> str:
        """Covers all that compiled code is made from."""
        return hashlib.sha256(repr((self.sections, self.fields())).encode()).hexdigest()


class _Sided:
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
        noise = graph.apply("mul", graph.add("rounding"), *_sizes(graph, [gap]))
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


def _classified(graph: Graph, gaps: Sequence[Gap], delays: Sequence[int]) -> list[Gap]:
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


def _gaps_in_integrands(graph: Graph, gaps: Sequence[Gap], integrands: Sequence[int]) -> list[int]:
    """As they were declared, since the given past has no sides. The other gaps are 0."""
    inside = {frozenset(graph.nodes[index][1][:2]) for index in graph.reachable(integrands)}
    return [
        graph.apply("sub", *gap.sides)
        if gap.kind != GapKind.TRIGGER and frozenset(gap.sides) in inside
        else graph.const(0.0)
        for gap in (gaps if integrands else ())
    ]


def _is_in_t(graph: Graph, index: int) -> bool:
    return graph.inputs[index] - {"segment_time"} == {"time"}


def _sizes(graph: Graph, roots: Sequence[int]) -> list[int]:
    """What each root would be if none of its terms cancelled. Its rounding error goes with that."""
    sizes: dict[int, int] = {}

    def size(index: int) -> int:
        return sizes[index] if index in sizes else graph.magnitude(index)

    for index in graph.reachable(roots, lambda index: not graph.inputs[index]):
        op, operands, _ = graph.nodes[index]
        if not graph.inputs[index]:
            continue
        if op in ("add", "sub", "mul"):
            sizes[index] = graph.apply("mul" if op == "mul" else "add", *map(size, operands))
        elif op == "neg":
            sizes[index] = size(operands[0])
        elif op == "div":
            sizes[index] = graph.apply("div", size(operands[0]), graph.magnitude(operands[1]))
        elif op == "below":
            sizes[index] = graph.apply(op, *operands[:2], *map(size, operands[2:]))
        elif op in ("min", "max"):
            chosen = operands[:: 1 if op == "min" else -1]
            sizes[index] = graph.apply("below", *operands, *map(size, chosen))
        elif op in ("pow", "sqrt", "tanh") and _is_in_t(graph, index) and operands[0] in sizes:
            # A campaign's shape keeps about the relative error of its argument.
            own, argument = graph.magnitude(index), graph.magnitude(operands[0])
            kept = graph.apply("mul", graph.apply("div", own, argument), size(operands[0]))
            sizes[index] = graph.apply("below", graph.const(0.0), argument, kept, own)
    return list(map(size, roots))


def _reads_by_tap(graph: Graph, system: System) -> dict[Tap, list[int]]:
    """The `delayed` and `integral` nodes. Fixed taps come first."""
    found: dict[Tap, list[int]] = {}
    for index in graph.reachable([*system.rates, *system.varying_delays]):
        op, operands, _ = graph.nodes[index]
        if op in _PAST:
            found.setdefault(Tap(*operands[op == "integral" :]), []).append(index)
    order = sorted(found, key=lambda tap: (bool(graph.inputs[tap.length]), tap.length))
    return {tap: found[tap] for tap in order}


def _dear_terms_in_t(graph: Graph, rates: Sequence[int]) -> list[int]:
    def is_dear_term(index: int) -> bool:
        return _is_in_t(graph, index) and graph.nodes[index][0] not in _CHEAP

    return list(filter(is_dear_term, graph.reachable(rates, is_dear_term)))[:_MOST_FORCING]


def _leaves(graph: Graph, op: str, count: int) -> list[int]:
    return [graph.add(op, (), index) for index in range(count)]


@functools.lru_cache(maxsize=256)
def routine_of(system: System) -> Routine:
    graph, count = Graph(system.nodes), len(system.compartments)
    by_tap = _reads_by_tap(graph, system)
    reads = list(itertools.chain(*by_tap.values()))
    integrands = list(dict.fromkeys(graph.nodes[i][1][0] for i in graph.leaves(reads, "integral")))
    delayed = {graph.nodes[i][2] for i in graph.leaves(reads, "delayed")}
    kept = sorted(delayed | compartments_under(graph, integrands))
    lags, lag_slopes = (_leaves(graph, op, len(reads)) for op in ("lag", "lag slope"))
    states, tangents = _leaves(graph, "state", count), _leaves(graph, "tangent", count)
    clock, one = graph.add("time"), graph.const(1.0)

    sided = _Sided(graph, dict(zip(reads, lags, strict=True)), system)
    rates = sided.rewrite([*system.rates, *integrands])
    # As declared, a flow and its copy at a delay of zero cancel exactly.
    rates = rates if reads else list(simplified(graph, rates))
    delays = sided.rewrite([tap.length for tap in by_tap])
    triggers = [
        Gap(sided.trigger(train), GapKind.TRIGGER, (train.when,), number)
        for number, train in enumerate(system.pulses)
        if train.when is not None
    ]
    gaps = _classified(graph, [*sided.gaps, *triggers], delays)
    gap_nodes = [gap.node for gap in gaps]

    in_time = {clock: one, **dict(zip(states, rates, strict=False))}
    slope_of = dict(zip(lags, lag_slopes, strict=True))
    switches = [gap.node if gap.kind != GapKind.CAP else graph.const(0.0) for gap in gaps]
    can_slide = any(gap.kind < GapKind.CAP for gap in gaps)
    for delay, own in zip(delays, by_tap.values(), strict=True):
        pace = graph.apply("sub", one, *differentiate(graph, [delay], in_time))
        for lag in map(sided.new.__getitem__, own):
            in_time[lag] = graph.apply("mul", slope_of[lag], pace)
    drifts = differentiate(graph, switches, in_time)
    products = differentiate(graph, rates, {**dict(zip(states, tangents, strict=True)), **slope_of})
    summed = _gaps_in_integrands(graph, gaps, integrands)
    # Each section, as the first register of each kind that it writes and the nodes that go there.
    wanted: list[dict[str, list[int]]] = [
        {"rates": rates},
        {"gaps": gap_nodes},
        {"sizes": _sizes(graph, gap_nodes)},
        {"rates": rates, "gaps": drifts} if can_slide else {},
        {"rates": rates, "gaps": differentiate(graph, drifts, in_time)} if can_slide else {},
        {"rates": products},
        {"rates": _sizes(graph, rates)},
        {"integrands": integrands, "gaps": summed, "sizes": _sizes(graph, summed)},
        *({"delay": [delay]} if graph.inputs[delay] else {} for delay in delays),
        *(
            {"rates": [dict(train.updates).get(i, states[i]) for i in range(count)]}
            for train in system.pulses
        ),
    ]
    roots = [node for section in wanted for nodes in section.values() for node in nodes]
    constants = Constants(graph, roots)
    under = graph.reachable(roots, lambda index: graph.inputs[index] <= {"segment_time"})
    held = [index for index in under if graph.inputs[index] == {"segment_time"}]
    held = [index for index in held if index != graph.add("segment_time")]
    forcing = _dear_terms_in_t(graph, rates)
    layout: dict[str, Iterable[int | None]] = {
        "state": [*states, *[None] * len(integrands)],
        "rates": [None] * count,
        "integrands": [None] * len(integrands),
        "tangents": tangents,
        "lags": lags,
        "lag_slopes": lag_slopes,
        "delay": [None],
        "sides": [
            graph.add("cap" if GapKind.EDGE <= gap.kind <= GapKind.CAP else "side", (), number)
            for number, gap in enumerate(gaps)
        ],
        "gaps": [None] * len(gaps),
        "sizes": [None] * len(gaps),
        "time": [clock, *map(graph.add, ("segment_time", "ignores sides", "rounding"))],
        "held": held,
        "forcing": forcing,
        "constants": constants.nodes,
        "free": [],
    }
    first, occupants = {}, list[int | None]()
    for name, nodes in layout.items():
        first[name] = len(occupants)
        occupants += nodes
    homes = {node: register for register, node in enumerate(occupants) if node is not None}
    sections = []
    wanted[_HOLD:_HOLD] = [{"held": held}, {"forcing": forcing}]
    unforced = {node: homes[node] for node in homes.keys() - forcing}
    unheld = {node: homes[node] for node in unforced.keys() - held}
    at_hand = {_RATES: homes, _TANGENTS: homes, _HOLD: unheld}
    for place, section in enumerate(wanted):
        outputs = {first[name] + i: n for name in section for i, n in enumerate(section[name])}
        sections.append(tuple(lower(graph, outputs, at_hand.get(place, unforced), first["free"])))

    def number_of(read: int) -> int:
        op, operands, data = graph.nodes[read]
        return integrands.index(operands[0]) if op == "integral" else kept.index(data)

    return Routine(
        system=system,
        graph=graph,
        taps=tuple(by_tap),
        reads=tuple(tuple(map(number_of, own)) for own in by_tap.values()),
        kept=tuple(kept),
        integrands=tuple(integrands),
        gaps=tuple(gaps),
        margins_read_past=any("lag" in graph.inputs[node] for node in (*gap_nodes, *delays)),
        constants=constants,
        first_register=first,
        registers=max(first["free"], *(out + 1 for code in sections for _, out, _ in code)),
        sections=tuple(sections),
    )
