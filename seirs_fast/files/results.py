"""Save and load a `Solution` or an `Ensemble`."""

import os
from typing import Any

import numpy as np

from ..engine.solver import DOUBTS, Nodes
from ..equations.model import system_of, traced_values
from ..histories.implied import reaches
from ..histories.trajectory import trajectory_of
from ..runs.ensemble import Ensemble, contents_of
from ..runs.frames import table_of
from ..runs.settings import Settings
from ..runs.sketch import Sketch
from ..runs.solution import Solution, known_firings, options_of
from ..runs.tally import Records, Tally
from .archive import damaged, read_archive, write_archive
from .disk import as_path
from .manifest import check_record
from .stored_histories import basis_record, read_basis, read_stored_study, study_record
from .stored_models import StoredModel, model_record, read_model
from .tables import read_table, write_table

# The keys of format 1. They are listed here so that a new field of a class changes no file.
_SETTINGS = ("t_end", "tol", "step", "pulse_at_start", "settle")
_NODES = ("times", "states", "flags")
_TALLY = ("counts", "firsts", "negative", "steps", "error")
_SKETCH = ("keys", "counts")
_MEMBERS = ("outcomes", "negative", "peaks", "states", "outputs")


def _record_of(value: object, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: getattr(value, key) for key in keys}


def _entries(record: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: record[key] for key in keys}


def _settings_record(settings: Settings) -> dict[str, Any]:
    return _record_of(settings, (*_SETTINGS, "t_start") if settings.t_start else _SETTINGS)


def _read_settings(record: dict[str, Any]) -> Settings:
    return Settings(**_entries(record, _SETTINGS), t_start=record.get("t_start", 0.0))


def save(result: Solution | Ensemble, path: str | os.PathLike[str]) -> None:
    target = as_path(path)
    if target.suffix.lower() == ".csv":
        write_table(target, table_of(result))
    elif target.suffix.lower() == ".npz":
        own = _solution_record(result) if isinstance(result, Solution) else _ensemble_record(result)
        draws = isinstance(result, Ensemble) and result.seed is not None
        write_archive(target, {"model": model_record(result.model, draws), **own})
    else:
        raise ValueError(f"path must end in .npz or .csv, got {str(target)!r}.")


def load(path: str | os.PathLike[str], time_unit: str | None = None) -> Any:
    r"""Read a saved result, or a history table.

    Parameters
    ----------
    path : str or Path
        A .npz file that `save` wrote. A file with any other suffix is read as a table, with a
        column of times and one for each compartment.
    time_unit : {"hour", "day", "week", "month", "year"}, optional
        The model's unit of time. A table whose times are dates needs it.

    Returns
    -------
    Solution, Ensemble or dict
        The saved result. A table gives a history, with ``(times, values)`` for each compartment
        and its last row at time 0.

    Raises
    ------
    ValueError
        If the file cannot be understood. The message names the line or the entry.

    Examples
    --------
    >>> import seirs_fast as sf
    >>> from pathlib import Path
    >>> _ = Path("past.csv").write_text("date,S,I\n2020-02-23,990,10\n2020-03-01,970,25")
    >>> times, values = sf.load("past.csv", time_unit="day")["I"]
    >>> times.tolist(), values.tolist()
    ([-7.0, 0.0], [10.0, 25.0])
    """
    source = as_path(path)
    if source.suffix.lower() != ".npz":
        return read_table(source, time_unit)
    record = read_archive(source)
    try:
        check_record(record)
        return {"solution": _read_solution, "ensemble": _read_ensemble}[record["kind"]](record)
    except (TypeError, ValueError, RecursionError) as error:
        raise damaged(source, error) from None


def _solution_record(solution: Solution) -> dict[str, Any]:
    model, trajectory = solution.model, trajectory_of(solution)
    before, (settings, output_times) = dict(trajectory.before), options_of(solution)
    if not isinstance(model, StoredModel):
        # Of the earlier past, keep what a continuation would still read.
        system, duration = system_of(model), trajectory.end - trajectory.start
        needed = reaches(
            system, [*system.rates, *dict(system.implied).values()], traced_values(model)
        )
        before = {
            name: before[name].over(reach - duration)
            for name, reach in needed.items()
            if name in before and (reach > duration or name in system.read_at_varying_delays)
        }
    firings = known_firings(solution)
    return {
        "kind": "solution",
        "error": solution.error,
        "steps": solution.steps,
        "settings": _settings_record(settings),
        "t_eval": output_times,
        "nodes": _record_of(trajectory.nodes, _NODES),
        "before": {name: basis_record(basis) for name, basis in before.items()},
        **({} if firings is None else {"pulse_times": {str(i): f for i, f in enumerate(firings)}}),
    }


def _read_solution(record: dict[str, Any]) -> Solution:
    model, nodes = read_model(record["model"]), Nodes(**_entries(record["nodes"], _NODES))
    before = {name: read_basis(basis) for name, basis in record["before"].items()}
    return Solution(
        model,
        nodes,
        _read_settings(record["settings"]),
        record["error"],
        record["steps"],
        record["t_eval"],
        before,
        tuple(record["pulse_times"].values()) if "pulse_times" in record else None,
    )


def _ensemble_record(ensemble: Ensemble) -> dict[str, Any]:
    study, settings, times, tally, records = contents_of(ensemble)
    if (
        records is None
        and isinstance(study.numbers, range)
        and (study.varied or study.start.values or study.source.seed is None)
    ):
        study = study.take(np.unique(np.concatenate(tally.firsts)).astype(np.int64))
    return {
        "kind": "ensemble",
        "settings": _settings_record(settings),
        "t_eval": times,
        "histories": study_record(study),
        "tally": {**_record_of(tally, _TALLY), "sketch": _record_of(tally.sketch, _SKETCH)},
        "doubts": dict(zip(DOUBTS, tally.doubts, strict=True)),
        "members": None if records is None else _record_of(records, _MEMBERS),
    }


def _read_ensemble(record: dict[str, Any]) -> Ensemble:
    model, times = read_model(record["model"]), record["t_eval"]
    sketch = Sketch(**_entries(record["tally"]["sketch"], _SKETCH))
    doubts = [record.get("doubts", {}).get(name, 0) for name in DOUBTS]
    tally = Tally(**_entries(record["tally"], _TALLY), doubts=doubts, sketch=sketch)
    kept = record["members"]
    records = None if kept is None else Records(**_entries(kept, _MEMBERS))
    settings = _read_settings(record["settings"])
    return Ensemble(read_stored_study(record["histories"], model), settings, times, tally, records)
