"""Say why a run went negative, blew up, or missed its tolerance."""

from typing import Any

import numpy as np

from .._checks import Floats
from .._errors import IntegrationError
from ..compiler.program import CANCELLING, Program
from ..engine.solver import Nodes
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
    below[:, :flagged] = False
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
        cause = "It blows up, the equations are undefined there, or they are too stiff for RK4."
    else:
        cause = f"It blows up, or step={settings.step:g} is too long."
    where = f"The solution for {name} stops being finite near t = {nodes.times[last]:.6g}."
    error = BlowUp(" ".join([where, cause, *doubts]))
    error.negative = negative
    return error


def _negative_before(program: Program, nodes: Nodes, last: int, settings: Settings) -> str | None:
    # Against the sizes so far, since those of the blow-up would hide anything.
    values = nodes.states[:last, 0]
    below = values < -_BEYOND_ERROR * settings.tol * np.maximum.accumulate(np.abs(values))
    if last < _NODES_BELOW_ZERO:
        return None
    stays: Any = np.lib.stride_tricks.sliding_window_view(below, _NODES_BELOW_ZERO, axis=0).all(
        axis=2
    )
    # A root or a logarithm of it fails at the first negative value.
    stays[-1] |= below[-1] & ~below[:-2].any(axis=0) & (values[-1] > -values.max(axis=0))
    if not stays.any():
        return None
    index = int(np.argwhere(stays)[0, 1])
    node = int(stays[:, index].argmax())
    node += int(below[node:, index].argmax())
    return ". ".join(_story(program, nodes, values[:, index], node, index, settings))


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
