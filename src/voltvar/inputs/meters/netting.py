"""From the flows that a meter records to one active and one reactive series for it."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...errors import InputError
from ...notes import Note, Severity, listed
from ..declaration import NothingOfTheKind, offer
from ..readings import LIGHT_QUANTITIES, AlignedReadings, Channel, Readings, Request
from ..units import KVAR_PER_UNIT, KW_PER_UNIT
from .balance import Balance

Flows = dict[str, list[int]]  # the columns of each quantity
Signs = dict[str, float]  # the flows that make up a series, the main one first
_SUBTRACTED = {"export": -1.0, "reactive_export": -1.0}


def net_flows(rows: AlignedReadings, readings: Readings, request: Request) -> AlignedReadings:
    """A load is what its meter takes, less what it gives back. PV is what it generates."""
    quantities = {channel.quantity for channel in rows.channels}
    empty = np.isnan(rows.values).all(axis=0)
    # Headers such as "Energy" and "Total" name no meter, so they are not a series each.
    nameless = readings.by_headers and sum(not channel.name for channel in rows.channels) > 1
    labelled = readings.metered or readings.category or any(c.part for c in rows.channels)
    plain = quantities <= {"power", "voltage"} and not (labelled or nameless or empty.any())
    if plain or quantities & LIGHT_QUANTITIES:
        return rows
    if request.kind == "voltage":
        return _with_values(rows, empty, readings)
    meters: dict[str, Flows] = {}
    for col in np.flatnonzero(~empty).tolist():
        channel = rows.channels[col]
        meters.setdefault(channel.name, {}).setdefault(channel.quantity, []).append(col)
    remarks: dict[Note, list[str]] = {}
    channels: list[Channel] = []
    values = np.empty((len(rows.time_s), _most_series(meters)), rows.values.dtype, order="F")
    for name, flows in meters.items():
        meter = _MeterFlows(rows, readings, request, name, flows)
        reactive = _present(flows, "reactive", "reactive_export") if request.kind == "load" else {}
        active = meter.active_signs()
        for signs in (active, reactive) if active else ():
            if signs:
                values[:, len(channels)] = meter.total(signs)
                channels.append(meter.channel(signs))
        for remark in meter.remarks:
            remarks.setdefault(remark, []).append(name)
    if not channels:
        raise _nothing_of_the_kind(rows, readings, request)
    if names := [channel.name for channel in rows.channels if channel.name not in meters]:
        remarks[Note("data", "have no values and are left out", Severity.CHANGE)] = names
    for channel, none in zip(rows.channels, empty, strict=True):
        if none and channel.name in meters and channel.quantity != "other":
            remark = Note("data", f"have no values in {listed(channel.sources, quoted=True)}")
            remarks.setdefault(remark, []).append(channel.name)
    for remark, names in remarks.items():
        which = listed(names, noun="meter", quoted=True) if any(names) else "its readings"
        readings.notes.append(remark._replace(text=f"{readings.path}: {which} {remark.text}."))
    return replace(rows, values=values[:, : len(channels)], channels=channels)


def _most_series(meters: dict[str, Flows]) -> int:
    return sum(1 + any(f.startswith("reactive") for f in flows) for flows in meters.values())


def _present(flows: Flows, *wanted: str) -> Signs:
    return {flow: _SUBTRACTED.get(flow, 1.0) for flow in wanted if flow in flows}


def _with_values(rows: AlignedReadings, empty: np.ndarray, readings: Readings) -> AlignedReadings:
    if empty.all():
        raise InputError(f"{readings.path}: there are no readings. Name another file.")
    if names := [c.label for c, none in zip(rows.channels, empty, strict=True) if none]:
        readings.notes.change(
            "data", f"{readings.path}: {listed(names)} have no values and are left out."
        )
    channels = [c for c, none in zip(rows.channels, empty, strict=True) if not none]
    return replace(rows, values=rows.values[:, ~empty], channels=channels)


def _nothing_of_the_kind(rows: AlignedReadings, readings: Readings, request: Request) -> InputError:
    what, key = ("generation",) * 2 if request.for_pv else ("consumption", "imports")
    sources = list(dict.fromkeys(s for channel in rows.channels for s in channel.sources))
    layout = readings.layout
    options = [
        (f"If {source!r} is the {what}", layout.with_readings(**{key: [source]}))
        for source in sources[:4]
        if layout and source in layout.flows
    ]
    only = f", only {listed(sources, quoted=True)}" if any(sources) else ""
    return NothingOfTheKind(
        f"{readings.path}: it has no readings of {what}{only}. Name another file in {request.key}, "
        f"or choose a column with {request.key}_columns. {offer(request.key, options)}".rstrip(" ")
    )


class _MeterFlows:
    """One meter's flows. `remarks` each end a sentence that names all the meters they are of."""

    def __init__(
        self, rows: AlignedReadings, readings: Readings, request: Request, name: str, flows: Flows
    ) -> None:
        self._rows, self._readings, self._request = rows, readings, request
        self._name, self.remarks = name, list[Note]()
        self._flows = {flow: self._without_repeats(columns) for flow, columns in flows.items()}
        self._kw = cache(partial(_joined, rows, self._flows, readings, request))

    def _sources(self, *flows: str) -> tuple[str, ...]:
        channels = [self._rows.channels[col] for flow in flows for col in self._flows[flow]]
        return tuple(dict.fromkeys(source for channel in channels for source in channel.sources))

    def _said(self, *flows: str) -> str:
        return listed(self._sources(*flows), quoted=True) or listed(flows)

    def _remark(self, text: str, severity: Severity = Severity.INFO) -> None:
        self.remarks.append(Note("data", text, severity))

    def _without_repeats(self, columns: list[int]) -> list[int]:
        """A total repeats its tariffs or phases, and a register the intervals beside it."""
        channels = {col: self._rows.channels[col] for col in columns}
        kept = [col for col in columns if not channels[col].cumulative] or columns
        if totals := [col for col in kept if not channels[col].part]:
            known = ~np.isnan(self._rows.values[:, kept])
            in_total = known[:, [kept.index(col) for col in totals]].any(axis=1)
            # Labels such as "Import" and "Import night" may also take turns.
            kept = totals if in_total[known.any(axis=1)].mean() > 0.9 else kept
        if spare := [s for col in columns if col not in kept for s in channels[col].sources]:
            text = f"have {listed(spare, quoted=True)} beside the same in other readings, unused"
            self._remark(text, Severity.CHANGE)
        return kept

    def active_signs(self) -> Signs:
        flows, balance = self._flows, Balance(self._rows, self._flows, self._kw, self._said)
        if self._request.for_pv:
            signs = _present(flows, "generation", "export", "power")
            signs = dict.fromkeys(list(signs)[:1], 1.0)
            if "export" in signs:
                self._remark("record only export, which is less than the PV's output")
        else:
            signs = self._load_signs(balance)
        if not signs:
            what = "generation" if self._request.for_pv else "consumption"
            self._remark(f"record no {what} and are left out", Severity.CHANGE)
        elif "power" in flows and "power" not in signs:
            self._require_stated(next(iter(signs)))
        if signs and (spare := [f for f in flows if f not in signs and "reactive" not in f]):
            what = "PV" if self._request.for_pv else "load"
            self._remark(
                f"also record {self._said(*spare)}, left out of the {what}", Severity.CHANGE
            )
        for doubt in balance.contradictions(signs) if signs else ():
            self._remark(doubt, Severity.WARNING)
        return signs

    def _load_signs(self, balance: Balance) -> Signs:
        flows = self._flows
        own = "consumption" if "consumption" in flows else None
        # Beside an export, a column that states no flow raises the same question as "usage".
        unstated = "export" in flows and "import" not in flows and not self._name
        used = "usage" if "usage" in flows or not unstated else "power"
        if not own and "net" not in flows and used in flows:
            at_meter = self._readings.metered or bool(self._readings.category)
            meaning = balance.meaning_of(used, at_meter=at_meter or self._request.knows(self._name))
            if meaning is None:
                raise self._usage_is_open(used)
            own = used if meaning == "consumption" else None
        if own:
            for col in flows[own]:
                self._readings.channels[col] = replace(
                    self._readings.channels[col], quantity="consumption"
                )
            if "export" in flows or "import" in flows:
                self._remark(
                    f"give the site's own use in {self._said(own)}, which is taken as the load. "
                    "So its PV should be a DER"
                )
            return {own: 1.0}
        main = next((f for f in ("import", "usage", "power", "controlled") if f in flows), None)
        signs = _present(flows, "net") or (
            _present(flows, main, "controlled", "export") if main else {}
        )
        if "export" in signs or "net" in signs:
            self._remark(
                "give import less export, so PV behind them is in the load and should not be a DER"
            )
        return signs

    def _usage_is_open(self, used: str) -> InputError:
        layout, key = self._readings.layout, self._request.key
        usage, export = list(self._sources(used)), list(self._sources("export"))
        layout = layout.but(values=[]) if layout and not layout.channel else layout
        options = layout and [
            ("If it is the site's own use", layout.with_readings(consumption=usage)),
            ("If it is taken from the grid", layout.with_readings(imports=usage, exports=export)),
        ]
        return InputError(
            f"{self._readings.path}: {self._said(used)} goes on while {self._said('export')} "
            "flows, so it may be the site's own use and not its import. The two give different "
            f"loads. Name one column in {key}_columns. Or: {offer(key, options or [])}"
        )

    def _require_stated(self, main: str) -> None:
        """Rows under a label that states no flow may be the export, in words that we lack."""
        layout, unstated = self._readings.layout, self._kw("power")
        beside = (np.nan_to_num(unstated) != 0) & ~np.isnan(self._kw(main))
        whole = self._request.for_pv or main in ("net", "consumption") or "export" in self._flows
        if layout and layout.channel and beside.any() and not whole:
            columns = self._flows[main] + self._flows["power"]
            raise _several_kinds(self._rows, columns, beside, self._readings, self._request)

    def total(self, signs: Signs) -> np.ndarray:
        (main, sign), *others = signs.items()
        total = sign * self._kw(main)
        for flow, sign in others:  # exports and controlled loads often have no row when idle
            total += sign * np.nan_to_num(self._kw(flow))
        return total

    def channel(self, signs: Signs) -> Channel:
        main = next(iter(signs))
        unit, sources = self._rows.channels[self._flows[main][0]].unit, self._sources(*signs)
        if main.startswith("reactive"):
            return Channel(self._name, "kvar", "reactive", sources=sources)
        return Channel(self._name, "kW" if unit in KW_PER_UNIT else unit, sources=sources)


def _joined(
    rows: AlignedReadings, flows: Flows, readings: Readings, request: Request, flow: str
) -> np.ndarray:
    """One flow in kW or kvar. Its parts add up, and channels such as estimates may take turns."""
    columns = flows[flow]
    parts: dict[str, np.ndarray] = {}
    unknown = np.zeros(len(rows.time_s), bool)
    for col in columns:
        channel = rows.channels[col]
        values = rows.values[:, col] * (KW_PER_UNIT | KVAR_PER_UNIT).get(channel.unit or "", 1.0)
        if flow.endswith("export") and np.nanmax(values) <= 0:
            values = -values  # some exports write what flows back as negative
        if len(columns) == 1:
            return values
        known = ~np.isnan(values)
        if channel.cumulative:  # it counts on where a reading is missing, while it is in use
            first_s, last_s = rows.time_s[known][[0, -1]]
            near = (rows.time_s >= first_s - request.max_gap_s) & (
                rows.time_s <= last_s + request.max_gap_s
            )
            unknown |= ~known & near
        if (other := parts.get(channel.part)) is not None:
            both = (np.nan_to_num(values) != 0) & (np.nan_to_num(other) != 0)
            if flow == "power" and np.nansum(values) and np.nansum(other):
                both = known & ~np.isnan(other)  # as import and export are, by turns zero
            if flow in ("power", "net", "import", "usage", "generation") and both.any():
                raise _several_kinds(rows, columns, both, readings, request)
            values = _add(other, values)
        parts[channel.part] = values
    total = np.full(len(rows.time_s), np.nan)
    for values in parts.values():
        total = _add(total, values)
    return np.where(unknown, np.nan, total)


def _add(total: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), total, np.nan_to_num(total) + values)


def _several_kinds(
    rows: AlignedReadings,
    columns: list[int],
    both: np.ndarray,
    readings: Readings,
    request: Request,
) -> InputError:
    channels = [rows.channels[col] for col in columns]
    sources = list(dict.fromkeys(source for channel in channels for source in channel.sources))
    key, options = "generation" if request.for_pv else "imports", []
    if layout := readings.layout:
        if not layout.channel and not set(sources) & {*layout.flows, *layout.values}:
            layout = layout.but(channel=readings.category)
        layout = layout if layout.channel else layout.but(values=[])
        options = [(f"If only {s!r} counts", layout.with_readings(**{key: [s]})) for s in sources]
        options = [*options[:4], ("If they add up", layout.with_readings(**{key: sources}))]
        if len(sources) == 2 and not request.for_pv:
            options += [
                (f"If {b!r} is the export", layout.with_readings(imports=[a], exports=[b]))
                for a, b in (sources, sources[::-1])
            ]
    return InputError(
        f"{readings.path}: '{channels[0].name}' has several kinds of reading "
        f"({listed(sources, quoted=True)}) at {readings.times.spell(rows.time_s[both.argmax()])}, "
        f"and nothing says how they combine. Choose a column with {request.key}_columns, or remove "
        f"the others. {offer(request.key, options)}".rstrip(" ")
    )
