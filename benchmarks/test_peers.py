"""Workloads A and B against every peer, each at the cheapest setting that meets the error goal."""

import dataclasses
import functools
import os
import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import ours
import pytest
from peers import with_desolve, with_jax, with_jitcdde, with_numba, with_scipy
from report import figure
from workloads import ERROR_GOAL, MEASURED_MEMBERS, TINY, A, B, Seconds, sized

OURS, UNSETTLED, OUTPUTS = "seirs_fast", "seirs_fast, settle=False", "seirs_fast, with t_eval"
VECTORISED, SCALAR, DESOLVE = "Numba, vectorised", "Numba, scalar", "R deSolve"
BORROWING = "Numba, vectorised, with our matched lags"


@dataclasses.dataclass
class Contender:
    solve: Callable  # (factors, setting) -> values [member, time, compartment]
    members: int  # the batch at which it is quickest
    settings: Sequence  # the cheapest first
    timed: Callable | None = None  # if not `solve`

    def run(self, factors, setting):
        result = (self.timed or self.solve)(factors, setting)
        return Seconds(self.solve.seconds) if hasattr(self.solve, "seconds") else result


def contenders(workload, folder):
    def package(members, settings, **options):
        def solve(factors, tol):
            return ours.run(workload, factors, True, tol=tol, **options).y.transpose(0, 2, 1)

        return Contender(
            solve,
            sized(members),
            settings,
            lambda factors, tol: ours.run(workload, factors, tol=tol, **options),
        )

    if workload is A:
        tols, steps = (
            [3e-5, 1e-5, 4e-6, 3e-6, 2.7e-6, 2.4e-6, 2e-6, 1e-6, 1e-7],
            [12, 18, 21, 22, 23, 40],
        )
        found = {OURS: package(2**16, tols), UNSETTLED: package(2**16, tols, settle=False)}
        batches, adaptive = (
            (4096, 2048, 256),
            ([40, 56, 58, 64, 100], [1e-5, 5e-6, 3e-6, 3e-7], [1e-6, 3e-7, 2e-7, 1e-7, 2e-8]),
        )
    else:
        tols, steps = [1e-3, 3e-4, 2e-4, 1e-4, 6e-5, 1e-5], [6, 8, 9, 10, 11, 16]
        found = {OURS: package(2**14, tols)}
        borrowing = with_numba.vectorised(workload, matched=True)
        found[BORROWING] = Contender(borrowing, sized(1024, 64), [2, 3, 4, 6])
        batches, adaptive = (
            (1024, 128, 256),
            ([1e-8, 1e-9, 3e-10, 1e-10, 1e-11], [1e-2, 1e-5], [1e-9, 1e-10, 3e-11, 1e-11, 1e-12]),
        )
    found |= {
        OUTPUTS: dataclasses.replace(found[OURS], timed=None),
        VECTORISED: Contender(with_numba.vectorised(workload), sized(batches[0], 64), steps),
        "JAX": Contender(with_jax.solver(workload), sized(batches[2], 2), steps),
        SCALAR: Contender(with_numba.scalar(workload), sized(batches[1], 2), steps),
        "JiTCDDE": Contender(with_jitcdde.solver(workload), sized(4, 1), adaptive[0]),
        "SciPy": Contender(with_scipy.solver(workload), 1, adaptive[1]),
    }
    if with_desolve.is_installed():
        found[DESOLVE] = Contender(with_desolve.solver(workload, folder), sized(32, 2), adaptive[2])
    else:
        warnings.warn(
            "deSolve is skipped: install R and it (Debian: r-cran-desolve, r-base-dev).",
            stacklevel=1,
        )
    return found


def work_and_precision(workload, contender, error_on):
    """(setting, error, members per second) for each setting."""
    factors = workload.factors(contender.members)
    for setting in contender.settings[-1:] if TINY else contender.settings:
        began = time.perf_counter()
        values = contender.solve(factors, setting)
        seconds = getattr(contender.solve, "seconds", time.perf_counter() - began)
        error = error_on(workload, values)
        del values
        # The first run may have compiled, and ours has made outputs that are not to be timed.
        # The solvers of a few members at a time do neither, and are too slow to run twice.
        if contender.members > MEASURED_MEMBERS:
            began = time.perf_counter()
            result = contender.run(factors, setting)
            seconds = result if isinstance(result, Seconds) else time.perf_counter() - began
        yield setting, error, contender.members / seconds


@pytest.fixture
def one_core():
    """JAX would otherwise spread over the cores."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    yield
    os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize("workload", [A, B], ids="AB")
def test_against_every_peer_at_equal_error(workload, race, report, error_on, tmp_path, one_core):
    field, chosen = contenders(workload, tmp_path), {}
    for label, contender in field.items():
        if label == OUTPUTS:
            chosen[label] = chosen[OURS]
            continue
        points = list(work_and_precision(workload, contender, error_on))
        passing = [point for point in points if point[1] <= ERROR_GOAL]
        chosen[label] = (passing[0] if passing else min(points, key=lambda point: point[1]))[:2]
        if workload is A:
            report.curves.setdefault(workload.name, {})[label] = [point[1:] for point in points]
    assert chosen[OURS][1] <= ERROR_GOAL
    assert max(error for _, error in chosen.values()) < 100 * ERROR_GOAL

    runs = {
        label: functools.partial(c.run, workload.factors(c.members), chosen[label][0])
        for label, c in field.items()
    }
    speeds = {
        label: field[label].members / seconds for label, seconds in race(runs, rounds=7).items()
    }
    for label in sorted(speeds, key=speeds.get, reverse=True):
        setting, error = chosen[label]
        report.row(
            f"Workload {workload.name}",
            Solver=label,
            Setting=f"{setting * workload.legs_in_period} steps a period"
            if isinstance(setting, int)
            else f"tol {setting:g}",
            Error=f"{error:.1e}",
            Members_a_second=figure(speeds[label]),
            Our_lead=figure(speeds[OURS] / speeds[label]),
        )
    report.target(
        f"{workload.name}: speed over vectorised Numba",
        speeds[OURS] / speeds[VECTORISED],
        at_least=3.5 if workload is A else 0.8,
    )
    if workload is A:
        report.target(
            "A, settle=False: speed over vectorised Numba",
            speeds[UNSETTLED] / speeds[VECTORISED],
            at_least=1.3,
        )
    else:
        others = [speeds[label] for label in set(speeds) - {OURS, OUTPUTS, VECTORISED, BORROWING}]
        report.target("B: speed over the best other peer", speeds[OURS] / max(others), at_least=1)


def test_the_same_steps_as_vectorised_numba(race, report, error_on):
    numba, few, many = with_numba.vectorised(A), A.factors(sized(4096, 64)), A.factors(sized(2**16))
    error = error_on(A, ours.run(A, few, True, step=4 / 22).y.transpose(0, 2, 1))
    assert error == pytest.approx(error_on(A, numba(few, 22)), rel=1e-3)
    runs = {
        threads: functools.partial(ours.run, A, many, step=4 / 22, threads=threads)
        for threads in (1, 2)
    }
    seconds = race(
        {**runs, "numba": lambda: [len(numba(few, 22)) for _ in range(len(many) // len(few))]},
        rounds=15,
    )
    report.target(
        "A, step=4/22: speed over vectorised Numba", seconds["numba"] / seconds[1], at_least=0.65
    )
    report.target("A, step=4/22: two threads over one", seconds[1] / seconds[2], at_least=1.7)


def test_delays_of_their_own_against_scalar_numba(race, report, error_on):
    """Numba runs A itself: a period of its own for each member would cost it no more."""
    numba, factors = with_numba.scalar(A), A.factors(sized(8192))
    periods = 4 * (1 + np.random.default_rng(1).uniform(-0.1, 0.1, len(factors)))
    periods[:MEASURED_MEMBERS] = 4 * (1 + 1e-13 * np.arange(MEASURED_MEMBERS))
    own = functools.partial(ours.run, A, factors, parameters={"tau": periods})
    # The measured members keep A's period but for rounding, so that A's reference applies.
    for tol in (5e-6, 4e-6, 3.5e-6, 2.7e-6, 2e-6):  # the cheapest first
        error = error_on(A, own(t_eval=A.times * (1 - 1e-12), tol=tol).y.transpose(0, 2, 1))
        if error <= ERROR_GOAL:
            break
    assert error <= ERROR_GOAL
    seconds = race(
        {
            "tol": lambda: own(tol=tol),
            "step": lambda: own(step=4 / 22),
            "numba": lambda: numba(factors, 22),
        }
    )
    report.target(
        "Per-member delays, equal error: speed over scalar Numba",
        seconds["numba"] / seconds["tol"],
        at_least=1,
    )
    report.row(
        "Other ratios",
        Measure="Per-member delays, equal steps: speed over scalar Numba",
        Measured=figure(seconds["numba"] / seconds["step"]),
    )
