"""The package's exception and warnings."""

import sys
import warnings
from types import FrameType


class IntegrationError(ArithmeticError):
    """The solution stopped being finite."""


class SeirsWarning(UserWarning):
    """The base of every warning from this package."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package, however deep the call is."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "seirs_fast":
        frame = frame.f_back
        level += 1
    warnings.warn(message, SeirsWarning, stacklevel=level)
