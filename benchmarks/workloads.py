"""The two workloads that every peer runs, in a form that owes nothing to the package."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

#: The tiny version only proves that the suite still runs.
TINY = bool(os.environ.get("SEIRS_FAST_BENCH_TINY"))
ERROR_GOAL = 1e-6
MEASURED_MEMBERS = 2 if TINY else 32


class Seconds(float):
    """What a contender returns if it has timed itself."""


def sized(full: int, tiny: int = 128) -> int:
    return tiny if TINY else full


@dataclasses.dataclass(frozen=True, eq=False)
class Workload:
    """An SEIR whose one delayed quantity is `channel`, and that vaccinates every `period`.

    Time is cut into legs, of which both the period and the delay are whole numbers.
    """

    name: str
    example: str
    theta: float
    period: float
    periods: int
    legs_in_period: int
    legs_in_delay: int
    least_factors: tuple[float, ...]
    rates: Callable[..., Any]  # (S, E, I, R, the delayed channel)
    channel: Callable[..., Any]
    slope: Callable[..., Any]  # the channel's, from the state and its rates
    past: Callable[[Any, Any], Any]  # the four compartments, from the four factors and the time

    @property
    def leg(self) -> float:
        return self.period / self.legs_in_period

    @property
    def delay(self) -> float:
        return self.leg * self.legs_in_delay

    @property
    def times(self) -> np.ndarray:
        return self.period * np.arange(1, self.periods + 1)

    def factors(self, members: int) -> np.ndarray:
        """[member, compartment]. A larger ensemble begins with the smaller one."""
        return np.random.default_rng(0).uniform(self.least_factors, 1, (members, 4))

    def inputs(self, factors: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts; and the channel's past at every half step, as amplitudes times one shape."""
        ages = np.linspace(-self.delay, 0, 2 * steps * self.legs_in_delay + 1)
        start = np.array(self.past(factors.T, 0.0))
        shape = self.channel(*self.past(np.ones(4), ages)) + 0 * ages
        return start.T.copy(), self.channel(*start) / shape[-1], shape


_WANING = 0.1 * math.exp(-0.8)
_LATENCY = 8 / 365
_SURVIVAL = math.exp(-0.02 * _LATENCY)


def _figure_2(S, E, I, R, delayed):
    infected, waned = 0.6 * S * I, _WANING * delayed
    return (
        1 - 0.2 * S - infected + waned,
        infected - 0.3 * E,
        0.1 * E - 0.5 * I,
        0.1 * I - 0.2 * R - waned,
    )


def _figure_2_past(f, u):
    sin, cos = np.sin(2 * np.pi * u), np.cos(2 * np.pi * u)
    return f[0] * (0.5 + 0.5 * sin), f[1] * (1 + cos), f[2] * 2, f[3] * (0.3 + 0.3 * sin)


def _measles(S, E, I, R, delayed):
    infected, matured = 1250 * S * I, _SURVIVAL * delayed
    return (
        0.02 - 0.02 * S - infected,
        infected - matured - 0.02 * E,
        matured - 73.02 * I,
        73 * I - 0.02 * R,
    )


def _measles_past(f, u):
    S, I = f[0] * 0.12, f[2] * 1e-4
    return S, 1250 * S * I * (1 - _SURVIVAL) / 0.02, I, f[3] * 0.8795


A = Workload(
    name="A",
    example="zhang-teng-fig2",
    theta=0.2,
    period=4.0,
    periods=sized(100, 5),
    legs_in_period=1,
    legs_in_delay=1,
    least_factors=(0.5, 0.5, 0.5, 0.5),
    rates=_figure_2,
    channel=lambda S, E, I, R: R,
    slope=lambda S, E, I, R, rates: rates[3],
    past=_figure_2_past,
)
B = Workload(
    name="B",
    example="gao-seir-measles",
    theta=0.3,
    period=4.0,
    periods=sized(6, 1),
    legs_in_period=365,
    legs_in_delay=2,
    least_factors=(0.9, 1, 0.5, 1),
    rates=_measles,
    channel=lambda S, E, I, R: 1250 * S * I,
    slope=lambda S, E, I, R, rates: 1250 * (rates[0] * I + S * rates[2]),
    past=_measles_past,
)
