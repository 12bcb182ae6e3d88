"""The dominant Floquet exponent of a linear periodic system with delays and pulses.

Stepping through the period element by element keeps the digits of a deep trough.
"""

import itertools
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._checks import Floats
from ..engine.elements import Elements
from ..engine.problem import Indices
from .collocation import Collocation, Solver, factorise
from .cycle import Delay
from .grid import Grid, OutOfReach, check_size
from .linearise import Linear
from .spectra import balancing, has_one_sign, perron, spectral_radius, stirred
from .steady import masses
from .variants import shared

# Past this many numbers of history, long delays are folded back by whole periods, which keeps
# only the mode of one sign. Past the second, Arnoldi's method takes over.
_LARGEST_HISTORY, _LARGEST_MATRIX, _TURNS_WORTH_FOLDING = 60, 400, 6
# With more compartments than this, the monodromy matrix costs more than its action on a vector.
_MOST_COMPARTMENTS = 10
# Many members with long histories share the overhead of power iteration, and need no matrix.
_MEMBERS_TO_ITERATE, _HISTORY_TO_ITERATE, _ITERATIONS, _RESIDUAL = 6, 40, 80, 1e-10
# The monodromy matrices that are built together stay within the cache.
_NUMBERS_AT_ONCE = 1 << 17
# Compartments that differ in size by less than this factor keep their units.
_UNEVEN = 30
_RESCALE_EVERY = 8
_ARNOLDI_TOLERANCE, _ARNOLDI_VECTORS, _ARNOLDI_RESTARTS = 1e-11, 16, 200


class Method(Protocol):
    """Finds the dominant exponent on one grid."""

    grid: Grid
    is_folded: bool

    def exponent(self, linear: Linear, shift: Floats, wanted: Sequence[int]) -> Floats:
        """That of x exp(-shift t). With folded delays only its sign and its zero are exact.

        Members that are not `wanted` may get NaN.
        """


def is_scalar(size: int, delays: Sequence[Delay], stays: Sequence[int]) -> bool:
    """Whether the exponent is a plain mean, so that a grid need not follow the solution."""
    return size == 1 and not delays and not stays


def floquet(
    grid: Grid,
    delays: Sequence[Delay],
    pattern: Linear,
    stays: Sequence[int] = (),
    is_positive: bool = True,
) -> Method:
    """For equations about like `pattern`, with 0 in place of the `stays`' derivatives.

    `is_positive` says that a mode of one sign, if there is one, is the one that counts.
    """
    size = len(pattern.now)
    if is_scalar(size, delays, stays):
        return ByMean(grid)
    elements, block, depth = grid.shape[0], grid.shape[1] * size, _depth(grid, delays)
    # Arnoldi's method is slow where a delay spans many periods, and there folding pays most.
    folds_well = is_positive and depth > _TURNS_WORTH_FOLDING * elements
    history = block * (min(depth, elements) if is_positive else depth)
    method: Method
    if size > _MOST_COMPARTMENTS or (history > _LARGEST_MATRIX and not folds_well):
        method = ByAction(grid, delays, pattern, stays)
    else:
        method = ByMatrix(grid, delays, pattern, stays, is_positive)
    if size == 1:
        return method
    units = balanced_units(grid, delays, pattern)
    is_uneven = (units.max(axis=0) > _UNEVEN * units.min(axis=0)).any()
    return InUnits(method, units) if is_uneven else method


def balanced_units(grid: Grid, delays: Sequence[Delay], linear: Linear) -> Floats:
    now, outer, inner, jumps = (np.abs(part).max(axis=3, initial=0) for part in linear)
    sizes = now + jumps / grid.period
    if delays:
        sizes += np.einsum("lim,ljm->ijm", outer * np.abs(masses(delays))[:, None], inner)
    return balancing(sizes)


class InUnits:
    """Another method, on compartments of like size: else the largest decide every pivot."""

    def __init__(self, method: Method, units: Floats) -> None:
        self.grid, self.is_folded = method.grid, method.is_folded
        self._method, self._units = method, units[..., None]

    def exponent(self, linear: Linear, shift: Floats, wanted: Sequence[int]) -> Floats:
        (now, outer, inner, jumps), units = linear, self._units
        ratios, inner = units / units[:, None], inner * units
        channels = np.abs(inner).max(axis=(1, 3), keepdims=True)
        channels[channels == 0] = 1
        scaled = Linear(now * ratios, outer * channels / units, inner / channels, jumps * ratios)
        return self._method.exponent(scaled, shift, wanted)


def _depth(grid: Grid, delays: Sequence[Delay]) -> int:
    """How many elements before t = 0 are read."""
    return max([1, *(-int(grid.reading(delay).elements.min()) for delay in set(delays))])


class ByMean:
    """For one compartment without delays."""

    is_folded = False

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def exponent(self, linear: Linear, shift: Floats, wanted: Sequence[int]) -> Floats:
        kicks = np.log(np.abs(linear.jumps[0, 0])).sum(axis=1)
        return self.grid.mean(linear.now[0, 0]) + kicks / self.grid.period - shift


class ByMatrix:
    """Builds the map from one period's history to the next, for all members at once."""

    def __init__(
        self,
        grid: Grid,
        delays: Sequence[Delay],
        pattern: Linear,
        stays: Sequence[int],
        is_positive: bool,
    ) -> None:
        self.grid, self._is_positive = grid, is_positive
        self._collocation = matrix = Collocation(grid, [*map(grid.reading, delays)], pattern, stays)
        elements, members = grid.shape[0], pattern.now.shape[2]
        block = grid.shape[1] * matrix.size
        back = matrix.rows // block - matrix.columns // block
        depth = int(back.max(initial=1))
        self.is_folded = is_positive and depth > elements and depth * block > _LARGEST_HISTORY
        if self.is_folded:
            depth, back = elements, np.where(back > 0, (back - 1) % elements + 1, 0)
        # An element's window holds the `depth` elements before it, and then itself.
        self._history = depth * block
        in_window = (depth - back) * block + matrix.columns % block
        is_read = np.zeros((len(back), elements, self._history + block), bool)
        entries = np.arange(len(back))[:, None], matrix.rows // block, in_window
        is_read[entries], is_read[..., self._history :] = True, False
        counts = is_read.cumsum(axis=2)
        most = int(counts.max())
        # [member, element, any]: the places in the history that each element reads
        self._read = (~is_read).argsort(kind="stable")[..., :most]
        self._read += block * np.arange(elements)[:, None]
        check_size(members * elements * block * (most + block))
        ranks = np.where(back > 0, block + counts[entries] - 1, matrix.columns % block)
        self._elements = Elements(elements, block, most, matrix.rows, ranks)

        needed = np.zeros(self._history + elements * block, bool)
        needed[self._read[np.arange(most) < counts[..., -1:]]] = True
        for start in range(0, self._history - elements * block, block):  # older was once newer
            needed[start + elements * block :][:block] |= needed[start : start + block]
        self._kept = np.flatnonzero(needed[: self._history])
        check_size(4 * len(needed) * len(self._kept))
        self._iterates = is_positive and len(self._kept) > _HISTORY_TO_ITERATE
        self._mode = np.ones((members, len(self._kept), 1))

    def exponent(self, linear: Linear, shift: Floats, wanted: Sequence[int]) -> Floats:
        values = self._collocation.values(linear, shift)
        pending, logarithms = np.array(wanted), np.full(len(values), np.nan)
        if (steps := self._elements.solve(values, pending)) is None:
            raise OutOfReach
        if self._iterates and len(pending) >= _MEMBERS_TO_ITERATE:
            logarithms[pending] = self._by_iteration(steps, pending)
        is_left, size = np.isnan(logarithms[pending]), len(self._kept)
        pending, steps = pending[is_left], steps if is_left.all() else steps[is_left]
        at_once = max(_NUMBERS_AT_ONCE // (size**2 or 1), 1)
        for first in range(0, len(pending), at_once):
            chosen = pending[first : first + at_once]
            monodromy, scale = self._march(steps[first : first + at_once], chosen, np.eye(size))
            radius = (
                perron(monodromy, self.is_folded)
                if self._is_positive
                else spectral_radius(monodromy)
            )
            logarithms[chosen] = np.log(radius) + scale
        return logarithms / self.grid.period

    def _by_iteration(self, steps: Floats, members: Indices) -> Floats:
        """The multipliers' logarithms, from the last mode. NaN where that converges slowly."""
        found, pending = np.full(len(steps), np.nan), np.arange(len(steps))
        self._mode[members] = stirred(self._mode[members])
        for _ in range(_ITERATIONS):
            mode = self._mode[members[pending]]
            image, scale = self._march(steps, members[pending], mode)
            largest = np.abs(image).max(axis=(1, 2), keepdims=True)
            image /= largest
            is_open = (np.abs(image - mode) > _RESIDUAL * (np.abs(image) + _RESIDUAL)).any(
                axis=(1, 2)
            )
            is_found = ~is_open & has_one_sign(image[..., 0])
            found[pending[is_found]] = (np.log(largest.ravel()) + scale)[is_found]
            self._mode[members[pending]] = np.where(np.isfinite(image), image, 1)
            if not is_open.all():
                pending, steps = pending[is_open], steps[is_open]
            if len(pending) < 2:
                break
        return found

    def _march(self, steps: Floats, chosen: Indices, start: Floats) -> tuple[Floats, Floats]:
        """Histories [place, any] of some members one period on, and the log of their scale."""
        (_, elements, block, _), kept = steps.shape, self._kept
        places = self._history + elements * block
        states = np.zeros((len(chosen), places, start.shape[-1]))
        states[:, kept] = start
        logarithm = np.zeros(len(chosen))
        flat = states.reshape(len(chosen) * places, start.shape[-1])  # `take` is quick on this
        read = self._read[chosen] if len(self._read) > 1 else self._read
        read = read + places * np.arange(len(chosen))[:, None, None]
        for element in range(elements):
            end = element * block + self._history
            if element % _RESCALE_EVERY == _RESCALE_EVERY - 1:
                window = states[:, element * block : end]
                largest = np.abs(window).max(axis=(1, 2), initial=1e-300)
                window /= largest[:, None, None]
                logarithm += np.log(largest)
            earlier = flat.take(read[:, element], axis=0)
            np.matmul(steps[:, element], earlier, out=states[:, end : end + block])
        return states[:, elements * block + kept], logarithm


class ByAction:
    """Carries one history at a time through the period, for Arnoldi's method. One member only."""

    is_folded = False

    def __init__(
        self, grid: Grid, delays: Sequence[Delay], pattern: Linear, stays: Sequence[int] = ()
    ) -> None:
        shared(np.arange(pattern.now.shape[2]))
        self.grid = grid
        elements, width = grid.shape
        self._lags: dict[Delay, list[int]] = {}
        for lag, delay in enumerate(delays):
            self._lags.setdefault(delay, []).append(lag)
        within = {delay: grid.reading(delay).within() for delay in self._lags}
        self._depth = _depth(grid, delays)
        check_size(_ARNOLDI_VECTORS * self._depth * width * len(pattern.now))
        self._collocation = matrix = Collocation(grid, [within[d] for d in delays], pattern, stays)
        block = width * matrix.size
        inside = np.flatnonzero(matrix.rows // block == matrix.columns[0] // block)
        inside = inside[matrix.rows[inside].argsort(kind="stable")]
        ends = matrix.rows[inside].searchsorted(block * np.arange(elements + 1))
        self._entries = [
            (entries, matrix.rows[entries] % block, matrix.columns[0, entries] % block)
            for entries in (inside[start:end] for start, end in itertools.pairwise(ends))
        ]
        self._mode: Floats | None = None

    def _sweeper(self, linear: Linear, shift: Floats) -> tuple[Solver, int]:
        """The map from one period's history to the next, and the length of a history."""
        grid, depth, size = self.grid, self._depth, self._collocation.size
        (elements, width), lags = grid.shape, len(linear.outer)
        values = self._collocation.values(linear, shift)[0]
        solvers = [
            factorise(i, j, values[entries], width * size) for entries, i, j in self._entries
        ]
        jumps = dict(
            zip(grid.pulsed.tolist(), linear.jumps[:, :, 0].transpose(2, 0, 1), strict=True)
        )
        moves, scales = self._collocation.moves, self._collocation.scales[:, 0]
        # [element, point, compartment, lag] and [element, point, lag, compartment]
        outer = (linear.outer[:, :, 0] * scales).T.reshape(elements, width, size, lags).copy()
        inner = linear.inner[:, :, 0].transpose(2, 0, 1).reshape(elements, width, lags, size).copy()
        readings = [
            (
                np.array(own),
                depth + grid.reading(delay).elements.reshape(elements, width, -1),
                grid.reading(delay).weights(shift).reshape(elements, width, 1, -1),
            )
            for delay, own in self._lags.items()
        ]

        def sweep(history: Floats) -> Floats:
            """A history is the last state, and the lags' channels over `depth` elements."""
            state, channels = history[:size], np.zeros((depth + elements, width, lags))
            channels[:depth] = history[size:].reshape(depth, width, lags)
            lagged = np.empty((width, lags, 1))
            for element, solve in enumerate(solvers):
                for own, sources, weights in readings:
                    read = channels[sources[element]].reshape(width, -1, lags)[..., own]
                    lagged[:, own, 0] = (weights[element] @ read)[:, 0]
                right = (outer[element] @ lagged)[..., 0]
                right[0] += moves * (jumps[element] @ state if element in jumps else state)
                states = solve(right.ravel()).reshape(width, size, 1)
                channels[depth + element], state = (
                    (inner[element] @ states)[..., 0],
                    states[-1, :, 0],
                )
            return np.concatenate([state, channels[elements:].ravel()])

        return sweep, size + depth * width * lags

    def exponent(self, linear: Linear, shift: Floats, wanted: Sequence[int]) -> Floats:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        sweep, length = self._sweeper(linear, shift)
        start = sweep(np.linspace(1, 2, length)) if self._mode is None else self._mode
        if not 0 < (largest := np.abs(sweep(start)).max()) < np.inf:
            return np.log([largest and 1e300]) / self.grid.period
        # Arnoldi's tolerance is absolute for tiny multipliers, so they are brought near 1.
        scale = largest / np.abs(start).max()
        try:
            (multiplier,), mode = eigs(
                LinearOperator((length, length), lambda x: sweep(x) / scale, dtype=float),
                k=1,
                v0=start,
                ncv=min(_ARNOLDI_VECTORS, length),
                tol=_ARNOLDI_TOLERANCE,
                maxiter=_ARNOLDI_RESTARTS,
            )
        except ArpackError:
            raise OutOfReach from None
        self._mode = mode[:, 0].real
        return np.log([abs(multiplier) * scale]) / self.grid.period
