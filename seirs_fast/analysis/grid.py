"""Polynomial elements over one period, for collocation.

An element holds its left end, which is a right limit, and the Radau points, whose last is its
right end. The equations hold at the Radau points; the left end takes the previous element's last
value through any pulses.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._checks import Floats
from ..engine.problem import Indices
from .cycle import GAUSS_ROOTS, GAUSS_WEIGHTS, RESOLUTION, Cycle, Delay

_MOST_ECHOES = 48
_MOST_ELEMENTS = 5000
_MOST_NUMBERS = 3e7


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
    """A delay at every point, in pieces that each draw on one element of some period."""

    rows: Indices
    elements: Indices
    ages: Floats  # [piece, quadrature point]
    parts: Floats  # [piece, quadrature point, point of the element]

    def weights(self, growth: float = 0.0) -> Floats:
        """[piece, point of the element], for a periodic function times exp(growth t)."""
        return np.einsum("nq,nqp->np", np.exp(np.minimum(-growth * self.ages, 600)), self.parts)


def echoes(cycle: Cycle, period: float, delays: Iterable[Delay], depth: int) -> list[float]:
    """The phases at which pulses come back through the delays, up to `depth` times."""
    lags = {lag for delay in delays for lag in delay.lags}
    found, newest = [0.0], [0.0]
    for _ in range(depth):
        newest = sorted(
            {round((time + lag) % period / period, 13) * period for time in newest for lag in lags}
        )
        if len(found) > 1 + len(lags) and len(found) + len(newest) > _MOST_ECHOES:
            break
        found += newest
    return [(phase + lag) % period for phase, _ in cycle.pulses for lag in found[1:]]


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    cycle: Cycle
    edges: Floats
    rule: Rule

    @classmethod
    def over(
        cls, cycle: Cycle, period: float, breaks: Iterable[float], longest: float, degree: int
    ) -> "Grid":
        if not min(period, longest) > 1e-100:
            raise OutOfReach
        fixed = np.array([0.0, *(phase for phase, _ in cycle.pulses if phase), period])
        others = np.sort([*breaks, period])
        others = others[np.abs(others[:, None] - fixed).min(axis=1) > RESOLUTION * period]
        edges = np.sort(
            np.concatenate(
                [fixed, others[:1], others[1:][others[1:] - others[:-1] > RESOLUTION * period]]
            )
        )
        if not len(edges) + period / longest <= _MOST_ELEMENTS:
            raise OutOfReach
        parts = np.ceil((edges[1:] - edges[:-1]) / longest - 1e-9).clip(1).astype(int)
        if parts.max() > 1:
            edges = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), edges)
        return cls(cycle, edges, rule_of(degree))

    @property
    def period(self) -> float:
        return float(self.edges[-1])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.edges) - 1, len(self.rule.points)

    @functools.cached_property
    def halves(self) -> Floats:
        return (self.edges[1:] - self.edges[:-1]) / 2

    @functools.cached_property
    def times(self) -> Floats:
        """Of every point, element by element."""
        return (self.edges[:-1, None] + self.halves[:, None] * (1 + self.rule.points)).ravel()

    @functools.cached_property
    def mean_weights(self) -> Floats:
        return (self.halves[:, None] * self.rule.to_legendre[0]).ravel() * (2 / self.period)

    @functools.cached_property
    def pulses(self) -> dict[int, list[int]]:
        """The trains that fire at the start of each element that has any."""
        return {
            int(self.edges.searchsorted(phase - RESOLUTION * self.period / 2)): fired
            for phase, fired in self.cycle.pulses
        }

    def _locate(self, times: Floats, inside: Floats) -> tuple[Indices, Floats]:
        """The elements that hold `inside`, counted through the periods; their bases at `times`."""
        turns = np.floor(inside / self.period)
        element = (self.edges.searchsorted(inside - turns * self.period, "right") - 1).clip(
            0, self.shape[0] - 1
        )
        offsets = times - (turns * self.period + self.edges[element]).reshape(
            -1, *[1] * (times.ndim - 1)
        )
        x = offsets / self.halves[element].reshape(-1, *[1] * (times.ndim - 1)) - 1
        return element + self.shape[0] * turns.astype(np.int64), self.rule.basis(x.clip(-1, 1))

    def _leaning_inwards(self, delay: float = 0.0) -> Floats:
        """The points' times, nudged into their own element, which picks the side of a jump."""
        lean = np.minimum(2 * RESOLUTION * self.period + 1e-15 * delay, self.halves)[:, None]
        return self.times - (lean * self.rule.points).ravel()

    def transfer(self, values: Floats, to: "Grid") -> Floats:
        """Values [row, point] at the points of another grid."""
        elements, basis = self._locate(to.times, to._leaning_inwards())
        return np.einsum(
            "rnp,np->rn",
            values.reshape(len(values), *self.shape)[:, elements % self.shape[0]],
            basis,
        )

    @functools.cached_property
    def _readings(self) -> dict[int, Reading]:
        return {}

    def reading(self, tap: int) -> Reading:
        if tap not in self._readings:
            delay = self.cycle.delays[tap]
            check_size(delay.length / self.period / 1e5)
            self._readings[tap] = (
                self._discrete(delay.length)
                if delay.edges is None
                else self._distributed(delay, delay.edges)
            )
        return self._readings[tap]

    def _discrete(self, delay: float) -> Reading:
        elements, basis = self._locate(self.times - delay, self._leaning_inwards(delay) - delay)
        return Reading(
            np.arange(len(elements)), elements, np.full((len(elements), 1), delay), basis[:, None]
        )

    def _distributed(self, delay: Delay, smooth_between: Floats) -> Reading:
        times, turns = self.times, math.ceil(delay.length / self.period)
        check_size(len(times) * (turns + 1) * len(self.edges))
        edges = (self.edges[:-1] + self.period * np.arange(-turns, 1)[:, None]).ravel()
        cuts = np.hstack(
            [
                (times[:, None] - edges).clip(0, delay.length),
                np.tile(smooth_between, (len(times), 1)),
            ]
        )
        cuts.sort(axis=1)
        rows, columns = np.nonzero(np.diff(cuts, axis=1) > 0)
        check_size(len(rows) * len(GAUSS_ROOTS) * self.shape[1])
        young, old = cuts[rows, columns], cuts[rows, columns + 1]
        halves = (old - young)[:, None] / 2
        ages = young[:, None] + halves * (1 + GAUSS_ROOTS)
        middles = np.minimum(
            times[rows] - (young + old) / 2,
            self._leaning_inwards()[rows // self.shape[1] * self.shape[1] + self.shape[1] - 1],
        )
        elements, basis = self._locate(times[rows, None] - ages, middles)
        return Reading(
            rows, elements, ages, (halves * GAUSS_WEIGHTS * delay.weight(ages))[..., None] * basis
        )

    def read(self, tap: int, values: Floats) -> Floats:
        """A periodic function through a delay."""
        reading = self.reading(tap)
        pieces = (
            reading.weights() * values.reshape(self.shape)[reading.elements % self.shape[0]]
        ).sum(axis=1)
        return np.bincount(reading.rows, pieces, len(values)).astype(float)

    def extremes(self, values: Floats) -> tuple[Floats, Floats]:
        """The least and greatest of each function [..., point], between the points too."""
        flat = values.reshape(-1, *self.shape)
        least, most = flat.min(axis=(1, 2)), flat.max(axis=(1, 2))
        for row in np.flatnonzero(most - least > 1e-13 * np.abs(most)):
            fine = flat[row] @ _fine_basis(self.shape[1] - 1)
            before, at, after = fine[:, :-2], fine[:, 1:-1], fine[:, 2:]
            turns = (at - before) * (after - at) < 0
            before, at, after = before[turns], at[turns], after[turns]
            vertices = at - (after - before) ** 2 / (8 * (after - 2 * at + before))
            least[row], most[row] = (
                vertices.min(initial=least[row]),
                vertices.max(initial=most[row]),
            )
        return least.reshape(values.shape[:-1]), most.reshape(values.shape[:-1])


@functools.cache
def _fine_basis(degree: int) -> Floats:
    return rule_of(degree).basis(np.linspace(-1, 1, 257)).T.copy()
