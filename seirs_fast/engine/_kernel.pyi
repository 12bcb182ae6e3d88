from collections.abc import Callable, Sequence
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats

DENSITY_TERMS: int
HEADERS: str

class Stopped(Exception): ...
class Refused(Exception): ...

def best_isa() -> int: ...
def catalogue_code(name: str) -> int: ...
def common_period(periods: Sequence[float]) -> float: ...
def time_resolution(end: float) -> float: ...

class Steppers:
    def __init__(
        self,
        review: Callable[[float, list[tuple[float, bool, int]]], None] | None = None,
        interval: float = 0,
    ) -> None: ...
    def adopt(self, wide: bool, loop: int, address: int) -> None: ...

class Tape:
    def __init__(
        self,
        roles: Sequence[int],
        lags: Sequence[tuple[int, int]],
        distributed: Sequence[bool],
        code: Sequence[Sequence[int]],
        sections: Sequence[int],
        channels: int,
        terms: int,
        constants: int,
        registers: int,
        scale_free: bool,
        sensors: int,
        integrates_kink: bool,
    ) -> None: ...

class Density:
    def __init__(
        self, edges: Floats, coefficients: Floats, kinks: Floats, rough_at_zero: bool
    ) -> None: ...

class Plans:
    count: int
    steps: int
    nodes: int
    past_times: Floats
    past_sides: NDArray[np.int8]
    def __init__(
        self,
        tape: Tape,
        timing: Floats,
        dates: Sequence[int],
        densities: Sequence[Sequence[Density | None]],
        forcing: tuple[Floats, float, float, float],
        start: float,
        end: float,
        pulse_at_start: bool,
        knots: Floats,
        knot_orders: NDArray[np.int32],
        free_window: float,
        zone_ends: Floats,
        zone_steps: Floats,
        split: int,
        limits: tuple[int, int, int],
        enough: int,
        stop: Event | None,
    ) -> None: ...

def run(
    plans: Plans,
    shadows: Plans | None,
    order: NDArray[np.int64],
    bounds: NDArray[np.int64],
    start: Floats,
    constants: Floats,
    population: Floats,
    pasts: Sequence[Any],
    isa: int,
    steppers: Steppers,
    tol: float,
    settle: bool,
    shares_terms: bool,
    match_lags: bool,
    watch: tuple[Floats, float, Floats] | None,
    floors: Floats | None,
    output_times: Floats | None,
    outputs: Floats | None,
    summary: Floats,
    profile: Floats | None,
    scales: Floats | None,
    nodes: Any,
    stop: Event | None,
) -> None: ...
