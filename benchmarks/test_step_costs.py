"""What a member-step costs: by model, by kind of input, and by instruction set."""

import functools

import numpy as np
import pytest
from declared import WaningSIR
from references import TRAJECTORIES, error_against, history_of, model_of, options_of
from report import figure
from workloads import sized

import seirs_fast as sf
from seirs_fast.engine import machine

pytestmark = pytest.mark.filterwarnings("ignore:.*starts at:seirs_fast.SeirsWarning")
FIG2 = sf.example("zhang-teng-fig2")
MEMBERS = sized(2**14)
FACTORS = np.random.default_rng(0).uniform(0.5, 1, MEMBERS)


def costs(race, runs):
    """Nanoseconds for each member-step, with all that surrounds the steps counted."""
    steps = {label: (ensemble := run()).steps * len(ensemble) for label, run in runs.items()}
    return {label: 1e9 * seconds / steps[label] for label, seconds in race(runs, rounds=5).items()}


def unsettled(model=FIG2.model, histories=None, t_end=400, **options):
    histories = histories or sf.Histories.scaled(FIG2.history, {"I": FACTORS})
    return functools.partial(
        sf.monte_carlo, model, histories, t_end, settle=False, threads=1, **options
    )


def with_machine(monkeypatch, run, **settings):
    def patched():
        with monkeypatch.context() as patch:
            for name, value in settings.items():
                patch.setattr(machine, name, value)
            return run()

    return patched


def test_workloads_c_to_f(race, report, monkeypatch):
    names = {
        "A": "zhang-teng-first-pulse-later",
        "C": "zhang-chen",
        "D": "xu-yang-uniform",
        "E": "jiao-cai-li",
    }
    runs, errors = {}, {}
    for workload, name in names.items():
        case = TRAJECTORIES[name]
        model, history, label = model_of(case), history_of(case), f"{workload}: {case['model']}"
        histories = sf.Histories.scaled(
            history, {model.compartments[0]: np.append(1, 0.8 + FACTORS[1:] / 5)}
        )
        runs[label] = unsettled(
            model, histories, 400 if workload != "E" else 200, start=case["start"]
        )
        errors[label] = error_against(case, runs[label](**options_of(case)).y[0])
    first = next(iter(runs))
    runs["F: the same as A, on the tape"] = with_machine(monkeypatch, runs[first], use_native=False)
    errors["F: the same as A, on the tape"] = errors[first]
    assert max(errors.values()) <= 1e-6
    found = costs(race, runs)
    for label, cost in found.items():
        report.row(
            "Cost of a step, at the default tol",
            Workload=label,
            Error=f"{errors[label]:.1e}",
            Nanoseconds_a_member_step=figure(cost),
        )
        if label != first:
            report.target(
                f"{label[0]}: cost of a member-step over A's",
                cost / found[first],
                at_most={"D": 5, "F": 4}.get(label[0], 3),
            )


def test_kinds_of_input(race, report):
    found = costs(
        race,
        {
            "scaled": unsettled(),
            "random": unsettled(histories=sf.Histories.random(MEMBERS, seed=1)),
            "rates": unsettled(parameters={"beta": 0.5 + FACTORS / 5, "gamma": FACTORS / 5}),
            "declared": unsettled(WaningSIR(), sf.Histories.random(MEMBERS // 4, seed=1)),
        },
    )
    report.target(
        "Random histories: cost of a member-step over scaled ones",
        found["random"] / found["scaled"],
        at_most=1.5,
    )
    report.target(
        "Per-member rates: cost of a member-step over shared ones",
        found["rates"] / found["scaled"],
        at_most=1.25,
    )
    report.row(
        "Other ratios",
        Measure="A declared SIR with random histories: cost of a member-step over A's",
        Measured=figure(found["declared"] / found["scaled"]),
    )


def test_decay_through_the_subnormal_range(race, report):
    histories = sf.Histories.scaled(FIG2.history, {"I": FACTORS[: MEMBERS // 16]})
    dying = unsettled(sf.example("zhang-teng-fig1").model, histories, 8000, step=4 / 22)
    assert dying().final["I"].max() < 1e-300
    found = costs(
        race, {"dying": dying, "endemic": unsettled(histories=histories, t_end=8000, step=4 / 22)}
    )
    report.target(
        "Decay through the subnormals: cost of a step over an endemic one",
        found["dying"] / found["endemic"],
        at_most=1,
    )


def test_each_instruction_set(race, report, monkeypatch):
    runs = {
        name: with_machine(monkeypatch, unsettled(step=4 / 22), isa=index)
        for index, name in enumerate(machine.AVAILABLE)
    }
    for name, cost in costs(race, runs).items():
        report.row(
            "Instruction sets, workload A at step=4/22",
            Instruction_set=name,
            Nanoseconds_a_member_step=figure(cost),
        )
