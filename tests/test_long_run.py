"""Orbits, branches, diagrams and exponents, against closed forms, published values and SciPy."""

import json
import math
import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from declared import declare
from long_run_models import (
    MEASLES_START,
    Culled,
    FixedImmunity,
    Harvested,
    MackeyGlass,
    Measles,
    Wright,
)
from matplotlib.figure import Figure
from scipy.integrate import quad, solve_ivp
from scipy.optimize import fsolve
from scipy.special import i0e, lambertw

import seirs_fast as sf
from seirs_fast.cli.main import main

FIG2 = sf.example("zhang-teng-fig2")
ENDEMIC = [name for name in sf.examples() if name.endswith(("endemic", "fig2", "wang-chen"))]
HOPF = 1.3368631085


def kinds(branch):
    return [point.kind for point in branch.points]


def test_the_proved_orbit_of_a_harvested_population_and_its_end():
    orbit = sf.orbit(Harvested(), {"x": 0.5}, tol=1e-11)
    assert orbit(0, "right")[0] == pytest.approx(0.6147163475234, abs=1e-12)
    assert orbit(1)[0] == pytest.approx(0.6830181639149, abs=1e-12)
    (point,) = sf.continuation(Harvested(), "p", (0.1, 0.9), orbit).points
    assert (point.kind, point.value) == ("transcritical", pytest.approx(math.exp(-0.3), rel=1e-8))


def test_a_logistic_orbit_has_its_closed_form_multiplier():
    orbit = sf.orbit(Harvested(r=0.7, delay=0, p=0.4, T=3), {"x": 0.1})
    assert orbit.multipliers == pytest.approx([math.exp(-2.1) / 0.4], rel=1e-9)


def test_figure_2():
    orbit = sf.orbit(FIG2.model, FIG2.history)
    assert orbit(4) == pytest.approx([2.70110181, 1.34028185, 0.26368532, 0.43203092], abs=1e-8)
    branch = sf.continuation(FIG2.model.replace(theta=0.6), "theta", (0.6, 1), orbit)
    assert branch.points[0].value == pytest.approx(0.69182, abs=5e-6)
    assert branch.points[0].value == pytest.approx(sf.critical(FIG2.model, "theta"), rel=1e-7)
    assert branch.stable.all()
    free = sf.continuation(FIG2.model, "theta", (0.68, 0.7), branch.points[0])
    assert all(not orbit["I"].any() for orbit in free.orbits)
    assert (free.stable == (free.values >= branch.points[0].value)).all()


@pytest.mark.parametrize("name", ENDEMIC)
def test_an_endemic_orbit_is_where_a_run_goes_and_as_fast(name):
    case = sf.example(name)
    model, orbit = case.model, sf.orbit(case.model, case.history)
    period, rate = orbit.period or 1.0, orbit.exponents[0].real
    times = period * np.arange(math.ceil(-24 / rate / period))
    with warnings.catch_warnings(action="ignore"):
        run = sf.simulate(
            model, case.history, times[-1], t_eval=times, tol=1e-11, start="implied"
        ).y
    gaps = (run / run.sum(axis=0) if model.scale_free else run).T - orbit(0)
    sizes = np.abs(gaps).max(axis=1)
    assert orbit.stable and sizes[-1] < 1e-8
    # The gaps follow a recurrence of two terms, whose larger root is the run's multiplier.
    late = np.flatnonzero((sizes < 1e-5) & (sizes > 1e-8))[:-2]
    first, second, third = ((gaps[late + k] / sizes[late, None]).ravel() for k in range(3))
    terms = np.linalg.lstsq(np.c_[second, first], third, rcond=1e-3)[0]
    observed = math.log(np.abs(np.roots([1, *-terms])).max()) / period
    # A history may leave the leading mode at rest, as when its total is already right.
    assert np.isclose(observed, orbit.exponents.real[:3], rtol=0.05).any()
    found = sf.lyapunov(model, case.history, -150 / rate)
    assert found.exponents[0] == pytest.approx(rate, abs=3 * found.errors[0] + 1e-5)
    assert found.errors[0] < -0.05 * rate


@pytest.mark.parametrize("name", [*ENDEMIC[:-1], "gao-seir-measles"])
def test_the_infection_free_orbit_is_left_at_the_growth_rate(name):
    model = sf.example(name).model
    orbit = sf.orbit(model, sf.infection_free(model))
    assert not orbit.stable
    assert orbit.exponents[0] == pytest.approx(sf.thresholds(model)["growth_rate"], rel=1e-7)


@pytest.mark.parametrize("gain", [20, 400])
def test_growth_by_hundreds_of_e_folds_in_a_period_keeps_its_exponent(gain):
    class Explosive(sf.Model):
        compartments = ("x",)

        def rates(self, t, x, past):
            return {"x": gain * past(0.02).x * (1 - x.x)}

        def pulses(self):
            return [sf.Pulse(lambda x: {"x": x.x}, every=5)]

    exponent = sf.orbit(Explosive(), {"x": 0}).exponents[0]
    assert exponent == pytest.approx(lambertw(0.02 * gain) / 0.02, rel=1e-8)


def test_a_pulse_that_wipes_out_the_past_leaves_no_false_multipliers():
    model = FIG2.model.replace(theta=1)
    # Only the total and the two infected compartments remember anything.
    assert len(sf.orbit(model, sf.infection_free(model)).multipliers) == 3


def test_a_branch_reaches_a_pulse_that_empties_a_compartment():
    model = FIG2.model.replace(theta=0.97)
    branch = sf.continuation(model, "theta", (0.97, 1), sf.infection_free(model))
    assert branch.values[-1] == 1 and branch.orbits[-1](0, "right")[0] == pytest.approx(0)


def test_mackey_glass_from_its_equilibrium_to_its_doubled_cycle():
    model = MackeyGlass(b=1.3, a=1, tau=2)
    (hopf,) = sf.continuation(model, "b", (1.3, 1.4), {"x": 0.5}).points
    assert (hopf.kind, hopf.value) == ("hopf", pytest.approx(HOPF, rel=1e-8))
    cycles = sf.continuation(model, "b", (1, 1.6), hopf)
    assert cycles.orbits[1].period == pytest.approx(5.4900639631, rel=1e-3)
    assert 2 * math.pi / hopf.orbit.exponents[0].imag == pytest.approx(5.4900639631, rel=1e-8)
    flip = cycles.points[1]
    assert kinds(cycles) == ["hopf", "flip"] and 1.555239 < flip.value < 1.559355
    doubled = sf.orbit(model.replace(b=1.58), flip, periods=2)
    reached = sf.orbit(doubled.model, {"x": 0.5})
    assert doubled.stable and doubled.period == pytest.approx(reached.period, rel=1e-8)
    assert doubled.period == pytest.approx(2 * flip.orbit.period, rel=0.02)
    back = sf.continuation(doubled.model, "b", (1.5, 1.58), doubled).points
    assert [(p.kind, p.value) for p in back] == [("flip", pytest.approx(flip.value, rel=1e-7))]


def test_wrights_equation():
    branch = sf.continuation(Wright(a=1.5), "a", (1.5, 1.7), {"x": -0.1})
    assert branch.points[0].value == pytest.approx(math.pi / 2, rel=1e-8)
    for value, orbit in zip(branch.values, branch.orbits, strict=True):
        assert orbit.exponents[0] == pytest.approx(lambertw(-value), abs=1e-8)
    cycles = sf.continuation(Wright(a=1.6), "a", (1, 1.6), {"x": 0.5})
    assert cycles.points[0].value == pytest.approx(math.pi / 2, rel=1e-7)
    assert cycles.orbits[1].period == pytest.approx(4, rel=1e-3) and cycles.stable.all()


def test_the_fold_that_really_eradicates():
    model = sf.example("zhang-chen-bistable").model
    assert not sf.orbit(model, {"S": 0.8, "I": 0.01})["I"].any()
    start = sf.orbit(model, {"S": 0.3, "I": 0.4})
    (fold,) = sf.continuation(model.replace(beta=3.2), "beta", (2, 3.2), start).points
    assert fold.kind == "fold" and fold.value == pytest.approx(2.9, abs=0.01)
    assert fold.orbit.multipliers[0] == pytest.approx(1, abs=1e-6)
    fates = [
        sf.simulate(model.replace(beta=fold.value * factor), fold.orbit, 6000)["I"][-1]
        for factor in (0.999, 1.001)
    ]
    assert fates[0] < 1e-9 and fates[1] > 0.3


def test_a_closed_population_in_persons_has_no_false_points():
    model = FixedImmunity(omega=30)

    def characteristic(unknowns):
        omega, root = unknowns[0], 1j * unknowns[1]
        force = 0.5 * 0.6 / (1 + 0.2 * omega)
        value = root + force * (1 + 0.2 * (1 - np.exp(-root * omega)) / root)
        return value.real, value.imag

    branch = sf.continuation(model, "omega", (25, 35), {"S": 9000, "I": 30})
    assert kinds(branch) == ["hopf"]
    assert branch.points[0].value == pytest.approx(fsolve(characteristic, [31, 0.15])[0], rel=1e-7)
    for omega, orbit in zip(branch.values, branch.orbits, strict=True):
        infected = 9210 * 0.6 / (1 + 0.2 * omega)
        assert orbit(0) == pytest.approx([3684, infected, 0.2 * omega * infected], rel=1e-9)


class Vaccinated(sf.Model):
    """Measles in years, with campaigns so rare that it all but vanishes after each."""

    compartments, infectious = ("S", "I"), ("I",)
    p: float = 0.45
    T: float = 6.0

    def rates(self, t, x, past):
        infected = 1800 * x.S * x.I
        return {"S": 0.02 * (1 - x.S) - infected, "I": infected - 100.02 * x.I}

    def pulses(self):
        return [sf.Pulse(lambda x: {"S": (1 - self.p) * x.S}, every=self.T)]


def test_a_deep_trough_keeps_its_digits_and_its_multipliers():
    model = Vaccinated()
    orbit = sf.orbit(model, {"S": 0.05, "I": 1e-4})

    def flow(start):
        def rates(t, y):
            return 0.02 * (1 - y[0]) - 1800 * y[0] * math.exp(y[1]), 1800 * y[0] - 100.02

        after = [(1 - model.p) * start[0], start[1]]
        return solve_ivp(rates, (0, 6), after, "DOP853", rtol=1e-13, atol=1e-14, dense_output=True)

    start = np.array([orbit(0)[0], math.log(orbit(0)[1])])
    exact, times = flow(start).sol, np.linspace(0.01, 6, 200)
    assert orbit["I"].min() < 1e-13
    assert orbit(times)[1] == pytest.approx(np.exp(exact(times)[1]), rel=1e-8, abs=0)
    nudges = np.diag([1e-8, 1e-5])
    slopes = [(flow(start + h).y[:, -1] - flow(start - h).y[:, -1]) / 2 / h.sum() for h in nudges]
    assert np.poly(orbit.multipliers) == pytest.approx(np.poly(np.array(slopes)), rel=1e-4)


class FixedStay(sf.Model):
    """Infectious for a fixed time, so that I is a difference of two flows."""

    compartments, infectious = ("S", "I"), ("I",)
    p: float = 0.3

    def rates(self, t, x, past):
        infected, recovered = (100 * y.S * y.I for y in (x, past(0.1)))
        return {
            "S": 0.1 * (1 - x.S) - infected,
            "I": infected - math.exp(-0.01) * recovered - 0.1 * x.I,
        }

    def implied_start(self, past):
        return {"I": past.integral(lambda x: 100 * x.S * x.I, 0.1, decay=0.1)}

    def pulses(self):
        return [sf.Pulse(lambda x: {"S": (1 - self.p) * x.S}, every=3)]


def test_a_fixed_stay_keeps_its_digits_in_a_trough_and_has_no_mode_of_its_own():
    start = {"S": 0.1 * 0.01 / -math.expm1(-0.01), "I": 0.01}
    model = FixedStay(p=0.5)
    orbit = sf.orbit(model, sf.simulate(model, start, 30))
    trough = orbit.t[orbit["I"].argmin()]

    def entered(age):
        s, i = orbit((trough - age) % 3)
        return 100 * s * i * math.exp(-0.1 * age)

    assert orbit["I"].min() < 0.02 * orbit["I"].max()
    assert orbit["I"].min() == pytest.approx(quad(entered, 0, 0.1, epsabs=0)[0], rel=1e-8)
    assert not np.isclose(orbit.exponents, -0.1).any()


def test_a_delayed_logistic_cycle_keeps_its_trough():
    class Crowded(sf.Model):
        compartments = ("x",)

        def rates(self, t, x, past):
            return {"x": 3.5 * x.x * (1 - past(1).x)}

    orbit = sf.orbit(Crowded(), {"x": 0.5})
    peak, trough = (orbit.t[pick(orbit["x"])] for pick in (np.argmax, np.argmin))
    end = trough + orbit.period * (trough < peak)
    crowding = quad(lambda t: 1 - orbit((t - 1) % orbit.period)[0], peak, end, epsabs=1e-9)[0]
    assert orbit["x"].min() < 1e-9
    assert math.log(orbit["x"].min() / orbit["x"].max()) == pytest.approx(3.5 * crowding, abs=1e-6)


def test_a_distributed_delay_has_its_closed_form_hopf_point():
    class Averaged(sf.Model):
        compartments = ("x",)
        length: float = 4.8

        def rates(self, t, x, past):
            return {"x": x.x * (1 - past.integral(lambda y: y.x, self.length) / self.length)}

    (hopf,) = sf.continuation(Averaged(), "length", (4.8, 5), {"x": 0.5}).points
    assert hopf.value == pytest.approx(math.pi**2 / 2, rel=1e-8)


def test_a_closed_population_whose_treatment_reaches_its_capacity():
    class Beds(FixedImmunity):
        def rates(self, t, x, past):
            rates, treated = super().rates(t, x, past), sf.minimum(0.1 * x.I, 17)
            return {**rates, "S": rates["S"] + treated, "I": rates["I"] - treated}

        def pulses(self):
            return [sf.Pulse(lambda x: {"S": x.S + x.I / 2, "I": x.I / 2}, every=20)]

    orbit = sf.orbit(Beds(beta=0.7), {"S": 900, "I": 30})
    run = sf.simulate(orbit.model, {"S": 900, "I": 30}, 2000, tol=1e-9)
    assert orbit["I"].min() < 170 < orbit["I"].max()
    assert orbit(0) == pytest.approx(run(2000), rel=1e-7)


def test_a_branch_that_must_stop_returns_what_it_has():
    class Runaway(sf.Model):
        compartments = ("x",)
        a: float = 1.0

        def rates(self, t, x, past):
            return {"x": sf.sqrt(self.a) + 1 - x.x}

    with pytest.warns(sf.SeirsWarning, match="The branch stops at a = "):
        branch = sf.continuation(Runaway(), "a", (-1, 1), {"x": 1})
    assert abs(branch.values[0]) < 1e-4 and not branch.points
    levels = np.array([orbit(0)[0] for orbit in branch.orbits])
    assert levels == pytest.approx(1 + np.sqrt(branch.values), rel=1e-8)


def test_measles_in_days_doubles_where_its_diagram_does():
    branch = sf.continuation(
        Measles(), "swing", (0.05, 0.06), sf.simulate(Measles(), MEASLES_START, 3650)
    )
    (flip,) = branch.points
    assert flip.kind == "flip" and flip.orbit.multipliers[0] == pytest.approx(-1, abs=1e-7)
    swings = [0.8 * flip.value, 1.2 * flip.value, 0.28]
    diagram = sf.bifurcation_diagram(Measles(), {"swing": swings}, MEASLES_START, 365 * 500)
    assert diagram.periods.tolist() == [1, 2, 0]
    biennial = sf.orbit(Measles(swing=swings[1]), MEASLES_START, periods=2)
    expected = np.sort(biennial([0, 365])[2])
    assert np.sort(diagram.samples["I"][1, -2:]) == pytest.approx(expected, rel=1e-5)
    assert biennial(0)[:4].sum() == pytest.approx(5e6, rel=1e-12)
    run = sf.simulate(biennial.model, biennial, 4 * 365, tol=1e-9)
    assert run["cases"][-1] == pytest.approx(2 * biennial["cases"][-1], rel=1e-7)


def test_the_interval_between_pulses_passes_a_delay():
    model = Harvested(r=1.0, delay=0.9, p=0.7)
    branch = sf.continuation(model, "T", (0.8, 1), {"x": 0.5})
    assert (branch.values[0], branch.values[-1], kinds(branch)) == (0.8, 1, [])
    assert len(branch) < 40
    for orbit in branch.orbits[::8]:
        run = sf.simulate(orbit.model, orbit, 4 * orbit.period, tol=1e-10)
        assert run["x"][-1] == pytest.approx(orbit(0)[0], rel=1e-8)


def test_lyapunov_exponents_of_chaos_and_of_a_linear_equation():
    found = sf.lyapunov(MackeyGlass(), {"x": 0.5}, 2e5, count=2)
    assert found.exponents[0] == pytest.approx(1 / 197, rel=0.1)
    assert abs(found.exponents[1]) < 3 * found.errors[1] < 3e-4
    gains = np.array([0.2, 1.0, 1.4])
    swept = sf.lyapunov(Wright(), {"x": 0.0}, 400, parameters={"a": gains})
    assert swept.exponents[:, 0] == pytest.approx(lambertw(-gains).real, abs=1e-3)


def test_a_lyapunov_exponent_is_right_through_pulses():
    found = sf.lyapunov(Harvested(r=0.7, delay=0, p=0.4, T=3), {"x": 0.1}, 600)
    assert found.exponents[0] == pytest.approx(-0.7 - math.log(0.4) / 3, abs=found.errors[0])
    assert found.errors[0] < 1e-4


def test_a_diagram_warns_of_its_later_histories_too():
    model, implied = sf.example("gao-seir-endemic").model, {"S": 0.5, "I": 0.05, "R": 0.3}
    with pytest.warns(sf.SeirsWarning, match="E starts at 0.001"):
        sf.bifurcation_diagram(model, {"theta": [0.2]}, [implied, {**implied, "E": 1e-3}], 400)


def test_diagrams_at_peaks_over_periods_and_from_several_histories():
    model = MackeyGlass(b=1.5, a=1, tau=2)
    diagram = sf.bifurcation_diagram(model, {"b": [1.2, 1.5, 1.58, 2]}, {"x": 0.5}, 1500)
    assert diagram.periods.tolist() == [1, 1, 2, 0]
    cycle = sf.orbit(model, {"x": 0.5})
    expected = [0.2**0.1, cycle(np.linspace(0, cycle.period, 10**4)).max()]
    assert diagram.samples["x"][:2, -1] == pytest.approx(expected, rel=1e-5)

    intervals = np.linspace(2, 5, 40)
    strobed = sf.bifurcation_diagram(Harvested(0.7, 0, 0.4), {"T": intervals}, {"x": 0.1}, 400)
    fading = np.exp(-0.7 * intervals)
    assert strobed.samples["x"][:, -1] == pytest.approx((1 - fading / 0.4) / (1 - fading), rel=1e-5)

    case = sf.example("zhang-chen-bistable")
    histories = sf.Histories.constant({"S": [0.8, 0.3], "I": [0.01, 0.35]})
    with warnings.catch_warnings(action="ignore"):  # the past implies another start
        both = sf.bifurcation_diagram(case.model, {"beta": [2.5, 4.5]}, histories, 1000)
    assert (both.samples["I"][..., -1] > 0.1).tolist() == [[False, False], [False, True]]
    assert len(both.to_pandas()) == both.samples["I"].size

    culled = sf.bifurcation_diagram(Culled(), {"level": [0.3, 0.5]}, {"x": 0.1}, 100)
    assert culled.samples["x"][:, -1] == pytest.approx([0.3, 0.5]) and (culled.periods == 1).all()


def test_results_can_be_saved_pickled_and_drawn(tmp_path):
    branch = sf.continuation(Wright(a=1.5), "a", (1.5, 1.7), {"x": -0.1})
    branch = pickle.loads(pickle.dumps(branch))
    ax = branch.plot(ax=Figure().subplots())
    drawn = [line for line in ax.lines if len(line.get_xdata()) > 1]
    assert [line.get_linestyle() for line in drawn] == ["-", "--"]
    assert drawn[0].get_xdata()[-1] == drawn[1].get_xdata()[0] == branch.points[0].value
    assert branch.to_pandas().query("point == 'hopf'")["a"].tolist() == [branch.points[0].value]
    orbit = sf.orbit(FIG2.model, FIG2.history)
    orbit.save(tmp_path / "orbit.npz")
    assert sf.load(tmp_path / "orbit.npz")(1.5) == pytest.approx(orbit(1.5), rel=1e-14)


def test_the_commands(tmp_path, capsys):
    assert main(["branch", "liu-sirs-endemic", "--vary", "k=0:1", "--json"]) == 0
    (point,) = json.loads(capsys.readouterr().out)["points"]
    assert point["value"] == pytest.approx(sf.critical(sf.example("liu-sirs-endemic").model, "k"))
    table = tmp_path / "diagram.csv"
    words = ["diagram", "zhang-teng-fig2", "--vary", "theta=0,0.5", "--random", "3"]
    assert main([*words, "--out", str(table)]) == 0
    assert table.read_text().startswith("theta,history,period,S,E,I,R")
    assert main(["branch", "zhang-teng-fig2", "--vary", "theta=0.5:1"]) == 2


class ClosedSIS(sf.Model):
    compartments, infectious = ("S", "I"), ("I",)

    def rates(self, t, x, past):
        net = 5 * x.S * x.I - 2 * x.I
        return {"S": self.arrivals(t, x) - net, "I": net}

    def arrivals(self, t, x):
        return 0


def test_a_total_that_swings_with_migration_keeps_the_level_of_the_history():
    class Seasonal(ClosedSIS):
        period = 1.0

        def arrivals(self, t, x):
            return 0.3 * sf.sin(2 * math.pi * t)

    class Restocked(ClosedSIS):
        first: float = 1.0

        def arrivals(self, t, x):
            return -0.1

        def pulses(self):
            return [sf.Pulse(lambda x: {"S": x.S + 0.1}, every=1, first=self.first)]

    start = {"S": 0.4, "I": 0.6}
    for guess in (start, sf.simulate(Seasonal(), start, 20.4, tol=1e-9)):
        totals = sf.orbit(Seasonal(), guess)([0, 0.5]).sum(axis=0)
        assert totals == pytest.approx([1, 1 + 0.3 / math.pi], rel=1e-8)
    for first, total in ((1, 0.95), (0.25, 1.05)):
        assert sf.orbit(Restocked(first=first), start)(0.5).sum() == pytest.approx(total, rel=1e-8)


def test_a_total_that_changes_only_for_days_in_a_year_is_not_conserved():
    class Refilled(ClosedSIS):
        def arrivals(self, t, x):
            return sf.where((t % 1 > 0.4) & (t % 1 < 0.41), 20 * (1 - sum(x)), 0)

    start = {"S": 0.4, "I": 0.3}
    assert sf.orbit(Refilled(), start).exponents == pytest.approx([-0.2, -3], rel=1e-7)
    assert sf.lyapunov(Refilled(), start, 100).exponents == pytest.approx([-0.2], rel=1e-2)


@pytest.mark.parametrize("by_pulse", [False, True])
def test_a_stay_in_a_trough_keeps_those_who_come_from_outside(by_pulse):
    class Visited(sf.Model):
        compartments = ("x", "E")
        period = 1.0

        def rates(self, t, x, past):
            brief = 0 if by_pulse else sf.where((t % 1 > 0.4) & (t % 1 < 0.41), 1e-4, 0)
            return {
                "x": sf.exp(6 * sf.cos(2 * math.pi * t) - 6) - 30 * x.x,
                "E": 30 * (x.x - math.exp(-0.1) * past(0.1).x) - x.E + brief,
            }

        def pulses(self):
            return [sf.Pulse(lambda x: {"E": x.E + 1e-6}, every=1, first=0.405)] * by_pulse

    orbit = sf.orbit(Visited(), {"x": 0, "E": 0})
    staying = quad(lambda age: 30 * orbit(0.6 - age)[0] * math.exp(-age), 0, 0.1, epsabs=0)[0]
    visitors = 1e-6 * math.exp(-0.195) / -math.expm1(-1)
    assert orbit(0.6)[1] - staying == pytest.approx(visitors, rel=1e-3)


def test_a_growing_population_with_birth_pulses_is_found_from_a_history():
    class Breeding(sf.Model):
        compartments, scale_free = ("young", "old"), True

        def rates(self, t, x, past):
            return {"young": -x.young, "old": x.young}

        def pulses(self):
            return [sf.Pulse(lambda x: {"young": x.young + sum(x)}, every=1)]

    orbit = sf.orbit(Breeding(), {"young": 1, "old": 1})
    assert orbit(0)[0] == pytest.approx(1 / (2 * math.e - 1), rel=1e-8)


def test_a_counter_with_a_kink_or_a_wave_of_its_own_is_held_to_tol():
    class Counted(sf.Model):
        compartments, counters, period = ("x", "excess", "reported"), ("excess", "reported"), 1.0

        def rates(self, t, x, past):
            reported = x.x * (1 + sf.sin(40 * math.pi * t))
            return {"x": 1, "excess": sf.maximum(x.x - 1.3, 0), "reported": reported}

        def pulses(self):
            return [sf.Pulse(lambda x: {"x": x.x / 2}, every=1)]

    expected = [0.7**2 / 2, 1.5 - 1 / (40 * math.pi)]
    assert sf.orbit(Counted(), {"x": 1})(1)[1:] == pytest.approx(expected, rel=1e-8)


def test_a_run_that_ends_in_a_trough_keeps_its_leading_lyapunov_exponent():
    class Waves(sf.Model):
        """Without infection nothing acts on S. The exponents are -0.2 and -1."""

        compartments, period = ("S", "I"), 1.0

        def rates(self, t, x, past):
            growth = 30 * math.pi * sf.sin(2 * math.pi * t)
            level = sf.log(x.I) + 15 * (1 + sf.cos(2 * math.pi * t))
            return {"S": 0.2 * (1 - x.S) * x.I / i0e(15), "I": x.I * (growth - level)}

    found = sf.lyapunov(Waves(), {"S": 0.5, "I": math.exp(-30)}, 200)
    assert found.exponents == pytest.approx([-0.2], rel=0.02)


def test_a_closed_population_may_have_a_delay_of_zero():
    orbit = sf.orbit(FixedImmunity(omega=0), {"S": 900, "I": 100})
    assert orbit(0) == pytest.approx([400, 600, 0], abs=1e-6)


def test_a_density_that_is_written_twice_still_conserves_the_total():
    class Twice(sf.Model):
        compartments = ("S", "I")

        def net(self, x, past):
            force = past.integral(lambda y: y.I, 1, density=lambda age: 1 if age < 0.4 else 3)
            return 5 * x.S * force - 2 * x.I

        def rates(self, t, x, past):
            return {"S": -self.net(x, past), "I": self.net(x, past)}

    orbit = sf.orbit(Twice(), {"S": 0.9, "I": 0.1})
    assert orbit.stable and orbit(0) == pytest.approx([0.4, 0.6], rel=1e-9)


def test_a_branch_goes_round_the_corner_at_which_treatment_reaches_its_capacity():
    class Capacity(sf.Model):
        compartments = ("I",)
        beta: float = 5.0

        def rates(self, t, x, past):
            return {"I": self.beta * (1 - x.I) * x.I - x.I - sf.minimum(3 * x.I, 0.3)}

    branch = sf.continuation(Capacity(), "beta", (2, 5), {"I": 0.5})
    assert kinds(branch) == ["transcritical", "fold", "fold"]
    expected = [4, 4 / 0.9, 1.6 + math.sqrt(1.56)]
    assert [point.value for point in branch.points] == pytest.approx(expected, rel=1e-6)


def test_a_total_counts_exactly_those_whom_a_history_with_a_jump_puts_in_a_delay():
    class Immune(sf.Model):
        compartments = ("S", "I")

        def rates(self, t, x, past):
            return {"S": past(1).I - 5 * x.S * x.I, "I": 5 * x.S * x.I - x.I}

    orbit = sf.orbit(Immune(), {"S": 0.5, "I": lambda u: 0.1 * (u > -0.41)})
    assert orbit(0) == pytest.approx([0.2, (0.641 - 0.2) / 2], rel=1e-9)


def test_a_lyapunov_exponent_with_pulses_and_a_density_that_is_rough_at_zero():
    class Renewed(sf.Model):
        compartments = ("x",)

        def rates(self, t, x, past):
            births = past.integral(lambda y: y.x, 1, density=sf.densities.Gamma(1.5, 1))
            return {"x": births - 2 * x.x}

        def pulses(self):
            return [sf.Pulse(lambda x: {"x": x.x}, every=1)]

    def mass(rate):
        return quad(lambda age: math.sqrt(age) * math.exp(-(1 + rate) * age), 0, 1)[0]

    (exact,) = fsolve(lambda rate: rate + 2 - mass(rate[0]) / mass(0), -0.5)
    assert sf.lyapunov(Renewed(), {"x": 1}, 30).exponents == pytest.approx([exact], rel=1e-4)


class Epidemic(sf.Model):
    compartments = ("S", "I", "R")

    def rates(self, t, x, past):
        return {"S": -2 * x.S * x.I, "I": 2 * x.S * x.I - x.I, "R": x.I}


def test_an_epidemic_without_births_ends_at_its_final_size():
    orbit = sf.orbit(Epidemic(), {"S": 1, "I": 0.1, "R": 0})
    assert orbit(0)[0] == pytest.approx(-lambertw(-2 * math.exp(-2.2)).real / 2, rel=1e-3)
    assert orbit.stable and orbit.exponents == pytest.approx([2 * orbit(0)[0] - 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sf.orbit(Culled(), {"x": 0.1}), "a pulse that the state triggers"),
        (lambda: sf.continuation(Culled(), "level", (0, 1), {"x": 0.1}), "state triggers"),
        (lambda: sf.lyapunov(Culled(), {"x": 0.1}, 100), "state triggers"),
        (lambda: sf.orbit(Harvested(r=0, p=1.001), {"x": 1}), "No orbit"),
        (lambda: sf.orbit(Harvested(), {"x": 0.1}, periods=0), "periods must"),
        (lambda: sf.orbit(Harvested(), {"x": 0.1}, tol=1e-15), "tol must"),
        (
            lambda: sf.continuation(Harvested(), "q", (0, 1), {"x": 0.1}),
            "unknown numeric parameter",
        ),
        (lambda: sf.continuation(Harvested(), "p", (1, 0), {"x": 0.1}), "bounds must"),
        (lambda: sf.continuation(Harvested(), "p", (0, 0.5), {"x": 0.1}), "must lie within"),
        (lambda: sf.lyapunov(Harvested(delay=0), {"x": 0.1}, 100, count=2), "count must"),
        (lambda: sf.lyapunov(MackeyGlass(), {"x": 0.1}, 100), "t_end must"),
        (lambda: sf.bifurcation_diagram(Harvested(), {}, {"x": 0.1}, 100), "one parameter"),
        (lambda: sf.bifurcation_diagram(Harvested(), {"p": [1]}, {"x": 0.1}, 2), "t_end must"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_tiny_cap_on_removal_conserves_nothing():
    def rates(t, x, past):
        return {"S": 1 - x.S, "I": 1e-6 * x.S - sf.minimum(0.2 * x.I, 2e-6)}

    model, start = declare(rates, "S I"), {"S": 1, "I": 2e-5}
    assert sf.lyapunov(model, start, 200).exponents == pytest.approx([-0.2], rel=1e-3)
    assert sf.orbit(model, start).exponents == pytest.approx([-0.2, -1])


def test_a_loss_beyond_a_capacity_that_the_orbit_never_reaches_leaves_its_total_conserved():
    class Overrun(ClosedSIS):
        def arrivals(self, t, x):
            return -sf.maximum(x.I - 0.65, 0)

    orbit = sf.orbit(Overrun(), {"S": 0.9, "I": 0.1})
    assert orbit.stable and orbit.exponents == pytest.approx([-3])
    first_wave = solve_ivp(
        lambda t, y: np.array([-1, 1]) * (5 * y[0] - 2) * y[1] - [max(y[1] - 0.65, 0), 0],
        (0, 5),
        [0.33, 0.67],
        rtol=1e-10,
        atol=1e-12,
    )
    total = sf.orbit(Overrun(), {"S": 0.33, "I": 0.67})(0).sum()
    assert 1 - total == pytest.approx(1 - first_wave.y[:, -1].sum(), rel=0.05)


def test_an_inflow_that_leaves_only_at_the_brief_peak_of_a_flow_has_its_orbit():
    def rates(t, x, past):
        return {"x": 1e-3 - sf.maximum(x.x * (1 + sf.cos(2 * math.pi * t)) - 2, 0)}

    orbit = sf.orbit(declare(rates, "x", period=1.0), {"x": 1.01})
    run = solve_ivp(
        lambda t, y: [1e-3 - max(y[0] * (1 + math.cos(2 * math.pi * t)) - 2, 0)],
        (0, 1),
        orbit(0),
        max_step=1e-3,
    )
    assert orbit.stable and run.y[0, -1] == pytest.approx(orbit(0)[0], abs=1e-6)


def test_a_loss_that_is_over_leaves_no_lyapunov_exponent_of_zero():
    class Struck(ClosedSIS):
        def pulses(self):
            return [sf.Pulse(lambda x: {"S": 0.9 * x.S, "I": 0.9 * x.I}, at=[5])]

    class Fled(ClosedSIS):
        def arrivals(self, t, x):
            return sf.where(t < 10, math.log(0.9) / 10 * sum(x), 0)

    for model in (Struck(), Fled()):
        found = sf.lyapunov(model, {"S": 0.4, "I": 0.6}, 100)
        assert found.exponents == pytest.approx([2 - 5 * 0.9], rel=1e-3)


def test_seasonal_births_that_make_up_for_the_deaths_keep_the_level_of_the_history():
    class Breeding(ClosedSIS):
        swing: float = 0.3
        period = 1.0

        def arrivals(self, t, x):
            return self.swing * sf.sin(2 * math.pi * t) * sum(x)

    start = {"S": 0.4, "I": 0.6}
    for guess in (start, sf.simulate(Breeding(), start, 9.4, tol=1e-9)):
        orbit = sf.orbit(Breeding(), guess)
        assert orbit.stable and orbit(0.5).sum() == pytest.approx(math.exp(0.3 / math.pi), rel=1e-8)
    # The mean of I'/I = 5 (N - I) - 2 is zero, which gives that of the slope.
    exponent = 2 - 5 * math.exp(0.3 / math.pi) * i0e(0.15 / math.pi)
    assert sf.lyapunov(Breeding(), start, 100).exponents == pytest.approx([exponent], rel=1e-3)


def test_a_conserved_total_counts_a_stay_with_deaths_that_has_a_trough():
    def rates(t, x, past):
        entering, leaving = (
            3 * sf.exp(3 * sf.cos(2 * math.pi * when) - 3) * y.S
            for when, y in ((t, x), (t - 0.1, past(0.1)))
        )
        net = entering - math.exp(-0.1) * leaving - x.E
        return {"S": -net, "E": net}

    orbit = sf.orbit(declare(rates, "S E", period=1.0), {"S": 1, "E": 0})
    assert orbit["E"].min() < 0.01 * orbit["E"].max()
    assert orbit([0, 0.5]).sum(axis=0) == pytest.approx([1, 1], rel=1e-8)


@pytest.mark.parametrize(("periods", "doses"), [(1, 0), (2, 1)])
def test_a_counter_that_does_not_repeat_leaves_the_others_counting(periods, doses):
    def rates(t, x, past):
        return {"x": 1, "a": x.x, "b": sf.where(t < 3, x.x, 0), "c": 0, "d": 0}

    pulses = [
        sf.Pulse(lambda x: {"x": x.x / 2}, every=1),
        sf.Pulse(lambda x: {"c": x.c + 1}, every=2, first=0.5),
        sf.Pulse(lambda x: {"d": x.d + 1}, at=[0.3]),
    ]
    orbit = sf.orbit(
        declare(rates, "x a b c d", lambda _: pulses, counters=tuple("abcd")),
        {"x": 1},
        periods=periods,
    )
    assert orbit(periods)[1:] == pytest.approx([1.5 * periods, 0, doses, 0], rel=1e-8)


def test_an_infection_that_underflows_but_would_come_back_gets_a_warning():
    class Measly(sf.Model):
        compartments, infectious = ("S", "I"), ("I",)
        R0: float = 2.0

        def rates(self, t, x, past):
            return {
                "S": 0.02 * (1 - x.S) - 100 * self.R0 * x.S * x.I,
                "I": 100 * (self.R0 * x.S - 1) * x.I,
            }

    start = {"S": 0.06, "I": 1e-4}
    with pytest.warns(sf.SeirsWarning, match="as at R0 = 2, and is lost to rounding"):
        sf.bifurcation_diagram(Measly(), {"R0": [0.5, 2, 18]}, start, 60)
    with pytest.warns(sf.SeirsWarning, match="in member 1 and is lost to rounding"):
        sf.lyapunov(Measly(), start, 30, parameters={"R0": [0.5, 2]})
    assert not sf.bifurcation_diagram(Measly(), {"R0": [0.9]}, start, 60).samples["I"].any()


def test_a_trickle_into_a_closed_population_leaves_no_equilibrium():
    class Trickling(ClosedSIS):
        def arrivals(self, t, x):
            return 1e-7

    with pytest.raises(ValueError, match="a total changes for ever"):
        sf.orbit(Trickling(), sf.simulate(Trickling(), {"S": 0.4, "I": 0.6}, 5))


def test_an_exponent_that_is_mixed_up_with_a_totals_says_so_in_its_error():
    def rates(t, x, past):
        infected = 3 * x.S * x.I
        return {"S": 0.2 * x.R - infected, "I": infected - 1.1 * x.I, "R": x.I - 0.2 * x.R}

    end = solve_ivp(
        lambda t, y: list(rates(t, SimpleNamespace(S=y[0], I=y[1], R=y[2]), None).values()),
        (0, 1000),
        [0.9, 0.1, 0],
        rtol=1e-8,
        atol=1e-12,
    ).y[0, -1]
    found = sf.lyapunov(declare(rates, "S I R"), {"S": 0.9, "I": 0.1, "R": 0}, 4000)
    assert found.exponents[0] == pytest.approx(3 * end - 1.1, abs=2 * found.errors[0])


@pytest.mark.parametrize("speeds", [[0, 1], [0, 1, 2.3]])
def test_a_member_without_a_period_leaves_the_others_sampled_once_a_period(speeds):
    class Driven(sf.Model):
        compartments = ("x",)
        w: float = 1.0

        def rates(self, t, x, past):
            return {"x": 1 + sf.cos(self.w * t) - x.x}

    diagram = sf.bifurcation_diagram(Driven(), {"w": speeds}, {"x": 1}, 200)
    assert diagram.samples["x"][:, -1] == pytest.approx(1 + 1 / (1 + np.square(speeds)), rel=1e-5)
    assert (diagram.periods == 1).all()


@pytest.mark.parametrize("first", [1, 0.25])
def test_birth_pulses_that_make_up_for_the_deaths_keep_the_level_of_the_history(first):
    def rates(t, x, past):
        return {"S": -5 * x.S * x.I + x.I - 0.3 * x.S, "I": 5 * x.S * x.I - 1.3 * x.I}

    births = sf.Pulse(lambda x: {"S": x.S + math.expm1(0.3) * sum(x)}, every=1, first=first)
    orbit = sf.orbit(declare(rates, "S I", lambda _: [births]), {"S": 0.4, "I": 0.6})
    assert orbit(0.2).sum() == pytest.approx(math.exp(-0.06), rel=1e-8)
    # The mean of I'/I = 5 (N - I) - 1.3 is zero, which gives that of the slope.
    mean = math.exp(-0.3 * first) * math.expm1(0.3) / 0.3
    assert orbit.exponents == pytest.approx([1.3 - 5 * mean], rel=1e-6)


@pytest.mark.parametrize("dates", [[3, 4.5], [3, 39.5]])
def test_pulses_by_a_calendar_leave_a_breathing_total_out_of_the_exponents(dates):
    class Seasonal(ClosedSIS):
        period = 1.0

        def rates(self, t, x, past):
            births = 0.3 * (1 + sf.sin(2 * math.pi * t)) * (x.S + x.I)
            return {"S": births + x.I - 0.3 * x.S, "I": -1.3 * x.I}

        def pulses(self):
            return [sf.Pulse(lambda x: {"S": x.S + 0.001 * x.I, "I": 0.999 * x.I}, at=dates)]

    exponents = sf.lyapunov(Seasonal(), {"S": 0.4, "I": 0.6}, 40).exponents
    assert exponents == pytest.approx([-1.3], rel=1e-3)


def test_a_branch_keeps_its_total_where_an_emptied_compartment_becomes_one_too():
    class Draining(sf.Model):
        compartments, infectious = ("S", "E", "I"), ("I",)
        mu: float = 0.3

        def rates(self, t, x, past):
            net = 5 * x.S * x.I - (1 + self.mu) * x.I
            return {"S": self.mu * x.E - net, "E": -self.mu * x.E, "I": net}

    branch = sf.continuation(Draining(), "mu", (0, 0.4), {"S": 0.4, "E": 0.3, "I": 0.3})
    assert branch.orbits[0](0) == pytest.approx([0.2, 0, 0.8], abs=1e-9)


@pytest.mark.parametrize(
    ("term", "period"),
    [
        (lambda t: abs(t % 2 - 0.7) < 0.25, None),
        (lambda t: (1 + np.sign(0.25 - abs(t - 2 * np.floor(t / 2) - 0.7))) / 2, None),
        (lambda t: np.sin(np.pi * (t - 0.7) / 2) ** 2 < math.sin(math.pi / 8) ** 2, 2.0),
    ],
)
def test_a_season_whose_dates_must_be_sought_has_an_orbit_and_an_exponent(term, period):
    model = declare(lambda t, x, past: {"y": 4 * term(t) * x.y - x.y**2}, period=period)
    # 1 / y gains 1.5 out of term, and in term nears 1/4 by two e-folds.
    at_the_end_of_term = 1 / (0.25 + 1.5 / math.expm1(2))
    orbit = sf.orbit(model, {"y": 1})
    assert orbit(0.95) == pytest.approx([at_the_end_of_term], rel=1e-8)
    assert orbit.exponents == pytest.approx([-1], rel=1e-7)
    assert sf.lyapunov(model, {"y": 1}, 60).exponents == pytest.approx([-1], rel=1e-4)


def test_a_window_that_comes_once_has_an_exponent_but_no_orbit():
    model = declare(lambda t, x, past: {"y": (1 + (abs(t - 5) < 2)) * x.y - x.y**2})
    assert sf.lyapunov(model, {"y": 1}, 100).exponents == pytest.approx([-1], rel=1e-4)
    with pytest.raises(ValueError, match="never repeats"):
        sf.orbit(model, {"y": 1})


@pytest.mark.parametrize(
    ("dates", "loss"),
    [([70], lambda t: 0), ([62, 99], lambda t: 0), ([], lambda t: abs(t - 70) < 1)],
)
def test_a_late_loss_that_comes_once_leaves_no_lyapunov_exponent_of_zero(dates, loss):
    def rates(t, x, past):
        return {"S": 3 * x.I - 0.01 * loss(t) * x.S, "I": -3 * x.I}

    culls = [sf.Pulse(lambda x: {"S": 0.7 * x.S}, at=[date]) for date in dates]
    found = sf.lyapunov(declare(rates, "S I", lambda _: culls), {"S": 0.4, "I": 0.6}, 100)
    assert found.exponents == pytest.approx([-3], rel=1e-3)


def test_culls_that_go_on_have_their_exponent_by_a_calendar_too():
    culls = [sf.Pulse(lambda x: {"S": 0.7 * x.S}, at=np.arange(1, 100))]
    model = declare(lambda t, x, past: {"S": 3 * x.I, "I": -3 * x.I}, "S I", lambda _: culls)
    found = sf.lyapunov(model, {"S": 0.4, "I": 0.6}, 100)
    assert found.exponents == pytest.approx([math.log(0.7)], rel=1e-2)


def test_so_do_losses_that_go_on_but_are_rare():
    def rates(t, x, past):
        recovered = sf.piecewise(t, [2, 3], [3, 1, 3]) * x.I
        return {"S": recovered - 0.1 * (t % 25 < 2) * x.S, "I": -recovered}

    culls = [sf.Pulse(lambda x: {"S": math.exp(-0.2) * x.S}, at=np.arange(1, 100, 25))]
    culled = declare(lambda t, x, past: {"S": 3 * x.I, "I": -3 * x.I}, "S I", lambda _: culls)
    for model in (declare(rates, "S I"), culled):
        found = sf.lyapunov(model, {"S": 0.4, "I": 0.6}, 100)
        assert abs(found.exponents[0] + 0.2 / 25) < found.errors[0] < 0.01


def test_a_late_cull_leaves_the_exponent_of_the_shares_as_it_is():
    cull = sf.Pulse(lambda x: {"S": x.S / 10, "I": x.I / 10}, at=[70])
    model = declare(
        lambda t, x, past: {"S": x.I - x.S, "I": x.S - x.I},
        "S I",
        lambda _: [cull],
        scale_free=True,
    )
    found = sf.lyapunov(model, {"S": 0.4, "I": 0.6}, 100)
    assert found.exponents == pytest.approx([-2], rel=1e-4)


def test_an_early_lockdown_leaves_a_breathing_total_out_of_the_exponents():
    def rates(t, x, past):
        births = 0.3 * (1 + sf.sin(2 * math.pi * t)) * (x.S + x.I)
        recovered = sf.piecewise(t, [2, 3], [1, 2, 1]) * x.I
        return {"S": births + recovered - 0.3 * x.S, "I": -recovered - 0.3 * x.I}

    found = sf.lyapunov(declare(rates, "S I"), {"S": 0.4, "I": 0.6}, 60)
    assert found.exponents == pytest.approx([-1.3], rel=1e-3)
