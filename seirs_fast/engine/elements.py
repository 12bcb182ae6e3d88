"""Many small linear systems at once, for the thresholds' collocation."""

import numpy as np

from .._checks import Floats
from . import _kernel
from .problem import Indices


class Elements:
    """Each has `size` equations, in as many unknowns of its own and then `reads` earlier ones.

    Entry k lies in ``rows[k]``, counted through all elements, and in ``columns[member, k]``.
    """

    def __init__(self, count: int, size: int, reads: int, rows: Indices, columns: Indices) -> None:
        self._shape = count, size, reads
        self._places = rows * (size + reads + _kernel.ELEMENT_PADDING) + columns

    def solve(self, values: Floats, members: Indices) -> Floats | None:
        """[member, element, own unknown, earlier unknown], or None if an element is singular."""
        solved = np.empty((len(members), *self._shape))
        for member, own in zip(members.tolist(), solved, strict=True):
            places = self._places[member if len(self._places) > 1 else 0]
            if not _kernel.solve_elements(places, values[member], own):
                return None
        return solved
