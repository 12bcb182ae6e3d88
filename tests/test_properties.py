"""What must hold for any parameters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import FIG2, gap, scale_of
from scipy.integrate import quad

import seirs_fast as sf

delays = st.one_of(st.floats(0.05, 5), st.sampled_from([0, 1e-9, 0.004, 1, 2]))
gao_models = st.builds(
    sf.models.GaoSEIR2008,
    mu=st.floats(0.02, 0.3),
    beta=st.floats(0.1, 4),
    r=st.floats(0.1, 1),
    omega=delays,
    theta=st.floats(0, 1),
    tau=st.one_of(st.floats(0.3, 4), st.just(1.0)),
)
PAST = {"S": lambda u: 0.3 + 0.1 * np.sin(2 * u), "I": 0.02, "R": 0.3}


@given(gao_models, st.floats(0.5, 25), st.sampled_from([1e-3, 1e-6, 1e-8]))
def test_tol_holds_between_the_nodes_too(model, t_end, tol):
    times, fine = np.linspace(0, t_end, 701), sf.simulate(model, PAST, t_end, tol=tol / 1000)
    assert (
        gap(
            sf.simulate(model, PAST, t_end, tol=tol)(times),
            fine(times),
            scale_of(fine) + 1e-14 / tol,
        )
        <= tol
    )


@given(delays, delays, st.floats(0, 1), st.floats(0.3, 4))
def test_a_total_of_one_is_conserved(omega, tau, theta, period):
    model = sf.example("zhang-chen-endemic").model.replace(
        omega=omega, tau=tau, theta=theta, T=period, beta=1
    )
    solution = sf.simulate(model, {"S": 0.3, "I": 0.02}, 20, start="implied")
    assert np.abs(solution.y.sum(axis=0) - 1).max() < 1e-12


@given(gao_models, st.one_of(st.floats(0.1, 9), st.integers(1, 9)), st.floats(0.01, 5))
def test_a_restart_equals_one_run(model, first, second):
    whole = sf.simulate(model, PAST, 15, tol=1e-9)
    parts = PAST
    for t_end in (first, first + second, 15):
        parts = sf.simulate(model, parts, t_end, tol=1e-9)
    assert gap(parts(whole.t), whole(whole.t), scale_of(whole) + 1e-4) < 5e-9


@pytest.mark.parametrize("name", ["zhang-teng-fig2", "xu-yang-endemic", "jiao-cai-li-endemic"])
def test_a_restart_on_a_pulse_fires_it_once(name):
    case = sf.example(name)
    whole = sf.simulate(case.model, case.history, 40, tol=1e-9)
    parts = sf.simulate(
        case.model, sf.simulate(case.model, case.history, 20, tol=1e-9), 40, tol=1e-9
    )
    assert gap(parts(whole.t), whole(whole.t)) < 2e-9
    assert np.count_nonzero(parts.t == 20) == 2


def test_a_restart_with_a_fixed_step_repeats_the_steps():
    whole = sf.simulate(FIG2.model, FIG2.history, 40, step=0.25)
    parts = sf.simulate(
        FIG2.model, sf.simulate(FIG2.model, FIG2.history, 16, step=0.25), 40, step=0.25
    )
    assert gap(parts.y, whole.y) < 1e-14
    assert parts.steps == whole.steps == 160


def test_a_continued_run_may_change_the_model_and_the_start():
    before = sf.simulate(FIG2.model, FIG2.history, 6)
    after = sf.simulate(FIG2.model.replace(theta=1), before, 9, start={"I": 3})
    assert after(6, side="right") == pytest.approx(before(6) * [1, 1, 0, 1] + [0, 0, 3, 0])
    assert after(8, side="right")[0] == 0


@given(gao_models.filter(lambda model: 0.01 < model.omega < 3), st.floats(3, 15))
def test_an_implied_compartment_equals_its_integral_later_on(model, t):
    solution = sf.simulate(model, PAST, 15, tol=1e-9)

    def survivors(u):
        S, _, I, _ = solution(u)
        return model.beta * S * I * np.exp(-model.mu * (t - u))

    pulses = [u for u in np.arange(1, 60) * model.tau if t - model.omega < u < t]
    expected = quad(
        survivors,
        t - model.omega,
        t,
        points=pulses or None,
        epsabs=1e-11,
        limit=200,
        full_output=True,
    )[0]
    assert solution(t)[1] == pytest.approx(expected, abs=1e-8)


@given(gao_models, st.lists(st.floats(0, 12), min_size=1, max_size=9).map(sorted))
def test_asking_for_outputs_changes_nothing(model, times):
    plain, asked = (sf.simulate(model, PAST, 12, t_eval=t_eval) for t_eval in (None, times))
    assert np.array_equal(asked.y, plain(times))
    histories = sf.Histories.random(20, seed=1)
    plain, asked = (sf.monte_carlo(model, histories, 12, t_eval=t_eval) for t_eval in (None, times))
    assert np.array_equal(asked.final["I"], plain.final["I"])
