import dataclasses
import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from declared import WaningSIR, declare
from references import FIG2, gap
from twin import method_of_steps

import seirs_fast as sf


def test_a_model_is_frozen_hashable_and_replaceable():
    model = FIG2.model.replace(theta=0.7)
    assert model == sf.models.ZhangTeng2008(**{**FIG2.model.parameters, "theta": 0.7})
    assert len({model, model.replace(theta=0.7), FIG2.model}) == 2
    assert FIG2.model.theta == 0.2
    with pytest.raises(dataclasses.FrozenInstanceError, match="replace"):
        model.theta = 0.1


def test_a_declared_model_matches_an_independent_solver(isa):
    def rates(t, y, old):
        S, I, R, V = y
        waned = 0.4 * old[1] * np.exp(-0.13)
        return [
            0.1 * (1 - S) - 2 * S * I + waned,
            2 * S * I - 0.5 * I,
            0.4 * I - waned - 0.1 * R,
            -0.1 * V,
        ]

    pulses = [(t, lambda y: y + 0.1 * y[0] * np.array([-1, 0, 0, 1])) for t in range(2, 20, 2)]
    start = [0.7, 0.1, 0.4 * (1 - np.exp(-0.13)), 0.01]
    truth, times = (
        method_of_steps(rates, lambda u: start, start, 20, [1.3], pulses),
        np.linspace(0, 20, 41),
    )
    histories = sf.Histories.constant({"S": [0.7] * 70, "I": 0.1, "V": 0.01})
    assert (
        gap(sf.monte_carlo(WaningSIR(), histories, 20, t_eval=times, tol=1e-8).y, truth(times))
        < 1e-8
    )


def test_a_subclass_never_runs_its_parents_code():
    class Imports(sf.models.ZhangTeng2008):
        def rates(self, t, x, past):
            return {**super().rates(t, x, past), "I": 0.25}

    solution = sf.simulate(Imports(**FIG2.model.parameters), FIG2.history, 8)
    assert solution["I"] == pytest.approx(2 + 0.25 * solution.t)


def test_a_changed_global_is_seen_by_the_next_model():
    slope = [1.0]
    model = declare(lambda t, x, past: {"y": slope[0]})
    slope[0] = 3.0
    assert sf.simulate(model.replace(), {"y": 0}, 1)["y"][-1] == pytest.approx(3)


@pytest.mark.parametrize(
    "term",
    [
        lambda m, x: m.exp(-x) + m.log(1 + x) - m.sqrt(x),
        lambda m, x: m.sin(x) * m.cos(2 * x) / (1 + x),
        lambda m, x: m.minimum(x, 5) + m.maximum(0.1, x) + abs(-x),
        lambda m, x: x**2.5 + 2**x + x**3 + x**-1 + x**x + np.square(x) + np.power(x, 7),
        lambda m, x: -(x * x) - x - (3 - x * (x - 1)) - np.float32(0.5) * x,
        lambda m, x: np.array([1.0, 2.0]) @ (np.array([[1, 2], [3, 4]]) * x).sum(axis=0),
    ],
)
@pytest.mark.parametrize("module", [sf, np])
def test_every_operation_traces_in_rates_and_under_an_integral(term, module, isa):
    from scipy.integrate import quad

    def rates(t, x, past):
        return {
            "u": 1,
            "now": term(module, x.u),
            "late": term(module, past(0.5).u),
            "mean": past.integral(lambda z: term(module, z.u), 0.5),
        }

    def area(a, b):
        return quad(lambda u: term(np, u), a, b)[0]

    history = {"u": lambda u: 1 + u, "now": 99, "late": 99, "mean": 99}
    final = sf.simulate(declare(rates, "u now late mean"), history, 1, tol=1e-11).y[1:, -1] - 99
    assert final == pytest.approx(
        [area(1, 2), area(0.5, 1.5), quad(lambda u: area(u - 0.5, u), 1, 2)[0]], abs=1e-8
    )


def pulsed(**options):
    return {"pulses": lambda self: [sf.Pulse(lambda x: {"y": 0}, **options)]}


@pytest.mark.parametrize(
    ("rates", "extras", "message"),
    [
        (lambda t, x, past: {}, {}, 'y is missing.*write "y": 0'),
        (lambda t, x, past: {"y": 0, "z": 0}, {}, "unknown compartment 'z'"),
        (lambda t, x, past: {"y": x.Y}, {}, "Did you mean 'y'"),
        (lambda t, x, past: [x.y], {}, "must be a mapping"),
        (lambda t, x, past: {"y": past(-1).y}, {}, "delay must be finite and at least 0, got -1"),
        (lambda t, x, past: {"y": past.integral(sum, x.y)}, {}, "depends on the state or on t"),
        (lambda t, x, past: {"y": 1 if x.y > 0 else 0}, {}, "sf.minimum.*sf.piecewise"),
        (lambda t, x, past: {"y": max(x.y, 0)}, {}, "sf.maximum"),
        (lambda t, x, past: {"y": np.where(0 < t < 1, 1, 0)}, {}, "join its tests with &"),
        (lambda t, x, past: {"y": sf.where(x.y, 1, 0)}, {}, "must be a comparison"),
        (lambda t, x, past: {"y": 0}, pulsed(when=0.1), "when must be a function"),
        (lambda t, x, past: {"y": 0}, pulsed(when=lambda x: 1), "when must depend on the state"),
        (lambda t, x, past: {"y": 0}, pulsed(every=1, when=sum), "either every="),
        (lambda t, x, past: {"y": math.exp(x.y)}, {}, "Write sf.exp"),
        (lambda t, x, past: {"y": np.arctan(x.y)}, {}, "numpy.arctan.*sf.exp"),
        (lambda t, x, past: {"y": past.y}, {}, r"past\(delay\).y"),
        (lambda t, x, past: {"y": math.nan}, {}, "must be finite"),
        (lambda t, x, past: {"y": sf.piecewise(t, [1], [1])}, {}, "one more value than times"),
        (lambda t, x, past: {"y": sf.piecewise(t, [2, 1], [1, 2, 3])}, {}, "must increase"),
        (lambda t, x, past: {"y": sf.piecewise(x.y, [1], [1, 2])}, {}, "must be t"),
        (
            lambda t, x, past: {"y": past.integral(lambda z: z.y * x.y, 1)},
            {},
            "outside the integral",
        ),
        (
            lambda t, x, past: {"y": past.integral(lambda z: z.y, 1, density="gama")},
            {},
            "Did you mean 'gamma'",
        ),
        (lambda t, x, past: {"y": 0}, {"infectious": "y"}, r'such as \("I",\)'),
        (lambda t, x, past: {"y": 0}, {"transmission": ("beta",)}, "unknown parameter 'beta'"),
        (lambda t, x, past: {"y": 0}, pulsed(every=0), "above 0, got 0"),
        (lambda t, x, past: {"y": 0}, pulsed(every=1, at=[1]), "either every="),
        (lambda t, x, past: {"y": 0}, pulsed(at=[-1]), "at least 0, got -1"),
    ],
)
def test_a_wrong_declaration_says_what_to_write(rates, extras, message):
    with pytest.raises((TypeError, ValueError), match=message):
        declare(rates, **extras)


@pytest.mark.parametrize(
    ("density", "message"),
    [(lambda s: s - 0.5, "not negative"), (lambda s: 0 * s, "positive integral")],
)
def test_a_wrong_density_is_refused(density, message):
    with pytest.raises(ValueError, match=message):
        sf.simulate(
            declare(lambda t, x, past: {"y": past.integral(lambda z: z.y, 1, density=density)}),
            {"y": 1},
            1,
        )


def test_models_and_results_pickle_with_their_lambdas():
    model = declare(lambda t, x, past: {"y": -past(1).y / 9}, infectious=("y",))
    solution = sf.simulate(model, {"y": lambda u: 1 - u}, 0.5)
    ensemble = sf.monte_carlo(model, sf.Histories.scaled({"y": lambda u: 1 - u}, {"y": [1, 2]}), 3)
    threshold = sf.thresholds(FIG2.model)
    copies = pickle.loads(pickle.dumps([model, solution, ensemble, threshold, FIG2]))
    assert copies[0] == model
    assert np.array_equal(sf.simulate(model, copies[1], 3).y, sf.simulate(model, solution, 3).y)
    assert np.array_equal(copies[2].member(1).y, ensemble.member(1).y)
    assert (copies[3], copies[4]) == (threshold, FIG2)


def test_concurrent_calls_give_the_same_bits_as_serial_ones():
    def work(theta):
        model = (WaningSIR() if theta > 0.5 else sf.example("xu-yang-endemic").model).replace(
            beta=1 + theta
        )
        ensemble = sf.monte_carlo(model, sf.Histories.random(40, seed=1), 20)
        return (
            ensemble.final["I"].tobytes(),
            ensemble.member(0).y.tobytes(),
            sf.thresholds(model)["R0"],
        )

    thetas = np.linspace(0, 1, 12)
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, thetas)) == list(map(work, thetas))


def test_a_model_without_source_runs_and_imports_stay_light():
    program = """
import sys, seirs_fast as sf
class Decay(sf.Model):
    compartments = ("y",)
    def rates(self, t, x, past): return {"y": -x.y}
final = sf.simulate(Decay(), {"y": 1}, 1)["y"][-1]
print(round(final, 5), {"scipy", "matplotlib"} & set(sys.modules))
"""
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert printed.strip() == f"{math.exp(-1):.5f} set()"
