"""The values at the start: from `start`, from the past, or implied by it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .. import _checks
from .._checks import Floats
from ..engine.problem import columns, stack
from ..equations.tracing import System
from .implied import reaches, read_past
from .pasts import Pasts


@dataclasses.dataclass(frozen=True, eq=False)
class Start:
    """The argument `start`. Values are arrays over members, or of length 1."""

    values: Mapping[str, Floats] = dataclasses.field(default_factory=dict)
    implied: bool = False  # the implied values win over the past's

    def take(self, chosen: Any) -> Self:
        return type(self)(
            {name: columns(v, chosen) for name, v in self.values.items()}, self.implied
        )

    def over(self, drawn: "Start", system: System) -> "Start":
        """With the implied starts of random pasts, less those that the given ones may change."""
        kept = dict(drawn.values)
        for index, node in system.implied if self.values else ():
            if system.graph.leaves([node], "state"):
                kept.pop(system.compartments[index], None)
        return Start({**kept, **self.values}, self.implied or len(kept) < len(drawn.values))


def read_start(start: Any, system: System, per_member: bool) -> Start:
    if start is None:
        return Start()
    if isinstance(start, str):
        if start != "implied":
            raise ValueError(f'start must be a mapping, None or "implied", got {start!r}.')
        return Start(implied=True)
    start = _checks.mapping("start", start, 'compartments to values, or "implied"')
    _checks.known_names("start", "compartment", start, system.compartments)
    values = {}
    for name, value in start.items():
        what, is_signed = f"start of {name}", system.compartments.index(name) in system.signed
        given = value if per_member else _checks.number(what, value)
        values[name] = per_member_values(what, given, is_signed)
    return Start(values)


def per_member_values(what: str, value: Any, is_signed: bool = False) -> Floats:
    """A copy of a number, or of one for each member."""
    values = (_checks.array if is_signed else _checks.nonnegative_array)(what, value)
    if values.ndim > 1 or not values.size:
        raise ValueError(
            f"{what} must be a number or one number for each member, got shape {values.shape}."
        )
    return values.flatten()


def implied_in_use(system: System, pasts: Pasts, start: Start) -> dict[int, int]:
    """The implied starts that nothing overrules."""
    return {
        index: node
        for index, node in system.implied
        if (name := system.compartments[index]) not in start.values
        and (start.implied or name not in pasts.bases)
    }


def _implied_value(
    system: System,
    node: int,
    known: Mapping[int, Any],
    pasts: Pasts,
    parameters: Mapping[str, Any],
    count: int,
    reads: dict[int, Any],
) -> Any:
    graph = system.graph
    for index in graph.reachable([node]):
        op, _, data = graph.nodes[index]
        if op == "state":
            reads[index] = known[data]
        elif op in ("delayed", "integral") and index not in reads:
            reads[index] = read_past(system, index, pasts, parameters, count)
    return graph.evaluate([node], parameters, reads)[0]


def starting_values(
    system: System, pasts: Pasts, start: Start, parameters: Mapping[str, Any], count: int
) -> Floats:
    """[compartment, member]."""
    pending = implied_in_use(system, pasts, start)
    known: dict[int, Any] = {}
    for index, name in enumerate(system.compartments):
        if name in start.values:
            known[index] = start.values[name]
        elif index in system.counters and index not in pending and name not in pasts.bases:
            known[index] = 0.0
        elif index not in pending:
            pasts.require(name, 0.0, "nothing else gives its start")
            known[index] = pasts.at_end(name)
    reads: dict[int, Any] = {}
    while pending:
        for index, node in pending.items():
            if all(system.nodes[leaf][2] in known for leaf in system.graph.leaves([node], "state")):
                known[index] = _implied_value(
                    system, pending.pop(index), known, pasts, parameters, count, reads
                )
                if not np.isfinite(known[index]).all():
                    raise ValueError(
                        f"history must imply a finite start for {system.compartments[index]}, got "
                        f"{np.extract(~np.isfinite(known[index]), known[index])[0]}."
                    )
                break
        else:
            names = ", ".join(system.compartments[index] for index in pending)
            raise ValueError(
                f"The implied starts of {names} need one another. "
                "Give one of them in history or start."
            )
    return stack([known[index] for index in range(len(known))])


def shortfall(
    system: System,
    pasts: Pasts,
    start: Start,
    parameters: Mapping[str, Any],
    values: Floats,
    count: int,
) -> str | None:
    """A warning's text, if a compartment was given a lower start than its past implies."""
    if pasts.continues and not start.values:  # a continued run is as consistent as it ever was
        return None
    in_use, found, reads = implied_in_use(system, pasts, start), [], dict[int, Any]()
    for index, node in system.implied:
        if (
            index in in_use
            or index in system.signed
            or not all(pasts.covers(*need) for need in reaches(system, [node], parameters).items())
        ):
            continue
        implied = _implied_value(
            system, node, dict(enumerate(values)), pasts, parameters, count, reads
        )
        given, implied = np.broadcast_arrays(values[index], implied)
        # A start that is what the others leave of a total has their rounding errors.
        others = [system.nodes[leaf][2] for leaf in system.graph.leaves([node], "state")]
        rounding = 1e-14 * np.abs(values[others]).max(axis=0, initial=0)
        low = np.flatnonzero(given < implied * (1 - 1e-4) - rounding)
        if len(low):
            found.append(
                f"{system.compartments[index]} starts at {given[low[0]]:.6g}, below the "
                f"{implied[low[0]]:.6g} that the past implies"
            )
    advice = (
        ". That can drive a compartment negative. Leave it out of the "
        'history, or pass start="implied".'
    )
    return "; ".join(found) + advice if found else None
