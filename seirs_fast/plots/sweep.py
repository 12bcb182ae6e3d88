"""R0, and the boundary R0 = 1, among the papers' bounds."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .._checks import Floats
from ..analysis.sweep import Sweep, entries_by_name, margins_of
from . import style

_SHADE: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.7", "hatch": "//", "linewidth": 0}
_EXACT = {"color": style.BLACK, "linestyle": "-", "linewidth": 3.0}
_BOUND_COLOURS = (style.SKY, style.ORANGE, style.GREEN, style.PURPLE, style.VERMILION, style.BLUE)


def _curves(sweep: Sweep) -> dict[str, tuple[str, dict[str, Any]]]:
    """The ratios that are compared with 1, each with its label and style."""
    printed = [
        name
        for name in sweep
        if name.startswith("R") and not name.startswith(("R0", "R_lower", "R_upper"))
    ]
    curves = {"R0": ("R0", _EXACT)}
    bounds = printed or [name for name in ("R_upper", "R_lower") if name in sweep]
    for index, name in enumerate(bounds):
        line = {
            "color": _BOUND_COLOURS[index % len(_BOUND_COLOURS)],
            "linestyle": style.nested_dashes(index, len(bounds)),
            "linewidth": 1.5,
        }
        curves[name] = name + " (false)" * entries_by_name(sweep)[name].false, line
    return curves


def _openness(sweep: Sweep) -> tuple[Floats, str]:
    """Positive where no valid bound decides, and smooth, so that its zero contour is sharp."""
    if any(name.startswith("R") for name in margins_of(sweep)):
        return np.fmin(
            np.fmin.reduce(list(margins_of(sweep).values())), 1
        ), "left open by the theorems"
    return np.minimum(sweep["R_upper"] - 1, 1 - sweep["R_lower"]), "left open by the bounds"


def plot_sweep(sweep: Sweep, ax: Any, log: bool) -> Axes:
    ax = style.axes(ax)
    axes = {name: np.unique(values, return_index=True) for name, values in sweep.parameters.items()}
    shown = {name: points for name, (points, _) in axes.items() if len(points) > 1}
    if not shown:
        raise ValueError("A sweep needs at least two values of a parameter to be drawn, got one.")

    def grid(values: Floats) -> Floats:
        return values[np.ix_(*(order for _, order in axes.values()))].squeeze().T

    (openness, meaning), handles = _openness(sweep), list[Any]()
    x, openness = next(iter(shown.values())), grid(openness)
    if len(shown) == 1:
        for name, (label, line) in _curves(sweep).items():
            handles += ax.plot(x, grid(sweep[name]), label=label, **line)
        ax.axhline(1, color=style.BLACK, linewidth=0.6)
        fine = np.linspace(x[0], x[-1], 2000)
        ax.fill_between(
            fine,
            0,
            1,
            where=(np.interp(fine, x, openness) > 0).tolist(),
            transform=ax.get_xaxis_transform(),
            **_SHADE,
        )
        ax.set(xlabel=next(iter(shown)), ylabel="threshold ratio", xlim=(x[0], x[-1]))
        if not log:  # a loose bound would flatten the curve that matters
            finite = sweep["R0"][np.isfinite(sweep["R0"])]
            ax.set_ylim(0, min(ax.get_ylim()[1], 1.6 * finite.max(initial=1.5)))
    else:
        y = list(shown.values())[1]
        handles += _show_levels(ax, x, y, grid(sweep["R0"]))
        if (openness > 0).any():
            region = ax.contourf(x, y, openness.clip(-1, 1), [0, 2], colors="none", hatches=["//"])
            region.set(edgecolor=_SHADE["edgecolor"], linewidth=0)
        for name, (label, line) in _curves(sweep).items():
            values = grid(sweep[name]).clip(-1e6, 1e6)
            if (values < 1).any() and (values > 1).any():
                ax.contour(
                    x,
                    y,
                    values,
                    [1],
                    colors=line["color"],
                    linestyles=[line["linestyle"]],
                    linewidths=line["linewidth"],
                )
                handles.append(
                    Line2D([], [], label=f"{name} = 1{label.removeprefix(name)}", **line)
                )
        _name_the_sides(ax, x, y, [grid(sweep[name]) for name in _curves(sweep)])
        ax.set(
            xlabel=next(iter(shown)), ylabel=list(shown)[1], xlim=(x[0], x[-1]), ylim=(y[0], y[-1])
        )
    if log:
        ax.set_yscale("log", nonpositive="mask")
    if (openness > 0).any():
        handles.append(Patch(label=meaning, **_SHADE))
    style.legend_beside(ax, handles, handlelength=3.5)
    return ax


def _levels(low: float, high: float) -> Floats:
    """Round values of R0 between these, other than 1."""
    if high > 20 * max(low, 1):
        levels = np.outer(10.0 ** np.arange(-1, 7), [1, 2, 5] if high < 1e3 else [1]).ravel()
    else:
        levels = np.asarray(MaxNLocator(8).tick_values(low, high))
    # A level at the very edge would have no room for its label.
    edge = 0.01 * min(high - low, 1)
    return levels[(low + edge < levels) & (levels < high - edge) & ~np.isclose(levels, 1, 1e-9)]


def _show_levels(ax: Axes, x: Floats, y: Floats, R0: Floats) -> list[Line2D]:
    """Labelled contours on a tint that deepens away from 1, so that no map is blank."""
    values = R0.clip(0, 1e6)
    low, high = np.nanmin(values), np.nanmax(values)
    if high - low <= 1e-6 * high:
        ax.set_title(f"R0 = {high:.4g} throughout", loc="right", fontsize="medium")
        levels = np.empty(0)
    else:
        levels = _levels(low, high)
    below, above = levels[levels < 1], levels[levels > 1]
    tints = [
        *(to_rgba(style.BLUE, alpha) for alpha in np.linspace(0.08, 0.3, len(below) + 1)[::-1]),
        *(to_rgba(style.VERMILION, alpha) for alpha in np.linspace(0.08, 0.3, len(above) + 1)),
    ]
    ax.contourf(x, y, values, [-1, *below, 1, *above, 2e6], colors=tints)
    if len(levels):
        contours = ax.contour(x, y, values, levels, colors="0.35", linewidths=0.5)
        ax.clabel(contours, fmt="%.8g", fontsize="small")
    return [Line2D([], [], color="0.35", linewidth=0.5, label="levels of R0")]


def _name_the_sides(ax: Axes, x: Floats, y: Floats, ratios: list[Floats]) -> None:
    """Label each side of the first ratio's contour, as far as may be from all the contours."""
    from scipy.ndimage import distance_transform_edt

    above = np.array(ratios) > 1
    clear = (above == np.roll(above, 1, axis=1)).all(axis=0) & (
        above == np.roll(above, 1, axis=2)
    ).all(axis=0)
    for side, text in ((clear & above[0], "R0 > 1"), (clear & (ratios[0] < 1), "R0 < 1")):
        if side.any():
            room = distance_transform_edt(np.pad(side, 1), sampling=(1 / len(y), 1 / len(x)))[
                1:-1, 1:-1
            ]
            row, column = np.unravel_index(room.argmax(), room.shape)
            ax.text(
                float(x[column]),
                float(y[row]),
                text,
                ha="center",
                va="center",
                bbox={**style.BACKING, "alpha": 1},
                zorder=10,
            )
