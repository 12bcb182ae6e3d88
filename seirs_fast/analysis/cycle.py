"""One period of a model: its length, its pulses, and its delays as numbers.

Arrays here and in the grid have a first axis over the members, of length 1 if they all agree.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from .. import _checks
from .._checks import Floats
from ..engine.seasons import periodic_breaks, rates_own_period
from ..engine.tabulate import Table, density_values, mean_over_pole, tabulate_density
from ..engine.timing import common_period
from ..equations.clockwork import LEVEL, clockwork_of
from ..equations.model import Model, system_of, traced_values
from ..equations.tracing import System
from .declaration import Declaration, declaration_of, parameters_under
from .variants import Variants, once_if_equal, shared

GAUSS_ROOTS, _GAUSS_WEIGHTS = legendre.leggauss(12)
#: Times closer than this share of the period are one time.
RESOLUTION = 1e-10
#: Exponents are capped here, short of overflow.
LARGEST_EXPONENT = 600
_MOST_PULSES = 2000
# An element may be this many times as long as a piece of the forcing in it. Its points then see
# every piece, and it is halved if they must be closer.
_PIECES_IN_AN_ELEMENT = 6
# The Gauss rule integrates this many e-folds of a decay to rounding.
_E_FOLDS_IN_A_PANEL = 4
_MOST_PANELS = 200
# A density's pieces below this share of its mean age only close in on a kink.
_NARROW = 1e-7


def padded(rows: list[Floats]) -> Floats:
    """One array of uneven rows, each of which repeats its last value."""
    result = np.zeros((len(rows), max(map(len, rows))))
    for target, row in zip(result, rows, strict=True):
        target[: len(row)], target[len(row) :] = row, row[-1] if len(row) else 0
    return result


def side_by_side(*arrays: Floats) -> Floats:
    """Join arrays [member or 1, any]."""
    count = max(map(len, arrays))
    return np.hstack([a if len(a) == count else a.repeat(count, axis=0) for a in arrays])


def gauss(young: Floats, old: Floats) -> tuple[Floats, Floats]:
    """Points and weights for the integrals between these ends, along a new last axis."""
    halves = (old - young)[..., None] / 2
    return young[..., None] + halves * (1 + GAUSS_ROOTS), halves * _GAUSS_WEIGHTS


def panels(length: Floats, decay: Floats) -> Floats:
    """Edges over a delay's length, between which a decay is easy to integrate."""
    count = 2 + int(min(np.abs(decay * length).max() / _E_FOLDS_IN_A_PANEL, _MOST_PANELS))
    return (length + 0 * decay)[:, None] * np.linspace(0, 1, count + 1)


def _wide_pieces(table: Table) -> Floats:
    starts, widths = table.edges[:-1], np.diff(table.edges)
    masses = table.masses
    return starts[widths * masses.sum() > _NARROW * masses @ (starts + widths / 2)]


@dataclasses.dataclass(frozen=True, eq=False)
class Delay:
    """A discrete delay has no `edges`. A distributed one has a smooth weight between them."""

    length: Floats
    lags: Floats  # [member, any]: the times after which it repeats a jump
    edges: Floats | None = None
    weight: Callable[[Floats], Floats] = np.ones_like  # of ages [member, any]
    rough: bool = False

    @functools.cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Ages and their weights, both [member, any]."""
        if self.edges is None:
            return self.length[:, None], np.ones((1, 1))
        parts = gauss(self.edges[:, :-1], self.edges[:, 1:])
        ages, weights = (part.reshape(len(part), -1) for part in parts)
        return ages, weights * self.weight(ages)

    @functools.cached_property
    def total(self) -> Floats:
        return self.quadrature[1].sum(axis=1)

    @functools.cached_property
    def moment(self) -> Floats:
        """The total times the mean age at which it reads."""
        return np.multiply(*self.quadrature).sum(axis=1)

    @functools.cached_property
    def reversed(self) -> "Delay":
        """A discrete delay's length into the future."""
        return Delay(-self.length, self.lags)

    def mass(self, growth: Floats) -> Floats:
        """What it reads of exp(growth t) at t = 0."""
        ages, weights = self.quadrature
        return (weights * np.exp(np.minimum(-growth[:, None] * ages, LARGEST_EXPONENT))).sum(axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    variants: Variants
    declaration: Declaration
    period: Floats  # 0 if nothing depends on time
    forcing: Floats  # the rates' own period, or 0
    features: Floats  # [member, any]: the phases of the rates' kinks and brief events
    phases: Floats  # [member, firing]
    firings: list[list[int]]  # for each phase, the trains that fire at it, in order

    @property
    def is_steady(self) -> bool:
        return not self.period[0]

    @functools.cached_property
    def delays(self) -> list[Delay]:
        """One for each of the declaration's lags."""
        by_tap = [self._delay(*tap) for tap in self.declaration.reads.taps]
        return [by_tap[tap] for _, tap in self.declaration.reads.lags]

    @property
    def memory(self) -> Floats:
        """The longest delay."""
        return functools.reduce(np.maximum, (delay.length for delay in self.delays), np.zeros(1))

    def changed(self, **changes: Any) -> "Cycle":
        """Another cycle with these very delays, so that nothing is read through them twice."""
        other = dataclasses.replace(self, **changes)
        vars(other)["delays"] = self.delays
        return other

    def _delay(self, length_node: int, decay_node: int | None, density: int | None) -> Delay:
        graph, parameters = self.declaration.graph, self.variants.parameters
        length = once_if_equal(graph.evaluate([length_node], parameters)[0])
        if decay_node is None or (density is not None and shared(length == 0)):
            return Delay(length, length[:, None])
        decay = once_if_equal(graph.evaluate([decay_node], parameters)[0])
        edges = panels(length, decay)
        if density is None:
            return Delay(length, length[:, None], edges, lambda a: np.exp(-decay[:, None] * a))
        names = parameters_under(graph, [density])
        varies = len(length) > 1 or any(np.ndim(parameters[name]) for name in names)
        members = self.variants.members[: None if varies else 1]
        tables = [
            tabulate_density(graph, density, traced_values(member), float(own))
            for member, own in zip(members, np.broadcast_to(length, len(members)), strict=True)
        ]
        kinks = padded([table.kinks for table in tables])
        edges = np.sort(side_by_side(edges, padded([*map(_wide_pieces, tables)]), kinks))
        lags = side_by_side(length[:, None], kinks)
        values = functools.partial(density_values, graph, density, parameters)
        young = np.where(edges > 0, edges, np.inf).min(axis=1, keepdims=True)
        means = mean_over_pole(values, young, length[:, None])

        def unscaled(ages: Floats) -> Floats:
            is_flat = (ages < young) & ~np.isnan(means)
            return np.where(is_flat, means, values(np.where(is_flat, young, ages.clip(1e-300))))

        total = Delay(length, lags, edges, unscaled).total[:, None]
        if not (total > 0).all():
            raise ValueError(
                "density must have a positive integral over the delay's length, got 0."
            )
        return Delay(
            length,
            lags,
            edges,
            lambda ages: unscaled(ages) * np.exp(-decay[:, None] * ages) / total,
            any(table.rough_at_zero for table in tables),
        )


def cycle_of(variants: Variants, counting: bool = False) -> Cycle:
    """Unless `counting`, the cycle is that of the model without its counters."""
    if variants.varied:
        system_of(variants.model).check_bounds(variants.parameters)
    return cycle_under(variants, declaration_of(system_of(variants.model), counting))


def cycle_under(variants: Variants, declaration: Declaration) -> Cycle:
    system, title = declaration.system, f"{type(variants.model).__name__} has no periodic orbit"
    if any(train.at for train in system.pulses):
        raise ValueError(
            f"{title}: a pulse follows a calendar. Use every= for a repeating campaign."
        )
    has_dates = system.switch_times or any(own.clock.every is None for own in system.calendars)
    if has_dates or (system.irregularity and clockwork_of(system).changing):
        raise ValueError(
            f"{title}: sf.piecewise switches a rate, or data or a test of t do, and that never "
            "repeats. Study each regime as a model of its own, or give every=."
        )
    forcing = np.zeros(1)
    if declaration.depends_on_time:
        forcing = once_if_equal([_rates_period(title, system, m) for m in variants.members])
    nodes = [n for train in system.pulses for n in (train.every, train.first) if n is not None]
    timing = side_by_side(
        forcing[:, None],
        *(once_if_equal(v)[:, None] for v in system.graph.evaluate(nodes, variants.parameters)),
    )
    periods, phases, firings = zip(
        *(_schedule(title, *row) for row in timing.tolist()), strict=True
    )
    shared([firings.index(own) for own in firings])
    period, times = np.array(periods), np.array(phases)
    shared(times[:, :1] == 0)
    features = _features(variants, declaration, forcing, period)
    return Cycle(variants, declaration, period, forcing, features, times, firings[0])


def _rates_period(title: str, system: System, model: Model) -> float:
    if model.period is not None:
        return _checks.positive("period", model.period)
    if system.calendars and (period := rates_own_period(system, traced_values(model))) < math.inf:
        return period
    raise ValueError(
        f"{title}: its rates depend on t. If they repeat, give it a `period` property."
    )


def _features(
    variants: Variants, declaration: Declaration, forcing: Floats, period: Floats
) -> Floats:
    """Refuses a `period` that the rates do not have."""
    if not forcing[0]:
        return np.zeros((1, 0))
    names, count = sorted(shaping_parameters(declaration.system)), len(variants)
    known: dict[tuple[float, ...], Floats] = {}
    rows = []
    for member, population, season, whole in zip(
        variants.members,
        variants.populations.tolist(),
        np.broadcast_to(forcing, count).tolist(),
        np.broadcast_to(period, count).tolist(),
        strict=True,
    ):
        values = {**traced_values(member), LEVEL: population}
        key = (season, whole, *(values[name] for name in names))
        if key not in known:
            breaks = _thinned(
                *periodic_breaks(declaration.system, values, population, season), season
            )
            known[key] = (breaks + season * np.arange(round(whole / season))[:, None]).ravel()
        rows.append(known[key])
    return padded(rows[: 1 if len(known) == 1 else None])


def _thinned(kinks: Floats, edges: Floats, period: float) -> Floats:
    """The kinks, and enough of the edges that every piece between them holds an element's point."""
    kept, shortest, is_kink = [0.0], math.inf, set(kinks.tolist())
    for start, end in itertools.pairwise(np.unique([0, *kinks, *edges, period]).tolist()):
        shortest = min(shortest, end - start)
        if start > kept[-1] and (
            start in is_kink or end - kept[-1] > _PIECES_IN_AN_ELEMENT * shortest
        ):
            kept.append(start)
            shortest = end - start
    return np.array(kept if len(kinks) or len(edges) else [])


@functools.lru_cache(maxsize=64)
def shaping_parameters(system: System) -> set[str]:
    """Those that can move an event in time. A plain wave's amplitude and phase cannot."""
    clockwork = clockwork_of(system)
    roots = [*clockwork.frequencies, *clockwork.changing, *(s.node for s in clockwork.shapes)]
    for clock, points, _ in system.calendars:
        roots += [
            node
            for node in (*clock, *(points if isinstance(points, tuple) else ()))
            if node is not None
        ]
    return parameters_under(clockwork.graph, roots)


def _schedule(
    title: str, forcing: float, *timing: float
) -> tuple[float, list[float], list[list[int]]]:
    """The period, phases and firings of one member, from each train's interval and first time."""
    periods = [*timing[::2]] + [forcing] * bool(forcing)
    period = common_period(periods) if periods else 0.0
    if periods and period > _MOST_PULSES * min(periods):
        listed = " and ".join(f"{period:.12g}" for period in periods)
        raise ValueError(f"{title}: the periods {listed} have no small common multiple.")
    near = RESOLUTION * period
    times = sorted(
        ((math.fmod(first, every) + k * every + near) % period - near, train)
        for train, (every, first) in enumerate(zip(timing[::2], timing[1::2], strict=True))
        for k in range(round(period / every))
    )
    phases: list[float] = []
    firings: list[list[int]] = []
    for phase, train in times:
        if not phases or phase - phases[-1] > near:
            phases.append(phase if phase > near else 0.0)
            firings.append([])
        firings[-1].append(train)
    return period, phases, [sorted(fired) for fired in firings]
