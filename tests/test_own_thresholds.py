"""Thresholds of models as researchers write them, against closed forms and SciPy."""

import itertools

import numpy as np
import pytest
from cross_check.generator import generate
from declared import declare
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import seirs_fast as sf

MU = 1 / 70 / 365


def model_of(names, rates, infectious="I", pulses=lambda p: [], settings=(), **parameters):
    """From `rates(p, t, x, past)`. Parameters named beta... are those of transmission."""
    body = {
        "compartments": tuple(names.split()),
        "infectious": tuple(infectious.split()),
        "transmission": tuple(name for name in parameters if name.startswith("beta")),
        "__annotations__": dict.fromkeys(parameters, float),
        "rates": rates,
        "pulses": pulses,
    }
    return type("Own", (sf.Model,), {**body, **dict(settings)})(**parameters)


def R0(model, **options):
    return sf.thresholds(model, **options)["R0"]


def closed_sir(names="S I R", mixing=lambda x: 1, beta=0.3, **settings):
    def rates(p, t, x, past):
        infected = p.beta * x.S * x.I / mixing(x)
        found = {"S": -infected, "I": infected - 0.1 * x.I, "R": 0.1 * x.I, "N": 0}
        return {name: found[name] for name in names.split()}

    return model_of(names, rates, settings=settings, beta=beta)


@pytest.mark.parametrize("count", [2, 5, 12])
def test_closed_groups_need_no_sizes_where_r0_does_not_depend_on_them(count):
    mixing = (1 + np.eye(count)) / (count + 1)
    names = [f"{kind}{i}" for kind in "RIS" for i in range(count)]

    def rates(p, t, x, past):
        R, I, S = np.reshape([x[name] for name in names], (3, count))
        infected = mixing @ (I / (S + I + R)) * S * p.beta
        return dict(zip(names, [*(0.2 * I), *(infected - 0.2 * I), *-infected], strict=True))

    model = model_of(" ".join(names), rates, " ".join(names[count : 2 * count]), beta=0.3)
    found = sf.thresholds(model)
    assert (found["R0"], found["growth_rate"]) == pytest.approx((1.5, 0.1), rel=1e-9)
    sizes = {f"S{i}": 10.0**i for i in range(count)}
    assert R0(model, near=sizes) == pytest.approx(1.5, rel=1e-9)
    with pytest.raises(ValueError, match="leaves out is 0"):
        R0(model, near={"S0": 1, **dict.fromkeys(list(sizes)[2:], 1)})


@pytest.mark.parametrize("names", ["S I R", "R I S"])
def test_near_or_the_population_settles_a_closed_total(names):
    model = closed_sir(names, lambda x: 8e7)
    with pytest.warns(sf.SeirsWarning, match='near={"S": 1}'):
        assert R0(model) == pytest.approx(3 / 8e7)
    assert R0(closed_sir(names, lambda x: 8e7, population=8e7)) == pytest.approx(3, rel=1e-9)
    near = {"S": 6e7, "R": 2e7}
    assert R0(model, near=near) == pytest.approx(2.25, rel=1e-9)
    assert sf.critical(model, "beta", near=near) == pytest.approx(0.3 / 2.25, rel=1e-8)
    assert sf.sweep(model, {"beta": [0.2, 0.4]}, near=near)["R0"] == pytest.approx([1.5, 3])
    assert sf.infection_free(model, near=near)["R"] == pytest.approx(2e7, rel=1e-9)
    with pytest.warns(sf.SeirsWarning, match="At 2 of 2 points.*leave open"):
        sf.sweep(model, {"beta": [0.2, 0.4]})
    with pytest.warns(sf.SeirsWarning, match="leave open"):
        sf.critical(closed_sir(names), "beta")


def test_a_compartment_for_the_total_takes_the_total():
    assert R0(closed_sir("N S I R", lambda x: x.N)) == pytest.approx(3, rel=1e-9)
    with pytest.raises(ValueError, match="near"):
        R0(closed_sir("N S I R", lambda x: x.N), near={"S": 5})


@pytest.mark.parametrize(
    ("near", "error", "message"),
    [
        ({"s": 1}, ValueError, "Did you mean 'S'"),
        ({"S": -1}, ValueError, "must not be negative"),
        ({"S": np.nan}, ValueError, "finite"),
        ({}, ValueError, "someone"),
        ([1, 0, 0], TypeError, "mapping"),
    ],
)
def test_a_bad_near_is_refused(near, error, message):
    with pytest.raises(error, match=message):
        sf.thresholds(closed_sir(), near=near)


def test_births_that_replace_deaths_keep_the_total_of_near_with_its_cases():
    def rates(p, t, x, past):
        infected, births = p.beta * x.S * x.I, MU * (1 + 0.5 * sf.sin(2 * np.pi * t / 365))
        return {
            "S": births * sum(x) - infected - MU * x.S,
            "I": infected - (0.1 + MU) * x.I,
            "R": 0.1 * x.I - MU * x.R,
        }

    model = model_of("S I R", rates, settings={"period": 365}, beta=3e-10)
    total = quad(lambda t: np.exp(0.5 * MU * 365 / np.pi * np.sin(np.pi * t / 365) ** 2), 0, 365)[0]
    near = {"S": 5e8, "I": 1e8, "R": 4e8}
    assert R0(model, near=near) == pytest.approx(0.3 / (0.1 + MU) * total / 365, rel=1e-8)


def vectors(births, **settings):
    def rates(p, t, x, past):
        hosts = x.S + x.I + x.R
        bitten, biting = p.beta * x.S * x.Iv / hosts, p.beta * x.Sv * x.I / hosts
        return {
            "S": MU * 1e6 - bitten - MU * x.S,
            "I": bitten - 0.2 * x.I,
            "R": (0.2 - MU) * x.I - MU * x.R,
            "Sv": births(x.Sv + x.Iv, past) - biting - 0.1 * x.Sv,
            "Iv": biting - 0.1 * x.Iv,
        }

    return model_of("S I R Sv Iv", rates, "I Iv", settings=settings, beta=0.2)


def test_a_population_does_not_settle_the_vectors_per_host():
    model = vectors(lambda total, past: 0.1 * total, population=1e6)
    with pytest.warns(sf.SeirsWarning, match='"Sv": 1e\\+06'):
        assert R0(model) == pytest.approx(2**0.5, rel=1e-8)
    assert R0(model, near={"S": 1, "Sv": 8e6}) == pytest.approx(4, rel=1e-8)


def test_near_picks_among_the_states_of_an_allee_effect():
    model = vectors(lambda n, past: 0.1 * n + 0.05 * n * (n / 1e6 - 1) * (1 - n / 8e6))
    assert R0(model) == pytest.approx(4, rel=1e-8)
    assert R0(model, near={"S": 1e6, "Sv": 1.1e6}) == pytest.approx(4, rel=1e-8)
    assert R0(model, near={"S": 1e6, "Sv": 0.9e6}) == 0
    with pytest.warns(sf.SeirsWarning, match="unstable even without infection.*0.0437"):
        assert R0(model, near={"S": 1e6, "Sv": 1e6}) == pytest.approx(2**0.5, rel=1e-8)


@pytest.mark.parametrize("pulsed", [False, True])
@pytest.mark.parametrize("delay", [1.5, 1.65])
def test_delayed_logistic_hosts_are_unstable_past_half_pi(delay, pulsed, recwarn):
    def rates(p, t, x, past):
        infected = p.beta * x.S * x.I
        return {"S": x.S * (1 - past(delay).S / 1e9) - infected, "I": infected - x.I}

    pulses = [sf.Pulse(lambda x: {"I": x.I}, every=0.3)] * pulsed
    model = model_of("S I", rates, pulses=lambda p: pulses, beta=2e-9)
    found = sf.thresholds(model)
    sf.infection_free(model)
    assert found["R0"] == pytest.approx(2, rel=1e-9)
    assert any("unstable" in note for note in found.notes) == (delay > np.pi / 2)
    assert len(recwarn) == 2 * (delay > np.pi / 2)


@pytest.mark.parametrize("births", [50, 500, 5000])
def test_birth_pulses_double_their_period_with_a_warning(births, recwarn):
    def rates(p, t, x, past):
        return {"S": -0.5 * x.S, "I": (p.beta * x.S - 0.1) * x.I}

    pulse = sf.Pulse(lambda x: {"S": x.S + births * x.S * sf.exp(-x.S / 1e3)}, every=1)
    level = np.log(births / np.expm1(0.5))
    model = model_of("S I", rates, pulses=lambda p: [pulse], beta=1e-4)
    assert R0(model) == pytest.approx(level * np.expm1(0.5) / 0.5, rel=1e-9)
    assert len(recwarn) == (level * -np.expm1(-0.5) > 2)


def test_a_population_that_grows_for_ever_is_refused():
    def rates(p, t, x, past):
        return {"S": 0.01 * x.S, "I": (p.beta * x.S - 0.1) * x.I}

    with pytest.raises(ValueError, match="grow for ever"):
        R0(model_of("S I", rates, beta=1))


def test_very_slow_births_still_fix_the_total():
    def rates(p, t, x, past):
        moving = 50 * (x.S - x.V)
        return {
            "S": 1e-7 * (1e6 - x.S) - moving,
            "V": moving - 1e-7 * x.V,
            "I": (p.beta * x.S - 1) * x.I,
        }

    assert R0(model_of("S V I", rates, beta=6e-6)) == pytest.approx(3, rel=1e-6)


def test_a_pulse_that_removes_all_cases_leaves_no_growth():
    def rates(p, t, x, past):
        return {"S": 1 - x.S, "I": (p.beta * x.S - 1) * x.I}

    cull = sf.Pulse(lambda x: {"I": 0}, every=3)
    found = sf.thresholds(model_of("S I", rates, pulses=lambda p: [cull], beta=5))
    assert (found["R0"], found["growth_rate"]) == (0, -np.inf)


def test_protection_of_fixed_length_in_a_closed_population():
    def rates(p, t, x, past):
        infected, waned = p.beta * x.S * x.I, 0.01 * past(200).S
        return {
            "S": waned - 0.01 * x.S - infected + 0.1 * x.I,
            "V": 0.01 * x.S - waned,
            "I": infected - 0.1 * x.I,
        }

    model = model_of("V S I", rates, settings={"population": 900}, beta=1e-3)
    assert R0(model) == pytest.approx(3, rel=1e-8)
    assert R0(model, near={"S": 100, "V": 200}) == pytest.approx(1, rel=1e-8)


def mean_susceptible(rate, share, interval):
    left = np.exp(-rate * interval)
    return 1 - share * (1 - left) / (interval * rate * (1 - (1 - share) * left))


def vaccinated(names="S I R", size=1.0, **settings):
    def rates(p, t, x, past):
        infected = p.beta * x.S * x.I / size
        found = {
            "S": MU * (size - x.S) - infected,
            "I": infected - (0.2 + MU) * x.I,
            "R": 0.2 * x.I - MU * x.R,
            "B": 0.3 * x.B * (1 - x.B / 1e14) if "B" in names else 0,
            "cases": infected,
            "years": x.S / 365,
        }
        return {name: found[name] for name in names.split()}

    def vaccinate(p, x):
        doses = {"cases": x.cases + p.theta * x.S} if "cases" in names else {}
        return {"S": (1 - p.theta) * x.S, "R": x.R + p.theta * x.S, **doses}

    def pulses(p):
        return [sf.Pulse(lambda x: vaccinate(p, x), every=365)]

    return model_of(names, rates, pulses=pulses, settings=settings, beta=0.6, theta=0.02)


def test_a_huge_compartment_does_not_spoil_a_small_one():
    orbit = sf.infection_free(vaccinated("B S I R", size=1e-3, population=1e14))
    left = np.exp(-MU * 365)
    assert orbit(365)[:2] == pytest.approx([1e14, 1e-3 * (1 - left) / (1 - 0.98 * left)], rel=1e-9)


@pytest.mark.parametrize("waning", [0, MU])
@pytest.mark.parametrize("size", [1, 1e9])
def test_a_closed_total_keeps_its_digits_beside_a_huge_one(size, waning):
    def rates(p, t, x, past):
        infected = p.beta * x.S * x.I / size * x.B / 1e14
        return {"B": 0, "S": waning * x.R - infected, "I": infected - x.I, "R": x.I - waning * x.R}

    pulse = sf.Pulse(lambda x: {"S": 0.98 * x.S, "R": x.R + 0.02 * x.S}, every=365)
    model = model_of("B S I R", rates, pulses=lambda p: [pulse], beta=3)
    expected = 3 * mean_susceptible(MU, 0.02, 365) * bool(waning)
    assert R0(model, near={"B": 1e14, "S": size}) == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("delayed", [False, True])
def test_thresholds_do_not_depend_on_a_reservoirs_units(delayed):
    def rates(p, t, x, past):
        then = past(0.015) if delayed else x
        infected = p.beta * (1 + 0.2 * sf.cos(2 * np.pi * t)) * then.S * then.W / p.unit
        return {"S": 1 - x.S, "W": 27 * (p.unit * x.I - x.W), "I": infected - 30 * x.I}

    model = model_of("S W I", rates, settings={"period": 1}, beta=29.5, unit=1)
    expected = dict(sf.thresholds(model))
    for unit in (1e-9, 1e13):
        assert dict(sf.thresholds(model.replace(unit=unit))) == pytest.approx(expected, rel=1e-8)


def test_critical_gets_past_a_pole():
    expected = brentq(lambda q: 0.6 / (0.2 + MU) * mean_susceptible(MU, q, 365) - 1, 0, 1)
    assert sf.critical(vaccinated(), "theta") == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("contacts", "expected"),
    [
        (lambda z: 1 / (z - 0.3), 1.3),
        (lambda z: 1e-3 / (z - 0.3), 0.301),
        (lambda z: 30 * sf.sqrt(z - 4), 4 + 1 / 900),
        (lambda z: z / 7 + 0 * z * sf.sqrt((z - 6.5) * (z - 6.99)), 7),
        (lambda z: 1.5 + (z - 3) / abs(z - 3), None),
    ],
)
def test_critical_returns_only_a_value_at_which_r0_is_one(contacts, expected):
    def rates(p, t, x, past):
        return {"S": 1 - x.S, "I": p.beta * contacts(p.z) * x.S * x.I - x.I}

    model = model_of("S I", rates, beta=1, z=5)
    if expected is None:
        with pytest.raises(ValueError, match="near z = 3, where it jumps"):
            sf.critical(model, "z")
    else:
        assert sf.critical(model, "z") == pytest.approx(expected, rel=1e-7)


def test_counters_change_no_threshold_and_count_from_zero():
    model = vaccinated("cases S years I R", counters=("cases", "years"))
    assert dict(sf.thresholds(model)) == pytest.approx(dict(sf.thresholds(vaccinated())))
    orbit, share = sf.infection_free(model), mean_susceptible(MU, 0.02, 365)
    assert (orbit["years"][0], orbit["cases"][0]) == (0, 0)
    assert orbit["years"][-1] == pytest.approx(share, rel=1e-9)
    assert orbit(365, side="right")[0] == pytest.approx(0.02 * orbit(365)[1], rel=1e-9)
    later = sf.simulate(model, orbit, 730)
    assert later["years"][-1] == pytest.approx(2 * share, rel=1e-6)


def test_a_discounted_counter_needs_no_period():
    def rates(p, t, x, past):
        return {"S": 1 - x.S, "I": (p.beta * x.S - 1) * x.I, "cost": sf.exp(-0.03 * t) * x.I}

    assert R0(
        model_of("S I cost", rates, settings={"counters": ("cost",)}, beta=2)
    ) == pytest.approx(2)


@pytest.mark.parametrize("in_rates", [0, 0.3])
def test_transmission_in_a_pulse_is_divided(in_rates):
    def rates(p, t, x, past):
        return {"S": 0.1 * (1 - x.S), "I": (p.beta * x.S - 0.5) * x.I}

    def pulses(p):
        return [sf.Pulse(lambda x: {"I": x.I + p.beta2 * x.S * x.I}, every=1)]

    expected = brentq(lambda R: in_rates / R - 0.5 + np.log(1 + 4 / R), 0.1, 100)
    found = sf.thresholds(model_of("S I", rates, pulses=pulses, beta=in_rates, beta2=4))
    assert [found[key] for key in ("R_lower", "R0", "R_upper")] == pytest.approx([expected] * 3)


def test_transmission_that_shapes_the_orbit_is_pointed_out():
    def rates(p, t, x, past):
        return {"S": p.beta - x.S, "I": (p.beta * x.S - 1) * x.I}

    model = model_of("S I", rates, beta=3)
    with pytest.warns(sf.SeirsWarning, match="critical"):
        assert R0(model) == pytest.approx(9)
    assert sf.critical(model, "beta", (0, 5)) == pytest.approx(1)


def test_a_fixed_stay_in_the_catalogue_has_the_growth_rate_of_a_run():
    model = sf.example("zhang-chen-sirs-extinct").model.replace(p=1, beta=0.3)
    run = sf.simulate(model, {"S": 0.5, "I": 1e-3, "R": 0.4}, 21, start="implied", tol=1e-12)
    decay = np.log(run(21)[1] / run(18)[1]) / 3
    assert sf.thresholds(model)["growth_rate"] == pytest.approx(decay, rel=1e-3)
    assert sf.thresholds(model.replace(beta=0))["growth_rate"] == -np.inf


@pytest.mark.parametrize("deaths", [0, MU, 0.1])
@pytest.mark.parametrize("kind", ["latent", "both", "gamma", "after a rate"])
def test_no_stay_shows_its_bookkeeping_mode(kind, deaths):
    def rates(p, t, x, past):
        def survivors(flow, delay):
            return flow(past(delay)) * np.exp(-deaths * delay)

        def infected(x):
            return p.beta * x.S * x.I

        onset = 0.5 * x.E if kind == "after a rate" else survivors(infected, 2)
        end = {
            "latent": lambda: 0.2 * x.I,
            "both": lambda: survivors(infected, 7),
            "after a rate": lambda: survivors(lambda x: 0.5 * x.E, 5),
            "gamma": lambda: past.integral(infected, 9, deaths, sf.densities.Gamma(3, 1)),
        }[kind]()
        onset = infected(x) if kind == "gamma" else onset
        return {
            "S": 0.01 * (1 - x.S) - infected(x),
            "E": infected(x) - onset - (deaths + (kind == "gamma")) * x.E,
            "I": onset - end - deaths * x.I,
        }

    def cases(growth):
        z = growth + deaths

        def stay(length):
            return quad(lambda age: np.exp(-z * age), 0, length)[0]

        return (
            0.08
            * {
                "latent": lambda: np.exp(-2 * z) / (z + 0.2),
                "both": lambda: np.exp(-2 * z) * stay(5),
                "after a rate": lambda: 0.5 / (0.5 + z) * stay(5),
                "gamma": lambda: (
                    quad(lambda s: s**2 * np.exp(-s) * stay(s), 0, 9)[0]
                    / quad(lambda s: s**2 * np.exp(-s), 0, 9)[0]
                ),
            }[kind]()
        )

    found = sf.thresholds(model_of("S E I", rates, "E I", beta=0.08))
    lowest = -deaths - {"latent": 0.1999, "after a rate": 0.4999}.get(kind, 0.99)
    assert found["R0"] == pytest.approx(cases(0), rel=1e-7)
    assert found["growth_rate"] == pytest.approx(
        brentq(lambda z: cases(z) - 1, lowest, 1), rel=1e-7
    )
    assert any("implied_start" in note for note in found.notes)


def test_a_seasonal_stay_has_the_growth_rate_of_its_renewal_equation():
    def contacts(t):
        return 1 + 0.6 * np.cos(2 * np.pi * t / 10)

    def rates(p, t, x, past):
        ended = p.beta * contacts(t - 3) * past(3).S * past(3).I * np.exp(-0.03)
        return {"S": 1 - x.S, "I": p.beta * contacts(t) * x.S * x.I - ended - 0.01 * x.I}

    def radius(growth):
        """Of the next generation, in Fourier modes."""
        z = growth + 0.01 + 2j * np.pi * np.arange(-20, 21) / 10
        waves = np.eye(41) + 0.3 * (np.eye(41, k=1) + np.eye(41, k=-1))
        return np.abs(np.linalg.eigvals(0.1 * (-np.expm1(-3 * z) / z)[:, None] * waves)).max()

    found = sf.thresholds(model_of("S I", rates, settings={"period": 10}, beta=0.1))
    assert found["R0"] == pytest.approx(radius(0), rel=1e-7)
    assert found["growth_rate"] == pytest.approx(brentq(lambda z: radius(z) - 1, -2, 1), rel=1e-7)


BRIEF = {
    "kinked": lambda angle: sf.maximum(0, sf.cos(angle) - np.cos(0.01)) / 5e-5,
    "bell": lambda angle: sf.exp(4e4 * (sf.cos(angle) - 1)),
    "ramps": lambda angle: 1 / (1 + sf.exp(sf.minimum(4e5 * (np.cos(0.01) - sf.cos(angle)), 500))),
    "power": lambda angle: sf.cos(angle / 2) ** 100_000,
}


@pytest.mark.parametrize("day", [0.4, 397.3, 1180])
@pytest.mark.parametrize("shape", BRIEF)
def test_brief_campaigns_and_bursts_count_at_any_phase(shape, day):
    def event(t):
        return BRIEF[shape](2 * np.pi * (t - day) / 1461)

    def rates(p, t, x, past):
        infected = p.beta * (1 + 20 * event(t - 300)) * x.S * x.I
        return {"S": MU * (1 - x.S) - 0.4 * event(t) * x.S, "I": infected - 0.125 * x.I}

    def through_a_period(start):
        def slope(t, y):
            return [MU * (1 - y[0]) - 0.4 * event(t) * y[0], (1 + 20 * event(t - 300)) * y[0]]

        y, edges = [start, 0], day + np.array([-15, 0, 15, 285, 300, 315, 1446])
        for span in itertools.pairwise(edges):
            y = solve_ivp(slope, span, y, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
        return y

    empty, full = through_a_period(0), through_a_period(1)
    exposure = (empty + (full - empty) * empty[0] / (1 - full[0] + empty[0]))[1] / 1461
    found = sf.thresholds(model_of("S I", rates, settings={"period": 1461}, beta=1.5))
    assert found["R0"] == pytest.approx(12 * exposure, rel=1e-7)
    assert found["growth_rate"] == pytest.approx(1.5 * exposure - 0.125, rel=1e-6)


@pytest.mark.parametrize("shape", BRIEF)
def test_briefly_imported_cases_are_seen(shape):
    def rates(p, t, x, past):
        arriving = BRIEF[shape](2 * np.pi * (t - 100.3) / 365)
        return {"S": 1 - x.S, "E": arriving - x.E, "I": x.E + (p.beta * x.S - 1) * x.I}

    with pytest.raises(ValueError, match="imported"):
        R0(model_of("S E I", rates, settings={"period": 365}, beta=0.5))


def test_a_period_that_the_rates_lack_is_refused():
    model = declare(lambda t, x, past: {"y": sf.cos(2 * np.pi * t / 365) - x.y}, period=1.0)
    with pytest.raises(ValueError, match="repeat after 365"):
        sf.infection_free(model)


def test_closed_groups_with_weekly_pulses_have_a_threshold():
    case = generate(10254)
    model, found = case.model(), sf.thresholds(case.model(), near=case.past)
    free = sf.infection_free(model, near=case.past)
    assert free(0)[:2] + free(0)[8:10] == pytest.approx([case.past["S0"], case.past["S1"]])
    times = free.t[-1] * np.array([300, 400])
    run = sf.simulate(model, free, times[-1], start={"I0": 1e-200}, t_eval=times, tol=1e-9)
    rate = np.diff(np.log(run["I0"])) / np.diff(times)
    assert found["growth_rate"] == pytest.approx(rate.item(), rel=1e-4)


@pytest.mark.parametrize("form", ["maximum", "where", "season"])
def test_a_flow_that_one_value_switches_off_is_not_lost_for_the_others(form):
    def rates(p, t, x, past):
        def bitten(by):
            if form == "maximum":
                return sf.maximum(0, p.warmth - 15) * by
            if form == "where":
                return sf.where(p.warmth > 15, 10 * by, 0)
            return sf.where((t % 30 > 15) & (t % 30 < p.warmth), 10 * by, 0)

        return {"I": p.beta * bitten(x.W) * (1 - x.I) - 0.1 * x.I, "W": x.I - 0.2 * x.W}

    cold = model_of("I W", rates, beta=0.004, warmth=10)
    warm = 35 if form == "season" else 25
    share = 0.5 if form == "season" else 1

    def excess(ratio):
        on, off = (np.array([[-0.1, b / ratio], [1, -0.2]]) for b in (0.04, 0))
        monodromy = expm(30 * share * on) @ expm(30 * (1 - share) * off)
        return np.abs(np.linalg.eigvals(monodromy)).max() - 1

    expected = brentq(excess, 0.1, 10)
    assert R0(cold) == 0
    assert R0(cold.replace(warmth=warm)) == pytest.approx(expected, rel=1e-7)
    assert sf.sweep(cold, {"warmth": [10, warm]})["R0"] == pytest.approx([0, expected], rel=1e-7)


def test_a_sweep_keeps_the_direct_route_where_the_vectors_die_out():
    def rates(p, t, x, past):
        total, bitten = x.U + x.W, p.beta * x.I * x.U
        return {
            "U": p.births * total * (1 - total) - 0.05 * x.U - bitten,
            "I": (p.beta * x.W + p.beta_direct * x.I) * (1 - x.I) - 0.5 * x.I,
            "W": bitten - 0.05 * x.W,
        }

    model = model_of("U I W", rates, beta=0.3, beta_direct=0.2, births=0.1)
    with_vectors = 0.2 + np.sqrt(0.2**2 + 0.3**2 * 0.5 / (0.5 * 0.05))
    found = sf.sweep(model, {"births": [0.01, 0.1]})
    assert found["R0"] == pytest.approx([0.4, with_vectors], rel=1e-9)


@pytest.mark.parametrize("day", [0, 100])
def test_a_cap_on_the_doses_of_a_brief_campaign(day):
    def rates(p, t, x, past):
        is_on = (t % 365 > day) & (t % 365 < day + 20)
        doses, infected = sf.where(is_on, sf.minimum(0.02, 0.5 * x.S), 0), p.beta * x.S * x.I
        return {"S": 1e-3 * (1 - x.S) - doses - infected, "I": infected - 0.1 * x.I}

    def slopes(t, y, is_on):
        return [1e-3 * (1 - y[0]) - is_on * min(0.02, 0.5 * y[0]), y[0] / 365]

    y = [0.3, 0]
    for is_on, days in [(1, 20), (0, 345)] * 6:
        start = [y[0], 0 if is_on else y[1]]
        y = solve_ivp(slopes, (0, days), start, args=(is_on,), rtol=1e-9, atol=1e-12).y[:, -1]
    assert R0(model_of("S I", rates, beta=0.3)) == pytest.approx(3 * y[1], rel=1e-6)


def test_a_deep_season_with_culling_has_its_bounds():
    def rates(p, t, x, past):
        season = 1 + 0.999999 * sf.cos(2 * np.pi * t)
        return {"E": p.beta * season * x.I - 3 * x.E, "I": 3 * x.E - x.I}

    def pulses(p):
        return [sf.Pulse(lambda x: {"I": 0.7 * x.I}, every=1)]

    def excess(beta):
        monodromy = np.diag([1, 0.7]) @ expm(np.array([[-3, beta], [3, -1]]))
        return np.abs(np.linalg.eigvals(monodromy)).max() - 1

    found = sf.thresholds(model_of("E I", rates, pulses=pulses, settings={"period": 1}, beta=2))
    expected = np.array([2e-6, 3.999998]) / brentq(excess, 1, 3)
    assert (found["R_lower"], found["R_upper"]) == pytest.approx(expected, rel=1e-3)


def with_force(force, **parameters):
    def rates(p, t, x, past):
        return {"I": p.beta * force(x, past) * (1 - x.I) - sf.minimum(x.I, 0.1)}

    return model_of("I", rates, beta=3, **parameters)


@pytest.mark.parametrize(
    ("force", "expected"),
    [
        (lambda x, past: 1 / (1 + 2 / x.I), 1.5),
        (lambda x, past: 1 / (1 + 2 / past(1).I), 1.5),
        (lambda x, past: sf.exp(sf.log(x.I)), 3),
        (lambda x, past: 1 / (1 + (2 / x.I) ** 1.5), 0),
        (lambda x, past: x.I / (1 + x.I**0.5), 3),
        (lambda x, past: x.I / (1 + sf.maximum(0, x.I - past(1).I)), 3),
    ],
)
def test_a_slope_that_is_only_a_limit(force, expected):
    assert R0(with_force(force)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("force", "message"),
    [
        (lambda x, past: 1 / (1 + (2 / x.I) ** 0.5), "no finite slope"),
        (lambda x, past: sf.maximum(0, x.I - 0.3 * past(1).I), "rate of I .* not linear"),
        (lambda x, past: sf.minimum(x.I, past(1).I), "rate of I .* not linear"),
    ],
)
def test_an_incidence_without_a_linearisation_is_refused(force, message):
    with pytest.raises(ValueError, match=message):
        R0(with_force(force))


def test_a_route_whose_steps_come_in_different_seasons():
    def rates(p, t, x, past):
        laying, hatching = sf.where(t % 2 < 1, 3, 0), sf.where(t % 2 < 1, 0, 3)
        return {"A": (laying + p.beta) * x.I - x.A, "I": hatching * x.A - 2 * x.I}

    def excess(beta):
        first, second = ([[-1, beta + a], [3 - a, -2]] for a in (3, 0))
        return np.abs(np.linalg.eigvals(expm(np.array(second)) @ expm(np.array(first)))).max() - 1

    assert R0(model_of("A I", rates, beta=0.1)) == pytest.approx(0.1 / brentq(excess, 0, 3))


def test_the_lower_bound_keeps_the_direct_route_when_biting_stops():
    def rates(p, t, x, past):
        biting = p.beta * (t % 365 < 100)
        return {"I": biting * x.W + (p.beta_direct - 0.5) * x.I, "W": biting * x.I - 0.05 * x.W}

    found = sf.thresholds(model_of("I W", rates, beta=0.3, beta_direct=0.2))
    assert found["R_lower"] == pytest.approx(0.4)


@pytest.mark.parametrize(
    "share", [lambda t: t > 100, lambda t: sf.interpolate(t, range(20), np.linspace(0, 1, 20))]
)
def test_a_counter_that_starts_late_leaves_a_calendar_periodic(share):
    def rates(p, t, x, past):
        return {"I": p.beta * (t % 7 < 5) * x.I - x.I, "seen": share(t) * x.I}

    model = model_of("I seen", rates, settings={"counters": ("seen",)}, beta=2)
    assert R0(model) == pytest.approx(10 / 7)


@pytest.mark.parametrize("name", ["S", "I"])
def test_a_pulse_may_test_for_many_cases_but_not_for_any(name):
    def rates(p, t, x, past):
        return {"S": 1 - x.S, "I": p.beta * x.S * x.I - x.I}

    def pulses(p):
        return [sf.Pulse(lambda x: {name: sf.where(p.level < x.I, 0.5, 1) * x[name]}, every=1)]

    model = model_of("S I", rates, pulses=pulses, beta=3, level=1e-9)
    assert R0(model) == pytest.approx(3)
    with pytest.raises(ValueError, match="exactly at zero infection"):
        R0(model.replace(level=0))


def test_an_allee_population_with_a_brief_breeding_season_is_found():
    def growth(S, is_breeding):
        return 30 * is_breeding * S**2 / (300 + S) * (1 - S / 1e4) - 0.5 * S

    def rates(p, t, x, past):
        return {"S": growth(x.S, (t % 1 > 0.42) & (t % 1 < 0.47)), "I": (p.beta * x.S - 1) * x.I}

    def slopes(t, y, is_breeding):
        return [growth(y[0], is_breeding), y[0]]

    y = [8e3, 0]
    for is_on, length in [(1, 0.05), (0, 0.95)] * 16:
        start = [y[0], 0 if is_on else y[1]]
        y = solve_ivp(slopes, (0, length), start, args=(is_on,), rtol=1e-8).y[:, -1]
    assert R0(model_of("S I", rates, beta=1e-3)) == pytest.approx(1e-3 * y[1], rel=1e-5)


def rationed(supply):
    def rates(p, t, x, past):
        doses = supply(t) * x.S / (p.half + x.S)
        return {"S": 0.1 * (1 - x.S) - doses, "I": (p.beta * x.S - 1) * x.I}

    return model_of("S I", rates, beta=50, half=1e-4)


def test_a_sharply_saturating_supply_leaves_no_false_negative_state():
    halves = np.array([1e-6, 1e-4, 1e-1])
    levels = (np.sqrt((1 + halves) ** 2 + 4 * halves) - 1 - halves) / 2
    found = sf.sweep(rationed(lambda t: 0.2), {"half": halves})
    assert found["R0"] == pytest.approx(50 * levels, rel=1e-8)


def test_a_sharply_saturating_campaign_leaves_no_false_negative_orbit():
    def slopes(t, y, supply):
        return [0.1 * (1 - y[0]) - supply * y[0] / (1e-4 + y[0]), y[0]]

    y = [0, 0]
    for supply, length in [(0.5, 0.3), (0, 0.7)] * 2:
        start = [y[0], 0 if supply else y[1]]
        run = solve_ivp(slopes, (0, length), start, "LSODA", args=(supply,), rtol=1e-9, atol=1e-13)
        y = run.y[:, -1]
    assert R0(rationed(lambda t: 0.5 * (t % 1 < 0.3))) == pytest.approx(50 * y[1], rel=1e-6)


@pytest.mark.parametrize("names", ["S I U W", "U W S I", "W I U S"])
def test_closed_hosts_and_vectors_may_come_in_any_order(names):
    def rates(p, t, x, past):
        hosts, vectors = p.beta * x.S * x.W - x.I, p.beta * x.U * x.I - x.W
        return {"S": -hosts, "I": hosts, "U": -vectors, "W": vectors}

    assert R0(model_of(names, rates, beta=2), near={"S": 1, "U": 4}) == pytest.approx(4)


def test_a_cap_that_ties_with_a_compartment_which_seems_healthy_is_refused():
    class Isolation(sf.Model):
        compartments, infectious, transmission = ("S", "I", "Q"), ("I",), ("beta",)
        beta: float = 0.6
        is_guarded: bool = False

        def rates(self, t, x, past):
            free = sf.maximum(x.I - x.Q, 0) if self.is_guarded else x.I - x.Q
            infected = self.beta * x.S * free
            return {"S": 1 - x.S - infected, "I": infected - 0.1 * x.I, "Q": 0.2 * free - 0.1 * x.Q}

    assert sf.thresholds(Isolation())["R0"] == pytest.approx(0.6 / (0.2 + 0.1))
    with pytest.raises(ValueError, match="sides are equal without infection"):
        sf.thresholds(Isolation(is_guarded=True))


def isolating(force, pulses=(), beta=0.6):
    """Q are those of I who are isolated, so I = Q is a mode at any transmission."""

    def rates(p, t, x, past):
        infected, isolated = p.beta * x.S * force(past), 0.2 * (x.I - x.Q)
        return {"S": 1 - x.S, "I": infected - 0.1 * x.I, "Q": isolated - 0.1 * x.Q}

    return model_of("S I Q", rates, pulses=lambda p: pulses, beta=beta)


@pytest.mark.parametrize("pulses", [[], [sf.Pulse(lambda x: {"S": x.S}, every=2)]])
def test_a_lesser_mode_of_equal_compartments_does_not_hide_the_dominant_one(pulses):
    model = isolating(lambda past: past.integral(lambda x: x.I - x.Q, 1), pulses)
    betas = np.linspace(0.2, 2, 8)
    growth = [brentq(lambda z, b=b: -b * np.expm1(-z) / z - 0.3 - z, -1, 3.1) for b in betas]
    found = sf.sweep(model, {"beta": betas})
    assert found["R0"] == pytest.approx(betas / 0.3, rel=1e-7)
    assert found["growth_rate"] == pytest.approx(growth, rel=1e-7)


@pytest.mark.parametrize(
    "force",
    [
        lambda past: past.integral(lambda x: sf.maximum(0, x.I - x.Q), 1),
        lambda past: past.integral(lambda x: sf.minimum(x.I, x.Q), 1),
        lambda past: sf.maximum(0, past(1).Q - 0.9 * past(1).I) + 0.1 * past(2).I,
    ],
)
def test_a_tie_in_the_past_is_refused(force):
    with pytest.raises(ValueError, match=r"rate of I .* not linear"):
        R0(isolating(force))


def test_a_cap_in_an_integrand_that_a_small_infection_does_not_reach():
    model = isolating(lambda past: past.integral(lambda x: sf.minimum(x.I - x.Q, 0.1), 1))
    assert R0(model) == pytest.approx(2)


@pytest.mark.parametrize(
    ("hazard", "threshold"),
    [
        (lambda beta: -sf.log(1 - beta), 1 - np.exp(-0.5)),
        (lambda beta: 1 - (1 - beta) ** 2, 1 - 0.5**0.5),
        (lambda beta: 1 - (1 - beta) ** 2.5, 1 - 0.5**0.4),
        (lambda beta: beta / (1 - beta), 1 / 3),
        (lambda beta: sf.exp(beta) - 1, np.log(1.5)),
        (lambda beta: 0.4 * (1 - (1 - beta) ** 2.5), np.inf),
    ],
)
def test_transmission_that_is_not_a_plain_factor(hazard, threshold):
    model = model_of("I", lambda p, t, x, past: {"I": (hazard(p.beta) - 0.5) * x.I}, beta=0.5)
    betas = np.array([1e-5, 1e-3, 0.5, 0.99])
    assert R0(model) == pytest.approx(0.5 / threshold, rel=1e-9)
    assert sf.sweep(model, {"beta": betas})["R0"] == pytest.approx(betas / threshold, rel=1e-9)


def test_a_chance_of_one_holds_back_no_other_route_or_strain():
    def routes(p, t, x, past):
        return {"I": (0.01 * (1 - (1 - p.beta1) ** 2) + p.beta2 - 0.5) * x.I}

    def strains(p, t, x, past):
        weak, strong = (1 - (1 - chance) ** 2 for chance in (p.beta, p.beta / 8))
        return {"I": (0.01 * weak - 0.5) * x.I, "J": (strong - 0.5) * x.J}

    found = sf.sweep(model_of("I", routes, beta1=0.8, beta2=0.3), {"beta1": [0, 0.8]})
    assert found["R0"] == pytest.approx([0.3 / 0.5, 0.3 / 0.49])
    assert R0(model_of("I J", strains, "I J", beta=0.8)) == pytest.approx(0.1 / (1 - 0.5**0.5))


@pytest.mark.parametrize("power", [2, 3, 40])
def test_a_whole_power_that_passes_zero_does_not_limit_transmission(power):
    def rates(p, t, x, past):
        return {"I": (p.beta + (p.beta - 0.3) ** power - 0.5 - 0.2**power) * x.I}

    assert R0(model_of("I", rates, beta=0.1)) == pytest.approx(0.2)


def test_a_chance_with_two_waves_rises_until_its_own_peak_is_one():
    def rates(p, t, x, past):
        chance = p.beta * (1 + 0.5 * sf.cos(2 * np.pi * t) + 0.5 * sf.sin(2 * np.pi * t))
        return {"I": (1 - (1 - chance) ** 2 - (2 * 0.55 - 1.25 * 0.55**2)) * x.I}

    model, betas = model_of("I", rates, settings={"period": 1}, beta=0.1), np.array([0.1, 0.4])
    assert R0(model) == pytest.approx(0.1 / 0.55)
    assert sf.sweep(model, {"beta": betas})["R0"] == pytest.approx(betas / 0.55)


def test_a_chance_of_escape_that_is_one_only_to_rounding():
    def rates(p, t, x, past):
        escape = past.integral(lambda x: sf.exp(-p.beta * x.I), 3, 0, sf.densities.Gamma(2, 1))
        return {"S": 1 - x.S, "I": x.S * (1 - escape + p.imported) - 0.1 * x.I}

    assert R0(model_of("S I", rates, beta=0.6, imported=0)) == pytest.approx(6)
    with pytest.raises(ValueError, match="imported"):
        R0(model_of("S I", rates, beta=0.6, imported=1e-11))


def test_a_pole_in_a_count_does_not_limit_transmission():
    def rates(p, t, x, past):
        return {"I": (p.beta - 4) * x.I, "cost": x.I / (1 - p.beta)}

    model = model_of("I cost", rates, settings={"counters": ("cost",)}, beta=0.5)
    assert R0(model) == pytest.approx(0.125)


def capped(share, beta=0.6, season=lambda t: 1):
    def rates(p, t, x, past):
        force = sf.maximum(0, past.integral(lambda x: x.I - share * x.E, 1))
        exposed = p.beta * season(t) * x.S * force - 0.5 * x.E
        return {"S": 1 - x.S, "E": exposed, "I": 0.5 * x.E - 0.2 * x.I}

    return model_of("S E I", rates, beta=beta)


def test_a_cap_at_zero_that_the_growing_mode_does_not_meet():
    def excess(z):  # on the mode, E = I (z + 0.2) / 0.5
        exposed = (z + 0.2) / 0.5
        return -0.6 * (1 - 0.1 * exposed) * np.expm1(-z) / z - (z + 0.5) * exposed

    per_beta, found = (1 - 0.1 * 0.4) / 0.2, sf.thresholds(capped(0.1))
    assert found["R0"] == pytest.approx(0.6 * per_beta, rel=1e-9)
    assert found["growth_rate"] == pytest.approx(brentq(excess, 0.01, 1), rel=1e-7)
    assert sf.critical(capped(0.1), "beta") == pytest.approx(1 / per_beta)
    betas = np.array([0, 0.1, 2])
    assert sf.sweep(capped(0.1), {"beta": betas})["R0"] == pytest.approx(betas * per_beta)


def test_a_cap_at_zero_that_binds_in_one_season_is_refused():
    # Its mean rates keep E / I at 0.4, but a season of three days takes that above 2.
    with pytest.raises(ValueError, match=r"rate of E .* not linear"):
        R0(capped(0.5, 0.5, lambda t: 7 * (t % 20 < 3)))


@pytest.mark.parametrize(
    ("season", "mean"),
    [
        (lambda p, t: abs(t % 365 - 100) < 30, 60 / 365),
        (lambda p, t: (t % p.T - 100) ** 2 < 1e-4, 0.02 / 365),
        (lambda p, t: t - p.T * np.floor(t / p.T), 365 / 2),
        (lambda p, t: t - t // 365 * 365 < 60, 60 / 365),
    ],
)
def test_other_spellings_of_a_season(season, mean):
    def rates(p, t, x, past):
        return {"I": (p.beta * season(p, t) - 0.1) * x.I}

    assert R0(model_of("I", rates, beta=1, T=365)) == pytest.approx(mean / 0.1, rel=1e-8)


@pytest.mark.parametrize("once", [lambda t: (t - 1e4) ** 2 < 4, lambda t: t - t // 365 * 364])
def test_what_only_looks_like_a_season_is_refused(once):
    def rates(p, t, x, past):
        return {"I": (p.beta * once(t) - 0.1) * x.I}

    with pytest.raises(ValueError, match="repeat"):
        R0(model_of("I", rates, settings={"period": 365}, beta=1))


def test_a_density_far_shorter_than_its_delay():
    def rates(p, t, x, past):
        force = past.integral(lambda x: x.I, 1e3, decay=0.1, density=sf.densities.Exponential(1e4))
        return {"I": p.beta * force - x.I}

    assert R0(model_of("I", rates, beta=2)) == pytest.approx(2e4 / (1e4 + 0.1), rel=1e-10)


@pytest.mark.parametrize("back", [lambda k: sf.where(k > 0.5, 9, 0), lambda k: 9 * (k > 0.5)])
def test_a_trend_that_only_other_parameters_would_take_away_is_refused(back):
    def rates(p, t, x, past):
        return {"I": (p.beta * (t - back(p.k) * (t // 9)) - 0.1) * x.I}

    with pytest.raises(ValueError, match="repeat"):
        R0(model_of("I", rates, beta=1, k=0))


@pytest.mark.parametrize(("shape", "length"), [(0.5, 1e3), (0.3, 100), (0.05, 50)])
def test_a_density_with_a_pole_at_zero(shape, length):
    def density(age):
        return age ** (shape - 1) * np.exp(-age)

    def rates(p, t, x, past):
        return {"I": p.beta * past.integral(lambda x: x.I, p.L, decay=1, density=density) - x.I}

    assert R0(model_of("I", rates, beta=1, L=length)) == pytest.approx(0.5**shape, rel=1e-7)
    growing = model_of("I", rates, beta=1.5 * 2.5**shape, L=20)
    solution = sf.simulate(growing, {"I": lambda t: np.exp(t / 2)}, 2, tol=1e-4)
    assert solution["I"][-1] == pytest.approx(np.e, rel=1e-4)


def test_a_density_without_an_integral_is_refused():
    def rates(p, t, x, past):
        return {"I": p.beta * past.integral(lambda x: x.I, 2, density=lambda age: 1 / age) - x.I}

    with pytest.raises(ValueError, match="finite integral"):
        R0(model_of("I", rates, beta=1))


@pytest.mark.parametrize("bounds", [None, (0, 0.5)])
def test_critical_begins_with_the_reason_why_a_model_has_no_R0(bounds):
    def rates(p, t, x, past):
        force = sf.maximum(0, x.I - 0.1 * x.E)
        return {"S": 1 - x.S, "E": p.beta * x.S * force - 0.5 * x.E, "I": 0.5 * x.E - 0.2 * x.I}

    with pytest.raises(ValueError, match=r"^At beta = 0\.\d+: R0 is undefined.*maximum"):
        sf.critical(model_of("S E I", rates, beta=0.6), "beta", bounds)


def test_a_cap_at_zero_under_a_mode_that_oscillates_is_refused():
    # Without the cap the leading exponents are complex, so the force of infection changes sign.
    with pytest.raises(ValueError, match=r"rate of E .* not linear"):
        sf.thresholds(capped(2, 30))


@pytest.mark.parametrize(
    ("births", "mean_size"),
    [
        # The population is exp(the integral of births less deaths), which have the mean 1.
        (
            lambda t: 1 + 0.6 * sf.sin(2 * np.pi * t),
            lambda mu: np.exp(a := 0.3 * mu / np.pi) * np.i0(a),
        ),
        (lambda t: 4 * (t % 1 < 0.25), lambda mu: np.expm1(0.75 * mu) / (0.75 * mu)),
    ],
)
@pytest.mark.parametrize("mu", [3.65, 12])
def test_seasonal_births_that_just_make_up_for_the_deaths(births, mean_size, mu):
    def rates(p, t, x, past):
        net = p.beta * x.S * x.I - x.I
        return {"S": mu * (births(t) * sum(x) - x.S) - net, "I": net - mu * x.I}

    found = sf.thresholds(model_of("S I", rates, settings={"period": 1}, beta=2), near={"S": 1})
    assert found["R0"] == pytest.approx(2 * mean_size(mu) / (1 + mu), rel=1e-8)


def test_a_squared_sine_beside_a_remainder_has_the_declared_period():
    def rates(p, t, x, past):
        return {"I": (p.beta * ((t % 365 < 182.5) + np.sin(np.pi * t / 365) ** 2) - 1) * x.I}

    model = model_of("I", rates, settings={"period": 365}, beta=1.5)
    assert sf.thresholds(model)["R0"] == pytest.approx(1.5, rel=1e-8)  # each has the mean 1/2


def test_rounding_in_an_empty_chain_of_stages_is_no_negative_compartment():
    def rates(p, t, x, past):
        mu, r = 1 / 3650, 3 / 200
        infected = p.beta * (1 + 0.1 * np.where(abs(t % 365 - 150) < 100, 1, -1)) * x.S * x.I / 1e6
        return {
            "S": mu * 1e6 - infected - mu * x.S + r * x.R3 + x.V / 500,
            "I": infected - (0.1 + mu) * x.I,
            "R1": 0.1 * x.I - (r + mu) * x.R1,
            "R2": r * x.R1 - (r + mu) * x.R2,
            "R3": r * x.R2 - (r + mu) * x.R3,
            "V": -(mu + 1 / 500) * x.V,
        }

    def pulses(p):
        return [
            sf.Pulse(lambda x: {"S": (1 - p.v) * x.S, "V": x.V + p.v * x.S}, every=182.5, first=30)
        ]

    settings = {"population": 1e6}
    model = model_of("S I R1 R2 R3 V", rates, "I", pulses, settings, beta=0.35, v=0.701823)
    assert sf.infection_free(model)["R3"] == pytest.approx(0, abs=1e-9)  # and without a warning
