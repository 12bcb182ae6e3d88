"""Files, figures and JSON from the command line."""

import contextlib
import json
import math
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import warn
from ..equations.model import Model
from ..files.disk import as_path, check_writable, replacing
from ..files.stored_models import model_record

PICTURES = (".png", ".pdf", ".svg")


def destination(flag: str, text: str | None, suffixes: tuple[str, ...]) -> Path | None:
    """Checked before the work, so that a long run is never lost to a wrong path."""
    if text is None:
        return None
    path = as_path(text)
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in {' or '.join(suffixes)}, got {text!r}.")
    check_writable(path)
    return path


def about(model: Model) -> dict[str, Any]:
    return {"model": type(model).__name__, "parameters": model_record(model)["parameters"]}


def picture_path(arguments: Namespace, default: str | None = None) -> Path | None:
    path = destination("--plot", arguments.plot or default, PICTURES)
    if arguments.log and not path:
        warn("--log has no effect without --plot FILE.")
    return path


def wrote(path: Path) -> None:
    print(f"Wrote {path}", file=sys.stderr)


@contextlib.contextmanager
def drawing(
    path: Path, rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.5, 4.2)
) -> Iterator[list[Any]]:
    """Axes on a figure that needs no display, and that is then written."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    yield list(figure.subplots(rows, columns, squeeze=False).flat)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    wrote(path)


def _jsonable(value: Any) -> Any:
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """Strict JSON: a number that is not finite is null."""
    print(json.dumps(_jsonable(value)))
