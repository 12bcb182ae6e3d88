"""Lengths and angles along a branch, and the orbit that lies so far on."""

import dataclasses

import numpy as np

from .._checks import Floats
from .course import Course, Direction
from .newton import BRISK, PATIENT, Solved, checked, correct, solve
from .spectrum import spectrum_of
from .station import Station
from .step import Aim, books_on, holdings

#: The range counts as at most this many times the parameter's value.
_OF_THE_VALUE = 5
#: A step is taken again if the cosine of its turn is below the first, unless it is shorter than
#: the second, so that the branch must have a corner.
BENT, CORNER = 0.96, 1e-4


@dataclasses.dataclass
class Arc:
    """The parameter's range counts as 1, and so does the largest size of each compartment."""

    low: float
    high: float
    error: float
    _scales: Floats = dataclasses.field(default_factory=lambda: np.zeros(1))

    def unit(self, value: float) -> float:
        """Of the parameter. Over a range of several decades it follows the value."""
        width = self.high - self.low
        least = abs(self.low) or width / 4
        return min(width, max(_OF_THE_VALUE * abs(value), least)) if self.low >= 0 else width

    def note_sizes(self, course: Course) -> None:
        self._scales = np.maximum(self._scales, np.sqrt(course.mean(course.states**2)))

    def start_at(self, course: Course) -> None:
        self.note_sizes(course)
        if not self._scales.any():
            self._scales += course.cycle.variants.populations

    @property
    def scales(self) -> Floats:
        return np.where(self._scales > 0, self._scales, self._scales.max() or 1.0)

    def normal(self, course: Course, tangent: Direction) -> Direction:
        """Its product with a change is that change's length along the tangent."""
        weights = self.scales[:, None] ** 2 * max(int(np.count_nonzero(self._scales)), 1)
        value = tangent.value / self.unit(course.value) ** 2
        return Direction(tangent.states / weights, tangent.log_period, 0.0, value)

    def product(self, course: Course, first: Direction, second: Direction) -> float:
        return _dot(course, self.normal(course, first), second)

    def of_length_one(self, course: Course, tangent: Direction) -> Direction:
        return tangent.times(self.product(course, tangent, tangent) ** -0.5)

    def _held(self, origin: Solved, course: Course) -> Floats:
        """A total that is conserved only at one value takes what the branch brings it."""
        totals = origin.books.totals
        if len(totals) and len(books_on(course).totals) <= len(totals):
            return origin.aim.held
        held = holdings(course, origin.books.under(course.cycle))
        # The course is only a prediction, and the other totals must stay exact.
        misses = totals @ (origin.aim.held - held)
        return held * (1 + np.linalg.pinv(totals * held) @ misses)

    def along(
        self, origin: Station, length: float, iterations: int = BRISK
    ) -> tuple[Solved, Direction, float]:
        """The orbit so far on, its tangent, and the cosine of the turn."""
        course, carry = origin.course.moved(origin.onward.times(length))
        heading = origin.onward._replace(states=carry(origin.onward.states))
        heading = self.of_length_one(course, heading)
        normal, unit = self.normal(course, heading), self.unit(course.value)
        aim = Aim(origin.solved.aim.held, normal, unit)
        solved = checked(solve(course, aim, self.error, iterations))
        assert solved.aim.normal is not None
        tangent = self.of_length_one(solved.course, solved.step.tangent())
        return solved, tangent, _dot(solved.course, solved.aim.normal, tangent)

    def at(self, origin: Station, value: float) -> Solved:
        """The orbit at a value that is near."""
        course, change = origin.course, value - origin.value
        if origin.tangent is None:
            move = Direction(0 * course.states, value=change)
        else:
            move = origin.tangent.times(change / origin.tangent.value)._replace(value=change)
        course = course.moved(move, value).course
        aim = Aim(self._held(origin.solved, course))
        return checked(solve(course, aim, self.error, PATIENT if origin.tangent is None else BRISK))

    def with_tangent(self, solved: Solved, normal: Direction) -> Station:
        aim = Aim(solved.aim.held, normal, self.unit(solved.course.value))
        solved = correct(solved.course, aim, BRISK)
        course, tangent = solved.course, solved.step.tangent()
        self.expect(course, tangent.states * aim.scale / abs(tangent.value))
        return Station(solved, spectrum_of(solved), self.of_length_one(course, tangent))

    def expect(self, course: Course, changes: Floats) -> None:
        """A compartment that is nearly empty at the start is measured by what it will hold."""
        coming = np.sqrt(course.mean(changes**2)) / 5
        self.note_sizes(course)
        self._scales = np.maximum(self._scales, coming.clip(max=self._scales.max() / 5))


def _dot(course: Course, first: Direction, second: Direction) -> float:
    return float(course.mean(first.states * second.states).sum() + np.dot(first[1:], second[1:]))
