"""Members share blocks, also when their delays or periods differ or they settle at other times."""

import dataclasses
import math

import numpy as np
import pytest
from declared import SeasonalSIR, WaningSIR, declare
from references import FIG1, FIG2, finals, largest_gap

import seirs_fast as sf
from seirs_fast.engine import _kernel, machine
from seirs_fast.engine.solver import Profile, Row, Solver
from seirs_fast.engine.zones import fixed_mesh
from seirs_fast.runs.posing import pose
from seirs_fast.runs.settings import Settings
from seirs_fast.runs.study import read_study

pytestmark = pytest.mark.filterwarnings("ignore:.*(negative|starts at):seirs_fast.SeirsWarning")
COUNT = 300


def spread(low, high, seed=0):
    return np.random.default_rng(seed).uniform(low, high, COUNT)


class Lagging(sf.Model):
    compartments = ("y",)
    delay: float = 1.0

    def rates(self, t, x, past):
        return {"y": -past(self.delay).y}


class Campaign(WaningSIR):
    day: float = 5.0

    def rates(self, t, x, past):
        rates = super().rates(t, x, past)
        vaccinated = sf.piecewise(t, [self.day], [0, 0.1]) * x.S * (1 + np.sin(t) / 2)
        return {**rates, "S": rates["S"] - vaccinated, "V": rates["V"] + vaccinated}


class TwiceLagging(sf.Model):
    compartments = ("y",)
    a: float = 1.0
    b: float = 1.0

    def rates(self, t, x, past):
        return {"y": -past(self.a).y - past(self.b).y}


class Latent(WaningSIR):
    latency: float = 0.5
    cull: float = 0.7

    def rates(self, t, x, past):
        rates, then = super().rates(t, x, past), past(self.latency)
        return {**rates, "I": rates["I"] + 0.5 * (then.S * then.I - x.S * x.I)}

    def pulses(self):
        cull = sf.Pulse(lambda x: {"I": 0.9 * x.I}, every=self.T, first=self.cull)
        return [*super().pulses(), cull]


class LatentCampaign(Latent, Campaign):
    pass


WAVY = {"S": 0.5, "I": lambda u: 0.1 + 0.05 * np.sin(3 * u), "V": 0}
OWN = {
    "period and delay together": (FIG2.model, FIG2.history, {"tau": spread(3.9, 4.1)}),
    "a delay": (WaningSIR(), WAVY, {"omega": spread(0.9, 1.1)}),
    "a delay of several periods": (WaningSIR(), WAVY, {"omega": spread(4.4, 4.9)}),
    "both apart": (WaningSIR(), WAVY, {"omega": spread(1.3, 1.36), "T": spread(1.8, 1.84, 1)}),
    "a date": (Campaign(), {**WAVY, "I": 0.1}, {"day": spread(5.4, 5.9)}),
    # These are too far apart for their breaks to come in one order.
    "both, widely": (WaningSIR(), WAVY, {"omega": spread(0.7, 4.5), "T": spread(1.7, 2.3, 1)}),
    "two delays and two dates": (
        LatentCampaign(),
        {**WAVY, "S": lambda u: np.where(u < -0.2, 0.3, 0.5)},
        {
            "omega": spread(1, 3),
            "latency": spread(0.3, 0.9, 1),
            "day": spread(4, 7, 2),
            "cull": spread(0.3, 1.5, 3),
        },
    ),
    "breaks that coincide": (
        LatentCampaign(),
        WAVY,
        {
            name: np.round(4 * spread(0.4, 2.1, seed)) / 4
            for seed, name in enumerate(["omega", "latency", "day", "cull"])
        },
    ),
    "no delay": (
        SeasonalSIR(mu=0.5, gamma=1, beta=5, p=0.1),
        {"S": 0.5, "I": 0.1},
        {"T": spread(2, 2.1), "year": spread(2, 2.1)},
    ),
}


@pytest.fixture
def paced(monkeypatch):
    """Fails the test unless some of its work was done by paced lanes."""
    work = {}

    def review(total, on_tape):
        work.update({(wide, loop): seconds for seconds, wide, loop in on_tape})

    monkeypatch.setattr(machine, "use_native", False)
    monkeypatch.setattr(machine, "_NO_STEPPERS", _kernel.Steppers(review))
    yield
    assert any(loop >= 3 for _, loop in work)


def test_paced_lanes_follow_the_closed_form(isa, paced):
    delays, times = spread(0.95, 1.05), np.linspace(0, 3.7, 38)
    found = sf.monte_carlo(Lagging(), {"y": 1}, 3.7, parameters={"delay": delays}, t_eval=times)
    expected, factorial = 1.0, 1
    for k in range(1, 6):
        factorial *= k
        expected += (-1) ** k * np.maximum(times - (k - 1) * delays[:, None], 0) ** k / factorial
    assert np.abs(found.y[:, 0] - expected).max() <= 1e-6


def test_lanes_with_two_delays_of_their_own_follow_the_closed_form(isa, paced):
    a, b, times = spread(0.5, 1), spread(0.7, 2, 1), np.linspace(0, 4.4, 45)
    found = sf.monte_carlo(TwiceLagging(), {"y": 1}, 4.4, parameters={"a": a, "b": b}, t_eval=times)
    expected = 1.0
    for n in range(9):
        for k in range(n + 1):
            since = np.maximum(times - (k * a + (n - k) * b)[:, None], 0)
            expected -= 2 * (-1) ** n * math.comb(n, k) * since ** (n + 1) / math.factorial(n + 1)
    scales = np.abs(expected).max(axis=1, keepdims=True)
    assert (np.abs(found.y[:, 0] - expected) <= 1e-6 * scales).all()


def test_a_break_just_after_the_history_ends_does_not_return_to_it(paced):
    b = spread(0.4, 1)
    a = 2 * b + spread(-3, 3, 1) * _kernel.time_resolution(4.4)
    found = sf.monte_carlo(
        TwiceLagging(), {"y": 0}, 4.4, start={"y": 1}, parameters={"a": a, "b": b}, step=0.05
    )
    expected = 1.0
    for n in range(1, 12):
        for k in range(n + 1):
            since = np.maximum(4.4 - k * a - (n - k) * b, 0)
            expected += (-1) ** n * math.comb(n, k) * since**n / math.factorial(n)
    assert found.final["y"] == pytest.approx(expected, abs=1e-5)


class Rooted(sf.Model):
    compartments = ("x", "y")
    lag: float = 1.0
    T: float = 0.1

    def rates(self, t, x, past):
        return {"x": sf.sqrt(x.y * past(self.lag).y), "y": 0}

    def pulses(self):
        return [sf.Pulse(lambda x: {"y": x.y / 16}, at=[self.T])]


def solver_for(model, history, parameters, t_end):
    study = read_study(model, history, parameters, None)
    problem, study = pose(study, Settings(t_end, 1e-6), judged=True)
    return Solver(problem), study.draw().members


def test_matched_lags_do_not_overshoot_a_jump_on_a_step_of_no_length(paced):
    lag, date = spread(0.5, 2), spread(0.1, 2, 1)
    solver, members = solver_for(Rooted(), {"x": 0, "y": 1}, {"lag": lag, "T": date}, 5.0)
    mesh = dataclasses.replace(fixed_mesh(solver, members, 0.1), match_lags=True)
    found = solver.solve(members, mesh).summary[Row.STATES]
    assert found == pytest.approx(date + lag / 4 + (5 - date - lag) / 16)


@pytest.mark.parametrize("settle", [False, True])
def test_an_output_at_the_end_is_written_however_the_last_period_rounds(settle, paced):
    end = 299.9
    periods = (end - spread(0.97, 1.03) * _kernel.time_resolution(end)) / 150
    parameters = {"T": periods, "omega": spread(0.7, 4.5, 1)}
    solver, members = solver_for(WaningSIR(), WAVY, parameters, end)
    outputs = np.full((COUNT, 4, 1), np.nan)
    mesh = fixed_mesh(solver, members, 0.2)
    solver.solve(members, mesh, settle=settle, output_times=np.array([end]), outputs=outputs)
    assert np.isfinite(outputs).all()


def test_timings_with_many_members_each_are_not_padded():
    model, history, parameters = OWN["two delays and two dates"]
    grid = {name: np.repeat(values[:40], 8) for name, values in parameters.items()}
    solver, members = solver_for(model, history, grid, 21.0)
    mesh = fixed_mesh(solver, members, 0.1)
    alone = solver.solve(members.take(np.array([0])), mesh)
    assert solver.solve(members, mesh).summary[Row.STEPS, 0] == alone.summary[Row.STEPS, 0]


@pytest.mark.parametrize("name", OWN)
def test_a_paced_member_has_the_steps_that_it_would_have_alone(name, isa, paced):
    model, history, parameters = OWN[name]
    options = {"t_eval": np.linspace(0, 21, 43), "step": 0.1}
    together = sf.monte_carlo(model, history, 21, parameters=parameters, **options)
    for member in range(0, COUNT, 23):
        own = model.replace(**{name: values[member] for name, values in parameters.items()})
        alone = sf.monte_carlo(own, history, 21, **options)
        # Only the last stretch may have more steps.
        assert together.y[member, :, :32] == pytest.approx(alone.y[0, :, :32], abs=1e-11)
        assert together.y[member] == pytest.approx(alone.y[0], abs=1e-6)
        assert together.peak_time[member] == pytest.approx(alone.peak_time[0], abs=1e-9)
        for kind in ("final", "minimum", "maximum", "mean"):
            found = [values[member] for values in getattr(together, kind).values()]
            assert found == pytest.approx(np.ravel(list(getattr(alone, kind).values())), abs=1e-6)


@pytest.mark.parametrize("name", ["both, widely", "two delays and two dates"])
def test_a_padded_member_shows_the_error_and_roughness_that_it_would_alone(name, paced):
    solver, members = solver_for(*OWN[name], 21.0)
    mesh = dataclasses.replace(fixed_mesh(solver, members, 0.1), slants=np.array([0.25]))
    together = solver.solve(members, mesh, halved=True, profile=True)
    assert (together.profile[Profile.ROUGHNESS] > 0).all()
    for member in range(0, COUNT, 23):
        alone = solver.solve(members.take(np.array([member])), mesh, halved=True, profile=True)
        difference = alone.summary[Row.DIFFERENCE, 0]
        assert together.summary[Row.DIFFERENCE, member] == pytest.approx(difference, rel=1e-3)
        for row in (Profile.DEFECT, Profile.ROUGHNESS):
            assert together.profile[row, member] == pytest.approx(alone.profile[row, 0], rel=1e-3)


def settled_and_full(model, histories, t_end, parameters):
    options = {"parameters": parameters, "t_eval": np.linspace(0, t_end, 101)}
    settled, full = (
        sf.monte_carlo(model, histories, t_end, settle=settle, **options)
        for settle in (True, False)
    )
    assert largest_gap(settled, full) <= 1e-6
    return settled, full


@pytest.mark.parametrize("case", [FIG1, FIG2], ids=["dying", "endemic"])
def test_paced_members_settle(case, paced):
    parameters = {"tau": np.append(spread(3.99, 4.01)[1:], 4)}  # the last has outputs on pulses
    settled, full = settled_and_full(case.model, case.history, 800, parameters)
    assert settled.steps < 0.7 * full.steps
    assert settled.final["I"] == pytest.approx(full.final["I"], rel=0.02, abs=0)


@pytest.mark.parametrize("beta", [0.3, 5], ids=["dying", "endemic"])
def test_padded_members_settle_and_then_finish_their_last_period(beta, paced):
    parameters = {
        "omega": spread(0.5, 3.9),
        "latency": spread(0.3, 0.9, 1),
        "cull": spread(0.3, 1.5, 2),
    }
    settled, full = settled_and_full(Latent(beta=beta), WAVY, 701.3, parameters)
    assert settled.steps < 0.7 * full.steps
    assert settled.final["I"] == pytest.approx(full.final["I"], rel=0.02, abs=0)


@pytest.mark.filterwarnings("ignore:.*undecided:seirs_fast.SeirsWarning")
@pytest.mark.parametrize("width", [0.001, 0.6], ids=["one shape", "padded"])
def test_paced_members_that_settle_do_not_wait_either(width, isa, paced):
    """All share one plan, and so fill several of even the widest blocks."""
    parameters = {
        "mu": spread(0.25, 0.3),
        "omega": spread(1.33, 1.33 + width, 1),
        "latency": spread(0.37, 0.37 + width, 2),
    }
    parameters["mu"][::7] = 0.001  # too slow to settle
    settled, full = settled_and_full(Latent(), {**WAVY, "I": 0.1}, 401.3, parameters)
    assert settled.steps < 0.6 * full.steps
    assert list(settled.outcome) == list(full.outcome)


@pytest.mark.filterwarnings("ignore:.*undecided:seirs_fast.SeirsWarning")
def test_members_that_settle_do_not_wait_for_those_that_do_not(isa):
    thetas = spread(0.1, 0.3)
    thetas[1::3], thetas[::7] = 1, 0.69  # dying, and too near the threshold to settle
    settled, full = settled_and_full(FIG2.model, FIG2.history, 1201, {"theta": thetas})
    assert settled.steps < 0.5 * full.steps
    assert list(settled.outcome) == list(full.outcome)
    assert settled.final["I"] == pytest.approx(full.final["I"], rel=0.02, abs=0)


@pytest.mark.parametrize("rate", [0.03, 0.1, 0.5])
def test_a_drift_of_any_size_under_a_geometric_approach_is_kept(rate, monkeypatch):
    monkeypatch.setattr("seirs_fast.engine.pilot._settling_holds", lambda *args: True)

    ticking = {"pulses": lambda self: [sf.Pulse(lambda x: {}, every=1)]}
    drifts = np.geomspace(1e-12, 1e-6, 200) * np.resize([1, -1], 200)  # several blocks
    model = declare(
        lambda t, x, past: {
            "y": 1e-9 * (x.push - 1e3) - rate * (x.fading - 1),
            "fading": rate * (1 - x.fading),
            "push": 0,
        },
        "y fading push",
        **ticking,
    )
    histories = sf.Histories.constant({"y": 2, "fading": 2, "push": 1e3 + 1e9 * drifts})
    found = sf.monte_carlo(model, histories, 2000)
    assert found.final["y"] == pytest.approx(1 + 2000 * drifts, abs=1e-6)
    assert found.steps < sf.monte_carlo(model, histories, 2000, settle=False).steps


def test_quotients_that_share_a_divisor_or_stand_in_one_keep_their_values():
    def rates(t, x, past):
        total = x.a + x.b
        nested = 1 + x.a / total
        return {"a": x.a / total, "b": x.b / total, "c": x.a / nested + (2 + t) / nested}

    found = sf.monte_carlo(declare(rates, "a b c"), {"a": 1, "b": 3, "c": 0}, 2, tol=1e-10)
    # The shares stay a quarter and three quarters.
    assert finals(found)[:, 0] == pytest.approx([1.5, 4.5, (2.5 + 6) / 1.25], rel=1e-10)
