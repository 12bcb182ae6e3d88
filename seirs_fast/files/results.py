"""Save and load a `Solution` or an `Ensemble`."""

import dataclasses
import os
from typing import Any

import numpy as np

from ..engine.solver import OUTCOMES, Nodes
from ..runs.ensemble import Ensemble
from ..runs.implied import reaches
from ..runs.settings import Settings
from ..runs.sketch import Sketch
from ..runs.solution import Solution
from ..runs.tally import Records, Tally
from .archive import damaged, read_archive, write_archive
from .disk import as_path
from .stored_histories import basis_record, cohort_record, read_basis, read_cohort
from .stored_models import StoredModel, model_record, read_model
from .tables import read_table, write_table


def save(result: Solution | Ensemble, path: str | os.PathLike[str]) -> None:
    target = as_path(path)
    if target.suffix.lower() == ".csv":
        write_table(target, result._table())
    elif target.suffix.lower() == ".npz":
        own = _solution_record(result) if isinstance(result, Solution) else _ensemble_record(result)
        settings = dataclasses.asdict(result._settings)
        write_archive(target, {"model": model_record(result.model), "settings": settings, **own})
    else:
        raise ValueError(f"path must end in .npz or .csv, got {str(target)!r}.")


def load(path: str | os.PathLike[str]) -> Any:
    """Read a saved `Solution` or `Ensemble` (.npz), or a history table (any other suffix)."""
    source = as_path(path)
    if source.suffix.lower() != ".npz":
        return read_table(source)
    record = read_archive(source)
    try:
        return {"solution": _read_solution, "ensemble": _read_ensemble}[record["kind"]](record)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise damaged(source, error) from None


def _solution_record(solution: Solution) -> dict[str, Any]:
    model, before = solution.model, dict(solution._before)
    if not isinstance(model, StoredModel):
        # Of the earlier past, keep what a continuation would still read.
        system = model._system
        needed = reaches(
            system, [*system.rates, *dict(system.implied).values()], model._traced_parameters
        )
        before = {
            name: before[name].over(reach - solution._end)
            for name, reach in needed.items()
            if reach > solution._end and name in before
        }
    return {
        "kind": "solution",
        "error": solution.error,
        "steps": solution.steps,
        "t_eval": solution._output_times,
        "nodes": solution._nodes._asdict(),
        "before": {name: basis_record(basis) for name, basis in before.items()},
    }


def _require_shapes(*pairs: tuple[Any, tuple[int, ...]]) -> None:
    for array, shape in pairs:
        if array.shape != shape:
            raise ValueError(f"an array has shape {array.shape}, not {shape}")


def _read_solution(record: dict[str, Any]) -> Solution:
    model, nodes = read_model(record["model"]), Nodes(**record["nodes"])
    count = max(len(nodes.times), 4)
    _require_shapes(
        (nodes.times, (count,)),
        (nodes.states, (count, 2, len(model.compartments))),
        (nodes.flags, (2, count)),
    )
    before = {name: read_basis(basis) for name, basis in record["before"].items()}
    return Solution(
        model,
        nodes,
        Settings(**record["settings"]),
        record["error"],
        record["steps"],
        record["t_eval"],
        before,
    )


def _ensemble_record(ensemble: Ensemble) -> dict[str, Any]:
    cohort, tally, records = ensemble._cohort, ensemble._tally, ensemble._records
    if (
        records is None
        and isinstance(cohort.members, range)
        and (cohort.varied or cohort.start.values or cohort.source.seed is None)
    ):
        cohort = cohort.take(np.unique(np.concatenate(tally.firsts)).astype(np.int64))
    return {
        "kind": "ensemble",
        "t_eval": ensemble.t,
        "histories": cohort_record(cohort),
        "tally": {**vars(tally), "sketch": vars(tally.sketch)},
        "members": None if records is None else vars(records),
    }


def _read_ensemble(record: dict[str, Any]) -> Ensemble:
    model, times = read_model(record["model"]), record["t_eval"]
    tally = Tally(**{**record["tally"], "sketch": Sketch(**record["tally"]["sketch"])})
    records = None if record["members"] is None else Records(**record["members"])
    count, size = sum(tally.counts), len(model.compartments)
    _require_shapes(
        (np.array(tally.counts), (len(OUTCOMES),)), (tally.sketch.keys, tally.sketch.counts.shape)
    )
    if records:
        _require_shapes(
            (records.outcomes, (count,)),
            (records.peaks, (2, count)),
            (records.states, (4, size, count)),
        )
    if records and times is not None:
        _require_shapes((records.outputs, (count, size, len(times))))
    return Ensemble(
        read_cohort(record["histories"], model),
        Settings(**record["settings"]),
        times,
        tally,
        records,
    )
