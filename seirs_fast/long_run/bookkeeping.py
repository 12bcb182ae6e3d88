"""The modes that come from how a model keeps its books, and say nothing about its fate.

Let Q be a sum of compartments, plus those who are on their way into it through delays. If the
equations make Q' = -rate Q whatever the state, they have the mode exp(-rate t). At the rate 0 that
is a conserved total. Where Q reads the past, it is the error of a start that the past does not
imply. Such sums are the null vectors of the derivatives at a few arbitrary states. A cap may hide a
flow from those, or add one that the solution never meets, so totals are tried near it as well.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import Floats
from ..analysis.cycle import Cycle, Delay, gauss
from ..analysis.declaration import Declaration
from ..analysis.linearise import Point, linearise
from ..analysis.stays import yet_to_leave
from ..engine.seasons import rates_own_period

#: The states tried. They spread over a factor of 30, to meet both sides of most kinks.
_TRIALS, _SPREAD = 8, 30.0
#: Those near the solution are this share off it, where a fold has a null vector of its own.
_NEAR = 1e-3
#: Further trials, for brief events in time, may fill a table of slopes with so many numbers.
_MOST_SLOPES = 4e6
#: Flows cancel if less than this share of them is left. A density's quadrature sets the first.
_CANCELS, _ROUNDING = 1e-10, 1e-13
#: Lags at this share of their size carry no flow, and still have ratios.
_NO_FLOW = 1e-90
_ROUNDS, _PANELS = 50, 32

#: Each is [row, any]: what a state does to the rates at once and through each delay, and pulses.
_Slopes = tuple[Floats, dict[Delay, Floats], Floats]


def _arbitrary(count: int, *shape: int) -> Floats:
    return np.random.default_rng(0).random((*shape, 1, count))


def extremes_of(states: Floats) -> Floats:
    """Of states [compartment, any], those at which some compartment is least or greatest."""
    return states[:, np.unique([states.argmin(axis=1), states.argmax(axis=1)])]


def _null_vectors(net: Floats, gross: Floats) -> Floats:
    """The rows c with c net = 0. `gross` are the sizes of the terms in each entry."""
    is_used = gross.any(axis=0) & np.isfinite(gross).all(axis=0)
    net, gross = (part[:, is_used] / gross[:, is_used].max(axis=0) for part in (net, gross))
    units = gross.max(axis=1, initial=0)
    units[units == 0] = 1
    padded = np.hstack([net / units[:, None], np.zeros((len(net), len(net)))])
    vectors, values, _ = np.linalg.svd(padded, full_matrices=False)
    return vectors.T[values < _CANCELS] / units


def reduced(vectors: Floats, order: Sequence[int]) -> Floats:
    """A basis in which each has its own 1 in one of these columns. The rest of the span is lost."""
    pending, found = [row / np.abs(row).max() for row in vectors], list[Floats]()
    for column in order:
        sizes = [abs(row[column]) for row in pending]
        if max(sizes, default=0) > _CANCELS**0.5:
            pivot = pending.pop(int(np.argmax(sizes)))
            pivot = pivot / pivot[column]
            pending, found = ([r - r[column] * pivot for r in rows] for rows in (pending, found))
            found.append(pivot)
    basis = np.array(found).reshape(-1, vectors.shape[1])
    return np.where(np.abs(basis) > _CANCELS, basis, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Books:
    declaration: Declaration
    parameters: Mapping[str, Any]
    delays: Sequence[Delay]
    sizes: Floats  # of the compartments, roughly
    visited: Floats | None  # [compartment, any]: states of the solution, if they are known
    season: float  # a span of time in which the rates show what they do
    events: Floats  # the times at which they switch, or do something brief
    empty: tuple[int, ...] = ()  # compartments that stay at zero
    since: float = 0.0  # where the season starts, if the rates do not repeat
    _frozen: dict[tuple[int, ...], Floats] = dataclasses.field(default_factory=dict, init=False)

    def under(self, cycle: Cycle) -> "Books":
        parameters, events = cycle.variants.parameters, cycle.features[0]
        return dataclasses.replace(self, parameters=parameters, delays=cycle.delays, events=events)

    @functools.cached_property
    def taps(self) -> dict[Delay, list[int]]:
        taps: dict[Delay, list[int]] = {}
        for lag, delay in enumerate(self.delays):
            taps.setdefault(delay, []).append(lag)
        return taps

    @property
    def _people(self) -> list[int]:
        return [index for index in self.declaration.system.people if index not in self.empty]

    def channels(self, states: Floats) -> Floats:
        lags = range(len(self.delays))
        return linearise(self.declaration).channels(lags, Point(self.parameters, states))

    @functools.cached_property
    def _times(self) -> Floats:
        """Arbitrary ones, one between any two events, and each a delay earlier."""
        times = self.season * _arbitrary(_TRIALS)[0]
        if len(self.events):
            edges = np.unique([0, *self.events[self.events < self.season], self.season])
            ages = np.array([0, *(delay.length.item() for delay in self.taps)])
            between = ((edges[:-1] + edges[1:]) / 2 - ages[:, None]) % self.season
            times = np.append(times, between)
        return self.since + times[: max(_TRIALS, int(_MOST_SLOPES / self.declaration.size**2 / 2))]

    @functools.cached_property
    def _far_and_near(self) -> Point:
        """Two members: arbitrary states, and ones near the solution's extremes."""
        sizes = np.where(self.sizes > 0, self.sizes, self.sizes.max() or 1.0)
        # A compartment that has all but vanished would hide its flows in the others' rounding.
        sizes = np.maximum(sizes, _CANCELS**0.25 * sizes.max())
        sizes[list(self.empty)] = 0
        chances = _arbitrary(len(self._times), 1 + len(self.taps), len(sizes))
        far = sizes[:, None, None] * _SPREAD ** (chances - 0.7)
        extremes = sizes[:, None] if self.visited is None else extremes_of(self.visited)
        near = extremes[:, None, np.linspace(0, extremes.shape[1] - 1, far.shape[3]).astype(int)]
        near = np.where(near * far == 0, far, near * (1 + _NEAR * (chances - 0.5)))
        now, *earlier = np.concatenate([far, near], axis=2)
        # Delays that are alike read the same past, even if they were written apart.
        keys = [b"".join(part.tobytes() for part in delay.quadrature) for delay in self.taps]
        lags = {
            lag: self.channels(earlier[keys.index(key)])[lag] * delay.total
            for (delay, own), key in zip(self.taps.items(), keys, strict=True)
            for lag in own
        }
        return Point(self.parameters, now, self._times[None], lags)

    @functools.cached_property
    def _trials(self) -> Point:
        at = self._far_and_near
        return at._replace(states=at.states[:, :1], lags={k: v[:1] for k, v in at.lags.items()})

    @functools.cached_property
    def _both_slopes(self) -> list[_Slopes]:
        """At the far trials, and at the near ones."""
        equations, at, rows = linearise(self.declaration), self._far_and_near, self._people
        now, _, inner = equations.slopes(rows, range(len(self.delays)), at)
        channels, later = self.channels(at.states), {}
        for delay, own in self.taps.items():
            lags = {**at.lags, **{lag: channels[lag] for lag in own}}
            due = Point(self.parameters, at.states[..., ::-1], at.times + delay.length, lags)
            outer = equations.slopes(rows, own, due)[1]
            later[delay] = np.einsum("limk,ljmk->ijmk", outer, inner[own])
        kicks = [
            (equations.pulse_slopes(train, rows, at) - np.eye(len(rows))[..., None, None])
            for train in range(len(self.declaration.system.pulses))
        ]
        pulses = np.hstack([now[:, :0], *kicks])
        return [
            (
                now[:, :, m].reshape(len(rows), -1),
                {delay: part[:, :, m].reshape(len(rows), -1) for delay, part in later.items()},
                pulses[:, :, m].reshape(len(rows), -1),
            )
            for m in range(2)
        ]

    @property
    def _slopes(self) -> _Slopes:
        return self._both_slopes[0]

    def _balance(self, slopes: _Slopes, rate: float, at_once: bool) -> tuple[Floats, Floats]:
        now, later, pulses = slopes
        terms = [now, rate * np.eye(len(now)).repeat(len(self._times), axis=1)]
        terms += [delay.mass(np.array([-rate])) * part for delay, part in later.items()]
        others = [pulses, *(later.values() if at_once else ())]
        net = np.hstack([np.sum(terms, axis=0), *others])
        return net, np.hstack([np.abs(terms).sum(axis=0), *map(np.abs, others)])

    def _sums(self, rate: float, at_once: bool = False) -> Floats:
        """[sum, person]: those that fade at this rate. If `at_once`, only those without delays."""
        return _null_vectors(*self._balance(self._slopes, rate, at_once))

    def _widened(self, sums: Floats) -> Floats:
        result = np.zeros((len(sums), self.declaration.size))
        result[:, self._people] = sums
        return result

    def _is_within_kinks(self) -> Any:
        """By far trial: whether it is on a side of each kink that the solution meets."""
        equations = linearise(self.declaration)
        if self.visited is None or not equations.has_kinks:
            return np.ones(len(self._times), bool)
        states = extremes_of(self.visited)[..., None].repeat(len(self._times), axis=2)
        lags = {k: own * self.delays[k].total for k, own in enumerate(self.channels(states))}
        points = self._trials, Point(self.parameters, states, self._times[None], lags)
        far, met = (np.less(*equations.kinks(at)) for at in points)
        met = met.reshape(len(met), -1, 1)
        return (far == met).any(axis=1).all(axis=0)

    @functools.cached_property
    def _constant_sums(self) -> Floats:
        (far, usual), (near, gross) = (self._balance(s, 0.0, False) for s in self._both_slopes)
        counts = np.resize(self._is_within_kinks(), far.shape[1])
        # The slopes of a compartment that has all but vanished are no finer than usual.
        gross = np.hstack([usual, np.maximum(gross, usual)])
        sums = _null_vectors(np.hstack([np.where(counts, far, 0), near]), gross)
        # What is fed needs a way out, and the solution may pass a kink between its extremes.
        if len(sums) and not counts.all() and self._is_fed(self._widened(sums)):
            return _null_vectors(np.hstack([far, near]), gross)
        return sums

    def _growths(self, at: Point) -> tuple[Floats, Floats]:
        """[member, time]: the whole population's rate per head, and the size of its terms."""
        rates = linearise(self.declaration).rates(self._people, at)
        whole = at.states[self._people].sum(axis=0)
        return rates.sum(axis=0) / whole, np.abs(rates / whole).sum(axis=0)

    @functools.cached_property
    def factors(self) -> Floats:
        """By which each pulse multiplies the whole population. NaN if that depends on the state."""
        gains = self._slopes[2].sum(axis=0).reshape(-1, len(self._people) * len(self._times))
        return np.where(np.ptp(gains, axis=1) <= _CANCELS, 1 + gains[:, 0], np.nan)

    @functools.cached_property
    def breathes(self) -> bool:
        """Whether the population changes per head with the date alone, and by nothing in all."""
        system, at, span = self.declaration.system, self._far_and_near, self.season or 1.0
        is_dated = np.array([bool(train.at) for train in system.pulses], bool)
        swings = self.season or (np.abs(self.factors - 1) > _CANCELS).any()
        repeats = (np.abs(self.factors[is_dated] - 1) <= _CANCELS).all()
        if not (swings and repeats) or system.scale_free or len(self._constant_sums):
            return False
        (far, near), gross = self._growths(at)
        if not np.abs(far - near).max() <= _CANCELS * gross.max():
            return False
        if self.since and (waves := rates_own_period(system, self.parameters)) < np.inf:
            span = waves  # the births may repeat though other rates do not
        edges = np.union1d(np.linspace(0, span, 2 * _PANELS + 1), self.events[self.events < span])
        times, weights = map(np.ravel, gauss(edges[:-1], edges[1:]))
        states = at.states[:, :1, :1].repeat(len(weights), axis=2)
        lags = {lag: value[:1, :1] for lag, value in at.lags.items()}
        growths, gross = self._growths(
            Point(self.parameters, states, self.since + times[None], lags)
        )
        intervals = [train.every for train in system.pulses if train.every is not None]
        factors = self.factors[~is_dated]
        kicks = span * np.log(factors) / system.graph.evaluate(intervals, self.parameters)
        is_balanced = abs(growths[0] @ weights + kicks.sum()) <= _CANCELS * gross[0] @ weights
        return is_balanced and not self._is_fed(self._widened(np.ones((1, len(self._people)))))

    @functools.cached_property
    def totals(self) -> Floats:
        """[total, compartment]: the sums that are conserved, at least from period to period."""
        whole = np.ones((1, len(self._people)))
        return self._widened(whole if self.breathes else self._constant_sums)

    def frozen(self, rows: Sequence[int]) -> Floats:
        """Further totals, of which only empty compartments change any: the recovered, say."""
        empty = tuple(sorted(set(self._people) - set(rows)))
        if empty not in self._frozen:
            always = reduced(self.totals, rows)
            here = reduced(dataclasses.replace(self, empty=empty).totals, rows) if empty else always
            # Each of a reduced basis is known by its first compartment.
            taken = [np.flatnonzero(total[rows])[0] for total in always]
            self._frozen[empty] = here[[np.flatnonzero(t[rows])[0] not in taken for t in here]]
        return self._frozen[empty]

    def delays_of(self, index: int) -> list[Delay]:
        row = self._people.index(index)
        return [delay for delay, part in self._slopes[1].items() if part[row].any()]

    def death_rate(self, index: int) -> float:
        """What is left of a compartment's own slope without its inflow from itself.

        Infection varies with the state, and so shows in a regression. Births do not.
        """
        (now, later, _), row = self._slopes, self._people.index(index)
        count = len(self._times)
        own = row, slice(row * count, (row + 1) * count)
        slopes, returns = now[own], {delay: part[own] for delay, part in later.items()}
        varying = [r for r in returns.values() if np.ptp(r) > _CANCELS * np.abs(r).max()]
        fixed = {d: r[0] for d, r in returns.items() if r[0] and not any(r is v for v in varying)}
        rate = slope = -slopes[0]
        if varying and np.isfinite([slopes, *varying]).all():
            terms = np.array([np.ones(count), *(r / np.abs(r).max() for r in varying)]).T
            rate = slope = -np.linalg.lstsq(terms, slopes, rcond=_CANCELS)[0][0]
        for _ in range(_ROUNDS * bool(fixed)):
            rate = slope - sum(size * d.mass(np.array([-rate])).item() for d, size in fixed.items())
        return float(rate) if abs(rate) > _ROUNDING * np.abs(slopes).max() else 0.0

    @functools.cached_property
    def fading(self) -> list[tuple[float, Floats]]:
        """Rates above 0, each with the sums [sum, compartment] that only bookkeeping excites."""
        system, later = self.declaration.system, self._slopes[1]
        rests = [i for i, node in system.implied if "state" in system.graph.inputs[node]]
        rates: list[float] = []
        for row, index in enumerate(self._people):
            if any(part[row].min() < 0 for part in later.values()):
                rate = self.death_rate(index)
            elif index in rests:  # it is what the others leave of a total, which deaths restore
                rate = -float(self._slopes[0][:, row * len(self._times)].sum())
            else:
                continue
            if 0 < rate < np.inf and not np.isclose(rate, rates, rtol=_CANCELS**0.5, atol=0).any():
                rates.append(rate)
        found = []
        for rate in rates:
            sums = self._widened(self._sums(rate))
            if len(sums):
                plain = self._widened(self._sums(rate, at_once=True))
                count = len(sums) - len(plain) + len(reduced(plain, rests))
                found.append((rate, sums[:count]))
        return found

    def is_stay(self, index: int) -> bool:
        """Whether the compartment holds just those who entered within its delays."""
        if not (self.delays_of(index) and 0 <= (rate := self.death_rate(index)) < np.inf):
            return False
        others = [row for row, own in enumerate(self._people) if own != index]
        is_alone = len(sums := self._sums(rate)) > len(reduced(sums, others))
        return is_alone and not self._is_fed(np.eye(self.declaration.size)[[index]])

    def from_outside(self, times: Floats) -> tuple[Floats, Floats]:
        """What comes whatever the state: by the rates [compartment, time], and by each pulse."""
        equations, nobody = linearise(self.declaration), _NO_FLOW * self._trials.states[..., :1]
        at = Point(self.parameters, nobody.repeat(times.shape[-1], axis=2), times, self._no_lags)
        kicks = np.zeros((self.declaration.size, len(self.declaration.system.pulses)))
        for train, kick in enumerate(kicks.T):
            kick[:] = equations.after_pulse(train, Point(self.parameters, nobody))[:, 0, 0]
        inflows = equations.rates(range(self.declaration.size), at)[:, 0]
        return np.nan_to_num(inflows), np.nan_to_num(kicks)

    def _is_fed(self, sums: Floats) -> bool:
        """Whether any of these sums gains or loses from outside, which no slope shows."""
        at, (inflows, kicks) = self._trials, self.from_outside(self._times[None])
        rates = linearise(self.declaration).rates(range(self.declaration.size), at)
        for gains, usual in ((inflows, rates), (kicks, at.states)):
            gross = np.abs(sums) @ np.nan_to_num(np.abs(usual)).max(axis=(1, 2))
            if (np.abs(sums @ gains) > _CANCELS * gross[:, None]).any():
                return True
        return False

    @functools.cached_property
    def has_fed_total(self) -> bool:
        return bool(len(self.totals)) and self._is_fed(self.totals)

    def exponents(self, growth: float, is_growing: bool, stays: Sequence[int] = ()) -> list[float]:
        """Those of these modes, against a population that may grow. The `stays` have none."""
        rates = [0.0] * len(self.totals) + [r for r, sums in self.fading for _ in sums]
        for rate in map(self.death_rate, stays):
            rates.remove(min(rates, key=lambda known: abs(known - rate)))
        return [-rate - growth for rate in rates] + [0.0] * is_growing

    @functools.cached_property
    def degrees(self) -> Floats | None:
        """The channels', if a multiple of any solution is one too."""
        system, equations, at = self.declaration.system, linearise(self.declaration), self._trials
        channels, doubled = (self.channels(factor * at.states) for factor in (1, 2))
        degrees = np.nan_to_num(np.log2(doubled / channels))[:, 0, 0].round(9)
        lags = {lag: value * 2 ** degrees[lag] for lag, value in at.lags.items()}
        larger = at._replace(states=2 * at.states, lags=lags)
        pairs = [(channels * 2 ** degrees[:, None, None], doubled)]
        pairs.append((2 * equations.rates(self._people, at), equations.rates(self._people, larger)))
        for train in range(len(system.pulses)):
            before, after = (equations.after_pulse(train, p)[self._people] for p in (at, larger))
            pairs.append((2 * before, after))
        is_proportional = all(np.allclose(*pair, rtol=_CANCELS**0.5, atol=0) for pair in pairs)
        return degrees if is_proportional else None

    def grows(self, held: Floats) -> bool:
        """Whether the population has no level, not even by a conserved total."""
        if not self.declaration.system.scale_free or self.degrees is None:
            return False
        totals = self.totals / np.abs(self.totals).max(axis=1, keepdims=True)
        return not (np.abs(totals @ held) > 1e-4 * np.abs(held).sum()).any()

    @functools.cached_property
    def _no_lags(self) -> dict[int, Floats]:
        return {lag: _NO_FLOW * value[:, :1] for lag, value in self._trials.lags.items()}

    def due(self, delay: Delay, times: Floats, lags: Mapping[int, Floats]) -> Point:
        """With one delay's lags, and next to nobody else, whose flows would swamp theirs."""
        states = _NO_FLOW * self._trials.states[..., :1].repeat(times.shape[-1], axis=2)
        own = {lag: lags[lag] for lag in self.taps[delay]}
        return Point(self.parameters, states, times, self._no_lags | own)

    def arrivals(self, delay: Delay, times: Floats, lags: Mapping[int, Floats]) -> Floats:
        """[compartment, time]: the flow that these values of one delay's lags bring."""
        equations, at = linearise(self.declaration), self.due(delay, times, lags)
        with_lags, without = (
            equations.rates(range(self.declaration.size), point)
            for point in (at, at._replace(lags=self._no_lags))
        )
        is_anyone = np.any([lags[lag] != 0 for lag in self.taps[delay]], axis=0)
        return (is_anyone * np.nan_to_num(with_lags - without, posinf=0, neginf=0))[:, 0]

    def held_at(self, time: float, past: Callable[[Floats], Floats], knots: Floats) -> Floats:
        """What each compartment holds or is due. `past` gives states [compartment, time]."""
        held = past(np.array([time]))[:, 0]
        for delay in self.taps if len(self.totals) else ():
            waiting, length = yet_to_leave(delay, np.zeros(1)), delay.length.item()
            if not length:
                continue
            assert waiting.edges is not None
            even = np.linspace(0, length, _PANELS + 1)
            edges = np.unique([*waiting.edges[0], *even, *(time - knots).clip(0, length)])
            ages, weights = dataclasses.replace(waiting, edges=edges[None]).quadrature
            channels = dict(enumerate(self.channels(past(time - ages[0])[:, None])))
            held = held + self.arrivals(delay, time - ages + length, channels) @ weights[0]
        return held
