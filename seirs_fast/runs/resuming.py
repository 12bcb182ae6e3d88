"""Where a run left its triggers. On the level of a slide, the state alone does not tell."""

import numpy as np

from ..compiler.sizes import sizes_of
from ..engine.driver import Earlier
from ..equations.graph import Graph
from ..equations.model import Model, system_of, traced_values
from ..histories.trajectory import trajectory_of
from .solution import Solution, known_firings, options_of

#: Rounding leaves a value off its level by at most this share of its largest.
_ROUNDING = 1e-12


def left_by(earlier: Solution, model: Model, jumps: bool) -> Earlier:
    """For a run of this model that continues it. If the state `jumps`, nothing is due."""
    system, fired = system_of(model), known_firings(earlier)
    error = float(np.fmax(earlier.error, 0))
    if fired is None or len(fired) != len(system.pulses):  # they are other pulses
        return Earlier(error)
    times, states, _ = trajectory_of(earlier).nodes
    graph, columns = (
        Graph(system.nodes),
        dict(zip(earlier.compartments, states[:-1, 0].T, strict=True)),
    )
    given = {
        graph.add("state", (), index): columns.get(name, 0.0)
        for index, name in enumerate(system.compartments)
    }
    tol, spent, due = options_of(earlier)[0].tol, 0, 0
    for number, train in enumerate(system.pulses):
        if train.when is None:
            continue
        roots = [train.when, *sizes_of(graph, [train.when])]
        values, sizes, _ = np.broadcast_arrays(
            *graph.evaluate(roots, traced_values(model), given), times[:-1]
        )
        # At a level of 0 no terms show the rounding.
        off = np.flatnonzero(np.abs(values) > tol * sizes + _ROUNDING * np.abs(values).max())
        if (fired[number] >= times[off[-1] if len(off) else 0]).any():
            spent |= 1 << number
        elif len(off) and values[off[-1]] < 0 and not jumps:
            due |= 1 << number
    return Earlier(error, spent, due)
