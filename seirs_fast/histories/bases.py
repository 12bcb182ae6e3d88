"""Functions of past time, from which every history is made."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._checks import Floats
from ..engine.problem import Samples
from ..engine.tabulate import tabulate
from ..equations.tracing import ArrayFunction

Sides = NDArray[np.int8]
#: Times at which a function is not smooth, each with the lowest derivative that jumps there.
Knots = tuple[Floats, NDArray[np.int32]]
NO_KNOTS: Knots = (np.empty(0), np.empty(0, np.int32))
#: A function can only be sampled. This finds a feature a thousandth of the past wide.
_PROBES = np.linspace(0, 1, 1032)
_PROBES_WITH_LIMIT = np.insert(_PROBES, 1, 1e-30)
#: A polynomial piece shorter than this share of the past holds a feature that a mesh could miss.
_BRIEF = 1 / 32
_STEPS_IN_A_PIECE = np.linspace(0, 1, 5)
_MOST_CUTS, _OFF_CENTRE = 300, 0.0437
_EIGHTH_DIFFERENCE = np.array([1.0, -8, 28, -56, 70, -56, 28, -8, 1])


def merge_knots(parts: Sequence[Knots]) -> Knots:
    parts = [part for part in parts if len(part[0])]
    if len(parts) < 2:
        return parts[0] if parts else NO_KNOTS
    times, orders = (np.concatenate(part) for part in zip(*parts, strict=True))
    by_order = np.argsort(orders, kind="stable")
    times, first = np.unique(times[by_order], return_index=True)
    return times, orders[by_order][first]


class Basis:
    """The constant 1, and the base of the others. `engine.problem.Basis` describes `sample`."""

    @property
    def is_constant(self) -> bool:
        return type(self) is Basis

    @property
    def earliest(self) -> float:
        return -math.inf

    def sample(self, times: Floats, sides: Sides, resolution: float) -> Samples:
        return None, np.ones((len(times), 1))

    def knots(self) -> Knots:
        return NO_KNOTS

    def edges(self) -> Floats:
        return self.knots()[0]

    def wave(self) -> float:
        """About the length of its waves, if it has some that its knots do not show."""
        return math.inf

    def over(self, reach: float) -> "Basis":
        """This basis, checked and made ready for a model that looks `reach` back."""
        return self

    def values(
        self, coefficients: Floats, times: Floats, side: Any = -1, resolution: Any = 0
    ) -> Floats:
        """[time, member], from coefficients [function, member] and times [time, member or 1]."""
        first, weights = self.sample(
            times.ravel(), np.zeros(times.size, np.int8) + side, resolution
        )
        if first is None and times.shape[1] == 1:
            return (
                weights * coefficients
                if len(coefficients) == 1
                else np.einsum("tk,km->tm", weights, coefficients)
            )
        weights = weights.reshape(*times.shape, weights.shape[1])
        rows = 0 if first is None else first.reshape(times.shape)
        members = slice(None) if first is None else np.arange(coefficients.shape[1])
        total = weights[..., 0] * coefficients[rows, members]
        for k in range(1, weights.shape[-1]):
            total += weights[..., k] * coefficients[rows + k, members]
        return total


CONSTANT = Basis()
ONE = np.ones((1, 1))


@dataclasses.dataclass(frozen=True, eq=False)
class Function(Basis):
    """A user's function of u <= 0."""

    function: ArrayFunction
    jumps: Floats = dataclasses.field(default_factory=lambda: NO_KNOTS[0])
    bends: Floats = dataclasses.field(default_factory=lambda: NO_KNOTS[0])  # around brief features
    reach: float = 0.0
    seen: tuple[Floats, Floats] | None = None  # times from 0 back, and the values that a run read
    is_signed: bool = False

    def checked(self, times: Floats) -> Floats:
        values = self.function(times)
        # Rounding may take a function such as 1 + cos(u) - sin(pi) a hair below zero.
        is_negative = not self.is_signed and np.count_nonzero(values < 0)
        if is_negative and values.min() < -1e-14 * max(values.max(), 1e-2):
            at = values.argmin()
            raise ValueError(
                f"{self.function.name} must not be negative, got "
                f"{values.flat[at]:g} at u = {times.flat[at]:g}."
            )
        return values

    def check_unchanged(self) -> None:
        """A result keeps the function, whose variables may have moved on since."""
        if self.seen is None:
            return
        times, values = self.seen
        now = self.function(times)
        at = np.abs(now - values).argmax()
        if abs(now[at] - values[at]) > 1e-12 * np.abs(values).max():
            raise ValueError(
                f"{self.function.name} must give what it gave in the run, {values[at]:g} at u = "
                f"{times[at] + 0:g}, got {now[at]:g}. If it reads a variable that has changed, "
                "as in a loop, bind that: lambda u, k=k: ..."
            )

    def _probed(self, times: Floats) -> tuple[Floats, Floats]:
        return times, self.checked(times).copy()

    def over(self, reach: float) -> Basis:
        if reach > 0:
            self.check_unchanged()
        if reach <= self.reach:
            return self
        seen = self._probed(-reach * _PROBES_WITH_LIMIT)
        latest, values = np.split(seen[1], [1])
        # A first case is often written as a function that is 0 until u = 0.
        last_jump = np.zeros(int(abs(latest[0] - values[0]) > 1e-12 * np.abs(values).max()))
        smooth = Function(
            self.function, last_jump, reach=reach, seen=seen, is_signed=self.is_signed
        )
        # A kink stands out of the high differences. Only then is the search for it worth its time.
        ripples = np.abs(np.correlate(values, _EIGHTH_DIFFERENCE, "same"))
        ripples[:4] = ripples[-4:] = 0
        usual = np.partition(ripples, len(ripples) // 4)[len(ripples) // 4]
        rough = np.flatnonzero(ripples > 1e-10 * np.abs(values).max() + 20 * usual)
        if not len(rough):
            return smooth
        # Off the probes, so that a kink at a round age does not hide on an edge.
        spaced = np.unique(rough // 4)
        cuts = reach * _PROBES[1] * 4 * (np.union1d(spaced, spaced + 1) + _OFF_CENTRE)
        table = tabulate(lambda ages: self.checked(-ages), reach, 1e-13, cuts[:_MOST_CUTS])
        if table is None:
            return smooth
        widths = np.diff(table.edges)
        # The pieces that close in on a kink say nothing that the kink does not.
        away = np.abs(table.edges[:-1, None] - table.kinks).min(axis=1, initial=np.inf)
        brief = (widths < _BRIEF * reach) & (away > _BRIEF * reach)
        bends = np.unique(table.edges[:-1][brief, None] + widths[brief, None] * _STEPS_IN_A_PIECE)
        jumps = np.append(-table.kinks[::-1], last_jump)
        return dataclasses.replace(smooth, jumps=jumps, bends=-bends[::-1])

    def wave(self) -> float:
        if not self.reach or self.seen is None:
            return math.inf
        changes = np.diff(self.seen[1])
        rises = changes[np.abs(changes) > 1e-12 * np.abs(self.seen[1]).max()] > 0
        turns = np.count_nonzero(np.diff(rises))
        return 2 * self.reach / turns if turns > 2 else math.inf

    def unread(self, memory: float) -> "Function":
        """Only its value at 0 counts, but a negative past is a mistake all the same."""
        self.check_unchanged()
        return dataclasses.replace(self, seen=self._probed(-memory * _PROBES[::32]))

    def knots(self) -> Knots:
        kinds = (self.jumps, 0), (self.bends, 2)
        return merge_knots(
            [(times, np.full(len(times), order, np.int32)) for times, order in kinds]
        )

    def sample(self, times: Floats, sides: Sides, resolution: float) -> Samples:
        margin = max(resolution, 1e-12 * self.reach)
        for jump in self.jumps:
            beside = np.minimum(jump + margin * sides, 0)
            times = np.where(np.abs(times - jump) <= margin, beside, times)
        return None, self.checked(times)[:, None]


@dataclasses.dataclass(frozen=True, eq=False)
class Cubic(Basis):
    """Cubic pieces, with a value and a slope for each time. A jump repeats its time."""

    times: Floats
    orders: NDArray[Any]  # the lowest derivative that jumps at each time

    @property
    def earliest(self) -> float:
        return float(self.times[0])

    def knots(self) -> Knots:
        rough = self.orders < 3
        return self.times[rough], self.orders[rough].astype(np.int32)

    def edges(self) -> Floats:
        return self.times

    def sample(self, times: Floats, sides: Sides, resolution: float) -> Samples:
        right = sides > 0
        nudged = np.where(right, np.nextafter(times + resolution, np.inf), times - resolution)
        piece = np.clip(np.searchsorted(self.times, nudged) - 1, 0, len(self.times) - 2)
        start, end = self.times[piece], self.times[piece + 1]
        h = end - start
        share = np.clip((times - start) / np.where(h > 0, h, 1), 0, 1)
        at_start, at_end = times - start <= resolution, end - times <= resolution
        share[at_start] = 0
        share[at_end & (~at_start | (right == (h == 0)))] = 1
        rest = 1 - share
        weights = np.empty((len(times), 4))
        weights[:, 0], weights[:, 1] = rest * rest * (1 + 2 * share), h * share * rest * rest
        weights[:, 2], weights[:, 3] = share * share * (1 + 2 * rest), -h * share * share * rest
        return (2 * piece).astype(np.int32), weights


@dataclasses.dataclass(frozen=True, eq=False)
class Combined(Basis):
    """One function, from a basis and its coefficients."""

    basis: Basis
    coefficients: Floats  # [function, 1]

    @property
    def earliest(self) -> float:
        return self.basis.earliest

    def over(self, reach: float) -> Basis:
        return Combined(self.basis.over(reach), self.coefficients)

    def knots(self) -> Knots:
        return self.basis.knots()

    def edges(self) -> Floats:
        return self.basis.edges()

    def sample(self, times: Floats, sides: Sides, resolution: float) -> Samples:
        return None, self.basis.values(self.coefficients, times[:, None], sides, resolution)


@dataclasses.dataclass(frozen=True, eq=False)
class Spliced(Basis):
    """A run up to `end`, and the past that it started from."""

    before: Basis
    run: Basis
    end: float

    @property
    def earliest(self) -> float:
        return self.before.earliest

    def over(self, reach: float) -> Basis:
        beyond = reach - (self.end - self.run.earliest)
        return Spliced(self.before.over(beyond), self.run, self.end) if beyond > 0 else self.run

    def knots(self) -> Knots:
        return merge_knots([self.before.knots(), self.run.knots()])

    def edges(self) -> Floats:
        return np.append(self.before.edges(), self.run.edges())

    def sample(self, times: Floats, sides: Sides, resolution: float) -> Samples:
        values, joint = self.run.sample(times, sides, resolution)[1], self.run.earliest
        early = times <= joint + np.where(sides > 0, -resolution, resolution)
        values[early] = self.before.sample(
            np.minimum(times[early], joint), sides[early], resolution
        )[1]
        return None, values


@dataclasses.dataclass(frozen=True, eq=False)
class Shifted(Basis):
    """A function of u, on a clock that shows `start` at u = 0."""

    basis: Basis
    start: float

    @property
    def earliest(self) -> float:
        return self.basis.earliest + self.start

    def over(self, reach: float) -> Basis:
        return Shifted(self.basis.over(reach), self.start)

    def knots(self) -> Knots:
        times, orders = self.basis.knots()
        return times + self.start, orders

    def edges(self) -> Floats:
        return self.basis.edges() + self.start

    def sample(self, times: Floats, sides: Sides, resolution: float) -> Samples:
        return self.basis.sample(np.minimum(times - self.start, 0), sides, resolution)


def on_the_clock(basis: Basis, start: float) -> Basis:
    return Shifted(basis, start) if start and not basis.is_constant else basis


@dataclasses.dataclass(frozen=True, eq=False)
class Bernstein(Basis):
    """Four smooth, nonnegative functions that sum to 1, and vary over about `memory`."""

    memory: float

    def sample(self, times: Floats, sides: Sides, resolution: float) -> Samples:
        with np.errstate(over="ignore"):
            x = np.exp(times / self.memory * 2) if self.memory else np.ones_like(times)
        rest = 1 - x
        return None, np.stack(
            [x * x * x, 3 * x * x * rest, 3 * x * rest * rest, rest * rest * rest], axis=1
        )


def table_basis(name: str, times: Any) -> Cubic:
    """The basis for a table at these times, which must reach 0."""
    times = _checks.ascending(name, times).copy()
    if len(times) < 2 or times[0] == times[-1]:
        raise ValueError(
            f"{name} must hold at least two different times, got {_checks.brief(times.tolist())}."
        )
    margin = 1e-12 * (times[-1] - times[0])
    if times[-1] < -margin or times[0] > margin:
        raise ValueError(
            f"{name} must run up to 0, the start, got {times[0]:g} to {times[-1]:g}. "
            "Subtract the last time from them all."
        )
    repeats = np.flatnonzero(times[1:] == times[:-1])
    for index in repeats[:-1][np.diff(repeats) == 1]:
        raise ValueError(
            f"{name} may hold a time twice, for a jump, but got {times[index]:g} three times."
        )
    orders = np.full(len(times), 2)
    orders[repeats] = orders[repeats + 1] = 0
    return Cubic(times, orders)


def table_coefficients(basis: Cubic, values: Floats) -> Floats:
    """For values [time, member]. PCHIP never overshoots, so it never goes negative."""
    from scipy.interpolate import PchipInterpolator

    times = basis.times
    coefficients = np.zeros((2 * len(times), values.shape[1]))
    coefficients[::2] = values
    cuts = [0, *(1 + np.flatnonzero(times[1:] == times[:-1])), len(times)]
    with np.errstate(all="ignore"):
        for first, last in itertools.pairwise(cuts):
            if last - first > 1:
                stretch = times[first:last]
                coefficients[2 * first + 1 : 2 * last : 2] = PchipInterpolator(
                    stretch, values[first:last]
                )(stretch, 1)
    return coefficients
