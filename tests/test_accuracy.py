"""Trajectories against reference values, closed forms and an independent solver."""

import dataclasses

import numpy as np
import pytest
from declared import SeasonalSIR, declare
from references import FIG2, TRAJECTORIES, error_against, gap, history_of, model_of, options_of
from twin import method_of_steps, zhang_teng

import seirs_fast as sf
from seirs_fast.compiler.program import compile_system
from seirs_fast.engine import machine, zones


@pytest.mark.filterwarnings("ignore:.*(starts at|goes negative):seirs_fast.SeirsWarning")
@pytest.mark.parametrize("tol", [1e-6, 1e-9])
@pytest.mark.parametrize("name", TRAJECTORIES)
def test_reference_trajectories_alone_and_in_lanes(name, tol, isa):
    """These hold for the tape too, since test_compiling.py holds it to the same bits."""
    case = TRAJECTORIES[name]
    model, history, options = model_of(case), history_of(case), options_of(case)
    solution = sf.simulate(model, history, case["t_end"], tol=tol, **options)
    assert error_against(case, solution.y) <= solution.error <= tol
    copies = sf.Histories.scaled(history, {model.compartments[0]: np.ones(3)})
    assert (
        error_against(case, sf.monte_carlo(model, copies, case["t_end"], tol=tol, **options).y)
        <= tol
    )


@pytest.mark.parametrize("name", sf.examples())
def test_every_example_has_compiled_code(name):
    assert "catalogue" in machine.code_for(compile_system(sf.example(name).model._system)).sources


@pytest.mark.parametrize(
    ("rates", "past", "expected"),
    [
        (lambda t, x, past: {"y": past(1).y}, 1, 14640251 / 44800),
        (lambda t, x, past: {"y": (1.4 - past(1).y) * x.y}, 0.01, 1.367208017754907),
    ],
)
def test_problems_from_pauls_test_set(rates, past, expected):
    assert sf.simulate(declare(rates), {"y": past}, 10, tol=1e-11)["y"][-1] == pytest.approx(
        expected, rel=1e-10
    )


def test_the_seirs_of_shampine_gladwell_and_thompson():
    def rates(t, x, past):
        def incidence(z):
            return 0.308 * z.S * z.I / (z.S + z.E + z.I + z.R)

        matured = np.exp(-0.006 * 0.15) * incidence(past(0.15))
        waned = 0.04 * np.exp(-0.006 * 42) * past(42).I
        return {
            "S": 0.33 - 0.006 * x.S - incidence(x) + waned,
            "E": incidence(x) - matured - 0.006 * x.E,
            "I": matured - (0.04 + 0.06 + 0.006) * x.I,
            "R": 0.04 * x.I - waned - 0.006 * x.R,
        }

    with pytest.warns(sf.SeirsWarning, match="E goes negative"):
        solution = sf.simulate(
            declare(rates, "S E I R"), {"S": 15, "E": 0, "I": 2, "R": 3}, 350, tol=1e-10
        )
    assert solution.y[:, -1] == pytest.approx(
        [5.231271201, 0.05490837936, 3.985113815, 5.915635409], abs=2e-6
    )
    assert solution.y[:, -1] == pytest.approx(
        [5.23127248998, 0.0549084622521, 3.98511293673, 5.91563527310], abs=3e-9
    )


@pytest.mark.parametrize("c", [0, 0.15])
def test_zhang_and_tengs_linear_lemmas_reach_their_closed_forms(c):
    a, b, theta, tau = 1.3, 0.4, 0.35, 2.0
    model = declare(
        lambda t, x, past: {"y": a - b * x.y - c * past(tau).y},
        pulses=lambda self: [sf.Pulse(lambda x: {"y": (1 - theta) * x.y}, every=tau)],
    )
    phase = np.linspace(0.05, tau, 30)
    orbit = (
        a
        / (b + c)
        * (1 - theta * np.exp(-(b + c) * phase) / (1 - (1 - theta) * np.exp(-(b + c) * tau)))
    )
    assert sf.simulate(model, {"y": 2}, 102, tol=1e-10)(100 + phase)[0] == pytest.approx(
        orbit, abs=3e-10
    )


def test_xu_and_yangs_lemma_with_a_fixed_amount_reaches_its_closed_form():
    model = declare(
        lambda t, x, past: {"y": 1 - 0.5 * x.y},
        pulses=lambda self: [sf.Pulse(lambda x: {"y": x.y - 0.2}, every=1.5)],
    )
    phase = np.linspace(0.1, 1.5, 8)
    orbit = 2 - 0.2 / (1 - np.exp(-0.75)) * np.exp(-0.5 * phase)
    assert sf.simulate(model, {"y": 1}, 61.5, tol=1e-10)(60 + phase)[0] == pytest.approx(
        orbit, abs=2e-10
    )


def measured_order(model, history, t_end, steps, truth=None):
    # Maxima over many times, so that no chance cancellation at one time decides.
    times = np.linspace(0, t_end, 997)[1:]
    truth = (
        sf.simulate(model, history, t_end, step=min(steps) / 4)(times)
        if truth is None
        else truth(times)
    )
    runs = [sf.simulate(model, history, t_end, step=step) for step in steps]
    return -np.polyfit(
        np.log([run.steps for run in runs]), np.log([gap(run(times), truth) for run in runs]), 1
    )[0]


def match_lags_at_a_fixed_step(monkeypatch):
    def mesh(*arguments):
        return dataclasses.replace(zones.fixed_mesh(*arguments), match_lags=True)

    monkeypatch.setattr("seirs_fast.runs.simulate.fixed_mesh", mesh)


@pytest.fixture(params=["textbook", "matched"])
def lags(request, monkeypatch):
    if request.param == "matched":
        match_lags_at_a_fixed_step(monkeypatch)


@pytest.mark.parametrize("step", [1 / 640, 1 / 700.3])
def test_matched_lags_cancel_the_error_of_a_quick_outflow(step, monkeypatch):
    growth, outflow, delay, times = 5, 73, 1 / 40, np.linspace(0, 2, 201)
    inflow = (growth + outflow) * np.exp(growth * delay)
    model = declare(lambda t, x, past: {"y": inflow * past(delay).y - outflow * x.y})

    def error():
        solution = sf.simulate(model, {"y": lambda u: np.exp(growth * u)}, 2, step=step)
        return gap(solution(times)[0], np.exp(growth * times))

    textbook = error()
    match_lags_at_a_fixed_step(monkeypatch)
    assert error() < textbook / 10


def test_order_is_four_through_pulses_and_their_echoes(lags):
    def past(u):
        return [entry(u) if callable(entry) else entry for entry in FIG2.history.values()]

    truth = zhang_teng(FIG2.model, past, 20)
    assert 3.8 < measured_order(FIG2.model, FIG2.history, 20, [0.1, 0.05, 0.025], truth) < 4.2


@pytest.mark.filterwarnings("ignore:.*starts at:seirs_fast.SeirsWarning")
@pytest.mark.parametrize(
    "name", ["gao-seir-irrational-delay", "meng-two-delays", "xu-yang-uniform", "xu-yang-gamma"]
)
def test_order_stays_four_with_delays_off_the_mesh(name, lags):
    case = TRAJECTORIES[name]
    assert 3.8 < measured_order(model_of(case), history_of(case), 12, [0.04, 0.02, 0.01]) < 4.2


@pytest.mark.parametrize(
    "density",
    [
        sf.densities.Exponential(1.5),
        sf.densities.Gamma(1, 2),
        sf.densities.Gamma(1.1, 2),
        sf.densities.Gamma(1.5, 2),
        sf.densities.Gamma(2.5, 2),
        lambda s: 1 + np.sin(3 * s) ** 2,
        lambda s: 1.0 if 0.4 < s < 1.1 else 0.0,
        lambda s: 0.85 - abs(s - 0.85),
    ],
)
def test_order_stays_four_for_any_density(density):
    model = sf.example("xu-yang-endemic").model.replace(density=density, m=1, mu=0.2)
    assert 3.7 < measured_order(model, {"S": 0.5, "I": 0.05}, 6, [0.08, 0.04, 0.02]) < 4.3


@pytest.mark.parametrize("shape", [1, 1.3, 2, 7.5, 300])
def test_a_gamma_density_integrates_a_jump_exactly(shape):
    from scipy.special import gammainc

    density, times = sf.densities.Gamma(shape, shape), np.linspace(0, 3, 31)
    model = declare(
        lambda t, x, past: {"u": 0, "y": past.integral(lambda z: z.u, 3, density=density)}, "u y"
    )
    solution = sf.simulate(model, {"u": 0, "y": 0}, 3, start={"u": 1}, tol=1e-9, t_eval=times)
    exact = (
        times * gammainc(shape, shape * times) - gammainc(shape + 1, shape * times)
    ) / gammainc(shape, 3 * shape)
    assert gap(solution["y"], exact) < 1e-9


@pytest.mark.parametrize("age", [3, 7, 21.3, 40])
@pytest.mark.parametrize(
    "peak",
    [
        lambda s: np.exp(-((s / 0.02) ** 2)) / (0.02 * np.pi**0.5),
        lambda s: np.maximum(0, 1 - abs(s) / 0.1) / 0.1,
        lambda s: np.where(abs(s) < 0.25, 2.0, 0.0),
    ],
    ids=["bell", "tent", "box"],
)
def test_a_density_with_a_narrow_peak_on_a_broad_base(peak, age):
    def rates(t, x, past):
        mean = past.integral(lambda z: z.u, 120, density=lambda s: 1 / 120 + peak(s - age))
        return {"u": 1, "y": mean}

    # Half of the mass has the mean age 60.
    solution = sf.simulate(declare(rates, "u y"), {"u": lambda t: 200 + t, "y": 0}, 1)
    assert solution(1)[1] == pytest.approx(200.5 - (60 + age) / 2, rel=1e-9)


@pytest.mark.parametrize(
    "density", [{"kind": "uniform"}, {"kind": "gamma", "shape": 1.5, "rate": 2}]
)
def test_a_dying_infection_keeps_its_decay_rate_under_a_distributed_delay(density):
    model = sf.example("xu-yang-extinct").model.replace(density=density, beta=0.2)
    infected = sf.simulate(model, {"S": 0.5, "I": 0.05}, 1000, t_eval=np.arange(0, 1001, 2.5))["I"]
    assert infected.min() > 0
    assert infected[-1] < 1e-100
    assert np.log(infected[-1] / infected[-41]) / 100 == pytest.approx(
        sf.thresholds(model)["growth_rate"], rel=1e-5
    )


@pytest.mark.parametrize("delay", [1e-15, 1e-12, 1e-9, 1e-7])
def test_a_tiny_delay_gives_the_limit_in_about_as_many_steps(delay):
    case = TRAJECTORIES["gao-seir-zero-delay"]
    history = {name: past for name, past in history_of(case).items() if name != "E"}
    zero, tiny = (
        sf.simulate(model_of(case).replace(omega=omega), history, 60, t_eval=case["t"])
        for omega in (0, delay)
    )
    assert tiny["I"] == pytest.approx(case["y"]["I"], abs=3e-7)
    assert tiny["E"] == pytest.approx(delay * 3 * tiny["S"] * tiny["I"], rel=1e-5, abs=2e-13)
    assert tiny.steps < 2 * zero.steps


@pytest.mark.parametrize("length", [0, 1e-9, 1e-3])
def test_a_tiny_distributed_delay_acts_like_its_mean(length):
    spread = declare(
        lambda t, x, past: {"y": -past.integral(lambda z: z.y, length, density="uniform")}
    )
    times = np.linspace(0, 3, 7)
    rate = -1 - length / 2 - 5 * length**2 / 12
    assert (
        gap(
            sf.simulate(spread, {"y": lambda u: np.exp(rate * u)}, 3, tol=1e-8)(times)[0],
            np.exp(rate * times),
        )
        < 1e-8
    )


def test_seasonal_forcing_matches_an_independent_solver():
    model = SeasonalSIR(mu=0.1, gamma=2, beta=8, p=0.2, T=1.5)

    def rates(t, y):
        infected = 8 * (1 + 0.3 * np.cos(2 * np.pi * t)) * y[0] * y[1]
        return [0.1 - infected - 0.1 * y[0], infected - 2.1 * y[1]]

    pulses = [(t, lambda y: y * [0.8, 1]) for t in np.arange(1.5, 30, 1.5)]
    truth, times = (
        method_of_steps(rates, None, [0.5, 0.01], 30, pulses=pulses),
        np.linspace(0, 30, 301),
    )
    assert gap(sf.simulate(model, {"S": 0.5, "I": 0.01}, 30, tol=1e-8)(times), truth(times)) < 1e-8


def test_a_lockdown_and_its_delayed_effect_are_exact():
    def rates(t, x, past):
        def contacts(time):
            return sf.piecewise(time, [1.1, 2.7], [2.0, 0.5, 1.5])

        return {"y": contacts(t) - contacts(t - 0.4), "z": contacts(t)}

    solution = sf.simulate(declare(rates, "y z"), {"y": 1, "z": 0}, 4, step=1)
    assert solution([1.1, 1.3, 2, 4])[0] == pytest.approx([1, 0.7, 0.4, 0.8], abs=1e-14)
    assert solution["z"][-1] == pytest.approx(2.2 + 0.8 + 1.95, abs=1e-14)


@pytest.mark.parametrize(
    ("past", "area"),
    [
        (lambda u: 1.0 if u > -0.7 else 0.0, 0.7),
        (lambda u: np.abs(u + 0.5), 1.25),
        (([-2, -0.7, -0.7, 0], [0, 0, 1, 1]), 0.7),
        (([-2, -1, 0], [0, 1, 0]), 7 / 6 + 1 / 6),
    ],
)
def test_tol_holds_for_a_past_with_a_jump_or_a_kink(past, area):
    model = declare(lambda t, x, past: {"u": 0, "y": past(2).u}, "u y")
    solution = sf.simulate(model, {"u": past, "y": 0}, 2, tol=1e-10)
    assert solution["y"][-1] == pytest.approx(area, rel=1e-10)
    assert solution.steps < 5000


def test_a_stiff_model_is_solved_with_short_steps():
    model = declare(lambda t, x, past: {"y": -2000 * (x.y - 2 - sf.cos(t)) - sf.sin(t)})
    times = np.linspace(0, 20, 41)
    assert (
        gap(sf.simulate(model, {"y": 4}, 20)(times)[0], 2 + np.cos(times) + np.exp(-2000 * times))
        < 1e-6
    )


@pytest.mark.parametrize(("rate", "name"), [(1e5, "nu"), (12, "k")])
def test_steps_stay_stable_at_an_equilibrium_where_accuracy_would_allow_any(rate, name):
    model = sf.example("liu-sirs-endemic").model.replace(**{name: rate}, d=1, B=10, alpha=0)
    t_end = 400 / rate**0.5
    solution = sf.simulate(model, {"S": 8, "I": 1, "R": 1}, t_end)
    assert solution.y.sum(axis=0) == pytest.approx(10)
    assert solution.steps < 1e6


def test_chaos_gets_a_warning_with_the_error_reached():
    mackey_glass = declare(lambda t, x, past: {"y": 2 * past(2).y / (1 + past(2).y ** 9.65) - x.y})
    with pytest.warns(sf.SeirsWarning, match="could not be met: the error reached"):
        assert sf.simulate(mackey_glass, {"y": 0.5}, 700).error > 1e-6


def test_a_blow_up_is_an_error_with_its_time():
    with pytest.raises(
        sf.IntegrationError, match=r"y stops being finite near t = (1\.00|1\.|0\.999)"
    ):
        sf.simulate(declare(lambda t, x, past: {"y": x.y**2}), {"y": 1}, 5)


def test_a_trough_of_1e_minus_60_keeps_its_digits():
    model = declare(lambda t, x, past: {"y": 1.5 * (t - 14) * x.y}, infectious=("y",))
    solution = sf.simulate(model, {"y": 1}, 28)
    assert solution(14)[0] == pytest.approx(np.exp(-147), rel=1e-5, abs=0)
    assert solution(28)[0] == pytest.approx(1, abs=1e-6)


def test_the_floating_point_mode_is_left_as_found():
    sf.simulate(FIG2.model, FIG2.history, 4)
    assert np.float64(1e-308) / 100 > 0


@pytest.mark.parametrize("big", [1e14, 1e30])
def test_a_huge_compartment_does_not_spoil_a_small_one(big):
    model = declare(lambda t, x, past: {"big": 0, "y": 2.5 * x.y * (1 - past(1).y)}, "big y")
    times = np.linspace(0, 30, 601)
    truth = method_of_steps(lambda t, y, old: 2.5 * y * (1 - old), lambda u: [0.1], [0.1], 30, [1])
    solution = sf.simulate(model, {"big": big, "y": 0.1}, 30, t_eval=times)
    assert gap(solution["y"], truth(times)) <= solution.error <= 1e-6
    histories = sf.Histories.constant({"big": big, "y": [0.1] * 70})
    assert gap(sf.monte_carlo(model, histories, 30, t_eval=times).y[:, 1], truth(times)) <= 1e-6


@pytest.mark.filterwarnings("ignore:P goes negative:seirs_fast.SeirsWarning")
def test_a_laser_in_si_units():
    def flows(now, old):
        (field, _, carriers), turn = now, now[1] - old[1]
        gain = 8.4e-22 * (carriers - 1.4e24)
        net = gain - 1e3 / 1.927
        return [
            net * field / 2 + 6 * old[0] * np.cos(turn),
            1.5 * net - 6 * old[0] / field * np.sin(turn),
            1.098e24 - carriers / 2.04 - gain * field**2,
        ]

    start, times = [1.3e10, 0, 1.9e24], np.linspace(0, 3, 1000)
    model = declare(
        lambda t, x, past: dict(zip("EPN", flows([*x], [*past(1.5)]), strict=True)), "E P N"
    )
    truth = method_of_steps(
        lambda t, y, old: flows(y, old), lambda u: start, start, 3, [1.5], rtol=1e-12
    )
    solution = sf.simulate(model, dict(zip("EPN", start, strict=True)), 3, t_eval=times)
    assert gap(solution.y, truth(times)) <= 1e-6


def test_the_error_says_when_rounding_in_a_compartments_own_flows_limits_it():
    delay, times = 1e-11, np.linspace(1, 20, 20)
    model = declare(lambda t, x, past: {"u": x.u / 10, "E": x.u - past(delay).u}, "u E")
    history = {"u": lambda u: np.exp(u / 10), "E": delay}
    for run in (sf.simulate, sf.monte_carlo):
        result = run(model, history, 20, t_eval=times, tol=1e-9)
        assert 1e-9 < gap(result.y[..., 1, :], delay * np.exp(times / 10)) <= result.error < 0.1


def test_a_blow_up_names_the_negative_compartment_that_caused_it():
    def leaky(t, x, past):
        def infected(z):
            return 0.3 * z.S * z.I / 8e7

        return {"S": -infected(x), "I": infected(x) - infected(past(14)) - 0.01 * x.I}

    model, history, start = declare(leaky, "S I"), {"S": 8e7, "I": 0}, {"I": 100}
    with pytest.warns(sf.SeirsWarning, match="I goes negative") as caught:
        sf.simulate(model, history, 100, start=start)
    cause = str(caught[0].message).partition(",")[0][:-1]
    with pytest.raises(
        sf.IntegrationError, match=f"Before that, {cause}.*delayed outflow"
    ) as error:
        sf.simulate(model, history, 300, start=start)
    assert "stiff" not in str(error.value)
    with pytest.warns(sf.SeirsWarning, match=f"1 of 1 members blow up.*{cause}"):
        sf.monte_carlo(model, history, 300, start=start)


def test_a_root_of_a_negative_compartment_names_it():
    model = declare(lambda t, x, past: {"y": -1, "z": sf.sqrt(1 + x.y)}, "y z")
    with pytest.raises(sf.IntegrationError, match=r"y goes negative at t = 1\b"):
        sf.simulate(model, {"y": 1, "z": 0}, 5)


def test_a_compartment_that_runs_out_under_a_root_or_into_a_pole_is_named():
    model = declare(lambda t, x, past: {"S": -100, "I": sf.sqrt(x.S) - x.I}, "S I")
    with pytest.raises(sf.IntegrationError, match=r"S goes negative at t = (10|9\.9)"):
        sf.simulate(model, {"S": 1e3, "I": 1}, 30)
    model = declare(
        lambda t, x, past: {"S": -x.S * x.I, "I": x.S * x.I / (1 + x.S) - 0.1 * x.I},
        "S I",
        lambda self: [sf.Pulse(lambda x: {"S": x.S - 0.6}, every=1)],
    )
    with pytest.raises(
        (ValueError, sf.IntegrationError), match=r"S goes negative at t = 2\. A pulse"
    ):
        sf.simulate(model, {"S": 1, "I": 1e-3}, 30)


@pytest.mark.parametrize("end", [-5, 0, 1e-3])
def test_a_fixed_step_serves_a_run_that_ends_by_zero(end):
    model = declare(lambda t, x, past: {"y": -x.y / 10})
    solution = sf.simulate(model, {"y": 1}, end, t_start=end - 10, step=0.05)
    assert solution["y"][-1] == pytest.approx(np.exp(-1), rel=1e-9)
    assert solution.steps == 200


@pytest.mark.parametrize(
    ("delay", "wave", "t_end"), [(28, 7, 38_640), (4, 1, 6000), (8, 1, 20_000)]
)
def test_a_weekly_past_is_not_taken_for_flat_in_a_long_run(delay, wave, t_end):
    model = declare(lambda t, x, past: {"u": 0, "y": past(delay).u}, "u y")
    history = {"u": lambda u: 1 - np.cos(2 * np.pi * u / wave), "y": 0}
    assert sf.simulate(model, history, t_end)["y"][-1] == pytest.approx(delay, rel=1e-6)
