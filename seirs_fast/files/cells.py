"""Find a text table's header, and cut its rows into cells."""

import contextlib
import csv
import itertools
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import _checks, _limits
from .._errors import warn
from ..histories.dates import is_written_date
from ..histories.sheets import names_calendar, names_free_text, names_time
from .disk import read_text
from .numerals import looks_numeric

_DELIMITERS = "\t;,| "
_LINES_BEFORE_THE_HEADER = 200
_LINES_IN_A_CELL = 20
# A spreadsheet's errors, such as #N/A, also start with this sign.
_COMMENT = re.compile(r"\s*(%|#(?!([^\s,;|a-z0-9.-][^\s,;|a-z]+|#+)[\s,;|]+[-+\d#]))")
_COMMENTED_HEADER = re.compile(r"^\s*(#+|%+)\s*(?=[\w\"])")
# Normalising would make 103 of ten cubed, and 1201 of 120 with a footnote.
_RAISED_DIGIT = re.compile(r"(?<=[0-9])(?=[\u00b2\u00b3\u00b9\u2070\u2074-\u2079])")
_THOUSANDS = re.compile(r"[1-9]\d{0,2} \d{3}(\.\d+)?")


class Cells(NamedTuple):
    header_line: int
    names: list[str]
    lines: list[int]  # the number of each row's line
    columns: list[Sequence[str]]


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter) if delimiter != " " else line.split()
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _trimmed(line: str, delimiter: str) -> list[str]:
    # A leading apostrophe tells a spreadsheet that the cell is text.
    cells = [cell.strip().removeprefix("'") for cell in _split(line, delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _names(line: str, delimiter: str, row: str) -> list[str]:
    """Between spaces, brackets belong to the name before them, if the columns need that."""
    cells, names = _trimmed(line, delimiter), list[str]()
    if delimiter != " " or len(cells) <= (width := max(len(_trimmed(row, d)) for d in _DELIMITERS)):
        return cells
    for cell in cells:
        is_open = names and re.search(r" [(\[][^)\]]*$", names[-1])
        if is_open or (0 < len(names) < width and cell.startswith(("(", "["))):
            names[-1] += " " + cell
        else:
            names.append(cell)
    return names


def _count_values(cells: list[str]) -> int:
    return sum(looks_numeric(cell) or is_written_date(cell) for cell in cells)


def _is_delimited(header: str, row: str) -> bool:
    """Whether something other than spaces cuts both into as many cells."""
    return any(
        len(_trimmed(header, other)) == len(cells := _trimmed(row, other))
        and _count_values(cells) >= 2
        for other in _DELIMITERS.strip(" ")
    )


def _find_header(lines: list[str]) -> tuple[int, list[str], str] | None:
    """Its position, its names, and the delimiter of the rows below it."""
    candidate = None
    for at, line in enumerate(lines[:_LINES_BEFORE_THE_HEADER]):
        below = lines[at + 1 : at + _LINES_BEFORE_THE_HEADER]
        next_line = next(itertools.filterfalse(_COMMENT.match, below), "")
        bare = _COMMENTED_HEADER.sub("", line)
        for delimiter in _DELIMITERS:
            names, row = _names(bare, delimiter, next_line), _trimmed(next_line, delimiter)
            if len(names) < 2:
                continue
            if delimiter == " " and len(names) > len(row) and _is_delimited(bare, next_line):
                continue  # the spaces are inside a name, such as "day of year"
            is_timed, has_values = any(map(names_time, names)), _count_values(row) >= 2
            # A title may well hold the word "day", so this must look like a header in every way.
            is_dated = not _count_values(names) and (
                any(map(names_calendar, names))
                or (len(row) == len(names) and any(map(is_written_date, row)))
            )
            is_second = candidate and (candidate[0], len(candidate[1])) == (at - 1, len(names))
            if has_values and (is_timed or (is_dated and not is_second)):
                return at, names, delimiter
            if not (is_timed or is_dated):
                continue
            # A header that is a comment is typed by hand, whatever delimits the rows.
            for other in _DELIMITERS if bare != line else "":
                if _count_values(_trimmed(next_line, other)) == len(names):
                    return at, names, other
            candidate = candidate or (at, names, delimiter)
    return candidate  # its rows will say what is wrong with them


def _join_broken_cells(rows: list[str], numbers: list[int], delimiter: str) -> None:
    """A remark in quotes may go on over lines. A stray quote must not swallow rows of numbers."""
    unpaired = [at for at, row in enumerate(rows) if row.count('"') % 2]
    for first, last in reversed(list(zip(unpaired[::2], unpaired[1::2], strict=False))):
        inside = [*rows[first + 1 : last], rows[last].partition('"')[0]]
        if last - first < _LINES_IN_A_CELL and not any(
            _count_values(_split(row, delimiter)) > 1 for row in inside
        ):
            rows[first : last + 1] = [" ".join(rows[first : last + 1])]
            del numbers[first + 1 : last + 1]


def _columns(rows: list[str], numbers: list[int], delimiter: str) -> list[Sequence[str]]:
    # NumPy is much the quicker, where the rows are of one length and no space precedes a quote.
    if delimiter == " " or ' "' not in rows[0]:
        with contextlib.suppress(ValueError):
            between = delimiter.strip(" ") or None
            grid = np.loadtxt(rows, object, None, between, quotechar='"', ndmin=2)
            if len(grid) == len(rows):
                return grid.T.tolist()
    _join_broken_cells(rows, numbers, delimiter)
    return list(itertools.zip_longest(*[_split(row, delimiter) for row in rows], fillvalue=""))


def _are_row_names(cells: Sequence[str], following: Sequence[str], first_row: str) -> bool:
    """R's write.table gives them no header. They could also be times, under a short header."""
    if len(set(cells)) < len(cells):
        return False
    if not any(map(looks_numeric, cells[:_LINES_BEFORE_THE_HEADER])):
        return True
    if not all(cell.strip().isdecimal() and len(cell) < 12 for cell in cells):
        return False
    gaps = np.diff(list(map(int, cells)))
    is_quoted_alone = re.match(r'\s*"\d+"[\s,;|]+[-\d]', first_row)
    if is_quoted_alone or set(gaps.tolist()) in ({1}, {-1}):
        return True
    try:
        return bool((gaps * np.diff(np.array(following, float)) >= 0).all())
    except ValueError:
        return False


def _cut_thousands(columns: list[Sequence[str]]) -> list[str]:
    """The groups of three digits, wherever two columns may be one of numbers such as 9,990."""
    groups: list[str] = []
    for pair in itertools.pairwise(columns):
        if all(_THOUSANDS.fullmatch(" ".join(cells)) for cells in zip(*pair, strict=True)):
            groups += pair[1]
    return groups


def _are_unlike_times(cells: Sequence[str], may_be_thousands: bool) -> bool:
    """Whether they are uneven numbers with 0 at neither end. If in doubt, they must rise too."""
    try:
        values = np.array(cells, float)
    except ValueError:
        return False
    with np.errstate(all="ignore"):
        gaps = np.diff(values)
        is_even = np.allclose(gaps, gaps[0], rtol=0.01) and (gaps[0] > 0 or not may_be_thousands)
        return bool(values[[0, -1]].all() and not is_even)


def read_cells(path: Path) -> Cells:
    text = read_text(path, _limits.TABLE_BYTES)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", _RAISED_DIGIT.sub("^", text.replace("\u200b", "")))
    lines, blank = text.split("\n"), _DELIMITERS + '"'
    numbers = [number for number, line in enumerate(lines, 1) if line.strip(blank)]
    top = [lines[number - 1] for number in numbers[: 2 * _LINES_BEFORE_THE_HEADER]]
    if not (header := _find_header(top)):
        where, got = (
            (f", line {numbers[0]}", _checks.brief(top[0])) if top else ("", "an empty file")
        )
        raise ValueError(
            f"{path}{where}: a history table needs a header with the column t (or time, day, "
            f"week or date) and the compartments, got {got}."
        )
    at, names, delimiter = header
    header_line, numbers = numbers[at], numbers[at + 1 :]
    if "#" in text or "%" in text:
        numbers = [number for number in numbers if not _COMMENT.match(lines[number - 1])]
    rows = [lines[number - 1] for number in numbers]
    columns = _columns(rows, numbers, delimiter) if rows else []
    if len(rows) < 2:
        raise ValueError(
            f"{path}, line {header_line}: the table needs at least two rows below its header, "
            f"got {len(rows)}."
        )
    while len(columns) > len(names) and not "".join(columns[-1]).strip():
        columns.pop()
    is_one_longer = len(columns) == len(names) + 1 and all(map(str.strip, columns[-1]))
    if is_one_longer and _are_row_names(columns[0], columns[1], rows[0]):
        is_bare = looks_numeric(columns[0][0]) and not rows[0].lstrip().startswith('"')
        is_timed = names_time(names[0]) or names_calendar(names[0])
        groups = _cut_thousands(columns[1:]) if is_bare and delimiter in ", " else []
        if any(group.startswith("0") for group in groups):  # which no number of its own does
            raise ValueError(
                f"{path}, line {numbers[0]}: the rows have one cell more than the header, which "
                "seems to come from a thousands separator. Save the file without those, or name "
                "every column."
            )
        if is_bare and is_timed and _are_unlike_times(columns[1], bool(groups)):
            warn(
                f"{path}, line {header_line}: the rows have one cell more than the header, so the "
                f"first is taken for a row name and the second for {names[0]}. Name every column"
                f"{', and use no thousands separators' * bool(groups)}."
            )
        names = ["", *names]
    for row, number in zip(rows, numbers, strict=True) if len(columns) > len(names) else ():
        if (count := len(_trimmed(row, delimiter))) > len(names):
            raise ValueError(
                f"{path}, line {number}: the row has {count} cells, but the header has "
                f"{len(names)}. With decimal commas, separate the cells by semicolons."
            )
    spare = names[len(columns) :] if delimiter == " " else []
    if not (all(map(names_free_text, spare)) or spare[0].startswith(tuple("([#%"))):
        warn(
            f"{path}, line {header_line}: the header has {len(names)} names, but the rows have "
            f"{len(columns)} cells, so {' '.join(spare)} is taken to have none. Put a name that "
            "holds a space in quotes."
        )
    columns += [[""] * len(rows)] * (len(names) - len(columns))
    return Cells(header_line, names, numbers, columns[: len(names)])
