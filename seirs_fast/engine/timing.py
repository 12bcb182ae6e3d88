"""The numbers that shape a mesh, and which members share them."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import Floats
from . import _kernel
from .problem import Indices, Members, stack
from .program import Program
from .tabulate import tabulate_density


@dataclasses.dataclass(frozen=True)
class Timing:
    """Members ``order[bounds[g]:bounds[g + 1]]`` share row g, laid out as `_kernel.Plans` says."""

    program: Program
    rows: Floats
    densities: list[list[_kernel.Density | None]]
    order: Indices
    bounds: Indices

    @property
    def dates(self) -> list[int]:
        return [len(train.at) for train in self.program.system.pulses]

    @property
    def longest_delay(self) -> float:
        return max(self.rows[:, : len(self.program.reads.taps)].ravel().tolist(), default=0.0)

    def common_period(self, group: int = 0) -> float:
        """Of the pulses and the rates: 0 if nothing recurs, infinite if they share none."""
        first, trains = 2 * len(self.program.reads.taps), len(self.program.system.pulses)
        row = self.rows[group].tolist()
        periods = [period for period in (*row[first : first + trains], row[first + 2 * trains]) if period]
        return _kernel.common_period(periods) if periods else 0.0


def rates_period(program: Program, declared: Any) -> Any:
    if not program.depends_on_time:
        return 0.0
    return math.inf if declared is None else declared


def timing_of(program: Program, members: Members) -> Timing:
    graph, taps, trains = program.graph, program.reads.taps, program.system.pulses
    before_period = [
        *(tap.length for tap in taps),
        *(tap.decay for tap in taps),
        *(train.every for train in trains),
        *(train.first for train in trains),
    ]
    nodes = [*before_period, *(date for train in trains for date in train.at), *program.system.switch_times]
    found = iter(graph.evaluate([node for node in nodes if node is not None], members.parameters))
    values = [0.0 if node is None else next(found) for node in nodes]
    values.insert(len(before_period), members.period)
    width = len(values)
    densities = [tap.density for tap in taps if tap.density is not None]
    names = [graph.nodes[index][2] for index in graph.leaves(densities, "parameter")]
    keys = stack([*values, *(members.parameters[name] for name in names)])

    order, bounds = np.arange(members.count, dtype=np.int64), np.array([0, members.count])
    if keys.shape[1] > 1:
        varying = keys[(keys != keys[:, :1]).any(axis=1)]
        if len(varying):
            order = np.lexsort(varying)
            changes = (np.diff(varying[:, order]) != 0).any(axis=0)
            bounds = np.concatenate([[0], 1 + np.flatnonzero(changes), [members.count]])
        keys = keys[:, order[bounds[:-1]]]
    own_tables = bool(names) and bool((keys[width:] != keys[width:, :1]).any())
    tables = [
        _densities(program, dict(zip(names, keys[width:, group].tolist(), strict=True)), keys[:, group if own_tables else slice(None)])
        for group in range(keys.shape[1] if own_tables else 1)
    ]
    return Timing(program, np.ascontiguousarray(keys[:width].T), tables, order, bounds)


def _densities(program: Program, parameters: Mapping[str, float], lengths: Floats) -> list[_kernel.Density | None]:
    return [
        None
        if tap.density is None
        else _density(program, tap.density, tuple(parameters.items()), float(lengths[index].max()))
        for index, tap in enumerate(program.reads.taps)
    ]


@functools.lru_cache(maxsize=64)
def _density(
    program: Program, node: int, parameters: tuple[tuple[str, float], ...], length: float
) -> _kernel.Density:
    table = tabulate_density(program.graph, node, dict(parameters), length)
    return _kernel.Density(table.edges, table.coefficients, table.kinks, table.rough_at_zero)
