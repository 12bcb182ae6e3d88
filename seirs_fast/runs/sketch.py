"""Quantiles of more numbers than memory holds."""

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats

# A bin is a double's sign, exponent and first seven bits, so its middle is within 0.4% of it.
_DROPPED_BITS = 45
_SMALLEST = 1e-100  # smaller magnitudes count as 0, which bounds the number of bins
_ZERO_KEY = 1 << 18
_KEY_BITS = 19
_CELLS_AT_ONCE = 32


class Sketch:
    """Counts in logarithmic bins for each of many cells. Merging is exact, in any order."""

    def __init__(
        self, keys: NDArray[np.int64] | None = None, counts: NDArray[np.int64] | None = None
    ) -> None:
        self.keys = np.empty(0, np.int64) if keys is None else keys  # cell and bin, ascending
        self.counts = np.empty(0, np.int64) if counts is None else counts

    @classmethod
    def of(cls, values: Floats) -> "Sketch":
        """From finite values [cell, member]."""
        keys, counts = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for first in range(0, len(values) if values.size else 0, _CELLS_AT_ONCE):
            part = values[first : first + _CELLS_AT_ONCE]
            sizes = np.abs(part, order="C")
            bins = (sizes.view(np.int64) >> _DROPPED_BITS).astype(np.int32)
            bins[~(sizes >= _SMALLEST)] = 0
            np.negative(bins, out=bins, where=part < 0)
            bins.sort(axis=1)
            bins += (np.arange(len(part), dtype=np.int32)[:, None] << _KEY_BITS) + _ZERO_KEY
            flat = bins.ravel()
            edges = np.concatenate([[0], 1 + np.flatnonzero(flat[1:] != flat[:-1]), [len(flat)]])
            keys.append(flat[edges[:-1]].astype(np.int64) + (first << _KEY_BITS))
            counts.append(np.diff(edges))
        return cls(np.concatenate(keys), np.concatenate(counts))

    def followed_by(self, other: "Sketch") -> "Sketch":
        """This one's single cell, then the other's."""
        keys = np.append(self.keys, other.keys + (1 << _KEY_BITS))
        return Sketch(keys, np.append(self.counts, other.counts))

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
                self.keys[np.searchsorted(totals, overall, side="right")] % (1 << _KEY_BITS)
                - _ZERO_KEY
            )
            return np.sign(bins) * ((2 * np.abs(bins) + 1) << (_DROPPED_BITS - 1)).view(np.float64)

        ranks = np.asarray(q * (members - 1))
        low, high = ranked(np.floor(ranks)), ranked(np.ceil(ranks))
        return low + (high - low) * np.asarray(ranks % 1)[..., None]
