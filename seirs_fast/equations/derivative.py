"""Forward differentiation of an expression graph."""

import itertools
from collections.abc import Iterable, Mapping

from .graph import ARITHMETIC, Graph


def differentiate(graph: Graph, roots: Iterable[int], tangents: Mapping[int, int]) -> list[int]:
    """Each root's derivative, from those of some leaves. The other leaves are fixed."""
    roots = list(roots)
    zero = graph.const(0.0)
    slopes = dict(tangents)
    for index in graph.reachable(roots, tangents.__contains__):
        op, operands, _ = graph.nodes[index]
        if index not in slopes:
            moving = op in ARITHMETIC and any(slopes[operand] != zero for operand in operands)
            slopes[index] = _rule(graph, index, [slopes[i] for i in operands]) if moving else zero
    return [slopes[root] for root in roots]


def gradients(graph: Graph, roots: Iterable[int], leaves: Iterable[int]) -> list[dict[int, int]]:
    """Each root's derivatives by those of the leaves that it holds, in one pass for them all."""
    roots, zero = list(roots), graph.const(0.0)
    found = {leaf: {leaf: graph.const(1.0)} for leaf in leaves}
    for index in graph.reachable(roots):
        op, operands, _ = graph.nodes[index]
        if op not in ARITHMETIC or not any(parts := [found.get(i, {}) for i in operands]):
            continue
        # A contact matrix makes long sums, whose terms each hold another compartment.
        if op == "add" and parts[0].keys().isdisjoint(parts[1]):
            found[index] = parts[0] | parts[1]
            continue
        found[index] = {
            leaf: slope
            for leaf in dict.fromkeys(itertools.chain(*parts))
            if (slope := _rule(graph, index, [part.get(leaf, zero) for part in parts])) != zero
        }
    return [found.get(root, {}) for root in roots]


def lower_power(graph: Graph, base: int, exponent: int) -> int:
    """The power that stands in a power's slope."""
    return graph.apply("pow", base, graph.apply("sub", exponent, graph.const(1.0)))


def _rule(graph: Graph, index: int, slopes: list[int]) -> int:
    op, operands, _ = graph.nodes[index]
    apply, zero, one = graph.apply, graph.const(0.0), graph.const(1.0)
    a, b, da, db = operands[0], operands[-1], slopes[0], slopes[-1]

    def times(factor: int, slope: int) -> int:
        # A root of a compartment that rests at 0 has an infinite factor, but does not move.
        return apply("below", zero, graph.magnitude(slope), apply("mul", factor, slope), zero)

    match op:
        case "add" | "sub" | "neg":
            return apply(op, *slopes)
        case "mul":
            return apply("add", apply("mul", da, b), apply("mul", a, db))
        case "div":
            # The inverse is found while the slopes are, and serves them all.
            return apply("mul", apply("sub", da, apply("mul", index, db)), apply("div", one, b))
        case "pow":
            by_base = times(apply("mul", b, lower_power(graph, a, b)), da)
            return apply("add", by_base, times(apply("mul", index, apply("log", a)), db))
        case "exp":
            return apply("mul", index, da)
        case "log":
            return apply("div", da, a)
        case "sqrt":
            return times(apply("div", graph.const(0.5), index), da)
        case "sin":
            return apply("mul", apply("cos", a), da)
        case "cos":
            return apply("neg", apply("mul", apply("sin", a), da))
        case "tanh":
            return apply("mul", apply("sub", one, apply("mul", index, index)), da)
        case "wrap" | "between":
            return da
        case "floor" | "lookup":
            return zero
        case "min" | "max":
            # At a tie, the one-sided derivative along the tangents.
            less, more = (da, db) if op == "min" else (db, da)
            return apply("below", a, b, less, apply("below", b, a, more, apply(op, da, db)))
        case _:
            return apply("below", *operands[:2], *slopes[2:])
