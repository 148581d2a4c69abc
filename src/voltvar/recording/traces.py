"""Parquet traces, written as closed files so that a run that dies leaves them readable."""

from collections import Counter, defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..disk import retry_while_in_use, writing

_CHUNK_VALUES = 1_000_000


class Traces:
    """Named tables of float32 columns. Files are written on another thread, one at a time."""

    def __init__(self, folder: Path, columns: dict[str, list[str]]) -> None:
        self._folder, self._columns = folder, columns
        self._held = defaultdict[str, list[tuple[np.ndarray, np.ndarray]]](list)
        self._values, self._chunks = Counter[str](), Counter[str]()  # held now, and written so far
        self._writer = ThreadPoolExecutor(1)
        self._pending: list[Future[None]] = []

    def add(self, table: str, time_s: np.ndarray, *blocks: np.ndarray) -> None:
        if not len(time_s):
            return
        values = np.column_stack(blocks).astype(np.float32)
        self._held[table].append((time_s, values))
        self._values[table] += values.size + 8 * len(time_s)
        if self._values[table] >= _CHUNK_VALUES:
            self._cut(table)

    def flush(self) -> None:
        for table in self._columns:
            self._cut(table)

    def close(self) -> None:
        try:
            self.flush()
            self._wait(0)
        finally:
            self._writer.shutdown()

    def _wait(self, keep: int) -> None:
        while len(self._pending) > keep or (self._pending and self._pending[0].done()):
            self._pending.pop(0).result()

    def _cut(self, table: str) -> None:
        held, self._held[table], self._values[table] = self._held[table], [], 0
        if held:
            self._wait(len(self._columns))
            path = self._folder / table / f"{self._chunks[table]:06d}.parquet"
            self._chunks[table] += 1
            self._pending.append(self._writer.submit(_write, path, self._columns[table], held))


def _array(values: np.ndarray) -> pa.Array:
    # From a buffer, because pa.array imports pandas.
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])


def _write(path: Path, names: list[str], held: list[tuple[np.ndarray, np.ndarray]]) -> None:
    time_s = np.concatenate([times for times, _ in held])
    columns = np.ascontiguousarray(np.vstack([values for _, values in held]).T)
    table = pa.Table.from_arrays([_array(time_s), *map(_array, columns)], ["time_s", *names])
    draft = path.with_name(f".{path.name}")  # readers of a folder skip names with a leading dot
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            pq.write_table(
                table,
                draft,
                compression="zstd",
                use_dictionary=False,
                use_byte_stream_split=True,
                write_statistics=False,
                store_schema=False,
            )
            retry_while_in_use(lambda: draft.replace(path))
        finally:
            draft.unlink(missing_ok=True)
