"""A declaration's values and first derivatives at many points at once."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from ..compiler.program import Program
from ..equations.derivative import differentiate
from ..equations.graph import ARITHMETIC, Graph

# Where a term such as I^0.5 meets a factor that is exactly zero, the product's limit is zero.
_AT_THE_BOUNDARY = {
    **ARITHMETIC,
    "mul": lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.multiply(a, b)),
}


class Derived(NamedTuple):
    """The last axis runs over points."""

    values: Floats  # [output]
    by_state: Floats  # [output, compartment]
    by_lag: Floats  # [output, lag]


class Linearisation:
    def __init__(self, program: Program) -> None:
        graph = self._graph = Graph(program.graph.nodes)
        self._states = [graph.add("state", (), index) for index in range(len(program.roles))]
        self._lags = [graph.add("lag", (), index) for index in range(len(program.reads.lags))]
        self._time = graph.add("time")
        self._rates = self._table(program.reads.rates)
        self._channels = self._table(program.reads.channels)
        self._pulses = [
            self._table(
                [dict(train.updates).get(index, state) for index, state in enumerate(self._states)]
            )
            for train in program.system.pulses
        ]

    def _table(self, roots: Sequence[int]) -> tuple[int, list[tuple[int, int]], tuple[int, ...]]:
        """The number of outputs, and the places and nodes of the entries that are not zero."""
        graph = self._graph
        columns = [
            roots,
            *(
                differentiate(graph, roots, {leaf: graph.const(1.0)})
                for leaf in self._states + self._lags
            ),
        ]
        entries = {
            (row, column): node
            for column, nodes in enumerate(columns)
            for row, node in enumerate(nodes)
            if graph.value(node) != 0
        }
        return len(roots), list(entries), tuple(entries.values())

    def _evaluate(
        self, table: Any, parameters: Mapping[str, Any], states: Floats, others: Mapping[int, Any]
    ) -> Derived:
        outputs, places, nodes = table
        given = {**dict(zip(self._states, states, strict=True)), **others}
        result = np.zeros((outputs, 1 + len(self._states) + len(self._lags), states.shape[1]))
        for arithmetic in (ARITHMETIC, _AT_THE_BOUNDARY):
            for place, value in zip(
                places, self._graph.evaluate(nodes, parameters, given, arithmetic), strict=True
            ):
                result[place] = value
            if not np.isnan(result).any():
                break
        return Derived(
            result[:, 0], result[:, 1 : 1 + len(self._states)], result[:, 1 + len(self._states) :]
        )

    def channels(self, parameters: Mapping[str, Any], states: Floats) -> Derived:
        return self._evaluate(self._channels, parameters, states, {})

    def rates(
        self, parameters: Mapping[str, Any], times: Floats, states: Floats, lags: Floats
    ) -> Derived:
        others = {self._time: times, **dict(zip(self._lags, lags, strict=True))}
        return self._evaluate(self._rates, parameters, states, others)

    def pulse(self, train: int, parameters: Mapping[str, Any], states: Floats) -> Derived:
        return self._evaluate(self._pulses[train], parameters, states, {})

    def jump(
        self, trains: Sequence[int], parameters: Mapping[str, Any], state: Floats
    ) -> tuple[Floats, Floats]:
        """One state after the pulses, and the matrix of its derivatives."""
        matrix = np.eye(len(state))
        for train in trains:
            fired = self.pulse(train, parameters, state[:, None])
            state, matrix = fired.values[:, 0], fired.by_state[..., 0] @ matrix
        return state, matrix


linearise = functools.lru_cache(maxsize=64)(Linearisation)
