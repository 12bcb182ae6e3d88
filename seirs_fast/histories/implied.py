"""Integrals over the past, for the starts that it implies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from .._checks import Floats
from ..engine.problem import columns
from ..engine.tabulate import density_values, tabulate_density
from ..equations.graph import compartments_under
from ..equations.tracing import System
from .bases import merge_knots
from .pasts import Pasts

_POINTS = 8
_ROOTS, _WEIGHTS = legendre.leggauss(_POINTS)
# Row j integrates the polynomial through the points from point j to the panel's end.
_TAILS = -legendre.legval(
    _ROOTS, legendre.legint(np.linalg.inv(legendre.legvander(_ROOTS, _POINTS - 1)), lbnd=1)
).T
_MOST_PANELS = 1 << 14
_VALUES_AT_ONCE = 1 << 16


def reaches(system: System, roots: list[int], parameters: Mapping[str, Any]) -> dict[str, float]:
    """How far back the nodes read each compartment, for the member that reads furthest."""
    graph, found = system.graph, dict[str, float]()
    for index in graph.reachable(roots):
        op, operands, data = graph.nodes[index]
        if op == "delayed" and graph.inputs[operands[0]]:  # only a run shows how far it goes
            inner = {system.compartments[data]: 0.0, **reaches(system, [*operands], parameters)}
            found.update({name: max(found.get(name, 0.0), inner[name]) for name in inner})
        elif op in ("delayed", "integral"):
            (length,) = graph.evaluate([operands[op == "integral"]], parameters)
            length = length if isinstance(length, float) else float(np.max(length))
            for compartment in compartments_under(graph, [index]):
                name = system.compartments[compartment]
                found[name] = max(found.get(name, 0.0), length)
    return found


def read_past(
    system: System, index: int, pasts: Pasts, parameters: Mapping[str, Any], count: int
) -> Floats:
    """The value of a `delayed` or `integral` node at the start, for each member."""
    op, operands, data = system.nodes[index]
    if op == "delayed":
        (delay,) = system.graph.evaluate(operands, parameters)
        return pasts.at(system.compartments[data], np.reshape(delay, (1, -1)))[0]
    edges = _panel_edges(system, index, pasts, parameters)

    def on(members: Any, parts: int) -> Floats:
        values = {name: columns(value, members) for name, value in parameters.items()}
        return _integrate(system, index, pasts.take(members), values, edges, parts)

    result, pending, parts = np.full(count, np.nan), np.arange(count), 1
    while len(pending) and (parts <= 2 or parts * len(edges) <= _MOST_PANELS):
        previous = result[pending]
        slab = max(_VALUES_AT_ONCE // (parts * len(edges) * _POINTS), 1)
        for first in range(0, len(pending), slab):
            result[pending[first : first + slab]] = on(pending[first : first + slab], parts)
        # Halving gains a factor of 2^16 where the past is smooth, so this leaves about 1e-13.
        with np.errstate(invalid="ignore"):
            change = np.abs(result[pending] - previous)
        pending, parts = pending[(parts == 1) | (change > 1e-8 * np.abs(previous))], 2 * parts
    return result


def _panel_edges(system: System, index: int, pasts: Pasts, parameters: Mapping[str, Any]) -> Floats:
    graph, operands = system.graph, system.nodes[index][1]
    longest = float(np.max(graph.evaluate(operands[1:2], parameters)[0]))
    names = [system.compartments[i] for i in compartments_under(graph, [index])]
    ages = pasts.end - merge_knots([pasts.bases[name].knots() for name in names])[0]
    if len(operands) > 3 and longest:
        first_member = {name: np.ravel(value)[0] for name, value in parameters.items()}
        table = tabulate_density(graph, operands[3], first_member, longest)
        if len(table.edges) > 12:
            wide = np.append(np.diff(table.edges) > 1e-8 * longest, False)
            ages = np.concatenate([ages, table.edges[wide], table.kinks])
    return np.unique(np.concatenate([[0], ages[(ages > 0) & (ages < longest)], [longest or 1]]))


def _integrate(
    system: System,
    index: int,
    pasts: Pasts,
    parameters: Mapping[str, Any],
    edges: Floats,
    parts: int,
) -> Floats:
    graph, (_, operands, survival) = system.graph, system.nodes[index]
    length, decay = graph.evaluate(operands[1:3], parameters)
    edges = np.minimum(edges[:, None], length)
    halves = np.repeat(np.diff(edges, axis=0) / (2 * parts), parts, axis=0)[:, None]
    starts = np.repeat(edges[:-1], parts, axis=0)[:, None]
    starts = starts + 2 * halves * (np.arange(len(starts)) % parts)[:, None, None]
    ages = starts + halves * (1 + _ROOTS[:, None])  # [panel, point, member]
    weights = halves * _WEIGHTS[:, None]
    with np.errstate(all="ignore"):
        if len(operands) > 3:
            density = density_values(
                graph, operands[3], parameters, np.where(length > 0, ages, 1.0)
            )
            masses = (weights * density).sum(axis=1, keepdims=True)
            if survival:
                later = np.cumsum(masses[::-1], axis=0)[::-1] - masses
                density = later + halves * np.einsum("jk,pkm->pjm", _TAILS, density)
            # With no length, a density is all at age 0, and nobody is waiting.
            at_once = 0.0 if survival else 1 / (len(ages) * _POINTS)
            weights = np.where(length > 0, weights * density / masses.sum(axis=0), at_once)
        weights = weights * np.exp(-decay * ages)
        flat_ages = ages.reshape(-1, ages.shape[-1])
        states = {
            leaf: pasts.at(system.compartments[graph.nodes[leaf][2]], flat_ages)
            for leaf in graph.leaves(operands[:1], "state")
        }
        (integrand,) = graph.evaluate(operands[:1], parameters, states)
        return (weights.reshape(-1, weights.shape[-1]) * integrand).sum(axis=0)
