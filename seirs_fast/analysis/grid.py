"""Polynomial elements over one period, for collocation.

An element holds its left end, which is a right limit, and the Radau points, whose last is its
right end. The equations hold at the Radau points; the left end takes the previous element's last
value through any pulses. Members may have edges of their own, but they have as many elements
between one pulse and the next. Functions are arrays [..., member, point].
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._checks import Floats
from ..engine.problem import Indices
from .cycle import GAUSS_ROOTS, LARGEST_EXPONENT, RESOLUTION, Cycle, Delay, gauss, side_by_side

_MOST_ECHOES = 48
_MOST_ELEMENTS = 5000
_MOST_NUMBERS = 3e7
# A piece within this share of the period of its element's length is the whole element.
_WHOLE = 1e-14
# With a parabola through the best three, this many samples find an extreme to about ten digits.
_SAMPLES_FOR_EXTREMES = 257


class OutOfReach(ValueError):
    """The period holds more detail than can be resolved."""

    CAUSE = "The rates, delays and period differ too much in scale."

    def __init__(self, message: str = f"The threshold is out of reach. {CAUSE}") -> None:
        super().__init__(message)


def check_size(numbers: float) -> None:
    if not numbers <= _MOST_NUMBERS:
        raise OutOfReach


class Rule(NamedTuple):
    points: Floats  # on [-1, 1]
    to_legendre: Floats
    derivative: Floats
    barycentric: Floats

    def basis(self, x: Floats) -> Floats:
        """The Lagrange polynomials at x, along a new last axis."""
        gaps = x[..., None] - self.points
        terms = self.barycentric / np.where(gaps == 0, 1e-100, gaps)
        return terms / terms.sum(axis=-1, keepdims=True)


@functools.cache
def rule_of(degree: int) -> Rule:
    points = np.append(-1, legendre.legroots([0] * (degree - 1) + [-1, 1]).real)
    points[-1] = 1
    gaps = points[:, None] - points + np.eye(degree + 1)
    barycentric = 1 / gaps.prod(axis=1)
    derivative = barycentric / barycentric[:, None] / gaps
    derivative -= np.diag(derivative.sum(axis=1))
    return Rule(points, np.linalg.inv(legendre.legvander(points, degree)), derivative, barycentric)


class Reading(NamedTuple):
    """A delay at every point, in pieces that each draw on one element of some period.

    The first pieces have `bases` of their own. The others span whole earlier elements.
    """

    elements: Indices  # [member, point, piece], negative in earlier periods
    ages: Floats  # [member, point, piece, quadrature point]
    masses: Floats  # the same
    bases: Floats  # the same, and then the point of the element

    def weights(self, growth: Floats) -> Floats:
        """[member, point, piece, point of the element], for x(t) exp(growth t) with x periodic."""
        masses, own = self.masses, self.bases.shape[2]
        if growth.any():
            exponents = -growth[:, None, None, None] * self.ages
            masses = masses * np.exp(np.minimum(exponents, LARGEST_EXPONENT))
        if masses.shape[-1] == 1:
            return masses * self.bases[:, :, :, 0]
        whole = masses[:, :, own:] @ _gauss_basis(self.bases.shape[-1] - 1)
        return np.concatenate([(masses[:, :, :own, None] @ self.bases)[:, :, :, 0], whole], axis=2)

    def within(self) -> "Reading":
        """Only what each point reads of its own element."""
        points, own, width = self.bases.shape[1], self.bases.shape[2], self.bases.shape[-1]
        is_own = self.elements[..., :own] == (np.arange(points) // width)[:, None]
        pieces = np.flatnonzero(is_own.any(axis=(0, 1)))
        ages, masses, bases = (part[:, :, pieces] for part in self[1:])
        masses = masses * is_own[:, :, pieces, None]
        return Reading(self.elements[..., pieces], ages, masses, bases)


def echoes(cycle: Cycle, delays: Iterable[Delay], depth: int) -> Floats:
    """The phases at which pulses and brief events come back through the delays, `depth` times."""
    sources = side_by_side(cycle.phases, cycle.features)
    own_lags = [delay.lags for delay in dict.fromkeys(delays)]
    if not (own_lags and sources.size):
        return np.zeros((1, 0))
    period = cycle.period[:, None]
    lags = side_by_side(*own_lags) / period
    found: list[Floats] = []
    newest = np.zeros((1, 1))
    # With one lag, a further echo adds only one element.
    for _ in range(depth + (depth // 2) * (lags.shape[1] == 1)):
        sums = (newest[:, :, None] + lags[:, None]).reshape(len(lags), -1) % 1
        newest = sums[:, np.unique(sums.round(12).sum(axis=0), return_index=True)[1]]
        if found and sum(part.shape[1] for part in found) + newest.shape[1] > _MOST_ECHOES:
            break
        found.append(newest)
    # A brief event's many points are smoother than a pulse, and echo once only.
    parts = [
        phases[:, :, None] + (shifts * period)[:, None]
        for phases, shifts in ((cycle.phases, np.hstack(found)), (cycle.features, found[0]))
    ]
    return side_by_side(*(part.reshape(len(part), -1) for part in parts)) % period


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    cycle: Cycle
    edges: Floats  # [member, edge]
    rule: Rule
    _readings: dict[Delay, Reading] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def over(cls, cycle: Cycle, period: Floats, breaks: Floats, degree: int) -> "Grid":
        """The fewest elements that end at the pulses and at the `breaks` [member, any]."""
        if not period.min() > 1e-100:
            raise OutOfReach
        near = RESOLUTION * period[:, None]
        fixed = side_by_side(np.zeros((1, 1)), cycle.phases, period[:, None])
        check_size(len(fixed) * fixed.shape[1] * breaks.shape[1])
        is_apart = np.abs(breaks[:, :, None] - fixed[:, None]).min(axis=2) > near
        edges = np.sort(side_by_side(fixed, np.where(is_apart, breaks, 0)))
        lengths = edges[:, 1:] - edges[:, :-1]
        parts = (lengths > near).astype(np.int64)
        if len(edges) == 1 and parts.sum() <= _MOST_ELEMENTS:
            return cls(cycle, edges[:, np.append(parts[0] > 0, True)], rule_of(degree))
        # Members with fewer elements between two pulses split their longest.
        check_size(edges.size * fixed.shape[1])
        stretches = (edges[:, :-1, None] >= fixed[:, None]).sum(axis=2)
        for stretch in np.unique(stretches[parts > 0]):
            counts = (parts * (stretches == stretch)).sum(axis=1)
            longest = (lengths * (stretches == stretch)).argmax(axis=1)
            parts[np.arange(len(parts)), longest] += counts.max() - counts
        return cls(cycle, _divided(edges, parts), rule_of(degree))

    @classmethod
    def steady(cls, cycle: Cycle) -> "Grid":
        """An equilibrium's one element, whose length means nothing."""
        return cls.over(cycle, np.where(cycle.memory > 0, cycle.memory, 1.0), np.zeros((1, 0)), 1)

    def split(self, parts: Indices) -> "Grid":
        """With each element cut into so many equal parts."""
        if parts.max() == 1:
            return self
        edges = _divided(self.edges, parts[None].repeat(len(self.edges), axis=0))
        return Grid(self.cycle, edges, self.rule)

    def with_cycle(self, cycle: Cycle) -> "Grid":
        """The same elements, which keep what they have read if the delays are the same."""
        grid = Grid(cycle, self.edges, self.rule)
        if cycle.delays is self.cycle.delays:
            grid._readings.update(self._readings)
        return grid

    @property
    def period(self) -> Floats:
        return self.edges[:, -1]

    @property
    def shape(self) -> tuple[int, int]:
        return self.edges.shape[1] - 1, len(self.rule.points)

    def by_element(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape(*values.shape[:-1], *self.shape)

    @functools.cached_property
    def halves(self) -> Floats:
        return (self.edges[:, 1:] - self.edges[:, :-1]) / 2

    @functools.cached_property
    def times(self) -> Floats:
        """Of every point, element by element."""
        times = self.edges[:, :-1, None] + self.halves[..., None] * (1 + self.rule.points)
        return times.reshape(len(times), -1)

    @functools.cached_property
    def inner_times(self) -> Floats:
        """The times, with an element's ends nudged into it, which picks the side of a jump."""
        lean = np.minimum(2 * RESOLUTION * self.period[:, None], self.halves)[..., None]
        return self.times - (lean * np.trunc(self.rule.points)).reshape(self.times.shape)

    @functools.cached_property
    def scales(self) -> Floats:
        """What multiplies the rates in the equations at each point: none hold at a left end."""
        return (self.halves[..., None] * (self.rule.points > -1)).reshape(self.times.shape)

    @functools.cached_property
    def mean_weights(self) -> Floats:
        shares = 2 * self.halves / self.period[:, None]
        return (shares[..., None] * self.rule.to_legendre[0]).reshape(self.times.shape)

    def mean(self, values: Floats) -> Floats:
        return np.einsum("...mp,mp->...m", values, self.mean_weights)

    def integral(self, values: Floats) -> Floats:
        """From 0 to each point."""
        weights = np.linalg.inv(self.rule.derivative[1:, 1:])
        own = self.by_element(values * self.scales).copy()
        own[..., 1:] = own[..., 1:] @ weights.T
        earlier = own[..., -1:].cumsum(axis=-2) - own[..., -1:]
        return (own + earlier).reshape(*own.shape[:-2], self.times.shape[1])

    @functools.cached_property
    def pulsed(self) -> Indices:
        """The element at whose start each of the cycle's firings falls."""
        return self.edges[0].searchsorted(self.cycle.phases[0] - RESOLUTION * self.period[0] / 2)

    def _elements_at(self, times: Floats) -> Indices:
        """Those that hold the times [member, ...], counted through the periods."""
        count, shape = self.shape[0], (-1, *[1] * (times.ndim - 1))
        turns, phases = np.divmod(times / self.period.reshape(shape), 1)
        # One search serves all members, whose periods are laid end to end with gaps.
        members = np.arange(len(self.edges))
        edges = (self.edges / self.period[:, None] + 2 * members[:, None]).ravel()
        found = edges.searchsorted(phases + 2 * members.reshape(shape), "right")
        elements = np.minimum(found - 1 - (count + 1) * members.reshape(shape), count - 1)
        return elements + count * turns.astype(np.int64)

    def _positions(self, elements: Indices, times: Floats) -> Floats:
        """Of times [member, ..., any] in these elements, from -1 to 1."""
        members = np.arange(len(self.edges)).reshape(-1, *[1] * (elements.ndim - 1))
        turns, own = np.divmod(elements, self.shape[0])
        starts = turns * self.period[members] + self.edges[members, own]
        return ((times - starts[..., None]) / self.halves[members, own][..., None] - 1).clip(-1, 1)

    def _gathered(self, values: Floats, elements: Indices) -> Floats:
        if len(elements) == 1:
            return self.by_element(values).take(elements[0] % self.shape[0], axis=-2)
        members = np.arange(values.shape[-2]).reshape(-1, *[1] * (elements.ndim - 1))
        return self.by_element(values)[..., members, elements % self.shape[0], :]

    def transfer(self, values: Floats, to: "Grid") -> Floats:
        """A function at the points of another grid."""
        elements = self._elements_at(to.inner_times)
        basis = self.rule.basis(self._positions(elements, to.times[..., None]))
        return np.einsum("...mnp,mnp->...mn", self._gathered(values, elements), basis[:, :, 0])

    def reading(self, delay: Delay) -> Reading:
        if delay not in self._readings:
            check_size(np.abs(delay.length / self.period).max() / 1e5)
            self._readings[delay] = (
                self._discrete(delay.length[:, None])
                if delay.edges is None
                else self._distributed(delay, delay.edges)
            )
        return self._readings[delay]

    def _discrete(self, delay: Floats) -> Reading:
        elements = self._elements_at(self.inner_times - delay)[..., None]
        bases = self.rule.basis(self._positions(elements, (self.times - delay)[..., None, None]))
        return Reading(elements, delay[..., None, None], np.ones((1, 1, 1, 1)), bases)

    def _distributed(self, delay: Delay, smooth_between: Floats) -> Reading:
        (count, width), times = self.shape, self.times[..., None]
        members, turns = max(len(times), len(smooth_between)), (delay.length / self.period).max()
        check_size(members * count * width * (turns + 2) * count)
        shifts = self.period[:, None, None] * np.arange(-math.ceil(turns), 1)[:, None]
        edges = (self.edges[:, None, :-1] + shifts).reshape(len(times), 1, -1)
        cuts = np.empty((members, count * width, edges.shape[2] + smooth_between.shape[1]))
        cuts[..., : edges.shape[2]] = (times - edges).clip(0, delay.length[:, None, None])
        cuts[..., edges.shape[2] :] = smooth_between[:, None]
        cuts.sort()
        is_empty = cuts[..., 1:] == cuts[..., :-1]
        pieces = is_empty.argsort(kind="stable")[..., : max((~is_empty).sum(axis=2).max(), 1)]
        check_size(3 * pieces.size * len(GAUSS_ROOTS))
        young, old = (np.take_along_axis(cuts, pieces + side, axis=2) for side in (0, 1))
        latest = self.by_element(self.inner_times)[..., -1].repeat(width, axis=1)[..., None]
        elements = self._elements_at(np.minimum(times - (young + old) / 2, latest))
        halves = self.halves[np.arange(len(times))[:, None, None], elements % count]
        is_partial = np.abs(old - young - 2 * halves) > _WHOLE * self.period[:, None, None]
        is_partial |= elements == (np.arange(count * width) // width)[:, None]
        is_partial &= old > young
        order, own = (~is_partial).argsort(kind="stable"), is_partial.sum(axis=2).max()
        check_size(members * count * width * own * len(GAUSS_ROOTS) * width)
        young, old, elements = (
            np.take_along_axis(a, order, axis=2) for a in (young, old, elements)
        )
        ages, widths = gauss(young, old)
        weights = delay.weight(ages.reshape(members, -1)).reshape(ages.shape)
        positions = self._positions(elements[..., :own], times[..., None] - ages[:, :, :own])
        return Reading(elements, ages, widths * weights, self.rule.basis(positions))

    def read(self, delay: Delay, values: Floats, growth: float = 0.0) -> Floats:
        """A periodic function through a delay, as the factor of exp(growth t)."""
        reading = self.reading(delay)
        pieces = reading.weights(np.array([growth])) * self._gathered(values, reading.elements)
        return pieces.sum(axis=(-2, -1))

    def roughness(self, values: Floats) -> Floats:
        """[..., element]: the last Legendre coefficients, which are about the error."""
        return np.abs(self.by_element(values) @ self.rule.to_legendre[-2:].T).max(axis=-1)

    def extremes(self, values: Floats) -> tuple[Floats, Floats]:
        """The least and greatest of each function, between the points too."""
        least, most = values.min(axis=-1), values.max(axis=-1)
        varies = most - least > 1e-13 * np.abs(most)
        if varies.any():
            fine = values[varies].reshape(-1, self.shape[1]) @ _fine_basis(self.shape[1] - 1)
            for extreme, found, pick in (
                (least, fine.argmin(axis=1), np.minimum),
                (most, fine.argmax(axis=1), np.maximum),
            ):
                middle = found.clip(1, _SAMPLES_FOR_EXTREMES - 2) + np.arange(-1, 2)[:, None]
                before, at, after = fine[np.arange(len(fine)), middle]
                slope, bend = (after - before) / 2, after - 2 * at + before
                step = np.where(bend != 0, -slope / bend, 0).clip(-1, 1)
                vertices = (at + step * (slope + step * bend / 2)).reshape(-1, self.shape[0])
                extreme[varies] = pick(extreme[varies], pick.reduce(vertices, axis=1))
        return least, most


def _divided(edges: Floats, parts: Indices) -> Floats:
    """Cut each interval into so many equal parts; one with none joins the one before it."""
    if not parts[0].sum() <= _MOST_ELEMENTS:
        raise OutOfReach
    counts = parts.ravel()
    ranks = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    steps = (edges[:, 1:] - edges[:, :-1]).ravel().repeat(counts) / counts.repeat(counts)
    starts = edges[:, :-1].ravel().repeat(counts) + ranks * steps
    return np.hstack([starts.reshape(len(edges), -1), edges[:, -1:]])


@functools.cache
def _gauss_basis(degree: int) -> Floats:
    """At a whole element's quadrature points, from the youngest age."""
    return rule_of(degree).basis(-GAUSS_ROOTS)


@functools.cache
def _fine_basis(degree: int) -> Floats:
    return rule_of(degree).basis(np.linspace(-1, 1, _SAMPLES_FOR_EXTREMES)).T.copy()
