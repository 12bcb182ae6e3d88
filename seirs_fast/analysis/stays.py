"""Compartments that hold exactly those who entered within some delay.

Such a stay's equation, x' = inflow - delayed inflow - deaths, also has the solution exp(-deaths t),
which describes nobody: it is the fading error of a start that the past does not imply. Written as
an integral over the past inflow, the stay loses that mode and keeps all others.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._checks import Floats
from .cycle import Delay, gauss, panels, side_by_side
from .grid import Grid
from .linearise import Linear
from .variants import once_if_equal, shared

#: An inflow and what later leaves of it agree to this share, which is above the orbit's error.
_BALANCE = 1e-7
_ROUNDS = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Stay:
    """`waiting` has, for each delay in its equation, one that reads those who have yet to leave."""

    compartment: int
    waiting: dict[Delay, Delay]


def due(grid: Grid, delay: Delay, outer: Floats) -> Floats:
    """A lag's factor at the time when it will read the present."""
    return outer if delay.edges is not None else grid.read(delay.reversed, outer)


def yet_to_leave(delay: Delay, rate: Floats) -> Delay:
    """Its weight at age a is the integral from a of the delay's own times exp(rate (s - a))."""
    column, edges = rate[:, None], panels(delay.length, rate)
    if delay.edges is None:
        length = delay.length[:, None]
        return Delay(delay.length, delay.lags, edges, lambda ages: np.exp(column * (length - ages)))
    edges = np.sort(side_by_side(edges, delay.edges))

    def between(young: Floats, old: Floats) -> Floats:
        ages, weights = gauss(young, old)
        own = delay.weight(flat := ages.reshape(len(ages), -1)) * np.exp(column * flat)
        return (own.reshape(ages.shape) * weights).sum(axis=-1)

    parts = between(edges[:, :-1], edges[:, 1:])
    beyond = side_by_side(parts[:, ::-1].cumsum(axis=1)[:, ::-1], np.zeros((1, 1)))

    def weight(ages: Floats) -> Floats:
        members = np.arange(len(edges))[:, None]
        later = (ages[..., None] > edges[:, None, :-1]).sum(axis=2)
        own = between(ages + 0 * later, edges[members, later])
        return (own + beyond[members, later]) * np.exp(-column * ages)

    return Delay(delay.length, delay.lags, edges, weight, delay.rough)


def thinning(grid: Grid, own_slope: Floats) -> Floats:
    """The periodic part of exp(the integral of the death rate), from the stay's own slope."""
    return np.exp(grid.integral(grid.mean(own_slope)[:, None] - own_slope))


def find_stays(
    grid: Grid,
    delays: Sequence[Delay],
    without: Callable[[], Linear],
    active: Linear,
    rows: Sequence[int],
) -> list[Stay]:
    """Among the `rows` of equations, given `without` transmission and with some."""
    is_negative: Any = (active.outer < 0).any(axis=(2, 3))
    is_negative |= active.nonzero()[1] & (active.inner.min(axis=(1, 2, 3)) < 0)[:, None]
    if not (rows := [row for row in rows if is_negative[:, row].any()]):
        return []
    stays, quiet = [], without()
    # Like stays share their delays, and so what a grid reads through them.
    waiting = functools.cache(lambda delay, *rates: yet_to_leave(delay, np.array(rates)))
    for row in rows:
        lags = np.flatnonzero(active.outer[:, row].any(axis=(1, 2))).tolist()
        rate = _death_rate(grid, delays, quiet, row, lags)
        thinned = thinning(grid, quiet.now[row, row])
        # What enters from each compartment, less what will leave of it.
        balance = active.now[row].copy()
        balance[row] += (rate + grid.mean(quiet.now[row, row]))[:, None] - quiet.now[row, row]
        gross = np.abs(balance) + _BALANCE * np.abs(active.now[row])
        holds = (active.jumps[row] == (np.arange(len(balance)) == row)[:, None, None]).all(
            axis=(0, 2)
        )
        for lag in lags:
            outer = thinned * active.outer[lag, row]
            if delays[lag].edges is not None:
                holds &= np.ptp(outer, axis=1) <= _BALANCE * np.abs(outer).max(axis=1)
            share = delays[lag].mass(-rate)[:, None] * due(grid, delays[lag], outer) / thinned
            balance += share * active.inner[lag]
            gross += np.abs(share * active.inner[lag])
        holds &= (grid.mean(np.abs(balance)) <= _BALANCE * grid.mean(gross)).all(axis=0)
        if shared(holds):
            exits = (delays[lag] for lag in lags)
            stays.append(Stay(row, {d: waiting(d, *once_if_equal(rate).tolist()) for d in exits}))
    return stays


def _death_rate(
    grid: Grid, delays: Sequence[Delay], quiet: Linear, row: int, lags: list[int]
) -> Floats:
    """The stay's own slope also holds any inflow from itself, as by births."""
    rate = slope = -grid.mean(quiet.now[row, row])
    returns = {lag: grid.mean(quiet.outer[lag, row] * quiet.inner[lag, row]) for lag in lags}
    for _ in range(_ROUNDS * any(map(np.any, returns.values()))):
        rate = slope - sum(size * delays[lag].mass(-rate) for lag, size in returns.items())
    return rate
