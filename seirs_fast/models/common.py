"""Pieces that several papers' models share."""

from typing import Any

import numpy as np

from ..equations.pulse import Pulse


def vaccination(share: float, every: float, into: str = "R") -> Pulse:
    """A share of S moves to the compartment `into`."""
    return Pulse(lambda x: {"S": (1 - share) * x.S, into: x[into] + share * x.S}, every=every)


def level(inflow: Any, death_rate: Any) -> Any:
    """Where a population settles, or 1 if it has no such level."""
    if isinstance(inflow, float) and isinstance(death_rate, float):
        return inflow / death_rate if inflow and death_rate else 1.0
    with np.errstate(all="ignore"):
        return np.where((inflow > 0) & (death_rate > 0), np.divide(inflow, death_rate), 1.0)


def refilled(rate: Any, interval: Any, share: Any) -> Any:
    """S just before a pulse, as a share of the level that it refills towards at `rate`."""
    regained = -np.expm1(-rate * interval)
    return regained / (share + (1 - share) * regained) if share else 1.0


def least_coverage(unvaccinated: Any, turnover: Any) -> Any:
    """The share at which R0 is 1 just after a pulse. `turnover` is the rate times the interval."""
    regained = -np.expm1(-turnover)
    return (unvaccinated - 1) * regained / (np.exp(-turnover) + unvaccinated * regained)
