"""Brief events in time, in any form and at any date, against closed forms."""

import numpy as np
import pytest
from declared import declare
from hypothesis import given
from hypothesis import strategies as st
from references import gap
from scipy import special

import seirs_fast as sf
from seirs_fast.equations.intervals import enclose
from seirs_fast.equations.model import system_of


def logistic(u):
    return 1 / (1 + sf.exp(-u))


# Each has the area 1 in u.
BUMPS = {
    "triangle": lambda u: sf.maximum(0, 1 - abs(u)),
    "parabola": lambda u: 0.75 * sf.maximum(0, 1 - u * u),
    "steep box": lambda u: sf.minimum(1, sf.maximum(0, 1e5 * (0.5 - abs(u)) + 0.5)),
    "box from signs": lambda u: ((u + 0.5) / abs(u + 0.5) - (u - 0.5) / abs(u - 0.5)) / 2,
    "Gaussian": lambda u: sf.exp(-u * u / 2) / np.sqrt(2 * np.pi),
    "flat top": lambda u: sf.exp(-(u**8)) / (2 * special.gamma(9 / 8)),
    "two ramps": lambda u: logistic(9 * (u + 0.5)) - logistic(9 * (u - 0.5)),
    "rational": lambda u: 8 / (3 * np.pi) / (1 + u**2) ** 3,
    "cusp": lambda u: sf.exp(-sf.sqrt(u * u)) / 2,
}


def campaign(bump, **attributes):
    class Campaign(sf.Model):
        compartments = ("S", "V")
        day: float = 2008.0
        width: float = 1.0
        reach: float = 1.0

        def rates(self, t, x, past):
            vaccinated = self.reach * x.S * bump((t - self.day) / self.width) / self.width
            return {"S": -vaccinated, "V": vaccinated}

    return type("Campaign", (Campaign,), attributes)()


@pytest.mark.parametrize(("day", "width", "tol"), [(2008, 1, 1e-6), (9125, 0.02, 1e-9)])
@pytest.mark.parametrize("name", BUMPS)
def test_a_one_off_campaign_is_not_stepped_over(name, day, width, tol):
    model = campaign(BUMPS[name]).replace(day=day, width=width)
    tol = 1e-6 if name == "box from signs" else tol
    solution = sf.simulate(model, {"S": 1, "V": 0}, 18250, tol=tol)
    assert solution([day, 18250])[0] == pytest.approx(np.exp([-0.5, -1]), abs=tol / 2)
    assert solution.steps < 100_000


@pytest.mark.parametrize("name", ["triangle", "Gaussian"])
@pytest.mark.parametrize("varied", ["day", "width", "reach"])
def test_each_member_has_its_own_campaign(name, varied):
    ends = {"day": (100, 7000), "width": (0.1, 30), "reach": (0.5, 2)}[varied]
    values = np.random.default_rng(0).uniform(*ends, 80)
    ensemble = sf.monte_carlo(
        campaign(BUMPS[name]), {"S": 1, "V": 0}, 7300, parameters={varied: values}
    )
    assert ensemble.final["S"] == pytest.approx(
        np.exp(-values if varied == "reach" else -np.ones(80)), abs=1e-6
    )


@pytest.mark.parametrize("period", [1461.0, None])
@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        (
            lambda a: sf.maximum(0, sf.cos(a) - np.cos(0.03)),
            (np.sin(0.03) - 0.03 * np.cos(0.03)) / np.pi,
        ),
        (lambda a: sf.exp(5000 * (sf.cos(a) - 1)), special.i0e(5000)),
        (lambda a: sf.sin(a / 2) ** 4000, special.beta(2000.5, 0.5) / np.pi),
    ],
)
def test_a_brief_campaign_acts_in_every_period(rate, mean, period):
    def rates(t, x, past):
        return {"y": -x.y * rate(2 * np.pi * (t - 400) / 1461) / (mean * 1461 * 10)}

    model, times = declare(rates, period=period), 1461 * np.arange(13)
    assert gap(sf.simulate(model, {"y": 1}, times[-1])(times)[0], np.exp(-times / 14610)) < 1e-6
    ensemble = sf.monte_carlo(
        model, sf.Histories.constant({"y": [1] * 99}), times[-1], t_eval=times
    )
    assert gap(ensemble.y, np.exp(-times / 14610)) < 1e-6


def test_a_brief_event_is_seen_again_through_a_delay_and_beside_the_state():
    def rates(t, x, past):
        u = t - 500.3
        return {
            "quick": -u * sf.exp(-u * u / 2),
            "echo": past(3000).quick / np.sqrt(2 * np.pi),
            "mixed": sf.exp(-((t - 5000) ** 2) / 2 - x.still) / np.sqrt(2 * np.pi),
            "still": 0,
        }

    history = {"quick": 0, "echo": 0, "mixed": 0, "still": 2}
    final = sf.simulate(declare(rates, "quick echo mixed still"), history, 18250, tol=1e-5)(18250)
    assert final[1:3] == pytest.approx([1, np.exp(-2)], rel=1e-5)


def test_a_quick_wave_is_not_aliased_by_the_mesh():
    waves = 2 * 61 * 23 * 2
    model = declare(lambda t, x, past: {"y": sf.cos(2 * np.pi * waves * t) + sf.cos(t) / waves})
    assert sf.simulate(model, {"y": 1}, 1)(1)[0] == pytest.approx(1 + np.sin(1) / waves, abs=1e-6)


def test_a_period_that_the_waves_do_not_have_is_named_and_set_aside():
    model = declare(lambda t, x, past: {"y": 1e-6 * sf.cos(2 * np.pi * t / 365)}, period=1.0)
    with pytest.warns(sf.SeirsWarning, match="got 1. Their sines and cosines repeat after 365"):
        ensemble = sf.monte_carlo(model, {"y": 1e-4}, 400)
    swing = 1e-6 * 365 / (2 * np.pi)
    assert ensemble.final["y"] == pytest.approx(
        1e-4 + swing * np.sin(2 * np.pi * 400 / 365), rel=2e-6
    )


@pytest.mark.parametrize(
    "season",
    [
        lambda t: abs(sf.sin(np.pi * t)),
        lambda t: sf.sin(np.pi * t) ** 2,
        lambda t: sf.cos(2 * np.pi * t + sf.sin(4 * np.pi * t) / 2),
    ],
)
def test_a_true_period_is_kept_so_that_members_settle(season):
    model = declare(lambda t, x, past: {"y": 2 + season(t) - x.y}, period=1.0)
    short, long = (sf.monte_carlo(model, {"y": 1}, t_end) for t_end in (100, 10_000))
    assert long.steps < 3 * short.steps


def test_a_campaign_on_top_of_the_seasons_is_not_settled_over():
    def rates(t, x, past):
        return {
            "y": 1 - x.y,
            "z": BUMPS["Gaussian"]((t - 700.3) * 100) * (1 + sf.cos(2 * np.pi * t) / 1e9),
        }

    ensemble = sf.monte_carlo(declare(rates, "y z", period=1.0), {"y": 0, "z": 1}, 1000)
    assert ensemble.final["z"] == pytest.approx(1.01, abs=1e-6)


@given(st.sampled_from(list(BUMPS)), st.floats(-5, 5), st.floats(0, 3), st.floats(-9, 9))
def test_bounds_hold_every_value(name, start, length, phase):
    def rates(t, x, past):
        wave = sf.sin(t + phase) * sf.cos(3 * t) + (t - phase) ** 5 * sf.log(40 - t)
        return {"y": BUMPS[name](t) - sf.piecewise(t, [phase], [wave, 2**t])}

    system = system_of(declare(rates))
    graph, (root,) = system.graph, system.rates
    clocks = graph.leaves([root], "time") + graph.leaves([root], "segment_time")
    ends = np.array([start]), np.array([start + length])
    with np.errstate(all="ignore"):
        low, high = enclose(graph, graph.reachable([root]), {}, dict.fromkeys(clocks, ends))[root]
    (values,) = graph.evaluate([root], {}, dict.fromkeys(clocks, np.linspace(*ends, 200)))
    slack = 1e-12 * (1 + np.abs(values))
    assert not ((values < low - slack) | (values > high + slack)).any()


@pytest.mark.parametrize("middle", [-217.77, -3])
@pytest.mark.parametrize("name", ["Gaussian", "triangle"])
def test_a_brief_outbreak_in_the_past_is_not_stepped_over(name, middle):
    def rates(t, x, past):
        return {"u": 0, "echo": past(365).u, "sum": past.integral(lambda z: z.u, 365)}

    history = {"u": lambda u: 1e-9 + BUMPS[name]((u - middle) / 0.3) / 0.3, "echo": 0, "sum": 0}
    final = sf.simulate(declare(rates, "u echo sum"), history, 365, tol=1e-4)(365)
    assert final[1:] == pytest.approx([1, 365 + middle], rel=1e-4)


@pytest.mark.parametrize("day", [20, 2008, 2017.3, 9000])
@pytest.mark.parametrize("name", ["triangle", "parabola"])
def test_a_campaign_on_a_clock_of_the_models_own(name, day):
    def rates(t, x, past):
        return {"clock": 1, "S": -BUMPS[name](x.clock - day) * x.S}

    solution = sf.simulate(declare(rates, "clock S"), {"clock": 0, "S": 1}, 18250)
    assert solution(18250)[1] == pytest.approx(np.exp(-1), abs=1e-6)


def test_a_kink_on_the_start_of_each_season_is_found():
    def rates(t, x, past):
        return {"S": -0.1 * sf.maximum(0, sf.sin(2 * np.pi * t)) * x.S, "rounds": 0}

    model = declare(
        rates, "S rounds", lambda self: [sf.Pulse(lambda x: {"rounds": x.rounds + 1}, every=1.3)]
    )
    t = np.linspace(0, 47, 1001)
    solution = sf.simulate(model, {"S": 1, "rounds": 0}, 47, t_eval=t)
    area = (2 * np.floor(t) + 1 - np.cos(2 * np.pi * np.minimum(t % 1, 0.5))) / (2 * np.pi)
    assert solution["S"] == pytest.approx(np.exp(-0.1 * area), abs=1e-6)
    assert solution.steps < 5000


@pytest.mark.parametrize(("until", "campaigns"), [(30, 4), (10.4, 1)])
def test_a_declared_period_does_not_hide_campaigns_that_begin_later(until, campaigns):
    def rates(t, x, past):
        campaign = 100 * sf.maximum(0, 1 - 300 * abs(sf.sin(np.pi * (t - 1.37) / 3)))
        return {"y": -sf.piecewise(t, [10.3, until], [0, 1, 0]) * campaign * x.y}

    with pytest.warns(sf.SeirsWarning, match="period must be"):
        solution = sf.simulate(declare(rates, period=1), {"y": 1}, 21)
    angle = np.arcsin(1 / 300)
    area = 600 / np.pi * (angle - 300 * (1 - np.cos(angle)))
    assert solution["y"][-1] == pytest.approx(np.exp(-campaigns * area), abs=1e-6)


def test_frequent_pulses_do_not_multiply_the_steps_of_a_trend():
    model = declare(
        lambda t, x, past: {"y": -sf.exp(-t / 1000) * x.y / 1000},
        pulses=lambda self: [sf.Pulse(lambda x: {"y": 0.9999 * x.y}, every=1)],
    )
    solution = sf.simulate(model, {"y": 1}, 2000)
    assert solution["y"][-1] == pytest.approx(np.exp(np.expm1(-2)) * 0.9999**1999, abs=1e-6)
    assert solution.steps <= 6 * 2000


@pytest.mark.parametrize("start", [0, 2020, -500])
def test_an_outcome_waits_for_a_trend_whatever_the_date(start):
    def outcome(pace, span):
        def rates(t, x, past):
            beta = 10 - 9 * sf.exp(-pace * (t - start))
            return {"I": beta * (1 - x.I) * x.I - 9 * x.I}

        model = declare(rates, "I", infectious=("I",))
        return sf.monte_carlo(model, {"I": 0.01}, start + span, t_start=start).outcome[0]

    # R0 rises to 10/9, and passes 1 after log(9) / pace.
    assert outcome(0.02, 60) == "undecided"
    assert outcome(2, 100) == "persistent"


def test_rates_without_t_are_judged_before_t_is_zero():
    model = declare(lambda t, x, past: {"I": -x.I}, "I", infectious=("I",))
    assert sf.monte_carlo(model, {"I": 0.01}, -10, t_start=-50).outcome[0] == "extinct"


def test_a_cosine_never_rounds_past_one(isa):
    def rates(t, x, past):
        return {"y": sf.sqrt(1 - sf.cos(2 * np.pi * t))}

    solution = sf.simulate(declare(rates), {"y": 0}, 60, step=1 / 64)
    assert solution["y"][-1] == pytest.approx(60 * np.sqrt(8) / np.pi, rel=1e-6)
