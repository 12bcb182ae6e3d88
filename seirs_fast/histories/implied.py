"""Integrals over the past, for the starts that it implies."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from .._checks import Floats
from ..engine.problem import Indices, columns
from ..engine.tabulate import density_values, mean_over_pole, tabulate_density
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
#: Switches are sought between these shares of the length, then bracketed to its rounding.
_PROBES, _HALVINGS = np.linspace(1e-15, 1, 257), 44
#: Each search finds one switch between two probes, and may show more beside it.
_ROUNDS = 4
#: More are a curve through many points, whose kinks are slight and slow to find.
_MOST_SWITCHES = 32
#: Which branch an operation takes, from its first operands.
_BRANCHES: dict[str, Callable[..., Any]] = {
    "below": np.less,
    "min": np.less,
    "max": np.less,
    "lookup": lambda x, table: table.edges.searchsorted(x, "right"),
}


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
    switches = [
        node
        for node in system.graph.reachable([operands[0], *operands[3:]])
        if system.nodes[node][0] in _BRANCHES and system.graph.inputs[node]
    ]
    if len(switches) > _MOST_SWITCHES:
        switches = []

    def of(members: Indices) -> tuple[Pasts, dict[str, Any]]:
        return pasts.take(members), {name: columns(v, members) for name, v in parameters.items()}

    result, cuts = np.full(count, np.nan), edges[:, None]
    for pending in _slabs(np.arange(count), len(_PROBES) + len(edges) if switches else 1):
        first, parts = pending[0], 1
        if switches:
            cuts = _with_switches(system, index, switches, *of(pending), edges)
        while len(pending) and (parts <= 2 or parts * len(edges) <= _MOST_PANELS):
            previous = result[pending]
            for slab in _slabs(pending, parts * len(cuts) * _POINTS):
                result[slab] = _integrate(
                    system, index, *of(slab), columns(cuts, slab - first), parts
                )
            # Halving gains a factor of 2^16 where the past is smooth, so this leaves about 1e-13.
            with np.errstate(invalid="ignore"):
                change = np.abs(result[pending] - previous)
            # A narrow density that all the points miss gives NaN, which more of them mend.
            pending, parts = pending[~(change <= 1e-8 * np.abs(previous))], 2 * parts
    return result


def _slabs(members: Indices, values_each: int) -> list[Indices]:
    size = max(_VALUES_AT_ONCE // values_each, 1)
    return [members[first : first + size] for first in range(0, len(members), size)]


def _panel_edges(system: System, index: int, pasts: Pasts, parameters: Mapping[str, Any]) -> Floats:
    graph, operands = system.graph, system.nodes[index][1]
    longest = float(np.max(graph.evaluate(operands[1:2], parameters)[0]))
    names = [system.compartments[i] for i in compartments_under(graph, [index])]
    ages = pasts.end - merge_knots([pasts.bases[name].knots() for name in names])[0]
    if len(operands) > 3 and longest:
        # One member's pieces serve all, so it is one with a pole if any has.
        density = functools.partial(density_values, graph, operands[3], parameters)
        chosen = np.isnan(mean_over_pole(density, np.full(1, longest), longest)).argmin()
        member = {name: np.take(value, chosen, mode="clip") for name, value in parameters.items()}
        table = tabulate_density(graph, operands[3], member, longest)
        if len(table.edges) > 12:
            wide = np.append(np.diff(table.edges) > 1e-8 * longest, False)
            ages = np.concatenate([ages, table.edges[wide], table.kinks])
    return np.unique(np.concatenate([[0], ages[(ages > 0) & (ages < longest)], [longest or 1]]))


def _states(system: System, index: int, pasts: Pasts, ages: Floats) -> dict[int, Floats]:
    """What an integrand reads, at ages [age, member or 1]."""
    graph = system.graph
    return {
        leaf: pasts.at(system.compartments[graph.nodes[leaf][2]], ages)
        for leaf in graph.leaves(system.nodes[index][1][:1], "state")
    }


def _with_switches(
    system: System,
    index: int,
    switches: list[int],
    pasts: Pasts,
    parameters: Mapping[str, Any],
    edges: Floats,
) -> Floats:
    """[edge, member or 1], with the ages at which each member's integrand or density switches.

    Halving converges slowly across a jump, and cannot see one that is near a panel's end.
    """
    graph, nodes = system.graph, [system.nodes[node] for node in switches]
    roots = [operand for _, operands, _ in nodes for operand in operands[:2]]

    def branches(ages: Floats) -> Floats:
        """[switch, age, member or 1]."""
        given = _states(system, index, pasts, ages) | dict.fromkeys(
            graph.leaves(roots, "age"), ages
        )
        found = dict(zip(roots, graph.evaluate(roots, parameters, given), strict=True))
        taken = [_BRANCHES[op](*(found[i] for i in operands[:2])) for op, operands, _ in nodes]
        return np.array(np.broadcast_arrays(ages, *taken)[1:], float)

    (length,) = graph.evaluate(system.nodes[index][1][1:2], parameters)
    probes = np.minimum(np.union1d(edges[1:], edges[-1] * _PROBES)[:, None], length)
    cuts = edges[:, None]
    for _ in range(_ROUNDS):
        is_open = np.diff(probes, axis=0) > 1e-14 * edges[-1]
        changes = np.diff(branches(probes), axis=1).any(axis=0) & is_open
        if not changes.any():
            break
        cells = np.argsort(~changes, axis=0, kind="stable")[: changes.sum(axis=0).max()]
        low, high = (np.take_along_axis(ends, cells, 0) for ends in (probes[:-1], probes[1:]))
        first = branches(low)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_same = (branches(middle) == first).all(axis=0)
            low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
        # A member with fewer switches than another gets empty panels at its end.
        low, high = np.where(np.take_along_axis(changes, cells, 0), [low, high], length)
        probes, cuts = _merged(probes, np.vstack([low, high])), _merged(cuts, high)
    return cuts


def _merged(ages: Floats, own: Floats) -> Floats:
    return np.sort(np.vstack([np.broadcast_to(ages, (len(ages), own.shape[1])), own]), axis=0)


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
    edges = np.minimum(edges, length)
    halves = np.repeat(np.diff(edges, axis=0) / (2 * parts), parts, axis=0)[:, None]
    starts = np.repeat(edges[:-1], parts, axis=0)[:, None]
    starts = starts + 2 * halves * (np.arange(len(starts)) % parts)[:, None, None]
    ages = starts + halves * (1 + _ROOTS[:, None])  # [panel, point, member]
    weights = halves * _WEIGHTS[:, None]
    with np.errstate(all="ignore"):
        if len(operands) > 3:
            density_at = functools.partial(density_values, graph, operands[3], parameters)
            ages_read, *spans = (
                np.where(length > 0, x, 1.0) for x in (ages, 2 * halves[0], length)
            )
            density, mean = density_at(ages_read), mean_over_pole(density_at, *spans)
            density[0] = np.where(np.isnan(mean), density[0], mean)
            masses = (weights * density).sum(axis=1, keepdims=True)
            if survival:
                later = np.cumsum(masses[::-1], axis=0)[::-1] - masses
                density = later + halves * np.einsum("jk,pkm->pjm", _TAILS, density)
            # With no length, a density is all at age 0, and nobody is waiting.
            at_once = 0.0 if survival else 1 / (len(ages) * _POINTS)
            weights = np.where(length > 0, weights * density / masses.sum(axis=0), at_once)
        weights = weights * np.exp(-decay * ages)
        states = _states(system, index, pasts, ages.reshape(-1, ages.shape[-1]))
        (integrand,) = graph.evaluate(operands[:1], parameters, states)
        return (weights.reshape(-1, weights.shape[-1]) * integrand).sum(axis=0)
