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


def pytest_addoption(parser):
    parser.addoption(
        "--publish", action="store_true", help="write the results into docs/performance.md"
    )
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
        REPORT.write(docs / "performance.md", docs / "images" / "work-precision.png")


@pytest.fixture
def race(benchmark):
    """Each contender's best time. They take turns, so that a noisy spell slows them all alike."""

    def run(contenders, rounds=7):
        best = dict.fromkeys(contenders, math.inf)
        first, *others = contenders

        def timed(*labels):
            for label in labels:
                # A short run repeats, so that the others' cold caches are not held against it.
                until = time.perf_counter() + (0 if TINY else 0.2)
                while True:
                    began = time.perf_counter()
                    result = contenders[label]()
                    seconds = result if isinstance(result, Seconds) else time.perf_counter() - began
                    best[label] = min(best[label], seconds)
                    del result
                    building.wait()
                    if time.perf_counter() > until:
                        break

        benchmark.pedantic(
            lambda: timed(first), setup=lambda: timed(*others), rounds=1 if TINY else rounds
        )
        benchmark.extra_info.update({str(label): seconds for label, seconds in best.items()})
        return best

    return run


@pytest.fixture(scope="session")
def error_on(request):
    """The largest error of values [member, time, compartment], against DOP853 at 1e-12."""

    def measure(workload, values):
        key = f"reference/{workload.name}-{workload.periods}-{workload.factors(2).sum()}"
        if (reference := request.config.cache.get(key, None)) is None:
            reference = with_scipy.solver(workload)(
                workload.factors(MEASURED_MEMBERS), 1e-12
            ).tolist()
            request.config.cache.set(key, reference)
        count = min(len(values), MEASURED_MEMBERS)
        return float(np.abs(values[:count] - np.array(reference)[:count]).max())

    return measure
