"""How a result was computed."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    t_end: float
    tol: float
    step: float | None = None
    pulse_at_start: bool = False
    settle: bool = False
