"""Numbers as spreadsheets in any locale write them."""

import math
import re
from collections.abc import Iterable

from .. import _checks

_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-"))
_NUMBER = re.compile(r"([+-]?) ?([0-9.,][0-9.,'\u2019 ]*)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,'\u2019 ])[0-9]{3}(\1[0-9]{3})*")
_OTHER = {".": ",", ",": "."}


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.translate(_SIGNS)) is not None


class Numerals:
    """Reads a file's cells by the decimal mark that they show, taken together."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        self._decimal: str | None = None
        self._groups = False  # some cell surely has thousands separators
        for cell in cells:
            match = _NUMBER.fullmatch(cell.translate(_SIGNS))
            marks = [mark for mark in match[2] if mark in _OTHER] if match else []
            if match and len(marks) > 1:
                self._groups = True
                self._decimal = self._decimal or (
                    marks[-1] if marks[0] != marks[-1] else _OTHER[marks[0]]
                )
            elif match and marks and (match[3] or not _GROUPED.fullmatch(match[2])):
                self._decimal = self._decimal or marks[0]
        if self._decimal is None and delimiter != ";":
            self._decimal = "."

    def read(self, cell: str) -> float:
        """Raises ValueError with the rest of a sentence that starts with the cell's place."""
        match, shown = _NUMBER.fullmatch(cell.translate(_SIGNS)), _checks.brief(cell)
        if not match:
            raise ValueError(
                f"must be a number, got {shown}"
                if cell
                else "is empty; fill it in or delete the row"
            )
        sign, digits, exponent = match.groups("")
        whole, _, fraction = digits.partition(self._decimal or "\0")
        if grouped := _GROUPED.fullmatch(whole):
            if grouped[1] in _OTHER and not self._groups:
                raise ValueError(
                    f"is ambiguous: {shown} could have a decimal mark or a "
                    "thousands separator. Save the "
                    "file without thousands separators, and with more or fewer than three decimals"
                )
            whole = whole.replace(grouped[1], "")
        if not (whole + fraction).isdigit():
            raise ValueError(
                f"must be a number with {self._decimal or '.'!r} as its decimal "
                f"mark, like the others, got {shown}"
            )
        value = float(f"{sign}{whole}.{fraction}{exponent}")
        if not math.isfinite(value):
            raise ValueError(f"must be finite, got {shown}")
        return value
