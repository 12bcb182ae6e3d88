"""The histories of an ensemble."""

import dataclasses
import secrets
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _limits
from .bases import CONSTANT, Basis, table_basis
from .data_frames import is_frame
from .pasts import Pasts, read_history
from .signs import levels, may_be_signed
from .source import Source
from .starts import per_member_values
from .trajectory import Continuable


def common_length(sizes: Mapping[str, int]) -> int:
    """The number of members, from the lengths of arrays over them; a length of 1 is shared."""
    several = {what: size for what, size in sizes.items() if size != 1}
    if len(set(several.values())) > 1:
        listed = ", ".join(f"{size:,} for {what}" for what, size in several.items())
        raise ValueError(f"Arrays over members must have the same length, got {listed}.")
    return max(several.values(), default=1)


class Histories:
    """The pasts of an ensemble's members, for `monte_carlo`.

    Make them with `random`, `scaled`, `constant` or `sampled`. Random ones are drawn as the run
    needs them, so a hundred million take no memory.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> len(sf.Histories.random(100_000_000, seed=1))
    100000000
    """

    def __init__(self, source: Source, count: int) -> None:
        if not isinstance(source, Source):
            raise TypeError("Make histories with Histories.random, .scaled, .constant or .sampled.")
        self._source = source
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<{self._count:,} Histories>"

    @classmethod
    def _given(cls, pasts: Pasts) -> Self:
        count = common_length(
            {name: values.shape[1] for name, values in pasts.coefficients.items()}
        )
        return cls(Source(pasts), count)

    @classmethod
    def random(
        cls,
        members: int,
        seed: int | None = None,
        ranges: Mapping[str, tuple[float, float]] | None = None,
    ) -> Self:
        """Draw smooth, nonnegative pasts that add up to the model's population.

        Parameters
        ----------
        members : int
            How many.
        seed : int, optional
            Member i of a seed is the same whatever the number of members. By default a new seed
            is chosen, which the ensemble keeps.
        ranges : mapping, optional
            Holds chosen compartments between ``(low, high)``. The others share what is left.

        Returns
        -------
        Histories
            For `monte_carlo`.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> sf.Histories.random(1000, seed=1, ranges={"I": (0, 0.01)})
        <1,000 Histories>
        """
        count = _checks.integer("members", members, 1, _limits.MEMBERS)
        seed = secrets.randbits(48) if seed is None else _checks.integer("seed", seed, 0, 2**128)
        given, bounds = {} if ranges is None else ranges, {}
        for name, pair in _checks.mapping("ranges", given, "compartments to (low, high)").items():
            ends = levels(f"range of {name}", name, pair)
            if ends.shape != (2,) or ends[0] > ends[1]:
                raise ValueError(
                    f"range of {name} must be (low, high) with low <= high, "
                    f"got {_checks.brief(pair)}."
                )
            bounds[name] = (float(ends[0]), float(ends[1]))
        return cls(Source(Pasts({}, {}), seed, bounds), count)

    @classmethod
    def scaled(
        cls, history: Mapping[str, Any] | Continuable, factors: Mapping[str, ArrayLike]
    ) -> Self:
        """Multiply one history by a factor for each member.

        Parameters
        ----------
        history : mapping, DataFrame or Solution
            As in `simulate`.
        factors : mapping
            For chosen compartments, a factor for each member.

        Returns
        -------
        Histories
            For `monte_carlo`.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> sf.Histories.scaled({"S": 0.9, "I": 0.01}, {"I": [0.1, 1, 10]})
        <3 Histories>
        """
        pasts = read_history(history)
        factors = _checks.mapping("factors", factors, "compartments to a factor for each member")
        pasts = pasts.spelt_as(map(str, factors))
        _checks.known_names("factors", "compartment", factors, map(str, pasts.bases))
        numbers = dict(pasts.coefficients)
        for name, values in factors.items():
            with np.errstate(over="ignore"):
                numbers[name] = numbers[name] * per_member_values(
                    f"factors of {name}", values, may_be_signed(name)
                )
        return cls._given(dataclasses.replace(pasts, coefficients=numbers))

    @classmethod
    def constant(cls, values: Mapping[str, ArrayLike]) -> Self:
        """Give each member a constant past.

        Parameters
        ----------
        values : mapping
            For each compartment, a number for all members or one for each.

        Returns
        -------
        Histories
            For `monte_carlo`.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> sf.Histories.constant({"S": [0.5, 0.9], "I": 0.01})
        <2 Histories>
        """
        values = _checks.mapping("values", values, "compartments to a value for each member")
        numbers = {
            name: per_member_values(f"history of {name}", v, may_be_signed(name))[None]
            for name, v in values.items()
        }
        return cls._given(Pasts(dict.fromkeys(numbers, CONSTANT), numbers))

    @classmethod
    def sampled(cls, times: ArrayLike, values: Mapping[str, ArrayLike]) -> Self:
        """Give each member a table, at times that all share.

        Parameters
        ----------
        times : array_like
            In order, up to 0.
        values : mapping
            For each compartment, an array shaped (member, time); or for all members, one shaped
            (time,) or a number.

        Returns
        -------
        Histories
            For `monte_carlo`.

        Examples
        --------
        >>> import seirs_fast as sf
        >>> sf.Histories.sampled([-2, -1, 0], {"S": 0.9, "I": [[0, 1, 2], [0, 2, 4]]})
        <2 Histories>
        """
        basis = table_basis("times", times)
        values = _checks.mapping("values", values, "compartments to arrays shaped (member, time)")
        bases, numbers = dict[str, Basis](), {}
        for name, given in values.items():
            table = levels(f"history of {name}", name, given)
            if table.ndim > 2 or not table.size or table.shape[-1:] not in ((), basis.times.shape):
                raise ValueError(
                    f"history of {name} must be shaped (member, time) with "
                    f"{len(basis.times)} times, got shape {table.shape}."
                )
            bases[name] = basis if table.ndim else CONSTANT
            numbers[name] = np.array(table, ndmin=2).T
        return cls._given(Pasts(bases, numbers))


def read_histories(histories: Any) -> tuple[Source, int]:
    """The argument of `monte_carlo`, and the number of members that it holds."""
    if not isinstance(histories, Histories):
        if not (isinstance(histories, (Mapping, Continuable, str)) or is_frame(histories)):
            raise TypeError(
                "histories must come from sf.Histories.random, .scaled, .constant or .sampled, "
                f"or be one history for all members, got {_checks.brief(histories)}."
            )
        histories = Histories._given(read_history(histories))
    return histories._source, len(histories)
