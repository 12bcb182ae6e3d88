"""Find where a single run crossed a kink of the state, and grade the next mesh towards it.

This only saves steps. The estimate of the error holds wherever the kinks fall.
"""

import dataclasses

import numpy as np

from .._checks import Floats
from ..equations.graph import Graph
from .problem import Members, Problem
from .solver import Mesh, Nodes

#: Mesh points on either side of a kink, as shares of its step. However far the next run's kink is
#: from this one's, it falls in a step not much longer than that distance.
_GRADING = 4.0 ** -np.arange(6)
#: More than this, and the run hovers at a kink instead of crossing it.
_MOST_KINKS = 20_000
#: Just inside a step, so that no jump at its ends is taken for a crossing; and in its middle.
_PROBES = np.array([1e-6, 0.5, 1 - 1e-6])
_SECANTS = 4


def _compartment_at(
    problem: Problem, members: Members, nodes: Nodes, index: int, t: Floats
) -> Floats:
    step = (nodes.times.searchsorted(t) - 1).clip(1, len(nodes.times) - 3)
    h = np.maximum(nodes.times[step + 1] - nodes.times[step], 1e-300)
    u, (y0, k0), (y1, k1) = (
        (t - nodes.times[step]) / h,
        *(nodes.states[step + i, :, index].T for i in (0, 1)),
    )
    values: Floats = (
        y0 + u * (y1 - y0) + u * (1 - u) * (h * (k0 - u * (k0 + k1)) + (2 * u - 1) * (y1 - y0))
    )
    if (is_past := t < problem.start).any():
        first, weights = problem.bases[index].sample(
            t[is_past], np.zeros(is_past.sum(), np.int8), 0
        )
        rows = np.arange(weights.shape[1]) + (0 if first is None else first[:, None])
        values[is_past] = (weights * members.coefficients[index][rows, 0]).sum(axis=1)
    return values


def _gaps(problem: Problem) -> tuple[Graph, list[int]]:
    """Of the kinks that the nodes alone can show, which leaves out those of an integral's value."""
    system = problem.program.system
    graph = Graph(system.nodes)
    integrands = [graph.nodes[index][1][0] for index in graph.leaves(system.rates, "integral")]
    return graph, [
        graph.apply("sub", *graph.nodes[index][1])
        for index in graph.reachable([*system.rates, *integrands])
        if graph.nodes[index][0] in ("min", "max")
        and graph.inputs[index] & {"state", "delayed"}
        and "integral" not in graph.inputs[index]
    ]


def _crossings(problem: Problem, members: Members, nodes: Nodes) -> Floats:
    graph, gaps = _gaps(problem)

    def gap_at(gap: int, t: Floats) -> Floats:
        given = {graph.add("time"): t, graph.add("segment_time"): t}
        for index in (*graph.leaves([gap], "state"), *graph.leaves([gap], "delayed")):
            _, delay, compartment = graph.nodes[index]
            then = t - sum(graph.evaluate(delay, members.parameters))
            given[index] = _compartment_at(problem, members, nodes, compartment, then)
        return np.asarray(graph.evaluate([gap], members.parameters, given)[0])

    lengths = np.diff(nodes.times)
    probes = nodes.times[:-1][lengths > 0, None] + lengths[lengths > 0, None] * _PROBES
    found = [np.empty(0)]
    for gap in gaps:
        values = gap_at(gap, probes.ravel()).reshape(probes.shape)
        step, half = np.nonzero(np.sign(values[:, :-1]) * np.sign(values[:, 1:]) < 0)
        (a, b), (at_a, at_b) = (
            (part[step, half], part[step, half + 1]) for part in (probes, values)
        )
        for _ in range(_SECANTS):
            t = a + (b - a) * at_a / (at_a - at_b)
            at_t = gap_at(gap, t)
            is_later = np.sign(at_t) == np.sign(at_a)
            a, at_a = np.where(is_later, t, a), np.where(is_later, at_t, at_a)
            b, at_b = np.where(is_later, b, t), np.where(is_later, at_b, at_t)
        found.append(t[np.isfinite(t)])
    return np.concatenate(found)


def with_kinks_marked(
    problem: Problem, members: Members, nodes: Nodes, mesh: Mesh
) -> Problem | None:
    """The problem with marks around the kinks of this run, or None if they would not help."""
    with np.errstate(all="ignore"):
        times = _crossings(problem, members, nodes)
    if not 0 < len(times) <= _MOST_KINKS:
        return None
    ends, steps = mesh.zone_ends, mesh.zone_steps
    reach = steps[ends.searchsorted(times).clip(max=len(steps) - 1), None]
    edges = times[:, None] + reach * np.concatenate([-_GRADING, _GRADING[::-1]])
    starts, lengths = edges[:, :-1].ravel(), np.diff(edges).ravel()
    # One step in each, however fine the marks of the rates become.
    marks = np.stack(np.broadcast_arrays(starts, 0.0, lengths, 1e-9), axis=1)
    marks = np.concatenate([problem.forcing.marks, marks])
    return dataclasses.replace(problem, forcing=dataclasses.replace(problem.forcing, marks=marks))
