"""The span of time that an ensemble's minimum, maximum and mean cover.

In every model here y is the time itself, so its statistics give the span's ends.
"""

import numpy as np
import pytest

import seirs_fast as sf


class Clock(sf.Model):
    compartments = ("y", "z")

    def forced(self, t, past):
        return 0

    def rates(self, t, x, past):
        return {"y": 1, "z": self.forced(t, past) - x.z / 100}


class Pulsed(Clock):
    T: float = 1.0

    def pulses(self):
        return [sf.Pulse(lambda x: {"z": x.z / 2}, every=self.T)]


@pytest.fixture(params=["lanes", "driver"], autouse=True)
def either_solver(request):
    if request.param == "driver":
        request.getfixturevalue("forced")


def spans(model, t_start, t_end, **parameters):
    """For each member, the two ends of its mean."""
    found = sf.monte_carlo(
        model, {"y": 1e4 + t_start, "z": 1}, t_end, t_start=t_start, parameters=parameters
    )
    first, middle = found.minimum["y"] - 1e4, found.mean["y"] - 1e4
    return np.transpose([first, 2 * middle - first])


@pytest.mark.parametrize("t_start", [0, 2020.3, -17])
@pytest.mark.parametrize("length", [0, 3, 70, 500])
def test_without_a_period_it_is_the_last_tenth(t_start, length):
    class Waiting(Clock):
        def forced(self, t, past):
            return past.integral(lambda x: x.z / 1e5, length) if length else 0

    found = spans(Waiting(), t_start, t_start + 100)
    assert found[0] == pytest.approx([t_start + 90, t_start + 100], abs=1e-6)


def test_a_season_that_runs_from_july_to_july_is_covered_whole():
    assert spans(Pulsed(T=365), 180, 545)[0] == pytest.approx([180, 545], abs=1e-6)


def test_a_trend_in_the_rates_leaves_it_whole_periods():
    class Ramped(Pulsed):
        def forced(self, t, past):
            return 1 + sf.tanh(t - 2)

    assert spans(Ramped(), 0, 6.5)[0] == pytest.approx([5, 6], abs=1e-6)


@pytest.mark.parametrize("longest", [1.5, 2.0, 2.01])
def test_it_owes_nothing_to_the_other_members(longest):
    class Seasonal(Pulsed):
        def forced(self, t, past):
            return 1 + np.cos(2 * np.pi * t)

    found = spans(Seasonal(), 0, 15.5, T=[0.5, 1.0, 0.7, longest])
    assert found[:3].ravel() == pytest.approx([14, 15, 14, 15, 13.95, 15.5], abs=1e-6)
