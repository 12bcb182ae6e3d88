"""Colours, and the axes to draw on."""

import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .. import _checks
from ..equations.model import Model

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, VERMILION, GREEN = "#0072B2", "#E69F00", "#D55E00", "#009E73"
SKY, PURPLE, BLACK, GREY = "#56B4E9", "#CC79A7", "#000000", "#999999"
OUTCOME_COLOURS = {"extinct": BLUE, "persistent": VERMILION, "undecided": GREY, "failed": BLACK}
BACKING = {"facecolor": "white", "linewidth": 0, "alpha": 0.7}
_COLOURS = (BLUE, ORANGE, VERMILION, GREEN, SKY, PURPLE, BLACK, GREY)
_DASHES = ("-", "--", ":", "-.")
_DASH_LENGTH = 3.0
# Curves hide each other if they are within a line's width for nearly all of their length.
_LINE_WIDTH, _NEARLY_ALL, _POINTS_COMPARED = 0.004, 0.9, 500
_ROWS_IN_A_LEGEND = 16
# Matplotlib leaves a label that starts with an underscore out of a legend. These belong in it.
_named: weakref.WeakSet[Artist] = weakref.WeakSet()


def line_style(index: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index // len(_COLOURS) % len(_DASHES)],
    }


def axes(ax: Any) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be Matplotlib axes, got {_checks.brief(ax)}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def size_label(names: list[str]) -> str:
    return f"size of {names[0]}" if len(names) == 1 else "compartment size"


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Names are text, even between dollar signs."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def scale_sizes(ax: Axes, log: bool) -> None:
    """A linear axis shows 0, or a fall to an endemic level would look like an extinction."""
    if log:
        ax.set_yscale("log", nonpositive="mask")
    elif ax.get_yscale() == "linear":
        ax.update_datalim([(0, 0)], updatex=False)
        ax.autoscale_view()


def nested_dashes(position: int, count: int) -> Any:
    """Each is shorter than the one below it, so that curves that coincide all show."""
    return 0, ((count - position) * _DASH_LENGTH, (position + 1) * _DASH_LENGTH)


def tell_apart(lines: Sequence[Line2D], log: bool) -> None:
    """Dash the lines that would hide an earlier one. They share their x."""
    _named.update(lines)
    heights = np.array([line.get_ydata() for line in lines], dtype=float)
    heights = heights[:, :: 1 + heights.shape[1] // _POINTS_COMPARED]
    with np.errstate(all="ignore"):
        heights = np.log(heights) if log else heights
        shown = heights[np.isfinite(heights)]
        if not shown.size:
            return
        width = _LINE_WIDTH * np.ptp(shown if log else np.append(shown, 0))
        below = [
            int(np.argmax((np.abs(heights - own) <= width).mean(axis=1) >= _NEARLY_ALL))
            if np.isfinite(own).mean() >= _NEARLY_ALL
            else index
            for index, own in enumerate(heights)
        ]
    for lowest in set(below):
        above = [line for index, line in enumerate(lines) if below[index] == lowest != index]
        for position, line in enumerate(above):
            line.set_linestyle(nested_dashes(position, len(above)))


def legend_beside(ax: Axes, handles: Sequence[Artist] | None = None, **options: Any) -> None:
    if handles is None:
        usual = ax.get_legend_handles_labels()[0]
        handles = [*usual, *(line for line in ax.lines if line in _named and line not in usual)]
        order = {id(artist): index for index, artist in enumerate(ax.get_children())}
        handles.sort(key=lambda artist: order.get(id(artist), len(order)))
    legend = ax.legend(
        handles,
        ["name"] * len(handles),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        ncols=1 + (len(handles) > _ROWS_IN_A_LEGEND),
        **options,
    )
    for text, handle in zip(legend.get_texts(), handles, strict=False):
        text.set(text=handle.get_label(), parse_math=False)


def people(model: Model) -> list[str]:
    """What is drawn by default. A counter only grows, and would flatten the rest."""
    names = list(model.compartments)
    return [name for name in names if name not in model.counters] or names


def chosen(what: str, names: Any, known: Iterable[str]) -> list[str]:
    """One name or several."""
    names = list(names) if isinstance(names, (list, tuple)) else [names]
    _checks.known_names(what, "name", names, known)
    if not names:
        raise ValueError(f"{what} must hold at least one name, got none.")
    return names


def pair(what: str, names: Any, known: Iterable[str]) -> list[str]:
    names = chosen(what, names, known)
    if len(names) != 2:
        raise ValueError(
            f'{what} must be two names, such as ("S", "I"), got {_checks.brief(names)}.'
        )
    return names
