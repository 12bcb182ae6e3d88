"""What a paper's file says besides its equations: printed thresholds, and examples."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..equations.model import Model


@dataclasses.dataclass(frozen=True)
class Printed:
    """A closed-form value, and what its theorem says about this model."""

    name: str
    value: float
    source: str
    claims: str | None = None  # "extinct" or "persistent", if the value meets the theorem's bound
    condition: tuple[str, bool] | None = None  # a side condition, and whether it holds
    false: bool = False

    @property
    def proves(self) -> str | None:
        return None if self.false or (self.condition and not self.condition[1]) else self.claims


def extinct_if(holds: Any) -> str | None:
    return "extinct" if holds else None


def persistent_if(holds: Any) -> str | None:
    return "persistent" if holds else None


def printed_values(model: Model) -> list[Printed]:
    """Those of the paper whose equations the model has. A subclass that changes a term has none."""
    for cls in type(model).__mro__:
        if "_printed" in vars(cls) and issubclass(cls, Model):
            if cls is not type(model):
                try:
                    original = cls(**{name: getattr(model, name) for name in cls._declared})
                except (TypeError, ValueError):
                    return []
                if original._system != model._system:
                    return []
            # NumPy's floats give a limit or NaN where a rate of zero would make Python's raise.
            twin = model._with_unchecked({n: np.float64(v) for n, v in model._traced_parameters.items()})
            with np.errstate(all="ignore"):
                values = vars(cls)["_printed"](twin)
            return [dataclasses.replace(v, value=float(v.value)) for v in values if not math.isnan(v.value)]
    return []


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
    """A model with a history and an end time. `pulse_at_start` is the setting that its source uses."""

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
        Example(f"{name}-extinct", f"R0 < 1, with {changes}", endemic.replace(**cure), history, t_end),
    ]
