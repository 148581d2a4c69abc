"""Reading a result folder."""

import json
import tomllib
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..recording.folder import TABLES, read_summary

if TYPE_CHECKING:
    import pandas as pd

_TEXT_COLUMNS = ("name", "bus", "detail", "worst_node", "event", "status")


class Result:
    """One run, finished or not. docs/results.md describes each table and trace."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.summary: dict[str, Any] = read_summary(self.folder)

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """Every setting of the run, with durations in seconds."""
        return dict(self._parse("scenario.toml", tomllib.loads))

    @cached_property
    def network(self) -> dict[str, Any]:
        return dict(self._parse("network.json", json.loads))

    def _parse(self, name: str, parse: Any) -> Any:
        try:
            return parse((self.folder / name).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            raise InputError(f"{self.folder / name}: missing or damaged. Run again.") from None

    def table(self, name: str) -> "pd.DataFrame":
        """A CSV table, such as "gains" or "events". It is empty if the run wrote none."""
        import pandas as pd

        if name not in TABLES:
            raise InputError(f"no table '{name}'. Use one of {', '.join(TABLES)}.")
        path = self.folder / f"{name}.csv"
        if not path.exists():
            return pd.DataFrame(columns=TABLES[name])
        texts = dict.fromkeys(_TEXT_COLUMNS, lambda text: text.removeprefix("'"))
        try:
            return pd.read_csv(path, converters=texts, float_precision="round_trip")
        except ValueError:
            raise InputError(f"{path}: damaged. Run again.") from None

    def trace(self, name: str, columns: Sequence[str] | None = None) -> "pd.DataFrame":
        """A trace, such as "voltages", indexed by time_s: all of its columns, or some."""
        import pandas as pd

        chunks = list(self._chunks(name, columns))
        if not chunks:
            return pd.DataFrame(
                columns=columns, index=pd.Index([], float, name="time_s"), dtype=float
            )
        return pd.concat(chunks)

    def _chunks(self, name: str, columns: Sequence[str] | None) -> Iterator["pd.DataFrame"]:
        import pyarrow.parquet as pq

        wanted = None if columns is None else ["time_s", *columns]
        for path in sorted((self.folder / "traces" / name).glob("[0-9]*.parquet")):
            try:
                with pq.ParquetFile(path) as file:
                    chunk = file.read(wanted).to_pandas().set_index("time_s")
            except (OSError, ValueError):
                raise InputError(f"{path}: damaged. Run again.") from None
            if missing := [column for column in columns or () if column not in chunk]:
                raise InputError(f"{path.parent}: no column '{missing[0]}'. See network.json.")
            yield chunk
