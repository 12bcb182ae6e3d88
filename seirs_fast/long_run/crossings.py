"""Locate and name the points between two orbits at which an exponent crosses zero."""

import contextlib

import numpy as np

from .arclength import BENT, CORNER, Arc
from .course import Course, Kind, NotFound
from .newton import PATIENT
from .spectrum import spectrum_of
from .station import Station

#: A point is located to this arclength. There an exponent is zero to the second share of its
#: change along the longest step, or of its scale.
_LOCATED, IS_ZERO = 1e-9, 1e-4


def _kind_of(course: Course, exponent: complex, turns: bool) -> str:
    if course.kind is Kind.STEADY:
        is_real = abs(exponent.imag) <= abs(exponent.real)
    else:
        angle = abs(exponent.imag) * course.period
        if abs(angle - np.pi) < IS_ZERO:
            return "flip"
        is_real = angle < 10 * IS_ZERO
    if is_real:
        return "fold" if turns else "transcritical"
    return "hopf" if course.kind is Kind.STEADY else "torus"


def _crossing(
    arc: Arc, before: Station, after: Station, length: float, rank: int
) -> tuple[float, Station]:
    """Where the exponent of this rank has the real part zero."""
    from scipy.optimize import brentq

    known = {0.0: before, length: after}

    def real_part(place: float) -> float:
        if place not in known:
            usable = (other for other in known if known[other].tangent is not None)
            nearest = min(usable, key=lambda other: abs(other - place))
            solved, tangent, turn = arc.along(known[nearest], place - nearest, PATIENT)
            # At a crossing of branches, a tangent may be the other one's.
            known[place] = Station(solved, spectrum_of(solved), tangent if turn > BENT else None)
        return known[place].spectrum.of_rank(rank).real

    ends, root = (real_part(0.0), real_part(length)), None
    with contextlib.suppress(NotFound):  # as right at a crossing of branches
        if ends[0] * ends[1] < 0:
            root = brentq(real_part, 0.0, length, xtol=_LOCATED)
    place = min(known, key=lambda place: abs(real_part(place)))
    if abs(real_part(place)) > max(IS_ZERO * np.abs(ends).max(), 10 * after.spectrum.neutral):
        if root is None:
            raise NotFound("a change of stability could not be located")
        # At a kink in the rates exponents jump, and the unstable side tells the kind.
        place = min((p for p in known if real_part(p) > 0), key=lambda p: abs(p - root))
    return place, known[place]


def points_between(arc: Arc, before: Station, after: Station, length: float) -> list[Station]:
    if not (before.spectrum.is_whole and after.spectrum.is_whole):
        return []
    turns = after.tangent is not None and before.onward.value * after.tangent.value < 0
    counts = sorted((before.spectrum.unstable, after.spectrum.unstable))
    found: dict[float, Station] = {}
    rank = counts[0]
    while rank < counts[1]:
        place, station = _crossing(arc, before, after, length, rank)
        exponent = station.spectrum.of_rank(rank)
        kind = _kind_of(station.course, exponent, turns)
        if not any(
            abs(place - other) < 1e3 * _LOCATED and s.kind == kind for other, s in found.items()
        ):
            # Where two branches cross, the equations give no tangent.
            tangent = station.tangent or before.onward_on(station.course.grid)
            found[place] = station._replace(kind=kind, tangent=tangent)
        rank += 2 if kind in ("hopf", "torus") else 1
    kinds = [station.kind for station in found.values()]
    if turns and kinds.count("fold") != 1 and length > CORNER:
        raise NotFound("a fold could not be located")
    return [found[place] for place in sorted(found)]
