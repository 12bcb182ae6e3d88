"""The matrix of linear equations with delays and pulses on a grid, for Newton and for Floquet."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._checks import Floats
from ..engine.problem import Indices
from .grid import Grid, Reading, check_size
from .linearise import Linear

# LAPACK beats SuperLU up to this size, and beyond it where a row has this many entries.
_LARGEST_DENSE = 300
_ENTRIES_IN_A_DENSE_ROW, _LARGEST_FULL = 30, 1500

Solver = Callable[[Floats], Floats]


class Collocation:
    """Unknowns run through the elements, then their points, then the compartments.

    Entry k of a member lies in ``rows[k]`` and ``columns[member, k]``, which is negative in an
    earlier period. Only the entries that are not zero in `pattern` are kept. A compartment among
    the `stays` has 0 in place of its derivative.
    """

    def __init__(
        self, grid: Grid, readings: Sequence[Reading], pattern: Linear, stays: Sequence[int] = ()
    ) -> None:
        (elements, width), size = grid.shape, len(pattern.now)
        self.grid, self.size, self._readings = grid, size, readings
        now, outer, inner, jumps = pattern.nonzero()
        self.moves = np.ones(size, bool)
        self.moves[list(stays)] = False
        self._now = np.nonzero(now | np.eye(size, dtype=bool))
        self._carried = np.nonzero((jumps | np.eye(size, dtype=bool)) & self.moves[:, None])
        self.scales = np.where(
            self.moves[:, None, None], grid.scales, grid.halves.repeat(width, axis=1)
        )
        local = grid.rule.derivative.copy()
        local[0] = np.eye(width)[0]
        self._local = np.tile(local.ravel(), elements * self.moves.sum())

        points = size * np.arange(elements * width)
        own = grid.by_element(points + np.flatnonzero(self.moves)[:, None])
        starts = points[::width]
        rows = [
            own.repeat(width),
            starts + self._carried[0][:, None],
            points + self._now[0][:, None],
        ]
        columns = [
            np.tile(own, width)[None],
            (starts - size + self._carried[1][:, None])[None],
            (points + self._now[1][:, None])[None],
        ]
        # For each reading: its lags' entries (lag, row, column), and the elements that it reads.
        self._delayed: list[tuple[Reading, Any, Indices]] = []
        for reading in {id(reading): reading for reading in readings}.values():
            is_own = np.array([other is reading for other in readings])[:, None, None]
            entries = np.nonzero(is_own & outer[:, :, None] & inner[:, None])
            sources = reading.elements[..., None] * width + np.arange(width)
            check_size(len(entries[0]) * sources[0].size * pattern.now.shape[2])
            if entries[0].size and sources.size:
                self._delayed.append((reading, entries, reading.elements % elements))
                rows.append((points + entries[1][:, None]).repeat(sources[0, 0].size))
                columns.append(size * sources[:, None] + entries[2][:, None, None, None])
        self.rows: Indices = np.concatenate([part.ravel() for part in rows])
        self.columns: Indices = np.empty((max(map(len, columns)), len(self.rows)), np.int64)
        self._ends = np.cumsum([0, *(part.size for part in rows)]).tolist()
        self._fill(self.columns, columns)

    def _fill(self, target: Any, parts: Sequence[Any]) -> None:
        for start, end, part in zip(self._ends, self._ends[1:], parts, strict=False):
            target[:, start:end] = part.reshape(len(part), -1)

    def values(self, linear: Linear, growth: Floats, damping: Floats | float = 0.0) -> Floats:
        """[member, entry], for x(t) exp(-growth t). `damping` slows it without touching delays."""
        members = linear.now.shape[2]
        rows, columns = self._carried
        carried = np.empty((len(rows), members, self.grid.shape[0]))
        carried[:] = -1.0 * (rows == columns)[:, None, None]
        carried[..., self.grid.pulsed] = -linear.jumps[rows, columns]
        rows, columns = self._now
        on_diagonal = ((rows == columns) & self.moves[rows])[:, None, None]
        now = on_diagonal * (growth + damping)[:, None] - linear.now[rows, columns]
        parts = [
            self._local[None],
            carried.swapaxes(0, 1),
            (now * self.scales[rows]).swapaxes(0, 1),
        ]
        firsts = self.grid.shape[0] * np.arange(members)[:, None, None]
        for reading, (lags, rows, columns), elements in self._delayed:
            inner = linear.inner[lags, columns].reshape(len(lags), -1, self.grid.shape[1])
            read = inner.take(firsts + elements, axis=1) * reading.weights(growth)
            read *= (-self.scales[rows] * linear.outer[lags, rows])[..., None, None]
            parts.append(read.swapaxes(0, 1))
        values = np.empty((members, len(self.rows)))
        self._fill(values, parts)
        return values

    def periodic_solver(self, values: Floats) -> Solver:
        """Solves for a periodic function [compartment, member, point]."""
        count = self.size * self.grid.times.shape[1]
        columns = np.broadcast_to(self.columns % count, values.shape)
        # Points of a sweep that differ only in their infection have the same matrix.
        keys = [(a.tobytes(), b.tobytes()) for a, b in zip(columns, values, strict=True)]
        places = {key: member for member, key in enumerate(keys)}
        distinct = {
            k: factorise(self.rows, columns[m], values[m], count) for k, m in places.items()
        }
        solvers = [distinct[key] for key in keys]

        def solve(right: Floats) -> Floats:
            flat = right.transpose(1, 2, 0).reshape(len(solvers), count)
            solved = np.array([solver(own) for solver, own in zip(solvers, flat, strict=True)])
            return solved.reshape(len(solvers), -1, self.size).transpose(2, 0, 1)

        return solve


def factorise(rows: Indices, columns: Indices, values: Floats, size: int) -> Solver:
    """A solver for the matrix with these entries, which add up. If it is singular, NaN."""
    is_full = size <= _LARGEST_FULL and len(values) > _ENTRIES_IN_A_DENSE_ROW * size
    if size <= _LARGEST_DENSE or is_full:
        from scipy.linalg.lapack import dgetrf, dgetrs

        matrix = np.bincount(columns * size + rows, values, size * size).reshape(size, size).T
        factors, pivots, _ = dgetrf(matrix, overwrite_a=True)
        return lambda right: dgetrs(factors, pivots, right)[0]
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    sparse = csc_array((values, (rows, columns)), shape=(size, size))
    sparse.eliminate_zeros()
    try:
        return splu(sparse).solve
    except RuntimeError:
        return lambda right: right * np.nan
