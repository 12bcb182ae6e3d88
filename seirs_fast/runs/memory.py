"""Refuse a result that cannot fit in memory, before any work."""

from .._resources import memory_bytes
from .tally import Records

_ALWAYS_FITS = 1 << 26


def check_fits(members: int, compartments: int, times: int, advice: str) -> None:
    needed = members * Records.bytes_each(compartments, times)
    if needed > _ALWAYS_FITS and needed > 0.85 * memory_bytes():
        outputs = f" at {times:,} output times" if times else ""
        raise ValueError(
            f"The results of {members:,} members{outputs} take {needed / 1e9:,.1f} GB, and this "
            f"machine has {memory_bytes() / 1e9:.1f} GB of memory. {advice}"
        )
