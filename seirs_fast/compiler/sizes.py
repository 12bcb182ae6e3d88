"""How large the terms of an expression are, and so its rounding error."""

from collections.abc import Sequence

from ..equations.derivative import differentiate
from ..equations.graph import Graph

#: The clock is rounded once, where the driver allows for many roundings of each term.
_CLOCK_SHARE = 1 / 64


def is_in_t(graph: Graph, index: int) -> bool:
    return graph.inputs[index] - {"segment_time"} == {"time"}


def sizes_of(graph: Graph, roots: Sequence[int]) -> list[int]:
    """What each root would be if none of its terms cancelled. Its rounding error goes with that."""
    sizes: dict[int, int] = {}

    def size(index: int) -> int:
        return sizes[index] if index in sizes else graph.magnitude(index)

    for index in graph.reachable(roots, lambda index: not graph.inputs[index]):
        op, operands, _ = graph.nodes[index]
        if not graph.inputs[index]:
            continue
        if op in ("add", "sub", "mul"):
            sizes[index] = graph.apply("mul" if op == "mul" else "add", *map(size, operands))
        elif op == "neg":
            sizes[index] = size(operands[0])
        elif op == "div":
            sizes[index] = graph.apply("div", size(operands[0]), graph.magnitude(operands[1]))
        elif op == "below":
            sizes[index] = graph.apply(op, *operands[:2], *map(size, operands[2:]))
        elif op in ("min", "max"):
            chosen = operands[:: 1 if op == "min" else -1]
            sizes[index] = graph.apply("below", *operands, *map(size, chosen))
        elif op in ("pow", "sqrt", "tanh") and is_in_t(graph, index) and operands[0] in sizes:
            # A campaign's shape keeps about the relative error of its argument.
            own, argument = graph.magnitude(index), graph.magnitude(operands[0])
            kept = graph.apply("mul", graph.apply("div", own, argument), size(operands[0]))
            sizes[index] = graph.apply("below", graph.const(0.0), argument, kept, own)
    return list(map(size, roots))


def flows_of(graph: Graph, rates: Sequence[int]) -> list[int]:
    """Their sizes, with what the rounding of a large t does to them."""
    clock = graph.add("time")
    moves = differentiate(
        graph, rates, {clock: graph.apply("mul", graph.const(_CLOCK_SHARE), clock)}
    )
    return [
        graph.apply("add", size, graph.magnitude(move))
        for size, move in zip(sizes_of(graph, rates), moves, strict=True)
    ]
