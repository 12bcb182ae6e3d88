"""Random histories. docs/monte-carlo.md describes their distribution; stored seeds rely on it."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import numpy as np

from .. import _checks
from .._checks import Floats
from ..engine.problem import columns
from ..equations.model import Model
from .bases import Bernstein
from .draws import Selection, uniforms
from .implied import reaches
from .pasts import Pasts
from .posing import Values
from .starts import Start, starting_values

_CONTROL_POINTS = 4
_WIGGLE = 0.4
_INFECTION_DECADES = 2
_MOST_SHRINKINGS = 12


@dataclasses.dataclass(frozen=True, eq=False)
class RandomPasts:
    seed: int
    ranges: Mapping[str, tuple[float, float]]
    end = 0.0

    def take(self, chosen: object) -> Self:
        return self

    def outline(self, model: Model) -> Pasts:
        """The bases, without coefficients."""
        system, parameters = model._system, model._traced_parameters
        _checks.known_names("ranges", "compartment", self.ranges, system.compartments)
        intervals = system.graph.evaluate(
            [t.every for t in system.pulses if t.every is not None], parameters
        )
        # Not below the interval between pulses, so that a short delay does not mean a wild past.
        memory = max(
            [min(intervals, default=0.0), *reaches(system, list(system.rates), parameters).values()]
        )
        return Pasts(dict.fromkeys(system.compartments, Bernstein(float(memory))), {})

    def draw(
        self, model: Model, outline: Pasts, members: Selection, values: Values
    ) -> tuple[Pasts, Start]:
        system, count = model._system, len(members)
        names = system.compartments
        numbers = uniforms(self.seed, "history", members, len(names) * (2 + _CONTROL_POINTS))
        numbers = numbers.reshape(len(names), 2 + _CONTROL_POINTS, count)
        wiggles = numbers[:, 2:] * (2 * _WIGGLE) + (1 - _WIGGLE)
        levels = -np.log(numbers[:, 0])
        for index in system.infectious:
            levels[index] *= np.exp(-_INFECTION_DECADES * np.log(10) * numbers[index, 1])
        points = levels[:, None] * wiggles  # [compartment, control point, member]

        ranged = [names.index(name) for name in self.ranges]
        points[ranged] = 0
        total, room = np.maximum(points.sum(axis=0), 1e-300), values.population
        chosen = {}
        for index, (low, high) in zip(ranged, self.ranges.values(), strict=True):
            chosen[index] = np.clip(
                (low + (high - low) * numbers[index, 0]) * wiggles[index], low, high
            )
            room = np.maximum(room - chosen[index], 0)
        points *= room / total
        for index, own in chosen.items():
            points[index] = own

        pasts = Pasts(outline.bases, dict(zip(names, points, strict=True)))
        if not system.implied:
            return pasts, Start()
        start = self._make_room(model, pasts, points, values)
        return pasts, Start({names[index]: start[index] for index, _ in system.implied})

    def _make_room(self, model: Model, pasts: Pasts, points: Floats, values: Values) -> Floats:
        """Change `points` until the start, with its implied values, has the population's total."""
        system, names, count = model._system, model._system.compartments, points.shape[-1]
        population = np.broadcast_to(values.population, count)
        movable = [index for index in system.infectious if names[index] not in self.ranges]
        tied = sorted({*dict(system.implied), *system.infectious})
        start, pending = np.empty((len(names), count)), np.arange(count)
        for attempt in range(_MOST_SHRINKINGS + 1):
            parameters = {
                name: columns(value, pending) for name, value in values.parameters.items()
            }
            found = starting_values(
                system, pasts.take(pending), Start(implied=True), parameters, len(pending)
            )
            start[:, pending] = found
            held = np.maximum(start[:, pending], 0)
            excess = held.sum(axis=0) - population[pending]
            crowded = (found.min(axis=0) < 0) | (excess > 1e-12 * population[pending])
            pending = pending[crowded]
            if not (len(pending) and movable) or attempt == _MOST_SHRINKINGS:
                break
            # Half of what would just fit, if the implied starts are proportional to the infection.
            fits = 1 - excess[crowded] / np.maximum(held[tied].sum(axis=0)[crowded], 1e-300)
            for index in movable:
                points[index][:, pending] *= np.clip(fits, 0.01, 1) / 2

        roots = [*system.rates, *(node for _, node in system.implied)]
        read = {*reaches(system, roots, values.parameters), *self.ranges}
        free = [index for index, name in enumerate(names) if name not in read and index not in tied]
        if free:
            points[free[-1]] += np.maximum(population - start.sum(axis=0), 0)
        elif system.scale_free and not self.ranges:
            factor = population / start.sum(axis=0)
            points *= factor
            start *= factor
        return start
