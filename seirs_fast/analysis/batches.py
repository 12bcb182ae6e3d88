"""Which points of a sweep are analysed together."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import Floats
from ..engine.problem import Indices
from ..equations.model import Model, system_of, traced_values
from .cycle import shaping_parameters
from .declaration import Declaration, declaration_of
from .variants import kind_of

#: More points at once would spread Python's overhead no further, and outgrow the caches.
_POINTS_AT_ONCE = 96
#: So many points with the same delays and periods are worth a batch, in which they share one grid.
_WORTH_A_GRID = 16


def _turns(declaration: Declaration, model: Model, points: Mapping[str, Floats]) -> Floats:
    """How many intervals between pulses the longest delay spans, which sets a point's cost."""
    parameters = {**traced_values(model), **points}
    lengths, intervals = (
        declaration.graph.evaluate([node for node in nodes if node is not None], parameters)
        for nodes in (
            [tap.length for tap in declaration.reads.taps],
            [train.every for train in declaration.system.pulses],
        )
    )
    zeros = np.zeros(len(next(iter(points.values()))))
    if not (lengths and intervals):
        return zeros
    longest, slowest = (
        np.max([v + zeros for v in values], axis=0) for values in (lengths, intervals)
    )
    with np.errstate(all="ignore"):
        return np.nan_to_num(longest / slowest)


def _runs(order: Indices, keys: list[Any]) -> list[Indices]:
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return np.split(order, 1 + np.flatnonzero(changes))


def batches_of(model: Model, points: Mapping[str, Floats]) -> list[Indices]:
    """The points' indices, in batches whose members have like equations and like grids."""
    declaration = declaration_of(system_of(model), False)
    turns = _turns(declaration, model, points)
    shaping = declaration.timing_parameters | shaping_parameters(declaration.system)
    timing = [values for name, values in points.items() if name in shaping]
    kinds = [*map(kind_of, points.values()), turns > 1]
    batches = []
    for alike in _runs(np.lexsort([*timing, turns, *kinds]), kinds):
        runs = _runs(alike, timing) if timing else [alike]
        for run in runs if len(alike) >= _WORTH_A_GRID * len(runs) else [alike]:
            batches += np.array_split(run, math.ceil(len(run) / _POINTS_AT_ONCE))
    return batches
