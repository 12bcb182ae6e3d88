import numpy as np
import pytest
from declared import SeasonalSIR, declare
from references import FIG1, FIG2, gap, largest_gap

import seirs_fast as sf

TICK = {"pulses": lambda self: [sf.Pulse(lambda x: {}, every=1)]}


def both(model, histories, t_end, **options):
    times = np.linspace(0, t_end, 173)
    return [
        sf.monte_carlo(model, histories, t_end, t_eval=times, settle=settle, **options)
        for settle in (True, False)
    ]


@pytest.mark.filterwarnings("ignore:.*goes negative:seirs_fast.SeirsWarning")
@pytest.mark.parametrize("name", sf.examples())
def test_settling_stays_within_tol_on_every_example(name):
    case = sf.example(name)
    histories = sf.Histories.scaled(
        case.history, {case.model.compartments[0]: np.linspace(0.8, 1, 5)}
    )
    settled, full = both(case.model, histories, case.t_end * 1.003)
    assert largest_gap(settled, full) <= 1e-6
    assert list(settled.outcome) == list(full.outcome)


def test_settling_saves_steps_and_a_fixed_step_turns_it_off(isa, backend):
    settled, full = both(FIG2.model, sf.Histories.random(100, seed=1), 4000)
    assert settled.steps < full.steps / 10
    assert gap(settled.y, full.y) <= 1e-6
    assert sf.monte_carlo(FIG2.model, FIG2.history, 400, step=4 / 22).steps == 2200


def test_the_mesh_coarsens_after_the_transient():
    steps = np.histogram(sf.simulate(FIG2.model, FIG2.history, 400).t, np.arange(0, 401, 4))[0]
    assert steps[0] > 2 * steps[-1]


def test_a_settled_infection_goes_on_dying_at_its_own_rate():
    settled, full = both(FIG1.model, sf.Histories.random(20, seed=1), 1001)
    assert settled.steps < full.steps / 2
    assert settled.y[:, 2] == pytest.approx(full.y[:, 2], rel=0.02, abs=0)
    assert settled.mean["I"] == pytest.approx(full.mean["I"], rel=0.02, abs=0)


def test_a_delayed_term_shrinks_with_the_periods_that_are_skipped():
    decay, t_end, levels = 0.3, 200.7, np.linspace(1, 2, 600)
    inflow = (20 - decay) * np.exp(-decay * 0.1)
    pulses = {"pulses": lambda self: [sf.Pulse(lambda x: {}, every=1, first=0.25)]}
    model = declare(lambda t, x, past: {"y": inflow * past(0.1).y - 20 * x.y}, **pulses)
    histories = sf.Histories.scaled({"y": lambda u: np.exp(-decay * u)}, {"y": levels})
    settled, full = both(model, histories, t_end)
    assert settled.steps < full.steps / 2
    assert settled.final["y"] == pytest.approx(levels * np.exp(-decay * t_end), rel=1e-3, abs=0)


def test_seasonal_models_and_delays_of_several_periods_settle():
    for model in (
        SeasonalSIR(mu=0.5, gamma=1, beta=5, p=0.1, T=1.5),
        sf.example("gao-seir-endemic").model.replace(omega=4.7),
    ):
        settled, full = both(model, sf.Histories.random(20, seed=1), 2000)
        assert settled.steps < full.steps / 2
        assert gap(settled.y, full.y) <= 1e-6


@pytest.fixture
def unguarded(monkeypatch):
    """The kernel's own test must do, as it has to for a member outside the pilot."""
    monkeypatch.setattr("seirs_fast.engine.pilot._settling_holds", lambda *args: True)


def test_a_tiny_growing_infection_is_not_convergence(unguarded):
    ensemble = sf.monte_carlo(FIG2.model, {"S": 4, "E": 0, "I": 1e-60, "R": 1}, 2000)
    assert ensemble.final["I"][0] > 0.25


def test_an_infection_that_was_large_and_regrows_from_a_trough_is_not_convergence(unguarded):
    model = declare(
        lambda t, x, past: {"s": 1 - x.s, "y": x.y * (60 * (x.s - 1) + 0.05 - x.y)},
        "s y",
        infectious=("y",),
        **TICK,
    )
    assert sf.monte_carlo(model, {"s": 0, "y": 1}, 2000).final["y"][0] == pytest.approx(0.05)


def test_a_pause_near_an_unstable_state_is_not_convergence(unguarded):
    model = declare(
        lambda t, x, past: {"y": 0.2 * x.y * (1 - x.y) * (x.y - 0.5), "z": 1 - x.z}, "y z", **TICK
    )
    assert sf.monte_carlo(model, {"y": 0.5 + 1e-9, "z": 3}, 1500).final["y"][0] == pytest.approx(1)


def test_a_slow_drift_under_a_fast_transient_is_not_convergence(unguarded):
    model = declare(lambda t, x, past: {"y": 1 - x.y + x.z, "z": 1e-8 * (2 - x.z)}, "y z", **TICK)
    assert sf.monte_carlo(model, {"y": 5, "z": 1}, 5000).final["y"][0] == pytest.approx(
        2 + 5e-5, abs=2e-6
    )


def test_a_pending_calendar_pulse_is_not_passed_over(unguarded):
    def pulses(self):
        return [sf.Pulse(lambda x: {}, every=1), sf.Pulse(lambda x: {"y": x.y + 1}, at=[498])]

    ensemble = sf.monte_carlo(
        declare(lambda t, x, past: {"y": 1 - x.y}, pulses=pulses), {"y": 2}, 500
    )
    assert ensemble.final["y"][0] == pytest.approx(1 + np.exp(-2), abs=2e-6)


def test_a_bump_still_travelling_through_a_long_delay_is_not_convergence(unguarded):
    model = declare(lambda t, x, past: {"y": 3 * (1 - x.y) + 2.9 * (past(40).y - 1)}, **TICK)
    settled, full = both(model, {"y": lambda u: 1 + np.exp(-((u + 20.0) ** 2))}, 2000)
    assert gap(settled.y, full.y) <= 1e-6
    assert np.ptp(full.y[0, 0, -50:]) > 1e-4


def test_a_wrong_period_is_caught_by_the_pilot():
    model = declare(lambda t, x, past: {"y": 1 + sf.exp(t - 200) - x.y}, period=1.0)
    assert sf.monte_carlo(model, {"y": 2}, 200).final["y"][0] == pytest.approx(1.5, abs=2e-6)
