"""Outcomes may be undecided, but never confidently wrong."""

import numpy as np
import pytest
from declared import PulsedSIR, declare
from references import FIG1, FIG2
from twin import zhang_chen

import seirs_fast as sf

pytestmark = pytest.mark.filterwarnings("ignore:.*goes negative:seirs_fast.SeirsWarning")
both_ways = pytest.mark.parametrize("settle", [True, False])


def at_ratio(model, R0):
    factor = R0 / sf.thresholds(model)["R0"]
    return model.replace(**{name: model.parameters[name] * factor for name in model.transmission})


@both_ways
@pytest.mark.parametrize("t_end", [400, 20_000])
def test_figure_1_dies_out_and_figure_2_persists(settle, t_end):
    histories = sf.Histories.random(4_000_000 // t_end, seed=1)
    assert set(sf.monte_carlo(FIG1.model, histories, t_end, settle=settle).outcome) == {"extinct"}
    assert set(sf.monte_carlo(FIG2.model, histories, t_end, settle=settle).outcome) == {
        "persistent"
    }


@pytest.mark.parametrize(
    "name", [name for name in sf.examples() if name.endswith(("-endemic", "-extinct"))]
)
def test_each_example_is_on_its_side_of_the_threshold(name):
    case, endemic = sf.example(name), name.endswith("endemic")
    assert (sf.thresholds(case.model)["R0"] > 1) == endemic
    assert sf.monte_carlo(case.model, case.history, case.t_end).outcome[0] == (
        "persistent" if endemic else "extinct"
    )


@pytest.mark.parametrize(
    "name",
    [
        "zhang-teng-fig2",
        "gao-seir-endemic",
        "zhang-chen-endemic",
        "cooke-driessche-endemic",
        "liu-sirs-endemic",
    ],
)
@pytest.mark.parametrize(("R0", "wrong"), [(0.98, "persistent"), (1.02, "extinct")])
def test_near_the_threshold_no_length_of_run_misleads(name, R0, wrong):
    model = at_ratio(sf.example(name).model, R0)
    for t_end in (0.01, 3, 20, 45, 100, 400, 1500):
        for ranges in (None, {"I": (1e-13, 1e-12)}):
            assert (
                wrong
                not in sf.monte_carlo(model, sf.Histories.random(200, 1, ranges), t_end).outcome
            )
    assert "undecided" not in sf.monte_carlo(model, sf.Histories.random(50, 1), 20_000).outcome


def test_a_measles_trough_is_not_extinction():
    model = sf.example("gao-seir-measles").model
    histories = sf.Histories.constant({"S": np.linspace(0.1, 0.6, 8), "I": 1e-4, "R": 0.3})
    deepest = 1
    for t_end in (0.5, 1, 2, 3, 4.5, 9, 17):
        ensemble = sf.monte_carlo(model, histories, t_end, step=2e-3)
        deepest = min(deepest, ensemble.final["I"].min())
        assert "extinct" not in ensemble.outcome
    assert deepest < 1e-30


@pytest.mark.parametrize("t_end", [50, 300, 2000])
def test_the_lull_after_an_outbreak_is_not_extinction_under_slow_demography(t_end):
    model = PulsedSIR(mu=1e-5, gamma=0.5, beta=2, p=0, T=1)
    assert sf.monte_carlo(model, {"S": 0.99, "I": 0.01}, t_end).outcome[0] == "undecided"


def test_a_lockdown_that_has_yet_to_be_lifted_decides_nothing():
    model = declare(
        lambda t, x, past: {"y": sf.piecewise(t, [120], [-1, 1]) * x.y * (1 - x.y)},
        infectious=("y",),
    )
    ensemble = sf.monte_carlo(model, {"y": 0.1}, 100)
    assert ensemble.outcome[0] == "undecided"
    assert "run longer" in repr(ensemble)


def test_no_infection_at_all_is_extinct():
    assert sf.monte_carlo(FIG2.model, {"S": 1, "E": 0, "I": 0, "R": 1}, 40).outcome[0] == "extinct"


def test_outbreaks_that_keep_returning_are_persistent():
    hutchinson = declare(lambda t, x, past: {"y": 1.9 * x.y * (1 - past(1).y)}, infectious=("y",))
    assert set(
        sf.monte_carlo(hutchinson, sf.Histories.constant({"y": [0.1, 0.5, 2]}), 300).outcome
    ) == {"persistent"}


@pytest.mark.parametrize(("days", "people"), [(365, 1), (1, 1e7), (1e-3, 1e-6)])
def test_outcomes_do_not_depend_on_units(days, people):
    betas = np.linspace(0.2, 0.6, 41)
    expected = sf.monte_carlo(
        FIG2.model, sf.Histories.random(41, seed=1), 400, parameters={"beta": betas}
    ).outcome
    rates = {
        name: FIG2.model.parameters[name] / days
        for name in ("b", "epsilon", "alpha", "gamma", "eta")
    }
    model = FIG2.model.replace(**rates, A=people / days, tau=4 * days)
    found = sf.monte_carlo(
        model,
        sf.Histories.random(41, seed=1),
        400 * days,
        parameters={"beta": betas / days / people},
    )
    assert set(expected) == {"extinct", "undecided", "persistent"}
    assert list(found.outcome) == list(expected)


def test_both_fates_of_the_bistable_model_agree_with_an_independent_solver():
    model = sf.example("zhang-chen-bistable").model
    ensemble = sf.monte_carlo(model, sf.Histories.random(400, seed=1), 600, t_eval=[0, 100])
    for outcome in ("extinct", "persistent"):
        assert ensemble.share(outcome)[0] > 0.1
        member = ensemble.members_with(outcome)[0]
        pasts = ensemble._study.alone(member).draw().pasts

        def past(u, pasts=pasts):
            return [pasts.at(name, np.array([[-u]]))[0, 0] for name in "SEIR"]

        truth = zhang_chen(model, past, ensemble.y[member, :, 0], 100)(100)[:, 0]
        assert ensemble.y[member, :, 1] == pytest.approx(truth, abs=1e-6)
        assert (truth[2] > 0.1) if outcome == "persistent" else (truth[2] < 1e-3)


def fates(model, history, ends, **options):
    return [str(sf.monte_carlo(model, history, t_end, **options).outcome[0]) for t_end in ends]


@pytest.mark.parametrize("R0", [0.9, 0.97])
@pytest.mark.parametrize("infected", [1e-6, 1e-2])
def test_the_echoes_of_a_long_latent_period_are_not_outbreaks(R0, infected):
    model = at_ratio(
        sf.models.GaoSEIR2008(mu=1e-3, beta=1, r=0.5, omega=21, theta=0.002, tau=7), R0
    )
    level = sf.infection_free(model)["S"].mean()
    history, ends = {"S": level, "I": 0, "R": 1 - level}, [200, 500, 730, 1000, 1460, 3650, 40_000]
    found = fates(model, history, ends, start={"I": infected})
    assert ("persistent" in found, found[-1]) == (False, "extinct")


def test_one_strain_that_grows_is_not_hidden_by_another_that_falls():
    def strains(t, x, past):
        first, second = 0.08 * x.S * x.I1 / 8e7, 0.105 * x.S * x.I2 / 8e7
        return {
            "S": (8e7 - x.S) / 29200 - first - second,
            "I1": first - 0.1 * x.I1,
            "I2": second - 0.1 * x.I2,
        }

    model = declare(strains, "S I1 I2", infectious=("I1", "I2"), population=8e7)
    assert "extinct" not in fates(model, {"S": 7.99e7, "I1": 1e5, "I2": 1}, [200, 365, 730])
    assert fates(model, {"S": 8e7, "I1": 1e3, "I2": 0}, [730]) == ["extinct"]


def test_a_latent_reservoir_that_fills_is_not_extinction():
    def tuberculosis(t, x, past):
        return {"S": -3 * x.S * x.I, "L": 3 * x.S * x.I - 1e-6 * x.L, "I": 1e-6 * x.L - x.I}

    model = declare(tuberculosis, "S L I", infectious=("I",))
    assert "extinct" not in fates(model, {"S": 1, "L": 0, "I": 1e-6}, [4, 6, 10, 30])


@pytest.mark.parametrize(
    ("contacts", "period"),
    [
        (lambda t: 0.22 * (1 - 0.3 * sf.sin(2 * np.pi * t / 365)), 365.0),
        (lambda t: 0.22 * (1 - 0.3 * sf.sin(2 * np.pi * t / 365)), None),
        (lambda t: 0.1 + 0.2 / (1 + sf.exp((900 - t) / 10)), None),
        (lambda t: 0.1 + 1e-4 * t, None),
    ],
    ids=["a season", "an undeclared season", "a lockdown that is lifted", "a trend"],
)
def test_a_lull_in_the_rates_is_not_extinction(contacts, period):
    def flu(t, x, past):
        infected = contacts(t) * x.S * x.I
        return {"S": (1 - x.S - x.I) / 1460 - infected, "I": infected - 0.2 * x.I}

    model = declare(flu, "S I", infectious=("I",), period=period)
    assert "extinct" not in fates(model, {"S": 1 - 1e-5, "I": 1e-5}, [60, 120, 170, 500])


def test_a_lockdown_that_has_come_to_stay_decides():
    model = declare(
        lambda t, x, past: {"y": x.y * (0.3 / (1 + sf.exp((t - 20) / 3)) - 0.2)}, infectious=("y",)
    )
    assert fates(model, {"y": 1e-3}, [30, 300]) == ["undecided", "extinct"]


def test_what_a_stay_of_fixed_length_leaves_behind_is_not_an_infection():
    def sir(t, x, past):
        return {"S": -0.3 * x.S * x.I, "I": 0.3 * (x.S * x.I - past(7).S * past(7).I)}

    def implied_start(self, past):
        return {"I": past.integral(lambda x: 0.3 * x.S * x.I, 7)}

    model = declare(sir, "S I", infectious=("I",), implied_start=implied_start)
    history = {"S": 0.99, "I": 1e-3}
    assert fates(model, history, [1000, 5000], start="implied") == ["extinct"] * 2


@both_ways
def test_a_limit_cycle_is_persistent_whatever_the_length_of_the_run(settle):
    hutchinson = declare(lambda t, x, past: {"y": 1.9 * x.y * (1 - past(1).y)}, infectious=("y",))
    # Among these are the runs whose 61 windows each hold one cycle of 4.3, or two.
    ends = [60, 100, *np.linspace(255, 275, 9), *np.linspace(515, 545, 9)]
    assert set(fates(hutchinson, {"y": 0.5}, ends, settle=settle)) == {"persistent"}

    def sirs(t, x, past):
        infected = 0.4 * x.S * x.I / 1e6
        return {"S": 0.2 * past(100).I - infected, "I": infected - 0.2 * x.I}

    model = declare(sirs, "S I", infectious=("I",), population=1e6)
    found = fates(model, {"S": 1e6, "I": 0}, [2000, 3650, 9000], start={"I": 100}, settle=settle)
    assert found == ["persistent"] * 3


@pytest.mark.parametrize("keep", ["members", "summary"])
def test_an_undecided_ensemble_says_why_and_how_long_to_run(keep):
    model, histories = at_ratio(FIG2.model, 0.9), sf.Histories.random(300, seed=1)
    report = str(sf.monte_carlo(model, histories, 100, keep=keep))
    assert "undecided: the infection is falling" in report
    t_end = float(report.rpartition("t_end = ")[2].rstrip("."))
    assert sf.monte_carlo(model, histories, t_end).share("extinct")[0] > 0.95
    assert sf.monte_carlo(model, histories, t_end / 4).share("extinct")[0] < 0.95


def test_an_infection_dies_out_among_hosts_that_cycle_by_themselves():
    def rates(t, x, past):
        return {"S": x.S * (1 - past(2).S - 0.4 * x.I), "I": (0.4 * x.S - 0.5) * x.I}

    model = declare(rates, "S I", infectious=("I",))
    assert fates(model, {"S": 0.8, "I": 0.01}, [1000, 10_000]) == ["extinct"] * 2


def test_susceptibles_that_are_on_their_way_back_make_a_trough():
    stages = [f"R{stage}" for stage in range(8)]

    def staged(t, x, past):
        flows = [0.2 * x.I, *(x[name] / 500 for name in stages)]
        rates = {name: flows[i] - flows[i + 1] for i, name in enumerate(stages)}
        return {"S": flows[-1] - 0.8 * x.S * x.I, "I": 0.8 * x.S * x.I - flows[0], **rates}

    def regrowing(t, x, past):
        return {"S": x.S * (0.02 * (1 - x.S) - 0.4 * x.I), "I": x.I * (0.4 * x.S - 0.2)}

    model = declare(staged, " ".join(["S", "I", *stages]), infectious=("I",))
    history = {"S": 1, "I": 1e-4, **dict.fromkeys(stages, 0)}
    assert "extinct" not in fates(model, history, [100, 150, 300, 600])
    model = declare(regrowing, "S I", infectious=("I",))
    assert "extinct" not in fates(model, {"S": 1e-9, "I": 1e-5}, [30, 100, 300])


@pytest.mark.parametrize("t_end", [3650, 36_500])
@pytest.mark.parametrize(
    ("R0", "outcome"), [(0.5, "extinct"), (0.8, "extinct"), (1.1, "undecided")]
)
def test_slow_births_are_followed_to_their_end(R0, outcome, t_end):
    def sir(t, x, past):
        infected = 0.2 * R0 * x.S * x.I
        return {"S": 4e-5 * (1 - x.S) - infected, "I": infected - 0.2 * x.I}

    histories = sf.Histories.constant({"S": np.linspace(0.1, 0.5, 20), "I": 0.01})
    ensemble = sf.monte_carlo(declare(sir, "S I", infectious=("I",)), histories, t_end)
    # In the longer run the infection underflows early, which leaves less to judge by.
    assert {outcome} <= set(ensemble.outcome) <= {outcome, "undecided" if t_end > 3650 else outcome}


def test_deaths_without_births_are_never_persistent():
    def sirs(t, x, past):
        infected = 0.3 * (1 + 0.3 * sf.cos(2 * np.pi * t / 365)) * x.S * x.I
        return {"S": x.R / 300 - infected, "I": infected - 0.2 * x.I, "R": 0.1995 * x.I - x.R / 300}

    model = declare(sirs, "S I R", infectious=("I",), period=365.0)
    assert "persistent" not in fates(model, {"S": 1, "I": 1e-4, "R": 0}, [3650, 7300], tol=1e-4)


def test_monthly_pulses_in_a_year_with_leap_days_are_decided():
    def seasonal(t, x, past):
        infected = 0.3 * x.S * x.I * (1 + 0.3 * sf.cos(2 * np.pi * t / 365.25))
        return {"S": 0.01 * (1 - x.S) - infected, "I": infected - 0.1 * x.I}

    def pulses(self):
        return [sf.Pulse(lambda x: {"S": 0.9 * x.S}, every=30)]

    model = declare(seasonal, "S I", pulses, infectious=("I",))
    assert fates(model, {"S": 0.5, "I": 0.01}, [3650, 18250], tol=1e-4) == ["persistent"] * 2


def sis(contacts, other):
    """Its R0 is ten times `contacts(K)`, and K has the rate `other(K)`."""

    def rates(t, x, past):
        return {"I": x.I * (contacts(x.K) * (1 - x.I) - 0.1), "K": other(x.K)}

    return declare(rates, "I K", infectious=("I",))


def test_control_from_a_stock_that_is_running_out_is_not_extinction():
    model = sis(lambda K: 0.3 - 0.25 * sf.tanh(K / 50), lambda K: -sf.tanh(K / 50))
    # R0 is 0.5 until about t = 2000, and 3 from then on.
    found = fates(model, {"I": 1e-3, "K": 2000}, [200, 700, 1500, 8000])
    assert found == ["undecided"] * 3 + ["persistent"]


def test_a_level_is_not_persistent_while_a_rare_competitor_spreads():
    model = sis(lambda K: 0.3 * (1 - K), lambda K: 0.005 * K * (1 - K))
    # R0 is 3 until about t = 4000, and 0 from then on.
    found = fates(model, {"I": 0.01, "K": 1e-9}, [200, 1500, 8000])
    assert found == ["undecided", "undecided", "extinct"]


def test_hosts_that_grow_without_end_can_hold_a_level_infection():
    model = sis(lambda K: 0.3 * K / (1 + K), lambda K: 0.02 * K)
    assert fates(model, {"I": 0.01, "K": 1}, [2000]) == ["persistent"]


def test_a_fall_towards_a_low_endemic_level_is_not_extinction():
    # R0 is 2, and the level is 1e-7.
    model = declare(
        lambda t, x, past: {"y": 0.2 * x.y / (1 + 1e7 * x.y) - 0.1 * x.y}, infectious=("y",)
    )
    assert fates(model, {"y": 0.01}, [60, 100, 1500]) == ["undecided", "undecided", "persistent"]


def test_an_infection_that_each_pulse_brings_back_from_underflow_is_not_extinct():
    def pulses(self):
        return [sf.Pulse(lambda x: {"y": x.y + 1e-3}, every=365)]

    model = declare(lambda t, x, past: {"y": -2 * x.y}, "y", pulses, infectious=("y",))
    assert "extinct" not in fates(model, {"y": 0}, [7300])


@pytest.mark.filterwarnings("ignore:.*could not be met:seirs_fast.SeirsWarning")
def test_a_loose_tol_does_not_take_an_endemic_level_for_the_remainder_of_a_stay():
    # R0 is 10, and the level is 1.8e-3.
    mu = 4e-4

    def sir(t, x, past):
        infected, recovered = 2 * x.S * x.I, 2 * past(5).S * past(5).I * np.exp(-5 * mu)
        return {"S": mu * (1 - x.S) - infected, "I": infected - recovered - mu * x.I}

    def implied_start(self, past):
        return {"I": past.integral(lambda x: 2 * x.S * x.I, 5, decay=mu)}

    model = declare(sir, "S I", infectious=("I",), implied_start=implied_start)
    found = fates(model, {"S": 0.99, "I": 1e-4}, [15_000], start="implied", tol=1e-3)
    assert found == ["persistent"]


def test_a_slow_decay_among_hosts_that_cycle_is_not_persistent():
    # The hosts' mean is 1, so R0 is 0.999.
    def rates(t, x, past):
        return {"S": 0.1 * x.S * (1 - past(20).S - 0.4 * x.I), "I": 0.02 * (0.999 * x.S - 1) * x.I}

    model = declare(rates, "S I", infectious=("I",))
    assert "persistent" not in fates(model, {"S": 0.8, "I": 1e-5}, [730, 1500, 3650])


def test_a_few_members_that_underflow_are_not_told_to_run_longer():
    def sir(t, x, past):
        return {"S": 1e-5 * (1 - x.S) - 2 * x.S * x.I, "I": (2 * x.S - 1) * x.I}

    histories = sf.Histories.constant({"S": 0.01, "I": [0.01] + [0] * 30})
    report = str(sf.monte_carlo(declare(sir, "S I", infectious=("I",)), histories, 2000))
    assert "1 undecided: the infection fell below" in report
    assert "shorter run" in report


@pytest.mark.parametrize(
    "is_high",
    [
        lambda K: sf.maximum(K - 1, 0) > 0,
        lambda K: sf.maximum(K - 0.9, 0) > 0.1,
        lambda K: np.interp(K, [1, 2], [0, 0.7]) > 0,
    ],
)
def test_a_flat_test_that_is_yet_to_act_leaves_the_outcome_open(is_high):
    # R0 is 3 until t = 3000 ln 2, and 0.5 from then on.
    model = sis(lambda K: sf.where(is_high(K), 0.05, 0.3), lambda K: (2 - K) / 3000)
    found = fates(model, {"I": 0.1, "K": 0}, [300, 1900, 10_000])
    assert found == ["undecided", "undecided", "extinct"]


def test_a_cap_within_a_test_that_never_acts_does_not_delay_the_outcome():
    # R0 is 3 throughout. The cap changes sides at t = 1000 ln 2.
    model = sis(lambda K: sf.where(sf.maximum(K, 1 - K) > 5, 0.05, 0.3), lambda K: (1 - K) / 1000)
    assert fates(model, {"I": 0.1, "K": 0}, [1000]) == ["persistent"]


def test_a_changing_population_invents_no_swings_in_its_shares():
    # The hosts die out slowly, and with them an infection that spreads by mass action.
    def rates(t, x, past):
        spread = 0.2 * x.S * x.I - 0.1 * x.I
        return {"S": -1e-5 * x.S - spread, "I": spread}

    never = sf.Pulse(lambda x: {}, when=lambda x: -1 - x.I)
    model = declare(rates, "S I", lambda _: [never], infectious=("I",), scale_free=True)
    assert "persistent" not in fates(model, {"S": 1, "I": 0.01}, [180, 200, 220, 240])
