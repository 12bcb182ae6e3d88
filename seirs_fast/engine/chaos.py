"""Tell the members whose errors no affordable mesh can hold."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from .problem import Members
from .solver import Mesh, Row, Solver

#: Far above rounding, and small enough to grow by many powers of ten before it saturates.
_NUDGE = 1e-11


def are_chaotic(solver: Solver, members: Members, mesh: Mesh, growth: float) -> NDArray[np.bool_]:
    """Whether each member multiplies a change in its start by `growth`.

    It asks the halved mesh, since the mesh itself may have steps too long to be stable.
    """
    size = len(members.start)
    # Uneven, so that the change is along no total or symmetry.
    factors = 1 + _NUDGE * np.cos(np.arange(size))[:, None]
    plain, nudged = (
        solver.solve(dataclasses.replace(members, start=start), mesh.halved(1), reuse=True)
        .summary[Row.STATES :]
        .reshape(-1, size, members.count)
        for start in (members.start, members.start * factors)
    )
    # A compartment that has all but vanished has no say.
    sizes = np.maximum(np.abs(plain).max(axis=0), np.abs(members.start))
    with np.errstate(invalid="ignore"):
        has_grown = np.abs(nudged - plain) > growth * _NUDGE * sizes
    result: NDArray[np.bool_] = has_grown.any(axis=(0, 1))
    return result
