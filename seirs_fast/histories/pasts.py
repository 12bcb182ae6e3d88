"""Read a history, and check it against a model."""

import dataclasses
import os
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

import numpy as np

from .. import _checks
from .._checks import Floats
from ..engine.problem import columns
from ..equations.tracing import ArrayFunction
from .bases import CONSTANT, ONE, Basis, Combined, Cubic, Function, table_basis, table_coefficients
from .data_frames import is_frame, read_frame
from .sheets import HistoryTable, Origin, advice_on
from .signs import levels, negative
from .trajectory import Continuable, trajectory_of


def _folded(name: str) -> str:
    """As a table may spell it."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


@dataclasses.dataclass(frozen=True, eq=False)
class Pasts:
    """For each compartment given, a basis that the members share and their coefficients."""

    bases: Mapping[str, Basis]
    coefficients: Mapping[str, Floats]  # [basis function, member or 1]
    end: float = 0.0  # unless this continues a run, whose times are on the clock
    table: Origin | None = None
    continues: bool = False

    def spelt_as(self, names: Iterable[str]) -> Self:
        """With a table's columns in the letter case of `names`, where just one of those fits."""
        if self.table is None:
            return self
        names, spelling = list(names), dict[str, str]()
        for column in self.bases:
            alike = [
                name
                for name in names
                if _folded(name) == _folded(str(column)) and name not in self.bases
            ]
            spelling[column] = (
                alike[0]
                if len(alike) == 1 and column not in names and alike[0] not in spelling.values()
                else column
            )
        bases = {spelling[column]: basis for column, basis in self.bases.items()}
        coefficients = {spelling[column]: own for column, own in self.coefficients.items()}
        aside = {_folded(column): entry for column, entry in self.table.aside.items()}
        for name in names:
            if name not in bases and (entry := aside.get(_folded(name))):
                if isinstance(entry, str):
                    raise ValueError(entry)
                bases[name], coefficients[name] = _read_table(name, entry), ONE
        return dataclasses.replace(self, bases=bases, coefficients=coefficients)

    def check_names(self, compartments: Iterable[str]) -> None:
        for name in self.bases:
            try:
                _checks.known_names(self.title, "compartment", [name], compartments)
            except ValueError as error:
                advice = f" {advice_on(str(name))}" if self.table else ""
                raise ValueError(f"{error}{advice}") from None

    def with_signs(self, signed: Collection[str]) -> Self:
        """Only the `signed` may be negative. A run that is continued is taken as it was."""
        bases = dict(self.bases)
        for name, basis in self.bases.items():
            if name in signed and isinstance(basis, Function):
                bases[name] = dataclasses.replace(basis, is_signed=True)
            elif name not in signed and name in self.coefficients and not self.continues:
                least = self.coefficients[name].min()
                if isinstance(basis, Combined) and isinstance(basis.basis, Cubic):
                    # The cubics of a stored function may dip by their own error.
                    values = basis.coefficients[::2]
                    least = values.min() if values.min() < -1e-8 * values.max() else least
                if least < 0:
                    raise ValueError(negative(f"history of {name}", least))
        return dataclasses.replace(self, bases=bases) if signed else self

    @property
    def title(self) -> str:
        return f"{self.table.header}: the history" if self.table else "history"

    def take(self, chosen: Any) -> Self:
        picked = {name: columns(values, chosen) for name, values in self.coefficients.items()}
        return dataclasses.replace(self, coefficients=picked)

    def at(self, name: str, ages: Floats) -> Floats:
        """[age, member], for ages [age, member or 1] before the end."""
        return self.bases[name].values(self.coefficients[name], self.end - ages)

    def at_end(self, name: str) -> Floats:
        if self.bases[name] is CONSTANT:
            return self.coefficients[name][0]
        if isinstance(basis := self.bases[name], Function) and basis.seen is not None:
            return basis.seen[1][0] * self.coefficients[name][0]
        # A run that ended on a pulse has yet to fire it, whereas a table's last row is final.
        side = -1 if self.continues else 1
        return self.bases[name].values(self.coefficients[name], np.array([[self.end]]), side)[0]

    def curve(self, name: str) -> Basis:
        """The first member's past as a single function."""
        return Combined(self.bases[name], self.coefficients[name][:, :1])

    def covers(self, name: str, reach: float) -> bool:
        return name in self.bases and self.end - self.bases[name].earliest >= reach * (1 - 1e-9)

    def require(self, name: str, reach: float, why: str) -> None:
        if name not in self.bases:
            raise ValueError(
                f"{self.title} must include {name}, since {why}; "
                f"got {', '.join(self.bases) or 'nothing'}."
            )
        if not self.covers(name, reach):
            raise ValueError(
                f"{self.table.earliest_row + ': the ' if self.table else ''}"
                f"history of {name} is too short: "
                f"it must reach {reach:g} back, since {why}, "
                f"but reaches {self.end - self.bases[name].earliest:g}."
            )

    def over(self, reaches: Mapping[str, float]) -> Self:
        memory, bases = max(reaches.values(), default=0.0), dict[str, Basis]()
        for name, basis in self.bases.items():
            reach = reaches.get(name, 0.0)
            bases[name] = (
                basis.unread(memory)
                if isinstance(basis, Function) and not reach
                else basis.over(reach)
            )
        return dataclasses.replace(self, bases=bases)


def read_history(history: Any) -> Pasts:
    """One member's past. Each basis has a single function."""
    if isinstance(history, Continuable):
        curves = trajectory_of(history).curves()
        return Pasts(curves, dict.fromkeys(curves, ONE), trajectory_of(history).end, continues=True)
    if isinstance(history, (str, os.PathLike)):
        raise TypeError(
            f"history must be a mapping or a Solution, got {_checks.brief(history)}. "
            "For a file, pass sf.load(path)."
        )
    if is_frame(history):
        history = read_frame(history)
    history = _checks.mapping(
        "history", history, "compartments to their past, a DataFrame or a Solution"
    )
    bases: dict[str, Basis] = {}
    coefficients = dict.fromkeys(history, ONE)
    for name, entry in history.items():
        what = f"history of {name}"
        if callable(entry):
            bases[name] = Function(ArrayFunction(entry, what))
        elif isinstance(entry, (tuple, list)) or np.ndim(entry):
            bases[name] = _read_table(name, entry)
        else:
            bases[name] = CONSTANT
            coefficients[name] = levels(what, name, np.array([[_checks.number(what, entry)]]))
    table = history.origin if isinstance(history, HistoryTable) else None
    return Pasts(bases, coefficients, table=table)


def _read_table(name: str, entry: Any) -> Basis:
    what = f"history of {name}"
    if len(entry) != 2 or not all(hasattr(part, "__len__") for part in entry):
        raise ValueError(
            f"{what} must be a number, a function of u <= 0, or a pair (times, values), "
            f"got {_checks.brief(entry)}."
        )
    basis = table_basis(f"times in the {what}", entry[0])
    values = levels(what, name, entry[1], 1)
    if len(values) != len(basis.times):
        raise ValueError(
            f"{what} must have one value for each time, got {len(values)} values "
            f"and {len(basis.times)} times."
        )
    return Combined(basis, table_coefficients(basis, values[:, None]))
