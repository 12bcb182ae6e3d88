"""Where a run left its triggers. On the level of a slide, the state alone does not tell."""

import dataclasses

import numpy as np

from ..compiler.sizes import sizes_of
from ..engine.driver import Earlier
from ..equations.graph import Graph
from ..equations.model import system_of, traced_values
from ..histories.trajectory import trajectory_of
from .solution import Solution, known_firings, options_of
from .study import Study

#: Rounding leaves a value off its level by at most this share of its largest.
_ROUNDING = 1e-12
#: A larger error is in the timing, as under chaos. No steps leave a slide so far off its level.
_FURTHEST_OFF = 1e-3


def resumed(study: Study, earlier: Solution, tol: float) -> Study:
    """The study, which continues that run, with what the run left."""
    if not system_of(study.model).irregularity:
        return study
    error = float(np.clip(np.nan_to_num(earlier.error), 0, _FURTHEST_OFF))
    near = min(max(error, tol, options_of(earlier)[0].tol), _FURTHEST_OFF)
    return dataclasses.replace(study, earlier=Earlier(error, *_spent_and_due(study, earlier, near)))


@np.errstate(all="ignore")  # as in a ratio to a compartment that starts empty
def _spent_and_due(study: Study, earlier: Solution, near: float) -> tuple[int, int]:
    """A value is on its level if it is as `near` as this share of its terms."""
    system, fired = system_of(study.model), known_firings(earlier)
    if fired is None or len(fired) != len(system.pulses):  # they are other pulses
        return 0, 0
    nodes, graph = trajectory_of(earlier).nodes, Graph(system.nodes)
    times, columns = nodes.times[:-1], nodes.states[:-1, 0].T
    states = dict(zip(earlier.compartments, columns, strict=True))
    given = {
        graph.add("state", (), index): states.get(name, 0.0)
        for index, name in enumerate(system.compartments)
    }
    # The levels as they were, which need not be those of any member.
    parameters = traced_values(study.model) | traced_values(earlier.model)
    last_break = np.flatnonzero((nodes.flags[0, :-1] <= 1) & (times < times[-1])).max(initial=0)
    jumps, spent, due = study.start.values or study.start.implied, 0, 0
    for number, train in enumerate(system.pulses):
        if train.when is None:
            continue
        roots = [train.when, *sizes_of(graph, [train.when])]
        values, sizes, _ = np.broadcast_arrays(*graph.evaluate(roots, parameters, given), times)
        # At a level of 0 no terms show the rounding.
        rounding = _ROUNDING * np.abs(values).max(where=np.isfinite(values), initial=0)
        is_off = np.isinf(values) | (np.abs(values) > near * sizes + rounding)
        last = np.flatnonzero(is_off).max(initial=0)
        # One that was in a slide before the run ended, and did not fire, was another trigger.
        is_arriving = is_off[last] and last_break <= last < len(times) - 1
        if (fired[number] >= times[last]).any():
            spent |= 1 << number
        elif is_arriving and values[last] < 0 and not jumps:
            due |= 1 << number
    return spent, due
