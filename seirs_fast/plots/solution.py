"""A trajectory over time, or in a phase plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._checks import Floats
from ..histories.trajectory import trajectory_of
from ..runs.solution import Solution
from . import style

_LEAST_POINTS = 2000


def _path(solution: Solution) -> tuple[Floats, Floats]:
    """The mesh with both limits at each pulse, filled in until it looks smooth."""
    nodes, shown = trajectory_of(solution).nodes, trajectory_of(solution).shown()
    times, values = nodes.times[shown], nodes.states[shown, 0].T
    if len(times) < _LEAST_POINTS:
        extra = np.linspace(times[0], times[-1], _LEAST_POINTS)
        after = times.searchsorted(extra).clip(1, len(times) - 1)
        clear = np.minimum(times[after] - extra, extra - times[after - 1]) > 1e-9 * np.ptp(times)
        values = np.insert(values, after[clear], solution(extra[clear]), axis=1)
        times = np.insert(times, after[clear], extra[clear])
    return times, values


def plot_solution(solution: Solution, compartments: Any, ax: Any, log: bool, phase: Any) -> Axes:
    known = solution.compartments
    compartments = style.people(solution.model) if compartments is None else compartments
    names = (
        style.chosen("compartments", compartments, known)
        if phase is None
        else style.pair("phase", phase, known)
    )
    ax = style.axes(ax)
    times, values = _path(solution)
    if phase is None:
        lines = [
            ax.plot(times, values[i], label=known[i], linewidth=1.2, **style.line_style(i))[0]
            for i in map(known.index, names)
        ]
        style.tell_apart(lines, log)
        style.label_axes(ax, "time t", style.size_label(names))
        ax.margins(x=0)
    else:
        x, y = (values[known.index(name)] for name in names)
        jumps = np.flatnonzero(times[1:] == times[:-1])
        ax.plot(
            np.insert(x, jumps + 1, np.nan),
            np.insert(y, jumps + 1, np.nan),
            color=style.BLUE,
            linewidth=1,
            label="flow",
        )
        if len(jumps):
            pieces = (
                np.stack([v[jumps], v[jumps + 1], np.full(len(jumps), np.nan)], axis=1).ravel()
                for v in (x, y)
            )
            ax.plot(
                *pieces, color=style.ORANGE, linewidth=0.8, linestyle="--", label="pulse", zorder=1
            )
        ax.plot(x[0], y[0], "o", color=style.BLACK, markerfacecolor="white", label="start")
        ax.plot(x[-1], y[-1], "s", color=style.BLACK, markersize=4, label="end")
        style.label_axes(ax, style.size_label(names[:1]), style.size_label(names[1:]))
    style.scale_sizes(ax, log)
    style.legend_beside(ax)
    return ax
