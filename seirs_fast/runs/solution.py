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
from .firings import Firings, scheduled_firings
from .frames import indexed_frame, optional_module, table_of, time_name
from .settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Solution(Continuable):
    """A trajectory, as `simulate` returns it.

    ``solution["I"]`` is a compartment at the times `t`, and ``solution(t)`` the state at any t.

    Attributes
    ----------
    t : ndarray
        The output times. Without `t_eval` they are the solver's steps, and each pulse time stands
        twice: before the pulse, then after it.
    y : ndarray
        The values, shaped (compartment, time).
    compartments : tuple of str
        The names of the rows of `y`.
    model : Model
        The model that was solved.
    error : float
        The estimated error, on the scale of `tol`. NaN if `step` was given.
    steps : int
        The number of steps taken.
    pulse_times : tuple of ndarray
        For each declared pulse, the times at which it fired. One that is due at the very end is
        left for a run that continues this one.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-teng-fig2")
    >>> solution = sf.simulate(case.model, case.history, t_end=20)
    >>> solution["I"].shape == solution.t.shape
    True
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
        firings: Firings | None = None,
    ) -> None:
        self.model = model
        self.error = error
        self.steps = steps
        self._trajectory = Trajectory(tuple(model.compartments), nodes, before)
        self._settings = settings
        self._output_times = output_times
        self._firings = firings  # None if the model's schedule tells them

    @property
    def compartments(self) -> tuple[str, ...]:
        return self._trajectory.compartments

    @functools.cached_property
    def pulse_times(self) -> Firings:
        return self._fired()

    def _fired(self) -> Firings:
        """New arrays, so that what a user does to `pulse_times` reaches no file or later run."""
        if self._firings is None:
            return scheduled_firings(self.model, self._trajectory.nodes)
        return tuple(times.copy() for times in self._firings)

    @functools.cached_property
    def t(self) -> Floats:
        return (
            self._trajectory.nodes.times.compress(self._trajectory.shown())
            if self._output_times is None
            else self._output_times.copy()  # y is found later, perhaps after t /= 365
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
        """Get the state at any time in the run.

        Parameters
        ----------
        t : float or array_like
            The time or times.
        side : {"left", "right"}
            At a pulse, whether to give the state before it or after it.

        Returns
        -------
        ndarray
            The compartments are on the first axis.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> case = sf.example("zhang-teng-fig2")
        >>> solution = sf.simulate(case.model, case.history, t_end=20)
        >>> print(f"{solution(4, 'right')[0] / solution(4)[0]:.2f}")
        0.80
        """
        _checks.known_names("side", "limit", [side], ("left", "right"))
        times, (nodes, states, flags) = _checks.array("t", t), self._trajectory.nodes
        resolution = time_resolution(max(self._trajectory.end, -self._trajectory.start))
        _checks.within("t", times, nodes[0], self._trajectory.end, resolution)
        coefficients = states.reshape(-1, states.shape[2])
        sign = 1 if side == "right" else -1
        # By each time's own rounding, since a stiff run has nodes far closer near its start.
        near = time_resolution(1.0) * np.maximum(np.abs(times.ravel()), abs(nodes[0]))
        values = Cubic(nodes, flags[0]).values(coefficients, times.reshape(-1, 1), sign, near)
        return np.ascontiguousarray(values.T).reshape(states.shape[2], *times.shape)

    def plot(
        self,
        compartments: Any = None,
        *,
        ax: "Axes | None" = None,
        log: bool = False,
        phase: tuple[str, str] | None = None,
    ) -> "Axes":
        """Draw the compartments over time, or a phase plane.

        Parameters
        ----------
        compartments : str or list of str, optional
            Which to draw. By default, all but the counters.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        log : bool
            Whether the vertical axis is logarithmic. If not, it includes 0.
        phase : (str, str), optional
            Two compartments to draw against each other.

        Returns
        -------
        matplotlib.axes.Axes
            Its `figure.savefig` writes the picture, and `pyplot.show` shows it.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> case = sf.example("zhang-teng-fig2")
        >>> solution = sf.simulate(case.model, case.history, t_end=20)
        >>> ax = solution.plot(["E", "I"])
        """
        from ..plots.solution import plot_solution

        return plot_solution(self, compartments, ax, log, phase)

    def to_pandas(self) -> Any:
        """Convert to a table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            The index is the time, and each compartment is a column.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> case = sf.example("zhang-teng-fig2")
        >>> solution = sf.simulate(case.model, case.history, t_end=20)
        >>> list(solution.to_pandas())
        ['S', 'E', 'I', 'R']
        """
        return indexed_frame(table_of(self))

    def to_xarray(self) -> Any:
        """Convert to labelled arrays. This needs xarray.

        Returns
        -------
        xarray.Dataset
            Each compartment is a variable over the time.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> case = sf.example("zhang-teng-fig2")
        >>> solution = sf.simulate(case.model, case.history, t_end=20)
        >>> solution.to_xarray()["I"].dims
        ('t',)
        """
        time = time_name(self.compartments)
        variables = {name: (time, self[name]) for name in self.compartments}
        return optional_module("xarray").Dataset(
            variables, {time: self.t}, {"model": repr(self.model)}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file. An older one is replaced only once the new one is whole.

        Parameters
        ----------
        path : str or Path
            A .npz file, which `load` gives back as it was, or a .csv table of `t` and `y`.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> case = sf.example("zhang-teng-fig2")
        >>> solution = sf.simulate(case.model, case.history, t_end=20)
        >>> solution.save("run.npz")
        >>> sf.load("run.npz").model == case.model
        True
        """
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


def known_firings(solution: Solution) -> Firings | None:
    """None for an older file's, if its model's code is not at hand."""
    try:
        return solution._fired()
    except ValueError:
        return None


@table_of.register
def _(solution: Solution) -> dict[str, Any]:
    return {
        time_name(solution.compartments): solution.t,
        **dict(zip(solution.compartments, solution.y, strict=True)),
    }
