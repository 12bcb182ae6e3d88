"""Histories as plain data. Arrays may stand anywhere in a record."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from .._checks import Floats
from ..engine.tabulate import tabulate
from ..equations.model import Model
from ..runs.bases import (
    CONSTANT,
    Basis,
    Bernstein,
    Combined,
    Cubic,
    Function,
    Spliced,
    table_coefficients,
)
from ..runs.cohort import Cohort
from ..runs.histories import GivenPasts
from ..runs.pasts import Pasts
from ..runs.random_pasts import RandomPasts
from ..runs.starts import Start

_CUBICS_TO_A_POLYNOMIAL = 64
_SMOOTH = 4


def _from_function(basis: Function) -> tuple[Cubic, Floats]:
    """A function cannot be stored, so store cubics that follow it to about nine digits."""
    table = basis.reach and tabulate(lambda ages: basis.checked(-ages), basis.reach, 1e-13)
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
    return Cubic(-ages[::-1], orders[::-1]), np.stack([values.ravel(), slopes.ravel()], axis=1)[
        ::-1
    ].reshape(-1, 1)


def basis_record(basis: Basis) -> dict[str, Any]:
    if basis is CONSTANT:
        return {"kind": "constant"}
    if isinstance(basis, Function):
        return basis_record(Combined(*_from_function(basis)))
    if isinstance(basis, Cubic):
        return {"kind": "cubic", "times": basis.times, "orders": basis.orders}
    if isinstance(basis, Combined):
        return {
            "kind": "combined",
            "basis": basis_record(basis.basis),
            "coefficients": basis.coefficients,
        }
    if isinstance(basis, Spliced):
        return {
            "kind": "spliced",
            "before": basis_record(basis.before),
            "run": basis_record(basis.run),
            "end": basis.end,
        }
    assert isinstance(basis, Bernstein)
    return {"kind": "bernstein", "memory": basis.memory}


def read_basis(record: dict[str, Any]) -> Basis:
    match record["kind"]:
        case "constant":
            return CONSTANT
        case "cubic":
            return Cubic(record["times"], record["orders"])
        case "combined":
            return Combined(read_basis(record["basis"]), record["coefficients"])
        case "spliced":
            return Spliced(read_basis(record["before"]), read_basis(record["run"]), record["end"])
        case _:
            return Bernstein(record["memory"])


def cohort_record(cohort: Cohort) -> dict[str, Any]:
    source = cohort.source
    return {
        "members": len(cohort) if isinstance(cohort.members, range) else cohort.members,
        "seed": source.seed,
        "ranges": dict(source.ranges) if isinstance(source, RandomPasts) else None,
        "coefficients": dict(source.pasts.coefficients) if isinstance(source, GivenPasts) else None,
        "bases": {name: basis_record(basis) for name, basis in cohort.outline.bases.items()},
        "end": source.end,
        "start": dict(cohort.start.values),
        "start_implied": cohort.start.implied,
        "parameters": cohort.own_parameters(),
    }


def read_cohort(record: dict[str, Any], model: Model) -> Cohort:
    bases = {name: read_basis(basis) for name, basis in record["bases"].items()}
    source: GivenPasts | RandomPasts
    if record["seed"] is None:
        source = GivenPasts(Pasts(bases, record["coefficients"], record["end"]))
    else:
        source = RandomPasts(
            record["seed"], {name: tuple(ends) for name, ends in record["ranges"].items()}
        )
    members = range(record["members"]) if isinstance(record["members"], int) else record["members"]
    start = Start(record["start"], record["start_implied"])
    return Cohort(
        model, source, Pasts(bases, {}, record["end"]), start, record["parameters"], members
    )
