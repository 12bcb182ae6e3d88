from collections.abc import Callable, Sequence
from threading import Event
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from ..compiler import routine as routines
from .driver import Order
from .problem import Indices, Problem, Samples
from .solver import Limits, Mesh, Solved, Task

CLUE_STATES: int
DENSITY_TERMS: int
MOST_MODES: int
UNDERFLOW: float
ELEMENT_PADDING: int
HEADERS: str
DRIVER_TEXT: str

class Stopped(Exception): ...
class Refused(Exception): ...

def best_isa() -> int: ...
def catalogue_code(name: str) -> int: ...
def choose_windows(
    problem: Problem, timings: Timings, free_window: float, limits: ModuleType
) -> tuple[float, float, bool]: ...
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
    clue_count: int
    def __init__(
        self,
        *,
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
        may_switch: bool,
        packed_tables: Floats,
    ) -> None: ...

class Density:
    def __init__(
        self, edges: Floats, coefficients: Floats, kinks: Floats, rough_at_zero: bool
    ) -> None: ...

class Timings:
    def __init__(
        self,
        tape: Tape,
        *,
        order: Indices,
        bounds: Indices,
        delays: Floats,
        decays: Floats,
        intervals: Floats,
        firsts: Floats,
        periods: Floats,
        dates: Sequence[int],
        calendars: Floats,
        switches: Floats,
        densities: Sequence[Sequence[Density | None]],
        marks: Floats,
    ) -> None: ...

class Route:
    first: int
    count: int
    steps: int
    nodes: int
    past_times: Floats
    past_sides: NDArray[np.int8]
    def __init__(
        self,
        problem: Problem,
        mesh: Mesh,
        timings: Timings,
        *,
        first: int,
        halved: bool,
        limits: Limits,
        stop: Event | None,
    ) -> None: ...

def run(route: Route, samples: dict[int, Samples], task: Task, solved: Solved) -> None: ...
def solve_elements(places: Indices, values: Floats, solved: Floats) -> bool: ...

class Routine:
    def __init__(
        self,
        routine: routines.Routine,
        tape: Tape,
        *,
        columns: Sequence[int],
        code: Sequence[Sequence[int]],
    ) -> None: ...

def adapt(
    problem: Problem, order: Order, solved: Solved, report: Floats, limits: ModuleType
) -> tuple[Floats, Floats] | None: ...
