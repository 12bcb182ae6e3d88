"""The infection-free periodic orbit, by Newton's method on a collocation.

That takes the same few iterations however slow the demography. A damping term, as of one huge
implicit time step, keeps conserved totals at their value and steers away from unstable states.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Floats
from ..compiler.program import DRIVER
from ..equations.model import traced_values
from .cycle import Cycle
from .grid import Grid, OutOfReach, check_size, echoes
from .linearise import Derived, linearise
from .support import Support, support_of

_DEGREE = 12
_ECHO_DEPTH = 5
_LEAST_DAMPING = 1e-7
_LARGEST_DENSE = 400
_ITERATIONS = 200
_REFINEMENTS = 25


@dataclasses.dataclass(frozen=True, eq=False)
class Orbit:
    grid: Grid
    states: Floats  # [compartment, point]
    support: Support
    is_unique: bool = True

    def on(self, grid: Grid) -> "Orbit":
        if not grid.cycle.period:  # an equilibrium, whatever the grid's length
            return dataclasses.replace(
                self, grid=grid, states=self.states[:, :1].repeat(len(grid.times), axis=1)
            )
        return dataclasses.replace(self, grid=grid, states=self.grid.transfer(self.states, grid))

    def derived(self, parameters: dict[str, Any]) -> tuple[Derived, Derived]:
        """The rates, and the channels."""
        grid, program = self.grid, self.grid.cycle.program
        channels = linearise(program).channels(parameters, self.states)
        lags = np.zeros((len(program.reads.lags), len(grid.times)))
        for lag in self.support.live_lags:
            channel, tap = program.reads.lags[lag]
            lags[lag] = grid.read(tap, channels.values[channel])
        return linearise(program).rates(parameters, grid.times, self.states, lags), channels

    @functools.cached_property
    def jumps(self) -> dict[int, tuple[Floats, Floats]]:
        """For each element that starts on a pulse: the state after it, and its derivatives."""
        cycle, width = self.grid.cycle, self.grid.shape[1]
        equations, parameters = linearise(cycle.program), traced_values(cycle.model)
        return {
            element: equations.jump(trains, parameters, self.states[:, element * width - 1])
            for element, trains in self.grid.pulses.items()
        }


class _Newton:
    """The collocation equations for some compartments, about one iterate."""

    def __init__(self, orbit: Orbit, unknown: list[int]) -> None:
        self.orbit, self.unknown, grid = orbit, unknown, orbit.grid
        self.rates, self.channels = orbit.derived(traced_values(grid.cycle.model))
        # Rows are scaled by their element's length; a left end has no differential equation.
        self.scales = (grid.halves[:, None] * (grid.rule.points > -1)).ravel()
        states = orbit.states.reshape(-1, *grid.shape)
        residual = (states - states[..., :1]) @ grid.rule.derivative.T
        residual -= (self.scales * self.rates.values).reshape(states.shape)
        residual[..., 0] = states[..., 0] - np.roll(states[..., -1], 1, axis=1)
        for element, (after, _) in orbit.jumps.items():
            residual[:, element, 0] = states[:, element, 0] - after
        self.residual = residual.reshape(len(states), -1)[unknown]

    def fastest_rate(self) -> float:
        return (
            float(np.abs(self.rates.by_state[self.unknown][:, self.unknown]).max())
            or 1 / self.orbit.grid.period
        )

    def factor(self, damping: float) -> Callable[[Floats], Floats]:
        grid, unknown = self.orbit.grid, self.unknown
        (elements, width), count = grid.shape, len(grid.times)
        index = np.arange(len(unknown) * count).reshape(len(unknown), count)
        by_element = index.reshape(len(unknown), elements, width)
        carried = np.tile(np.eye(len(unknown))[..., None], elements)
        for element, (_, matrix) in self.orbit.jumps.items():
            carried[..., element] = matrix[unknown][:, unknown]
        local = grid.rule.derivative.copy()
        local[0] = np.eye(width)[0]
        slopes = (
            damping * np.eye(len(unknown))[..., None] - self.rates.by_state[unknown][:, unknown]
        )
        blocks = [
            (by_element[..., None], by_element[:, :, None], local),
            (by_element[:, None, :, 0], np.roll(by_element[..., -1], 1, axis=1), -carried),
            (index[:, None], index, self.scales * slopes),
        ]
        for lag in self.orbit.support.live_lags:
            channel, tap = grid.cycle.program.reads.lags[lag]
            reading = grid.reading(tap)
            columns = (reading.elements % elements)[:, None] * width + np.arange(width)
            check_size(columns.size * len(unknown) ** 2)
            outer = (self.scales * self.rates.by_lag[unknown, lag])[:, None, reading.rows, None]
            inner = reading.weights() * self.channels.by_state[channel, unknown][:, columns]
            blocks.append((index[:, None, reading.rows, None], index[:, columns], -outer * inner))
        rows, columns, values = (
            np.concatenate([array.ravel() for array in arrays])
            for arrays in zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)
        )
        solve = _factorise(rows, columns, values, index.size)
        return lambda right: solve(right.ravel()).reshape(right.shape)


def _factorise(rows: Any, columns: Any, values: Floats, size: int) -> Callable[[Floats], Floats]:
    if size <= _LARGEST_DENSE:
        from scipy.linalg.lapack import dgetrf, dgetrs

        factors, pivots, _ = dgetrf(
            np.bincount(rows * size + columns, values, size * size).reshape(size, size)
        )
        return lambda right: dgetrs(factors, pivots, right)[0]
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    matrix = csc_array((values, (rows, columns)), shape=(size, size))
    matrix.eliminate_zeros()
    try:
        return splu(matrix).solve
    except RuntimeError:  # singular
        return lambda right: right * np.nan


def _converge(
    orbit: Orbit, unknown: list[int], cautious: bool
) -> tuple[Orbit, Callable[[Floats], Floats]]:
    """The solution on this grid, and the projection on the directions that nothing restores."""
    newton, is_affine = _Newton(orbit, unknown), orbit.support.is_affine
    least = _LEAST_DAMPING * newton.fastest_rate()
    damping, last_size, solve = (
        4 * newton.fastest_rate() if cautious and not is_affine else least,
        math.inf,
        None,
    )
    for _ in range(_ITERATIONS):
        if solve is None or not is_affine:
            solve = newton.factor(damping)
        step, states = solve(newton.residual), newton.orbit.states.copy()
        states[unknown] -= step
        size = np.abs(step).max() / max(
            np.abs(states).max(), 1e-30 * orbit.grid.cycle.model.population
        )
        moved = dataclasses.replace(orbit, states=states)
        if damping <= least and (size < 1e-13 or 1e-6 > size > last_size / 2):
            scales, final = damping * newton.scales, solve
            return moved, lambda change: final(scales * change)  # noqa: B023
        trial = _Newton(moved, unknown)
        overshoots = not is_affine and (
            states.min() < min(newton.orbit.states.min(), 0) - 1e-3 * np.abs(states).max()
        )
        if overshoots or not np.isfinite(trial.residual).all():
            if is_affine:
                break
            damping = max(10 * damping, 1e-3 * newton.fastest_rate())
            continue
        progress = np.abs(trial.residual).max() / max(np.abs(newton.residual).max(), 1e-300)
        newton, last_size = trial, size
        damping = max(damping * (min(progress / 2, 1) if size > 1e-6 else 0), least)
    raise ValueError(
        f"{type(orbit.grid.cycle.model).__name__} has no periodic orbit "
        "that could be found: without "
        "infection, a compartment seems to grow for ever, as a population "
        "without deaths or a running count does."
    )


def find_orbit(cycle: Cycle, drivers_only: bool) -> Orbit:
    """With `drivers_only`, compartments that the infection does not depend on are left at zero."""
    support, program = support_of(cycle), cycle.program
    unknown = [i for i in support.healthy if not drivers_only or program.roles[i] & DRIVER]
    delays = [cycle.delays[program.reads.lags[lag][1]] for lag in support.live_lags]
    period = cycle.period or max([delay.length for delay in cycle.delays], default=0) or 1.0
    grid = Grid.over(
        cycle,
        period,
        echoes(cycle, period, delays, _ECHO_DEPTH),
        cycle.forcing / 3 or period,
        _DEGREE,
    )
    orbit = Orbit(grid, np.zeros((len(program.roles), len(grid.times))), support)
    if not unknown:
        return orbit
    with np.errstate(all="ignore"):
        population = cycle.model.population
        orbit.states[unknown] = population / len(unknown)
        orbit, neutral_part = _converge(orbit, unknown, cautious=True)
        # Where the equations leave a choice, as in a closed population, everyone is susceptible.
        change = population * (np.arange(len(unknown)) == 0)[:, None] - orbit.states[unknown]
        for _ in range(6):  # each round leaves less of what is merely slow
            change = neutral_part(change)
        if np.abs(change).max() > 1e-6 * population:
            orbit = dataclasses.replace(orbit, states=orbit.states.copy(), is_unique=False)
            orbit.states[unknown] += change
            orbit = _converge(orbit, unknown, cautious=False)[0]

        for _ in range(_REFINEMENTS):
            grid, sizes = orbit.grid, np.abs(orbit.states).max(axis=1)
            tails = np.abs(
                orbit.states.reshape(-1, *grid.shape) @ grid.rule.to_legendre[-2:].T
            ).max(axis=2)
            rough = (tails > 1e-11 * sizes[:, None] + 1e-13 * max(sizes.max(), population)).any(
                axis=0
            )
            if not rough.any():
                if program.system.scale_free:  # rounding lets the total wander
                    orbit.states[:] *= population / orbit.states[:, -1].sum()
                return dataclasses.replace(
                    orbit,
                    states=orbit.states * (sizes > 1e-13 * max(sizes.max(), population))[:, None],
                )
            finer = Grid.over(
                cycle,
                period,
                [*grid.edges, *(grid.edges[:-1] + grid.halves)[rough]],
                period,
                _DEGREE,
            )
            orbit = _converge(orbit.on(finer), unknown, cautious=False)[0]
    raise OutOfReach
