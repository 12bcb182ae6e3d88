"""Refuse a result that cannot fit in memory, before any work."""

from .._resources import memory_bytes
from .tally import Records

_ALWAYS_FITS = 1 << 26
_USABLE_SHARE = 0.85  # the rest is for Python, the plans and the pilot
# A summary has 128 bins to a factor of two. This allows for members a factor of four apart.
_BINS_IN_A_CELL = 256
_BYTES_IN_A_BIN = 2 * 16  # in its hash table, and again as a key and a count in the result


def _check(needed: int, what: str, times: int, advice: str) -> None:
    if needed > _ALWAYS_FITS and needed > _USABLE_SHARE * (allowed := memory_bytes()):
        outputs = f" at {times:,} output times" if times else ""
        raise ValueError(
            f"{what}{outputs} take {needed / 1e9:,.1f} GB, and this process may use "
            f"{allowed / 1e9:.1f} GB of memory. {advice}"
        )


def check_members_fit(members: int, compartments: int, times: int) -> None:
    _check(
        members * Records.bytes_each(compartments, times),
        f"The results of {members:,} members",
        times,
        'Pass keep="summary", fewer members, or a shorter t_eval.',
    )


def check_summary_fits(members: int, at_once: int, compartments: int, times: int) -> None:
    """`at_once` members are being solved at any moment."""
    at_once = min(members, at_once)
    bins = min(members, _BINS_IN_A_CELL) * compartments * times
    _check(
        at_once * Records.bytes_each(compartments, times) + bins * _BYTES_IN_A_BIN,
        f"The quantiles of {members:,} members",
        times,
        "Pass a shorter t_eval.",
    )
