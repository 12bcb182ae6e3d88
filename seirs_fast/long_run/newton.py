"""Correct a course to an orbit, with its period, its growth or a parameter among the unknowns."""

import dataclasses
import functools

import numpy as np

from .._checks import Floats
from ..analysis.grid import Grid, OutOfReach
from ..analysis.orbit import is_forcing_rough
from .bookkeeping import Books
from .course import DEGREE, TROUGH, Course, Direction, Kind, NotFound, sizeless
from .kinks import around_kinks
from .stays import Stays
from .step import Aim, Step, books_of, books_on

#: Steps end below the first, or where rounding stops them shrinking below the second.
_CONVERGED, _STALLED = 1e-11, 1e-7
#: The steps from a poor guess, and from a prediction.
PATIENT, BRISK = 40, 8
#: A longer step than this is halved, up to so often, until it brings the solution nearer.
_SURE, _HALVINGS = 0.05, 5
#: The search is given up after so many steps that did not, or when only this share of one is safe.
_MOST_RIDGES, _LEAST_SHARE = 5, 1e-4
#: One that shrinks to this share of its largest size in the search is empty.
_EMPTY = 1e-11
#: One step may change a period, and the shape of a trough, by so many e-folds.
_PERIOD_STEP, _TROUGH_STEP = 0.3, 4.0
#: A total that changes by more than this share in a period is not conserved after all.
_DRIFT = 1e-6
#: Within an element of a trough, the error counts against at least this share of its largest value.
_LEAST_IN_AN_ELEMENT = 0.03
#: A run or a cycle that swings by less than this share of its size stands still.
STILL = 1e-6
_REFINEMENTS, _MOVES_OF_KINKS, _MOST_PARTS = 30, 10, 4


@dataclasses.dataclass(frozen=True, eq=False)
class Solved:
    course: Course
    books: Books
    aim: Aim  # on the course's grid
    step: Step
    iterations: int
    drift: float = 0.0  # the share by which a total would change in a period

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
        moved = step.course.moved(change.times(tried), by_pulses=False)
        if step.distance(moved.course) < (1 - tried / 4) * now:
            return float(tried)
    return 0.0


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
    books, was_empty, ridges = books_on(course), largest < 0, 0
    course = _in_its_form(course, books, aim.held)
    for iteration in range(1, iterations + 1):
        if len(books.totals) and books.parameters is not course.cycle.variants.parameters:
            books = books_of(course.cycle, largest, course.states)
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
        course, carry = course.moved(change.times(share), by_pulses=False)
        aim = aim.carried(carry)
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
                books = books_on(course)
            return Solved(course, books, aim, step, iteration, drift)
        last = size
    raise NotFound("Newton's method does not converge")


def regridded(solved: Solved, grid: Grid, iterations: int) -> Solved:
    aim = solved.aim.carried(functools.partial(solved.course.carried, grid=grid))
    return correct(solved.course.on(grid), aim, iterations)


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


def checked(solved: Solved) -> Solved:
    """Newton's method knows nothing of signs, and takes a cycle of no size for a cycle."""
    course, system = solved.course, solved.course.system
    levels = course.mean(course.states)
    for index in set(system.people) - set(system.signed):
        # A stay that has emptied may keep the error of a run.
        size = course.sizes.max() if index in sizeless(system) else solved.sizes[index].max()
        if levels[index] < -STILL * size:
            raise NotFound(f"{system.compartments[index]} is negative on it")
    if course.kind is Kind.FREE and (np.ptp(course.states, axis=1) <= STILL * course.sizes).all():
        raise NotFound("the cycle shrinks to an equilibrium")
    return solved
