"""Somebody else's workers: a concurrent.futures executor, or a Dask cluster."""

import concurrent.futures as futures
import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

from .. import _checks
from .._errors import warn

# Asking a scheduler takes a round trip. A cluster that is only starting deserves no warning.
_SECONDS_BETWEEN_COUNTS = 0.5
_SECONDS_BEFORE_A_WARNING = 3.0


class Pool:
    """An executor of a fixed size."""

    def __init__(self, executor: Any, workers: int) -> None:
        self.submit = executor.submit
        self._workers = workers

    def workers(self) -> int:
        """How many tasks can run at once, now."""
        return self._workers

    @contextlib.contextmanager
    def explaining_its_end(self) -> Iterator[None]:
        try:
            yield
        except futures.CancelledError:
            raise ConnectionError(
                "The executor was shut down before the run had finished. Keep it open until "
                "monte_carlo returns."
            ) from None


class Cluster(Pool):
    """Dask, which runs a lost worker's tasks again. It may grow, shrink or close at any time."""

    def __init__(self, client: Any, executor: Any, least: int) -> None:
        super().__init__(executor, least)
        self._client, self._least = client, least
        self._counted, self._staffed, self._warned = -math.inf, time.monotonic(), False

    def workers(self) -> int:
        now = time.monotonic()
        if now - self._counted > _SECONDS_BETWEEN_COUNTS:
            if self._client.status != "running":
                raise futures.CancelledError
            threads = sum(self._client.nthreads().values())
            self._counted, self._workers = now, max(threads, self._least)
            if threads:
                self._staffed, self._warned = now, False
            elif now - self._staffed > _SECONDS_BEFORE_A_WARNING and not self._warned:
                self._warned = True
                warn(
                    "The Dask cluster has no workers, so the run is waiting for some. Start "
                    "them, as with cluster.scale(4), or stop the run with Ctrl-C."
                )
        return self._workers

    @contextlib.contextmanager
    def explaining_its_end(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Dask has many ways to say it
            is_lost = isinstance(error, (futures.CancelledError, OSError))
            if not is_lost and self._client.status == "running":
                raise
            raise ConnectionError(
                "The Dask cluster closed, or could not be reached, before the run had finished. "
                "Start it again and repeat the run; the same seed gives the same members."
            ) from None


def check_executor(executor: Any) -> None:
    if executor is not None and (
        isinstance(executor, type) or not callable(getattr(executor, "submit", None))
    ):
        raise TypeError(
            "executor must be a distributed.Client or a concurrent.futures "
            f"executor, got {_checks.brief(executor)}."
        )


def pool_of(executor: Any, threads: int) -> Pool:
    if hasattr(executor, "get_executor"):
        return Cluster(executor, executor.get_executor(pure=False), threads)
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        return Cluster(client, executor, threads)
    return Pool(executor, getattr(executor, "_max_workers", threads))
