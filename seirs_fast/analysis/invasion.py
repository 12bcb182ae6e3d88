"""The linear equations of a small infection, as its transmission is scaled."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from .cycle import Delay
from .grid import Grid
from .linearise import Linear
from .orbit import Orbit
from .stays import Stay, due, thinning
from .steady import averaged

Factor = Floats | float
#: No coefficient is zero at this factor by chance, nor linear between it, 0 and 1.
GENERIC = float(np.e)
_ROUNDING = 1e-13


class Scaled:
    """Equations as a function of each member's factor. If they are linear in it, that is cheap."""

    def __init__(self, exact: Callable[[Factor], Linear], is_linear: bool | None = None) -> None:
        self._exact = exact
        self.zero, self.one = exact(0.0), exact(1.0)
        self._slopes = [b - a for a, b in zip(self.zero, self.one, strict=True)]
        self._changes = [slope.any() for slope in self._slopes]
        if is_linear is None:
            self.generic = exact(GENERIC)
            is_linear = all(
                (np.abs(c - b - (GENERIC - 1) * s) <= _ROUNDING * (np.abs(b) + np.abs(c))).all()
                for b, c, s in zip(self.one, self.generic, self._slopes, strict=True)
            )
        self.is_linear = is_linear

    def __call__(self, factor: Factor) -> Linear:
        if not self.is_linear:
            return self._exact(factor)
        column = factor if isinstance(factor, float) else factor[:, None]
        parts = zip(self.zero, self._slopes, self._changes, strict=True)
        return Linear(*(a + column * slope if changes else a for a, slope, changes in parts))

    def mean(self, grid: Grid) -> "Scaled":
        return Scaled(lambda factor: averaged(grid, self(factor)), self.is_linear)

    def held(self, grid: Grid) -> "Scaled":
        """Constant coefficients, at every point of a grid."""

        def repeated(factor: Factor) -> Linear:
            now, outer, inner, jumps = self(factor)
            count = grid.times.shape[1]
            now, outer, inner = (part.repeat(count, 3) for part in (now, outer, inner))
            return Linear(now, outer, inner, jumps)

        return Scaled(repeated, self.is_linear)

    def extremes(self, orbit: Orbit) -> tuple["Scaled", "Scaled"]:
        """Constant coefficients, each at its least on the orbit; and each at its greatest."""
        is_negative = (orbit.states.min(axis=(0, 2)) < 0)[:, None]
        known: dict[float, list[tuple[Floats, Floats]]] = {}

        def frozen(upper: bool, factor: Factor) -> Linear:
            linear = self(factor)
            if not (found := known.get(factor) if isinstance(factor, float) else None):
                found = [orbit.grid.extremes(part) for part in linear[:3]]
            if isinstance(factor, float):
                known[factor] = found
            now, outer, inner = ([end[..., None] for end in ends] for ends in found)
            # A lag's two factors go by size, so that an outflow follows its inflow. Where the
            # orbit itself is negative, a sign says nothing of in or out.
            return Linear(
                now[upper],
                np.where((outer[0] + outer[1] >= 0) == upper, outer[1], outer[0]),
                np.where(((inner[0] + inner[1] >= 0) | is_negative) == upper, inner[1], inner[0]),
                linear.jumps,
            )

        # The extreme of a + factor b is linear too, if only one of a and b varies.
        is_linear = self.is_linear and not any(
            (_varies(a) & _varies(b)).any() or (k and (a.any(axis=3) & b.any(axis=3)).any())
            for k, (a, b) in enumerate(zip(self.zero[:3], self._slopes, strict=False))
        )
        lower, upper = (
            Scaled(functools.partial(frozen, side), is_linear) for side in (False, True)
        )
        return lower, upper


def _varies(values: Floats) -> Any:
    return np.ptp(values, axis=3) > _ROUNDING * np.abs(values[..., 0])


class Group(NamedTuple):
    compartments: list[int]
    lags: list[int]
    jumps: Callable[[Factor], Floats]

    def linearised(self, orbit: Orbit, factor: Factor) -> Linear:
        parameters = orbit.cycle.variants.transmitting(factor, self.compartments)
        at = orbit.point(self.compartments, parameters)
        return Linear(*orbit.equations.slopes(self.compartments, self.lags, at), self.jumps(factor))


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """Those of a group of infected compartments, on any grid.

    Several groups of a lone model, with as many compartments and the same delays, take the place of
    members. A stay's row is 0 = its integral less itself, times a rate, with lags of its own.
    """

    groups: list[Group]
    own_delays: list[Delay]
    stays: list[Stay]  # by their place in the group

    @functools.cached_property
    def _exits(self) -> list[tuple[Stay, int]]:
        return [
            (stay, k)
            for stay in self.stays
            for k, delay in enumerate(self.own_delays)
            if delay in stay.waiting
        ]

    @functools.cached_property
    def delays(self) -> list[Delay]:
        return self.own_delays + [stay.waiting[self.own_delays[k]] for stay, k in self._exits]

    def on(self, orbit: Orbit, is_linear: bool | None = None) -> Scaled:
        def plain(factor: Factor) -> Linear:
            if len(self.groups) == 1:
                return self.groups[0].linearised(orbit, factor)
            factors = np.broadcast_to(factor, len(self.groups)).tolist()
            parts = map(Group.linearised, self.groups, itertools.repeat(orbit), factors)
            return Linear(*(np.concatenate(part, axis=2) for part in zip(*parts, strict=True)))

        if not self.stays:
            return Scaled(plain, is_linear)
        quiet = plain(0.0).now
        thinned = {s: thinning(orbit.grid, quiet[s.compartment, s.compartment]) for s in self.stays}
        return Scaled(lambda factor: self._renewed(orbit.grid, plain(factor), thinned), is_linear)

    def _renewed(self, grid: Grid, linear: Linear, thinned: dict[Stay, Floats]) -> Linear:
        now, outer, inner, jumps = linear
        gathering = np.zeros((len(self._exits), *outer.shape[1:]))
        entering = np.zeros_like(gathering)
        for place, (stay, k) in enumerate(self._exits):
            row = stay.compartment
            leaving = due(grid, self.own_delays[k], thinned[stay] * outer[k, row])
            # The sign goes outside, as in any other lag.
            sign = np.where(grid.mean(leaving) > 0, -1.0, 1.0)[:, None]
            gathering[place, row] = sign * _pace(stay) / thinned[stay]
            entering[place] = -sign * leaving * inner[k]
        for stay in self.stays:
            now[stay.compartment] = outer[:, stay.compartment] = 0
            now[stay.compartment, stay.compartment] = -_pace(stay)
        return Linear(now, np.vstack([outer, gathering]), np.vstack([inner, entering]), jumps)


def _pace(stay: Stay) -> Floats:
    longest = functools.reduce(np.maximum, (delay.length for delay in stay.waiting))
    return 1 / np.where(longest > 0, longest, 1)[:, None]
