"""Tell whether an infection that fell below what numbers can hold should have come back.

To show again it would have to grow by hundreds of powers of ten. So a trace of it is put into the
last part of the time for which it was lost, to see whether it grows at anything like that pace.
"""

from collections.abc import Callable, Mapping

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
#: An import is no growth. A sudden one leaps past the first size, and a gradual one fills the run
#: itself to within the second factor.
_SUDDEN, _WELL_ABOVE = 1e-20, 1e10
#: It goes in for this share of the time, and again if it is lost in its turn.
_LAST_PART, _MOST_TRACES = 0.25, 8
#: Only its powers of ten are wanted.
_ROUGH = 1e-3

Run = Callable[[Study, Settings], Solution]


def _course(solution: Solution, index: int) -> tuple[Floats, Floats]:
    times, states, _ = trajectory_of(solution).nodes
    return times[:-1], np.abs(states[:-1, 0, index])


def _growing(solution: Solution, losses: Mapping[int, float], until: float, run: Run) -> list[int]:
    """Those whose traces grow, of the compartments that are lost from these times."""
    curves, lost, growing = trajectory_of(solution).curves(), dict(losses), list[int]()
    settings = Settings(until, _ROUGH, options_of(solution)[0].step)
    for _ in range(_MOST_TRACES):
        since = until - _LAST_PART * (until - min(lost.values(), default=until))
        if not since < until:
            break
        traced = [index for index, time in lost.items() if time <= since]
        traces = Start({solution.compartments[index]: np.array([_TRACE]) for index in traced})
        pasts = Pasts(curves, dict.fromkeys(curves, ONE), since, continues=True)
        try:
            trial = run(Study(solution.model, Source(pasts), traces), settings)
        except (IntegrationError, ValueError):  # the run itself stands
            break
        for index in traced:
            times, sizes = _course(trial, index)
            times, sizes, is_kept = times[sizes >= LOST], sizes[sizes >= LOST], sizes[-1] >= LOST
            untraced = np.interp(times, *_course(solution, index))
            is_trace = (sizes < _SUDDEN) & (sizes > _WELL_ABOVE * untraced)
            if (is_trace & (sizes > _TELLING_GROWTH * np.minimum.accumulate(sizes))).any():
                growing.append(index)
            lost[index] = float(times[-1])
            if is_kept or index in growing:
                del lost[index]
    return growing


def _last_losses(solution: Solution) -> dict[float, dict[int, float]]:
    """For each time until which some infectious compartments are lost, since when each is."""
    states, found = trajectory_of(solution).nodes.states, dict[float, dict[int, float]]()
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
        until = times[losses[-1] + back[0] - 1 if len(back) else -1]
        found.setdefault(float(until), {})[index] = float(times[losses[-1]])
    return found


def lost_infection(solution: Solution, run: Run) -> str | None:
    """A warning, if the last such loss of an infectious compartment matters."""
    for until, losses in _last_losses(solution).items():
        # All at once, for the cost. But one trace may feed another, so each must grow alone too.
        for index in _growing(solution, losses, until, run):
            if len(losses) == 1 or _growing(solution, {index: losses[index]}, until, run):
                return (
                    f"{solution.compartments[index]} falls below {LOST:g} near "
                    f"t = {losses[index]:.6g} and is lost to rounding, although it would grow "
                    "again. The result shows it as gone, or as coming back at the wrong time. "
                    "Add a small import of infection."
                )
    return None
