"""An orbit in the form of a `Solution`: cubic pieces over one period, and a past that repeats."""

import dataclasses
import math

import numpy as np

from .._checks import Floats
from ..engine.problem import Samples
from ..engine.solver import Nodes
from ..histories.bases import Basis, Combined, Cubic, Sides
from .grid import check_size
from .orbit import Orbit


@dataclasses.dataclass(frozen=True, eq=False)
class _Repeating(Basis):
    """The orbit's own past: as many earlier periods as a continuation reads."""

    period: Cubic
    coefficients: Floats

    def over(self, reach: float) -> Basis:
        times = self.period.times
        turns = math.ceil(reach / times[-1])
        check_size(turns * len(times))
        repeated = np.maximum.accumulate(
            (times + times[-1] * np.arange(-turns, 0)[:, None]).ravel()
        )
        return Combined(
            Cubic(repeated, np.tile(self.period.orders, turns)),
            np.tile(self.coefficients, (turns, 1)),
        )

    def sample(self, times: Floats, sides: Sides, resolution: float) -> Samples:
        return self.over(1 - times.min(initial=0)).sample(times, sides, resolution)


def repeating_past(nodes: Nodes, names: tuple[str, ...]) -> dict[str, Basis]:
    period = Cubic(nodes.times[1:-1], nodes.flags[0, 1:-1])
    return {
        name: _Repeating(period, nodes.states[1:-1, :, index].reshape(-1, 1))
        for index, name in enumerate(names)
    }


def _counted(orbit: Orbit) -> tuple[Floats, Floats]:
    """The states [compartment, point] with the counters' gains, and the state one period on.

    A pulse at t = 0 counts at the period's end, as it does in a run.
    """
    grid, counters = orbit.grid, list(orbit.cycle.declaration.system.counters)
    gains = np.zeros((len(counters), 1, grid.shape[0]))
    gains[..., grid.pulsed] = orbit.after_pulses()[counters]
    flows = grid.integral(orbit.equations.rates(counters, orbit.point(counters)))
    states = orbit.states.copy()
    states[counters] = flows + (gains.cumsum(axis=2) - gains[..., :1]).repeat(grid.shape[1], axis=2)
    following = states[:, 0, 0].copy()
    following[counters] = states[counters, 0, -1] + gains[:, 0, 0]
    return states[:, 0], following


def nodes_of(orbit: Orbit, error: float, sizes: Floats | None = None) -> Nodes:
    """Cubic pieces, short enough to follow the polynomials.

    The error counts against each compartment's largest value, or `sizes` [compartment, element].
    """
    grid, counters = orbit.grid, list(orbit.cycle.declaration.system.counters)
    (counted, following), edges = _counted(orbit), grid.edges[0]
    rule, values = grid.rule, grid.by_element(counted)
    fourth = np.abs((values - values[..., :1]) @ np.linalg.matrix_power(rule.derivative, 4).T).max(
        axis=2
    )
    largest = np.abs(counted).max(axis=1)[:, None]
    fourth /= (largest if sizes is None else np.where(sizes > 0, sizes, largest)) + 1e-300
    counts = (2 * (fourth.max(axis=0) / (384 * error / 10)) ** 0.25).clip(4, 1024).astype(int)
    times, states, flags = [np.zeros(1)], [], [np.zeros((2, 1), np.int8)]
    for element, count in enumerate(counts):
        basis = rule.basis(np.linspace(-1, 1, count + 1))
        own = values[:, element].T
        states.append(
            np.stack(
                [basis @ own, basis @ rule.derivative @ (own - own[0]) / grid.halves[0, element]],
                axis=1,
            )
        )
        times.append(np.linspace(edges[element], edges[element + 1], count + 1))
        flags.append(np.array([[4], [0]], np.int8).repeat(count + 1, axis=1))
        flags[-1][:, 0] = (0, 1) if element in grid.pulsed else (1, 0)
    before, after = states[-1][-1:].copy(), states[0][:1].copy()
    before[0, 0, counters], after[0, 0] = 0, following
    return Nodes(
        np.concatenate([*times, edges[-1:]]),
        np.concatenate([before, *states, after]),
        np.concatenate([*flags, flags[1][:, :1]], axis=1),
    )
