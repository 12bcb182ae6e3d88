"""Whether the infection-free orbit is stable: against an infection, and without one."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import Floats
from ..compiler.program import closure
from ..equations.graph import compartments_under
from ..equations.model import Model
from .block import Block
from .cycle import Delay, side_by_side
from .declaration import parameters_under
from .floquet import floquet
from .free_state import FreeState
from .grid import Grid, OutOfReach, echoes
from .invasion import GENERIC, Equations, Factor, Group
from .linearise import Linear
from .orbit import Orbit
from .spectra import abscissa, has_one_sign
from .stays import Stay, find_stays
from .steady import masses, steady_matrix
from .variants import Unlike, shared

#: Growth by less than this share in a period is the error of a neutral direction.
_NEUTRAL = 1e-6
#: For the orbit's own modes: the degree, the e-folds or radians in an element, the most parts.
_DEGREE, _TURN_IN_AN_ELEMENT, _MOST_PARTS = 10, 4.0, 64
#: An R0 that changes by more than this share with the open totals depends on them.
_SAME_R0 = 1e-6
#: Slopes agree to this share. Any power of a trace of infection that a model may hold is less.
_SAME_SLOPE, _TRACE = 1e-9, 1e-150


def check_has_infection(model: Model) -> None:
    if not (model.infectious and model.transmission):
        raise ValueError(
            f"{type(model).__name__} declares no infection, so it has no R0. A threshold needs "
            '`infectious = ("I",)` and `transmission = ("beta",)`. '
            "infection_free() gives its periodic orbit."
        )


def loops(links: Any, wanted: list[int]) -> list[list[int]]:
    """The sets of compartments that all act on one another, among those that act on the wanted."""
    upstream = sorted(closure(wanted, [set(np.flatnonzero(row).tolist()) for row in links]))
    if len(upstream) == 1:
        return [upstream]
    reach = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach.astype(np.float32) @ reach > 0
    groups = {tuple(np.flatnonzero(row).tolist()) for row in (reach & reach.T)[upstream]}
    return [list(group) for group in sorted(groups)]


def _is_not_sum(totals: Floats, terms: Floats) -> Any:
    """For each row of terms [row, term, member, point]."""
    sizes = np.abs(terms).sum(axis=1).max(axis=2, keepdims=True)
    return (np.abs(totals - terms.sum(axis=1)) > _SAME_SLOPE * sizes).any(axis=(1, 2))


class Invasion:
    """The blocks that hold or feed the infectious class. One that only follows has no say."""

    def __init__(self, free: FreeState) -> None:
        self.free, orbit, variants = free, free.orbit, free.cycle.variants
        infected, system = free.support.infected, free.cycle.declaration.system
        lags = orbit.equations.lags_of(infected)
        active = variants.transmitting(GENERIC)
        whole = orbit.linearised(infected, lags, active)
        if len(variants) > 1:  # an empty population cuts a link, and with it a block
            entries = [np.any(part, axis=3).reshape(-1, len(variants)) for part in whole]
            shared(np.vstack(entries).T)
        groups = loops(whole.links(), [infected.index(index) for index in system.infectious])
        rows = sorted(row for group in groups for row in group)
        if not all(
            np.isfinite(part).all()
            for part in whole.part(
                rows, np.flatnonzero(whole.outer[:, rows].any(axis=(1, 2, 3))).tolist()
            )
        ):
            raise self._no_slope()
        self._lags, self._capped = lags, set[int]()
        if orbit.equations.has_kinks:
            # A lag that can fall, as that of I - Q can, is tried falling.
            signs = np.where((whole.inner < 0).any(axis=(1, 2, 3)), -1, whole.nonzero()[2].any(1))
            rising = np.ones((len(infected), 1, 1))
            self._capped = self._bent(orbit, active, rising, signs[:, None, None])
            self._capped &= {infected[row] for row in rows}
        stays = self._stays(orbit, lags, whole, rows)
        self.stays = [infected[stay.compartment] for stay in stays]
        maps = [node for train in system.pulses for _, node in train.updates]
        if not compartments_under(system.graph, maps).isdisjoint(infected):
            self._check_pulses(whole, rows)
        is_fixed = parameters_under(system.graph, maps).isdisjoint(variants.model.transmission)

        def jumps(group: list[int], factor: Factor) -> Floats:
            if is_fixed:
                return whole.jumps[np.ix_(group, group)]
            parameters = variants.transmitting(factor, [infected[row] for row in group])
            return orbit.jumps(infected, parameters)[np.ix_(group, group)]

        self._parts: list[Equations] = []
        for group in groups:
            own = [lags[k] for k in whole.part(group, range(len(lags))).acting_lags()]
            within = [
                dataclasses.replace(stay, compartment=group.index(stay.compartment))
                for stay in stays
                if stay.compartment in group
            ]
            members = Group([infected[row] for row in group], own, functools.partial(jumps, group))
            self._parts.append(Equations([members], orbit.delays(own), within))
        self.groups = [part.groups[0].compartments for part in self._parts]
        alike: dict[object, list[int]] = {}
        for index, part in enumerate(self._parts):
            stay_rows = tuple(stay.compartment for stay in part.stays)
            key = index if len(variants) > 1 else (len(self.groups[index]), stay_rows, *part.delays)
            alike.setdefault(key, []).append(index)
        self._blocks = [(indices, self._block(indices)) for indices in alike.values()]

    def _block(self, indices: list[int]) -> Block:
        groups = [self._parts[index].groups[0] for index in indices]
        return Block(self.free.orbit, dataclasses.replace(self._parts[indices[0]], groups=groups))

    def each(self, value: Callable[[Block], Floats]) -> Floats:
        """[group, member]. Groups that turn out to need different treatment get a block each."""
        values = np.empty((len(self.groups), len(self.free.cycle.variants)))
        pending, self._blocks = self._blocks, []
        while pending:
            indices, block = pending.pop()
            try:
                values[indices] = value(block).reshape(len(indices), -1)
                self._blocks.append((indices, block))
            except (Unlike, OutOfReach):
                if len(indices) == 1:
                    raise
                pending += [([index], self._block([index])) for index in indices]
        return values

    def _stays(self, orbit: Orbit, lags: list[int], whole: Linear, rows: list[int]) -> list[Stay]:
        variants, infected = orbit.cycle.variants, self.free.support.infected
        if not lags:
            return []
        quiet = variants.transmitting(0.0)
        if off := [
            name for name in variants.model.transmission if not np.any(variants.parameters[name])
        ]:
            whole = orbit.linearised(
                infected, lags, {**variants.parameters, **dict.fromkeys(off, 1.0)}
            )
        return find_stays(
            orbit.grid,
            orbit.delays(lags),
            lambda: orbit.linearised(infected, lags, quiet),
            whole,
            rows,
        )

    def _bent(
        self, orbit: Orbit, parameters: Mapping[str, Any], states: Floats, read: Floats
    ) -> set[int]:
        """The infected whose slopes do not add up as their `states` and lags move together.

        At zero, those of max(0, I - Q) in I alone and in Q alone do not.
        """
        infected, lags, size = self.free.support.infected, self._lags, len(orbit.states)
        moves = np.zeros((size + len(orbit.cycle.delays), *states.shape[1:]))
        # An empty healthy compartment can be the other side, and must change nothing.
        moves[:size][~orbit.states.any(axis=(1, 2))] = 0.5
        moves[infected], moves[size:][lags] = states, read
        at = orbit.point(infected, parameters)
        now, outer, inner = orbit.equations.slopes(infected, lags, at)
        rates, channels = np.split(orbit.equations.along(infected, lags, moves, at), [len(now)])
        differs = _is_not_sum(rates, np.hstack([now * states, outer.swapaxes(0, 1) * read]))
        differs |= outer[_is_not_sum(channels, inner * states)].any(axis=(0, 2, 3))
        return {infected[row] for row in np.flatnonzero(differs)}

    def _is_linear_along_mode(self, index: int, ratio: Floats, growth: Floats) -> bool:
        """Whether a group's own mode keeps to the side of each cap that its slopes are from."""
        variants, group, infected = (
            self.free.cycle.variants,
            self.groups[index],
            self.free.support.infected,
        )
        shared(np.arange(len(variants)))
        if not np.isfinite([np.log(ratio), growth]).all():
            return False
        if (found := self._block([index]).mode(ratio, growth)) is None:
            return False
        grid, mode = found
        orbit, parameters = self.free.orbit.on(grid), variants.transmitting(1 / ratio, group)
        # Other compartments count as large, and a trough as much as a peak.
        level = np.abs(mode).max(axis=0)
        states = np.array([mode[group.index(i)] if i in group else level for i in infected])
        channels = (orbit.linearised(infected, self._lags, parameters).inner * states).sum(axis=1)
        for channel, delay in zip(channels, orbit.delays(self._lags), strict=True):
            channel[:] = grid.read(delay, channel, growth.item())
        bent = self._bent(orbit, parameters, states / level, channels / level)
        return has_one_sign(mode.reshape(1, -1)).item() and bent.isdisjoint(group)

    def _check_caps(self, ratios: Floats, growths: Floats) -> None:
        for index, group in enumerate(self.groups):
            capped = self._capped.intersection(group)
            if capped and not self._is_linear_along_mode(index, ratios[index], growths[index]):
                name = self.free.cycle.declaration.system.compartments[min(capped)]
                raise ValueError(
                    f"R0 is undefined for this {self.free.support.title}: the rate of {name} has a "
                    "minimum or maximum whose sides are equal without infection, so it is not "
                    "linear in a small one. Write the side that holds while infection is rare."
                )

    def _check_pulses(self, whole: Linear, rows: list[int]) -> None:
        """They must act on a trace of infection as on none, which a test of I > 0 does not."""
        free, infected = self.free, self.free.support.infected
        states = free.orbit.states.copy()
        states[infected] = _TRACE * np.linspace(1, 2, len(infected))[:, None, None]
        seeded, square = free.orbit.with_states(states), np.ix_(rows, rows)
        jumps = seeded.jumps(infected, free.cycle.variants.transmitting(GENERIC))
        for one, other in (
            (jumps[square], whole.jumps[square]),
            (seeded.after_pulses()[free.unknown], free.orbit.after_pulses()[free.unknown]),
        ):
            if (np.abs(one - other) > _SAME_SLOPE * (1 + np.abs(other))).any():
                raise ValueError(
                    f"R0 is undefined for this {free.support.title}: a pulse switches exactly at "
                    "zero infection, as with a test of I > 0, so it is not linear in a small one. "
                    "Write the side that holds while infection is rare."
                )

    def _no_slope(self) -> ValueError:
        free, title = self.free, self.free.support.title
        names = free.cycle.declaration.system.compartments
        seeds, totals, _ = free.support.sources
        levels = np.abs(free.orbit.states).max(axis=2).min(axis=1)
        empty = [i for i, reach in seeds.items() if not levels[list(reach)].any()]
        if empty := empty + [index for index in totals if not levels[index]]:
            cause = (
                "Give it in near, since what near leaves out is 0."
                if free.near is not None and not free.near[empty[0]]
                else "Without infection that population dies out, or grows or shrinks for ever."
            )
            return ValueError(
                f"R0 is undefined for this {title}: the incidence divides by a population that is "
                f"empty in the infection-free state, where {names[empty[0]]} = 0. {cause}"
            )
        return ValueError(
            f"R0 is undefined for this {title}: the incidence has no finite slope "
            "at zero infection, as with I**l for l < 1."
        )

    @functools.cached_property
    def ratios(self) -> Floats:
        """Each group's R0."""
        ratios = self.each(lambda block: block.R0)
        self._check_caps(ratios, np.zeros_like(ratios))
        return ratios

    def growth_rates(self) -> Floats:
        rates = self.each(lambda block: block.growth_rate)
        self._check_caps(np.ones_like(rates), rates)
        return rates

    def rough_R0(self) -> float:
        """A lone member's: exact near 1, and on the right side of it elsewhere, for far less."""
        rough = self.ratios if self._capped else self.each(Block.rough_R0)
        known = np.nan_to_num(rough, posinf=np.inf).max()
        return float(self.ratios.max() if known < 1 and np.isnan(rough).any() else known)

    def depends_on_open_totals(self) -> Any:
        """For each member, whether any block's R0 would differ with other totals."""
        everyone = np.ones(len(self.free.cycle.variants), bool)
        if (other := self.free.other_choice) is None:
            return ~everyone
        try:
            ratios = Invasion(other).ratios
        except ValueError:
            shared(np.arange(len(everyone)))
            return everyone
        if ratios.shape != self.ratios.shape:
            return everyone
        return ~np.isclose(self.ratios, ratios, rtol=_SAME_R0, atol=0).all(axis=0)

    @property
    def shapes_the_orbit(self) -> bool:
        """Whether transmission parameters also act on the orbit, or on a delay."""
        free, transmission = self.free, self.free.cycle.variants.model.transmission
        in_delays = free.cycle.declaration.timing_parameters.intersection(transmission)
        return bool(in_delays or free.support.driven.intersection(free.unknown))


def own_growth(free: FreeState) -> Floats:
    """How fast a disturbance without infection grows: 0 if none does, NaN if that is unknown."""
    orbit, rows = free.orbit, free.unknown
    growth, lags = np.zeros(len(free.cycle.variants)), orbit.lags_of(rows)
    whole = free.linear
    if not rows or _cannot_grow(orbit.grid, whole, orbit.delays(lags)):
        return growth
    for group in loops(whole.links(), list(range(len(rows)))):
        own = whole.part(group, range(len(lags))).acting_lags()
        linear, own_lags = whole.part(group, own), [lags[k] for k in own]
        if not _cannot_grow(orbit.grid, linear, orbit.delays(own_lags)):
            try:
                growth = np.maximum(growth, _growth(orbit, rows, group, own_lags, linear))
            except OutOfReach:
                shared(np.arange(len(growth)))
                growth = np.where(growth > 0, growth, np.nan)
    return growth


def _column_sums(grid: Grid, linear: Linear, delays: list[Delay]) -> tuple[Floats, Floats]:
    """Bounds on how fast each compartment adds to the sum of all: at once, and through delays."""
    now, outer, inner, _ = linear
    own = np.einsum("iimp->imp", now)
    spread = np.abs(outer).max(axis=3).sum(axis=1) * np.abs(masses(delays))
    return np.abs(now).sum(axis=0) + own - np.abs(own), np.einsum(
        "lm,limp->imp", spread, np.abs(inner)
    )


def _cannot_grow(grid: Grid, linear: Linear, delays: list[Delay]) -> bool:
    """A cheap proof, which covers flows that only move people or remove them."""
    rates = np.add(*_column_sums(grid, linear, delays)).max(axis=0)
    kicks = np.log(np.abs(linear.jumps).sum(axis=0).max(axis=0))
    if delays:
        rates, kicks = rates.clip(0), kicks.clip(0)
    own = np.abs(linear.now).max(axis=(0, 1, 3)) if grid.cycle.is_steady else 1 / grid.period
    return bool((grid.mean(rates) + kicks.sum(axis=1) / grid.period <= 1e-12 * own).all())


def _growth(
    orbit: Orbit, rows: list[int], group: list[int], lags: list[int], linear: Linear
) -> Floats:
    grid, delays = orbit.grid, orbit.delays(lags)
    if not all(np.isfinite(part).all() for part in linear):
        raise OutOfReach
    own_rates = np.abs(np.einsum("iimp->imp", linear.now))
    if orbit.cycle.is_steady and not delays:
        growth = abscissa(steady_matrix(grid, linear, []))
        return np.where(growth > _NEUTRAL * 1e-2 * own_rates.max(axis=(0, 2)), growth, 0)
    # Radau's rule damps what it does not resolve, so elements must follow any mode that may grow.
    matrices = linear.now.transpose(2, 3, 0, 1)
    values = (
        np.linalg.eigvals(matrices[:, :: grid.shape[1]])
        if len(group) > 1
        else matrices[:, :: grid.shape[1], 0]
    )
    pace = np.maximum(values.real, np.abs(values.imag)).max(axis=2).clip(0)
    returns = np.abs(linear.outer * linear.inner).sum(axis=1).max(axis=2)
    pace += (returns * np.abs(masses(delays))).sum(axis=0)[:, None]
    parts = np.ceil((2 * grid.halves * pace).max(axis=0) / _TURN_IN_AN_ELEMENT).clip(1, _MOST_PARTS)
    breaks = side_by_side(grid.split(parts.astype(np.int64)).edges, echoes(orbit.cycle, delays, 1))
    grid = Grid.over(orbit.cycle, grid.period, breaks, _DEGREE)
    linear = orbit.on(grid).linearised(rows, lags).part(group, range(len(lags)))
    growth = floquet(grid, delays, linear, is_positive=False).exponent(
        linear, np.zeros(1), range(linear.now.shape[2])
    )
    return np.where(growth * grid.period > _NEUTRAL, growth, 0)


def instability(free: FreeState, member: int, growth: float) -> str:
    """A sentence on a growth from `own_growth` that is not 0."""
    if np.isnan(growth):
        return "The infection-free orbit's own stability could not be tested."
    return (
        f"The infection-free orbit through {free.described(member)} is unstable even without "
        f"infection: a disturbance grows at the rate {growth:.3g}, so the population does not stay "
        "there. If it has another state, choose that with near."
    )
