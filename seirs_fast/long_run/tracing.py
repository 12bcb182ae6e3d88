"""Follow one arm of a branch: how it starts, how long its steps are, and where it ends."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

from ..analysis.grid import OutOfReach
from .arclength import BENT, CORNER, Arc
from .course import DEGREE, Course, Direction, Kind, NotFound, grid_over
from .crossings import IS_ZERO, points_between
from .junctions import endings, offspring, parent_at, size_of, swings_of
from .kinks import is_sliver
from .newton import PATIENT, Solved
from .spectrum import spectrum_of
from .station import Station
from .step import Aim, Step

#: Lengths of steps, where the parameter's range and each compartment's size count as 1.
_FIRST, _LONGEST, _SHORTEST = 0.01, 0.04, 1e-7
#: A start is often special, as when a delay divides the period. Tangents are taken this far on.
_ASIDE = 1e-4
#: Where the cosine of the turn in a step is above this, the next may be longer.
_STRAIGHT = 0.995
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
#: A branch is given up where a period or a size has grown by these factors.
_LONGEST_PERIOD, _LARGEST_SIZE = 30, 1e6
#: Or where so many steps have moved the parameter by less than this share of its range.
_STALLED_STEPS, _STALLED = 5, 1e-7
#: A branch is back at its start if the compartments' means agree to this share.
_SAME_ORBIT = 1e-6
LOOP = "it is a closed loop"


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

    arc: Arc
    advance: Callable[[int], object]
    stations: list[Station] = dataclasses.field(default_factory=list)

    def _thinned(self, station: Station) -> Station:
        """Without the elements that an earlier orbit needed."""
        course, errors = station.course, station.solved.errors
        is_fine = errors < self.arc.error / 2 ** (DEGREE + 1)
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

    def _end_on_another(self, last: Station, length: float, is_stalled: bool = False) -> float:
        """Ends the arm if this step would meet another branch, or else shortens it."""
        for ending in endings(last.course, last.onward, self.arc.scales):
            if length < _NEARLY_THERE * ending.distance:
                continue
            try:
                parent = parent_at(
                    last.solved, last.onward, ending, self.arc.scales, self.arc.error
                )
                point = Station(parent, spectrum_of(parent), None, ending.kind)
            except (NotFound, ValueError):
                length = min(length, ending.distance / 2)
                continue
            exponent, neutral = point.spectrum.critical, point.spectrum.neutral
            reach = abs(point.value - last.value) / self.arc.unit(last.value)
            if not self.arc.low <= point.value <= self.arc.high or abs(
                exponent.real
            ) > 1e4 * neutral + IS_ZERO * abs(exponent.imag):
                continue
            # A fold or a crossing may lie before it, and the steps must come nearer to tell.
            others = int((point.spectrum.exponents.real > abs(exponent.real) + neutral).sum())
            is_direct = (point.value - last.value) * last.onward.value > 0
            is_direct &= last.spectrum.unstable - others in (0, 1) and reach < 2 * length
            if (
                (is_direct and ending.distance < _FIRST)
                or ending.distance < 10 * CORNER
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
        for part, size in swings_of(last.course, self.arc.scales).values():
            if size_of(solved.course, part, self.arc.scales) < _COLLAPSE * size:
                raise NotFound("it falls onto the branch that it was born from")

    def _step(self, last: Station, length: float) -> tuple[Station, float]:
        """Adds the next station and the points before it. Gives it, with the cosine of the turn."""
        heading = last.value + length * last.onward.value
        solved = None
        if self.arc.low < heading < self.arc.high:
            solved, tangent, turn = self.arc.along(self._thinned(last), length)
            if turn < BENT and length > CORNER:
                raise NotFound("the branch turns too sharply")
            heading = solved.course.value
        if solved is None or not self.arc.low < heading < self.arc.high:
            bound = self.arc.low if heading <= self.arc.low else self.arc.high
            reach = (bound - last.value) / last.onward.value
            if not 0 < reach <= 2 * length:
                raise NotFound("the branch turns too sharply")
            solved = self.arc.at(last, bound)
            self._check_no_jump(last, solved)
            end = Station(solved, spectrum_of(solved))
            if not abs(end.spectrum.critical.real) <= end.spectrum.neutral:
                self.stations += points_between(self.arc, last, end, reach)
            self.stations.append(end)
            raise _Stop("it reaches the end of the range")
        self._check_no_jump(last, solved)
        station = Station(solved, spectrum_of(solved), tangent)
        points = points_between(self.arc, last, station, length)
        self.stations += [*points, station]
        return station, turn

    def _round_corner(self, last: Station) -> Station:
        """Where an equilibrium reaches a cap, its branch may turn by more than a right angle."""
        beyond = last.course.moved(last.onward.times(CORNER)).course
        aim = Aim(
            last.solved.aim.held, self.arc.normal(beyond, last.onward), self.arc.unit(last.value)
        )
        way = self.arc.of_length_one(beyond, Step(beyond, last.solved.books, aim).tangent()).times(
            -1
        )
        if self.arc.product(beyond, way, last.onward) < _NO_CORNER - 1:
            raise NotFound("Newton's method does not converge")
        solved, tangent, _ = self.arc.along(last._replace(tangent=way), CORNER)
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
            course = self.arc.at(before, start.value).course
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
            self.arc.note_sizes(last.course)
            last = last._replace(tangent=self.arc.of_length_one(last.course, last.onward))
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
            if len(values) == _STALLED_STEPS and np.ptp(values) < _STALLED * self.arc.unit(
                last.value
            ):
                self._end_on_another(station, np.inf, is_stalled=True)
                raise NotFound("the orbit goes on changing while the parameter stands still")
            is_easy = turn > _STRAIGHT and station.solved.iterations <= _EASY_ITERATIONS
            limit = min(_LONGEST, self._careful(last, station, length))
            last, length = station, min(length * _GROWTH ** (1 if is_easy else 0.2), limit)
        raise NotFound(f"{_MOST_STEPS} steps did not finish it")

    def _arm(self, start: Station, first: Callable[[], Station]) -> Arm:
        self.arc.start_at(start.course)
        try:
            self._follow(start, first())
        except _Stop as stop:
            return Arm(self.stations, str(stop))
        except NotFound as failure:
            return Arm(self.stations, str(failure), is_cut_short=True)
        except OutOfReach:
            return Arm(self.stations, "it holds more detail than can be resolved", True)

    def from_orbit(self, start: Station, side: int) -> Arm:
        """Towards larger values if `side` is 1, and smaller ones if it is -1."""
        room = self.arc.high - start.value if side > 0 else start.value - self.arc.low
        if room <= 0:
            return Arm([], "it reaches the end of the range")

        def first() -> Station:
            aside = min(_ASIDE * self.arc.unit(start.value), room / 2)
            for share in (1, 1e-2, 1e-4):  # a fold may be nearer
                try:
                    solved = self.arc.at(start, start.value + side * aside * share)
                    station = self.arc.with_tangent(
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
            share = (sizes[filled] / self.arc.scales[filled]).max(initial=0) or sizes.max()
            self.arc.expect(course, mode * ~filled[:, None] / share)
        way = Direction(mode)
        if start.kind == "transcritical" and own is not None:  # off the branch that it is on
            along = own.times(
                self.arc.product(course, own, way) / self.arc.product(course, own, own)
            )
            way = along.times(-1)._replace(states=mode - along.states)
        return course, way

    def from_point(self, start: Station, side: int = 1) -> Arm:
        def first() -> Station:
            course, way = self._way_out(start)
            solved = dataclasses.replace(start.solved, course=course)
            origin = Station(
                solved, start.spectrum, self.arc.of_length_one(course, way.times(side))
            )
            for length in (_FIRST / 3, _FIRST / 30):
                try:
                    solved, tangent, _ = self.arc.along(origin, length, PATIENT)
                    break
                except NotFound:
                    if length < _FIRST / 10:
                        raise
            if not self.arc.low <= solved.course.value <= self.arc.high:
                raise _Stop("it reaches the end of the range")
            self.stations.append(Station(solved, spectrum_of(solved), tangent))
            return self.stations[-1]

        return self._arm(start, first)
