"""The R0 = 1 boundary among the papers' bounds."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._checks import Floats
from ..analysis.sweep import Sweep, entries_by_name, margins_of
from . import style

_SHADE: dict[str, Any] = {"color": style.GREY, "alpha": 0.25, "linewidth": 0}
_EXACT = {"color": style.BLACK, "linestyle": "-", "linewidth": 2.0}


def _curves(sweep: Sweep) -> dict[str, tuple[str, dict[str, Any]]]:
    """The ratios that are compared with 1, each with its label and style."""
    printed = [
        name
        for name in sweep
        if name.startswith("R") and not name.startswith(("R0", "R_lower", "R_upper"))
    ]
    curves = {"R0": ("R0", _EXACT)}
    for index, name in enumerate(printed or ["R_upper", "R_lower"]):
        false = entries_by_name(sweep)[name].false
        line = {
            "color": style.line_style(index)["color"],
            "linestyle": ":" if false else "--",
            "linewidth": 1.4,
        }
        curves[name] = name + " (false)" * false, line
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
        if (openness > 0).any():
            ax.contourf(
                x, y, openness.clip(-1, 1), [0, 2], colors=[style.GREY], alpha=_SHADE["alpha"]
            )
        for name, (label, line) in _curves(sweep).items():
            values = grid(sweep[name]).clip(-1e6, 1e6)
            if (values < 1).any() and (values > 1).any():
                ax.contour(
                    x,
                    y,
                    values,
                    [1],
                    colors=line["color"],
                    linestyles=line["linestyle"],
                    linewidths=line["linewidth"],
                    zorder=2 + (name == "R0"),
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
    style.legend_beside(ax, handles=[*handles, Patch(label=meaning, **_SHADE)])
    return ax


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
                bbox={"facecolor": "white", "linewidth": 0, "alpha": 0.7},
            )
