"""The infection-free orbit as a `Solution`."""

import dataclasses
import math

import numpy as np

from .._checks import Floats
from .._errors import warn
from ..engine.problem import Samples
from ..engine.solver import Nodes
from ..equations.model import Model, check_model
from ..histories.bases import Basis, Combined, Cubic, Sides
from ..runs.settings import Settings
from ..runs.solution import Solution
from .cycle import cycle_of
from .grid import check_size
from .orbit import Orbit, find_orbit

_ERROR = 1e-10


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


def negative_orbit(orbit: Orbit) -> str | None:
    """A sentence, if the orbit leaves the model's domain."""
    least = orbit.states.min(axis=1)
    if least.min() >= -1e-9 * np.abs(orbit.states).max():
        return None
    name = orbit.grid.cycle.program.system.compartments[least.argmin()]
    return (
        f"On the infection-free orbit {name} is negative, down to {least.min():.3g}: "
        "more leaves it than it holds."
    )


def infection_free(model: Model) -> Solution:
    """One period of the periodic orbit without infection, from t = 0.

    Without pulses or forcing it is an equilibrium. Pass it to `simulate` as a history, with a
    `start`, to bring in an infection.
    """
    orbit = find_orbit(cycle_of(check_model(model)), drivers_only=False)
    if message := negative_orbit(orbit):
        warn(message)
    nodes = _nodes(orbit)
    period = Cubic(nodes.times[1:-1], nodes.flags[0, 1:-1])
    before = {
        name: _Repeating(period, nodes.states[1:-1, :, index].reshape(-1, 1))
        for index, name in enumerate(model.compartments)
    }
    return Solution(
        model,
        nodes,
        Settings(orbit.grid.period, _ERROR),
        _ERROR,
        len(period.times) - 1,
        None,
        before,
    )


def _nodes(orbit: Orbit) -> Nodes:
    """Cubic pieces, short enough to follow the polynomials."""
    grid = orbit.grid
    rule, values = grid.rule, orbit.states.reshape(-1, *grid.shape)
    fourth = np.abs((values - values[..., :1]) @ np.linalg.matrix_power(rule.derivative, 4).T).max(
        axis=2
    )
    fourth /= np.abs(orbit.states).max(axis=1)[:, None] + 1e-300
    counts = (2 * (fourth.max(axis=0) / (384 * _ERROR / 10)) ** 0.25).clip(4, 1024).astype(int)
    times, states, flags = [np.zeros(1)], [], [np.zeros((2, 1), np.int8)]
    for element, count in enumerate(counts):
        basis = rule.basis(np.linspace(-1, 1, count + 1))
        own = values[:, element].T
        states.append(
            np.stack(
                [basis @ own, basis @ rule.derivative @ (own - own[0]) / grid.halves[element]],
                axis=1,
            )
        )
        times.append(np.linspace(grid.edges[element], grid.edges[element + 1], count + 1))
        flags.append(np.array([[4], [0]], np.int8).repeat(count + 1, axis=1))
        flags[-1][:, 0] = (0, 1) if element in grid.pulses else (1, 0)
    return Nodes(
        np.concatenate([*times, grid.edges[-1:]]),
        np.concatenate([states[-1][-1:], *states, states[0][:1]]),
        np.concatenate([*flags, flags[1][:, :1]], axis=1),
    )
