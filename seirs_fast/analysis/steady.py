"""Equations averaged over the period: first guesses, bounds and equilibria."""

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._checks import Floats
from .cycle import Delay
from .grid import Grid
from .linearise import Linear, Point, linearise


def averaged(grid: Grid, linear: Linear) -> Linear:
    """It has one point."""
    now, outer, inner = (grid.mean(part)[..., None] for part in linear[:3])
    return Linear(now, outer, inner, linear.jumps)


def masses(delays: Sequence[Delay], growth: Floats | None = None) -> Floats:
    """[lag, member]: what each reads of exp(growth t)."""
    known = {d: d.total if growth is None else d.mass(growth) for d in dict.fromkeys(delays)}
    result = np.empty((len(delays), max(map(len, known.values()), default=1)))
    for row, delay in zip(result, delays, strict=True):
        row[:] = known[delay]
    return result


def steady_matrix(
    grid: Grid, steady: Linear, delays: Sequence[Delay], growth: Floats | None = None
) -> Floats:
    """[member, row, column], for x exp(growth t). Pulses are spread evenly over the period."""
    now, outer, inner, jumps = steady
    matrix = now[..., 0].transpose(2, 0, 1)
    if jumps.size:
        pulsing = jumps.sum(axis=3).transpose(2, 0, 1) - jumps.shape[3] * np.eye(len(now))
        matrix = matrix + pulsing / grid.period[:, None, None]
    if delays:
        weights = masses(delays, growth)
        matrix = matrix + (outer[..., 0] * weights[:, None]).T @ inner[..., 0].transpose(2, 0, 1)
    return matrix


def mean_gains(grid: Grid, states: Floats) -> Floats:
    """About how fast each compartment would gain, were states [compartment, member, any] held."""
    cycle = grid.cycle
    equations, at = linearise(cycle.declaration), Point(cycle.variants.parameters, states)
    channels = equations.channels(range(len(cycle.delays)), at)
    at = at._replace(lags=dict(enumerate(channels * masses(cycle.delays)[..., None])))
    edges = grid.edges if cycle.forcing[0] else grid.edges[:, [0, -1]]
    gains = np.zeros_like(states)
    for start, end in itertools.pairwise(edges.T[..., None]):
        rates = equations.rates(range(len(states)), at._replace(times=(start + end) / 2))
        gains += rates * (end - start) / grid.period[:, None]
    for train, count in Counter(train for fired in cycle.firings for train in fired).items():
        gains += count * (equations.after_pulse(train, at) - states) / cycle.period[:, None]
    return gains
