"""What the equations' flows say about each compartment: who carries infection, who only counts."""

import collections
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .graph import ARITHMETIC, CLOCKS, Graph
from .tracing import System

#: A product of varying nodes, with a negative number for one that divides; and its coefficient.
Flows = dict[tuple[int, ...], float]
_MOST_FLOWS_IN_A_PRODUCT = 256
#: Along a longer chain, as of ages, a trial also takes what the others have reached.
_SHORT_CHAIN = 4
#: Deaths take a little from most flows, so those that people follow balance only to this share.
_BALANCE = 0.1


def _generic(count: int) -> NDArray[np.float64]:
    """Numbers between 0 and 1 that satisfy no equation by chance."""
    return 0.1 + 0.8 * np.sqrt(np.arange(count) + np.pi) % 0.8


def _generic_parameters(graph: Graph) -> dict[str, float]:
    names = [data for op, _, data in graph.nodes if op == "parameter"]
    return dict(zip(names, _generic(len(names)).tolist(), strict=True))


def _switched_on(graph: Graph, roots: list[int], parameters: Mapping[str, float]) -> list[int]:
    """The roots with each flow that some time or some parameters turn on, and without integrals."""
    roots = graph.substitute(
        roots, {i: graph.nodes[i][1][0] for i in graph.leaves(roots, "integral")}
    )

    def is_stateless(index: int) -> bool:
        return graph.inputs[index] <= CLOCKS

    order = graph.reachable(roots, is_stateless)
    fixed = [i for i in order if not graph.inputs[i] and graph.nodes[i][0] in ARITHMETIC]
    values = graph.evaluate(fixed, parameters)
    off = {i for i, value in zip(fixed, values, strict=True) if not 0 < abs(value) < math.inf}
    new: dict[int, int] = {}
    for index, number in zip(order, _generic(len(order)).tolist(), strict=True):
        op, operands, _ = graph.nodes[index]
        if is_stateless(index):
            new[index] = graph.const(number) if graph.inputs[index] or index in off else index
        elif op == "below" and all(map(is_stateless, operands[:2])):
            first = graph.apply("mul", graph.const(number), new[operands[2]])
            new[index] = graph.apply("add", first, new[operands[3]])
        else:
            new[index] = (
                graph.apply(op, *map(new.__getitem__, operands)) if op in ARITHMETIC else index
            )
    return [new[root] for root in roots]


def _inflows(system: System, filled: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """[compartment, trial]: where something can arrive, if only the filled ones hold anything.

    Trial i holds compartment i, and all hold the same others. It ends once it reaches infection.
    """
    graph = Graph(system.nodes)
    targets = [*enumerate(system.rates), *(u for train in system.pulses for u in train.updates)]
    parameters = _generic_parameters(graph)
    roots = _switched_on(graph, [node for _, node in targets], parameters)
    reads = [*graph.leaves(roots, "state"), *graph.leaves(roots, "delayed")]
    levels = _generic(2 * len(filled)).reshape(2, -1, 1)
    filled, pending, infectious = filled.copy(), np.arange(len(filled)), list(system.infectious)
    for rounds in itertools.count():
        pending = pending[~filled[infectious][:, pending].any(axis=0)]
        if not len(pending):
            break
        reached = filled[:, pending]
        held = levels * reached
        given = {i: held[int(graph.nodes[i][0] == "state"), graph.nodes[i][2]] for i in reads}
        for (target, _), value in zip(
            targets, graph.evaluate(roots, parameters, given), strict=True
        ):
            reached[target] |= np.abs(value) > 0
        if rounds >= _SHORT_CHAIN:
            reached |= filled.astype(np.float32) @ reached > 0
        has_grown = (reached != filled[:, pending]).any(axis=0)
        filled[:, pending], pending = reached, pending[has_grown]
    return filled


def carriers(system: System) -> set[int]:
    """The infectious compartments, and those from which infection can come back, such as E."""
    infectious, each = list(system.infectious), np.eye(len(system.rates), dtype=bool)
    if not infectious:
        return set()
    alone = _inflows(system, each)
    harmless = [i for i in system.people if not alone[infectious, i].any()]
    if not harmless:  # cases are imported, or all compartments are infected
        return set(infectious)
    with_susceptibles = _inflows(system, each | alone[:, harmless[:1]])
    return set(np.flatnonzero(with_susceptibles[infectious].any(axis=0)).tolist())


def _expanded(graph: Graph, roots: Iterable[int], parameters: Mapping[str, Any]) -> list[Flows]:
    """Each root as a sum of products."""
    roots = list(roots)
    order = graph.reachable(roots, lambda index: not graph.inputs[index])
    fixed = [
        index for index in order if not (graph.inputs[index] or graph.nodes[index][0] == "table")
    ]
    values = graph.evaluate(fixed, parameters)
    found: dict[int, Flows] = {i: {(): float(v)} for i, v in zip(fixed, values, strict=True)}
    for index in (index for index in order if graph.inputs[index]):
        op, operands, _ = graph.nodes[index]
        parts = [found[operand] for operand in operands if operand in found]
        flows: Flows = collections.defaultdict(float)
        if op == "div":
            is_fixed = not graph.inputs[operands[1]] and parts[1][()]
            parts[1] = {(): 1 / parts[1][()]} if is_fixed else {(-1 - operands[1],): 1.0}
        if op in ("add", "sub", "neg"):
            for place, part in enumerate(parts, 1):
                for key, value in part.items():
                    flows[key] += -value if op != "add" and place == len(parts) else value
        elif op in ("mul", "div") and math.prod(map(len, parts)) <= _MOST_FLOWS_IN_A_PRODUCT:
            for left, a in parts[0].items():
                for right, b in parts[1].items():
                    flows[tuple(sorted(left + right))] += a * b
        else:
            flows[(index,)] = 1.0
        found[index] = flows
    return [{key: value for key, value in found[root].items() if value} for root in roots]


def timed_stays(system: System) -> set[int]:
    """The compartments with a delayed outflow."""
    graph = system.graph
    rates = _expanded(graph, system.rates, _generic_parameters(graph))
    return {
        index
        for index, flows in enumerate(rates)
        for key, value in flows.items()
        if value < 0 and any(i >= 0 and graph.inputs[i] & {"delayed", "integral"} for i in key)
    }


def _flows_of(system: System, parameters: Mapping[str, Any]) -> list[dict[Any, float]]:
    """For each compartment, what its rate and each pulse bring it."""
    graph = Graph(system.nodes)
    flows: list[dict[Any, float]] = [dict(f) for f in _expanded(graph, system.rates, parameters)]
    for number, train in enumerate(system.pulses):
        gains = [graph.apply("sub", new, graph.add("state", (), i)) for i, new in train.updates]
        for (index, _), gain in zip(
            train.updates, _expanded(graph, gains, parameters), strict=True
        ):
            flows[index].update({(key, number): value for key, value in gain.items()})
    return flows


def undeclared_counters(system: System, parameters: Mapping[str, Any]) -> list[int]:
    """Compartments that only gain, and whose gain is nobody's loss.

    The recovered of a closed population only gain too, but without them people would go missing.
    """
    flows = _flows_of(system, parameters)
    sinks = [
        index
        for index in system.people
        if index not in system.infectious and min(flows[index].values(), default=0) > 0
    ]
    others, found = [flows[index] for index in system.people if index not in sinks], []

    def is_unpaid(key: Any) -> bool:
        amounts = [flow.get(key, 0.0) for flow in others]
        return abs(sum(amounts)) <= _BALANCE * -min([0.0, *amounts]) or min([0.0, *amounts]) == 0

    for index in sinks:
        if others and all(map(is_unpaid, flows[index])):
            found.append(index)
        else:
            others.append(flows[index])
    return found
