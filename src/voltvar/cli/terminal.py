"""Progress and messages, on the user's terminal even when `helics run` has taken our output."""

import os
import stat
import sys
import time
from contextlib import suppress
from typing import IO


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _launcher_output(pid: int) -> list[IO[str]]:
    """The output of the process that started this one, or else its terminal, or nothing."""
    # Windows's console cannot be opened for appending, and writing to it erases nothing.
    posix = [(f"/proc/{pid}/fd/1", "a"), ("/dev/tty", "a")]
    for path, mode in [("CONOUT$", "w")] if sys.platform == "win32" else posix:
        with suppress(OSError):
            stream = open(path, mode, errors="replace")  # noqa: SIM115
            # A redirected launcher keeps its own place in the file. Leave room for its last
            # lines, which would otherwise overwrite our first.
            if stat.S_ISREG(os.fstat(stream.fileno()).st_mode):
                print(" " * 200, file=stream, flush=True)
            return [stream]
    return []


class Terminal:
    """Writes to this process's output and, if its id is given, to the launcher's too."""

    def __init__(self, launcher_pid: int | None = None) -> None:
        self._streams = [sys.stdout, *(_launcher_output(launcher_pid) if launcher_pid else [])]
        self._began: tuple[float, int] | None = None
        self._shown_at, self._shown_share = 0.0, -1.0
        self._erase = ""  # blanks the line of progress; not every Windows console knows escapes

    def say(self, text: str) -> None:
        self._write(printable(text))
        self._erase = ""

    def progress(self, done: int, total: int) -> None:
        """One line that updates on a terminal; elsewhere a new line at every tenth."""
        now = time.monotonic()
        if not done or now < self._shown_at + 0.5:
            return
        self._shown_at, self._began = now, self._began or (now, done)
        text = f"{done / total:4.0%}  {done:,} of {total:,}"
        if done > self._began[1]:
            left_s = (now - self._began[0]) * (total - done) / (done - self._began[1])
            text += f", about {left_s:.0f} s left"
        if new_tenth := done / total >= self._shown_share + 0.1:
            self._shown_share = done / total
        self._write(text, end="", to_files=new_tenth)
        self._erase = f"\r{' ' * len(text)}\r"

    def _write(self, text: str, *, end: str = "\n", to_files: bool = True) -> None:
        """On a terminal, the text takes the place of the line of progress and ends with `end`."""
        for stream in self._streams:
            with suppress(OSError):
                if stream.isatty():
                    print(self._erase + text, end=end, file=stream, flush=True)
                elif to_files:
                    print(text, file=stream, flush=True)
