"""The `seirs-fast` command: its arguments, and how it ends."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import _checks
from .._errors import IntegrationError
from .._version import VERSION
from . import commands, long_run
from .inputs import exact_number

MISTAKE, FAILURE, INTERRUPTED = 2, 1, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(MISTAKE, f"seirs-fast: error: {message}. See `{self.prog} --help`.\n")


def _whole_number(text: str) -> int:
    try:
        return _checks.integer("", exact_number(text), -(2**1024), 2**1024)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a whole number, got {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="seirs-fast", description="Delayed epidemic models with pulse vaccination."
    )
    parser.add_argument("--version", action="version", version=f"seirs-fast {VERSION}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace], None]) -> Any:
        # Abbreviations would break as soon as a later flag shared their prefix.
        added = subparsers.add_parser(
            name, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        added.set_defaults(run=run)
        return added.add_argument

    def on_a_case(name: str, run: Callable[[argparse.Namespace], None], out: str) -> Any:
        add = command(name, run)
        add("case", metavar="CASE", help="an example's name (see `list`), or a scenario file")
        add(
            "--set",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="change a parameter, such as theta=0.7",
        )
        add(
            "--model", metavar="FILE.py:CLASS", help="use your own model with the case's parameters"
        )
        add("--out", metavar="FILE", help=out)
        add("--plot", metavar="FILE", help="draw a .png, .pdf or .svg")
        add("--log", action="store_true", help="draw on a logarithmic axis")
        add("--json", action="store_true", help="print the results as JSON")
        return add

    def with_run_options(add: Any) -> Any:
        add("--t-start", type=float, metavar="T", help="the start of the run (default 0)")
        add("--t-end", type=float, metavar="T", help="the end of the run")
        add("--tol", type=float, help="the error allowed (default 1e-6)")
        add("--step", type=float, help="fix the longest step instead")
        add(
            "--pulse-at-start",
            action=argparse.BooleanOptionalAction,
            help="fire the pulses due at the start",
        )
        return add

    def with_near(add: Any) -> Any:
        add(
            "--near",
            action="append",
            default=[],
            dest="near_settings",
            metavar="COMPARTMENT=NUMBER",
            help="for R0, a size that the equations leave open; repeat it for each compartment",
        )
        return add

    def with_progress(add: Any) -> Any:
        add(
            "--progress",
            action=argparse.BooleanOptionalAction,
            help="default: on a terminal, or for a long run",
        )
        return add

    command("list", commands.list_examples)("--json", action="store_true", help="print JSON")
    add = command("init", commands.init)
    add("example", metavar="EXAMPLE")
    add("--out", metavar="FILE", help="write this new file instead of printing")

    add = with_run_options(
        on_a_case("simulate", commands.simulate, "write a .csv table or a .npz result")
    )
    add(
        "--phase",
        nargs=2,
        metavar=("X", "Y"),
        help="draw the phase plane of two compartments, in --plot or else phase.png",
    )

    add = with_progress(
        with_run_options(
            on_a_case("montecarlo", commands.montecarlo, "write a .csv table or a .npz result")
        )
    )
    with_near(add)
    add(
        "--members",
        type=_whole_number,
        metavar="N",
        help="the number of random histories (default 10000)",
    )
    add("--seed", type=_whole_number, help="default: a new one, which is printed")
    add("--threads", type=_whole_number, metavar="N", help="default: one for each core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--keep", choices=("members", "summary"), help="default: members with --out, else summary")
    add(
        "--settle",
        action=argparse.BooleanOptionalAction,
        help="stop members that are periodic (default)",
    )
    add(
        "--no-plot",
        action="store_true",
        help="draw nothing; without --plot, --out or --json it draws montecarlo.png",
    )

    add = with_near(on_a_case("thresholds", commands.thresholds, "write a .csv table"))
    add(
        "--critical",
        action="append",
        default=[],
        metavar="NAME",
        help="also find where R0 = 1; NAME=LOW:HIGH bounds it",
    )
    add = with_progress(with_near(on_a_case("sweep", commands.sweep, "write a .csv table")))
    add(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=LOW:HIGH:COUNT",
        help="once or twice; or NAME=A,B,C",
    )

    def in_the_long_run(name: str, run: Callable[[argparse.Namespace], None], form: str) -> Any:
        add = with_progress(on_a_case(name, run, "write a .csv table"))
        add("--vary", required=True, metavar=form, help="the parameter, and where it goes")
        add("--show", metavar="COMPARTMENT", help="the one to draw (default: the infectious)")
        add(
            "--history",
            action="append",
            metavar="COMPARTMENT=NUMBER",
            help="a constant past instead of the case's; repeat it for each compartment",
        )
        return add

    add = in_the_long_run("branch", long_run.branch, "NAME=LOW:HIGH")
    add("--periods", type=_whole_number, default=1, metavar="N", help="in one orbit (default 1)")
    add = in_the_long_run("diagram", long_run.diagram, "NAME=LOW:HIGH:COUNT")
    add("--t-end", type=float, metavar="T", help="the end of the runs")
    add("--tol", type=float, help="the error of samples that repeat (default 1e-6)")
    add("--random", type=_whole_number, metavar="N", help="so many random histories for each value")
    add("--seed", type=_whole_number, help="of the random histories (default 0)")
    add("--threads", type=_whole_number, metavar="N", help="default: one for each core")
    command("reproduce", commands.reproduce)(
        "folder", nargs="?", default="figures", help="default: figures"
    )
    return parser


def _report(kind: str, message: object) -> None:
    print(f"seirs-fast: {kind}: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            arguments.run(arguments)
            sys.stdout.flush()
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (IntegrationError, ConnectionError, MemoryError) as error:
            _report("error", str(error) or "out of memory.")
            return FAILURE
        except (ValueError, TypeError, OSError, ImportError) as error:
            is_bare = isinstance(error, OSError) and error.filename
            _report(
                "error",
                f"{error.filename}: {error.strerror}."
                if is_bare and isinstance(error, OSError)
                else error,
            )
            return MISTAKE
        except KeyboardInterrupt:
            _report("stopped", "interrupted")
            return INTERRUPTED
    return 0
