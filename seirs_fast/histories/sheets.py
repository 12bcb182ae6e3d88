"""From the named columns of a file or a DataFrame to a history."""

import abc
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Floats
from .._errors import warn
from . import dates
from .signs import may_be_signed

_UNIT = f"({'|'.join(dates.DAYS_IN)})s?"
_SHORT_UNITS = {
    "second": "s|sec|second",
    "minute": "min|minute",
    "hour": "h|hr",
    "day": "d",
    "week": "w|wk",
    "month": "mo|mth",
    "year": "y|yr",
}
_DAYS_IN = {**dates.DAYS_IN, "minute": 1 / 1440, "second": 1 / 86400}
_TIME = re.compile(rf"(?i)(t|times?)_*\s*([(\[].*[)\]]|(in[ _])?{_UNIT})?")
_CALENDAR = re.compile(rf"(?i)(epi|iso|mmwr|year)?[ _.-]?{_UNIT}([ _.]?(no\.?|num|number|index))?")
_DATE = re.compile(r"(?i)(.*[ _.])?(dates?|datum|fecha|datetime|timestamp)([ _.(].*)?")
_REMARKS = re.compile(r"(?i)(note|remark|comment|source|label|event|flag)s?")
_ROW_NUMBERS = re.compile(r"(?i)index|x(\.\d+)?|row|id|no\.?|#|v1")
_UNNAMED = re.compile(r"(?i)|unnamed: \d+(\.\d+)?|\.\.\.\d+")


class Sheet(abc.ABC):
    """Columns by their position. Every error is a ValueError that says where."""

    names: list[str]
    header: str  # where the names stand
    how_to_give_the_unit: str

    @abc.abstractmethod
    def place(self, row: int) -> str: ...

    @abc.abstractmethod
    def texts(self, column: int) -> Sequence[str]: ...

    @abc.abstractmethod
    def holds_numbers(self, column: int) -> bool:
        """Whether it is meant to, although some cells may be faulty."""

    @abc.abstractmethod
    def numbers(self, column: int) -> Floats: ...


@dataclasses.dataclass(frozen=True)
class Origin:
    """Where a history was read from, for messages, and the columns that were left out."""

    header: str
    earliest_row: str
    #: In case the model has a compartment of that name: its past, or why it has none.
    aside: Mapping[str, tuple[Floats, Floats] | str]


class HistoryTable(dict[str, Any]):
    """A history from a table, whose column names may differ in case from the compartments."""

    origin: Origin | None = None


def names_time(name: str) -> bool:
    return _TIME.fullmatch(name) is not None


def names_calendar(name: str) -> bool:
    return bool(_CALENDAR.fullmatch(name) or _DATE.fullmatch(name))


def names_free_text(name: str) -> bool:
    """Whether its cells may hold anything, and so say nothing of how the file writes numbers."""
    return bool(_REMARKS.fullmatch(name) or _DATE.fullmatch(name))


def _without_origin(name: str) -> str:
    """'days since week 1' and 'day of year' both count days."""
    head = re.split(r"[ _](?:since|after|before|from|of)[ _]", name.lower())[0]
    return head if _last_unit(head) else name.lower()


def _unit_named(name: str) -> str | None:
    return _last_unit(_without_origin(name))


def _last_unit(name: str) -> str | None:
    for unit, short in _SHORT_UNITS.items():
        if re.search(rf"[(\[] *(in )?({short})s?\.? *([)\]]|$)", name):
            return unit
    found = re.findall(_UNIT, name)
    return found[-1] if found else None


def _holds_dates(sheet: Sheet, column: int, unit: str | None) -> bool:
    if not sheet.holds_numbers(column):
        return dates.is_written_date(sheet.texts(column)[0])
    name = sheet.names[column]
    if not (names_time(name) or names_calendar(name)):
        return False
    # Nobody's clock reads 40,000 weeks.
    too_late = unit in ("week", "month", "year") and not _unit_named(name)
    try:
        values = sheet.numbers(column)
        return dates.are_coded_dates(values, too_late or bool(_DATE.fullmatch(name))) or (
            names_calendar(name)
            and _unit_named(name) in ("week", "month")
            and dates.are_dotted_weeks(values)
        )
    except ValueError:
        return False


def _time_column(sheet: Sheet, unit: str | None) -> int:
    names = sheet.names
    # A compartment may be named T, or even t: a run's own table then starts with "time".
    times = [i for i, name in enumerate(names) if names_time(name) and name != "T"]
    times.sort(key=lambda i: i > 0 and names[i] != "t")
    for column in times:
        if sheet.holds_numbers(column) and not _holds_dates(sheet, column, unit):
            return column
    dated = [i for i in range(len(names)) if _holds_dates(sheet, i, unit)]
    calendar = [i for i, name in enumerate(names) if names_calendar(name)]
    counted = [
        i
        for i in calendar
        if sheet.holds_numbers(i) and i not in dated and len({*sheet.texts(i)}) > 1
    ]
    if {_unit_named(names[i]) for i in counted} == {"day", "week"}:
        counted = [i for i in counted if _unit_named(names[i]) == "day"]
    capital = [i for i, name in enumerate(names) if name == "T" and i not in dated]
    dated = [i for i in dated if i in times or names[i].lower() == "date"][:1] or dated
    for columns in (dated if unit else [], counted, capital, dated, times[:1], calendar[:1]):
        if len(columns) > 1:
            raise ValueError(
                f"{sheet.header}: the times must be in one column, got "
                f"{' and '.join(names[i] for i in columns)}. Name the one to use t."
            )
        if columns:
            return columns[0]
    raise ValueError(
        f"{sheet.header}: a history table needs its times in a column named t, time, day, week "
        f"or date, got {_checks.brief(names)}."
    )


def _may_span_2000(sheet: Sheet, column: int) -> bool:
    """As 00, 99 may. A third row would show the order."""
    cells = sheet.texts(column)
    is_short = len(cells) == 2 and len(cells[0].strip()) == 2
    return is_short and bool(dates.restart_in(sheet.numbers(column)[::-1], "year"))


def _plain_times(sheet: Sheet, column: int, unit: str | None) -> Floats:
    name, values = sheet.names[column], sheet.numbers(column)
    own_unit, doubt = _unit_named(name), None
    if names_calendar(name) and (row := dates.restart_in(values, own_unit)):
        restart = (
            f"{sheet.place(row)}: {name} seems to start again, at {values[row]:g} after "
            f"{values[row - 1]:g}. If so, go on counting instead, or write whole dates."
        )
        if (np.diff(values) > 0).any():
            raise ValueError(restart)
        warn(f"{restart} The rows are read as newest first.")
    elif names_calendar(name) and own_unit in ("year", None) and _may_span_2000(sheet, column):
        warn(
            f"{sheet.place(1)}: {name} is read as rising by {values[1] - values[0]:g}, but could "
            "be years on either side of 2000, newest first. If so, write them in full."
        )
    if _DATE.fullmatch(name) and not own_unit:
        are_years = dates.are_years(values)
        if dates.are_dotted_weeks(values) or (unit != "year" if are_years else unit):
            doubt = "holds numbers that are in no known form of date"
    elif unit and (bracket := re.search(r"[(\[].*", _without_origin(name))):
        is_known = own_unit and not re.search(rf"\d\W*{_UNIT}", bracket[0])
        doubt = None if is_known else "names a unit that is not known"
    if doubt:
        warn(
            f"{sheet.header}: {name} {doubt}, so 1 is taken to be one "
            f"{own_unit or unit or 'unit of time in the model'}. If that is right, name the column "
            f"{own_unit or 't'}. If not, name it after its unit, such as year, and give time_unit; "
            "or convert the times."
        )
    return values * (_DAYS_IN[own_unit] / _DAYS_IN[unit] if unit and own_unit else 1)


def _times(sheet: Sheet, column: int, unit: str | None) -> Floats:
    name, own_unit = sheet.names[column] or "the first column", _unit_named(sheet.names[column])
    if not _holds_dates(sheet, column, unit):
        return _plain_times(sheet, column, unit)
    if unit is None:
        raise ValueError(
            f"{sheet.place(0)}: the times in {name} look like dates, such as "
            f"{_checks.brief(sheet.texts(column)[0])}. {sheet.how_to_give_the_unit}"
        )
    try:
        if sheet.holds_numbers(column):
            times = dates.from_coded(sheet.numbers(column), unit, own_unit)
        else:
            times = dates.from_written(sheet.texts(column), unit, own_unit)
    except dates.CellError as error:
        problem = str(error).format(_checks.brief(sheet.texts(column)[error.row]))
        raise ValueError(f"{sheet.place(error.row)}: {name} {problem}.") from None
    return times - times.max()


def _check_times(sheet: Sheet, column: int, times: Floats) -> None:
    def shown(row: int) -> str:
        return sheet.texts(column)[row].strip()

    newest_first = times[0] > times[-1]
    gaps = np.diff(times) * (-1 if newest_first else 1)
    for at in np.flatnonzero(gaps < 0)[:1]:
        raise ValueError(
            f"{sheet.place(at + 1)}: the times must be in order, "
            f"got {shown(at + 1)} after {shown(at)}."
        )
    for at in np.flatnonzero((gaps[1:] == 0) & (gaps[:-1] == 0))[:1]:
        raise ValueError(
            f"{sheet.place(at + 2)}: a time may stand twice, for a jump, but {shown(at)} stands "
            "three times."
        )
    first, last = (-1, 0) if newest_first else (0, -1)
    if times[0] == times[-1] or (times[first] < 0 and abs(times[last]) > -1e-9 * times[first]):
        raise ValueError(
            f"{sheet.place(last)}: the times must run up to 0, the start, or else from 0 up, "
            f"got {shown(first)} to {shown(last)}."
        )


def _check_jumps(sheet: Sheet, times: Floats, spare: Mapping[str, int]) -> None:
    """Two readings a day, or two regions, also give each time two rows."""
    rows = np.flatnonzero(np.diff(times) == 0)
    if not len(rows):
        return
    doubt = "every time does. Keep one series, with a time for each row"
    doubted = rows[:1].tolist() if 2 * len(rows) == len(times) else []
    for name, column in spare.items():
        if names_time(name) or names_calendar(name):
            cells = [cell.strip() for cell in sheet.texts(column)]
            if apart := [r for r in rows if len({cells[r], cells[r + 1]} - {"", "nan", "NaT"}) > 1]:
                doubted, doubt = apart, f"{name} differs. Put the whole time in one column, named t"
    if doubted:
        warn(
            f"{sheet.place(doubted[0] + 1)}: a time that stands twice is read as a jump, "
            f"but {doubt}."
        )


def _levels(sheet: Sheet, column: int) -> Floats:
    values = sheet.numbers(column)
    if values.min(initial=0) < 0 and may_be_signed(sheet.names[column]):
        return values
    # A run's own output may dip below zero by as much as its error.
    for row in np.flatnonzero(values < -1e-6 * values.max(initial=0))[:1]:
        raise ValueError(
            f"{sheet.place(row)}: {sheet.names[column]} must not be negative, got {values[row]:g}."
        )
    return np.maximum(values, 0)


def _oldest_first(times: Floats, levels: list[Floats]) -> Any:
    """The order of the rows."""
    if times[0] < times[-1]:
        return slice(None)
    # Reversing swaps the two rows of a jump, and sorting does not: take the smoother reading.
    rows = np.arange(len(times))[::-1]
    jumps, swapped = np.flatnonzero(np.diff(times[rows]) == 0), rows.copy()
    swapped[jumps], swapped[jumps + 1] = rows[jumps + 1], rows[jumps]
    return min(
        rows, swapped, key=lambda order: sum(np.abs(np.diff(v[order])).sum() for v in levels)
    )


def _other_columns(sheet: Sheet, time: int) -> tuple[dict[str, int], dict[str, int]]:
    """Those that must be compartments, and those that seem to be dates, remarks or row numbers."""
    kept, aside = dict[str, int](), dict[str, int]()
    for column, name in enumerate(sheet.names):
        is_unnamed, is_numeric = _UNNAMED.fullmatch(name), sheet.holds_numbers(column)
        if column == time or (is_unnamed and (column < time or not is_numeric)):
            continue
        if column < time and _ROW_NUMBERS.fullmatch(name):
            cells = [cell.strip() for cell in sheet.texts(column)]
            if all(cell.isdecimal() and len(cell) < 12 for cell in cells):
                if set(np.diff(list(map(int, cells))).tolist()) not in ({1}, {-1}):
                    aside[name] = column
                continue
        is_spare = names_calendar(name) or _REMARKS.fullmatch(name) or not is_numeric
        if is_spare or (names_time(name) and name not in ("t", "T")):
            aside[name] = column
        elif is_unnamed or name in kept or name == sheet.names[time]:
            raise ValueError(
                f"{sheet.header}: column {column + 1} needs a name of its own, got {name!r}."
            )
        else:
            kept[name] = column
    return kept, aside


def read_sheet(sheet: Sheet, unit: str | None = None) -> HistoryTable:
    """`unit` is the model's unit of time, if it is known."""
    with np.errstate(over="ignore", invalid="ignore"):
        time = _time_column(sheet, unit)
        kept, spare = _other_columns(sheet, time)
        times = _times(sheet, time, unit)
        levels = {name: _levels(sheet, column) for name, column in kept.items()}
        _check_times(sheet, time, times)
        _check_jumps(sheet, times, spare)
        order, earliest = _oldest_first(times, list(levels.values())), int(times.argmin())
        times = times[order] - times.max()
    aside: dict[str, Any] = {}
    for name, column in spare.items():
        try:
            aside[name] = times, _levels(sheet, column)[order]
        except ValueError as error:
            aside[name] = str(error)
    table = HistoryTable({name: (times.copy(), values[order]) for name, values in levels.items()})
    table.origin = Origin(sheet.header, sheet.place(earliest), aside)
    return table


def advice_on(column: str) -> str:
    """What to do about a column of numbers that is no compartment."""
    remove = f"delete the column, or in Python write del history[{column!r}]"
    if re.fullmatch(r"(?i)n|total|sum|pop(ulation)?", column):
        return f"The total follows from the compartments, so {remove}."
    if re.search(r"(?i)case|incid|new|report|death", column):
        return (
            "A compartment is the number in a state at each time, not a count of new events. "
            f"If this is one, give it that name; if not, {remove}."
        )
    return f"If it is one of these, give it that name; if not, {remove}."
