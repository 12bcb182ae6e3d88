"""The given past as polynomial pieces, which the adaptive driver can read at any time."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from .._checks import Floats
from .problem import Basis, Problem
from .timing import time_resolution

_TERMS = 12
# Inside a piece, so that a jump on its edge does not show.
_POINTS = -np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, _TERMS - 1))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, _TERMS - 1 - k)) for k, row in enumerate(np.eye(_TERMS))]
)
#: No twin sees the error of the fit, so it is held to this share of tol, or to rounding.
_ACCURACY, _ROUNDING = 1e-5, 4e-15
_MOST_ADDED_PIECES = 100_000
#: Where a function stops being defined is found to this many halvings.
_HALVINGS = 40
_FAR_BACK = 1e300


class Given(NamedTuple):
    """One compartment's basis."""

    first: NDArray[np.int32]  # [piece]: the first coefficient that counts
    weights: Floats  # [piece, function, power] of a variable that runs over [-1, 1]
    earliest: float


@dataclasses.dataclass(frozen=True)
class PastTable:
    edges: Floats
    given: Mapping[int, Given]
    knots: Floats
    knot_orders: NDArray[np.int32]


def _series(basis: Basis, starts: Floats, ends: Floats, span: tuple[float, float]) -> Given:
    """Chebyshev series. Before the span the basis holds its first value."""
    times = np.clip((starts + ends)[:, None] / 2 + (ends - starts)[:, None] / 2 * _POINTS, *span)
    first, values = basis.sample(times.ravel(), np.ones(times.size, np.int8), 0.0)
    first = np.zeros(times.size, np.int32) if first is None else first
    series = np.einsum("kp,npf->nfk", _TO_CHEBYSHEV, values.reshape(len(starts), _TERMS, -1))
    return Given(first[_TERMS // 2 :: _TERMS].copy(), series, span[0])


def _refined(basis: Basis, edges: Floats, span: tuple[float, float], tol: float) -> Floats:
    """Halve pieces until polynomials fit them."""
    starts, ends, added = edges[:-1], edges[1:], [edges]
    narrowest, largest = 4 * time_resolution(max(map(abs, span))), 0.0
    accuracy = max(_ACCURACY * tol, _ROUNDING)
    while len(starts):
        series = np.abs(_series(basis, starts, ends, span).weights).max(axis=1)
        largest = max(largest, series.max())
        # The rounding of the times shows as noise, where the function is steep.
        noise = series[:, 1] * narrowest / (ends - starts)
        misses = series[:, -2:].max(axis=1) > accuracy * (series[:, 0] + accuracy * largest) + noise
        misses &= ends - starts > narrowest
        added.append(middles := (starts + ends)[misses] / 2)
        starts, ends = np.append(starts[misses], middles), np.append(middles, ends[misses])
        if sum(map(len, added[1:])) > _MOST_ADDED_PIECES:
            raise ValueError(
                f"history must be smooth but for a few kinks or jumps, got one that "
                f"{_MOST_ADDED_PIECES:,} polynomial pieces cannot follow. Give it as a table."
            )
    return np.unique(np.concatenate(added))


def tabulate_past(problem: Problem, reaches: Mapping[int, float]) -> PastTable:
    """`reaches` says how far back each compartment is read."""
    start = problem.start
    # One that reaches nowhere still needs a piece.
    sliver = 8 * time_resolution(problem.extent)
    bases = {
        i: problem.bases[i].over(reach) if reach else problem.bases[i]
        for i, reach in reaches.items()
    }
    spans = {i: (start - reach, start) for i, reach in reaches.items() if not bases[i].is_constant}
    back = max((start - span[0] for span in spans.values()), default=_FAR_BACK)
    cuts, knots = [np.array([start - max(back, sliver), start])], dict[float, int]()
    for index, span in spans.items():
        own = np.append(bases[index].edges(), span)
        own = np.unique(own[(own >= span[0]) & (own <= start)])
        cuts.append(_refined(bases[index], own, span, problem.tol))
        for time, order in zip(*(part.tolist() for part in bases[index].knots()), strict=True):
            if span[0] < time < start - sliver:
                knots[time] = min(knots.get(time, order), order)
    edges = np.unique(np.concatenate(cuts))
    pieces, given = len(edges) - 1, {}
    for index, basis in bases.items():
        if index in spans:
            fit = _series(basis, edges[:-1], edges[1:], spans[index])
            given[index] = fit._replace(
                weights=np.einsum("nfk,kp->nfp", fit.weights, _TO_POWERS, order="C")
            )
        else:
            given[index] = Given(np.zeros(pieces, np.int32), np.ones((pieces, 1, 1)), -math.inf)
    times = sorted(knots)
    return PastTable(edges, given, np.array(times), np.array([knots[t] for t in times], np.int32))


def furthest_reach(basis: Basis, start: float, needed: float, wanted: float) -> float:
    """As near `wanted` as the basis is defined, or 0 if that is not beyond `needed`."""
    wanted = min(wanted, start - basis.earliest)
    for _ in range(_HALVINGS):
        if not wanted > needed:
            break
        try:
            with np.errstate(all="ignore"):
                basis.over(wanted)
        except (ArithmeticError, LookupError, ValueError, AssertionError):
            wanted = (needed + wanted) / 2
        else:
            return wanted
    return 0.0
