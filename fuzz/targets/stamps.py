"""Time stamps: each line is a row of cells between bars, and the first is the header."""

from pathlib import Path

import numpy as np

from voltvar.inputs.tables import Table
from voltvar.inputs.times.columns import find_times

WORDS = [
    *"|\n:-/.TZ+",
    *["time", "date", "year", "month", "day", "hour", "minute", "time_h", "(UTC+10)", "(EST)"],
    *["(MM/DD/YYYY)", "Europe/London", "2024-03-31", "2024-10-27", "02:30", "24:00", " PM", "Jun"],
    *["1718974800", "45464.5", "1900-01-01", "2200-12-31", "+14:00", "1e308", "CEST"],
]
_ZONES = (None, "Europe/Berlin", "Australia/Lord_Howe")


def parse(data: bytes, folder: Path) -> None:
    names, *rows = (line.split("|") for line in data.decode(errors="replace").strip().split("\n"))
    if rows:
        columns = [[(row[col:] or [""])[0].strip() for row in rows] for col in range(len(names))]
        table = Table(folder / "stamps", names, columns, range(2, len(rows) + 2))
        day_first = (None, True, False, None)[len(data) % 4]
        times = find_times(table, timezone=_ZONES[len(data) % 3], day_first=day_first)
        assert times is None or np.isfinite(times.time_s).all(), "a time is not finite"
