"""An orbit with its exponents, and its place on a branch."""

import dataclasses
from typing import NamedTuple

from ..analysis.grid import Grid
from .course import Course, Direction
from .newton import Solved
from .spectrum import Spectrum


class Station(NamedTuple):
    """An orbit on a branch. At a point it has a `kind`."""

    solved: Solved
    spectrum: Spectrum
    tangent: Direction | None = None
    kind: str | None = None

    @property
    def course(self) -> Course:
        return self.solved.course

    @property
    def value(self) -> float:
        return self.solved.course.value

    @property
    def onward(self) -> Direction:
        """The tangent of one from which the branch goes on."""
        assert self.tangent is not None
        return self.tangent

    def onward_on(self, grid: Grid) -> Direction:
        return self.onward._replace(states=self.course.carried(self.onward.states, grid))

    def varying(self, parameter: str) -> "Station":
        course = self.course.but(parameter=parameter)
        return self._replace(solved=dataclasses.replace(self.solved, course=course))
