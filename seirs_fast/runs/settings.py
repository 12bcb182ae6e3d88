"""The options that `simulate` and `monte_carlo` share."""

import dataclasses
from typing import Any

from .. import _checks, _limits
from .._checks import Floats
from ..engine.timing import time_resolution


@dataclasses.dataclass(frozen=True)
class Settings:
    t_end: float
    tol: float
    step: float | None = None
    pulse_at_start: bool = False
    settle: bool = False


def read_settings(t_end: Any, tol: Any, step: Any, pulse_at_start: Any, since: float) -> Settings:
    t_end, tol = _checks.number("t_end", t_end), _checks.number("tol", tol)
    if not since + max(1e-100, 1e-12 * since) < t_end <= 1e100:
        start = f"{since:g}, where the run that it continues ended," if since else "0"
        raise ValueError(f"t_end must be later than {start} and at most 1e100, got {t_end:g}.")
    if not _limits.SMALLEST_TOL <= tol < 1:
        raise ValueError(f"tol must be at least {_limits.SMALLEST_TOL:g} and below 1, got {tol:g}.")
    step = None if step is None else _checks.positive("step", step)
    return Settings(t_end, tol, step, _checks.flag("pulse_at_start", pulse_at_start))


def read_output_times(t_eval: Any, first: float, last: float) -> Floats | None:
    if t_eval is None:
        return None
    times = _checks.ascending("t_eval", t_eval).copy()
    _checks.within("t_eval", times, first, last, time_resolution(last))
    return times
