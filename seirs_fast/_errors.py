"""The package's exception and warnings."""

import sys
import warnings
from types import FrameType


class IntegrationError(ArithmeticError):
    """The solution of a single run stopped being finite. The message says when.

    In an ensemble, such a member gets the outcome "failed" instead.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> class Explosive(sf.Model):
    ...     compartments = ("y",)
    ...
    ...     def rates(self, t, x, past):
    ...         return {"y": x.y**2}
    >>> try:
    ...     sf.simulate(Explosive(), {"y": 1}, t_end=2, step=0.01)
    ... except sf.IntegrationError:
    ...     print("It blew up.")
    It blew up.
    """


class SeirsWarning(UserWarning):
    """The class of every warning from this package.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=sf.SeirsWarning):
    ...     case = sf.example("zhang-teng-fig2")
    ...     solution = sf.simulate(case.model, case.history, 10)  # a warning would now raise
    """


def warn(message: str) -> None:
    """Warn at the first caller outside the package, however deep the call is."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "seirs_fast":
        frame = frame.f_back
        level += 1
    warnings.warn(message, SeirsWarning, stacklevel=level)
