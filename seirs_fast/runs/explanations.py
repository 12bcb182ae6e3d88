"""Say why a run went negative, blew up, or missed its tolerance."""

import numpy as np

from .._checks import Floats
from .._errors import IntegrationError
from ..compiler.program import CANCELLING, Program
from ..engine.solver import Nodes, TooLarge
from .settings import Settings

#: A value is negative beyond doubt at this many times the error allowed.
_BEYOND_ERROR = 4
#: Too long a step also makes values negative, but then they change sign from node to node.
_NODES_BELOW_ZERO = 8


class BlowUp(IntegrationError):
    """`negative` says which compartment went negative first, if one did."""

    negative: str | None = None


def missed_tol(tol: float, error: float) -> str:
    return (
        f"tol={tol:g} could not be met: the error reached is about {error:.1e}. The solution is "
        "very sensitive, as under chaos or near a basin boundary. "
        "Use a smaller t_end or a larger tol."
    )


def explain_negative(program: Program, nodes: Nodes, flagged: int, settings: Settings) -> str:
    """`flagged` is the compartment that the kernel found first."""
    values = nodes.states[:-1, 0]
    below = values < -_BEYOND_ERROR * settings.tol * np.abs(values).max(axis=0)
    # One that the kernel passed over holds only the rounding errors of its flows.
    below[:, :flagged] = below[:, list(program.system.signed)] = False
    node, index = np.argwhere(below)[0] if below.any() else (values[:, flagged].argmin(), flagged)
    story = _story(program, nodes, values[:, index], int(node), int(index), settings)
    return f"{story[0]}, and reaches {values[:, index].min():.3g}. {story[1]}"


def blow_up(program: Program, nodes: Nodes, settings: Settings, doubts: list[str]) -> BlowUp:
    with np.errstate(all="ignore"):
        last = int(np.isfinite(nodes.states[:, 0].sum(axis=1)).argmin())
    name = program.system.compartments[int(np.isfinite(nodes.states[last, 0]).argmin())]
    negative = _negative_before(program, nodes, last, settings)
    if negative:
        cause = f"Before that, {negative}"
    elif settings.step is None:
        cause = "It blows up, or the equations are undefined there."
    else:
        cause = f"It blows up, or step={settings.step:g} is too long."
    where = f"The solution for {name} stops being finite near t = {nodes.times[last]:.6g}."
    error = BlowUp(" ".join([where, cause, *doubts]))
    error.negative = negative
    return error


def with_cause(refusal: TooLarge, program: Program, settings: Settings) -> TooLarge:
    """A pole that a negative compartment runs into asks for ever more steps."""
    nodes = refusal.last_nodes
    negative = nodes and _negative_before(program, nodes, len(nodes.times) - 1, settings)
    return TooLarge(f"{refusal} The cause may be that {negative}") if negative else refusal


def _negative_before(program: Program, nodes: Nodes, last: int, settings: Settings) -> str | None:
    if last < _NODES_BELOW_ZERO:
        return None
    # Against the sizes so far, since those of a blow-up would hide anything.
    values = nodes.states[:last, 0]
    sizes = np.maximum.accumulate(np.abs(values))
    below = values < -_BEYOND_ERROR * settings.tol * sizes
    below[:, list(program.system.signed)] = False
    stays = np.lib.stride_tricks.sliding_window_view(below, _NODES_BELOW_ZERO, axis=0).all(axis=2)
    if stays.any():
        node, index = np.argwhere(stays)[0].tolist()
        return ". ".join(_story(program, nodes, values[:, index], node, index, settings))
    # A root or a logarithm fails as soon as its argument is negative, so no node shows that.
    with np.errstate(all="ignore"):
        ahead = (
            values[-1] + 2 * np.ptp(nodes.times[last - 2 : last + 1]) * nodes.states[last - 1, 1]
        )
    recent = values[-_NODES_BELOW_ZERO:]
    runs_out = (ahead < 0) & (np.diff(recent, axis=0) < 0).all(axis=0)
    runs_out &= np.abs(values[-1]) < sizes[-1] / _NODES_BELOW_ZERO
    runs_out[list(program.system.signed)] = False
    if not runs_out.any():
        return None
    index = int(runs_out.argmax())
    column = np.append(values[:, index], ahead[index])
    return ". ".join(_story(program, nodes, column, last, index, settings))


def _story(
    program: Program, nodes: Nodes, column: Floats, node: int, index: int, settings: Settings
) -> tuple[str, str]:
    """When and why a compartment that is negative at `node` became so."""
    while node and column[node - 1] < 0:
        node -= 1
    time = nodes.times[node]
    if node and column[node] < column[node - 1]:
        time -= (time - nodes.times[node - 1]) * column[node] / (column[node] - column[node - 1])

    system = program.system
    if nodes.flags[1, node]:
        cause = "A pulse takes more than it holds"
    elif node == 0:
        cause = "The past implies a negative start: it holds more people than the model's total"
    elif index in dict(system.implied):
        cause = (
            "Its delayed outflow takes more than it holds: it started below what the past implies, "
            "or the equations remove people who never entered it"
        )
    elif program.roles[index] & CANCELLING:
        cause = "Its delayed outflow draws on a past that was larger than what it now holds"
    else:
        cause = "Its outflow does not stop when it is empty"
    if settings.step is not None:
        cause += f", or step={settings.step:g} is too long"
    name = system.compartments[index]
    return f"{name} goes negative at t = {time:.4g}", f"{cause}. The values are not clipped."
