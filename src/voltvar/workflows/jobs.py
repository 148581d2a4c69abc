"""Running independent jobs side by side: in processes on this machine, or on a Dask cluster."""

from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from pathlib import Path
from typing import Any

from ..errors import InputError, RunError
from ..feeder.compiled.threads import thread_count
from .cluster import ClusterPool
from .pool import Arguments, Job, Pool, Started


def open_pool(
    jobs: int | None = None,
    scheduler: str | None = None,
    files: Iterable[Path] = (),
    out: Path | None = None,
) -> closing[Pool]:
    """A pool for a `with` statement.

    Parameters
    ----------
    jobs
        How many run at a time. By default one per core, up to VOLTVAR_THREADS, or as many as a
        cluster takes.
    scheduler
        The address of a Dask scheduler. Without one, the jobs run on this machine.
    files
        What each of a cluster's workers must be able to read, at the same paths.
    out
        A folder, which need not exist yet, that they must share with this machine.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}. Give 1 or more.")
    if scheduler is None:
        return closing(LocalPool(jobs or thread_count()))
    return closing(ClusterPool(scheduler, jobs, list(files), out))


class LocalPool(Pool):
    """New processes, by loky, which unlike multiprocessing does not run the caller's script again.

    Each has an executor of its own, so that one that dies takes only its own job with it.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._idle: list[Any] = []
        self._busy: dict[Future[Any], tuple[int, Any]] = {}

    def outcomes(
        self, job: Job, arguments: Arguments, started: Started
    ) -> Iterator[tuple[int, Any]]:
        from loky import BrokenProcessPool, ProcessPoolExecutor

        due = list(enumerate(arguments))[::-1]
        threads_each = max(thread_count() // max(min(self._size, len(due)), 1), 1)
        env = {"VOLTVAR_THREADS": str(threads_each)}
        while due or self._busy:
            while due and len(self._busy) < self._size:
                index, given = due.pop()
                executor = self._idle.pop() if self._idle else ProcessPoolExecutor(1, env=env)
                self._busy[executor.submit(job, *given)] = index, executor
                started(index)
            for future in wait(self._busy, return_when=FIRST_COMPLETED).done:
                (index, executor), error = self._busy.pop(future), future.exception()
                if isinstance(error, BrokenProcessPool):
                    error = RunError("its process was killed. If memory ran out, lower --jobs.")
                    executor.shutdown()
                else:
                    self._idle.append(executor)
                yield index, future.result() if error is None else error

    def close(self) -> None:
        for _, executor in self._busy.values():
            executor.shutdown(kill_workers=True)
        for executor in self._idle:
            executor.shutdown()
        self._idle, self._busy = [], {}
