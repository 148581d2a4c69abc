"""From the flows that a meter records to one active and one reactive series for it."""

import re
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...notes import Note, Severity, listed
from ..readings import LIGHT_QUANTITIES, AlignedReadings, Channel, Readings, Request
from ..units import KVAR_PER_UNIT, KW_PER_UNIT, is_reactive

# The first that fits counts. E, B, Q and K with a digit are the suffixes of Australian meters,
# GC, CL and GG are Ausgrid's, and 1.8 and 2.8 (1.29 and 2.29 per interval) are OBIS codes.
_FLOWS = {
    "other": r"\b(gas|water|therms?|ccf|volt(s|age)?|current|amps?|cost|price|apparent|kvah?)\b",
    "net": r"\bnet\b(?! (generat|produc|export))",
    "export": r"\bnet |export|receiv|surplus|feed ?in|reverse|inject|einspeis|terug|lead|capacitive"
    r"|^(b\d|k\d|rec|a-|r-)$|\b2\.(8|29)\b",
    "generation": r"generat|produc|solar|yield|erzeug|^(gg|pv)$",
    "controlled": r"controlled|^(cl|e[2-9])$",
    "import": r"import|deliver|consum|usage|\bused?\b|demand|forward|bezug|verbrauch|afname"
    r"|lag|inductive|^(gc|e1|q\d|del|a\+|r\+|load)$|\b1\.(8|29)\b",
}


def flow_of(label: str, unit: str | None) -> str:
    """The quantity of a channel, from its column's header or its row's category."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|_", " ", label).lower().strip(" .")
    flow = next((flow for flow, words in _FLOWS.items() if re.search(words, text)), "power")
    if flow != "other" and (is_reactive(unit) or "reactive" in text):
        return "reactive_export" if flow in ("export", "generation") else "reactive"
    return flow


def net_flows(rows: AlignedReadings, readings: Readings, request: Request) -> AlignedReadings:
    """A load is what its meter takes, less what it gives back. PV is what it generates."""
    quantities = {channel.quantity for channel in rows.channels}
    plain = quantities == {"power"} and not readings.metered
    if quantities & LIGHT_QUANTITIES or (plain and not np.isnan(rows.values).all(axis=0).any()):
        return rows
    meters: dict[str, dict[str, list[int]]] = {}
    for col, channel in enumerate(rows.channels):
        if not np.isnan(rows.values[:, col]).all():
            meters.setdefault(channel.name, {}).setdefault(channel.quantity, []).append(col)
    channels: list[Channel] = []
    sums: list[list[tuple[list[int], float]]] = []
    remarks: dict[Note, list[str]] = {}
    for name, flows in meters.items():
        signs = _active_signs(flows, request.for_pv)
        if remark := _remark(signs, flows, request.for_pv):
            remarks.setdefault(remark, []).append(name)
        if not signs:
            continue
        unit = rows.channels[flows[next(iter(signs))][0]].unit
        channels.append(Channel(name, "kW" if unit in KW_PER_UNIT else unit))
        sums.append([(flows[flow], sign) for flow, sign in signs.items()])
        signs = {"reactive": 1.0, "reactive_export": -1.0}
        reactive = [(flows[flow], sign) for flow, sign in signs.items() if flow in flows]
        if reactive and not request.for_pv:
            channels.append(Channel(name, "kvar", "reactive"))
            sums.append(reactive)
    if not channels:
        what = "generation" if request.for_pv else "consumption"
        raise InputError(
            f"{readings.path}: it has no readings of {what}. Name another file in {request.key}, "
            f"or choose a column with {request.key}_columns."
        )
    if empty := [channel.name for channel in rows.channels if channel.name not in meters]:
        remarks[Note("data", "have no values and are left out", Severity.CHANGE)] = empty
    for remark, names in remarks.items():
        which = listed(names, noun="meter", quoted=True) if any(names) else "1 meter(s)"
        readings.notes.append(remark._replace(text=f"{readings.path}: {which} {remark.text}."))

    values = np.empty((len(rows.time_s), len(sums)), rows.values.dtype, order="F")
    for place, ((columns, sign), *others) in enumerate(sums):
        values[:, place] = sign * _joined(rows, columns, readings, request)
        for columns, sign in others:  # exports and controlled loads often have no row when idle
            values[:, place] += sign * np.nan_to_num(_joined(rows, columns, readings, request))
    return replace(rows, values=values, channels=channels)


def _active_signs(flows: dict[str, list[int]], for_pv: bool) -> dict[str, float]:
    """The flows that make up a meter's series, the main one first."""
    if for_pv:
        return next(({f: 1.0} for f in ("generation", "export", "power") if f in flows), {})
    if "net" in flows:
        return {"net": 1.0}
    main = next((flow for flow in ("import", "power", "controlled") if flow in flows), None)
    signs = {main: 1.0, "controlled": 1.0, "export": -1.0} if main else {}
    return {flow: sign for flow, sign in signs.items() if flow in flows}


def _remark(signs: dict[str, float], flows: dict[str, list[int]], for_pv: bool) -> Note | None:
    """What to say of a meter, as the end of a sentence that names all such meters."""
    if not signs:
        what = "generation" if for_pv else "consumption"
        return Note("data", f"record no {what} and are left out", Severity.CHANGE)
    if for_pv and "export" in signs:
        return Note("data", "record only export, which is less than the PV's output")
    if "export" in signs or "net" in signs:
        return Note(
            "data",
            "give import less export, so PV behind them is in the load and should not be a DER",
        )
    if "generation" in flows and not for_pv:
        return Note("data", "also record generation, which is no part of the load", Severity.CHANGE)
    return None


def _joined(
    rows: AlignedReadings, columns: list[int], readings: Readings, request: Request
) -> np.ndarray:
    """One flow in kW or kvar. Its channels, such as actual and estimated, may take turns."""
    total = np.full(len(rows.time_s), np.nan)
    for col in columns:
        channel = rows.channels[col]
        values = rows.values[:, col] * (KW_PER_UNIT | KVAR_PER_UNIT).get(channel.unit or "", 1.0)
        if channel.quantity.endswith("export") and np.nanmax(values) <= 0:
            values = -values  # some exports write what flows back as negative
        if len(columns) == 1:
            return values
        both = (np.nan_to_num(values) != 0) & (np.nan_to_num(total) != 0)
        if channel.quantity in ("power", "net", "import", "generation") and both.any():
            raise InputError(
                f"{readings.path}: '{channel.name}' has several kinds of reading at "
                f"{readings.times.spell(rows.time_s[both.argmax()])}, and nothing says how they "
                f"combine. Choose one with {request.key}_columns, or remove the others."
            )
        total = np.where(np.isnan(values), total, np.nan_to_num(total) + values)
    return total
