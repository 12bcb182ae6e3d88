"""Ordinary studies at our defaults, against a C loop written for each one."""

import dataclasses
import functools
import statistics

import numpy as np
import pytest
from peers import with_expert_loop
from report import figure
from studies import STUDIES, CappedSIRS, ImmuneSIRS, Measles, PowerSIRS, ShiftedSIRS
from workloads import ERROR_GOAL, TINY, sized

import seirs_fast as sf
from seirs_fast.compiler import building
from seirs_fast.engine import machine

pytestmark = pytest.mark.filterwarnings("ignore::seirs_fast.SeirsWarning")
TUNED_MEMBERS = sized(1024, 64)


def on_the_tape(run):
    machine.use_native = False
    try:
        return run()
    finally:
        machine.use_native = True


def error_of(study, solve):
    """Ours at the end, against the expert's loop on a fine mesh."""
    truth, scale = study.truth(solve, TUNED_MEMBERS)
    ends = np.transpose(list(study.run().final.values()))[:TUNED_MEMBERS]
    return (np.abs(ends - truth[:, -1]) / scale[:, 0]).max()


def test_ten_studies(race, report, tmp_path):
    contenders, steps, errors = {}, {}, {}
    for index, study in enumerate(STUDIES):
        parameters = study.expert_parameters()
        loops = [
            with_expert_loop.solver(
                study.equations, *parameters, lanes, tmp_path / f"{index}-{lanes}"
            )
            for lanes in with_expert_loop.LANES[: sized(2, 1)]
        ]
        in_leg = study.fewest_steps(loops[0], ERROR_GOAL, TUNED_MEMBERS)
        steps[study] = study.run().steps, in_leg * study.equations.legs_in_period * study.periods
        # With periods of their own, our members end at one time and the loop's do not.
        errors[study] = None if "tau" in study.own else error_of(study, loops[0])
        contenders[study, "ours"] = study.run
        contenders[study, "tape"] = functools.partial(on_the_tape, study.run)
        for lanes, loop in enumerate(loops):
            contenders[study, lanes] = functools.partial(study.run_expert, loop, in_leg)
    assert max(filter(None, errors.values())) <= ERROR_GOAL
    building.wait()

    seconds, speeds = race(contenders, rounds=4), {"ours": [], "tape": []}
    for study in STUDIES:
        expert = min(seconds.get((study, lanes), np.inf) for lanes in range(2))
        for who, ratios in speeds.items():
            ratios.append(expert / seconds[study, who])
        report.row(
            "Ten studies: our speed over the expert's loop",
            Study=study.name,
            Members=f"{len(study.starts):,}",
            Periods=study.periods,
            Our_steps=f"{steps[study][0]:,.0f}",
            Its_steps=f"{steps[study][1]:,}",
            Compiled=f"{speeds['ours'][-1]:.2f}",
            On_the_tape=f"{speeds['tape'][-1]:.2f}",
        )
    means = {who: statistics.geometric_mean(ratios) for who, ratios in speeds.items()}
    report.target(
        "Ten studies: geometric mean over the expert's loop", means["ours"], at_least=1.25
    )
    report.target(
        "Ten studies: the slowest over the expert's loop", min(speeds["ours"]), at_least=0.7
    )
    report.row(
        "Other ratios",
        Measure="Ten studies on the tape: geometric mean",
        Measured=figure(means["tape"]),
    )


def test_variants_of_a_declared_model(race, report):
    plain = dataclasses.replace(STUDIES[6], members=2**14)
    delays, periods = {"tau": (0.2, 0.3)}, {"T": (0.8, 1.2)}
    changes = {
        "None": {},
        "beta for each member": {"ranges": {"beta": (8, 10)}},
        "The delay for each member": {"ranges": delays},
        "The period for each member": {"ranges": periods},
        "Both for each member": {"ranges": delays | periods},
        "A second delay": {"model": ImmuneSIRS()},
        "Two delays and the period for each member": {
            "model": ImmuneSIRS(),
            "ranges": delays | periods | {"immunity": (2, 3)},
        },
        "A season whose phase is each member's own": {
            "model": ShiftedSIRS(),
            "ranges": {"phase": (0, 0.3)},
        },
        "I to the power 1.02 in the incidence": {"model": PowerSIRS()},
        "A cap on treatment, which the members cross": {"model": CappedSIRS()},
    }
    runs = {name: dataclasses.replace(plain, **change).run for name, change in changes.items()}
    for run in runs.values():
        assert run().error <= ERROR_GOAL
    building.wait()
    seconds = race(runs, rounds=3)
    for name in list(runs)[1:]:
        report.row(
            "The declared SIRS with one change, 16,384 members",
            Change=name,
            Cost_over_the_plain_one=figure(seconds[name] / seconds["None"]),
        )


def test_chaos_against_a_regular_cycle(race, report):
    generator, count = np.random.default_rng(0), sized(32, 2)
    histories = sf.Histories.constant(
        {
            "S": generator.uniform(0.05, 0.06, count),
            "E": 3e-4,
            "I": generator.uniform(5e-5, 2e-4, count),
            "R": 0.94,
        }
    )
    runs = {
        swing: functools.partial(
            sf.monte_carlo, Measles(swing=swing), histories, sized(50, 3), tol=1e-4, threads=1
        )
        for swing in (0.2, 0.26)
    }
    assert TINY or runs[0.2]().error <= 1e-4 < runs[0.26]().error
    seconds = race(runs, rounds=3)
    report.target(
        "A chaotic ensemble: cost over a regular one", seconds[0.26] / seconds[0.2], at_most=20
    )


def test_a_summary_of_many_output_times(race, report):
    study = dataclasses.replace(STUDIES[0], members=1024)
    times = np.linspace(0, study.pulse_times[-1], sized(10_000))
    runs = {
        keep: functools.partial(study.run, t_eval=times, keep=keep)
        for keep in ("members", "summary")
    }
    seconds = race(runs, rounds=3)
    report.row(
        "Other ratios",
        Measure='`keep="summary"` at 10,000 output times: cost over keeping the members',
        Measured=figure(seconds["summary"] / seconds["members"]),
    )
