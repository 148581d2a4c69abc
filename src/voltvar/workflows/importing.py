"""`init` from a pandapower network or a SimBench grid: write its OpenDSS model, and check that."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..conversion import MASTER, REFERENCE, convert, read_pandapower, read_simbench
from ..disk import writing
from ..errors import InputError, raise_any
from ..inputs.opendss.foreign import foreign_kind
from ..notes import Notes, Severity
from ..scenario import merge, validate
from ..simulation.plausibility import compare_with_reference

FOLDER = "model"
AGREEMENT_PU = 1e-4
# The comparison needs a feeder, and a feeder needs a DER. This one gives nothing.
_ANY_DER = {"rule": "buses", "count": 1, "sizes_kva": [1]}


@dataclass(frozen=True)
class ImportedModel:
    """Its master file, the scenario's tables that go with it, and the year of its shapes."""

    master: Path
    tables: dict[str, Any]
    year: int | None
    notes: Notes


@contextmanager
def imported(
    scenario: Path, feeder: Path | None, simbench: str | None
) -> Iterator[ImportedModel | None]:
    """Write the model beside a scenario that is about to be written, and remove it if that fails.

    Parameters
    ----------
    scenario
        The scenario's path.
    feeder, simbench
        The user's model or a SimBench code. It gives None unless there is a network to convert.
    """
    if simbench is None and not (feeder and foreign_kind(feeder) == "pandapower"):
        yield None
        return
    folder, notes = scenario.with_name(FOLDER), Notes()
    if folder.exists() or folder.is_symlink():
        raise InputError(f"{folder}: it exists, and is left as it is. Choose another folder.")
    if feeder:
        name, source, net = feeder.stem, str(feeder), read_pandapower(feeder, notes)
    else:
        name = str(simbench).strip()
        source, net = f"SimBench grid {name}", read_simbench(name)
    model = convert(net, source, notes)
    tables: dict[str, Any] = {"name": name, "feeder": {"reference": f"{FOLDER}/{REFERENCE}"}}
    if model.star_points:
        tables["limits"] = {"except_buses": model.star_points}
    made = [parent for parent in folder.parents if not parent.exists()]
    try:
        for file, text in model.files.items():
            with writing(folder / file):
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                (folder / file).write_text(text, encoding="utf-8")
        yield ImportedModel(
            folder / MASTER, tables, model.year, _compared(scenario, tables, source) + notes
        )
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        for parent in made:
            with suppress(OSError):
                parent.rmdir()
        raise


def _compared(path: Path, tables: dict[str, Any], source: str) -> Notes:
    """How the written model, solved as any study would solve it, agrees with pandapower."""
    keys = {"path": f"{FOLDER}/{MASTER}", "reference_tolerance_pu": AGREEMENT_PU}
    scenario, problems = validate(merge(tables, {"feeder": keys, "ders": _ANY_DER}), path)
    raise_any(problems)
    assert scenario is not None
    found, notes = Notes(), Notes()
    try:
        agreement = compare_with_reference(scenario, found)
    except InputError as error:
        cause = str(error).removeprefix(f"{scenario.feeder.path}: ")
        raise InputError(
            f"{source}: pandapower solves it, but not OpenDSS, so nothing is written. That is "
            f"usual for a transmission grid whose generators hold it up. In OpenDSS, {cause}"
        ) from None
    notes.info(
        "model",
        f"The network is written for OpenDSS in {FOLDER}/{MASTER}. Against pandapower's power "
        f"flow, {agreement}.",
    )
    return notes + (note for note in found if note.severity == Severity.WARNING)
