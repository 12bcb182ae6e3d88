"""A large ensemble's mesh is slanted and stretched, and still meets tol."""

import dataclasses
import math

import numpy as np
import pytest
from declared import PulsedSIR, declare
from references import FIG2, TRAJECTORIES, error_against, gap, history_of, model_of, options_of
from scipy.special import erf
from twin import method_of_steps, zhang_teng

import seirs_fast as sf
from seirs_fast.engine import trimming, tuning
from seirs_fast.engine.solver import Solver

pytestmark = pytest.mark.filterwarnings("ignore:.*starts at:seirs_fast.SeirsWarning")
COUNT = 3000


def change_meshes(monkeypatch, change):
    solve = Solver.solve
    monkeypatch.setattr(
        Solver,
        "solve",
        lambda solver, members, mesh, **options: solve(solver, members, change(mesh), **options),
    )


def slant_all(monkeypatch, slant=0.5):
    change_meshes(
        monkeypatch,
        lambda mesh: dataclasses.replace(mesh, slants=np.full(len(mesh.zone_steps), slant)),
    )


@pytest.mark.parametrize(
    "name", ["gao-seir-irrational-delay", "meng-two-delays", "xu-yang-uniform", "xu-yang-gamma"]
)
def test_slanted_steps_read_every_kind_of_delay(name, monkeypatch):
    slant_all(monkeypatch)
    case = TRAJECTORIES[name]
    found = sf.monte_carlo(model_of(case), history_of(case), case["t"][-1], **options_of(case))
    assert error_against(case, found.y[0]) <= 1e-6


def test_paced_lanes_take_slanted_steps(monkeypatch, isa):
    class Lagging(sf.Model):
        compartments, period = ("y",), 2.0
        delay: float = 1.0

        def rates(self, t, x, past):
            return {"y": past(self.delay).y}

    slant_all(monkeypatch)
    delays, times = np.linspace(0.95, 1.05, 300), np.linspace(0, 3.7, 38)
    found = sf.monte_carlo(
        Lagging(), {"y": 1}, 3.7, parameters={"delay": delays}, t_eval=times, step=0.02
    )
    ages = [np.maximum(times - (k - 1) * delays[:, None], 0) for k in range(6)]
    assert gap(found.y[:, 0], sum(age**k / math.factorial(k) for k, age in enumerate(ages))) < 1e-8


@pytest.mark.parametrize("own_periods", [False, True])
def test_a_shaped_mesh_meets_tol_in_fewer_steps(own_periods, monkeypatch):
    random, times = np.random.default_rng(0), np.linspace(0, 60, 173)
    starts = [2, 1, 2, 0.5] * random.uniform(0.5, 1, (COUNT, 4))
    periods = random.uniform(3.9, 4.1, COUNT) if own_periods else np.full(COUNT, 4.0)

    def run():
        histories = sf.Histories.constant(dict(zip("SEIR", starts.T, strict=True)))
        parameters = {"tau": periods} if own_periods else None
        return sf.monte_carlo(FIG2.model, histories, 60, parameters=parameters, t_eval=times)

    plain = run()
    monkeypatch.setattr(tuning, "WORTH_SHAPING", 0)
    shaped = run()
    assert shaped.steps < 0.95 * plain.steps
    for member in np.unique([starts.argmin(axis=0), starts.argmax(axis=0)]):
        model, start = FIG2.model.replace(tau=periods[member]), starts[member]
        truth = zhang_teng(model, lambda u, start=start: start, 60)
        assert gap(shaped.y[member], truth(times)) <= 1e-6


def test_an_explored_forcing_gets_long_steps_and_keeps_its_brief_event():
    model = declare(lambda t, x, past: {"y": sf.exp(-(((t - 71.3) / 0.02) ** 2)) + 1e-4 * t})
    levels = np.linspace(0.5, 1, COUNT)
    found = sf.monte_carlo(model, sf.Histories.constant({"y": levels}), 100)
    assert found.final["y"] == pytest.approx(levels + 0.5 + 0.02 * math.sqrt(math.pi), rel=1e-6)
    assert found.steps < tuning.FREE_WINDOWS * tuning.FIRST_STEPS_IF_FORCED / 2


def test_steps_grow_as_outbreaks_fade_but_not_for_the_one_that_stays(monkeypatch):
    monkeypatch.setattr(tuning, "WORTH_SHAPING", 0)
    random, times, odd = np.random.default_rng(1), np.linspace(0, 240, 331), 1234
    gammas = random.uniform(3, 5, COUNT)
    betas = gammas * random.uniform(1.0, 1.15, COUNT)
    betas[odd], gammas[odd] = 5, 3.1  # neither is extreme, so the pilot lacks this member
    model, start = PulsedSIR(mu=0.3, p=0.2, T=2), [0.9, 0.1]

    def run():
        history, parameters = dict(zip("SI", start, strict=True)), {"beta": betas, "gamma": gammas}
        return sf.monte_carlo(
            model, history, 240, parameters=parameters, t_eval=times, settle=False
        )

    tapered = run()
    monkeypatch.setattr(trimming, "_tapered", lambda pilot, best: best)
    assert tapered.steps < 0.9 * run().steps
    assert np.flatnonzero(tapered.outcome == "persistent").tolist() == [odd]
    pulses = [(time, lambda y: [0.8 * y[0], y[1]]) for time in range(2, 240, 2)]
    for member in (odd, betas.argmax(), gammas.argmin()):

        def rates(t, y, beta=betas[member], gamma=gammas[member]):
            return [0.3 * (1 - y[0]) - beta * y[0] * y[1], (beta * y[0] - gamma - 0.3) * y[1]]

        truth = method_of_steps(rates, None, start, 240, pulses=pulses)
        assert gap(tapered.y[member], truth(times)) <= 1e-6


def test_own_periods_with_one_delay_meet_tol_where_their_steps_are_rounded():
    periods, times = np.linspace(2.6, 5.5, COUNT), np.linspace(0, 40, 97)
    history = dict(zip("SEIR", start := [2, 1, 2, 0.5], strict=True))
    found = sf.monte_carlo(FIG2.model, history, 40, parameters={"tau": periods}, t_eval=times)
    for member in range(0, COUNT, 499):
        truth = zhang_teng(FIG2.model.replace(tau=periods[member]), lambda u: start, 40)
        assert gap(found.y[member], truth(times)) <= 1e-6


class Yearly(sf.Model):
    """An outbreak of a few weeks, in days, under yearly seasons and pulses."""

    compartments, infectious, period = ("S", "I"), ("I",), 365.0
    beta: float = 1.2

    def rates(self, t, x, past):
        infected = self.beta * (1 + 0.1 * np.cos(2 * np.pi * t / 365)) * x.S * x.I
        return {
            "S": 0.01 * (1 - x.S) - infected,
            "I": infected - 0.2 * x.I - 0.05 * past(2.5).I * x.I,
        }

    def pulses(self):
        return [sf.Pulse(lambda x: {"S": 0.9 * x.S}, every=365)]


def test_a_run_of_few_periods_takes_short_steps_only_during_its_outbreak(monkeypatch):
    seeds, times = np.geomspace(1e-5, 1e-4, 600), np.linspace(0, 800, 161)

    def run():
        return sf.monte_carlo(Yearly(), {"S": 1, "I": 0}, 800, start={"I": seeds}, t_eval=times)

    def rates(t, y, old):
        infected = 1.2 * (1 + 0.1 * np.cos(2 * np.pi * t / 365)) * y[0] * y[1]
        return [0.01 * (1 - y[0]) - infected, infected - (0.2 + 0.05 * old[1]) * y[1]]

    found, pulses = run(), [(time, lambda y: y * [0.9, 1]) for time in (365, 730)]
    for member in (0, 333):
        solution = method_of_steps(rates, lambda t: [1, 0], [1, seeds[member]], 800, [2.5], pulses)
        exact = np.transpose([solution(time) for time in times])
        assert (np.abs(found.y[member] - exact).max(axis=1) <= 1e-6 * exact.max(axis=1)).all()
    monkeypatch.setattr(tuning, "FEW_PERIODS", 0)
    assert found.steps < 0.7 * run().steps


@pytest.mark.parametrize("t_start", [0, 0.3, -1.7])
@pytest.mark.parametrize("t_end", [2, 7, 7.6])
def test_the_closing_period_is_whole_however_many_windows_it_has(t_start, t_end, monkeypatch):
    model = declare(lambda t, x, past: {"y": 2 * np.pi * np.cos(2 * np.pi * t) + 1}, period=1.0)
    change_meshes(monkeypatch, lambda mesh: dataclasses.replace(mesh, parts=8))
    start = 3 + t_start + np.sin(2 * np.pi * t_start)
    found = sf.monte_carlo(model, {"y": start}, t_end, t_start=t_start, step=0.004)
    closing = np.linspace(math.floor(t_end) - 1, t_end, 200_001)
    exact = 3 + closing + np.sin(2 * np.pi * closing)
    assert found.mean["y"] == pytest.approx(3 + math.floor(t_end) - 0.5, abs=1e-7)
    assert found.minimum["y"] == pytest.approx(exact.min(), abs=1e-7)
    assert found.maximum["y"] == pytest.approx(exact.max(), abs=1e-7)


def test_outcomes_are_read_once_a_period_however_many_windows_it_has(monkeypatch):
    class Seasonal(sf.Model):
        """Within each period the infection rises and falls far more than over the whole run."""

        compartments, infectious, period = ("I",), ("I",), 1.0
        growth: float = 0.0

        def rates(self, t, x, past):
            return {"I": (self.growth + 30 * np.cos(2 * np.pi * t) - x.I) * x.I}

    change_meshes(monkeypatch, lambda mesh: dataclasses.replace(mesh, parts=8))
    growths = {"growth": np.repeat([-3, 3], 20)}
    found = sf.monte_carlo(Seasonal(), {"I": 0.1}, 8.3, parameters=growths, step=0.005)
    assert found.outcome.tolist() == ["extinct"] * 20 + ["persistent"] * 20


def test_steps_are_short_only_until_a_one_off_event_and_its_echo_are_over():
    class Gathering(sf.Model):
        compartments = ("y", "z")

        def rates(self, t, x, past):
            return {"y": sf.exp(-((t - 20) ** 2) / 4), "z": past(100).y}

    times = np.append(np.linspace(115, 125, 21), 3000)
    found = sf.monte_carlo(
        Gathering(), {"y": 0, "z": 0}, 3000, start={"z": np.linspace(0, 1, 600)}, t_eval=times
    )
    u = (times - 120) / 2
    exact = 2 * np.sqrt(np.pi) * u * (1 + erf(u)) + 2 * np.exp(-(u**2))
    assert gap(found.y[0, 1], exact) < 1e-6 * exact[-1]
    assert found.steps < 3000 / 2  # the event itself needs steps below 2
