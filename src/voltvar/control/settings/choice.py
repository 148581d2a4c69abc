"""Which laws a scenario runs, and what follows from that, before its feeder is loaded."""

import contextlib
from functools import lru_cache
from pathlib import Path

from ...errors import InputError
from ...inputs.tables import read_table
from ...scenario import Scenario
from ..laws import BUILT_IN, designed_as, law_needs_gains

LAW_COLUMN, PRESET_COLUMN = "law", "preset"
FROM_MODEL = "feeder"  # the preset that stands for the model's own settings
STANDARD, NO_CONTROL, PAPERS = "curve", "none", "incremental"


def law_in_cell(cell: str, folder: Path) -> str:
    """The law that a cell of the DER table names. A file is sought beside the table."""
    file, _, attribute = cell.rpartition(":")
    if file.endswith(".py"):
        return f"{(folder / Path(file.replace(chr(92), '/')).expanduser()).resolve()}:{attribute}"
    return cell.lower() if cell.lower() in BUILT_IN else cell


@lru_cache(maxsize=8)
def _table_laws(path: Path, stamp: object, encoding: str | None) -> tuple[str, ...]:
    table = read_table(path, encoding=encoding)
    column = table.find(LAW_COLUMN)
    cells = dict.fromkeys(table.texts(column) if column is not None else ())
    return tuple(law_in_cell(cell, path.parent) for cell in cells if cell)


def designed_law(scenario: Scenario) -> str | None:
    """The law that the optimizer designs for: "incremental", "band", or None if no DER needs it.

    What cannot be read or loaded is passed over here, and reported when the study is opened.
    """
    laws = [scenario.control.law]
    if scenario.ders.table:
        path = Path(scenario.ders.table)
        with contextlib.suppress(InputError, OSError):
            status = path.stat()
            laws += _table_laws(path, (status.st_mtime_ns, status.st_size), scenario.files.encoding)
    for law in laws:
        with contextlib.suppress(InputError):
            if law_needs_gains(law):
                return designed_as(law).name
    return None


def needs_gains(scenario: Scenario) -> bool:
    """Whether the forecast and the optimizer have to run."""
    return designed_law(scenario) is not None


def follows_model(scenario: Scenario) -> bool:
    """Whether the DERs that follow control.law keep the model's own settings."""
    return scenario.control.law == STANDARD and scenario.curve.preset == FROM_MODEL


def runs_papers_law(scenario: Scenario) -> bool:
    """Whether the DERs that follow control.law are on the paper's law, which is linear."""
    return scenario.control.law == PAPERS


def verifies(scenario: Scenario) -> bool:
    """Whether each design is checked on the AC model."""
    if scenario.design.verify is not None:
        return scenario.design.verify
    law = designed_law(scenario)
    return law is not None and BUILT_IN[law].verified
