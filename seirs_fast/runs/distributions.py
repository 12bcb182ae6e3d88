"""A parameter's distribution, in any of SciPy's forms."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Floats
from .._pickling import by_value


@dataclasses.dataclass(frozen=True, eq=False)
class Distribution:
    #: The quantile function. Members are drawn through it, so that a seed fixes each one.
    ppf: Callable[[Floats], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return by_value(Distribution, ppf=self.ppf)


def _lacks_arguments(given: Any) -> bool:
    """True of stats.norm and stats.Normal, but not of an rv_histogram, which needs none."""
    family = getattr(sys.modules.get("scipy.stats"), str(getattr(given, "name", "")), None)
    return isinstance(given, type) or given is family or bool(getattr(given, "numargs", 0))


def as_distribution(name: str, given: Any) -> Distribution | None:
    """None if `given` is not meant to be one."""
    quantile = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    if not callable(quantile):
        if hasattr(given, "pdf"):
            raise TypeError(
                f"parameter {name} must be a distribution with quantiles (ppf or icdf), got "
                f"{type(given).__name__}. Draw one value for each member, and pass those."
            )
        return None
    if _lacks_arguments(given):
        raise TypeError(
            f"parameter {name} must be a frozen distribution, such as uniform(0.1, 0.2) or "
            "Normal(mu=1, sigma=0.1), got an unfrozen one."
        )
    with np.errstate(all="ignore"):
        median = np.asarray(quantile(np.array([0.5])))
    if median.shape != (1,) or not np.isfinite(median).all():
        raise ValueError(
            f"parameter {name} must be a single distribution with valid arguments, got one whose "
            f"median is {_checks.brief(median.squeeze().tolist())}."
        )
    return Distribution(quantile)
