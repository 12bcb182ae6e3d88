"""The kernel's own elementary functions, against the C library in extended precision."""

import numpy as np
import pytest

import seirs_fast as sf

pytestmark = pytest.mark.filterwarnings("ignore:.*goes negative:seirs_fast.SeirsWarning")
COUNT = 4000


def in_lanes(function, a, b=1.0):
    """A pulse stores the value as it is. One that is not finite fails the member, and gives NaN."""

    class Stores(sf.Model):
        compartments = ("one", "y")
        a: float = 0.0
        b: float = 0.0

        def rates(self, t, x, past):
            return {"one": 0, "y": 0}

        def pulses(self):
            return [sf.Pulse(lambda x: {"y": function(self.a * x.one, self.b * x.one)}, at=[1])]

    a, b = np.broadcast_arrays(a, b)
    history = {"one": 1, "y": 0}
    return sf.monte_carlo(Stores(), history, 2, step=1, parameters={"a": a, "b": b}).final["y"]


def arguments(name):
    generator = np.random.default_rng(0)

    def uniform(low, high):
        return generator.uniform(low, high, COUNT)

    if name == "exp":
        return np.concatenate([uniform(-707, 709.7), uniform(-2, 2), 10 ** uniform(-30, 0)]), 1.0
    if name == "tanh":
        return np.concatenate([uniform(-1, 1), uniform(-30, 30), 10 ** uniform(-300, 300)]), 1
    if name == "log":
        return np.concatenate([10 ** uniform(-307, 308), uniform(0.5, 2), uniform(0.999, 1.001)]), 1
    if name == "power":
        bases = [10 ** uniform(-100, 100), uniform(0.5, 2), uniform(0.5, 2), uniform(0, 9)]
        exponents = [uniform(-3, 3), uniform(-64, 64), uniform(-900, 900), np.full(COUNT, 4)]
        return np.concatenate(bases), np.concatenate(exponents)
    near_zeros = np.pi / 2 * np.round(uniform(-6e5, 6e5))
    return np.concatenate(
        [uniform(-7, 7), uniform(-2e6, 2e6), near_zeros, 10 ** uniform(-99, 99)]
    ), 1


@pytest.mark.parametrize("name", ["exp", "log", "power", "sin", "cos", "tanh"])
def test_functions_are_good_to_three_ulp(name, isa):
    function, (a, b) = getattr(np, name), arguments(name)
    found = in_lanes(lambda *given: function(*given[: function.nin]), a, b)
    expected = function(*(np.longdouble(given) for given in (a, b)[: function.nin]))
    assert (np.abs(found - expected) / np.spacing(np.abs(found))).max() <= 3


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_so_are_the_adaptive_drivers_own(name, forced):
    function, angles = getattr(np, name), arguments(name)[0]
    found = in_lanes(lambda a, b: function(a), angles)
    errors = np.abs(found - function(np.longdouble(angles)))
    assert (errors / np.spacing(np.abs(found))).max() <= 3


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: np.exp(a),
        lambda a, b: np.exp(a / b),
        lambda a, b: np.log(a),
        lambda a, b: np.log(a / b),
        lambda a, b: a**b,
        lambda a, b: (1 / a) ** b,
        lambda a, b: b ** (1 / a),
        lambda a, b: np.sin(a / b),
        lambda a, b: np.cos(a / b),
        lambda a, b: np.tanh(a / b),
    ],
)
def test_zeros_infinities_and_undefined_values_are_as_in_numpy(function, isa):
    values = [-1e150, -800, -3, -1, -0.5, 0, 0.5, 1, 2, 3, 63, 709.9, 1e150]
    a, b = (grid.ravel() for grid in np.meshgrid(values, values))

    def bounded(a, b):
        return np.minimum(np.maximum(function(a, b), -1e305), 1e305)

    with np.errstate(all="ignore"):
        expected = bounded(a, b)
    assert in_lanes(bounded, a, b) == pytest.approx(expected, rel=1e-14, abs=1e-307, nan_ok=True)


@pytest.mark.parametrize("power, sign", [(0.5, 1), (1, 1), (1.5, 1), (2, -1), (5, -1)])
def test_a_delayed_power_keeps_its_slope_from_zero(power, sign):
    class Delays(sf.Model):
        compartments, signed = ("u", "y"), ("u", "y")
        p: float = power

        def rates(self, t, x, past):
            return {"u": sign * 4 * t**3, "y": past(1).u * past(1).u ** self.p}

    found = sf.simulate(Delays(), {"u": 0, "y": 0}, 2, step=0.01, t_eval=[2])["y"]
    assert found == pytest.approx(sign ** (power + 1) / (4 * power + 5), rel=1e-5)
