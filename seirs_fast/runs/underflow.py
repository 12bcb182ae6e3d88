"""Tell whether an infection that fell below what numbers can hold should have come back.

To show again it would have to grow by hundreds of powers of ten. So a trace of it is put into the
last part of the time for which it was lost, to see whether it grows at anything like that pace.
"""

from collections.abc import Callable

import numpy as np

from .._checks import Floats
from .._errors import IntegrationError
from ..engine.solver import LOST
from ..equations.model import system_of
from ..histories.bases import ONE
from ..histories.pasts import Pasts
from ..histories.source import Source
from ..histories.starts import Start
from ..histories.trajectory import trajectory_of
from .settings import Settings
from .solution import Solution, options_of
from .study import Study

#: The trace, which has room to fall, and to grow without being felt; and the growth that tells.
_TRACE, _TELLING_GROWTH = 1e-100, 1e40
#: It goes in for this share of the time, and again if it is lost in its turn.
_LAST_PART, _MOST_TRACES = 0.25, 8
#: Only its powers of ten are wanted.
_ROUGH = 1e-3

Run = Callable[[Study, Settings], Solution]


def _course(solution: Solution, index: int) -> tuple[Floats, Floats]:
    times, states, _ = trajectory_of(solution).nodes
    return times[:-1], np.abs(states[:-1, 0, index])


def _would_grow(solution: Solution, index: int, since: float, until: float, run: Run) -> bool:
    curves = trajectory_of(solution).curves()
    trace = Start({solution.compartments[index]: np.array([_TRACE])})
    settings = Settings(until, _ROUGH, options_of(solution)[0].step)
    for _ in range(_MOST_TRACES):
        since = until - _LAST_PART * (until - since)
        if not since < until:
            break
        pasts = Pasts(curves, dict.fromkeys(curves, ONE), since, continues=True)
        try:
            times, sizes = _course(
                run(Study(solution.model, Source(pasts), trace), settings), index
            )
        except (IntegrationError, ValueError):  # the run itself stands
            break
        kept = np.flatnonzero(sizes >= LOST)
        if (sizes[kept] > _TELLING_GROWTH * np.minimum.accumulate(sizes[kept])).any():
            return True
        if kept[-1] == len(sizes) - 1:
            break
        since = float(times[kept[-1]])
    return False


def lost_infection(solution: Solution, run: Run) -> str | None:
    """A warning, if the last such loss of an infectious compartment matters."""
    states = trajectory_of(solution).nodes.states
    for index in system_of(solution.model).infectious:
        if states[:-1, 0, index].min() >= LOST:
            continue
        times, sizes = _course(solution, index)
        # It fades away, unlike one that a pulse removes.
        losses = np.flatnonzero((sizes[1:] < LOST) & (sizes[:-1] >= LOST) & (sizes[:-1] < _TRACE))
        if not len(losses):
            continue
        # What rounding left of it may grow again, but from the wrong level.
        back = np.flatnonzero(sizes[losses[-1] :] > _TRACE)
        since, until = times[losses[-1]], times[losses[-1] + back[0] - 1 if len(back) else -1]
        if _would_grow(solution, index, float(since), float(until), run):
            return (
                f"{solution.compartments[index]} falls below {LOST:g} near t = {since:.6g} and is "
                "lost to rounding, although it would grow again. The result shows it as gone, or "
                "as coming back at the wrong time. Add a small import of infection."
            )
    return None
