"""Find what a model reads from its past: which functions of the state, through which taps."""

import dataclasses
from typing import NamedTuple

from .. import _limits
from ..equations.graph import Graph
from ..equations.tracing import System

# The ring interpolates whole expressions of these, which saves channels and divisions.
_SMOOTH = ("add", "sub", "mul", "div", "neg", "exp")


class Tap(NamedTuple):
    """A delay, or with a decay an integral up to it. The fields are nodes."""

    length: int
    decay: int | None = None
    density: int | None = None


@dataclasses.dataclass(frozen=True)
class Lags:
    """Rates in which node ``("lag", (), l)`` stands for the (channel, tap) in ``lags[l]``."""

    rates: tuple[int, ...]
    channels: tuple[int, ...]
    taps: tuple[Tap, ...]
    lags: tuple[tuple[int, int], ...]


def extract_lags(graph: Graph, system: System) -> Lags:
    delay_of = _single_delays(graph, system)
    channels: dict[int, int] = {}
    taps: dict[Tap, int] = {}
    lags: dict[tuple[int, int], int] = {}

    def is_lag(index: int) -> bool:
        # A constant factor or term stays outside, so that two delays can share one channel.
        op, operands, _ = graph.nodes[index]
        varying = [operand for operand in operands if graph.inputs[operand]]
        return op == "integral" or (index in delay_of and (op == "delayed" or len(varying) == 2))

    replacements = {}
    for index in filter(is_lag, graph.reachable([*system.rates, *system.varying_delays], is_lag)):
        op, operands, _ = graph.nodes[index]
        if op == "integral":
            channel, tap = operands[0], Tap(*operands[1:])
        else:
            leaves = graph.leaves([index], "delayed")
            present = {leaf: graph.add("state", (), graph.nodes[leaf][2]) for leaf in leaves}
            (channel,), tap = graph.substitute([index], present), Tap(delay_of[index])
        pair = (channels.setdefault(channel, len(channels)), taps.setdefault(tap, len(taps)))
        replacements[index] = graph.add("lag", (), lags.setdefault(pair, len(lags)))
    if len(taps) > _limits.DELAYS:
        raise ValueError(f"A model may have at most {_limits.DELAYS} delays, got {len(taps)}.")
    rates = graph.substitute(system.rates, replacements)
    return Lags(tuple(rates), tuple(channels), tuple(taps), tuple(lags))


def _single_delays(graph: Graph, system: System) -> dict[int, int]:
    """The delay of each node that is a smooth function of the state at one past time."""
    delay_of: dict[int, int] = {}
    for index in graph.reachable([*system.rates, *system.varying_delays]):
        op, operands, _ = graph.nodes[index]
        if op == "delayed":
            delay_of[index] = operands[0]
        elif op in _SMOOTH:
            delays = {delay_of.get(operand) for operand in operands if graph.inputs[operand]}
            if len(delays) == 1 and (delay := delays.pop()) is not None:
                delay_of[index] = delay
    return delay_of
