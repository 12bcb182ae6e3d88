"""Stretches of a run, and their means, as first guesses of an orbit."""

import math
from collections.abc import Iterator

import numpy as np

from .._checks import Floats
from ..analysis.cycle import Cycle, cycle_of
from ..analysis.grid import Grid
from ..analysis.variants import Variants
from .course import Course, Kind, constant, grid_over, repeated
from .newton import STILL
from .run import Run

#: A first grid follows a run to this share, which is above the run's own error.
_FIRST_ERROR, _FIRST_HALVINGS = 1e-3, 7
#: Of a run that does not settle, the closest returns among the last so many are tried.
RETURNS, _TRIED = 64, 4
#: A cycle has at most so many loops, and a return within this share of its swing closes it.
_MOST_LOOPS, _CLOSES = 16, 0.02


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


def gaps(first: Floats, second: Floats, swings: Floats) -> Floats:
    """Between states [compartment, any]. In a trough a factor of e counts as a tenth of a swing."""
    plain = np.abs(first - second) / np.where(swings > 0, swings, np.inf)[:, None]
    is_positive = (first > 0) & (second > 0) & (swings > 0)[:, None]
    factors = np.abs(np.log(np.where(is_positive, first / second, 1))) / 10
    return np.maximum(plain, factors).max(axis=0)


def forced_guesses(run: Run, cycle: Cycle, periods: int, is_last: bool) -> Iterator[Course]:
    """The last periods. At last, also the stretches that came nearest to repeating."""
    try:  # the run may be another model's
        period = cycle_of(Variants(run.solution.model)).period.item() or cycle.period.item()
    except ValueError:
        period = cycle.period.item()
    span, grid = periods * period, grid_over(repeated(cycle, periods))
    last = math.floor(run.end / period + 1e-9) - periods
    yield (latest := _sampled(run, grid, Kind.FORCED, periods, last * period, span))
    starts = period * np.arange(last, max(last - RETURNS, run.start / period), -1)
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
        for index in np.argsort(gaps(before, after, latest.sizes))[:_TRIED]:
            if index:
                yield _sampled(run, grid, Kind.FORCED, periods, starts[index], span)


def free_guesses(run: Run, cycle: Cycle, periods: int, is_last: bool) -> Iterator[Course]:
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
    rises = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0) & (swings[lead] > 0))[-RETURNS:]
    shares = height[rises] / (height[rises] - height[rises + 1])
    crossings = times[rises] + shares * np.diff(times)[rises]

    def between(first: int, loops: int) -> Course:
        span = crossings[first + loops] - crossings[first]
        grid = grid_over(cycle.changed(period=np.array([span])))
        return _sampled(run, grid, Kind.FREE, periods, crossings[first], span)

    def misses(loops: int) -> Floats:
        memory = max(np.diff(crossings).min() / 4, cycle.memory.item())
        views = (run.shares(crossings - age) for age in memory * np.linspace(0, 1, 4))
        return np.max([gaps(view[:, :-loops], view[:, loops:], swings) for view in views], axis=0)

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
