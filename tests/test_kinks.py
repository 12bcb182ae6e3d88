"""A minimum, maximum or absolute value of the state, against closed forms and SciPy."""

import numpy as np
import pytest
from declared import declare
from references import gap
from scipy.integrate import quad, solve_ivp

import seirs_fast as sf
from seirs_fast.compiler.program import compile_system
from seirs_fast.engine import driver
from seirs_fast.engine.steepness import has_steep_switch
from seirs_fast.equations.model import system_of

N = 8e7


def restarted_at_the_cap(rates, cap, start, times):
    """`rates(y, is_above)` is smooth, and the solver stops wherever y[1] crosses the cap."""
    now, is_above, pieces = 0.0, False, []

    def crossing(t, y):
        return y[1] - cap

    while now < times[-1]:
        crossing.terminal, crossing.direction = True, -1 if is_above else 1
        run = solve_ivp(
            lambda t, y, side=is_above: rates(y, side), (now, times[-1]), start, "DOP853",
            rtol=1e-13, atol=1e-12, events=crossing, dense_output=True, max_step=2,
        )  # fmt: skip
        due = times[(times >= now) & ((times < run.t[-1]) | (run.status == 0))]
        pieces += [run.sol(due)] if len(due) else []
        now, start, is_above = run.t[-1], run.y[:, -1], not is_above
    return np.hstack(pieces)


@pytest.mark.parametrize(("beds", "tol"), [(0.013, 1e-6), (0.05, 1e-4), (0.11, 1e-8)])
def test_a_cap_on_treatment(beds, tol):
    def flows(S, I, R, treated):
        infected, recovered = 0.49 * S * I / N, 0.1 * (I + treated)
        return [R / 400 - infected, infected - recovered, recovered - R / 400]

    model = declare(
        lambda t, x, past: dict(zip("SIR", flows(*x, sf.minimum(x.I, beds * N)), strict=True)),
        "S I R",
        infectious=("I",),
    )
    times = np.linspace(0, 365, 731)
    truth = restarted_at_the_cap(
        lambda y, is_above: flows(*y, beds * N if is_above else y[1]),
        beds * N,
        [N - 1, 1, 0],
        times,
    )
    solution = sf.simulate(model, {"S": N - 1, "I": 1, "R": 0}, 365, t_eval=times, tol=tol)
    assert gap(solution.y, truth) <= solution.error <= tol
    assert solution.steps < 200 / tol**0.25


def test_the_few_members_that_overflow_the_hospitals():
    def flows(beta, S, I, excess):
        infected = beta * S * I / N
        return [-infected, infected - 0.1 * I, 0.001 * I + 0.002 * excess]

    class Deaths(sf.Model):
        compartments, infectious, population = ("S", "I", "D"), ("I",), N
        beta: float = 0.2

        def rates(self, t, x, past):
            excess = sf.maximum(0, x.I - 0.19 * N)
            return dict(zip("SID", flows(self.beta, x.S, x.I, excess), strict=True))

    betas = 0.2 * np.exp(0.05 * np.random.default_rng(1).normal(size=5000))
    times = np.linspace(0, 365, 74)
    ensemble = sf.monte_carlo(
        Deaths(), {"S": N, "I": 1e3, "D": 1}, 365, t_eval=times, parameters={"beta": betas}
    )
    for member in [1408, *np.flatnonzero(ensemble.peak > 0.19 * N)[:5]]:
        truth = restarted_at_the_cap(
            lambda y, is_above, beta=betas[member]: flows(
                beta, *y[:2], is_above * (y[1] - 0.19 * N)
            ),
            0.19 * N,
            [N, 1e3, 1],
            times,
        )
        assert gap(ensemble.y[member], truth) <= 1e-6


def test_errors_at_two_kinks_never_hide_one_another(isa):
    """Each member crosses at its own places in the steps, and both errors then grow alike."""
    model = declare(lambda t, x, past: {"u": 1, "y": x.y * abs(abs(x.u - 3) - 1)}, "u y")
    starts = np.linspace(0, 1, 1500)
    ensemble = sf.monte_carlo(model, sf.Histories.constant({"u": starts, "y": 1}), 5, tol=1e-5)
    exact = np.exp((2 - starts) ** 2 / 2 + 1 + (1 + starts) ** 2 / 2)
    assert ensemble.final["y"] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("depth", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("top", [1.234, 1.5077])
def test_a_cap_that_is_only_grazed_between_two_nodes(depth, top):
    def rates(t, x, past):
        return {"u": 1, "over": sf.maximum(0, depth - (past(1).u - top) ** 2)}

    solution = sf.simulate(declare(rates, "u over"), {"u": lambda u: 1 + u, "over": 0}, 100)
    assert solution(100)[1] == pytest.approx(4 / 3 * depth**1.5, rel=1e-6)


def test_a_kink_under_an_integral():
    def rates(t, x, past):
        return {"u": 1, "y": past.integral(lambda z: sf.maximum(0, z.u - 3), 1)}

    starts = np.linspace(1.05, 2, 200)
    model = declare(rates, "u y")
    ensemble = sf.monte_carlo(model, {"u": 0, "y": 0}, 4, start={"u": starts}, tol=1e-5)
    exact = [quad(lambda s, u=u: (1 + u - s) ** 2 / 2, 0, 1)[0] for u in starts]
    assert ensemble.final["y"] == pytest.approx(exact, rel=1e-5)


def test_a_steep_switch_under_an_integral():
    def rates(t, x, past):
        return {"u": 1, "y": 1 + 0.03 * past.integral(lambda z: sf.tanh((z.u - 3) / 1e-5), 1)}

    starts = np.linspace(1.05, 2, 200)
    model = declare(rates, "u y")
    ensemble = sf.monte_carlo(model, {"u": 0, "y": 0}, 4, start={"u": starts}, tol=1e-4)
    # The integral is -1 until u reaches 3, and takes one unit of time to rise to 1.
    assert ensemble.final["y"] == pytest.approx(4 + 0.03 * (2 * starts - 3), rel=1e-4)


def test_guards_on_a_long_chain_of_stages_are_not_taken_for_grazes():
    def chain(t, x, past):
        flows = [0, *(sf.maximum(stage, 0) for stage in x)]
        return {name: flows[i] - flows[i + 1] for i, name in enumerate("abcdefghi")}

    history = {**dict.fromkeys("abcdefghi", 0), "a": 1}
    solution = sf.simulate(declare(chain, " ".join(history)), history, 20)
    assert solution(8)[-1] == pytest.approx(8**8 * np.exp(-8) / 40320, rel=1e-6)
    assert solution.steps < 20_000


def test_a_guard_that_sits_on_its_kink_costs_no_steps():
    def sirs(total):
        def rates(t, x, past):
            infected = 0.25 * x.S * x.I / total(x)
            return {
                "S": x.R / 100 - infected,
                "I": infected - 0.1 * x.I,
                "R": 0.1 * x.I - x.R / 100,
            }

        return sf.simulate(declare(rates, "S I R"), {"S": 0.99, "I": 0.01, "R": 0}, 1000)

    assert sirs(lambda x: sf.maximum(sum(x), 1)).steps <= 1.2 * sirs(sum).steps


def test_a_guard_that_never_acts_costs_no_steps():
    def sirs(guard):
        def rates(t, x, past):
            infected = 2 * guard(x.S) * guard(x.I)
            return {"S": 0.1 * (1 - x.S) - infected, "I": infected - x.I}

        histories = sf.Histories.constant({"S": np.linspace(0.6, 0.9, 600), "I": 0.01})
        return sf.monte_carlo(declare(rates, "S I", infectious=("I",)), histories, 400)

    assert sirs(lambda value: sf.maximum(value, 0)).steps <= 1.2 * sirs(lambda value: value).steps


def switched_outbreaks(contacts, tols):
    """The true error, its estimate and tol, for each tol."""

    def flows(S, I, R):
        infected = 0.3e-6 * contacts(I) * S * I
        return [R / 300 - infected, infected - 0.1 * I, 0.1 * I - R / 300]

    model = declare(lambda t, x, past: dict(zip("SIR", flows(*x), strict=True)), "S I R")
    times = np.linspace(0, 120, 201)
    truth = solve_ivp(
        lambda t, y: flows(*y), (0, 120), [1e6, 10, 0], "DOP853", times, rtol=1e-12, max_step=0.3
    ).y
    for tol in tols:
        solution = sf.simulate(model, {"S": 1e6, "I": 10, "R": 0}, 120, t_eval=times, tol=tol)
        yield gap(solution.y, truth), solution.error, tol


@pytest.mark.parametrize("level", [5e4, 8e4, 1.5e5])
@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning")
def test_a_steep_smooth_switch(level):
    def contacts(I):
        return 1 - 0.3 / (1 + np.exp((level - I) / 10))

    for error, estimate, tol in switched_outbreaks(contacts, (1e-3, 1e-4, 1e-5, 1e-6)):
        assert error <= estimate <= tol


@pytest.mark.parametrize(
    "switch",
    [
        lambda I: 1 / (1 + np.exp((2e4 - I) / 0.1)),
        lambda I: np.tanh((I - 2e4) / 0.1),
        lambda I: 1 / (1 + (2e4 / I) ** 4000),
    ],
    ids=["logistic", "tanh", "Hill"],
)
@pytest.mark.parametrize("on_the_driver", [False, True])
@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning")
def test_a_steep_switch_that_is_small_beside_the_rate(switch, on_the_driver, monkeypatch):
    monkeypatch.setattr(driver, "is_forced", on_the_driver)
    tols = np.geomspace(1e-5, 1e-7, 9)
    for error, estimate, tol in switched_outbreaks(lambda I: 1 - 1e-3 * switch(I), tols):
        assert error <= tol and estimate <= tol


@pytest.mark.parametrize(
    "switch",
    [
        lambda I, level: 1 / (1 + np.exp((level - I) / 2)),
        lambda I, level: 0.5 + 0.5 * np.tanh((I - level) / 2),
        lambda I, level: 1 / (1 + (level / I) ** 20_000),
        lambda I, level: 0.5 + 0.5 * (I - level) / np.sqrt(4 + (I - level) ** 2),
    ],
    ids=["logistic", "tanh", "Hill", "root"],
)
@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning")
def test_a_steep_switch_that_few_members_reach(switch):
    susceptible = np.random.default_rng(2).normal(8e5, 1e4, 3000)
    largest = np.argsort(susceptible)[::-1][:12]
    # The peak of an SIR outbreak, in the last of those members.
    level = susceptible[largest[-1]] + 1e3 - 1e6 / 3 * (1 + np.log(3e-6 * susceptible[largest[-1]]))

    def flows(S, I):
        return [-0.3e-6 * S * I, 0.3e-6 * S * I - 0.1 * (1 - 0.003 * switch(I, level)) * I]

    model = declare(lambda t, x, past: dict(zip("SI", flows(*x), strict=True)), "S I")
    times, histories = np.linspace(0, 150, 151), sf.Histories.constant({"S": susceptible, "I": 1e3})
    ensemble = sf.monte_carlo(model, histories, 150, t_eval=times)
    for member in largest[:-1:2]:
        truth = solve_ivp(
            lambda t, y: flows(*y), (0, 150), [susceptible[member], 1e3], "DOP853", times,
            rtol=1e-11, max_step=0.5,
        ).y  # fmt: skip
        assert gap(ensemble.y[member], truth) <= 1e-6


@pytest.mark.parametrize(
    "contacts, is_steep",
    [
        (lambda x, past, k: sf.tanh(k * (x.I / 5e4 - 1)), True),
        (lambda x, past, k: sf.tanh(k * (past(7).I / sum(past(7)) / 0.01 - 1)), True),
        (lambda x, past, k: 1 / (1 + sf.exp(k * (1 - (x.I + x.R) / 1e-3))), True),
        (lambda x, past, k: 1 / (1 + 2 ** (k * (1 - x.S * x.I / 1e9))), True),
        (lambda x, past, k: sf.log(1 + sf.exp(k * (x.I / 1e12 - 1))), True),
        (lambda x, past, k: x.I**k / (0.01**k + x.I**k), True),
        (lambda x, past, k: 1 / (1 + (k * (x.I / 300 - 1)) ** 2), True),
        (lambda x, past, k: sf.tanh(k * (x.I - 0.01 * sum(x)) / 1e4), True),
        (lambda x, past, k: sf.exp(-k * x.I), False),
        (lambda x, past, k: sf.exp(-k * x.I / sum(x)), False),
        (lambda x, past, k: 1 / (1 + k * x.I**2), False),
        (lambda x, past, k: 1 / (k * 1e6 - x.R * x.I), False),
        (lambda x, past, k: sf.sqrt(k * x.I), False),
    ],
)
def test_steepness_goes_by_the_numbers_in_any_form_and_units(contacts, is_steep):
    class Switched(sf.Model):
        compartments = ("S", "I", "R")
        k: float = 1.0

        def rates(self, t, x, past):
            infected = contacts(x, past, self.k) * x.S * x.I
            return {"S": -infected, "I": infected - x.I, "R": x.I}

    def is_found(k):
        program = compile_system(system_of(Switched()))
        return has_steep_switch(program, {"k": k}, 0, lambda: np.array([1e6, 10, 0]))

    assert not is_found(4.0)
    assert is_found(100.0) == is_found(np.geomspace(1, 1e5, 500)) == is_steep


@pytest.mark.parametrize(
    "force", [lambda f: 1 - sf.exp(-f), lambda f: f / (1 + f), lambda f: f / (1 + (5 * f) ** 2)]
)
def test_a_saturating_force_is_cleared_without_trying_each_compartment(force):
    def rates(t, x, past):
        infected = force(3 * x.I / sum(x)) * x.S
        return {"S": -infected, "I": infected - x.I, "R": x.I}

    assert not has_steep_switch(
        compile_system(system_of(declare(rates, "S I R"))), {}, 0, pytest.fail
    )


@pytest.mark.parametrize(("power", "is_steep"), [(12, False), (300, True)])
def test_only_a_very_steep_switch_under_an_integral_leaves_the_mesh(power, is_steep):
    def rates(t, x, past):
        return {"y": past.integral(lambda z: 1 / (1 + z.y**power), 1) - x.y}

    program = compile_system(system_of(declare(rates)))
    assert has_steep_switch(program, {}, 0, pytest.fail)
    assert has_steep_switch(program, {}, 0, pytest.fail, in_integrals=True) == is_steep


def test_dividing_by_a_constant_total_is_not_taken_for_a_switch():
    def steps(total):
        def rates(t, x, past):
            infected = 0.6 * x.S * x.I / total(x)
            return {
                "S": x.R / 100 - infected,
                "E": infected - 0.7 * x.E,
                "I": 0.7 * x.E - 0.25 * x.I,
                "R": 0.25 * x.I - x.R / 100,
            }

        seeds = np.geomspace(1e-4, 1e-3, 600)
        histories = sf.Histories.constant({"S": 1 - seeds, "E": 0, "I": seeds, "R": 0})
        model = declare(rates, "S E I R", infectious=("E", "I"))
        return sf.monte_carlo(model, histories, 3000, settle=False).steps

    assert steps(sum) <= 1.2 * steps(lambda x: 1)
