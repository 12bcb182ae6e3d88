"""What a model says about each parameter, and the check of a value against it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .densities import as_density

REQUIRED: Any = dataclasses.MISSING


@dataclasses.dataclass(frozen=True)
class Parameter:
    """Only the kind "float" is traced; the others may steer a Python `if` or loop."""

    doc: str = ""
    low: float = -math.inf
    high: float = math.inf
    positive: bool = False
    default: Any = dataclasses.field(default_factory=lambda: REQUIRED)
    kind: str = "float"  # or "int", "bool", "density", "other"

    @property
    def rule(self) -> str:
        if self.positive and self.low <= 0:
            return "above 0" + (f" and at most {self.high:g}" if self.high < math.inf else "")
        if self.high == math.inf:
            return f"at least {self.low:g}" if self.low > -math.inf else "finite"
        if self.low == -math.inf:
            return f"at most {self.high:g}"
        return f"between {self.low:g} and {self.high:g}"

    @property
    def meaning(self) -> str:
        """The description, and the valid range if there is one."""
        is_bounded = self.kind in ("float", "int") and self.rule != "finite"
        return "; ".join(filter(None, [self.doc, self.rule * is_bounded])) or "any value"

    def __repr__(self) -> str:
        return f"<parameter: {self.meaning}>"

    def check(self, name: str, value: Any) -> Any:
        """The value in the form that a model keeps."""
        if self.kind == "bool":
            return _checks.flag(name, value)
        if self.kind == "density":
            return None if value is None and self.default is None else as_density(value)
        if self.kind == "other":
            return _frozen(name, value)
        if self.kind == "int":
            value = _checks.integer(name, value, -(2**53), 2**53)
        else:
            value = _checks.number(name, value)
        if not self.low <= value <= self.high or (self.positive and value <= 0):
            is_percent = self.high == 1 and 1 < value <= 100
            hint = f" For {value:g}%, pass {value / 100:g}." if is_percent else ""
            raise ValueError(f"{name} must be {self.rule}, got {value:.15g}.{hint}")
        return value


def _bound(name: str, value: Any, none: float) -> float:
    is_none = value is None or (isinstance(value, float) and value == none)
    return none if is_none else _checks.number(name, value)


def parameter(
    doc: str = "",
    *,
    low: float | None = None,
    high: float | None = None,
    positive: bool = False,
    default: Any = REQUIRED,
) -> Any:
    """Describe and bound a parameter, in the body of a `Model`.

    Parameters
    ----------
    doc : str
        What it means, for `help`.
    low, high : float, optional
        The least and the greatest valid value.
    positive : bool
        Whether it must be above 0.
    default : optional
        Its value if none is given. Without one, it is required.

    Returns
    -------
    object
        A declaration, to assign to an annotated name. On a model, that name holds the value.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> class Vaccinated(sf.Model):
    ...     theta: float = sf.parameter("share vaccinated", low=0, high=1, default=0.5)
    >>> Vaccinated(theta=60)
    Traceback (most recent call last):
    ValueError: theta must be between 0 and 1, got 60. For 60%, pass 0.6.
    """
    least, most = _bound("low", low, -math.inf), _bound("high", high, math.inf)
    if least > most:
        raise ValueError(f"low must not exceed high, got low={least:g} and high={most:g}.")
    return Parameter(str(doc), max(least, 0.0) if positive else least, most, positive, default)


def kind_of(name: str, annotation: Any) -> str:
    text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    if text in ("float", "int", "bool"):
        return text
    return "density" if name == "density" else "other"


def _frozen(name: str, value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, (list, tuple)):
        return tuple(_frozen(name, item) for item in value)
    if isinstance(value, Mapping) and "kind" in value:
        return as_density(value)
    try:
        hash(value)
    except TypeError:
        raise TypeError(f"{name} must be hashable or a list, got {_checks.brief(value)}.") from None
    return value
