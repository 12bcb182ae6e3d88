"""Find whether the rates hold a smooth switch in the state so steep that a step could cross it.

It shows in the argument of a nonlinear function, as each compartment runs through all sizes.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from ..compiler.program import Program
from ..equations.graph import CLOCKS, Graph, compartments_under
from .forcing import few_members

#: A switch is steep if its level is over so many times its width, or a Hill exponent is above this.
#: A step changes a compartment by a few tenths of itself at most, so it follows a gentler one.
_STEEP = 10
#: Under an integral a mesh follows one up to about 100, at a tenth of the adaptive driver's cost.
#: Above 43, the sizes below could miss the dip of a square.
_STEEP_IN_INTEGRALS = 40
#: Sizes in any units, and the e-folds between them.
_SPACING = 0.05
_SIZES = np.exp(np.arange(-42, 42, _SPACING))[:, None]
#: The other compartments: too small to fill a sum, yet with room below them for a ratio.
_ASIDE = 1e-9
#: They are also tried as they start, but at no less than this share of the largest.
_TYPICAL_SHARE = 0.01


class _Argument(NamedTuple):
    """A function changes by about an e-fold as `factor` times this, or its logarithm, does by 1."""

    node: int
    factor: int
    is_logarithmic: bool


def _is_affine(graph: Graph, node: int) -> bool:
    def moves(index: int) -> bool:
        return "state" in graph.inputs[index]

    return all(
        op in ("state", "add", "sub", "neg") or (op == "mul" and not all(map(moves, operands)))
        for op, operands, _ in (graph.nodes[i] for i in graph.reachable([node]) if moves(i))
    )


def _arguments_of(graph: Graph, index: int) -> list[_Argument]:
    (op, operands, _), one = graph.nodes[index], graph.const(1.0)
    if op in ("exp", "tanh"):
        return [_Argument(operands[0], one, False)]
    if op == "pow":
        base, exponent = operands
        return [
            _Argument(base, exponent, True),
            _Argument(exponent, graph.apply("log", base), False),
        ]
    if op in ("div", "sqrt", "log") and not _is_affine(graph, operands[-1]):
        return [_Argument(operands[-1], one, True)]
    return []


@functools.lru_cache(maxsize=256)
def _arguments(program: Program, in_integrals: bool) -> tuple[Graph, dict[int, list[_Argument]]]:
    """Those that read each compartment, if the past were as the present."""
    graph, reads = Graph(program.graph.nodes), program.reads
    present = {
        lag: reads.channels[reads.lags[graph.nodes[lag][2]][0]]
        for lag in graph.leaves(reads.rates, "lag")
    }
    roots = graph.substitute(reads.rates, present)
    if in_integrals:
        roots = [reads.channels[c] for c, tap in reads.lags if reads.taps[tap].decay is not None]
    found: dict[int, list[_Argument]] = {}
    for index in graph.reachable(roots):
        for argument in _arguments_of(graph, index):
            for compartment in compartments_under(graph, [argument.node]):
                found.setdefault(compartment, []).append(argument)
    return graph, found


def _is_steep(values: Floats, factor: Any, is_logarithmic: bool, limit: float) -> bool:
    """`values` are [size, member]. A switch turns where its argument is least."""
    if is_logarithmic:  # one that reaches zero has a pole or a kink there, and no smooth switch
        values = np.where((values <= 0).any(axis=0), np.nan, values)
    turn = np.fmin(np.abs(values), np.inf).argmin(axis=0)
    around = np.clip(turn + np.array([[-1], [0], [1]]), 0, len(values) - 1)
    near, factor = (
        np.take_along_axis(array, around, axis=0) for array in np.broadcast_arrays(values, factor)
    )
    changes = np.diff(np.log(near) if is_logarithmic else near, axis=0) * factor[1]
    return bool((np.abs(changes) > limit * _SPACING).any())


def _degrees(graph: Graph, roots: list[int], fixed: Mapping[int, Any]) -> dict[int, float]:
    """The highest power of a compartment that a node can vary as. Infinite if terms may cancel."""
    signs, degrees = dict[int, float](), dict[int, float]()
    for index in graph.reachable(roots, fixed.__contains__):
        op, operands, _ = graph.nodes[index]
        sign, degree = math.nan, math.inf
        if index in fixed:
            value = fixed[index]
            low, high = (value.min(), value.max()) if np.ndim(value) else (value, value)
            sign, degree = 1 if low >= 0 else -1 if high <= 0 else math.nan, 0
        elif op == "state":
            sign, degree = 1, 1
        elif operands:
            a, b = operands[0], operands[-1]
            if op in ("mul", "div"):
                sign, degree = signs[a] * signs[b], degrees[a] + degrees[b]
            elif op == "neg":
                sign, degree = -signs[a], degrees[a]
            elif op in ("add", "sub", "min", "max"):
                if signs[a] == (-signs[b] if op == "sub" else signs[b]):
                    sign, degree = signs[a], max(degrees[a], degrees[b])
            elif op == "pow" and b in fixed and signs[a] == 1:
                sign, degree = 1, degrees[a] * float(np.abs(fixed[b]).max())
        signs[index], degrees[index] = sign, degree
    return degrees


def _gentle(
    graph: Graph, arguments: set[_Argument], parameters: Mapping[str, Any], time: float
) -> set[_Argument]:
    """Those whose form rules out a switch. Trying each compartment is slow in a large model."""

    def is_fixed(index: int) -> bool:
        return "state" not in graph.inputs[index]

    roots = [node for argument in arguments for node in argument[:2]]
    nodes = list(filter(is_fixed, graph.reachable(roots, is_fixed)))
    values = graph.evaluate(nodes, *_fixed_leaves(graph, nodes, parameters, time))
    fixed = dict(zip(nodes, values, strict=True))
    degrees = _degrees(graph, roots, fixed)
    return {
        _Argument(node, factor, is_logarithmic)
        for node, factor, is_logarithmic in arguments
        if factor in fixed
        and degrees[node] * (float(np.abs(fixed[factor]).max()) if is_logarithmic else 1) < _STEEP
    }


def _fixed_leaves(
    graph: Graph, roots: list[int], parameters: Mapping[str, Any], time: float
) -> tuple[dict[str, Any], dict[int, Any]]:
    """The parameters of a few members, and the clocks."""
    leaves = [(index, *graph.nodes[index]) for index in graph.reachable(roots)]
    read = few_members({name: parameters[name] for _, op, _, name in leaves if op == "parameter"})
    return read, {index: time for index, op, _, _ in leaves if op in CLOCKS}


def has_steep_switch(
    program: Program,
    parameters: Mapping[str, Any],
    time: float,
    start: Callable[[], Floats],
    in_integrals: bool = False,
) -> bool:
    """For members that include the extreme ones. `start` gives a typical one's, at some cost."""
    if not program.may_switch:
        return False
    graph, by_compartment = _arguments(program, in_integrals)
    if not by_compartment:
        return False
    is_steep = functools.partial(_is_steep, limit=_STEEP_IN_INTEGRALS if in_integrals else _STEEP)
    gentle = _gentle(graph, set().union(*by_compartment.values()), parameters, time)
    for compartment, every in by_compartment.items():
        if not (arguments := [argument for argument in every if argument not in gentle]):
            continue
        roots = [node for argument in arguments for node in argument[:2]]
        states = {index: graph.nodes[index][2] for index in graph.leaves(roots, "state")}
        read, clocks = _fixed_leaves(graph, roots, parameters, time)
        backgrounds = [np.full(len(program.roles), _ASIDE)]
        if len(states) > 1:  # the level may be a share of the others
            sizes = np.abs(start())
            backgrounds.append(np.maximum(sizes, _TYPICAL_SHARE * sizes.max()))
        for others in backgrounds:
            given = {
                i: _SIZES if which == compartment else others[which] for i, which in states.items()
            }
            values = graph.evaluate(roots, read, clocks | given)
            flags = (argument.is_logarithmic for argument in arguments)
            with np.errstate(all="ignore"):
                if any(map(is_steep, values[::2], values[1::2], flags)):
                    return True
    return False
