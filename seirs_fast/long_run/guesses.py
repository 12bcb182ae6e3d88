"""From a history or a run to the orbit that it shows."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import Floats
from .._errors import IntegrationError
from ..analysis.cycle import Cycle, cycle_of
from ..analysis.grid import Grid, OutOfReach
from ..analysis.variants import Variants
from ..engine.timing import time_resolution
from ..equations.flows import timed_stays
from ..equations.graph import compartments_under
from ..equations.model import Model, system_of
from ..histories.pasts import read_history
from ..histories.source import Source
from ..histories.starts import Start
from ..histories.trajectory import trajectory_of
from ..runs.posing import pose
from ..runs.settings import Settings
from ..runs.simulate import run_one
from ..runs.solution import Solution
from ..runs.study import Study
from .bookkeeping import Books
from .course import Course, Kind, NotFound, constant, grid_over, repeated, sizeless
from .newton import PATIENT, STILL, Solved, checked, solve
from .samples import repeats_after
from .spectrum import spectrum_of
from .step import Aim, books_of
from .tracing import Station

#: A run only has to find the basin. It goes in legs, the first of so many periods or time scales,
#: each twice as long as all before it, up to so many steps.
_RUN_TOL, _FIRST_LEG, _LEGS, _MOST_STEPS = 1e-4, 24, 14, 200_000
#: A run this near an orbit is taken to have reached it; and one within the second never left it.
_NEAR, _ON_IT = 0.05, 1e-9
#: A first grid follows a run to this share, which is above the run's own error.
_FIRST_ERROR, _FIRST_HALVINGS = 1e-3, 7
#: Of a run that does not settle, the closest returns among the last so many are tried.
_RETURNS, _TRIED = 64, 4
#: A cycle has at most so many loops, and a return within this share of its swing closes it.
_MOST_LOOPS, _CLOSES = 16, 0.02
#: A compartment that is empty on an orbit counts against this share of its peak in the run.
_DYING = 1e-3
#: Below this share of that peak, it is taken to be empty.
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
        is_same = np.abs(books.totals @ (first - last)) <= 10 * _RUN_TOL * sizes
        if not (len(books.totals) and is_same.all() and self.is_own):
            return last
        # A loss beyond a kink, as in a first wave, may be smaller than the run's error.
        always = books_of(cycle, self.peaks, self._visited).totals
        return first if len(always) == len(books.totals) else last


def _sampled(run: Run, grid: Grid, kind: Kind, periods: int, start: float, span: float) -> Course:
    """A stretch of the run as a course, on a grid that follows it."""
    for _ in range(_FIRST_HALVINGS):
        states = run.shares(start + grid.inner_times[0] * span / grid.period)
        course = Course(grid, states, kind, periods)
        largest = np.abs(grid.by_element(states)).max(axis=2)
        sizes = np.where(course.has_trough[:, None], largest, course.sizes[:, None])
        is_rough = (grid.roughness(states) > _FIRST_ERROR * sizes).any(axis=0)
        if not is_rough.any():
            break
        grid = grid.split(np.where(is_rough, 2, 1))
    return course


def _gaps(first: Floats, second: Floats, swings: Floats) -> Floats:
    """Between states [compartment, any]. In a trough a factor of e counts as a tenth of a swing."""
    plain = np.abs(first - second) / np.where(swings > 0, swings, np.inf)[:, None]
    is_positive = (first > 0) & (second > 0) & (swings > 0)[:, None]
    factors = np.abs(np.log(np.where(is_positive, first / second, 1))) / 10
    return np.maximum(plain, factors).max(axis=0)


def _forced(run: Run, cycle: Cycle, periods: int, is_last: bool) -> Iterator[Course]:
    """The last periods. At last, also the stretches that came nearest to repeating."""
    try:  # the run may be another model's
        period = cycle_of(Variants(run.solution.model)).period.item() or cycle.period.item()
    except ValueError:
        period = cycle.period.item()
    span, grid = periods * period, grid_over(repeated(cycle, periods))
    last = math.floor(run.end / period + 1e-9) - periods
    yield (latest := _sampled(run, grid, Kind.FORCED, periods, last * period, span))
    starts = period * np.arange(last, max(last - _RETURNS, run.start / period), -1)
    if is_last and len(starts) > 1:
        # An attractor that has doubled, or turned chaotic, lies around the orbit it came from.
        phases = latest.grid.inner_times[0] * span / latest.period
        stretches = np.array([run.shares(start + phases) for start in starts[::periods]])
        for some in (stretches[:2], stretches):
            typical = np.exp(np.log(np.abs(some)).mean(axis=0))
            yield latest.but(
                states=np.where(latest.has_trough[:, None], typical, some.mean(axis=0))
            )
        yield latest.but(states=stretches.mean(axis=0))
        yield latest.but(states=0 * latest.states + latest.mean(stretches.mean(axis=0))[:, None])
        before, after = run.shares(starts), run.shares(starts + span)
        for index in np.argsort(_gaps(before, after, latest.sizes))[:_TRIED]:
            if index:
                yield _sampled(run, grid, Kind.FORCED, periods, starts[index], span)


def _free(run: Run, cycle: Cycle, periods: int, is_last: bool) -> Iterator[Course]:
    """A cycle that the run closes, or else where it ends. At last, its closest returns too."""
    times = np.unique(run.times[run.times >= (run.start + run.end) / 2])
    if len(times) < len(run.times) / 4 or run.solution.steps < 1000:
        times = np.linspace(times[0], run.end, 2000)
    states = run.shares(times)
    swings, sizes = np.ptp(states, axis=1), np.abs(states).max(axis=1)
    swings *= swings > STILL * sizes
    lead = int(np.argmax(np.nan_to_num(swings / sizes)))
    recent = states[lead, len(times) // 2 :]
    height = states[lead] - (recent.min() + recent.max()) / 2
    rises = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0) & (swings[lead] > 0))[-_RETURNS:]
    shares = height[rises] / (height[rises] - height[rises + 1])
    crossings = times[rises] + shares * np.diff(times)[rises]

    def between(first: int, loops: int) -> Course:
        span = crossings[first + loops] - crossings[first]
        grid = grid_over(cycle.changed(period=np.array([span])))
        return _sampled(run, grid, Kind.FREE, periods, crossings[first], span)

    def misses(loops: int) -> Floats:
        memory = max(np.diff(crossings).min() / 4, cycle.memory.item())
        views = (run.shares(crossings - age) for age in memory * np.linspace(0, 1, 4))
        return np.max([_gaps(view[:, :-loops], view[:, loops:], swings) for view in views], axis=0)

    counts = range(periods, min(len(crossings), _MOST_LOOPS * periods + 1), periods)
    loops = next((count for count in counts if misses(count)[-1] < _CLOSES), 0)
    # Chaos too comes back at last. Many loops are meant only if they attract.
    if loops == periods or (loops and not is_last):
        yield between(len(crossings) - 1 - loops, loops)
    if is_last and len(crossings) > periods:
        for first in np.argsort(misses(periods))[:_TRIED]:
            yield between(first, periods)
        if loops > periods:
            yield between(len(crossings) - 1 - loops, loops)
    yield constant(cycle, states[:, -1])
    if len(crossings) > 1:
        yield constant(
            cycle, run.shares(np.linspace(crossings[-2], crossings[-1], 64)).mean(axis=1)
        )
    if is_last:  # outbreaks far apart still average out to their equilibrium
        mean = np.trapezoid(run.shares(run.times), run.times) / (run.end - run.start)
        yield constant(cycle, np.asarray(mean))


def _distance(run: Run, guess: Course, found: Course) -> float:
    """How far a stretch of the run is from the orbit."""
    sizes = np.where(found.sizes > 0, found.sizes, _DYING * run.peaks)
    states = found.beside(guess)
    if found.system.scale_free:  # the guess is one of shares, and the orbit's total may swing
        states = np.nan_to_num(states * guess.states.sum(axis=0) / states.sum(axis=0))
    return float(_gaps(guess.states, states, sizes).max())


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
    return not guess.sizes[is_empty].any() and distance < (_RUN_TOL if is_outside else _ON_IT)


class Search:
    """Tries guesses, and keeps the first failure for its message."""

    def __init__(self, model: Model, periods: int, error: float) -> None:
        self.model, self.cycle = model, cycle_of(Variants(model))
        self._periods, self._error, self._failure = periods, error, ""

    def _orbits(self, run: Run, is_last: bool) -> Iterator[tuple[Course, Station]]:
        aim = Aim(run.held(self.cycle))
        self._failure = ""
        guesses = _free if self.cycle.is_steady else _forced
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
        study = pose(self._study(history), Settings(1.0, _RUN_TOL), judged=False)[1]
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
        tol = _RUN_TOL ** (2 if timed_stays(system).intersection(system.infectious) else 1)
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
            times = run.end - period * np.arange(min(_RETURNS, run.end // period))[::-1]
            count = repeats_after(run.shares(times)[None], run.peaks[None]).item()
            if count and self._periods % count:
                return f"The run repeats after {count} periods: pass periods={count}."
        if not system.scale_free and run.books(self.cycle).degrees is not None:
            return "If its total has no fixed level, declare scale_free = True."
        return (
            "bifurcation_diagram shows what the run does, and continuation can follow an orbit "
            "here from parameters at which it is stable."
        )
