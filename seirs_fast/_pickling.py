"""Pickle what plain pickle cannot name: lambdas, and classes made in a notebook."""

import pickle
from collections.abc import Callable
from typing import Any


def by_value(make: Callable[..., Any], /, **arguments: Any) -> tuple[Any, ...]:
    """What `__reduce__` returns for ``make(**arguments)``."""
    import cloudpickle

    return _remake, (cloudpickle.dumps((make, arguments)),)


def _remake(payload: bytes) -> Any:
    make, arguments = pickle.loads(payload)
    return make(**arguments)
