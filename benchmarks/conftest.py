import math
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from peers import with_scipy
from report import Report
from workloads import MEASURED_MEMBERS, TINY, Seconds

from seirs_fast.compiler import building
from seirs_fast.engine import code

REPORT = Report()
DOCS = Path(__file__).parents[1] / "docs"
# A short run repeats for so long, so that the others' cold caches are not held against it.
TURN_SECONDS = 0 if TINY else 0.1
# A contender that has had so long, in two turns or more, sits out the later rounds.
ENOUGH_SECONDS = 3
# The reference's steps in a leg, and how closely SciPy must confirm it.
REFERENCE_STEPS, REFERENCE_ERROR = {"A": 1024, "B": 256}, 1e-10


def pytest_addoption(parser):
    parser.addoption(
        "--publish", action="store_true", help="write the results into docs/performance.md"
    )
    parser.addoption("--afresh", action="store_true", help="and drop the page's other results")
    parser.addoption("--huge", action="store_true", help="also run a hundred million members")


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(REPORT.text())


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Whatever a contender uses is compiled in its first run, and the race waits for that."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    if not TINY:
        code.WORTH_COMPILING = 0


@pytest.fixture(scope="session")
def report(request, tmp_path_factory):
    yield REPORT
    if request.config.getoption("--publish") and not request.session.testsfailed:
        docs = shutil.copytree(DOCS, tmp_path_factory.mktemp("tiny") / "docs") if TINY else DOCS
        REPORT.write(docs, request.config.getoption("--afresh"))


@pytest.fixture
def race(benchmark):
    """Each contender's best time. They take turns, so that a noisy spell slows them all alike."""

    def run(contenders, rounds=7):
        best = dict.fromkeys(contenders, math.inf)
        turns = {label: [] for label in contenders}
        first, *others = contenders

        def timed(*labels):
            for label in labels:
                if len(turns[label]) >= 2 and sum(turns[label]) > ENOUGH_SECONDS:
                    continue
                opened = time.perf_counter()
                while True:
                    began = time.perf_counter()
                    result = contenders[label]()
                    seconds = result if isinstance(result, Seconds) else time.perf_counter() - began
                    best[label] = min(best[label], seconds)
                    del result
                    building.wait()
                    if time.perf_counter() > opened + TURN_SECONDS:
                        break
                turns[label].append(time.perf_counter() - opened)

        benchmark.pedantic(
            lambda: timed(first), setup=lambda: timed(*others), rounds=1 if TINY else rounds
        )
        benchmark.extra_info.update({str(label): seconds for label, seconds in best.items()})
        return best

    return run


@pytest.fixture(scope="session")
def error_on(request):
    """The largest error of values [member, time, compartment], against Numba's RK4 on a fine
    mesh. DOP853 at 1e-12 takes seconds for a member, so it only confirms the first."""

    def measure(workload, values):
        key = f"reference/{workload.name}-{workload.periods}-{workload.factors(2).sum()}"
        if (reference := request.config.cache.get(key, None)) is None:
            from peers import with_numba  # slow to import

            factors = workload.factors(MEASURED_MEMBERS)
            reference = with_numba.scalar(workload)(factors, REFERENCE_STEPS[workload.name])
            check = with_scipy.solver(workload)(factors[:1], 1e-12)
            assert np.abs(check - reference[:1]).max() < REFERENCE_ERROR
            request.config.cache.set(key, reference.tolist())
        count = min(len(values), MEASURED_MEMBERS)
        return float(np.abs(values[:count] - np.array(reference)[:count]).max())

    return measure
