"""What reaches the terminal of a launcher."""

import io
import itertools

import pytest

from voltvar.cli import terminal


class Console(io.TextIOWrapper):
    def isatty(self):
        return True


@pytest.mark.parametrize("has_console", [True, False])
def test_windows_shows_progress_and_messages_on_its_console(
    tmp_path, monkeypatch, capsys, has_console
):
    def windows_open(path, mode, **options):
        assert path == "CONOUT$"
        if "a" in mode:
            raise ValueError("Must have exactly one of read or write mode")
        if not has_console:
            raise OSError("The handle is invalid")
        return Console((tmp_path / "screen").open("wb"), newline="", **options)

    with monkeypatch.context() as windows:
        windows.setattr("sys.platform", "win32")
        windows.setattr(terminal, "open", windows_open, raising=False)
        windows.setattr("time.monotonic", itertools.count(1).__next__)
        shown = terminal.Terminal(launcher_pid=1)
        shown.progress(1, 100)
        shown.progress(2, 100)
        shown.say("done")
    assert capsys.readouterr().out == "  1%  1 of 100\ndone\n"
    if has_console:
        written, line = (tmp_path / "screen").read_bytes().decode().split("\n")[-2], ""
        for part in written.split("\r"):  # each starts again at the left edge
            line = part + line[len(part) :]
        assert "2 of 100, about 98 s left" in written and line.rstrip() == "done"
