"""Rewrite equations so that they take fewer operations, and differ only by rounding.

What depends on parameters alone is computed once for each member, so it is gathered: `beta * S * I
/ N` takes two products, and `gamma * I + mu * I` one.
"""

from collections import Counter
from collections.abc import Sequence

from ..equations.derivative import lower_power
from ..equations.graph import ARITHMETIC, Graph

_SUMS = ("add", "sub", "neg")
_PRODUCTS = ("mul", "div")


def simplified(graph: Graph, roots: Sequence[int]) -> tuple[int, ...]:
    order = graph.reachable(roots, lambda index: not graph.inputs[index])
    varying = [i for i in order if graph.inputs[i] and graph.nodes[i][0] in ARITHMETIC]
    users = Counter([*roots, *(operand for i in varying for operand in graph.nodes[i][1])])
    # A sum or product takes in those of its kind that nothing else needs.
    inner = {
        operand
        for index in varying
        for kind in (_SUMS, _PRODUCTS)
        if graph.nodes[index][0] in kind
        for operand in graph.nodes[index][1][: 1 if graph.nodes[index][0] == "div" else 2]
        if users[operand] == 1 and graph.inputs[operand] and graph.nodes[operand][0] in kind
    }
    new = {index: index for index in order}
    for index in varying:
        op, operands, _ = graph.nodes[index]
        if index in inner:
            continue
        if op in _SUMS + _PRODUCTS:
            parts = [(new[part], plus) for part, plus in _parts(graph, index, inner)]
            new[index] = _sum(graph, parts) if op in _SUMS else _product(graph, parts)
        else:
            new[index] = graph.apply(op, *(new[operand] for operand in operands))
    return tuple(new[root] for root in roots)


def with_shared_inverses(graph: Graph, roots: Sequence[int]) -> list[int]:
    """Quotients with one divisor, such as N, take its inverse. A division costs many products."""

    def moves(index: int) -> bool:
        return bool(graph.inputs[index] & {"state", "lag"})

    order = [i for i in graph.reachable(roots, lambda index: not moves(index)) if moves(i)]
    divisors = Counter(graph.nodes[i][1][1] for i in order if graph.nodes[i][0] == "div")
    new: dict[int, int] = {}
    for index in order:
        op, operands, _ = graph.nodes[index]
        parts = [new.get(operand, operand) for operand in operands]
        if op == "div" and divisors[operands[1]] > 1 and moves(operands[1]):
            inverse = graph.apply("div", graph.const(1.0), parts[1])
            new[index] = graph.apply("mul", parts[0], inverse)
        elif parts != list(operands):
            new[index] = graph.apply(op, *parts)
    return [new.get(root, root) for root in roots]


def with_shared_powers(graph: Graph, slopes: Sequence[int], values: Sequence[int]) -> list[int]:
    """The slope of a power has one that is lower by 1, which a division gives far sooner."""
    zero, quotients = graph.const(0.0), {}
    for power in graph.reachable(values):
        op, operands, _ = graph.nodes[power]
        if op != "pow" or not graph.inputs[operands[0]] or graph.inputs[operands[1]]:
            continue
        base, lower = operands[0], lower_power(graph, *operands)
        if graph.nodes[lower][0] == "pow" and lower != base:
            size = graph.magnitude(base)
            at_zero = lower_power(graph, zero, operands[1])
            quotients[lower] = graph.apply(
                "below", zero, size, graph.apply("div", power, base), at_zero
            )
    return list(graph.substitute(slopes, quotients))


def _parts(graph: Graph, root: int, inner: set[int]) -> list[tuple[int, bool]]:
    """The terms or factors, each with False if it is subtracted or divides."""
    parts, pending = [], [(root, True)]
    while pending:
        index, plus = pending.pop()
        op, operands, _ = graph.nodes[index]
        if index == root or index in inner:
            pending.append((operands[-1], plus == (op in ("add", "mul"))))
            pending += [(operand, plus) for operand in operands[:-1]]
        else:
            parts.append((index, plus))
    return parts


def _product(graph: Graph, factors: list[tuple[int, bool]]) -> int:
    """The fixed factors make one, which comes first. What takes longest to find comes last."""
    result = graph.const(1.0)
    above: list[int] = []
    below: list[int] = []
    for index, multiplies in sorted(factors, key=lambda factor: not factor[1]):
        if not graph.inputs[index]:
            result = graph.apply("mul" if multiplies else "div", result, index)
        else:
            (above if multiplies else below).append(index)
    above.sort(key=lambda index: _wait(graph, index))
    for divisor in below:
        if not above:
            result = graph.apply("div", result, divisor)
            continue
        # In beta S I / (1 + a I), S need not wait for the slow division.
        under = graph.reachable([divisor], lambda index: _wait(graph, index) > 1)
        partner = next((index for index in reversed(above) if index in under), above[-1])
        above.remove(partner)
        above.append(graph.apply("div", partner, divisor))
    for index in above:
        result = graph.apply("mul", result, index)
    return result


def _wait(graph: Graph, index: int) -> int:
    """A leaf is at hand, a sum or product soon will be, and the rest are slow."""
    op = graph.nodes[index][0]
    return (op in ARITHMETIC) + (op in ARITHMETIC and op not in (*_SUMS, "mul"))


def _scaled(graph: Graph, index: int) -> tuple[int, int]:
    """A node as a fixed factor and the rest."""
    op, operands, _ = graph.nodes[index]
    if not graph.inputs[index]:
        return index, graph.const(1.0)
    if op == "mul":
        for factor, rest in (operands, operands[::-1]):
            if not graph.inputs[factor]:
                return factor, rest
    return graph.const(1.0), index


def _sum(graph: Graph, terms: list[tuple[int, bool]]) -> int:
    """Terms that differ by a fixed factor make one."""
    alike: dict[int, list[tuple[int, bool]]] = {}
    for index, plus in terms:
        factor, rest = _scaled(graph, index)
        alike.setdefault(rest, []).append((factor, plus))
    total = graph.const(0.0)
    for rest, ((factor, plus), *others) in alike.items():
        for other, other_plus in others:
            factor = graph.apply("add" if other_plus == plus else "sub", factor, other)
        total = graph.apply("add" if plus else "sub", total, graph.apply("mul", factor, rest))
    return total
