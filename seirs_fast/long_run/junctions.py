"""Where one branch meets another: a part of the orbit is then zero, and is born or dies there.

That part is the infection at a transcritical point, the swing of a cycle at a Hopf point, and the
difference between the two halves of a doubled orbit at a flip.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from .._checks import Floats
from ..analysis.grid import Grid
from .course import DEGREE, Course, Direction, Kind, NotFound, grid_over
from .newton import PATIENT, Solved, solve
from .spectrum import Spectrum
from .step import Aim, Step, books_on

#: An infection is solved for at this share of its size, which is as good as none. A swing needs a
#: larger one, but moves the parameter only by its square.
_NO_INFECTION, _SMALL_SWING = 1e-10, 3e-3
#: Compartments vanish together if each would within this factor of the distance for the first.
_TOGETHER = 3.0
_ELEMENTS_OF_A_NEW_CYCLE = 6
#: Below this share of the compartments' sizes, a swing is the grid's error.
_NO_SWING = 1e-6

Part = Callable[[Course, Floats], Floats]


def _swing(course: Course, values: Floats) -> Floats:
    return values - course.mean(values)[:, None]


def _alternation(course: Course, values: Floats) -> Floats:
    """Half the difference from half a period later."""
    twice = course.but(states=values).tiled(2)
    later = Grid(course.cycle, course.grid.edges + course.period / 2, course.grid.rule)
    return (values - twice.carried(twice.states, later)) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Ending:
    """A part that the tangent takes to zero after `distance`."""

    kind: str
    distance: float
    part: Part


def size_of(course: Course, part: Part, scales: Floats) -> float:
    return float(course.mean((part(course, course.states) / scales[:, None]) ** 2).sum() ** 0.5)


def swings_of(course: Course, scales: Floats) -> dict[str, tuple[Part, float]]:
    """By the kind of point at which it would vanish: a part that the orbit has, and its size."""
    parts: dict[str, Part] = {}
    if course.kind is Kind.FREE:
        parts["hopf"] = _swing
    if course.kind is Kind.FREE or (course.kind is Kind.FORCED and course.periods % 2 == 0):
        parts["flip"] = _alternation
    sizes = {kind: size_of(course, part, scales) for kind, part in parts.items()}
    # A cycle of one loop is mostly its own alternation.
    if sizes.get("flip", 0) > sizes.get("hopf", np.inf) / 2:
        del sizes["flip"]
    return {kind: (parts[kind], size) for kind, size in sizes.items() if size > _NO_SWING}


def endings(course: Course, tangent: Direction, scales: Floats) -> Iterator[Ending]:
    levels, gains = course.mean(course.states), course.mean(tangent.states)
    can_vanish = (levels > 0) & (gains < 0)
    can_vanish[list(course.system.signed)] = False
    if can_vanish.any():
        distances = np.where(can_vanish, -levels / gains, np.inf)
        is_chosen = (distances < _TOGETHER * distances.min())[:, None]
        yield Ending("transcritical", distances.min(), lambda _, values: is_chosen * values)
    for kind, (part, size) in swings_of(course, scales).items():
        own, change = (part(course, v) / scales[:, None] for v in (course.states, tangent.states))
        # Here the branch is a parabola, whose vertex is half as far as the tangent's zero.
        if (slope := course.mean(own * change).sum()) < 0:
            yield Ending(kind, -(size**2) / slope / 2, part)


def _halved(course: Course) -> Course:
    """The first half of a doubled orbit."""
    whole, edges, count = course.cycle, course.grid.edges[0], len(course.cycle.firings) // 2
    cycle = whole.changed(
        period=course.grid.period / 2,
        phases=whole.phases[:, :count],
        features=whole.features[:, : whole.features.shape[1] // 2],
        firings=whole.firings[:count],
    )
    grid = grid_over(cycle, edges[edges < course.period / 2])
    return course.on(grid).but(periods=max(course.periods // 2, 1))


def parent_at(
    solved: Solved, tangent: Direction, ending: Ending, scales: Floats, error: float
) -> Solved:
    """The orbit of the other branch at the point where this one ends on it."""
    course, aim = solved.course, solved.aim
    own = ending.part(course, course.states)
    is_infection = ending.kind == "transcritical"
    change = tangent.times(ending.distance)
    change = change._replace(states=change.states - ending.part(course, change.states))

    def with_share(share: float) -> Solved:
        if is_infection:
            start = course.but(states=np.where(own != 0, share * own, course.states))
        else:
            start = course.but(states=course.states - (1 - share) * own)
        start, carry = start.moved(change)
        normal = Direction(carry(own) / scales[:, None] ** 2)
        return solve(start, dataclasses.replace(aim, normal=normal), error, PATIENT)

    if is_infection:
        near = with_share(_NO_INFECTION).course
        parent = near.but(
            states=near.states * (near.sizes > _NO_INFECTION**0.5 * course.sizes)[:, None]
        )
    else:
        share = min(_SMALL_SWING / np.abs(own / scales[:, None]).max(), 0.5)
        near, further = with_share(share).course, with_share(2 * share).course
        parent = near.but(states=near.states - ending.part(near, near.states))
        parent = parent.moved(
            Direction(0 * near.states, value=(near.value - further.value) / 3)
        ).course
        parent = _halved(parent) if ending.kind == "flip" else _as_steady(parent)
    return solve(parent, Aim(aim.held, None, aim.scale), error, PATIENT)


def _as_steady(course: Course) -> Course:
    grid = grid_over(course.cycle.changed(period=np.zeros(1)))
    states = course.mean(course.states)[:, None].repeat(2, axis=1)
    return course.but(grid=grid, states=states, kind=Kind.STEADY, periods=1)


def offspring(solved: Solved, spectrum: Spectrum, kind: str) -> tuple[Course, Floats]:
    """The point's orbit as one of the branch that is born there, and the part that then grows."""
    course = solved.course
    if kind == "flip":
        course = course.tiled(2)
    elif kind == "hopf":
        period = np.array([2 * np.pi / abs(spectrum.critical.imag)])
        cycle = course.cycle.changed(period=period)
        edges = period * np.linspace(0, 1, _ELEMENTS_OF_A_NEW_CYCLE + 1)[None]
        grid = Grid.over(cycle, period, edges, DEGREE)
        course = course.on(grid).but(kind=Kind.FREE)
    # A little aside, since the equations are singular at the point itself.
    aside = course.nudged(Direction(0 * course.states, growth=1e-9 / course.period))
    step = Step(aside, books_on(course), Aim(solved.aim.held), is_whole=True)
    part = {"flip": _alternation, "hopf": _swing}.get(kind, lambda _, values: values)
    mode = step.null_mode(lambda values: part(course, values))
    if not np.abs(mode).max() > 0:
        raise NotFound("no other branch starts there")
    is_empty = course.sizes == 0
    if kind == "transcritical":  # other infections, which stay away, have only rounding here
        sizes = np.abs(mode).max(axis=1)
        mode[is_empty & (sizes < _NO_INFECTION * sizes.max())] = 0
        mode *= np.sign(course.mean(mode)[is_empty].sum()) or 1
    elif not (np.abs(mode[is_empty]) > _SMALL_SWING * np.abs(mode).max()).any():
        mode[is_empty] = 0
    return course, mode
