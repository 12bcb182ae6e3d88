"""The declaration of a pulse."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .. import _checks


class Pulse:
    """An instant change of the state, such as a vaccination campaign.

    A pulse that is due at t = 0 fires only if the run has ``pulse_at_start=True``.

    Parameters
    ----------
    map : callable
        Takes the `State` before the pulse, and returns the compartments that change, by name.
    every : float, optional
        The interval between pulses.
    first : float, optional
        The time of the first of them. By default, one interval after 0.
    at : list of float, optional
        The times of the pulses, instead of `every`.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> def vaccinate(x):
    ...     return {"S": 0.4 * x.S, "R": x.R + 0.6 * x.S}
    >>> yearly = sf.Pulse(vaccinate, every=365, first=30)
    >>> twice = sf.Pulse(vaccinate, at=[10, 40])
    """

    def __init__(
        self,
        map: Callable[[Any], Mapping[str, Any]],
        every: float | None = None,
        first: float | None = None,
        at: Iterable[float] | None = None,
    ) -> None:
        if not callable(map):
            raise TypeError(
                "A pulse's map must be a function, such as lambda x: {'S': 0.5 * x.S}, "
                f"got {_checks.brief(map)}."
            )
        if (every is None) == (at is None) or (every is None and first is not None):
            raise ValueError(
                "A pulse needs either every= (with first= if wanted) or at=[...], "
                f"got every={every}, first={first}, at={_checks.brief(at)}."
            )
        if at is not None and not isinstance(at, Iterable):
            raise TypeError(f"at must be a list of times, got {_checks.brief(at)}.")
        self.map = map
        self.every = every
        self.first = first
        self.at = None if at is None else tuple(at)
