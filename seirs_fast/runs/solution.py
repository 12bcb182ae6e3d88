"""The result of one run."""

import functools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Floats
from ..engine.solver import Nodes
from ..engine.timing import time_resolution
from ..equations.model import Model
from ..histories.bases import Basis, Cubic
from ..histories.trajectory import Continuable, Trajectory
from .frames import indexed_frame, optional_module, table_of, time_name
from .settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Solution(Continuable):
    """A trajectory. ``sol["I"]`` is a compartment at the times `t`; ``sol(t)`` is any state.

    t, y
        The output times, and the values shaped (compartment, time). By default `t` is the mesh,
        with each pulse time twice: before the pulse, then after it.
    error
        The estimated global error, on the scale of `tol`. NaN if `step` was given.
    steps
        The number of RK4 steps.
    """

    def __init__(
        self,
        model: Model,
        nodes: Nodes,
        settings: Settings,
        error: float,
        steps: int,
        output_times: Floats | None,
        before: Mapping[str, Basis],
    ) -> None:
        self.model = model
        self.error = error
        self.steps = steps
        self._trajectory = Trajectory(tuple(model.compartments), nodes, before)
        self._settings = settings
        self._output_times = output_times

    @property
    def compartments(self) -> tuple[str, ...]:
        return self._trajectory.compartments

    @functools.cached_property
    def t(self) -> Floats:
        return (
            self._trajectory.nodes.times.compress(self._trajectory.shown())
            if self._output_times is None
            else self._output_times
        )

    @functools.cached_property
    def y(self) -> Floats:
        if self._output_times is None:
            return np.ascontiguousarray(
                self._trajectory.nodes.states.compress(self._trajectory.shown(), axis=0)[:, 0].T
            )
        return self(self._output_times)

    def __getitem__(self, name: str) -> Floats:
        return self.y[_checks.position(name, self.compartments)]

    def __call__(self, t: ArrayLike, side: str = "left") -> Floats:
        """The state at `t`, compartments first. At a pulse, "right" gives the state after it."""
        _checks.known_names("side", "limit", [side], ("left", "right"))
        times, (nodes, states, flags) = _checks.array("t", t), self._trajectory.nodes
        resolution = time_resolution(self._trajectory.end)
        _checks.within("t", times, nodes[0], self._trajectory.end, resolution)
        coefficients = states.reshape(-1, states.shape[2])
        sign = 1 if side == "right" else -1
        values = Cubic(nodes, flags[0]).values(coefficients, times.reshape(-1, 1), sign, resolution)
        return np.ascontiguousarray(values.T).reshape(states.shape[2], *times.shape)

    def plot(
        self,
        compartments: Any = None,
        *,
        ax: "Axes | None" = None,
        log: bool = False,
        phase: tuple[str, str] | None = None,
    ) -> "Axes":
        """Draw the compartments over time, or with ``phase=("S", "I")`` a phase plane."""
        from ..plots.solution import plot_solution

        return plot_solution(self, compartments, ax, log, phase)

    def to_pandas(self) -> Any:
        """A DataFrame with the index `t` and a column for each compartment."""
        return indexed_frame(table_of(self))

    def to_xarray(self) -> Any:
        """A Dataset with the coordinate `t` and a variable for each compartment."""
        time = time_name(self.compartments)
        variables = {name: (time, self[name]) for name in self.compartments}
        return optional_module("xarray").Dataset(
            variables, {time: self.t}, {"model": repr(self.model)}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file that `sf.load` reads, or a .csv table."""
        from ..files.results import save

        save(self, path)

    def __repr__(self) -> str:
        return (
            f"<Solution of {type(self.model).__name__} to t = {self._trajectory.end:g}: "
            f"{self.steps:,} steps, error {self.error:.1e}>"
        )


def options_of(solution: Solution) -> tuple[Settings, Floats | None]:
    """The settings and the output times that it was asked for."""
    return solution._settings, solution._output_times


@table_of.register
def _(solution: Solution) -> dict[str, Any]:
    return {
        time_name(solution.compartments): solution.t,
        **dict(zip(solution.compartments, solution.y, strict=True)),
    }
