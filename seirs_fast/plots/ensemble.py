"""An ensemble's quantile bands, shares of outcomes, and basin."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from .. import _checks
from .._checks import Floats
from ..engine.solver import OUTCOMES
from ..equations.model import system_of
from ..histories.implied import reaches
from ..runs.ensemble import Ensemble, contents_of, kept_records
from . import style

_MOST_DOTS = 20_000


def plot_ensemble(
    ensemble: Ensemble, kind: str | None, compartments: Any, ax: Any, log: bool
) -> Axes:
    if kind is None:
        kind = "shares" if ensemble.t is None else "bands"
    _checks.known_names("kind", "plot", [kind], ("bands", "shares", "basin"))
    if kind == "shares":
        return _shares(ensemble, ax)
    ax = (_bands if kind == "bands" else _basin)(ensemble, compartments, ax)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    return ax


def _bands(ensemble: Ensemble, compartments: Any, ax: Any) -> Axes:
    if ensemble.t is None:
        raise ValueError(
            "Bands need output times, but this ensemble has t_eval=None. "
            "Pass t_eval to monte_carlo."
        )
    known = ensemble.compartments
    names = style.chosen(
        "compartments", compartments or list(ensemble.model.infectious) or None, known
    )
    ax, quantiles = style.axes(ax), ensemble.quantiles([0.025, 0.25, 0.5, 0.75, 0.975])
    for name in names:
        levels, line = quantiles[:, known.index(name)], style.line_style(known.index(name))
        for edge, alpha, label in ((0, 0.18, "95% of members"), (1, 0.35, "50% of members")):
            ax.fill_between(
                ensemble.t,
                levels[edge],
                levels[-1 - edge],
                color=line["color"],
                alpha=alpha,
                linewidth=0,
                label=label if name == names[0] else None,
            )
        ax.plot(ensemble.t, levels[2], label=f"median {name}", linewidth=1.2, **line)
    ax.set(xlabel="time t", ylabel=style.size_label(names))
    ax.margins(x=0)
    style.legend_beside(ax)
    return ax


def _shares(ensemble: Ensemble, ax: Any) -> Axes:
    ax = style.axes(ax)
    outcomes = [
        outcome for outcome in OUTCOMES if outcome != "failed" or ensemble.share(outcome)[0]
    ]
    share, low, high = np.transpose([ensemble.share(outcome) for outcome in outcomes])
    bars = ax.bar(
        outcomes,
        share,
        yerr=[share - low, high - share],
        capsize=4,
        color=[style.OUTCOME_COLOURS[o] for o in outcomes],
    )
    ax.bar_label(bars, [f"{value:.2%}" for value in share], padding=2)
    ax.set(
        xlabel="outcome, with its 95% interval",
        ylabel=f"share of {len(ensemble):,} members",
        ylim=(0, 1.1),
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def _features(ensemble: Ensemble) -> dict[str, tuple[str, Floats]]:
    """The first members' own parameters, and mean pasts, or starts where no past is read."""
    study = contents_of(ensemble).study.take(slice(_MOST_DOTS))
    system, count, (members, pasts, _) = system_of(ensemble.model), len(study), study.draw()
    read = reaches(system, list(system.rates), members.parameters)
    features = {name: (name, members.parameters[name]) for name in study.varied}
    for name, level in zip(system.compartments, members.start, strict=True):
        if read.get(name):
            features[name] = (
                f"mean past of {name}",
                pasts.at(name, read[name] * (np.arange(32)[:, None] + 0.5) / 32).mean(axis=0),
            )
        else:
            features[name] = f"{name} at the start", level
    return {
        name: (label, np.broadcast_to(levels, count)) for name, (label, levels) in features.items()
    }


def _basin(ensemble: Ensemble, names: Any, ax: Any) -> Axes:
    outcomes, features = (
        kept_records(ensemble, "The basin").outcomes[:_MOST_DOTS],
        _features(ensemble),
    )
    if names is None:
        preferred = dict.fromkeys(
            [
                *ensemble.parameters,
                ensemble.compartments[0],
                *ensemble.model.infectious,
                *features,
            ]
        )
        names = sorted(preferred, key=lambda name: np.ptp(features[name][1]) == 0)[:2]
    (x_label, x), (y_label, y) = (
        features[name] for name in style.pair("compartments", names, features)
    )
    ax, size = style.axes(ax), float(np.clip(2e4 / len(x), 2, 20))
    for code, outcome in enumerate(OUTCOMES):
        if (members := outcomes == code).any():
            ax.scatter(
                x[members],
                y[members],
                s=size,
                marker="o^sX"[code],
                color=style.OUTCOME_COLOURS[outcome],
                linewidths=0,
                label=outcome,
                rasterized=len(x) > 2000,
            )
    ax.set(xlabel=x_label, ylabel=y_label)
    style.legend_beside(ax, markerscale=6 / size**0.5)
    return ax
