"""Stiff models, against closed forms, published values and SciPy's Radau."""

import numpy as np
import pytest
from declared import PulsedSIR, declare
from references import finals, gap
from scipy.integrate import solve_ivp

import seirs_fast as sf

both_tols = pytest.mark.parametrize("tol", [1e-6, 1e-9])


class SIR(sf.Model):
    compartments = ("S", "I")
    infectious = ("I",)
    beta: float = 0.1

    def rates(self, t, x, past):
        return {"S": -self.beta * x.S * x.I, "I": self.beta * x.S * x.I - 0.4 * x.I}


@both_tols
@pytest.mark.parametrize("beta", [1e-4, 0.1, 1e6, 1e30])
def test_an_absurd_contact_rate_infects_everyone_at_once(beta, tol):
    solution = sf.simulate(SIR(beta=beta), {"S": 1.4e9 - 1, "I": 1}, 11, tol=tol)
    # The logistic rise is half done at the first time, and I decays from there.
    delay = np.log(1.4e9) / (1.4e9 * beta)
    assert solution["I"][-1] == pytest.approx(1.4e9 * np.exp(-0.4 * (11 - delay)), abs=1.4e9 * tol)
    assert solution.steps < 30_000


@both_tols
def test_a_fast_compartment_that_follows_a_season_and_is_read_later(tol):
    w, k = 2 * np.pi / 365, 40000.05

    def rates(t, x, past):
        return {"W": 100 + 80 * sf.sin(w * t) - k * x.W, "L": 2e4 * past(30).W - 0.02 * x.L}

    t = np.linspace(31, 730, 500)
    wave, s = 80 / (k + 1j * w), t - 30
    level = 100 / k + wave.imag

    def steady(s):
        return 2e4 * (100 / k / 0.02 + (wave * np.exp(1j * w * s) / (0.02 + 1j * w)).imag)

    W = 100 / k + (wave * np.exp(1j * w * t)).imag
    L = steady(s) - (steady(0) + 2e4 * level / (k - 0.02)) * np.exp(-0.02 * s)
    solution = sf.simulate(declare(rates, "W L"), {"W": 0, "L": 0}, 730, t_eval=t, tol=tol)
    assert L[-1] == pytest.approx(1072.81, abs=0.01)
    assert gap(solution.y, np.array([W, L])) <= tol
    assert solution.steps < 10_000


def test_the_delayed_oregonator():
    def rates(t, x, past):
        used = 1.6e9 * x.x * past(0.15).y
        return {
            "x": 0.0804 * x.y - used + 480 * x.x - 8e7 * x.x**2,
            "y": -0.0804 * x.y - used + 480 * x.x,
        }

    solution = sf.simulate(declare(rates, "x y"), {"x": 1e-10, "y": 1e-5}, 100.5)
    assert solution.y[:, -1] == pytest.approx([2.749862e-10, 3.559047e-7], rel=1e-6)


@both_tols
def test_robertsons_reactions(tol):
    def rates(t, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    t = np.geomspace(1e-5, 1e8, 60)
    truth = solve_ivp(rates, (0, 1e8), [1, 0, 0], "LSODA", t, rtol=1e-12, atol=1e-20).y
    model = declare(lambda t, x, past: dict(zip("abc", rates(t, list(x)), strict=True)), "a b c")
    assert gap(sf.simulate(model, {"a": 1, "b": 0, "c": 0}, 1e8, tol=tol)(t), truth) <= tol


def test_stiffness_that_acts_through_a_short_delay():
    model = declare(lambda t, x, past: {"y": 1e7 * (2 + sf.sin(t) - past(1e-9).y)})
    t = np.linspace(0.1, 50, 100)
    truth = 2 + (1e7 * np.exp(1j * t) / (1j + 1e7 * np.exp(-1e-9j))).imag
    solution = sf.simulate(model, {"y": 2}, 50, t_eval=t, tol=1e-9)
    assert gap(solution["y"], truth) <= 1e-9 and solution.steps < 20_000


@pytest.mark.parametrize("rate", [1e6, 1e12, 1e25])
def test_an_instant_transient_after_each_pulse_keeps_its_people_through_a_delay(rate):
    def rates(t, x, past):
        return {"W": -rate * x.W, "E": rate * (x.W - past(2.5).W), "R": rate * past(2.5).W}

    model = declare(rates, "W E R", lambda self: [sf.Pulse(lambda x: {"W": x.W + 1}, every=7)])
    solution = sf.simulate(model, {"W": 0, "E": 0, "R": 0}, 100, t_eval=[8, 10, 100])
    assert solution.y == pytest.approx(np.array([[0, 0, 0], [1, 0, 1], [0, 1, 13]]), abs=2e-6)


def test_stiff_members_among_ordinary_ones():
    betas = np.append(np.linspace(3e-10, 1e-9, 97), [1e-3, 10, 1e9])
    ensemble = sf.monte_carlo(SIR(), {"S": 1.4e9 - 1, "I": 1}, 11, parameters={"beta": betas})
    assert "failed" not in ensemble.outcome
    assert ensemble.final["I"][-2:] == pytest.approx(1.4e9 * np.exp(-4.4), abs=1400)
    assert ensemble.peak[-1] == pytest.approx(1.4e9, rel=1e-6)


def test_a_stiff_ensemble_has_the_outcomes_of_its_slow_limit():
    """With a latent stage of seconds, the threshold is that of the model without it."""

    class Brief(PulsedSIR):
        compartments = ("S", "E", "I")

        def rates(self, t, x, past):
            infected = self.beta * x.S * x.I
            return {
                "S": self.mu - infected - self.mu * x.S,
                "E": infected - 1e9 * x.E,
                "I": 1e9 * x.E - (self.gamma + self.mu) * x.I,
            }

    values, betas = {"mu": 0.2, "gamma": 1, "p": 0.3, "T": 2}, {"beta": [1.5, 2, 3, 6]}
    history = {"S": 0.5, "I": 0.01}
    stiff = sf.monte_carlo(Brief(**values), {**history, "E": 0}, 600, parameters=betas)
    plain = sf.monte_carlo(PulsedSIR(**values), history, 600, parameters=betas, tol=1e-9)
    assert stiff.outcome.tolist() == plain.outcome.tolist() == ["extinct"] * 2 + ["persistent"] * 2
    assert finals(stiff)[[0, 2]] == pytest.approx(finals(plain), abs=1e-7)
    for kind in ("minimum", "maximum", "mean"):
        assert getattr(stiff, kind)["S"] == pytest.approx(getattr(plain, kind)["S"], abs=1e-6)
    assert stiff.peak == pytest.approx(plain.peak, rel=1e-6)


@pytest.mark.parametrize("cap", [lambda u: sf.maximum(u, 0), lambda u: sf.minimum(u + 5, 20) - 5])
def test_a_fast_rate_under_a_cap_takes_implicit_steps(cap):
    model = declare(lambda t, x, past: {"y": 0.5 - cap(1e5 * (x.y - 1))})
    solution = sf.simulate(model, {"y": 0.999}, 1000)
    assert solution(1000)[0] == pytest.approx(1 + 5e-6, rel=1e-8)
    assert solution.steps < 1000


def test_a_very_steep_smooth_switch_holds_its_level():
    model = declare(lambda t, x, past: {"y": 0.5 - sf.tanh((x.y - 1) / 1e-7)})
    solution = sf.simulate(model, {"y": 0}, 1000, t_eval=[0.5, 1000], tol=1e-9)
    assert solution["y"] == pytest.approx([0.75, 1 + 1e-7 * np.arctanh(0.5)], abs=1e-9)


def test_a_switch_that_is_narrower_than_tol_is_resolved():
    # I stays at 1, so R' = 0.4 - 0.3 R, and the total N' = 1 - 0.1 N is at rest.
    case = sf.example("liu-sirs-endemic")
    R = 4 / 3 - np.exp(-0.9) / 3
    solution = sf.simulate(case.model.replace(h=1e9), {"S": 8, "I": 1, "R": 1}, 3)
    assert solution(3) == pytest.approx([9 - R, 1, R], rel=1e-6)


def test_a_slide_along_a_function_as_steep_as_a_jump_is_refused_with_advice():
    case = sf.example("liu-sirs-endemic")
    with pytest.raises(sf.IntegrationError, match=r"so steep that it is a jump.*sf\.where"):
        sf.simulate(case.model.replace(h=1e18), case.history, 3)


def test_implicit_steps_are_accurate_inside_in_slow_and_fast_compartments_alike():
    def rates(t, x, past):
        wanted, slope = x.X * (2 + sf.sin(t)), x.X * sf.cos(t) * (3 + sf.sin(t))
        return {"X": sf.cos(t) * x.X, "W": 1e7 * (wanted - x.W) + slope}

    t = np.linspace(0, 20, 5001)
    exact = np.exp(np.sin(t)) * np.array([np.ones_like(t), 2 + np.sin(t)])
    found = sf.simulate(declare(rates, "X W"), {"X": 1, "W": 2}, 20, t_eval=t, tol=1e-6).y
    # Each step may err by tol / 32, and Radau's own cubic errs by about that.
    assert np.abs(found / exact - 1).mean(axis=1).max() < 1e-6 / 32 / 5
