"""From a history or a run to the orbit that it shows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import IntegrationError
from ..analysis.cycle import cycle_of
from ..analysis.grid import OutOfReach
from ..analysis.variants import Variants
from ..equations.flows import timed_stays
from ..equations.graph import compartments_under
from ..equations.model import Model, system_of
from ..histories.pasts import read_history
from ..histories.source import Source
from ..histories.starts import Start
from ..runs.posing import pose
from ..runs.settings import Settings
from ..runs.simulate import run_one
from ..runs.solution import Solution
from ..runs.study import Study
from .course import Course, Kind, NotFound, constant, sizeless
from .guesses import RETURNS, forced_guesses, free_guesses, gaps
from .newton import PATIENT, Solved, checked, solve
from .run import GONE, RUN_TOL, Run
from .samples import repeats_after
from .spectrum import spectrum_of
from .station import Station
from .step import Aim

#: A run goes in legs, the first of so many periods or time scales, each twice as long as all
#: before it, up to so many steps.
_FIRST_LEG, _LEGS, _MOST_STEPS = 24, 14, 200_000
#: A run this near an orbit is taken to have reached it; and one within the second never left it.
_NEAR, _ON_IT = 0.05, 1e-9
#: A compartment that is empty on an orbit counts against this share of its peak in the run.
_DYING = 1e-3


def _distance(run: Run, guess: Course, found: Course) -> float:
    """How far a stretch of the run is from the orbit."""
    sizes = np.where(found.sizes > 0, found.sizes, _DYING * run.peaks)
    states = found.beside(guess)
    if found.system.scale_free:  # the guess is one of shares, and the orbit's total may swing
        states = np.nan_to_num(states * guess.states.sum(axis=0) / states.sum(axis=0))
    return float(gaps(guess.states, states, sizes).max())


def _without_the_dying(run: Run, guess: Course) -> Course:
    return guess.but(states=guess.states * (guess.sizes > GONE * run.peaks)[:, None])


def _is_invaded(solved: Solved) -> bool:
    """Whether the empty compartments would grow, rather than the others be unstable."""
    return spectrum_of(solved, only_empty=True).unstable > 0


def _check_is_meant(run: Run, guess: Course, found: Station) -> None:
    """An orbit without infection is there to be found from any guess."""
    system, is_empty = guess.system, found.course.sizes == 0
    is_empty[[i for i in sizeless(system) if i not in system.infectious]] = False
    is_lost = (guess.sizes[is_empty] > GONE * guess.sizes.max()).any()
    if found.solved.frozen and is_lost:
        raise NotFound("the epidemic has yet to end, and where it ends depends on its course")
    infectious = list(system.infectious)
    # A trough may go below what numbers can hold.
    is_lost |= is_empty[infectious].all() and run.peaks[infectious].any() and run.is_own
    if found.spectrum.unstable and is_lost and _is_invaded(found.solved):
        raise NotFound("the nearest is an unstable one on which a compartment is empty")


def _has_reached(run: Run, guess: Course, found: Station) -> bool:
    """An unstable one it must never have left, as when the history has no infection."""
    is_empty, distance = found.course.sizes == 0, _distance(run, guess, found.course)
    if not found.spectrum.unstable:
        return distance < _NEAR
    is_outside = is_empty.any() and not run.peaks[is_empty].any()
    return not guess.sizes[is_empty].any() and distance < (RUN_TOL if is_outside else _ON_IT)


class Search:
    """Tries guesses, and keeps the first failure for its message."""

    def __init__(self, model: Model, periods: int, error: float) -> None:
        self.model, self.cycle = model, cycle_of(Variants(model))
        self._periods, self._error, self._failure = periods, error, ""

    def _orbits(self, run: Run, is_last: bool) -> Iterator[tuple[Course, Station]]:
        aim = Aim(run.held(self.cycle))
        self._failure = ""
        guesses = free_guesses if self.cycle.is_steady else forced_guesses
        for guess in guesses(run, self.cycle, self._periods, is_last):
            try:
                start = _without_the_dying(run, guess)
                solved = checked(solve(start, aim, self._error, PATIENT))
                found = Station(solved, spectrum_of(solved))
                _check_is_meant(run, guess, found)
                yield guess, found
            except NotFound as failure:
                self._failure = self._failure or str(failure)
            except OutOfReach:
                self._failure = self._failure or "it holds more detail than can be resolved"

    def no_orbit(self, failure: str, advice: str) -> ValueError:
        count = f" of {self._periods} periods" * (self._periods > 1)
        what = "equilibrium or cycle" if self.cycle.is_steady else f"orbit{count}"
        return ValueError(
            f"No {what} of {type(self.model).__name__} was found from guess: "
            f"{failure or 'the run does not settle'}. {advice}"
        )

    def from_run(self, solution: Solution) -> Station:
        run = Run(solution, self.model)
        for guess, found in self._orbits(run, False) if self.cycle.is_steady else ():
            if guess.kind is Kind.FREE and found.spectrum.is_stable:
                return found
        for _, found in self._orbits(run, True):
            return found
        raise self.no_orbit(
            self._failure,
            "Pass a run that ends nearer to it, or follow it with continuation from parameters at "
            "which it is stable.",
        )

    def _time_scale(self, history: Any) -> float:
        """A period, or else a delay or the time in which the start changes."""
        memory = self.cycle.memory.item()
        if not self.cycle.is_steady:
            return max(self._periods * self.cycle.period.item(), memory / 4)
        study = pose(self._study(history), Settings(1.0, RUN_TOL), judged=False)[1]
        start = constant(self.cycle, study.draw().members.start[:, 0])
        now = start.linearised(start.system.people)[0].now[:, :, 0, 0]
        fastest = np.abs(np.linalg.eigvals(np.nan_to_num(now, posinf=0, neginf=0))).max()
        return max(memory / 4, 1 / fastest if fastest else 0.0) or 1.0

    def _study(self, history: Any) -> Study:
        pasts = read_history(history).spelt_as(self.model.compartments)
        return Study(self.model, Source(pasts), Start())

    def _continued(self, history: Any, end: float) -> Solution:
        system, earlier = system_of(self.model), history if isinstance(history, Solution) else None
        # An error in an infectious stay never leaves, and would fill a trough.
        tol = RUN_TOL ** (2 if timed_stays(system).intersection(system.infectious) else 1)
        return run_one(self._study(history), Settings(end, tol), None, earlier)[0]

    def from_history(self, history: Any) -> Station:
        """The orbit that the run reaches. If it reaches none, one that it moves around."""
        first, solution = _FIRST_LEG * self._time_scale(history), history
        for leg in range(_LEGS):
            try:
                solution = self._continued(solution, first * 2**leg)
            except IntegrationError as error:
                raise ValueError(f"guess leads to no orbit. {error}") from None
            run = Run(solution, self.model)
            for guess, found in self._orbits(run, False):
                if _has_reached(run, guess, found):
                    return found
            if solution.steps > _MOST_STEPS or solution.error > _NEAR:
                break
        for _, found in self._orbits(run, True):
            return found
        raise self.no_orbit(self._failure, self._advice(run))

    def _advice(self, run: Run) -> str:
        system, period = self.cycle.declaration.system, self.cycle.period.item()
        read = compartments_under(system.graph, system.rates)
        middle, last = run(np.array([(run.start + run.end) / 2, run.end])).T
        for index in set(system.people) - read:
            if last[index] > max((1 + _NEAR) * middle[index], run.peaks[index] / 2):
                return f"{system.compartments[index]} only grows: name it in `counters`."
        if period:
            times = run.end - period * np.arange(min(RETURNS, run.end // period))[::-1]
            count = repeats_after(run.shares(times)[None], run.peaks[None]).item()
            if count and self._periods % count:
                return f"The run repeats after {count} periods: pass periods={count}."
        if not system.scale_free and run.books(self.cycle).degrees is not None:
            return "If its total has no fixed level, declare scale_free = True."
        return (
            "bifurcation_diagram shows what the run does, and continuation can follow an orbit "
            "here from parameters at which it is stable."
        )
