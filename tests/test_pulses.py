"""The faults that delay solvers are known for: lost, doubled and smeared pulses."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from declared import declare
from references import FIG2, gap

import seirs_fast as sf


class Counter(sf.Model):
    """n counts the pulses, and y integrates n one delay ago, which RK4 does exactly."""

    compartments = ("n", "y")
    delay: float
    every: float

    def rates(self, t, x, past):
        return {"n": 0, "y": past(self.delay).n}

    def pulses(self):
        return [sf.Pulse(lambda x: {"n": x.n + 1}, every=self.every)]


DECIMALS = [Fraction(k, 10) for k in range(1, 13)] + [Fraction(k, 100) for k in (1, 7, 35)]
EMPTY = {"n": 0, "y": 0}


@pytest.mark.parametrize("every", DECIMALS)
def test_no_pulse_is_lost_or_doubled_and_every_echo_is_exact(every):
    for delay, count in itertools.product(DECIMALS, (3, 7, 30)):
        model, expected = Counter(float(delay), float(every)), np.arange(count)
        area = float(sum(max(count * every - delay - k * every, 0) for k in range(1, count)))
        products = float(every) * np.arange(1, count + 1)
        for times in (
            products,
            np.cumsum(np.full(count, float(every))),
            [float(k * every) for k in range(1, count + 1)],
        ):
            solution = sf.simulate(model, EMPTY, times[-1], t_eval=times, step=0.25)
            assert np.array_equal(solution["n"], expected)
            assert np.array_equal(solution(times, side="right")[0], expected + 1)
            assert solution["y"][-1] == pytest.approx(area, rel=1e-12, abs=1e-14)
        ensemble = sf.monte_carlo(model, EMPTY, products[-1], t_eval=products, step=0.25)
        assert np.array_equal(ensemble.y[0, 0], expected)


def test_pulses_late_in_a_long_run_are_all_counted():
    solution = sf.simulate(Counter(0.1, 0.3), EMPTY, 30_000, step=1)
    assert solution(30_000)[0] == 99_999
    assert solution(30_000, side="right")[0] == 100_000


def test_the_default_output_holds_each_pulse_time_twice_without_overshoot():
    solution = sf.simulate(Counter(0.1, 0.3), EMPTY, 1)
    assert solution.t[1:][np.diff(solution.t) == 0] == pytest.approx([0.3, 0.6, 0.9])
    dense = solution(np.linspace(0, 1, 9973))[0]
    assert np.abs(dense - np.round(dense)).max() < 1e-14


def test_pulse_at_start_fires_after_the_first_output():
    solution = sf.simulate(Counter(0.1, 0.3), EMPTY, 0.2, pulse_at_start=True)
    assert list(solution.t[:2]) == [0, 0]
    assert list(solution["n"][:2]) == [0, 1]
    assert solution["y"][-1] == pytest.approx(0.1)


def test_a_pulse_of_size_zero_changes_nothing():
    class Unpulsed(sf.models.ZhangTeng2008):
        def pulses(self):
            return []

    model = FIG2.model.replace(theta=0)
    with_pulses, without = (
        sf.simulate(m, FIG2.history, 40, step=0.125) for m in (model, Unpulsed(**model.parameters))
    )
    assert gap(with_pulses(without.t), without.y) < 1e-14


def test_coincident_pulses_run_in_declared_order_and_each_reads_the_state_before_it():
    def pulses(self):
        return [
            sf.Pulse(lambda x: {"a": x.b, "b": x.a}, every=0.1, first=0.3),
            sf.Pulse(lambda x: {"a": 10 * x.a}, at=[0.1 * 3]),
        ]

    solution = sf.simulate(
        declare(lambda t, x, past: {"a": 0, "b": 0}, "a b", pulses), {"a": 1, "b": 2}, 0.35
    )
    assert solution.y[:, -1] == pytest.approx([20, 1], abs=1e-13)


@pytest.mark.parametrize("other", [0.7, 2**0.5])
def test_trains_keep_their_own_periods_and_phases(other):
    def pulses(self):
        return [
            sf.Pulse(lambda x: {"a": x.a + 1}, every=0.3, first=5.05),
            sf.Pulse(lambda x: {"b": x.b + 1}, every=other),
            sf.Pulse(lambda x: {"c": x.c + 1}, at=[40, 2.5, 1e9]),
        ]

    times = np.arange(1, 60) + 0.013
    solution = sf.simulate(
        declare(lambda t, x, past: dict.fromkeys("abc", 0), "a b c", pulses),
        dict.fromkeys("abc", 0),
        60,
    )
    expected = [
        np.maximum((times - 5.05) // 0.3 + 1, 0),
        times // other,
        (times > 2.5) * 1 + (times > 40),
    ]
    assert solution(times) == pytest.approx(np.array(expected), abs=1e-12)


def test_a_calendar_that_names_the_start_or_a_time_twice_is_not_passed_over():
    def model(dates):
        return declare(
            lambda t, x, past: {"y": 0},
            pulses=lambda self: [sf.Pulse(lambda x: {"y": x.y + 1}, at=dates)],
        )

    with pytest.warns(sf.SeirsWarning, match="pulse_at_start=True"):
        assert sf.simulate(model([0, 1]), {"y": 0}, 2)["y"][-1] == 1
    assert sf.simulate(model([0, 1]), {"y": 0}, 2, pulse_at_start=True)["y"][-1] == 2
    with pytest.raises(ValueError, match="got one twice"):
        sf.simulate(model([1, 1]), {"y": 0}, 2)


def test_a_train_that_begins_at_zero_warns_unless_it_fires_then():
    model = declare(
        lambda t, x, past: {"y": -x.y},
        pulses=lambda self: [sf.Pulse(lambda x: {"y": x.y + 1}, every=1, first=0)],
    )
    for run in (sf.simulate, sf.monte_carlo):
        with pytest.warns(sf.SeirsWarning, match="`first` is 0.*pulse_at_start=True"):
            run(model, {"y": 0}, 3)
    assert sf.simulate(model, {"y": 0}, 3, pulse_at_start=True)(3) == pytest.approx(
        0.553002, abs=1e-6
    )


def test_a_delay_within_a_few_roundings_of_the_pulses_interval():
    class Relaxing(sf.Model):
        compartments = ("y",)
        delay: float

        def rates(self, t, x, past):
            return {"y": 0.3 * (1 - past(self.delay).y)}

        def pulses(self):
            return [sf.Pulse(lambda x: {"y": 0.2 * x.y}, every=1)]

    # The method of steps for a delay of 2, with a polynomial for each period.
    pieces = [np.polynomial.Polynomial([1.0])] * 3
    for _ in range(10):
        pieces.append(0.2 * pieces[-1](1) + (0.3 * (1 - pieces[-2])).integ())
    for delay in 2 + np.spacing(2.0) * np.arange(-50, 250):
        found = sf.simulate(Relaxing(delay=delay), {"y": 1}, 10.5, step=0.1)
        assert found["y"][-1] == pytest.approx(pieces[-1](0.5), abs=1e-7)
