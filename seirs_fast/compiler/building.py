"""Compile C in the background, and load the result. Nobody waits, and nothing outlives Python."""

import atexit
import collections
import contextlib
import ctypes
import hashlib
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import threading
from collections.abc import Callable

from . import cache
from .codegen import ENTRY, FLAGS

SWITCH = "SEIRS_FAST_COMPILE"
_LIBRARY_FLAGS = (*FLAGS, "-fPIC", "-shared", "-pipe", "-w")
# The builder hears of an exit at once, and only has to kill the compiler and tidy up.
_EXIT_SECONDS = 0.5
#: Called with the code's address, or with the reason why there is none.
Delivery = Callable[[int | str], None]
Flags = tuple[str, ...]


def is_switched_off() -> bool:
    return os.environ.get(SWITCH, "").strip().lower() in ("0", "no", "off", "false")


def find_compiler() -> list[str] | None:
    """The command in CC, or else the system's."""
    try:
        chosen = shlex.split(os.environ.get("CC", ""))
    except ValueError:
        return None
    for name, *options in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(name):
            return [os.path.abspath(path), *options]
    return None


def obstacle() -> str | None:
    """Why nothing can be compiled, as far as that shows without trying."""
    if is_switched_off():
        return f"{SWITCH} turns compiling off"
    if not find_compiler():
        return "no C compiler was found"
    if getattr(sys, "frozen", False) or not sys.executable:
        return "there is no Python executable to run the compiler from"
    place = cache.folder()
    try:
        cache.check_private(place)
        nearest = next(path for path in (place, *place.parents) if path.exists())
    except OSError as error:
        return str(error)
    return None if os.access(nearest, os.W_OK | os.X_OK) else f"{nearest} is read-only"


def _key(source: str, flags: Flags) -> str:
    # Machines of several kinds may share one home.
    system = (sys.platform, platform.machine(), platform.libc_ver(), _LIBRARY_FLAGS, flags)
    return hashlib.sha256(f"{system}{source}".encode()).hexdigest()[:32]


def load(source: str, flags: Flags) -> int | str:
    """The address of the cached code, or why there is none. A library is never unloaded."""
    try:
        path = cache.find(cache.folder(), _key(source, flags))
        if path is None:
            return "it is not in the cache"
        return ctypes.cast(ctypes.CDLL(str(path))[ENTRY], ctypes.c_void_p).value or "it is empty"
    except (OSError, AttributeError) as error:
        return str(error)


class _Queue:
    """Builds run one at a time, on a thread that ends when there are none left."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.waiting: collections.deque[tuple[str, Delivery, Flags]] = collections.deque()
        self.thread: threading.Thread | None = None
        self.lifeline: int | None = None  # see cache._wait
        self.builder: subprocess.Popen[str] | None = None
        self.is_closed = False

    def add(self, source: str, deliver: Delivery, flags: Flags) -> None:
        with self.lock:
            self.waiting.append((source, deliver, flags))
            if self.thread is None or not self.thread.is_alive():
                thread = threading.Thread(target=self.work, name="seirs_fast build", daemon=True)
                with contextlib.suppress(RuntimeError):  # no more threads may start
                    thread.start()
                    self.thread = thread

    def work(self) -> None:
        while True:
            with self.lock:
                if not self.waiting or self.is_closed:
                    self.thread = None
                    return
                source, deliver, flags = self.waiting.popleft()
            try:
                failure = obstacle() or self.build(source, flags)
            except (OSError, RuntimeError) as error:
                failure = str(error)
            deliver(failure or load(source, flags))

    def build(self, source: str, flags: Flags) -> str | None:
        theirs, self.lifeline = os.pipe()
        order = {
            "place": str(cache.folder()),
            "key": _key(source, flags),
            "source": source,
            "command": [*(find_compiler() or ()), *_LIBRARY_FLAGS, *flags],
            "lifeline": theirs,
        }
        try:
            # In a session of its own, it outlives a Ctrl-C or a kill for long enough to tidy up.
            self.builder = builder = subprocess.Popen(
                [sys.executable, "-I", "-S", cache.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                pass_fds=[theirs],
                start_new_session=True,
                text=True,
                errors="replace",
            )
            said = builder.communicate(json.dumps(order) + "\n")[1].strip()
            return (said or "the build was killed") if builder.returncode else None
        finally:
            os.close(theirs)
            self.cut_lifeline()

    def cut_lifeline(self) -> None:
        with self.lock:
            lifeline, self.lifeline = self.lifeline, None
        if lifeline is not None:
            os.close(lifeline)

    def close(self) -> None:
        self.is_closed = True
        self.cut_lifeline()
        if self.builder is not None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.builder.wait(_EXIT_SECONDS)


_queue = _Queue()


def request(source: str, deliver: Delivery, flags: Flags = ()) -> None:
    """Returns at once. `deliver` is called later, on another thread."""
    _queue.add(source, deliver, flags)


def wait() -> None:
    """Until all that was requested is delivered. Only tests and benchmarks want this."""
    while (thread := _queue.thread) is not None and thread.is_alive():
        thread.join()


def _start_afresh() -> None:
    """A forked child has no thread to build on, and must not keep its parent's build alive."""
    global _queue
    if _queue.lifeline is not None:
        os.close(_queue.lifeline)
    _queue = _Queue()


atexit.register(lambda: _queue.close())
os.register_at_fork(after_in_child=_start_afresh)
