"""An orbit with its counters, which the search leaves standing still."""

import dataclasses
from collections.abc import Collection

import numpy as np

from ..analysis.cycle import cycle_of
from ..analysis.declaration import declaration_of
from ..analysis.grid import Grid
from ..analysis.orbit import Orbit as Periodic
from ..analysis.variants import Variants
from ..equations.model import Model, system_of
from .course import Course, Kind, grid_over, repeated
from .derived import DerivedModel

#: Elements are halved so often for a counter's sake, up to so many.
_HALVINGS, _MOST_ELEMENTS = 20, 2000


def _with_only(model: Model, counters: Collection[int]) -> Model:
    """The model in which only these counters move."""
    system = system_of(model)
    others = tuple(index for index in system.counters if index not in counters)
    stilled = declaration_of(dataclasses.replace(system, counters=others), False).system
    return DerivedModel(model, dataclasses.replace(stilled, counters=system.counters))


def _grid_for(model: Model, course: Course) -> Grid | None:
    """One that has the counters' own pulses too, if they repeat with the orbit."""
    try:
        cycle = cycle_of(Variants(model), counting=True)
    except ValueError:
        return None
    if cycle.is_steady:
        return Grid(cycle.changed(period=course.cycle.period), course.grid.edges, course.grid.rule)
    turns = course.period / cycle.period.item()
    if course.kind is not Kind.FORCED or abs(turns - round(turns)) > 1e-12 * turns:
        return None
    return grid_over(repeated(cycle, round(turns)), course.grid.edges[0])


def _counting(model: Model, course: Course) -> Periodic:
    if not (counters := system_of(model).counters):
        return course.periodic
    if not (grid := _grid_for(model, course)):
        repeating = [index for index in counters if _grid_for(_with_only(model, [index]), course)]
        grid = _grid_for(_with_only(model, repeating), course) if repeating else None
    return (course.on(grid) if grid else course).periodic


def with_counters(model: Model, course: Course, error: float) -> Periodic:
    """A counter's rate may have kinks and waves that the people's lack."""
    periodic = _counting(model, course)
    counters = list(periodic.cycle.declaration.system.counters)
    for _ in range(_HALVINGS * (bool(counters) and not periodic.cycle.is_steady)):
        grid, rates = periodic.grid, periodic.equations.rates(counters, periodic.point(counters))
        errors = grid.roughness(rates) * grid.halves / grid.period
        is_rough = (errors > error * grid.mean(np.abs(rates))[..., None]).any(axis=(0, 1))
        if not is_rough.any() or grid.shape[0] + is_rough.sum() > _MOST_ELEMENTS:
            break
        periodic = periodic.on(grid.split(np.where(is_rough, 2, 1)))
    return periodic
