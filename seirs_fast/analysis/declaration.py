"""What the analysis reads of a model's equations. It needs no tape, which is slow to make."""

import dataclasses
import functools
from collections.abc import Iterable

from ..compiler.lags import Lags, extract_lags
from ..compiler.program import closure
from ..equations.conditions import unplanned_switches
from ..equations.graph import Graph, compartments_under
from ..equations.tracing import System


@dataclasses.dataclass(frozen=True, eq=False)
class Declaration:
    system: System
    graph: Graph
    reads: Lags

    @property
    def size(self) -> int:
        return len(self.system.compartments)

    @functools.cached_property
    def depends_on_time(self) -> bool:
        is_repeating = self.system.has_repeating_switches
        return is_repeating or any("time" in self.graph.inputs[rate] for rate in self.reads.rates)

    @functools.cached_property
    def drivers(self) -> set[int]:
        """The compartments on which the infectious ones depend."""
        system = self.system
        sources = [compartments_under(self.graph, [rate]) for rate in system.rates]
        for compartment, value in (pair for train in system.pulses for pair in train.updates):
            sources[compartment] |= compartments_under(self.graph, [value])
        return closure(system.infectious, sources)

    @functools.cached_property
    def timing_parameters(self) -> set[str]:
        """Those in the delays, their densities, and the times of the pulses."""
        nodes = [node for tap in self.reads.taps for node in tap]
        nodes += [node for train in self.system.pulses for node in (train.every, train.first)]
        return parameters_under(self.graph, nodes)


def parameters_under(graph: Graph, roots: Iterable[int | None]) -> set[str]:
    leaves = graph.leaves([root for root in roots if root is not None], "parameter")
    return {graph.nodes[leaf][2] for leaf in leaves}


def with_rates(system: System, graph: Graph, rates: Iterable[int]) -> System:
    nodes = tuple(graph.nodes)
    return dataclasses.replace(system, nodes=nodes, graph=Graph(nodes), rates=tuple(rates))


def reaction_of(system: System) -> str | None:
    """Its irregularity, apart from tests of t alone, whose dates can be found."""
    if not system.irregularity:
        return None
    graph = Graph(system.nodes)
    held = graph.substitute(system.rates, {graph.add("time"): graph.add("segment_time")})
    return with_rates(system, graph, held).irregularity


def _foreseen(system: System) -> System:
    """A test of t, as in abs(t % 365 - 100) < 30, gets a kink that shows its dates."""
    if reaction := reaction_of(system):
        raise ValueError(
            f"This analysis needs pulses, switches and delays that are known beforehand, got a "
            f"model with {reaction}. How a small infection grows then depends on its "
            "size, or no period repeats. Declare the model as it is while infection is rare, or "
            "use simulate or monte_carlo."
        )
    graph, tests = Graph(system.nodes), dict[int, int]()
    for test in unplanned_switches(graph, system.rates):
        a, b, *branches = graph.substitute(graph.nodes[test][1], tests)
        shortfall = graph.apply("min", graph.apply("sub", a, b), graph.const(0.0))
        tests[test] = graph.apply("below", shortfall, graph.const(0.0), *branches)
    return with_rates(system, graph, graph.substitute(system.rates, tests))


@functools.lru_cache(maxsize=64)
def declaration_of(system: System, counting: bool) -> Declaration:
    """Unless `counting`, counters stand still: what only they read of t or the past is gone."""
    graph = Graph(system.nodes)
    if system.counters and not counting:
        counters = system.counters
        rates = [graph.const(0.0) if i in counters else r for i, r in enumerate(system.rates)]
        trains = [
            dataclasses.replace(train, updates=updates)
            for train in system.pulses
            if (updates := tuple(pair for pair in train.updates if pair[0] not in counters))
        ]
        unwrapped = graph.reachable(rates, lambda index: graph.nodes[index][0] == "wrap")
        switches_once = any(graph.nodes[index][0] == "segment_time" for index in unwrapped)
        calendars = tuple(c for c in system.calendars if switches_once or c.clock.every is not None)
        system = dataclasses.replace(
            with_rates(system, graph, rates),
            pulses=tuple(trains),
            switch_times=system.switch_times if switches_once else (),
            calendars=calendars if graph.leaves(rates, "segment_time") else (),
        )
    system = _foreseen(system) if system.irregularity else system
    graph = Graph(system.nodes)
    return Declaration(system, graph, extract_lags(graph, system))
