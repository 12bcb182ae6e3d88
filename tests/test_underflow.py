"""An infection that falls below what numbers can hold. Its logarithm is known in closed form."""

import pytest
from declared import declare

import seirs_fast as sf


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
