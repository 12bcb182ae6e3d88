"""A candidate for an orbit, and how it moves with a parameter or with its own period."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from ..analysis.collocation import Collocation
from ..analysis.cycle import RESOLUTION, Cycle, Delay, cycle_of, shaping_parameters, side_by_side
from ..analysis.declaration import reaction_of, with_rates
from ..analysis.grid import Grid, Reading, echoes
from ..analysis.linearise import Linear
from ..analysis.orbit import Orbit as Periodic
from ..analysis.variants import Variants
from ..equations.flows import timed_stays
from ..equations.graph import Graph
from ..equations.model import Model, system_of
from ..equations.tracing import System
from .stays import Stays

DEGREE = 10
#: A jump that has come back this often is smoother than halving the elements would notice.
_ECHO_DEPTH = 5
_FIRST_ELEMENTS = 4
#: A compartment that falls below this share of its peak has a trough, and is judged point by point.
TROUGH = 0.03
#: The factor by which one move may shrink a compartment with a trough, and the e-folds by which it
#: may change its shape.
_MOST_SHRINKING, _MOST_E_FOLDS = 1e-4, 30


class NotFound(Exception):
    """Newton's method failed. The text is a clause that says how."""


class Kind(enum.Enum):
    FORCED = "pulses or seasons set the period"
    FREE = "a cycle that finds its own period"
    STEADY = "an equilibrium"


class Direction(NamedTuple):
    """A change of a course."""

    states: Floats
    log_period: float = 0.0
    growth: float = 0.0
    value: float = 0.0

    def times(self, factor: float) -> "Direction":
        return Direction(self.states * factor, *(part * factor for part in self[1:]))


@functools.lru_cache(maxsize=64)
def sizeless(system: System) -> tuple[int, ...]:
    """Compartments that are differences, whose small values have no digits of their own."""
    graph = Graph(system.nodes)
    # An outflow in proportion to the compartment itself, as in a logistic one, makes no difference.
    rates = [
        graph.substitute([rate], {graph.add("state", (), index): graph.const(0.0)})[0]
        for index, rate in enumerate(system.rates)
    ]
    return tuple(sorted({*timed_stays(with_rates(system, graph, rates)), *system.signed}))


def check_regular(model: Model, what: str) -> None:
    if reason := reaction_of(system_of(model)):
        raise ValueError(
            f"{what} needs pulses, switches and delays that are known beforehand, got a model with "
            f"{reason}. Use bifurcation_diagram, which only simulates."
        )


def repeated(cycle: Cycle, count: int) -> Cycle:
    if count == 1 or cycle.is_steady:
        return cycle
    shifts = cycle.period * np.arange(count)[:, None]
    phases, features = ((part + shifts).reshape(1, -1) for part in (cycle.phases, cycle.features))
    return cycle.changed(
        period=count * cycle.period, phases=phases, features=features, firings=cycle.firings * count
    )


def _stacked(parts: Sequence[Floats]) -> Floats:
    is_alike = len({part.shape for part in parts}) == 1
    return np.concatenate(parts) if is_alike else np.zeros((len(parts), 0))


def _breaks(*cycles: Cycle) -> Floats:
    """[cycle, any]: where an orbit is not smooth. A column is the same event in each cycle."""
    both = dataclasses.replace(
        cycles[0],
        period=np.concatenate([cycle.period for cycle in cycles]),
        phases=_stacked([cycle.phases for cycle in cycles]),
        features=_stacked([cycle.features for cycle in cycles]),
    )
    delays = [
        Delay(own[0].length, _stacked([delay.lags for delay in own]))
        for own in dict.fromkeys(zip(*(cycle.delays for cycle in cycles), strict=True))
    ]
    delays = [delay for delay in delays if delay.lags.size]
    return side_by_side(both.phases, both.features, echoes(both, delays, _ECHO_DEPTH))


def grid_over(cycle: Cycle, edges: Floats | None = None) -> Grid:
    """With elements that end wherever an orbit is not smooth, and at these edges."""
    if cycle.is_steady:
        return Grid.steady(cycle)
    if edges is not None:
        return Grid.over(cycle, cycle.period, side_by_side(_breaks(cycle), edges[None]), DEGREE)
    grid = Grid.over(cycle, cycle.period, _breaks(cycle), DEGREE)
    shortest = cycle.forcing[0] or cycle.period[0]
    return grid.split(np.ceil(2 * _FIRST_ELEMENTS * grid.halves[0] / shortest).astype(np.int64))


def _warped(grid: Grid, cycle: Cycle, by_pulses: bool = False) -> Grid:
    """The same elements over another cycle: each break, or each pulse, takes its edge along."""
    old = grid.cycle
    if cycle.is_steady:
        return grid.with_cycle(cycle)
    breaks = _stacked([old.phases, cycle.phases]) if by_pulses else _breaks(old, cycle)
    before, after = breaks / np.array([old.period, cycle.period])
    shifts = (after - before + 0.5) % 1 - 0.5
    is_inside = (before > RESOLUTION) & (before < 1 - RESOLUTION)
    # Of breaks that coincide the first leads, which is a pulse if there is one.
    places = np.abs(before[is_inside, None] - grid.edges[0] / old.period).argmin(axis=1)
    places, first = np.unique(places, return_index=True)
    shares = grid.edges[0] / old.period
    shifts = np.interp(shares, [0, *shares[places], 1], [0, *shifts[is_inside][first], 0])
    if np.abs(shifts).max() < 1e-15 and cycle.period == old.period:
        return grid.with_cycle(cycle)
    return Grid(cycle, cycle.period * np.sort((shares + shifts).clip(0, 1))[None], grid.rule)


@dataclasses.dataclass(frozen=True, eq=False)
class Course:
    """The solution is `states` [compartment, point] times exp(growth t).

    Only a population without a fixed level has a growth. Its `degrees` are then the powers of the
    population to which the lags' channels are proportional.
    """

    grid: Grid
    states: Floats
    kind: Kind
    periods: int = 1
    parameter: str | None = None  # the one that may vary
    growth: float = 0.0
    degrees: Floats | None = None
    stays: Stays | None = None  # those that are written as integrals

    @property
    def cycle(self) -> Cycle:
        return self.grid.cycle

    @property
    def system(self) -> System:
        return self.cycle.declaration.system

    @property
    def period(self) -> float:
        return self.grid.period.item()

    @property
    def value(self) -> float:
        return float(self.cycle.variants.parameters[self.parameter]) if self.parameter else 0.0

    def but(self, **changes: Any) -> "Course":
        return dataclasses.replace(self, **changes)

    def mean(self, values: Floats) -> Floats:
        return values @ self.grid.mean_weights[0]

    @functools.cached_property
    def sizes(self) -> Floats:
        return np.abs(self.states).max(axis=1)

    @property
    def staying(self) -> tuple[int, ...]:
        return self.stays.compartments if self.stays else ()

    @functools.cached_property
    def _flowing(self) -> Any:
        """The points but those right after a pulse, which may have emptied a compartment."""
        flowing = np.ones(self.states.shape[1], bool)
        flowing[self.grid.pulsed * self.grid.shape[1]] = False
        return flowing

    @functools.cached_property
    def _is_wiped(self) -> Any:
        return ~self._flowing & (self.states < TROUGH * np.roll(self.states, 1, axis=1))

    def reshaping(self, change: Direction) -> tuple[Floats, Floats]:
        """In each trough, the share by which the level changes, and the e-folds of the shape."""
        own, step = self.states[self.has_trough], change.states[self.has_trough]
        levels = (self.mean(step) / self.mean(own))[:, None]
        return levels, np.where(self._is_wiped[self.has_trough], 0, step / own - levels)

    @functools.cached_property
    def has_trough(self) -> Any:
        least = self.states[:, self._flowing].min(axis=1)
        found = (least > 0) & (least < TROUGH * self.sizes)
        found[[i for i in sizeless(self.system) if i not in self.staying]] = False
        return found

    @functools.cached_property
    def periodic(self) -> Periodic:
        growths = {} if self.degrees is None else dict(enumerate(self.growth * self.degrees))
        return Periodic(
            self.grid, self.states[:, None], range(len(self.cycle.delays)), growths=growths
        )

    def residual(self, rows: Sequence[int]) -> Floats:
        grid, states = self.grid, self.states[rows]
        residual = self.periodic.residual(rows)[:, 0] + self.growth * grid.scales * states
        if self.stays:
            excess = states - self.stays.contents(grid, self.states)[rows]
            places = self.places_of_stays(rows)
            residual[places] = excess[places] * grid.halves[0].repeat(grid.shape[1])
        return residual

    def places_of_stays(self, rows: Sequence[int]) -> list[int]:
        return [place for place, index in enumerate(rows) if index in self.staying]

    def linearised(self, rows: Sequence[int]) -> tuple[Linear, list[int]]:
        """The linear equations of these compartments, and their lags. The stays' come last."""
        lags = self.periodic.lags_of(rows)
        linear = self.periodic.linearised(rows, lags)
        linear.now[np.diag_indices(len(rows))] -= self.growth
        if not self.stays:
            return linear, lags
        lags = [*lags, *(len(self.cycle.delays) + k for k in range(len(self.stays.exits)))]
        return self.stays.linearised(self.grid, self.states, rows, linear), lags

    def delays(self, lags: Sequence[int]) -> list[Delay]:
        waiting = [own for *_, own in self.stays.exits] if self.stays else []
        every = [*self.cycle.delays, *waiting]
        return [every[lag] for lag in lags]

    def collocation(self, rows: Sequence[int], linear: Linear, lags: Sequence[int]) -> Collocation:
        return Collocation(self.grid, self._readings(lags), linear, self.places_of_stays(rows))

    def _readings(self, lags: Sequence[int]) -> list[Reading]:
        readings = [self.grid.reading(delay) for delay in self.delays(lags)]
        if not self.growth or self.degrees is None:
            return readings
        return [
            own._replace(masses=own.masses * np.exp(-self.growth * self.degrees[lag] * own.ages))
            for lag, own in zip(lags, readings, strict=True)
        ]

    @property
    def slopes(self) -> Floats:
        grid = self.grid
        own = grid.by_element(self.states) @ grid.rule.derivative.T / grid.halves[0, :, None]
        return own.reshape(self.states.shape)

    def carried(self, values: Floats, grid: Grid) -> Floats:
        """A function at the points of another grid."""
        if grid.edges is self.grid.edges:
            return values
        if self.kind is Kind.STEADY:
            return values[:, :1].repeat(grid.times.shape[1], axis=1)
        return self.grid.transfer(values[:, None], grid)[:, 0]

    def on(self, grid: Grid) -> "Course":
        states, deep = self.carried(self.states, grid), self.has_trough
        if deep.any() and states is not self.states:
            # A coarse polynomial may go negative in a trough, but its logarithm cannot.
            lost = deep & (states.min(axis=1) <= 0) & (self.states.min(axis=1) > 0)
            states[lost] = np.exp(self.carried(np.log(self.states[lost]), grid))
        return self.but(grid=grid, states=states)

    def beside(self, other: "Course") -> Floats:
        """Its states at the other's points, with the two periods laid on one another."""
        edges = other.grid.edges * self.period / other.period
        return self.carried(self.states, Grid(self.cycle, edges, other.grid.rule))

    def _cycle_at(self, value: float, log_period: float) -> Cycle:
        cycle, name = self.cycle, self.parameter
        if name and value != self.value:
            variants = Variants(cycle.variants.model, {name: np.array([value])})
            moves_time = name in cycle.declaration.timing_parameters or (
                cycle.forcing[0]
                and (
                    name in shaping_parameters(self.system)
                    or variants.members[0].period != cycle.variants.members[0].period
                )
            )
            cycle = (
                repeated(cycle_of(variants), self.periods)
                if moves_time
                else cycle.changed(variants=variants)
            )
        if self.kind is Kind.FREE:
            cycle = cycle.changed(period=self.grid.period * np.exp(log_period))
        return cycle

    def nudged(self, change: Direction, value: float | None = None) -> "Course":
        """The same states on the same elements, which move with the cycle."""
        value = self.value + change.value if value is None else value
        cycle = self._cycle_at(value, change.log_period)
        is_still = cycle.period is self.cycle.period
        grid = self.grid.with_cycle(cycle) if is_still else _warped(self.grid, cycle)
        stays = self.stays
        if stays and cycle.variants is not self.cycle.variants:
            stays = Stays(stays.books.under(cycle), stays.compartments)
        return self.but(grid=grid, growth=self.growth + change.growth, stays=stays)

    def dragged(self, nudged: "Course") -> Floats:
        """The change in its states that would only make up for the points moved by echoes."""
        if self.kind is not Kind.FORCED or nudged.cycle.period is self.cycle.period:
            return 0 * self.states
        still = _warped(self.grid, nudged.cycle, by_pulses=True)
        return self.slopes * (nudged.grid.times - still.times)

    def _shifted(self, change: Direction) -> Floats:
        states, deep = self.states + change.states, self.has_trough
        if deep.any():  # the shape of a trough changes by factors, but a level may go to zero
            levels, shapes = self.reshaping(change)
            factors = np.exp(shapes.clip(-_MOST_E_FOLDS, _MOST_E_FOLDS))
            factors *= np.maximum(1 + levels, _MOST_SHRINKING)
            states[deep] = np.where(self._is_wiped[deep], states[deep], self.states[deep] * factors)
        return states

    def moved(
        self, change: Direction, value: float | None = None, by_pulses: bool = True
    ) -> "Move":
        """Along a tangent. A `value` is the parameter's new one, without the rounding of a sum.

        Unless `by_pulses`, the states go along with their points, as in a step of Newton's.
        """
        try:
            nudged = self.nudged(change, value)
            return self._relaid(nudged.but(states=self._shifted(change)), by_pulses)
        except ValueError as error:
            raise NotFound(str(error).rstrip(".")) from None

    def under(self, cycle: Cycle) -> "Course":
        """As a guess for another cycle."""
        if self.kind is Kind.FREE:
            cycle = cycle.changed(period=self.grid.period)
        return self._relaid(self.but(grid=_warped(self.grid, cycle)), True).course

    def _relaid(self, warped: "Course", by_pulses: bool) -> "Move":
        """Breaks may have parted, met or passed each other."""
        grid = warped.grid
        if self.kind is not Kind.FREE and warped.cycle.period is not self.cycle.period:
            grid = grid_over(warped.cycle, grid.edges[0])
            if by_pulses:
                warped = warped.but(grid=_warped(self.grid, warped.cycle, by_pulses))
        return Move(warped.on(grid), lambda values: warped.carried(values, grid))

    def tiled(self, count: int) -> "Course":
        """The same orbit, gone round so many times."""
        if count == 1 or self.kind is Kind.STEADY:
            return self
        starts = self.grid.edges[0, :-1] + self.period * np.arange(count)[:, None]
        edges = np.append(starts, count * self.period)[None]
        grid = Grid(repeated(self.cycle, count), edges, self.grid.rule)
        return self.but(grid=grid, states=np.tile(self.states, count), periods=count * self.periods)


def constant(cycle: Cycle, state: Floats) -> Course:
    grid, kind = grid_over(cycle), Kind.STEADY if cycle.is_steady else Kind.FORCED
    return Course(grid, state[:, None].repeat(grid.times.shape[1], axis=1), kind)


class Move(NamedTuple):
    course: Course
    carry: Callable[[Floats], Floats]  # takes other functions along to its grid
