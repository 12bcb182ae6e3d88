"""Fit a function with polynomial pieces, and so find where it is not smooth."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial

from .._checks import Floats
from ..equations.graph import Graph
from ._kernel import DENSITY_TERMS as TERMS

_POINTS = (1 - np.cos(np.linspace(0, np.pi, TERMS))) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, TERMS - 1))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, TERMS - 1 - k)) for k, row in enumerate(np.eye(TERMS))]
)
# Off-centre, so that a kink at a round fraction of the length never hides on an edge.
_CUT = 0.4871
_NARROWEST = 1e-14
#: The first sample is at this share of the length, since a function may be undefined at zero.
_EARLIEST = 1e-30
#: A pole is a power of the age below minus this. One within this of -1 has no integral.
_LEAST_POWER = 1e-6
# In the logarithm of the age, a pole is smooth enough for one such rule.
_ROOTS, _WEIGHTS = legendre.leggauss(32)
_SUSPICIOUSLY_NARROW = 1e-7
_MOST_PIECES = 4000
#: A density's table is checked at these shares of its length, to this share of its largest value.
_PROBES = np.append(np.geomspace(1e-6, 0.01, 400), (np.arange(40, 4096) + _CUT) / 4096)
_MISSED = 1e-9


@dataclasses.dataclass(frozen=True)
class Table:
    edges: Floats
    coefficients: Floats  # [piece, power] of a variable that runs over [-1, 1]
    kinks: Floats
    rough_at_zero: bool

    def at(self, points: Floats) -> Floats:
        piece = self.edges.searchsorted(points) - 1
        share = (points - self.edges[piece]) / np.diff(self.edges)[piece]
        powers = self.coefficients.T[:, piece]
        return np.asarray(polynomial.polyval(2 * share - 1, powers, tensor=False), float)

    @property
    def masses(self) -> Floats:
        """Each piece's integral."""
        means = self.coefficients[:, ::2] @ (1 / np.arange(1, TERMS + 1, 2))
        return np.diff(self.edges) * means


def tabulate(
    function: Callable[[Floats], Floats], length: float, floor: float, cuts: Floats | None = None
) -> Table | None:
    """Fit on [0, length] to twelve digits, or to `floor` times the largest value.

    `cuts` surround features that the first samples could miss. Returns None if that takes
    too many pieces.
    """

    def sample(starts: Floats, ends: Floats) -> Floats:
        points = starts[:, None] + (ends - starts)[:, None] * _POINTS
        return function(np.clip(points, _EARLIEST * length, length))

    edges = length * np.array([0, _CUT / 2, _CUT, 1.5 * _CUT, 1])
    if not sample(edges[:-1], edges[1:]).any():  # a narrow peak may lie between the samples
        edges = length * np.append(0, np.geomspace(1e-6, 1, 400))
    if cuts is not None:
        edges = np.union1d(edges, cuts[(cuts > 0) & (cuts < length)])
    starts, ends = edges[:-1], edges[1:]
    kept: list[tuple[Floats, Floats]] = []
    largest, count = 0.0, 0
    while len(starts):
        values = sample(starts, ends)
        sizes = np.abs(values).max(axis=1)
        largest = max(largest, sizes.max())
        series = np.einsum("kp,np->nk", _TO_CHEBYSHEV, values)
        fits = np.abs(series[:, -2:]).max(axis=1) <= 1e-12 * sizes + floor * largest
        fits |= ends - starts <= _NARROWEST * length
        kept.append((starts[fits], series[fits]))
        starts, ends, count = starts[~fits], ends[~fits], count + fits.sum()
        if count + 2 * len(starts) > _MOST_PIECES:
            return None
        middles = starts + _CUT * (ends - starts)
        starts, ends = np.append(starts, middles), np.append(middles, ends)
    starts, series = (np.concatenate(part) for part in zip(*kept, strict=True))
    order = np.argsort(starts)
    edges = np.append(starts[order], length)
    widths = np.diff(edges)
    narrow = np.flatnonzero(widths < _SUSPICIOUSLY_NARROW * length)
    clusters = np.split(narrow, 1 + np.flatnonzero(np.diff(edges[narrow]) > 1e-5 * length))
    kinks = np.array([edges[run[widths[run].argmin()]] for run in clusters if len(run)])
    # A high power of the age is not a polynomial either, but it is too flat to matter.
    rough = widths[0] < _SUSPICIOUSLY_NARROW * length and (
        np.abs(function(np.array([1e-3 * length]))[0]) > 1e-9 * largest
    )
    inside = (kinks > 1e-5 * length) & (kinks < (1 - 1e-9) * length)
    return Table(
        edges, np.einsum("nk,kp->np", series[order], _TO_POWERS), kinks[inside], bool(rough)
    )


def _with_every_peak(
    function: Callable[[Floats], Floats], length: float, floor: float
) -> Table | None:
    """A narrow peak on a broad base can lie between all the samples of a piece."""
    probes, cuts = length * _PROBES, np.empty(0)
    values = function(probes)
    while table := tabulate(function, length, floor, cuts):
        missed = probes[np.abs(table.at(probes) - values) > _MISSED * values.max()]
        if np.isin(missed, cuts).all():
            break
        cuts = np.union1d(cuts, missed)
    return table


def mean_over_pole(density: Callable[[Floats], Floats], width: Floats, length: Any) -> Floats:
    """A density's mean from age zero to each `width`, or NaN where it has no pole at zero.

    Neither samples nor a polynomial follow a pole, so near it the density counts as this mean.
    """
    earliest = _EARLIEST * length + 0 * width
    first, second = density(np.multiply.outer([1.0, 2.0], earliest))
    is_pole = (first * 2**-_LEAST_POWER > second) & (second > 0)
    if not is_pole.any():
        return np.full(is_pole.shape, np.nan)
    power = np.log2(second / np.where(is_pole, first, np.nan))
    if (least := np.nanmin(power)) < _LEAST_POWER - 1:
        raise ValueError(
            f"density must have a finite integral, got one like age**{least:.3g} near 0."
        )
    half = np.log(width / earliest) / 2
    ages = earliest * np.exp(np.multiply.outer(1 + _ROOTS, half))
    later = half * np.tensordot(_WEIGHTS, ages * density(ages), 1)
    return (earliest * first / (1 + power) + later) / width


def _with_its_pole(table: Table, density: Callable[[Floats], Floats]) -> Table:
    """With a flat first piece that has the true mass."""
    width, length = table.edges[1:2], table.edges[-1]
    if width > _NARROWEST * length or np.isnan(mean := mean_over_pole(density, width, length)):
        return table
    coefficients = np.vstack([mean * np.eye(1, TERMS), table.coefficients[1:]])
    return dataclasses.replace(table, coefficients=coefficients, rough_at_zero=True)


def density_values(graph: Graph, node: int, parameters: Mapping[str, Any], ages: Floats) -> Floats:
    """A density at some ages, not yet scaled to integrate to 1."""
    (values,) = graph.evaluate([node], parameters, dict.fromkeys(graph.leaves([node], "age"), ages))
    values = values + np.zeros_like(ages)
    valid = (values >= -1e-14 * np.abs(values).max(initial=0)) & (values < np.inf)
    if not valid.all():
        age = np.broadcast_to(ages, values.shape)[~valid][0]
        raise ValueError(
            f"density must be finite and not negative, got {values[~valid][0]:g} at {age:g}."
        )
    return values


def tabulate_density(
    graph: Graph, node: int, parameters: Mapping[str, Any], length: float
) -> Table:
    density, reach = functools.partial(density_values, graph, node, parameters), length or 1.0
    # Far tails keep their digits where they can, since a dying infection may depend on them.
    # A narrow peak has fewer digits, because of the rounding in the age.
    for floor in (1e-200, 1e-14, 1e-11):
        if (table := _with_every_peak(density, reach, floor)) is not None:
            return _with_its_pole(table, density)
    raise ValueError(
        f"density must be smooth on [0, {length:g}] but for a few kinks or jumps, got one that "
        f"{_MOST_PIECES} polynomial pieces cannot follow."
    )
