"""The infection-free orbit, and which one is meant where the equations allow several."""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Floats
from ..equations.model import Model, signed_names
from .cycle import Cycle, side_by_side
from .grid import Grid, echoes
from .linearise import Linear
from .orbit import Converged, Newton, NoOrbit, Orbit
from .steady import averaged, mean_gains, steady_matrix
from .support import Support, no_infection_free_state, support_of
from .variants import shared

#: The first grid. Most orbits meet their error on it, without halving.
_DEGREE, _ECHO_DEPTH, _ELEMENTS_IN_A_SEASON = 12, 5, 3
#: A search that the first grid may have spoilt is made again with each element in so many parts.
_FINER = 4
#: Each round leaves less of what is merely slow, until a response changes by less than the second
#: share. One below the third is none.
_PROJECTIONS, _STEADY_RESPONSE, _NO_RESPONSE = 60, 1e-3, 1e-7
#: Totals are corrected until they move by less than this share.
_CORRECTIONS, _TOTALS_ERROR = 200, 1e-10
#: Rounding in Newton's steps moves a total by less than this share, which is put right linearly.
_DRIFT = 1e-5
#: Below these shares of the largest compartment, and of its own size, one is empty or negative.
_ROUNDING, _NEGATIVE = 1e-15, 1e-9
#: A population is tried at these multiples of its size, which for an empty one is the share below
#: of the model's. It grows there if its rate is above the last share of the fastest.
_LADDER = 2 * 10 ** (np.arange(21 * 32) / 32)
_SMALLEST_POPULATION, _SLOWEST_GROWTH = 1e-6, 1e-10
#: Terms whose sum is below this share of them cancel.
_CANCELLED = 1e-13
_MOST_NAMED = 8


def read_near(model: Model, near: Any) -> Floats | None:
    """The argument as a state."""
    if near is None:
        return None
    near = _checks.mapping("near", near, 'compartments to numbers, such as {"S": 1000}')
    _checks.known_names("near", "compartment", near, model.compartments)
    state = np.zeros(len(model.compartments))
    for name, value in near.items():
        if (number := _checks.number(f"near[{name!r}]", value)) < 0 and name not in signed_names(
            model
        ):
            raise ValueError(f"near[{name!r}] must not be negative, got {number:g}.")
        state[model.compartments.index(name)] = number * (name not in model.counters)
    if not state.any():
        raise ValueError(f"near must put someone in a compartment, got {_checks.brief(near)}.")
    return state


@dataclasses.dataclass(frozen=True, eq=False)
class FreeState:
    """The search for the orbit, and its result.

    Without `everything`, compartments that the infection does not depend on are left at zero.
    A `variation` fixes the open totals otherwise than the rule does, to show whether they matter.
    A `floored` search reads no rate below zero. Each element of its first grid is cut into `parts`.
    """

    cycle: Cycle
    near: Floats | None
    everything: bool = False
    variation: bool = False
    floored: bool = False
    parts: int = 1

    @functools.cached_property
    def support(self) -> Support:
        return support_of(self.cycle)

    @functools.cached_property
    def unknown(self) -> list[int]:
        drivers, support = self.cycle.declaration.drivers, self.support
        return [
            index
            for index in support.healthy
            if self.everything or index in drivers or index in support.idle_stays
        ]

    @property
    def orbit(self) -> Orbit:
        return self._result[0]

    @property
    def linear(self) -> Linear:
        """The equations of the unknown compartments about the orbit, with their live lags."""
        return self._result[2] or self.orbit.linearised(self.unknown, [])

    @property
    def is_open(self) -> bool:
        """Whether the equations leave a total open."""
        return bool(self._result[1])

    @functools.cached_property
    def _empty(self) -> Orbit:
        cycle, lags = self.cycle, self.support.live_lags
        if cycle.is_steady:
            grid = Grid.steady(cycle)
        else:
            count = (
                _ELEMENTS_IN_A_SEASON * int((cycle.period / cycle.forcing).round().max())
                if cycle.forcing[0]
                else 1
            )
            breaks = side_by_side(
                cycle.features,
                cycle.period[:, None] * np.arange(1, count) / count,
                echoes(cycle, [cycle.delays[lag] for lag in lags], _ECHO_DEPTH),
            )
            grid = Grid.over(cycle, cycle.period, breaks, _DEGREE)
            grid = grid.split(np.full(grid.shape[0], self.parts))
        shape = cycle.declaration.size, len(cycle.variants), grid.times.shape[1]
        plain = [index for index in self.unknown if index not in cycle.declaration.system.signed]
        return Orbit(grid, np.zeros(shape), lags, floored=plain if self.floored else ())

    def _constant(self, levels: Floats) -> Orbit:
        states = self._empty.states.copy()
        states[self.unknown] = levels[..., None]
        return self._empty.with_states(states)

    @functools.cached_property
    def _given(self) -> Floats:
        """[unknown, member]: `near`, with its infected people where they would end up."""
        assert self.near is not None
        orbit = self._empty.with_states(self._empty.states.copy())
        healthy, infected = self.support.healthy, self.support.infected
        orbit.states[healthy] = self.near[healthy, None, None]
        levels = orbit.states[self.unknown, :, 0]
        if self.near[infected].any():
            rows, count = self.unknown + infected, len(self.unknown)
            lags = orbit.equations.lags_of(rows)
            linear = orbit.linearised(rows, lags, self.cycle.variants.transmitting(0.0))
            flows = steady_matrix(orbit.grid, averaged(orbit.grid, linear), orbit.delays(lags))
            flows = np.nan_to_num(flows, posinf=0, neginf=0)
            stays = np.linalg.pinv(-flows[:, count:, count:]) @ self.near[infected, None]
            levels += (flows[:, :count, count:] @ stays)[..., 0].T
        return levels.clip(0)

    @functools.cached_property
    def _result(self) -> tuple[Orbit, list[int], Linear | None]:
        """The orbit, the compartments that move with its open totals, and its linear equations."""
        try:
            found = self._search()
        except ValueError:
            if (other := self._floored_result()) is None:
                raise
            return other
        is_negative = _negatives(found[0]).any(axis=0)
        if not is_negative.any() or self.support.is_affine or not shared(is_negative):
            return found
        return self._floored_result() or found

    def _floored_result(self) -> tuple[Orbit, list[int], Linear | None] | None:
        """Newton's steps can leap the pole of S / (K + S), to a false orbit with negative S."""
        try:
            if self.support.is_affine:
                return None
            orbit, moving, linear = dataclasses.replace(self, floored=True)._search()
        except ValueError:
            return None
        if shared(_negatives(orbit).any(axis=0)):
            return None
        return dataclasses.replace(orbit, floored=()), moving, linear

    def _search(self) -> tuple[Orbit, list[int], Linear | None]:
        orbit, moving, linear = self._empty, list[int](), None
        try:
            if self.unknown:
                newton, found = self._sound_solution()
                moving = self._moving(found)
                if moving:
                    target = self._given if self.near is not None else self._by_rule(moving)
                    found = newton.refine(found, lambda f: self._with_totals(newton, f, target))
                else:
                    found = newton.refine(found, lambda same: same)
                orbit, linear = found.orbit, found.tangent.linear
        except NoOrbit:
            raise self.no_orbit() from None
        self._check_no_import(orbit)
        return orbit, moving, linear

    def no_orbit(self) -> ValueError:
        title = type(self.cycle.variants.model).__name__
        start = None if self.near is None else self._constant(self._given)
        if start is not None and not np.isfinite(start.residual(self.unknown)).all():
            return ValueError(
                f"near must be a state at which {title}'s rates are finite. What it leaves out "
                "is 0: give every population that a rate divides by."
            )
        return ValueError(
            f"{title} has no periodic orbit that could be found: without infection, a "
            "compartment seems to grow for ever, as a population without deaths does, or a "
            "population that a rate divides by dies out. Name a running count in `counters`."
        )

    def _check_no_import(self, orbit: Orbit) -> None:
        infected = self.support.infected
        at = orbit.point(infected)
        inflows, noise = np.abs(orbit.equations.rates(infected, at)), 0.0
        if inflows.any() and at.lags:  # 1 - past.integral(...) is zero only to rounding
            outer = orbit.equations.slopes(infected, list(at.lags), at)[1]
            noise = _CANCELLED * sum(map(np.abs, map(np.multiply, outer, at.lags.values())))
        inflows = inflows > np.nan_to_num(noise, posinf=0)
        if inflows.any():
            name = self.cycle.declaration.system.compartments[
                infected[inflows.any(axis=(1, 2)).argmax()]
            ]
            raise no_infection_free_state(self.support.title, name)

    def _sound_solution(self) -> tuple[Newton, Converged]:
        """If seasonal births just make up for deaths, a coarse grid's error tips the balance."""
        if not self.cycle.forcing[0]:
            return self._first_solution()
        with contextlib.suppress(NoOrbit):
            newton, found = self._first_solution()
            is_left = found.orbit.states.max(axis=2) > _ROUNDING**0.5 * newton.largest
            populations = (reach & {*self.unknown} for reach in self.support.sources.seeds.values())
            if all(is_left[list(rows)].any(axis=0).all() for rows in populations if rows):
                return newton, found
        return dataclasses.replace(self, parts=_FINER)._first_solution()

    def _first_solution(self) -> tuple[Newton, Converged]:
        count, populations = len(self.unknown), self.cycle.variants.populations
        start = self._given if self.near is not None else np.ones((count, 1)) * populations / count
        newton = Newton(self.unknown, self.support.is_affine, start.max(axis=0).clip(1e-200))
        if self.near is not None or newton.is_affine:
            return newton, newton.search(self._constant(start))
        try:
            return newton, self._revived(newton, newton.converge(self._constant(start), True))
        except NoOrbit:  # the population may cycle: aim straight at where it stops growing
            shared(np.arange(len(populations)))
            start = self._larger(self._empty.states[..., 0], np.zeros(1))[self.unknown]
            return newton, newton.converge(self._constant(start))

    def _revived(self, newton: Newton, found: Converged) -> Converged:
        """The state of a larger population if there is one, as under an Allee effect."""
        if self.support.is_homogeneous:
            return found
        levels = found.orbit.grid.mean(found.orbit.states)
        levels[self.unknown] *= np.abs(levels[self.unknown]) > _NO_RESPONSE * found.scales
        start = self._larger(levels, found.tangent.fastest_rate)
        if not shared((start != levels).any(axis=0)):
            return found
        try:
            other = newton.search(self._constant(start[self.unknown]))
        except NoOrbit:
            return found
        seeds = list(self.support.sources.seeds)
        gains = other.orbit.grid.mean(other.orbit.states[seeds]) > 2 * levels[seeds]
        return other if shared(gains.any(axis=0)) else found

    def _larger(self, levels: Floats, rate: Floats) -> Floats:
        """The levels, with each population at the largest size at which it would still grow."""
        states, populations = levels[..., None].repeat(len(_LADDER), axis=2), []
        for seed, reach in self.support.sources.seeds.items():
            rows = sorted(reach.intersection(self.unknown))
            if rows and rows not in populations:
                populations.append(rows)
                shape = levels[rows]
                is_empty = ~shape.any(axis=0) & (np.array(rows) == seed)[:, None]
                shape = shape + is_empty * _SMALLEST_POPULATION * self.cycle.variants.populations
                states[rows] = shape[..., None] * _LADDER
        gains, larger = mean_gains(self._empty.grid, states), levels.copy()
        for rows in populations:
            least = _SLOWEST_GROWTH * rate[:, None] * states[rows].sum(axis=0)
            grows = gains[rows].sum(axis=0) > least
            for member in np.flatnonzero(grows.any(axis=1) & ~grows[:, -1]):
                larger[rows, member] = states[rows, member, np.flatnonzero(grows[member])[-1]]
        return larger

    def _projected(self, found: Converged, impulse: Floats, negligible: Floats) -> Floats:
        """What remains for ever of adding so many to each compartment at t = 0."""
        change = np.zeros_like(found.orbit.states[self.unknown])
        change[..., 0] = impulse * found.damping * found.orbit.grid.period
        change = found.solve(change)
        sizes = np.abs(change).max(axis=2)
        for _ in range(_PROJECTIONS):
            if (is_gone := sizes <= negligible).all():
                break
            change, last = found.neutral_part(change), sizes
            sizes = np.abs(change).max(axis=2)
            if (is_gone | (np.abs(sizes - last) < _STEADY_RESPONSE * last)).all():
                break
        return change

    def _moving(self, found: Converged) -> list[int]:
        sizes = np.maximum(found.scales, _NO_RESPONSE * found.scales.max(axis=0))
        impulse = sizes * np.sqrt(np.arange(2, 2 + len(sizes)))[:, None]
        response = self._projected(found, impulse, _NO_RESPONSE * sizes)
        moves = shared((np.abs(response).max(axis=2) > _NO_RESPONSE * sizes).T)
        return [index for index, flag in zip(self.unknown, moves, strict=True) if flag]

    def _by_rule(self, moving: list[int]) -> Floats:
        """Everyone is susceptible, and the populations whose size is open are equally large."""
        variants, (seeds, totals, constants) = self.cycle.variants, self.support.sources
        open_seeds = [seed for seed, reach in seeds.items() if reach.intersection(moving)]
        is_declared = type(variants.model).population is not Model.population
        is_whole = len(open_seeds) == len(seeds) and (is_declared or self.support.is_homogeneous)
        shares = np.zeros(self.cycle.declaration.size)
        for group in (open_seeds, totals):
            weights = np.sqrt(1 + self.variation * np.arange(len(group)))
            shares[group] = weights / weights.sum()
        if self.variation:
            shares[constants] = 1 / np.pi
            shares *= 1 if is_whole else np.e
        return shares[self.unknown, None] * variants.populations

    @property
    def other_choice(self) -> "FreeState | None":
        """The same with other open totals, unless `near` or the population settles them."""
        if self.near is not None or not self.is_open:
            return None
        other, moving = dataclasses.replace(self, variation=True), self._result[1]
        return None if np.array_equal(self._by_rule(moving), other._by_rule(moving)) else other

    def _with_totals(self, newton: Newton, found: Converged, target: Floats) -> Converged:
        """Move to the orbit whose conserved totals at t = 0 are those of the target."""
        for _ in range(_CORRECTIONS):
            states = found.orbit.states.copy()
            impulse = self._releasing(found, target - states[self.unknown, :, 0])
            sizes = np.maximum(np.abs(states[self.unknown]).max(axis=2), target)
            is_empty = sizes <= _ROUNDING * sizes.max(axis=0)
            scales = np.maximum(found.scales, sizes + is_empty * _NO_RESPONSE * sizes.max(axis=0))
            change = self._projected(found, impulse, _TOTALS_ERROR * scales)
            size = (np.abs(change).max(axis=2) / scales).max()
            if size <= _TOTALS_ERROR:  # what is left of an emptied compartment is now noise
                return dataclasses.replace(found, scales=np.maximum(scales, np.abs(impulse)))
            states[self.unknown] += change
            found = dataclasses.replace(found, orbit=found.orbit.with_states(states))
            if size > _DRIFT and not newton.is_affine:
                found = newton.converge(found.orbit)
        raise NoOrbit

    def _releasing(self, found: Converged, impulse: Floats) -> Floats:
        """Send people through each stay's exit, until it holds those whom its past accounts for."""
        orbit, mean = found.orbit, found.orbit.grid.mean
        outer, inner = found.tangent.linear.outer, found.tangent.linear.inner
        for stay in self.support.idle_stays:
            row, values = self.unknown.index(stay), orbit.point([stay]).lags
            excess, gain = mean(orbit.states[stay]), np.ones(1)
            for k, lag in enumerate(found.tangent.lags):
                delay = orbit.cycle.delays[lag]
                flow = mean(outer[k, row] * values.get(lag, 0.0))
                excess = excess + delay.moment / delay.total * flow
                # Those who leave raise the inflow, and with it the number that should be there.
                gain = gain + delay.moment * np.abs(mean(outer[k, row] * inner[k])).max(axis=0)
            way_out = mean(outer[mean(outer[:, row]).sum(axis=1).argmin()])
            leaving = excess / gain + impulse[row]
            impulse = impulse - np.nan_to_num(leaving * way_out / way_out[row])
        return impulse

    def described(self, member: int) -> str:
        """The state at t = 0, as `near` would give it."""
        names, state = self.cycle.declaration.system.compartments, self.orbit.states[:, member, 0]
        parts = [f'"{names[i]}": {state[i]:.6g}' for i in self.unknown if state[i]]
        return "{" + ", ".join(parts[:_MOST_NAMED] + ["..."] * (len(parts) > _MOST_NAMED)) + "}"

    def negative(self) -> str | None:
        """A sentence, if a lone member's orbit leaves the model's domain."""
        if not (is_negative := _negatives(self.orbit)).any():
            return None
        index = is_negative.argmax()
        return (
            f"On the infection-free orbit {self.cycle.declaration.system.compartments[index]} is "
            f"negative, down to {self.orbit.states[index].min():.3g}: more leaves it than it holds."
        )


def _negatives(orbit: Orbit) -> Any:
    """[compartment, member]: whether it is below zero, and should not be."""
    sizes = np.abs(orbit.states).max(axis=2)
    is_negative = orbit.states.min(axis=2) < -_NEGATIVE * sizes
    is_negative &= sizes > _ROUNDING * sizes.max(axis=0)
    is_negative[list(orbit.cycle.declaration.system.signed)] = False
    return is_negative
