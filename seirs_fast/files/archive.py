"""A record of plain data and arrays as a .npz file, without pickle."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._resources import memory_bytes
from .._version import VERSION
from .disk import replacing

FORMAT_VERSION = 1
_MANIFEST = "manifest"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    NotImplementedError,
    RuntimeError,
    OSError,
    MemoryError,
    OverflowError,
    SyntaxError,
)


def write_archive(path: Path, record: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(value: Any, name: str) -> Any:
        if isinstance(value, dict):
            return {
                key: set_aside(item, f"{name}.{key}".lstrip(".")) for key, item in value.items()
            }
        if isinstance(value, np.ndarray):
            arrays[name] = value
            return {"$array": name}
        return value

    manifest = {
        "format_version": FORMAT_VERSION,
        "package_version": VERSION,
        **set_aside(record, ""),
    }
    arrays[_MANIFEST] = np.array(json.dumps(manifest))
    with replacing(path) as file:
        np.savez(file, **arrays)


def damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated or damaged, or is not a saved result "
        f"({str(error).rstrip('.') or type(error).__name__})."
    )


def read_archive(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            archive: Any = np.lib.npyio.NpzFile(file, allow_pickle=False)
            size = sum(entry.file_size for entry in archive.zip.infolist())
            if size > memory_bytes():
                raise MemoryError(f"it holds {size / 1e9:,.1f} GB, more than fits in memory")
            text = str(archive[_MANIFEST])
            manifest = json.loads(text)
            version = _checks.integer("format_version", manifest["format_version"], 1, 2**31)
            if version <= FORMAT_VERSION:
                return json.loads(
                    text,
                    object_hook=lambda entry: (
                        archive[entry["$array"]] if "$array" in entry else entry
                    ),
                )
        except _DAMAGE as error:
            raise damaged(path, error) from None
    raise ValueError(
        f"{path} has format version {version}, from the newer seirs_fast "
        f"{manifest.get('package_version')}. "
        f"This is {VERSION}, which reads up to version {FORMAT_VERSION}. Upgrade to open it."
    )
