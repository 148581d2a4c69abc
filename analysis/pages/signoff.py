"""The sign-off sheet of `voltvar tune`: old and new settings, the assumptions and the evidence."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from ...clock import parse_clock
from ...control.codes import PRESETS
from ...feeder.nodes import range_in_volts
from ...notes import listed
from ...recording import NetworkRecord, TuneSummary
from ...recording.folder import read_as
from ...scenario.uncertainty import ERRORS
from ..result import Result
from ..wording import Calendar, amount, duration, percent

WORKBOOK = "signoff.xlsx"
SIGNERS, SIGNATURE = ("Prepared by", "Checked by", "Approved by"), ("Name", "Date", "Signature")
_TEMPLATE = Path(__file__).parents[1] / "templates" / "signoff.html"
_PAGE_COLUMNS = 8  # settings that fit across a printed page
_STATUS = {
    "good": "The limits hold, and days that the design did not see confirm it.",
    "mixed": "The limits hold over this period, but unseen days do NOT confirm it.",
    "bad": "The limits do NOT hold. These are the least bad settings.",
}
Cell = float | str | None


def _text(cell: Cell) -> str:
    return "–" if cell is None else cell if isinstance(cell, str) else f"{cell + 0:,.10g}"


@dataclass(frozen=True)
class SheetTable:
    """Numbers and words in rows. `marked` has the row and column of each cell to stress."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""
    marked: set[tuple[int, int]] = field(default_factory=set)

    def as_text(self) -> tuple[Sequence[str], list[list[str]]]:
        return self.header, [list(map(_text, row)) for row in self.rows]


@dataclass(frozen=True)
class SignOff:
    """What both the workbook and the printed sheet hold.

    Attributes
    ----------
    facts
        Which study this is, by label.
    topics
        The sentences under each heading.
    network, inverters
        A row for each device and setting, with its unit, today's value and the new one.
    """

    title: str
    tone: str
    status: str
    facts: dict[str, str]
    topics: dict[str, list[str]]
    ranking: SheetTable
    network: SheetTable
    inverters: SheetTable
    notes: list[str]

    def as_html(self) -> str:
        """A section for the report."""
        template = jinja2.Template(
            _TEMPLATE.read_text(encoding="utf-8"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
        )
        settings = [self.network, *_for_paper(self.inverters)]
        return template.render(
            sheet=self, settings=settings, workbook=WORKBOOK, signers=SIGNERS, signature=SIGNATURE
        )


def _for_paper(inverters: SheetTable) -> Iterator[SheetTable]:
    """The settings that all DERs share, once, and then the rest with two rows for each DER."""
    pairs: dict[str, dict[str, tuple[Cell, Cell]]] = {}
    for name, bus, setting, unit, old, new, _ in inverters.rows:
        title = f"{setting} ({unit})" if unit else str(setting)
        pairs.setdefault(f"{name}, at bus {bus}", {})[title] = old, new
    values = {
        title: [own.get(title, (None, None)) for own in pairs.values()]
        for title in dict.fromkeys(title for own in pairs.values() for title in own)
    }
    shared = [(title, *found[0]) for title, found in values.items() if len(set(found)) == 1]
    yield SheetTable(
        f"Inverters: the same for all {len(pairs):,}" if len(pairs) > 1 else listed(pairs),
        ("Setting", "Today", "New"),
        shared,
        marked={(row, 2) for row, (_, old, new) in enumerate(shared) if old != new},
    )
    own = [title for title, found in values.items() if len(set(found)) > 1]
    for first in range(0, len(own), _PAGE_COLUMNS):
        titles, rows, marked = own[first : first + _PAGE_COLUMNS], list[list[Cell]](), set()
        for index, name in enumerate(pairs):
            was, now = zip(*(values[title][index] for title in titles), strict=True)
            rows += [[name, "today", *was], ["", "new", *now]]
            marked |= {(len(rows) - 1, 2 + i) for i in range(len(now)) if was[i] != now[i]}
        title = "Inverters: each one's own" + ", continued" * bool(first)
        yield SheetTable(title, ("DER", "", *titles), rows, marked=marked)


def _cell(value: object) -> Cell:
    """A value of a table whose column holds both numbers and words."""
    try:
        number = float(str(value))
    except ValueError:
        return str(value).removeprefix("'")
    return None if math.isnan(number) else number


def _settings(title: str, changes: pd.DataFrame, buses: dict[str, str] | None) -> SheetTable:
    rows = [
        [
            row.name,
            *([] if buses is None else [buses[row.name]]),
            row.setting,
            _cell(row.unit) or "",
            (old := _cell(row.old)),
            (new := _cell(row.new)),
            "yes" if old != new else "",
        ]
        for row in changes.itertuples()
    ]
    header = [
        "Device",
        *["Bus"] * (buses is not None),
        "Setting",
        "Unit",
        "Today",
        "New",
        "Changed",
    ]
    marked = {(index, len(header) - 2) for index, row in enumerate(rows) if row[-1]}
    return SheetTable(title, header, rows, marked=marked)


def _ranking(strategies: pd.DataFrame, in_force: str | None) -> SheetTable:
    """Each run once: today's settings have no row of their own if they are another strategy's."""

    def rounded(value: float, factor: float = 1, places: int = 0) -> float | None:
        return None if pd.isna(value) else round(factor * value, places)

    rows = [
        [
            row.label + ", as today" * (row.strategy == in_force != "current"),
            rounded(row.rank),
            "yes" if row.meets_limits else "no",
            rounded(row.worst_hour_violation_fraction, 100, 2),
            rounded(row.v_min_pu, places=4),
            rounded(row.v_max_pu, places=4),
            row.trips,
            rounded(row.cost_kvarh, places=1),
            row.tap_operations,
            row.capacitor_operations,
            rounded(row.loss_kwh, places=1),
            rounded(row.max_loading, 100, 1),
            rounded(row.max_curtailed_share, 100, 2),
        ]
        for row in strategies.drop_duplicates("folder").sort_values("rank").itertuples()
    ]
    header = (
        "Strategy",
        "Rank",
        "Meets limits",
        "Worst hour outside (%)",
        "Lowest (pu)",
        "Highest (pu)",
        "Trips",
        "Cost (kvarh)",
        "Tap moves",
        "Cap. moves",
        "Losses (kWh)",
        "Highest loading (%)",
        "Most lost by a DER (%)",
    )
    caption = (
        "Each over the whole period. Those that meet the limits come first, by cost, and rank 1 is "
        "recommended."
    )
    return SheetTable("The strategies", header, rows, caption, marked={(0, 0)})


def _facts(result: Result, summary: TuneSummary) -> dict[str, str]:
    scenario = Result(result.folder / "runs" / summary.recommended).scenario
    feeder, time = scenario["feeder"], scenario["time"]
    calendar = Calendar(pd.Timestamp(summary.date).date() if summary.date else None, True)
    start = calendar.moment(parse_clock(time["start"]))
    version = scenario["versions"]["voltvar"]
    model = feeder.get("path") or f"the bundled case {feeder['case']}"
    # The user's own edits have whole paths, and the folder's network.dss has none.
    edits = [path for path in result.scenario["feeder"]["edits"] if Path(path).is_absolute()]
    return {
        "Feeder": ", edited by ".join(filter(None, [model, listed(edits)])),
        "Period": f"{duration(time['duration'])} from {start}, every {duration(summary.step_s)}",
        "Grid code": PRESETS[summary.code].title,
        "Study": f"voltvar {version}, fingerprint {summary.fingerprint[:16]}",
    }


def _protection(keys: Mapping[str, Any]) -> str:
    if not keys["enabled"]:
        return "off, so no DER trips"
    if keys["preset"] != "paper":
        return f"the preset {keys['preset']}"
    return (
        f"a DER trips above {keys['instant_pu']:g} pu, or after "
        f"{duration(keys['sustained_time'])} above {keys['sustained_pu']:g} pu"
    )


def _assumed(result: Result, summary: TuneSummary, network: NetworkRecord) -> Iterator[str]:
    scenario, keys = result.scenario, result.scenario["tune"]
    low, high = scenario["limits"]["v_min_pu"], scenario["limits"]["v_max_pu"]
    volts = range_in_volts(low, high, (bus.base_v for bus in network.buses.values()))
    yield (
        f"Each voltage must be from {low:g} to {high:g} pu{volts}, but for "
        f"{percent(summary.epsilon)} of any hour of the day in any month."
    )
    if left_out := scenario["limits"]["except_buses"]:
        yield f"The voltages at {listed(left_out, 20, quoted=True)} are not judged."
    yield (
        f"Tuned curves may ask for {percent(keys['max_q_share'])} of a DER's kVA as vars, and no "
        f"DER may lose over {percent(keys['max_curtailment'])} of its energy."
    )
    prices = {
        "kWh curtailed": scenario["design"]["curtailment_price"],
        "kWh of losses": keys["loss_price"],
        "tap operation": keys.get("tap_price"),
    }
    priced = [f"{amount(price)} for each {what}" for what, price in prices.items() if price]
    yield f"The cost is the reactive energy in kvarh{f', plus {listed(priced)}' * bool(priced)}."
    yield f"Protection: {_protection(scenario['protection'])}."
    yield f"PV: {summary.pv_profile}. Load: {summary.load_profile}."
    sizes = scenario.get("uncertainty", {})
    if errors := [f"{ERRORS[key]} ({key} = {sizes[key]:g})" for key in ERRORS if sizes.get(key)]:
        yield f"A world is one draw of the errors in [uncertainty]: {'; '.join(errors)}."
    if not sizes.get("noncompliant"):
        yield "Every inverter is given its settings, and follows them."


def _how_to_read(inverters: SheetTable) -> Iterator[str]:
    """Whoever enters the settings must not add the shift twice."""
    if any(row[2] == "Volt/Var Vref" and row[5] not in (None, 1) for row in inverters.rows):
        yield (
            "Volt/Var's V1 to V4 are the voltages at which it acts. The EPRI and SunSpec files "
            "give each of them less (Vref - 1), as an inverter that takes a Vref adds that itself."
        )


def sign_off(result: Result) -> SignOff:
    """The sheet of a finished tuning."""
    summary, changes = read_as(result.folder, TuneSummary), result.table("changes")
    network = NetworkRecord.from_json(result.network, result.folder / "network.json")
    buses, topics = {name: der.bus for name, der in network.ders.items()}, summary.verdict_by_topic
    devices = changes[changes.kind == "network"]
    inverters = _settings("Inverters", changes[changes.kind == "inverter"], buses)
    return SignOff(
        title=f"Sign-off sheet: {summary.name}",
        tone=summary.tone,
        status=_STATUS[summary.tone],
        facts=_facts(result, summary),
        topics={
            "Advice": topics["advice"],
            "Warnings": summary.warnings,
            "Side effects": topics["side_effects"],
            "Evidence": topics["evidence"],
            "Assumptions": [*topics["assumed"], *_assumed(result, summary, network)],
            "Settings": list(_how_to_read(inverters)),
        },
        ranking=_ranking(result.table("strategies"), summary.in_force),
        network=_settings("Network", devices.sort_values("name", kind="stable"), None),
        inverters=inverters,
        notes=summary.notes,
    )
