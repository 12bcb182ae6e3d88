"""Build expert_loop.c for one model and this processor, with fast maths."""

import ctypes
import dataclasses
import platform
import subprocess
from collections.abc import Callable
from pathlib import Path

import numpy as np

LANES = (16, 64)
_FLAGS = ["-O3", "-ffast-math", "-fopenmp-simd", "-fPIC"]
_X86_FLAGS = ["-march=native", "-mprefer-vector-width=512"]


@dataclasses.dataclass(frozen=True)
class Equations:
    """The bodies of three C functions, in which parameters are plain names."""

    size: int
    channel_count: int
    rates: str  # from season, x and lag to k
    channels: str  # from x and k to value and slope
    pulse: str  # changes x
    legs_in_period: int = 1
    legs_in_delay: int = 1
    season: Callable = np.zeros_like

    def header(self, lanes, shared, own):
        """`shared` maps parameters to numbers, and `own` names those that each member has."""
        values = {**shared, **{name: f"own[{at}]" for at, name in enumerate(own)}}
        names = ", ".join(f"{name} = {value}" for name, value in values.items())
        return f"""
enum {{ LANES = {lanes}, SIZE = {self.size}, CHANNELS = {self.channel_count}, OWN = {len(own)},
       LEGS_IN_PERIOD = {self.legs_in_period}, LEGS_IN_DELAY = {self.legs_in_delay} }};
INLINE void rates(const double *own, double season, const double *x, const double *lag, double *k)
{{ const double {names}; {self.rates} }}
INLINE void channels(const double *own, const double *x, const double *k, double *value,
                     double *slope)
{{ const double {names}; {self.channels} }}
INLINE void pulse(const double *own, double *x)
{{ const double {names}; {self.pulse} }}
"""


def solver(equations, shared, own, lanes, folder):
    """solve(start, period, steps in a leg, periods, every) -> [member, time, compartment]."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.h").write_text(equations.header(lanes, shared, own))
    source = Path(__file__).with_name("expert_loop.c")
    flags = _FLAGS + _X86_FLAGS * (platform.machine() == "x86_64")
    subprocess.run(["cc", *flags, "-I.", "-c", source, "-o", "loop.o"], cwd=folder, check=True)
    # Linking with fast maths would change the whole process's floating-point mode.
    subprocess.run(["cc", "-shared", "loop.o", "-o", "loop.so", "-lm"], cwd=folder, check=True)
    function = ctypes.CDLL(str(folder / "loop.so")).solve

    def solve(start, period, steps, periods, every):
        count, in_period = len(start), steps * equations.legs_in_period
        assert count % lanes == 0
        columns = np.empty((count, 1 + len(own)))
        for at, values in enumerate([period / in_period, *own.values()]):
            columns[:, at] = values[:count] if np.ndim(values) else values
        seasons = equations.season(np.linspace(0, np.mean(period), 2 * in_period + 1))
        out = np.empty((count, periods // every, equations.size))
        arrays = [np.ascontiguousarray(start), columns, seasons, out]
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
        function(ctypes.c_long(count), steps, periods, every, *pointers)
        return out

    return solve
