"""Read a history table, and write a table of results."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks, _limits
from .._checks import Floats
from ..histories.pasts import HistoryTable
from .disk import read_text, replacing
from .numerals import Numerals, looks_numeric

_DELIMITERS = "\t;,| "
_LINES_BEFORE_THE_HEADER = 200
_COUNTERS = ("index", "x", "row", "id", "no", "no.", "#", "v1")
_UNNAMED = re.compile(r"|unnamed: \d+|\.\.\.\d+")
# A spreadsheet's errors, such as #N/A, also start with this sign.
_COMMENT = re.compile(r"\s*#(?!([^\s,;|a-z0-9.-][^\s,;|a-z]+|#+)[\s,;|]+[-+\d#])")
_REMARK = re.compile(r"(?!(nan?|n/a|inf|null|none)$)[^\W\d_].*", re.IGNORECASE)
_ROWS_AT_ONCE = 10_000

Row = tuple[int, list[str]]  # its line's number, and its cells


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        cells = line.split(delimiter) if delimiter != " " else line.split()
    else:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip().lstrip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _time_column(names: list[str]) -> int | None:
    """A compartment may be named T, so the lower case and "time" come first."""
    for pattern in (r"t", r"(?i)time", r"(?i)(t|time)\s*([(\[].*[)\]])?"):
        for index, name in enumerate(names):
            if re.fullmatch(pattern, name):
                return index
    return None


def _split(path: Path) -> tuple[Row, list[Row], str]:
    """The header, the rows below it, and the delimiter."""
    text = unicodedata.normalize("NFKC", read_text(path, _limits.TABLE_BYTES).replace("\u200b", ""))
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(_DELIMITERS + '"')
    ]
    candidate = None
    for at, (number, line) in enumerate(lines[:_LINES_BEFORE_THE_HEADER]):
        below = (
            entry
            for entry in lines[at + 1 : at + _LINES_BEFORE_THE_HEADER]
            if not _COMMENT.match(entry[1])
        )
        next_line = next(below, (0, ""))[1]
        for delimiter in _DELIMITERS:
            names = _cells(re.sub(r"^\s*#\s*(?=\w)", "", line), delimiter)
            if len(names) < 2 or _time_column(names) is None:
                continue
            candidate = candidate or (at, (number, names), delimiter)
            if sum(map(looks_numeric, _cells(next_line, delimiter))) >= 2:
                return (number, names), _rows(lines[at + 1 :], delimiter), delimiter
    if candidate:  # its rows will say what is wrong with them
        return candidate[1], _rows(lines[candidate[0] + 1 :], candidate[2]), candidate[2]
    where, got = (
        (f", line {lines[0][0]}", _checks.brief(lines[0][1])) if lines else ("", "an empty file")
    )
    raise ValueError(
        f"{path}{where}: a history table needs a header with the column t "
        f"and the compartments, got {got}."
    )


def _rows(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    return [(number, _cells(line, delimiter)) for number, line in lines if not _COMMENT.match(line)]


def _is_counter(name: str, cells: list[str]) -> bool:
    if name.casefold() not in _COUNTERS or not all(
        cell.isascii() and cell.isdigit() and len(cell) < 12 for cell in cells
    ):
        return False
    return set(np.diff([int(cell) for cell in cells]).tolist()) in ({1}, {-1})


def _columns(path: Path, header: Row, rows: list[Row]) -> dict[str, int]:
    """The position of each named column, the time first."""
    line, names = header
    if len(rows) < 2:
        raise ValueError(
            f"{path}, line {line}: the table needs at least two rows below "
            f"its header, got {len(rows)}."
        )
    # R's write.table gives its row names no header.
    if all(len(cells) == len(names) + 1 for _, cells in rows) and _is_counter(
        "row", [cells[0] for _, cells in rows]
    ):
        names = ["", *names]
    time = _time_column(names) or 0
    columns = {names[time]: time}
    for index, name in enumerate(names):
        cells = [row[index] if index < len(row) else "" for _, row in rows]
        is_unnamed = _UNNAMED.fullmatch(name.casefold())
        if (
            index == time
            or (is_unnamed and not any(cells))
            or (index < time and (is_unnamed or _is_counter(name, cells)))
        ):
            continue
        if any(cells) and all(_REMARK.match(cell) for cell in cells if cell):
            continue
        if is_unnamed or name in columns:
            raise ValueError(
                f"{path}, line {line}: column {index + 1} needs a name of its own, got {name!r}."
            )
        columns[name] = index
    for number, cells in rows:
        if len(cells) > len(names):
            raise ValueError(
                f"{path}, line {number}: the row has {len(cells)} cells, but "
                f"the header has {len(names)}. "
                "With decimal commas, separate the cells by semicolons."
            )
    return columns


def _oldest_first(path: Path, values: Floats, lines: list[int]) -> tuple[Floats, list[int]]:
    newest_first = values[0, 0] > values[-1, 0]
    gaps = np.diff(values[:, 0]) * (-1 if newest_first else 1)
    for at in np.flatnonzero(gaps < 0)[:1]:
        raise ValueError(
            f"{path}, line {lines[at + 1]}: the times must be in order, got "
            f"{values[at + 1, 0]:g} after {values[at, 0]:g}."
        )
    for at in np.flatnonzero((gaps[1:] == 0) & (gaps[:-1] == 0))[:1]:
        raise ValueError(
            f"{path}, line {lines[at + 2]}: a time may stand twice, for a jump, but "
            f"{values[at, 0]:g} stands three times."
        )
    if not newest_first:
        return values, lines
    # Reversing swaps the two rows of a jump, and sorting does not: take the smoother reading.
    values, jumps = values[::-1], np.flatnonzero(gaps[::-1] == 0)
    swapped = values.copy()
    swapped[jumps], swapped[jumps + 1] = values[jumps + 1], values[jumps]
    return min(
        values, swapped, key=lambda table: float(np.abs(np.diff(table, axis=0)).sum())
    ), lines[::-1]


def read_table(path: Path) -> HistoryTable:
    header, rows, delimiter = _split(path)
    columns = _columns(path, header, rows)
    numerals = Numerals(
        (cells[i] for _, cells in rows for i in columns.values() if i < len(cells)), delimiter
    )
    values = np.empty((len(rows), len(columns)))
    for row, (number, cells) in enumerate(rows):
        for column, (name, index) in enumerate(columns.items()):
            try:
                values[row, column] = numerals.read(cells[index] if index < len(cells) else "")
            except ValueError as error:
                raise ValueError(f"{path}, line {number}: {name} {error}.") from None
    with np.errstate(over="ignore"):
        values, lines = _oldest_first(path, values, [number for number, _ in rows])
    times, levels = values[:, 0], values[:, 1:]
    # A run's own output may dip below zero by as much as its error.
    for row, column in np.argwhere(levels < -1e-6 * levels.max(axis=0, initial=0))[:1]:
        raise ValueError(
            f"{path}, line {lines[row]}: {list(columns)[column + 1]} must not be "
            f"negative, got {levels[row, column]:g}."
        )
    if times[0] == times[-1] or (times[0] < 0 and abs(times[-1]) > -1e-9 * times[0]):
        raise ValueError(
            f"{path}, line {lines[-1]}: the times must run up to 0, the start, or else from 0 up, "
            f"got {times[0]:g} to {times[-1]:g}."
        )
    table = HistoryTable(
        {
            name: (times - times[-1], np.maximum(level, 0))
            for name, level in zip(list(columns)[1:], levels.T, strict=True)
        }
    )
    table.header, table.earliest_row = f"{path}, line {header[0]}", f"{path}, line {lines[0]}"
    return table


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Numbers keep every digit."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            parts = (
                np.asarray(values[first : first + _ROWS_AT_ONCE]).tolist()
                for values in columns.values()
            )
            writer.writerows(zip(*parts, strict=True))
        text.detach()
