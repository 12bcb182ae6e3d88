"""Periodic orbits, by Newton's method on a collocation.

That takes the same few iterations however slow the demography. A damping term, as of one huge
implicit time step, keeps conserved totals at their value and steers away from unstable states.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import Floats
from .collocation import Collocation, Solver
from .cycle import Cycle, Delay
from .grid import Grid, OutOfReach
from .linearise import Linear, Linearisation, Point, linearise
from .variants import shared

#: As a share of the fastest rate. Where steps still shrink by less than `_EASING`, something is
#: nearly as slow, and the damping falls by as much, down to the second number.
_LEAST_DAMPING, _LAST_DAMPING, _EASING = 1e-8, 1e-12, 30
#: Rates count as at least this over the period, or the damping would be lost in rounding.
_SLOWEST_RATE = 1e-2
#: A first step of a quarter of the fastest time scale follows the equations' own course.
_CAUTIOUS_DAMPING = 4.0
_ITERATIONS = 300
_REFINEMENTS = 25
#: Newton's steps end below the first, or where they stop shrinking below the second.
_CONVERGED, _STALLED = 1e-13, 1e-6
#: The share of a compartment that rounding moves in a period, or in its fastest time.
_ROUNDING = 1e-15
#: A compartment's error is judged on its own size, but on no less than the first share of the
#: level that its inflows could hold, and the second of the largest compartment.
_SHARE_OF_INFLOWS, _SHARE_OF_LARGEST = 1e-3, 1e-13
#: Of the orbit; and of the forcing, whose roughness only shows where elements are needed.
_ERROR, _FORCING_ERROR = 1e-11, 1e-9
#: A step may take a compartment below zero by this share of its size.
_OVERSHOOT = 1e-3
#: In linear equations, what a step cuts to this share is tried at zero, which saves many steps.
_VANISHING = 1e-4


class NoOrbit(ValueError):
    """Newton's method found none."""


@dataclasses.dataclass(frozen=True, eq=False)
class Orbit:
    grid: Grid
    states: Floats  # [compartment, member, point]
    live_lags: Sequence[int]  # the others are zero on it
    #: Below zero, rates go on along their tangent in these compartments, and so meet no pole there.
    floored: Sequence[int] = dataclasses.field(default=(), kw_only=True)
    #: By lag, the rate at which its channel grows, if the states are only a periodic factor.
    growths: Mapping[int, float] = dataclasses.field(default_factory=dict, kw_only=True)

    @property
    def cycle(self) -> Cycle:
        return self.grid.cycle

    @functools.cached_property
    def equations(self) -> Linearisation:
        return linearise(self.cycle.declaration)

    def with_states(self, states: Floats) -> "Orbit":
        return Orbit(self.grid, states, self.live_lags, floored=self.floored)

    def on(self, grid: Grid) -> "Orbit":
        if self.cycle.is_steady:  # whatever the grid's length
            states = self.states[..., :1].repeat(grid.times.shape[1], 2)
        else:
            states = np.zeros((*self.states.shape[:2], grid.times.shape[1]))
            filled = self.states.any(axis=(1, 2))
            states[filled] = self.grid.transfer(self.states[filled], grid)
        return Orbit(grid, states, self.live_lags, floored=self.floored)

    def point(self, rows: Sequence[int], parameters: Mapping[str, Any] | None = None) -> Point:
        """All that the rates of these compartments read."""
        states = self.states
        if self.floored:
            states = states.copy()
            states[self.floored] = states[self.floored].clip(0)
        at = Point(parameters or self.cycle.variants.parameters, states, self.grid.inner_times)
        if not (lags := self.lags_of(rows)):
            return at
        read = {
            lag: self.grid.read(self.cycle.delays[lag], channel, self.growths.get(lag, 0.0))
            for lag, channel in zip(lags, self.equations.channels(lags, at), strict=True)
        }
        return at._replace(lags=read)

    def lags_of(self, rows: Sequence[int]) -> list[int]:
        live = self.live_lags
        return [lag for lag in self.equations.lags_of(rows) if lag in live] if live else []

    def delays(self, lags: Sequence[int]) -> list[Delay]:
        return [self.cycle.delays[lag] for lag in lags]

    def firings(self, parameters: Mapping[str, Any] | None = None) -> Iterator[tuple[Any, ...]]:
        """Each train as it fires: the indices of its firings, the train, and the point before."""
        parameters, firings = parameters or self.cycle.variants.parameters, self.cycle.firings
        for trains in dict.fromkeys(map(tuple, firings)):
            chosen = [index for index, fired in enumerate(firings) if tuple(fired) == trains]
            at = Point(
                parameters, self.states[..., self.grid.pulsed[chosen] * self.grid.shape[1] - 1]
            )
            for train in trains:
                after = self.equations.after_pulse(train, at)
                yield chosen, train, at, after
                at = Point(parameters, after)

    def after_pulses(self, parameters: Mapping[str, Any] | None = None) -> Floats:
        """[compartment, member, firing]."""
        states = np.empty((*self.states.shape[:2], len(self.cycle.firings)))
        for chosen, _, _, after in self.firings(parameters):
            states[..., chosen] = after
        return states

    def jumps(self, rows: Sequence[int], parameters: Mapping[str, Any] | None = None) -> Floats:
        jumps = np.empty((self.states.shape[1], len(self.cycle.firings), len(rows), len(rows)))
        jumps[:] = np.eye(len(rows))
        changed = {
            row for train in self.cycle.declaration.system.pulses for row, _ in train.updates
        }
        for chosen, train, before, _ in (
            () if changed.isdisjoint(rows) else self.firings(parameters)
        ):
            slopes = self.equations.pulse_slopes(train, rows, before)
            jumps[:, chosen] = slopes.transpose(2, 3, 0, 1) @ jumps[:, chosen]
        return jumps.transpose(2, 3, 0, 1)

    def linearised(
        self, rows: Sequence[int], lags: Sequence[int], parameters: Mapping[str, Any] | None = None
    ) -> Linear:
        slopes = self.equations.slopes(rows, lags, self.point(rows, parameters))
        return Linear(*slopes, self.jumps(rows, parameters))

    def residual(self, rows: Sequence[int]) -> Floats:
        """By how much the collocation's equations fail."""
        grid, states = self.grid, self.grid.by_element(self.states[rows])
        residual = (states - states[..., :1]) @ grid.rule.derivative.T
        at = self.point(rows)
        rates = self.equations.rates(rows, at)
        if self.cycle.forcing[0]:
            # Back to the elements' true ends, or seasonal births would not quite balance deaths.
            further = at._replace(times=grid.inner_times + (grid.inner_times - grid.times) / 2)
            rates = rates + 2 * (rates - self.equations.rates(rows, further))
        if self.floored:
            slopes = self.equations.slopes(rows, [], at)[0]
            rates += np.einsum("ijmp,jmp->imp", slopes, (self.states - at.states)[rows])
        residual -= grid.by_element(grid.scales * rates)
        entering = states[:, :, np.arange(-1, grid.shape[0] - 1), -1]
        entering[..., grid.pulsed] = self.after_pulses()[rows]
        residual[..., 0] = states[..., 0] - entering
        return residual.reshape(*states.shape[:2], -1)


class Tangent:
    """The collocation's linear equations about one iterate, for the `unknown` compartments."""

    def __init__(self, orbit: Orbit, unknown: list[int]) -> None:
        grid, self.lags = orbit.grid, orbit.lags_of(unknown)
        self.linear = orbit.linearised(unknown, self.lags)
        self._matrix = Collocation(grid, [*map(grid.reading, orbit.delays(self.lags))], self.linear)
        slopes = grid.mean(np.abs(self.linear.now))
        slopes[~np.isfinite(slopes)] = 0
        own = np.maximum(slopes.diagonal().T, _SLOWEST_RATE / grid.period)
        kicks = np.abs(np.einsum("iimk->imk", self.linear.jumps) - 1).sum(axis=2) / grid.period
        self.fastest_rate = own.max(axis=0)
        #: With the pulses, which may multiply a population.
        self.fastest_change = np.fmax(self.fastest_rate, kicks.max(axis=0))
        self._holding = slopes / own[:, None]

    def solver(self, damping: Floats) -> Solver:
        return self._matrix.periodic_solver(self._matrix.values(self.linear, np.zeros(1), damping))

    def scales(self, sizes: Floats, largest: Floats) -> Floats:
        """[compartment, member]: what each compartment's error is measured against."""
        inflows = np.einsum("ijm,jm->im", self._holding, sizes)
        floor = _SHARE_OF_LARGEST * np.maximum(largest, sizes.max(axis=0))
        return np.maximum(np.maximum(sizes, _SHARE_OF_INFLOWS * inflows), floor)


@dataclasses.dataclass(frozen=True, eq=False)
class Converged:
    orbit: Orbit
    tangent: Tangent
    damping: Floats
    solve: Solver
    scales: Floats

    def neutral_part(self, change: Floats) -> Floats:
        """One round of projection on the directions that nothing restores."""
        return self.solve(self.damping[:, None] * self.orbit.grid.scales * change)


@dataclasses.dataclass(frozen=True)
class Newton:
    unknown: list[int]
    is_affine: bool
    largest: Floats  # each member's largest compartment at the start

    def search(self, orbit: Orbit) -> Converged:
        """From a poor guess: along the equations' course, or straight if that never settles."""
        try:
            return self.converge(orbit, cautious=True)
        except NoOrbit:
            if self.is_affine:
                raise
            shared(np.arange(orbit.states.shape[1]))
            return self.converge(orbit)

    def converge(self, orbit: Orbit, cautious: bool = False) -> Converged:
        """The solution on the orbit's own grid. A `cautious` search follows the equations."""
        unknown, residual = self.unknown, orbit.residual(self.unknown)
        tangent, count = Tangent(orbit, unknown), orbit.states.shape[1]
        least, last = np.full(count, _LEAST_DAMPING), np.full(count, np.inf)
        damping = least * tangent.fastest_rate
        if cautious and not self.is_affine:
            damping = _CAUTIOUS_DAMPING * tangent.fastest_change
        solve, is_done = tangent.solver(damping), np.zeros(count, bool)
        for _ in range(_ITERATIONS if np.isfinite(residual).all() else 0):
            step, states = solve(residual), orbit.states.copy()
            step[:, is_done] = 0
            states[unknown] -= step
            sizes, steps = np.abs(states[unknown]).max(axis=2), np.abs(step).max(axis=2)
            scales = tangent.scales(sizes, self.largest)
            change, is_undamped = (
                (steps / scales).max(axis=0),
                damping <= least * tangent.fastest_rate,
            )
            is_small = (change < _CONVERGED) | ((change < _STALLED) & (change > last / 2))
            # Only the damping holds a conserved total against rounding, so its steps never shrink.
            noise = _ROUNDING * np.maximum(tangent.fastest_rate, 1 / orbit.grid.period) / damping
            is_small |= (change < noise) & (change >= last)
            if self.is_affine:  # each step shrinks by the same factor, so the next is known
                is_small |= (last < np.inf) & (change < _STALLED) & (change**2 < _CONVERGED * last)
                states[unknown] *= (sizes > _VANISHING * steps)[..., None]
            is_done |= is_small & is_undamped
            moved = orbit.with_states(states)
            if is_done.all():
                return Converged(moved, tangent, damping, solve, scales)
            trial = moved.residual(unknown)
            fails = ~np.isfinite(trial).all(axis=(0, 2))
            is_slow = is_undamped & (change > _STALLED) & (change > last / _EASING)
            is_slow &= least > _EASING * _LAST_DAMPING
            if self.is_affine:
                if fails.any():
                    break
                orbit, residual, last = moved, trial, change
                if not is_slow.any():
                    continue
                damping = 0 * damping
            else:
                # A short step that goes below zero only follows the equations there.
                is_long = damping < _CAUTIOUS_DAMPING * tangent.fastest_change
                plain = ~np.isin(unknown, orbit.cycle.declaration.system.signed)[:, None, None]
                fails |= is_long & _overshoots(
                    orbit.states[unknown], plain * states[unknown], scales
                )
                # Half the residual's growth holds the damping at twice the rate of a growing mode.
                growth = np.abs(trial).max(axis=2) / np.abs(residual).max(axis=2).clip(1e-300)
                relief = np.where(steps > _STALLED**2 * scales, growth / 2, 0).max(axis=0)
                damping = np.where(
                    fails,
                    np.maximum(10 * damping, _OVERSHOOT * tangent.fastest_change),
                    damping * relief.clip(max=1) * (change > _STALLED),
                )
                states[:, fails], trial[:, fails] = orbit.states[:, fails], residual[:, fails]
                orbit, residual, last = moved, trial, np.where(fails, np.inf, change)
                tangent = Tangent(orbit, unknown)
            least = np.where(is_slow & ~fails, least / _EASING, least)
            last = np.where(is_slow, np.inf, last)
            damping = np.maximum(damping, least * tangent.fastest_rate)
            solve = tangent.solver(damping)
        raise NoOrbit

    def refine(self, found: Converged, adjust: Callable[[Converged], Converged]) -> Converged:
        """Halve elements until they follow the orbit and the forcing. Noise becomes zero."""
        for _ in range(_REFINEMENTS):
            found = adjust(found)
            orbit, grid, scales = found.orbit, found.orbit.grid, found.scales[..., None]
            rough = np.zeros(1, bool)
            if not orbit.cycle.is_steady:
                errors = grid.roughness(orbit.states[self.unknown]) / scales
                rough = (errors > _ERROR).any(axis=(0, 1)) | is_forcing_rough(orbit)
            if not rough.any():
                states = orbit.states.copy()
                sizes = np.abs(states[self.unknown]).max(axis=2, keepdims=True)
                states[self.unknown] *= sizes > _ERROR * scales
                return dataclasses.replace(found, orbit=orbit.with_states(states))
            found = self.converge(orbit.on(grid.split(1 + rough)))
        raise OutOfReach


def _overshoots(before: Floats, after: Floats, scales: Floats) -> Any:
    """For each member, whether a step took some compartment well below zero."""
    margin = _OVERSHOOT * np.maximum(scales, np.abs(before).max(axis=2))
    return (after.min(axis=2) < before.min(axis=2).clip(max=0) - margin).any(axis=0)


def is_forcing_rough(orbit: Orbit) -> Any:
    """By element. An error counts by its integral, so that halving ends even at a jump."""
    grid = orbit.grid
    if not orbit.cycle.forcing[0]:
        return False
    terms = orbit.equations.forcings(orbit.point([]))
    errors = grid.roughness(terms) * (grid.halves / grid.period[:, None])
    return (errors > _FORCING_ERROR * grid.mean(np.abs(terms))[..., None]).any(axis=(0, 1))
