import numpy as np
import pytest
from declared import PulsedSIR, SeasonalSIR, WaningSIR
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from references import FIG1, FIG2, THRESHOLDS, TRAJECTORIES, model_of
from scipy.optimize import brentq
from scipy.special import lambertw

import seirs_fast as sf

GAO = sf.example("gao-seir-endemic").model


@pytest.mark.parametrize("name", THRESHOLDS)
def test_reference_thresholds(name):
    case = THRESHOLDS[name]
    found = sf.thresholds(model_of(case))
    assert found["R0"] == pytest.approx(case["R0"], abs=max(1e-7, case["R0_agreement"]))
    assert found["R_lower"] <= found["R0"] <= found["R_upper"]
    if "growth_rate" in case:
        assert found["growth_rate"] == pytest.approx(case["growth_rate"], rel=1e-6)
    for key, value in case.get("values", {}).items():
        assert found[key] == pytest.approx(value, rel=1e-10)
    for key, value in case.get("critical", {}).items():
        assert sf.critical(model_of(case), key) == pytest.approx(value, rel=1e-6)


def test_published_values():
    assert sf.thresholds(FIG1.model)["R1"] == pytest.approx(0.9266, abs=5e-5)
    assert sf.critical(PulsedSIR(), "p") == pytest.approx(0.53128669423, abs=1e-8)
    assert sf.thresholds(FIG2.model)["log10_q"] == pytest.approx(-321, abs=0.5)


def test_verdicts_and_the_table():
    assert sf.thresholds(FIG1.model).verdict == "extinct"
    assert sf.thresholds(FIG2.model).verdict == "persistent"
    assert sf.thresholds(sf.example("zhang-teng-open-gap").model).verdict == "locally extinct"
    assert (
        sf.thresholds(sf.example("gao-seir-extinct").model.replace(theta=0.9)).verdict == "extinct"
    )
    undamped = sf.thresholds(FIG1.model.replace(eta=0.5, beta=0.01))
    assert (undamped["R1"] < 1, undamped.verdict) == (True, "locally extinct")
    assert "Theorem 3.1; needs b > eta exp(-b tau): FAILS" in str(undamped)
    assert "b &gt; eta" in undamped._repr_html_()
    assert any("theta_upper = 1.776 is above 1" in note for note in sf.thresholds(FIG2.model).notes)


@pytest.mark.filterwarnings("ignore:.*goes negative:seirs_fast.SeirsWarning")
@pytest.mark.parametrize(
    ("name", "printed", "persisting"),
    [
        ("against-zhang-chen-theorem-1", "R_extinction", [True]),
        ("against-zhang-chen-theorem-2", "R_permanence", [False]),
        ("against-xu-yang-theorem-1", "R1", [True]),
        ("against-jiao-theorem-4.3", "R_permanence", [False, False]),
        ("against-jiao-corollary-4.4", "R_corollary_4_4", [False, True]),
        ("against-jiao-corollary-4.5", "R_corollary_4_5", [True, False]),
    ],
)
def test_simulation_contradicts_the_false_theorems_and_agrees_with_r0(name, printed, persisting):
    case = sf.example(name)
    assert case.model == model_of(THRESHOLDS[name])
    found, solution = sf.thresholds(case.model), sf.simulate(case.model, case.history, case.t_end)
    finals = [solution[compartment][-1] for compartment in case.model.infectious]
    assert all(
        final > 1e-3 if persists else final < 1e-15
        for final, persists in zip(finals, persisting, strict=True)
    )
    assert (found[printed] > 1) != all(persisting)
    assert [
        found[key] > 1 for key in (["R0"] if len(finals) == 1 else ["R0_1", "R0_2"])
    ] == persisting
    assert found.verdict == ("persistent" if any(persisting) else "locally extinct")
    assert "FALSE" in next(line for line in str(found).splitlines() if line.split()[0] == printed)


def refilling(rate, theta, period, t):
    return 1 - theta * np.exp(-rate * t) / (1 - (1 - theta) * np.exp(-rate * period))


@pytest.mark.parametrize(
    ("model", "susceptible"),
    [
        (FIG2.model, lambda t: 5 * refilling(0.2 + 0.1 * np.exp(-0.8), 0.2, 4, t)),
        (GAO, lambda t: refilling(0.1, 0.2, 2, t)),
        (GAO.replace(mu=1e-5, theta=1e-4), lambda t: refilling(1e-5, 1e-4, 2, t)),
        (GAO.replace(mu=40), lambda t: refilling(40, 0.2, 2, t)),
        (sf.example("meng-endemic").model, lambda t: 5 * refilling(0.1, 0.25, 2, t)),
        (sf.example("gao-seirs-endemic").model, lambda t: refilling(0.05, 0.1, 3, t)),
        (sf.example("cooke-driessche-endemic").model, lambda t: 1 + 0 * t),
        (sf.example("zhang-chen-endemic").model, lambda t: refilling(0.25, 0.3, 3, t)),
        (sf.example("liu-sirs-endemic").model, lambda t: 10 + 0 * t),
        (
            sf.example("xu-yang-endemic").model,
            lambda t: 0.9 - 0.05 * np.exp(-0.1 * t) / (1 - np.exp(-0.25)),
        ),
    ],
)
def test_the_orbit_is_the_closed_form(model, susceptible):
    orbit = sf.infection_free(model)
    times = np.linspace(0, orbit.t[-1], 50)
    assert orbit(times[1:])[0] == pytest.approx(susceptible(times[1:]), rel=2e-9)
    assert orbit(0, side="right")[0] == pytest.approx(susceptible(0), rel=2e-9)
    assert not orbit["I"].any()


def test_the_orbit_gives_l_and_the_two_patch_fixed_point():
    assert sf.infection_free(FIG2.model)["S"].min() == pytest.approx(
        THRESHOLDS["zhang-teng-fig2"]["values"]["L"], rel=1e-10
    )
    case = THRESHOLDS["jiao-cai-li-endemic"]
    found = sf.infection_free(model_of(case))([0, 0.4], side="right")[[0, 4]].T.ravel()
    assert found == pytest.approx(
        [case["values"][key] for key in ("S1_star", "S2_star", "S1_star2", "S2_star2")], rel=1e-10
    )


def test_the_dispersal_model_has_an_orbit_but_no_threshold():
    model = model_of(TRAJECTORIES["wang-chen"])
    state, capacity = np.ones(2), np.array([3, 8])
    for _ in range(400):
        state = np.array([[0.7, 0.3], [0.2, 0.8]]) @ state
        state = capacity * (state / capacity) ** np.exp(-1.5 * np.array([0.4, 0.15]))
    assert sf.infection_free(model)(1.5) == pytest.approx(state, rel=1e-10)
    with pytest.raises(ValueError, match="no infection"):
        sf.thresholds(model)


zhang_teng_models = st.builds(
    sf.models.ZhangTeng2008,
    A=st.floats(0.3, 2),
    b=st.floats(0.1, 0.4),
    beta=st.floats(0.05, 1.5),
    epsilon=st.floats(0.05, 2),
    alpha=st.floats(0, 0.4),
    gamma=st.floats(0, 0.6),
    eta=st.floats(0, 0.1),
    theta=st.floats(0, 1),
    tau=st.floats(0.2, 8),
)
delays, shares = st.floats(0.02, 6), st.floats(0, 0.95)
other_models = st.one_of(
    st.builds(
        GAO.replace, beta=st.floats(0.3, 5), omega=delays, theta=shares, tau=st.floats(0.2, 6)
    ),
    st.builds(
        sf.example("zhang-chen-endemic").model.replace,
        beta=st.floats(0.3, 5),
        omega=delays,
        tau=st.floats(1, 6),
        theta=shares,
        T=st.floats(0.3, 6),
        b=st.floats(0, 9),
    ),
    st.builds(
        sf.example("xu-yang-endemic").model.replace,
        beta=st.floats(0.1, 3),
        tau=delays,
        density=st.builds(sf.densities.Gamma, st.floats(1, 4), st.floats(1, 3)),
    ),
    st.builds(
        SeasonalSIR,
        mu=st.just(0.3),
        gamma=st.floats(0.2, 2),
        beta=st.floats(0.5, 5),
        p=shares,
        T=st.sampled_from([0.5, 1, 1.5]),
    ),
)


@given(zhang_teng_models)
def test_the_papers_ratios_bracket_r0(model):
    found = sf.thresholds(model)
    assert np.diff([found[name] for name in ("R2", "R3", "R0", "R1")]).min() >= -1e-9 * found["R0"]
    assert found["R_lower"] == pytest.approx(found["R3"], rel=1e-6, abs=1e-9)


@settings(max_examples=settings().max_examples // 2)  # each takes a long run
@given(st.one_of(zhang_teng_models, other_models))
def test_the_growth_rate_is_that_of_a_simulated_small_infection(model):
    found, orbit = sf.thresholds(model), sf.infection_free(model)
    assert found["R_lower"] <= found["R0"] <= found["R_upper"]
    assert (found["growth_rate"] > 0) == (found["R0"] > 1)
    period = orbit.t[-1]
    periods = int(min(600, 200 / max(abs(found["growth_rate"]), 0.01)) / period)
    solution = sf.simulate(model, orbit, (1 + periods) * period, start={"I": 1e-120})
    rates = np.diff(
        np.log(
            solution((1 + np.array([periods // 2, 3 * periods // 4, periods])) * period)[
                model.compartments.index("I")
            ]
        )
    )
    rates /= np.diff([periods // 2, 3 * periods // 4, periods]) * period
    assume(abs(rates[1] - rates[0]) < 1e-6)
    assert rates[1] == pytest.approx(found["growth_rate"], abs=2e-5)


@given(
    zhang_teng_models.map(lambda model: model.replace(beta=4 * model.beta, theta=model.theta / 3))
)
def test_q_lies_below_the_simulated_infection(model):
    found = sf.thresholds(model)
    assume(found["R2"] > 1.001)
    ensemble = sf.monte_carlo(model, {"S": 1, "E": 0.1, "I": 0.1, "R": 0.1}, 600)
    assert found["log10_q"] < np.log10(ensemble.minimum["I"][0])


def test_limiting_values():
    unvaccinated = 3 * np.exp(-0.07) / 0.6
    assert sf.thresholds(GAO.replace(theta=0))["R0"] == pytest.approx(unvaccinated, rel=1e-9)
    assert sf.thresholds(GAO.replace(theta=1))["R_lower"] == 0
    for theta in (0.3, 1):
        mean = 1 - theta * (1 - np.exp(-0.2)) / (0.2 * (1 - (1 - theta) * np.exp(-0.2)))
        found = sf.thresholds(GAO.replace(omega=0, theta=theta))
        assert (found["R0"], found["growth_rate"]) == pytest.approx(
            (5 * mean, 3 * mean - 0.6), rel=1e-8
        )
    assert sf.thresholds(GAO.replace(beta=0))["growth_rate"] == pytest.approx(-0.6)


@pytest.mark.parametrize(
    "name", [name for name in sf.examples() if name.endswith(("endemic", "fig2"))]
)
def test_no_edge_of_a_range_gives_nan(name):
    model = sf.example(name).model
    assert sf.thresholds(model.replace(**dict.fromkeys(model.transmission, 0)))["R0"] == 0
    for key, spec in model._declared.items():
        if spec.high == 1 or "period" in spec.doc or "length" in spec.doc:
            for edge in ([0] * (not spec.positive) + [1]) * (spec.kind == "float"):
                assert not np.isnan(
                    list(sf.thresholds(model.replace(**{key: edge})).values())
                ).any()


@pytest.mark.parametrize(("beta", "omega"), [(3, 0.7), (1e5, 0.7), (1e-6, 5), (30, 20)])
def test_a_constant_orbit_gives_lamberts_growth_rate(beta, omega):
    expected = lambertw(beta * omega * np.exp(0.5 * omega)).real / omega - 0.6
    assert sf.thresholds(GAO.replace(beta=beta, omega=omega, theta=0))[
        "growth_rate"
    ] == pytest.approx(expected, rel=1e-7)


def test_very_frequent_pulses_act_like_a_steady_rate():
    model = sf.example("zhang-chen-endemic").model.replace(T=1e-3, theta=1e-4, a=0, b=0)
    force = 2.5 * 0.25 / 0.35
    growth = brentq(
        lambda r: force * (np.exp(-0.9 * (0.1 + r)) - np.exp(-3.2 * (0.1 + r))) - 0.08 - r, 0, 5
    )
    found = sf.thresholds(model)
    assert found["R0"] == pytest.approx(force * (np.exp(-0.09) - np.exp(-0.32)) / 0.08, rel=1e-4)
    assert found["growth_rate"] == pytest.approx(growth, rel=1e-4)


def test_users_models_get_the_same_method():
    seasonal = sf.thresholds(SeasonalSIR(p=0, T=1))
    assert [seasonal[key] for key in ("R_lower", "R0", "R_upper")] == pytest.approx(
        365.2 / 36.52 * np.array([0.7, 1, 1.3]), rel=1e-7
    )
    # R fades more slowly than I, but it only follows.
    assert sf.thresholds(WaningSIR(beta=0.1, theta=0))["growth_rate"] == pytest.approx(-0.4)


def test_pulses_on_the_infection_a_closed_population_and_a_running_count():
    class Treated(sf.Model):
        compartments = ("S", "I", "R", "doses")
        infectious, transmission, population = ("I",), ("beta",), 1000
        beta: float = 2.0

        def rates(self, t, x, past):
            infected = self.beta**2 * x.S * x.I / (x.S + x.I + x.R)
            return {"S": -infected, "I": infected - x.I, "R": x.I, "doses": 1}

        def pulses(self):
            return [sf.Pulse(lambda x: {"I": x.I / 2, "R": x.R + x.I / 2}, every=3, first=1)]

    found, loss = sf.thresholds(Treated()), 1 + np.log(2) / 3
    assert (found["R0"], found["R_upper"], found["growth_rate"]) == pytest.approx(
        (2 / loss**0.5, 2 / loss**0.5, 4 - loss), rel=1e-6
    )
    assert any("not unique" in note for note in found.notes)
    with pytest.raises(ValueError, match="no periodic orbit"):
        sf.infection_free(Treated())


def test_a_subclass_that_changes_a_term_loses_the_papers_theorems():
    class Same(sf.models.ZhangTeng2008):
        pass

    class Changed(Same):
        def rates(self, t, x, past):
            rates = super().rates(t, x, past)
            return {**rates, "I": rates["I"] - x.I}

    assert sf.thresholds(Same(**FIG2.model.parameters)) == sf.thresholds(FIG2.model)
    assert "R1" not in sf.thresholds(Changed(**FIG2.model.parameters))


def test_the_general_incidence_at_its_three_slopes():
    model = sf.example("liu-sirs-endemic").model
    assert sf.thresholds(model.replace(h=0.5))["R0"] == pytest.approx(3)
    assert sf.thresholds(model.replace(l=1.01))["R0"] == 0
    with pytest.raises(ValueError, match="undefined"):
        sf.thresholds(model.replace(l=0.5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pulses": lambda self: [sf.Pulse(lambda x: {}, at=[1])]}, "calendar"),
        ({"period": 2**0.5}, "no small common multiple"),
        ({"period": None}, "`period` property"),
        ({"contacts": lambda self, t: sf.piecewise(t, [1], [1, self.beta])}, "piecewise"),
        (
            {"rates": lambda self, t, x, past: {"S": 1 - x.S, "I": self.beta - x.I}},
            "no infection-free state",
        ),
    ],
)
def test_a_model_without_an_orbit_says_why(changes, message):
    with pytest.raises(ValueError, match=message):
        sf.thresholds(type("Odd", (SeasonalSIR,), changes)())


def test_a_negative_orbit_is_noted():
    assert any(
        "S_star < 0" in note
        for note in sf.thresholds(sf.example("xu-yang-endemic").model.replace(m=1, T=1)).notes
    )


def test_critical_without_a_crossing_says_on_which_side_r0_stays():
    with pytest.raises(ValueError, match="R0 stays above 1 for theta from 0 to 1"):
        sf.critical(FIG2.model.replace(beta=3), "theta")
    with pytest.raises(ValueError, match="R0 stays below 1"):
        sf.critical(FIG2.model, "theta", bounds=(0.8, 1))
    with pytest.raises(ValueError, match="Did you mean 'theta'"):
        sf.critical(FIG2.model, "teta")


@pytest.mark.parametrize("width", [1, 0.01])
def test_critical_warns_of_several_crossings(width):
    class Humped(PulsedSIR):
        x: float = 3.0

        def contacts(self, t):
            return self.beta * (1 + width**2) / (1 + (self.x - 2.2) ** 2)

    with pytest.warns(sf.SeirsWarning, match="several values"):
        assert sf.critical(Humped(p=0, beta=36.52), "x") == pytest.approx(2.2 + width, rel=1e-7)


def test_the_critical_dispersal_rate():
    model = sf.example("jiao-cai-li-endemic").model.replace(beta1=0.1, beta2=0.01, lam2=0.1)
    assert sf.thresholds(model.replace(D=sf.critical(model, "D")))["R0"] == pytest.approx(
        1, abs=1e-8
    )


@pytest.mark.parametrize("seconds", [100, 0])
def test_a_sweep_is_thresholds_on_a_grid_in_one_process_or_several(seconds, monkeypatch, capsys):
    monkeypatch.setattr("seirs_fast.analysis.sweep._SECONDS_WORTH_PROCESSES", seconds)
    result = sf.sweep(FIG2.model, {"theta": [0.2, 0.8, 1], "tau": [4, 2]}, progress=True)
    assert result["R0"][:2, 0] == pytest.approx(
        [THRESHOLDS[name]["R0"] for name in ("zhang-teng-fig2", "zhang-teng-open-gap")]
    )
    assert result["R1"][2, 1] == pytest.approx(
        sf.thresholds(FIG2.model.replace(theta=1, tau=2))["R1"]
    )
    assert list(result.verdict[:, 0]) == ["persistent", "locally extinct", "locally extinct"]
    assert result.to_pandas().shape[0] == 6
    assert "100%" in capsys.readouterr().err


def test_a_sweep_marks_the_points_that_have_no_threshold():
    with pytest.warns(sf.SeirsWarning, match="1 of 2 points"):
        assert np.isnan(sf.sweep(SeasonalSIR(), {"T": [1, 2**0.5]})["R0"]).tolist() == [False, True]


def test_the_permanence_theorem_does_not_cover_a_saturated_delayed_incidence():
    model = sf.example("xu-yang-endemic").model.replace(alpha=5, m=0, saturate_delayed=True)
    found = sf.thresholds(model)
    assert found["R0"] == pytest.approx(2.7 / 5.5 * -np.expm1(-0.17) / 0.17)
    assert found["R2"] > 1 and "proves" not in str(found)


@pytest.mark.parametrize(
    ("density", "share"),
    [
        (lambda s: (s > 3.1) & (s < 3.2), (np.exp(-0.31) - np.exp(-0.32)) / 0.01),
        (
            lambda s: 1 + 1000 / np.pi**0.5 * np.exp(-(((s - 7.3) / 0.01) ** 2)),
            (1 - np.exp(-1) + np.exp(-0.73 + 0.001**2 / 4)) / 2,
        ),
    ],
)
def test_the_share_that_survives_a_sharply_timed_latency(density, share):
    model = sf.example("xu-yang-endemic").model.replace(m=0, tau=10, T=10, density=density)
    assert sf.thresholds(model)["T_tau"] == pytest.approx(share, rel=1e-9)


def test_printed_values_keep_their_digits_at_tiny_rates():
    found = sf.thresholds(GAO.replace(mu=1e-13, theta=0), near={"S": 1})
    assert found["theta_lower"] == pytest.approx(5 * 2e-13, rel=1e-9, abs=0)
    found = sf.thresholds(FIG2.model.replace(theta=1e-13))
    assert found["tau_lower"] == pytest.approx(1e-13 / 0.2, rel=1e-9, abs=0)
    found = sf.thresholds(sf.example("jiao-cai-li-endemic").model.replace(d2=1e-13, D=0))
    assert found["S2_star"] == pytest.approx(0.8 * 0.85 / 0.15, rel=1e-9)


@pytest.mark.parametrize(("b", "T"), [(1e-7, 3), (1e-9, 3), (1e-5, 0.01)])
def test_a_closed_population_with_next_to_no_births(b, T):
    model = sf.example("gao-seirs-endemic").model.replace(b=b, T=T)
    born = -np.expm1(-b * T)
    most_susceptible = born / (0.1 + 0.9 * born)
    expected = 1.2 * np.exp(-1.3 * b) / (b + 0.32) * most_susceptible
    assert sf.thresholds(model)["R_upper"] == pytest.approx(expected, rel=1e-9, abs=0)
