"""Compile traced equations for the adaptive driver. csrc/adaptive/adaptive.h describes the form."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Iterable, Sequence

from ..equations.derivative import differentiate
from ..equations.graph import Graph, compartments_under
from ..equations.tracing import System
from .algebra import simplified
from .constants import Constants
from .gaps import Gap, GapKind, Sided, classified, gaps_in_integrands
from .lags import Tap
from .lowering import Instruction, lower
from .sizes import flows_of, is_in_t, sizes_of

#: The places of SF_FIND_RATES, SF_FIND_TANGENTS, SF_HOLD and SF_FIND_FORCING in the sections.
_RATES, _TANGENTS, _HOLD, _FORCING = 0, 5, 8, 9
#: An implicit step keeps so many dear terms in t on the stack, for all its iterations.
_MOST_FORCING = 32
_CHEAP = frozenset(("add", "sub", "mul", "neg", "min", "max", "below", "time"))
_PAST = frozenset(("delayed", "integral"))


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
        return is_in_t(graph, index) and graph.nodes[index][0] not in _CHEAP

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

    sided = Sided(graph, dict(zip(reads, lags, strict=True)), system)
    rates = sided.rewrite([*system.rates, *integrands])
    # As declared, a flow and its copy at a delay of zero cancel exactly.
    rates = rates if reads else list(simplified(graph, rates))
    delays = sided.rewrite([tap.length for tap in by_tap])
    triggers = [
        Gap(sided.trigger(train), GapKind.TRIGGER, (train.when,), number)
        for number, train in enumerate(system.pulses)
        if train.when is not None
    ]
    gaps = classified(graph, [*sided.gaps, *triggers], delays)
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
    summed = gaps_in_integrands(graph, gaps, integrands)
    # Each section, as the first register of each kind that it writes and the nodes that go there.
    wanted: list[dict[str, list[int]]] = [
        {"rates": rates},
        {"gaps": gap_nodes},
        {"sizes": sizes_of(graph, gap_nodes)},
        {"rates": rates, "gaps": drifts} if can_slide else {},
        {"rates": rates, "gaps": differentiate(graph, drifts, in_time)} if can_slide else {},
        {"rates": products},
        {"rates": flows_of(graph, rates)},
        {"integrands": integrands, "gaps": summed, "sizes": sizes_of(graph, summed)},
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
