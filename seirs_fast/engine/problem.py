"""What the solver is asked: the equations and times, and each member's numbers."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from ..compiler.program import Program

Indices = NDArray[np.int64]
Samples = tuple[NDArray[np.int32] | None, Floats]

#: A feature of the rates leaves its shape in quick compartments for up to so many delays.
_ECHOES = 3


class Basis(Protocol):
    """Functions of past time. A member's past is their sum, weighted by its coefficients."""

    @property
    def is_constant(self) -> bool: ...

    @property
    def earliest(self) -> float: ...

    def over(self, reach: float) -> "Basis":
        """This basis, checked and made ready for a model that looks `reach` back."""

    def knots(self) -> tuple[Floats, NDArray[np.int32]]:
        """Where it is not smooth, and the lowest derivative that jumps there."""

    def edges(self) -> Floats:
        """Where one formula for it ends, and the next begins."""

    def sample(self, times: Floats, sides: NDArray[np.int8], resolution: float) -> Samples:
        """For each time, the first coefficient that counts (None for 0), and the weights.

        A time within `resolution` of a jump takes the left limit if its side is -1.
        """


@dataclasses.dataclass(frozen=True)
class Forcing:
    """What is known beforehand about the rates' dependence on t. The default is none."""

    # As found for the waves: 0 if there are none, infinite if they share none. None is as declared.
    period: float | None = None
    waves_repeat: bool = True  # exactly, after that period
    changes: bool = False  # in ways that do not repeat
    season: float = 0.0  # the longest wave
    last_change: float = -math.inf  # to speak of; it may lie past the run's end
    longest_step: float = math.inf
    calm_from: float = math.inf  # then the one-off features that all members share are over
    calm_step: float = math.inf  # the longest that the others allow
    doubt: str | None = None  # about the declared period
    level: float = 1.0  # of a typical compartment
    marks: Floats = dataclasses.field(default_factory=lambda: np.empty((0, 4)))  # of all members
    own_shapes: tuple[int, ...] = ()  # for which each member has marks of its own
    brief: float = 0.0  # a piece shorter than this has a mark

    @property
    def repeats(self) -> bool:
        return self.waves_repeat and not self.changes

    def longest_steps(self, starts: Floats, longest_delay: float) -> Floats:
        """For the spans of time that have these starts."""
        is_calm = starts >= self.calm_from + _ECHOES * longest_delay
        return np.where(is_calm, self.calm_step, self.longest_step)


@dataclasses.dataclass(frozen=True)
class Problem:
    program: Program
    start: float
    end: float
    pulse_at_start: bool
    tol: float
    bases: Mapping[int, Basis]  # by compartment
    knots: Floats  # where the past is not smooth, and the lowest derivative that jumps there
    knot_orders: NDArray[np.int32]
    forcing: Forcing
    past_wave: float = math.inf  # the shortest in the past, which longer steps could take for flat
    continues: bool = False  # an earlier run
    has_steep_switch: bool = False  # a smooth one, in the state
    integrates_steep_switch: bool = False  # and its error is to be controlled

    @property
    def extent(self) -> float:
        """The largest size of the time, which sets its rounding."""
        return max(self.end, -self.start)

    @functools.cached_property
    def has_constant_past(self) -> bool:
        return all(basis.is_constant for basis in self.bases.values())


def columns(values: Any, chosen: Any) -> Any:
    """Some members' values; what all members share stays as it is."""
    return values[..., chosen] if np.ndim(values) and values.shape[-1] > 1 else values


@dataclasses.dataclass(frozen=True)
class Members:
    """Members run along the last axis of each array, which has length 1 if they all agree."""

    count: int
    parameters: Mapping[str, Any]  # the traced ones
    period: Any  # as declared: 0 if the rates do not depend on t, infinite if none was
    population: Floats  # [1, member]
    start: Floats  # [compartment, member]
    coefficients: Mapping[int, Floats]  # by compartment: [basis function, member]

    def take(self, chosen: Indices) -> Self:
        def pick(values: Any) -> Any:
            picked = columns(values, chosen)
            return float(picked[0]) if np.shape(picked) == (1,) else picked

        return type(self)(
            len(chosen),
            {name: pick(value) for name, value in self.parameters.items()},
            pick(self.period),
            columns(self.population, chosen),
            columns(self.start, chosen),
            {index: columns(values, chosen) for index, values in self.coefficients.items()},
        )

    def with_blends(self, shares: Floats) -> Self:
        """These members of one model, then for each share one that is so far along the line from
        a member to its opposite in the list."""

        def extend(values: Floats) -> Floats:
            if values.shape[-1] == 1:
                return values
            first, second = values[:, : len(shares)], values[:, ::-1][:, : len(shares)]
            return np.hstack([values, first + shares * (second - first)])

        return dataclasses.replace(
            self,
            count=self.count + len(shares),
            population=extend(self.population),
            start=extend(self.start),
            coefficients={index: extend(values) for index, values in self.coefficients.items()},
        )


def stack(rows: list[Any]) -> Floats:
    """Numbers and arrays over members as one [row, member] array."""
    if not any(isinstance(row, np.ndarray) for row in rows):
        return np.array(rows, dtype=float).reshape(-1, 1)
    result = np.empty((len(rows), max(map(np.size, rows))))
    for index, row in enumerate(rows):
        result[index] = row
    return result
