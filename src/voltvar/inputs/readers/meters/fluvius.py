"""Fluvius, Flanders: a row for each interval and register, in Dutch or English, on local time.

The EAN names the connection. It stays the same when the meter is replaced, as its number does not.
"""

from ...declaration import Layout
from ...meters.vocabulary import flow_of
from ...readings import Request
from ...tables import Table, fold
from ..base import MeterReader, headed, lacking

_TIMES = 4  # the date and the time of day, of the start and of the end


def _recognises(table: Table) -> bool:
    names = set(map(fold, table.names))
    first = fold(table.headers[0]).startswith(("van", "from"))
    return first and {"register", "volume"} <= names and bool({"ean", "eancode"} & names)


def _layout(table: Table, request: Request) -> Layout:
    register, volume = table.find("register"), table.find("volume")
    meters = [col for col in (table.find("ean", "eancode"), table.find("meter")) if col is not None]
    if register is None or volume is None or not meters or min(meters) < _TIMES:
        raise lacking(table, "Fluvius", "four columns of time, EAN, Register and Volume", request)
    names = {name.lower() for name in request.wanted}
    meters.sort(
        key=lambda col: not any(request.knows(m) or m.lower() in names for m in table.texts(col, 1))
    )
    labels = list(dict.fromkeys(table.texts(register)))
    return Layout(
        time=headed(table, [0, 1]),
        end=headed(table, [2, 3]),
        timezone="Europe/Brussels",
        day_first=True,
        meter=table.reference(meters[0]),
        channel=table.reference(register),
        values=headed(table, [volume]),
        imports=[label for label in labels if flow_of(label) in ("import", "usage")],
        exports=[label for label in labels if flow_of(label) == "export"],
    )


READER = MeterReader("fluvius", _recognises, _layout)
