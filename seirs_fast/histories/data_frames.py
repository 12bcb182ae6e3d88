"""A pandas DataFrame as a history."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Floats
from .sheets import HistoryTable, Sheet, names_calendar, names_time, read_sheet

_DIVIDE = "divide by the model's unit of time, as in"


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


class _Frame(Sheet):
    header = "In the DataFrame"
    how_to_give_the_unit = (
        f"Subtract the last, and {_DIVIDE} "
        'frame["t"] = (dates - dates.max()) / pd.Timedelta(days=1).'
    )

    def __init__(self, frame: Any) -> None:
        index = self._index = frame.index
        self.names = [str(name).strip() for name in frame.columns]
        self._columns = [column for _, column in frame.items()]
        if len(index) < 2:
            raise ValueError(
                f"A history needs at least two rows, but the DataFrame has {len(index)}."
            )
        name, kind = str(index.name or ""), index.dtype.kind
        if not (names_time(name) or names_calendar(name)):
            is_timed = any(n != "T" and (names_time(n) or names_calendar(n)) for n in self.names)
            # An index of whole numbers from 0 up may only number the rows.
            name = "t" * (not is_timed and (kind in "fmM" or (kind == "i" and index.min() < 0)))
        if name and name not in self.names:
            self.names.insert(0, name)
            self._columns.insert(0, index.to_series())

    def place(self, row: int) -> str:
        return f"In the DataFrame's row {self._index[row]}"

    def texts(self, column: int) -> Sequence[str]:
        return list(map(str, self._columns[column]))

    def _floats(self, column: int) -> Floats:
        """NaN for a cell that is no number."""
        import pandas

        values = self._columns[column]
        if values.dtype.kind in "mMbc":
            return np.full(len(values), np.nan)
        if values.dtype.kind not in "fiu":  # text may have thousands separators, so is not read
            real = (int, float, np.integer, np.floating)
            values = pandas.Series([v if isinstance(v, real) else None for v in values])
        return values.astype("Float64").to_numpy(float, na_value=np.nan)

    def holds_numbers(self, column: int) -> bool:
        return bool(np.isnan(self._floats(column)).mean() <= 0.5)

    def numbers(self, column: int) -> Floats:
        values, given = self._floats(column), self._columns[column]
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            hint = f" First {_DIVIDE} t / pd.Timedelta(days=1)." * (given.dtype.kind == "m")
            raise ValueError(
                f"{self.place(row)}: {self.names[column]} must be a finite number, "
                f"got {_checks.brief(given.iloc[row])}.{hint}"
            )
        return values


def read_frame(frame: Any) -> HistoryTable:
    return read_sheet(_Frame(frame))
