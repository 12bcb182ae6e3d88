"""Orbits, equilibria and cycles, with their stability."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Floats
from .._errors import warn
from ..analysis.cycle import Cycle, cycle_of
from ..analysis.dense import nodes_of, repeating_past
from ..analysis.grid import Grid, OutOfReach, rule_of
from ..analysis.variants import Variants
from ..engine.solver import Nodes
from ..equations.model import Model, check_model
from ..runs.settings import Settings
from ..runs.solution import Solution
from .arclength import Arc
from .counters import with_counters
from .course import DEGREE, Course, Direction, Kind, NotFound, check_regular, repeated
from .kinks import is_sliver
from .newton import PATIENT, STILL, Solved, checked, regridded, solve
from .search import Search
from .spectrum import Complexes, Spectrum, spectrum_of
from .station import Station
from .step import Aim, Step, books_on, holdings
from .tracing import Tracer

DEFAULT_TOL, _SMALLEST_TOL, _MOST_PERIODS = 1e-8, 1e-11, 256
#: Elements follow an orbit to this share of tol, and never less well than the second number, which
#: its multipliers need.
SHARE_OF_TOL, _ROUGHEST = 0.1, 1e-7
_HALVINGS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class _Kept:
    """What makes an orbit a course again. It holds only numbers, so that it can be pickled."""

    edges: Floats
    states: Floats
    kind: Kind
    periods: int
    growth: float


class Orbit(Solution):
    """One period of a periodic orbit from t = 0, or an equilibrium, as `orbit` returns it.

    It is a `Solution`, so it can be called, drawn, or passed to `simulate` as a history. At a
    pulse at t = 0, ``orbit(0)`` is the state before it. A counter shows what it gathers from 0.

    Attributes
    ----------
    period : float or None
        None at an equilibrium.
    exponents : ndarray of complex
        The leading rates at which a disturbance grows, largest real part first: Floquet exponents,
        or an equilibrium's eigenvalues. Those that come only from bookkeeping are left out.
    multipliers : ndarray of complex
        ``exp(exponents * period)``, or at an equilibrium ``exp(exponents)``.
    stable : bool
        Whether every small disturbance fades. At a point of a branch, whether none grows.
    error : float
        The estimated error, on the scale of `tol`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-teng-fig2")
    >>> orbit = sf.orbit(case.model, case.history)
    >>> orbit.period, orbit.stable
    (4.0, True)
    """

    def __init__(self, model: Model, station: Station, tol: float, error: float) -> None:
        course, spectrum = station.course, station.spectrum
        nodes = _nodes(model, station.solved, tol)
        before = repeating_past(nodes, model.compartments)
        steps = len(nodes.times) - 3
        super().__init__(model, nodes, Settings(course.period, tol), error, steps, None, before)
        self.period = None if course.kind is Kind.STEADY else course.period
        self.exponents: Complexes = spectrum.exponents
        multipliers = np.exp(spectrum.exponents * (self.period or 1.0))
        is_real = np.abs(np.sin(spectrum.exponents.imag * (self.period or 1.0))) < 1e-14
        self.multipliers: Complexes = np.where(is_real, multipliers.real, multipliers)
        self.stable = spectrum.is_marginal if station.kind else spectrum.is_stable
        self._kept = _Kept(
            course.grid.edges, course.states, course.kind, course.periods, course.growth
        )

    def __call__(self, t: ArrayLike, side: str = "left") -> Floats:
        # An equilibrium holds at all times, whatever span its nodes happen to cover.
        return super().__call__(t if self.period else 0 * _checks.array("t", t), side)

    def __repr__(self) -> str:
        what = "Equilibrium" if self.period is None else f"Orbit of period {self.period:g}"
        lead = f", leading exponent {self.exponents[0].real:.4g}" if len(self.exponents) else ""
        verdict = "stable" if self.stable else "not stable"
        return f"<{what} of {type(self.model).__name__}: {verdict}{lead}>"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Point:
    """Where stability changes on a `Branch`. It can be the next call's guess.

    Attributes
    ----------
    kind : str
        "fold": the branch turns back. "transcritical": it meets another, as the endemic one meets
        the infection-free one. "flip": the period doubles. "hopf": an equilibrium gives birth to a
        cycle. "torus": a second frequency appears.
    parameter : str
        The name of the parameter.
    value : float
        Its value.
    orbit : Orbit
        The orbit there.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("liu-sirs-endemic")
    >>> sf.continuation(case.model, "k", (0, case.model.k), case.history).points[0].kind
    'transcritical'
    """

    kind: str
    parameter: str
    value: float
    orbit: Orbit
    _tangent: Direction | None = None  # None where the branch ends, or starts

    def __repr__(self) -> str:
        return f"<{self.kind} at {self.parameter} = {self.value:.7g}>"


def _nodes(model: Model, solved: Solved, tol: float) -> Nodes:
    course = solved.course
    if course.growth:
        total = course.states.sum(axis=0)
        course = course.but(states=course.states * model.population / total, growth=0.0)
    periodic = with_counters(model, course, SHARE_OF_TOL * tol)
    least = periodic.grid.by_element(periodic.states[:, 0]).min(axis=2)
    return nodes_of(periodic, tol, least * course.has_trough[:, None])


def course_of(orbit: Orbit, model: Model) -> tuple[Course, Aim]:
    """The orbit as a guess for a model like its own."""
    kept = orbit._kept
    cycle = repeated(cycle_of(Variants(orbit.model)), kept.periods)
    if kept.kind is Kind.FREE:
        cycle = cycle.changed(period=kept.edges[:, -1])
    grid = Grid(cycle, kept.edges, rule_of(1 if kept.kind is Kind.STEADY else DEGREE))
    course = Course(grid, kept.states, kept.kind, kept.periods, growth=kept.growth)
    aim = Aim(holdings(course, books_on(course)))
    if model is not orbit.model:
        course = course.under(repeated(cycle_of(Variants(model)), kept.periods))
    return course, aim


def periods_of(orbit: Orbit) -> int:
    return orbit._kept.periods


def _is_alike(orbit: Orbit, model: Model, cycle: Cycle) -> bool:
    is_forced = orbit._kept.kind is Kind.FORCED
    return (
        orbit.compartments == tuple(model.compartments)
        and is_forced != cycle.is_steady
        and (len(cycle.delays) == len(cycle_of(Variants(orbit.model)).delays))
    )


def station_from(model: Model, guess: Any, periods: int, error: float) -> Station:
    """The orbit that a history, a run or another orbit leads to."""
    search = Search(model, periods, error)
    if isinstance(guess, Orbit) and _is_alike(guess, model, search.cycle):
        course, aim = course_of(guess, model)
        if course.kind is Kind.STEADY or periods % course.periods == 0:
            try:
                solved = checked(
                    solve(course.tiled(periods // course.periods), aim, error, PATIENT)
                )
                return Station(solved, spectrum_of(solved))
            except NotFound as failure:
                raise search.no_orbit(
                    str(failure), "Use continuation to reach these parameters."
                ) from None
    return search.from_run(guess) if isinstance(guess, Solution) else search.from_history(guess)


def station_at(point: Point, model: Model, parameter: str) -> Station | None:
    """The point again, if the model is its own but for the point's parameter."""
    own = point.orbit.model
    if type(model) is not type(own) or model.replace(**{point.parameter: point.value}) != own:
        return None
    course, aim = course_of(point.orbit, own)
    course = course.but(parameter=point.parameter)
    books = books_on(course)
    course = course.but(degrees=books.degrees if books.grows(aim.held) else None)
    spectrum = Spectrum(point.orbit.exponents, 0.0)
    tangent = point._tangent if parameter == point.parameter else None
    solved = Solved(course, books, aim, Step(course, books, aim), 0)  # Newton has no footing here
    return Station(solved, spectrum, tangent, point.kind)


def _beyond(point: Point, model: Model, periods: int, error: float) -> Station | None:
    """The orbit that is born at a flip or a Hopf point, at the model's own value."""
    value = getattr(model, point.parameter, point.value)
    is_doubled = point.kind == "flip" and periods == 2 * periods_of(point.orbit)
    if value == point.value or not (is_doubled or point.kind == "hopf"):
        return None
    if (start := station_at(point, model, point.parameter)) is None:
        return None
    # The branch may first go the other way, and turn at a fold.
    reach = max(abs(value - point.value), abs(point.value) / 2)
    other = point.value - np.sign(value - point.value) * reach
    tracer = Tracer(Arc(min(value, other), max(value, other), error), lambda count: None)
    arm = tracer.from_point(start)
    if not arm.stations or arm.stations[-1].value != value:
        raise ValueError(
            f"The orbits that are born at the {point.kind} point, {point.parameter} = "
            f"{point.value:.7g}, do not reach {value:g}. continuation shows where they go."
        )
    return arm.stations[-1]


def _verified(solved: Solved, tol: float) -> tuple[Solved, float]:
    """Solved again on halved elements, until that changes less than tol."""
    error = float(np.finfo(float).eps)
    for _ in range(_HALVINGS * (solved.course.kind is not Kind.STEADY)):
        coarse = solved.course
        solved = regridded(
            solved, coarse.grid.split(np.where(is_sliver(coarse.grid), 1, 2)), PATIENT
        )
        course, rows = solved.course, solved.step.rows
        gaps = course.grid.by_element(np.abs(coarse.beside(course) - course.states))
        error = max(
            (gaps.max(axis=2)[rows] / solved.sizes[rows]).max(),
            abs(coarse.period / course.period - 1),
        )
        if error <= tol / 2:
            break
    return solved, float(error)


def warn_if_negative(course: Course) -> None:
    system, least = course.system, course.states.min(axis=1)
    for index in set(system.people) - set(system.signed):
        if least[index] < -STILL * course.sizes[index] - 1e-12 * course.sizes.max():
            warn(
                f"On the orbit {system.compartments[index]} is negative, down to "
                f"{least[index]:.3g}: more leaves it than it holds."
            )
            return


def read_periods(periods: Any) -> int:
    return _checks.integer("periods", periods, 1, _MOST_PERIODS)


def orbit(
    model: Model,
    guess: Mapping[str, Any] | Solution | Point,
    *,
    periods: int = 1,
    tol: float = DEFAULT_TOL,
) -> Orbit:
    """Find a periodic orbit or an equilibrium, stable or not, with its multipliers.

    Parameters
    ----------
    model : Model
        Its pulses and seasons must repeat. With neither, a cycle's period is found too.
    guess : history, Solution or Point
        A history, as in `simulate`, is first run forward. The end of a `Solution` is taken as it
        is. From a Hopf point, or a flip with `periods` doubled, the orbit is the one born there,
        followed to the model's own value. Conserved totals keep the guess's values.
    periods : int
        The number of the model's periods after which the orbit repeats, or of a cycle's loops.
    tol : float
        The error allowed in each compartment, relative to its largest size. In a trough it is
        relative to the size there.

    Returns
    -------
    Orbit
        One whole period of it, from t = 0.

    Raises
    ------
    ValueError
        If none is found, or the model has no period.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-teng-fig2")
    >>> orbit = sf.orbit(case.model, case.history)
    >>> print(f"{orbit(0)[2]:.7f}", orbit.stable)
    0.2636853 True
    """
    check_regular(check_model(model), "orbit")
    periods, tol = read_periods(periods), _checks.number("tol", tol)
    if not _SMALLEST_TOL <= tol < 1:
        raise ValueError(f"tol must be at least {_SMALLEST_TOL:g} and below 1, got {tol:g}.")
    roughness = min(SHARE_OF_TOL * tol, _ROUGHEST)
    with np.errstate(all="ignore"):
        station = None
        if isinstance(guess, Point):
            if guess.orbit.model == model and periods == periods_of(guess.orbit):
                return guess.orbit
            station, guess = _beyond(guess, model, periods, roughness), guess.orbit
        station = station or station_from(model, guess, periods, roughness)
        try:
            solved, error = _verified(station.solved, tol)
        except (NotFound, OutOfReach):
            raise ValueError(
                f"The orbit of {type(model).__name__} that guess leads to could not be confirmed "
                "on a finer grid. It may lie at a point of its branch, or among others like it."
            ) from None
        found = Orbit(model, station._replace(solved=solved), tol, error)
    if error > tol:
        warn(f"tol={tol:g} could not be met: the orbit's error is about {error:.1e}.")
    warn_if_negative(solved.course)
    return found
