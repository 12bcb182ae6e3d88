"""The value of a parameter at which R0 = 1."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._errors import warn
from ..equations.model import Model, check_model, declared_parameters, traced_values
from .cycle import cycle_of
from .free_state import FreeState, read_near
from .stability import Invasion, check_has_infection
from .thresholds import warnings_of
from .variants import Variants

_EVEN_POINTS = 25
# Multiples of the present value: close together nearby, and then out to a millionfold.
_NEAR = 10 ** (np.arange(-10, 11) / 5)
_FAR = 10.0 ** np.array([-6, -4, -3, 3, 4, 6])
# Shares of the way from a pole to the next point.
_SHARES = (0.5, 0.1, 1e-2, 1e-4)
_HALVINGS_TO_AN_EDGE, _MOST_GAPS = 14, 8
#: At a root, R0 is this close to 1. At a pole or a jump the sign changes too, but it is not.
_AT_A_ROOT = 1e-5

_Excess = Callable[[float], float]


def read_bounds(bounds: Any) -> tuple[float, float]:
    ends = _checks.array("bounds", bounds)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(
            f"bounds must be (low, high) with low < high, got {_checks.brief(bounds)}."
        )
    return float(ends[0]), float(ends[1])


def _scan(value: float, low: float, high: float, factors: Any) -> list[float]:
    if high - low < math.inf:
        extra = low + (high - low) * np.array([1e-6, 1e-4, 1e-3, 1e-2])
        return [*np.linspace(low, high, _EVEN_POINTS), *extra]
    origin = low if low > -math.inf else high if high < math.inf else 0.0
    distances = (abs(value - origin) or 1.0) * factors
    return [
        point
        for point in (origin, *(origin + distances), *(origin - distances))
        if low <= point <= high
    ]


def _sign_changes(excess: _Excess, points: list[float]) -> list[tuple[float, float]]:
    known = sorted(point for point in points if not math.isnan(excess(point)))
    return [(a, b) for a, b in itertools.pairwise(known) if (excess(a) > 0) != (excess(b) > 0)]


def _brackets(
    excess: _Excess, points: Iterable[float], thorough: bool
) -> list[tuple[float, float]]:
    from scipy.optimize import minimize_scalar

    known = [point for point in sorted(set(points)) if not math.isnan(excess(point))]
    # Two crossings can hide between neighbours, on either side of a turn.
    for before, at, after in list(zip(known, known[1:], known[2:], strict=False)):
        sign = math.copysign(1, excess(at))
        rise = max(sign * excess(before), sign * excess(after)) - abs(excess(at))
        reach = math.inf if thorough and rise > _AT_A_ROOT else 2 * rise
        if abs(excess(at)) < min(sign * excess(before), sign * excess(after), reach):
            turn = minimize_scalar(
                lambda x, s=sign: s * excess(x),
                bounds=(before, after),
                options={"xatol": 1e-5 * (after - before)},
            )
            if turn.fun < 0:
                known.append(turn.x)
    return _sign_changes(excess, known)


def _towards_the_undefined(excess: _Excess, points: list[float]) -> list[float]:
    """More points, between each value that has an R0 and a neighbour that has none."""
    found = []
    for pair in itertools.pairwise(sorted(set(points))):
        good, bad = sorted(pair, key=lambda point: math.isnan(excess(point)))
        if math.isnan(excess(bad)) and not math.isnan(excess(good)):
            for _ in range(_HALVINGS_TO_AN_EDGE):
                found.append(middle := (good + bad) / 2)
                good, bad = (good, middle) if math.isnan(excess(middle)) else (middle, bad)
    return found


def _beside(pole: float, points: list[float]) -> list[float]:
    below, above = sorted(x for x in points if x < pole), sorted(x for x in points if x > pole)
    return [pole + (x - pole) * share for x in below[-1:] + above[:1] for share in _SHARES]


class _Undefined(Exception):
    """The search for a root met a value without an R0."""


def _crossing(excess: _Excess, low: float, high: float) -> tuple[float, bool]:
    """Where the sign changes, and whether R0 is 1 there: it may be a pole, a jump or a gap."""
    from scipy.optimize import brentq

    def strictly(value: float) -> float:
        if math.isnan(excess(value)):
            raise _Undefined(value)
        return excess(value)

    for _ in range(_MOST_GAPS):
        try:
            place = float(
                brentq(strictly, low, high, xtol=1e-13 * (high - low), rtol=1e-11, disp=False)
            )
            return place, abs(excess(place)) < _AT_A_ROOT
        except _Undefined as undefined:
            place = undefined.args[0]
        points = [low, *_towards_the_undefined(excess, [low, place, high]), high]
        sides = [(a, b) for a, b in _sign_changes(excess, points) if not a < place < b]
        if not sides:
            break
        low, high = sides[0]
    return place, False


class _Search:
    """R0 as a function of one parameter."""

    def __init__(self, model: Model, name: str, near: _checks.Floats | None) -> None:
        self.model, self.name, self.near = model, name, near
        self.failures: dict[float, ValueError] = {}
        self.ratios: dict[float, float] = {}
        self.excess = functools.cache(self._excess)

    def invasion(self, value: float) -> Invasion:
        declared_parameters(self.model)[self.name].check(self.name, value)
        variants = Variants(self.model, {self.name: np.array([value])})
        return Invasion(FreeState(cycle_of(variants), self.near))

    def _excess(self, value: float) -> float:
        """Has the sign of R0 - 1, and stays finite. NaN where there is no R0."""
        try:
            self.ratios[value] = self.invasion(value).rough_R0()
        except ValueError as error:
            self.failures[value] = error
            return math.nan
        return 1 - 2 / (1 + self.ratios[value])

    def crossings(self, low: float, high: float) -> tuple[list[float], list[float]]:
        """The roots, and the places at which R0 changes sides without being 1."""
        present, excess = self.model.parameters[self.name], self.excess
        points = _scan(present, low, high, _NEAR) + [present] * (low <= present <= high)
        for attempt in range(4):
            found = [_crossing(excess, *ends) for ends in _brackets(excess, points, attempt > 0)]
            if any(is_root for _, is_root in found):
                break
            if attempt == 0:
                points += _scan(present, low, high, _FAR)
            elif attempt == 1:
                points += _towards_the_undefined(excess, points)
            else:  # roots can hide beside a pole, in the same bracket
                points += [x for pole, _ in found for x in _beside(pole, points)]
        return [x for x, is_root in found if is_root], [x for x, is_root in found if not is_root]

    def doubts(self, value: float) -> dict[str, str]:
        invasion = self.invasion(value)
        found = {**warnings_of(invasion)[0], "negative": invasion.free.negative()}
        return {
            kind: f"At {self.name} = {value:.6g}: {text}" for kind, text in found.items() if text
        }

    def failure(self, breaks: list[float], typical: float) -> ValueError:
        """Why there is no root. `typical` is a value that stands for the range."""
        name, ratios, errors = self.name, self.ratios, list(self.failures.values())
        if not ratios:
            return errors[-1]
        if breaks:
            return ValueError(
                f"R0 is 1 at no value of {name} from {min(ratios):g} to {max(ratios):g}. It "
                f"changes sides near {name} = {breaks[0]:.6g}, where it jumps or is undefined."
                + "".join(f" {error}" for error in errors[-1:])
            )
        is_above = min(ratios.values()) > 1
        if math.isnan(self.excess(typical)):
            return ValueError(
                f"At {name} = {typical:g}: {self.failures[typical]} Where R0 was found, for {name} "
                f"from {min(ratios):g} to {max(ratios):g}, it stays "
                f"{'above' if is_above else 'below'} 1."
            )
        return ValueError(
            f"R0 stays {'above' if is_above else 'below'} 1 for {name} from {min(ratios):g} to "
            f"{max(ratios):g}: it runs between about {min(ratios.values()):.3g} and "
            f"{max(ratios.values()):.3g}. "
            + (
                "The disease persists throughout."
                if is_above
                else "A small infection dies out throughout."
            )
        )


def critical(
    model: Model,
    name: str,
    bounds: tuple[float, float] | None = None,
    *,
    near: Mapping[str, float] | None = None,
) -> float:
    """The value of a parameter at which R0 = 1.

    Parameters
    ----------
    model : Model
    name : str
        A numeric parameter.
    bounds : (float, float), optional
        Where to search. By default it is the parameter's valid range, out to a million times its
        present value.
    near : mapping from compartments to numbers, optional
        As in `thresholds`.

    Returns
    -------
    float
        Of several crossings, the nearest to the present value, with a warning. One on a negative
        or unstable orbit counts only if there is no other.

    Raises
    ------
    ValueError
        If R0 is nowhere 1. The message says on which side it stays, or where it jumps.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> model = sf.example("zhang-teng-fig2").model
    >>> print(f"{sf.critical(model, 'theta'):.5f}")
    0.69182
    """
    check_has_infection(check_model(model))
    _checks.known_names("name", "numeric parameter", [name], traced_values(model))
    spec, present = declared_parameters(model)[name], model.parameters[name]
    low, high = (spec.low, spec.high) if bounds is None else read_bounds(bounds)
    for end in () if bounds is None else (low, high):
        if not (spec.positive and end == 0):
            spec.check(f"bounds of {name}", end)
    search = _Search(model, name, read_near(model, near))
    with np.errstate(all="ignore"):
        roots, breaks = search.crossings(low, high)
        if not roots:
            if search.ratios:
                doubt = search.doubts(min(search.ratios, key=lambda x: abs(x - present)))
                if "open" in doubt:
                    warn(doubt["open"])
            raise search.failure(breaks, present if low <= present <= high else (low + high) / 2)
        doubts = {root: search.doubts(root) for root in roots}
    roots = [root for root in roots if doubts[root].keys() <= {"open"}] or roots
    nearest = min(roots, key=lambda root: abs(root - present))
    for message in doubts[nearest].values():
        warn(message)
    if len(roots) > 1:
        warn(
            f"R0 crosses 1 at several values of {name}: "
            f"{', '.join(f'{root:.6g}' for root in roots)}. "
            f"This is the nearest to {present:g}; pass bounds to choose another."
        )
    return nearest
