"""Quantiles of more numbers than memory holds."""

import threading

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from ._bins import DROPPED_BITS, KEY_BITS, ZERO_KEY, Bins

#: Threads count into the same bins, each holding one stripe of the cells at a time.
_CELLS_IN_A_STRIPE = 512


class Sketch:
    """Counts in logarithmic bins for each of many cells. Merging is exact, in any order."""

    def __init__(
        self, keys: NDArray[np.int64] | None = None, counts: NDArray[np.int64] | None = None
    ) -> None:
        self.keys = np.empty(0, np.int64) if keys is None else keys  # cell and bin, ascending
        self.counts = np.empty(0, np.int64) if counts is None else counts

    def add(self, other: "Sketch") -> None:
        places = np.searchsorted(self.keys, other.keys)
        known = places < len(self.keys)
        known[known] = self.keys[places[known]] == other.keys[known]
        self.counts[places[known]] += other.counts[known]
        if not known.all():
            self.keys = np.insert(self.keys, places[~known], other.keys[~known])
            self.counts = np.insert(self.counts, places[~known], other.counts[~known])

    def quantiles(self, q: Floats, cells: int) -> Floats:
        """[*q.shape, cell], interpolated between ranks as NumPy does."""
        if not len(self.keys):
            return np.full((*q.shape, cells), np.nan)
        totals = np.cumsum(self.counts)
        members = int(totals[-1]) // cells

        def ranked(ranks: Floats) -> Floats:
            overall = ranks.astype(np.int64)[..., None] + members * np.arange(cells)
            bins = (
                self.keys[np.searchsorted(totals, overall, side="right")] % (1 << KEY_BITS)
                - ZERO_KEY
            )
            return np.sign(bins) * ((2 * np.abs(bins) + 1) << (DROPPED_BITS - 1)).view(np.float64)

        ranks = np.asarray(q * (members - 1))
        low, high = ranked(np.floor(ranks)), ranked(np.ceil(ranks))
        return low + (high - low) * np.asarray(ranks % 1)[..., None]


class Sketcher:
    """Makes the sketch of a peak and some states, from members that any threads bring."""

    def __init__(self, states: int) -> None:
        self._bins = Bins(1 + states)
        self._peak_lock = threading.Lock()
        self._locks = {first: threading.Lock() for first in range(0, states, _CELLS_IN_A_STRIPE)}

    def add(self, peaks: Floats, states: Floats) -> None:
        """From finite values [member] and [cell, member]."""
        with self._peak_lock:
            self._bins.add(peaks[None], 0)
        for first, lock in self._locks.items():
            with lock:
                self._bins.add(states[first : first + _CELLS_IN_A_STRIPE], 1 + first)

    def sketch(self) -> Sketch:
        return Sketch(*(np.frombuffer(part, np.int64) for part in self._bins.listed()))
