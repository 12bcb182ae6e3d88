"""Models that differ only in numbers, analysed together. A lone model is a batch of one."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats
from ..equations.model import Model, stand_in, system_of, traced_values
from .ceiling import ALL_TIME, Edge, ceiling, edges_of


class Unlike(Exception):
    """Only members with the same label can be analysed together."""

    def __init__(self, labels: Any) -> None:
        super().__init__()
        self.labels = labels


def shared(traits: ArrayLike) -> Any:
    """The one row of `traits` [member, ...], which steers the analysis of them all."""
    rows = np.asarray(traits)
    if len(rows) > 1 and (rows != rows[0]).any():
        raise Unlike(np.unique(rows.reshape(len(rows), -1), axis=0, return_inverse=True)[1].ravel())
    return rows[0]


def once_if_equal(values: ArrayLike) -> Floats:
    """Values over members, or a single one to broadcast, which saves work on all of them."""
    flat = np.asarray(values, float).ravel()
    return flat if len(flat) == 1 or (flat != flat[0]).any() else flat[:1]


def kind_of(value: Any) -> Any:
    """A parameter's sign, or 2 where it is 1: only these take a flow away, or reverse it."""
    return 1 * (value > 0) - (value < 0) + (value == 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Variants:
    """The model with other values of some parameters, without tracing it again."""

    model: Model
    varied: Mapping[str, Floats] = dataclasses.field(default_factory=dict)
    _ceilings: dict[tuple[Edge, ...], Any] = dataclasses.field(default_factory=dict, init=False)

    @functools.cached_property
    def members(self) -> list[Model]:
        rows = zip(*(values.tolist() for values in self.varied.values()), strict=True)
        return [stand_in(self.model, dict(zip(self.varied, row, strict=True))) for row in rows] or [
            self.model
        ]

    def __len__(self) -> int:
        return len(self.members)

    @functools.cached_property
    def parameters(self) -> dict[str, Any]:
        """Each is a number, or an array [member, 1]."""
        values = traced_values(self.members[0])
        for name, column in self.varied.items():
            if len(once_if_equal(column)) > 1:
                values[name] = column[:, None]
        return values

    def transmitting(self, factor: Floats | float, rows: Sequence[int] = ()) -> dict[str, Any]:
        """The parameters, with those of transmission multiplied by each member's factor.

        One that is a chance, in the rates of these compartments or else of any, stops short of 1.
        """
        column = factor if isinstance(factor, float) else factor[:, None]
        values, system = self._scaled(column), system_of(self.model)
        names = tuple(self.model.transmission)
        if edges_of(system, names):
            for name, edges in edges_of(system, names, tuple(rows)).items():
                if edges not in self._ceilings:
                    period = once_if_equal([own.period or ALL_TIME for own in self.members])
                    limit = ceiling(system.graph, edges, period[:, None], self._scaled)
                    self._ceilings[edges] = limit
                values[name] = self.parameters[name] * np.minimum(column, self._ceilings[edges])
        return values

    def _scaled(self, column: Any) -> dict[str, Any]:
        scaled = {name: self.parameters[name] * column for name in self.model.transmission}
        return {**self.parameters, **scaled}

    @functools.cached_property
    def populations(self) -> Floats:
        return np.array([member.population for member in self.members], float)

    @functools.cached_property
    def pattern(self) -> tuple[int, ...]:
        """Each parameter's kind."""
        kinds = map(kind_of, self.parameters.values())
        return tuple(kind if isinstance(kind, int) else int(shared(kind)[0]) for kind in kinds)
