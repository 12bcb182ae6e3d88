"""Comparisons in a graph. A condition is a node that is 1 where it holds, and 0 elsewhere."""

import functools
from collections.abc import Callable, Iterable

from .graph import Graph

_STATE = frozenset(("state", "delayed", "integral"))


def less(graph: Graph, a: int, b: int, holds: bool = True) -> int:
    """The condition a < b, or with `holds` false its opposite."""
    return graph.apply("below", a, b, graph.const(float(holds)), graph.const(float(not holds)))


def _cases(graph: Graph, condition: int) -> list[int]:
    """The nodes that can give a condition its value, operands first, each once."""
    found, pending = set(), [condition]
    while pending:
        if (index := pending.pop()) not in found:
            found.add(index)
            op, operands, _ = graph.nodes[index]
            pending += operands[-2:] if op in ("below", "mul") else ()
    return sorted(found)


def is_condition(graph: Graph, index: int) -> bool:
    return all(
        graph.nodes[case][0] in ("below", "mul") or graph.value(case) in (0, 1)
        for case in _cases(graph, index)
    )


def choose(graph: Graph, condition: int, yes: int, no: int) -> int:
    """Each comparison in the condition becomes a `below` node of its own."""

    @functools.cache  # joined tests share their branches, whose paths double with each
    def chosen(condition: int, yes: int) -> int:
        op, operands, data = graph.nodes[condition]
        if op == "const":
            return yes if data else no
        if op == "mul":
            return chosen(operands[0], chosen(operands[1], yes))
        first, second = chosen(operands[2], yes), chosen(operands[3], yes)
        return graph.apply("below", *operands[:2], first, second)

    return chosen(condition, yes)


def signed_gap(graph: Graph, a: int, b: int, holds: bool) -> int:
    """Positive where a < b, or with `holds` false where a > b."""
    return graph.apply("sub", *((b, a) if holds else (a, b)))


def margin(
    graph: Graph, condition: int, distance: Callable[[int, int, bool], int] | None = None
) -> int:
    """A value that is positive where the condition holds, so `x.I > c` acts as `x.I - c`."""
    gap_of = distance or functools.partial(signed_gap, graph)

    @functools.cache
    def margin_of(condition: int) -> int:
        condition = choose(graph, condition, graph.const(1.0), graph.const(0.0))
        a, b, *branches = graph.nodes[condition][1]
        cases = []
        for holds, branch in zip((True, False), branches, strict=True):
            if graph.value(branch) != 0:
                case, is_sure = gap_of(a, b, holds), graph.value(branch) == 1
                cases.append(case if is_sure else graph.apply("min", case, margin_of(branch)))
        if len(cases) == 2 and 1 in map(graph.value, branches):
            # Either will do, so the test that they share is no boundary.
            sure = [graph.value(branch) for branch in branches].index(1)
            cases[1 - sure] = margin_of(branches[1 - sure])
        return cases[0] if len(cases) == 1 else graph.apply("max", *cases)

    return margin_of(condition)


def unplanned_switches(graph: Graph, roots: Iterable[int]) -> list[int]:
    """The `below` nodes whose test changes at times that are not known beforehand."""
    return [
        index
        for index in graph.leaves(roots, "below")
        if any(graph.inputs[side] & (_STATE | {"time"}) for side in graph.nodes[index][1][:2])
    ]
