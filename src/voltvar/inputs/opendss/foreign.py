"""Recognise the models of other tools, and say how each becomes one for OpenDSS."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

from ...errors import InputError
from ..text import wide_encoding

_HEAD_BYTES, _MOST_MEMBERS = 2**16, 50
_DITTO = "DiTTo (the package ditto.py): `ditto-cli convert --from {} --to opendss --input {} "
_DITTO += "--output FOLDER`"
_CYME = (
    "Export it from CYME as text (network, equipment and loads), and convert that with "
    + _DITTO.format("cyme", "EXPORT")
)
_SYNERGI = "Convert its Access database with " + _DITTO.format("synergi", "MODEL.mdb")
_CHECK = (
    "Conversions go wrong without a word, most often at regulators. So save {}'s own voltages as a "
    "table of bus, phase and v_pu, name it as feeder.reference, and run `voltvar check`."
)
_ADVICE = {
    "cyme": f"this is a CYME model, not an OpenDSS one. {_CYME}. {_CHECK.format('CYME')}",
    "synergi": f"this is a Synergi model, not an OpenDSS one. {_SYNERGI}. "
    + _CHECK.format("Synergi"),
    "access": "this is an Access database, as CYME and Synergi keep their models in, and not an "
    f"OpenDSS model. If it is CYME's: {_CYME}. If it is Synergi's: {_SYNERGI}. "
    + _CHECK.format("that tool"),
    "cim": "this is a CIM model, not an OpenDSS one. Convert a distribution model (IEC 61968-13) "
    "with DiTTo (the package NREL-ditto) or CIMHub. Read a CGMES one with pandapower's `from_cim`, "
    "and give what its `to_json` saves to `voltvar init --feeder`. "
    + _CHECK.format("the exporting tool"),
    "gridlabd": "this is a GridLAB-D model, not an OpenDSS one. Convert it with "
    f"{_DITTO.format('gridlabd', 'MODEL.glm')}. {_CHECK.format('GridLAB-D')}",
    "pandapower": "this is a pandapower network, not an OpenDSS model. Convert it with "
    "`voltvar init FOLDER --feeder FILE`, which writes the model and a scenario for it.",
    "pickle": "this is a pickle, and opening one can run any code. If it is your own pandapower "
    "network, save it with `pandapower.to_json`, and give that to `voltvar init --feeder`.",
}
# The first that a file's beginning matches decides. No OpenDSS command begins a line like these.
_SIGNS = {
    "pandapower": r'\A\s*\{.*("_class"\s*:\s*"(pandapowerNet|DataFrame)")',
    "cim": r"\A\s*<.*(iec\.ch/TC57|ucaiug\.io/ns|<cim:)",
    "cyme": r"\A\s*<.*<Cyme\b|^[ \t]*(CYME_VERSION=|CYMDIST_REVISION=|FORMAT_\w+=\w+,)",
    "synergi": r"\A\s*<.*Synergi|\A[^\n!]*SectionId\W[^\n]*FromNodeId",
    "gridlabd": r"^[ \t]*(module\s+(powerflow|tape|residential|generators)\s*[;{]"
    r"|object\s+[\w.:]+\s*\{|clock\s*\{)",
}
_SUFFIXES = {".sxst": "cyme", ".xst": "cyme", ".glm": "gridlabd"}


def foreign_kind(path: Path) -> str | None:
    """The tool whose model a file is, by its content, or None for any other file."""
    with suppress(OSError, ValueError):
        if path.is_dir():
            files = sorted(file for file in path.iterdir() if file.is_file())
            if any(file.suffix.lower() == ".dss" for file in files):
                return None
            kinds = map(foreign_kind, files[:_MOST_MEMBERS])
            return next((kind for kind in kinds if kind not in (None, "pandapower")), None)
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
            if head.startswith(b"PK\x03\x04"):
                return _kind_in_archive(path)
            return _kind_of(head, path.name)
    return None


def refuse_foreign(path: Path) -> None:
    """Raise an InputError that says how to convert a file, if it is another tool's model."""
    if kind := foreign_kind(path):
        raise InputError(f"{path}: {_ADVICE[kind]}")


def _kind_of(head: bytes, name: str) -> str | None:
    if head[4:19] in (b"Standard Jet DB", b"Standard ACE DB"):
        return "access"
    if re.match(rb"\x80[\x02-\x05]", head):
        return "pickle"
    text = head.decode(wide_encoding(head) or "utf-8-sig", "replace")
    if re.search(r"^[ \t]*new[ \t]+(object[ \t]*=[ \t]*)?\"?circuit\.", text, re.I | re.M):
        return None
    for kind, sign in _SIGNS.items():
        if re.search(sign, text, re.I | re.M | re.S):
            return kind
    return _SUFFIXES.get(Path(name).suffix.lower())


def _kind_in_archive(path: Path) -> str | None:
    """CIM models in particular are passed around in zip files."""
    # zipfile and its codecs raise many kinds of error, and any damaged archive is refused later.
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        for member in archive.infolist()[:_MOST_MEMBERS]:
            with archive.open(member) as file:
                kind = _kind_of(file.read(_HEAD_BYTES), member.filename)
            if kind not in (None, "pandapower", "pickle"):
                return kind
    return None
