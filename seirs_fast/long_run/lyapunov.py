"""Lyapunov exponents."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks, _limits, _progress
from .._checks import Floats
from .._errors import IntegrationError, warn
from ..analysis.declaration import declaration_of
from ..analysis.linearise import Point, linearise
from ..engine.solver import LOST
from ..equations.model import Model, check_model, system_of, traced_values
from ..runs.settings import Settings, read_settings
from ..runs.simulate import run_one
from ..runs.solution import Solution
from ..runs.study import Study, read_study
from .course import check_regular
from .disturbances import Disturbances, Growth, memory_of
from .lasting import lasting_books
from .run import GONE, Run
from .underflow import loss_warning, would_return

#: This share of the run is left for the start to be forgotten. The rest is sampled so often, and
#: cut into so many parts, whose scatter gives the error.
_TRANSIENT, _SAMPLES, _PARTS = 0.2, 1024, 12
#: The weights of a mean rise and fall over this share of it. An oscillation then leaves next to
#: nothing, while the mean of a chaotic one loses little of its length.
_TAPER = 0.15
#: The opening run, over the longest delay or this share of the whole, only has to start things.
_OPENING, _OPENING_TOL = 1e-4, 1e-6
_MOST_EXPONENTS = 64
#: Two exponents are told apart once their disturbances differ by so many e-folds.
_TOLD_APART = 10
#: An infection that reaches this share of its peak in the second half of a run may come back.
_AN_OUTBREAK = 1e-3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lyapunov:
    """What `lyapunov` returns.

    Attributes
    ----------
    exponents : ndarray
        Per unit of time, largest first. With `parameters`, shaped (member, exponent).
    errors : ndarray
        The standard error of each, from the run's finite length and from its steps.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-teng-fig2")
    >>> sf.lyapunov(case.model, case.history, 2000, count=2).exponents.shape
    (2,)
    """

    exponents: Floats
    errors: Floats

    def __repr__(self) -> str:
        if self.exponents.ndim > 1:
            first = self.exponents[:, 0]
            return (
                f"<Lyapunov exponents of {len(first):,} members: the largest from "
                f"{np.nanmin(first):.4g} to {np.nanmax(first):.4g}>"
            )
        pairs = zip(self.exponents, self.errors, strict=True)
        return f"<Lyapunov exponents: {', '.join(f'{x:.5g} ± {e:.1g}' for x, e in pairs)}>"


def _tapered_mean(rates: Floats, taper: float) -> Floats:
    places = (np.arange(len(rates)) + 0.5) / len(rates)
    rise = (np.minimum(places, 1 - places) / taper).clip(1e-3, 1 - 1e-3)
    weights = 1 / (1 + np.exp((1 / rise - 1 / (1 - rise)).clip(-700, 700)))
    return weights @ rates / weights.sum()


def _mean_and_error(rates: Floats) -> tuple[Floats, Floats]:
    """Of rates [time, exponent]. The parts overlap by half, since each tapers to its ends."""
    edges = np.linspace(0, len(rates), 2 * _PARTS + 1).astype(int)
    parts = [_tapered_mean(rates[a:b], 2 * _TAPER) for a, b in zip(edges, edges[2:], strict=False)]
    # Scatter averages out, but a steady drift does not.
    drifts = np.abs(np.sign(np.diff(parts, axis=0)).mean(axis=0)) == 1
    scatter = np.std(parts, axis=0, ddof=1) / math.sqrt(_PARTS)
    return _tapered_mean(rates, _TAPER), np.where(drifts, np.ptp(parts, axis=0), scatter)


def _sample_times(start: float, end: float, period: float) -> Floats:
    spacing = (end - start) / _SAMPLES
    if 0 < period < 8 * spacing:  # at one phase, so that the swing within a period does not show
        spacing = period * math.ceil(spacing / period)
    return end - spacing * np.arange(int((end - start) / spacing), -1, -1)


def _check_count(opening: Solution, count: int, idle: int) -> None:
    """`idle` more disturbances must be followed, for the bookkeeping."""
    model, system = opening.model, system_of(opening.model)
    equations, size = linearise(declaration_of(system, True)), len(model.compartments)
    at = Point(traced_values(model), opening.y[:, -1:, None])
    jumps = (equations.pulse_slopes(k, system.people, at) for k in range(len(system.pulses)))
    ranks = [
        int(np.linalg.matrix_rank(np.nan_to_num(jump[..., 0, 0]), rtol=1e-15)) for jump in jumps
    ]
    most, size = min([len(system.people), *ranks]) - idle, (count + idle + 1) * size
    if count > most and not memory_of(model):
        raise ValueError(
            f"count must be at most {most}, the model's compartments less its conserved totals and "
            f"what a pulse wipes out, got {count}."
        )
    if size > _limits.COMPARTMENTS:
        raise ValueError(
            f"count must keep the model and its disturbances within {_limits.COMPARTMENTS} "
            f"compartments, got {count}, which takes {size}."
        )


def _exponents(growth: Growth, spacing: float, known: list[float], grows: bool) -> Floats:
    """[exponent or error, rank], less those that are known."""
    rates = np.diff(growth.logs, axis=0) / spacing
    if grows:
        gains = np.diff(growth.totals)[:, None] / spacing
        mean_gain = _tapered_mean(gains, _TAPER).item()
        rates, known = rates - gains, [0.0, *(value - mean_gain for value in known)]
    exponents, errors = _mean_and_error(rates)
    found = np.array([exponents, np.hypot(errors, growth.error)])
    for value in sorted(known, reverse=True):
        nearest, is_among = np.abs(found[0] - value).argmin(), value > found[0].min()
        miss, found = found[0, nearest] - value, np.delete(found, nearest, axis=1)
        # Those that the run is too short to tell from it have what it lacks.
        gaps = np.abs(found[0] - value)
        is_mixed = gaps * spacing * len(rates) < _TOLD_APART
        is_mixed |= is_among & (gaps < _TOLD_APART * abs(miss))
        found[1] = np.hypot(found[1], miss * is_mixed)
    return found[:, np.argsort(-found[0], kind="stable")]


def _of_one(study: Study, end: float, count: int) -> tuple[Floats, dict[str, str]]:
    """The exponents and their errors, and any warnings about the history."""
    model, since = study.model, study.source.pasts.end
    memory, start = memory_of(model), since + _TRANSIENT * (end - since)
    if start < since + 2 * memory:
        raise ValueError(
            f"t_end must be at least {2 / _TRANSIENT:g} times the longest delay, {memory:g}, after "
            f"the start, and is better a thousand times. Got {end:g}."
        )
    length = max(memory * (1 + 1e-6), _OPENING * (end - since))
    opening, warnings = run_one(study, Settings(since + length, _OPENING_TOL), None)
    warnings.pop("tol", None)
    run, system = Run(opening, model), system_of(model)
    cycle, books = lasting_books(run, since, end)
    known, grows = books.exponents(0.0, False), model.scale_free and books.grows(run.held(cycle))
    _check_count(opening, count, len(known) + grows)
    times = _sample_times(start, end, cycle.period.item())
    growth = Disturbances(opening, end, count + len(known) + grows, grows).follow(times)
    if not grows:
        followed, books = len(known), dataclasses.replace(books, visited=growth.lately)
        # An epidemic that has ended may leave more totals conserved. One in a trough has not.
        is_left = np.abs(growth.last) > GONE * growth.peaks
        is_left |= np.abs(growth.lately).max(axis=1) > _AN_OUTBREAK * growth.peaks
        left = [i for i in system.people if is_left[i] or i in system.signed]
        known = books.exponents(0.0, False) + [0.0] * (len(books.frozen(left)) if left else 0)
        known = known[: None if memory else len(system.people) - count]
        if len(known) > followed:
            growth = Disturbances(opening, end, count + len(known), grows).follow(times)
    infectious = list(system.infectious)
    is_lost = growth.peaks[infectious].any() and np.abs(growth.last[infectious]).max() < LOST
    if is_lost and would_return(model, growth.last):
        warnings["lost"] = loss_warning("")
    return _exponents(growth, times[1] - times[0], known, grows)[:, :count], warnings


def lyapunov(
    model: Model,
    history: Mapping[str, Any] | Solution,
    t_end: float,
    *,
    count: int = 1,
    parameters: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Lyapunov:
    """Measure the mean rates at which small disturbances of a run grow.

    A largest exponent above its error means chaos. On a stable orbit it is the real part of the
    orbit's leading exponent, or 0 on a cycle that finds its own period. As in `orbit`, exponents
    that come only from bookkeeping are left out.

    Parameters
    ----------
    model : Model
    history : mapping, DataFrame or Solution
        As in `simulate`.
    t_end : float
        The end of the run. Its first fifth is not counted. Under chaos the error falls as the
        square root of its length.
    count : int
        How many exponents, from the largest.
    parameters : mapping or DataFrame, optional
        For each parameter that varies, one value for each member, as in `monte_carlo`.
    progress : bool, optional
        Whether to show a bar over the members. By default, only on a terminal or in a notebook.

    Returns
    -------
    Lyapunov
        The `exponents` and their `errors`. They are NaN for a member that blows up.

    Raises
    ------
    IntegrationError
        If a single run blows up.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> case = sf.example("zhang-teng-fig2")
    >>> print(f"{sf.lyapunov(case.model, case.history, 4000).exponents[0]:.3f}")
    -0.148
    """
    check_regular(check_model(model), "lyapunov")
    count, show = _checks.integer("count", count, 1, _MOST_EXPONENTS), _progress.wanted(progress)
    study = read_study(model, history, parameters, None)
    end = read_settings(0, t_end, _OPENING_TOL, None, False, study.source.pasts).t_end
    study.extremes()
    is_single = parameters is None and len(study) == 1
    results = np.full((2, len(study), count), np.nan)
    messages: dict[str, str] = {}
    with (
        np.errstate(all="ignore"),
        _progress.bar(show and not is_single, len(study), "members") as advance,
    ):
        for member in range(len(study)):
            try:
                results[:, member], warnings = _of_one(study.alone(member), end, count)
            except IntegrationError as error:
                if is_single:
                    raise
                warnings = {"failed": f"Member {member} has no exponents. {error}"}
            if not is_single and "lost" in warnings:
                warnings = {"lost": loss_warning(f" in member {member}")}
            if is_single or warnings.keys() & {"failed", "lost"}:
                messages = {**warnings, **messages}
            advance(1)
    for message in messages.values():
        warn(message)
    return Lyapunov(*(results[:, 0] if is_single else results))
