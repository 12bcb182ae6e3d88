"""The figures of `seirs-fast reproduce`."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._errors import SeirsWarning
from ..analysis.sweep import sweep
from ..analysis.thresholds import thresholds
from ..histories.histories import Histories
from ..models.catalogue import example, examples
from ..runs.monte_carlo import monte_carlo
from ..runs.simulate import simulate
from .outputs import drawing


def _paper_figure(number: int, compartments: list[str], path: Path) -> None:
    case = example(f"zhang-teng-fig{number}")
    solution = simulate(case.model, case.history, 100, pulse_at_start=case.pulse_at_start)
    with drawing(path) as (ax,):
        solution.plot(compartments, ax=ax)
        ax.set_title(
            f"Zhang and Teng (2008), Figure {number}: R0 = {thresholds(case.model)['R0']:.3f}"
        )


def _threshold_map(path: Path) -> None:
    axes = {"theta": np.linspace(0, 1, 26), "tau": np.linspace(0.2, 8, 24)}
    with drawing(path) as (ax,):
        sweep(example("zhang-teng-fig2").model, axes).plot(ax=ax)
        ax.set(
            xlabel="coverage theta",
            ylabel="interval between pulses tau",
            title="Zhang and Teng (2008), Figure 2's parameters",
        )


def _bistable_basin(path: Path) -> None:
    case = example("zhang-chen-bistable")
    ensemble = monte_carlo(case.model, Histories.random(20_000, seed=1), case.t_end)
    with drawing(path) as (ax,):
        ensemble.plot("basin", ("S", "I"), ax=ax, log=True)
        ax.set_title(f"Zhang and Chen (2009): two fates at R0 = {thresholds(case.model)['R0']:.2f}")


def _counterexamples(path: Path) -> None:
    names = [name for name in examples() if name.startswith("against-")]
    with drawing(path, rows=(len(names) + 1) // 2, columns=2, size=(5.8, 3)) as axes:
        for ax, case in zip(axes, map(example, names), strict=False):
            found = thresholds(case.model)
            # The exposed of two patches can go negative, which does not touch what is drawn.
            with warnings.catch_warnings(action="ignore", category=SeirsWarning):
                simulate(case.model, case.history, case.t_end).plot(
                    case.model.infectious, ax=ax, log=True
                )
            ax.set_title(f"{case.name}, R0 = {found['R0']:.2f}:\n{case.description}", fontsize=10)


FIGURES: dict[str, Callable[[Path], None]] = {
    "zhang-teng-figure-1": functools.partial(_paper_figure, 1, ["S", "I"]),
    "zhang-teng-figure-2": functools.partial(_paper_figure, 2, ["S", "E", "I", "R"]),
    "threshold-map": _threshold_map,
    "bistable-basin": _bistable_basin,
    "counterexamples": _counterexamples,
}
