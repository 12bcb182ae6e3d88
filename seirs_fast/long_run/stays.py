"""Compartments of a fixed stay, written as integrals over their past inflow.

Inflow less delayed outflow leaves a trough only the rounding of the last peak. The integral has no
such difference, and lacks the mode of a wrong start as well.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._checks import Floats
from ..analysis.cycle import Delay
from ..analysis.grid import Grid
from ..analysis.linearise import Linear, Point, linearise
from ..analysis.stays import yet_to_leave
from .bookkeeping import Books


@functools.lru_cache(maxsize=64)
def _waiting(delay: Delay, rate: float) -> Delay:
    """Kept, so that a grid reads through it only once."""
    return yet_to_leave(delay, np.array([rate]))


@dataclasses.dataclass(frozen=True, eq=False)
class Stays:
    books: Books
    compartments: tuple[int, ...]

    @functools.cached_property
    def exits(self) -> list[tuple[int, Delay, Delay]]:
        """A compartment, a delay in its equation, and one that reads those still to pass that."""
        return [
            (index, delay, _waiting(delay, float(f"{self.books.death_rate(index):.13g}")))
            for index in self.compartments
            for delay in self.books.delays_of(index)
        ]

    def _channels(self, states: Floats) -> dict[int, Floats]:
        return dict(enumerate(self.books.channels(states[:, None])))

    def contents(self, grid: Grid, states: Floats) -> Floats:
        """The states [compartment, point], with the stays at what the past puts in them."""
        channels, states = self._channels(states), states.copy()
        states[list(self.compartments)] = 0
        for index, delay, waiting in self.exits:
            leaving = self.books.arrivals(delay, grid.inner_times + delay.length, channels)[index]
            states[index] -= grid.read(waiting, leaving[None])[0]
        return states

    def linearised(self, grid: Grid, states: Floats, rows: Sequence[int], plain: Linear) -> Linear:
        """The `plain` equations of these rows with the stays' replaced, and a lag for each exit."""
        books, channels = self.books, self._channels(states)
        equations, at = linearise(books.declaration), Point(books.parameters, states[:, None])
        outer, inner = np.zeros((2, len(self.exits), *plain.now.shape[1:]))
        for k, (index, delay, _) in enumerate(self.exits):
            if index in rows:
                row, lags = list(rows).index(index), books.taps[delay]
                plain.now[row], plain.outer[:, row] = 0, 0
                plain.now[row, row], outer[k, row] = -1, 1
                due = books.due(delay, grid.inner_times + delay.length, channels)
                factors = equations.slopes([index], lags, due)[1]
                inner[k] = -(factors * equations.slopes(rows, lags, at)[2]).sum(axis=0)
        return plain._replace(
            outer=np.concatenate([plain.outer, outer]), inner=np.concatenate([plain.inner, inner])
        )
