"""Distributed delays on the adaptive driver, against closed forms and SciPy's quadrature."""

import numpy as np
import pytest
from declared import declare
from references import gap
from scipy.integrate import quad

import seirs_fast as sf

LENGTH = 2.5
#: As it is declared, and in proportion.
DENSITIES = {
    "none": (None, lambda s: 1.0),
    "gamma": (sf.densities.Gamma(3, 2), lambda s: s**2 * np.exp(-2 * s)),
    "kinked": (lambda s: 2 - abs(s - 1), lambda s: 2 - abs(s - 1)),
}


def weighted(name, decay, function):
    density, shape = DENSITIES[name]

    def integral(f):
        return sum(quad(f, *span, epsabs=1e-13, limit=200)[0] for span in ((0, 1), (1, LENGTH)))

    total = 1 if density is None else integral(shape)
    return integral(lambda s: shape(s) * np.exp(-decay * s) * function(s)) / total


@pytest.mark.parametrize(
    ("name", "decay"), [("none", 0), ("none", 40), ("gamma", 0.3), ("gamma", 40), ("kinked", -0.5)]
)
def test_an_integral_over_thousands_of_steps_some_of_them_forgotten(name, decay, forced):
    cosine, sine = (weighted(name, decay, lambda s, f=f: f(3 * s)) for f in (np.cos, np.sin))

    def rates(t, x, past):
        mean = past.integral(lambda old: old.W, LENGTH, decay, DENSITIES[name][0])
        return {"W": 3 * sf.cos(3 * t), "R": mean}

    t = np.linspace(0, 7, 50)
    history = {"W": lambda u: 2 + np.sin(3 * u), "R": 0}
    found = sf.simulate(declare(rates, "W R"), history, 7, t_eval=t, step=1.5e-3, tol=1e-11)
    level = 2 * weighted(name, decay, np.ones_like)
    exact = level * t + (cosine * (1 - np.cos(3 * t)) - sine * np.sin(3 * t)) / 3
    assert gap(found["R"], exact) < 1e-10


@pytest.mark.parametrize(("name", "rate"), [("none", 1e7), ("gamma", 1e12), ("kinked", 1e25)])
def test_a_surge_keeps_its_people_even_if_briefer_than_the_clocks_rounding(name, rate):
    def rates(t, x, past):
        arrived = past.integral(lambda old: rate * old.W, LENGTH, 0.1, DENSITIES[name][0])
        return {"W": -rate * x.W, "R": arrived}

    model = declare(rates, "W R", lambda self: [sf.Pulse(lambda x: {"W": x.W + 1}, every=7)])
    found = sf.simulate(model, {"W": 0, "R": 0}, 11, tol=1e-4)
    assert found["R"][-1] == pytest.approx(weighted(name, 0.1, np.ones_like), rel=1e-4)


@pytest.mark.parametrize("mu", [1e7, 1e18])
def test_an_absurd_death_rate_leaves_only_the_newborn(mu):
    case = sf.example("xu-yang-endemic")
    found = sf.simulate(case.model.replace(mu=mu), case.history, 2, tol=1e-4)
    assert found.y[:, -1] == pytest.approx([1 - case.model.k, 0, 0, case.model.k], abs=1e-4)


@pytest.mark.parametrize("summed", [lambda z: z.y > 7, lambda z: sf.maximum(z.y - 7, 0)])
def test_an_integral_that_returns_to_zero(summed):
    model = declare(lambda t, x, past: {"y": -1, "on": past.integral(summed, 2.3, 0.3) > 0}, "y on")
    assert sf.simulate(model, {"y": 10, "on": 0}, 9)["on"][-1] == pytest.approx(3 + 2.3)


@pytest.mark.parametrize(
    ("summed", "kinks"),
    [
        (lambda u: 1 + np.tanh(3 * u), []),
        (lambda u: (u > 0.1) & (u < 0.5), [0.1, 0.5]),
        (lambda u: np.maximum(0.2 - abs(u - 0.3), 0), [0.1, 0.3, 0.5]),
    ],
)
def test_an_integrand_that_five_points_of_the_history_do_not_show(summed, kinks):
    def rates(t, x, past):
        return {"u": 1, "y": past.integral(lambda z: summed(z.u), 4, 0.5)}

    def brought(u):  # by what was there at time u - 2, while it is in the window
        ages = np.array([max(2 - u, 0), min(3 - u, 4)])
        return summed(u) * -2 * np.diff(np.exp(-ages / 2))[0]

    never = sf.Pulse(lambda x: {}, when=lambda x: x.u - 100)
    model = declare(rates, "u y", lambda self: [never], signed=("u",))
    solution = sf.simulate(model, {"u": lambda t: t + 2, "y": 0}, 1)
    assert solution["y"][-1] == pytest.approx(quad(brought, -2, 3, points=[-1, 2, *kinks])[0])


@pytest.mark.parametrize("has_jump", [False, True])
def test_the_given_past_under_a_clock_that_counts_days_from_the_year_0(has_jump, forced):
    def integrand(old):
        return old.W > 0.5 if has_jump else old.W

    model = declare(lambda t, x, past: {"W": 0, "R": past.integral(integrand, 1)}, "W R")
    history = {"W": lambda u: np.sin(4 * np.pi * u) ** 2, "R": 0}
    solution = sf.simulate(model, history, 737302, t_start=737300, tol=1e-9)
    # Its mean is a half, and each wave is symmetric, so on average it stays for half the length.
    assert solution["R"][-1] == pytest.approx(0.25, rel=1e-8)
