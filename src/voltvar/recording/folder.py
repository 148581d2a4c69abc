"""The result folder: claiming it, its summary, and its small tables."""

import csv
import datetime
import itertools
import json
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..disk import read_whole, write_whole, writing
from ..errors import InputError, RunError, describe_failure

FORMAT = 1
SUMMARY = "summary.json"
COMPARISON = "comparison.json"
_RESERVE = ".reserve"  # given up on failure, so that a full disk still has room for the cause

TABLES = {
    "gains": (
        "time_s",
        "eta",
        "alpha",
        "status",
        "solve_s",
        "predicted_risk",
        "end_s",
        "s",
        "low_pu",
        "high_pu",
        "base_kva",
        "x_norm",
        "epsilon",
        "epsilon_met",
        "verified_risk",
        "verified_bound",
        "corrections",
        "source_pu",
        "sample_s",
        "unsolved_samples",
        "unsettled_samples",
        "calm",
        "delay_s",
    ),
    "sca": ("time_s", "iteration", "x1", "x2", "s", "cost", "constraint", "gamma", "rows"),
    "events": ("time_s", "event", "name", "detail"),
    "intervals": (
        "start_s",
        "end_s",
        "violation_fraction",
        "worst_node_violation_fraction",
        "worst_node",
        "worst_side",
    ),
    "forecasts": (
        "issued_s",
        "start_s",
        "end_s",
        "quantity",
        "mean_kw",
        "p05_kw",
        "p95_kw",
        "coverage",
        "crps_kw",
    ),
    "ders": (
        "name",
        "bus",
        "kva",
        "reactive_kvarh",
        "q_squared_kvar2h",
        "available_kwh",
        "curtailed_kwh",
        "trips",
    ),
    "yardstick": (
        "time_s",
        "reactive_kvar",
        "q_squared_kvar2",
        "curtailed_kw",
        "v_min_pu",
        "v_max_pu",
    ),
    "nodes": (
        "name",
        "bus",
        "v_min_pu",
        "v_min_time_s",
        "v_max_pu",
        "v_max_time_s",
        "under_fraction",
        "over_fraction",
    ),
    "branches": (
        "name",
        "rating_a",
        "default_rating",
        "max_loading",
        "time_s",
        "overload_fraction",
    ),
    "unbalance": ("bus", "max_unbalance", "time_s"),
    "uncontrolled": ("time_s", "v_min_pu", "v_max_pu"),
    "strategies": (
        "strategy",
        "label",
        "folder",
        "meets_limits",
        "worst_hour_violation_fraction",
        "violation_fraction",
        "trips",
        "v_min_pu",
        "v_max_pu",
        "reactive_kvarh",
        "curtailed_kwh",
        "loss_kwh",
        "cost_kvarh",
    ),
    "days": (
        "day",
        "date",
        "role",
        "v_min_pu",
        "v_max_pu",
        "violation_fraction",
        "trips",
        "reactive_kvarh",
        "curtailed_kwh",
    ),
    "failures": (
        "limit",
        "element",
        "month",
        "hour",
        "time_s",
        "value",
        "allowed",
        "share",
        "cause",
    ),
    "placements": ("placement", "der", "bus", "phases", "share"),
    "capacity": (
        "strategy",
        "placement",
        "capacity_kw",
        "share_of_peak_load",
        "limit",
        "element",
        "month",
        "hour",
        "holds_again_kw",
    ),
    "levels": (
        "strategy",
        "placement",
        "pv_kw",
        "share_of_peak_load",
        "v_max_pu",
        "v_min_pu",
        "worst_hour_violation_fraction",
        "loading",
        "unbalance",
        "curtailed_share",
        "holds",
        "limit",
        "element",
    ),
    "boundary": ("time_s", "v_pu", "angle_deg", "p_kw", "q_kvar"),
}
TRACES = ("voltages", "ders", "feeder", "extremes", "detail")


def slug(text: str) -> str:
    return re.sub(r"[^\w.=+-]+", "-", text, flags=re.ASCII).strip("-.=+")[:60] or "study"


def claim(folder: Path, overwrite: bool = False) -> Path:
    """Make an empty result folder. Only an earlier result is ever replaced, and only if asked."""
    try:
        if folder.exists() and any(folder.iterdir()):
            if not (_is_result(folder) or _was_just_claimed(folder)):
                raise InputError(f"{folder}: it holds other files. Choose a new or empty folder.")
            if not overwrite:
                raise InputError(
                    f"{folder}: it holds a result. Choose another, or add --overwrite."
                )
            shutil.rmtree(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / _RESERVE).open("xb") as reserve:  # also stops two runs from sharing it
            reserve.write(bytes(32768))
        write_summary(folder, {"status": "running"})
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Choose another result folder.") from None
    return folder


@contextmanager
def filling(folder: Path, overwrite: bool, inputs: Iterable[Path]) -> Iterator[Path]:
    """Claim a folder, and mark it failed if the work in it raises."""
    for path in inputs:
        if overwrite and folder.resolve() in path.resolve().parents:
            raise InputError(f"{folder}: it holds the input {path.name}. Choose another folder.")
    claim(folder, overwrite)
    try:
        yield folder
    except BaseException as error:
        mark_failed(folder, describe_failure(error))
        raise


def claim_new(parent: Path, name: str) -> Path:
    """A fresh folder under `parent`, named after the study and the time."""
    stem = f"{slug(name)}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        for count in itertools.count(1):
            folder = parent / (stem if count == 1 else f"{stem}-{count}")
            with suppress(FileExistsError):
                folder.mkdir()
                break
    return claim(folder)


def _was_just_claimed(folder: Path) -> bool:
    """Whether a run was killed before it could write its first summary."""
    return all(path.name.startswith((_RESERVE, f".{SUMMARY}.")) for path in folder.iterdir())


def _is_result(folder: Path) -> bool:
    try:
        return {"format", "status"} <= read_summary(folder).keys()
    except InputError:
        return False


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    if summary["status"] != "running":
        release_reserve(folder)
    write_whole(folder / SUMMARY, json.dumps({"format": FORMAT, **summary}, indent=2) + "\n")


def release_reserve(folder: Path) -> None:
    (folder / _RESERVE).unlink(missing_ok=True)


def read_summary(folder: Path) -> dict[str, Any]:
    try:
        summary = dict(json.loads(read_whole(folder / SUMMARY)))
        later = summary.get("format", 0) > FORMAT
    except (OSError, ValueError, TypeError):
        raise InputError(f"{folder}: no readable {SUMMARY}. Give the folder of a run.") from None
    if later:
        raise InputError(f"{folder}: a later voltvar wrote it. Upgrade to open it.")
    return summary


def mark_failed(folder: Path, cause: str, only_if_running: bool = False) -> None:
    """Record a failure that the grid could not record itself."""
    with suppress(InputError, RunError):
        summary = read_summary(folder)
        if summary["status"] == "running" or not (only_if_running or summary["status"] == "failed"):
            write_summary(folder, {**summary, "status": "failed", "cause": cause})


def cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r", "'"))
    return f"'{value}" if risky else value


def append_rows(
    folder: Path, table: str, rows: list[dict[str, Any]], columns: Sequence[str] = ()
) -> None:
    """Add rows to a CSV table. Its `columns` are those in TABLES, unless given."""
    path, columns = folder / f"{table}.csv", columns or TABLES[table]
    with writing(path), path.open("a", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        if stream.tell() == 0:
            writer.writerow(columns)
        writer.writerows([cell(row.get(name)) for name in columns] for row in rows)


def append_design(folder: Path, message: dict[str, Any]) -> None:
    """Record a gains broadcast, and the SCA log that may come with it."""
    append_rows(folder, "gains", [{**message, "time_s": message["start_s"]}])
    if isinstance(log := message.get("sca"), list):
        rows = [{**row, "time_s": message["start_s"]} for row in log if isinstance(row, dict)]
        append_rows(folder, "sca", rows)


def remarks(summary: Mapping[str, Any]) -> list[str]:
    """A summary's notes and warnings, as lines for the console."""
    return [
        f"{kind}: {text}" for kind in ("note", "warning") for text in summary.get(f"{kind}s", [])
    ]


def outcome(folder: Path) -> str:
    """One line on what came out, and where it is."""
    s = read_summary(folder)
    if s["status"] != "complete":
        return f"failed: {s.get('cause', 'the run was cut short.')} Results so far: {folder}"
    if "steps" not in s:
        return f"complete: {folder}"
    line = (
        f"complete: {s['steps']:,} steps, {s['inverters']} inverters, "
        f"{s['violation_fraction']:.2%} of steps in violation, {s['trips']} trips, "
        f"{s['reactive_kvarh']:,.1f} kvarh"
    )
    if s["curtailed_kwh"] > 0.005 * s["available_kwh"]:
        line += f", {s['curtailed_kwh'] / s['available_kwh']:.1%} of the PV curtailed"
    for key in (
        "infeasible_designs",
        "doubtful_designs",
        "late_steps",
        "oscillating_steps",
        "unsettled_steps",
        "hunting_steps",
    ):
        line += f", {s[key]} {key.replace('_', ' ')}" if s.get(key) else ""
    return f"{line}. Results: {folder}"
