"""A model as plain data. Reading one imports nothing and runs no code from the file."""

import hashlib
from typing import Any

import numpy as np

from .. import models
from ..equations.densities import as_mapping
from ..equations.model import Model, model_classes, system_of, traced_values
from ..equations.parameters import Parameter

#: Shares of its length at which a sampled density is read, as many as it is checked at.
_AGES = (np.arange(4096) + 0.5) / 4096


def plain(value: Any) -> Any:
    """A parameter's value for JSON or TOML. A function can only be described."""
    if isinstance(value, (np.integer, np.floating, np.bool_)):
        return value.item()
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, (tuple, list, range)):
        return [plain(item) for item in value]
    return as_mapping(value) or f"<{getattr(value, '__qualname__', type(value).__name__)}>"


def _digest(model: Model) -> str:
    """Format 1's digest of the equations. Its text is fixed, whatever fields the classes gain.

    It numbers the nodes as tracing does, so tracing must keep giving an old declaration the same
    nodes. What later releases can declare is added to the text only where a model declares it.
    """
    system = system_of(model)
    nodes = [
        (op, inputs) if op == "call" else (op, inputs, data) for op, inputs, data in system.nodes
    ]
    trains = [
        f"PulseTrain(updates={train.updates}, every={train.every}, "
        f"first={train.first}, at={train.at})"
        for train in system.pulses
    ]
    pulses = f"({', '.join(trains)}{',' * (len(trains) == 1)})"
    text = f"({system.compartments}, {nodes}, {system.rates}, {pulses}, {system.implied})"
    if system.counters:
        text += f", counters={system.counters}"
    if triggers := [train.when for train in system.pulses if train.when is not None]:
        text += f", when={triggers}"
    if system.signed:
        text += f", signed={system.signed}"
    return hashlib.sha256(text.encode()).hexdigest()


def _traits(model: Model, draws: bool) -> dict[str, list[float]]:
    """What the digest cannot see: sampled densities, and what random histories are drawn by."""
    system, moments = system_of(model), []
    roots = [*system.rates, *system.varying_delays, *dict(system.implied).values()]
    for index in system.graph.leaves(roots, "integral"):
        operands = system.nodes[index][1]
        if len(operands) > 3 and system.nodes[operands[3]][0] == "call":
            (length,) = system.graph.evaluate(operands[1:2], traced_values(model))
            values = system.nodes[operands[3]][2]((length or 1.0) * _AGES)
            moments += [float(np.mean(values * _AGES**power)) for power in range(3)]
    drawn_by = [model.population, system.scale_free, *sorted(system.infectious)] if draws else []
    return {"densities": moments, "draws": list(map(float, drawn_by))}


def _is_recorded(model: Model, record: dict[str, Any]) -> bool:
    if _digest(model) != record["equations"]:
        return False
    own = _traits(model, bool(record.get("draws")))
    return all(
        len(own[key]) == len(record[key]) and np.allclose(own[key], record[key], 1e-12, 0)
        for key in own.keys() & record.keys()
    )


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


def model_record(model: Model, draws: bool = False) -> dict[str, Any]:
    """A result that `draws` random histories depends on more of its model than the equations."""
    if isinstance(model, StoredModel):
        return model._record
    name = type(model).__name__
    is_own = getattr(models, name, None) is not type(model)
    return {
        "name": name,
        "equations": _digest(model) if is_own else None,
        **(_traits(model, draws) if is_own else {}),
        "compartments": list(model.compartments),
        "infectious": list(model.infectious),
        "counters": list(model.counters),
        "parameters": {key: plain(value) for key, value in model.parameters.items()},
    }


def read_model(record: dict[str, Any]) -> Model:
    name, parameters = record["name"], dict(record["parameters"])
    in_catalogue = record["equations"] is None and name in models.__all__
    for cls in [getattr(models, name)] if in_catalogue else model_classes():
        if cls.__name__ == name and not issubclass(cls, StoredModel):
            try:
                model: Model = cls(**parameters)
                if in_catalogue or _is_recorded(model, record):
                    return model
            except (TypeError, ValueError):
                continue
    body = {key: tuple(record.get(key, ())) for key in ("compartments", "infectious", "counters")}
    annotations = dict.fromkeys(parameters, object)
    absent: Any = type(name, (StoredModel,), {**body, "__annotations__": annotations})
    model = object.__new__(absent)
    vars(model).update(
        {key: Parameter(kind="other").check(key, value) for key, value in parameters.items()},
        _record=record,
    )
    return model
