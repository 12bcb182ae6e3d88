"""What is kept of an ensemble's members, whatever the order in which its parts arrive."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from ..engine.solver import DOUBTS, OUTCOMES, Row, Solved
from .sketch import Sketch, Sketcher

_NAMED_MEMBERS = 16
FAILED = OUTCOMES.index("failed")


@dataclasses.dataclass
class Tally:
    counts: list[int] = dataclasses.field(default_factory=lambda: [0] * len(OUTCOMES))
    # The first few members of each outcome, and then of those that went negative.
    firsts: list[list[int]] = dataclasses.field(
        default_factory=lambda: [[] for _ in range(len(OUTCOMES) + 1)]
    )
    negative: int = 0
    steps: int = 0
    error: float = math.nan
    rounding: float = 0.0
    last_failure: float = 0.0  # its time
    # How many members are undecided for each reason. Older files do not say.
    doubts: list[int] = dataclasses.field(default_factory=lambda: [0] * len(DOUBTS))
    # Of the peak, then of each compartment at each output time, or else at the end.
    sketch: Sketch = dataclasses.field(default_factory=Sketch)

    @classmethod
    def of(cls, first: int, solved: Solved, error: float) -> Self:
        summary = solved.summary
        kinds = [summary[Row.OUTCOME] == code for code in range(len(OUTCOMES))]
        kinds.append((summary[Row.NEGATIVE] > 0) & ~kinds[FAILED])
        found = [np.flatnonzero(kind) for kind in kinds]
        return cls(
            [len(members) for members in found[:-1]],
            [(first + members[:_NAMED_MEMBERS]).tolist() for members in found],
            len(found[-1]),
            int(summary[Row.STEPS].sum()),
            error,
            float(summary[Row.ROUNDING].max(where=~kinds[FAILED], initial=0)),
            float(summary[Row.FAILURE_TIME].max(where=kinds[FAILED], initial=0)),
            np.bincount(summary[Row.DOUBT].astype(np.intp), minlength=len(DOUBTS)).tolist(),
        )

    def add(self, other: "Tally") -> None:
        self.counts = [a + b for a, b in zip(self.counts, other.counts, strict=True)]
        self.firsts = [
            sorted(a + b)[:_NAMED_MEMBERS] for a, b in zip(self.firsts, other.firsts, strict=True)
        ]
        self.negative += other.negative
        self.steps += other.steps
        self.error = float(np.fmax(self.error, other.error))
        self.rounding = max(self.rounding, other.rounding)
        self.last_failure = max(self.last_failure, other.last_failure)
        self.doubts = [a + b for a, b in zip(self.doubts, other.doubts, strict=True)]
        if len(other.sketch.keys):
            self.sketch.add(other.sketch)


def sketch_members(sketcher: Sketcher, solved: Solved) -> None:
    """Add those that did not fail."""
    summary, alive = solved.summary, slice(None) if solved.alive.all() else solved.alive
    states = summary[Row.STATES : Row.STATES + (len(summary) - Row.STATES) // 4]
    if solved.outputs is not None:
        states = solved.outputs.reshape(len(solved.outputs), -1).T
    sketcher.add(summary[Row.PEAK, alive], states[:, alive])


@dataclasses.dataclass
class Records:
    """Arrays over members."""

    outcomes: NDArray[np.uint8]
    negative: NDArray[np.bool_]
    peaks: Floats  # [height or time, member]
    states: Floats  # [final, minimum, maximum or mean; compartment; member]
    outputs: Floats | None  # [member, compartment, time]

    @staticmethod
    def bytes_each(compartments: int, times: int) -> int:
        outcome_as_text = 4 * max(map(len, OUTCOMES))
        return 2 + outcome_as_text + 8 * (2 + compartments * (4 + times))

    @classmethod
    def empty(cls, count: int, compartments: int, times: Floats | None) -> Self:
        outputs = None if times is None else np.empty((count, compartments, len(times)))
        return cls(
            np.empty(count, np.uint8),
            np.empty(count, bool),
            np.empty((2, count)),
            np.empty((4, compartments, count)),
            outputs,
        )

    def part(self, members: Any) -> Self:
        """A view, if `members` is a slice."""
        outputs = None if self.outputs is None else self.outputs[members]
        return type(self)(
            self.outcomes[members],
            self.negative[members],
            self.peaks[:, members],
            self.states[..., members],
            outputs,
        )

    def fill(self, summary: Floats) -> None:
        self.outcomes[:] = summary[Row.OUTCOME]
        self.negative[:] = (summary[Row.NEGATIVE] > 0) & (self.outcomes != FAILED)
        self.peaks[:] = summary[Row.PEAK : Row.PEAK_TIME + 1]
        self.states[:] = summary[Row.STATES :].reshape(self.states.shape)

    def copy_from(self, other: "Records") -> None:
        for name, array in vars(self).items():
            if array is not None:
                array[:] = getattr(other, name)
