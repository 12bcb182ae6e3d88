"""The coefficients of the infection's linear equations, as transmission is scaled."""

import functools
from collections.abc import Callable

import numpy as np

from .._checks import Floats
from ..equations.model import traced_values
from .floquet import Coefficients
from .orbit import Orbit


class Slopes:
    """The linearised equations on one grid, with the transmission parameters times a factor."""

    def __init__(self, orbit: Orbit) -> None:
        self.orbit = orbit

    def at(self, factor: float) -> Coefficients:
        cycle = self.orbit.grid.cycle
        parameters = traced_values(cycle.model)
        parameters.update({name: parameters[name] * factor for name in cycle.model.transmission})
        rates, channels = self.orbit.derived(parameters)
        inner = channels.by_state[[channel for channel, _ in cycle.program.reads.lags]]
        return Coefficients(rates.by_state, rates.by_lag.swapaxes(0, 1), inner)

    @functools.cached_property
    def samples(self) -> list[Coefficients]:
        return [self.at(factor) for factor in (0.0, 1.0, 2.0)]

    def of(self, members: list[int], lags: list[int]) -> Callable[[float], Coefficients]:
        def part(whole: Coefficients) -> Coefficients:
            return Coefficients(
                whole.now[members][:, members],
                whole.outer[lags][:, members],
                whole.inner[lags][:, members],
            )

        zero, one, two = map(part, self.samples)
        slopes = [b - a for a, b in zip(zero, one, strict=True)]
        if all(
            (np.abs(c - b - s) <= 1e-13 * (np.abs(b) + np.abs(c))).all()
            for b, c, s in zip(one, two, slopes, strict=True)
        ):
            return lambda factor: Coefficients(
                *(a + factor * s for a, s in zip(zero, slopes, strict=True))
            )
        return lambda factor: part(self.at(factor))


def frozen_at_extreme(
    orbit: Orbit, coefficients: Callable[[float], Coefficients], upper: bool
) -> Callable[[float], Coefficients]:
    """Constant coefficients, each at its greatest or least value on the orbit."""

    def by_size(least: Floats, most: Floats) -> Floats:
        """For the two factors of a lag, so that an outflow follows its inflow."""
        return np.where((least + most >= 0) == upper, most, least)

    def exact(factor: float) -> Coefficients:
        now, outer, inner = map(orbit.grid.extremes, coefficients(factor))
        # Where the orbit itself is negative, a sign says nothing of in or out.
        return Coefficients(
            now[upper], by_size(*outer), inner[upper] if orbit.states.min() < 0 else by_size(*inner)
        )

    zero, one = exact(0.0), exact(1.0)

    def scaled(factor: float) -> Coefficients:
        return Coefficients(*(a + factor * (b - a) for a, b in zip(zero, one, strict=True)))

    pairs = (
        pair for factor in (0.01, 30.0) for pair in zip(exact(factor), scaled(factor), strict=True)
    )
    return scaled if all((np.abs(a - b) <= 1e-12 * np.abs(a)).all() for a, b in pairs) else exact
