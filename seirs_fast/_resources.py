"""The cores and the memory that this process may use."""

import contextlib
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_CGROUPS = Path("/sys/fs/cgroup")
_OWN = Path("/proc/self")


def _groups(controller: str) -> Iterator[Path]:
    """This process's control groups and their parents, since a limit on any of them binds."""
    try:
        lines = (_OWN / "cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        # Version 2 names no controller, and has one tree for them all.
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            for folder in (group, *group.parents):
                yield _CGROUPS / (controllers and controller) / folder


def _numbers(*files: Path) -> list[int]:
    """Nothing if a file is absent, or says "max"."""
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def cores() -> int:
    """Those that it may run on, or fewer under a container's or a batch job's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for group in _groups("cpu"):
        match _numbers(group / "cpu.max") or _numbers(
            group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        ):
            case [quota, period] if quota > 0 and period > 0:
                count = min(count, math.ceil(quota / period))
    return count


def memory_bytes() -> int:
    """The machine's memory, or less under a control group's limit or `ulimit`."""
    page = os.sysconf("SC_PAGE_SIZE")
    sizes = [page * os.sysconf("SC_PHYS_PAGES")]
    for group in _groups("memory"):
        sizes += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    # ulimit counts address space, of which the libraries have already taken much.
    taken = {resource.RLIMIT_AS: 0, resource.RLIMIT_DATA: 0}
    with contextlib.suppress(ValueError):
        taken[resource.RLIMIT_AS], *_, taken[resource.RLIMIT_DATA], _ = _numbers(_OWN / "statm")
    for kind, pages in taken.items():
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            sizes.append(max(limit - pages * page, 0))
    return min(sizes)
