"""The numbers that a tape is given: its terms in parameters alone, and its tables."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import Floats
from ..equations.graph import Graph
from ..equations.tables import Table


class Constants:
    """A table's register holds its place among the packed ones."""

    def __init__(self, graph: Graph, roots: Sequence[int]) -> None:
        under = graph.reachable(roots, lambda index: not graph.inputs[index])
        self.graph, self.nodes = graph, tuple(index for index in under if not graph.inputs[index])
        leaves = (graph.nodes[index] for index in self.nodes)
        self._tables: list[Table] = [data for op, _, data in leaves if op == "table"]
        sizes = (2 * len(table.values) for table in self._tables)
        self._places = dict(zip(self._tables, itertools.accumulate(sizes, initial=0), strict=False))

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def has_tables(self) -> bool:
        return bool(self._tables)

    def values(self, parameters: Mapping[str, Any]) -> list[Any]:
        values = self.graph.evaluate(self.nodes, parameters)
        if not self._tables:
            return values
        return [self._places[value] if isinstance(value, Table) else value for value in values]

    @functools.cached_property
    def packed_tables(self) -> Floats:
        return np.concatenate([*(table.packed for table in self._tables), [0.0]])
