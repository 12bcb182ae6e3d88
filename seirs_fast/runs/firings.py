"""When each pulse fired."""

import numpy as np

from .._checks import Floats
from ..engine.solver import Nodes
from ..engine.timing import time_resolution
from ..equations.model import Model, system_of, traced_values

#: The times of each declared pulse.
Firings = tuple[Floats, ...]


def scheduled_firings(model: Model, nodes: Nodes, continues: bool = False) -> Firings:
    """Of a run in which no pulse is triggered. Those due at its very end have yet to fire."""
    system, parameters = system_of(model), traced_values(model)
    times = nodes.times[:-1][nodes.flags[1, :-1] > 0]
    near = 2 * time_resolution(float(np.abs(nodes.times[[0, -1]]).max()))
    firings, starts_at_zero = [], nodes.times[0] == 0 and not continues
    for train in system.pulses:
        if train.every is not None and train.first is not None:
            every, first = system.graph.evaluate([train.every, train.first], parameters)
            if first == every and starts_at_zero:  # with pulse_at_start, it fires then too
                first = 0
            nearest = first + every * np.maximum(np.round((times - first) / every), 0)
        else:
            dates = np.sort([*system.graph.evaluate(train.at, parameters), np.inf])
            nearest = dates[dates.searchsorted(times - near)]
        firings.append(times[np.abs(nearest - times) <= near])
    return tuple(firings)


def joined_firings(earlier: Firings | None, later: Firings) -> Firings:
    """The earlier run's count only if its model had as many pulses, which are then the same."""
    if earlier is None or len(earlier) != len(later):
        return later
    return tuple(map(np.append, earlier, later))
