"""How far transmission can be raised, where it is a chance, as in -log(1 - beta)."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..equations.graph import CLOCKS, Graph
from ..equations.intervals import enclose
from ..equations.tracing import System
from .declaration import parameters_under

#: Logarithms of the factor: the largest that is tried, and how far short of the edge it stops.
LARGEST_LOG_R0, _MARGIN = 80.0, 1e-6
#: These leave an error well within the margin.
_HALVINGS = 32
#: Bounds on a sum of waves are only tight over a piece of the period. Without a period, the second
#: is a span of t that holds every season, in any unit.
_PIECES, ALL_TIME = np.linspace(0, 1, 65), 1e15

#: A term past whose zero a rate may have no value, have a pole or turn back; and its exponent,
#: which for a square is the term again.
Edge = tuple[int, int | None]


@functools.lru_cache(maxsize=256)
def edges_of(
    system: System, transmission: tuple[str, ...], rows: tuple[int, ...] = ()
) -> dict[str, tuple[Edge, ...]]:
    """By parameter, if it has any: those in the pulses and in these compartments' rates."""
    graph, found = system.graph, dict[str, tuple[Edge, ...]]()
    roots = [system.rates[index] for index in rows or system.people]
    roots += [system.nodes[index][1][0] for index in graph.leaves(roots, "integral")]
    roots += [node for train in system.pulses for _, node in train.updates]
    for op, operands, _ in (system.nodes[index] for index in graph.reachable(roots)):
        if op in ("log", "sqrt", "pow", "div") or (op == "mul" and operands[0] == operands[1]):
            term = operands[op == "div"]
            if graph.inputs[term] <= CLOCKS and graph.nodes[term][0] != "parameter":
                power = operands[1] if op == "pow" and not graph.inputs[operands[1]] else None
                for name in parameters_under(graph, [term]).intersection(transmission):
                    found[name] = (*found.get(name, ()), (term, term if op == "mul" else power))
    return found


def ceiling(
    graph: Graph, edges: tuple[Edge, ...], period: Any, scaled: Callable[[Any], Mapping[str, Any]]
) -> Any:
    """The largest factor, as a number or [member, 1]."""
    order = graph.reachable([node for edge in edges for node in edge if node is not None])
    pieces = period * _PIECES[:-1], period * _PIECES[1:]
    clocks = {node: pieces for node in order if graph.nodes[node][0] in CLOCKS}
    without = enclose(graph, order, scaled(0.0), clocks)

    def binds(term: int, power: int | None) -> Any:
        """A whole power has a value everywhere. Only that of a chance of escape is held."""
        if power is None:
            return True
        n = 2 if power == term else without[power][0]
        return (n < 0) | (n % 1 > 0) | (without[term][0] == 1)

    binding = [binds(*edge) for edge in edges]

    def signs(log_factor: Any) -> Any:
        bounds = enclose(graph, order, scaled(np.exp(log_factor)), clocks)
        sides = (np.sign(bounds[term][0]) + np.sign(bounds[term][1]) for term, _ in edges)
        own = np.broadcast_arrays(*map(np.multiply, sides, binding), np.atleast_1d(log_factor))
        return np.array(own[:-1])

    present = signs(-_MARGIN)  # a chance may be 1 already

    def holds(log_factor: Any) -> Any:
        """A term that takes both signs as it is sets no limit."""
        return ((signs(log_factor) * present > 0) | (present == 0)).all(axis=(0, -1))[..., None]

    if holds(LARGEST_LOG_R0).all():
        return np.inf
    reached = 0.0
    for step in LARGEST_LOG_R0 / 2 ** np.arange(1, _HALVINGS):
        reached = reached + step * holds(reached + step)
    limit = np.exp(np.maximum(reached - _MARGIN, 0))
    return limit.item() if limit.size == 1 else limit
