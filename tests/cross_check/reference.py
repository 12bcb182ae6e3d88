"""Solve a generated case with dopri.c."""

import ctypes
import functools
import itertools
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

INPUTS = ("parameters", "delays", "past", "start", "seed", "is_infected", "is_infectious")
INPUTS += ("stops", "events", "times")
OUTPUTS = ("values", "heights", "scales")
# Declared here, since reading math.h would take longer than all the rest.
FUNCTIONS = "double exp(double), cos(double), fabs(double);"
FUNCTIONS += "double fmin(double, double), fmax(double, double);"


class _Problem(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("rates", "pulse")),
        *((name, ctypes.c_long) for name in ("size", "stop_count", "time_count")),
        *((name, ctypes.c_void_p) for name in INPUTS),
        *((name, ctypes.c_double) for name in ("rtol", "longest_step")),
        *((name, ctypes.c_void_p) for name in OUTPUTS),
    )


class Run(NamedTuple):
    values: np.ndarray  # [compartment, time]
    heights: np.ndarray  # the largest infectious total since the time before
    scales: np.ndarray  # [compartment, 1]


def _compiled(source, optimise):
    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", optimise, "-shared", "-fPIC", "-xc", "-", "-o", f"{folder}/code.so", "-lm"]
        subprocess.run(command, input=source, text=True, check=True)
        return ctypes.CDLL(f"{folder}/code.so")


@functools.cache
def _driver():
    return _compiled((Path(__file__).parent / "dopri.c").read_text(), "-O2")


class Reference:
    def __init__(self, case):
        self.case, names = case, list(enumerate(case.names))
        known = "".join(f"double {name} = p[{i}];" for i, name in enumerate(case.parameters))
        known += "".join(f"double {name} = y[{i}];" for i, name in names)
        old = "".join(f"double {name}_{d} = old[{d}][{i}];" for i, name in names for d in (0, 1))
        rates = "".join(f"k[{i}] = {case.rates[name]};" for i, name in names)
        pulse = "".join(f"y[{i}] = {case.pulse[name]};" for i, name in names if name in case.pulse)
        self.code = _compiled(
            f"{FUNCTIONS} void rates(double t, double *y, double old[2][24], double *p, double *k)"
            f"{{{known}{old}{rates}}}"
            f"void pulse(double *y, double *p) {{{known}{pulse}}}",
            "-O1",
        )

    def stops(self, parameters, end, seeded_at):
        """Every jump with its echoes, and several stops inside each brief event."""
        case = self.case
        pulses = case.every * np.arange(1, end / case.every) if case.every else np.empty(0)
        delays = [delay for delay in case.delays if delay]
        lags = [
            sum(c) for k in range(4) for c in itertools.combinations_with_replacement(delays, k)
        ]
        sources = [pulses, [0.0, seeded_at]]
        for name, width, interval in case.events:
            middles = parameters[name] + (np.arange(-interval, end, interval) if interval else 0.0)
            sources.append(np.add.outer(middles, width * np.arange(-3, 4)).ravel())
        stops = np.add.outer(np.concatenate(sources), lags).ravel()
        stops = np.unique(np.append(stops[(stops > 0) & (stops < end)], end))
        stops = stops[np.append(np.diff(stops) > 1e-13 * stops[1:], True)]
        events = np.zeros(len(stops))
        events[stops.searchsorted(pulses * (1 - 1e-15))] = 1
        events[stops.searchsorted(seeded_at * (1 - 1e-15))] += 2 * (seeded_at > 0)
        return stops, events

    def run(self, times, changes=(), seeds=None, rtol=1e-12, longest_days=1.0, seeded_at=0.0):
        """None if it gave up. The infection comes in at `seeded_at`."""
        case, parameters = self.case, {**self.case.parameters, **dict(changes)}
        past = np.array(list(case.past.values()))
        seed = np.array([(seeds or case.seeds).get(name, 0.0) for name in case.names])
        stops, events = self.stops(parameters, times[-1], seeded_at)
        inputs = [
            list(parameters.values()), case.delays, past, past + seed * (not seeded_at), seed,
            np.isin(case.names, case.infected), np.isin(case.names, case.infectious),
            stops, events, times,
        ]  # fmt: skip
        inputs = [np.array(values, float) for values in inputs]
        outputs = [np.zeros((len(times), len(past))), np.zeros(len(times)), np.zeros(len(past))]
        problem = _Problem(
            *(ctypes.cast(f, ctypes.c_void_p) for f in (self.code.rates, self.code.pulse)),
            len(past), len(stops), len(times), *(array.ctypes.data for array in inputs),
            rtol, min([longest_days * case.day, *filter(None, case.delays)]),
            *(array.ctypes.data for array in outputs),
        )  # fmt: skip
        if _driver().solve(ctypes.byref(problem)) < 0 or not np.isfinite(outputs[0]).all():
            return None
        return Run(outputs[0].T, outputs[1], outputs[2][:, None] + 1e-300)
