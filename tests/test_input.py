"""Bad input gets a clear error, and odd but valid input just works."""

import os
import subprocess
import sys

import numpy as np
import pytest
from declared import declare
from references import FIG1, FIG2, gap

import seirs_fast as sf

MODEL, HISTORY = FIG2.model, FIG2.history
GAO = sf.example("gao-seir-endemic").model


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": np.nan}, "beta must be finite, got nan"),
        ({"beta": np.inf}, "beta must be finite, got inf"),
        ({"beta": -1}, "beta must be at least 0, got -1"),
        ({"theta": 60}, r"theta must be between 0 and 1, got 60\. For 60%, pass 0\.6\."),
        ({"tau": 0}, "tau must be above 0, got 0"),
        ({"beta": "1"}, "beta must be a number, got '1'"),
        ({"thetta": 0.1}, "no parameter 'thetta'. Did you mean 'theta'"),
    ],
)
def test_bad_parameters(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MODEL.replace(**change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"history": {**HISTORY, "I": -1}}, "history of I must not be negative, got -1"),
        (
            {"history": {**HISTORY, "R": lambda u: u + 1}},
            "history of R must not be negative, got -3",
        ),
        ({"history": {**HISTORY, "S": np.sin}}, "history of S must not be negative"),
        ({"history": {**HISTORY, "R": lambda u: np.nan}}, "history of R must be finite"),
        ({"history": {**HISTORY, "R": lambda u: [1, 2]}}, "one number a point"),
        ({"history": {**HISTORY, "R": ([-1, 0], [1, 1])}}, "too short: it must reach 4 back"),
        ({"history": {**HISTORY, "R": ([-5, -1], [1, 1])}}, "must run up to 0"),
        ({"history": {**HISTORY, "R": ([-5, 0], [1, 1, 1])}}, "3 values and 2 times"),
        ({"history": {**HISTORY, "R": [1, 2, 3]}}, r"pair \(times, values\)"),
        ({"history": {**HISTORY, "r": 1}}, "unknown compartment 'r'. Did you mean 'R'"),
        ({"history": {"S": 1, "I": 1, "R": 1}}, "history must include E"),
        ({"history": "past.csv"}, "sf.load"),
        ({"t_eval": [2, 1]}, "t_eval must be sorted in increasing order, got 1 after 2"),
        ({"t_eval": [1, 11]}, "t_eval must lie between 0 and 10, got 11"),
        ({"t_eval": [[1]]}, "t_eval must be a 1-dimensional array"),
        ({"t_end": -1}, "t_end must be later than 0"),
        ({"t_end": 1e18}, "t_end=1e.18 exceed the limit"),
        ({"model": MODEL.replace(tau=1e-12)}, "exceed the limit"),
        ({"step": 1e-12}, "exceeds the limit"),
        ({"tol": 0}, "tol must be at least 1e-13"),
        ({"step": 0}, "step must be above 0"),
        ({"start": "implide"}, 'or "implied"'),
        ({"start": {"I": -1}}, "start of I must not be negative"),
        ({"pulse_at_start": "yes"}, "True or False"),
        ({"model": type(MODEL)}, "must be an instance"),
    ],
)
@pytest.mark.parametrize("run", [sf.simulate, sf.monte_carlo])
def test_bad_arguments_of_a_run(run, arguments, message):
    options = {"model": MODEL, "history": HISTORY, "t_end": 10, **arguments}
    with pytest.raises((ValueError, TypeError), match=message):
        run(options.pop("model"), options.pop("history"), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sf.Histories.random(0), "members must be a whole number"),
        (lambda: sf.Histories.random(5, seed=-1), "seed must be"),
        (lambda: sf.Histories.random(5, ranges={"I": (2, 1)}), "low <= high"),
        (lambda: sf.Histories.scaled(HISTORY, {"s": [1]}), "Did you mean 'S'"),
        (lambda: sf.Histories.scaled(HISTORY, {"S": [1, -1]}), "must not be negative"),
        (lambda: sf.Histories.constant({"S": [1, 2], "I": [1, 2, 3]}), "2 for S, 3 for I"),
        (lambda: sf.Histories.constant({"S": [[1, 2]]}), r"got shape \(1, 2\)"),
        (lambda: sf.Histories.sampled([-4, -2, 0], {"S": np.ones((3, 2))}), "with 3 times"),
        (
            lambda: sf.monte_carlo(MODEL, HISTORY, 9, parameters={"theta": [0.1, 2]}),
            "between 0 and 1, got 2",
        ),
        (
            lambda: sf.monte_carlo(MODEL, sf.Histories.random(3), 9, parameters={"beta": [1, 2]}),
            "same length",
        ),
        (lambda: sf.monte_carlo(MODEL, HISTORY, 9, keep="sumary"), "Did you mean 'summary'"),
        (lambda: sf.monte_carlo(MODEL, HISTORY, 9, threads=0), "threads must be"),
        (lambda: sf.monte_carlo(MODEL, HISTORY, 9, executor=4), "executor must be"),
        (
            lambda: sf.monte_carlo(MODEL, sf.Histories.random(10**10), 9),
            'take [0-9,.]+ GB.*keep="summary"',
        ),
        (lambda: sf.example("zhang-teng-fig3"), "Did you mean"),
        (lambda: sf.simulate(MODEL, sf.simulate(MODEL, HISTORY, 5), 5), "later than 5"),
    ],
)
def test_bad_ensembles_and_names(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_lists_integers_float32_and_strided_arrays_just_work():
    def final(values, times):
        histories = sf.Histories.constant(
            {"S": values, "E": 1, "I": np.int8(2), "R": np.float32(0.5)}
        )
        return sf.monte_carlo(
            MODEL, histories, np.int64(8), t_eval=times, parameters={"A": values}
        ).y

    expected = final(np.array([1.0, 2.0, 3.0]), np.array([0.0, 4.0]))
    assert np.array_equal(final([1, 2, 3], (0, 4)), expected)
    assert np.array_equal(final(np.float32([3, 9, 2, 9, 1])[::-2], range(0, 5, 4)), expected)
    assert np.array_equal(final(np.array([1, 2, 3], ">f8"), np.arange(8)[::4]), expected)


def test_a_history_may_be_written_for_scalars_or_as_a_table():
    import math

    times = np.linspace(-4, 0, 8001)
    expected = sf.simulate(FIG1.model, FIG1.history, 12, t_eval=[4, 12]).y
    for past in (
        lambda u: 0.3 + 0.3 * math.sin(2 * math.pi * u),
        (times, FIG1.history["R"](times)),
    ):
        assert (
            gap(
                sf.simulate(FIG1.model, {**FIG1.history, "R": past}, 12, t_eval=[4, 12]).y, expected
            )
            < 1e-6
        )


def test_a_dozen_unrelated_delays_are_solved():
    from scipy.optimize import brentq

    delays = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37]) / 3
    rate = brentq(lambda r: r - np.exp(-r * delays).mean(), 0, 1, xtol=1e-15)
    model = declare(lambda t, x, past: {"y": sum(past(delay).y for delay in delays) / 12})
    assert sf.simulate(model, {"y": lambda u: np.exp(rate * u)}, 9)["y"][-1] == pytest.approx(
        np.exp(9 * rate), rel=1e-6
    )


def test_a_start_below_the_implied_one_warns_with_both_values():
    implied = 3 * 0.5 * 0.05 * (1 - np.exp(-0.07)) / 0.1
    history = {"S": 0.5, "E": 0.045, "I": 0.05, "R": 0.3}
    with pytest.warns(sf.SeirsWarning, match=f"E starts at 0.045, below the {implied:.6g}"):
        sf.simulate(GAO, history, 1)
    assert sf.simulate(GAO, history, 1, start="implied")["E"][0] == pytest.approx(
        implied, rel=1e-13
    )


def test_a_negative_compartment_is_reported_once_and_not_clipped():
    history = {"S": 1, "E": 0.1, "I": 0.1, "R": lambda u: 0.1 - u / 2}
    with pytest.warns(
        sf.SeirsWarning, match=r"R goes negative at t = 0\.27.*delayed outflow"
    ) as caught:
        solution = sf.simulate(MODEL.replace(eta=0.4), history, 40)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert solution(2)[3] == pytest.approx(-0.385, abs=5e-4)
    with pytest.warns(sf.SeirsWarning, match="In 1 of 2 members.*R goes negative"):
        ensemble = sf.monte_carlo(MODEL, history, 40, parameters={"eta": [0, 0.4]})
    assert list(ensemble.negative) == [False, True]


def test_the_environment_chooses_the_instruction_set():
    def run(name):
        program = "import seirs_fast as sf; print(sf.build_info()['isa'])"
        return subprocess.run(
            [sys.executable, "-c", program],
            env={**os.environ, "SEIRS_FAST_ISA": name},
            capture_output=True,
            text=True,
        )

    assert run("baseline").stdout.strip() == "baseline"
    assert "SEIRS_FAST_ISA must be" in run("avx9").stderr
