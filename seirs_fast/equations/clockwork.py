"""How a model's rates depend on t: their seasons, their one-off changes, and their shapes."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from .derivative import differentiate
from .graph import CLOCKS, Graph
from .tracing import System

#: The parameter that stands for every compartment where t and the state meet in one function.
LEVEL = "typical level"
_LINEAR = {"add", "sub", "neg", "mul", "div", "floor", "time", "const", "parameter"}
#: Paces cancel if less than this share is left, which is the rounding of T (1 / T).
_CANCELS = 1e-15


class Shape(NamedTuple):
    """A term that is not linear in t and its plain waves, so that it may hold a brief event."""

    node: int
    gaps: tuple[int, ...]  # it has a kink wherever one of these changes sign
    parameters: tuple[str, ...]
    is_seasonal: bool  # t enters through waves only
    has_state: bool  # at LEVEL, so it shows only roughly what the rates will do


class Clockwork:
    """A wave is a sine or cosine whose angle advances steadily, give or take other waves; or a
    remainder of t, which may be written t - T floor(t / T).

    `terms` are the largest expressions in t alone, on two clocks: waves read `time`, and all else
    reads `segment_time`. `changing` are those in which t itself, not a piecewise, is outside waves,
    each with its gaps.
    """

    def __init__(self, system: System, with_counters: bool = True) -> None:
        rates = system.rates if with_counters else [system.rates[i] for i in system.people]
        rates = [*rates, *system.varying_delays]
        graph = self.graph = Graph(system.nodes)
        self.time, self.slow_time = graph.add("time"), graph.add("segment_time")
        wraps = graph.leaves(rates, "wrap")
        running = graph.substitute(wraps, {self.slow_time: self.time})
        rates = graph.substitute(rates, dict(zip(wraps, running, strict=True))) if wraps else rates
        self.has_remainders = bool(wraps)
        timed = [index for index in graph.reachable(rates) if self._is_timed(index)]
        self._waves: dict[int, int] = {}  # each with its angular frequency
        for index in timed:
            self._note_wave(index)
        self.frequencies = tuple(dict.fromkeys(self._waves.values()))
        #: For each frequency, whether a remainder has it.
        self.is_remainder = [
            any(pace == own and graph.nodes[wave][0] == "wrap" for wave, own in self._waves.items())
            for pace in self.frequencies
        ]
        self.shapes = tuple(dict.fromkeys(self._shapes_under(rates)))

        frozen = {wave: self._frozen(wave) for wave in self._waves}
        self._waves.update({frozen[wave]: self._waves[wave] for wave in frozen})
        under = graph.reachable(graph.substitute(rates, frozen), self._is_stateless)
        terms = [index for index in under if self._is_timed(index) and self._is_stateless(index)]
        slowed = {**{wave: wave for wave in self._waves}, self.time: self.slow_time}
        self.terms = tuple(graph.substitute(terms, slowed))
        self.changing = {
            new: self._gaps_under(new)
            for old, new in zip(terms, self.terms, strict=True)
            if self._reads_t_itself(old)
        }

    def _gaps_under(self, node: int) -> tuple[int, ...]:
        """For each minimum or maximum in a function of time, the difference of its two sides.

        For each remainder, a sine that is zero where it starts again.
        """
        graph = self.graph
        kinks = [i for op in ("min", "max") for i in graph.leaves([node], op) if graph.inputs[i]]
        gaps = [graph.apply("sub", *graph.nodes[kink][1]) for kink in kinks]
        for u, _, period in (graph.nodes[wrap][1] for wrap in graph.leaves([node], "wrap")):
            turns = graph.apply("div", u, period)
            gaps.append(graph.apply("sin", graph.apply("mul", graph.const(math.pi), turns)))
        return tuple(gaps)

    def _is_timed(self, index: int) -> bool:
        return "time" in self.graph.inputs[index]

    def _is_stateless(self, index: int) -> bool:
        return self.graph.inputs[index] <= CLOCKS

    def _reads_t_itself(self, index: int) -> bool:
        return self.time in self.graph.reachable([index], self._waves.__contains__)

    def _pace(self, angle: int, held: Iterable[int]) -> int:
        tangents = dict.fromkeys(held, self.graph.const(0.0))
        return differentiate(self.graph, [angle], {**tangents, self.time: self.graph.const(1.0)})[0]

    def _note_wave(self, index: int) -> None:
        op, operands, _ = self.graph.nodes[index]
        if op in ("sin", "cos"):
            pace = self._pace(operands[0], self._waves)
            if not self.graph.inputs[pace] and self.graph.value(pace) != 0:
                self._waves[index] = pace
        elif op in ("add", "sub") and self.has_remainders and self._has_no_trend(index):
            self._waves[index] = self._waves[self.graph.leaves([index], "wrap")[0]]
        elif op == "wrap":
            turns = self.graph.apply("div", self._pace(operands[0], ()), operands[2])
            self._waves[index] = self.graph.apply("mul", self.graph.const(2 * math.pi), turns)

    def _has_no_trend(self, index: int) -> bool:
        """Whether whole periods take away what t adds, at arbitrary values of the parameters.

        Those stand for all values only in plain arithmetic, and not under a test or a cap.
        """
        graph, nodes = self.graph, self.graph.nodes
        under = graph.reachable([index], self._waves.__contains__)
        ops = {i: nodes[i][0] for i in under if i not in self._waves}
        if not {"floor", "time"} <= set(ops.values()) <= _LINEAR:
            return False
        # A floor is only ever taken of a whole number and a half, so it keeps that number's pace.
        smooth = graph.substitute([index], {i: nodes[i][1][0] for i in ops if ops[i] == "floor"})
        left = graph.apply("div", *(self._pace(node, self._waves) for node in (*smooth, index)))
        values = {nodes[i][2]: math.sqrt(2 + i) for i in graph.leaves([index], "parameter")}
        return not graph.inputs[left] and abs(graph.evaluate([left], values)[0]) < _CANCELS

    def _frozen(self, index: int) -> int:
        graph = self.graph
        reads = [
            leaf for op in ("state", "delayed", "integral") for leaf in graph.leaves([index], op)
        ]
        return graph.substitute([index], dict.fromkeys(reads, graph.add("parameter", (), LEVEL)))[0]

    def _is_shape(self, index: int) -> bool:
        op, operands, _ = self.graph.nodes[index]
        timed = [self._is_timed(operand) for operand in operands]
        if index in self._waves:
            return bool(self.graph.inputs[self._pace(operands[0], ())])
        if op in ("mul", "div"):
            return timed[1] and (op == "div" or timed[0])
        return any(timed) and op not in ("add", "sub", "neg", "below", "floor", "lookup", "between")

    def _shapes_under(self, rates: Iterable[int]) -> Iterable[Shape]:
        graph = self.graph

        def is_whole(index: int) -> bool:
            is_table = graph.nodes[index][0] == "between"  # whose breaks are known
            return is_table or (self._is_stateless(index) and self._is_shape(index))

        for index in filter(self._is_shape, graph.reachable(rates, is_whole)):
            node = self._frozen(index)
            yield Shape(
                node,
                self._gaps_under(node),
                tuple(graph.nodes[leaf][2] for leaf in graph.leaves([node], "parameter")),
                graph.inputs[node] == {"time"} and not self._reads_t_itself(index),
                node != index,
            )


clockwork_of = functools.lru_cache(maxsize=256)(Clockwork)
