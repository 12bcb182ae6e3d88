"""A declaration's values and first derivatives at many points at once."""

import functools
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from ..equations.derivative import differentiate, gradients
from ..equations.graph import ARITHMETIC, CLOCKS, Graph
from .declaration import Declaration

# Where a term such as I^0.5 meets a factor that is exactly zero, the product's limit is zero.
_AT_THE_BOUNDARY = {
    **ARITHMETIC,
    "mul": lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.multiply(a, b)),
}
# That is not so for 1 / (1 + K / I), whose slope is found as a limit: from these values of I, at
# which it must agree to the last share.
_NEARLY_ZERO, _SAME_LIMIT = (1e-40, 1e-60), 1e-6


class Linear(NamedTuple):
    """x' = now x + the sum over lags of outer (inner x)(delayed), and x = jump x at each firing."""

    now: Floats  # [compartment, compartment, member, point]
    outer: Floats  # [lag, compartment, member, point]
    inner: Floats  # [lag, compartment, member, point]
    jumps: Floats  # [compartment, compartment, member, firing]

    def part(self, compartments: Sequence[int], lags: Sequence[int]) -> "Linear":
        square, by_lag = np.ix_(compartments, compartments), np.ix_(lags, compartments)
        return Linear(self.now[square], self.outer[by_lag], self.inner[by_lag], self.jumps[square])

    def nonzero(self) -> list[Any]:
        """Of each part, the entries that are not zero at all points of all members."""
        return [part.any(axis=(2, 3)) for part in self]

    def links(self) -> Any:
        """[compartment, compartment]: whether the second acts on the first, in any member."""
        now, outer, inner, jumps = self.nonzero()
        return now | jumps | (outer.T.astype(float) @ inner > 0)

    def acting_lags(self) -> list[int]:
        acts = self.outer.any(axis=(1, 2, 3)) & self.inner.any(axis=(1, 2, 3))
        return np.flatnonzero(acts).tolist()


class Point(NamedTuple):
    """Where the equations are evaluated. A lag that is left out is zero."""

    parameters: Mapping[str, Any]
    states: Floats  # [compartment, member, point]
    times: Floats | float = 0.0
    lags: Mapping[int, Floats] = {}


class _Table(NamedTuple):
    """The entries of a matrix that are not zero, and the varying leaves that they read."""

    shape: tuple[int, int]
    places: list[tuple[int, int]]
    nodes: tuple[int, ...]
    states: list[tuple[int, int]]  # (node, compartment)
    lags: list[tuple[int, int]]
    leaves: tuple[int, ...]  # one for each column, if these are derivatives


class Linearisation:
    """Derivatives are taken when first wanted."""

    def __init__(self, declaration: Declaration) -> None:
        self._declaration, self._reads = declaration, declaration.reads
        graph = self._graph = Graph(declaration.graph.nodes)
        self._states = [graph.add("state", (), index) for index in range(declaration.size)]
        self._lags = [graph.add("lag", (), index) for index in range(len(declaration.reads.lags))]
        self._clocks = [graph.add(op) for op in sorted(CLOCKS)]
        self._tables: dict[tuple[tuple[int, ...], tuple[int, ...] | None], _Table] = {}
        self._growing = threading.Lock()

    def lags_of(self, rows: Sequence[int]) -> list[int]:
        """The lags that the rates of these compartments read."""
        return sorted(lag for _, lag in self._table(self._rates(rows), None).lags)

    def _table(self, roots: tuple[int, ...], leaves: tuple[int, ...] | None) -> _Table:
        """The roots' derivatives by the leaves, or with None their values as one column."""
        if (table := self._tables.get((roots, leaves))) is not None:
            return table
        graph = self._graph
        if leaves is None:
            entries = {(row, 0): root for row, root in enumerate(roots)}
        else:
            columns = {leaf: column for column, leaf in enumerate(leaves)}
            with self._growing:
                slopes = gradients(graph, roots, leaves)
            entries = {
                (row, columns[leaf]): slope
                for row, own in enumerate(slopes)
                for leaf, slope in own.items()
            }
        nodes = tuple(entries.values())
        states, lags = (
            [(leaf, graph.nodes[leaf][2]) for leaf in graph.leaves(nodes, op)]
            for op in ("state", "lag")
        )
        shape = len(roots), 1 if leaves is None else len(leaves)
        self._tables[roots, leaves] = _Table(
            shape, list(entries), nodes, states, lags, leaves or ()
        )
        return self._tables[roots, leaves]

    def _evaluate(self, table: _Table, at: Point, keeps_nan: bool = False) -> Floats:
        result = np.zeros(table.shape + at.states.shape[1:])
        if not table.nodes:
            return result
        given = {node: at.states[index] for node, index in table.states}
        given.update({node: at.lags.get(index, 0.0) for node, index in table.lags})
        given.update(dict.fromkeys(self._clocks, at.times))

        def fill(arithmetic: Mapping[str, Any]) -> None:
            values = self._graph.evaluate(table.nodes, at.parameters, given, arithmetic)
            for place, value in zip(table.places, values, strict=True):
                result[place] = value

        fill(ARITHMETIC)
        if not keeps_nan and np.isnan(result.sum()):
            is_open = np.isnan(result)
            fill(_AT_THE_BOUNDARY)
            is_open &= np.isfinite(result)
            for place, node in zip(table.places, table.nodes, strict=True) if table.leaves else ():
                if is_open[place].any():
                    limit = self._limit(node, table.leaves[place[1]], at.parameters, given)
                    np.copyto(result[place], limit, where=is_open[place] & ~np.isnan(limit))
        return result

    def _limit(
        self, node: int, leaf: int, parameters: Mapping[str, Any], given: Mapping[int, Any]
    ) -> Floats:
        """As the leaf falls to zero. NaN where the node neither settles nor grows."""
        own = given.get(leaf, 0.0)
        near, nearer = (
            self._graph.evaluate([node], parameters, {**given, leaf: own + gap}, _AT_THE_BOUNDARY)[
                0
            ]
            for gap in _NEARLY_ZERO
        )
        settles = np.abs(nearer - near) < _SAME_LIMIT * np.abs(near)
        grows = np.isfinite(nearer) & (np.abs(nearer) > 2 * np.abs(near))
        return np.select([settles, grows], [nearer, np.copysign(np.inf, nearer)], np.nan)

    def _rates(self, rows: Sequence[int]) -> tuple[int, ...]:
        return tuple(self._reads.rates[row] for row in rows)

    def _channels(self, lags: Sequence[int]) -> tuple[int, ...]:
        return tuple(self._reads.channels[self._reads.lags[lag][0]] for lag in lags)

    def rates(self, rows: Sequence[int], at: Point) -> Floats:
        return self._evaluate(self._table(self._rates(rows), None), at)[:, 0]

    def channels(self, lags: Sequence[int], at: Point) -> Floats:
        """The functions of the state whose past these lags read."""
        return self._evaluate(self._table(self._channels(lags), None), at)[:, 0]

    def slopes(
        self, rows: Sequence[int], lags: Sequence[int], at: Point
    ) -> tuple[Floats, Floats, Floats]:
        """`now`, `outer` and `inner` of the linear equations of these compartments."""
        states = tuple(self._states[row] for row in rows)
        leaves = states + tuple(self._lags[lag] for lag in lags)
        both = self._evaluate(self._table(self._rates(rows), leaves), at)
        inner = self._evaluate(self._table(self._channels(lags), states), at)
        return both[:, : len(rows)], both[:, len(rows) :].swapaxes(0, 1), inner

    def along(self, rows: Sequence[int], lags: Sequence[int], moves: Floats, at: Point) -> Floats:
        """One-sided slopes of rates and then channels, as all compartments and then lags move."""
        graph, leaves = self._graph, self._states + self._lags
        named = {f"move of {leaf}": move for leaf, move in zip(leaves, moves, strict=True)}
        with self._growing:
            tangents = {
                leaf: graph.add("parameter", (), name)
                for leaf, name in zip(leaves, named, strict=True)
                if named[name].any()
            }
            slopes = differentiate(graph, self._rates(rows) + self._channels(lags), tangents)
        at = at._replace(parameters={**at.parameters, **named})
        return self._evaluate(self._table(tuple(slopes), None), at, keeps_nan=True)[:, 0]

    def after_pulse(self, train: int, at: Point) -> Floats:
        updates, states = dict(self._declaration.system.pulses[train].updates), at.states.copy()
        states[list(updates)] = self._evaluate(self._table(tuple(updates.values()), None), at)[:, 0]
        return states

    def pulse_slopes(self, train: int, rows: Sequence[int], at: Point) -> Floats:
        updates = dict(self._declaration.system.pulses[train].updates)
        states = tuple(self._states[row] for row in rows)
        roots = tuple(updates.get(row, self._states[row]) for row in rows)
        return self._evaluate(self._table(roots, states), at)

    @functools.cached_property
    def _kinks(self) -> list[tuple[int, ...]]:
        graph = self._graph
        under = graph.reachable([*self._reads.rates, *self._reads.channels])
        return [
            graph.nodes[index][1]
            for index in under
            if graph.nodes[index][0] in ("min", "max") and graph.inputs[index] - CLOCKS
        ]

    @property
    def has_kinks(self) -> bool:
        return bool(self._kinks)

    def kinks(self, at: Point) -> Floats:
        """[side, kink, member, point]: what each minimum or maximum of the state compares."""
        sides = zip(*self._kinks, strict=True)
        return np.array([self._evaluate(self._table(side, None), at)[:, 0] for side in sides])

    @functools.cached_property
    def _coefficients(self) -> tuple[int, ...]:
        graph, pulses = self._graph, self._declaration.system.pulses
        roots = [*self._reads.rates, *self._reads.channels]
        roots += [node for train in pulses for _, node in train.updates]
        found = []
        with self._growing:
            for index in graph.reachable(roots, lambda index: graph.inputs[index] <= CLOCKS):
                op, operands, _ = graph.nodes[index]
                if graph.inputs[index] <= CLOCKS:
                    found += [index] * (op in ARITHMETIC)
                elif op == "below" and all(graph.inputs[i] <= CLOCKS for i in operands[:2]):
                    found.append(graph.apply("sub", *operands[:2]))
        return tuple(found)

    def coefficients(self, parameters: Mapping[str, Any], times: Floats) -> list[Any]:
        """The largest expressions without the state, and the margins of tests without it."""
        clocks = dict.fromkeys(self._clocks, times)
        return self._graph.evaluate(self._coefficients, parameters, clocks)

    def forcings(self, at: Point) -> Floats:
        """The largest terms of the rates that depend on t alone."""
        return self._evaluate(self._table(self._forcings, None), at)[:, 0]

    @functools.cached_property
    def _forcings(self) -> tuple[int, ...]:
        inputs = self._graph.inputs
        under = self._graph.reachable(self._reads.rates, lambda index: inputs[index] <= CLOCKS)
        return tuple(index for index in under if inputs[index] and inputs[index] <= CLOCKS)


linearise = functools.lru_cache(maxsize=64)(Linearisation)
