"""Histories as plain data. Arrays may stand anywhere in a record."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from .._checks import Floats
from .._errors import warn
from ..engine.tabulate import tabulate
from ..equations.model import Model
from ..histories.bases import (
    CONSTANT,
    Basis,
    Bernstein,
    Combined,
    Cubic,
    Function,
    Shifted,
    Spliced,
    table_coefficients,
)
from ..histories.pasts import Pasts
from ..histories.source import Source
from ..histories.starts import Start
from ..runs.study import Study

_CUBICS_TO_A_POLYNOMIAL = 64
_SMOOTH = 4
#: Format 1's kinds of basis: the class of each, and its keys in the order of its arguments.
KINDS: dict[str, tuple[type[Basis], tuple[str, ...]]] = {
    "constant": (Basis, ()),
    "cubic": (Cubic, ("times", "orders")),
    "combined": (Combined, ("basis", "coefficients")),
    "spliced": (Spliced, ("before", "run", "end")),
    "shifted": (Shifted, ("basis", "start")),
    "bernstein": (Bernstein, ("memory",)),
}


def _from_function(basis: Function) -> tuple[Cubic, Floats]:
    """A function cannot be stored, so store cubics that follow it to about nine digits."""
    try:
        basis.check_unchanged()
    except ValueError as error:  # the results must not be lost for it
        assert basis.seen is not None
        warn(f"{error} The file keeps only its value at the start.")
        return Cubic(np.zeros(2), np.full(2, _SMOOTH)), np.tile([basis.seen[1][0], 0], 2)[:, None]
    table = basis.reach and tabulate(
        lambda ages: basis.checked(-ages), basis.reach, 1e-13, -basis.bends
    )
    if not table:
        times = np.linspace(-basis.reach, 0, 2**16 if basis.reach else 2)
        pieces = Cubic(times, np.full(len(times), _SMOOTH))
        return pieces, table_coefficients(pieces, basis.checked(times)[:, None])
    x, halves = np.linspace(-1, 1, _CUBICS_TO_A_POLYNOMIAL + 1), np.diff(table.edges)[:, None] / 2
    ages = np.maximum.accumulate((table.edges[:-1, None] + halves * (1 + x)).ravel())
    values = polynomial.polyval(x, table.coefficients.T)
    slopes = -polynomial.polyval(x, polynomial.polyder(table.coefficients.T)) / halves
    orders = np.full(len(ages), _SMOOTH)
    orders[ages.searchsorted(table.kinks)] = 0
    if not basis.is_signed:  # the piece that holds a jump overshoots
        values = np.maximum(values, 0)
    rows = np.stack([values.ravel(), slopes.ravel()], axis=1)
    if 0 in basis.jumps:  # the polynomials stop short of the start
        ages, orders = np.append(0, ages), np.append([0, 0], orders[1:])
        rows = np.vstack([np.append(basis.checked(np.zeros(1)), 0), rows])
    return Cubic(-ages[::-1], orders[::-1]), rows[::-1].reshape(-1, 1)


def basis_record(basis: Basis) -> dict[str, Any]:
    if isinstance(basis, Function):
        basis = Combined(*_from_function(basis))
    ((kind, keys),) = [(kind, keys) for kind, (cls, keys) in KINDS.items() if type(basis) is cls]
    fields = {key: getattr(basis, key) for key in keys}
    inner = {key: basis_record(value) for key, value in fields.items() if isinstance(value, Basis)}
    return {"kind": kind, **fields, **inner}


def read_basis(record: dict[str, Any]) -> Basis:
    cls, keys = KINDS[record["kind"]]
    fields = (read_basis(record[k]) if isinstance(record[k], dict) else record[k] for k in keys)
    return CONSTANT if cls is Basis else cls(*fields)


def study_record(study: Study) -> dict[str, Any]:
    source, pasts = study.source, study.source.pasts
    return {
        "members": len(study) if isinstance(study.numbers, range) else study.numbers,
        "seed": source.seed,
        "ranges": None if source.seed is None else dict(source.ranges),
        "coefficients": dict(pasts.coefficients) if source.seed is None else None,
        "bases": {name: basis_record(basis) for name, basis in pasts.bases.items()},
        "end": pasts.end,
        **({"continues": True} if pasts.continues and pasts.end <= 0 else {}),
        "start": dict(study.start.values),
        "start_implied": study.start.implied,
        "parameters": study.own_parameters(),
    }


def read_stored_study(record: dict[str, Any], model: Model) -> Study:
    bases = {name: read_basis(basis) for name, basis in record["bases"].items()}
    continues = record.get("continues", record["end"] > 0)
    source = Source(
        Pasts(bases, record["coefficients"] or {}, record["end"], continues=continues),
        record["seed"],
        {name: tuple(ends) for name, ends in (record["ranges"] or {}).items()},
    )
    numbers = range(record["members"]) if isinstance(record["members"], int) else record["members"]
    start = Start(record["start"], record["start_implied"])
    return Study(model, source, start, record["parameters"], numbers)
