"""Run an ensemble's parts on threads, or on an executor."""

import concurrent.futures as futures
import contextlib
import dataclasses
import itertools
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

from .._checks import Floats
from ..engine.adaptive_strategy import AdaptiveStrategy
from ..engine.problem import Problem
from ..engine.solver import Solver
from ..engine.strategy import Strategy
from ..equations.model import with_values
from .executors import Pool, pool_of
from .sketch import Sketcher
from .study import Study
from .tally import Records, Tally, sketch_members

# A task must be long enough to hide a scheduler, and short enough that Ctrl-C can wait for it.
_TASK_SECONDS = 0.15
_MOST_CHUNKS_IN_A_TASK = 32
_PATIENCE_SECONDS = 0.7


@dataclasses.dataclass(frozen=True)
class Job:
    """Members are solved `chunk` at a time. Results depend on the chunks, and on nothing else."""

    problem: Problem
    strategy: Strategy | AdaptiveStrategy
    output_times: Floats | None
    keep_members: bool
    chunk: int

    def sketcher(self) -> Sketcher:
        times = 1 if self.output_times is None else len(self.output_times)
        return Sketcher(0 if self.keep_members else len(self.problem.program.roles) * times)

    def run(
        self, solver: Solver, study: Study, records: Records | None, sketcher: Sketcher
    ) -> Tally:
        """The members go into the records, or else to the sketcher."""
        tally = Tally()
        for first in range(0, len(study), self.chunk):
            chosen = slice(first, first + self.chunk)
            part, kept = study.take(chosen), records.part(chosen) if records else None
            members = part.draw().members
            solved, error = self.strategy.run(
                solver, members, self.output_times, kept.outputs if kept else None
            )
            if kept:
                kept.fill(solved.summary)
            else:
                sketch_members(sketcher, solved)
            tally.add(Tally.of(int(part.numbers[0]), solved, error))
        return tally


class _Stop(threading.Event):
    """Reaches workers in this process. One in another process gets a flag that is never set."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Stop, ()


def _run_task(job: Job, study: Study, stop: _Stop) -> tuple[Tally, Records | None, float]:
    began, size = time.perf_counter(), len(job.problem.program.roles)
    records = Records.empty(len(study), size, job.output_times) if job.keep_members else None
    sketcher = job.sketcher()
    # Unpickling traced the model again, with any globals as they are now.
    model = with_values(study.model, {}, job.problem.program.system)
    study = dataclasses.replace(study, model=model)
    tally = job.run(Solver(job.problem, stop), study, records, sketcher)
    tally.sketch = sketcher.sketch()
    return tally, records, time.perf_counter() - began


def _in_flight(
    tasks: Iterator[tuple[futures.Future[Any], slice]], pool: Pool, stop: threading.Event
) -> Generator[tuple[Any, slice], None, None]:
    """Results as they come, with two tasks out for each worker. Closing it cancels the rest."""
    pending: dict[futures.Future[Any], slice] = {}
    try:
        while True:
            pending.update(itertools.islice(tasks, max(2 * pool.workers() - len(pending), 0)))
            if not pending:
                return
            for future in futures.wait(pending, 0.1, futures.FIRST_COMPLETED).done:
                members = pending.pop(future)
                yield future.result(), members
    finally:
        stop.set()
        futures.wait([future for future in pending if not future.cancel()], _PATIENCE_SECONDS)


def run_on_threads(
    job: Job,
    study: Study,
    records: Records | None,
    threads: int,
    advance: Callable[[int], object],
) -> Tally:
    tally, stop, lock = Tally(), threading.Event(), threading.Lock()
    sketcher = job.sketcher()
    solver, firsts = Solver(job.problem, stop), iter(range(0, len(study), job.chunk))

    def work() -> None:
        while not stop.is_set():
            with lock:
                first = next(firsts, None)
            if first is None:
                return
            chosen = slice(first, first + job.chunk)
            part = job.run(
                solver, study.take(chosen), records.part(chosen) if records else None, sketcher
            )
            with lock:
                tally.add(part)
                advance(sum(part.counts))

    threads = min(threads, -(-len(study) // job.chunk))
    if threads == 1:
        work()
    else:
        with futures.ThreadPoolExecutor(threads, "seirs_fast") as pool:
            try:
                for future in futures.as_completed([pool.submit(work) for _ in range(threads)]):
                    future.result()
            finally:
                stop.set()
    tally.sketch = sketcher.sketch()
    return tally


def run_on_executor(
    job: Job,
    study: Study,
    records: Records | None,
    executor: Any,
    threads: int,
    advance: Callable[[int], object],
) -> Tally:
    pool, tally, stop, chunks = pool_of(executor, threads), Tally(), _Stop(), 1

    def tasks() -> Iterator[tuple[futures.Future[Any], slice]]:
        first = 0
        while first < len(study):
            chosen = slice(first, first + chunks * job.chunk)
            yield pool.submit(_run_task, job, study.take(chosen), stop), chosen
            first = chosen.stop

    with pool.explaining_its_end(), contextlib.closing(_in_flight(tasks(), pool, stop)) as results:
        for (part, kept, seconds), chosen in results:
            tally.add(part)
            if records:
                records.part(chosen).copy_from(kept)
            advance(sum(part.counts))
            most = min(_MOST_CHUNKS_IN_A_TASK, len(study) // (4 * pool.workers() * job.chunk))
            chunks = max(min(int(_TASK_SECONDS / seconds * sum(part.counts) / job.chunk), most), 1)
    return tally
