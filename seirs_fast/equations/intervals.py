"""Bounds on an expression over whole intervals. Unlike samples, they cannot miss anything."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .graph import ARITHMETIC, Graph

Bounds = tuple[Any, Any]  # the least and the greatest value, as numbers or arrays


def enclose(
    graph: Graph, order: Sequence[int], parameters: Mapping[str, Any], given: Mapping[int, Bounds]
) -> dict[int, Bounds]:
    """Bounds on each node of `order`, operands first, from those on the varying leaves."""
    bounds = dict(given)
    for index in order:
        op, operands, data = graph.nodes[index]
        if op in ("const", "parameter", "table"):
            bounds[index] = (parameters[data] if op == "parameter" else data,) * 2
        elif op == "mul" and operands[0] == operands[1]:
            least, most = sizes(bounds[operands[0]])
            bounds[index] = least * least, most * most
        elif op in ARITHMETIC:
            bounds[index] = _rule(op, *(bounds[operand] for operand in operands))
    return bounds


def sizes(bounds: Bounds) -> Bounds:
    """Bounds on the absolute value."""
    low, high = bounds
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _hull(a: Any, b: Any, c: Any, d: Any) -> Bounds:
    return np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))


def _unbounded_where(pole: Any, bounds: Bounds) -> Bounds:
    return np.where(pole, -np.inf, bounds[0]), np.where(pole, np.inf, bounds[1])


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    corners = _hull(*(np.power(size, power) for size in sizes(base) for power in exponent))
    is_odd = (exponent[0] == exponent[1]) & (np.remainder(exponent[0], 2) == 1)
    ends = [np.power(end, exponent[0]) for end in base]
    pole = (exponent[0] < 0) & (base[0] <= 0) & (base[1] >= 0)
    low, high = _unbounded_where(pole, (np.minimum(*ends), np.maximum(*ends)))
    return np.where(is_odd, low, corners[0]), np.where(is_odd, high, corners[1])


def _wave(op: str, angle: Bounds) -> Bounds:
    ends = [ARITHMETIC[op](end) for end in angle]
    first, last = (end / (2 * np.pi) - (0.25 if op == "sin" else 0) for end in angle)
    has_crest, has_trough = (np.ceil(first - turn) <= last - turn for turn in (0, 0.5))
    return np.where(has_trough, -1, np.minimum(*ends)), np.where(has_crest, 1, np.maximum(*ends))


def _rule(op: str, *operands: Bounds) -> Bounds:
    a, b, function = operands[0], operands[-1], ARITHMETIC[op]
    match op:
        case "add" | "min" | "max":
            return function(a[0], b[0]), function(a[1], b[1])
        case "sub":
            return a[0] - b[1], a[1] - b[0]
        case "neg":
            return -a[1], -a[0]
        case "mul":
            return _hull(*(x * y for x in a for y in b))
        case "div":
            quotients = _hull(*(np.divide(x, y) for x in a for y in b))
            return _unbounded_where((b[0] <= 0) & (b[1] >= 0), quotients)
        case "pow":
            return _power(a, b)
        case "exp" | "tanh" | "floor":
            return function(a[0]), function(a[1])
        case "wrap":
            ends = [function(u, u, b[0]) for u in a]
            wraps = np.floor(a[0] / b[0]) != np.floor(a[1] / b[0])
            return np.where(wraps, 0.0, ends[0]), np.where(wraps, b[0], ends[1])
        case "lookup":
            return b[0].bounds(*a)
        case "between":
            low, high = _hull(*operands[1], *b)
            return np.fmax(a[0], low), np.fmin(a[1], high)
        case "log" | "sqrt":
            return function(np.maximum(a[0], 0.0)), function(a[1])
        case "sin" | "cos":
            return _wave(op, a)
        case _:
            left, right, if_below, otherwise = operands
            may_be, may_not_be = left[0] < right[1], left[1] >= right[0]
            return _hull(
                *(np.where(may_be, end, np.nan) for end in if_below),
                *(np.where(may_not_be, end, np.nan) for end in otherwise),
            )
