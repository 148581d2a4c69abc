"""The files that a calibration hands on: the source's series, the uncertainty, and a scenario."""

import datetime
import math
from pathlib import Path

import numpy as np

from ...calibration import remainder
from ...calibration.corrections import DER_TABLE, EDITS, corrected
from ...calibration.validation import SOURCE_MARGIN, SourceUse
from ...disk import write_whole
from ...inputs.times.zones import midnight
from ...notes import Notes
from ...profiles.calendar import StudyClock
from ...scenario import Scenario
from ...scenario.section import Section
from ...scenario.uncertainty import ERRORS
from ...simulation.description import write_scenario
from .findings import CalibrationFindings

SOURCE, UNCERTAINTY = "source.csv", "uncertainty.toml"
_WHY = {
    "source_pu": "the doubt in the estimate's level",
    "source_wander_pu": "its noise, and what moves within an interval",
    "impedance": "holds 95 % of the single lines",
    "impedance_common": "the doubt in their mean, by the drop on each",
    "wrong_phase": "the share that is expected to be wrong still",
}


def _changed(section: Section, **keys: object) -> Section:
    return section.model_copy(update=keys)


def note_source_use(scenario: Scenario, use: SourceUse, notes: Notes) -> None:
    if use == "unused":
        own = scenario.profiles.source or scenario.transmission
        why = "it has a source of its own" if own else "no meter sees past the regulators"
        notes.info("model", f"The written scenario does not follow {SOURCE}, as {why}.")
    elif use == "mean":
        notes.info(
            "model",
            "The run is not within the days of the readings. So the written scenario has the "
            "source at its mean, and all of its movement as uncertainty.",
        )


def write_source(folder: Path, scenario: Scenario, findings: CalibrationFindings) -> None:
    """A row at the middle of each interval, and a few beyond each end. Gaps are interpolated."""
    seen, v_pu = findings.seen, findings.source.v_pu
    read = np.flatnonzero(np.isfinite(v_pu))
    time_s = seen.middle_s[0] + seen.step_s * np.arange(
        read[0] - SOURCE_MARGIN, read[-1] + SOURCE_MARGIN + 1
    )
    clock, values = seen.powers.profiles.clock, np.interp(time_s, seen.middle_s[read], v_pu[read])
    rows = ["time,v_pu" if clock.date else "time_s,v_pu"]
    rows += [
        f"{_stamp(clock, t)},{v:.5f}"
        for t, v in zip(time_s, values, strict=True)
        if clock.date or t >= 0
    ]
    text = "\n".join(rows) + "\n"
    # It is read with the scenario's own keys for files.
    commas = scenario.files.decimal == ","
    write_whole(folder / SOURCE, text.replace(",", ";").replace(".", ",") if commas else text)


def _stamp(clock: StudyClock, time_s: float) -> str:
    if clock.date is None:
        return f"{time_s:.0f}"
    moment = midnight(clock.date) + datetime.timedelta(seconds=round(time_s))
    if clock.utc_offset_s is not None:
        moment = moment.replace(
            tzinfo=datetime.timezone(datetime.timedelta(seconds=clock.utc_offset_s))
        )
    return moment.isoformat()


def left_uncertain(
    scenario: Scenario, findings: CalibrationFindings, use: SourceUse
) -> dict[str, float]:
    """The keys of `[uncertainty]` that the readings speak of, rounded up."""
    seen, found, source = findings.seen, findings.found, findings.source
    keys = {}
    if use != "unused" or scenario.profiles.source:
        offset_pu, wander_pu = remainder.source_errors(found, source, as_series=use != "mean")
        if use == "unused":  # around the measured series, which the meters may contradict
            apart_pu = (source.v_pu - source.given_pu)[np.isfinite(source.v_pu)]
            offset_pu += abs(apart_pu.mean())
            wander_pu = max(wander_pu, 2 * apart_pu.std())
        keys = {"source_pu": min(offset_pu, 0.1), "source_wander_pu": min(wander_pu, 0.1)}
    keys["impedance"] = min(remainder.line_error(seen, found), 0.9)
    keys["impedance_common"] = min(remainder.common_error(found), 0.9)
    keys["wrong_phase"] = remainder.wrong_phase(found)
    digits = {key: 10_000 if key.endswith("_pu") else 1000 for key in keys}
    return {key: math.ceil(value * digits[key] - 0.01) / digits[key] for key, value in keys.items()}


def write_uncertainty(
    folder: Path,
    scenario: Scenario,
    findings: CalibrationFindings,
    keys: dict[str, float],
    use: SourceUse,
) -> None:
    lines = ["# What `voltvar calibrate` leaves uncertain. scenario.toml has the same table."]
    why = dict(_WHY)
    if use == "series":
        whole_pu = remainder.source_errors(findings.found, findings.source, as_series=False)[1]
        mean_pu = np.nanmean(findings.source.v_pu)
        lines.append(
            f"# For other days than those of {SOURCE}: drop profiles.source, and set\n# feeder."
            f"source_pu = {mean_pu:.4f} and source_wander_pu = {whole_pu:.4f}."
        )
    elif use == "mean":
        why["source_wander_pu"] = "all of its movement around the mean"
    lines.append("[uncertainty]")
    for key in ERRORS:
        value = keys.get(key, getattr(scenario.uncertainty, key))
        reason = why[key] if key in keys else "as in your scenario: these readings do not show it"
        lines.append(f"{f'{key} = {value:g}':<28}# {reason}")
    write_whole(folder / UNCERTAINTY, "\n".join(lines) + "\n")


def write_calibrated(
    folder: Path,
    scenario: Scenario,
    findings: CalibrationFindings,
    keys: dict[str, float],
    use: SourceUse,
) -> None:
    """Write the script, and the scenario that has it. That names the files beside it by name."""
    seen = findings.seen
    ready = corrected(scenario, seen.structure, findings.found.trial.corrections, folder)
    tables = {
        "feeder": _changed(ready.feeder, edits=[*scenario.feeder.edits, EDITS]),
        "uncertainty": _changed(ready.uncertainty, **keys),
        "time": _changed(ready.time, date=seen.powers.profiles.date),
    }
    if ready.ders.table != scenario.ders.table:
        tables["ders"] = _changed(ready.ders, table=DER_TABLE)
    if use == "series":
        defaults = type(ready.profiles)()
        unset = {key: getattr(defaults, key) for key in vars(defaults) if key.startswith("source_")}
        tables["profiles"] = _changed(ready.profiles, **unset, source=SOURCE)
    elif use == "mean":
        mean_pu = round(float(np.nanmean(findings.source.v_pu)), 4)
        tables["feeder"] = _changed(tables["feeder"], source_pu=mean_pu)
    write_scenario(folder, ready.model_copy(update=tables))
