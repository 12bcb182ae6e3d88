"""A root finder for costly functions with a good first guess."""

import math
from collections.abc import Callable

_MOST_STEPS = 200


def falling_root(
    function: Callable[[float], float],
    x: float,
    slope: float,
    stride: float,
    tolerance: float,
    limit: float = math.inf,
) -> tuple[float, float]:
    """Where the function falls through zero, and its slope there; infinite if not within `limit`.

    SciPy's solvers need a bracket or may leap far. Here a leap could land where the grid no longer
    resolves the problem, so secant steps are held to a `stride` that doubles when they reach it.
    """
    value, low, high = function(x), -math.inf, math.inf
    for _ in range(_MOST_STEPS):
        low, high = (x, high) if value > 0 else (low, x)
        step = -value / slope if slope < 0 else math.copysign(math.inf, value)
        if value == 0 or abs(step) <= tolerance or high - low <= tolerance:
            return x + step if value and abs(step) <= tolerance else x, slope
        if high - low < math.inf:
            step = step if low < x + step < high and abs(step) < stride else (low + high) / 2 - x
            stride = max(abs(step), (high - low) / 2)
        elif abs(step) > stride:
            step, stride = math.copysign(stride, step), 2 * stride
        if abs(x + step) > limit:
            return math.copysign(math.inf, step), slope
        if x + step == x:
            return x, slope
        moved = function(x + step)
        x, value, slope = x + step, moved, (moved - value) / step
    return math.nan, slope
