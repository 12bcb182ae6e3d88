"""A step function with many steps, as one leaf of a graph."""

import functools
import hashlib
from typing import Any

import numpy as np

from .._checks import Floats

#: Bounds over more steps than this are those of the whole table.
_MOST_STEPS_BOUNDED = 32


class Table:
    """It has one value before each edge, and one after the last. Equal contents are equal."""

    def __init__(self, edges: Floats, values: Floats) -> None:
        self.edges, self.values = edges, values
        self._digest = hashlib.sha256(self.packed.tobytes()).hexdigest()

    @property
    def packed(self) -> Floats:
        """As csrc/tables.h reads it."""
        return np.concatenate([[len(self.edges)], self.edges, self.values])

    def at(self, x: Any) -> Any:
        return self.values[self.edges.searchsorted(x, "right")]

    def bounds(self, low: Any, high: Any) -> tuple[Any, Any]:
        first, last = (self.edges.searchsorted(x, "right") for x in (low, high))
        least = most = self.values[first]
        for step in range(1, min(np.max(last - first, initial=0), _MOST_STEPS_BOUNDED) + 1):
            value = self.values[np.minimum(first + step, last)]
            least, most = np.minimum(least, value), np.maximum(most, value)
        is_wide = last - first > _MOST_STEPS_BOUNDED
        return np.where(is_wide, self._range[0], least), np.where(is_wide, self._range[1], most)

    @functools.cached_property
    def _range(self) -> tuple[float, float]:
        return self.values.min(), self.values.max()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Table({self._digest})"
