"""Pulses that the state triggers, against closed forms and SciPy."""

import warnings

import numpy as np
import pytest
from declared import declare
from references import gap
from scipy.integrate import solve_ivp
from scipy.special import erfc

import seirs_fast as sf


def with_pulses(rates, *pulses, names="y", **attributes):
    return declare(rates, names, lambda self: list(pulses), **attributes)


def steady(t, x, past):
    return {"y": 1}


HALVED = with_pulses(
    lambda t, x, past: {"y": x.y * (1 - x.y)},
    sf.Pulse(lambda x: {"y": x.y / 2}, when=lambda x: x.y - 0.5),
)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_logistic_growth_halved_at_a_level(tol):
    solution = sf.simulate(HALVED, {"y": 0.1}, 10, tol=tol)
    fired = np.log(9) + np.log(3) * np.arange(8)
    assert solution.pulse_times[0] == pytest.approx(fired, abs=tol)
    times = np.linspace(2.3, 10, 1001)
    times = times[np.abs(times[:, None] - fired).min(axis=1) > tol]
    truth = 1 / (1 + 3 * np.exp(-((times - np.log(9)) % np.log(3))))
    assert gap(solution(times)[0], truth) <= solution.error <= tol
    at = solution.pulse_times[0]
    assert solution(at)[0] == pytest.approx(0.5, abs=1e-13)
    assert solution(at, "right")[0] == pytest.approx(0.25, abs=1e-13)
    assert np.count_nonzero(np.diff(solution.t) == 0) == 8


@pytest.mark.parametrize("depth", [1e-2, 1e-6, 1e-10, -1e-10])
def test_a_crossing_and_return_inside_one_step(depth):
    """A parabola, which the method follows exactly with the longest steps."""
    model = with_pulses(
        lambda t, x, past: {"y": 2 * (3.3 - t), "n": 0},
        sf.Pulse(lambda x: {"n": x.n + 1}, when=lambda x: x.y - (3.3**2 - depth)),
        names="y n",
    )
    solution = sf.simulate(model, {"y": 0, "n": 0}, 6.5)
    assert solution.pulse_times[0] == pytest.approx([3.3 - depth**0.5] * (depth > 0), abs=1e-6)


@pytest.mark.parametrize(
    "when",
    [
        lambda x: 1e-4 - abs(x.y - 7.1),
        lambda x: (x.y - 7.0999) * (7.1001 - x.y),
        lambda x: (x.y > 7.0999) & (x.y < 7.1001),
        lambda x: (x.y >= 7.0999) | (x.y > 50),
        lambda x: sf.where(x.y < 7.0999, -1, 1),
    ],
)
def test_a_narrow_band_in_any_spelling(when):
    model = with_pulses(steady, sf.Pulse(lambda x: {}, when=when))
    assert sf.simulate(model, {"y": 0}, 100).pulse_times[0] == pytest.approx([7.0999], abs=1e-7)


@pytest.mark.parametrize("start", [1, 1.5])
def test_starting_at_or_above_the_level_is_no_crossing(start):
    model = with_pulses(steady, sf.Pulse(lambda x: {"y": 0}, when=lambda x: x.y - 1))
    solution = sf.simulate(model, {"y": start}, 3)
    assert not len(solution.pulse_times[0])
    assert solution["y"][-1] == pytest.approx(start + 3)


def test_scheduled_and_triggered_pulses_combine_and_set_each_other_off():
    model = with_pulses(
        steady,
        sf.Pulse(lambda x: {"y": x.y - 2}, when=lambda x: x.y - 2),
        sf.Pulse(lambda x: {"y": x.y + 1.25}, every=3),
        sf.Pulse(lambda x: {}, when=lambda x: x.y / 2 - 1),
    )
    solution = sf.simulate(model, {"y": 0}, 7.2)
    assert solution.pulse_times[0] == pytest.approx([2, 3, 4.75, 6])
    assert solution.pulse_times[1].tolist() == [3, 6]
    assert solution.pulse_times[2] == pytest.approx(solution.pulse_times[0])
    assert solution["y"][-1] == pytest.approx(1.7)


def test_the_jump_and_its_echoes_are_exact_in_the_past():
    model = with_pulses(
        lambda t, x, past: {"y": 1, "a": past(0.7).y, "b": past.integral(lambda z: z.y, 2**0.5)},
        sf.Pulse(lambda x: {"y": 0}, when=lambda x: x.y - 2**0.5),
        names="y a b",
    )
    solution = sf.simulate(model, {"y": 0, "a": 0, "b": 0}, 10)
    times = np.linspace(2, 10, 200)
    teeth, rest = np.divmod(times - 0.7, 2**0.5)
    assert solution(times)[1] == pytest.approx(teeth + rest**2 / 2, abs=1e-11)
    assert solution(times)[2] == pytest.approx(times - 2**0.5 + 2**0.5 / 3, abs=1e-11)


@pytest.mark.parametrize("bounce", [0.05, 0.5, 0.95])
def test_pulses_that_pile_up_are_an_error_with_the_time(bounce):
    model = with_pulses(
        lambda t, x, past: {"h": x.v - 9, "v": -2},
        sf.Pulse(lambda x: {"v": 9 - bounce * (x.v - 9)}, when=lambda x: 1 - x.h),
        names="h v",
    )
    with pytest.raises(sf.IntegrationError, match="h triggers pile up without end") as caught:
        sf.simulate(model, {"h": 2, "v": 9}, 100)
    time = float(str(caught.value).split("t = ")[1].split()[0].rstrip("."))
    assert time == pytest.approx((1 + bounce) / (1 - bounce), rel=1e-4)


@pytest.mark.parametrize(
    "pulses",
    [
        [sf.Pulse(lambda x: {"y": x.y - 1e-12}, when=lambda x: x.y - 1)],
        [sf.Pulse(lambda x: {"y": x.y - 1e-8}, when=lambda x: x.y - 1)],
        [
            sf.Pulse(lambda x: {"y": 3}, when=lambda x: 0.5 - x.y),
            sf.Pulse(lambda x: {"y": 0.25}, when=lambda x: x.y - 1),
        ],
    ],
)
def test_endless_firing_is_an_error_too(pulses):
    with pytest.raises(sf.IntegrationError, match=r"pile up without end near t = 0\.25"):
        sf.simulate(with_pulses(steady, *pulses), {"y": 0.75}, 100)


@pytest.mark.parametrize("cut", [1.5, 2, 2.5])
def test_a_continued_run_fires_each_pulse_once(cut, tmp_path):
    model = with_pulses(steady, sf.Pulse(lambda x: {"y": 0}, when=lambda x: x.y - 1))
    sf.simulate(model, {"y": 0}, cut).save(tmp_path / "run.npz")
    solution = sf.simulate(model, sf.load(tmp_path / "run.npz"), 4.5)
    assert solution.pulse_times[0] == pytest.approx([1, 2, 3, 4])
    assert solution["y"][-1] == pytest.approx(0.5)


def test_pulse_times_of_a_model_in_lanes():
    pulses = [sf.Pulse(lambda x: {}, **kind) for kind in ({"every": 0.1}, {"at": [0.3, 0.25, 9]})]
    model = with_pulses(steady, *pulses)
    first = sf.simulate(model, {"y": 0}, 0.4, pulse_at_start=True)
    assert first.pulse_times[0] == pytest.approx([0, 0.1, 0.2, 0.3])
    assert first.pulse_times[1] == pytest.approx([0.25, 0.3])
    assert sf.simulate(model, first, 0.55).pulse_times[0] == pytest.approx(np.arange(6) / 10)


class Reactive(sf.Model):
    """Measles in persons and days, with a campaign whenever cases reach a level."""

    compartments = ("S", "I", "R", "doses")
    infectious = ("I",)
    transmission = ("beta",)
    counters = ("doses",)
    population = 5e6

    beta: float = 1.2
    level: float = 2000.0

    def rates(self, t, x, past):
        infected, mu = self.beta * x.S * x.I / 5e6, 1 / 18250
        return {
            "S": mu * (5e6 - x.S) - infected,
            "I": infected - (1 / 13 + mu) * x.I,
            "R": x.I / 13 - mu * x.R,
            "doses": 0,
        }

    def pulses(self):
        def vaccinate(x):
            return {"S": 0.9 * x.S, "R": x.R + 0.1 * x.S, "doses": x.doses + 0.1 * x.S}

        return [sf.Pulse(vaccinate, when=lambda x: x.I - self.level)]


def reactive_by_scipy(beta, t_end):
    def rates(t, y):
        S, I, mu = y[0], np.exp(y[1]), 1 / 18250
        return [mu * (5e6 - S) - beta * S * I / 5e6, beta * S / 5e6 - 1 / 13 - mu]

    def reaches(t, y):
        return y[1] - np.log(2000) if t > now + 1e-6 else 1

    reaches.terminal, reaches.direction = True, 1
    now, y, fired = 0.0, [4e5, np.log(100)], []
    while True:
        run = solve_ivp(
            rates, (now, t_end), y, "DOP853", rtol=1e-13, atol=1e-13, events=reaches, max_step=20
        )
        if not run.status:
            return fired, run.y[0, -1], np.exp(run.y[1, -1])
        now, y = run.t[-1], run.y[:, -1] * [0.9, 1]
        fired.append(now)


def test_reactive_vaccination_alone_and_in_an_ensemble():
    history, betas = {"S": 4e5, "I": 100, "R": 4.6e6}, [1.1, 1.2, 1.4]
    ensemble = sf.monte_carlo(Reactive(), history, 7300, parameters={"beta": betas})
    for member, beta in enumerate(betas):
        fired, S, I = reactive_by_scipy(beta, 7300)
        assert len(fired) > 1
        assert sf.simulate(Reactive(beta=beta), history, 7300).pulse_times[0] == pytest.approx(
            fired, rel=1e-6
        )
        assert ensemble.final["S"][member] == pytest.approx(S, rel=1e-6)
        assert ensemble.final["I"][member] == pytest.approx(I, abs=2000e-6)


def test_thresholds_say_why_they_have_no_meaning():
    with pytest.raises(ValueError, match="a pulse that the state triggers"):
        sf.thresholds(Reactive())


def test_a_count_can_trigger():
    model = with_pulses(
        lambda t, x, past: {"y": -x.y, "cases": x.y},
        sf.Pulse(lambda x: {"y": 0}, when=lambda x: x.cases - 0.5),
        names="y cases",
        counters=("cases",),
    )
    assert sf.simulate(model, {"y": 1}, 5).pulse_times[0] == pytest.approx([np.log(2)])


@pytest.mark.parametrize("date", [1.001, 1.05, 1.3])
def test_a_trigger_is_armed_by_a_fall_just_before_a_scheduled_jump(date):
    def pulses(self):
        return [
            sf.Pulse(lambda x: {"y": x.y + 5}, at=[date]),
            sf.Pulse(lambda x: {"fired": x.fired + 1}, when=lambda x: x.y - 1),
        ]

    model = declare(lambda t, x, past: {"y": -1, "fired": 0}, "y fired", pulses)
    assert sf.simulate(model, {"y": 2, "fired": 0}, 2)["fired"][-1] == 1


@pytest.mark.parametrize(
    ("when", "times"),
    [
        (lambda x: x.n - 2, [2]),
        (lambda x: x.n >= 2, [2]),
        (lambda x: x.n > 2, [3]),
        (lambda x: (x.y - 9) * (2 - x.n), [3]),
    ],
)
def test_a_count_that_lands_on_its_level(when, times):
    pulses = sf.Pulse(lambda x: {"n": x.n + 1}, every=1), sf.Pulse(lambda x: {}, when=when)
    model = with_pulses(lambda t, x, past: {"y": 1, "n": 0}, *pulses, names="y n")
    first = sf.simulate(model, {"y": 0, "n": 0}, 2.5)
    assert sf.simulate(model, first, 4.5).pulse_times[1].tolist() == times


def test_steps_that_no_error_holds_back_do_not_fall_in_with_a_wave():
    yearly = sf.Pulse(lambda x: {}, when=lambda x: sf.sin(2 * np.pi * x.y) - 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SeirsWarning)
        solution = sf.simulate(with_pulses(steady, yearly), {"y": 0}, 100)
    assert len(solution.pulse_times[0]) == 100 or solution.error > 1e-6


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("level", [0, 1])
def test_a_slide_along_a_triggers_level_fires_it_once(level, tol):
    """It comes down to the level, and leaves it where the sine rises through a half."""
    model = with_pulses(
        lambda t, x, past: {"y": sf.sin(t) + 1.5 - 2 * (x.y > level)},
        sf.Pulse(lambda x: {}, when=lambda x: (x.y - level) * (3 + sf.sin(x.y))),
        sf.Pulse(lambda x: {}, when=lambda x: x.y <= level),
        sf.Pulse(lambda x: {}, every=0.7),
    )
    leaves, arrives, _ = sf.simulate(model, {"y": level + 0.3}, 19, tol=tol).pulse_times
    assert leaves == pytest.approx(np.array([13, 25]) * np.pi / 6, abs=1e-3)
    starts, heights = np.array([0, *leaves]), np.array([0.3, 0, 0])
    falls = np.cos(arrives) - np.cos(starts) + (arrives - starts) / 2
    assert falls == pytest.approx(heights, abs=10 * tol)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_the_errors_of_a_slide_along_a_curve_do_not_fire_a_trigger_again(tol):
    def rates(t, x, past):
        return {"u": sf.cos(t), "y": 2 - 4 * (x.y > sf.sin(x.u) + 1)}

    pulse = sf.Pulse(lambda x: {}, when=lambda x: x.y - sf.sin(x.u) - 1)
    model = with_pulses(rates, pulse, names="u y", signed=("u",))
    (time,) = sf.simulate(model, {"u": 0, "y": 0}, 30, tol=tol).pulse_times[0]
    assert 2 * time == pytest.approx(np.sin(np.sin(time)) + 1, abs=tol)


@pytest.mark.parametrize("level", [1, 1e9])
def test_the_other_half_of_a_trigger_on_a_slides_level_fires_on_time(level):
    def rates(t, x, past):
        return {"y": level * (1 - 2 * (x.y > level)), "share": 0.1}

    pulse = sf.Pulse(lambda x: {}, when=lambda x: (x.y > level) | (x.share > 0.3))
    solution = sf.simulate(
        with_pulses(rates, pulse, names="y share"), {"y": 2 * level, "share": 0}, 7
    )
    assert solution.pulse_times[0] == pytest.approx([3], abs=1e-6)


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
@pytest.mark.parametrize(("pace", "power"), [(1e-4, 1), (1, 2)])
def test_a_trigger_that_leaves_a_slides_level_gently_fires_on_time(pace, power, tol):
    pulse = sf.Pulse(lambda x: {}, when=lambda x: x.y - 1 + pace * sf.maximum(0, x.u - 3) ** power)
    model = with_pulses(lambda t, x, past: {"y": 1 - 2 * (x.y > 1), "u": 1}, pulse, names="y u")
    solution = sf.simulate(model, {"y": 2, "u": 0}, 7, tol=tol)
    assert solution.pulse_times[0] == pytest.approx([3], abs=1e-6)


@pytest.mark.parametrize("swing", [-0.1, 0, 0.2])
def test_a_trigger_that_comes_back_to_a_slides_level_fires_once(swing):
    def is_high(x):
        return x.y > 1 + swing * sf.sin(x.u)

    pulse = sf.Pulse(lambda x: {}, when=lambda x: is_high(x) & (sf.cos(x.u) > 0))
    model = with_pulses(lambda t, x, past: {"y": 1 - 2 * is_high(x), "u": 1}, pulse, names="y u")
    solution = sf.simulate(model, {"y": 2, "u": 0}, 14)
    assert solution.pulse_times[0] == pytest.approx(np.pi * np.array([1.5, 3.5]), abs=1e-5)


def sliding_with_a_trigger(level, swing=0.0):
    """It slides while the sine is below a half, less the level's own speed."""

    def height(x):
        return x.y - level - swing * sf.sin(x.u)

    def rates(t, x, past):
        return {"y": sf.sin(t) + 1.5 - 2 * (height(x) > 0) + swing * sf.cos(x.u), "u": 1}

    return with_pulses(rates, sf.Pulse(lambda x: {}, when=height), names="y u", signed=("y",))


@pytest.mark.parametrize("level", [0, 1])
def test_a_run_that_starts_in_a_slide_fires_on_leaving_it(level):
    solution = sf.simulate(sliding_with_a_trigger(level), {"y": level, "u": 0}, 9)
    assert solution.pulse_times[0] == pytest.approx(np.array([1, 13]) * np.pi / 6, abs=1e-3)


@pytest.mark.parametrize("cut", [0.3, 6, 12])
@pytest.mark.parametrize(("level", "swing"), [(0, 0), (1, 0), (1, 0.1)])
def test_a_run_that_is_continued_in_a_slide_fires_as_the_whole_would(level, swing, cut, tmp_path):
    model, depth = sliding_with_a_trigger(level, swing), 1.5 * 0.2 + 1 - np.cos(0.2)
    sf.simulate(model, {"y": level - depth, "u": 0}, cut).save(tmp_path / "run.npz")
    solution = sf.simulate(model, sf.load(tmp_path / "run.npz"), 14)
    assert solution.pulse_times[0] == pytest.approx([0.2, 13 * np.pi / 6, 25 * np.pi / 6], abs=1e-3)


@pytest.mark.parametrize("early", [0, 1e-9, -1e-9])
def test_a_run_that_ended_as_a_slide_began_fires_once(early):
    pulse = sf.Pulse(lambda x: {}, when=lambda x: x.y > 1)
    model = with_pulses(lambda t, x, past: {"y": 1 - 2 * (x.y > 1) * (t < 3)}, pulse)
    solution = sf.simulate(model, sf.simulate(model, {"y": 0}, 1 - early), 5)
    assert solution.pulse_times[0] == pytest.approx([1])


def held_until_3(pulses, **parameters):
    def rates(t, x, past):
        return {"y": 1 - 2 * (x.y > 1) * (t < 3), "n": 0}

    return declare(rates, "y n", pulses, **parameters)


def count(x):
    return {"n": x.n + 1}


@pytest.mark.parametrize("cut", [1 - 1e-9, 2])
def test_an_ensemble_that_continues_a_slide_fires_once(cut):
    model = held_until_3(lambda _: [sf.Pulse(count, when=lambda x: x.y > 1)])
    ensemble = sf.monte_carlo(model, sf.simulate(model, {"y": 0, "n": 0}, cut), 5)
    assert ensemble.final["n"] == [1]
    assert ensemble.member(0)["n"][-1] == 1


@pytest.mark.parametrize("old", [{"at": [0.1]}, {"when": lambda x: x.y > 9}])
def test_a_trigger_that_is_new_in_a_slide_fires_on_leaving_it(old):
    first = sf.simulate(held_until_3(lambda _: [sf.Pulse(count, **old)]), {"y": 0, "n": 0}, 2)
    model = held_until_3(lambda _: [sf.Pulse(count, when=lambda x: x.y > 1)])
    times = sf.simulate(model, first, 5).pulse_times[0]
    assert times[times > 1] == pytest.approx([3])


def test_a_trigger_that_was_infinite_at_the_start_is_continued():
    model = held_until_3(lambda _: [sf.Pulse(count, when=lambda x: 1 - 1 / x.y)])
    solution = sf.simulate(model, sf.simulate(model, {"y": 0, "n": 0}, 2), 5)
    assert solution.pulse_times[0] == pytest.approx([1])


def test_a_large_error_of_an_earlier_run_starts_no_slide_off_its_level():
    model = held_until_3(lambda _: [])
    first = sf.simulate(model, {"y": 0, "n": 0}, 0.97)
    first.error = 0.1  # as after chaos in other compartments
    assert sf.simulate(model, first, 2)["y"][-1] == pytest.approx(1)


@pytest.mark.parametrize("level", [0, 1])
def test_a_pulse_that_turns_its_crossing_into_a_slide_fires_once(level):
    def rates(t, x, past):
        return {"y": 1 - x.brake * (x.y > level) * (t < 3), "brake": 0}

    pulse = sf.Pulse(lambda x: {"brake": 2}, when=lambda x: x.y > level)
    model = with_pulses(rates, pulse, names="y brake", signed=("y",))
    solution = sf.simulate(model, {"y": level - 1, "brake": 0.5}, 5)
    assert solution.pulse_times[0] == pytest.approx([1])
    assert solution["y"][-1] == pytest.approx(level + 2)


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-7])
def test_the_error_shows_how_late_a_trigger_leaves_a_curved_slide(tol):
    def height(x):
        return x.y - 1 - 0.4 * sf.sin(x.u)

    pulse = sf.Pulse(lambda x: {}, when=lambda x: height(x) + sf.maximum(0, x.u - 3) ** 2)
    model = with_pulses(
        lambda t, x, past: {"y": 1 - 2 * (height(x) > 0), "u": 1}, pulse, names="y u"
    )
    solution = sf.simulate(model, {"y": 2, "u": 0}, 7, tol=tol)
    assert abs(solution.pulse_times[0][0] / 3 - 1) <= solution.error <= 10 * tol


def test_a_stock_that_is_empty_throughout_meets_tol():
    model = declare(lambda t, x, past: {"y": 1 - 2 * (x.y > 0)}, "y")
    assert not sf.simulate(model, {"y": 0}, 19).y.any()


def test_a_slide_at_zero_is_followed_on_a_clock_of_date_ordinals():
    day = 737300
    model = declare(lambda t, x, past: {"y": sf.sin(t - day) + 1.5 - 2 * (x.y > 0)}, "y")
    solution = sf.simulate(model, {"y": 0}, day + 8, t_start=day, tol=1e-10)
    left = 13 * np.pi / 6
    assert solution["y"][-1] == pytest.approx(np.cos(left) - np.cos(8) - (8 - left) / 2, abs=1e-10)


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("end", [45, 55, 60])
def test_a_compartment_that_only_the_far_tail_of_a_campaign_fills(end, tol):
    def rates(t, x, past):
        return {"V": sf.exp(-(((t - 100) / 7) ** 2)), "y": -0.01 * x.y}

    model = with_pulses(rates, sf.Pulse(lambda x: {}, when=lambda x: x.y - 2), names="V y")
    times = np.linspace(0, end, 1001)
    truth = 3.5 * np.pi**0.5 * erfc((100 - times) / 7)
    for solve in (sf.simulate, sf.monte_carlo):
        found = solve(model, {"V": 0, "y": 1}, end, t_eval=times, tol=tol).y.reshape(2, -1)[0]
        assert np.abs(found - truth).max() <= tol * truth[-1]
