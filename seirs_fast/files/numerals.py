"""Numbers as spreadsheets in any locale write them."""

import contextlib
import functools
import math
import re
from collections.abc import Sequence

import numpy as np

from .. import _checks
from .._checks import Floats
from ..histories.dates import CellError

_MINUSES = "\u2212\u2010\u2011\u2012\u2013\u2014"
_NUMBER = re.compile(r"([+-]?) ?([0-9.,][0-9.,'\u2019 ]*)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,'\u2019 ])[0-9]{3}(\1[0-9]{3})*")
# These search a column, which has a cell on each line. 1.250 alone proves nothing.
_TELLING = re.compile(
    r"^(?![ '+-]*[1-9][0-9]{0,2}[.,][0-9]{3} *$)[ '\u2019+0-9-]*[.,][ '\u2019.,0-9eE+-]*$", re.M
)
_TWO_MARKS = re.compile(r"[.,][0-9]{3}[.,][0-9]")
_WHOLE = re.compile(r"^ *[1-9][0-9]+ *$", re.M)
_PADDED = re.compile(r"[.,][0-9]{2}0 *$", re.M)
_PLAIN = b"0123456789.+-eE \n"
_OTHER = {".": ",", ",": "."}


def _with_plain_signs(text: str) -> str:
    for minus in "" if text.isascii() else _MINUSES:
        text = text.replace(minus, "-")
    return text


def _parts(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(_with_plain_signs(cell.strip().lstrip("'")))


def looks_numeric(cell: str) -> bool:
    return _parts(cell) is not None


def _ambiguous(cell: str) -> str:
    return (
        f"is ambiguous: {cell.strip()!r} can be read two ways, with a decimal mark or a thousands "
        "separator. Save the file without thousands separators, and with more or fewer than three "
        "decimals"
    )


class Numerals:
    """Reads a file's cells by the decimal mark that they show, taken together."""

    def __init__(self, columns: Sequence[Sequence[str]]) -> None:
        self._texts = [_with_plain_signs("\n".join(cells)) for cells in columns]
        self._decimal: str | None = None
        for text in self._texts:
            if ("." in text or "," in text) and (telling := _TELLING.search(text)):
                marks = [mark for mark in telling[0] if mark in _OTHER]
                repeats = len(marks) > 1 and marks[0] == marks[-1]
                self._decimal = _OTHER[marks[0]] if repeats else marks[-1]
                break

    @functools.cached_property
    def _groups(self) -> bool:
        """Whether some cell surely has thousands separators."""
        return any(map(_TWO_MARKS.search, self._texts))

    def read(self, cells: Sequence[str]) -> Floats:
        """A column. Raises CellError."""
        text = "\n".join(cells)
        # Whatever writes 880 would write 1.2, not 1.200, unless that is a thousand two hundred.
        padded = (
            self._decimal
            and self._decimal in text
            and not _TELLING.search(text)
            and _PADDED.search(text)
        )
        if padded and _WHOLE.search(text):
            row = text.count("\n", 0, padded.start())
            raise CellError(_ambiguous(cells[row]), row)
        if (values := self._all_at_once(cells, text)) is None:
            values = np.empty(len(cells))
            for row, cell in enumerate(cells):
                try:
                    values[row] = self._one(cell)
                except ValueError as error:
                    raise CellError(str(error), row) from None
        return values

    def _all_at_once(self, cells: Sequence[str], given: str) -> Floats | None:
        """None if each cell needs a look."""
        text, decimal = _with_plain_signs(given), self._decimal
        if decimal is None and ("." in text or "," in text):
            return None
        if decimal and (other := _OTHER[decimal]) in text:
            cell = rf" *[+-]?([1-9]\d{{0,2}}(\{other}\d{{3}})+|\d+)(\{decimal}\d+)? *"
            if not self._groups or re.search(f"^(?!{cell}$)", text, re.MULTILINE):
                return None
            text = text.replace(other, "")
        text = text.replace(",", ".")
        if text.isascii() and not text.encode().translate(None, _PLAIN):
            with contextlib.suppress(ValueError):
                values = np.array(cells if text == given else text.split("\n"), float)
                if len(values) == len(cells) and np.isfinite(values).all():
                    return values
        return None

    def _one(self, cell: str) -> float:
        if not (match := _parts(cell)):
            raise ValueError(
                f"must be a number, got {_checks.brief(cell.strip())}"
                if cell.strip()
                else "is empty. Fill it in, or delete the row; or the column, if not needed"
            )
        sign, digits, exponent = match.groups("")
        whole, _, fraction = digits.partition(self._decimal or "\0")
        if grouped := _GROUPED.fullmatch(whole):
            if grouped[1] in _OTHER and not self._groups:
                raise ValueError(_ambiguous(match[0]))
            whole = whole.replace(grouped[1], "")
        if not (whole + fraction).isdigit():
            raise ValueError(
                f"must be a number with {self._decimal or '.'!r} as its decimal "
                f"mark, like the others, got {_checks.brief(match[0])}"
            )
        value = float(f"{sign}{whole}.{fraction}{exponent}")
        if not math.isfinite(value):
            raise ValueError(f"must be finite, got {_checks.brief(match[0])}")
        return value
