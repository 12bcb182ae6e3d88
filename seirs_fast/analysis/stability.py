"""Split the infection, linearised about the infection-free orbit, into blocks."""

import numpy as np

from ..compiler.program import closure
from ..equations.model import Model, system_of
from .block import Block
from .cycle import cycle_of
from .orbit import find_orbit
from .slopes import Slopes


def check_has_infection(model: Model) -> None:
    if not (model.infectious and model.transmission):
        raise ValueError(
            f"{type(model).__name__} declares no infection, so it has no R0. A threshold needs "
            '`infectious = ("I",)` and `transmission = ("beta",)`. '
            "infection_free() gives its periodic orbit."
        )


class Stability:
    """The blocks that hold or feed the infectious class. One that only follows has no say."""

    def __init__(self, model: Model) -> None:
        check_has_infection(model)
        self.orbit = find_orbit(cycle_of(model), drivers_only=True)
        slopes, system = Slopes(self.orbit), system_of(model)
        now, outer, inner = slopes.samples[1]
        through_lags = np.count_nonzero(outer, axis=2).T @ np.count_nonzero(inner, axis=2)
        feeds = np.count_nonzero(now, axis=2) + through_lags > 0
        for _, matrix in self.orbit.jumps.values():
            feeds |= matrix != 0
        feeds[:, self.orbit.support.healthy] = False
        sources = [set(np.flatnonzero(row).tolist()) for row in feeds]
        upstream = {
            index: closure([index], sources)
            for index in sorted(closure(system.infectious, sources))
        }
        infected = list(upstream)
        lags = outer[:, infected].any(axis=(1, 2))
        if not (
            np.isfinite(now[infected][:, infected]).all()
            and np.isfinite(inner[lags][:, infected]).all()
            and np.isfinite(outer[:, infected]).all()
        ):
            raise ValueError(
                f"R0 is undefined for this {type(model).__name__}: "
                "the incidence has no finite slope "
                "at zero infection, as with I**l for l < 1."
            )
        groups = {
            tuple(j for j in infected if j in upstream[i] and i in upstream[j]) for i in infected
        }
        self.blocks = [Block(slopes, list(group)) for group in sorted(groups)]

    @property
    def R0(self) -> float:
        return max(block.R0 for block in self.blocks)

    def rough_R0(self) -> float:
        """Exact near 1, and on the right side of it elsewhere, where it is far cheaper."""
        rough = [block.rough_R0() for block in self.blocks]
        known = max(ratio or 0.0 for ratio in rough)
        exact = (block.R0 for block, ratio in zip(self.blocks, rough, strict=True) if ratio is None)
        return known if known > 1 else max([known, *exact])
