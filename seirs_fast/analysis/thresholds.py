"""The exact threshold, beside the printed ones."""

import html
from collections.abc import Sequence

import numpy as np

from .._errors import warn
from ..equations.model import Model, check_model, system_of
from ..models.records import Printed, printed_values
from ..runs.frames import Named
from .infection_free import negative_orbit
from .stability import Stability

_MEANINGS = {
    "extinct": "a valid theorem covers every history",
    "locally extinct": "a small infection dies out; no valid theorem covers large ones",
    "persistent": "a small infection grows",
}
_OUT_OF_RANGE = {
    ("extinction", True): "is above 1: its bound proves extinction at no coverage",
    ("extinction", False): "is below 0: its bound gives extinction without any vaccination",
    ("permanence", True): "is above 1: its bound claims permanence at any coverage",
    ("permanence", False): "is below 0: its bound proves permanence at no coverage",
}
_COVERAGES = {
    "theta_upper": "extinction",
    "theta_extinction": "extinction",
    "theta_lower": "permanence",
    "theta_permanence": "permanence",
}


class Thresholds(Named[float]):
    """A mapping with "R0", "growth_rate", "R_lower", "R_upper" and the paper's values.

    verdict
        "extinct" if a valid theorem covers every history, else "locally extinct" if R0 < 1, else
        "persistent". A false theorem never decides.
    notes
        Sentences on what to beware of.
    """

    def __init__(
        self, model: Model, values: Sequence[Printed], verdict: str, notes: list[str]
    ) -> None:
        super().__init__({entry.name: entry.value for entry in values})
        self.model = model
        self.verdict = verdict
        self.notes = notes
        self._entries = tuple(values)

    def _rows(self) -> list[tuple[str, str, str]]:
        return [(entry.name, f"{entry.value:.6g}", _describe(entry)) for entry in self._entries]

    def _headline(self) -> str:
        return f"{type(self.model).__name__}: {self.verdict} ({_MEANINGS[self.verdict]})"

    def __repr__(self) -> str:
        rows = self._rows()
        names, values = (max(len(row[column]) for row in rows) for column in (0, 1))
        lines = [f"  {name:<{names}}  {value:>{values}}  {text}" for name, value, text in rows]
        return "\n".join([self._headline(), *lines, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        cells = (
            "".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in row)
            for row in self._rows()
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        table = "".join(f"<tr>{row}</tr>" for row in cells)
        return (
            f"<p><b>{html.escape(self._headline())}</b></p><table>{table}</table><ul>{notes}</ul>"
        )


def entries_of(found: Thresholds) -> tuple[Printed, ...]:
    return found._entries


def _describe(entry: Printed) -> str:
    parts = [entry.source + " [FALSE as printed]" * entry.false]
    if entry.condition:
        parts.append(f"needs {entry.condition[0]}: {'holds' if entry.condition[1] else 'FAILS'}")
    if entry.claims:
        parts.append(f"{'proves' if entry.proves else 'would say'} {entry.claims}")
    return "; ".join(parts)


def _notes(stability: Stability, printed: Sequence[Printed], verdict: str) -> list[str]:
    notes = []
    if false := dict.fromkeys(entry.source for entry in printed if entry.false):
        notes.append(f"False as printed, and not used for the verdict: {'; '.join(false)}.")
    for text in dict.fromkeys(
        entry.condition[0] for entry in printed if entry.condition and not entry.condition[1]
    ):
        notes.append(f"The side condition {text} fails, so the theorems that need it do not apply.")
    for entry in printed:
        if entry.name in _COVERAGES and not 0 <= entry.value <= 1:
            notes.append(
                f"{entry.name} = {entry.value:.4g} "
                f"{_OUT_OF_RANGE[_COVERAGES[entry.name], entry.value > 1]}."
            )
    if message := negative_orbit(stability.orbit):
        notes.append(
            message
            + "".join(
                " S_star < 0 shows it."
                for entry in printed
                if entry.name == "S_star" and entry.value < 0
            )
        )
    if not stability.orbit.is_unique:
        notes.append(
            "The infection-free state is not unique. This is the one with "
            "everyone in the first compartment."
        )
    if verdict == "locally extinct":
        notes.append(
            "R0 < 1 speaks of small infections only. "
            "monte_carlo shows whether a large one can stay."
        )
    return notes


def thresholds(model: Model) -> Thresholds:
    """R0, the growth rate and the paper's bounds, with a verdict.

    R0 is the number by which the `transmission` parameters must be divided for a small infection
    on the infection-free orbit neither to grow nor to shrink.
    """
    with np.errstate(all="ignore"):
        stability = Stability(check_model(model))
        blocks, R0 = stability.blocks, stability.R0
        values = [
            Printed("R0", R0, "the exact threshold"),
            Printed(
                "growth_rate",
                max(block.growth_rate for block in blocks),
                "of a small infection, per unit of time",
            ),
            Printed(
                "R_lower",
                max(block.bound(upper=False) for block in blocks),
                "with the incidence at its least on the orbit",
            ),
            Printed(
                "R_upper",
                max(block.bound(upper=True) for block in blocks),
                "with the incidence at its greatest",
            ),
        ]
    for doubt in dict.fromkeys(doubt for block in blocks for doubt in block.doubts):
        warn(doubt)
    patches = [
        block for index in system_of(model).infectious for block in blocks if index in block.members
    ]
    if len(set(patches)) == len(patches) > 1:
        values += [
            Printed(f"R0_{i + 1}", block.R0, f"for {model.infectious[i]} alone")
            for i, block in enumerate(patches)
        ]
    printed = printed_values(model)
    is_proved = any(entry.proves == "extinct" for entry in printed)
    verdict = "persistent" if R0 > 1 else "extinct" if is_proved else "locally extinct"
    return Thresholds(model, values + printed, verdict, _notes(stability, printed, verdict))
