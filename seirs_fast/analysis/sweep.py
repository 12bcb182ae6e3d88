"""Thresholds over a grid of one or two parameters."""

import concurrent.futures as futures
import contextlib
import itertools
import math
import time
from collections.abc import Generator, Mapping, Sequence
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
from .stability import check_has_infection
from .thresholds import entries_of, thresholds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 1_000_000
# Starting processes costs about a second, so short sweeps stay in this one.
_SECONDS_WORTH_PROCESSES = 4.0
_TASK_SECONDS = 0.25
_ONE_THREAD_EACH = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)

Point = tuple[Sequence[Printed], str]  # the values and the verdict, or none and why


class Sweep(Named[Floats]):
    """Each value of `thresholds` over the grid, such as ``sweep["R0"]``: one axis a parameter.

    A value is NaN where it does not apply. `parameters` holds the axes, and `verdict` the verdicts.
    """

    def __init__(
        self, model: Model, parameters: Mapping[str, Floats], points: Sequence[Point]
    ) -> None:
        shape = tuple(map(len, parameters.values()))
        arrays: dict[str, Floats] = {}
        self._entries: dict[str, Printed] = {}
        # For each valid theorem's ratio: how far it is from deciding, where its conditions hold.
        self._margins: dict[str, Floats] = {}
        for index, (entries, _) in enumerate(points):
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
        self.verdict = np.reshape(
            [verdict if entries else "undefined" for entries, verdict in points], shape
        )

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each point."""
        return optional_module("pandas").DataFrame(table_of(self))

    def plot(self, *, ax: "Axes | None" = None, log: bool = False) -> "Axes":
        """Draw R0 = 1 and the papers' bounds, and shade the range that those leave open."""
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


def _solve(model: Model, names: Sequence[str], rows: Sequence[Sequence[float]]) -> list[Point]:
    points: list[Point] = []
    for row in rows:
        try:
            found = thresholds(model.replace(**dict(zip(names, row, strict=True))))
            points.append((entries_of(found), found.verdict))
        except ValueError as error:
            points.append(((), str(error)))
    return points


def _in_processes(
    model: Model, names: Sequence[str], rows: Sequence[Any], size: int, workers: int
) -> Generator[list[Point], None, None]:
    # Threads would share the GIL; loky's processes need no `__main__` guard, and work in notebooks.
    from loky import ProcessPoolExecutor

    pool: Any = ProcessPoolExecutor(workers, env=_ONE_THREAD_EACH)
    pending: list[futures.Future[list[Point]]] = []
    try:
        for first in range(0, len(rows), size):
            pending.append(pool.submit(_solve, model, names, rows[first : first + size]))
            if len(pending) > 3 * workers:
                yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()
    finally:
        pool.shutdown(kill_workers=bool(pending))


def sweep(
    model: Model, parameters: Mapping[str, ArrayLike], *, progress: bool | None = None
) -> Sweep:
    """`thresholds` at every combination of the values of one or two parameters, on all cores."""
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
    names, rows = (
        list(axes),
        list(itertools.product(*(values.tolist() for values in axes.values()))),
    )

    points: list[Point] = []
    with _progress.bar(_progress.wanted(progress), total, "points") as advance:
        seconds: list[float] = []
        while len(points) < total:
            each = float(np.median(seconds[-9:])) if len(seconds) > 2 else 0.0
            if cores() > 1 and each * (total - len(points)) > _SECONDS_WORTH_PROCESSES:
                parts = _in_processes(
                    model, names, rows[len(points) :], math.ceil(_TASK_SECONDS / each), cores()
                )
                with contextlib.closing(parts):
                    for part in parts:
                        points += part
                        advance(len(part))
            else:
                began = time.perf_counter()
                points += _solve(model, names, [rows[len(points)]])
                seconds.append(time.perf_counter() - began)
                advance(1)
    failures = [reason for entries, reason in points if not entries]
    if len(failures) == total:
        raise ValueError(failures[0])
    if failures:
        warn(
            f"{len(failures):,} of {total:,} points have no threshold, and are NaN. The first: "
            f"{failures[0]}"
        )
    return Sweep(model, axes, points)
