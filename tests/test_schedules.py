"""Rates from data and from the calendar, against closed forms, NumPy and SciPy."""

import itertools
import math
import pickle

import numpy as np
import pytest
from declared import declare
from references import gap
from scipy import interpolate
from scipy.integrate import quad, solve_ivp

import seirs_fast as sf
from seirs_fast.engine import driver

TERMS = [6, 100, 115, 200, 251, 300, 307, 356]


@pytest.fixture(params=["lanes", "adaptive"])
def either_driver(request, monkeypatch):
    monkeypatch.setattr(driver, "is_forced", request.param == "adaptive")


def gathered(rate, t_end, **options):
    """The integral of rate(t), which must be able to run in lanes."""
    model = declare(lambda t, x, past: {"y": rate(t)}, signed=("y",))
    assert model._system.irregularity is None
    return sf.simulate(model, {"y": 0}, t_end, **{"tol": 1e-9, **options})["y"][-1]


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
@pytest.mark.parametrize("function", [sf.interpolate, np.interp])
def test_decay_at_a_rate_from_three_points(function, tol, either_driver):
    model = declare(lambda t, x, past: {"y": -function(t, [0, 1, 2], [0.3, 0.5, 0.2]) * x.y})
    solution = sf.simulate(model, {"y": 3}, 4, t_eval=[2, 4], tol=tol)
    assert solution["y"] == pytest.approx(3 * np.exp([-0.75, -1.15]), abs=3 * tol)


class Schools(sf.Model):
    compartments = ("S", "I")
    infectious = ("I",)
    transmission = ("beta",)

    beta: float = 17 / 13
    year: float = 365.0

    def swing(self, t):
        return sf.piecewise(t, TERMS, [-1, 1] * 4 + [-1], every=self.year)

    def rates(self, t, x, past):
        infected, mu = self.beta * (1 + self.swing(t) / 4) * x.S * x.I, 1 / 18250
        return {"S": mu - infected - mu * x.S, "I": infected - (1 / 13 + mu) * x.I}


class SchoolsByHand(Schools):
    def swing(self, t):
        day = t % self.year
        return (
            2 * sum((day >= a) & (day < b) for a, b in zip(TERMS[::2], TERMS[1::2], strict=True))
            - 1
        )


@pytest.mark.parametrize("model", [Schools(), SchoolsByHand()])
def test_school_terms(model, either_driver):
    history, days = {"S": 1 / 17, "I": 1e-4}, 2 * 277 - 365
    assert sf.simulate(model, history, 3650, tol=1e-9)["S"][-1] == pytest.approx(
        0.04937256, abs=1e-8
    )
    R0 = 17 / 13 * (1 + days / 365 / 4) / (1 / 13 + 1 / 18250)
    assert pytest.approx(19.18701747, abs=1e-8) == R0
    assert sf.thresholds(model)["R0"] == pytest.approx(R0, rel=1e-9)


def test_members_with_years_of_their_own_and_a_sweep_over_them():
    years, history = np.linspace(360, 400, 9), {"S": 1 / 17, "I": 1e-4}
    ensemble = sf.monte_carlo(Schools(), history, 1500, parameters={"year": years})
    alone = [sf.simulate(Schools(year=year), history, 1500, tol=1e-9)["S"][-1] for year in years]
    assert ensemble.final["S"] == pytest.approx(alone, abs=1e-7)
    R0 = 17 / 13 * (1 + (2 * 277 / years - 1) / 4) / (1 / 13 + 1 / 18250)
    assert sf.sweep(Schools(), {"year": years})["R0"] == pytest.approx(R0, rel=1e-8)


def test_settling_follows_a_calendar_that_the_pulses_do_not_share():
    def rates(t, x, past):
        return {"y": sf.piecewise(t, [1], [2, 0], every=3) - x.y}

    model = declare(rates, "y", lambda self: [sf.Pulse(lambda x: {}, every=2)])
    times = 600 + np.arange(1, 7.0)
    top = 2 * (1 - np.exp(-1)) / (1 - np.exp(-3))
    ensemble = sf.monte_carlo(model, sf.Histories.random(40, 1), 606, t_eval=times)
    assert ensemble.y[:, 0] == pytest.approx(np.tile(top * np.exp([0, -1, -2]), (40, 2)), abs=2e-6)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
@pytest.mark.parametrize("count", [5, 300, 100_000])
def test_a_rough_table_through_a_delay(kind, count):
    random = np.random.default_rng(count)
    times, values = np.cumsum(random.uniform(0.1, 1.9, count)) * 50 / count, random.random(count)
    pieces = (
        interpolate.PchipInterpolator(times, values)
        if kind == "cubic"
        else interpolate.make_interp_spline(times, values, k=1)
    )
    model = declare(
        lambda t, x, past: {"y": sf.interpolate(t, times, values, kind), "z": past(0.7).y}, "y z"
    )
    t = np.linspace(times[0] + 0.7, times[-1], 40)
    tol = 1e-9 if count < 1000 else 1e-5
    solution = sf.simulate(model, {"y": 0, "z": 0}, t[-1], t_start=times[0], t_eval=t, tol=tol)
    truth = [pieces.antiderivative()(t), pieces.antiderivative(2)(t - 0.7)]
    assert gap(solution.y, np.array(truth)) <= tol
    assert sf.interpolate(t, times, values, kind) == pytest.approx(pieces(t), abs=1e-12)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: np.interp(t, [1, 4, 6], [2, 5, 1], left=0, right=7),
        lambda t: np.interp(t, [7, 1, 4], [2, 5, 1], period=5.5),
        lambda t: np.interp(t % 6, np.arange(20) / 4, np.cos(np.arange(20))),
        lambda t: np.exp(3 * np.interp((t - 2) / 7, np.arange(30) / 9, np.cos(np.arange(30)))),
        lambda t: np.interp(np.sin(t), [-0.5, 0, 0.7], [1, 3, 2]) * t,
        lambda t: sf.interpolate(t, [1, 2, 4, 4.5], [0, 3, 2, 5], "cubic", every=5) * np.sin(t),
        lambda t: np.where((t > 3) & (2 * t <= 15), t, 1),
        lambda t: (t % 7 < 5) * (t // 7) + np.floor(t / 3),
        lambda t: np.exp(-(((t + 1) % 4 - 2) ** 2) * 400),
        lambda t: np.sin(np.mod(t, 2.5)),
        lambda t: (t // 1.5) % 3 + np.mod(np.floor((t - 1) / 2), 2) * t,
        lambda t: np.select([t < 2, t < 9, t % 3 < 1], [1, t, 5], 0.5),
        lambda t: sf.piecewise(t / 7, [0.5, 2], [1, 3, 2]) * sf.piecewise(5 - t, [1], [2, 1]),
        lambda t: np.expm1(-t / 3) + np.expm1(1e-12 * t) * 1e12,
        lambda t: np.sign(np.sin(2 * t + 1)) + (np.cos(t) > 0.9),
        lambda t: np.tanh((t - 9) * 300) + np.tanh(1e-9 * t) * 1e9,
    ],
)
def test_terms_in_t_mean_what_they_do_in_numpy(rate, either_driver):
    edges = np.arange(-3, 20, 0.25)
    truth = sum(quad(rate, a, a + 0.25, epsabs=1e-11, epsrel=0, limit=200)[0] for a in edges)
    assert gathered(rate, 20, t_start=-3) == pytest.approx(truth, abs=3e-7)


class Fitted(Schools):
    early: float = 0.4
    middle: float = 150.0
    kind: str = "linear"

    def swing(self, t):
        return sf.interpolate(t, [20, self.middle, 300], [self.early, -1, 2], self.kind, every=365)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_a_table_of_parameters_that_repeats(kind):
    x, y = [-65, 20, 120, 300, 385, 485], [2, 0.1, -1, 2, 0.1, -1]
    curve = interpolate.PchipInterpolator(x, y) if kind == "cubic" else lambda t: np.interp(t, x, y)
    mean = sum(quad(curve, *ends)[0] for ends in itertools.pairwise(x[1:-1])) / 365
    model = pickle.loads(pickle.dumps(Fitted(early=0.1, middle=120, kind=kind)))
    R0 = 17 / 13 * (1 + mean / 4) / (1 / 13 + 1 / 18250)
    assert sf.thresholds(model)["R0"] == pytest.approx(R0, rel=1e-9)


@pytest.mark.parametrize("count", [365, 100_000])
def test_a_long_table_that_repeats_has_the_threshold_of_its_curve(count):
    days = np.arange(count) * 365 / count
    values = np.cos(2 * np.pi * days / 365)

    class Latent(Schools):
        compartments = ("S", "E", "I")
        period = 365

        def swing(self, t):
            return sf.interpolate(t, days, values, "cubic", every=365)

        def rates(self, t, x, past):
            rates = super().rates(t, x, past)
            return {**rates, "E": rates["I"] + x.I / 13 - x.E / 80, "I": x.E / 80 - x.I / 13}

    class Smooth(Latent):
        def swing(self, t):
            return sf.cos(2 * np.pi * t / 365)

    assert sf.thresholds(Latent())["R0"] == pytest.approx(sf.thresholds(Smooth())["R0"], rel=1e-7)


def test_a_curve_of_the_state():
    def response(y):
        return np.interp(y, [0, 1, 3], [1, 2, 0.5])

    truth = solve_ivp(lambda t, y: response(y), (0, 4), [0], rtol=1e-12, atol=1e-12).y[0, -1]
    solution = sf.simulate(declare(lambda t, x, past: {"y": response(x.y)}), {"y": 0}, 4)
    assert solution["y"][-1] == pytest.approx(truth, rel=1e-6)


def test_data_that_never_repeat_have_no_threshold_and_delay_the_verdict():
    class Observed(Schools):
        def swing(self, t):
            return sf.interpolate(t, np.arange(20) * 1000, [-3.99] * 19 + [0])

    with pytest.raises(ValueError, match="never repeats"):
        sf.thresholds(Observed())
    assert sf.monte_carlo(Observed(), {"S": 1, "I": 1e-3}, 3000).outcome.tolist() == ["undecided"]


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (interpolate.interp1d([0, 1], [1, 2]), "write sf.interpolate"),
        (interpolate.CubicSpline([0, 1, 2], [1, 2, 1]), "write sf.interpolate"),
        (lambda t: np.ones(9)[t], "sf.interpolate"),
        (lambda t: [1, 2][int(t)], "sf.interpolate"),
        (math.tanh, "sf.tanh"),
        (lambda t: (t * t) % 3, "take only t"),
        (lambda t: t % 0, "above 0, got 0"),
        (lambda t: sf.interpolate(t, [0, 2, 1], [1, 2, 3]), "must increase.*got -1"),
        (lambda t: sf.interpolate(t, [0, 1], [1, np.nan]), "values must be finite"),
        (lambda t: sf.interpolate(t, [0, 1], [1]), "one value for each time"),
        (lambda t: sf.interpolate(t, [0, 1], [1, 2], "qubic"), "Did you mean 'cubic'"),
        (lambda t: sf.interpolate(t, [0, 9], [1, 2], every=7), "every less the span.*got -2"),
        (lambda t: sf.piecewise(t, [400], [1, 2], every=365), "every less the last time"),
    ],
)
def test_what_cannot_be_traced_says_what_to_write(rate, message):
    with pytest.raises((TypeError, ValueError), match=message):
        declare(lambda t, x, past: {"y": rate(t)})


def test_alternate_weeks_repeat():
    class Alternating(Schools):
        def swing(self, t):
            return (t // 7) % 2

    R0 = 17 / 13 * (1 + 1 / 8) / (1 / 13 + 1 / 18250)
    assert sf.thresholds(Alternating())["R0"] == pytest.approx(R0, rel=1e-9)
