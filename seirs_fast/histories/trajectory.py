"""A solved run, as the past of a later one."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..engine.solver import Nodes
from .bases import Basis, Combined, Cubic, Spliced


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory:
    compartments: tuple[str, ...]
    nodes: Nodes
    before: Mapping[str, Basis]  # a continuation may look back past this run's start

    @property
    def start(self) -> float:
        return float(self.nodes.times[0])

    @property
    def end(self) -> float:
        return float(self.nodes.times[-1])

    def shown(self) -> NDArray[np.bool_]:
        """The nodes of the default output: a time stands twice only for a pulse."""
        orders, pulsed = self.nodes.flags
        shown: NDArray[np.bool_] = (orders > 1) | (pulsed > 0)
        shown[0], shown[-1] = True, False
        return shown

    def curves(self) -> dict[str, Basis]:
        """Each compartment as one function of time."""
        times, states, flags = self.nodes
        pieces, curves = Cubic(times[:-1], flags[0, :-1]), dict[str, Basis]()
        for index, name in enumerate(self.compartments):
            run = Combined(pieces, states[:-1, :, index].reshape(-1, 1))
            curves[name] = Spliced(self.before[name], run, self.end) if name in self.before else run
        return curves


class Continuable:
    """The base of `Solution`: what a history must hold for a run to go on from it."""

    _trajectory: Trajectory


def trajectory_of(solution: Continuable) -> Trajectory:
    return solution._trajectory
