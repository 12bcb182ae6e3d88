"""Turn expression graphs into the tape's instructions."""

from collections import Counter
from collections.abc import Mapping

from ..equations.graph import Graph

# In the order of sf_opcode in csrc/seirs.h, each with its meaning in C.
OPCODES = {
    "copy": "{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "muladd": "fused({0}, {1}, {2})",
    "mulsub": "fused_less({0}, {1}, {2})",
    "submul": "less_fused({0}, {1}, {2})",
    "min": "vec_min({0}, {1})",
    "max": "vec_max({0}, {1})",
    "below": "vec_below({0}, {1}, {2}, {3})",
    "pow": "vec_pow({0}, {1})",
    "exp": "vec_exp({0})",
    "log": "vec_log({0})",
    "sqrt": "vec_sqrt({0})",
    "sin": "vec_sin({0})",
    "cos": "vec_cos({0})",
    "tanh": "vec_tanh({0})",
    # These take only functions of t, which stay on the tape.
    "floor": "",
    "lookup": "",
}
Instruction = tuple[str, int, tuple[int, ...]]  # op, the register written, the registers read
_SUMS = ("add", "sub", "neg")


def lower(
    graph: Graph, outputs: Mapping[int, int], homes: Mapping[int, int], first_free: int
) -> list[Instruction]:
    """Instructions that put each node of `outputs` (register: node) into its register.

    `homes` gives the register of every node that is already at hand. Working space starts at
    `first_free`.
    """
    order = graph.reachable(outputs.values(), homes.__contains__)
    computed = [index for index in order if index not in homes]
    users = Counter(operand for index in computed for operand in graph.nodes[index][1])
    users.update(outputs.values())
    # A sum takes in the sums and products that nothing else needs.
    absorbed = {
        operand
        for index in computed
        if graph.nodes[index][0] in _SUMS
        for operand in graph.nodes[index][1]
        if users[operand] == 1
        and operand not in homes
        and graph.nodes[operand][0] in (*_SUMS, "mul")
    }
    depth = {index: int(graph.nodes[index][0] == "state") for index in order}
    for index in computed:
        deepest = max(depth[operand] for operand in graph.nodes[index][1])
        depth[index] = deepest + bool(deepest)

    code: list[Instruction] = []
    place = dict(homes)

    def emit(op: str, *operands: int) -> int:
        code.append((op, -1 - len(code), operands))
        return code[-1][1]

    def add_up(root: int) -> int:
        terms, pending = [], [(root, True)]
        while pending:
            index, plus = pending.pop()
            op, operands, _ = graph.nodes[index]
            if op in _SUMS and (index == root or index in absorbed):
                pending += [(operand, plus) for operand in operands[:-1]]
                pending.append((operands[-1], plus == (op == "add")))
            else:
                terms.append((index, plus))
        # What depends most deeply on the state comes last, which shortens the wait between stages.
        if len(terms) == 2:
            terms.sort(key=lambda term: (term[0] in absorbed, depth[term[0]], term))
        else:
            terms.sort(key=lambda term: (depth[term[0]], term[0] in absorbed, term))
        total, positive = None, True
        for index, plus in terms:
            factors = [place[i] for i in graph.nodes[index][1]] if index in absorbed else None
            if total is None:
                total, positive = emit("mul", *factors) if factors else place[index], plus
                continue
            if factors:
                total = emit(
                    "muladd" if plus == positive else "mulsub" if plus else "submul",
                    *factors,
                    total,
                )
            elif plus == positive:
                total = emit("add", total, place[index])
            else:
                total = emit("sub", *((place[index], total) if plus else (total, place[index])))
            positive = positive or plus
        assert total is not None
        return total if positive else emit("neg", total)

    for index in computed:
        op, operands, _ = graph.nodes[index]
        if index in absorbed:
            continue
        if op == "wrap":
            value, held, period = (place[i] for i in operands)
            place[index] = emit("submul", emit("floor", emit("div", held, period)), period, value)
        elif op == "between":
            place[index] = emit("copy", place[operands[0]])
        else:
            place[index] = add_up(index) if op in _SUMS else emit(op, *(place[i] for i in operands))

    targets: dict[int, int] = {}
    for register, index in outputs.items():
        value = place[index]
        targets[value if value < 0 and value not in targets else emit("copy", value)] = register
    return _allocate(code, targets, first_free)


def _allocate(
    code: list[Instruction], targets: dict[int, int], first_free: int
) -> list[Instruction]:
    """Give the negative, single-use names real registers, reused so that they stay in cache."""
    last_use = {operand: at for at, (_, _, operands) in enumerate(code) for operand in operands}
    registers = dict(targets)
    free: list[int] = []
    result = []
    for at, (op, value, operands) in enumerate(code):
        sources = tuple(registers.get(operand, operand) for operand in operands)
        for operand in sorted(set(operands)):
            if operand < 0 and operand not in targets and last_use[operand] == at:
                free.append(registers[operand])
        if value not in registers:
            if not free:
                free.append(first_free)
                first_free += 1
            registers[value] = free.pop()
        result.append((op, registers[value], sources))
    return result
