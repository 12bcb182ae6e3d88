"""The exact threshold, beside the printed ones."""

import functools
import html
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import warn
from ..equations.model import Model, check_model, system_of
from ..models.records import Printed, printer_of
from ..runs.frames import Named
from .block import Block
from .cycle import cycle_of
from .free_state import FreeState, read_near
from .grid import OutOfReach
from .stability import Invasion, check_has_infection, instability, own_growth
from .steady import masses
from .variants import Variants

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

    `thresholds` returns it. Printing it gives a table that says where each value is from.

    Attributes
    ----------
    model : Model
    verdict : str
        "persistent" if R0 > 1, else "extinct" if a valid theorem covers every history, else
        "locally extinct". A false theorem never decides.
    notes : list of str
        Sentences on what to beware of.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> found = sf.thresholds(sf.example("zhang-teng-fig1").model)
    >>> print(f"{found['R1']:.4f} {found.verdict}")
    0.9266 extinct
    """

    def __init__(
        self, model: Model, values: Sequence[Printed], verdict: str, notes: list[str]
    ) -> None:
        super().__init__({entry.name: float(entry.value) for entry in values})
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


def _paper_notes(printed: Sequence[Printed]) -> list[str]:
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
    return notes


class Finding(NamedTuple):
    """One member's thresholds. `warnings` has a sentence for each kind of doubt."""

    entries: list[Printed]
    verdict: str
    warnings: dict[str, str]


def warnings_of(invasion: Invasion) -> list[dict[str, str]]:
    """For each member, the reasons why its R0 may not be what the user means."""
    free = invasion.free
    found: list[dict[str, str]] = [{} for _ in free.cycle.variants.members]
    for member in np.flatnonzero(invasion.depends_on_open_totals()).tolist():
        found[member]["open"] = (
            "R0 depends on a total that the equations leave open. These values are for "
            f"near={free.described(member)}: pass near with your own numbers."
        )
    growth = own_growth(free)
    for member in np.flatnonzero(growth).tolist():
        if growth[member] > 0 and free.near is None and not free.orbit.states[:, member].any():
            raise free.no_orbit()
        found[member]["unstable"] = instability(free, member, growth[member])
    return found


def findings(invasion: Invasion) -> list[Finding]:
    variants, ratios, growth = (
        invasion.free.cycle.variants,
        invasion.ratios,
        invasion.growth_rates(),
    )
    lower, upper = (invasion.each(functools.partial(Block.bound, upper=u)) for u in (False, True))
    columns = [
        ("R0", ratios.max(axis=0), "the exact threshold"),
        ("growth_rate", growth.max(axis=0), "of a small infection, per unit of time"),
        ("R_lower", lower.max(axis=0), "with the incidence at its least on the orbit"),
        ("R_upper", upper.max(axis=0), "with the incidence at its greatest"),
    ]
    group_of = {index: k for k, group in enumerate(invasion.groups) for index in group}
    patches = [group_of[index] for index in system_of(variants.model).infectious]
    if len(set(patches)) == len(patches) > 1:
        columns += [
            (f"R0_{i + 1}", ratios[group], f"for {variants.model.infectious[i]} alone")
            for i, group in enumerate(patches)
        ]
    warnings = warnings_of(invasion)
    for own in warnings if invasion.shapes_the_orbit else ():
        own["held"] = (
            "A transmission parameter also acts on the infection-free orbit or on a delay. R0 "
            "holds those as they are, so dividing the parameter by R0 does not reach the "
            "threshold: critical() finds the value that does."
        )
    for what in ("R0", "growth_rate"):
        errors = invasion.each(functools.partial(Block.doubt, what=what)).max(axis=0)
        for member in np.flatnonzero(errors).tolist():
            warnings[member][what] = (
                f"{what} is good only to about {errors[member]:.0e}. {OutOfReach.CAUSE}"
            )
    found, printed_values = [], printer_of(variants.model)
    surviving = masses(invasion.free.cycle.delays) * np.ones(len(variants))
    for member, model in enumerate(variants.members):
        exact = [Printed(name, float(values[member]), source) for name, values, source in columns]
        printed = printed_values(model, surviving[:, member])
        is_proved = any(entry.proves == "extinct" for entry in printed)
        verdict = (
            "persistent" if exact[0].value > 1 else "extinct" if is_proved else "locally extinct"
        )
        found.append(Finding(exact + printed, verdict, warnings[member]))
    return found


def _notes(invasion: Invasion, finding: Finding) -> list[str]:
    free, system = invasion.free, invasion.free.cycle.declaration.system
    notes = [*finding.warnings.values(), *_paper_notes(finding.entries)]
    if message := free.negative():
        shows = any(entry.name == "S_star" and entry.value < 0 for entry in finding.entries)
        notes.append(message + " S_star < 0 shows it." * shows)
    if free.is_open and free.near is None and "open" not in finding.warnings:
        notes.append(
            "The infection-free state is not unique. This is the one with everyone susceptible, "
            f"through {free.described(0)}; near chooses another."
        )
    if loose := [i for i in invasion.stays if i not in dict(system.implied)]:
        notes.append(
            f"growth_rate takes {system.compartments[loose[0]]} to hold just those who entered it "
            "within its delay. A run from another start keeps a remainder that only deaths "
            "remove: implied_start avoids that."
        )
    if finding.verdict == "locally extinct":
        notes.append(
            "R0 < 1 speaks of small infections only. "
            "monte_carlo shows whether a large one can stay."
        )
    return notes


def thresholds(model: Model, *, near: Mapping[str, float] | None = None) -> Thresholds:
    """R0, the growth rate and the paper's bounds, with a verdict.

    R0 is the number by which the `transmission` parameters must be divided for a small infection
    on the infection-free orbit neither to grow nor to shrink.

    Parameters
    ----------
    model : Model
        One that names its `infectious` compartments and `transmission` parameters.
    near : mapping from compartments to numbers, optional
        A state that fixes the totals which the equations leave open, as in a closed population,
        and picks among several infection-free states. What it leaves out is 0.

    Returns
    -------
    Thresholds

    Raises
    ------
    ValueError
        If the model has no infection-free periodic orbit, or no R0 on it.

    Warns
    -----
    SeirsWarning
        If R0 depends on an open total that neither `near` nor the model's `population` settles,
        or the orbit is unstable even without infection.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> class SIR(sf.Model):
    ...     compartments, infectious, transmission = ("S", "I", "R"), ("I",), ("beta",)
    ...     beta: float
    ...
    ...     def rates(self, t, x, past):
    ...         infected = self.beta * x.S * x.I
    ...         return {"S": -infected, "I": infected - 0.1 * x.I, "R": 0.1 * x.I}
    >>> found = sf.thresholds(SIR(beta=3e-4), near={"S": 800, "R": 200})
    >>> print(f"{found['R0']:.4f} {found['growth_rate']:.4f} {found.verdict}")
    2.4000 0.1400 persistent
    """
    check_has_infection(check_model(model))
    with np.errstate(all="ignore"):
        invasion = Invasion(FreeState(cycle_of(Variants(model)), read_near(model, near)))
        (finding,) = findings(invasion)
    for message in finding.warnings.values():
        warn(message)
    return Thresholds(model, finding.entries, finding.verdict, _notes(invasion, finding))
