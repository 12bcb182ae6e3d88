"""Branches and bifurcation diagrams."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..equations.model import Model
from ..long_run.branch import Branch
from ..long_run.diagram import Diagram
from . import style

_MARKERS = {"fold": "o", "flip": "s", "torus": "D", "hopf": "^", "transcritical": "X"}
_DASHES = (0, (4, 2.5))
_MOST_COLOURS = 6
#: Least values get a line if they differ by this share, or it would only blur the dashes.
_VISIBLE = 0.03
#: On a logarithmic axis, what has died out to this share of the greatest sample is left out.
_FLOOR = 1e-30


def _shown(model: Model, compartment: Any) -> str:
    if compartment is None:
        return (model.infectious or style.people(model))[0]
    names = style.chosen("compartment", compartment, model.compartments)
    if len(names) > 1:
        raise ValueError(f"compartment must be one name, got {len(names)}.")
    return names[0]


def _legend(ax: Axes, entries: dict[str, dict[str, Any]]) -> None:
    """Each entry stands once, however many branches share the axes."""
    for label, look in entries.items():
        if label not in (line.get_label() for line in ax.lines):
            ax.add_line(Line2D([], [], label=label, **look))
    style.legend_beside(ax)


def plot_branch(branch: Branch, compartment: Any, ax: Any, log: bool) -> Axes:
    name, ax = _shown(branch.orbits[0].model, compartment), style.axes(ax)
    colour = style.line_style(len({line.get_gid() for line in ax.lines} - {None}))["color"]
    group = f"branch {len(ax.lines)}"
    most, least = (np.array([pick(o[name]) for o in branch.orbits]) for pick in (np.max, np.min))
    swings = (most - least).max() > _VISIBLE * np.abs(most).max()
    # A piece of the curve has the stability of its ends, of which one may be a point.
    is_point = np.array([any(o is p.orbit for p in branch.points) for o in branch.orbits])
    pieces = np.where(is_point[:-1], branch.stable[1:], branch.stable[:-1]).tolist() or [True]
    entries: dict[str, dict[str, Any]] = {}
    first = 0
    for is_stable, run in itertools.groupby(pieces):
        chosen = slice(first, (first := first + len(list(run))) + 1)
        look: dict[str, Any] = {"linestyle": "-" if is_stable else _DASHES}
        for heights, width in ((most, 1.7), (least, 0.8))[: 1 + swings]:
            ax.plot(
                branch.values[chosen],
                heights[chosen],
                color=colour,
                linewidth=width,
                gid=group,
                **look,
            )
        entries["stable" if is_stable else "unstable"] = {"color": style.BLACK, **look}
    entries = dict(sorted(entries.items()))
    if swings:
        entries["least on the orbit"] = {"color": style.BLACK, "linewidth": 0.8}
    for point in branch.points:
        look = {"marker": _MARKERS[point.kind], "markersize": 6, "linestyle": "none"}
        look |= {"color": style.BLACK, "markerfacecolor": "white"}
        ax.plot(point.value, point.orbit[name].max(), zorder=3, **look)
        entries[point.kind] = look
    style.label_axes(ax, branch.parameter, style.size_label([name]))
    style.scale_sizes(ax, log)
    _legend(ax, entries)
    return ax


def plot_diagram(diagram: Diagram, compartment: Any, ax: Any, log: bool) -> Axes:
    name, ax = _shown(diagram.model, compartment), style.axes(ax)
    count = len(diagram.values)
    samples = diagram.samples[name].reshape(count, -1, diagram.samples.shape[-1]).copy()
    # A run that repeats is drawn for one round, without what is left of its transient.
    periods, ages = diagram.periods.reshape(count, -1, 1), np.arange(samples.shape[2])[::-1]
    samples[(periods > 0) & (ages >= periods)] = np.nan
    if log:
        samples[samples < _FLOOR * np.fmax.reduce(samples, axis=None)] = np.nan
    is_coloured = 1 < samples.shape[1] <= _MOST_COLOURS
    size = float(np.clip(500 / count, 0.7, 4))
    entries = {}
    for history, own in enumerate(samples.swapaxes(0, 1) if is_coloured else [samples]):
        colour = style.line_style(history)["color"] if is_coloured else style.BLACK
        look = {"color": colour, "linestyle": "none", "marker": "o", "markeredgewidth": 0}
        values, heights = diagram.values.repeat(own[0].size), own.ravel()
        known = np.isfinite(heights)
        # As vectors, so many dots would make a PDF that no journal takes.
        ax.plot(values[known], heights[known], markersize=size, rasterized=True, zorder=1, **look)
        entries[f"history {history}"] = {**look, "markersize": 4}
    style.label_axes(ax, diagram.parameter, style.size_label([name]))
    style.scale_sizes(ax, log)
    if is_coloured:
        _legend(ax, entries)
    return ax
