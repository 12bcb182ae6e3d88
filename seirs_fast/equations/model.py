"""The base class of every model."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NoReturn, Self, TypeVar, dataclass_transform

from .. import _checks
from .._pickling import by_value
from .parameters import REQUIRED, Parameter, kind_of, parameter
from .pulse import Pulse
from .tracing import System, trace

_SETTINGS = ("compartments", "infectious", "transmission", "counters", "scale_free")
_METHODS = ("rates", "pulses", "implied_start", "replace", "parameters")


@dataclass_transform(field_specifiers=(parameter,))
class Model:
    """Subclass this: name the `compartments`, annotate the parameters, and write `rates`.

    An instance is frozen, hashable and picklable. See docs/declaring.md.
    """

    compartments: ClassVar[tuple[str, ...]] = ()
    infectious: ClassVar[tuple[str, ...]] = ()
    transmission: ClassVar[tuple[str, ...]] = ()
    #: Compartments that only accumulate, such as cases or doses. They are not people.
    counters: ClassVar[tuple[str, ...]] = ()
    #: True if the total has no fixed level, so that outcomes are judged on shares of it.
    scale_free: ClassVar[bool] = False

    _declared: ClassVar[dict[str, Parameter]] = {}
    _system: System

    def rates(self, t: Any, x: Any, past: Any) -> Mapping[str, Any]:
        """Each compartment's derivative, from the time, the state `x` and the `past`."""
        raise TypeError(f"{type(self).__name__} needs a method rates(self, t, x, past).")

    def pulses(self) -> Sequence[Pulse]:
        """The pulses, in the order in which coincident ones fire."""
        return ()

    def implied_start(self, past: Any) -> Mapping[str, Any]:
        """The values at t = 0 that the past forces. ``past(0)`` is the start itself."""
        return {}

    @property
    def period(self) -> float | None:
        """The period of the rates' dependence on t, if they have one."""
        return None

    @property
    def population(self) -> float:
        """The typical total, which scales random histories and outcomes."""
        return 1.0

    def __init_subclass__(cls) -> None:
        declared: dict[str, Parameter] = {}
        for base in reversed(cls.__mro__[1:]):
            declared.update(vars(base).get("_declared", {}))
        annotations = inspect.get_annotations(cls)
        for name in {**annotations, **vars(cls)}:
            value = vars(cls).get(name, REQUIRED)
            annotation = annotations.get(name)
            if name.startswith("_") or name in _SETTINGS or "ClassVar" in str(annotation):
                continue
            if isinstance(value, property):
                declared.pop(name, None)
                continue
            if annotation is None and name not in declared and not isinstance(value, Parameter):
                continue
            if name in _METHODS:
                raise TypeError(f"A parameter cannot be named {name!r}. Choose another name.")
            inherited = declared.get(name, Parameter())
            if not isinstance(value, Parameter):
                value = dataclasses.replace(inherited, default=value)
            kind = inherited.kind if annotation is None else kind_of(name, annotation)
            declared[name] = dataclasses.replace(value, kind=kind)
            setattr(cls, name, declared[name])
        cls._declared = declared

    def __init__(self, /, *args: Any, **values: Any) -> None:
        declared, title = self._declared, type(self).__name__
        if len(args) > len(declared):
            raise TypeError(f"{title} takes {len(declared)} parameters, got {len(args)}.")
        for name, value in zip(declared, args, strict=False):
            if name in values:
                raise TypeError(f"{title} got two values for {name}.")
            values[name] = value
        for name in values.keys() - declared.keys():
            raise TypeError(
                f"{title} has no parameter {name!r}. {_checks.suggestion(name, declared)}"
            )
        missing = [n for n, spec in declared.items() if values.get(n, spec.default) is REQUIRED]
        if missing:
            raise TypeError(f"{title} needs a value for {', '.join(missing)}.")
        for name, spec in declared.items():
            vars(self)[name] = spec.check(name, values.get(name, spec.default))
        self._adopt(trace(self, traced_values(self), functools.partial(stand_in, self)))

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters' values by name, as a new dictionary."""
        return {name: vars(self)[name] for name in self._declared}

    def replace(self, /, **changes: Any) -> Self:
        """A model like this one, with some parameters changed."""
        # Users' equations may read globals that have changed since, so they are traced anew.
        is_catalogue = type(self).__module__.startswith("seirs_fast.")
        if not (is_catalogue and changes.keys() <= traced_values(self).keys()):
            return type(self)(**{**self.parameters, **changes})
        changed = stand_in(self, {n: self._declared[n].check(n, v) for n, v in changes.items()})
        changed._adopt(self._system)
        return changed

    def _adopt(self, system: System) -> None:
        vars(self)["_system"] = system
        system.check_bounds(vars(self))
        if self.period is not None:
            _checks.positive("period", self.period)

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise dataclasses.FrozenInstanceError(
            f"A model is frozen. Write model.replace({name}=...)."
        )

    __delattr__ = __setattr__

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model)
            and type(other) is type(self)
            and self.parameters == other.parameters
        )

    def __hash__(self) -> int:
        return hash((type(self), *self.parameters.values()))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({values})"

    def __reduce__(self) -> tuple[Any, ...]:
        return by_value(type(self), **self.parameters)


AnyModel = TypeVar("AnyModel", bound=Model)


def system_of(model: Model) -> System:
    return model._system


def declared_parameters(model: Model | type[Model]) -> Mapping[str, Parameter]:
    return model._declared


def traced_values(model: Model) -> dict[str, Any]:
    """The values of the parameters that are symbols in the equations, as a new dictionary."""
    return {n: vars(model)[n] for n, spec in model._declared.items() if spec.kind == "float"}


def stand_in(model: AnyModel, values: Mapping[str, Any]) -> AnyModel:
    """An untraced copy in which some parameters, unchecked, may be symbols or arrays."""
    copy = object.__new__(type(model))
    vars(copy).update(model.parameters, **values)
    return copy


def check_model(model: Any) -> Model:
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"model must be an instance, got the class. Write {model.__name__}(...).")
    if not isinstance(model, Model):
        raise TypeError(f"model must be an sf.Model, got {_checks.brief(model)}.")
    return model
