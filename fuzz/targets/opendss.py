"""OpenDSS scripts: the master file, and after a line of "====" the file `part.dss` beside it."""

from pathlib import Path
from unittest.mock import patch

from voltvar.inputs.opendss.files import ModelFiles
from voltvar.inputs.opendss.script import read_script
from voltvar.inputs.opendss.syntax import split_params

WORDS = [
    *"\n~=[](){}\"'|!@,\\",
    *["//", "/*", "*/", "\n====\n", "New ", "Edit ", "BatchEdit ", "Select ", "Set ", "Solve "],
    *["Redirect ", "Compile ", "cd ", "var ", "Clear", "Open ", "BusCoords ", "part.dss", "like="],
    *["Circuit.", "XYCurve.", "LoadShape.", "Generator.", "InvControl.", "npts=", "points="],
    *["xarray=", "mult=", "file=", "csvfile=", "sngfile=", "action=", "model=", "avgwindowlen="],
    *["datapath=", "class=", "object=", "mode=", "1e308", "nan", "inf", "(2 3 *)", "(0 inv)"],
]
_walk = ModelFiles._walk


def parse(data: bytes, folder: Path) -> None:
    def inside(files: ModelFiles, base: Path, parts: list[str], *more: object) -> Path | None:
        """A script may name any path, and the fuzzer is kept to its own folder."""
        is_own = base.is_relative_to(folder) and ".." not in parts
        return _walk(files, base, parts, *more) if is_own else None

    master, _, part = data.partition(b"\n====\n")
    (folder / "master.dss").write_bytes(master)
    (folder / "part.dss").write_bytes(part)
    with patch.object(ModelFiles, "_walk", inside):
        script = read_script(folder / "master.dss", folder)
    for command in script.commands:
        params, unread = split_params(command.text)
        assert params[0].value == command.verb and not unread, "the engine would misread this"
        assert "\n" not in command.text and "\0" not in command.text
        command.text.encode()
