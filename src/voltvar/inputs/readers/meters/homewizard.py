"""HomeWizard's P1 and kWh meters: the registers of import and export, on one tariff or several."""

import re

import numpy as np

from ...declaration import Layout
from ...readings import Request
from ...tables import Table
from ..base import ExportReader, headed, lacking


def _columns(table: Table, flow: str) -> list[int]:
    return [c for c, name in enumerate(table.names) if re.fullmatch(rf"{flow}( T\d)? kWh", name)]


def _recognises(table: Table) -> bool:
    """Its headers are common ones, so they must also stand over counts that do not fall."""
    taken, given = _columns(table, "Import"), _columns(table, "Export")
    others = (n for c, n in enumerate(table.names) if c not in (*taken, *given) and n != "time")
    if "time" not in table.names or not taken or len(given) != len(taken):
        return False
    if not all(re.fullmatch(r"L\d (max|min) W", name) for name in others):
        return False
    counts = table.sample(taken + given, 500).block(range(2 * len(taken)))
    rises = np.nan_to_num(np.diff(counts, axis=0))
    return bool((rises >= 0).all() and (rises > 0).any(axis=1).sum() > 2)


def _layout(table: Table, request: Request) -> Layout:
    flows = [_columns(table, flow) for flow in ("Import", "Export")]
    if not flows[0]:
        raise lacking(table, "HomeWizard", "a column such as 'Import T1 kWh'", request)
    # A total repeats its tariffs.
    taken, given = ([c for c in own if " T" not in table.names[c]] or own for own in flows)
    return Layout(imports=headed(table, taken), exports=headed(table, given), registers=True)


READER = ExportReader("homewizard", _recognises, _layout)
