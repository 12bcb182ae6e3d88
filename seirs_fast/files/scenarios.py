"""Scenario files: TOML that names a model, its parameters and a history. They never run code."""

import dataclasses
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import _checks, _limits, models
from ..equations.model import Model, declared_parameters
from ..equations.parameters import REQUIRED
from ..histories.dates import read_time_unit
from ..histories.sheets import HistoryTable
from ..models.records import Example, Wave
from .disk import read_text
from .stored_models import plain
from .tables import read_table

FORMAT_VERSION = 1
RUN_OPTIONS = ("t_start", "tol", "step", "t_eval", "start", "pulse_at_start")
ENSEMBLE_OPTIONS = ("members", "seed", "ranges", "settle", "keep", "threads")
_KEYS = (
    "format_version",
    "model",
    "t_end",
    "parameters",
    "history",
    "time_unit",
    "near",
    *RUN_OPTIONS,
    *ENSEMBLE_OPTIONS,
)


@dataclasses.dataclass(frozen=True)
class Scenario:
    model_class: type[Model]
    parameters: Mapping[str, Any]
    history: Mapping[str, Any] | None
    options: Mapping[str, Any]  # t_end, and the run options that were given

    @classmethod
    def of(cls, example: Example) -> "Scenario":
        options = {"t_end": example.t_end, "pulse_at_start": example.pulse_at_start}
        return cls(type(example.model), example.model.parameters, example.history, options)


def read_scenario(path: Path, own_class: type[Model] | None = None) -> Scenario:
    text = read_text(path, _limits.SCENARIO_BYTES)
    try:
        return _interpret(tomllib.loads(text), path.parent, own_class)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    except (ValueError, TypeError) as error:
        raise type(error)(f"{path}: {error}") from None


def _interpret(document: dict[str, Any], folder: Path, own_class: type[Model] | None) -> Scenario:
    version = _checks.integer("format_version", document.get("format_version", 1), 1, 2**31)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"format_version is {version}, but this seirs_fast reads up to {FORMAT_VERSION}. "
            "Upgrade to open it."
        )
    _checks.known_names("the scenario", "key", document, _KEYS)
    document.pop("format_version", None)
    name = document.pop("model", None)
    if own_class is None and name not in models.__all__:
        raise ValueError(
            f"model must name a catalogue model, got {_checks.brief(name)}. "
            f"{_checks.suggestion(name, models.__all__)} "
            "For your own, pass --model file.py:Class."
        )
    cls = own_class or getattr(models, name)
    parameters, entries = (document.pop(key, None) or {} for key in ("parameters", "history"))
    unit = document.pop("time_unit", None)
    if isinstance(entries, dict) and "time_unit" not in cls.compartments:
        unit = entries.pop("time_unit", unit)  # it is as natural beside `file`
    unit = read_time_unit(unit)
    declared = declared_parameters(cls)
    for key, table in (("parameters", parameters), ("history", entries)):
        for misplaced in _checks.mapping(key, table, f"names to values, under [{key}]"):
            if misplaced in _KEYS and misplaced not in (*declared, *cls.compartments):
                raise ValueError(
                    f"{misplaced} stands under [{key}]. Move it above the first [table]."
                )
    _checks.known_names("[parameters]", "parameter", parameters, declared)
    history = _read_history(entries, folder, cls, unit) if entries else None
    return Scenario(cls, parameters, history, document)


def _read_history(
    entries: dict[str, Any], folder: Path, cls: type[Model], unit: str | None
) -> Mapping[str, Any]:
    _checks.known_names("[history]", "key", entries, [*cls.compartments, "file"])
    history: HistoryTable | dict[str, Any] = {}
    if "file" in entries:
        file = entries.pop("file")
        if not isinstance(file, str):
            raise TypeError(
                f'file must be a path in quotes, such as "past.csv", got {_checks.brief(file)}.'
            )
        history = read_table(folder / file.replace("\\", "/"), unit)
    for name, entry in entries.items():
        if name in history or (
            name.swapcase() in history and name.swapcase() not in cls.compartments
        ):
            raise ValueError(
                f"history of {name} must be given once, but it is in [history] and in the file."
            )
        if isinstance(entry, dict):
            fields = [field.name for field in dataclasses.fields(Wave)]
            _checks.known_names(f"history of {name}", "key", entry, fields)
            defaults = {"mean": None, "frequency": None, **entry}
            entry = Wave(
                **{
                    key: _checks.number(f"{key} in the history of {name}", v)
                    for key, v in defaults.items()
                }
            )
        history[name] = entry
    return history


def _toml(value: Any) -> str:
    if isinstance(value, Wave):
        value = {
            key: item for key, item in dataclasses.asdict(value).items() if item or key == "mean"
        }
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return re.sub(r"^(\d+)\.0$", r"\1", json.dumps(value))


def scenario_text(example: Example) -> str:
    model = example.model
    settings = {name: f"{name} = {_toml(plain(value))}" for name, value in model.parameters.items()}
    width = min(max(map(len, settings.values())), 20)
    parameters = [
        f"{settings[name]:<{width}}  # {spec.doc}"
        + (f"; {spec.rule}" if spec.kind == "float" else "")
        + " (optional)" * (spec.default is not REQUIRED)
        for name, spec in declared_parameters(model).items()
    ]
    lines = [
        f"# {example.name}: {example.description}",
        f"format_version = {FORMAT_VERSION}",
        f'model = "{type(model).__name__}"',
        f"t_end = {_toml(example.t_end)}",
        "",
        "# Run options, all optional.",
        f"pulse_at_start = {_toml(example.pulse_at_start)}  # also fire "
        "the pulses that are due at t = 0",
        "# tol = 1e-6         # the error allowed, relative to each compartment's largest size",
        '# start = "implied"  # or values that differ from the past, such as { I = 0.01 }',
        "# members = 10000    # for montecarlo, which draws random histories",
        "# seed = 1",
        "",
        "[parameters]",
        *parameters,
        "",
        "# The past. For each compartment, a number or { mean, frequency, sin, cos };",
        '# or file = "past.csv", a table with the column t, relative to this file.',
        "[history]",
        *(f"{name} = {_toml(value)}" for name, value in example.history.items()),
    ]
    return "\n".join(lines) + "\n"
