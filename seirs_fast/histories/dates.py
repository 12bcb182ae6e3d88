"""A column of dates, in words or as numbers, as times in the model's unit."""

import contextlib
import datetime as dt
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Floats
from .._errors import warn

DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_YEARS = range(1600, 2200)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WRITTEN = re.compile(
    rf"\d{{1,4}}([-/.]) ?\d\d?\1 ?\d{{1,4}}([ T,].*)?|\d{{4}}([-/_ ]?[WM]|[-/_])\d\d?|\d\d?/\d{{4}}"
    rf"|([a-z]+,? )?(\d{{1,4}}[-/. ]*)?{_MONTH}[-/., ]*\d.*",
    re.IGNORECASE,
)
_WEEK_OR_MONTH = re.compile(r"(\d{4})([-/_ ]?[WM]|[-/_]|)(\d\d?)", re.IGNORECASE)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_NAMED_MONTHS = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %Y", "%m %Y")
_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
# By the number of digits. A spreadsheet drops a leading zero.
_PACKED = {
    7: ("%d%m%Y", "%m%d%Y"),
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
# Spreadsheets count days from 1900, Stata from 1960 and R from 1970. Clocks count seconds.
_DAY_COUNTS = (10_000, 80_000)
_SECOND_COUNTS = (3e8, 4.2e9)
# Where the last digits of a code start again: (their base, the last values before they do).
_ROLLOVERS = ((10, (4,)), (100, (12, 28, 29, 30, 31, 52, 53)), (1000, (365, 366)))
# A calendar's counts start again: for each unit, (the first value, the last).
_ROUNDS = {
    "hour": [(0, 23)],
    "day": [(1, 31), (1, 366)],
    "week": [(1, 53)],
    "month": [(1, 12)],
    "year": [(0, 99)],
}
# Rows in order are believed to lie up to so many years apart.
_LIFETIME = 60
_SHORT_ENDS = re.compile(rf"(?i)\d\d {_MONTH} \d\d")
_PLAINLY = "Write them as year-month-day, such as 2020-03-01"

Moments = list[dt.datetime]


class CellError(ValueError):
    """The rest of a sentence that starts with the column's name, and the row that it is about."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def read_time_unit(value: Any) -> str | None:
    if value is None:
        return None
    unit = value.lower().removesuffix("s") if isinstance(value, str) else value
    _checks.known_names("time_unit", "unit", [unit], DAYS_IN)
    return unit


def is_written_date(cell: str) -> bool:
    return _WRITTEN.fullmatch(cell.strip()) is not None


def _packed(number: float, form: str) -> dt.datetime:
    moment = dt.datetime.strptime(f"{number:08.0f}", form)
    if moment.year not in _YEARS or float(moment.strftime(form)) != number:
        raise ValueError(number)
    return moment


def _packed_forms(values: Floats) -> list[str]:
    """Those that fit both ends of the column."""
    forms: list[str] = []
    if values.min() >= 1e9 and values.max() < 1.9e9:  # Unix seconds, not hours before 1900
        return forms
    for form in _PACKED.get(len(f"{values.max():.0f}"), ()):
        with contextlib.suppress(ValueError):
            _packed(values[0], form), _packed(values[-1], form)
            forms.append(form)
    return forms


def _are_weeks_or_months(values: Floats) -> bool:
    years, parts = np.divmod(values, 100)
    return bool(((years >= 1800) & (years < _YEARS.stop) & np.isin(parts, range(1, 54))).all())


def are_years(values: Floats) -> bool:
    return _lie_in(values, (_YEARS.start, _YEARS.stop))


def are_dotted_weeks(values: Floats) -> bool:
    """Or months: 2020.08, 2020.09, 2020.10"""
    codes = (values * 100).round()
    return bool(
        np.abs(values * 100 - codes).max() < 0.02  # single precision is no closer
        and _are_weeks_or_months(codes)
        and (codes % 10).any()
        and (np.diff(np.unique(codes)) < 10).any()
    )


def _could_be_days(codes: list[tuple[int, int]]) -> bool:
    """Whether 200315, week 15 of 2003, could also be 15 March 2020."""
    return 12 < max(part for _, part in codes) <= 31 and all(1 <= y % 100 <= 12 for y, _ in codes)


def _lie_in(values: Floats, ends: tuple[float, float]) -> bool:
    return bool(ends[0] <= values.min() and values.max() <= ends[1])


def _rolls_over(values: Floats) -> bool:
    """Whether the gaps are even, but for where a week, month or year ends: 1229, 1230, 1231, 101"""
    if len(values) < 3 or values.min() < 100:
        return False
    for scale in (1, 100):  # 2019.52 is a week too
        codes = np.sort(values) * scale
        if np.abs(codes - codes.round()).max() > 1e-6:
            continue
        codes = codes.round()
        gaps = np.diff(codes)
        step, odd = gaps.min(), gaps > gaps.min()
        for base, lasts in _ROLLOVERS if odd.any() and step in (1, 7) else ():
            parts = codes % base
            skipped = parts[:-1][odd] + step - parts[1:][odd]
            if parts.min() >= 1 and parts.max() <= max(lasts) and np.isin(skipped, lasts).all():
                return True
    return False


def restart_in(values: Floats, unit: str | None) -> int | None:
    """The row at which a rising count starts again, as week 1 does after week 52."""
    falls = np.flatnonzero(np.diff(values) < 0)
    for first, last in _ROUNDS.get(unit or "", ()) if len(falls) == 1 else ():
        fall = values[falls[0]] - values[falls[0] + 1]
        # Going on round the end is then by far the shorter way.
        if _lie_in(values, (first, last)) and fall >= 0.75 * (last - first + 1):
            return int(falls[0]) + 1
    return None


def are_coded_dates(values: Floats, said_so: bool) -> bool:
    """Whether numbers stand for dates. A count of days shows no sign of it, unless `said_so`."""
    return bool(
        values.min() >= _SECOND_COUNTS[0]
        or (values.min() > 0 and _packed_forms(values))
        or _are_weeks_or_months(values)
        or _rolls_over(values)
        or (said_so and _lie_in(values, _DAY_COUNTS))
    )


def _days(moments: Moments) -> Floats:
    day = dt.timedelta(1)
    return np.array([(moment - moments[-1]) / day for moment in moments])


def _in_unit(moments: Moments, unit: str) -> Floats:
    # Months differ in length, but monthly rows are meant to be one month apart.
    if unit in ("month", "year") and len({(m.day, m.time()) for m in moments}) == 1:
        months = np.array([12.0 * m.year + m.month for m in moments])
        return (months - months[-1]) / (12 if unit == "year" else 1)
    return _days(moments) / DAYS_IN[unit]


def _readings(cells: Sequence[Any], parsers: Sequence[Callable[[Any], Any]]) -> list[Moments]:
    """The different ways to read every cell."""
    found: list[Moments] = []
    furthest = 0
    for parse in parsers:
        moments: Moments = []
        try:
            moments.extend(map(parse, cells))
        except (ValueError, OverflowError):
            furthest = max(furthest, len(moments))
        else:
            found += [moments] * (moments not in found)
    if not found:
        raise CellError(f"must be a date like the others, got {{}}. {_PLAINLY}", furthest)
    return found


def _only(readings: list[Moments]) -> Moments:
    for other in readings[1:]:
        row = next(
            i for i, pair in enumerate(zip(readings[0], other, strict=True)) if len({*pair}) > 1
        )
        raise CellError(
            f"is ambiguous: {{}} could be {readings[0][row]:%d %B %Y} or {other[row]:%d %B %Y}, "
            f"since day and month, or year, could be swapped. {_PLAINLY}",
            row,
        )
    return readings[0]


def _iso_week(code: tuple[int, int]) -> dt.datetime:
    return dt.datetime.fromisocalendar(*code, 1)


def _mmwr_week(code: tuple[int, int]) -> dt.datetime:
    """The CDC's weeks start on Sunday, and belong to the year that holds their Wednesday."""
    first = dt.datetime(code[0], 1, 1)
    wednesday = first + dt.timedelta((2 - first.weekday()) % 7 + 7 * (code[1] - 1))
    if wednesday.year != code[0]:
        raise ValueError(code)
    return wednesday


def _weeks_or_months(codes: list[tuple[int, int]], kind: str | None) -> Moments:
    if kind is None and max(part for _, part in codes) > 12:
        kind = "week"
    elif kind is None and not any(part == 12 and (year + 1, 1) in codes for year, part in codes):
        raise CellError(
            "is ambiguous: {} looks like a date, but could be a week or a month of its year. "
            "Name the column week or month"
        )
    if kind != "week":
        return _readings(codes, [lambda code: dt.datetime(code[0], code[1], 1)])[0]
    # The two calendars give a 53rd week to different years.
    readings = _readings(codes, [_iso_week, _mmwr_week])
    even = [moments for moments in readings if np.ptp(np.diff(_days(moments))) == 0]
    if not even and not np.array_equal(_days(readings[0]), _days(readings[-1])):
        raise CellError(f"is ambiguous: weeks such as {{}} could be ISO's or the CDC's. {_PLAINLY}")
    return (even or readings)[0]


def _iso(cell: str) -> dt.datetime:
    if re.search(r"[ T]\d\d[.,]\d", cell):  # Python takes 10.30 for 0.3 seconds past ten
        raise ValueError(cell)
    moment = dt.datetime.fromisoformat(cell)
    return moment.astimezone(dt.UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _plain_words(cell: str) -> str:
    """'Sun, 1st March 2020' and '01MAR2020' become '1 Mar 2020'."""
    cell = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", cell)
    cell = re.sub(f"(?i){_MONTH}", r" \1 ", cell)
    return re.sub(r"[-/., ]+", " ", cell).strip()


def _parse(cell: str, form: str) -> dt.datetime:
    return dt.datetime.strptime(cell, form)


def _are_in_order(moments: Moments) -> bool:
    return moments in (sorted(moments), sorted(moments, reverse=True))


def _in_one_era(moments: Moments) -> Moments:
    """Python reads the years 68 and 69 a century apart. The century then starts in that gap."""
    years = np.unique([moment.year for moment in moments])
    gaps = np.diff(years, append=years[0] + 100)
    if gaps.max() < _LIFETIME and _are_in_order(moments):
        return moments
    return [m.replace(m.year - 100) if m.year > years[gaps.argmax()] else m for m in moments]


def _day_or_year_first(usual: Moments) -> Moments:
    """Spreadsheets write 20-Mar-01 day first. That stands, unless the column speaks against it."""
    try:
        other = [m.replace(2000 + m.day, day=m.year % 100) for m in usual]
    except ValueError:
        return usual
    own, others = _days(usual), _days(other)
    if {m.day for m in usual} in ({1}, {30}, {31}) or np.array_equal(own, others):
        return usual
    if np.ptp(own) <= 2 * np.ptp(others) and {m.day for m in other} != {1}:
        return usual
    if not _are_in_order(other):
        return usual
    if not _are_in_order(usual):
        return other
    warn(
        f"Dates such as {usual[0]:%d-%b-%y} are read day first, as {usual[0]:%d %B %Y}, but could "
        f"be year first, as {other[0]:%d %B %Y}. {_PLAINLY}."
    )
    return usual


def from_written(cells: Sequence[str], unit: str, kind: str | None) -> Floats:
    """Times up to 0. `kind` is the unit that the column's name gives, if any."""
    cells = [cell.strip() for cell in cells]
    if first := _WEEK_OR_MONTH.fullmatch(cells[0]):
        matches = [_WEEK_OR_MONTH.fullmatch(cell) for cell in cells]
        codes = [(int(match[1]), int(match[3])) if match else (0, 0) for match in matches]
        is_marked = kind in ("week", "month") or first[2][-1:].isalpha()
        if not is_marked and all(part == (year + 1) % 100 for year, part in codes):
            raise CellError(
                "holds seasons, such as {}. Keep the first year of each, in a column named year"
            )
        is_weekly = "W" in first[2].upper() or kind == "week" or max(p for _, p in codes) > 12
        return _in_unit(_weeks_or_months(codes, "week" if is_weekly else "month"), unit)
    with contextlib.suppress(ValueError, OverflowError):
        return _in_unit(list(map(_iso, cells)), unit)
    forms = [day + clock for day in (*_ORDERS, *_NAMED_MONTHS) for clock in _CLOCKS]
    parsers = [functools.partial(_parse, form=form) for form in forms]
    words = list(map(_plain_words, cells))
    moments = _only(_readings(words, parsers))
    if not re.search(r"\d{4}", words[0]):
        moments = _in_one_era(moments)
        moments = _day_or_year_first(moments) if _SHORT_ENDS.match(words[0]) else moments
    return _in_unit(moments, unit)


def from_coded(values: Floats, unit: str, kind: str | None) -> Floats:
    """As `from_written`, for numbers that `are_coded_dates`."""
    if forms := _packed_forms(values):
        parsers = [functools.partial(_packed, form=form) for form in forms]
        return _in_unit(_only(_readings(values.tolist(), parsers)), unit)
    if _are_weeks_or_months(values):
        codes = [divmod(int(value), 100) for value in values]
        moments = _weeks_or_months(codes, kind if kind in ("week", "month") else None)
        # 200229, 200301 would be weeks half a year apart, but are more likely days of 2020.
        if np.ptp(np.diff(_days(moments))) <= DAYS_IN["month"] or not _rolls_over(values):
            if kind not in ("week", "month") and _could_be_days(codes):
                warn(
                    f"Times such as {values[0]:.0f} are read as a year and a week, but could be "
                    f"days. If they are weeks, name the column week. If not, {_PLAINLY.lower()}."
                )
            return _in_unit(moments, unit)
    elif _lie_in(values, _SECOND_COUNTS):
        return (values - values[-1]) / 86400 / DAYS_IN[unit]
    elif _lie_in(values, _DAY_COUNTS) and not _rolls_over(values):
        return (values - values[-1]) / DAYS_IN[unit]
    raise CellError(f"looks like dates in a code that is not known, such as {{}}. {_PLAINLY}")
