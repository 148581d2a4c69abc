"""What the targets that read a series share."""

from pathlib import Path

import numpy as np

from voltvar.inputs.series import read_series

KEYS = ("profiles.load", "profiles.pv", "profiles.source")


def read_as_series(data: bytes, folder: Path, reader: str | None = None) -> None:
    """The input's length chooses the scenario's keys, so that a seed is a plain file."""
    (folder / "data").write_bytes(data)
    size = len(data)
    series = read_series(
        folder / "data",
        key=KEYS[size % 3],
        format=reader,
        timezone="Europe/Berlin" if size % 2 else None,
        day_first=(None, True, False, None, None)[size % 5],
        step_s=3600.0 if size % 7 == 0 else None,
    )
    main = series.columns_of(series.quantities[0])
    assert np.isfinite(series.values[:, main]).all(), "a value is not finite"
    assert np.isfinite(series.time_s).all(), "a time is not finite"
    assert (np.diff(series.time_s) > 0).all(), "the times do not rise"
