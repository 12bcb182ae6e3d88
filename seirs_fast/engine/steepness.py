"""Find whether the rates hold a smooth switch in the state so steep that a step could cross it.

It shows in the argument of a nonlinear function, as each compartment runs through all sizes.
"""

import functools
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


def _is_steep(values: Floats, factor: Any, is_logarithmic: bool) -> bool:
    """`values` are [size, member]. A switch turns where its argument is least."""
    if is_logarithmic:  # one that reaches zero has a pole or a kink there, and no smooth switch
        values = np.where((values <= 0).any(axis=0), np.nan, values)
    turn = np.fmin(np.abs(values), np.inf).argmin(axis=0)
    around = np.clip(turn + np.array([[-1], [0], [1]]), 0, len(values) - 1)
    near, factor = (
        np.take_along_axis(array, around, axis=0) for array in np.broadcast_arrays(values, factor)
    )
    changes = np.diff(np.log(near) if is_logarithmic else near, axis=0) * factor[1]
    return bool((np.abs(changes) > _STEEP * _SPACING).any())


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
    for compartment, arguments in by_compartment.items():
        roots = [node for argument in arguments for node in argument[:2]]
        leaves = [(index, *graph.nodes[index]) for index in graph.reachable(roots)]
        states = {index: which for index, op, _, which in leaves if op == "state"}
        clocks = {index: time for index, op, _, _ in leaves if op in CLOCKS}
        read = few_members(
            {name: parameters[name] for _, op, _, name in leaves if op == "parameter"}
        )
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
                if any(map(_is_steep, values[::2], values[1::2], flags)):
                    return True
    return False
