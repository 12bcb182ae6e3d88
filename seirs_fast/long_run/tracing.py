"""Follow a branch by its arclength, and locate the points at which an exponent crosses zero."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

from .._checks import Floats
from ..analysis.grid import Grid, OutOfReach
from .course import DEGREE, Course, Direction, Kind, NotFound, grid_over
from .junctions import endings, offspring, parent_at, size_of, swings_of
from .kinks import is_sliver
from .newton import BRISK, PATIENT, Solved, checked, correct, solve
from .spectrum import Spectrum, spectrum_of
from .step import Aim, Step, books_on, holdings

#: Lengths of steps, where the parameter's range and each compartment's size count as 1.
_FIRST, _LONGEST, _SHORTEST = 0.01, 0.04, 1e-7
#: The range counts as at most this many times the parameter's value.
_OF_THE_VALUE = 5
#: A start is often special, as when a delay divides the period. Tangents are taken this far on.
_ASIDE = 1e-4
#: The cosine of the turn in a step: above the first it may grow, and below the second it is taken
#: again, unless it is so short that the branch must have a corner.
_STRAIGHT, _BENT, _CORNER = 0.995, 0.96, 1e-4
#: Tangents whose cosine is this near 1 are on the same side of every kink.
_NO_CORNER = 1e-4
_GROWTH, _EASY_ITERATIONS, _MOST_STEPS = 1.6, 4, 800
#: A step goes at most this far past where an exponent is heading for zero, lest it cross and
#: return unseen, but need not be shorter than the second share of the longest.
_PAST_A_CROSSING, _CAREFUL = 1.5, 0.1
#: The branch's end is sought once a step would take this share of the way to it.
_NEARLY_THERE = 0.7
#: A step that cuts a swing to this share has left the branch.
_COLLAPSE = 1e-2
#: A point is located to this arclength. There an exponent is zero to the second share of its
#: change along the longest step, or of its scale.
_LOCATED, _IS_ZERO = 1e-9, 1e-4
#: A branch is given up where a period or a size has grown by these factors.
_LONGEST_PERIOD, _LARGEST_SIZE = 30, 1e6
#: Or where so many steps have moved the parameter by less than this share of its range.
_STALLED_STEPS, _STALLED = 5, 1e-7
#: A branch is back at its start if the compartments' means agree to this share.
_SAME_ORBIT = 1e-6
LOOP = "it is a closed loop"


class Station(NamedTuple):
    """An orbit on a branch. At a point it has a `kind`."""

    solved: Solved
    spectrum: Spectrum
    tangent: Direction | None = None
    kind: str | None = None

    @property
    def course(self) -> Course:
        return self.solved.course

    @property
    def value(self) -> float:
        return self.solved.course.value

    @property
    def onward(self) -> Direction:
        """The tangent of one from which the branch goes on."""
        assert self.tangent is not None
        return self.tangent

    def onward_on(self, grid: Grid) -> Direction:
        return self.onward._replace(states=self.course.carried(self.onward.states, grid))

    def varying(self, parameter: str) -> "Station":
        course = self.course.but(parameter=parameter)
        return self._replace(solved=dataclasses.replace(self.solved, course=course))


class Arm(NamedTuple):
    """The stations on one side of the start, and why there are no more."""

    stations: list[Station]
    end: str
    is_cut_short: bool = False


class _Stop(Exception):
    """The branch ends here, as it should. The text says how."""


@dataclasses.dataclass
class Tracer:
    """Traces one arm."""

    low: float
    high: float
    error: float
    advance: Callable[[int], object]
    stations: list[Station] = dataclasses.field(default_factory=list)
    _scales: Floats = dataclasses.field(default_factory=lambda: np.zeros(1))

    def _unit(self, value: float) -> float:
        """Of the parameter. Over a range of several decades it follows the value."""
        width = self.high - self.low
        least = abs(self.low) or width / 4
        return min(width, max(_OF_THE_VALUE * abs(value), least)) if self.low >= 0 else width

    def _note_sizes(self, course: Course) -> None:
        self._scales = np.maximum(self._scales, np.sqrt(course.mean(course.states**2)))

    @property
    def scales(self) -> Floats:
        return np.where(self._scales > 0, self._scales, self._scales.max() or 1.0)

    def _normal(self, course: Course, tangent: Direction) -> Direction:
        """Its product with a change is that change's length along the tangent."""
        weights = self.scales[:, None] ** 2 * max(int(np.count_nonzero(self._scales)), 1)
        value = tangent.value / self._unit(course.value) ** 2
        return Direction(tangent.states / weights, tangent.log_period, 0.0, value)

    def _product(self, course: Course, first: Direction, second: Direction) -> float:
        return _dot(course, self._normal(course, first), second)

    def _of_length_one(self, course: Course, tangent: Direction) -> Direction:
        return tangent.times(self._product(course, tangent, tangent) ** -0.5)

    def _held(self, origin: Solved, course: Course) -> Floats:
        """A total that is conserved only at one value takes what the branch brings it."""
        totals = origin.books.totals
        if len(totals) and len(books_on(course).totals) <= len(totals):
            return origin.aim.held
        held = holdings(course, origin.books.under(course.cycle))
        # The course is only a prediction, and the other totals must stay exact.
        misses = totals @ (origin.aim.held - held)
        return held * (1 + np.linalg.pinv(totals * held) @ misses)

    def _along(
        self, origin: Station, length: float, iterations: int = BRISK
    ) -> tuple[Solved, Direction, float]:
        """The orbit so far on, its tangent, and the cosine of the turn."""
        course, carry = origin.course.moved(origin.onward.times(length))
        heading = origin.onward._replace(states=carry(origin.onward.states))
        heading = self._of_length_one(course, heading)
        normal, unit = self._normal(course, heading), self._unit(course.value)
        aim = Aim(origin.solved.aim.held, normal, unit)
        solved = checked(solve(course, aim, self.error, iterations))
        assert solved.aim.normal is not None
        tangent = self._of_length_one(solved.course, solved.step.tangent())
        return solved, tangent, _dot(solved.course, solved.aim.normal, tangent)

    def _at(self, origin: Station, value: float) -> Solved:
        """The orbit at a value that is near."""
        course, change = origin.course, value - origin.value
        if origin.tangent is None:
            move = Direction(0 * course.states, value=change)
        else:
            move = origin.tangent.times(change / origin.tangent.value)._replace(value=change)
        course = course.moved(move, value).course
        aim = Aim(self._held(origin.solved, course))
        return checked(solve(course, aim, self.error, PATIENT if origin.tangent is None else BRISK))

    def _thinned(self, station: Station) -> Station:
        """Without the elements that an earlier orbit needed."""
        course, errors = station.course, station.solved.errors
        is_fine = errors < self.error / 2 ** (DEGREE + 1)
        is_idle = (
            is_fine[:-1] & is_fine[1:] & (np.arange(len(errors) - 1) % 2 == len(self.stations) % 2)
        )
        is_idle &= 8 * is_idle.sum() >= max(len(errors), 16)
        is_idle |= is_sliver(course.grid)[:-1] | is_sliver(course.grid)[1:]
        if station.tangent is None or not is_idle.any():
            return station
        grid = grid_over(course.cycle, course.grid.edges[0, 1:-1][~is_idle])
        solved = dataclasses.replace(station.solved, course=course.on(grid))
        return station._replace(solved=solved, tangent=station.onward_on(grid))

    def _crossing(
        self, before: Station, after: Station, length: float, rank: int
    ) -> tuple[float, Station]:
        """Where the exponent of this rank has the real part zero."""
        from scipy.optimize import brentq

        known = {0.0: before, length: after}

        def real_part(place: float) -> float:
            if place not in known:
                usable = (other for other in known if known[other].tangent is not None)
                nearest = min(usable, key=lambda other: abs(other - place))
                solved, tangent, turn = self._along(known[nearest], place - nearest, PATIENT)
                # At a crossing of branches, a tangent may be the other one's.
                known[place] = Station(
                    solved, spectrum_of(solved), tangent if turn > _BENT else None
                )
            return known[place].spectrum.of_rank(rank).real

        ends, root = (real_part(0.0), real_part(length)), None
        with contextlib.suppress(NotFound):  # as right at a crossing of branches
            if ends[0] * ends[1] < 0:
                root = brentq(real_part, 0.0, length, xtol=_LOCATED)
        place = min(known, key=lambda place: abs(real_part(place)))
        if abs(real_part(place)) > max(_IS_ZERO * np.abs(ends).max(), 10 * after.spectrum.neutral):
            if root is None:
                raise NotFound("a change of stability could not be located")
            # At a kink in the rates exponents jump, and the unstable side tells the kind.
            place = min((p for p in known if real_part(p) > 0), key=lambda p: abs(p - root))
        return place, known[place]

    def _points(self, before: Station, after: Station, length: float) -> list[Station]:
        if not (before.spectrum.is_whole and after.spectrum.is_whole):
            return []
        turns = after.tangent is not None and before.onward.value * after.tangent.value < 0
        counts = sorted((before.spectrum.unstable, after.spectrum.unstable))
        found: dict[float, Station] = {}
        rank = counts[0]
        while rank < counts[1]:
            place, station = self._crossing(before, after, length, rank)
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
        if turns and kinds.count("fold") != 1 and length > _CORNER:
            raise NotFound("a fold could not be located")
        return [found[place] for place in sorted(found)]

    def _end_on_another(self, last: Station, length: float, is_stalled: bool = False) -> float:
        """Ends the arm if this step would meet another branch, or else shortens it."""
        for ending in endings(last.course, last.onward, self.scales):
            if length < _NEARLY_THERE * ending.distance:
                continue
            try:
                parent = parent_at(last.solved, last.onward, ending, self.scales, self.error)
                point = Station(parent, spectrum_of(parent), None, ending.kind)
            except (NotFound, ValueError):
                length = min(length, ending.distance / 2)
                continue
            exponent, neutral = point.spectrum.critical, point.spectrum.neutral
            reach = abs(point.value - last.value) / self._unit(last.value)
            if not self.low <= point.value <= self.high or abs(
                exponent.real
            ) > 1e4 * neutral + _IS_ZERO * abs(exponent.imag):
                continue
            # A fold or a crossing may lie before it, and the steps must come nearer to tell.
            others = int((point.spectrum.exponents.real > abs(exponent.real) + neutral).sum())
            is_direct = (point.value - last.value) * last.onward.value > 0
            is_direct &= last.spectrum.unstable - others in (0, 1) and reach < 2 * length
            if (
                (is_direct and ending.distance < _FIRST)
                or ending.distance < 10 * _CORNER
                or (is_stalled and reach < _STALLED)
            ):
                self.stations.append(point)
                raise _Stop(f"it ends at a {ending.kind} point")
            length = min(length, ending.distance * 0.8)
        return length

    def _careful(self, before: Station, last: Station, taken: float) -> float:
        """The longest step that no exponent crosses and recrosses."""
        old, new = before.spectrum.exponents.real, last.spectrum.exponents.real
        count = min(len(old), len(new), last.spectrum.unstable + 1)
        distances = taken * new[:count] / (old[:count] - new[:count])
        return max(_PAST_A_CROSSING * distances[distances > 0].min(initial=1), _CAREFUL * _LONGEST)

    def _check_no_jump(self, last: Station, solved: Solved) -> None:
        """The equations of a doubled orbit also hold on the single one."""
        for part, size in swings_of(last.course, self.scales).values():
            if size_of(solved.course, part, self.scales) < _COLLAPSE * size:
                raise NotFound("it falls onto the branch that it was born from")

    def _step(self, last: Station, length: float) -> tuple[Station, float]:
        """Adds the next station and the points before it. Gives it, with the cosine of the turn."""
        heading = last.value + length * last.onward.value
        solved = None
        if self.low < heading < self.high:
            solved, tangent, turn = self._along(self._thinned(last), length)
            if turn < _BENT and length > _CORNER:
                raise NotFound("the branch turns too sharply")
            heading = solved.course.value
        if solved is None or not self.low < heading < self.high:
            bound = self.low if heading <= self.low else self.high
            reach = (bound - last.value) / last.onward.value
            if not 0 < reach <= 2 * length:
                raise NotFound("the branch turns too sharply")
            solved = self._at(last, bound)
            self._check_no_jump(last, solved)
            end = Station(solved, spectrum_of(solved))
            if not abs(end.spectrum.critical.real) <= end.spectrum.neutral:
                self.stations += self._points(last, end, reach)
            self.stations.append(end)
            raise _Stop("it reaches the end of the range")
        self._check_no_jump(last, solved)
        station = Station(solved, spectrum_of(solved), tangent)
        points = self._points(last, station, length)
        self.stations += [*points, station]
        return station, turn

    def _round_corner(self, last: Station) -> Station:
        """Where an equilibrium reaches a cap, its branch may turn by more than a right angle."""
        beyond = last.course.moved(last.onward.times(_CORNER)).course
        aim = Aim(last.solved.aim.held, self._normal(beyond, last.onward), self._unit(last.value))
        way = self._of_length_one(beyond, Step(beyond, last.solved.books, aim).tangent()).times(-1)
        if self._product(beyond, way, last.onward) < _NO_CORNER - 1:
            raise NotFound("Newton's method does not converge")
        solved, tangent, _ = self._along(last._replace(tangent=way), _CORNER)
        station = Station(solved, spectrum_of(solved), tangent)
        if tangent.value * last.onward.value < 0:
            self.stations[-1] = last._replace(kind="fold")
        self.stations.append(station)
        return station

    def _close_loop(self, start: Station, before: Station, last: Station) -> None:
        if (before.value - start.value) * (last.value - start.value) >= 0 or start.kind:
            return
        if (last.value - before.value) * (self.stations[0].value - start.value) < 0:
            return
        try:
            course = self._at(before, start.value).course
        except NotFound:
            return
        here, there = (c.mean(c.states**2) for c in (course, start.course))
        if np.allclose(here, there, rtol=_SAME_ORBIT, atol=0):
            side = np.sign(last.value - start.value)
            while np.sign(self.stations[-1].value - start.value) == side:
                self.stations.pop()
            self.stations.append(start._replace(kind=None))
            raise _Stop(LOOP)

    def _follow(self, start: Station, last: Station) -> NoReturn:
        length = _FIRST
        for _ in range(_MOST_STEPS):
            self._note_sizes(last.course)
            last = last._replace(tangent=self._of_length_one(last.course, last.onward))
            length = self._end_on_another(last, length)
            while True:
                try:
                    station, turn = self._step(last, length)
                    break
                except NotFound:
                    if (length := length / 2.5) >= _SHORTEST:
                        continue
                    if not (
                        last.course.kind is Kind.STEADY and last.course.periodic.equations.has_kinks
                    ):
                        raise
                    station, turn, length = self._round_corner(last), 1.0, _FIRST / 10
                    break
            self.advance(1)
            self._close_loop(start, last, station)
            course = station.course
            if course.kind is Kind.FREE and course.period > _LONGEST_PERIOD * start.course.period:
                raise NotFound("the period grows without bound, as near a homoclinic orbit")
            if course.sizes.max() > _LARGEST_SIZE * (start.course.sizes.max() or 1.0):
                raise NotFound("the orbit grows without bound")
            values = [s.value for s in self.stations[-_STALLED_STEPS:]]
            if len(values) == _STALLED_STEPS and np.ptp(values) < _STALLED * self._unit(last.value):
                self._end_on_another(station, np.inf, is_stalled=True)
                raise NotFound("the orbit goes on changing while the parameter stands still")
            is_easy = turn > _STRAIGHT and station.solved.iterations <= _EASY_ITERATIONS
            limit = min(_LONGEST, self._careful(last, station, length))
            last, length = station, min(length * _GROWTH ** (1 if is_easy else 0.2), limit)
        raise NotFound(f"{_MOST_STEPS} steps did not finish it")

    def _arm(self, start: Station, first: Callable[[], Station]) -> Arm:
        self._note_sizes(start.course)
        if not self._scales.any():
            self._scales += start.course.cycle.variants.populations
        try:
            self._follow(start, first())
        except _Stop as stop:
            return Arm(self.stations, str(stop))
        except NotFound as failure:
            return Arm(self.stations, str(failure), is_cut_short=True)
        except OutOfReach:
            return Arm(self.stations, "it holds more detail than can be resolved", True)

    def _with_tangent(self, solved: Solved, normal: Direction) -> Station:
        aim = Aim(solved.aim.held, normal, self._unit(solved.course.value))
        solved = correct(solved.course, aim, BRISK)
        course, tangent = solved.course, solved.step.tangent()
        self._expect(course, tangent.states * aim.scale / abs(tangent.value))
        return Station(solved, spectrum_of(solved), self._of_length_one(course, tangent))

    def _expect(self, course: Course, changes: Floats) -> None:
        """A compartment that is nearly empty at the start is measured by what it will hold."""
        coming = np.sqrt(course.mean(changes**2)) / 5
        self._note_sizes(course)
        self._scales = np.maximum(self._scales, coming.clip(max=self._scales.max() / 5))

    def from_orbit(self, start: Station, side: int) -> Arm:
        """Towards larger values if `side` is 1, and smaller ones if it is -1."""
        room = self.high - start.value if side > 0 else start.value - self.low
        if room <= 0:
            return Arm([], "it reaches the end of the range")

        def first() -> Station:
            aside = min(_ASIDE * self._unit(start.value), room / 2)
            for share in (1, 1e-2, 1e-4):  # a fold may be nearer
                try:
                    solved = self._at(start, start.value + side * aside * share)
                    station = self._with_tangent(
                        solved, Direction(0 * solved.course.states, value=side)
                    )
                    if station.spectrum.unstable == start.spectrum.unstable or start.kind:
                        break
                except NotFound:
                    if share == 1e-4:
                        raise
            self.stations.append(station)
            return station

        return self._arm(start, first)

    def _way_out(self, start: Station) -> tuple[Course, Direction]:
        """The point's orbit and tangent on the branch that is born there, or at a fold its own."""
        assert start.kind is not None
        own = start.tangent
        if start.kind == "fold" and own is not None:
            return start.course, own
        course, mode = offspring(start.solved, start.spectrum, start.kind)
        sizes, filled = np.sqrt(course.mean(mode**2)), course.sizes > 0
        if sizes[~filled].any():  # as large as the change that takes the others a fair way
            share = (sizes[filled] / self.scales[filled]).max(initial=0) or sizes.max()
            self._expect(course, mode * ~filled[:, None] / share)
        way = Direction(mode)
        if start.kind == "transcritical" and own is not None:  # off the branch that it is on
            along = own.times(self._product(course, own, way) / self._product(course, own, own))
            way = along.times(-1)._replace(states=mode - along.states)
        return course, way

    def from_point(self, start: Station, side: int = 1) -> Arm:
        def first() -> Station:
            course, way = self._way_out(start)
            solved = dataclasses.replace(start.solved, course=course)
            origin = Station(solved, start.spectrum, self._of_length_one(course, way.times(side)))
            for length in (_FIRST / 3, _FIRST / 30):
                try:
                    solved, tangent, _ = self._along(origin, length, PATIENT)
                    break
                except NotFound:
                    if length < _FIRST / 10:
                        raise
            if not self.low <= solved.course.value <= self.high:
                raise _Stop("it reaches the end of the range")
            self.stations.append(Station(solved, spectrum_of(solved), tangent))
            return self.stations[-1]

        return self._arm(start, first)


def _dot(course: Course, first: Direction, second: Direction) -> float:
    return float(course.mean(first.states * second.states).sum() + np.dot(first[1:], second[1:]))


def _kind_of(course: Course, exponent: complex, turns: bool) -> str:
    if course.kind is Kind.STEADY:
        is_real = abs(exponent.imag) <= abs(exponent.real)
    else:
        angle = abs(exponent.imag) * course.period
        if abs(angle - np.pi) < _IS_ZERO:
            return "flip"
        is_real = angle < 10 * _IS_ZERO
    if is_real:
        return "fold" if turns else "transcritical"
    return "hopf" if course.kind is Kind.STEADY else "torus"
