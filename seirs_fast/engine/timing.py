"""The numbers that shape a mesh, and which members share them."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from ..compiler.program import Program
from . import _kernel, machine
from .marks import marks_of_members
from .problem import Indices, Members, Problem, stack
from .tabulate import tabulate_density

#: Times closer than this, in a run that ends at the argument, are one time.
time_resolution = _kernel.time_resolution
#: The least common multiple of some periods, or infinity if there is no small one.
common_period = _kernel.common_period


class Schedule(NamedTuple):
    """Each array has a row for each timing."""

    delays: Floats  # of each tap
    decays: Floats
    intervals: Floats  # of each train; 0 for a calendar
    firsts: Floats
    periods: Floats  # of the rates: one column
    calendars: Floats  # the trains' dates, one train after another
    switches: Floats


@dataclasses.dataclass(frozen=True)
class Timing:
    """Members ``order[bounds[t]:bounds[t + 1]]`` share row t of the schedule."""

    program: Program
    schedule: Schedule
    densities: list[list[_kernel.Density | None]]  # [row or 1, tap]
    marks: Floats  # [row or 1, mark, field of sf_mark]
    order: Indices
    bounds: Indices

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @functools.cached_property
    def for_kernel(self) -> _kernel.Timings:
        return _kernel.Timings(
            machine.tape_for(self.program),
            order=self.order,
            bounds=self.bounds,
            dates=[len(train.at) for train in self.program.system.pulses],
            densities=self.densities,
            marks=self.marks,
            **self.schedule._asdict(),
        )

    @functools.cached_property
    def longest_delay(self) -> float:
        return max(self.schedule.delays.ravel().tolist(), default=0.0)


def rates_period(program: Program, declared: Any) -> Any:
    if not program.depends_on_time:
        return 0.0
    return math.inf if declared is None else declared


@functools.lru_cache(maxsize=256)
def _layout(program: Program) -> tuple[list[int | None], dict[str, slice], list[str]]:
    """A schedule's nodes, None for a zero; the places of each field; the densities' parameters."""
    graph, taps, trains = program.graph, program.reads.taps, program.system.pulses
    fields: dict[str, list[int | None]] = {
        "delays": [None if graph.inputs[tap.length] else tap.length for tap in taps],
        "decays": [tap.decay for tap in taps],
        "intervals": [train.every for train in trains],
        "firsts": [train.first for train in trains],
        "periods": [None],
        "calendars": [date for train in trains for date in train.at],
        "switches": list(program.system.switch_times),
    }
    nodes: list[int | None] = []
    places = {}
    for name, own in fields.items():
        places[name] = slice(len(nodes), len(nodes) + len(own))
        nodes += own
    densities = [tap.density for tap in taps if tap.density is not None]
    return nodes, places, [graph.nodes[index][2] for index in graph.leaves(densities, "parameter")]


def _kinds(marks: Floats, resolution: float) -> list[Any]:
    """A number for each member that is the same where their marks are, up to rounding."""
    if len(marks) == 1 or not marks.size:
        return []
    rounded = np.round(marks[..., :3].reshape(len(marks), -1) / resolution)
    return [np.unique(rounded.view(f"V{rounded[0].nbytes}").ravel(), return_inverse=True)[1]]


def timing_of(problem: Problem, members: Members) -> Timing:
    program, period, marks = (
        problem.program,
        problem.forcing.period,
        marks_of_members(problem, members),
    )
    nodes, places, names = _layout(program)
    found = iter(
        program.graph.evaluate([node for node in nodes if node is not None], members.parameters)
    )
    values = [0.0 if node is None else next(found) for node in nodes]
    values[places["periods"]] = [members.period if period is None else period]
    width, kinds = len(values), _kinds(marks, time_resolution(problem.extent))
    keys = stack([*values, *kinds, *(members.parameters[name] for name in names)])

    order, bounds = np.arange(members.count, dtype=np.int64), np.array([0, members.count])
    if keys.shape[1] > 1:
        varying = keys[(keys != keys[:, :1]).any(axis=1)]
        if len(varying):
            # By their periods first: members can share lanes if they have as many windows.
            order = np.lexsort(
                np.vstack([varying, keys[places["intervals"]], keys[places["periods"]]])
            )
            changes = (np.diff(varying[:, order]) != 0).any(axis=0)
            bounds = np.concatenate([[0], 1 + np.flatnonzero(changes), [members.count]])
        keys = keys[:, order[bounds[:-1]]]
    # One table reaches the longest delay and serves all, unless the densities themselves differ.
    shaping = keys[width + len(kinds) :]
    differ = bool(names) and (shaping != shaping[:, :1]).any()
    tables = [
        _densities(program, names, part) for part in (keys.T[:, :, None] if differ else [keys])
    ]
    marks = marks[order[bounds[:-1]]] if kinds else marks[:1]
    schedule = Schedule(**{name: keys[place].T.copy() for name, place in places.items()})
    return Timing(program, schedule, tables, marks, order, bounds)


def _densities(program: Program, names: list[str], keys: Floats) -> list[_kernel.Density | None]:
    parameters = tuple(zip(names, keys[len(keys) - len(names) :, 0].tolist(), strict=True))
    return [
        None
        if tap.density is None
        else _density(program, tap.density, parameters, float(keys[index].max()))
        for index, tap in enumerate(program.reads.taps)
    ]


@functools.lru_cache(maxsize=64)
def _density(
    program: Program, node: int, parameters: tuple[tuple[str, float], ...], length: float
) -> _kernel.Density:
    table = tabulate_density(program.graph, node, dict(parameters), length)
    return _kernel.Density(table.edges, table.coefficients, table.kinks, table.rough_at_zero)
