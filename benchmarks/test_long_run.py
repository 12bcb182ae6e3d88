"""The cost of an orbit, a branch, a diagram and a Lyapunov exponent."""

import warnings

import numpy as np
import pytest
from long_run_models import MEASLES_START, MackeyGlass, Measles
from report import figure
from workloads import TINY, sized

import seirs_fast as sf

FIG2 = sf.example("zhang-teng-fig2")
DIAGRAMS = {
    "Figure 2, in theta": (FIG2.model, "theta", (0, 1), FIG2.history, 1200),
    "Figure 2, in tau": (FIG2.model, "tau", (2, 8), FIG2.history, 1200),
    "Seasonal measles, to its first doubling": (
        Measles(), "swing", (0, 0.1), MEASLES_START, 100 * 365,
    ),
    "Mackey and Glass, at the peaks": (MackeyGlass(), "tau", (5, 12), {"x": 0.5}, 2000),
}  # fmt: skip


def test_an_orbit_and_its_branch(race, report):
    model, history = FIG2.model, FIG2.history
    seconds = race(
        {
            "orbit": lambda: sf.orbit(model, history).multipliers,
            "branch": lambda: sf.continuation(
                model, "theta", (0.2 * TINY, 1 - 0.7 * TINY), history
            ),
            "run": lambda: sf.simulate(model, history, FIG2.t_end),
        },
        rounds=3,
    )
    report.target(
        "Figure 2's orbit with its multipliers, in simulations",
        seconds["orbit"] / seconds["run"],
        at_most=100,
    )
    report.target("Its branch in theta, likewise", seconds["branch"] / seconds["run"], at_most=3000)


@pytest.mark.parametrize("name", DIAGRAMS)
def test_a_diagram(name, race, report):
    model, parameter, ends, history, t_end = DIAGRAMS[name]
    values = {parameter: np.linspace(*ends, sized(2000, 4))}

    def ensemble():
        with warnings.catch_warnings(action="ignore"):
            sf.monte_carlo(model, history, t_end, parameters=values, threads=1)

    def diagram():
        sf.bifurcation_diagram(model, values, history, t_end, threads=1)

    seconds = race({"diagram": diagram, "ensemble": ensemble}, rounds=2)
    report.target(
        f"A diagram of 2,000 values, over the speed of `monte_carlo`: {name}",
        seconds["ensemble"] / seconds["diagram"],
        at_least=0.5,
    )


def with_jitcdde(t_end):
    """Its compiled module, and a function from a tolerance to the exponent."""
    from jitcdde import jitcdde_lyap, t, y

    then = y(0, t - 17)
    dde = jitcdde_lyap([0.2 * then / (1 + then**10) - 0.1 * y(0)], max_delay=17, verbose=False)
    dde.compile_C(simplify=False)

    def exponent(tol):
        dde.purge_past()
        dde.constant_past([0.5])
        dde.set_integration_parameters(rtol=tol, atol=1e-10)
        with warnings.catch_warnings(action="ignore"):
            dde.step_on_discontinuities()
            # Seldom enough that Python costs it nothing.
            times = np.linspace(dde.t, t_end, 201)[1:]
            rates = np.array([dde.integrate(time)[1][0] for time in times])[40:]
        return rates.mean(), rates.std(ddof=1) / len(rates) ** 0.5

    return exponent


def test_a_lyapunov_exponent(race, report):
    """Over one length of run, the two have the same error from its finite length."""
    t_end, found = sized(400_000, 4000), {}
    theirs = with_jitcdde(t_end)

    def ours():
        result = sf.lyapunov(MackeyGlass(), {"x": 0.5}, t_end)
        found["seirs_fast"] = result.exponents[0], result.errors[0]

    def peer(tol):
        return lambda: found.update({f"JiTCDDE, rtol {tol:g}": theirs(tol)})

    contenders = {f"JiTCDDE, rtol {tol:g}": peer(tol) for tol in (1e-5, 1e-3)}
    seconds = race({"seirs_fast": ours, **contenders}, rounds=2)
    for label, (exponent, error) in found.items():
        assert TINY or exponent == pytest.approx(1 / 197, rel=0.1)
        report.row(
            f"Mackey and Glass's largest Lyapunov exponent, to t = {t_end:,}",
            Solver=label,
            Exponent=f"{exponent:.5f} ± {error:.5f}",
            Seconds=figure(seconds[label]),
        )
    for label in contenders:
        report.target(
            f"That exponent's speed over {label}",
            seconds[label] / seconds["seirs_fast"],
            at_least=10,
        )
