"""Jobs on a Dask cluster, whose workers must have this voltvar and see the same files."""

import logging
import queue
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..disk import writing
from ..errors import InputError, RunError, raise_any
from .pool import Arguments, Job, Pool, Started

CONNECT_S = 10.0
NO_WORKERS_S = 60.0  # to wait for a first worker, or for one to replace the last
_ADDRESS = re.compile(r"((tcp|tls)://)?(\w[\w.-]*|\[[0-9a-fA-F:]+\]):[1-6]?\d{1,4}")


@contextmanager
def _probe(out: Path | None) -> Iterator[list[Path]]:
    """A new file on the disk that holds `out`, which a worker can read only if it shares that."""
    if out is None:
        yield []
        return
    folder = next(path for path in (out.resolve(), *out.resolve().parents) if path.is_dir())
    with writing(folder), tempfile.TemporaryDirectory(prefix=".probe-", dir=folder) as scratch:
        Path(scratch).chmod(0o755)  # workers may run under another account
        (probe := Path(scratch, "probe")).write_text(scratch)
        yield [probe]


class ClusterPool(Pool):
    """A Dask client, whose workers are checked at the start. `jobs.open_pool` makes one."""

    def __init__(self, address: str, size: int | None, files: list[Path], out: Path | None) -> None:
        self._place, self._size = f"--scheduler {address}", size
        if not _ADDRESS.fullmatch(address):
            raise InputError(
                f"{self._place}: write it as tcp://HOST:PORT, as the scheduler prints."
            )
        try:
            import distributed
        except ImportError:
            raise InputError(
                f'{self._place}: it needs Dask. In a clone, run pip install ".[cluster]".'
            ) from None
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # we give the cause
        try:
            self._client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, RuntimeError, TypeError):
            raise InputError(
                f"{self._place}: no Dask scheduler answers there. Check the address, start one "
                "with `dask scheduler`, or leave the option out to run on this machine."
            ) from None
        try:
            with _probe(out) as probes:
                self._identity = self._check_workers([str(f.resolve()) for f in files + probes])
        except BaseException:
            self.close()
            raise

    def _check_workers(self, files: list[str]) -> str:
        def inventory() -> tuple[str, list[str | None]]:
            # Nested, so that it is sent whole and also runs where voltvar is another or is absent.
            import hashlib

            def digest(file: str) -> str | None:
                try:
                    with open(file, "rb") as stream:
                        return hashlib.file_digest(stream, "sha256").hexdigest()
                except OSError:
                    return None

            try:
                from voltvar.simulation.fingerprint import code_identity
            except ImportError as error:
                return f"no voltvar that it can use ({error})", []
            return code_identity(), [digest(file) for file in files]

        try:
            self._client.wait_for_workers(1, NO_WORKERS_S)
        except TimeoutError:
            text = "the scheduler has no worker. Start one with `dask worker ADDRESS --nthreads 1`."
            raise InputError(f"{self._place}: {text}") from None
        (identity, digests), problems = inventory(), []
        for worker, answer in self._client.run(inventory, on_error="return").items():
            if isinstance(answer, BaseException):
                fault = f"cannot be checked ({answer!r}). Give it this Python and this voltvar."
            elif answer[0] != identity:
                fault = f"has {answer[0]}, and this machine has {identity}. Install the same one."
            elif unlike := [x for x in zip(files, answer[1], digests, strict=True) if x[1] != x[2]]:
                fault = (
                    f"{'has another' if unlike[0][1] else 'cannot read'} {unlike[0][0]}. Keep the "
                    "study and --out on a disk that every worker sees under the same path."
                )
            else:
                continue
            problems.append(f"{self._place}: the worker at {worker} {fault}")
        raise_any(problems)
        return identity

    def outcomes(
        self, job: Job, arguments: Arguments, started: Started
    ) -> Iterator[tuple[int, Any]]:
        import distributed

        due, busy = list(enumerate(arguments))[::-1], dict[Any, int]()
        ended, had_worker_at = queue.SimpleQueue[Any](), time.monotonic()
        while due or busy:
            while due and len(busy) < (self._size or len(arguments)):
                index, given = due.pop()
                future = self._client.submit(_Task(self._identity, job, given).attempt, pure=False)
                future.add_done_callback(ended.put)
                busy[future] = index
                started(index)
            try:
                future = ended.get(timeout=1)
                outcome = future.result()
            except queue.Empty:
                had_worker_at = self._watch(had_worker_at)
                continue
            except distributed.KilledWorker:
                outcome = RunError("every worker that took it died. Give them more memory.")
            except distributed.CancelledError:
                raise self._lost("the scheduler was lost") from None
            yield busy.pop(future), outcome

    def _watch(self, had_worker_at: float) -> float:
        """When the cluster last had a worker. Raises RunError once that is too long ago."""
        try:
            if self._client.status != "running":
                raise self._lost("the scheduler was lost")
            if self._client.nthreads():
                return time.monotonic()
        except OSError:
            raise self._lost("the scheduler was lost") from None
        if time.monotonic() > had_worker_at + NO_WORKERS_S:
            raise self._lost(f"it has had no worker for {NO_WORKERS_S:g} s")
        return had_worker_at

    def _lost(self, cause: str) -> RunError:
        return RunError(f"{self._place}: {cause}. What is done is kept: run the command again.")

    def close(self) -> None:
        self._client.close()


@dataclass
class _Task:
    """One job. Dask would take a tuple among plain arguments for a task of its own."""

    identity: str
    job: Job
    arguments: tuple[Any, ...]

    def attempt(self) -> Any:
        """The job's result, or what it raised."""
        from ..simulation.fingerprint import code_identity

        if code_identity() != self.identity:  # it joined after the check at the start
            return RunError(f"a worker has {code_identity()}. Install {self.identity} there.")
        try:
            return self.job(*self.arguments)
        except Exception as error:
            return error
