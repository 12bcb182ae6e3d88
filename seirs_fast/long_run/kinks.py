"""Where an orbit crosses a kink of its rates, as when treatment reaches its capacity.

Each crossing gets a sliver of an element, so that all others lie wholly on one side of it.
"""

from typing import Any

import numpy as np

from ..analysis.grid import Grid
from .course import Course, Kind, grid_over

#: Half a sliver's length, as a share of the period.
_SLIVER = 3e-9
#: The two sides of a kink that differ by less than this share sit on it, as a guard's do.
_ON_THE_KINK = 1e-9
_BISECTIONS = 40


def is_sliver(grid: Grid) -> Any:
    """By element."""
    return grid.halves[0] < 1.5 * _SLIVER * grid.period


def around_kinks(course: Course) -> Grid | None:
    """The grid with slivers at the crossings, or None if it has them."""
    grid, periodic = course.grid, course.periodic
    if course.kind is Kind.STEADY or not periodic.equations.has_kinks:
        return None
    sides = grid.by_element(
        periodic.equations.kinks(periodic.point(course.system.people))[..., 0, :]
    )
    gaps = sides[0] - sides[1]
    crosses = (gaps[..., :-1] < 0) != (gaps[..., 1:] < 0)
    is_plain = np.abs(gaps).max(axis=2) > _ON_THE_KINK * np.abs(sides).max(axis=(0, 3))
    kinks, elements, points = np.nonzero(crosses & (is_plain & ~is_sliver(grid))[..., None])
    if not len(kinks):
        return None
    own = gaps[kinks, elements] * np.where(gaps[kinks, elements, points] < 0, 1, -1)[:, None]
    low, high = grid.rule.points[points], grid.rule.points[points + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_before = (grid.rule.basis(middle) * own).sum(axis=1) < 0
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    times = grid.edges[0, elements] + grid.halves[0, elements] * (1 + low)
    slivers = times + _SLIVER * grid.period * np.array([[-1], [1]])
    is_stale = is_sliver(grid) & ~crosses.any(axis=(0, 2))
    kept = grid.edges[0, 1:-1][~(is_stale[:-1] | is_stale[1:])]
    return grid_over(course.cycle, np.append(kept, slivers.clip(0, grid.period)))
