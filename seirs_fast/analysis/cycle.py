"""One period of a model: its length, its pulses, and its delays as numbers."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._checks import Floats
from ..compiler.program import Program, compile_system
from ..engine.tabulate import density_values, tabulate_density
from ..engine.timing import common_period, rates_period
from ..equations.model import Model, system_of, traced_values

GAUSS_ROOTS, GAUSS_WEIGHTS = legendre.leggauss(12)
#: Times closer than this share of the period are one time.
RESOLUTION = 1e-10
_MOST_PULSES = 2000


class Delay(NamedTuple):
    """A discrete delay has no `edges`. A distributed one has a smooth weight between them."""

    length: float
    edges: Floats | None = None
    weight: Callable[[Floats], Floats] = np.ones_like
    lags: tuple[float, ...] = ()  # after which it repeats a jump
    rough: bool = False

    def mass(self, growth: float) -> float:
        """What it reads of exp(growth t) at t = 0."""
        if self.edges is None:
            return math.exp(min(-growth * self.length, 600))
        halves = np.diff(self.edges)[:, None] / 2
        ages = self.edges[:-1, None] + halves * (1 + GAUSS_ROOTS)
        return float(
            (
                halves * GAUSS_WEIGHTS * self.weight(ages) * np.exp(np.minimum(-growth * ages, 600))
            ).sum()
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    model: Model
    program: Program
    period: float  # 0 if nothing depends on time
    forcing: float  # the rates' own period, or 0
    pulses: list[tuple[float, list[int]]]  # each phase, with the trains that fire at it in order

    @functools.cached_property
    def delays(self) -> list[Delay]:
        return [self._delay(*tap) for tap in self.program.reads.taps]

    def _delay(self, length_node: int, decay_node: int | None, density: int | None) -> Delay:
        graph, parameters = self.program.graph, traced_values(self.model)
        length = float(graph.evaluate([length_node], parameters)[0])
        if decay_node is None or (density is not None and not length):
            return Delay(length, lags=(length,))
        decay = float(graph.evaluate([decay_node], parameters)[0])
        edges = np.linspace(0, length, 3 + int(min(abs(decay) * length / 4, 200)))
        if density is None:
            return Delay(length, edges, lambda ages: np.exp(-decay * ages), (length,))
        table = tabulate_density(graph, density, parameters, length)
        edges = np.union1d(
            edges, [*table.edges[:-1][np.diff(table.edges) > 1e-7 * length], *table.kinks]
        )
        unscaled = functools.partial(density_values, graph, density, parameters)
        total = Delay(length, edges, unscaled).mass(0)
        if not total > 0:
            raise ValueError(
                "density must have a positive integral over the delay's length, got 0."
            )
        return Delay(
            length,
            edges,
            lambda ages: unscaled(ages) * np.exp(-decay * ages) / total,
            (length, *table.kinks),
            table.rough_at_zero,
        )


def cycle_of(model: Model) -> Cycle:
    system = system_of(model)
    program, title = compile_system(system), f"{type(model).__name__} has no periodic orbit"
    if any(train.at for train in system.pulses):
        raise ValueError(
            f"{title}: a pulse follows a calendar. Use every= for a repeating campaign."
        )
    if system.switch_times:
        raise ValueError(
            f"{title}: sf.piecewise switches a rate. Study each regime as a model of its own."
        )
    forcing = rates_period(program, model.period)
    if forcing == math.inf:
        raise ValueError(
            f"{title}: its rates depend on t. If they repeat, give it a `period` property."
        )
    trains = {
        index: system.graph.evaluate([train.every, train.first], traced_values(model))
        for index, train in enumerate(system.pulses)
        if train.every is not None and train.first is not None
    }
    periods = [float(every) for every, _ in trains.values()] + [forcing] * bool(forcing)
    period = common_period(periods) if periods else 0.0
    if periods and period > _MOST_PULSES * min(periods):
        listed = " and ".join(f"{period:.12g}" for period in periods)
        raise ValueError(f"{title}: the periods {listed} have no small common multiple.")
    firings = sorted(
        ((first % every + k * every + RESOLUTION * period) % period - RESOLUTION * period, index)
        for index, (every, first) in trains.items()
        for k in range(round(period / every))
    )
    pulses: list[tuple[float, list[int]]] = []
    for phase, index in firings:
        if not pulses or phase - pulses[-1][0] > RESOLUTION * period:
            pulses.append((phase if phase > RESOLUTION * period else 0.0, []))
        pulses[-1][1].append(index)
    return Cycle(
        model, program, period, forcing, [(phase, sorted(fired)) for phase, fired in pulses]
    )
