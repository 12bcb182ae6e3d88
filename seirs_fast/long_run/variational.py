"""A model together with some small disturbances of it, as one model for the kernel."""

import dataclasses
import functools

from ..equations.derivative import gradients
from ..equations.graph import Graph
from ..equations.model import Model
from ..equations.tracing import System
from .dates import with_dates
from .derived import DerivedModel


class _Planned(System):
    """The slope of a minimum is a switch, but no break of the solution: it only costs digits."""

    irregularity = None


def _disturbed(graph: Graph, roots: list[int], places: dict[int, int]) -> list[int]:
    """The roots' changes, where compartment i changes by compartment ``places[i]``."""
    changes = {}
    for leaf in graph.reachable(roots):
        op, operands, data = graph.nodes[leaf]
        if op == "integral":
            integrand = _disturbed(graph, [operands[0]], places)
            changes[leaf] = graph.add(op, (*integrand, *operands[1:]), data)
        elif op in ("state", "delayed") and data in places:
            changes[leaf] = graph.add(op, operands, places[data])
    return [
        functools.reduce(
            functools.partial(graph.apply, "add"),
            (graph.apply("mul", slope, changes[leaf]) for leaf, slope in slopes.items()),
            graph.const(0.0),
        )
        for slopes in gradients(graph, roots, changes)
    ]


@functools.lru_cache(maxsize=16)
def _variational(system: System, count: int) -> System:
    graph, people = Graph(system.nodes), system.people
    names, rates = list(system.compartments), list(system.rates)
    updates = [list(train.updates) for train in system.pulses]
    for copy in range(count):
        places = {index: len(names) + k for k, index in enumerate(people)}
        names += [f"disturbance {copy + 1} of {system.compartments[index]}" for index in people]
        rates += _disturbed(graph, [system.rates[index] for index in people], places)
        for train, own in zip(system.pulses, updates, strict=True):
            changed = {index: node for index, node in train.updates if index in places}
            changes = _disturbed(graph, list(changed.values()), places)
            own += zip((places[index] for index in changed), changes, strict=True)
    fields = {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}
    fields.update(
        compartments=tuple(names),
        nodes=tuple(graph.nodes),
        graph=graph,
        rates=tuple(rates),
        pulses=tuple(
            dataclasses.replace(train, updates=tuple(own))
            for train, own in zip(system.pulses, updates, strict=True)
        ),
        implied=(),
        signed=(*system.signed, *range(len(system.compartments), len(names))),
    )
    return _Planned(**fields)


class Variational(DerivedModel):
    """The model's compartments, and then its people once more for each disturbance."""

    def __init__(self, model: Model, count: int, start: float, end: float) -> None:
        system = _variational(with_dates(model, start, end), count)
        super().__init__(
            model,
            system,
            compartments=system.compartments,
            counters=model.counters,
            signed=tuple(system.compartments[index] for index in system.signed),
        )
