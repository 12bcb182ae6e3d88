"""Move each number of engine/tuning.py in turn, and show what that does to many ensembles.

    make calibrate                          all of them
    make calibrate NUMBERS="AIM WILD_ERROR"

Steps count those of the pilot and of every refinement. The error is that of the worst member.
"""

import contextlib
import itertools
import sys
import warnings
from unittest import mock

import numpy as np
from cross_check.generator import generate

import seirs_fast as sf
from seirs_fast.engine import tuning
from seirs_fast.engine.solver import Row, Solver

MEMBERS, TOL, GENERATED = 3000, 1e-5, 12
ENOUGH_TO_FORECAST = 20_000
EXAMPLES = ("zhang-teng-fig2", "meng-extinct", "gao-seir-endemic", "zhang-chen-bistable")
MOVE = 1.5


def ensembles():
    """The arguments of monte_carlo."""
    for name in EXAMPLES:
        case = sf.example(name)
        yield case.model, sf.Histories.random(MEMBERS, seed=1), case.t_end / 4, {}
    for case in map(sf.example, EXAMPLES[:2]):
        yield case.model, sf.Histories.random(ENOUGH_TO_FORECAST, seed=1), case.t_end, {}
    # Caps cost many steps whatever the tuning, and would drown the rest.
    cases = (case for case in map(generate, itertools.count()) if not case.has_cap)
    for seed, case in enumerate(itertools.islice(cases, GENERATED)):
        random = np.random.default_rng(seed)
        start = {name: size * random.lognormal(size=MEMBERS) for name, size in case.seeds.items()}
        betas = case.parameters["beta"] * random.lognormal(sigma=0.1, size=MEMBERS)
        options = {"start": start, "parameters": {"beta": betas} if seed % 2 else None}
        yield case.model(), case.past, case.t_end, options


def run(ensemble, tol):
    model, histories, t_end, options = ensemble
    times = t_end * np.linspace(0, 1, 60) ** 2
    return sf.monte_carlo(model, histories, t_end, t_eval=times, tol=tol, threads=1, **options).y


@contextlib.contextmanager
def counting_steps():
    steps, solve = [], Solver.solve

    def counted(*arguments, **options):
        solved = solve(*arguments, **options)
        steps.append(solved.summary[Row.STEPS].sum())
        return solved

    with mock.patch.object(Solver, "solve", counted):
        yield steps


def measure(studies):
    """The geometric mean of the steps, and the worst error over tol."""
    logs, worst = [], 0.0
    for ensemble, truth in studies:
        with counting_steps() as steps:
            errors = np.abs(run(ensemble, TOL) - truth)
        logs.append(np.log(sum(steps) / len(truth)))
        worst = max(worst, (errors / (np.abs(truth).max(axis=2, keepdims=True) + 1e-300)).max())
    return np.exp(np.mean(logs)), worst / TOL


def moved(value):
    if isinstance(value, int):
        return min(round(value / MOVE), value - 1), max(round(value * MOVE), value + 1)
    if 0.5 < value < 2:  # a share or a factor near 1, whose distance from 1 is what matters
        return 1 + (value - 1) / MOVE, 1 + (value - 1) * MOVE
    return value / MOVE, value * MOVE


def main(names):
    warnings.simplefilter("ignore", sf.SeirsWarning)
    studies = [(ensemble, run(ensemble, TOL / 300)) for ensemble in ensembles()]
    steps, worst = measure(studies)
    print(f"As they are: {steps:.0f} steps a member, and an error of {worst:.2f} tol.")
    numbers = [n for n, v in vars(tuning).items() if n.isupper() and not isinstance(v, tuple)]
    for name in names or numbers:
        for value in moved(getattr(tuning, name)):
            with mock.patch.object(tuning, name, value):
                other, error = measure(studies)
            print(f"{name} = {value:.3g}: steps {other / steps - 1:+.1%}, error {error:.2f} tol")


if __name__ == "__main__":
    main(sys.argv[1:])
