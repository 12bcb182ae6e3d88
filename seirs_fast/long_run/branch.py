"""A branch of orbits through a parameter."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks, _progress
from .._errors import warn
from ..analysis.critical import read_bounds
from ..analysis.cycle import cycle_of
from ..analysis.variants import Variants
from ..equations.model import Model, check_model, declared_parameters, traced_values
from ..runs.frames import optional_module, table_of
from ..runs.solution import Solution
from .arclength import Arc
from .course import check_regular
from .orbit import (
    DEFAULT_TOL,
    SHARE_OF_TOL,
    Orbit,
    Point,
    periods_of,
    read_periods,
    station_at,
    station_from,
    warn_if_negative,
)
from .station import Station
from .tracing import LOOP, Arm, Tracer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ERROR = SHARE_OF_TOL * DEFAULT_TOL


class Branch:
    """Orbits along a parameter, as `continuation` returns them.

    They are in the order of the curve, so the values turn back at a fold. The points are among
    them.

    Attributes
    ----------
    parameter : str
        The name of the parameter.
    values : ndarray
        Its values.
    orbits : tuple of Orbit
        One for each value. Each has its own `model`.
    stable : ndarray of bool
        One for each value.
    points : tuple of Point
        Where stability changes, in the same order.
    ends : (str, str)
        Why the branch goes no further at its first value, and at its last.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("liu-sirs-endemic")
    >>> sf.continuation(case.model, "k", (0, case.model.k), case.history).ends
    ('it ends at a transcritical point', 'it reaches the end of the range')
    """

    def __init__(
        self, model: Model, parameter: str, stations: Sequence[Station], ends: tuple[str, str]
    ) -> None:
        self.parameter, self.ends = parameter, ends
        self.values = np.array([station.value for station in stations])
        self.orbits = tuple(
            Orbit(model.replace(**{parameter: s.value}), s, DEFAULT_TOL, s.solved.errors.max())
            for s in stations
        )
        self.stable = np.array([orbit.stable for orbit in self.orbits])
        self.points = tuple(
            Point(station.kind, parameter, station.value, orbit, station.tangent)
            for station, orbit in zip(stations, self.orbits, strict=True)
            if station.kind
        )

    def __len__(self) -> int:
        return len(self.orbits)

    def plot(
        self, compartment: str | None = None, *, ax: "Axes | None" = None, log: bool = False
    ) -> "Axes":
        """Draw a compartment's greatest value on each orbit, with its least in a thinner line.

        Stable orbits are solid, unstable ones are dashed, and points are marked.

        Parameters
        ----------
        compartment : str, optional
            By default, the first infectious one.
        ax : matplotlib.axes.Axes, optional
            Where to draw, such as on another branch or a diagram. By default, a new figure.
        log : bool
            Whether the vertical axis is logarithmic.

        Returns
        -------
        matplotlib.axes.Axes
            Its `figure.savefig` writes the picture.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> case = sf.example("liu-sirs-endemic")
        >>> ax = sf.continuation(case.model, "k", (0, case.model.k), case.history).plot()
        """
        from ..plots.long_run import plot_branch

        return plot_branch(self, compartment, ax, log)

    def to_pandas(self) -> Any:
        """Convert to a table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            A row for each orbit: the parameter, `stable`, the kind of `point` or "", the `period`,
            the leading `exponent`'s real part, and each compartment's least and greatest value.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> case = sf.example("liu-sirs-endemic")
        >>> branch = sf.continuation(case.model, "k", (0, case.model.k), case.history)
        >>> list(branch.to_pandas())[:7]
        ['k', 'stable', 'point', 'period', 'exponent', 'min_S', 'max_S']
        """
        return optional_module("pandas").DataFrame(table_of(self))

    def __repr__(self) -> str:
        points = ", ".join(f"{point.kind} at {point.value:.7g}" for point in self.points)
        return (
            f"<Branch of {type(self.orbits[0].model).__name__} in {self.parameter} from "
            f"{self.values.min():.6g} to {self.values.max():.6g}: {len(self)} orbits, "
            f"{self.stable.sum()} stable; {points or 'no points'}>"
        )


@table_of.register
def _(branch: Branch) -> dict[str, Any]:
    kinds, model = {id(point.orbit): point.kind for point in branch.points}, branch.orbits[0].model
    columns = {
        "stable": branch.stable,
        "point": np.array([kinds.get(id(orbit), "") for orbit in branch.orbits]),
        "period": np.array([orbit.period or np.nan for orbit in branch.orbits]),
        "exponent": np.array(
            [orbit.exponents.real.max(initial=-np.inf) for orbit in branch.orbits]
        ),
    }
    for name in model.compartments:
        if name not in model.counters:
            columns[f"min_{name}"] = np.array([orbit[name].min() for orbit in branch.orbits])
            columns[f"max_{name}"] = np.array([orbit[name].max() for orbit in branch.orbits])
    own = {name + "_" * (name == branch.parameter): column for name, column in columns.items()}
    return {branch.parameter: branch.values, **own}


def _read_range(model: Model, parameter: Any, bounds: Any) -> tuple[float, float]:
    _checks.known_names("parameter", "numeric parameter", [parameter], traced_values(model))
    spec = declared_parameters(model)[parameter]
    low, high = (spec.check(parameter, end) for end in read_bounds(bounds))
    return low, high


def _check_has_periods(model: Model, parameter: str, low: float, high: float) -> None:
    """Pulses and seasons must go on sharing a period as the parameter moves."""
    try:
        cycle_of(Variants(model))
    except ValueError:
        return  # the search says why
    try:
        cycle_of(Variants(model, {parameter: np.array([low + (high - low) / np.pi])}))
    except ValueError as error:
        raise ValueError(f"continuation cannot vary {parameter}: {error}") from None


def _arms(start: Station, tracer: Callable[[], Tracer]) -> tuple[Arm, Arm]:
    """Before the start, and after it."""
    course, kind = start.course, start.kind
    is_on_the_edge = not course.sizes[course.system.people].all() and not course.system.signed
    # A branch that only ended at a transcritical point has no tangent there.
    is_crossed = kind == "transcritical" and start.tangent is not None
    if kind in ("flip", "hopf") or (is_crossed and is_on_the_edge):
        return Arm([], f"it starts at a {kind} point"), tracer().from_point(start)
    follow = Tracer.from_point if is_crossed or kind == "fold" else Tracer.from_orbit
    forward = follow(tracer(), start, 1)
    return Arm([], forward.end) if forward.end == LOOP else follow(tracer(), start, -1), forward


def continuation(
    model: Model,
    parameter: str,
    bounds: tuple[float, float],
    guess: Mapping[str, Any] | Solution | Point,
    *,
    periods: int = 1,
    progress: bool | None = None,
) -> Branch:
    """Follow an orbit or an equilibrium through a parameter, both ways from the model's value.

    The branch goes round folds, and each change of stability is located. It ends at the bounds, or
    where it meets the branch that it was born from, as an endemic one does where R0 = 1.

    Parameters
    ----------
    model : Model
    parameter : str
        The one to vary, which may be a delay or the interval between pulses.
    bounds : (float, float)
        Its lowest and highest value.
    guess : history, Solution or Point
        As in `orbit`. From a `Point` the branch starts at the point's value: after a flip it is
        the doubled orbit, after a Hopf point the cycle, and after a transcritical point the other
        branch through it.
    periods : int
        As in `orbit`. If the guess is an `Orbit` or a `Point`, 1 keeps its own number.
    progress : bool, optional
        Whether to count the orbits on stderr. By default, only on a terminal or in a notebook.

    Returns
    -------
    Branch
        The orbits, each good to about 1e-8, and the points.

    Warns
    -----
    SeirsWarning
        If the branch must stop early. It then holds what was found, and `ends` says why.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-teng-fig2")
    >>> sf.continuation(case.model.replace(theta=0.6), "theta", (0.6, 1), case.history).points
    (<transcritical at theta = 0.6918...>,)
    """
    check_regular(check_model(model), "continuation")
    low, high = _read_range(model, parameter, bounds)
    periods, show = read_periods(periods), _progress.wanted(progress)
    is_own_point = isinstance(guess, Point) and guess.parameter == parameter
    if isinstance(guess, Point) and guess.parameter in traced_values(model):
        model = model.replace(**{guess.parameter: guess.value})
    if not low <= (value := getattr(model, parameter)) <= high:
        raise ValueError(
            f"The {'point' if is_own_point else 'model'}'s own {parameter} must lie within the "
            f"range ({low:g}, {high:g}), got {value:g}. The branch starts there."
        )
    _check_has_periods(model, parameter, low, high)
    with np.errstate(all="ignore"), _progress.bar(show, None, "orbits") as advance:
        start = station_at(guess, model, parameter) if isinstance(guess, Point) else None
        if start is None:
            guess = guess.orbit if isinstance(guess, Point) else guess
            if isinstance(guess, Orbit) and periods == 1:
                periods = periods_of(guess)
            start = station_from(model, guess, periods, _ERROR)
        start = start.varying(parameter)
        backward, forward = _arms(start, lambda: Tracer(Arc(low, high, _ERROR), advance))
        start = start._replace(tangent=None)
        stations, ends = (
            [*backward.stations[::-1], start, *forward.stations],
            (backward.end, forward.end),
        )
        branch = Branch(model, parameter, stations, ends)
    for arm, last in ((backward, stations[0]), (forward, stations[-1])):
        if arm.is_cut_short:
            warn(f"The branch stops at {parameter} = {last.value:.7g}: {arm.end}.")
    warn_if_negative(min(stations, key=lambda station: station.course.states.min()).course)
    return branch
