"""What each command does. The docstrings are its help."""

import contextlib
import math
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _checks, models
from ..analysis.critical import critical
from ..analysis.free_state import read_near
from ..analysis.sweep import sweep as run_sweep
from ..analysis.thresholds import entries_of
from ..analysis.thresholds import thresholds as find_thresholds
from ..engine.machine import build_info
from ..engine.solver import OUTCOMES
from ..equations.model import declared_parameters
from ..files.disk import as_path, replacing
from ..files.scenarios import RUN_OPTIONS, scenario_text
from ..files.tables import write_table
from ..histories.histories import Histories
from ..models.catalogue import example, examples
from ..runs.frames import optional_module, table_of
from ..runs.monte_carlo import monte_carlo
from ..runs.simulate import simulate as run_simulation
from . import figures
from .inputs import axis, numbers_in, read_case
from .outputs import about, destination, drawing, picture_path, print_json, wrote
from .overview import draw_overview

_RESULTS = (".csv", ".npz")


def _error_reached(error: float) -> str:
    return "not measured, as the step was fixed" if math.isnan(error) else f"{error:.1e}"


def list_examples(arguments: Namespace) -> None:
    """List the examples and the models."""
    found = [
        (case.name, type(case.model).__name__, case.description)
        for case in map(example, examples())
    ]
    if arguments.json:
        listed = [dict(zip(("name", "model", "description"), row, strict=True)) for row in found]
        print_json({"examples": listed, "models": models.__all__})
        return
    for name, model, description in found:
        print(f"{name:<30}{model:<20}{description}")


def init(arguments: Namespace) -> None:
    """Write an example as a commented scenario, to edit."""
    text = scenario_text(example(arguments.example))
    if arguments.out is None:
        print(text, end="")
        return
    path = as_path(arguments.out)
    if path.exists():
        raise ValueError(f"--out must name a new file, but {path} exists.")
    with replacing(path) as file:
        file.write(text.encode())
    wrote(path)


def simulate(arguments: Namespace) -> None:
    """Solve a model from one history."""
    case = read_case(arguments)
    out, picture = (
        destination("--out", arguments.out, _RESULTS),
        picture_path(arguments, "phase.png" if arguments.phase else None),
    )
    _checks.known_names("--phase", "compartment", arguments.phase or (), case.model.compartments)
    if case.history is None:
        raise ValueError(
            f"{arguments.case} needs a [history], with a number for each compartment or a file."
        )
    solution = run_simulation(case.model, case.history, case.t_end, **case.picked(*RUN_OPTIONS))
    if out:
        solution.save(out)
        wrote(out)
    if picture:
        with drawing(picture) as (ax,):
            solution.plot(ax=ax, log=arguments.log, phase=arguments.phase)
    names = solution.compartments
    final = dict(zip(names, solution(case.t_end), strict=True))
    if arguments.json:
        paths = {"t": solution.t, "y": dict(zip(names, solution.y, strict=True))}
        print_json(
            {
                **about(case.model),
                "t_end": case.t_end,
                "steps": solution.steps,
                "error": solution.error,
                "final": final,
                **paths,
            }
        )
        return
    print(f"{type(case.model).__name__} at t = {case.t_end:g}")
    print(
        *(f"  {name:<{max(map(len, names))}}  {value:.7g}" for name, value in final.items()),
        sep="\n",
    )
    print(f"{solution.steps:,} steps; error reached: {_error_reached(solution.error)}")


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        client = optional_module("distributed", "dask").Client(
            address, timeout=10, set_as_default=False
        )
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--scheduler must be the address of a running Dask scheduler, got {address!r}: {error}"
        ) from None
    with client:
        yield client


def montecarlo(arguments: Namespace) -> None:
    """Solve a model from many random histories, and count the outcomes."""
    case = read_case(arguments)
    read_near(case.model, case.options.get("near"))  # a mistake in it should not wait for the run
    is_bare = not (arguments.out or arguments.json or arguments.no_plot)
    picture = picture_path(arguments, "montecarlo.png" if is_bare else None)
    out = destination("--out", arguments.out, _RESULTS)
    histories = Histories.random(
        case.options.get("members", 10_000), **case.picked("seed", "ranges")
    )
    options = {
        "keep": "members" if out else "summary",
        **case.picked(*RUN_OPTIONS, "settle", "keep", "threads"),
    }
    progress = (
        (len(histories) >= 100_000 or None) if arguments.progress is None else arguments.progress
    )
    with _cluster(arguments.scheduler) as executor:
        began = time.perf_counter()
        ensemble = monte_carlo(
            case.model, histories, case.t_end, executor=executor, progress=progress, **options
        )
        seconds = time.perf_counter() - began
    speed = len(ensemble) / seconds
    if out:
        ensemble.save(out)
        wrote(out)
    try:
        R0 = find_thresholds(case.model, **case.picked("near"))["R0"]
        threshold = f"R0 = {R0:.6g}"
    except ValueError as error:
        R0, threshold = math.nan, f"No R0. {error}"
    isa = build_info()["isa"]
    if arguments.json:
        shares = {
            o: dict(zip(("estimate", "low", "high"), ensemble.share(o), strict=True))
            for o in OUTCOMES
        }
        run = {
            "t_end": case.t_end,
            "members": len(ensemble),
            "seed": ensemble.seed,
            "error": ensemble.error,
        }
        print_json(
            {
                **about(case.model),
                **run,
                "shares": shares,
                "R0": R0,
                "steps": ensemble.steps,
                "members_per_second": speed,
                "isa": isa,
            }
        )
    else:
        print(ensemble, threshold, f"Error reached: {_error_reached(ensemble.error)}", sep="\n")
        print(
            f"{speed:,.0f} members per second; instruction set {isa}; seed {ensemble.seed}",
            flush=True,
        )
    if picture:
        title = f"{len(ensemble):,} histories of {type(case.model).__name__} in {seconds:.1f} s"
        title += "" if math.isnan(R0) else f"; R0 = {R0:.3g}"
        draw_overview(case, ensemble, title, picture, arguments.log)


def thresholds(arguments: Namespace) -> None:
    """Find R0 and the paper's bounds, and give a verdict."""
    case = read_case(arguments)
    model, near = case.model, case.options.get("near")
    out, picture = (
        destination("--out", arguments.out, (".csv",)),
        picture_path(arguments),
    )
    found, crossings = find_thresholds(model, near=near), {}
    for request in arguments.critical:
        name, _, ends = request.partition("=")
        bounds: Any = (
            numbers_in("--critical", ends, ":", "NAME or NAME=LOW:HIGH", 2) if ends else None
        )
        crossings[name] = critical(model, name, bounds, near=near)
    if out:
        rows = {**found, **{f"critical_{name}": value for name, value in crossings.items()}}
        write_table(out, {"name": list(rows), "value": list(rows.values())})
        wrote(out)
    if picture:
        name = next(iter(crossings), model.transmission[0])
        spec, middle = (
            declared_parameters(model)[name],
            crossings.get(name, model.parameters[name]) or 1.0,
        )
        ends = (max(spec.low, middle / 20), min(spec.high, 2 * max(middle, model.parameters[name])))
        with drawing(picture) as (ax,):
            run_sweep(model, {name: np.linspace(*ends, 41)}, near=near).plot(
                ax=ax, log=arguments.log
            )
    if arguments.json:
        theorems = {
            entry.name: {
                "source": entry.source,
                "false": entry.false,
                "conditions_hold": entry.condition and entry.condition[1],
                "proves": entry.proves,
            }
            for entry in entries_of(found)
        }
        print_json(
            {
                **about(model),
                **found,
                "verdict": found.verdict,
                "notes": found.notes,
                "critical": crossings,
                "theorems": theorems,
            }
        )
    else:
        print(
            found,
            *(f"R0 = 1 at {name} = {value:.7g}" for name, value in crossings.items()),
            sep="\n",
        )


def sweep(arguments: Namespace) -> None:
    """Find the thresholds over a grid of one or two parameters."""
    case = read_case(arguments)
    model, axes = case.model, dict(map(axis, arguments.vary))
    if len(axes) < len(arguments.vary):
        raise ValueError(
            f"--vary must name each parameter once, got {' and '.join(arguments.vary)}."
        )
    out, picture = (
        destination("--out", arguments.out, (".csv",)),
        picture_path(arguments),
    )
    is_long = math.prod(map(len, axes.values())) >= 1000
    result = run_sweep(
        model,
        axes,
        near=case.options.get("near"),
        progress=(is_long or None) if arguments.progress is None else arguments.progress,
    )
    table = table_of(result)
    if out:
        write_table(out, table)
        wrote(out)
    if picture:
        with drawing(picture) as (ax,):
            result.plot(ax=ax, log=arguments.log)
    if arguments.json:
        print_json({**about(model), "axes": axes, **result, "verdict": result.verdict})
    elif out or picture:
        print(repr(result).strip("<>"))
    else:
        names = [*axes, "R0", "growth_rate"]
        print(*(f"{name:>12}" for name in names), " verdict")
        for *row, verdict in zip(*(table[name] for name in names), table["verdict"], strict=True):
            print(*(f"{value:12.6g}" for value in row), f" {verdict}")


def reproduce(arguments: Namespace) -> None:
    """Draw Zhang and Teng's figures, a threshold map, a basin and the counterexamples."""
    folder = as_path(arguments.folder)
    folder.mkdir(parents=True, exist_ok=True)
    for name, draw in figures.FIGURES.items():
        draw(folder / f"{name}.png")
        print(folder / f"{name}.png")
