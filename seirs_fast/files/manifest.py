"""Check a saved result's record, so that nothing in it can fail later."""

import math
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np

from .. import _checks, _limits, models
from ..engine.solver import DOUBTS, OUTCOMES
from ..equations.model import declared_parameters
from ..runs.tally import FAILED
from .stored_histories import KINDS

_DTYPES = {"float": "f", "integer": "iu", "boolean": "b"}
_MOST = 2**63 - 1


class Entry:
    """A value in the record, which knows its own name. Keys that nobody asks for are ignored."""

    def __init__(self, value: Any, name: str = "") -> None:
        self.value, self.name = value, name

    def refuse(self, rule: str) -> NoReturn:
        value = self.value
        is_array = isinstance(value, np.ndarray)
        got = f"{value.dtype} shaped {value.shape}" if is_array else _checks.brief(value)
        raise ValueError(f"{self.name} must be {rule}, got {got}")

    def of(self, kind: type, rule: str) -> Any:
        return self.value if type(self.value) is kind else self.refuse(rule)

    def __getitem__(self, key: str) -> "Entry":
        name = f"{self.name}.{key}".lstrip(".")
        if key not in self.of(dict, "a table"):
            raise ValueError(f"{name} is missing")
        return Entry(self.value[key], name)

    def unless_null(self, key: str) -> list["Entry"]:
        return [] if self[key].value is None else [self[key]]

    def if_present(self, key: str) -> list["Entry"]:
        """For a key that older files lack."""
        return [self[key]] if key in self.of(dict, "a table") else []

    def table(self, keys: Iterable[str]) -> dict[str, "Entry"]:
        _checks.known_names(self.name, "key", self.of(dict, "a table"), keys)
        return {key: self[key] for key in self.value}

    def items(self, count: int | None = None) -> list["Entry"]:
        if count not in (None, len(self.of(list, "a list"))):
            self.refuse(f"a list of {count}")
        return [Entry(item, f"{self.name}[{i}]") for i, item in enumerate(self.value)]

    def flag(self) -> bool:
        return self.of(bool, "true or false")

    def choice(self, choices: Iterable[str]) -> str:
        _checks.known_names(self.name, "value", [self.value], choices)
        return self.value

    def whole(self, low: int = 0, high: int = _MOST) -> int:
        return _checks.integer(self.name, self.of(int, "a whole number"), low, high)

    def number(self, low: float = 0.0) -> float:
        if _checks.number(self.name, self.value) < low:
            self.refuse(f"at least {low:g}")
        return self.value

    def error(self) -> None:
        """It is NaN under a fixed step, and may be infinite."""
        if not isinstance(self.value, float):
            self.number()

    def array(self, kind: str, *shape: int | None) -> Any:
        value = self.value
        if not (
            isinstance(value, np.ndarray)
            and value.dtype.kind in _DTYPES[kind]
            and (kind != "float" or value.dtype == np.float64)
            and value.ndim == len(shape)
            and all(size in (None, own) for size, own in zip(shape, value.shape, strict=True))
        ):
            self.refuse(f"an array of {kind}s shaped {shape}".replace("None", "any"))
        return value

    def times(self, least: int = 0) -> Any:
        if len(_checks.ascending(self.name, self.array("float", None))) < least:
            self.refuse(f"at least {least} times")
        return self.value


def _model(model: Entry) -> list[str]:
    """Returns the compartments."""
    name = model["name"].of(str, "text")
    if not name.isprintable():
        model["name"].refuse("a class's name")
    names = [entry.of(str, "text") for entry in model["compartments"].items()]
    if not names or len(set(names)) < len(names):
        model["compartments"].refuse("different names")
    for chosen in (model["infectious"], *model.if_present("counters")):
        for entry in chosen.items():
            entry.choice(names)
    for digest in model.unless_null("equations"):
        digest.of(str, "text")
    for traits in (*model.if_present("densities"), *model.if_present("draws")):
        for entry in traits.items():
            entry.number(-math.inf)
    model["parameters"].of(dict, "a table")
    if model["equations"].value is None and name in models.__all__:
        cls = getattr(models, name)
        declared = declared_parameters(cls)
        for key, entry in model["parameters"].table(declared).items():
            if declared[key].kind in ("float", "int", "bool"):
                declared[key].check(entry.name, entry.value)
        if tuple(names) != cls.compartments:
            model["compartments"].refuse(f"those of {name}")
    return names


def _basis(basis: Entry) -> int:
    """Returns the number of its functions."""
    match basis["kind"].choice(KINDS):
        case "cubic":
            count = len(basis["times"].times(2))
            basis["orders"].array("integer", count)
            return 2 * count
        case "combined":
            basis["coefficients"].array("float", _basis(basis["basis"]), 1)
        case "spliced":
            basis["end"].number(-math.inf)
            for part in (basis["before"], basis["run"]):
                if _basis(part) != 1:
                    part.refuse("a single function")
        case "shifted":
            basis["start"].number(-math.inf)
            return _basis(basis["basis"])
        case "bernstein":
            basis["memory"].number()
            return 4
    return 1


def _solution(record: Entry, names: list[str]) -> None:
    record["error"].error()
    record["steps"].whole()
    times = record["nodes"]["times"].times(4)
    record["nodes"]["states"].array("float", len(times), 2, len(names))
    record["nodes"]["flags"].array("integer", 2, len(times))
    for basis in record["before"].table(names).values():
        if _basis(basis) != 1:
            basis.refuse("a single function")
    for firings in record.if_present("pulse_times"):
        for times in firings.table(map(str, range(_limits.PULSE_TRAINS))).values():
            times.array("float", None)


def _histories(study: Entry, names: list[str], model: Entry, total: int) -> None:
    if isinstance(study["members"].value, np.ndarray):
        count = len(study["members"].array("integer", None))
    else:
        count = study["members"].whole(total, total)

    def over_members(entry: Entry, *rows: int) -> None:
        if entry.array("float", *rows, None).shape[-1] not in (1, count):
            entry.refuse(f"of 1 or {count} members")

    study["end"].number(-math.inf)
    for entry in study.if_present("continues"):
        entry.flag()
    study["start_implied"].flag()
    bases = study["bases"].table(names)
    sizes = {name: _basis(basis) for name, basis in bases.items()}
    if study["seed"].value is None:
        for name, basis in bases.items():
            # A table's slopes are not stored.
            rows = sizes[name] // (2 if basis["kind"].value == "cubic" else 1)
            over_members(study["coefficients"][name], rows)
    else:
        study["seed"].whole(0, 2**128)
        if not set(names) - set(model.value.get("counters", ())) <= set(bases):
            study["bases"].refuse("a random past for each compartment")
    for table in study.unless_null("coefficients"):
        table.table(bases)
    for ranges in study.unless_null("ranges"):
        for ends in ranges.table(names).values():
            low, high = ends.items(2)
            high.number(low.number(-math.inf))
    for entry in study["start"].table(names).values():
        over_members(entry)
    for entry in study["parameters"].table(model["parameters"].value).values():
        entry.array("float", count)


def _ensemble(record: Entry, names: list[str], times: Any) -> None:
    tally = record["tally"]
    counts = [entry.whole(0, _limits.MEMBERS) for entry in tally["counts"].items(len(OUTCOMES))]
    if not (total := sum(counts)):
        tally["counts"].refuse("of at least one member")
    for members in tally["firsts"].items(len(OUTCOMES) + 1):
        for entry in members.items():
            entry.whole(0, total - 1)
    tally["negative"].whole(0, total)
    tally["steps"].whole(0, _MOST**2)
    tally["error"].error()
    for name in DOUBTS if "doubts" in record.value else ():
        record["doubts"][name].whole(0, total)
    keys = tally["sketch"]["keys"].array("integer", None)
    binned = tally["sketch"]["counts"].array("integer", len(keys))
    _histories(record["histories"], names, record["model"], total)
    for members in record.unless_null("members"):
        if not np.isin(members["outcomes"].array("integer", total), range(len(OUTCOMES))).all():
            members["outcomes"].refuse(f"codes from 0 to {len(OUTCOMES) - 1}")
        members["negative"].array("boolean", total)
        members["peaks"].array("float", 2, total)
        members["states"].array("float", 4, len(names), total)
        if times is not None:
            members["outputs"].array("float", total, len(names), len(times))
        elif members["outputs"].value is not None:
            members["outputs"].refuse("null, as t_eval is")
    cells = 1 + len(names) * (1 if times is None else len(times))
    if record["members"].value is None and binned.sum() != cells * (total - counts[FAILED]):
        tally["sketch"]["counts"].refuse("a count of every member at every time")


def check_record(contents: dict[str, Any]) -> None:
    """Raises a ValueError or TypeError that names the entry."""
    record = Entry(contents)
    kind, names = record["kind"].choice(("solution", "ensemble")), _model(record["model"])
    settings = record["settings"]
    for entry in (settings["tol"], *settings.unless_null("step")):
        _checks.positive(entry.name, entry.value)
    for entry in (settings["t_end"], *settings.if_present("t_start")):
        entry.number(-math.inf)
    settings["pulse_at_start"].flag()
    settings["settle"].flag()
    times = None if record["t_eval"].value is None else record["t_eval"].times()
    if kind == "solution":
        _solution(record, names)
    else:
        _ensemble(record, names, times)
