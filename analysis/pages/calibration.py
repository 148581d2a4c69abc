"""The report of `voltvar calibrate`: what was corrected, how well it fits, and what is left."""

import datetime
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...recording.calibration import CalibrationSummary
from ...recording.folder import read_finished
from ..charts import (
    AMBER,
    BLACK,
    BLUE,
    GREY,
    PALE,
    RED,
    SKY,
    Axis,
    Chart,
    Marks,
    Rule,
    Subplot,
    joined,
    span,
)
from ..page import Answer, Page, TextTable, Tone
from ..result import Result
from ..wording import Calendar, count, duration, percent

_MOST_ROWS, _MOST_POINTS, _SHOWN_INTERVALS = 40, 3000, 150
_TIME = Axis("Time", "time_s", "time")
_MODELS = {
    "as_given_pu": ("The scenario as given", "nothing"),
    "before_pu": ("The model before", ""),
    "after_pu": ("The model after", ""),
    "as_written_pu": ("The scenario as written", "nothing"),
}


def _errors(summary: CalibrationSummary) -> TextTable:
    anew = summary.estimated_anew.rpartition(" ")[0] + ", from the other meters"
    rows = []
    for key, (words, estimated) in _MODELS.items():
        if key == "as_written_pu" and summary.source.used_as == "series":
            estimated = "source.csv, from all meters"
        errors = [summary.error, *[summary.error_of_all_meters] * bool(summary.suspect_meters)]
        rows.append([words, estimated or anew, *(f"{getattr(own, key):.4f}" for own in errors)])
    header = ["", "Estimated on those days", "Error (pu)", "With the suspect meters (pu)"]
    caption = (
        f"The root mean square of {summary.unseen_readings:,} readings less the model's voltages. "
        "It includes the meters' own error. The middle rows are like for like, and show what the "
        "corrections gain. This table is also in headline.csv."
    )
    return TextTable("headline", "", header[: len(rows[0])], rows, caption, faults=())


def _by_meter(residuals: pd.DataFrame) -> Chart:
    rows = residuals.dropna(subset="after_pu").sort_values("before_pu", ascending=False)
    rows = rows.assign(place=np.arange(1, len(rows) + 1))
    used, width = rows.status == "used", 6 if len(rows) < 200 else 3
    kinds = [
        (rows, "before_pu", "before", AMBER, "ring"),
        (rows[used], "after_pu", "after", BLUE, "circle"),
        (rows[~used], "after_pu", "after, biased or erratic", RED, "cross"),
    ]
    series = [
        Marks(
            key,
            own.place,
            own[key],
            "dots",
            label=label,
            colour=colour,
            width=width,
            symbol=symbol,  # type: ignore[arg-type]
            texts=own.name.tolist(),
        )
        for own, key, label, colour, symbol in kinds
        if len(own)
    ]
    y = Axis("Error (pu)", "error_pu", limits=(0, span(rows.before_pu, rows.after_pu)[1]))
    return Chart(
        "error_by_meter",
        "Each meter's error on the unseen days",
        "Where the blue dots lie level, the model has come down to the meters' own noise.",
        [Subplot("", Axis("Meters, the worst before first", "rank", "count"), y, series)],
    )


def _worst_meter(name: str, trace: pd.DataFrame) -> Chart:
    rows = trace[trace.read_pu.notna().cummax()].head(_SHOWN_INTERVALS)
    series = [
        Marks("before", rows.time_s, rows.before_pu, label="model before", colour=AMBER),
        Marks("after", rows.time_s, rows.after_pu, label="model after", colour=BLUE),
        Marks("read", rows.time_s, rows.read_pu, "dots", label="readings", colour=BLACK, width=3.5),
    ]
    return Chart(
        "worst_meter",
        f"The meter that fitted worst before: {name}",
        "On the first of the unseen days.",
        [Subplot("", _TIME, Axis("Voltage (pu)", "v_pu"), series)],
    )


def _source(summary: CalibrationSummary, trace: pd.DataFrame) -> Chart:
    size = -(-len(trace) // _MOST_POINTS)
    rows = trace.groupby(np.arange(len(trace)) // size).mean()
    read = rows.dropna()
    low, high = read.v_pu - 2 * read.deviation_pu, read.v_pu + 2 * read.deviation_pu
    series = [
        Marks("noise", read.time_s, low, "band", label="its noise", colour=SKY, values=high),
        Marks("estimate", rows.time_s, rows.v_pu, label="estimate", width=1),
        Marks("model", read.time_s, read.model_pu, label="as given", colour=AMBER, width=2),
    ]
    unseen = Rule(summary.unseen_from_s, "the unseen days begin", upright=True)
    return Chart(
        "source",
        "The source's voltage",
        f"Means over {duration(size * summary.step_s)}. The band is two standard deviations of the "
        "estimate's noise. The series is in `source.csv`.",
        [Subplot("", _TIME, Axis("Voltage (pu)", "v_pu"), series, [unseen])],
    )


def _listing(
    name: str, title: str, header: list[str], rows: list[list[str]], said: str
) -> TextTable:
    more = f" These are the first {_MOST_ROWS} of {len(rows):,}." * (len(rows) > _MOST_ROWS)
    caption = f"{said}{more} All are in `{name}.csv`."
    return TextTable(name, title, header, rows[:_MOST_ROWS], caption, faults=("unsure",))


def _counts(statuses: dict[str, int]) -> str:
    return "; ".join(f"{status}: {n:,}" for status, n in statuses.items()).capitalize() + "."


def _phases(summary: CalibrationSummary, phases: pd.DataFrame) -> TextTable:
    shown = phases[phases.status.isin(["corrected", "unsure"])].sort_values("status", kind="stable")
    rows = [
        [r.element, r.bus, r.model_phase, r.phase, percent(min(r.probability, 0.9999)), r.status]
        for r in shown.itertuples()
    ]
    header = ["Customer", "Bus", "In the model", "Now", "Probability", ""]
    return _listing("phases", "Phases", header, rows, _counts(summary.phases))


def _taps(summary: CalibrationSummary, taps: pd.DataFrame) -> TextTable:
    shown = taps[taps.status.isin(["corrected", "unsure"])].sort_values("status", kind="stable")
    rows = [
        [
            r.element,
            f"{r.model_tap:g}",
            f"{r.tap:g}",
            f"{r.estimate:.3f} ± {2 * r.deviation:.3f}",
            str(r.meters),
            r.status,
        ]
        for r in shown.itertuples()
    ]
    header = ["Transformer", "In the model", "Now", "Estimate", "Meters beyond", ""]
    return _listing("offload_taps", "Off-load taps", header, rows, _counts(summary.taps))


def _impedances(summary: CalibrationSummary, impedances: pd.DataFrame) -> Chart | None:
    sections = impedances[impedances.status.isin(["corrected", "kept"])].groupby("section")
    rows = sections.first().assign(lines=sections.size())
    if rows.empty:
        return None
    rows = rows.iloc[np.argsort(np.log(rows.low * rows.high).to_numpy(), kind="stable")]
    rows = rows.assign(place=np.arange(1, len(rows) + 1))
    bars = joined([(r.place, r.low), (r.place, r.high)] for r in rows.itertuples())
    series = [
        Marks("", *bars, label="95 % range", colour=PALE, width=2 if len(rows) < 200 else 0.7)
    ]
    for status, own in rows.groupby("status"):
        names = [r.element + f" and {r.lines - 1} more" * (r.lines > 1) for r in own.itertuples()]
        colour = BLUE if status == "corrected" else GREY
        dots = Marks(
            "factor",
            own.place,
            own.factor,
            "dots",
            label=str(status),
            colour=colour,
            width=5,
            texts=names,
        )
        series.append(dots)
    x, y = (
        Axis("Sections, in order of their estimate", "rank", "count"),
        Axis("Factor on the impedance", "factor"),
    )
    return Chart(
        "impedances",
        "The impedances that the readings speak of",
        "A section is a transformer, or lines in series. Counted by line and transformer: "
        f"{_counts(summary.impedances).lower()} All are in `impedances.csv`.",
        [Subplot("", x, y, series, [Rule(1.0, "the model")])],
    )


def _uncertainty(summary: CalibrationSummary) -> TextTable:
    words = {
        "source_pu": "The source's level",
        "source_wander_pu": "The source's movement",
        "impedance": "Each line's length",
        "impedance_common": "All lines' lengths together",
        "wrong_phase": "Customers on another phase",
    }
    rows = [
        [
            words[key],
            key,
            f"± {value:g} pu"
            if key.endswith("_pu")
            else "± " * (key != "wrong_phase") + percent(value),
        ]
        for key, value in summary.uncertainty.items()
    ]
    caption = "These are in `uncertainty.toml`, and in the written scenario."
    return TextTable(
        "uncertainty", "The uncertainty", ["", "Key", "What is left"], rows, caption, faults=()
    )


def _advice(summary: CalibrationSummary) -> Iterator[str]:
    if summary.improved:
        yield "Read `edits.dss`, and check its phases and taps against your records."
    elif summary.changes:
        yield "Do not rely on `edits.dss`. Give more days or more meters, and read the notes."
    yield "Give this folder's `scenario.toml` to `voltvar tune` or `voltvar compare --worlds 20`."


def calibration_page(result: Result) -> Page:
    residuals = result.table("residuals")
    summary = read_finished(
        result.folder,
        CalibrationSummary,
        usable=not residuals.empty,
        lacking="there is no calibration",
    )
    verdict, *found = summary.verdict
    tone: Tone = "good" if summary.improved or not summary.changes else "bad"
    points = {"Found": found, "Try next": list(_advice(summary))}
    about = (
        f"Calibrated on {count(summary.fitted_days, 'day')} of readings every "
        f"{duration(summary.step_s)}, and tested on {count(summary.unseen_days, 'later day')}. Of "
        f"{count(summary.loads, 'load')}, {summary.loads_with_voltage:,} have a voltage and "
        f"{summary.loads_with_power:,} a power."
    )
    return Page(
        title=summary.name,
        about=about,
        answer=Answer(
            verdict,
            "mixed" if summary.warnings and tone == "good" else tone,
            points,
            [f"Warning: {text}" for text in summary.warnings],
        ),
        calendar=Calendar(
            datetime.date.fromisoformat(summary.date) if summary.date else None, True
        ),
        headline=pd.DataFrame(
            {
                "model": words,
                "error_pu": getattr(summary.error, key),
                "error_of_all_meters_pu": getattr(summary.error_of_all_meters, key),
            }
            for key, (words, _) in _MODELS.items()
        ),
        parts={
            "On unseen days": [
                _errors(summary),
                _by_meter(residuals),
                _worst_meter(summary.worst_meter, result.table("worst_meter")),
            ],
            "Corrections": [
                _source(summary, result.table("source_estimate")),
                _phases(summary, result.table("phases")),
                _taps(summary, result.table("offload_taps")),
                _impedances(summary, result.table("impedances")),
            ],
            "What is left": [
                _uncertainty(summary),
                TextTable(
                    "cannot_tell",
                    "",
                    ["These readings cannot tell"],
                    [[text] for text in summary.cannot_tell],
                ),
            ],
        },
        notes=summary.notes,
        versions=result.scenario["versions"],
    )
