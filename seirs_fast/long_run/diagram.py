"""Bifurcation diagrams by brute force: one ensemble, of which only the end is kept."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks, _progress
from .._checks import Floats
from .._errors import warn
from .._resources import cores
from ..equations.model import Model, check_model
from ..histories.histories import Histories, read_histories
from ..runs.frames import ByCompartment, optional_module, table_of
from ..runs.settings import read_settings
from ..runs.study import Study, read_study
from .tails import run_to_the_end

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Diagram:
    """Where runs end up along a parameter, as `bifurcation_diagram` returns it.

    Attributes
    ----------
    parameter : str
        The name of the parameter.
    values : ndarray
        Its values.
    samples : ndarray
        Shaped (value, compartment, sample), or with several histories (value, history,
        compartment, sample). ``samples["I"]`` picks a compartment. A run with fewer samples than
        the others begins with NaN, and one that blew up has only NaN.
    periods : ndarray of int
        After how many samples the state repeats to four digits, or is plainly about to. It is 0
        under chaos, on a torus, or in a run too short to tell. Shaped (value,) or (value, history).
    model : Model
        The model that was solved.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-teng-fig2")
    >>> diagram = sf.bifurcation_diagram(case.model, {"theta": [0.1, 0.3]}, case.history, 1200)
    >>> diagram.samples["I"].shape
    (2, 101)
    """

    def __init__(
        self,
        model: Model,
        parameter: str,
        values: Floats,
        samples: Floats,
        periods: NDArray[np.int64],
    ) -> None:
        self.model, self.parameter, self.values, self.periods = model, parameter, values, periods
        self._samples = samples

    @property
    def samples(self) -> ByCompartment:
        named = self._samples.view(ByCompartment)
        named.compartments = tuple(self.model.compartments)
        return named

    def plot(
        self, compartment: str | None = None, *, ax: "Axes | None" = None, log: bool = False
    ) -> "Axes":
        """Draw a compartment's samples as dots. Up to six histories get a colour each.

        Parameters
        ----------
        compartment : str, optional
            By default, the first infectious one.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        log : bool
            Whether the vertical axis is logarithmic.

        Returns
        -------
        matplotlib.axes.Axes
            Its `figure.savefig` writes the picture.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> case = sf.example("zhang-teng-fig2")
        >>> ax = sf.bifurcation_diagram(case.model, {"theta": [0.1, 0.3]}, case.history, 400).plot()
        """
        from ..plots.long_run import plot_diagram

        return plot_diagram(self, compartment, ax, log)

    def to_pandas(self) -> Any:
        """Convert to a table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            A row for each sample: the parameter, the number of the `history`, the run's `period`,
            and the compartments.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> case = sf.example("zhang-teng-fig2")
        >>> diagram = sf.bifurcation_diagram(case.model, {"theta": [0.1]}, case.history, 400)
        >>> list(diagram.to_pandas())
        ['theta', 'history', 'period', 'S', 'E', 'I', 'R']
        """
        return optional_module("pandas").DataFrame(table_of(self))

    def __repr__(self) -> str:
        kinds, counts = np.unique(self.periods, return_counts=True)
        common = sorted(np.argsort(-counts, kind="stable")[:6])
        listed = ", ".join(f"{counts[k]:,} of {kinds[k] or 'none'}" for k in common)
        return (
            f"<Diagram of {type(self.model).__name__} over {len(self.values):,} values of "
            f"{self.parameter}; runs by period: {listed}{', ...' * (len(kinds) > len(common))}>"
        )


@table_of.register
def _(diagram: Diagram) -> dict[str, Any]:
    names, count = diagram.model.compartments, len(diagram.values)
    samples = np.asarray(diagram.samples).reshape(count, -1, len(names), diagram.samples.shape[-1])
    value, history, sample = np.nonzero(np.isfinite(samples[:, :, 0]))
    columns: dict[str, Any] = {diagram.parameter: diagram.values[value]}
    others = [("history", history), ("period", diagram.periods.reshape(count, -1)[value, history])]
    others += [(name, samples[value, history, index, sample]) for index, name in enumerate(names)]
    for name, column in others:
        columns[name + "_" * (name in columns)] = column
    return columns


def _study(model: Model, name: str, values: Floats, histories: Any) -> Study:
    """Each value with each history."""
    source, count = read_histories(histories)
    pasts = source.pasts.take(np.tile(np.arange(count), len(values)))
    every = Histories(source.with_pasts(pasts), count * len(values))
    return read_study(model, every, {name: values.repeat(count)}, None)


def bifurcation_diagram(
    model: Model,
    values: Mapping[str, ArrayLike],
    histories: Histories | Mapping[str, Any] | Sequence[Mapping[str, Any]],
    t_end: float,
    *,
    tol: float = 1e-6,
    threads: int | None = None,
    progress: bool | None = None,
) -> Diagram:
    """Run a model at many values of a parameter, and keep where each run ends up.

    The samples are the states once a period, before any pulse, in the last third of the run and
    at most 128. Without a period they are the states at the peaks of the infectious compartments,
    or else of the first; a run without peaks gives its final state.

    Parameters
    ----------
    model : Model
        Any model that `monte_carlo` runs.
    values : mapping
        One parameter's name, and its values.
    histories : Histories, one history, or a list of them
        Each value is run from each, which shows attractors that coexist. Random histories are
        drawn anew for each value.
    t_end : float
        The end of the runs, which should leave time to settle.
    tol : float
        About the error of samples that repeat, relative to each compartment's size. It sets the
        error of each step, since no global one can hold under chaos. There the samples lie on the
        attractor, but not where the exact run would be on it, and there is no warning.
    threads : int, optional
        By default, one for each core that this process may use.
    progress : bool, optional
        Whether to show a bar. By default, only on a terminal or in a notebook.

    Returns
    -------
    Diagram
        The samples, and after how many of them each run repeats.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-teng-fig2")
    >>> sf.bifurcation_diagram(case.model, {"theta": [0.1, 0.9]}, case.history, 1200).periods
    array([1, 1])
    """
    check_model(model)
    values = _checks.mapping(
        "values", values, 'a parameter to its values, such as {"beta": [1, 2]}'
    )
    if len(values) != 1:
        raise ValueError(f"values must name one parameter, got {len(values)}.")
    ((name, given),) = values.items()
    grid = _checks.array(f"values of {name}", given, 1).copy()
    threads = cores() if threads is None else _checks.integer("threads", threads, 1, 1024)
    groups = list(histories) if isinstance(histories, (list, tuple)) else [histories]
    if not (groups and len(grid)):
        raise ValueError("values and histories must each hold at least one, got none.")
    studies = [_study(model, name, grid, group) for group in groups]
    settings = [read_settings(0, t_end, tol, None, False, s.source.pasts) for s in studies]
    with _progress.bar(_progress.wanted(progress), sum(map(len, studies)), "runs") as advance:
        runs = [
            run_to_the_end(study, own, threads, advance)
            for study, own in zip(studies, settings, strict=True)
        ]
    for message in dict.fromkeys(doubt for own in runs for doubt in own.doubts):
        warn(message)

    def by_value(parts: Sequence[Any]) -> Any:
        parts = [part.reshape(len(grid), -1, *part.shape[1:]) for part in parts]
        joined = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
        return joined[:, 0] if joined.shape[1] == 1 else joined

    for what, flags in (
        ("fail, and have no samples", by_value([own.failed for own in runs])),
        ("take a compartment below zero", by_value([own.negative for own in runs])),
    ):
        if flags.any():
            warn(
                f"{flags.sum():,} of {flags.size:,} runs {what}, first at {name} = "
                f"{grid[np.argwhere(flags)[0, 0]]:g}. simulate shows why."
            )
    samples = by_value([own.samples for own in runs])
    kept = np.isfinite(samples[..., 0, :]).sum(axis=-1).max(initial=1)
    periods = by_value([own.periods for own in runs])
    return Diagram(model, name, grid, samples[..., -kept:], periods)
