"""Containers for results."""

import functools
import importlib
from collections.abc import Container, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from .. import _checks

Value = TypeVar("Value")


def optional_module(name: str, extra: str | None = None) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name}, which comes with the extra [{extra or name}]."
        ) from error


@functools.singledispatch
def table_of(result: object) -> dict[str, Any]:
    """A result as columns by name. Each kind of result registers its own."""
    raise TypeError(f"A {type(result).__name__} has no table.")


def free_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def time_name(compartments: Container[str]) -> str:
    """What to call the time beside these compartments."""
    return free_name("time" if "t" in compartments else "t", compartments)


def percent(share: float, members: int, decimals: int) -> str:
    """With more decimals if one member would round to none."""
    return f"{share:.{max(decimals, len(str(members - 1)) - 2)}%}"


def indexed_frame(columns: Mapping[str, Any]) -> Any:
    """A DataFrame whose index is the first column."""
    return optional_module("pandas").DataFrame(columns).set_index(next(iter(columns)))


class Named(Mapping[str, Value]):
    """Values by name, with a hint for a misspelt one."""

    def __init__(self, values: Mapping[str, Value]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> Value:
        _checks.position(name, tuple(self._values))
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


class ByCompartment(np.ndarray[Any, np.dtype[np.float64]]):
    """An array (..., compartment, time) that also takes a compartment's name as its index."""

    compartments: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(np.ndarray)
        return (
            plain[..., _checks.position(key, self.compartments), :]
            if isinstance(key, str)
            else plain[key]
        )

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain if plain.ndim else plain[()]
