"""A progress bar on stderr."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from . import _checks


def wanted(progress: bool | None) -> bool:
    """None asks for a bar on a terminal or in a notebook."""
    if progress is not None:
        return _checks.flag("progress", progress)
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def bar(show: bool, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Gives the function that advances the bar. Without a total, it only counts."""
    if not show:
        yield lambda count: None
        return
    from tqdm import tqdm

    # tqdm's monitor thread would outlive the run.
    unmonitored = type("Bar", (tqdm,), {"monitor_interval": 0})
    with unmonitored(total=total, unit=f" {unit}", unit_scale=bool(total)) as meter:
        yield meter.update
