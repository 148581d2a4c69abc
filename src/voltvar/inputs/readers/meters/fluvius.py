"""Fluvius, Flanders: a row for each interval and register, in Dutch or English, on local time.

The EAN names the connection. It stays the same when the meter is replaced, as its number does not.
"""

from ...declaration import Layout
from ...readings import Request
from ...tables import Table, fold
from ..base import ExportReader, headed, lacking


def _recognises(table: Table) -> bool:
    names = set(map(fold, table.names))
    return {"register", "volume", "metertype"} <= names and bool({"ean", "eancode"} & names)


def _layout(table: Table, request: Request) -> Layout:
    register, volume = table.find("register"), table.find("volume")
    meters = [col for col in (table.find("ean", "eancode"), table.find("meter")) if col is not None]
    if register is None or volume is None or not meters:
        raise lacking(table, "Fluvius", "the columns EAN, Register and Volume", request)
    wanted = {name.lower() for name in request.wanted}
    firsts = {col: table.texts(col, 1)[0].lower() for col in meters}
    meters.sort(key=lambda col: not (request.knows(firsts[col]) or firsts[col] in wanted))
    return Layout(
        timezone="Europe/Brussels",
        day_first=True,
        meter=table.reference(meters[0]),
        channel=table.reference(register),
        values=headed(table, [volume]),
    )


READER = ExportReader("fluvius", _recognises, _layout)
