import warnings
from unittest import mock

import numpy as np
import pytest
from declared import PulsedSIR, SeasonalSIR, WaningSIR, declare
from references import FIG2, everything, finals, gap, scale_of
from scipy import stats
from twin import method_of_steps, zhang_teng

import seirs_fast as sf
from seirs_fast.engine.strategy import Strategy

MODEL, TIMES = FIG2.model, np.linspace(0, 20, 51)
MEASLES = sf.example("gao-seir-measles")


def at_two_tols(model, histories, times, *tols):
    return [sf.monte_carlo(model, histories, times[-1], t_eval=times, tol=tol) for tol in tols]


def test_tol_holds_for_a_hard_member_that_the_pilot_missed():
    factors = np.random.default_rng(0).uniform(0.5, 1, 5100)
    factors[[5000, -1]] = 40
    for count in (5001, 5100 - 1):
        ensemble = sf.monte_carlo(
            MODEL, sf.Histories.scaled(FIG2.history, {"I": factors[:count]}), 20, t_eval=TIMES
        )
        for member in (0, 5000):

            def past(u, factor=factors[member]):
                return [
                    FIG2.history["S"](u),
                    FIG2.history["E"](u),
                    2 * factor,
                    FIG2.history["R"](u),
                ]

            assert gap(ensemble.y[member], zhang_teng(MODEL, past, 20)(TIMES)) <= 1e-6


@pytest.mark.parametrize(
    ("name", "seed"), [("meng-extinct", 5), ("zhang-chen-bistable", 1), ("zhang-teng-fig2", 2)]
)
def test_tol_holds_for_every_random_member(name, seed):
    model, histories, times = (
        sf.example(name).model,
        sf.Histories.random(20_000, seed),
        np.linspace(0, 6, 61) ** 2,
    )
    plain, fine = at_two_tols(model, histories, times, 1e-6, 1e-9)
    assert gap(plain.y, fine.y) <= 1e-6
    assert plain.error <= 1e-6


@pytest.fixture(scope="module")
def measles_years():
    def rates(t, y, old):
        S, E, I, R = y
        infected, matured = 1250 * S * I, 1250 * old[0] * old[2] * np.exp(-0.02 * 8 / 365)
        return [
            0.02 * (1 - S) - infected,
            infected - matured - 0.02 * E,
            matured - 73.02 * I,
            73 * I - 0.02 * R,
        ]

    start = [0.12, 1250 * 0.12e-4 * -np.expm1(-0.02 * 8 / 365) / 0.02, 1e-4, 0.8795]
    pulses = [(4, lambda y: y + 0.3 * y[0] * np.array([-1, 0, 0, 1]))]
    times = np.linspace(0, 6, 601)
    return times, method_of_steps(rates, lambda u: start, start, 6, [8 / 365], pulses)(times)


def test_measles_meets_tol_in_steps_that_the_textbook_method_could_not(measles_years, isa, backend):
    times, truth = measles_years
    histories = sf.Histories.scaled(MEASLES.history, {"I": np.linspace(1, 0.99, 577)})
    ensemble = sf.monte_carlo(MEASLES.model, histories, 6, t_eval=times, tol=1e-5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "E goes negative")  # by the error that is tested for
        textbook = sf.simulate(MEASLES.model, MEASLES.history, 6, step=6 / ensemble.steps)
    assert gap(ensemble.y[0], truth) <= 1e-5
    assert gap(textbook(times), truth) > 5e-5


@pytest.mark.parametrize("years", [1, 2, 6])
def test_members_like_the_pilots_are_not_run_again_for_a_trough_that_is_mostly_error(years):
    """Between outbreaks E is far below the error that the last one left in it."""
    histories = sf.Histories.scaled(MEASLES.history, {"I": np.linspace(1, 0.99, 577)})
    with mock.patch.object(Strategy, "_refine") as refine:
        sf.monte_carlo(MEASLES.model, histories, years, tol=1e-5)
    refine.assert_not_called()


def test_tol_holds_for_members_whose_transient_is_over_in_two_steps():
    model, times = MEASLES.model.replace(omega=0.05, mu=0.04), np.linspace(0, 2, 200) ** 2
    plain, fine = at_two_tols(model, sf.Histories.random(8192, seed=3), times, 1e-4, 1e-6)
    assert gap(plain.y, fine.y) <= 1e-4


@pytest.mark.parametrize(("count", "seed"), [(512, 2), (2112, 12)])
def test_tol_holds_for_outbreaks_whose_errors_have_a_longer_tail_than_the_pilots(count, seed):
    model, times = MEASLES.model, np.linspace(20, 24, 200)
    factors = np.random.default_rng(seed).uniform(0.85, 1, (count, 2))
    histories = sf.Histories.scaled(MEASLES.history, {"S": factors[:, 0], "I": factors[:, 1]})
    plain, fine = at_two_tols(model, histories, times, 1e-3, 1e-5)
    assert gap(plain.y[:, 2], fine.y[:, 2], fine.peak[:, None]) <= 1e-3


@pytest.mark.filterwarnings("ignore:.*goes negative:seirs_fast.SeirsWarning")
@pytest.mark.parametrize("seed", [46, 31], ids=["a small compartment", "a rough echo of the past"])
def test_tol_holds_for_a_member_unlike_any_in_the_pilot(seed):
    model = sf.models.ZhangTeng2008(
        A=0.81,
        b=0.18,
        beta=0.66,
        epsilon=0.13,
        alpha=0.22,
        gamma=0.03,
        eta=0.04,
        theta=0.22,
        tau=1.22,
    )
    histories, times = sf.Histories.random(3000, seed), 85 * np.linspace(0, 1, 400) ** 2
    plain, fine = at_two_tols(model, histories, times, 1.7e-6, 1e-8)
    assert gap(plain.y, fine.y) <= 1.7e-6


def test_an_infection_that_grows_from_almost_nothing_is_measured():
    model, times = PulsedSIR(mu=0.1, gamma=1, beta=4, p=0.05, T=1), np.linspace(0, 200, 801)
    infected = np.full(3000, 0.05)
    infected[1234] = 1e-100
    ensemble = sf.monte_carlo(
        model, sf.Histories.constant({"S": 0.3, "I": infected}), 200, t_eval=times
    )
    fine = sf.simulate(model, {"S": 0.3, "I": 1e-100}, 200, tol=1e-10)
    assert gap(ensemble.y[1234], fine(times), scale_of(fine)) <= 1e-6


@pytest.mark.parametrize("step", [None, 0.01])
@pytest.mark.parametrize("bad", [[37], [0, 1, 2, 150], range(0, 200, 2)])
def test_a_member_that_blows_up_fails_alone(step, bad, isa):
    start = np.linspace(0.01, 0.3, 200)
    start[list(bad)] = 2
    model = declare(lambda t, x, past: {"y": x.y**2}, infectious=("y",))
    ensemble = sf.monte_carlo(
        model, sf.Histories.constant({"y": start}), 2, step=step, t_eval=[0.1, 2]
    )
    fine = start < 1
    assert list(ensemble.members_with("failed")) == list(bad)
    assert ensemble.final["y"][fine] == pytest.approx(1 / (1 / start[fine] - 2), rel=1e-6)
    assert np.isnan(
        [ensemble.final["y"][~fine], ensemble.peak[~fine], ensemble.y[~fine, 0, 1]]
    ).all()
    assert np.isfinite(ensemble.quantiles(0.5)).all()


def test_summaries_match_closed_forms():
    model = declare(
        lambda t, x, past: {"y": sf.cos(t), "z": -x.z}, "y z", infectious=("y",), period=2 * np.pi
    )
    levels = np.linspace(2, 3, 9)
    ensemble = sf.monte_carlo(model, sf.Histories.constant({"y": levels, "z": 1}), 50, tol=1e-9)
    for found, expected in [
        (ensemble.final["y"], levels + np.sin(50)),
        (ensemble.minimum["y"], levels - 1),
        (ensemble.maximum["y"], levels + 1),
        (ensemble.mean["y"], levels),
        (ensemble.peak, levels + 1),
        (np.sin(ensemble.peak_time), np.ones(9)),
    ]:
        assert found == pytest.approx(expected, abs=4e-9)


def test_the_peak_of_an_outbreak_is_the_closed_form():
    model, susceptible = PulsedSIR(mu=0, gamma=1, beta=4, p=0), np.linspace(0.5, 0.99, 30)
    ensemble = sf.monte_carlo(model, sf.Histories.constant({"S": susceptible, "I": 0.01}), 20)
    assert ensemble.peak == pytest.approx(
        0.01 + susceptible - (1 + np.log(4 * susceptible)) / 4, rel=1e-6
    )
    assert ensemble.member(7)(ensemble.peak_time[7])[0] == pytest.approx(0.25, rel=1e-4)


def test_all_four_kinds_of_histories_agree_with_single_runs():
    levels, times = np.linspace(0.5, 1.5, 5), np.linspace(-4, 0, 9)
    table = levels[:, None] * (1 + np.sin(times) ** 2)
    rest = {"S": 1, "E": 1, "I": 0.5}
    kinds = [
        (sf.Histories.constant({**rest, "R": levels}), {**rest, "R": levels[3]}),
        (
            sf.Histories.scaled({**rest, "R": np.exp}, {"R": levels}),
            {**rest, "R": lambda u: levels[3] * np.exp(u)},
        ),
        (sf.Histories.sampled(times, {**rest, "R": table}), {**rest, "R": (times, table[3])}),
    ]
    for histories, history in kinds:
        ensemble, alone = (
            sf.monte_carlo(MODEL, histories, 20, t_eval=TIMES),
            sf.simulate(MODEL, history, 20, t_eval=TIMES, tol=1e-9),
        )
        assert gap(ensemble.y[3], alone.y) <= 1e-6
        assert gap(ensemble.member(3).y, alone.y) <= 1e-6
    ensemble = sf.monte_carlo(MODEL, sf.Histories.random(100, seed=1), 20, t_eval=TIMES)
    assert gap(ensemble.y[-1], ensemble.member(-1).y) <= 1e-6


def test_an_ensemble_can_perturb_the_end_of_a_run():
    before = sf.simulate(MODEL, FIG2.history, 8, tol=1e-9)
    ensemble = sf.monte_carlo(
        MODEL, sf.Histories.scaled(before, {"I": [1, 2, 3]}), 20, t_eval=[8, 20]
    )
    assert (
        gap(ensemble.y[0], sf.simulate(MODEL, FIG2.history, 20, t_eval=[8, 20], tol=1e-9).y) <= 1e-6
    )
    assert ensemble.y[:, 2, 0] == pytest.approx(before(8)[2] * np.array([1, 2, 3]))


MODELS = {type(case.model).__name__: case.model for case in map(sf.example, sf.examples())} | {
    "WaningSIR": WaningSIR()
}


@pytest.mark.filterwarnings("ignore:.*goes negative:seirs_fast.SeirsWarning")
@pytest.mark.parametrize("name", MODELS)
def test_random_histories_are_in_the_domain_and_belong_to_their_member(name):
    model = MODELS[name]
    small, large = (
        sf.monte_carlo(model, sf.Histories.random(n, seed=7), 0.5, t_eval=[0]) for n in (5, 3000)
    )
    assert small.y == pytest.approx(large.y[:5], rel=1e-13)
    assert large.y.min() >= 0
    totals = large.y.sum(axis=(1, 2)) / model.population
    assert totals.max() <= 1 + 1e-9
    assert name == "Meng2007" or totals.min() >= 1 - 1e-9
    assert np.ptp(large.y[:, 0]) > 0.3 * model.population


def test_random_histories_start_at_the_implied_values():
    model = sf.example("gao-seir-extinct").model
    histories = sf.Histories.random(50, seed=1, ranges={"S": (0.4, 0.4), "I": (0.1, 0.1)})
    exposed = sf.monte_carlo(model, histories, 1, t_eval=[0]).y[:, 1]
    assert exposed == pytest.approx(3 * 0.4 * 0.1 * (1 - np.exp(-0.07)) / 0.1, rel=1e-13)


def test_ranges_hold_and_a_missing_seed_is_recorded():
    ensemble = sf.monte_carlo(
        MODEL, sf.Histories.random(500, ranges={"I": (0.1, 0.2)}), 1, t_eval=[0]
    )
    assert 0.1 <= ensemble.y[:, 2].min() < 0.11 < 0.19 < ensemble.y[:, 2].max() <= 0.2
    again = sf.Histories.random(500, ensemble.seed, {"I": (0.1, 0.2)})
    assert everything(sf.monte_carlo(MODEL, again, 1, t_eval=[0])) == everything(ensemble)


RANDOM = np.random.default_rng(1).random((3, 90))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("zhang-teng-fig2", {"beta": 0.2 + RANDOM[0], "theta": RANDOM[1]}),
        ("zhang-teng-fig2", {"tau": 1 + 5 * RANDOM[0]}),
        (
            "gao-seir-endemic",
            {"omega": 3 * RANDOM[0] ** 3, "tau": 1 + RANDOM[1], "mu": 0.05 + 0.1 * RANDOM[2]},
        ),
        ("gao-seir-endemic", {"omega": np.round(RANDOM[0] * 3) / 2}),
        ("xu-yang-endemic", {"tau": 0.5 + RANDOM[0], "mu": 0.1 + 0.1 * RANDOM[1]}),
    ],
)
def test_each_member_has_its_own_parameters(name, parameters):
    case = sf.example(name)
    ensemble = sf.monte_carlo(case.model, case.history, 20, parameters=parameters, t_eval=TIMES)
    for member in range(0, 90, 4):
        model = case.model.replace(**{key: values[member] for key, values in parameters.items()})
        alone = sf.simulate(model, case.history, 20, tol=1e-9)
        assert gap(ensemble.y[member], alone(TIMES), scale_of(alone) + 1e-8) <= 1e-6
    assert ensemble.member(88).model == model


def test_a_seasonal_period_and_a_densitys_shape_may_vary_too():
    class Spread(SeasonalSIR):
        shape: float = 2.0

        def rates(self, t, x, past):
            force = past.integral(lambda z: z.I, 1, density=sf.densities.Gamma(self.shape, 4))
            infected = self.contacts(t) * x.S * force
            return {"S": self.mu * (1 - x.S) - infected, "I": infected - self.gamma * x.I}

    model, history = Spread(mu=0.1, gamma=1, beta=3), {"S": 0.6, "I": 0.05}
    ensemble = sf.monte_carlo(
        model, history, 9, parameters={"shape": [1, 2, 3], "year": [1, 2, 0.7]}
    )
    for member, (shape, year) in enumerate([(1, 1), (2, 2), (3, 0.7)]):
        alone = sf.simulate(model.replace(shape=shape, year=year), history, 9, tol=1e-8)
        assert gap(finals(ensemble)[:, member, None], alone.y[:, -1:], scale_of(alone)) <= 1e-6


def test_distributions_are_drawn_for_each_member():
    laws = {"beta": stats.uniform(0.4, 0.4), "A": stats.lognorm(0.1)}
    small, large = (
        sf.monte_carlo(MODEL, sf.Histories.random(n, seed=3), 1, parameters=laws, t_eval=[0])
        for n in (9, 4000)
    )
    assert np.array_equal(small.parameters["beta"], large.parameters["beta"][:9])
    assert stats.kstest(large.parameters["beta"], laws["beta"].cdf).pvalue > 0.01
    assert abs(np.corrcoef(*large.parameters.values())[0, 1]) < 0.06
    assert large.y.sum(axis=(1, 2)) == pytest.approx(large.parameters["A"] / 0.2)
    with pytest.raises(ValueError, match="beta must be at least 0"):
        sf.monte_carlo(
            MODEL, sf.Histories.random(4000, seed=3), 1, parameters={"beta": stats.norm(0.5, 0.3)}
        )


def test_start_may_differ_for_each_member():
    ensemble = sf.monte_carlo(MODEL, FIG2.history, 4, start={"I": [0, 1, 5]}, t_eval=[0])
    assert list(ensemble.y[:, 2, 0]) == [0, 1, 5]


def test_a_summary_has_the_counts_and_nearly_the_quantiles_of_the_members():
    case, levels = sf.example("zhang-chen-bistable"), [0, 0.05, 0.5, 0.9, 1]
    full, summary = (
        sf.monte_carlo(
            case.model, sf.Histories.random(3000, seed=1), 600, t_eval=[0, 7, 600], keep=keep
        )
        for keep in ("members", "summary")
    )
    assert np.array_equal(full.quantiles(levels), np.quantile(full.y, levels, axis=0))
    assert np.array_equal(full.quantiles(levels)["I"], np.quantile(full.y[:, 2], levels, axis=0))
    assert np.asarray(summary.quantiles(levels)) == pytest.approx(
        np.asarray(full.quantiles(levels)), rel=0.004, abs=1e-100
    )
    assert summary.quantiles(levels, of="peak") == pytest.approx(
        np.quantile(full.peak, levels), rel=0.004
    )
    for outcome in ("extinct", "persistent"):
        count = np.count_nonzero(full.outcome == outcome)
        interval = stats.binomtest(count, 3000).proportion_ci()
        assert summary.share(outcome) == pytest.approx((count / 3000, *interval))
        named = summary.members_with(outcome)
        assert np.array_equal(named, full.members_with(outcome)[:16])
        assert gap(summary.member(named[-1]).y, full.y[named[-1]]) <= 2e-6
    with pytest.raises(ValueError, match='needs keep="members"'):
        summary.final["I"]
    assert list(summary.to_pandas()["count"]) == [
        len(full.members_with(o)) for o in summary.to_pandas().index
    ]
    assert summary.to_xarray()["I"].dims == ("quantile", "t")


def test_results_convert_to_pandas_and_xarray():
    ensemble = sf.monte_carlo(
        MODEL, FIG2.history, 8, parameters={"beta": [0.5, 0.6]}, t_eval=[4, 8]
    )
    frame, dataset, solution = ensemble.to_pandas(), ensemble.to_xarray(), ensemble.member(1)
    assert list(frame["beta"]) == [0.5, 0.6]
    assert np.array_equal(frame["final_I"], dataset["I"].sel(t=8))
    assert solution.to_pandas().loc[4, "S"] == solution.to_xarray()["S"].sel(t=4) == solution(4)[0]


def test_chaos_is_recognised_early_and_the_regular_members_still_meet_tol():
    class MackeyGlass(sf.Model):
        compartments = ("y",)
        power: float = 9.65

        def rates(self, t, x, past):
            return {"y": 2 * past(2).y / (1 + past(2).y ** self.power) - x.y}

    def run(powers):
        return sf.monte_carlo(
            MackeyGlass(), {"y": 0.5}, 400, parameters={"power": powers}, t_eval=times, tol=1e-5
        )

    times, regular = np.linspace(0, 400, 41), np.linspace(6, 7, 32)
    with pytest.warns(sf.SeirsWarning, match="could not be met: the error reached"):
        mixed = run([*regular, *np.linspace(9.6, 9.7, 32)])
    assert mixed.error > 0.01
    assert mixed.steps < 20 * run(regular).steps
    truth = method_of_steps(
        lambda t, y, old: 2 * old / (1 + old**6) - y, lambda u: [0.5], [0.5], 400, [2], rtol=1e-9
    )
    assert gap(mixed.y[0], truth(times)) <= 1e-5


def test_steps_that_are_too_long_to_be_stable_are_not_taken_for_chaos():
    model = declare(lambda t, x, past: {"y": 1 - x.y, "z": 9 * (1 - x.z)}, "y z")
    starts = np.linspace(2, 3, 20)
    for t_end in (60, 70, 80, 90):
        ensemble = sf.monte_carlo(model, sf.Histories.constant({"y": starts, "z": 1 + 1e-9}), t_end)
        assert ensemble.final["z"] == pytest.approx(1, abs=1e-6)


def test_a_summary_bins_values_of_any_sign_and_size():
    values = np.random.default_rng(0).lognormal(sigma=40, size=3001)
    model = declare(lambda t, x, past: {"y": 0, "z": -x.y}, "y z")
    with pytest.warns(sf.SeirsWarning, match="negative"):
        summary = sf.monte_carlo(
            model, sf.Histories.constant({"y": values, "z": 1}), 1, keep="summary"
        )
    levels = np.linspace(0, 1, 101)
    exact = np.quantile([values, 1 - values], levels, axis=1)
    assert np.asarray(summary.quantiles(levels))[..., 0] == pytest.approx(exact, rel=0.004, abs=0)


class TwoParts(sf.Model):
    compartments = ("S", "I")

    a: float = 1.0
    b: float = 1.0

    @property
    def population(self):
        return np.sum([self.a, self.b])

    def rates(self, t, x, past):
        infected = past(self.a + self.b).I
        return {"S": -0.01 * infected, "I": 0.01 * infected}


def test_a_population_that_sums_parameters_does_not_sum_the_members():
    own, histories = {"a": [1, 2, 3], "b": [1, 1, 4]}, sf.Histories.random(3, seed=1)
    ensemble = sf.monte_carlo(TwoParts(), histories, 1, parameters=own, t_eval=[0])
    assert ensemble.y.sum(axis=(1, 2)) == pytest.approx([2, 3, 7])


def test_a_table_must_cover_the_longest_sum_of_two_drawn_delays():
    def run(reach):
        histories = sf.Histories.sampled([-reach, 0], {"S": 1, "I": np.ones((100, 2))})
        drawn = {"a": stats.uniform(0.5, 0.5), "b": stats.uniform(0, 1)}
        return sf.monte_carlo(TwoParts(), histories, 0.1, parameters=drawn, threads=1)

    longest = sum(run(2).parameters.values()).max()
    run(longest)
    with pytest.raises(ValueError, match="too short"):
        run(longest - 1e-3)


def test_a_summary_has_no_peak_without_infectious_compartments():
    summary = sf.monte_carlo(TwoParts(), {"S": 1, "I": 1}, 1, keep="summary")
    assert np.isnan(summary.quantiles([0.5], of="peak")).tolist() == [True]


def test_changing_the_units_of_a_results_arrays_changes_no_other_number():
    decay = declare(lambda t, x, past: {"y": -x.y})
    solution = sf.simulate(decay, {"y": 1}, 2, t_eval=[1, 2])
    solution.t /= 365
    assert solution["y"] == pytest.approx(np.exp([-1, -2]), rel=1e-5)
    ensemble = sf.monte_carlo(MODEL, FIG2.history, 1, parameters={"beta": [0.5, 0.6]})
    betas = ensemble.parameters["beta"]
    betas *= 365
    assert ensemble.member(1).model.beta == 0.6


def test_a_compartment_displaces_no_statistic_of_its_name():
    model = declare(
        lambda t, x, past: {"low": -x.low, "peak": 0, "member": 0},
        "low peak member",
        infectious=("low",),
    )
    histories = sf.Histories.constant({"low": [1, 2], "peak": 5, "member": 7})
    members, summary = (
        sf.monte_carlo(model, histories, 50, t_eval=[0, 50], keep=keep).to_xarray()
        for keep in ("members", "summary")
    )
    assert members["peak_"].values.tolist() == [1, 2]
    assert members["peak"].dims == ("member_", "t")
    assert summary["low_"].sel(outcome="extinct") == pytest.approx(0.025**0.5)
