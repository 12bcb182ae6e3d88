"""The options that `simulate` and `monte_carlo` share."""

import dataclasses
from typing import Any

from .. import _checks, _limits
from .._checks import Floats
from ..engine.timing import time_resolution
from ..histories.pasts import Pasts


@dataclasses.dataclass(frozen=True)
class Settings:
    t_end: float
    tol: float
    step: float | None = None
    pulse_at_start: bool = False
    settle: bool = False
    t_start: float = 0.0  # of a history; one that continues a run starts where that ended

    def start_after(self, pasts: Pasts) -> float:
        return pasts.end if pasts.continues else self.t_start


def read_settings(
    t_start: Any, t_end: Any, tol: Any, step: Any, pulse_at_start: Any, pasts: Pasts
) -> Settings:
    t_start, t_end = _checks.number("t_start", t_start), _checks.number("t_end", t_end)
    tol, since = _checks.number("tol", tol), pasts.end if pasts.continues else t_start
    if pasts.continues and t_start and abs(t_start - since) > time_resolution(abs(since)):
        raise ValueError(
            f"t_start must be left out, or be {since:g}, where the run that it continues ended, "
            f"got {t_start:g}."
        )
    if not abs(t_start) <= 1e100:
        raise ValueError(f"t_start must be at most 1e100 in size, got {t_start:g}.")
    if not since + max(1e-100, 1e-12 * abs(since)) < t_end <= 1e100:
        start = f"{since:g}" + ", where the run that it continues ended," * pasts.continues
        raise ValueError(f"t_end must be later than {start} and at most 1e100, got {t_end:g}.")
    if not _limits.SMALLEST_TOL <= tol < 1:
        raise ValueError(f"tol must be at least {_limits.SMALLEST_TOL:g} and below 1, got {tol:g}.")
    step = None if step is None else _checks.positive("step", step)
    pulse_at_start = _checks.flag("pulse_at_start", pulse_at_start)
    return Settings(t_end, tol, step, pulse_at_start, t_start=0.0 if pasts.continues else t_start)


def read_output_times(t_eval: Any, first: float, last: float) -> Floats | None:
    if t_eval is None:
        return None
    times = _checks.ascending("t_eval", t_eval).copy()
    _checks.within("t_eval", times, first, last, time_resolution(max(last, -first)))
    return times
