"""Find the parts of the rates that depend on t alone, so that they are computed ahead."""

from collections.abc import Iterable

from ..equations.graph import CLOCKS, Graph

_CHEAP = ("add", "sub", "mul", "neg")


def terms_in_time(graph: Graph, roots: Iterable[int]) -> list[int]:
    """Fixed factors and offsets stay outside, so members that differ in those share the terms."""

    def is_term(index: int) -> bool:
        op, operands, _ = graph.nodes[index]
        if "time" not in graph.inputs[index] or not graph.inputs[index] <= CLOCKS:
            return False
        return op not in _CHEAP or sum("time" in graph.inputs[i] for i in operands) > 1

    return list(filter(is_term, graph.reachable(roots, is_term)))
