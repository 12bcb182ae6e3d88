"""Colours, and the axes to draw on."""

from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes

from .. import _checks

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, VERMILION, GREEN = "#0072B2", "#E69F00", "#D55E00", "#009E73"
SKY, PURPLE, BLACK, GREY = "#56B4E9", "#CC79A7", "#000000", "#999999"
OUTCOME_COLOURS = {"extinct": BLUE, "persistent": VERMILION, "undecided": GREY, "failed": BLACK}
_COLOURS = (BLUE, ORANGE, VERMILION, GREEN, SKY, PURPLE, BLACK, GREY)
_DASHES = ("-", "--", ":", "-.")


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


def legend_beside(ax: Axes, **options: Any) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **options)


def chosen(what: str, names: Any, known: Iterable[str]) -> list[str]:
    """One name or several; None means all."""
    known = list(known)
    names = known if names is None else list(names) if isinstance(names, (list, tuple)) else [names]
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
