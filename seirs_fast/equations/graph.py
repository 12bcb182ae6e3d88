"""An expression graph: nodes are integers, and operands come before their users.

A node is ``(op, operands, data)``. The ops that are not arithmetic:

- ``const``, ``parameter``, ``state``: data is the value, the name, the compartment's index.
- ``time``; ``segment_time``, any time strictly between the two nearest breaking points,
  so that a switch has one value on a whole step.
- ``delayed``: operands ``(delay,)``, data the compartment's index. The delay may vary.
- ``integral``: operands ``(integrand, length, decay[, density])``. The integrand is written in
  ``state`` nodes, and the density, not yet scaled to 1, in ``age``. Data is the survival flag.
- ``call``: a density that does not trace; operands ``(age,)``, data the function.
- ``below``: ``(a, b, c, d)`` is c where a < b, and d elsewhere.
- ``wrap``: ``(u, s, period)`` is u less the whole periods in s, which is u at the segment time.
- ``lookup``: ``(x, table)``, where data of the leaf ``table`` is a `Table`.
- ``between``: ``(value, a, b)`` is the value, which is known to lie between the others.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

Node = tuple[str, tuple[int, ...], Any]

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "min": np.minimum,
    "max": np.maximum,
    "below": lambda a, b, c, d: np.where(a < b, c, d),
    "tanh": np.tanh,
    "floor": np.floor,
    "wrap": lambda u, s, period: u - period * np.floor(s / period),
    "lookup": lambda x, table: table.at(x),
    "between": lambda value, a, b: value,
}
CLOCKS = frozenset(("time", "segment_time"))
_NO_INPUTS: frozenset[str] = frozenset()


class Graph:
    """Nodes with common subexpressions shared and constants folded."""

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes: list[Node] = []
        # For each node, the ops of the varying leaves under it: empty for parameters alone.
        self.inputs: list[frozenset[str]] = []
        self._index: dict[Node, int] = {}
        self._orders: dict[tuple[int, ...], tuple[int, ...]] = {}
        for node in nodes:
            self.add(*node)

    def add(self, op: str, operands: tuple[int, ...] = (), data: Any = None) -> int:
        node = (op, operands, data)
        index = self._index.get(node)
        if index is None:
            index = self._index[node] = len(self.nodes)
            self.nodes.append(node)
            inputs = _NO_INPUTS
            if op in ARITHMETIC or op == "call":
                for operand in operands:
                    inputs = inputs | self.inputs[operand]
            elif op not in ("const", "parameter", "table"):
                inputs = frozenset((op,))
            self.inputs.append(inputs)
        return index

    def const(self, value: float) -> int:
        return self.add("const", (), value)

    def value(self, index: int) -> float | None:
        """The node's value, if it is a literal."""
        op, _, data = self.nodes[index]
        return data if op == "const" else None

    def apply(self, op: str, *operands: int) -> int:
        """An arithmetic node, without the terms that literal zeros and ones make idle."""
        values = [self.value(operand) for operand in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.const(float(ARITHMETIC[op](*values)))
        if len(operands) == 2:
            (a, b), (left, right) = operands, values
            if (right == 0 and op in ("add", "sub")) or (
                right == 1 and op in ("mul", "div", "pow")
            ):
                return a
            if left == 0 and op in ("mul", "div"):
                return a
            if (op, left) in (("add", 0), ("mul", 1)) or (op, right) == ("mul", 0):
                return b
            if (op, left) == ("sub", 0):
                return self.apply("neg", b)
            if op == "pow" and right in (2, 3, 4):
                return self.apply("mul", self.apply("pow", a, self.const(right - 1)), a)
            if op in ("add", "mul") and b < a:
                operands = (b, a)
        elif op == "below" and operands[2] == operands[3]:
            return operands[2]
        return self.add(op, operands)

    def magnitude(self, index: int) -> int:
        return self.apply("max", index, self.apply("neg", index))

    def reachable(
        self, roots: Iterable[int], stop: Callable[[int], bool] | None = None
    ) -> tuple[int, ...]:
        """The nodes under the roots, operands first. `delayed` and `integral` count as leaves."""
        roots = tuple(roots)
        if stop is None and roots in self._orders:
            return self._orders[roots]
        seen: set[int] = set()
        pending = list(roots)
        while pending:
            index = pending.pop()
            if index not in seen:
                seen.add(index)
                op, operands, _ = self.nodes[index]
                if (op in ARITHMETIC or op == "call") and not (stop and stop(index)):
                    pending.extend(operands)
        order = tuple(sorted(seen))
        if stop is None:
            self._orders[roots] = order
        return order

    def leaves(self, roots: Iterable[int], op: str) -> list[int]:
        return [index for index in self.reachable(roots) if self.nodes[index][0] == op]

    def substitute(self, roots: Iterable[int], replacements: Mapping[int, int]) -> list[int]:
        roots = list(roots)
        new = dict(replacements)
        for index in self.reachable(roots, replacements.__contains__):
            op, operands, _ = self.nodes[index]
            if index not in new:
                rebuilt = op in ARITHMETIC
                new[index] = self.apply(op, *(new[i] for i in operands)) if rebuilt else index
        return [new[root] for root in roots]

    def evaluate(
        self,
        roots: Iterable[int],
        parameters: Mapping[str, Any],
        given: Mapping[int, Any] | None = None,
        arithmetic: Mapping[str, Callable[..., Any]] = ARITHMETIC,
    ) -> list[Any]:
        """The roots' values by NumPy, which broadcasts. `given` holds the varying leaves."""
        roots = tuple(roots)
        if all(self.nodes[root][0] == "parameter" for root in roots):  # as most delays are
            return [parameters[self.nodes[root][2]] for root in roots]
        values = dict(given or {})
        with np.errstate(all="ignore"):
            for index in self.reachable(roots):
                op, operands, data = self.nodes[index]
                if op in arithmetic:
                    values[index] = arithmetic[op](*[values[i] for i in operands])
                elif op == "parameter":
                    values[index] = parameters[data]
                elif op in ("const", "table"):
                    values[index] = data
                elif op == "call":
                    values[index] = data(values[operands[0]])
        return [values[root] for root in roots]


def compartments_under(graph: Graph, roots: Iterable[int]) -> set[int]:
    """The compartments that the nodes read, now or in the past."""
    found = set()
    for index in graph.reachable(roots):
        op, operands, data = graph.nodes[index]
        if op in ("state", "delayed"):
            found.add(data)
            if operands and graph.inputs[operands[0]]:
                found |= compartments_under(graph, operands)
        elif op == "integral":
            found |= compartments_under(graph, operands[:1])
    return found
