"""The dates of tests of t that tracing cannot foresee, such as abs(t % 365 - 100) < 30.

Only the adaptive driver finds them by itself. Fixed steps need them as a calendar.
"""

import dataclasses
import itertools
import math

import numpy as np

from ..analysis.declaration import with_rates
from ..engine.features import Intervals, Signal, find_features
from ..engine.seasons import wave_periods
from ..equations.calendars import Calendar, Clock
from ..equations.clockwork import clockwork_of
from ..equations.conditions import unplanned_switches
from ..equations.graph import Graph
from ..equations.model import Model, system_of, traced_values
from ..equations.tables import Table
from ..equations.tracing import System

#: One search spans so many of the shortest waves, which keeps it within its limit of intervals.
_WAVES_AT_ONCE = 256


def with_dates(model: Model, start: float, end: float) -> System:
    """The model's system, good between these times. It must have no test of the state."""
    system, parameters = system_of(model), traced_values(model)
    if not system.irregularity:
        return system
    graph = Graph(system.nodes)
    tests = unplanned_switches(graph, system.rates)
    gaps = tuple(graph.apply("sub", *graph.nodes[test][1][1::-1]) for test in tests)
    waves = wave_periods(clockwork_of(system), parameters)
    count = math.ceil((end - start) / waves[waves > 0].min(initial=end - start) / _WAVES_AT_ONCE)
    zero, one = graph.const(0.0), graph.const(1.0)
    found = [
        find_features(Signal(graph, zero, parameters), gaps, Intervals.whole(a, b, 1), 1.0).kinks
        for a, b in itertools.pairwise(np.linspace(start, end, count + 1))
    ]
    dates = np.unique(np.concatenate(found))
    calendar = Calendar(Clock(one, zero), Table(dates, np.ones(len(dates) + 1)))
    clocks, held = {graph.add("time"): graph.add("segment_time")}, dict[int, int]()
    for test in tests:
        operands = graph.nodes[test][1]
        sides, branches = graph.substitute(operands[:2], clocks), operands[2:]
        held[test] = graph.apply("below", *sides, *graph.substitute(branches, held))
    planned = with_rates(system, graph, graph.substitute(system.rates, held))
    return dataclasses.replace(planned, calendars=(*system.calendars, calendar))
