"""The commands for the long run. The docstrings are their help."""

from argparse import Namespace
from typing import Any

from .. import _checks
from .._errors import warn
from ..files.tables import write_table
from ..histories.histories import Histories
from ..long_run.branch import continuation
from ..long_run.diagram import bifurcation_diagram
from ..runs.frames import table_of
from .inputs import Case, axis, numbers_in, read_case, split_setting
from .outputs import about, destination, drawing, picture_path, print_json, wrote


class _Outputs:
    """Checked before the work, and written after it."""

    def __init__(self, arguments: Namespace, case: Case) -> None:
        self._arguments, self._picture = arguments, picture_path(arguments)
        self._table = destination("--out", arguments.out, (".csv",))
        if arguments.show is not None:
            _checks.known_names("--show", "compartment", [arguments.show], case.model.compartments)

    def write(self, result: Any) -> None:
        if self._table:
            write_table(self._table, table_of(result))
            wrote(self._table)
        if self._picture:
            with drawing(self._picture) as (ax,):
                result.plot(self._arguments.show, ax=ax, log=self._arguments.log)


def _history(arguments: Namespace, case: Case) -> Any:
    if not arguments.history:
        return case.history
    form = "COMPARTMENT=NUMBER"
    pairs = (split_setting("--history", text, form) for text in arguments.history)
    return {name: numbers_in("--history", value, ",", form, 1).item() for name, value in pairs}


def _warn_of_unused(command: str, case: Case, *names: str) -> None:
    """These would change where a run ends up, but the long-run functions do not take them."""
    if unused := [name for name in ("start", "t_start", *names) if case.options.get(name)]:
        warn(f"{command} does not use {' or '.join(unused)}, and runs without.")


def branch(arguments: Namespace) -> None:
    """Follow the orbit that the case's history reaches through a parameter."""
    case, form = read_case(arguments), "NAME=LOW:HIGH"
    name, text = split_setting("--vary", arguments.vary, form)
    low, high = numbers_in("--vary", text, ":", form, 2)
    outputs = _Outputs(arguments, case)
    _warn_of_unused("branch", case)
    result = continuation(
        case.model,
        name,
        (low, high),
        _history(arguments, case),
        periods=arguments.periods,
        progress=arguments.progress,
    )
    outputs.write(result)
    if arguments.json:
        points = [{"kind": point.kind, "value": point.value} for point in result.points]
        own = {"parameter": name, "points": points, "ends": result.ends, "orbits": table_of(result)}
        print_json({**about(case.model), **own})
        return
    print(repr(result).strip("<>"))
    for value, end in zip(result.values[[0, -1]], result.ends, strict=True):
        print(f"At {name} = {value:.7g}, {end}.")


def diagram(arguments: Namespace) -> None:
    """Show where runs end up, at many values of a parameter."""
    case, (name, values) = read_case(arguments), axis(arguments.vary)
    outputs, histories = _Outputs(arguments, case), _history(arguments, case)
    if arguments.random is not None:
        if arguments.history:
            raise ValueError("--random and --history must not both be given.")
        count = _checks.integer("--random", arguments.random, 1, 10**6)
        histories = Histories.random(count, seed=case.options.get("seed", 0))
    _warn_of_unused("diagram", case, "step", *["ranges"] * (arguments.random is not None))
    result = bifurcation_diagram(
        case.model,
        {name: values},
        histories,
        case.t_end,
        progress=arguments.progress,
        **case.picked("tol", "threads"),
    )
    outputs.write(result)
    if arguments.json:
        samples = {key: result.samples[key] for key in case.model.compartments}
        own = {"parameter": name, "values": values, "periods": result.periods, "samples": samples}
        print_json({**about(case.model), **own})
    else:
        print(repr(result).strip("<>"))
