"""An infection that falls below what numbers can hold. Its logarithm is known in closed form."""

import math

import pytest
from declared import declare
from scipy.special import erfc

import seirs_fast as sf
from seirs_fast.runs import underflow
from seirs_fast.runs.simulate import run_one


def locked_down(until, pulses=()):
    """While I is small, its logarithm falls at the rate 1 and then rises at the rate 2."""

    def rates(t, x, past):
        return {"S": 0, "I": sf.piecewise(t, [until], [-1, 2]) * x.I * (1 - x.I)}

    return declare(rates, "S I", lambda self: list(pulses), infectious=("I",))


START = {"S": 1, "I": 0.5}
ON_THE_DRIVER = [sf.Pulse(lambda x: {}, when=lambda x: x.I - 2)]


@pytest.mark.parametrize(("until", "end"), [(1000, 1200), (1000, 1600), (50000, 50400)])
def test_an_infection_that_would_come_back_gets_a_warning(until, end):
    with pytest.warns(sf.SeirsWarning, match=r"I falls below 1e-290 near t = 66\d.*grow again"):
        sf.simulate(locked_down(until, ON_THE_DRIVER), START, end)


def test_so_does_one_in_lanes_and_in_a_run_that_is_continued():
    first = sf.simulate(locked_down(1000), START, 1000)
    with pytest.warns(sf.SeirsWarning, match="grow again"):
        sf.simulate(locked_down(1000), first, 1200)


@pytest.mark.parametrize("pulses", [(), ON_THE_DRIVER])
def test_one_that_dies_out_or_returns_from_less_deep_does_not(pulses):
    assert abs(sf.simulate(locked_down(9000, pulses), START, 5000)["I"][-1]) < 1e-290
    assert sf.simulate(locked_down(600, pulses), START, 900, tol=1e-3)["I"][-1] == pytest.approx(
        0.5, abs=1e-3
    )


def test_nor_does_one_that_a_pulse_removes():
    cull = sf.Pulse(lambda x: {"I": 0}, at=[5])
    assert sf.simulate(locked_down(10, [cull]), START, 1000)["I"][-1] == 0


def test_nor_does_one_that_a_gradual_import_brings_back():
    def rates(t, x, past):
        return {"I": sf.exp(-(((t - 1500) / 4) ** 2)) - x.I}

    solution = sf.simulate(declare(rates, "I", infectious=("I",)), {"I": 1}, 1500)
    assert solution["I"][-1] == pytest.approx(2 * math.pi**0.5 * math.exp(4) * erfc(2), rel=1e-5)


def test_nor_does_one_that_the_state_imports():
    def rates(t, x, past):
        return {"S": 1e-3 * (1 - x.S) * (1 + x.S), "I": 1e-3 * (x.S > 0.9) - x.I}

    model, opens = declare(rates, "S I", infectious=("I",)), 1e3 * math.atanh(0.9)
    assert sf.simulate(model, {"S": 0, "I": 1e-200}, opens + 20)["I"][-1] == pytest.approx(1e-3)


def test_many_that_are_lost_share_their_trials_and_the_one_that_grows_is_named():
    names = [f"I{k}" for k in range(12)]

    def rates(t, x, past):
        return {name: -getattr(x, name) for name in names} | {"I7": (3 * (t > 900) - 1) * x.I7}

    def run(study, settings):
        trials.append(settings)
        return run_one(study, settings, None)[0]

    model, trials = declare(rates, " ".join(names), infectious=tuple(names)), []
    with pytest.warns(sf.SeirsWarning, match="I7 falls below"):
        solution = sf.simulate(model, dict.fromkeys(names, 1), 1100)
    assert underflow.lost_infection(solution, run)
    assert len(trials) == 2
