"""Delays that depend on t or on the state, against closed forms and published values."""

import math

import numpy as np
import pytest
from declared import declare
from references import gap
from scipy.optimize import brentq

import seirs_fast as sf

both_tols = pytest.mark.parametrize("tol", [1e-6, 1e-9])


@both_tols
def test_the_pantograph_equation(tol):
    t = np.linspace(0, 1, 50)
    truth = sum((-t) ** n / math.factorial(n) / 2 ** (n * (n - 1) // 2) for n in range(15))
    model = declare(lambda t, x, past: {"y": -past(t / 2).y})
    assert gap(sf.simulate(model, {"y": 1}, 1, t_eval=t, tol=tol)["y"], truth) <= tol


@both_tols
def test_pauls_delay_that_is_the_state(tol):
    t, c = np.linspace(2, 5.5, 200), 4 + 2 * np.log(2)
    truth = np.select([t < 4, t < c], [t / 2, 2 * np.exp(t / 2 - 2)], 4 - 2 * np.log(1 + c - t))
    model = declare(lambda t, x, past: {"y": past(t - x.y).y})
    solution = sf.simulate(model, {"y": 0.5}, 5.5, t_start=2, start={"y": 1}, tol=tol)
    assert gap(solution(t)[0], truth) <= tol
    assert solution["y"][-1] == pytest.approx(4.241412295056518, rel=tol)
    # Its breaking points are mesh points.
    assert np.abs(solution.t[:, None] - [4, c]).min(axis=0).max() <= 10 * tol


@both_tols
def test_enright_and_hayashis_vanishing_delay(tol):
    def rates(t, x, past):
        then = sf.exp(1 - x.v)
        return {"u": x.v, "v": -past(t - then).v * x.v**2 * then}

    t, history = (
        np.linspace(0.1, 5, 200),
        {"u": lambda u: np.log(0.1 + u), "v": lambda u: 1 / (0.1 + u)},
    )
    solution = sf.simulate(declare(rates, "u v", signed=("u",)), history, 5, t_start=0.1, tol=tol)
    assert gap(solution(t), np.array([np.log(t), 1 / t])) <= tol


@both_tols
def test_a_stage_that_lasts_until_enough_has_developed(tol):
    def rates(t, x, past):
        speed = 2 + sf.sin(t / 58), 2 + sf.sin((t - x.D) / 58)
        return {"A": past(x.D).A - 2 * x.A, "D": 1 - speed[0] / speed[1]}

    solution = sf.simulate(declare(rates, "A D"), {"A": 1, "D": 10}, 730, tol=tol)
    assert solution(1)[0] == pytest.approx((1 + np.exp(-2)) / 2, abs=tol)
    t, D = solution.t, solution["D"]
    developed = 2 * D - 58 * (np.cos(t / 58) - np.cos((t - D) / 58))
    assert np.ptp(developed) <= tol * developed[0]


@both_tols
def test_a_time_read_that_goes_back_and_forth_over_pulses(tol):
    def rates(t, x, past):
        return {"u": 0, "y": past(4 + 3 * sf.sin(t)).u}

    model = declare(rates, "u y", lambda self: [sf.Pulse(lambda x: {"u": x.u + 1}, every=1.3)])
    solution = sf.simulate(model, {"u": 0, "y": 0}, 30, tol=tol)

    def read(t, level=0):
        return t - 4 - 3 * np.sin(t) - level

    grid, total = np.linspace(0, 30, 30001), 0
    for level in 1.3 * np.arange(1, 24):
        ends = [
            brentq(read, *grid[i : i + 2], level, 1e-14)
            for i in np.flatnonzero(np.diff(read(grid, level) > 0))
        ]
        total += np.diff([*ends, 30])[::2].sum()
    assert solution["y"][-1] == pytest.approx(total, rel=tol)


def test_a_delay_that_reads_the_past_itself():
    """With u = t, the inner read is t - 1 and the outer one is (t + 1) / 2 - 2."""
    model = declare(lambda t, x, past: {"u": 1, "y": past(2 + (past(1).u - 5) / 2).u}, "u y")
    solution = sf.simulate(model, {"u": lambda u: u + 5, "y": 0}, 10, tol=1e-9)
    assert solution["y"][-1] == pytest.approx(25 + 3.5 * 10, rel=1e-9)


def test_a_delay_that_turns_negative_is_an_error_with_the_time():
    model = declare(lambda t, x, past: {"y": -past(3 - t).y / 10})
    with pytest.raises(ValueError, match=r"must not be negative.* at t = 3\b"):
        sf.simulate(model, {"y": 1}, 10)
    with pytest.warns(sf.SeirsWarning, match="2 of 2 members fail.*must not be negative"):
        assert set(sf.monte_carlo(model, sf.Histories.random(2, 1), 10).outcome) == {"failed"}


@pytest.mark.parametrize(
    "past", [([-3, -1, 0], [1, 2, 1]), lambda u: np.sqrt(u + 3), lambda u: math.log(u + 4)]
)
def test_a_delay_that_reaches_past_the_history_is_an_error_with_the_time(past):
    model = declare(lambda t, x, past: {"y": past(1 + 2 * t).y})
    assert sf.simulate(model, {"y": past}, 1.99)["y"][-1] > 1
    with pytest.raises(ValueError, match=r"history of y is too short: at t = (2\b|1\.9999)"):
        sf.simulate(model, {"y": past}, 10)


def test_a_solution_that_ends_on_a_jump_is_an_error():
    """The time read reaches the jump at 0 when t = 1/2, and each side pushes it back."""
    model = declare(lambda t, x, past: {"y": 0, "a": 2 - 4 * past(t + 2 - x.a).y}, "y a")
    with pytest.raises(sf.IntegrationError, match=r"At t = 0\.5 .* the solution ends"):
        sf.simulate(model, {"y": 0, "a": 1}, 3, start={"y": 1})


def test_a_saved_run_goes_on_with_its_own_earlier_past(tmp_path):
    model = declare(lambda t, x, past: {"y": -past(2 + sf.sin(3 * t)).y / 4})
    history, t = {"y": lambda u: 2 + np.cos(5 * u) + (u < -1.2)}, np.linspace(0, 3, 50)
    sf.simulate(model, history, 0.7, tol=1e-9).save(tmp_path / "run.npz")
    continued = sf.simulate(model, sf.load(tmp_path / "run.npz"), 3, tol=1e-9)
    assert gap(continued(t), sf.simulate(model, history, 3, tol=1e-11)(t)) <= 2e-9


def test_a_value_that_is_sampled_once_a_week_and_held():
    model = declare(lambda t, x, past: {"y": past(t % 7).y / 10})
    assert sf.simulate(model, {"y": 1}, 72, tol=1e-9)["y"][-1] == pytest.approx(
        1.2 * 1.7**10, rel=1e-9
    )


@pytest.mark.parametrize("cut", [7, 9.5])
def test_a_continued_run_reads_the_same_side_of_a_jump_that_a_delay_rests_on(cut):
    weekly = sf.Pulse(lambda x: {"u": x.u + 1}, every=7)
    model = declare(lambda t, x, past: {"u": 0, "y": past(t % 7).u}, "u y", lambda self: [weekly])
    first = sf.simulate(model, {"u": 0, "y": 0}, cut)
    # Each week reads what there was just before its pulse.
    for past in (first, {"u": 0, "y": 0}):
        assert sf.simulate(model, past, 21)["y"][-1] == pytest.approx(7)
