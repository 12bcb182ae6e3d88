"""A large ensemble of one model stops its members early, and forecasts the rest."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from declared import declare
from references import FIG1, FIG2, finals, gap
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import PchipInterpolator
from scipy.stats import poisson
from twin import zhang_teng

import seirs_fast as sf
from seirs_fast.engine import pilot, tuning

COUNT = 4000
RARE = np.array([1001, 2002, 3003])  # in no sample
TICK = {"pulses": lambda self: [sf.Pulse(lambda x: {}, every=1)]}


@pytest.fixture(autouse=True)
def forecasts(monkeypatch):
    """The forecast of each ensemble, or None. Small ones get one too."""
    monkeypatch.setattr(tuning, "WORTH_FORECASTING", COUNT)
    monkeypatch.setattr(tuning, "DEAREST_TRIALS", 10)
    found, search = [], pilot.with_forecast

    def noting(*arguments):
        strategy = search(*arguments)
        found.append(strategy.forecast)
        return strategy

    monkeypatch.setattr(pilot, "with_forecast", noting)
    return found


def uniform(low, high, seed=0, count=COUNT):
    return np.random.default_rng(seed).uniform(low, high, count)


def run(model, t_end, start, **options):
    return sf.monte_carlo(model, dict.fromkeys(start, 0.0), t_end, start=start, **options)


def logistic(start, t, rate):
    return 1 / (1 + (1 / start - 1) * np.exp(-rate * t))


def culled(rate, share):
    return declare(
        lambda t, x, past: {"I": rate * x.I * (1 - x.I), "C": x.I},
        "I C",
        lambda self: [sf.Pulse(lambda x: {"I": (1 - share) * x.I}, every=1)],
        infectious=("I",),
        counters=("C",),
    )


def culled_truth(start, times, rate, share):
    """I before any pulse at those times, and its integral: [member, compartment, time]."""
    openings, counts = [start], [0 * start]
    for _ in range(int(max(times))):
        counts.append(counts[-1] + np.log1p(openings[-1] * np.expm1(rate)) / rate)
        openings.append((1 - share) * logistic(openings[-1], 1, rate))
    periods = np.maximum(np.ceil(times).astype(int) - 1, 0)
    first, count, age = np.array(openings)[periods].T, np.array(counts)[periods].T, times - periods
    gain = np.log1p(first * np.expm1(rate * age)) / rate
    return np.stack([logistic(first, age, rate), count + gain], axis=1)


@pytest.mark.parametrize("starts", [(0.3, 0.6), (0.6, 1.2)])
def test_every_result_matches_the_closed_form(starts, forecasts, isa):
    start, times = uniform(*starts), np.linspace(0, 80.5, 77)
    found = run(culled(0.5, 0.1), 80.5, {"I": start, "C": 0 * start}, t_eval=times)
    assert forecasts[0].horizon < 25
    assert gap(found.y, culled_truth(start, times, 0.5, 0.1)) <= 1e-6
    ends = culled_truth(start, np.arange(81.0), 0.5, 0.1)
    assert found.peak == pytest.approx(ends[:, 0].max(axis=1), rel=1e-6)
    at_peak = ends[np.arange(COUNT), 0, found.peak_time.round().astype(int)]
    assert at_peak == pytest.approx(found.peak, rel=1e-6)
    assert found.peak_time == pytest.approx(found.peak_time.round(), abs=1e-6)
    assert found.maximum["I"] == pytest.approx(ends[:, 0, -1], rel=1e-6)
    assert found.minimum["I"] == pytest.approx(0.9 * ends[:, 0, -1], rel=1e-6)
    assert found.mean["I"] == pytest.approx((ends[:, 1, 80] - ends[:, 1, 72]) / 8, rel=1e-6)
    assert (found.outcome == "persistent").all()


def test_a_dying_infection_keeps_its_digits(forecasts):
    start = uniform(0.01, 0.5)
    start[RARE] = 0, 1e-9, 1e-100
    with np.errstate(divide="ignore"):
        truth = culled_truth(start, np.array([150.0]), 0.3, 0.5)[:, 0, 0]
    found = run(culled(0.3, 0.5), 150, {"I": start, "C": 0 * start})
    assert forecasts[0] and (found.outcome == "extinct").all()
    assert found.final["I"] == pytest.approx(truth, rel=1e-3, abs=0)


@pytest.mark.parametrize("case", [FIG1, FIG2])
def test_a_model_with_a_delay_matches_an_independent_solver(case, forecasts):
    names, times = case.model.compartments, np.linspace(0, 240, 50)
    factors = np.array([uniform(0.5, 2, seed) for seed in range(4)])
    histories = sf.Histories.scaled(dict.fromkeys(names, 1), dict(zip(names, factors, strict=True)))
    found = sf.monte_carlo(case.model, histories, 240, t_eval=times)
    assert forecasts[0]
    truth = zhang_teng(case.model, lambda t: factors[:, RARE[0]], 240)
    assert gap(found.y[RARE[0]], np.transpose([truth(t) for t in times])) <= 1e-6


def test_neither_outputs_nor_workers_change_a_bit(forecasts):
    def solve(**options):
        return sf.monte_carlo(FIG2.model, sf.Histories.random(COUNT, seed=2), 401, **options)

    times = np.linspace(0, 401, 71)
    plain, dense = solve(threads=1), solve(t_eval=times, threads=2)
    with ThreadPoolExecutor(2) as pool:
        sparse = solve(t_eval=times[::35], executor=pool)
    assert all(forecasts) and len(forecasts) == 3
    assert np.array_equal(finals(plain), finals(dense))
    assert np.array_equal(sparse.y, dense.y[..., ::35])
    assert np.array_equal(plain.peak, sparse.peak)


def test_settle_false_and_parameters_of_their_own_take_none(forecasts):
    start = {"I": uniform(0.3, 0.6), "C": np.zeros(COUNT)}
    run(culled(0.5, 0.1), 80, start, settle=False)
    sf.monte_carlo(FIG2.model, FIG2.history, 400, parameters={"beta": uniform(0.6, 0.6001)})
    assert forecasts == []


def test_a_few_members_in_another_basin_end_there(forecasts):
    allee = declare(lambda t, x, past: {"y": x.y * (x.y - 0.3) * (1 - x.y)}, **TICK)
    start = uniform(0.7, 1.2)
    start[RARE] = 0.2, 0.29, 0.31
    found = run(allee, 150, {"y": start})
    assert forecasts[0]
    assert found.final["y"] == pytest.approx(1.0 * (start > 0.3), abs=1e-6)


@pytest.mark.parametrize("in_the_others", [0.0, 1e-80])
def test_a_tiny_strain_in_a_few_members_invades(in_the_others, forecasts):
    def rates(t, x, past):
        return {"I": 0.2 * x.I * (1 - x.I), "J": 0.5 * x.J * (1 - x.J)}

    strain = np.full(COUNT, in_the_others)
    strain[RARE] = 1e-30, 1e-60, 0
    found = run(declare(rates, "I J", **TICK), 150, {"I": uniform(0.5, 1.5), "J": strain})
    assert forecasts[0]
    with np.errstate(divide="ignore"):
        assert found.final["J"] == pytest.approx(logistic(strain, 150, 0.5), rel=1e-4, abs=0)


def test_a_few_members_with_another_total_keep_it(forecasts):
    def rates(t, x, past):
        infected = 0.6 * x.S * x.I - 0.3 * x.I
        return {"S": -infected, "I": infected}

    start, totals = uniform(0.3, 0.7), np.ones(COUNT)
    totals[RARE] = 1.00001, 0.999, 1.1
    found = run(declare(rates, "S I", **TICK), 150, {"S": totals - start, "I": start})
    assert forecasts[0]
    assert found.final["I"] == pytest.approx(totals - 0.5, abs=1e-6)


def test_a_late_campaign_may_part_members_that_were_alike(forecasts):
    def rates(t, x, past):
        after = sf.piecewise(t, [100], [0, 1])
        return {
            "y": (1 - after) * 0.06 * (0.5 - x.y) + after * 40 * x.y * (x.y - level) * (1 - x.y)
        }

    start, level = uniform(0.6, 1), 0.5 + 0.05 * np.exp(-6)
    start[RARE] = 0.45, 0.5, 0.54
    found = run(declare(rates, **TICK), 300, {"y": start})
    assert all(forecast is None or forecast.horizon >= 100 for forecast in forecasts)
    assert found.final["y"] == pytest.approx(1.0 * (start > 0.55), abs=1e-6)


def test_what_a_long_delay_still_holds_comes_back(forecasts):
    """In a few members a brief event of the past recurs, long after the state has forgotten it."""

    def rates(t, x, past):
        return {"y": 0.2 * (1 - x.y), "z": 4 * (0.5 * (1 + past(12).z) - x.z)}

    model, times = declare(rates, "y z", **TICK), np.linspace(0, 300, 301)
    start = {"y": uniform(0.5, 1.5), "z": np.ones(COUNT)}
    start["z"][RARE] = 1.01
    found = sf.monte_carlo(model, {"y": 1, "z": 1}, 300, start=start, t_eval=times)
    assert forecasts[0]
    # Each delay passes the excess through one more filter, at half its weight.
    ages = 4 * (times - 12 * np.arange(26)[:, None])
    echoes = 0.5 ** np.arange(26)[:, None] * poisson.pmf(np.arange(26)[:, None], ages.clip(0))
    assert found.y[RARE[0], 1] == pytest.approx(1 + 0.01 * echoes.sum(axis=0), abs=1e-6)


def test_a_pulse_may_test_a_level_that_only_a_few_members_reach():
    start, level = uniform(0.45, 0.55), logistic(0.555, 207, 0.02)
    model = declare(
        lambda t, x, past: {"y": 0.02 * x.y * (1 - x.y)},
        pulses=lambda self: [
            sf.Pulse(lambda x: {"y": sf.where(x.y > level, 0.5 * x.y, x.y)}, every=1)
        ],
    )
    start[RARE] = 0.556
    found = run(model, 208, {"y": start})
    halved = logistic(0.5 * logistic(0.556, 207, 0.02), 1, 0.02)
    assert found.final["y"][RARE] == pytest.approx(halved, abs=1e-6)


@pytest.mark.parametrize(
    ("seeds", "between"), [((5e-4, 5e-3, 5e-2, 0.25, 0.5), 0.015), ((5e-9, 2.5e-8, 5e-8), 1.5e-8)]
)
def test_a_few_distinct_starts_do_not_vouch_for_one_between_them(seeds, between):
    start, times = np.random.default_rng(0).choice(seeds, COUNT), np.linspace(0, 150, 51)
    start[RARE] = between
    model = declare(lambda t, x, past: {"y": 0.3 * x.y * (1 - x.y)}, **TICK)
    found = run(model, 150, {"y": start}, t_eval=times)
    assert found.y[:, 0] == pytest.approx(logistic(start[:, None], times, 0.3), abs=1e-6)


def test_a_campaign_in_the_second_half_leaves_the_settled_outcome():
    campaign = sf.Pulse(lambda x: {"I": 0.5 * x.I}, at=[110])
    model = declare(
        lambda t, x, past: {"I": 0.3 * x.I * (1 - x.I)},
        "I",
        lambda self: [sf.Pulse(lambda x: {}, every=1), campaign],
        infectious=("I",),
    )
    assert (run(model, 200, {"I": uniform(0.5, 1)}).outcome == "persistent").all()


def test_a_member_that_dips_below_zero_after_the_horizon_is_marked(forecasts):
    model = declare(
        lambda t, x, past: {"W": 0.02 * (1 - x.W) - 0.06 * x.A, "A": -0.03 * x.A}, "W A", **TICK
    )
    start, times = uniform(0.77, 1.06), np.linspace(0, 300, 301)
    start[RARE] = 0.74
    with pytest.warns(sf.SeirsWarning, match="goes negative"):
        found = run(model, 300, {"W": start, "A": np.ones(COUNT)})
    truth = 1 + (start[:, None] - 7) * np.exp(-0.02 * times) + 6 * np.exp(-0.03 * times)
    assert forecasts[0] and np.array_equal(found.negative, truth.min(axis=1) < 0)


def test_a_member_that_nears_the_limit_from_the_other_side_has_its_own_extremes():
    start = uniform(1.0025, 1.1)
    start[RARE] = 0.985
    model = declare(lambda t, x, past: {"y": 0.03 * (1 - x.y)}, **TICK)
    found, ends = run(model, 100, {"y": start}), 1 + (start - 1) * np.exp([[-2.7], [-3]])
    assert found.minimum["y"] == pytest.approx(ends.min(axis=0), abs=1e-6)
    assert found.maximum["y"] == pytest.approx(ends.max(axis=0), abs=1e-6)


@pytest.mark.parametrize(("count", "share"), [(COUNT, 1), (10_000, 0.03)])
def test_an_outbreak_just_after_the_horizon_comes_at_each_members_time(count, share, monkeypatch):
    """Immunity wanes, and after twelve years the infection returns within a few weeks. Only a share
    of the members have a start of their own."""

    def rates(t, x, past):
        return {"I": 0.8 * (1 - x.V - x.I) * x.I - 0.2 * x.I, "V": -x.V / 7300}

    monkeypatch.setattr(tuning, "STEPS_WORTH_A_TRIAL", 0)
    start, times = uniform(0.01, 0.1, count=count), np.arange(4200.0, 4400, 5)
    start[uniform(0, 1, 3, count) > share] = 0.01
    start[RARE] = 0.02, 0.04, 0.06
    model = declare(rates, "I V", infectious=("I",))
    found = run(model, 18250, {"I": start, "V": np.full(count, 0.99)}, t_eval=times)
    for member in RARE:
        logarithms = solve_ivp(
            lambda t, u: 0.6 - 0.8 * (0.99 * np.exp(-t / 7300) + np.exp(u.clip(max=1))),
            (0, times[-1]), [np.log(start[member])], "DOP853", times, rtol=1e-12, atol=1e-12,
        ).y[0]  # fmt: skip
        assert found.y[member, 0] == pytest.approx(np.exp(logarithms), abs=1e-6)


def test_a_crest_that_only_some_members_have_may_come_after_the_horizon():
    def rates(t, x, past):
        return {"I": 0.02 * (x.W - x.I), "W": 0.02 * (1 - x.W)}

    excess = np.random.default_rng(0).triangular(-0.5, 0, 0.3, COUNT)
    model = declare(rates, "I W", infectious=("I",), **TICK)
    found = run(model, 1500, {"I": np.ones(COUNT), "W": 1 + excess})
    # I = 1 + excess * s * exp(-s), where s = 0.02 t.
    assert found.peak == pytest.approx(1 + excess.clip(0) / np.e, abs=1e-6)
    assert found.peak_time[excess > 0.01] == pytest.approx(50, abs=1e-3)


def test_a_peak_among_nearly_equal_crests_is_dated_to_one_of_them(forecasts):
    def rates(t, x, past):
        wave = 0.1 * sf.cos(2 * np.pi * t)
        return {"I": 0.14 * (x.W - x.I) + wave, "W": 0.14 * (x.Z - x.W), "Z": 0.14 * (1 - x.Z)}

    start = {"I": uniform(0.9999, 1, 1), "W": uniform(0.9999, 1, 2), "Z": uniform(0.9999, 1.0001)}
    found = run(declare(rates, "I W Z", infectious=("I",), period=1), 200, start)
    assert forecasts[0]
    lag = np.arctan(2 * np.pi / 0.14) / (2 * np.pi)
    assert found.peak_time % 1 == pytest.approx(lag, abs=1e-3)


def test_a_brief_event_between_the_samples_of_a_delay_comes_back(forecasts):
    def rates(t, x, past):
        return {"z": 30 * (0.5 * (1 + past(12).z) - x.z)}

    knots, times = np.linspace(-12, 0, 121), np.linspace(24, 36, 121)
    tables = 1 + uniform(0, 0.3)[:, None] * np.sin(3 * knots)
    bumped = RARE[0] + np.arange(20)
    tables[bumped, 10 + np.arange(20)] += 1e-4
    histories = sf.Histories.sampled(knots, {"z": tables})
    found = sf.monte_carlo(declare(rates, "z", **TICK), histories, 300, t_eval=times)
    assert forecasts[0]
    # By then the past has been through three filters, each at half its weight.
    ages = np.linspace(0, 1, 1001)
    kernel = 0.5**3 * 30 * poisson.pmf(2, 30 * ages)
    for member in bumped:
        excess = PchipInterpolator(knots, tables[member] - 1)(times[10:, None] - 36 - ages)
        assert found.y[member, 0, 10:] == pytest.approx(
            1 + simpson(kernel * excess, x=ages), abs=1e-6
        )


def test_members_on_the_far_side_of_a_verdicts_threshold_get_their_own(forecasts):
    """An infection is called extinct only if it is below 1e-4 in the last eighth of the run."""
    start = uniform(0.005, 0.009)
    start[RARE] = 1e-4 * np.exp(0.05 * 93) * np.array([0.99, 1.01, 1.05])
    model = declare(lambda t, x, past: {"I": -0.05 * x.I}, "I", infectious=("I",), **TICK)
    found = run(model, 106, {"I": start})
    assert forecasts[0]
    assert np.array_equal(found.outcome == "extinct", start * np.exp(-0.05 * 93) < 1e-4)


def test_the_error_covers_that_of_the_forecast(forecasts):
    start, times = uniform(0.9, 1.1), np.linspace(0, 600, 61)
    model = declare(lambda t, x, past: {"y": 0.03 * x.y * (1 - x.y)}, **TICK)
    found = run(model, 600, {"y": start}, t_eval=times)
    assert forecasts[0]
    assert np.abs(found.y[:, 0] - logistic(start[:, None], times, 0.03)).max() < found.error <= 1e-6
