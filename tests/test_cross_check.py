"""A few of the generated models. `make cross-check` runs thousands."""

import numpy as np
import pytest
from cross_check.compare import check_ensemble, findings
from cross_check.generator import generate
from cross_check.reference import Reference
from references import gap
from scipy.stats import lognorm
from twin import method_of_steps

import seirs_fast as sf


@pytest.mark.parametrize("seed", [1, 5, 8, 12, 13, 28, 29, 36])
def test_a_generated_model_agrees_with_the_independent_solver(seed):
    compared = [finding for finding in findings(seed) if finding.size is not None]
    assert len(compared) > 1
    assert max(compared, key=lambda finding: finding.size).size <= 1


@pytest.mark.parametrize("seed", [50171, 60173])
def test_tol_holds_where_a_latent_period_lies_between_the_steps_of_a_run_and_its_twin(seed):
    assert "fixed_latency" in generate(seed).traits
    assert next(findings(seed)).size <= 1


def test_the_independent_solver_agrees_with_scipy():
    case = generate(4)
    assert {"fixed_latency", "pulses"} <= set(case.traits)
    end = 2.5 * case.every

    def evaluate(texts, y, others):
        names = {**case.parameters, **dict(zip(case.names, y, strict=True)), **others}
        return [eval(texts.get(name, name), names) for name in case.names]

    def rates(t, y, old):
        return evaluate(case.rates, y, {f"{n}_0": v for n, v in zip(case.names, old, strict=True)})

    past = list(case.past.values())
    start = [case.past[name] + case.seeds.get(name, 0) for name in case.names]
    pulses = [(case.every * k, lambda y: evaluate(case.pulse, y, {})) for k in (1, 2)]
    truth = method_of_steps(rates, lambda u: past, start, end, case.delays[:1], pulses)
    times = np.linspace(0, end, 42)[1:]
    assert gap(Reference(case).run(times).values, truth(times)) < 1e-9


def test_members_at_the_far_end_of_a_parameter_meet_tol():
    """Here the errors of the highest contact rates are several times those of nearly all others."""
    case = generate(800060)
    random = np.random.default_rng([800060, 1])
    found = list(check_ensemble(case, case.model(), Reference(case), random))
    assert max(finding.size for finding in found) <= 1


def test_the_member_furthest_out_in_a_distribution_meets_tol():
    case, tol = generate(930257), 1e-5
    times, seeds = np.linspace(0, case.t_end, 97), {k: v / 10 for k, v in case.seeds.items()}
    ensemble = sf.monte_carlo(
        case.model(), case.past, case.t_end, t_eval=times, tol=tol,
        parameters={"beta": lognorm(0.12, scale=case.parameters["beta"])},
        start={name: np.full(600, seed) for name, seed in seeds.items()},
    )  # fmt: skip
    betas = ensemble.parameters["beta"]
    exact = Reference(case).run(times, rtol=1e-10, changes={"beta": betas.max()}, seeds=seeds)
    assert (np.abs(ensemble.y[betas.argmax()] - exact.values) <= tol * exact.scales).all()
