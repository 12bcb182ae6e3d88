"""Marks: the points that a mesh needs at the kinks and brief features of the rates."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import Floats
from ..equations.clockwork import LEVEL, Clockwork, Shape, clockwork_of
from .features import Features, Intervals, Signal, find_features, member_count, signal_of
from .problem import Forcing, Indices, Members, Problem

#: A change in a rate that is this share of tol, relative to the rate, cannot matter.
_FLAT_SHARE_OF_TOL = 1e-3
#: A piece shorter than this share of a period, or of a run, gets points of its own. Longer ones
#: only limit the step, which keeps the mesh even.
_BRIEF_IN_A_PERIOD, _BRIEF_IN_A_RUN = 1 / 64, 1 / 4000
#: Points of a member's own take it out of its lanes, which costs more than so many short steps.
_STEPS_WORTH_LANES = 20_000
#: Once members have marks of their own, longer pieces get them too. Left to the shared mesh, each
#: member's event would shorten the steps of all.
_OWN_BRIEF = 16
#: With so many steps to the fourth root of its change over tol, a typical piece meets tol.
_STEPS_PER_PIECE = 1.0
#: On a piece below this share of the run, rounding in t shows in the rate at its ends. A step as
#: short on either side keeps that error away from the long steps.
_STEEP = 1e-7
_MEMBERS_AT_ONCE = 256
_SWITCH = -1.0  # as the length of a mark
_NO_MARK = (math.inf, 0.0, 0.0, 0.0)


def _repeat(forcing: Forcing, shape: Shape, declared: Any, length: float) -> Any:
    """The period with which a shape's marks repeat, or 0."""
    period = declared if forcing.period is None else forcing.period
    return (
        period if shape.is_seasonal and forcing.waves_repeat and np.max(period) <= length else 0.0
    )


def _shape_features(
    signal: Signal, shape: Shape, repeat: Any, span: tuple[float, float], tol: float
) -> Features:
    count = member_count(repeat, *signal.parameters.values())
    whole = Intervals.whole(0.0, repeat, count) if np.any(repeat) else Intervals.whole(*span, count)
    return find_features(signal, shape.gaps, whole, _FLAT_SHARE_OF_TOL * tol)


def _marks(found: Features, repeat: Any, brief: float, tol: float) -> tuple[Floats, Indices]:
    """Rows of sf_mark, as in csrc/seirs.h, and the member of each."""
    is_brief = found.pieces.lengths < brief
    pieces, changes = found.pieces.where(is_brief), found.changes[is_brief]
    steep = pieces.where(pieces.lengths < _STEEP * np.abs(pieces.ends))
    kinds: list[tuple[Any, ...]] = [
        (found.kinks, found.kink_members, 0.0, 0.0),
        (pieces.starts, pieces.members, pieces.lengths, _steps(changes, tol)),
        (steep.starts - steep.lengths, steep.members, 3 * steep.lengths, 1.0),
    ]
    times, members, lengths, steps = np.hstack([np.broadcast_arrays(*kind) for kind in kinds])
    owners = members.astype(np.int64)
    periods = repeat[owners] if np.ndim(repeat) else np.full(len(times), repeat)
    return np.stack([times, periods, lengths, steps], axis=1), owners


def _steps(changes: Any, tol: float) -> Any:
    return _STEPS_PER_PIECE * (changes / tol) ** 0.25


def _with_plateaus(table: Floats, brief: float, tol: float) -> Floats:
    """Marks [member, mark, field] in order of time, with a piece in each brief gap between them.

    A rate that is level between two ramps may still be high, and move the state quickly.
    """
    table = np.take_along_axis(table, table[..., :1].argsort(axis=1, kind="stable"), axis=1)
    gaps = table[:, :-1].copy()
    gaps[..., 0] = np.maximum.accumulate(gaps[..., 0] + gaps[..., 2], axis=1)
    with np.errstate(invalid="ignore"):
        gaps[..., 2], gaps[..., 3] = table[:, 1:, 0] - gaps[..., 0], _steps(1.0, tol)
    is_plateau = (gaps[..., 2] > _STEEP * brief) & (gaps[..., 2] < brief)
    gaps[~(is_plateau & (table[:, 1:, 1] == gaps[..., 1]))] = _NO_MARK
    return np.concatenate([table, gaps[:, np.isfinite(gaps[..., 0]).any(axis=0)]], axis=1)


def with_marks(
    forcing: Forcing,
    clockwork: Clockwork,
    values: Mapping[str, Any],
    declared: Any,
    span: tuple[float, float],
    tol: float,
) -> Forcing:
    """The forcing with its shared marks, and the shapes for which members need their own."""
    length, longest_step = span[1] - span[0], forcing.longest_step
    period = np.max(declared if forcing.period is None else forcing.period)
    brief = float(period * _BRIEF_IN_A_PERIOD if 0 < period <= length else length * _BRIEF_IN_A_RUN)
    shared, own, calm_step, calm_from = [forcing.marks], [], longest_step, span[0]
    for index, shape in enumerate(clockwork.shapes):
        signal = signal_of(clockwork, shape, values)
        repeat = _repeat(forcing, shape, declared, length)
        found = _shape_features(signal, shape, repeat, span, tol)
        lengths = found.pieces.lengths
        shortest = lengths.min(initial=math.inf)
        is_shared = member_count(repeat, *signal.parameters.values()) == 1
        if is_shared:
            shared.append(_marks(found, repeat, brief, tol)[0])
            shortest = lengths.min(initial=math.inf, where=lengths >= brief)
        elif shape.gaps or shortest < min(brief, length / _STEPS_WORTH_LANES):
            own.append(index)
            shortest = brief * _OWN_BRIEF
        else:  # members between the extremes may be a little sharper than they
            shortest /= 2
        longest_step = min(longest_step, float(shortest))
        if is_shared and not repeat and not shape.has_state:
            calm_from = float(found.pieces.ends.max(initial=calm_from))
        else:
            calm_step = min(calm_step, float(shortest))
    return dataclasses.replace(
        forcing,
        longest_step=longest_step,
        calm_from=calm_from,
        calm_step=calm_step,
        brief=brief,
        marks=np.concatenate(shared),
        own_shapes=tuple(own),
    )


def marks_of_members(problem: Problem, members: Members) -> Floats:
    """[member or 1, mark, field of sf_mark]."""
    forcing = problem.forcing
    table = _own_marks(problem, members) if forcing.own_shapes else forcing.marks[None]
    parts = [_with_plateaus(table, forcing.brief, problem.tol) if table.size else table]
    system = problem.program.system
    if not system.calendars:
        return parts[0]
    for calendar in system.calendars:
        times, every = calendar.times(system.graph, members.parameters)
        parts.append(np.stack(np.broadcast_arrays(times, every, _SWITCH, 0.0), axis=2))
    count = max(map(len, parts))
    return np.concatenate([np.broadcast_to(p, (count, *p.shape[1:])) for p in parts], axis=1).copy()


def _own_marks(problem: Problem, members: Members) -> Floats:
    forcing, span, tol = problem.forcing, (problem.start, problem.end), problem.tol
    clockwork, rows, owners = clockwork_of(problem.program.system), [], []
    values, count = {**members.parameters, LEVEL: forcing.level, "": members.period}, members.count
    for first in range(0, count, _MEMBERS_AT_ONCE):
        chosen = np.arange(first, min(first + _MEMBERS_AT_ONCE, count))
        part = {name: np.broadcast_to(value, count)[chosen] for name, value in values.items()}
        for shape in (clockwork.shapes[index] for index in forcing.own_shapes):
            repeat = _repeat(forcing, shape, part[""], span[1] - span[0]) + np.zeros(len(chosen))
            with np.errstate(all="ignore"):
                found = _shape_features(signal_of(clockwork, shape, part), shape, repeat, span, tol)
            marks, owner = _marks(found, repeat, forcing.brief * _OWN_BRIEF, tol)
            rows.append(marks)
            owners.append(first + owner)
    owner, shared = np.concatenate(owners), len(forcing.marks)
    order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=count)
    places = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    table = np.full((count, shared + counts.max(), len(_NO_MARK)), _NO_MARK)
    table[:, :shared] = forcing.marks
    table[owner[order], shared + places] = np.concatenate(rows)[order]
    return table
