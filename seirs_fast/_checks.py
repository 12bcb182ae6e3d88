"""Checks of arguments. Each error names the argument, the rule and the value."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def brief(value: object) -> str:
    """A repr that stays short for a huge value."""
    if isinstance(value, np.generic):
        value = value.item()
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return f"a huge {type(value).__name__}"


def number(name: str, value: Any) -> float:
    """A finite real number."""
    if type(value) is not float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number, got {brief(value)}.")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, got {brief(value)}.")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be above 0, got {result:g}.")
    return result


def integer(name: str, value: Any, low: int, high: int) -> int:
    """A whole number; 1e6 counts as one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        value = number(name, value)
    if value != int(value) or not low <= value <= high:
        raise ValueError(
            f"{name} must be a whole number between {low} and {high:,}, got {brief(value)}."
        )
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {brief(value)}.")
    return bool(value)


def array(name: str, value: Any, ndim: int | None = None) -> Floats:
    """A finite float64 array, which may share the caller's memory."""
    try:
        raw = np.asarray(value)
        if raw.dtype.kind == "O" and all(isinstance(item, numbers.Real) for item in raw.flat):
            raw = raw.astype(np.float64)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{name} must be a regular array of numbers, got {brief(value)}."
        ) from None
    if raw.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, got {brief(value)}.")
    if raw is not value and np.any(getattr(value, "_mask", False)):
        raise ValueError(f"{name} must have no masked values, got {brief(value)}.")
    if ndim is not None and raw.ndim != ndim:
        raise ValueError(f"{name} must be a {ndim}-dimensional array, got shape {raw.shape}.")
    result = raw.astype(np.float64, copy=False)
    if np.count_nonzero(np.isfinite(result)) < result.size:
        raise ValueError(f"{name} must be finite, got {result[~np.isfinite(result)][0]}.")
    return result


def nonnegative_array(name: str, value: Any, ndim: int | None = None) -> Floats:
    result = array(name, value, ndim)
    if result.size and result.min() < 0:
        raise ValueError(f"{name} must not be negative, got {result.min():g}.")
    return result


def ascending(name: str, value: Any) -> Floats:
    """A one-dimensional array that never decreases."""
    result = array(name, value, 1)
    falls = np.flatnonzero(result[1:] < result[:-1])
    if falls.size:
        before, after = result[falls[0] : falls[0] + 2]
        raise ValueError(
            f"{name} must be sorted in increasing order, got {after:g} after {before:g}."
        )
    return result


def mapping(name: str, value: Any, meaning: str) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a mapping from {meaning}, got {brief(value)}.")
    return value


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, and lists them all."""
    names = list(known)
    folded = {name.lower(): name for name in names}
    close = difflib.get_close_matches(word.lower(), folded, n=1) if isinstance(word, str) else []
    guess = f"Did you mean {folded[close[0]]!r}? " if close else ""
    return f"{guess}Choose from: {', '.join(names) or 'none'}."


def known_names(where: str, kind: str, given: Iterable[Any], known: Iterable[str]) -> None:
    names = list(known)
    for word in given:
        if not isinstance(word, str) or word not in names:
            raise ValueError(
                f"{where} names an unknown {kind} {brief(word)}. {suggestion(word, names)}"
            )


def within(name: str, values: Floats, low: float, high: float, margin: float = 0.0) -> None:
    outside = (values < low - margin) | (values > high + margin)
    if outside.any():
        raise ValueError(
            f"{name} must lie between {low:g} and {high:g}, got {values[outside][0]:.15g}."
        )


def position(name: Any, known: tuple[str, ...]) -> int:
    """Where a compartment stands, for a look-up by name."""
    if not isinstance(name, str) or name not in known:
        raise KeyError(f"There is no {brief(name)}. {suggestion(name, known)}")
    return known.index(name)
