"""The graph's derivatives against differences, and the analyses that rest on them."""

import itertools

import numpy as np
import pytest

import seirs_fast as sf
from seirs_fast.equations.derivative import differentiate, gradients
from seirs_fast.equations.graph import ARITHMETIC, Graph

OPERANDS = {
    **dict.fromkeys(("neg", "exp", "log", "sqrt", "sin", "cos", "tanh", "floor"), 1),
    **dict.fromkeys(("add", "sub", "mul", "div", "pow", "min", "max"), 2),
    "below": 4,
}


def test_every_operation_on_the_state_is_checked():
    assert ARITHMETIC.keys() - OPERANDS.keys() == {"wrap", "lookup", "between"}  # these read t


@pytest.mark.parametrize("op", OPERANDS)
def test_first_and_second_derivatives(op):
    graph = Graph()
    leaves = [graph.add("state", (), index) for index in range(OPERANDS[op])]
    node = graph.apply(op, *(graph.apply("exp", leaf) for leaf in leaves))
    points = dict(zip(leaves, np.random.default_rng(0).normal(0, 0.5, (4, 50)), strict=False))

    def values(root, leaf=None, shift=0.0):
        given = {other: points[other] + shift * (other == leaf) for other in leaves}
        return graph.evaluate([root], {}, given)[0] + np.zeros(50)

    for order in itertools.product(leaves, repeat=2):
        root = node
        for leaf in order:
            expected = (values(root, leaf, 1e-6) - values(root, leaf, -1e-6)) / 2e-6
            gradient = gradients(graph, [root], leaves)[0].get(leaf, graph.const(0.0))
            (root,) = differentiate(graph, [root], {leaf: graph.const(1.0)})
            assert values(root) == pytest.approx(expected, rel=1e-6, abs=1e-7)
            assert values(gradient) == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(
    "choice, share_of_high",
    [
        (lambda t, beta, high, low: sf.where(t % 365 < 73, high, low), 0.2),
        (lambda t, beta, high, low: sf.where(sf.sin(2 * np.pi * t / 365) > 0, high, low), 0.5),
        (lambda t, beta, high, low: sf.piecewise(t, [73], [high, low], every=365), 0.2),
        (lambda t, beta, high, low: sf.where(beta > 0, high, low), 1),
    ],
)
def test_the_threshold_of_a_choice_between_two_flows(choice, share_of_high):
    class Terms(sf.Model):
        compartments, infectious, transmission = ("S", "I"), ("I",), ("beta",)
        period = 365
        beta: float = 0.3

        def rates(self, t, x, past):
            infected = choice(t, self.beta, self.beta * x.S * x.I, self.beta / 2 * x.S * x.I)
            return {"S": (1 - x.S) / 500 - infected, "I": infected - 0.1 * x.I}

    mean_beta, found = 0.15 * (1 + share_of_high), sf.thresholds(Terms())
    assert found["R0"] == pytest.approx(mean_beta / 0.1)
    assert found["growth_rate"] == pytest.approx(mean_beta - 0.1)
