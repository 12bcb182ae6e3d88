"""Compiled code on disk, and the process that puts it there.

An entry's name holds the key of its source and the digest of its bytes, so a damaged one is never
loaded. `building` runs this file as a script, which therefore imports nothing from the package.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

MOST_BYTES = 1 << 25
# Several times what the largest model takes.
_PATIENCE_SECONDS = 120
_POLL_SECONDS = 0.02
_ABANDONED_SECONDS = 3600


def folder() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME", "")
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(chosen if os.path.isabs(chosen) else os.path.expanduser(usual), "seirs_fast")


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def check_private(place: Path) -> None:
    """Whoever can write there can run code as this user."""
    if not place.is_absolute():
        raise OSError("there is no home folder")
    if place.exists() and not _is_private(place.stat()):
        raise PermissionError(f"others can write to {place}")


def _name(key: str, content: bytes) -> str:
    return f"{key}-{hashlib.sha256(content).hexdigest()[:32]}.so"


def find(place: Path, key: str) -> Path | None:
    """A sound entry. Damaged ones are removed."""
    check_private(place)
    for path in place.glob(f"{key}-*.so"):
        with contextlib.suppress(OSError):  # another process may be pruning
            is_ours = path.is_file() and _is_private(path.lstat())
            if is_ours and path.name == _name(key, path.read_bytes()):
                with contextlib.suppress(OSError):  # a read-only cache still serves
                    os.utime(path)
                return path
            path.unlink()
    return None


def prune(place: Path) -> None:
    """Drop the entries that were used longest ago, and what killed builds left."""
    entries = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):
            status = path.stat()
            if path.suffix == ".so":
                entries.append((status.st_mtime, status.st_size, path))
            elif path.suffix == ".build" and time.time() - status.st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(path)
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _wait(is_done: Callable[[], bool], lifeline: int) -> None:
    """The lifeline is a pipe from the process that wants the code. Any news on it ends the work."""
    deadline, news = time.monotonic() + _PATIENCE_SECONDS, select.poll()
    news.register(lifeline, select.POLLIN)
    while not is_done():
        if news.poll(1000 * _POLL_SECONDS):
            sys.exit("the code is no longer wanted")
        if time.monotonic() > deadline:
            sys.exit(f"the compiler took over {_PATIENCE_SECONDS} seconds")


def _takes_turn(lock: int) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # without locks, processes only repeat one another's work
        return not isinstance(error, BlockingIOError)
    return True


def _compile(command: list[str], work: Path, lifeline: int) -> None:
    with open(work / "log", "wb") as log:
        compiler = subprocess.Popen(
            [*command, "code.c", "-o", "code.so", "-lm"],
            cwd=work,
            env={**os.environ, "TMPDIR": str(work)},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            process_group=0,
        )
    try:
        _wait(lambda: compiler.poll() is not None, lifeline)
    finally:
        if compiler.poll() is None:
            os.killpg(compiler.pid, signal.SIGKILL)
            compiler.wait()
    if compiler.returncode:
        said = " ".join((work / "log").read_text(errors="replace").split())[:300]
        sys.exit(f"the compiler failed with status {compiler.returncode}. {said}")


def _build(place: Path, key: str, source: str, command: list[str], lifeline: int) -> None:
    os.umask(0o077)
    check_private(place)
    place.mkdir(parents=True, exist_ok=True)
    # Workers that all want the same code leave it to the first. Keys share sixteen locks.
    lock = os.open(place / f"{key[0]}.lock", os.O_RDWR | os.O_CREAT, 0o600)
    _wait(lambda: _takes_turn(lock), lifeline)
    if find(place, key):
        return
    with tempfile.TemporaryDirectory(".build", dir=place) as name:
        work = Path(name)
        (work / "code.c").write_text(source)
        _compile(command, work, lifeline)
        (work / "code.so").replace(place / _name(key, (work / "code.so").read_bytes()))
    prune(place)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("the build was stopped"))
    order = json.loads(sys.stdin.readline())
    try:
        _build(Path(order.pop("place")), **order)
    except OSError as error:
        sys.exit(str(error))
