"""Only a model's `signed` compartments may have a negative past.

A history is read before its model is known. A negative value is refused at once unless some model
declares that name signed, and else when it meets a model that does not.
"""

from typing import Any

from .. import _checks
from .._checks import Floats
from ..equations.model import model_classes, signed_names


def may_be_signed(name: Any) -> bool:
    """A table may spell it in another letter case."""
    known = {str(own).casefold() for cls in model_classes() for own in signed_names(cls)}
    return str(name).strip().casefold() in known


def negative(what: str, value: float) -> str:
    return (
        f"{what} must not be negative, got {value:g}. If it may be, name it in a model's `signed`."
    )


def levels(what: str, name: Any, given: Any, ndim: int | None = None) -> Floats:
    """The values of compartment `name`."""
    values = _checks.array(what, given, ndim)
    if values.size and values.min() < 0 and not may_be_signed(name):
        raise ValueError(negative(what, values.min()))
    return values
