"""From the command line's words to a model, a history and options."""

import argparse
import contextlib
import dataclasses
import decimal
import importlib.util
import math
import sys
import tomllib
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Floats
from ..equations.model import Model, declared_parameters
from ..files.scenarios import ENSEMBLE_OPTIONS, RUN_OPTIONS, Scenario, read_scenario
from ..models.catalogue import example, examples


def _users_error(path: Path, error: Exception) -> ValueError:
    lines = [
        frame.lineno
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename) == path.resolve()
    ]
    return ValueError(
        f"{path}{f', line {lines[-1]}' if lines else ''}: {type(error).__name__}: {error}"
    )


def _import_model(reference: str) -> tuple[type[Model], Path]:
    file, _, name = reference.rpartition(":")
    path = Path(file)
    # The module stays out of sys.modules afterwards, so that its classes reach workers by value.
    spec = importlib.util.spec_from_file_location(f"seirs_user_{path.stem}", path.resolve())
    if not (file and name and spec and spec.loader and path.is_file()):
        raise ValueError(
            f"--model must be FILE.py:CLASS, with a file that exists, got {reference!r}."
        )
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise _users_error(path, error) from None
    finally:
        del sys.modules[spec.name]
    classes = {
        key: cls
        for key, cls in vars(module).items()
        if isinstance(cls, type) and issubclass(cls, Model)
    }
    _checks.known_names("--model", "model class", [name], classes)
    return classes[name], path


def split_setting(flag: str, text: str, form: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise ValueError(f"{flag} must be {form}, got {text!r}.")
    return name.strip(), value.strip()


def exact_number(text: str) -> int | float:
    """A float has too few digits for a seed, so a whole number becomes an int."""
    rounded = float(text)
    if not math.isfinite(rounded) or abs(rounded) < 2**53:
        return rounded
    return int(decimal.Decimal(text))


def _value(text: str) -> Any:
    with contextlib.suppress(ValueError):
        return exact_number(text)
    toml = text.lower() if text in ("True", "False") else text
    with contextlib.suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {toml}")["value"]
    return text


def numbers_in(flag: str, text: str, separator: str, form: str, count: int | None = None) -> Floats:
    try:
        values = np.array([float(part) for part in text.split(separator)])
    except ValueError:
        values = np.empty(0)
    if len(values) != (count or max(len(values), 1)) or not np.isfinite(values).all():
        raise ValueError(f"{flag} must be {form}, got {text!r}.")
    return values


def axis(text: str) -> tuple[str, Floats]:
    form = "NAME=LOW:HIGH:COUNT or NAME=A,B,C"
    name, values = split_setting("--vary", text, form)
    if ":" not in values:
        return name, numbers_in("--vary", values, ",", form)
    low, high, count = numbers_in("--vary", values, ":", form, 3)
    return name, np.linspace(low, high, _checks.integer("COUNT in --vary", count, 1, 10**6))


@dataclasses.dataclass(frozen=True)
class Case:
    model: Model
    history: Any
    options: dict[str, Any]

    @property
    def t_end(self) -> Any:
        if "t_end" not in self.options:
            raise ValueError("t_end is missing. Put it in the scenario, or pass --t-end.")
        return self.options["t_end"]

    def picked(self, *names: str) -> dict[str, Any]:
        return {name: self.options[name] for name in names if name in self.options}


def read_case(arguments: argparse.Namespace) -> Case:
    own_class, own_file = _import_model(arguments.model) if arguments.model else (None, None)
    if arguments.case in examples():
        scenario = Scenario.of(example(arguments.case))
    elif Path(arguments.case).exists() or arguments.case.endswith(".toml"):
        scenario = read_scenario(Path(arguments.case), own_class)
    else:
        raise ValueError(
            f"{arguments.case!r} is neither an example nor a file. "
            f"{_checks.suggestion(arguments.case, examples())}"
        )
    cls, parameters, options = (
        own_class or scenario.model_class,
        dict(scenario.parameters),
        dict(scenario.options),
    )
    option_names = ("t_end", "near", *RUN_OPTIONS, *ENSEMBLE_OPTIONS)
    for setting in arguments.set:
        name, value = split_setting("--set", setting, "NAME=VALUE")
        (options if name in option_names and name not in declared_parameters(cls) else parameters)[
            name
        ] = _value(value)
    options.update(
        {
            name: given
            for name in option_names
            if (given := getattr(arguments, name, None)) is not None
        }
    )
    for setting in getattr(arguments, "near_settings", ()):
        name, value = split_setting("--near", setting, "COMPARTMENT=NUMBER")
        given = _checks.mapping("near", options.get("near", {}), "compartments to numbers")
        options["near"] = {**given, name: _value(value)}
    try:
        return Case(cls(**parameters), scenario.history, options)
    except Exception as error:
        if own_file is None or isinstance(error, (ValueError, TypeError)):
            raise
        raise _users_error(own_file, error) from None
