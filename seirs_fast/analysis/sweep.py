"""Thresholds over a grid of one or two parameters."""

import concurrent.futures as futures
import contextlib
import functools
import math
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _progress
from .._checks import Floats
from .._errors import warn
from .._resources import cores
from ..equations.model import Model, check_model, traced_values
from ..models.records import Printed
from ..runs.frames import Named, optional_module, table_of
from .batches import batches_of
from .cycle import cycle_of
from .free_state import FreeState, read_near
from .stability import Invasion, check_has_infection
from .thresholds import Finding, findings
from .variants import Unlike, Variants

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 1_000_000
# Starting processes costs about a second, so short sweeps stay in this one.
_SECONDS_WORTH_PROCESSES = 4.0
_PARTS_AFTER_A_FAILURE = 4
_ONE_THREAD_EACH = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


class Sweep(Named[Floats]):
    """Each value of `thresholds` over the grid, such as ``sweep["R0"]``: one axis a parameter.

    `sweep` returns it. A value is NaN where it does not apply.

    Attributes
    ----------
    model : Model
    parameters : dict
        The values along each axis.
    verdict : ndarray of str
        As in `Thresholds`, or "undefined" where there is no threshold.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> grid = sf.sweep(sf.example("zhang-teng-fig2").model, {"theta": [0.2, 0.8]})
    >>> grid.verdict.tolist()
    ['persistent', 'locally extinct']
    """

    def __init__(
        self, model: Model, parameters: Mapping[str, Floats], points: Sequence[Finding]
    ) -> None:
        shape = tuple(map(len, parameters.values()))
        arrays: dict[str, Floats] = {}
        self._entries: dict[str, Printed] = {}
        # For each valid theorem's ratio: how far it is from deciding, where its conditions hold.
        self._margins: dict[str, Floats] = {}
        for index, (entries, _, _) in enumerate(points):
            for entry in entries:
                if entry.name not in arrays:
                    arrays[entry.name], self._entries[entry.name] = np.full(shape, np.nan), entry
                arrays[entry.name].flat[index] = entry.value
                if entry.bounds and entry.applies:
                    if entry.name not in self._margins:
                        self._margins[entry.name] = np.full(shape, np.nan)
                    self._margins[entry.name].flat[index] = entry.margin
        super().__init__(arrays)
        self.model = model
        self.parameters = dict(parameters)
        self.verdict = np.reshape([point.verdict for point in points], shape)

    def to_pandas(self) -> Any:
        """The values as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each point, and a column for each parameter, each value and the verdict.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> grid = sf.sweep(sf.example("zhang-teng-fig2").model, {"theta": [0.2, 0.8]})
        >>> grid.to_pandas()["theta"].tolist()
        [0.2, 0.8]
        """
        return optional_module("pandas").DataFrame(table_of(self))

    def plot(self, *, ax: "Axes | None" = None, log: bool = False) -> "Axes":
        """Draw R0 and the papers' bounds, and hatch the range that those leave open.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        log : bool
            Whether the vertical axis is logarithmic.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import seirs_fast as sf
        >>> grid = sf.sweep(sf.example("zhang-teng-fig2").model, {"theta": [0.2, 0.5, 0.8]})
        >>> ax = grid.plot()
        """
        from ..plots.sweep import plot_sweep

        return plot_sweep(self, ax, log)

    def __repr__(self) -> str:
        axes = " by ".join(f"{len(values)} of {name}" for name, values in self.parameters.items())
        return (
            f"<Sweep of {type(self.model).__name__} over {axes}: R0 from "
            f"{np.nanmin(self['R0']):.4g} to {np.nanmax(self['R0']):.4g}>"
        )


def entries_by_name(sweep: Sweep) -> Mapping[str, Printed]:
    return sweep._entries


def margins_of(sweep: Sweep) -> Mapping[str, Floats]:
    return sweep._margins


@table_of.register
def _(sweep: Sweep) -> dict[str, Any]:
    axes = np.meshgrid(*sweep.parameters.values(), indexing="ij")
    columns = {**dict(zip(sweep.parameters, axes, strict=True)), **sweep, "verdict": sweep.verdict}
    return {name: values.ravel() for name, values in columns.items()}


def _solve(model: Model, varied: Mapping[str, Floats], near: Floats | None) -> list[Finding]:
    """All points together if they are alike; else in groups, down to the one that fails."""
    variants = Variants(model, varied)
    try:
        with np.errstate(all="ignore"):
            return findings(Invasion(FreeState(cycle_of(variants), near)))
    except Unlike as unlike:
        labels = unlike.labels
    except ValueError as error:
        if len(variants) == 1:
            return [Finding([], "undefined", {"undefined": str(error)})]
        labels = np.arange(len(variants)) * _PARTS_AFTER_A_FAILURE // len(variants)
    found: dict[int, Finding] = {}
    for label in np.unique(labels):
        chosen = np.flatnonzero(labels == label)
        part = _solve(model, {name: values[chosen] for name, values in varied.items()}, near)
        found.update(zip(chosen.tolist(), part, strict=True))
    return [found[member] for member in range(len(variants))]


def _in_processes(
    tasks: Sequence[Callable[[], list[Finding]]], workers: int
) -> Generator[list[Finding], None, None]:
    # Threads would share the GIL; loky's processes need no `__main__` guard, and work in notebooks.
    from loky import ProcessPoolExecutor

    pool: Any = ProcessPoolExecutor(workers, env=_ONE_THREAD_EACH)
    pending: list[futures.Future[list[Finding]]] = []
    try:
        for task in tasks:
            pending.append(pool.submit(task))
            if len(pending) > 3 * workers:
                yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()
    finally:
        pool.shutdown(kill_workers=bool(pending))


def _run(tasks: Sequence[Callable[[], list[Finding]]]) -> Generator[list[Finding], None, None]:
    """In this process, until the tasks so far show that the rest are worth starting others."""
    seconds: list[float] = []
    for done, task in enumerate(tasks):
        # The first task also pays for imports and derivatives.
        each = float(np.median(seconds[1:][-9:])) if done > 1 else 0.0
        if cores() > 1 and each * (len(tasks) - done) > _SECONDS_WORTH_PROCESSES:
            yield from _in_processes(tasks[done:], cores())
            return
        began = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - began)
        yield result


def sweep(
    model: Model,
    parameters: Mapping[str, ArrayLike],
    *,
    near: Mapping[str, float] | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`thresholds` at every combination of the values of one or two parameters, on all cores.

    Parameters
    ----------
    model : Model
    parameters : mapping from names to values
        One or two numeric parameters, each of which becomes an axis.
    near : mapping from compartments to numbers, optional
        As in `thresholds`.
    progress : bool, optional
        Whether to show a bar. By default there is one in a terminal or a notebook.

    Returns
    -------
    Sweep
        Points without a threshold are NaN. Each kind of warning is given once, with a count.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> model = sf.example("zhang-teng-fig2").model
    >>> grid = sf.sweep(model, {"theta": [0.2, 0.5, 0.8], "tau": [2, 4]})
    >>> print(grid["R0"].shape, f"{grid['R0'][0, 1]:.5f}")
    (3, 2) 1.63533
    """
    check_has_infection(check_model(model))
    parameters = _checks.mapping("parameters", parameters, "one or two names to their values")
    _checks.known_names("parameters", "numeric parameter", parameters, traced_values(model))
    if len(parameters) not in (1, 2):
        raise ValueError(f"parameters must name one or two parameters, got {len(parameters)}.")
    axes = {
        name: _checks.array(f"values of {name}", values, 1).copy()
        for name, values in parameters.items()
    }
    total = math.prod(map(len, axes.values()))
    if not 1 <= total <= _MOST_POINTS:
        raise ValueError(f"parameters must span 1 to {_MOST_POINTS:,} points, got {total:,}.")
    for name, values in axes.items():
        for extreme in (values.min(), values.max()):
            model.replace(**{name: extreme})
    grids = np.meshgrid(*axes.values(), indexing="ij")
    columns = {name: values.ravel() for name, values in zip(axes, grids, strict=True)}
    state, batches = read_near(model, near), batches_of(model, columns)
    tasks = [
        functools.partial(_solve, model, {n: c[batch] for n, c in columns.items()}, state)
        for batch in batches
    ]
    found: dict[int, Finding] = {}
    bar = _progress.bar(_progress.wanted(progress), total, "points")
    with bar as advance, contextlib.closing(_run(tasks)) as parts:
        for batch, part in zip(batches, parts, strict=True):
            found.update(zip(batch.tolist(), part, strict=True))
            advance(len(part))
    points = [found[index] for index in range(total)]
    _report(points, columns)
    return Sweep(model, axes, points)


def _report(points: Sequence[Finding], columns: Mapping[str, Floats]) -> None:
    by_kind: dict[str, list[int]] = {}
    for index, point in enumerate(points):
        for kind in point.warnings:
            by_kind.setdefault(kind, []).append(index)
    for kind, indices in by_kind.items():
        message, count = points[indices[0]].warnings[kind], f"{len(indices):,} of {len(points):,}"
        if kind != "undefined":
            place = ", ".join(f"{n} = {c[indices[0]]:g}" for n, c in columns.items())
            warn(f"At {count} points, the first of which has {place}: {message}")
        elif len(indices) < len(points):
            warn(f"{count} points have no threshold, and are NaN. The first: {message}")
        else:
            raise ValueError(message)
