"""Run members on a given mesh."""

import dataclasses
import enum
import threading
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _limits
from .._checks import Floats
from . import _kernel, machine
from .problem import Indices, Members, Problem, Samples, stack
from .timing import Timing, timing_of

OUTCOMES = ("extinct", "persistent", "undecided", "failed")
# Why a member is undecided, as in csrc/seirs.h. Saved results hold these names.
DOUBTS = ("none", "short", "changing", "growing", "falling", "trough", "swinging", "underflow")
#: Flows into a compartment this small are flushed to zero.
LOST = _kernel.UNDERFLOW
# Members with timings of their own are planned in batches that stay in cache.
_ROUTE_BYTES = 1 << 22
_REMEMBERED_ROUTES = 16


class Row(enum.IntEnum):
    """Rows of a summary, as in csrc/seirs.h. Final, minimum, maximum and mean follow."""

    OUTCOME = 0
    NEGATIVE = 1  # 1 + a compartment that went negative, or 0
    PEAK = 2
    PEAK_TIME = 3
    STEPS = 4
    DIFFERENCE = 5
    SUSPECT = 6
    RISE = 7
    FAILURE_TIME = 8
    DOUBT = 9  # why it is undecided
    ROUNDING = 10
    KINKED = 11
    STATES = 12


class Profile(enum.IntEnum):
    """Rows of a profile, as in csrc/seirs.h."""

    DEFECT = 0
    DEFECT_RATE = 1  # the inverse of the step that would make a defect of 1
    ROUGHNESS = 2
    OVERALL_ROUGHNESS = 3
    DIFFERENCE = 4


class TooLarge(ValueError):
    """The mesh is past one of the limits."""

    last_nodes: "Nodes | None" = None  # of the attempt that asked for it


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """The longest step in each zone of time. The breaking points come from the model."""

    free_window: float
    zone_ends: Floats
    zone_steps: Floats
    match_lags: bool = False  # see csrc/lanes/lags.h
    fineness: float = 1.0  # multiplies the steps in the rates' brief pieces
    floors: Floats | None = None  # added to the sizes that local errors count against
    slants: Floats | None = None  # of each zone's steps: see sf_mesh in csrc/seirs.h
    rounds_lengths: bool = False  # likewise
    parts: int = 1  # windows in a period

    def zone_lengths(self, start: float) -> Floats:
        return self.zone_ends - np.concatenate([[start], self.zone_ends[:-1]])

    def with_steps(self, steps: Floats) -> "Mesh":
        return dataclasses.replace(self, zone_steps=steps)

    def halved(self, times: int) -> "Mesh":
        return dataclasses.replace(
            self, zone_steps=self.zone_steps / 2**times, fineness=self.fineness * 2**times
        )


class Watch(NamedTuple):
    """What a member may do unsuspected."""

    limits: Floats  # [zone, row of the profile]
    rise: float  # of the infection
    least_scales: Floats  # of each compartment

    @staticmethod
    def no_limits(mesh: Mesh) -> Floats:
        return np.full((len(mesh.zone_ends), len(Profile)), np.inf)

    @classmethod
    def lenient(cls, mesh: Mesh, compartments: int) -> "Watch":
        """Suspects only a member that blows up, or meets a kink."""
        return cls(cls.no_limits(mesh), np.inf, np.zeros(compartments))


class Forecast(NamedTuple):
    """The rest of a run, from a member's clues at the horizon: see sf_forecast in csrc/seirs.h."""

    horizon: int  # in zones
    pivots: NDArray[np.int32]
    clues: Floats
    states: Floats
    outputs: Floats | None
    peaks: Floats
    least_rise: float
    outcome: int
    doubt: int
    least: Floats
    most_misfit: Floats
    most_weight: float
    later_peak: float = np.inf
    least_peak: float = -np.inf
    gauges: Floats = np.empty((0, 0))
    ranges: Floats = np.empty((0, 2))


class Nodes(NamedTuple):
    """A single run. A time stands twice where the slope may jump; so do the start and the end."""

    times: Floats
    states: Floats  # [node, value or slope, compartment]
    flags: NDArray[np.int8]  # [order of the break or whether a pulse leads here, node]


@dataclasses.dataclass
class Solved:
    summary: Floats  # [row, member]
    outputs: Floats | None = None  # [member, compartment, time]
    profile: Floats | None = None  # [row, member, zone]
    scales: Floats | None = None  # [compartment, member]; comes with the profile
    nodes: Nodes | None = None
    clues: Floats | None = None  # [clue, member]
    weights: Floats | None = None  # [mode, member]; comes with a forecast's zone peaks
    zone_peaks: Floats | None = None  # [zone, height or time, member], in place of the summary's
    plan_steps: int = 0

    @property
    def alive(self) -> NDArray[np.bool_]:
        return np.isinf(self.summary[Row.FAILURE_TIME])

    @property
    def is_doubtful(self) -> NDArray[np.bool_]:
        """Of a forecast: the members for which it does not vouch."""
        flags = self.summary[Row.SUSPECT] + self.summary[Row.NEGATIVE]
        return (flags > 0) | ~self.alive

    def replace_members(self, chosen: Indices, again: "Solved") -> None:
        """With the results of running them again. Their steps add up."""
        again.summary[Row.STEPS] += self.summary[Row.STEPS, chosen]
        self.summary[:, chosen] = again.summary
        if self.outputs is not None:
            self.outputs[chosen] = again.outputs

    @property
    def has_both_fates(self) -> bool:
        outcomes = self.summary[Row.OUTCOME]
        return all((outcomes == OUTCOMES.index(fate)).any() for fate in ("extinct", "persistent"))

    @property
    def dies_out(self) -> NDArray[np.bool_]:
        return np.equal(self.summary[Row.OUTCOME], OUTCOMES.index("extinct"))

    @property
    def largest_difference(self) -> float:
        return float(self.summary[Row.DIFFERENCE, self.alive].max())

    @property
    def largest_defect(self) -> float:
        return float(self.worst(Profile.DEFECT).max())

    def worst(self, row: Profile) -> Floats:
        """Of the survivors, in each zone."""
        assert self.profile is not None
        return self.profile[row].max(axis=0, where=self.alive[:, None], initial=0)


class Limits(NamedTuple):
    """The most that a plan may take, and about what one route should."""

    breaks: int
    steps: int
    plan_bytes: int
    route_bytes: int


class Task(NamedTuple):
    """What the kernel needs to run some members along their routes."""

    timings: _kernel.Timings
    start: Floats
    constants: Floats
    population: Floats
    coefficients: Mapping[int, Floats]
    shares_terms: bool  # all members have the same terms in t
    tol: float
    settle: bool
    match_lags: bool
    has_steep_switch: bool
    watch: Watch | None
    floors: Floats | None
    horizon: int
    forecast: Forecast | None
    output_times: Floats | None
    isa: int
    steppers: _kernel.Steppers
    stop: threading.Event | None


class _Sampled(NamedTuple):
    route: _kernel.Route
    samples: dict[int, Samples]  # of each remembered compartment's basis, at the route's past times


class Solver:
    """Solves one problem, for any members. Threads may share it."""

    def __init__(self, problem: Problem, stop: threading.Event | None = None) -> None:
        self.problem = problem
        self.stop = stop
        self._routes: dict[tuple[bytes, bool, bytes, Any], _Sampled] = {}
        self.past_tables: dict[tuple[float, ...], Any] = {}  # the adaptive driver's, by their reach
        self._last: tuple[Members, Timing, Floats] | None = None

    def prepared(self, members: Members) -> tuple[Timing, Floats]:
        """The members' timing, and the values of their terms in parameters alone."""
        last, program = self._last, self.problem.program
        if last is None or last[0] is not members:
            constants = stack(program.constants.values(members.parameters))
            last = self._last = members, timing_of(self.problem, members), constants
        return last[1:]

    def solve(
        self,
        members: Members,
        mesh: Mesh,
        *,
        halved: bool = False,
        settle: bool = False,
        watch: Watch | None = None,
        forecast: Forecast | None = None,
        clues_at: int = 0,
        zone_peaks: bool = False,
        output_times: Floats | None = None,
        outputs: Floats | None = None,
        profile: bool = False,
        nodes: bool = False,
        reuse: bool = False,
    ) -> Solved:
        """If `halved`, the results come from half steps, and the mesh itself is their twin.

        `clues_at` stops the members after so many zones, with no result but their clues.
        `reuse` keeps the plan for later calls, whose meshes must have the same zones.
        """
        problem, size = self.problem, len(self.problem.program.roles)
        timing, constants = self.prepared(members)
        shares_terms = constants.shape[1] == 1 or all(
            (constants[row] == constants[row, 0]).all() for row in problem.program.term_constants
        )
        solved = Solved(np.empty((Row.STATES + 4 * size, members.count)), outputs)
        if output_times is not None and outputs is None:
            solved.outputs = np.empty((members.count, size, len(output_times)))
        if profile:
            solved.profile = np.zeros((len(Profile), members.count, len(mesh.zone_ends)))
            solved.scales = np.empty((size, members.count))
        if zone_peaks:
            solved.zone_peaks = np.zeros((len(mesh.zone_ends), 2, members.count))
        if zone_peaks and forecast:
            solved.weights = np.zeros((len(forecast.pivots), members.count))
        if clues_at:
            solved.clues = np.zeros((machine.tape_for(problem.program).clue_count, members.count))
        task = Task(
            timings=timing.for_kernel,
            start=members.start,
            constants=constants,
            population=members.population,
            coefficients=members.coefficients,
            shares_terms=shares_terms,
            tol=problem.tol,
            settle=settle,
            match_lags=mesh.match_lags,
            has_steep_switch=problem.has_steep_switch,
            watch=watch,
            floors=mesh.floors,
            horizon=forecast.horizon if forecast else clues_at,
            forecast=forecast,
            output_times=output_times,
            isa=machine.isa,
            steppers=machine.steppers_for(problem.program),
            stop=self.stop,
        )
        for route, samples in self._routes_for(timing, mesh, halved, reuse):
            solved.plan_steps = max(solved.plan_steps, route.steps)
            if nodes:
                solved.nodes = _empty_nodes(route.nodes + 2, size)
            _kernel.run(route, samples, task, solved)
        return solved

    def count_steps(self, members: Members, mesh: Mesh) -> int:
        """The steps of a whole run, for the member with the most."""
        routes = self._routes_for(self.prepared(members)[0], mesh, halved=False, reuse=True)
        return max(route.steps for route, _ in routes)

    def _routes_for(
        self, timing: Timing, mesh: Mesh, halved: bool, reuse: bool
    ) -> Iterator[_Sampled]:
        if reuse and len(timing) == 1:
            key = (
                np.append(
                    mesh.zone_steps, [mesh.fineness, mesh.rounds_lengths, mesh.parts]
                ).tobytes()
                + (b"" if mesh.slants is None else mesh.slants.tobytes()),
                halved,
                b"".join(array.tobytes() for array in (*timing.schedule, timing.marks)),
                tuple(timing.densities[0]),
            )
            sampled = self._routes.get(key) or self._route(timing, 0, mesh, halved)
            if len(self._routes) < _REMEMBERED_ROUTES:
                self._routes[key] = sampled
            yield sampled
            return
        done = 0
        while done < len(timing):
            yield (sampled := self._route(timing, done, mesh, halved))
            done += sampled.route.count

    def _route(self, timing: Timing, first: int, mesh: Mesh, halved: bool) -> _Sampled:
        problem = self.problem
        limits = Limits(_limits.BREAKING_POINTS, _limits.STEPS, _limits.PLAN_BYTES, _ROUTE_BYTES)
        try:
            route = _kernel.Route(
                problem,
                mesh,
                timing.for_kernel,
                first=first,
                halved=halved,
                limits=limits,
                stop=self.stop,
            )
        except _kernel.Refused as refusal:
            shortest = mesh.zone_steps.min() / (1 + halved)
            raise explain_refusal(refusal.args[0], problem.end, shortest) from None
        resolution = 2 * _kernel.time_resolution(max(problem.extent, timing.longest_delay))
        samples = {
            index: problem.bases[index].sample(route.past_times, route.past_sides, resolution)
            for index in problem.program.remembered
        }
        return _Sampled(route, samples)


def explain_refusal(cause: str, end: float, step: float) -> ValueError:
    if cause == "repeated pulse":
        return ValueError(
            "The times in a pulse's calendar must differ, got one twice. "
            "To fire twice, declare two pulses."
        )
    if cause == "empty density":
        return ValueError("density must have a positive integral over the delay's length, got 0.")
    if cause == "breaks":
        return TooLarge(
            f"The pulses and their echoes up to t_end={end:g} exceed the limit of "
            f"{_limits.BREAKING_POINTS:,} periods or breaking points. Use a smaller t_end, longer "
            "intervals between pulses, or fewer delays."
        )
    limit = (
        f"{_limits.STEPS:,} steps"
        if cause == "steps"
        else f"{_limits.PLAN_BYTES >> 20:,} MB of weights"
    )
    return TooLarge(
        f"Reaching t_end={end:g} with steps down to {step:.3g} exceeds the limit of {limit}. "
        "Use a smaller t_end, or a larger tol or step."
    )


def _empty_nodes(count: int, compartments: int) -> Nodes:
    size = count * (16 * compartments + 10)
    if size > _limits.SOLUTION_BYTES:
        raise TooLarge(
            f"A solution of {count:,} steps takes {size / 1e9:.1f} GB, and the limit is "
            f"{_limits.SOLUTION_BYTES / 1e9:.1f} GB. Use a smaller t_end or a larger tol or step, "
            "or monte_carlo, which keeps no trajectory."
        )
    return Nodes(np.empty(count), np.empty((count, 2, compartments)), np.empty((2, count), np.int8))
