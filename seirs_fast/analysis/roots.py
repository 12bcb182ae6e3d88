"""A root finder for costly functions with a good first guess."""

import math
from collections.abc import Callable, Generator

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats

_MOST_STEPS = 200
#: No slope is trusted to a smaller share than this.
_BEST_SLOPE = 1e-4


def falling_roots(
    function: Callable[[Floats, list[int]], Floats],
    guess: Floats,
    slope: ArrayLike,
    stride: ArrayLike,
    tolerance: ArrayLike,
    limit: float = math.inf,
) -> tuple[Floats, Floats]:
    """Where each member's function falls through zero, and its slope there.

    The function is also told the members whose values are still wanted.
    A root is infinite if it is not within `limit`. A guess that is not finite is returned as it is.
    """
    settings = np.empty((4, len(guess)))
    settings[0], settings[1], settings[2], settings[3] = guess, slope, stride, tolerance
    roots, slopes = settings[:2].tolist()
    searches = {
        member: _search(own[0], own[1], own[2], own[3], limit)
        for member, own in enumerate(settings.T.tolist())
        if math.isfinite(own[0])
    }
    x = [next(searches[member]) if member in searches else 0.0 for member in range(len(guess))]
    while searches:
        values = function(np.array(x), list(searches)).tolist()
        for member, search in list(searches.items()):
            try:
                x[member] = search.send(values[member])
            except StopIteration as end:
                roots[member], slopes[member] = end.value
                del searches[member]
    return np.array(roots), np.array(slopes)


def _search(
    x: float, slope: float, stride: float, tolerance: float, limit: float
) -> Generator[float, float, tuple[float, float]]:
    """Yields the places at which it wants the function's value.

    SciPy's solvers need a bracket or may leap far. Here a leap could land where the grid no longer
    resolves the problem, so secant steps are held to a `stride` that doubles when they reach it.
    """
    low, high = -math.inf, math.inf
    # A secant step errs by about itself times the last one, over the function's own scale.
    scale, slope_error = stride, 1.0
    value = yield x
    for _ in range(_MOST_STEPS):
        low, high = (x, high) if value > 0 else (low, x)
        step = -value / slope if slope < 0 else math.copysign(math.inf, value)
        is_close = abs(step) * slope_error <= tolerance
        if value == 0 or is_close or high - low <= tolerance:
            return x + step if value and is_close else x, slope
        if high - low < math.inf:
            step = step if low < x + step < high and abs(step) < stride else (low + high) / 2 - x
            stride = max(abs(step), (high - low) / 2)
        elif abs(step) > stride:
            step, stride = math.copysign(stride, step), 2 * stride
        if abs(x + step) > limit:
            return math.copysign(math.inf, step), slope
        if x + step == x:
            return x, slope
        moved = yield x + step
        x, value, slope = x + step, moved, (moved - value) / step
        slope_error = min(max(abs(step) / scale, _BEST_SLOPE), 1)
        if abs(step) > scale and abs(value) < -slope * tolerance:
            slope = math.nan  # a secant from high on a steep wall would pass any place for a root
    return math.nan, slope
