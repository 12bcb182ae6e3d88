"""Read a history table, and write a table of results."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Floats
from ..histories.dates import CellError, is_written_date, read_time_unit
from ..histories.sheets import HistoryTable, Sheet, names_free_text, read_sheet
from .cells import read_cells
from .disk import replacing
from .numerals import Numerals, looks_numeric

_CELLS_SAMPLED = 100
_ROWS_AT_ONCE = 10_000
# A spreadsheet takes text that starts so for a formula, unless an apostrophe precedes it.
_NOT_PLAIN_TEXT = ("=", "+", "-", "@", "'")


def _mostly_numbers(cells: Sequence[str]) -> bool:
    sample = cells[:: 1 + len(cells) // _CELLS_SAMPLED]
    count = sum(looks_numeric(cell) and not is_written_date(cell) for cell in sample)
    return 2 * count >= len(sample)


class _File(Sheet):
    how_to_give_the_unit = (
        'Give the model\'s unit of time, as in sf.load(path, time_unit="day"), or time_unit = '
        '"day" in a scenario. If they are not dates, subtract the last time from them all.'
    )

    def __init__(self, path: Path) -> None:
        line, self.names, self._lines, self._columns = read_cells(path)
        self._path, self.header = path, f"{path}, line {line}"
        self._numeric = [_mostly_numbers(cells) for cells in self._columns]
        self._telling = [
            cells
            for name, cells, is_numeric in zip(
                self.names, self._columns, self._numeric, strict=True
            )
            if is_numeric and not names_free_text(name)
        ]
        self._numerals = Numerals(self._telling)
        self._read: dict[int, Floats] = {}

    def place(self, row: int) -> str:
        return f"{self._path}, line {self._lines[row]}"

    def texts(self, column: int) -> Sequence[str]:
        return self._columns[column]

    def holds_numbers(self, column: int) -> bool:
        return self._numeric[column]

    def numbers(self, column: int) -> Floats:
        if column not in self._read:
            cells, numerals = self._columns[column], self._numerals
            if names_free_text(self.names[column]):
                numerals = Numerals([*self._telling, cells])
            try:
                self._read[column] = numerals.read(cells)
            except CellError as error:
                raise ValueError(
                    f"{self.place(error.row)}: {self.names[column]} {error}."
                ) from None
        return self._read[column]


def read_table(path: Path, time_unit: Any = None) -> HistoryTable:
    unit = read_time_unit(time_unit)
    return read_sheet(_File(path), unit)


def _as_text(text: str) -> str:
    return "'" + text if text.lstrip().startswith(_NOT_PLAIN_TEXT) else text


def _cells(values: Any) -> list[Any]:
    array = np.asarray(values)
    return list(map(_as_text, array.tolist())) if array.dtype.kind == "U" else array.tolist()


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Numbers keep every digit, and names stay text."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            parts = (_cells(values[first : first + _ROWS_AT_ONCE]) for values in columns.values())
            writer.writerows(zip(*parts, strict=True))
        text.detach()
