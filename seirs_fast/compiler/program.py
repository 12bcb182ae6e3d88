"""Compile traced equations into what the kernel runs."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable
from typing import Any

from ..equations.derivative import differentiate
from ..equations.graph import Graph
from ..equations.tracing import System
from .algebra import simplified
from .lags import Lags, extract_lags
from .lowering import Instruction, lower
from .terms import terms_in_time

# As in csrc/seirs.h.
SWITCHES, TERMS, RATES, CHANNELS, NODE, PULSES = range(6)
INFECTIOUS, DRIVER, CANCELLING = 1, 2, 4


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A tape, its registers' layout (see csrc/seirs.h), and the nodes that feed it."""

    system: System
    graph: Graph
    reads: Lags
    roles: tuple[int, ...]
    constants: tuple[int, ...]
    terms: tuple[int, ...]  # in t alone
    term_constants: tuple[int, ...]  # the places in `constants` of those that the terms read
    first_register: dict[str, int]
    registers: int
    sections: tuple[tuple[Instruction, ...], ...]
    remembered: tuple[int, ...]  # the compartments whose past the rates read
    depends_on_time: bool  # other than through piecewise

    @functools.cached_property
    def fingerprint(self) -> str:
        """Covers all that compiled code is made from, so only the same equations can match it."""
        shape = (
            self.sections[RATES:PULSES],
            self.first_register,
            self.reads.lags,
            [tap.decay is None for tap in self.reads.taps],
            [role & INFECTIOUS for role in self.roles],
        )
        return hashlib.sha256(repr(shape).encode()).hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        return compile_system, (self.system,)


def compartments_under(graph: Graph, roots: Iterable[int]) -> set[int]:
    """The compartments that the nodes read, now or in the past."""
    found = set()
    for index in graph.reachable(roots):
        op, operands, data = graph.nodes[index]
        if op in ("state", "delayed"):
            found.add(data)
        elif op == "integral":
            found |= compartments_under(graph, operands[:1])
    return found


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
            sources[compartment] |= compartments_under(graph, [value])
    drivers = closure(system.infectious, sources)
    return tuple(
        INFECTIOUS | DRIVER
        if index in system.infectious
        else DRIVER * (index in drivers)
        | CANCELLING * bool(graph.inputs[rate] & {"delayed", "integral"})
        for index, rate in enumerate(system.rates)
    )


@functools.lru_cache(maxsize=256)
def compile_system(system: System) -> Program:
    graph = Graph(system.nodes)
    reads = extract_lags(graph, system)
    simpler = simplified(graph, [*reads.rates, *reads.channels])
    reads = dataclasses.replace(
        reads, rates=simpler[: len(reads.rates)], channels=simpler[len(reads.rates) :]
    )
    count, channel_count = len(system.compartments), len(reads.channels)
    states = [graph.add("state", (), index) for index in range(count)]
    rates = [graph.add("rate", (), index) for index in range(count)]
    slopes = differentiate(graph, reads.channels, dict(zip(states, reads.rates, strict=True)))
    pulses = [
        [dict(train.updates).get(i, states[i]) for i in range(count)] for train in system.pulses
    ]
    roots = [*reads.rates, *reads.channels, *slopes, *(node for pulse in pulses for node in pulse)]

    def holds_still(index: int) -> bool:
        return graph.inputs[index] <= {"segment_time"}

    switched = [
        i for i in graph.reachable(roots, holds_still) if graph.inputs[i] == {"segment_time"}
    ]
    under = graph.reachable(roots, lambda index: not graph.inputs[index])
    constants = [index for index in under if not graph.inputs[index]]
    terms = terms_in_time(graph, reads.rates)
    under_terms = set(graph.reachable(terms, lambda index: not graph.inputs[index]))
    layout = {
        "state": states,
        "rate": rates,
        "lag": [graph.add("lag", (), index) for index in range(len(reads.lags))],
        "channel": [graph.add("channel", (), index) for index in range(2 * channel_count)],
        "term": [graph.add("term", (), index) for index in range(len(terms))],
        "time": [graph.add("time"), graph.add("segment_time")],
        "constant": constants,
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
        **dict(enumerate(reads.rates, first["rate"])),
        **dict(enumerate([*reads.channels, *slopes], first["channel"])),
    }
    sections += [
        section("rate", reads.rates),
        section("channel", reads.channels),
        tuple(lower(graph, node, homes, first["free"])),
        *(section("rate", pulse) for pulse in pulses),
    ]
    return Program(
        system=system,
        graph=graph,
        reads=reads,
        roles=_roles(system),
        constants=tuple(constants),
        terms=tuple(terms),
        term_constants=tuple(at for at, index in enumerate(constants) if index in under_terms),
        first_register=first,
        registers=max(first["free"], *(out + 1 for code in sections for _, out, _ in code)),
        sections=tuple(sections),
        remembered=tuple(sorted(compartments_under(graph, reads.channels))),
        depends_on_time=any("time" in graph.inputs[rate] for rate in reads.rates),
    )
