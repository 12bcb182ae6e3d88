"""Run members on the adaptive driver: those that can follow no plan, and stiff ones."""

import dataclasses
import enum
import math
import threading
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._checks import Floats
from ..compiler.routine import Routine, routine_of
from . import _kernel, machine, tuning
from .past_table import PastTable, furthest_reach, tabulate_past
from .problem import Members, Problem, stack
from .solver import Nodes, Row, Solved, Solver, TooLarge, explain_refusal
from .timing import Timing

#: A member's error is its difference from its twin over this, as in csrc/adaptive/members.c.
TWIN_GAIN = 16.0
#: The steps' first tolerance, as a share of tol. On ordinary models the twin then just passes.
FIRST_SHARE = 1 / 32
#: Above the first, steps are too long for their estimates. Below the second, rounding rules.
LOOSEST, TIGHTEST = 4e-6, 2e-15
#: A step's own estimate may show only a hundredth of the error that it makes in a steep switch.
_STEEP_CAUTION = 128
#: A varying delay's table of the past is this many times longer than was needed, and at least
#: this share of the run.
_ROOM_IN_THE_PAST, _LEAST_PAST = 2, 1e-3
_REMEMBERED_TABLES = 8

#: Tests and benchmarks turn this on to put every model on this driver.
is_forced = False


class Cause(enum.IntEnum):
    """Why a member failed, as sf_cause."""

    NONE = 0
    NOT_FINITE = 1
    PILE_UP = 2
    TWO_SURFACES = 3
    REPEATED_SLIDE = 4
    CHATTER = 5
    NEGATIVE_DELAY = 6
    BEYOND_PAST = 7
    STUCK_DELAY = 8
    TOO_LONG = 9
    HIDDEN_JUMP = 10


class Report(enum.IntEnum):
    """Rows of a report, as in csrc/adaptive/adaptive.h."""

    CAUSE = 0
    CULPRIT = 1
    TIME_READ = 2
    FIRST_DIFFERENCE = 3
    STIFFNESS = 4
    RIPPLE = 5


class Earlier(NamedTuple):
    """What the state does not show of a run that is continued, as in sf_task."""

    error: float = 0.0
    spent: int = 0  # a bit for each pulse
    due: int = 0


@dataclasses.dataclass(frozen=True)
class Control:
    """How hard the driver is to try."""

    local_tol: float  # infinite if the steps are fixed
    least_local_tol: float = TIGHTEST
    longest_step: float = math.inf
    has_twins: bool = True
    most_steps: int = _limits.STEPS
    # How far back the varying delays are known to read each compartment.
    reaches: Mapping[int, float] = dataclasses.field(default_factory=dict)
    earlier: Earlier = dataclasses.field(default_factory=Earlier)

    @classmethod
    def first(cls, tol: float, step: float | None = None) -> "Control":
        if step is not None:
            return cls(math.inf, math.inf, step, has_twins=False)
        return cls(min(max(FIRST_SHARE * tol, 2 * TIGHTEST), LOOSEST))

    def unrefined(self) -> "Control":
        return dataclasses.replace(self, least_local_tol=self.local_tol)

    def tightened(self, factor: float) -> "Control":
        first, least = (max(t / factor, TIGHTEST) for t in (self.local_tol, self.least_local_tol))
        return dataclasses.replace(self, local_tol=first, least_local_tol=least)


class Order(NamedTuple):
    """What the kernel needs to drive some members."""

    routine: _kernel.Routine
    timings: _kernel.Timings
    members: Members
    constants: Floats
    past: PastTable
    control: Control
    free_window: float
    output_times: Floats | None
    steppers: _kernel.Steppers
    stop: threading.Event | None
    keeps_nodes: bool


@dataclasses.dataclass
class Driven:
    solved: Solved
    report: Floats  # [row, member]
    reaches: Mapping[int, float]  # as in `Control`
    firings: tuple[Floats, ...] | None = None  # of a single run: the times of each pulse

    @property
    def errors(self) -> Floats:
        return self.solved.summary[Row.DIFFERENCE] / TWIN_GAIN


def needs_driver(problem: Problem) -> bool:
    is_irregular = problem.program.system.irregularity is not None
    # A mesh's twin cannot be relied on to show the error of a switch under an integral.
    return is_forced or is_irregular or problem.integrates_steep_switch


def drive(
    solver: Solver,
    members: Members,
    control: Control,
    *,
    output_times: Floats | None = None,
    outputs: Floats | None = None,
    nodes: bool = False,
) -> Driven:
    """A member whose delay goes beyond the table of the past runs again with a longer one."""
    driven = _drive_once(solver, members, control, output_times, outputs, nodes)
    while len(short := np.flatnonzero(driven.report[Report.CAUSE] == Cause.BEYOND_PAST)):
        reaches = _further(solver.problem, driven.reaches, driven.report[:, short])
        if reaches == driven.reaches:
            break
        control = dataclasses.replace(control, reaches=reaches)
        again = _drive_once(solver, members.take(short), control, output_times, None, nodes)
        if nodes:
            driven = again
            continue
        driven.solved.summary[:, short] = again.solved.summary
        driven.report[:, short] = again.report
        if driven.solved.outputs is not None:
            driven.solved.outputs[short] = again.solved.outputs
        driven.reaches = reaches
    return driven


def _further(problem: Problem, reaches: Mapping[int, float], report: Floats) -> dict[int, float]:
    routine, longer = routine_of(problem.program.system), dict(reaches)
    for tap in np.unique(report[Report.CULPRIT]).astype(int).tolist():
        ages = problem.start - report[Report.TIME_READ, report[Report.CULPRIT] == tap]
        wanted = max(_ROOM_IN_THE_PAST * ages.max(), _LEAST_PAST * (problem.end - problem.start))
        for index in routine.compartments_of(tap):
            basis, known = problem.bases[index], longer.get(index, 0.0)
            if not basis.is_constant:
                reach = furthest_reach(basis, problem.start, max(known, ages.min() / 2), wanted)
                # A gain that shrinks away is closing in on where the history ends.
                longer[index] = reach if reach > known * (1 + problem.tol) else known
    return longer


def _past_table(solver: Solver, routine: Routine, timing: Timing, control: Control) -> PastTable:
    reaches, columns = dict.fromkeys(routine.kept, 0.0), solver.problem.program.reads.taps
    for number, tap in enumerate(routine.taps):
        length = float(timing.schedule.delays[:, columns.index(tap)].max())
        for index in routine.compartments_of(number):
            reaches[index] = max(reaches[index], length, control.reaches.get(index, 0.0))
    key = tuple(reaches.values())
    if (table := solver.past_tables.get(key)) is None:
        table = tabulate_past(solver.problem, reaches)
        if len(solver.past_tables) < _REMEMBERED_TABLES:
            solver.past_tables[key] = table
    return table


def _drive_once(
    solver: Solver,
    members: Members,
    control: Control,
    output_times: Floats | None,
    outputs: Floats | None,
    nodes: bool,
) -> Driven:
    problem = solver.problem
    routine, size = routine_of(problem.program.system), len(problem.program.roles)
    timing = solver.prepared(members)[0]
    solved = Solved(np.empty((Row.STATES + 4 * size, members.count)), outputs)
    if output_times is not None and outputs is None:
        solved.outputs = np.empty((members.count, size, len(output_times)))
    if control.local_tol < math.inf:
        control = dataclasses.replace(control, longest_step=2 * problem.forcing.longest_step)
        control = control.tightened(_STEEP_CAUTION) if problem.has_steep_switch else control
    order = Order(
        routine=machine.kernel_routine(problem.program),
        timings=timing.for_kernel,
        members=members,
        constants=stack(routine.constants.values(members.parameters)),
        past=_past_table(solver, routine, timing, control),
        control=control,
        free_window=(problem.end - problem.start) / tuning.FREE_WINDOWS,
        output_times=output_times,
        steppers=machine.routine_code_for(problem.program),
        stop=solver.stop,
        keeps_nodes=nodes,
    )
    driven = Driven(solved, np.zeros((len(Report), members.count)), control.reaches)
    try:
        record = _kernel.adapt(problem, order, solved, driven.report, _limits)
    except _kernel.Refused as refusal:
        if refusal.args[0] != "bytes":
            raise explain_refusal(refusal.args[0], problem.end, math.nan) from None
        raise TooLarge(
            f"The steps up to t_end={problem.end:g} do not fit in {_limits.PLAN_BYTES >> 20:,} MB. "
            "Use a smaller t_end, or a larger tol or step."
        ) from None
    if record:
        rows, fired = record
        trains = range(len(routine.system.pulses))
        driven.firings = tuple(fired[fired[:, 1] == train, 0] for train in trains)
        states, flags = rows[:, 3:].reshape(-1, 2, size), rows[:, 1:3].T.astype(np.int8, order="C")
        solved.nodes = Nodes(rows[:, 0].copy(), states.copy(), flags)
    solved.plan_steps = int(solved.summary[Row.STEPS].max())
    return driven
