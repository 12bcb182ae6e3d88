"""Explain a compartment that went negative."""

import numpy as np

from ..compiler.program import CANCELLING, Program
from ..engine.solver import Nodes
from .settings import Settings


def explain_negative(program: Program, nodes: Nodes, flagged: int, settings: Settings) -> str:
    values = nodes.states[:-1, 0]
    below = values < -4 * settings.tol * np.abs(values).max(axis=0) - 1e-13 * np.abs(values).max()
    if below.any():
        node, index = np.argwhere(below)[0]
    else:
        node, index = values[:, flagged].argmin(), flagged
    column = values[:, index]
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
    return (
        f"{system.compartments[index]} goes negative at t = {time:.4g}, "
        f"and reaches {column.min():.3g}. "
        f"{cause}. The values are not clipped."
    )
