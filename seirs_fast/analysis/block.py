"""R0, its bounds and the growth rate of one self-contained part of an infection."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._checks import Floats
from .ceiling import LARGEST_LOG_R0
from .collocation import Collocation
from .cycle import RESOLUTION, side_by_side
from .floquet import Method, floquet, is_scalar
from .grid import Grid, OutOfReach, echoes
from .invasion import GENERIC, Equations, Scaled
from .linearise import Linear
from .orbit import Orbit
from .roots import falling_roots
from .spectra import abscissa, balancing
from .steady import masses, steady_matrix
from .support import Flags
from .variants import once_if_equal, shared

# Degree, halvings of the elements, and echoes of the pulses, until two levels agree.
_LEVELS = ((7, 0, 3), (10, 0, 4), (10, 1, 5), (10, 2, 6), (10, 3, 6), (10, 4, 6), (10, 5, 6))
_AGREEMENT, _WORST_AGREEMENT = 1e-7, 1e-3
#: An element spans at most so many e-folds of a transient, and of a rate's distance from its mean.
_E_FOLDS_OF_A_TRANSIENT, _E_FOLDS_OF_A_SWING = 3.0, 1.5
#: After a pulse, each element is this many times as long as the one before it.
_GRADING = 3
#: Under a density that is rough at 0, the grading starts at this share of the period.
_FINEST_GRADE = 1e-3
#: Past a few elements, members whose numbers of them differ by this factor go separately.
_FEW_ELEMENTS, _UNEVEN = 24, 2
#: Transmission factors whose logarithms are this close can share the compartments' units.
_SAME_UNITS = 8
#: Transmission that seems idle, and at so many times its size still lets an infection fade, is.
_STRONG = 1e6
_CLEARLY = 0.02  # as a logarithm of R0
#: Each round of inverse iteration leaves about `_AGREEMENT` of the other modes.
_ROUNDS_FOR_A_MODE = 3
#: With a shift so many times as far, it gains less than half as much on a true mode.
_FARTHER = 10


class Block:
    """Infected compartments that all feed one another, such as one patch's.

    Each result is an array over the members.
    """

    def __init__(self, orbit: Orbit, equations: Equations) -> None:
        self.orbit, self.cycle, self.equations = orbit, orbit.cycle, equations
        self._delays, self._stays = equations.delays, [s.compartment for s in equations.stays]
        self._scaled = equations.on(orbit)
        self._mean = self._scaled.mean(orbit.grid)
        identity = np.eye(len(self._scaled.one.now))
        self._is_pulsed = bool((self._scaled.generic.jumps != identity[..., None, None]).any())
        self._inertia = identity.copy()
        self._inertia[self._stays] = 0
        self._zeros = np.zeros(self._scaled.one.now.shape[2])
        self._systems: dict[object, tuple[Method, Scaled]] = {}
        self._doubts: dict[str, Floats] = {}

    def doubt(self, what: str) -> Floats:
        """The relative error of a result so far, where that is above what is promised, else 0."""
        return self._doubts.get(what, self._zeros)

    def _steady_exponent(self, steady: Linear, shift: Floats | None = None) -> Floats:
        """For constant coefficients. Its zero is exact, unless pulses act on the infection."""
        if not self._is_pulsed:
            steady = steady._replace(jumps=steady.jumps[..., :0])
        matrix = steady_matrix(self.orbit.grid, steady, self._delays, shift)
        return abscissa(matrix if shift is None else matrix - shift[:, None, None] * self._inertia)

    def _steady_log_ratio(self, steady: Scaled, guess: Floats) -> tuple[Floats, Floats]:
        """The logarithm of R0 for constant coefficients, and the exponent's slope there."""
        without, given = self._steady_exponent(steady.zero), self._steady_exponent(steady.one)
        is_stuck = without >= 0  # nobody ever leaves the infection
        is_idle = given - without <= 1e-14 * self._fastest * is_stuck
        if (is_idle & is_stuck).any():
            transmits = np.any(
                [
                    (a != b).any(axis=(0, 1, 3))
                    for a, b in zip(steady.zero, steady.one, strict=True)
                ],
                axis=0,
            )
            if (is_idle & is_stuck & transmits).any():
                raise ValueError(
                    "R0 is undefined for this model: at any transmission some infection neither "
                    "grows nor fades, as when nobody ever leaves an infected compartment."
                )
        if (is_idle & ~is_stuck).any():  # a slow compartment that nobody enters can hide the rest
            is_idle &= is_stuck | (self._steady_exponent(steady(_STRONG)) < 0)
        guess = np.where(
            is_idle, np.where(without > 0, np.inf, -np.inf), np.where(is_stuck, np.inf, guess)
        )
        return falling_roots(
            lambda x, _: self._steady_exponent(steady(np.exp(-x))),
            guess,
            without,
            1.0,
            1e-12,
            LARGEST_LOG_R0,
        )

    def _rates(self, linear: Linear, shift: Floats) -> tuple[Floats, Floats]:
        """The fastest rate; and at each point, how far the rates are from their means."""
        grid, (now, outer, inner, _) = self.orbit.grid, linear
        sizes, changes = np.abs(now), np.abs(now - grid.mean(now)[..., None])
        if self._delays:
            outer = np.abs(outer * masses(self._delays, shift)[:, None, :, None])
            products = outer.transpose(2, 3, 1, 0) @ np.abs(inner).transpose(2, 3, 0, 1)
            delayed = products.transpose(2, 3, 0, 1)
            sizes += delayed
            changes += np.abs(delayed - grid.mean(delayed)[..., None])
        units = balancing(grid.mean(sizes))
        fastest, swings = (
            np.einsum("ijmp,jm->imp", part, units) / units[..., None] for part in (sizes, changes)
        )
        return fastest.max(axis=(0, 2)), swings.max(axis=0)

    @functools.cached_property
    def _own_rates(self) -> tuple[Floats, Floats]:
        return self._rates(self._scaled.one, self._zeros)

    @functools.cached_property
    def _fastest(self) -> Floats:
        return np.where(self._own_rates[0] > 0, self._own_rates[0], 1.0)

    def _layout(self, fastest: Floats, swings: Floats) -> tuple[Grid, int]:
        """Elements that follow the rates' swings, and the number of grades after a pulse."""
        cycle, base = self.cycle, self.orbit.grid
        if cycle.is_steady:
            lengths = (delay.length for delay in self._delays)
            period = functools.reduce(np.maximum, lengths, 1 / fastest.max(keepdims=True))
            return Grid.over(cycle, once_if_equal(period), np.zeros((1, 0)), 1), 0
        if is_scalar(len(self._inertia), self._delays, self._stays):
            return base, 0
        e_folds = 2 * base.halves * base.by_element(swings).max(axis=2)
        parts = np.fmin(e_folds / _E_FOLDS_OF_A_SWING + 1, 1e6).astype(np.int64)
        counts = np.maximum(parts.sum(axis=1) - base.shape[0], _FEW_ELEMENTS)
        if counts.max() > _UNEVEN * counts.min():  # else all would pay for the hardest
            shared(np.log(counts / counts.min()) // np.log(_UNEVEN))
        base = base.split(parts.max(axis=0))
        # After a pulse comes a fast transient, or under a rough density a singularity.
        gap = base.halves.max(axis=1)
        excess = (gap * fastest).max() / _E_FOLDS_OF_A_TRANSIENT
        if any(delay.rough for delay in self._delays):
            excess = max(excess, (gap / base.period).max() / _FINEST_GRADE)
        grades = math.log(min(excess, 1 / RESOLUTION), _GRADING) if excess > 1 else 0
        return base, math.ceil(grades) * bool(cycle.firings)

    def _system(
        self, level: int, base: Grid, grades: int, log_ratio: Floats, frozen: Scaled | None = None
    ) -> tuple[Method, Scaled]:
        """For transmission divided by about exp(log_ratio)."""
        rounded, cycle = _SAME_UNITS * np.trunc(log_ratio / _SAME_UNITS), self.cycle
        key = (level, base.edges.tobytes(), grades, (rounded + 0.0).tobytes(), frozen)
        if key not in self._systems:
            degree, halvings, depth = _LEVELS[level]
            breaks = [
                base.split(np.full(base.shape[0], 2**halvings)).edges,
                echoes(cycle, self._delays, depth),
            ]
            longest, period = base.halves.max(axis=1, keepdims=True), base.period[:, None]
            for grade in range(grades):
                breaks.append((cycle.phases + longest / 2**halvings / _GRADING**grade) % period)
            grid = Grid.over(cycle, base.period, side_by_side(*breaks), degree)
            if frozen:
                scaled = frozen.held(grid)
            else:
                scaled = self.equations.on(self.orbit.on(grid), self._scaled.is_linear)
            pattern = scaled(GENERIC * np.exp(-rounded))
            self._systems[key] = floquet(grid, self._delays, pattern, self._stays), scaled
        return self._systems[key]

    def _refined(
        self,
        root: Callable[[int, Flags], Floats],
        unit: Callable[[Floats], Floats | float],
        what: str,
    ) -> Floats:
        """`root` takes a level, and the members whose last two levels do not yet agree."""
        change = self._zeros + math.inf
        value = root(0, change > 0)
        for level in range(1, len(_LEVELS)):
            is_open = ~(change <= _AGREEMENT)
            try:
                previous, value = value, np.where(is_open, root(level, is_open), value)
            except OutOfReach:
                shared(np.arange(len(value)))
                break
            change = np.where(value != previous, np.abs(value - previous) / unit(value), 0)
            if (change <= _AGREEMENT).all():
                return value
        if not (change < _WORST_AGREEMENT).all():
            raise OutOfReach
        self._doubts[what] = np.where(change > 10 * _AGREEMENT, change, 0)
        return value

    def _log_ratio(self, guess: Floats, slope: Floats, frozen: Scaled | None = None) -> Floats:
        if self._is_pulsed:  # spreading the pulses can hide that the infection fades
            guess = np.where(guess == np.inf, 0.0, guess)
        if self.cycle.is_steady or not shared(np.isfinite(guess)):
            return guess
        own = frozen.held(self.orbit.grid) if frozen else self._scaled
        layout = self._layout(*self._rates(own(np.exp(-guess)), self._zeros))

        def root(level: int, is_open: Flags) -> Floats:
            nonlocal guess, slope
            method, scaled = self._system(level, *layout, guess, frozen)

            def exponent(x: Floats, wanted: list[int]) -> Floats:
                return method.exponent(scaled(np.exp(-x)), self._zeros, wanted)

            start = np.where(is_open, guess, np.nan)
            found, slopes = falling_roots(exponent, start, slope, 0.5, 1e-8, LARGEST_LOG_R0)
            guess, slope = (
                np.where(np.isfinite(found), *pair) for pair in ((found, guess), (slopes, slope))
            )
            return found

        return self._refined(root, lambda _: 1.0, "R0")

    @functools.cached_property
    def _mean_log_ratio(self) -> tuple[Floats, Floats]:
        return self._steady_log_ratio(self._mean, self._zeros)

    @functools.cached_property
    def R0(self) -> Floats:
        guess, slope = self._mean_log_ratio
        if not (self.cycle.is_steady or self._is_pulsed) and (guess == np.inf).any():
            guess = np.where((guess == np.inf) & self._fades_untransmitted(), 0.0, guess)
        return np.exp(self._log_ratio(guess, slope))

    def _fades_untransmitted(self) -> Flags:
        """The mean rates may deny it, if the steps of another route come in different seasons."""
        layout = self._layout(*self._rates(self._scaled.zero, self._zeros))
        method, scaled = self._system(1, *layout, self._zeros)
        exponent = method.exponent(scaled.zero, self._zeros, range(len(self._zeros)))
        return exponent < -_AGREEMENT * self._fastest

    @functools.cached_property
    def _extremes(self) -> tuple[Scaled, Scaled]:
        return self._scaled.extremes(self.orbit)

    def rough_R0(self) -> Floats:
        """That of the mean coefficients if the bounds put R0 well on that side of 1, else NaN."""
        mean = self._mean_log_ratio[0]
        is_clear = (np.abs(mean) > _CLEARLY) & (not self._is_pulsed)
        for upper in set((mean[is_clear] < 0).tolist()):
            bound = self._steady_log_ratio(self._extremes[upper], self._zeros)[0]
            is_clear &= ((mean < 0) != upper) | (bound * np.sign(mean) > _CLEARLY)
        return np.where(is_clear, np.exp(mean), np.nan)

    def bound(self, upper: bool) -> Floats:
        """R_upper or R_lower."""
        if self.cycle.is_steady:
            return self.R0
        frozen = self._extremes[upper]
        guess = np.log(self.R0)
        guess[~np.isfinite(guess)] = 0
        steady = self._steady_log_ratio(frozen, guess)
        ratio = np.exp(self._log_ratio(*steady, frozen) if self._is_pulsed else steady[0])
        # They bracket R0 in exact arithmetic, and meet it where the orbit is constant.
        return np.where(np.abs(ratio - self.R0) <= _AGREEMENT * self.R0, self.R0, ratio)

    def mode(self, ratio: Floats, growth: Floats) -> tuple[Grid, Floats] | None:
        """The periodic factor of what has this `growth` with transmission divided by `ratio`.

        None if it oscillates, so that `growth` is only the real part of its exponent.
        """
        layout = self._layout(*self._rates(self._scaled(1 / ratio), growth))
        method, scaled = self._system(1, *layout, np.log(ratio))
        grid, linear = method.grid, scaled(1 / ratio)
        matrix = Collocation(grid, [*map(grid.reading, self._delays)], linear, self._stays)
        near, far = (
            matrix.periodic_solver(matrix.values(linear, growth + share * self._fastest))
            for share in (_AGREEMENT, _FARTHER * _AGREEMENT)
        )
        mode = np.ones(linear.now.shape[1:])
        for _ in range(_ROUNDS_FOR_A_MODE):
            mode = near(mode * grid.scales)
            mode /= grid.mean(mode).sum(axis=0)[:, None]
        more, less = (np.abs(solve(mode * grid.scales)).max() for solve in (near, far))
        return (grid, mode) if more > 2 * less else None

    @functools.cached_property
    def growth_rate(self) -> Floats:
        if len(self._stays) == len(self._inertia) and shared(np.equal(self.R0, 0)):
            return self._zeros - math.inf  # the last case leaves after a finite time
        mean, stride = self._mean.one, self._fastest
        for delay in dict.fromkeys(self._delays):
            stride = np.minimum(stride, 2 / delay.length)
        if self._delays:
            guess, _ = falling_roots(
                lambda x, _: self._steady_exponent(mean, x),
                self._zeros,
                -1.0,
                stride / 8,
                1e-14 * stride,
            )
        else:
            guess = self._steady_exponent(mean)
        if self.cycle.is_steady and not self._delays:
            return guess
        # The dominant mode may oscillate, as on an orbit with negative S.
        guess = np.where(np.isfinite(guess), guess, 0.0)
        fastest, swings = self._rates(self._scaled.one, guess) if self._delays else self._own_rates
        layout = self._layout(fastest + np.abs(guess), swings)

        def root(level: int, is_open: Flags) -> Floats:
            nonlocal guess
            method, scaled = self._system(level, *layout, self._zeros)
            exponent = functools.partial(method.exponent, scaled.one)
            if method.is_folded:
                start = np.where(is_open, guess, np.nan)
                found = falling_roots(exponent, start, -1.0, stride / 8, 1e-10 * stride)[0]
            else:
                found = guess + exponent(guess, np.flatnonzero(is_open).tolist())
            guess = np.where(np.isfinite(found), found, guess)  # a pulse may end all infection
            return found

        return self._refined(root, lambda x: np.maximum(np.abs(x), 1e-2 * stride), "growth_rate")
