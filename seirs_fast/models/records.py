"""What a paper's file says besides its equations: printed thresholds, and examples."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import Floats
from ..equations.model import Model, declared_parameters, stand_in, system_of, traced_values


@dataclasses.dataclass(frozen=True)
class Printed:
    """A closed-form value, and what its theorem says about this model."""

    name: str
    value: float
    source: str
    bounds: str | None = None  # the fate that the theorem concludes: "extinct" or "persistent"
    margin: float = math.inf  # negative if this model meets the theorem's bound
    condition: tuple[str, bool] | None = None  # a side condition, and whether it holds
    false: bool = False

    @property
    def claims(self) -> str | None:
        return self.bounds if self.margin < 0 else None

    @property
    def applies(self) -> bool:
        return not self.false and (self.condition is None or self.condition[1])

    @property
    def proves(self) -> str | None:
        return self.claims if self.applies else None


def extinct_below_one(name: str, ratio: float, source: str, **rest: Any) -> Printed:
    return Printed(name, ratio, source, "extinct", ratio - 1, **rest)


def persistent_above_one(name: str, ratio: float, source: str, **rest: Any) -> Printed:
    return Printed(name, ratio, source, "persistent", 1 - ratio, **rest)


def restated(theorem: Printed, name: str, value: float, source: str) -> Printed:
    """The same bound, solved for a parameter."""
    return dataclasses.replace(theorem, name=name, value=value, source=source)


def printer_of(model: Model) -> Callable[[Model, Floats], list[Printed]]:
    """What gives the printed values of models that differ from this one in numbers only.

    They are those of the paper whose equations it has. A subclass that changes a term has none.
    With a model goes the integral of each of its delays' weights, which it reads as `_surviving`.
    """
    cls = next((c for c in type(model).__mro__ if "_printed" in vars(c)), None)
    if cls is None or not issubclass(cls, Model) or not _has_equations_of(model, cls):
        return lambda *_: []

    def printed_values(member: Model, surviving: Floats) -> list[Printed]:
        # NumPy's floats give a limit or NaN where a rate of zero would make Python's raise.
        values = {name: np.float64(value) for name, value in traced_values(member).items()}
        with np.errstate(all="ignore"):
            entries = vars(cls)["_printed"](stand_in(member, {**values, "_surviving": surviving}))
        return [entry for entry in entries if not math.isnan(entry.value)]

    return printed_values


def _has_equations_of(model: Model, cls: type[Model]) -> bool:
    if cls is type(model):
        return True
    try:
        original = cls(**{name: getattr(model, name) for name in declared_parameters(cls)})
    except (TypeError, ValueError):
        return False
    return system_of(original) == system_of(model)


@dataclasses.dataclass(frozen=True)
class Wave:
    """The past mean + sin sin(2 pi frequency u) + cos cos(2 pi frequency u)."""

    mean: float
    frequency: float
    sin: float = 0.0
    cos: float = 0.0

    def __call__(self, u: Any) -> Any:
        angle = 2 * np.pi * self.frequency * u
        return self.mean + self.sin * np.sin(angle) + self.cos * np.cos(angle)


@dataclasses.dataclass(frozen=True)
class Example:
    """A model with a history and an end time. `pulse_at_start` is as in its source."""

    name: str
    description: str
    model: Model
    history: Mapping[str, Any]
    t_end: float
    pulse_at_start: bool = False


def either_side(
    name: str, endemic: Model, history: Mapping[str, Any], t_end: float, **cure: float
) -> list[Example]:
    """An example above the threshold, and one that the changes in `cure` take below it."""
    changes = ", ".join(f"{key} = {value:g}" for key, value in cure.items())
    return [
        Example(f"{name}-endemic", "R0 > 1", endemic, history, t_end),
        Example(
            f"{name}-extinct", f"R0 < 1, with {changes}", endemic.replace(**cure), history, t_end
        ),
    ]
