"""The dominant Floquet exponent of a linear periodic system with delays and pulses."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Floats
from .grid import Grid, OutOfReach, check_size

# Past this many numbers of history, long delays are folded back by whole periods.
_LARGEST_HISTORY = 500
_RESCALE_EVERY = 8
_ITERATIONS_AT_A_SHIFT = 20


class Coefficients(NamedTuple):
    """x' = now x + the sum over lags of outer (inner x)(delayed), at each point."""

    now: Floats  # [compartment, compartment]
    outer: Floats  # [lag, compartment]
    inner: Floats  # [lag, compartment]


class Floquet:
    """Steps through the period element by element, which keeps the digits of a deep trough."""

    def __init__(
        self, grid: Grid, taps: Sequence[int], jumps: Mapping[int, Floats], size: int
    ) -> None:
        self.grid, self.taps = grid, taps
        elements, width = grid.shape
        backs = {tap: grid.reading(tap).rows // width - grid.reading(tap).elements for tap in taps}
        self.depth = max([1, *(int(back.max(initial=0)) for back in backs.values())])
        self.is_folded = self.depth > elements and self.depth * width * size > _LARGEST_HISTORY
        if self.is_folded:
            self.depth = elements
            backs = {
                tap: np.where(back > 0, (back - 1) % elements + 1, 0) for tap, back in backs.items()
            }
        span = self.depth + 1
        check_size(elements * span * (width * size) ** 2)
        self._places = {
            tap: (
                (grid.reading(tap).rows * span + self.depth - back.clip(0))[:, None] * width
                + np.arange(width)
            ).ravel()
            for tap, back in backs.items()
        }
        self._sources = (np.arange(elements)[:, None] + np.arange(-self.depth, 1)) % elements
        self._scales = grid.halves[:, None] * (grid.rule.points > -1)
        # [element, point, compartment, earlier or same element, point, compartment]
        self._fixed = np.zeros((elements, width, size, span, width, size))
        self._fixed[:, 1:, :, -1] = grid.rule.derivative[1:, None, :, None] * np.eye(size)[:, None]
        self._fixed[:, 0, :, -1, 0] = np.eye(size)
        self._fixed[:, 0, :, -2, -1] = -np.eye(size)
        for element, matrix in jumps.items():
            self._fixed[element, 0, :, -2, -1] = -matrix
        self._weights: tuple[float, dict[int, Floats]] = (math.nan, {})
        self._mode: Floats = np.empty(0)

    def _weights_for(self, shift: float) -> dict[int, Floats]:
        if shift != self._weights[0]:
            shape = (*self.grid.shape, self.depth + 1, self.grid.shape[1])
            self._weights = (
                shift,
                {
                    tap: np.bincount(
                        places, self.grid.reading(tap).weights(shift).ravel(), math.prod(shape)
                    ).reshape(shape)
                    * self._scales[..., None, None]
                    for tap, places in self._places.items()
                },
            )
        return self._weights[1]

    def exponent(self, coefficients: Coefficients, shift: float) -> float:
        """That of x exp(-shift t). With folded delays only its sign and its zero are exact."""
        (elements, width), size = self.grid.shape, len(coefficients.now)
        matrix, weights = self._fixed.copy(), self._weights_for(shift)
        now = (coefficients.now - shift * np.eye(size)[..., None]).reshape(
            size, size, elements, width
        ) * self._scales
        matrix[:, np.arange(width), :, -1, np.arange(width)] -= now.transpose(3, 2, 0, 1)
        for tap, outer, inner in zip(
            self.taps, coefficients.outer, coefficients.inner, strict=True
        ):
            read = (
                weights[tap][..., None]
                * inner.T.reshape(elements, width, size)[self._sources][:, None]
            )
            matrix -= outer.T.reshape(elements, width, size, 1, 1, 1) * read[:, :, None]
        block = width * size
        rows = matrix.reshape(elements, block, -1)
        steps = np.linalg.inv(rows[..., -block:]) @ -rows[..., :-block]
        monodromy, logarithm = self._march(steps)
        return (math.log(max(self._dominant(monodromy), 1e-300)) + logarithm) / self.grid.period

    def _march(self, steps: Floats) -> tuple[Floats, float]:
        """The map from one period's history to the next: a matrix, and the log of its scale."""
        elements, block, history = steps.shape
        is_read = np.count_nonzero(steps, axis=1) > 0
        needed = np.zeros(history + elements * block, bool)
        for element in range(min(elements, self.depth)):
            needed[element * block : element * block + history] |= is_read[element]
        for start in range(0, history - elements * block, block):  # older history was once newer
            needed[start + elements * block :][:block] |= needed[start : start + block]
        kept = np.flatnonzero(needed[:history])
        check_size(4 * len(needed) * len(kept))
        states, logarithm = np.zeros((len(needed), len(kept))), 0.0
        states[kept, np.arange(len(kept))] = 1
        for element, step in enumerate(steps):
            window = states[element * block : element * block + history]
            if (
                element % _RESCALE_EVERY == _RESCALE_EVERY - 1
                and (largest := np.abs(window).max(initial=0)) > 0
            ):
                window /= largest
                logarithm += math.log(largest)
            np.matmul(step, window, out=states[element * block + history :][:block])
        return states[elements * block + kept], logarithm

    def _iterate(self, monodromy: Floats) -> float:
        """Power iteration from the last mode, then inverse iteration; NaN if both are slow."""
        from scipy.linalg.lapack import dgetrf, dgetrs

        size, factors = len(monodromy), None
        mode = self._mode if len(self._mode) == size else np.ones(size)
        for step in range(1, 8 * _ITERATIONS_AT_A_SHIFT):
            image = monodromy @ mode
            largest = np.abs(image).max()
            if not 0 < largest < math.inf:
                break
            if np.abs(image / largest - mode).max() < 1e-11:
                self._mode = mode
                return float(largest)
            if step % _ITERATIONS_AT_A_SHIFT == 0:
                # Just above the multiplier, by the Collatz-Wielandt bound.
                seen = np.abs(mode) > 1e-8
                shift = (1 + 1e-9) * np.abs(image[seen] / mode[seen]).max()
                factors = dgetrf(shift * np.eye(size) - monodromy)[:2]
            mode = dgetrs(*factors, mode)[0] if factors else image
            mode = mode / mode[np.abs(mode).argmax()]
        return math.nan

    def _dominant(self, monodromy: Floats) -> float:
        if not np.isfinite(monodromy).all():
            return 1e300
        if len(monodromy) > 16:
            # A mode of one sign is the dominant one, by Perron and Frobenius.
            multiplier = self._iterate(monodromy)
            if multiplier > 0 and self._mode.min() > -1e-6:
                return multiplier
            self._mode = np.empty(0)
            if len(monodromy) > 1.5 * _LARGEST_HISTORY:
                raise OutOfReach
        if not self.is_folded:
            return float(np.abs(np.linalg.eigvals(monodromy)).max(initial=0))
        # Folding can add modes that the model lacks. The infection's own is the one of one sign.
        multipliers, modes = np.linalg.eig(monodromy)
        one_signed = np.abs(modes.real.sum(axis=0)) > (1 - 1e-6) * np.abs(modes).sum(axis=0)
        return float(
            np.abs(multipliers[one_signed] if one_signed.any() else multipliers).max(initial=0)
        )
