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
    when : callable, optional
        Takes the `State`, and returns a number. Instead of at set times, the pulse fires each time
        that number rises through zero, or another pulse takes it past zero. Starting at zero is no
        crossing.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> def vaccinate(x):
    ...     return {"S": 0.4 * x.S, "R": x.R + 0.6 * x.S}
    >>> yearly = sf.Pulse(vaccinate, every=365, first=30)
    >>> twice = sf.Pulse(vaccinate, at=[10, 40])
    >>> reactive = sf.Pulse(vaccinate, when=lambda x: x.I - 0.01)
    """

    def __init__(
        self,
        map: Callable[[Any], Mapping[str, Any]],
        every: float | None = None,
        first: float | None = None,
        at: Iterable[float] | None = None,
        when: Callable[[Any], Any] | None = None,
    ) -> None:
        if not callable(map):
            raise TypeError(
                "A pulse's map must be a function, such as lambda x: {'S': 0.5 * x.S}, "
                f"got {_checks.brief(map)}."
            )
        kinds = sum(kind is not None for kind in (every, at, when))
        if kinds != 1 or (every is None and first is not None):
            raise ValueError(
                "A pulse needs either every= (with first= if wanted) or at=[...] or when=, got "
                f"every={every}, first={first}, at={_checks.brief(at)}, when={_checks.brief(when)}."
            )
        if when is not None and not callable(when):
            raise TypeError(
                f"when must be a function, such as lambda x: x.I - 0.01, got {_checks.brief(when)}."
            )
        if at is not None and not isinstance(at, Iterable):
            raise TypeError(f"at must be a list of times, got {_checks.brief(at)}.")
        self.map = map
        self.every = every
        self.first = first
        self.when = when
        self.at = None if at is None else tuple(at)
