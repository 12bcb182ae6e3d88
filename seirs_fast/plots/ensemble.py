"""An ensemble's quantile bands, paths by fate, shares of outcomes, and basin."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import PercentFormatter

from .. import _checks
from .._checks import Floats
from ..engine.seasons import wave_periods
from ..engine.solver import OUTCOMES
from ..equations.clockwork import clockwork_of
from ..equations.model import Model, system_of, traced_values
from ..histories.implied import reaches
from ..runs.ensemble import Ensemble, contents_of, kept_records
from ..runs.frames import percent
from . import style

_MOST_DOTS = 20_000
_MOST_PATHS = 200


def plot_ensemble(
    ensemble: Ensemble, kind: str | None, compartments: Any, ax: Any, log: bool
) -> Axes:
    if kind is None:
        kind = "shares" if ensemble.t is None else "bands"
    _checks.known_names("kind", "plot", [kind], ("bands", "shares", "basin"))
    if kind == "shares":
        return _shares(ensemble, ax)
    ax = (
        _bands(ensemble, compartments, ax, log)
        if kind == "bands"
        else _basin(ensemble, compartments, ax)
    )
    style.scale_sizes(ax, log)
    return ax


def shortest_period(model: Model) -> float:
    """Of the pulses and the forcing, at the model's own parameters."""
    try:
        system = system_of(model)
    except ValueError:  # a saved result without its class
        return np.inf
    nodes = [train.every for train in system.pulses if train.every is not None]
    parameters = traced_values(model)
    with np.errstate(all="ignore"):
        season = model.period or wave_periods(clockwork_of(system), parameters).max(initial=0)
    return float(min([*system.graph.evaluate(nodes, parameters), season or np.inf]))


def _note_missed_swings(ax: Axes, times: Floats, period: float) -> None:
    """Outputs in step with the pulses always find the same phase, and draw a flat line."""
    if len(times) < 2 or np.ptp(times) <= period:
        return
    phases = np.sort(times % period)
    if np.diff(phases, append=phases[0] + period).max() > 0.3 * period:
        ax.annotate(
            f"t_eval misses the swings within each period of {period:g}",
            (1, 1),
            xycoords="axes fraction",
            ha="right",
            va="top",
            fontsize="small",
            bbox=style.BACKING,
        )


def _bands(
    ensemble: Ensemble, compartments: Any, ax: Any, log: bool, since: float = -np.inf
) -> Axes:
    if ensemble.t is None:
        raise ValueError(
            "Bands need output times, but this ensemble has t_eval=None. "
            "Pass t_eval to monte_carlo."
        )
    known = ensemble.compartments
    names = style.chosen(
        "compartments",
        compartments or ensemble.model.infectious or style.people(ensemble.model),
        known,
    )
    ax, quantiles = style.axes(ax), ensemble.quantiles([0.025, 0.25, 0.5, 0.75, 0.975])
    medians, shown = [], ensemble.t >= since
    times = ensemble.t[shown]
    is_lone = len(times) == 1  # so a band has no width, and the median no length
    for name in names:
        levels, line = quantiles[:, known.index(name), shown], style.line_style(known.index(name))
        for edge, alpha, label in ((0, 0.18, "95% of members"), (1, 0.35, "50% of members")):
            ax.fill_between(
                times,
                levels[edge],
                levels[-1 - edge],
                color=line["color"],
                alpha=alpha,
                linewidth=6 * is_lone,
                label=label if name == names[0] else None,
            )
        medians += ax.plot(
            times, levels[2], label=f"median {name}", linewidth=1.2, marker="o" * is_lone, **line
        )
    style.tell_apart(medians, log)
    _note_missed_swings(ax, times, shortest_period(ensemble.model))
    style.label_axes(ax, "time t", style.size_label(names))
    ax.margins(x=0)
    style.legend_beside(ax)
    return ax


def plot_fates(ensemble: Ensemble, ax: Any, log: bool) -> Axes:
    """The first members' infectious totals, coloured by outcome. Bands would mix the fates."""
    records, names = kept_records(ensemble, "The paths"), list(ensemble.model.infectious)
    assert records.outputs is not None
    rows = [ensemble.compartments.index(name) for name in names]
    totals, ax = records.outputs[:_MOST_PATHS, rows].sum(axis=1), style.axes(ax)
    paths = np.stack(np.broadcast_arrays(np.asarray(ensemble.t), totals), axis=-1)
    for code, outcome in enumerate(OUTCOMES):
        if (members := records.outcomes[:_MOST_PATHS] == code).any():
            colour = style.OUTCOME_COLOURS[outcome]
            lines = LineCollection(list(paths[members]), color=colour, linewidth=0.6, alpha=0.5)
            ax.add_collection(lines).set_rasterized(True)
            ax.plot([], [], color=colour, label=outcome)
    style.label_axes(ax, "time t", style.size_label([" + ".join(names)]))
    ax.margins(x=0)
    style.scale_sizes(ax, log)
    style.legend_beside(ax, title=f"The first {len(totals):,}")
    return ax


def plot_closing(ensemble: Ensemble, since: float, ax: Any, log: bool) -> Axes:
    """The bands from `since` on, which an early outbreak would dwarf."""
    ax = _bands(ensemble, None, ax, log, since)
    style.scale_sizes(ax, log)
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
    ax.bar_label(bars, [percent(value, len(ensemble), 2) for value in share], padding=2)
    ax.set(
        xlabel="outcome, with its 95% interval",
        ylabel=f"share of {len(ensemble):,} members",
        ylim=(0, 1.1),
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def _features(ensemble: Ensemble) -> dict[str, tuple[str, Floats]]:
    """The first members' own parameters, and mean pasts, or starts where those tell more."""
    study = contents_of(ensemble).study.take(slice(_MOST_DOTS))
    system, count, (members, pasts, _) = system_of(ensemble.model), len(study), study.draw()
    read = reaches(system, list(system.rates), members.parameters)
    features = {name: (name, members.parameters[name]) for name in study.varied}
    for name, level in zip(system.compartments, members.start, strict=True):
        features[name] = f"{name} at the start", level
        if read.get(name):
            past = pasts.at(name, read[name] * (np.arange(32)[:, None] + 0.5) / 32).mean(axis=0)
            if np.ptp(past) > 0 or np.ptp(level) == 0:
                features[name] = f"mean past of {name}", past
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
                style.people(ensemble.model)[0],
                *ensemble.model.infectious,
                *style.people(ensemble.model),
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
    style.label_axes(ax, x_label, y_label)
    style.legend_beside(
        ax,
        markerscale=6 / size**0.5,
        title=f"The first {len(x):,}" if len(x) < len(ensemble) else None,
    )
    return ax
