"""Read text as people save it, and write files whole or not at all."""

import codecs
import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from .. import _checks

# UTF-32's marks come first, since one of them begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"path must be a string or a Path, got {_checks.brief(path)}.")
    return Path(os.path.expanduser(path))


def read_text(path: Path, limit: int) -> str:
    with path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit >> 20} MB.")
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and data[:200].count(0) > len(data[:200]) / 4:
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    # Code pages agree on digits and separators. A name that one misreads is refused as unknown.
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        with contextlib.suppress(UnicodeError):
            text = data.decode(encoding).replace("\ufeff", "").rstrip("\0\x1a")
            if "\0" not in text:
                return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError(
        f"{path} is not a text file, or it is cut short. From a spreadsheet, save it as CSV."
    )


def _open_beside(target: Path, shown: Path) -> tuple[IO[bytes], Path]:
    temporary = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise PermissionError(13, "it is a folder or is read-only")
        return temporary.open("xb"), temporary
    except OSError as error:
        raise type(error)(f"Cannot write {shown}: {error.strerror}.") from None


def check_writable(path: Path) -> None:
    file, temporary = _open_beside(path.resolve(), path)
    file.close()
    temporary.unlink()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete. A failure leaves the old one."""
    target = path.resolve()
    file, temporary = _open_beside(target, path)
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
