"""Compile traced equations into what the kernel runs."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable
from typing import Any

from ..equations.derivative import differentiate
from ..equations.flows import carriers, timed_stays
from ..equations.graph import Graph, compartments_under
from ..equations.tracing import System
from .algebra import simplified, with_shared_inverses, with_shared_powers
from .constants import Constants
from .lags import Lags, extract_lags
from .lowering import Instruction, lower
from .terms import terms_in_time

# As in csrc/seirs.h.
SWITCHES, TERMS, RATES, CHANNELS, NODE, FLOWS, PULSES = range(7)
INFECTIOUS, DRIVER, CANCELLING, COUNTER, CARRIER, TIMED, SIGNED = 1, 2, 4, 8, 16, 32, 64
#: Of the fixed terms of a kink: more than rounding adds up to, and far too little to matter.
_LEEWAY = 1e-11


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A tape, its registers' layout (see csrc/seirs.h), and the nodes that feed it."""

    system: System
    graph: Graph
    reads: Lags
    roles: tuple[int, ...]
    sensors: int  # hidden compartments after the model's own: see csrc/lanes/kinks.h
    integrates_kink: bool
    may_switch: bool
    constants: Constants
    terms: tuple[int, ...]  # in t alone
    term_constants: tuple[int, ...]  # the places in `constants` of those that the terms read
    first_register: dict[str, int]
    registers: int
    sections: tuple[tuple[Instruction, ...], ...]
    remembered: tuple[int, ...]  # the compartments whose past the rates read
    depends_on_time: bool  # other than through one-off switches

    @property
    def stepped_roles(self) -> tuple[int, ...]:
        """Of all that the RK4 loop steps."""
        return self.roles + (0,) * self.sensors

    @functools.cached_property
    def judged_roles(self) -> tuple[int, ...]:
        """With those that only outcomes need, which take longer to find."""
        infected = carriers(self.system)
        timed = infected & timed_stays(self.system) if infected and self.reads.lags else set()
        return tuple(
            role | CARRIER * (index in infected) | TIMED * (index in timed)
            for index, role in enumerate(self.stepped_roles)
        )

    @functools.cached_property
    def has_thresholds(self) -> bool:
        """Whether the rates have a kink in the state, or a pulse is no polynomial in it."""
        graph = self.system.graph
        maps = [value for train in self.system.pulses for _, value in train.updates]
        ops = {graph.nodes[i][0] for i in graph.reachable(maps) if "state" in graph.inputs[i]}
        is_plain = ops <= {"state", "add", "sub", "neg", "mul", "div"}
        return bool(self.sensors) or not is_plain or _may_switch(graph, maps)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Covers all that compiled code is made from, so only the same equations can match it."""
        shape = (
            self.sections[RATES:PULSES],
            self.first_register,
            self.reads.lags,
            [tap.decay is None for tap in self.reads.taps],
            [role & INFECTIOUS for role in self.stepped_roles],
        )
        return hashlib.sha256(repr(shape).encode()).hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        return compile_system, (self.system,)


def closure(start: Iterable[int], neighbours: list[set[int]]) -> set[int]:
    found, pending = set(), list(start)
    while pending:
        if (index := pending.pop()) not in found:
            found.add(index)
            pending += neighbours[index]
    return found


def _roles(system: System) -> tuple[int, ...]:
    graph = system.graph
    sources = [compartments_under(graph, [rate]) for rate in system.rates]
    for train in system.pulses:
        for compartment, value in train.updates:
            causes = [value] if train.when is None else [value, train.when]
            sources[compartment] |= compartments_under(graph, causes)
    drivers = closure(system.infectious, sources) - set(system.counters)
    return tuple(
        INFECTIOUS | DRIVER
        if index in system.infectious
        else DRIVER * (index in drivers)
        | COUNTER * (index in system.counters)
        | SIGNED * (index in system.signed)
        | CANCELLING * bool(graph.inputs[rate] & {"delayed", "integral"})
        for index, rate in enumerate(system.rates)
    )


def _kink_gaps(graph: Graph, roots: Iterable[int]) -> list[int]:
    """The difference of the two sides of each minimum or maximum that reads the state."""
    kinks = [
        index
        for index in graph.reachable(roots)
        if graph.nodes[index][0] in ("min", "max") and graph.inputs[index] & {"state", "lag"}
    ]
    gaps = dict.fromkeys(graph.apply("sub", *graph.nodes[kink][1]) for kink in kinks)
    return [graph.apply("add", gap, _leeway(graph, gap)) for gap in gaps]


def _leeway(graph: Graph, gap: int) -> int:
    """Keeps rounding from crossing a guard that sits on its kink, as maximum(sum(x), 1) does."""

    def is_term(index: int) -> bool:
        return not graph.inputs[index] or graph.nodes[index][0] not in ("add", "sub", "neg")

    size = graph.const(0.0)
    for term in graph.reachable([gap], is_term):
        if not graph.inputs[term]:
            size = graph.apply("add", size, graph.magnitude(term))
    return graph.apply("mul", graph.const(_LEEWAY), size)


def _may_switch(graph: Graph, roots: Iterable[int]) -> bool:
    """Whether the state stands in a denominator, or in a function that can be steep."""
    return any(
        graph.inputs[operand] & {"state", "lag"}
        for op, operands, _ in (graph.nodes[index] for index in graph.reachable(roots))
        if op in ("div", "exp", "pow", "sqrt", "log", "tanh")
        for operand in (operands[1:] if op == "div" else operands)
    )


def _delayed_flows(graph: Graph, reads: Lags, rate: int) -> int:
    """The size of the delayed flows in a rate, if the past were as the present."""
    total, present = graph.const(0.0), {}
    for index in graph.leaves([rate], "lag"):
        (slope,) = differentiate(graph, [rate], {index: graph.const(1.0)})
        flow = graph.apply("mul", slope, index)
        total = graph.apply("add", total, graph.magnitude(flow))
        channel, tap = reads.lags[graph.nodes[index][2]]
        is_summed = reads.taps[tap].decay is not None and reads.taps[tap].density is None
        weight = reads.taps[tap].length if is_summed else graph.const(1.0)
        present[index] = graph.apply("mul", weight, reads.channels[channel])
    clocks = dict.fromkeys((graph.add("time"), graph.add("segment_time")), graph.const(0.0))
    return graph.substitute([total], {**present, **clocks})[0]


@functools.lru_cache(maxsize=256)
def compile_system(system: System) -> Program:
    graph = Graph(system.nodes)
    reads = extract_lags(graph, system)
    # As declared: the adaptive driver also reads a compartment that cancels, as in N - R.
    remembered = tuple(sorted(compartments_under(graph, reads.channels)))
    simpler = simplified(graph, [*reads.rates, *reads.channels])
    reads = dataclasses.replace(
        reads, rates=simpler[: len(reads.rates)], channels=simpler[len(reads.rates) :]
    )
    roles, gaps = _roles(system), _kink_gaps(graph, [*reads.rates, *reads.channels])
    stepped = [*reads.rates, *gaps]
    flows = {
        index: _delayed_flows(graph, reads, rate)
        for index, rate in enumerate(reads.rates)
        if roles[index] & CANCELLING
    }
    count, channel_count = len(stepped), len(reads.channels)
    states = [graph.add("state", (), index) for index in range(count)]
    rates = [graph.add("rate", (), index) for index in range(count)]
    slopes = differentiate(graph, reads.channels, dict(zip(states, stepped, strict=True)))
    slopes = with_shared_powers(graph, slopes, reads.channels)
    pulses = [dict(train.updates) for train in system.pulses]
    changes = [value for some in (flows, *pulses) for value in some.values()]
    at_stage = with_shared_inverses(graph, stepped)
    at_node = with_shared_inverses(graph, [*stepped, *reads.channels, *slopes])
    roots = [*at_stage, *at_node, *reads.channels, *changes]

    def holds_still(index: int) -> bool:
        return graph.inputs[index] <= {"segment_time"}

    switched = [
        i for i in graph.reachable(roots, holds_still) if graph.inputs[i] == {"segment_time"}
    ]
    constants = Constants(graph, roots)
    terms = terms_in_time(graph, stepped)
    under_terms = set(graph.reachable(terms, lambda index: not graph.inputs[index]))
    layout = {
        "state": states,
        "rate": rates,
        "lag": [graph.add("lag", (), index) for index in range(len(reads.lags))],
        "channel": [graph.add("channel", (), index) for index in range(2 * channel_count)],
        "term": [graph.add("term", (), index) for index in range(len(terms))],
        "time": [graph.add("time"), graph.add("segment_time")],
        "constant": list(constants.nodes),
    }
    homes: dict[int, int] = {}
    first: dict[str, int] = {}
    for name, nodes in layout.items():
        first[name] = len(homes)
        homes.update(zip(nodes, range(len(homes), len(homes) + len(nodes)), strict=True))
    first["switch"] = len(homes)
    first["free"] = len(homes) + len(switched)

    def section(name: str, nodes: Iterable[int]) -> tuple[Instruction, ...]:
        return tuple(lower(graph, dict(enumerate(nodes, first[name])), homes, first["free"]))

    sections = [section("switch", switched)]
    homes.update({node: register for register, node in enumerate(switched, first["switch"])})
    sections.append(section("term", terms))
    homes.update({node: register for register, node in enumerate(terms, first["term"])})
    node = {
        **dict(enumerate(at_node[:count], first["rate"])),
        **dict(enumerate(at_node[count:], first["channel"])),
    }
    sections += [
        section("rate", at_stage),
        section("channel", reads.channels),
        tuple(lower(graph, node, homes, first["free"])),
        *(
            tuple(lower(graph, {first["rate"] + i: some[i] for i in some}, homes, first["free"]))
            for some in (flows, *pulses)
        ),
    ]
    return Program(
        system=system,
        graph=graph,
        reads=reads,
        roles=roles,
        sensors=len(gaps),
        may_switch=_may_switch(graph, [*reads.rates, *reads.channels]),
        integrates_kink=bool(_kink_gaps(graph, reads.channels)),
        constants=constants,
        terms=tuple(terms),
        term_constants=tuple(
            at for at, index in enumerate(constants.nodes) if index in under_terms
        ),
        first_register=first,
        registers=max(first["free"], *(out + 1 for code in sections for _, out, _ in code)),
        sections=tuple(sections),
        remembered=remembered,
        depends_on_time=system.has_repeating_switches
        or any("time" in graph.inputs[i] for i in (*reads.rates, *system.varying_delays)),
    )
