"""Say why a run on the adaptive driver stopped, or what it had to average."""

from .._errors import IntegrationError
from .._limits import STEPS
from ..compiler.routine import Routine, routine_of
from ..engine.driver import Cause, Driven, Report
from ..engine.problem import Problem
from ..engine.solver import Row, TooLarge
from ..equations.graph import compartments_under


class Impasse(IntegrationError, ValueError):
    """The equations have no solution past some time, or none that can be followed."""


def _names(routine: Routine, compartments: set[int]) -> str:
    names = [routine.system.compartments[index] for index in sorted(compartments)]
    return (", ".join(names) if len(names) <= 4 else f"{names[0]} and others") or "t"


def _gap(routine: Routine, number: int) -> str:
    if not 0 <= number < len(routine.gaps):
        return "the state"
    return _names(routine, compartments_under(routine.graph, routine.gaps[number].sides))


def impasse(problem: Problem, driven: Driven) -> Exception | None:
    """The error for a single run that failed, unless it merely stopped being finite."""
    routine, report = routine_of(problem.program.system), driven.report[:, 0]
    cause, culprit = Cause(int(report[Report.CAUSE])), int(report[Report.CULPRIT])
    at = f"t = {driven.solved.summary[Row.FAILURE_TIME, 0]:.6g}"
    smooth = "Write a steep smooth switch instead, such as 0.5 + 0.5 * sf.tanh((x.I - c) / width)."
    match cause:
        case Cause.PILE_UP:
            return Impasse(
                f"The pulses that {_gap(routine, culprit)} triggers pile up without end near {at}. "
                "Make each one take the state clearly away from its level, or use sf.where for a "
                "measure that holds it there."
            )
        case Cause.TWO_SURFACES:
            return Impasse(
                f"At {at} the solution starts to slide along two switches at once, the second on "
                f"{_gap(routine, culprit)}, and the equations do not say how they mix. {smooth}"
            )
        case Cause.REPEATED_SLIDE:
            return Impasse(
                f"At {at} the solution starts to slide along the switch on {_gap(routine, culprit)}"
                ". A delay, a trigger or another switch depends on which side it is, now or "
                f"earlier, and in a slide it is on neither. {smooth}"
            )
        case Cause.CHATTER:
            return Impasse(
                f"Near {at} the switch on {_gap(routine, culprit)} changes without end. {smooth}"
            )
        case Cause.HIDDEN_JUMP:
            return Impasse(
                f"Near {at} the solution slides along a function so steep that it is a jump, such "
                "as a huge power. Write it with sf.where, or make it less steep."
            )
        case Cause.TOO_LONG:
            return TooLarge(
                f"Near {at} the steps are so short that reaching t_end={problem.end:g} would "
                f"exceed the limit of {STEPS:,} steps. Use a smaller t_end or a larger tol."
            )
        case Cause.NONE | Cause.NOT_FINITE:
            return None
    read = _names(routine, routine.compartments_of(culprit))
    if cause == Cause.NEGATIVE_DELAY:
        return Impasse(
            f"A delay must not be negative, but the one that reads {read} turns so at {at}. "
            "To hold it at zero, write past(sf.maximum(delay, 0))."
        )
    if cause == Cause.STUCK_DELAY:
        return Impasse(
            f"At {at} the delay that reads {read} reaches a jump in the past, and the rates on "
            "each side push it back, so the solution ends there. Make the past continuous."
        )
    return Impasse(
        f"history of {read} is too short: at {at} a delay reaches past it, to "
        f"{problem.start - report[Report.TIME_READ]:.6g} before the start. Give a longer history, "
        "or a function that is defined there."
    )


def chatter(tol: float, ripple: float) -> str:
    return (
        f"tol={tol:g} could not be met: a switch acts only through other compartments, so the "
        "solution crosses it ever faster. Its average was taken from there on, which leaves out a "
        f"ripple of about {ripple:.0e}. Use a larger tol, or a smooth switch."
    )
