"""The result folder: claiming it, its summary, and its small tables."""

import csv
import datetime
import itertools
import json
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any, TypeVar

from ..disk import read_whole, remove, write_whole, writing
from ..errors import InputError, RunError, describe_failure
from ..optimizer.hourly.broadcast import Broadcast
from .summary import FORMAT, RunSummary, Summary
from .tables import TABLES

Kind = TypeVar("Kind", bound=Summary)

SUMMARY = "summary.json"
COMPARISON = "comparison.json"
_RESERVE = ".reserve"  # given up on failure, so that a full disk still has room for the cause

TRACES = ("voltages", "ders", "feeder", "extremes", "detail", "readings")


def slug(text: str) -> str:
    return re.sub(r"[^\w.=+-]+", "-", text, flags=re.ASCII).strip("-.=+")[:60] or "study"


def claim(folder: Path, overwrite: bool = False) -> Path:
    """Make an empty result folder. Only an earlier result is ever replaced, and only if asked."""
    try:
        if folder.exists() and any(folder.iterdir()):
            if not _is_result(folder):
                raise InputError(f"{folder}: it holds other files. Choose a new or empty folder.")
            if not overwrite:
                raise InputError(
                    f"{folder}: it holds a result. Choose another, or add --overwrite."
                )
            shutil.rmtree(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / _RESERVE).open("xb") as reserve:  # also stops two runs from sharing it
            reserve.write(bytes(32768))
        write_summary(folder, Summary())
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


def _is_result(folder: Path) -> bool:
    try:
        return {"format", "status"} <= read_summary(folder).keys()
    except InputError:
        # A run may have been killed before it could write its first summary.
        return all(path.name.startswith((_RESERVE, f".{SUMMARY}.")) for path in folder.iterdir())


def write_summary(folder: Path, summary: Summary) -> None:
    """Write summary.json, with its format, status and cause first."""
    cause = {"cause": summary.cause} if summary.cause else {}
    _store(folder, {"format": FORMAT, "status": summary.status, **cause, **summary.as_json()})


def _store(folder: Path, keys: Mapping[str, Any]) -> None:
    if keys["status"] != "running":
        release_reserve(folder)
    write_whole(folder / SUMMARY, json.dumps(keys, indent=2) + "\n")


def release_reserve(folder: Path) -> None:
    remove(folder / _RESERVE)


def read_summary(folder: Path) -> dict[str, Any]:
    """summary.json as it is stored."""
    try:
        summary = dict(json.loads(read_whole(folder / SUMMARY)))
        later = summary.get("format", 0) > FORMAT
    except (OSError, ValueError, TypeError):
        raise InputError(f"{folder}: no readable {SUMMARY}. Give the folder of a run.") from None
    if later:
        raise InputError(f"{folder}: a later voltvar wrote it. Upgrade to open it.")
    return summary


def read_as(folder: Path, kind: type[Kind]) -> Kind:
    """A folder's summary as one kind. Every result can be read as a plain `Summary`."""
    return kind.from_json(read_summary(folder), folder / SUMMARY)


def read_finished(folder: Path, kind: type[Kind], *, usable: bool, lacking: str) -> Kind:
    """The summary of a result to report on.

    Unless that is complete and its tables are `usable`, an InputError says what is `lacking`.
    """
    summary = read_as(folder, Summary)
    if not (summary.complete and usable):
        cause = summary.cause or "it has not finished."
        raise InputError(f"{folder}: {lacking} to report on: {cause}")
    return read_as(folder, kind)


def read_run(folder: Path) -> Summary:
    """A `RunSummary` once our grid has begun in the folder, and otherwise a plain one."""
    stored = read_summary(folder)
    return (RunSummary if "steps" in stored else Summary).from_json(stored, folder / SUMMARY)


def steps_done(folder: Path) -> int:
    """How far the run in a folder has come."""
    return run.steps if isinstance(run := read_run(folder), RunSummary) else 0


def mark_failed(folder: Path, cause: str, only_if_running: bool = False) -> None:
    """Record a failure that the grid could not record itself. All other keys stay as they are."""
    with suppress(InputError, RunError):
        summary = read_summary(folder)
        if summary["status"] == "running" or not (only_if_running or summary["status"] == "failed"):
            _store(folder, summary | {"status": "failed", "cause": cause})


def cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r", "'"))
    return f"'{value}" if risky else value


def append_rows(folder: Path, table: str, rows: Iterable[Any], columns: Sequence[str] = ()) -> None:
    """Add rows to a CSV table, whose `columns` are those in TABLES unless given.

    A row is a tuple in the order of the columns, or else a mapping by column.
    """
    path, columns = folder / f"{table}.csv", columns or TABLES[table]
    with writing(path), path.open("a", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        if stream.tell() == 0:
            writer.writerow(columns)
        for row in rows:
            writer.writerow(map(cell, row if isinstance(row, tuple) else map(row.get, columns)))


def append_columns(folder: Path, table: str, **columns: Iterable[object]) -> None:
    """Add rows to a CSV table, given the values of each of its columns by name."""
    append_rows(folder, table, zip(*(columns[name] for name in TABLES[table]), strict=True))


def append_design(folder: Path, design: Broadcast) -> None:
    """Record a period's gains with their report, and any SCA log and feedback in that."""
    gains, report = design
    append_rows(folder, "gains", [vars(report) | vars(gains) | {"time_s": gains.start_s}])
    if report.feedback is not None:
        append_rows(folder, "feedback", [(gains.start_s, gains.end_s, *astuple(report.feedback))])
    if report.sca is not None:
        append_rows(folder, "sca", [(gains.start_s, *astuple(row)) for row in report.sca])


def outcome(folder: Path) -> str:
    """One line on what came out, and where it is."""
    run = read_run(folder)
    if not run.complete:
        return f"failed: {run.cause or 'the run was cut short.'} Results so far: {folder}"
    if not isinstance(run, RunSummary):
        return f"complete: {folder}"
    line = (
        f"complete: {run.steps:,} steps, {run.inverters} inverters, "
        f"{run.violation_fraction:.2%} of steps in violation, {run.trips} trips, "
        f"{run.reactive_kvarh:,.1f} kvarh"
    )
    if run.curtailed_share > 0.005:
        line += f", {run.curtailed_share:.1%} of the PV curtailed"
    troubles = {
        "infeasible designs": run.infeasible_designs,
        "doubtful designs": run.doubtful_designs,
        "late steps": run.late_steps,
        "oscillating steps": run.oscillating_steps,
        "unsettled steps": run.unsettled_steps,
        "hunting steps": run.hunting_steps,
    }
    line += "".join(f", {count} {words}" for words, count in troubles.items() if count)
    return f"{line}. Results: {folder}"
