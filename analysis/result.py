"""Reading a result folder."""

import json
import tomllib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, suggest
from ..recording.folder import TRACES, read_summary
from ..recording.tables import TABLES

if TYPE_CHECKING:
    import pandas as pd

_TEXT_COLUMNS = (
    "name",
    "bus",
    "detail",
    "worst_node",
    "event",
    "status",
    "der",
    "element",
    "strategy",
    "label",
    "folder",
    "limit",
    "cause",
    "note",
    "left_out",
    "moves_with",
)


class Result:
    """A result folder, finished or not. docs/results.md describes each table and trace.

    Parameters
    ----------
    folder
        The folder that a command wrote, which holds `summary.json`.

    Attributes
    ----------
    folder : pathlib.Path
        That folder.
    summary : dict
        The contents of `summary.json` when the result was opened, with units in its keys.

    Raises
    ------
    InputError
        If the folder holds no result, or one from a later voltvar.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.summary: dict[str, Any] = read_summary(self.folder)

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """Every setting of the run, with durations in seconds."""
        with _reading(path := self.folder / "scenario.toml"):
            return tomllib.loads(path.read_text(encoding="utf-8"))

    @cached_property
    def network(self) -> dict[str, Any]:
        """The buses, branches and DERs, with the names that they have in the traces."""
        with _reading(path := self.folder / "network.json"):
            return dict(json.loads(path.read_text(encoding="utf-8")))

    def table(self, name: str) -> "pd.DataFrame":
        """Read one of the folder's CSV tables.

        Parameters
        ----------
        name
            The file's name without `.csv`, such as `"gains"`, `"events"` or `"nodes"`.

        Returns
        -------
        pandas.DataFrame
            The table, with units in the names of its columns. It is empty if none was written.

        Raises
        ------
        InputError
            If no table has this name, or the file is damaged.
        """
        import pandas as pd

        path = self.folder / f"{name}.csv"
        if name not in TABLES:
            raise _unknown("table", name, TABLES)
        return read_table(path) if path.exists() else pd.DataFrame(columns=TABLES[name])

    def trace(self, name: str, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """Read a time series into memory.

        Parameters
        ----------
        name
            `"voltages"`, `"extremes"` or the meters' `"readings"` (pu), `"ders"` or `"feeder"` (kW
            and kvar), or `"detail"`.
        columns
            The columns to read, such as `["44.1"]` for phase 1 of bus 44. All, if not given.

        Returns
        -------
        pandas.DataFrame
            Indexed by `time_s`, in seconds from midnight of the study's first day. It is empty if
            the run has recorded none.

        Raises
        ------
        InputError
            If no trace or no column has such a name, or a file is damaged.
        """
        import pandas as pd

        columns = [columns] if isinstance(columns, str) else columns
        if parts := list(chunks(self, name, columns)):
            return pd.concat(parts)
        return pd.DataFrame(columns=columns, index=pd.Index([], float, name="time_s"), dtype=float)


def _unknown(kind: str, name: str, known: Collection[str]) -> InputError:
    return InputError(f"no {kind} '{name}'.{suggest(name, known)} Use one of {', '.join(known)}.")


@contextmanager
def _reading(path: Path, trouble: str = "missing or damaged") -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError):
        raise InputError(f"{path}: {trouble}. Run again.") from None


def read_table(path: Path) -> "pd.DataFrame":
    import pandas as pd

    texts = dict.fromkeys(_TEXT_COLUMNS, lambda text: text.removeprefix("'"))
    with _reading(path):
        return pd.read_csv(path, converters=texts, float_precision="round_trip")


def _files(result: Result, trace: str) -> list[Path]:
    if trace not in TRACES:
        raise _unknown("trace", trace, TRACES)
    return sorted((result.folder / "traces" / trace).glob("[0-9]*.parquet"))


def column_names(result: Result, trace: str) -> list[str]:
    import pyarrow.parquet as pq

    for path in _files(result, trace):
        with _reading(path, "damaged"):
            return list(pq.read_schema(path).names[1:])
    return []


def chunks(
    result: Result, trace: str, columns: Sequence[str] | None = None
) -> Iterator["pd.DataFrame"]:
    """A trace one file at a time, each of which is small."""
    import pyarrow.parquet as pq

    wanted = None if columns is None else ["time_s", *columns]
    for path in _files(result, trace):
        with _reading(path, "damaged"), pq.ParquetFile(path) as file:
            chunk = file.read(wanted).to_pandas().set_index("time_s")
        if missing := [column for column in columns or () if column not in chunk]:
            hint = suggest(missing[0], column_names(result, trace)) or " See network.json."
            raise InputError(f"{path.parent}: no column '{missing[0]}'.{hint}")
        yield chunk
