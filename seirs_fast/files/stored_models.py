"""A model as plain data. Reading one imports nothing and runs no code from the file."""

import hashlib
from collections.abc import Iterator
from typing import Any

from .. import models
from ..equations.densities import as_mapping
from ..equations.model import Model
from ..equations.parameters import Parameter


def plain(value: Any) -> Any:
    """A parameter's value for JSON or TOML. A function can only be described."""
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, (tuple, list)):
        return [plain(item) for item in value]
    return as_mapping(value) or f"<{getattr(value, '__qualname__', type(value).__name__)}>"


def _digest(model: Model) -> str:
    system = model._system
    nodes = [node[:2] if node[0] == "call" else node for node in system.nodes]
    return hashlib.sha256(
        repr((system.compartments, nodes, system.rates, system.pulses, system.implied)).encode()
    ).hexdigest()


class StoredModel(Model):
    """Stands for a saved result's model when its class is not defined in this process."""

    _record: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        if name != "_system":
            raise AttributeError(name)
        raise ValueError(
            f"A saved result holds no code, so it cannot run {type(self).__name__}. "
            "Define or import "
            "that class, unchanged, before sf.load; or build the model anew and pass that."
        )

    def replace(self, /, **changes: Any) -> Any:
        return self._system

    def __reduce__(self) -> tuple[Any, ...]:
        return read_model, (self._record,)


def model_record(model: Model) -> dict[str, Any]:
    if isinstance(model, StoredModel):
        return model._record
    name = type(model).__name__
    return {
        "name": name,
        "equations": None if getattr(models, name, None) is type(model) else _digest(model),
        "compartments": list(model.compartments),
        "infectious": list(model.infectious),
        "parameters": {key: plain(value) for key, value in model.parameters.items()},
    }


def _descendants(cls: type[Model]) -> Iterator[type[Model]]:
    for child in reversed(cls.__subclasses__()):
        yield child
        yield from _descendants(child)


def read_model(record: dict[str, Any]) -> Model:
    name, parameters = record["name"], dict(record["parameters"])
    in_catalogue = record["equations"] is None and name in models.__all__
    for cls in [getattr(models, name)] if in_catalogue else _descendants(Model):
        if cls.__name__ == name and not issubclass(cls, StoredModel):
            try:
                model: Model = cls(**parameters)
            except (TypeError, ValueError):
                continue
            if in_catalogue or _digest(model) == record["equations"]:
                return model
    stand_in: Any = type(
        name, (StoredModel,), {key: tuple(record[key]) for key in ("compartments", "infectious")}
    )
    stand_in._declared = dict.fromkeys(parameters, Parameter(kind="other"))
    model = object.__new__(stand_in)
    vars(model).update(
        {key: Parameter(kind="other").check(key, value) for key, value in parameters.items()},
        _record=record,
    )
    return model
