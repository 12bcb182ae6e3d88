"""How far transmission can be raised, where it is a chance, as in -log(1 - beta)."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..equations.graph import CLOCKS
from ..equations.intervals import enclose
from ..equations.tracing import System
from .declaration import parameters_under

#: Logarithms of the factor: the largest that is tried, and how far short of the edge it stops.
LARGEST_LOG_R0, _MARGIN = 80.0, 1e-6
#: These leave an error well within the margin.
_HALVINGS = 32
#: A span of t that holds every season, in any unit.
_ALL_TIME = (0.0, 1e15)


@functools.lru_cache(maxsize=64)
def _edges(system: System, transmission: tuple[str, ...]) -> tuple[int, ...]:
    """Terms in transmission, past whose zero a rate has no value, has a pole, or turns back."""
    graph, found = system.graph, set[int]()
    roots = [system.rates[index] for index in system.people]
    roots += [system.nodes[index][1][0] for index in graph.leaves(roots, "integral")]
    roots += [node for train in system.pulses for _, node in train.updates]
    for op, operands, _ in (system.nodes[index] for index in graph.reachable(roots)):
        if op in ("log", "sqrt", "pow") or (op == "mul" and operands[0] == operands[1]):
            found.add(operands[0])
        elif op == "div":
            found.add(operands[1])
    return tuple(
        node
        for node in found
        if graph.inputs[node] <= CLOCKS
        and graph.nodes[node][0] != "parameter"
        and parameters_under(graph, [node]).intersection(transmission)
    )


def ceiling(
    system: System, transmission: tuple[str, ...], scaled: Callable[[Any], Mapping[str, Any]]
) -> Any:
    """The largest factor, as a number or one for each member. None if the equations set none."""
    if not (edges := _edges(system, transmission)):
        return None
    graph, order = system.graph, system.graph.reachable(edges)
    clocks = {node: _ALL_TIME for node in order if graph.nodes[node][0] in CLOCKS}

    def signs(log_factor: Any) -> Any:
        bounds = enclose(graph, order, scaled(np.exp(log_factor)), clocks)
        sides = (np.sign(bounds[edge][0]) + np.sign(bounds[edge][1]) for edge in edges)
        return np.array(np.broadcast_arrays(*sides, log_factor)[:-1])

    present = signs(-_MARGIN)  # a chance may be 1 already

    def holds(log_factor: Any) -> Any:
        """A term that takes both signs as it is sets no limit."""
        return ((signs(log_factor) * present > 0) | (present == 0)).all(axis=0)

    if holds(LARGEST_LOG_R0).all():
        return None
    reached = np.zeros(present.shape[1:])
    for step in LARGEST_LOG_R0 / 2 ** np.arange(1, _HALVINGS):
        reached = reached + step * holds(reached + step)
    return np.exp(np.maximum(reached - _MARGIN, 0))
