"""The windows and zones of a run, and the first mesh that a search tries."""

import math

import numpy as np

from .. import _limits
from .._checks import Floats
from . import _kernel, tuning
from .problem import Members, Problem
from .solver import Mesh, Solver
from .timing import Timing

#: Room for the rounding in a count of windows.
SLACK = 1e-9
_MOST_FREE_WINDOWS = 4000
#: Past this many windows, even the first mesh is worth keeping to one step in each.
_MANY_WINDOWS = 5000
#: With one step to a wave, or two, symmetry could hide the defect.
_STEPS_PER_PAST_WAVE = 3


def _free_count(problem: Problem, timing: Timing) -> float:
    """About how many windows suit a run that has no period."""
    span, count = problem.end - problem.start, float(tuning.FREE_WINDOWS)
    if timing.longest_delay and any(tap.decay is not None for tap in problem.program.reads.taps):
        # Each step holds weights for the whole distributed delay: keep windows near its length.
        delays = span / timing.longest_delay
        count = min(max(delays / 2, min(2 * delays, count), 1), _MOST_FREE_WINDOWS)
    return count


def _free_window(problem: Problem, timing: Timing) -> float:
    """The closing tenth of the run is a whole number of them."""
    return (problem.end - problem.start) / (10 * math.ceil(_free_count(problem, timing) / 10))


def _windows(problem: Problem, timing: Timing) -> tuple[float, float, bool]:
    """Their origin, their length, and whether that is a period."""
    return _kernel.choose_windows(
        problem, timing.for_kernel, _free_window(problem, timing), _limits
    )


def fixed_mesh(solver: Solver, members: Members, step: float) -> Mesh:
    problem = solver.problem
    window = _free_window(problem, solver.prepared(members)[0])
    # Whole steps to a window, so that the windows add no mesh points.
    steps = min(max(window / step, 1), _limits.STEPS) // 1
    return Mesh(
        steps * min(step, problem.end - problem.start), np.array([np.inf]), np.array([step])
    )


def _shares_terms(problem: Problem, members: Members) -> bool:
    values = problem.program.constants.values(members.parameters)
    return not any(np.ndim(values[place]) for place in problem.program.term_constants)


def starting_mesh(
    problem: Problem, timing: Timing, pilot: Members | None = None, parts: int = 1
) -> tuple[Mesh, Floats, float]:
    """A coarse mesh, the longest step that each zone may ever take, and a window's length.

    What a large ensemble's `pilot` has explored on this mesh may later get longer steps.
    """
    span, free_window = problem.end - problem.start, _free_window(problem, timing)
    origin, length, is_period = _windows(problem, timing)
    # How often pulses come says nothing of how closely a trend must be read.
    is_trend = problem.forcing.period == 0
    whole = length if is_period and not is_trend else span / _free_count(problem, timing)
    window = length / parts
    windows = min(span / window, _limits.BREAKING_POINTS) if window else math.inf
    if windows == math.inf:
        raise ValueError(f"t_end must lie measurably after the start, got {problem.end:g}.")
    counts = np.arange(1.0, min(math.ceil(windows - SLACK), tuning.SINGLE_WINDOW_ZONES) + 1)
    if windows > tuning.SINGLE_WINDOW_ZONES:
        zones = 2 + int(tuning.ZONES_PER_E_FOLD * math.log(windows / tuning.SINGLE_WINDOW_ZONES))
        later = np.ceil(np.geomspace(tuning.SINGLE_WINDOW_ZONES, windows, zones))
        counts = np.unique(np.append(counts, later))
    ends = origin + (math.floor((problem.start - origin) / window + SLACK) + counts) * window
    ceilings = np.full(len(ends), window)
    reading_past = ends.searchsorted(problem.start + timing.longest_delay * (1 - SLACK)) + 1
    forced = (
        len(ends) if problem.program.depends_on_time else reading_past * bool(timing.longest_delay)
    )
    ceilings[:forced] = min(whole / tuning.FIRST_STEPS_IF_FORCED, window)
    in_past = problem.past_wave / _STEPS_PER_PAST_WAVE
    ceilings[:reading_past] = np.minimum(ceilings[:reading_past], in_past)
    starts = np.append(problem.start, ends[:-1])
    longest_steps = problem.forcing.longest_steps(starts, timing.longest_delay)
    ceilings = np.minimum(ceilings, longest_steps)
    steps = np.minimum(ceilings, window / (tuning.FIRST_STEPS if windows < _MANY_WINDOWS else 1))
    if pilot is not None and _shares_terms(problem, pilot):
        # Only a past that is not constant can still differ from member to member.
        first = reading_past * bool(timing.longest_delay and not problem.has_constant_past)
        explored = min(whole / tuning.STEPS_IF_EXPLORED, window)
        ceilings[first:forced] = np.minimum(explored, longest_steps[first:forced])
    ends[-1] = problem.end
    return Mesh(free_window, ends, steps, parts=parts), ceilings, window


def parts_for(problem: Problem, timing: Timing) -> int:
    """How many windows a period may be cut into, in a run too short to settle."""
    _, length, is_period = _windows(problem, timing)
    periods = (problem.end - problem.start) / length if is_period else 0
    # Whole periods share the weights of a distributed delay, and the plan of many timings.
    is_distributed = any(tap.decay is not None for tap in problem.program.reads.taps)
    if is_distributed or len(timing) > 1 or not 1 <= periods <= tuning.FEW_PERIODS:
        return 1
    return 2 ** int(math.log2(tuning.MOST_PARTS_IN_A_RUN / periods))
