"""Refuse a result that cannot fit in memory, before any work."""

import contextlib
import os
from pathlib import Path

from .tally import Records

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 1 << 26


def machine_bytes() -> int:
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def check_fits(members: int, compartments: int, times: int, advice: str) -> None:
    needed = members * Records.bytes_each(compartments, times)
    if needed > _ALWAYS_FITS and needed > 0.85 * machine_bytes():
        outputs = f" at {times:,} output times" if times else ""
        raise ValueError(
            f"The results of {members:,} members{outputs} take {needed / 1e9:,.1f} GB, and this "
            f"machine has {machine_bytes() / 1e9:.1f} GB of memory. {advice}"
        )
