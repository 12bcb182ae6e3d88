"""Comparisons in a graph. A condition is a node that is 1 where it holds, and 0 elsewhere."""

from collections.abc import Iterable

from .graph import Graph

_STATE = frozenset(("state", "delayed", "integral"))


def less(graph: Graph, a: int, b: int, holds: bool = True) -> int:
    """The condition a < b, or with `holds` false its opposite."""
    return graph.apply("below", a, b, graph.const(float(holds)), graph.const(float(not holds)))


def is_condition(graph: Graph, index: int) -> bool:
    op, operands, data = graph.nodes[index]
    if op in ("below", "mul"):
        return all(is_condition(graph, operand) for operand in operands[-2:])
    return op == "const" and data in (0, 1)


def choose(graph: Graph, condition: int, yes: int, no: int) -> int:
    """Each comparison in the condition becomes a `below` node of its own."""
    op, operands, data = graph.nodes[condition]
    if op == "const":
        return yes if data else no
    if op == "mul":
        return choose(graph, operands[0], choose(graph, operands[1], yes, no), no)
    branches = [choose(graph, branch, yes, no) for branch in operands[2:]]
    return graph.apply("below", *operands[:2], *branches)


def margin(graph: Graph, condition: int) -> int:
    """A value that is positive where the condition holds, so `x.I > c` acts as `x.I - c`."""
    condition = choose(graph, condition, graph.const(1.0), graph.const(0.0))
    a, b, *branches = graph.nodes[condition][1]
    cases = []
    for gap, branch in zip(((b, a), (a, b)), branches, strict=True):
        if graph.value(branch) != 0:
            case, is_sure = graph.apply("sub", *gap), graph.value(branch) == 1
            cases.append(case if is_sure else graph.apply("min", case, margin(graph, branch)))
    if len(cases) == 2 and 1 in map(graph.value, branches):
        # Either will do, so the test that they share is no boundary.
        sure = [graph.value(branch) for branch in branches].index(1)
        cases[1 - sure] = margin(graph, branches[1 - sure])
    return cases[0] if len(cases) == 1 else graph.apply("max", *cases)


def unplanned_switches(graph: Graph, roots: Iterable[int]) -> list[int]:
    """The `below` nodes whose test changes at times that are not known beforehand."""
    return [
        index
        for index in graph.leaves(roots, "below")
        if any(graph.inputs[side] & (_STATE | {"time"}) for side in graph.nodes[index][1][:2])
    ]
