"""R0, its bounds and the growth rate of one self-contained part of an infection."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._checks import Floats
from .floquet import Coefficients, Floquet
from .grid import Grid, OutOfReach, echoes
from .orbit import Orbit
from .roots import falling_root
from .slopes import Slopes, frozen_at_extreme

# Degree, halvings of the elements, and echoes of the pulses, until two levels agree.
_LEVELS = ((7, 0, 3), (10, 0, 4), (10, 1, 5), (10, 2, 6), (10, 3, 6), (10, 4, 6), (10, 5, 6))
_AGREEMENT = 1e-7
_E_FOLDS_IN_AN_ELEMENT = 3.0
_LARGEST_LOG_R0 = 80.0
_CLEARLY = 0.02  # as a logarithm of R0


class Block:
    """Infected compartments that all feed one another, such as one patch's."""

    def __init__(self, slopes: Slopes, members: list[int]) -> None:
        self.orbit, self.members, self.cycle = slopes.orbit, members, slopes.orbit.grid.cycle
        whole, reads = slopes.samples[1], self.cycle.program.reads
        self.lags = np.flatnonzero(
            whole.outer[:, members].any(axis=(1, 2)) & whole.inner[:, members].any(axis=(1, 2))
        ).tolist()
        self.taps = [reads.lags[lag][1] for lag in self.lags]
        self.delays = [self.cycle.delays[tap] for tap in self.taps]
        self.coefficients = slopes.of(members, self.lags)
        self._masses = np.array([delay.mass(0) for delay in self.delays])
        # The pulses on the infection, spread evenly over the period.
        self._pulsing = sum(
            (
                (matrix - np.eye(len(members))) / self.cycle.period
                for matrix in self._jumps(self.orbit).values()
            ),
            np.zeros((len(members), len(members))),
        )
        self.doubts: list[str] = []
        self._systems: dict[bytes, tuple[Floquet, Callable[[float], Coefficients]]] = {}

    def _jumps(self, orbit: Orbit) -> dict[int, Floats]:
        return {
            element: matrix[self.members][:, self.members]
            for element, (_, matrix) in orbit.jumps.items()
        }

    def _steady_exponent(self, steady: Coefficients, shift: float = 0.0) -> float:
        """For constant coefficients. Its zero is exact, unless pulses act on the infection."""
        masses = np.array([delay.mass(shift) for delay in self.delays]) if shift else self._masses
        matrix = steady.now + self._pulsing + (steady.outer.T * masses) @ steady.inner
        if not np.isfinite(matrix).all():
            return 1e300
        return (
            float(matrix[0, 0] if len(matrix) == 1 else np.linalg.eigvals(matrix).real.max())
            - shift
        )

    def _mean(self, factor: float) -> Coefficients:
        return Coefficients(
            *(part @ self.orbit.grid.mean_weights for part in self.coefficients(factor))
        )

    def _steady_log_ratio(
        self, steady: Callable[[float], Coefficients], guess: float = 0.0
    ) -> tuple[float, float]:
        """The logarithm of R0 for constant coefficients, and the exponent's slope there."""
        without, given = (self._steady_exponent(steady(factor)) for factor in (0.0, 1.0))
        if given - without <= 1e-14 * self._rates(1.0, 0.0)[0]:
            transmits = any(map(np.any, map(np.subtract, steady(0.0), steady(1.0))))
            if without >= 0 and transmits:
                raise ValueError(
                    "R0 is undefined for this model: at any transmission some infection neither "
                    "grows nor fades, as when a stay has a fixed length and nobody dies."
                )
            return math.inf if without > 0 else -math.inf, -1.0
        if without >= 0:  # nobody ever leaves the infection
            return math.inf, -1.0
        return falling_root(
            lambda x: self._steady_exponent(steady(math.exp(-x))),
            guess,
            without,
            1.0,
            1e-12,
            _LARGEST_LOG_R0,
        )

    def _rates(self, factor: float, shift: float) -> tuple[float, float]:
        """The fastest rate, and the most by which the rates vary over the period."""
        now, outer, inner = self.coefficients(factor)
        masses = np.array([delay.mass(shift) for delay in self.delays])[:, None, None]
        sizes = np.abs(outer) * np.abs(inner).sum(axis=1).max(axis=1)[:, None, None] * masses
        swings = (
            np.abs(outer).max(axis=2) * np.ptp(inner, axis=2).sum(axis=1)[:, None] * masses[..., 0]
        )
        swing = np.ptp(now, axis=2).sum(axis=1) + (np.ptp(sizes, axis=2) + swings).sum(axis=0)
        return float((np.abs(now).sum(axis=1) + sizes.sum(axis=0)).max() + abs(shift)), float(
            swing.max()
        )

    def _system(
        self, level: int, fastest: float, swing: float
    ) -> tuple[Floquet, Callable[[float], Coefficients]]:
        (degree, halvings, depth), cycle = _LEVELS[level], self.cycle
        period = cycle.period or max([1 / (fastest or 1), *(delay.length for delay in self.delays)])
        longest = period / 2 ** (
            halvings + max(math.ceil(math.log2(max(swing * period / _E_FOLDS_IN_AN_ELEMENT, 1))), 0)
        )
        breaks = [
            *echoes(cycle, period, self.delays, depth),
            *self.orbit.grid.edges[: -1 if cycle.period else 0],
        ]
        # After a pulse comes a fast transient, or under a rough density a singularity.
        gap, finest = (
            longest / 2,
            1e-3 * period if any(delay.rough for delay in self.delays) else period,
        )
        while gap * fastest > _E_FOLDS_IN_AN_ELEMENT or gap > finest:
            breaks += [(phase + gap) % period for phase, _ in cycle.pulses]
            gap /= 3
        grid = Grid.over(cycle, period, breaks, longest, degree)
        key = grid.times.tobytes()
        if key not in self._systems:
            orbit = self.orbit.on(grid)
            floquet = Floquet(grid, self.taps, self._jumps(orbit), len(self.members))
            self._systems[key] = floquet, Slopes(orbit).of(self.members, self.lags)
        return self._systems[key]

    def _refined(
        self, root: Callable[[int], float], unit: Callable[[float], float], what: str
    ) -> float:
        value, change = root(0), math.inf
        for level in range(1, len(_LEVELS)):
            try:
                previous, value = value, root(level)
            except OutOfReach:
                break
            change = abs(value - previous) / unit(value) if value != previous else 0
            if change <= _AGREEMENT:
                return value
        if not change < 1e-3:
            raise OutOfReach
        if change > 10 * _AGREEMENT:
            self.doubts.append(f"{what} is good only to about {change:.0e}. {OutOfReach.CAUSE}")
        return value

    def _log_ratio(
        self, guess: tuple[float, float], frozen: Callable[[float], Coefficients] | None = None
    ) -> float:
        if not math.isfinite(guess[0]) or not self.cycle.period:
            return guess[0]

        def root(level: int) -> float:
            nonlocal guess
            floquet, coefficients = self._system(level, *self._rates(math.exp(-guess[0]), 0.0))

            def exponent(x: float) -> float:
                if frozen is None:
                    return floquet.exponent(coefficients(math.exp(-x)), 0.0)
                points = len(floquet.grid.times)
                return floquet.exponent(
                    Coefficients(*(c[..., None].repeat(points, -1) for c in frozen(math.exp(-x)))),
                    0.0,
                )

            found = falling_root(exponent, *guess, 0.5, 1e-8, _LARGEST_LOG_R0)
            guess = found if math.isfinite(found[0]) else guess
            return found[0]

        return self._refined(root, lambda _: 1.0, "R0")

    @functools.cached_property
    def R0(self) -> float:
        return math.exp(self._log_ratio(self._steady_log_ratio(self._mean)))

    def rough_R0(self) -> float | None:
        """That of the mean coefficients, if the bounds put R0 well to the same side of 1."""
        mean = self._steady_log_ratio(self._mean)[0]
        if abs(mean) > _CLEARLY and not self._pulsing.any():
            bound = self._steady_log_ratio(
                frozen_at_extreme(self.orbit, self.coefficients, upper=mean < 0)
            )[0]
            if bound * math.copysign(1, mean) > _CLEARLY:
                return math.exp(mean)
        return None

    def bound(self, upper: bool) -> float:
        """R_upper or R_lower."""
        frozen = frozen_at_extreme(self.orbit, self.coefficients, upper)
        steady = self._steady_log_ratio(
            frozen, math.log(self.R0) if 0 < self.R0 < math.inf else 0.0
        )
        ratio = math.exp(self._log_ratio(steady, frozen) if self._pulsing.any() else steady[0])
        # They bracket R0 in exact arithmetic, and meet it where the orbit is constant.
        return self.R0 if abs(ratio - self.R0) <= _AGREEMENT * self.R0 else ratio

    @functools.cached_property
    def growth_rate(self) -> float:
        mean, fastest = self._mean(1.0), self._rates(1.0, 0.0)[0] or 1.0
        stride = min([fastest, *(2 / delay.length for delay in self.delays if delay.length)])
        guess = falling_root(
            lambda x: self._steady_exponent(mean, x), 0.0, -1.0, stride / 8, 1e-14 * stride
        )[0]
        if not math.isfinite(guess):  # the dominant mode oscillates, as on an orbit with negative S
            guess = 0.0

        def root(level: int) -> float:
            nonlocal guess
            floquet, coefficients = self._system(level, *self._rates(1.0, guess))
            given = coefficients(1.0)
            if floquet.is_folded:
                guess = falling_root(
                    lambda x: floquet.exponent(given, x), guess, -1.0, stride / 8, 1e-10 * stride
                )[0]
            else:
                guess += floquet.exponent(given, guess)
            return guess

        return self._refined(root, lambda value: max(abs(value), 1e-2 * stride), "growth_rate")
