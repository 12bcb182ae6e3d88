"""The value of a parameter at which R0 = 1."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .. import _checks
from .._errors import warn
from ..equations.model import Model, check_model, declared_parameters, traced_values
from .stability import Stability, check_has_infection

_EVEN_POINTS = 25
# Multiples of the present value: close together nearby, and then out to a millionfold.
_NEAR = 10 ** (np.arange(-10, 11) / 5)
_FAR = 10.0 ** np.array([-6, -4, -3, 3, 4, 6])


def _read_bounds(model: Model, name: str, bounds: Any) -> tuple[float, float]:
    spec = declared_parameters(model)[name]
    if bounds is None:
        return spec.low, spec.high
    ends = _checks.array("bounds", bounds)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(
            f"bounds must be (low, high) with low < high, got {_checks.brief(bounds)}."
        )
    for end in ends:
        if not (spec.positive and end == 0):
            spec.check(f"bounds of {name}", end)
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


def _brackets(
    excess: Callable[[float], float], points: Iterable[float]
) -> list[tuple[float, float]]:
    from scipy.optimize import minimize_scalar

    known = [point for point in sorted(set(points)) if not math.isnan(excess(point))]
    # Two crossings can hide between neighbours, on either side of a turn.
    for before, at, after in list(zip(known, known[1:], known[2:], strict=False)):
        sign = math.copysign(1, excess(at))
        rise = max(sign * excess(before), sign * excess(after)) - abs(excess(at))
        if abs(excess(at)) < min(sign * excess(before), sign * excess(after), 2 * rise):
            turn = minimize_scalar(
                lambda x, s=sign: s * excess(x),
                bounds=(before, after),
                options={"xatol": 1e-5 * (after - before)},
            )
            if turn.fun < 0:
                known.append(turn.x)
    return [
        (a, b) for a, b in itertools.pairwise(sorted(known)) if (excess(a) > 0) != (excess(b) > 0)
    ]


def critical(model: Model, name: str, bounds: tuple[float, float] | None = None) -> float:
    """The value of the parameter `name` at which R0 = 1.

    Without `bounds` it searches the parameter's valid range, out to a million times its present
    value. Of several crossings it returns the nearest to that value, and warns.
    """
    from scipy.optimize import brentq

    check_has_infection(check_model(model))
    _checks.known_names("name", "numeric parameter", [name], traced_values(model))
    (low, high), present = _read_bounds(model, name, bounds), model.parameters[name]
    failures: list[ValueError] = []
    ratios: dict[float, float] = {}

    @functools.cache
    def excess(value: float) -> float:
        """Has the sign of R0 - 1, and stays finite."""
        try:
            with np.errstate(all="ignore"):
                ratios[value] = Stability(model.replace(**{name: value})).rough_R0()
        except ValueError as error:
            failures.append(error)
            return math.nan
        return 1 - 2 / (1 + ratios[value])

    points = _scan(present, low, high, _NEAR)
    brackets = _brackets(excess, points) or _brackets(
        excess, points + _scan(present, low, high, _FAR)
    )
    if not ratios:
        raise failures[-1]
    if not brackets:
        side = "above" if min(ratios.values()) > 1 else "below"
        raise ValueError(
            f"R0 stays {side} 1 for {name} from {min(ratios):g} to {max(ratios):g}: it runs "
            f"between about {min(ratios.values()):.3g} and {max(ratios.values()):.3g}. "
            + (
                "The disease persists throughout."
                if side == "above"
                else "A small infection dies out throughout."
            )
        )

    def strictly(value: float) -> float:
        if math.isnan(excess(value)):
            raise ValueError(
                f"R0 crosses 1 near {name} = {value:g}, but cannot be found there. {failures[-1]}"
            )
        return excess(value)

    roots = [float(brentq(strictly, a, b, xtol=1e-12 * (b - a), rtol=1e-10)) for a, b in brackets]
    nearest = min(roots, key=lambda root: abs(root - present))
    if len(roots) > 1:
        warn(
            f"R0 crosses 1 at several values of {name}: "
            f"{', '.join(f'{root:.6g}' for root in roots)}. "
            f"This is the nearest to {present:g}; pass bounds to choose another."
        )
    return nearest
