"""Which of a program's loops have compiled code, and when it is worth making more.

The tape and compiled code give the same bits, so a run may change over at any step.
"""

import functools
import os
import threading
from collections.abc import Iterable

from ..compiler import building, codegen, routine_code
from ..compiler.codegen import Variant
from ..compiler.program import Program
from ..compiler.routine import routine_of
from . import _kernel

# Work is counted in seconds that the tape takes for it, or would take.
#: A compile takes a core for about a second, which a program must show that it can repay.
WORTH_COMPILING = 0.15
#: Looking in the cache takes about this long.
WORTH_LOOKING = 1e-3


class Code:
    """A program's compiled loops on one instruction set. The kernel reports its work here."""

    flags: tuple[str, ...] = ()  # beyond the usual ones

    def __init__(self, program: Program, isa: int) -> None:
        self.program, self.isa = program, isa
        self.steppers = _kernel.Steppers(self.review, WORTH_LOOKING)
        self.sources: set[str] = set()  # of the code in use: "catalogue", "compiled"
        self.why_tape: str | None = "its runs were too small to be worth compiling"
        self._lock = threading.Lock()
        self._looked_for: set[tuple[bool, int]] = set()
        # A forked child inherits this, but not the build.
        self._requested_by: dict[tuple[bool, int], int] = {}
        self._adopt_catalogue()

    def _adopt_catalogue(self) -> None:
        program, isa = self.program, self.isa
        for wide in (False, True):
            for loop in range(len(codegen.LOOPS)):
                if address := _kernel.catalogue_code(Variant.on(isa, wide, loop).name(program)):
                    self._receive("catalogue", (wide, loop), address)

    def review(self, total: float, on_tape: Iterable[tuple[float, bool, int]]) -> None:
        """`total` is all the work so far, and `on_tape` that of each loop that has no code."""
        if building.is_switched_off():
            self.why_tape = building.obstacle()
        elif excess := self._excess():
            self.why_tape = excess
        elif self._lock.acquire(blocking=False):
            try:
                for work, wide, loop in sorted(on_tape, reverse=True):
                    if work >= WORTH_LOOKING:
                        self._seek((wide, loop), may_compile=total >= WORTH_COMPILING)
            finally:
                self._lock.release()

    def _seek(self, slot: tuple[bool, int], may_compile: bool) -> None:
        if slot not in self._looked_for:
            self._looked_for.add(slot)
            if isinstance(found := building.load(self._source(slot), self.flags), int):
                self._receive("compiled", slot, found)
                return
        if may_compile and self._requested_by.get(slot) != os.getpid():
            self._requested_by[slot] = os.getpid()
            obstacle = building.obstacle()
            self.why_tape = obstacle or "it is being compiled"
            if not obstacle:
                deliver = functools.partial(self._receive, "compiled", slot)
                building.request(self._source(slot), deliver, self.flags)

    def _excess(self) -> str | None:
        return codegen.excess(self.program)

    def _source(self, slot: tuple[bool, int]) -> str:
        return codegen.run_time_source(self.program, Variant.on(self.isa, *slot), _kernel.HEADERS)

    def _receive(self, source: str, slot: tuple[bool, int], found: int | str) -> None:
        if isinstance(found, str):
            self.why_tape = found
        else:
            self.steppers.adopt(*slot, found)
            self.sources.add(source)
            self.why_tape = None

    def status(self) -> str:
        in_use = " and ".join(sorted(self.sources))
        if self.why_tape is None:
            return in_use
        return f"{in_use}{', and in part the ' * bool(in_use)}tape: {self.why_tape}"


class RoutineCode(Code):
    """A program's compiled equations for the adaptive driver, in the first loop's place."""

    def __init__(self, program: Program, isa: int) -> None:
        super().__init__(program, isa)
        self.flags = routine_code.AVX2_FLAGS if isa else routine_code.FLAGS

    def _adopt_catalogue(self) -> None:
        """The catalogue is built for the RK4 loop only."""

    def _excess(self) -> str | None:
        return routine_code.excess(routine_of(self.program.system))

    def _source(self, slot: tuple[bool, int]) -> str:
        return routine_code.routine_source(routine_of(self.program.system), _kernel.DRIVER_TEXT)

    def status(self) -> str:
        return f"adaptive, {super().status()}"
