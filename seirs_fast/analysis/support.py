"""Which compartments hold people when there is no infection, and where everyone starts."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from ..compiler.program import closure
from ..equations.model import traced_values
from .cycle import RESOLUTION, Cycle, side_by_side
from .declaration import Declaration
from .linearise import Point, linearise
from .variants import kind_of, shared

Flags = NDArray[np.bool_]

# Multiples of the population at which the equations are probed: it may be left at 1 in persons.
# The least lies under any cap.
_LEVELS = np.array([1, 1, 1e-10, 1e-4, 1e3, 1e6, 1e9, 1e12, 1])
_EVEN_TIMES = 8
_SMALL_INFECTION = 1e-6
_VALUES_AT_ONCE = 2048
_MOST_KNOWN = 256
_KNOWN: dict[object, "Support"] = {}


def no_infection_free_state(title: str, compartment: str) -> ValueError:
    return ValueError(
        f"{title} has no infection-free state, so no threshold: {compartment} grows "
        "from zero, as with imported cases."
    )


class Sources(NamedTuple):
    """What takes a value when the equations leave totals open."""

    seeds: dict[int, set[int]]  # each population's susceptibles, with where its people can go
    totals: list[int]  # compartments that stand for a total, as N does
    constants: list[int]  # others that nothing ever changes


@dataclasses.dataclass(frozen=True, eq=False)
class Support:
    """Found by probing the equations at random states, of every level in each of the regimes."""

    declaration: Declaration
    title: str
    parameters: dict[str, Any]
    transmission: tuple[str, ...]
    population: float
    times: Floats

    @functools.cached_property
    def _generic(self) -> Floats:
        """[compartment, probe]."""
        count = self.declaration.size
        shares = np.random.default_rng(0).uniform(0.05, 1, (count, len(self.times))) / count
        return shares * self.population * np.resize(_LEVELS, len(self.times))

    def _point(self, states: Floats, parameters: dict[str, Any] | None = None) -> Point:
        at = Point(parameters or self.parameters, states, self.times)
        lags = range(len(self.declaration.reads.lags))
        # Unlike the present, so that an inflow and its delayed outflow do not cancel.
        past = at._replace(states=states * np.linspace(0.6, 0.9, len(states))[:, None, None])
        return at._replace(lags=dict(enumerate(linearise(self.declaration).channels(lags, past))))

    def _filled(self, compartments: Sequence[int]) -> Floats:
        return (self._generic * self._flags([compartments]))[:, None]

    def _flags(self, sets: Sequence[Sequence[int]]) -> Flags:
        flags = np.zeros((self.declaration.size, len(sets)), bool)
        for column, members in enumerate(sets):
            flags[list(members), column] = True
        return flags

    def _reached(self, filled: Flags) -> Flags:
        """For each column of filled compartments: those, and what they flow into."""
        parts = []
        step = max(_VALUES_AT_ONCE // len(self.times), 1)
        for first in range(0, filled.shape[1], step):
            at = self._point(self._generic[:, None] * filled[:, first : first + step, None])
            parts.append((np.abs(self._changes(at)) > 0).any(axis=(0, 3)))
        reached = filled | np.hstack(parts)
        reached[list(self.declaration.system.counters)] = False
        return reached

    def _closed(self, filled: Flags) -> Flags:
        """Filling stops at an infection."""
        infectious, pending = list(self.declaration.system.infectious), np.arange(filled.shape[1])
        while len(pending):
            more = self._reached(filled[:, pending])
            goes_on = (more != filled[:, pending]).any(axis=0) & ~more[infectious].any(axis=0)
            filled[:, pending], pending = more, pending[goes_on]
        return filled

    @functools.cached_property
    def healthy(self) -> list[int]:
        """The compartments that may be nonzero."""
        system = self.declaration.system
        infectious = list(system.infectious)
        filled = self._closed(self._flags([[]]))
        if filled[infectious].any():
            imported = infectious[filled[infectious].argmax()]
            raise no_infection_free_state(self.title, system.compartments[imported])
        others = set(range(len(filled))) - {*infectious, *system.counters}
        order = sorted(others, key=lambda index: (self._infections[index], index))
        wider = self._closed(filled | self._flags([[index] for index in order]))
        wider = wider[:, ~wider[infectious].any(axis=0)]
        together = self._closed(filled | wider.any(axis=1, keepdims=True))
        if not together[infectious].any():
            return np.flatnonzero(together).tolist()
        for column in wider.T:  # some infect only in company: the susceptible come first
            together = self._closed(filled | column[:, None])
            filled = filled if together[infectious].any() else together
        return np.flatnonzero(filled).tolist()

    @functools.cached_property
    def _infections(self) -> Any:
        """-1 where transmission mostly takes from a compartment, and 1 where it mostly adds."""
        return np.sign(np.nansum(np.sign(self._transmitted(self._generic[:, None])), (0, 2, 3)))

    @functools.cached_property
    def infected(self) -> list[int]:
        others = {*self.healthy, *self.declaration.system.counters}
        return [index for index in range(self.declaration.size) if index not in others]

    @functools.cached_property
    def live_lags(self) -> list[int]:
        """The lags that are not zero without infection."""
        lags = self._point(self._filled(self.healthy)).lags
        return [lag for lag, values in lags.items() if (np.abs(values) > 0).any()]

    @functools.cached_property
    def _healthy_slopes(self) -> list[Floats]:
        """At two states for each time."""
        states = self._filled(self.healthy)
        at = self._point(np.hstack([states, np.roll(states, 3, axis=2)]))
        equations, trains = linearise(self.declaration), range(len(self.declaration.system.pulses))
        return [
            *equations.slopes(self.healthy, self.live_lags, at),
            *(equations.pulse_slopes(train, self.healthy, at) for train in trains),
        ]

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether the equations are linear without infection."""
        return all(
            (np.abs(slopes[:, :, 0] - slopes[:, :, 1]) <= 1e-13 * np.abs(slopes[:, :, 0])).all()
            for slopes in self._healthy_slopes
        )

    def _changes(self, at: Point) -> Floats:
        """The rates, and then what each pulse adds."""
        equations, trains = linearise(self.declaration), range(len(self.declaration.system.pulses))
        rates = equations.rates(range(len(at.states)), at)
        return np.array([rates, *(equations.after_pulse(k, at) - at.states for k in trains)])

    @functools.cached_property
    def is_homogeneous(self) -> bool:
        """Whether a population twice as large behaves alike, as under frequency dependence."""
        states = self._generic[:, None]
        one, two = (self._changes(self._point(size * states, self._active)) for size in (1, 2))
        return np.array_equal(2 * one, two)

    @functools.cached_property
    def driven(self) -> set[int]:
        """The compartments on which transmission parameters act even without infection."""
        is_driven = np.abs(self._transmitted(self._filled(self.healthy))) > 0
        return set(np.flatnonzero(is_driven.any(axis=(0, 2, 3))).tolist())

    def _transmitted(self, states: Floats) -> Floats:
        """The part of the changes that transmission makes."""
        one, other = (self._changes(self._point(states, p)) for p in (self._active, self._quiet))
        return one - other

    @property
    def _active(self) -> dict[str, Any]:
        return self.parameters | {n: abs(self.parameters[n]) or 1.0 for n in self.transmission}

    @property
    def _quiet(self) -> dict[str, Any]:
        return self.parameters | dict.fromkeys(self.transmission, 0.0)

    @functools.cached_property
    def idle_stays(self) -> list[int]:
        """Healthy compartments that people leave only after a delay. Their level is open."""
        now, outer = self._healthy_slopes[:2]
        is_drained: Any = (outer < 0).any(axis=(0, 2, 3))
        return [i for k, i in enumerate(self.healthy) if is_drained[k] and not now[k, k].any()]

    @functools.cached_property
    def sources(self) -> Sources:
        equations, healthy, count = linearise(self.declaration), self.healthy, self.declaration.size
        everyone, lags = range(count), range(len(self.declaration.reads.lags))
        trains = range(len(self.declaration.system.pulses))

        def flows(at: Point) -> Flags:
            """[into, from]."""
            now, outer, inner = equations.slopes(everyone, lags, at)
            inflows = (outer > 0).any(axis=(2, 3)).T.astype(float) @ (inner > 0).any(axis=(2, 3))
            parts = [now, *(equations.pulse_slopes(train, everyone, at) for train in trains)]
            return np.any([(part > 0).any(axis=(2, 3)) for part in parts], axis=0) | (inflows > 0)

        free = self._filled(healthy)
        invaded = free + _SMALL_INFECTION * self._filled(self.infected)
        on, off = self._active, self._quiet
        at = self._point(invaded, on)
        # People move without transmission, or are infected; one who infects does not move.
        moves = flows(self._point(free, off))
        moves[np.ix_(self.infected, healthy)] = flows(at)[np.ix_(self.infected, healthy)]
        targets = [set(np.flatnonzero(column).tolist()) for column in moves.T]
        reach = {i: closure([i], targets) for i in healthy if moves[self.infected, i].any()}
        seeds = {
            i: reach[i] for i in reach if all(j in reach[i] for j in reach if i in reach[j])
        } or {i: set(healthy) for i in healthy[: not self.infected]}

        others = [i for i in healthy if not any(i in reached for reached in seeds.values())]
        is_still: Any = ~self._changes(at).any(axis=(0, 2, 3))
        without = self._point(invaded * ~self._flags([[i] for i in others])[..., None], on)
        divides: Any = ~np.isfinite(equations.rates(self.infected, without)).all(axis=(0, 2))
        own = equations.slopes(others, [], self._point(free, off))[0]
        totals = [
            i
            for k, i in enumerate(others)
            if divides[k] or (targets[i] & seeds.keys() and not own[k, k].any())
        ]
        return Sources(seeds, totals, [i for i in others if is_still[i] and i not in totals])


def _regimes(cycle: Cycle) -> dict[bytes, float]:
    """A time for each combination of kinds that the coefficients take, such as a season's."""
    times = np.zeros((1, 1))
    if cycle.forcing[0]:
        edges = np.sort(side_by_side(times, cycle.features, cycle.forcing[:, None]))
        even = (np.arange(_EVEN_TIMES) + 0.37) / _EVEN_TIMES * edges[:, -1:]
        is_wide = np.diff(edges) > RESOLUTION * edges[:, -1:]
        times = np.hstack(
            [even, np.where(is_wide, edges[:, :-1] + np.diff(edges) / 2, even[:, :1])]
        )
    values = linearise(cycle.declaration).coefficients(cycle.variants.parameters, times)
    shape = np.broadcast_shapes(times.shape, *set(map(np.shape, values)))
    kinds = np.empty((*shape, len(values)), np.int8)
    for column, value in enumerate(values):
        kinds[..., column] = kind_of(value)
    labels: dict[frozenset[bytes], int] = {}
    shared([labels.setdefault(frozenset(map(bytes, own)), len(labels)) for own in kinds])
    return dict(zip(map(bytes, kinds[0]), times[0].tolist(), strict=True))


def support_of(cycle: Cycle) -> Support:
    """Models with the same flows switched on share it, so a sweep finds it once."""
    variants, regimes = cycle.variants, _regimes(cycle)
    magnitude = math.frexp(variants.populations[0])[1]
    key = (cycle.declaration, type(variants.model), variants.pattern, magnitude, frozenset(regimes))
    if len(_KNOWN) > _MOST_KNOWN:
        _KNOWN.clear()
    if key not in _KNOWN:
        _KNOWN[key] = Support(
            cycle.declaration,
            type(variants.model).__name__,
            traced_values(variants.members[0]),
            variants.model.transmission,
            float(variants.populations[0]),
            np.repeat(list(regimes.values()), len(_LEVELS)),
        )
    return _KNOWN[key]
