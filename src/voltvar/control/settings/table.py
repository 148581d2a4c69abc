"""Settings for each DER: a table with a row for each, or a folder of EPRI's files."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from ...errors import InputError, collecting, raise_any, suggest
from ...inputs.tables import Table, decimal_marks, fold, read_table
from ...notes import Notes, listed
from ..codes import PRESETS
from ..curves import PRIORITIES, Curve
from . import epri, parameters as names
from .epri_text import epri_lines
from .parameters import SettingChanges

_Meaning = TypeVar("_Meaning")

_DER_COLUMNS = ("der", "name", "id", epri.DER_NAME)
_COLUMNS = (*names.NUMBERS, *names.WORDS, *names.SWITCHES)
# A column may leave out its unit, or use the name of the scenario's key.
_SPELLINGS = {
    **{fold(re.sub(r"_(pu|share)$", "", name)): name for name in names.NUMBERS},
    **{fold(f"volt_{name}"): name for name in names.WATT_NUMBERS},
    **{fold(name): name for name in _COLUMNS},
    **dict.fromkeys(("response", "responsetime"), "response_s"),
    **dict.fromkeys(("wattresponse", "voltwattresponsetime"), "watt_response_s"),
    "pf": "power_factor",
}
_CHOICES = {"preset": tuple(PRESETS), "priority": PRIORITIES}
_LABELS = {"bus", "kva", "group", "comment", "comments", "note", "notes", "remarks"}


class DerSettings(NamedTuple):
    """What a file says of one DER. `place` is where it says so, for a message."""

    place: str
    changes: SettingChanges


def write_settings(path: Path, curves: Mapping[str, Curve]) -> None:
    """Write a table that `curve.settings` reads back exactly.

    Parameters
    ----------
    path
        The CSV file.
    curves
        Each DER's settings, by its name.
    """
    rows = [{"der": name, **settings_row(curve)} for name, curve in curves.items()]
    rare = [name for name in names.RARE_SWITCHES if all(row[name] == "false" for row in rows)]
    rare += [name for name in names.RARE_NUMBERS if all(row[name] is None for row in rows)]
    columns = [name for name in ("der", *settings_row(Curve())) if name not in rare]
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, columns, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def settings_row(curve: Curve) -> dict[str, float | str | None]:
    """One DER's cells of a settings table, without its name. None is a blank."""
    values = names.curve_values(curve)
    return values | {name: str(values[name]).lower() for name in names.SWITCHES}


def read_settings(
    path: Path,
    ders: Sequence[str],
    notes: Notes,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, DerSettings]:
    """The settings of each DER that has any, or one InputError with all problems.

    Parameters
    ----------
    path
        A table, a folder of EPRI's files, or one such file.
    ders
        The names of the study's DERs.
    notes
        Takes what the user should know about the reading.
    encoding
        Of the files, if it is known.
    decimal
        Their decimal mark, if it is known.
    """
    reader, in_folder = _SettingsCollector(ders, notes, decimal), path.is_dir()
    for file in _files(path, notes) if in_folder else [path]:
        with collecting(reader.problems):
            if (rows := epri_lines(file, encoding)) is not None:
                reader.epri_file(file, rows, for_all=not in_folder)
            elif in_folder:
                raise InputError(
                    f"{file}: its header is not PARAMETER,VALUE. Move it out of the folder, or, if "
                    "it is a table with a row for each DER, name it in curve.settings."
                )
            else:
                table = read_table(file, encoding=encoding, decimal=decimal)
                notes.extend(table.notes)
                reader.table(table)
    raise_any(reader.problems)
    if reader.details:
        notes.change(
            "control", f"{path.name}: {listed(reader.details, 20)} are not modelled, so not used."
        )
    if reader.switched_off:
        notes.info(
            "control",
            f"{path.name}: {listed(reader.switched_off, noun='DER')} have no var function enabled, "
            "and run at unity power factor.",
        )
    return reader.entries


def _files(folder: Path, notes: Notes) -> list[Path]:
    # Hidden files, and Excel's lock files, are not the user's.
    shown = sorted(file for file in folder.iterdir() if not file.name.startswith((".", "~$")))
    files = [file for file in shown if file.suffix.lower() == ".csv"]
    if not files:
        raise InputError(f"{folder}: it has no .csv files. Add one for each DER, named after it.")
    if others := [file.name for file in shown if file.suffix.lower() != ".csv"]:
        notes.change("control", f"{folder.name}: only CSV files are read, so not {listed(others)}.")
    return files


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower().removeprefix("pvsystem.")


class _SettingsCollector:
    """Gathers the settings of one file after another, with all of their problems."""

    def __init__(self, ders: Sequence[str], notes: Notes, decimal: str | None) -> None:
        self._ders = {_key(name): name for name in ders}
        self._notes, self._decimal = notes, decimal
        self.entries: dict[str, DerSettings] = {}
        self.problems: list[str] = []
        self.details: list[str] = []
        self.switched_off: list[str] = []

    def _add(self, name: str, place: str, changes: SettingChanges, cure: str = "") -> None:
        der = self._ders.get(_key(name))
        if der is None:
            # A search through every name is slow, so only the first problems get one.
            hint = len(self.problems) < 50 and suggest(name, self._ders.values())
            hint = hint or f" One that exists is '{next(iter(self._ders.values()))}'."
            self.problems.append(f"{place}: there is no DER {name!r}.{hint}{cure}")
        elif der in self.entries:
            other = self.entries[der].place
            self.problems.append(f"{place}: '{der}' also has settings at {other}. Keep one.")
        else:
            self.entries[der] = DerSettings(place, changes)

    def _epri(
        self, der: str, cells: dict[str, str], marks: set[str], whole: bool
    ) -> SettingChanges:
        mark = self._decimal or ("," if marks == {","} else ".")
        changes = epri.epri_changes(cells, mark, whole)
        self.details += epri.unused_details(cells)
        if not changes.has("volt_var") and changes.numbers.get(names.Q_NAMES[0]) == 0:
            self.switched_off.append(der)
        return changes

    def epri_file(self, path: Path, lines: list[tuple[int, str, str]], for_all: bool) -> None:
        found: dict[tuple[str, str], tuple[int, str]] = {}
        problems = []
        for line, label, cell in lines:
            name, suffix = epri.split_suffix(label)
            if not epri.is_parameter(name):
                problems.append(f"{path}, line {line}: {epri.unknown_parameter(name)}")
            elif not cell or name == "COMMENT":
                continue
            elif found.setdefault((suffix, name), (line, cell))[1] != cell:
                problems.append(f"{path}, line {line}: {label} has two values. Keep one.")
        if problems or not found:
            raise InputError(*problems or [f"{path}: it has no settings. Add them, or remove it."])
        # What is applied counts before what is specified.
        rows = {
            name: found[suffix, name]
            for suffix, name in sorted(found, key=lambda key: ("SS", "", "AS").index(key[0]))
        }
        cells = {name: cell for name, (_, cell) in rows.items()}
        der = cells.get(epri.DER_NAME, path.stem)
        # A version number or a label cannot show the decimal mark.
        marks = decimal_marks(cells[name] for name in cells if not name.startswith(("MT_", "NP_")))
        try:
            changes = self._epri(der, cells, marks, whole=True)
        except epri.ParameterError as error:
            at = rows.get(error.parameter)
            raise InputError(f"{path}{f', line {at[0]}' if at else ''}: {error}") from None
        if for_all and epri.DER_NAME not in cells and _key(der) not in self._ders:
            self._notes.info("control", f"{path.name} names no DER, so its settings go to all.")
            self.entries = dict.fromkeys(self._ders.values(), DerSettings(str(path), changes))
            self.switched_off = list(self.entries) if self.switched_off else []
        else:
            cure = f" Name the file after its DER, or add the row {epri.DER_NAME}."
            self._add(der, str(path), changes, cure * (epri.DER_NAME not in cells))

    def table(self, table: Table) -> None:
        named = table.find(*_DER_COLUMNS)
        if named is None:
            raise InputError(
                f"{table.path}: the header needs a column 'der' with each DER's name, and has "
                f"{listed(table.names, 20, quoted=True) or 'none'}. "
                "Settings go in columns such as v1_pu and q1_share."
            )
        ours, theirs = self._columns(table, named)
        rows = [SettingChanges() for _ in range(len(table))]
        for name, column in ours.items():
            if name in names.NUMBERS:
                for row, number in self._numbers(table, column):
                    rows[row].numbers[name] = number
            elif words := _CHOICES.get(name):
                for row, word in self._words(table, column, {w: w for w in words}, words):
                    rows[row].words[name] = word
            else:
                for row, on in self._words(table, column, epri.ON_OFF, ("true", "false")):
                    rows[row].switches[name] = on
        texts = {name: table.texts(column) for name, column in theirs.items()}
        marks = decimal_marks(cell for column in texts.values() for cell in column[:1000])
        for row, der in enumerate(table.texts(named)):
            try:
                if cells := {name: column[row] for name, column in texts.items() if column[row]}:
                    rows[row] = self._epri(der, cells, marks, whole=False) | rows[row]
            except epri.ParameterError as error:
                self.problems.append(f"{table.where(row, theirs.get(error.parameter))}: {error}")
            self._add(der, table.where(row), rows[row])

    def _columns(self, table: Table, named: int) -> tuple[dict[str, int], dict[str, int]]:
        """The columns under our names, and those under EPRI's."""
        ours: dict[str, int] = {}
        theirs: dict[str, int] = {}
        problems, labels = [], []
        for column, label in enumerate(table.names):
            parameter = epri.split_suffix(label)[0]
            name = _SPELLINGS.get(fold(label))
            if column == named or not (label or any(table.texts(column))):
                continue
            if fold(label) in _LABELS:
                labels.append(label)
            elif not name and not epri.is_parameter(parameter):
                cure = suggest(label, _COLUMNS) or " Remove it, or start its name with MT_."
                problems.append(f"{table.path}: column {column + 1}, {label!r}, is unknown.{cure}")
            elif (ours if name else theirs).setdefault(name or parameter, column) != column:
                problems.append(f"{table.path}: two columns stand for {label!r}. Keep one.")
        raise_any(problems)
        if labels:
            self._notes.change(
                "control", f"{table.path.name}: the columns {listed(labels, 20)} are not used."
            )
        return ours, theirs

    def _numbers(self, table: Table, column: int) -> Iterator[tuple[int, float]]:
        """The rows that have a number in a column, each with that number."""
        try:
            numbers = table.numbers(column, math.nan).tolist()
        except InputError as error:
            self.problems += error.problems
            return
        for row, (value, cell) in enumerate(zip(numbers, table.texts(column), strict=True)):
            if not math.isnan(value):
                yield row, value
            elif "inf" in cell.lower():
                self.problems.append(f"{table.where(row, column)}: enter a finite number.")

    def _words(
        self, table: Table, column: int, meanings: Mapping[str, _Meaning], usual: Sequence[str]
    ) -> Iterator[tuple[int, _Meaning]]:
        """The same for a word, with its meaning. A message offers the `usual` words."""
        for row, cell in enumerate(table.texts(column)):
            if cell.lower() in meanings:
                yield row, meanings[cell.lower()]
            elif cell:
                self.problems.append(
                    f"{table.where(row, column)}: {cell[:60]!r} is unknown. "
                    f"Use one of {listed(usual, len(usual))}."
                )
