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
    """The pasts of an ensemble's members. Make them with one of the four class methods.

    They are built block by block during a run, so a hundred million random ones take no memory.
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
        """Smooth, nonnegative pasts inside the model's domain, which start at the implied values.

        `ranges` holds chosen compartments between (low, high); the others share what is left of
        the population. Member i of a seed is the same whatever the number of members.
        """
        count = _checks.integer("members", members, 1, _limits.MEMBERS)
        seed = secrets.randbits(48) if seed is None else _checks.integer("seed", seed, 0, 2**128)
        bounds = {}
        given = (
            {}
            if ranges is None
            else _checks.mapping("ranges", ranges, "compartments to (low, high)")
        )
        for name, pair in given.items():
            ends = _checks.nonnegative_array(f"range of {name}", pair)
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
        """One history, with each named compartment multiplied by a factor for each member."""
        pasts = read_history(history)
        factors = _checks.mapping("factors", factors, "compartments to a factor for each member")
        pasts = pasts.spelt_as(map(str, factors))
        _checks.known_names("factors", "compartment", factors, map(str, pasts.bases))
        numbers = dict(pasts.coefficients)
        for name, values in factors.items():
            with np.errstate(over="ignore"):
                numbers[name] = numbers[name] * per_member_values(f"factors of {name}", values)
        return cls._given(dataclasses.replace(pasts, coefficients=numbers))

    @classmethod
    def constant(cls, values: Mapping[str, ArrayLike]) -> Self:
        """Constant pasts: for each compartment a number, or one for each member."""
        values = _checks.mapping("values", values, "compartments to a value for each member")
        numbers = {
            name: per_member_values(f"history of {name}", v)[None] for name, v in values.items()
        }
        return cls._given(Pasts(dict.fromkeys(numbers, CONSTANT), numbers))

    @classmethod
    def sampled(cls, times: ArrayLike, values: Mapping[str, ArrayLike]) -> Self:
        """Tables at shared `times` that end at 0.

        Each compartment has values shaped (member, time), or (time,) or a number for all members.
        """
        basis = table_basis("times", times)
        values = _checks.mapping("values", values, "compartments to arrays shaped (member, time)")
        bases, numbers = dict[str, Basis](), {}
        for name, given in values.items():
            table = _checks.nonnegative_array(f"history of {name}", given)
            if (
                table.ndim > 2
                or not table.size
                or (table.ndim and table.shape[-1] != len(basis.times))
            ):
                raise ValueError(
                    f"history of {name} must be shaped (member, time) with "
                    f"{len(basis.times)} times, "
                    f"got shape {table.shape}."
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
