"""The linear equations of one step of Newton's method.

Each unknown and each equation is scaled by its compartment's size in that element, so that a
trough of 1e-30 has as many digits as a peak.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._checks import Floats
from ..analysis.collocation import Collocation, factorise
from ..analysis.cycle import Cycle
from ..analysis.grid import OutOfReach
from ..analysis.linearise import Linear
from ..analysis.stays import due
from ..analysis.steady import masses
from .bookkeeping import Books, reduced
from .course import Course, Direction, Kind, NotFound

#: The equations then hold to this share of their largest terms.
_MISSES = 1e-9
#: Differences by this share give the derivatives by the period and by the parameter.
_NUDGE = 1e-7
#: A compartment's size is at least this share of the level that its inflows could hold.
_SHARE_OF_INFLOWS = 1e-4
_MOST_UNKNOWNS = 100_000
#: An equilibrium has no period, and is judged over so many of its fastest times instead.
LONG_IF_STEADY = 1e3


def books_of(cycle: Cycle, sizes: Floats, visited: Floats) -> Books:
    parameters, season, events = cycle.variants.parameters, cycle.forcing.item(), cycle.features[0]
    return Books(cycle.declaration, parameters, cycle.delays, sizes, visited, season, events)


def books_on(course: Course) -> Books:
    return books_of(course.cycle, course.sizes, course.states)


def _counted(course: Course, books: Books) -> Floats:
    """How much each point counts in a total. One that breathes is taken as a period starts."""
    shares = np.full(course.states.shape[1], float(not books.breathes))
    if books.breathes:  # from the last point, since the first has no weight in a mean
        trains = course.cycle.firings[0] if 0 in course.cycle.phases else []
        shares[-1] = books.factors[trains].prod() / course.grid.mean_weights[0, -1]
    return shares


def _mean_gain(course: Course, books: Books) -> Floats:
    """What has come from outside since just after t = 0, on average."""
    grid, (inflows, kicks) = course.grid, books.from_outside(course.grid.inner_times)
    gain = course.mean(grid.integral(inflows[:, None])[:, 0])
    for phase, trains in zip(course.cycle.phases[0], course.cycle.firings, strict=True):
        gain += kicks[:, trains].sum(axis=1) * (-phase / course.period % 1)
    return gain


def holdings(course: Course, books: Books) -> Floats:
    """What each compartment holds or is due, on average. A total is a sum of these.

    One that swings with what comes from outside counts as it is just after t = 0.
    """
    held = course.mean(course.states * _counted(course, books))
    if course.kind is Kind.FORCED and books.has_fed_total:
        held = held - _mean_gain(course, books)
    if books.delays:
        lags = course.periodic.point(range(len(held))).lags
        lags = {lag: lags.get(lag, np.zeros((1, 1))) for lag in range(len(books.delays))}
        for delay in books.taps:
            wait = np.nan_to_num(delay.moment / delay.total)
            held = held + wait * course.mean(books.arrivals(delay, course.grid.inner_times, lags))
    return held


def local_sizes(course: Course, rows: Sequence[int], linear: Linear, lags: Sequence[int]) -> Floats:
    """[row, element]: what errors are measured against."""
    grid, sizes = course.grid, course.sizes[rows]
    slopes = course.mean(np.abs(linear.now[:, :, 0]))
    own = np.maximum(slopes.diagonal(), 1 / course.period)
    if lags:
        outer, inner = (course.mean(np.abs(part[:, :, 0])) for part in linear[1:3])
        slopes = slopes + (outer * np.abs(masses(course.delays(lags)))).T @ inner
    if course.kind is Kind.STEADY:  # its grid's length means nothing
        own = np.where(slopes.diagonal() > 0, slopes.diagonal(), slopes.max() or 1.0)
    slopes = slopes + np.abs(linear.jumps[:, :, 0]).sum(axis=2) / course.period
    inflows = np.nan_to_num(slopes, posinf=0) @ sizes / own
    # An endemic infection has no slope of its own, and could hold any level.
    sizes = np.maximum(sizes, (_SHARE_OF_INFLOWS * inflows).clip(max=sizes.max()))
    sizes[sizes == 0] = sizes.max() or 1.0
    by_element = grid.by_element(course.states[rows]).max(axis=2)
    return np.where(course.has_trough[rows, None], by_element, sizes[:, None])


@dataclasses.dataclass(frozen=True, eq=False)
class Aim:
    """What picks one orbit among its neighbours."""

    held: Floats  # gives the conserved totals
    normal: Direction | None = None  # steps keep square to it; without one the parameter is fixed
    scale: float = 1.0  # of the parameter

    def carried(self, carry: Callable[[Floats], Floats]) -> "Aim":
        """On another grid."""
        normal = self.normal and self.normal._replace(states=carry(self.normal.states))
        return dataclasses.replace(self, normal=normal)


class Step:
    """The linear equations about a course, bordered by its conditions."""

    def __init__(self, course: Course, books: Books, aim: Aim, is_whole: bool = False) -> None:
        """If it `is_whole`, empty compartments are unknowns too, and the period is none."""
        self.course, self._aim, people = course, aim, course.system.people
        residual = course.residual(people)
        if not np.isfinite(residual).all():
            raise NotFound("the rates are not finite there")
        is_filled = (course.sizes[people] > 0) | residual.any(axis=1)
        is_filled |= is_whole or not is_filled.any() or np.isin(people, course.system.signed)
        rows = self.rows = [index for index, flag in zip(people, is_filled, strict=True) if flag]
        self._residual = residual[is_filled]
        linear, lags = course.linearised(rows)
        self.sizes = local_sizes(course, rows, linear, lags)
        self._drift_spans = 1.0
        if course.kind is Kind.STEADY:  # its grid's length means nothing
            fastest = np.abs(linear.now[:, :, 0, 0].diagonal()).max() or np.inf
            self._drift_spans = max(LONG_IF_STEADY / (fastest * course.period), 1.0)
        self._weights = self.sizes.repeat(course.grid.shape[1], axis=1)
        if self._weights.size > _MOST_UNKNOWNS:
            raise OutOfReach
        # Each further unknown has a column, and each condition a row and a shortfall.
        self._unknowns: list[Direction] = []
        self._columns: list[Floats] = []
        self._conditions: list[tuple[Direction, float]] = []
        nudged = None
        if aim.normal is not None:
            nudged = self._free(Direction(0 * course.states, value=aim.scale))
        if course.degrees is None:
            self._hold_totals(books, linear, lags, nudged)
        else:
            self._free(Direction(0 * course.states, growth=1 / course.period))
            self._conditions.append((self._on(np.ones_like(self._weights)), 0.0))
        if course.kind is Kind.FREE and not is_whole:
            self._free(Direction(0 * course.states, log_period=1.0))
            self._conditions.append(
                (self._on(course.slopes[rows] / self.sizes.max(axis=1)[:, None] ** 2), 0.0)
            )
        if aim.normal is not None and nudged is not None:
            # Lengths along a branch must not depend on how the grid moves.
            self._dragged = course.dragged(nudged) / (nudged.value - course.value)
            value = aim.normal.value - course.mean(aim.normal.states * self._dragged).sum()
            self._conditions.append((aim.normal._replace(value=value), 0.0))
        self._factorise(course.collocation(rows, linear, lags), linear)

    def _on(self, values: Floats) -> Direction:
        states = np.zeros_like(self.course.states)
        states[self.rows] = values
        return Direction(states)

    def _free(self, unit: Direction) -> Course:
        """Makes it an unknown, and gives the course that showed its effect."""
        try:
            nudge = _NUDGE
            nudged = self.course.nudged(unit.times(nudge))
        except ValueError:  # as at a delay's end
            nudge = -_NUDGE
            nudged = self.course.nudged(unit.times(nudge))
        self._unknowns.append(unit)
        self._columns.append((nudged.residual(self.rows) - self._residual) / nudge)
        return nudged

    def _hold_totals(
        self, books: Books, linear: Linear, lags: list[int], nudged: Course | None
    ) -> None:
        """Each total gets a source, which the solution leaves at zero."""
        course, grid = self.course, self.course.grid
        totals = reduced(books.totals, [row for row in self.rows if row not in course.staying])
        # Without deaths a stay is a total itself, which its integral already holds at zero.
        totals[:, [index for index in course.staying if not books.death_rate(index)]] = 0
        given, totals = len(totals), np.vstack([totals, books.frozen(self.rows)])
        if not len(totals):
            return
        held, by_value = holdings(course, books), np.zeros(len(course.states))
        if nudged is not None and (lags or books.breathes):  # delays hold people, pulses add them
            by_value = holdings(nudged, books.under(nudged.cycle)) - held
            by_value /= nudged.value - course.value
        if course.stays:  # whose rows lack their flows
            lags = course.periodic.lags_of(self.rows)
            linear = course.periodic.linearised(self.rows, lags)
        for number, total in enumerate(totals):
            own = total[self.rows]
            slope = own[:, None] * _counted(course, books)
            for outer, inner, lag in zip(linear.outer, linear.inner, lags, strict=True):
                flow = due(grid, course.cycle.delays[lag], np.tensordot(own, outer, 1))
                slope += books.delays[lag].moment * flow * inner[:, 0]
            self._unknowns.append(Direction(0 * course.states))
            self._columns.append(
                np.sign(own)[:, None] * self._weights * grid.scales / course.period
            )
            condition = self._on(slope)._replace(value=total @ by_value)
            self._conditions.append((condition, (number < given) * total @ (self._aim.held - held)))

    def _factorise(self, matrix: Collocation, linear: Linear) -> None:
        weights = self._weights.T.ravel()
        count, extra = len(weights), len(self._columns)
        rows, columns = matrix.rows, matrix.columns[0] % count
        parts = [
            (
                rows,
                columns,
                matrix.values(linear, np.zeros(1))[0] * weights[columns] / weights[rows],
            )
        ]
        self._largest_entry = np.abs(parts[0][2]).max()
        inside, border = np.arange(count), count + np.arange(extra)
        self._shortfalls = np.zeros(extra)
        for k, (column, (condition, shortfall)) in enumerate(
            zip(self._columns, self._conditions, strict=True)
        ):
            parts.append((inside, np.full(count, count + k), column.T.ravel() / weights))
            on_states = condition.states[self.rows] * self.course.grid.mean_weights
            on_others = [np.dot(condition[1:], unit[1:]) for unit in self._unknowns]
            row = np.append(on_states.T.ravel() * weights, on_others)
            # Small entries are never chosen as pivots, which keeps the factors sparse.
            size = 1e3 * np.abs(row).max() or 1.0
            parts.append((np.full(count + extra, count + k), np.append(inside, border), row / size))
            self._shortfalls[k] = shortfall / size
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        if not np.isfinite(values).all():
            raise NotFound("the rates have no finite slope there")
        self._solve = factorise(rows, columns, values, count + extra)

    def _direction(self, solved: Floats) -> Direction:
        if not np.isfinite(solved).all():
            raise NotFound("its neighbours are orbits too, so that nothing singles it out")
        count = self._weights.size
        states = self._on(solved[:count].reshape(-1, len(self.rows)).T * self._weights).states
        units = np.array([unit[1:] for unit in self._unknowns]).reshape(-1, 3)
        return Direction(states, *(solved[count:] @ units).tolist())

    def correction(self) -> tuple[Direction, float, float]:
        """Newton's step, its scaled size, and the largest source that a total needs."""
        right = np.append(-(self._residual / self._weights).T.ravel(), self._shortfalls)
        solved = self._solve(right) if right.any() else right
        is_source = np.array([not any(unit[1:]) for unit in self._unknowns], bool)
        count = self._weights.size
        size = np.abs(np.append(solved[:count], solved[count:][~is_source])).max()
        drift = np.abs(solved[count:][is_source]).max(initial=0) * self._drift_spans
        return self._direction(solved), size, drift

    def is_met_by(self, course: Course) -> bool:
        """A short step proves little where the rates are steep in the parameter."""
        misses = np.abs(course.residual(self.rows)) / self._weights
        return bool(misses.max() <= _MISSES * self._largest_entry)

    def distance(self, course: Course) -> float:
        """The length of the step that these equations would take from a course on their grid."""
        right = -(course.residual(self.rows) / self._weights).T.ravel()
        solved = self._solve(np.append(right, 0 * self._shortfalls))
        return float(np.linalg.norm(solved))

    def tangent(self) -> Direction:
        """Along the branch, on the side of the aim's normal."""
        right = np.zeros(self._weights.size + len(self._columns))
        right[-1] = 1
        along = self._direction(self._solve(right))
        return along._replace(states=along.states - along.value * self._dragged)

    def null_mode(self, part: Callable[[Floats], Floats]) -> Floats:
        """Where the equations are all but singular, the `part` that they do not resist."""
        arbitrary = np.random.default_rng(0).random(self._weights.shape)
        mode = self._on(arbitrary * self._weights).states
        for _ in range(3):
            push = mode[self.rows] / self._weights * self.course.grid.scales
            right = np.append(push.T.ravel() / np.abs(push).max(), 0 * self._shortfalls)
            mode = part(self._direction(self._solve(right)).states)
        return mode / np.abs(mode).max()
