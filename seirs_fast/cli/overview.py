"""The picture that `seirs-fast montecarlo` draws."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Floats
from .._errors import SeirsWarning
from ..engine.seasons import GOLDEN
from ..engine.solver import OUTCOMES
from ..files.scenarios import RUN_OPTIONS
from ..histories.histories import Histories
from ..runs.ensemble import Ensemble
from ..runs.monte_carlo import monte_carlo
from .inputs import Case
from .outputs import drawing

_DOTS = 8000
_PATHS = 400
_TIMES = 5000  # several to a pixel, so that swings too quick to resolve still show their range
_CLOSING_TIMES, _CLOSING_PERIODS = 500, 6
_OUTPUT_BYTES = 1 << 27
_TITLE: dict[str, Any] = {"loc": "left", "fontsize": 11}


def _unaligned(start: float, end: float, count: int) -> Floats:
    """A time in each of many equal slots, placed by the golden ratio, so in step with no period."""
    slots = np.arange(count)
    return start + (slots + slots * GOLDEN % 1) / count * (end - start)


def _of_the_first(ax: Any, members: Ensemble) -> None:
    ax.get_legend().set_title(f"The first {len(members):,}")


def draw_overview(case: Case, ensemble: Ensemble, title: str, path: Path, log: bool) -> None:
    """With one fate, bands over time. With several, their shares, paths and basins."""
    from ..plots.ensemble import plot_closing, plot_fates, shortest_period

    def first(count: int, times: Floats | None) -> Ensemble:
        histories = Histories.random(
            min(len(ensemble), count), ensemble.seed, case.options.get("ranges")
        )
        options = {**case.picked(*RUN_OPTIONS, "settle", "threads"), "t_eval": times}
        # The whole run has given its warnings.
        with warnings.catch_warnings(action="ignore", category=SeirsWarning):
            return monte_carlo(case.model, histories, case.t_end, progress=False, **options)

    size, t_start, t_end = len(case.model.compartments), case.options.get("t_start", 0), case.t_end
    since = t_end - min((t_end - t_start) / 5, _CLOSING_PERIODS * shortest_period(case.model))
    times = [_unaligned(t_start, since, _TIMES), _unaligned(since, t_end, _CLOSING_TIMES)]
    paths = first(
        min(_PATHS, _OUTPUT_BYTES // (8 * _TIMES * size)), np.append(np.concatenate(times), t_end)
    )
    fates = [outcome for outcome in OUTCOMES if ensemble.share(outcome)[0]]
    if len(fates) == 1 or not case.model.infectious:
        with drawing(path, rows=2, size=(7.5, 3.2)) as axes:
            _of_the_first(paths.plot("bands", ax=axes[0], log=log), paths)
            axes[0].set_title(title + f"; all {fates[0]}" * bool(case.model.infectious), **_TITLE)
            plot_closing(paths, since, axes[1], log).set_title("The end of the run", **_TITLE)
        return
    with drawing(path, rows=2 + (size > 1), size=(7.5, 3.0)) as axes:
        plot_fates(paths, axes[0], log).set_title(title, **_TITLE)
        if size > 1:
            dots = first(_DOTS, None)
            _of_the_first(dots.plot("basin", ax=axes[1], log=True), dots)
        ensemble.plot("shares", ax=axes[-1])
