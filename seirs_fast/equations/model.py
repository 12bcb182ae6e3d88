"""The base class of every model."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NoReturn, Self, TypeVar, dataclass_transform

from .. import _checks
from .._errors import warn
from .._pickling import by_value
from .parameters import REQUIRED, Parameter, kind_of, parameter
from .pulse import Pulse
from .signatures import signature_of, with_parameters
from .tracing import Past, State, System, trace

_SETTINGS = ("compartments", "infectious", "transmission", "counters", "scale_free")
_METHODS = ("rates", "pulses", "implied_start", "replace", "parameters")


class _Signature:
    """Made on request. A class with an `__init__` of its own keeps that one's."""

    def __get__(self, instance: object, cls: type["Model"]) -> inspect.Signature | None:
        return signature_of(cls._declared) if cls.__init__ is Model.__init__ else None


def _inherited(cls: type) -> dict[str, Parameter]:
    """The bases' parameters. As with any attribute, the first base to set a name has its way."""
    bases, declared = cls.__mro__[:0:-1], {}
    for base in bases:
        declared.update(vars(base).get("_declared", {}))
    for name in list(declared):
        values = [vars(base)[name] for base in bases if name in vars(base)]
        if isinstance(values[-1], property):  # still listed: saved results know the model by it
            continue
        specs = (value for value in values[::-1] if isinstance(value, Parameter))
        declared[name] = next(specs, declared[name])
        if values[-1] is not declared[name]:  # from a class that is no model
            declared[name] = dataclasses.replace(declared[name], default=values[-1])
    return declared


@dataclass_transform(field_specifiers=(parameter,))
class Model:
    """The base of every model: name the `compartments`, annotate the parameters, write `rates`.

    A model is made from its parameters, by name or in order, and cannot be changed afterwards;
    `replace` makes another. Its methods are called with stand-ins for the numbers, so they may
    use arithmetic, `exp`, `minimum` and the like, but no `if` on a compartment or a float.

    Attributes
    ----------
    compartments : tuple of str
        Their names, with the susceptible one first.
    infectious : tuple of str
        The compartments that carry the infection. Outcomes, peaks and thresholds need them.
    transmission : tuple of str
        The parameters that R0 is proportional to, such as the contact rate. Thresholds need them.
    counters : tuple of str
        Compartments that only accumulate, such as cases or doses. They start at 0, and are not
        people.
    signed : tuple of str
        Compartments that may be negative, in the past too.
    scale_free : bool
        True if the total has no fixed level, so that outcomes are judged on shares of it.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> class SIS(sf.Model):
    ...     compartments = ("S", "I")
    ...     infectious = ("I",)
    ...
    ...     beta: float = sf.parameter("contact rate", low=0)
    ...     gamma: float = 1.0
    ...
    ...     def rates(self, t, x, past):
    ...         net = self.beta * x.S * x.I - self.gamma * x.I
    ...         return {"S": -net, "I": net}
    >>> solution = sf.simulate(SIS(beta=4), {"S": 0.99, "I": 0.01}, t_end=20)
    >>> print(f"{solution['I'][-1]:.3f}")
    0.750
    """

    compartments: ClassVar[tuple[str, ...]] = ()
    infectious: ClassVar[tuple[str, ...]] = ()
    transmission: ClassVar[tuple[str, ...]] = ()
    counters: ClassVar[tuple[str, ...]] = ()
    signed: ClassVar[tuple[str, ...]] = ()
    scale_free: ClassVar[bool] = False

    _declared: ClassVar[dict[str, Parameter]] = {}
    _system: System
    __signature__ = _Signature()

    def rates(self, t: Any, x: State, past: Past) -> Mapping[str, Any]:
        """Give the equations.

        Parameters
        ----------
        t : float
            The time.
        x : State
            The compartments now, as ``x.S``.
        past : Past
            The compartments earlier, as ``past(delay).S``.

        Returns
        -------
        dict
            The derivative of every compartment, by name.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> def rates(self, t, x, past):
        ...     infected, recovered = self.beta * x.S * x.I, self.gamma * x.I
        ...     waned = self.gamma * past(self.omega).I
        ...     return {"S": waned - infected, "I": infected - recovered, "R": recovered - waned}
        """
        raise TypeError(f"{type(self).__name__} needs a method rates(self, t, x, past).")

    def pulses(self) -> Sequence[Pulse]:
        """Give the pulses. By default there are none.

        Returns
        -------
        list of Pulse
            Those that coincide fire in this order.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> def pulses(self):
        ...     return [sf.Pulse(lambda x: {"S": 0.4 * x.S, "R": x.R + 0.6 * x.S}, every=self.T)]
        """
        return ()

    def implied_start(self, past: Past) -> Mapping[str, Any]:
        """Give the values at t = 0 that follow from the past, as under a stay of fixed length.

        Parameters
        ----------
        past : Past
            The history. ``past(0)`` is the start itself.

        Returns
        -------
        dict
            Values by name. A history may then leave these compartments out.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> def implied_start(self, past):
        ...     return {"R": past.integral(lambda x: self.gamma * x.I, self.omega)}
        """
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
        declared = _inherited(cls)
        annotations = inspect.get_annotations(cls)
        for name in {**annotations, **vars(cls)}:
            value = vars(cls).get(name, REQUIRED)
            annotation = annotations.get(name)
            if "ClassVar" in str(annotation):  # no new parameter, but an inherited one's value
                if name not in declared or value is REQUIRED:
                    continue
                annotation = None
            if name.startswith("_") or name in _SETTINGS:
                continue
            if name == "signed" and isinstance(value, (tuple, list)):  # else it is a parameter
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
        cls.__doc__ = with_parameters(cls.__doc__, declared)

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
            is_derived = isinstance(getattr(type(self), name, None), property)
            if (
                is_derived
                and spec.kind == "float"
                and spec.default not in (REQUIRED, vars(self)[name])
            ):
                warn(f"{title} computes {name} in a property, so its given value is not used.")
        self._adopt(trace(self, traced_values(self), functools.partial(stand_in, self)))

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters' values by name, as a new dictionary."""
        return {name: vars(self)[name] for name in self._declared}

    def replace(self, /, **changes: Any) -> Self:
        """Make a model like this one, with some parameters changed.

        Parameters
        ----------
        **changes
            New values, by name.

        Returns
        -------
        Model
            A new one, of the same class.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> sf.example("zhang-teng-fig2").model.replace(theta=0.8).theta
        0.8
        """
        # Users' equations may read globals that have changed since, so they are traced anew.
        is_catalogue = type(self).__module__.startswith("seirs_fast.")
        if not (is_catalogue and changes.keys() <= traced_values(self).keys()):
            return type(self)(**{**self.parameters, **changes})
        return with_values(self, changes)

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


def model_classes(cls: type[Model] = Model) -> Iterator[type[Model]]:
    """All that this process has defined, the latest first."""
    for child in reversed(cls.__subclasses__()):
        yield child
        yield from model_classes(child)


def system_of(model: Model) -> System:
    return model._system


def signed_names(model: Model | type[Model]) -> tuple[str, ...]:
    return tuple(model.signed) if isinstance(model.signed, (tuple, list)) else ()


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


def with_values(
    model: AnyModel, changes: Mapping[str, Any], system: System | None = None
) -> AnyModel:
    """The equations as they were traced, or `system`, with other values of numeric parameters."""
    changed = stand_in(model, {n: model._declared[n].check(n, v) for n, v in changes.items()})
    if type(model).__init__ is not Model.__init__:  # it may check values, or add attributes
        with contextlib.suppress(TypeError):  # or take other arguments
            made = type(model)(**changed.parameters)
            changed = made if traced_values(made) == traced_values(changed) else changed
    changed._adopt(system or model._system)
    return changed


def check_model(model: Any) -> Model:
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"model must be an instance, got the class. Write {model.__name__}(...).")
    if not isinstance(model, Model):
        raise TypeError(f"model must be an sf.Model, got {_checks.brief(model)}.")
    return model
