"""Densities of a distributed delay. Each is scaled to integrate to 1 over the delay's length."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from .. import _checks
from .symbols import Symbol, exp, log


def _settle(density: object, name: str, low: float, strict: bool = False) -> None:
    value, what = getattr(density, name), f"The {type(density).__name__} density's {name}"
    if isinstance(value, Symbol):
        value.graph.fixed(value, what, low, strict)
        return
    value = _checks.number(what, value)
    if value < low or (strict and value == low):
        raise ValueError(
            f"{what} must be {'above' if strict else 'at least'} {low:g}, got {value:g}."
        )
    object.__setattr__(density, name, value)


@dataclasses.dataclass(frozen=True)
class Uniform:
    """Every delay up to the length is equally likely.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> model = sf.example("xu-yang-endemic").model.replace(density=sf.densities.Uniform())
    >>> model.density
    Uniform()
    """

    def __call__(self, age: Any) -> Any:
        return 0 * age + 1


@dataclasses.dataclass(frozen=True)
class Exponential:
    """A density of the delay s, proportional to exp(-rate s).

    Parameters
    ----------
    rate : float
        At least 0.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> model = sf.example("xu-yang-endemic").model.replace(density=sf.densities.Exponential(2))
    >>> model.density
    Exponential(rate=2.0)
    """

    rate: float

    def __post_init__(self) -> None:
        _settle(self, "rate", 0)

    def __call__(self, age: Any) -> Any:
        return exp(-self.rate * age)


@dataclasses.dataclass(frozen=True)
class Gamma:
    """A density of the delay s, proportional to s^(shape - 1) exp(-rate s).

    Parameters
    ----------
    shape : float
        At least 1. It need not be whole.
    rate : float
        Above 0. The mean is shape / rate, before the density is cut off at the delay's length.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> model = sf.example("xu-yang-endemic").model.replace(density=sf.densities.Gamma(3, 2))
    >>> model.density
    Gamma(shape=3.0, rate=2.0)
    """

    shape: float
    rate: float

    def __post_init__(self) -> None:
        _settle(self, "shape", 1)
        _settle(self, "rate", 0, strict=True)

    def __call__(self, age: Any) -> Any:
        # Measured from the mean, so that a large shape does not overflow.
        relative = age * (self.rate / self.shape)
        return exp((self.shape - 1) * log(relative) - self.shape * (relative - 1))


_KINDS: dict[str, Any] = {"uniform": Uniform, "exponential": Exponential, "gamma": Gamma}


def as_density(value: Any) -> Callable[[Any], Any]:
    """A density from a function, or from a mapping such as {"kind": "exponential", "rate": 2}."""
    if isinstance(value, str):
        value = {"kind": value}
    if isinstance(value, Mapping):
        options = dict(value)
        kind = options.pop("kind", None)
        _checks.known_names("density", "kind", [kind], _KINDS)
        fields = [field.name for field in dataclasses.fields(_KINDS[kind])]
        _checks.known_names(f"The {kind} density", "key", options, fields)
        if len(options) < len(fields):
            raise ValueError(f"The {kind} density needs {' and '.join(fields)}, got {dict(value)}.")
        value = _KINDS[kind](**options)
    if not callable(value) or isinstance(value, type):
        raise TypeError(
            "density must be sf.densities.Uniform(), Exponential(rate), Gamma(shape, rate), a "
            f"function or a mapping with a 'kind', got {_checks.brief(value)}."
        )
    result: Callable[[Any], Any] = value
    return result


def as_mapping(value: Any) -> dict[str, Any] | None:
    """The mapping that `as_density` reads back, or None if this is not a named density."""
    for kind, cls in _KINDS.items():
        if type(value) is cls:
            return {"kind": kind, **dataclasses.asdict(value)}
    return None
