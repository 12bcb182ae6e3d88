"""R0 and the growth rate, from the infection linearised about the infection-free orbit."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._checks import Floats
from .._errors import warn
from ..engine.program import closure
from ..equations.model import Model
from .cycle import cycle_of
from .floquet import Coefficients, Floquet
from .grid import Grid, OutOfReach, echoes
from .orbit import Orbit, find_orbit
from .roots import falling_root

# Degree, halvings of the elements, and echoes of the pulses, until two levels agree.
_LEVELS = ((7, 0, 3), (10, 0, 4), (10, 1, 5), (10, 2, 6), (10, 3, 6), (10, 4, 6), (10, 5, 6))
_AGREEMENT = 1e-7
_E_FOLDS_IN_AN_ELEMENT = 3.0
_LARGEST_LOG_R0 = 80.0


class _Slopes:
    """The linearised equations on one grid, with the transmission parameters times a factor."""

    def __init__(self, orbit: Orbit) -> None:
        self.orbit = orbit

    def at(self, factor: float) -> Coefficients:
        cycle = self.orbit.grid.cycle
        parameters = cycle.model._traced_parameters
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


class Block:
    """Infected compartments that all feed one another, such as one patch's."""

    def __init__(self, slopes: _Slopes, members: list[int]) -> None:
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
        self._systems: dict[bytes, tuple[Floquet, Callable[[float], Coefficients]]] = {}

    def _jumps(self, orbit: Orbit) -> dict[int, Floats]:
        return {
            element: matrix[self.members][:, self.members]
            for element, (_, matrix) in orbit.jumps.items()
        }

    def _steady_exponent(self, steady: Coefficients, shift: float = 0.0) -> float:
        """For coefficients that are constant; exact at its zero, unless pulses act on the infection."""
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
        if without >= 0:  # nobody ever leaves the infection
            return math.inf if given > 0 else -math.inf, -1.0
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
            self._systems[key] = floquet, _Slopes(orbit).of(self.members, self.lags)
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
            warn(
                f"{what} is good only to about {change:.0e}: the rates, delays and period differ greatly in scale."
            )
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

    def bound(self, upper: bool) -> float:
        """R0 with each coefficient frozen at its greatest or least value on the orbit."""
        extremes = functools.cache(
            lambda data, shape: self.orbit.grid.extremes(np.frombuffer(data).reshape(shape))
        )
        none, given = self.coefficients(0.0), self.coefficients(1.0)

        @functools.cache
        def exact(factor: float) -> Coefficients:
            parts = [extremes(part.tobytes(), part.shape) for part in self.coefficients(factor)]
            # The two factors of a lag are frozen by size, so that an outflow follows its inflow.
            sized = [
                np.where((least + most >= 0) == upper, most, least) for least, most in parts[1:]
            ]
            return Coefficients(parts[0][upper], *sized)

        def scaled(factor: float) -> Coefficients:
            return Coefficients(
                *(a + factor * (b - a) for a, b in zip(exact(0.0), exact(1.0), strict=True))
            )

        is_linear = all(
            np.allclose(a, b, rtol=1e-12, atol=0)
            for a, b in zip(exact(3.0), scaled(3.0), strict=True)
        )
        is_linear = is_linear and all(
            np.ptp(a, axis=-1).max(initial=0) == 0 or np.array_equal(a, b)
            for a, b in zip(none, given, strict=True)
        )
        frozen = scaled if is_linear else exact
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
        if not math.isfinite(guess):
            raise OutOfReach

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


def check_has_infection(model: Model) -> None:
    if not (model.infectious and model.transmission):
        raise ValueError(
            f"{type(model).__name__} declares no infection, so it has no R0. A threshold needs "
            '`infectious = ("I",)` and `transmission = ("beta",)`. infection_free() gives its periodic orbit.'
        )


class Stability:
    """The blocks that hold or feed the infectious class. One that only follows has no say."""

    def __init__(self, model: Model) -> None:
        check_has_infection(model)
        self.orbit = find_orbit(cycle_of(model), drivers_only=True)
        slopes, system = _Slopes(self.orbit), model._system
        now, outer, inner = slopes.samples[1]
        feeds = now.any(axis=2) | (outer.any(axis=2).T @ inner.any(axis=2))
        for _, matrix in self.orbit.jumps.values():
            feeds |= matrix != 0
        feeds[:, self.orbit.support.healthy] = False
        sources = [set(np.flatnonzero(row).tolist()) for row in feeds]
        upstream = {
            index: closure([index], sources)
            for index in sorted(closure(system.infectious, sources))
        }
        infected = list(upstream)
        lags = outer[:, infected].any(axis=(1, 2))
        if not (
            np.isfinite(now[infected][:, infected]).all()
            and np.isfinite(inner[lags][:, infected]).all()
            and np.isfinite(outer[:, infected]).all()
        ):
            raise ValueError(
                f"R0 is undefined for this {type(model).__name__}: the incidence has no finite slope "
                "at zero infection, as with I**l for l < 1."
            )
        groups = {
            tuple(j for j in infected if j in upstream[i] and i in upstream[j]) for i in infected
        }
        self.blocks = [Block(slopes, list(group)) for group in sorted(groups)]

    @property
    def R0(self) -> float:
        return max(block.R0 for block in self.blocks)
