"""`voltvar export`: a result's settings, as files that inverters and other tools load."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from ..analysis.result import Result
from ..clock import DAY_S, format_clock
from ..control import Gains, InverterConfig
from ..control.codes import PRESETS, range_problems
from ..control.laws import curve_of
from ..control.settings.advice import range_warnings
from ..control.settings.resolve import inverter_configs
from ..control.settings.supply import standard_of
from ..control.settings.table import settings_row
from ..disk import writing
from ..errors import InputError, suggest
from ..feeder import Feeder
from ..feeder.elements.edits import edits_script
from ..notes import Notes, listed
from ..optimizer.fixed.space import code_of
from ..recording import Summary, folder as files
from ..scenario import Scenario, input_paths, load_scenario
from ..simulation.direct import Progress
from .exports.devices import epri_files, sunspec_files
from .exports.opendss import EDITS, SettingsScript
from .runs import quiet

FORMATS = ("epri", "opendss", "sunspec")
MAX_FILES = 200_000
_EQUIVALENTS = "equivalent_curves"


class ExportSummary(Summary):
    export_format: str
    files: int


def export(
    folder: str | Path,
    out: str | Path,
    *,
    format: str,
    overwrite: bool = False,
    progress: Progress = quiet,
    announce: Callable[[str], None] = quiet,
) -> list[Path]:
    """Write the settings of a `tune` result, a run or a design as files that others can load.

    For the paper's law and the band law there is a folder for each design period, with the curves
    that are equivalent to its gains, and equivalent_curves.csv says where those leave the grid
    code's ranges. If the scenario has `feeder.edits`, as from `tune`, network.dss has them.

    Parameters
    ----------
    folder
        A result folder. The feeder and the other files that its scenario names must still exist.
    out
        The folder to write, which must be new or empty.
    format
        "epri" for a file per DER in EPRI's common format, "opendss" for a script to redirect after
        the feeder's master file, or "sunspec" for each DER's points of the 700 series.
    overwrite
        Replace an earlier result in `out`. Other files are never replaced.
    progress
        Called now and then with the design periods done, and their number.
    announce
        Called with each note and warning. They are in summary.json too.

    Returns
    -------
    list of Path
        The settings files.

    Raises
    ------
    InputError
        If the result has no settings that a standard inverter could follow, or for bad input.
    """
    if format not in FORMATS:
        raise InputError(
            f"no format '{format}'.{suggest(str(format), FORMATS)} Use {', '.join(FORMATS)}."
        )
    result = _open(Path(folder))
    scenario = load_scenario(result.folder / "scenario.toml")
    feeder, notes = Feeder(scenario.without_design_path()), Notes()
    configs = inverter_configs(scenario, feeder.ders)
    _refuse_changed(result, configs)
    schedule = _schedule(result, configs, 1 if format == "opendss" else len(configs))
    left_out = [config.name for config in configs if curve_of(config, schedule[0]) is None]
    if len(left_out) == len(configs):
        raise InputError(f"{folder}: its law is your own, which has no curve. Export another run.")
    if left_out:
        notes.change(
            "ders", f"{listed(left_out, noun='DER')}: left out, as a law of your own has no curve."
        )
    code = code_of(scenario)
    fixed = (_standard(config, None, code) for config in configs if not config.needs_gains)
    range_warnings(list(filter(None, fixed)), notes)
    _warn_of_other_base(result, scenario, notes)
    if result.summary.get("feasible") is False:
        notes.warn(
            "design", "These are the best settings that were found, but they miss the limits."
        )

    writers = {"epri": epri_files, "sunspec": sunspec_files}
    writer, written = writers.get(format) or SettingsScript(scenario, feeder), []
    inputs = [result.folder / files.SUMMARY, *feeder.files, *input_paths(scenario)]
    with files.filling(Path(out), overwrite, inputs) as target:
        equivalents = _EquivalentCurves(scenario, target)
        for done, gains in enumerate(schedule, 1):
            now = [_standard(config, gains, code) for config in configs]
            place = target / _period_name(gains)
            with writing(place):
                place.mkdir(exist_ok=True)
                for name, text in writer(feeder, now, notes):
                    written.append(place / name)
                    written[-1].write_text(text, encoding="utf-8")
            if gains:
                equivalents.add(
                    gains, [n for n, c in zip(now, configs, strict=True) if n and c.needs_gains]
                )
            progress(done, len(schedule))
        equivalents.warn(notes)
        if scenario.feeder.edits:
            # Each script redirects the copy beside it.
            places = dict.fromkeys(path.parent for path in written if format == "opendss")
            written += _write_edits(scenario, list(places) or [target], notes)
        summary = ExportSummary(
            status="complete",
            engine="export",
            name=scenario.name,
            export_format=format,
            files=len(written),
        )
        summary.set_notes(notes)
        files.write_summary(target, summary)
    for line in notes.lines():
        announce(line)
    return written


def _open(folder: Path) -> Result:
    if (folder / files.COMPARISON).exists():
        raise InputError(f"{folder}: it holds a comparison. Give the folder of one of its runs.")
    summary = files.read_as(folder, Summary)
    if summary.engine in ("calibrate", "capacity", "yardstick", "export"):
        raise InputError(
            f"{folder}: `{summary.engine}` leaves no settings. Give a folder of `tune` or `run`."
        )
    if not summary.complete:
        raise InputError(f"{folder}: it is not complete. Run it again, or wait for it to end.")
    return Result(folder)


def _refuse_changed(result: Result, configs: Sequence[InverterConfig]) -> None:
    """The files that the scenario names may have been edited since."""
    then, changed = result.network.get("ders", {}), []
    for config in configs:
        curve, before = curve_of(config), then.get(config.name, {})
        now = {"kva": config.kva, "curve": json.loads(json.dumps(curve and asdict(curve)))}
        # A result of the first release has no curves.
        if not before or any(_differ(before.get(key, x), x) for key, x in now.items()):
            changed.append(config.name)
    changed += sorted(set(then) - {config.name for config in configs})
    if changed:
        raise InputError(
            f"{result.folder}: the ratings or settings of {listed(changed, noun='DER')} have "
            "changed since it was made. Restore the files that its scenario names, or run it again."
        )


def _warn_of_other_base(result: Result, scenario: Scenario, notes: Notes) -> None:
    """A result whose buses have no `base_v` took a code in volts in pu of the model's own base."""
    nominal_v, buses = standard_of(scenario).nominal_v, result.network.get("buses", {}).values()
    if (
        nominal_v
        and nominal_v not in scenario.feeder.nominal_v
        and not any("base_v" in bus for bus in buses)
    ):
        notes.warn(
            "design",
            "An earlier voltvar studied these settings in pu of the model's own base, and they "
            f"are written in pu of {nominal_v:g} V. Unless the two are the same, run it again.",
        )


def _differ(before: Any, now: Any) -> bool:
    if isinstance(before, dict) and isinstance(now, dict):  # a later version may have more keys
        return any(_differ(value, now.get(key)) for key, value in before.items())
    if isinstance(before, float) and isinstance(now, float):
        return abs(before - now) > 1e-6 * abs(now)
    return bool(before != now)


def _schedule(
    result: Result, configs: Sequence[InverterConfig], files_each: int
) -> list[Gains | None]:
    """The gains of each design period, or None alone if the settings are fixed."""
    if not any(config.needs_gains for config in configs):
        return [None]
    if result.summary.get("engine") == "tune":
        result = Result(result.folder / "runs" / "tuned")
    table, path = result.table("gains"), result.folder / "gains.csv"
    if not 0 < len(table) * files_each <= MAX_FILES:
        raise InputError(
            f"{path}: its {len(table):,} design periods make {len(table) * files_each:,} files, "
            f"and an export has 1 to {MAX_FILES:,}. Export a run of another length."
        )
    try:
        rows = table.rename(columns={"time_s": "start_s"})[[field.name for field in fields(Gains)]]
        return [Gains(*map(float, row)) for row in rows.itertuples(index=False)]
    except (KeyError, ValueError):
        raise InputError(f"{path}: damaged. Run again.") from None


def _standard(config: InverterConfig, gains: Gains | None, code: str) -> InverterConfig | None:
    """The standard inverter that behaves as this DER does. Without a preset, it gets `code`."""
    if (curve := curve_of(config, gains)) is None:
        return None
    return config.with_curve(replace(curve, preset=curve.preset or code), config.balanced)


def _write_edits(scenario: Scenario, folders: Sequence[Path], notes: Notes) -> list[Path]:
    text, paths = edits_script(scenario), [folder / EDITS for folder in folders]
    for path in paths:
        with writing(path):
            path.write_text(text, encoding="utf-8")
    notes.info(
        "model",
        f"{EDITS} has the study's changes to the network, such as its regulators' settings. The "
        "inverters' settings were studied only together with them.",
    )
    return paths


def _period_name(gains: Gains | None) -> str:
    if gains is None:
        return ""
    day, seconds = divmod(round(gains.start_s, 3), DAY_S)
    minutes, seconds = divmod(seconds, 60)
    name = f"day{day:03.0f}-{minutes // 60:02.0f}{minutes % 60:02.0f}"
    return f"{name}-{seconds:g}s" if seconds else name


class _EquivalentCurves:
    """Lists the equivalent curves, each with where it leaves the grid code's ranges."""

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        self._code = code_of(scenario)
        self._folder, self._curves, self._outside, self._first = folder, 0, 0, ""

    def add(self, gains: Gains, configs: Sequence[InverterConfig]) -> None:
        rows = []
        for config in configs:
            problems = "; ".join(range_problems(config.curve, self._code))
            row = {"start_s": gains.start_s, "end_s": gains.end_s, "folder": _period_name(gains)}
            row |= {"der": config.name, "within_ranges": not problems, "outside_ranges": problems}
            rows.append(row | settings_row(replace(config.curve, preset=self._code)))
            self._curves += 1
            self._outside += bool(problems)
            if problems and not self._first:
                self._first = f"for {config.name} at {format_clock(gains.start_s)}, {problems}"
        if rows:
            files.append_rows(self._folder, _EQUIVALENTS, rows, list(rows[0]))

    def warn(self, notes: Notes) -> None:
        if self._outside:
            notes.warn(
                "design",
                f"{self._outside:,} of the {self._curves:,} equivalent curves leave the ranges of "
                f"{PRESETS[self._code].title}, so a certified inverter may refuse them: "
                f"{self._first}. {_EQUIVALENTS}.csv lists them all.",
            )
