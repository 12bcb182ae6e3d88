"""Random histories. docs/monte-carlo.md describes their distribution; stored seeds rely on it."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._checks import Floats
from ..engine.problem import columns
from ..equations.model import Model, system_of, traced_values
from ..equations.tracing import System
from .bases import Basis, Bernstein
from .draws import Selection, uniforms
from .implied import reaches
from .pasts import Pasts
from .starts import Start, starting_values

_CONTROL_POINTS = 4
_WIGGLE = 0.4
_INFECTION_DECADES = 2
_MOST_SHRINKINGS = 12


def random_basis(model: Model) -> Basis:
    system, parameters = system_of(model), traced_values(model)
    intervals = system.graph.evaluate(
        [train.every for train in system.pulses if train.every is not None], parameters
    )
    delays = reaches(system, [system.rates[i] for i in system.people], parameters).values()
    # Not below the interval between pulses, so that a short delay does not mean a wild past.
    return Bernstein(float(max([min(intervals, default=0.0), *delays])))


def draw_random_pasts(
    model: Model,
    bases: Mapping[str, Basis],
    seed: int,
    ranges: Mapping[str, tuple[float, float]],
    members: Selection,
    parameters: Mapping[str, Any],
    population: Any,
) -> tuple[Pasts, Start]:
    system, count = system_of(model), len(members)
    names = system.compartments
    numbers = uniforms(seed, "history", members, len(system.people) * (2 + _CONTROL_POINTS))
    numbers = numbers.reshape(len(system.people), 2 + _CONTROL_POINTS, count)
    for index in system.counters:  # they draw nothing, so the members are as without them
        numbers = np.insert(numbers, index, 1.0, axis=0)
    wiggles = numbers[:, 2:]  # in place, since these arrays set an ensemble's peak of memory
    wiggles *= 2 * _WIGGLE
    wiggles += 1 - _WIGGLE
    levels = -np.log(numbers[:, 0])
    for index in system.infectious:
        levels[index] *= np.exp(-_INFECTION_DECADES * np.log(10) * numbers[index, 1])
    points = levels[:, None] * wiggles  # [compartment, control point, member]

    counted = {name: ends for name, ends in ranges.items() if names.index(name) in system.counters}
    ranges = {name: ends for name, ends in ranges.items() if name not in counted}
    ranged = [names.index(name) for name in ranges]
    points[ranged] = 0
    total, room = np.maximum(points.sum(axis=0), 1e-300), population
    chosen = {}
    for index, (low, high) in zip(ranged, ranges.values(), strict=True):
        level = low + (high - low) * numbers[index, 0]
        chosen[index] = np.clip(level * wiggles[index], low, high)
        room = np.maximum(room - chosen[index] * (index not in system.signed), 0)
    points *= room / total
    for index, own in chosen.items():
        points[index] = own

    pasts = Pasts(bases, dict(zip(names, points, strict=True)))
    starts = {}
    if system.implied:
        start = _make_room(
            system, pasts, points, ranges, parameters, np.broadcast_to(population, count)
        )
        starts = {names[index]: start[index] for index, _ in system.implied}
    for name, (low, high) in counted.items():
        points[names.index(name)] = low + (high - low) * uniforms(
            seed, f"counter {name}", members, 1
        )
    return pasts, Start(starts)


def _make_room(
    system: System,
    pasts: Pasts,
    points: Floats,
    ranged: Collection[str],
    parameters: Mapping[str, Any],
    population: Floats,
) -> Floats:
    """Change `points` until the start, with its implied values, has the population's total."""
    names, count = system.compartments, points.shape[-1]
    movable = [index for index in system.infectious if names[index] not in ranged]
    tied = sorted({*dict(system.implied), *system.infectious} - set(system.counters))
    is_people = np.isin(np.arange(len(names)), system.people)[:, None]
    unsigned = [index for index in system.people if index not in system.signed]
    start, pending = np.empty((len(names), count)), np.arange(count)
    for attempt in range(_MOST_SHRINKINGS + 1):
        own = {name: columns(value, pending) for name, value in parameters.items()}
        found = starting_values(system, pasts.take(pending), Start(implied=True), own, len(pending))
        start[:, pending] = found
        held = np.maximum(found, 0) * is_people
        excess = held.sum(axis=0) - population[pending]
        crowded = (found[unsigned].min(axis=0, initial=0) < 0) | (
            excess > 1e-12 * population[pending]
        )
        pending = pending[crowded]
        if not (len(pending) and movable) or attempt == _MOST_SHRINKINGS:
            break
        # Half of what would just fit, if the implied starts are proportional to the infection.
        fits = 1 - excess[crowded] / np.maximum(held[tied].sum(axis=0)[crowded], 1e-300)
        for index in movable:
            points[index][:, pending] *= np.clip(fits, 0.01, 1) / 2

    roots = [
        node for index, node in (*enumerate(system.rates), *system.implied) if is_people[index]
    ]
    total = start[system.people].sum(axis=0)
    read = {*reaches(system, roots, parameters), *ranged}
    free = [index for index in system.people if names[index] not in read and index not in tied]
    if free:
        points[free[-1]] += np.maximum(population - total, 0)
    elif system.scale_free and not ranged:
        factor = population / total
        points *= factor
        start *= factor
    return start
