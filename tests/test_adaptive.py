"""All that holds in lanes holds on the adaptive driver too."""

import numpy as np
import pytest
from declared import declare
from references import (
    TRAJECTORIES,
    error_against,
    gap,
    history_of,
    largest_gap,
    model_of,
    options_of,
)
from scipy.integrate import quad
from test_triggers import HALVED

import seirs_fast as sf
from seirs_fast.engine import driver


@pytest.mark.filterwarnings("ignore:.*(starts at|goes negative):seirs_fast.SeirsWarning")
@pytest.mark.parametrize("tol", [1e-6, 1e-9])
@pytest.mark.parametrize("name", TRAJECTORIES)
def test_reference_trajectories_alone_and_in_an_ensemble(name, tol, forced):
    case = TRAJECTORIES[name]
    model, history, options = model_of(case), history_of(case), options_of(case)
    solution = sf.simulate(model, history, case["t_end"], tol=tol, **options)
    assert error_against(case, solution.y) <= solution.error <= tol
    assert (
        error_against(case, sf.monte_carlo(model, history, case["t_end"], tol=tol, **options).y)
        <= tol
    )


@pytest.mark.parametrize(
    ("name", "t_end", "count"),
    [("zhang-teng-fig1", 401, 20), ("zhang-teng-fig2", 401, 520), ("zhang-chen-bistable", 300, 40)],
)
def test_an_ensemble_has_the_results_of_the_lanes(name, t_end, count, monkeypatch):
    model, histories = sf.example(name).model, sf.Histories.random(count, seed=3)
    times = np.linspace(0, t_end, 50)
    in_lanes = sf.monte_carlo(model, histories, t_end, t_eval=times, tol=1e-9)
    monkeypatch.setattr(driver, "is_forced", True)
    driven = sf.monte_carlo(model, histories, t_end, t_eval=times)
    assert largest_gap(driven, in_lanes) <= driven.error <= 1e-6
    assert driven.outcome.tolist() == in_lanes.outcome.tolist()
    assert driven.peak == pytest.approx(in_lanes.peak, rel=1e-6)


def test_a_fixed_step_has_order_five_through_triggered_pulses():
    truth = 1 / (1 + 3 * np.exp(-((10 - np.log(9)) % np.log(3))))
    runs = [sf.simulate(HALVED, {"y": 0.1}, 10, step=step) for step in (0.4, 0.05)]
    assert np.isnan(runs[0].error) and np.diff(runs[0].t).max() <= 0.4 + 1e-12
    coarse, fine = (abs(run["y"][-1] - truth) for run in runs)
    assert fine < coarse / 8**4 and fine < 1e-9


def test_a_blow_up_is_an_error_with_its_time_and_fails_only_its_member(forced):
    model = declare(lambda t, x, past: {"y": x.y**2})
    with pytest.raises(sf.IntegrationError, match=r"y stops being finite near t = 0\.5\b"):
        sf.simulate(model, {"y": 2}, 1)
    ensemble = sf.monte_carlo(model, sf.Histories.constant({"y": [0.5, 2]}), 1, t_eval=[0.25, 1])
    assert ensemble.outcome.tolist() == ["undecided", "failed"]
    assert ensemble.y[:, 0] == pytest.approx(np.array([[4 / 7, 1], [4, np.nan]]), nan_ok=True)


def test_chaos_gets_one_warning(forced):
    model = declare(lambda t, x, past: {"y": 2 * past(2).y / (1 + past(2).y ** 10) - x.y})
    with pytest.warns(sf.SeirsWarning, match="could not be met") as caught:
        sf.simulate(model, {"y": 0.5}, 700)
    assert len(caught) == 1


def test_a_rate_that_is_only_rounding_costs_nothing(forced):
    def rates(t, x, past):
        return {"a": sf.cos(t), "b": sf.sin(t) ** 2 + sf.cos(t) ** 2 - 1 + (x.a * 0.1 * 10 - x.a)}

    solution = sf.simulate(declare(rates, "a b", signed=("b",)), {"a": 2, "b": 0}, 20)
    assert gap(solution["a"], 2 + np.sin(solution.t)) <= 1e-6
    assert solution.steps < 1000 and np.abs(solution["b"]).max() < 1e-13


@pytest.mark.parametrize("tol", [1e-7, 1e-9])
@pytest.mark.parametrize(
    "shape",
    [lambda u: u, lambda u: u**2, lambda u: u**1.5, np.sqrt, np.tanh],
    ids=["plain", "square", "power", "root", "tanh"],
)
def test_the_rounding_in_a_narrow_campaign_is_not_chased(shape, tol, forced):
    depth = 1e-6  # of the cosine's crest, which is all that the campaign takes

    def rates(t, x, past):
        vaccinated = 300 * shape(sf.maximum(0, 1 + (sf.cos(t - 0.1) - 1) / depth)) * x.S
        return {"S": -vaccinated, "V": vaccinated}

    def effort(offset):
        return 300 * shape(max(0, 1 - 2 * np.sin(offset / 2) ** 2 / depth))

    edge = 2 * np.arcsin(np.sqrt(depth / 2))
    covered = -np.expm1(-quad(effort, -edge, edge, epsabs=0, epsrel=1e-12)[0])
    solution = sf.simulate(declare(rates, "S V"), {"S": 1, "V": 0}, 1.5, tol=tol)
    assert solution["V"][-1] == pytest.approx(covered, rel=tol, abs=0)
    assert solution.steps < 5000


def test_steps_that_are_tight_because_errors_grow_keep_one_node_each():
    """A small disturbance of y = sin t grows 1e5 times."""
    never = sf.Pulse(lambda x: {}, when=lambda x: x.y - 100)
    model = declare(
        lambda t, x, past: {"y": x.y - sf.sin(t) + sf.cos(t)}, "y", lambda _: [never], signed=("y",)
    )
    solution, times = sf.simulate(model, {"y": 0}, 12), np.linspace(0, 12, 2001)
    assert gap(solution(times)[0], np.sin(times)) <= solution.error <= 1e-6
    assert len(solution.t) < 1.2 * solution.steps


def test_a_cosine_never_rounds_past_one_on_the_driver(forced):
    model = declare(lambda t, x, past: {"y": sf.sqrt(1 - sf.cos(2 * np.pi * t))})
    solution = sf.simulate(model, {"y": 0}, 60)
    assert solution["y"][-1] == pytest.approx(60 * np.sqrt(8) / np.pi, rel=1e-6)
