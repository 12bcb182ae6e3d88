"""What a run says of its states, their sizes and its conserved totals."""

import functools
import math

import numpy as np

from .._checks import Floats
from ..analysis.cycle import Cycle
from ..engine.timing import time_resolution
from ..equations.model import Model, system_of
from ..histories.trajectory import trajectory_of
from ..runs.solution import Solution
from .bookkeeping import Books
from .step import books_of

#: A run only has to find the basin.
RUN_TOL = 1e-4
#: Below this share of its peak in a run, a compartment is taken to be empty.
GONE = 1e-10
_UNDERFLOW = 1e-250
#: A pulse has fired this share of a period after its time.
_JUST_AFTER = 1e-9


class Run:
    """A solution's states at any time, in the order of another model's compartments."""

    def __init__(self, solution: Solution, model: Model) -> None:
        system, trajectory = system_of(model), trajectory_of(solution)
        names = system.compartments
        if missing := [names[i] for i in system.people if names[i] not in solution.compartments]:
            raise ValueError(
                f"guess must hold every compartment of the model, but lacks {', '.join(missing)}."
            )
        self.solution, self._system, self._trajectory = solution, system, trajectory
        self._places = [solution.compartments.index(names[i]) for i in system.people]
        self.is_own = solution.model == model
        self.times = trajectory.nodes.times
        self.start, self.end = float(self.times[0]), trajectory.end

    def __call__(self, times: Floats) -> Floats:
        states = np.zeros((len(self._system.compartments), len(times)))
        found = self.solution(times.clip(self.start, self.end))
        for name, basis in self._trajectory.before.items() if times.min() < self.start else ():
            early = times < self.start - time_resolution(self.end)
            reach = min(self.start - times.min(), self.start - basis.earliest)
            if name in self.solution.compartments and reach > 0 and early.any():
                ages = times[early, None].clip(self.start - reach)
                values = basis.over(reach).values(np.ones((1, 1)), ages)
                found[self.solution.compartments.index(name), early] = values[:, 0]
        states[self._system.people] = found[self._places]
        return states * (np.abs(states) > _UNDERFLOW)

    @functools.cached_property
    def _visited(self) -> Floats:
        states = np.zeros((len(self._system.compartments), len(self.times)))
        states[self._system.people] = self._trajectory.nodes.states[:, 0, self._places].T
        return states

    @functools.cached_property
    def peaks(self) -> Floats:
        return np.abs(self._visited).max(axis=1)

    def books(self, cycle: Cycle) -> Books:
        """As they are at its end."""
        return books_of(cycle, self.peaks, self._visited[:, -1:])

    def shares(self, times: Floats) -> Floats:
        """The states, at the final size of a population that has no level."""
        states = self(times)
        if not self._system.scale_free:
            return states
        return np.nan_to_num(states * self(np.array([self.end])).sum() / states.sum(axis=0))

    def _knots(self, memory: float) -> Floats:
        """Where the run, or its history over this span, is not smooth."""
        knots = [self.times[self._trajectory.nodes.flags[0] < 2]]
        for basis in self._trajectory.before.values():
            if (reach := min(memory, self.start - basis.earliest)) > 0:
                knots.append(basis.over(reach).edges())
        return np.concatenate(knots)

    def held(self, cycle: Cycle) -> Floats:
        """What gives its conserved totals. Where they have not changed, the start's are exact."""
        books = self.books(cycle)
        knots = self._knots(cycle.memory.item() * bool(len(books.totals)))
        times, period = [self.start, self.end], cycle.period.item()
        if period and (books.has_fed_total or books.breathes):  # it counts as a period starts
            latest = period * (math.ceil(self.end / period - 2 * _JUST_AFTER) - 1 + _JUST_AFTER)
            times = [latest if self.start else 0.0, latest] if latest > self.start else times
        first, last = (books.held_at(time, self, knots) for time in times)
        sizes = np.abs(books.totals) @ self.peaks
        is_same = np.abs(books.totals @ (first - last)) <= 10 * RUN_TOL * sizes
        if not (len(books.totals) and is_same.all() and self.is_own):
            return last
        # A loss beyond a kink, as in a first wave, may be smaller than the run's error.
        always = books_of(cycle, self.peaks, self._visited).totals
        return first if len(always) == len(books.totals) else last
