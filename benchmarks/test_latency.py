"""Workload G: how long a user waits for one thing."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from peers import with_scipy
from references import THRESHOLDS
from report import figure
from workloads import A, Seconds, sized

import seirs_fast as sf

FIG2 = sf.example("zhang-teng-fig2")
TITLE = "Workload G: latency"


def quickest(work, repeats):
    def timed():
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return lambda: Seconds(min(timed() for _ in range(sized(repeats, 1))))


def test_one_simulation_and_one_threshold(race, report):
    def simulate():
        return sf.simulate(FIG2.model.replace(theta=0.2), FIG2.history, A.times[-1])

    def threshold():
        return sf.thresholds(FIG2.model.replace(theta=0.2))

    def scipy(tol=3e-6):
        return with_scipy.solver(A)(np.ones((1, 4)), tol)

    truth = scipy(1e-12)[0]
    errors = {
        "simulate": np.abs(simulate()(A.times).T - truth).max(),
        "SciPy": np.abs(scipy()[0] - truth).max(),
        "thresholds": abs(threshold()["R0"] - THRESHOLDS["zhang-teng-fig2"]["R0"]),
    }
    assert max(errors.values()) <= 1e-6
    seconds = race(
        {
            "simulate": quickest(lambda: simulate().y, 100),
            "SciPy": quickest(scipy, 2),
            "thresholds": quickest(threshold, 10),
        },
        7,
    )
    names = {
        "simulate": "`replace`, then `simulate`",
        "SciPy": "the same by SciPy",
        "thresholds": "`thresholds`, with R0",
    }
    for label, name in names.items():
        report.row(
            TITLE,
            Call=name,
            Error=f"{errors[label]:.1e}",
            Milliseconds=figure(1e3 * seconds[label]),
        )
    report.target(
        "One simulation: speed over SciPy", seconds["SciPy"] / seconds["simulate"], at_least=100
    )
    report.target(
        "One R0: cost in simulations", seconds["thresholds"] / seconds["simulate"], at_most=30
    )


def test_import_time(race, report):
    def importing(module):
        program = (
            f"import time; began = time.perf_counter(); import {module}; "
            "print(time.perf_counter() - began)"
        )
        return lambda: Seconds(
            subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout
        )

    for module, seconds in race(
        {module: importing(module) for module in ("seirs_fast", "numpy")}
    ).items():
        report.row(TITLE, Call=f"`import {module}`", Error="", Milliseconds=figure(1e3 * seconds))


def test_a_sweep_of_100_by_100(race, report, capsys):
    side = sized(100, 3)
    axes, cores = {"theta": np.linspace(0, 1, side), "tau": np.linspace(0.5, 8, side)}, []

    def sweep():
        before = os.times()
        assert np.isfinite(sf.sweep(FIG2.model, axes, progress=True)["R0"]).all()
        spent = np.subtract(os.times(), before)
        cores.append(spent[:4].sum() / spent[4])

    seconds = race({"sweep": sweep}, rounds=1)["sweep"]
    assert "100%" in capsys.readouterr().err
    report.row(
        TITLE, Call=f"`sweep` of {side} by {side}", Error="", Milliseconds=figure(1e3 * seconds)
    )
    report.row("Other ratios", Measure="That sweep: cores kept busy", Measured=figure(cores[0]))


def test_ctrl_c(race, report):
    # A shell's background job starts with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupted():
        sent = []
        timer = threading.Timer(
            0.5, lambda: (sent.append(time.perf_counter()), os.kill(os.getpid(), signal.SIGINT))
        )
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            sf.monte_carlo(FIG2.model, sf.Histories.random(10**9), 4e4, step=0.1, keep="summary")
        return Seconds(time.perf_counter() - sent[0])

    report.target(
        "Ctrl-C: seconds until the run has stopped",
        race({"stop": interrupted}, rounds=1)["stop"],
        at_most=1,
    )
