"""Correct a course to an orbit, with its period, its growth or a parameter among the unknowns.

Each unknown and each equation is scaled by its compartment's size in that element, so that a
trough of 1e-30 has as many digits as a peak.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._checks import Floats
from ..analysis.collocation import Collocation, factorise
from ..analysis.cycle import Cycle
from ..analysis.grid import Grid, OutOfReach
from ..analysis.linearise import Linear
from ..analysis.orbit import is_forcing_rough
from ..analysis.stays import due
from ..analysis.steady import masses
from .bookkeeping import Books, reduced
from .course import DEGREE, TROUGH, Course, Direction, Kind, sizeless
from .kinks import around_kinks
from .stays import Stays

#: Steps end below the first, or where rounding stops them shrinking below the second.
_CONVERGED, _STALLED = 1e-11, 1e-7
#: The equations then hold to this share of their largest terms.
_MISSES = 1e-9
#: The steps from a poor guess, and from a prediction.
PATIENT, BRISK = 40, 8
#: A longer step than this is halved, up to so often, until it brings the solution nearer.
_SURE, _HALVINGS = 0.05, 5
#: The search is given up after so many steps that did not, or when only this share of one is safe.
_MOST_RIDGES, _LEAST_SHARE = 5, 1e-4
#: Differences by this share give the derivatives by the period and by the parameter.
_NUDGE = 1e-7
#: A compartment's size is at least this share of the level that its inflows could hold.
_SHARE_OF_INFLOWS = 1e-4
#: One that shrinks to this share of its largest size in the search is empty.
_EMPTY = 1e-11
#: One step may change a period, and the shape of a trough, by so many e-folds.
_PERIOD_STEP, _TROUGH_STEP = 0.3, 4.0
#: A total that changes by more than this share in a period is not conserved after all.
_DRIFT = 1e-6
#: Within an element of a trough, the error counts against at least this share of its largest value.
_LEAST_IN_AN_ELEMENT = 0.03
_REFINEMENTS, _MOVES_OF_KINKS, _MOST_PARTS, _MOST_UNKNOWNS = 30, 10, 4, 100_000


class NotFound(Exception):
    """Newton's method failed. The text is a clause that says how."""


def books_of(cycle: Cycle, sizes: Floats) -> Books:
    season = cycle.forcing.item()
    return Books(cycle.declaration, cycle.variants.parameters, cycle.delays, sizes, season)


def holdings(course: Course, books: Books) -> Floats:
    """What each compartment holds or is due, on average. A total is a sum of these."""
    held = course.mean(course.states)
    if books.delays:
        lags = course.periodic.point(range(len(held))).lags
        lags = {lag: lags.get(lag, np.zeros((1, 1))) for lag in range(len(books.delays))}
        for delay, wait in books.waits.items():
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
    sizes = np.maximum(sizes, _SHARE_OF_INFLOWS * inflows)
    sizes[sizes == 0] = sizes.max() or 1.0
    by_element = grid.by_element(course.states[rows]).max(axis=2)
    return np.where(course.has_trough[rows, None], by_element, sizes[:, None])


@dataclasses.dataclass(frozen=True, eq=False)
class Aim:
    """What picks one orbit among its neighbours."""

    held: Floats  # gives the conserved totals
    normal: Direction | None = None  # steps keep square to it; without one the parameter is fixed
    scale: float = 1.0  # of the parameter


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
        totals[:, list(course.staying)] = 0
        given, totals = len(totals), np.vstack([totals, books.frozen(self.rows)])
        if not len(totals):
            return
        held, by_value = holdings(course, books), np.zeros(len(course.states))
        if nudged is not None and lags:  # a longer delay holds more people
            by_value = holdings(nudged, books.under(nudged.cycle)) - held
            by_value /= nudged.value - course.value
        for number, total in enumerate(totals):
            own = total[self.rows]
            slope = own[:, None] + np.zeros_like(self._weights)
            for outer, inner, lag in zip(linear.outer, linear.inner, lags, strict=True):
                if lag >= len(books.delays):
                    break
                delay = books.delays[lag]
                flow = due(grid, course.cycle.delays[lag], np.tensordot(own, outer, 1))
                slope += books.waits[delay] * delay.total.item() * flow * inner[:, 0]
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
        return self._direction(solved), size, np.abs(solved[count:][is_source]).max(initial=0)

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


@dataclasses.dataclass(frozen=True, eq=False)
class Solved:
    course: Course
    books: Books
    aim: Aim  # on the course's grid
    step: Step
    iterations: int
    drift: float = 0.0  # the share by which a total would change in a period

    @classmethod
    def as_it_is(cls, course: Course, books: Books, aim: Aim) -> "Solved":
        """For a point of a branch, where Newton's method has no footing."""
        return cls(course, books, aim, Step(course, books, aim), 0)

    @property
    def frozen(self) -> int:
        """How many totals are conserved only because some compartments are empty."""
        return len(self.books.frozen(self.step.rows)) if self.course.degrees is None else 0

    @functools.cached_property
    def errors(self) -> Floats:
        """By element, about the largest relative error."""
        course, rows = self.course, self.step.rows
        if course.kind is Kind.STEADY:
            return np.zeros(1)
        return (course.grid.roughness(course.states[rows]) / self.sizes[rows]).max(axis=0)

    @functools.cached_property
    def sizes(self) -> Floats:
        """[compartment, element]: in a trough, about the least value."""
        course, sizes = self.course, np.zeros((len(self.course.states), self.course.grid.shape[0]))
        sizes[self.step.rows] = self.step.sizes
        least = course.grid.by_element(course.states).min(axis=2)
        deep = course.has_trough
        sizes[deep] = np.maximum(least, _LEAST_IN_AN_ELEMENT * sizes)[deep]
        return sizes


def _damping(course: Course, change: Direction) -> float:
    """The share of a step that keeps the period, the troughs and the signs within reason."""
    excess = [1.0, abs(change.log_period) / _PERIOD_STEP]
    levels, gains = course.mean(course.states), course.mean(change.states)
    excess.append(np.abs(course.reshaping(change)[1]).max(initial=0) / _TROUGH_STEP)
    is_positive = course.states.min(axis=1) > 0
    is_positive[list(course.system.signed)] = False
    overshoot = (-gains[is_positive] / levels[is_positive]).max(initial=0)
    if overshoot > 1.05:
        excess.append(overshoot / 0.9)
    return 1 / max(excess)


def _nearer(step: Step, change: Direction, share: float) -> float:
    """A share of the step after which the next would be shorter, or else 0."""
    now = step.distance(step.course)
    for tried in share / 2.0 ** np.arange(_HALVINGS):
        if step.distance(step.course.corrected(change.times(tried)).course) < (1 - tried / 4) * now:
            return float(tried)
    return 0.0


def _with_normal(aim: Aim, states: Floats | None) -> Aim:
    if aim.normal is None or states is None:
        return aim
    return dataclasses.replace(aim, normal=aim.normal._replace(states=states))


def _in_its_form(course: Course, books: Books, held: Floats) -> Course:
    """With a growth if the population has no level, and any stay in a trough as an integral."""
    if books.grows(held):
        return course.but(degrees=books.degrees, stays=None)
    least, sizes = course.states.min(axis=1), course.sizes
    deep = tuple(
        index
        for index in sizeless(course.system)
        if least[index] < TROUGH * sizes[index]
        and course.states[index].max() > 0
        and index not in course.system.counters
        and books.is_stay(index)
        # Without deaths, a start that the past does not imply stays for ever.
        and (books.death_rate(index) or abs(held[index]) < _DRIFT * sizes[index])
    )
    course = course.but(degrees=None, growth=0.0, stays=Stays(books, deep) if deep else None)
    if course.stays and (least[list(deep)] <= 0).any():
        states = course.states.copy()
        states[list(deep)] = np.abs(states[list(deep)])
        course = course.but(states=np.abs(course.stays.contents(course.grid, states)))
    return course


def correct(course: Course, aim: Aim, iterations: int) -> Solved:
    """The solution on the course's own grid."""
    largest, last = course.sizes, np.inf
    books, was_empty, ridges = books_of(course.cycle, largest), largest < 0, 0
    course = _in_its_form(course, books, aim.held)
    for iteration in range(1, iterations + 1):
        if len(books.totals) and books.parameters is not course.cycle.variants.parameters:
            books = books_of(course.cycle, largest)
        step = Step(course, books, aim)
        change, size, drift = step.correction()
        if iterations <= BRISK and iteration > 2 and size > max(last, _STALLED):
            break
        share = _damping(course, change) if iterations > BRISK else 1.0
        if iterations > BRISK and aim.normal is None and size > _SURE:
            nearer = _nearer(step, change, share)
            # The way may lead over a ridge, but not over many.
            share, ridges = nearer or share / 2, ridges + (not nearer)
            if ridges > _MOST_RIDGES or share < _LEAST_SHARE:
                break
        try:
            course, carry = course.corrected(change.times(share))
        except ValueError as error:
            raise NotFound(str(error).rstrip(".")) from None
        aim = _with_normal(aim, None if aim.normal is None else carry(aim.normal.states))
        largest = np.maximum(largest, course.sizes)
        is_empty = course.sizes < _EMPTY * largest
        if is_empty.any():
            course = course.but(states=course.states * ~is_empty[:, None])
        # Rounding may refill it, and is no reason to go on.
        is_emptied, was_empty = is_empty & ~was_empty, was_empty | is_empty
        # The next step would shrink at least as this one did, and a first one by its own size.
        is_done = size * min(size / last if iteration > 1 else 1e3 * size, 1) < _CONVERGED
        is_done = (is_done and size < 100 * _STALLED) or last / 2 < size < _STALLED
        is_done &= not is_emptied.any() and course.states.shape == step.course.states.shape
        if is_done and (aim.normal is None or step.is_met_by(course)):
            if books.parameters is not course.cycle.variants.parameters:
                books = books_of(course.cycle, course.sizes)
            return Solved(course, books, aim, step, iteration, drift)
        last = size
    raise NotFound("Newton's method does not converge")


def regridded(solved: Solved, grid: Grid, iterations: int) -> Solved:
    course, aim = solved.course, solved.aim
    normal = None if aim.normal is None else course.carried(aim.normal.states, grid)
    return correct(course.on(grid), _with_normal(aim, normal), iterations)


def solve(course: Course, aim: Aim, error: float, iterations: int) -> Solved:
    """The solution on a grid that follows it within `error`."""
    try:
        first = solved = correct(course, aim, iterations)
        moves = 0
        for _ in range(_REFINEMENTS):
            if moves < _MOVES_OF_KINKS and (grid := around_kinks(solved.course)):
                solved, moves = regridded(solved, grid, iterations), moves + 1
                continue
            parts = np.ceil((solved.errors / error) ** (1 / (DEGREE - 2))).clip(1, _MOST_PARTS)
            parts = np.maximum(parts, 1 + is_forcing_rough(solved.course.periodic))
            if parts.max() == 1:
                if solved.drift > max(_DRIFT, 100 * error):
                    raise NotFound("a total changes for ever")
                return dataclasses.replace(solved, iterations=first.iterations)
            solved = regridded(solved, solved.course.grid.split(parts.astype(np.int64)), iterations)
    except OutOfReach:
        pass
    raise NotFound("it holds more detail than can be resolved")
