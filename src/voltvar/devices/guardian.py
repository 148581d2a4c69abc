"""A process that outlives the bridge, and hands its device back if the bridge could not.

`helics run` kills its processes on Ctrl-C, and a slow device takes seconds to hand back. The
guardian has a session of its own, which a terminal's signals do not reach, and waits for the end
of a pipe that only the bridge holds open.
"""

import signal
import subprocess
import sys
import time
from pathlib import Path

from ..errors import VoltVarError

_RETRY_S = 1.0


class Guardian:
    """Guards the settings saved at `saved`, trying for `patience_s`, and writes to `log`."""

    def __init__(self, saved: Path, patience_s: float, log: Path) -> None:
        log.parent.mkdir(exist_ok=True)
        with log.open("ab") as stream:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(saved), str(patience_s)],
                stdin=subprocess.PIPE,
                stdout=stream,
                stderr=stream,
                start_new_session=True,
                creationflags=getattr(subprocess, "DETACHED_PROCESS", 0),
            )

    def dismiss(self) -> None:
        """Call this once the device is handed back."""
        self._process.kill()
        self._process.communicate()


def _guard(path: Path, patience_s: float) -> int:
    # These come when a whole job is told to end. Windows has no SIGHUP.
    for number in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        signal.signal(number, signal.SIG_IGN)
    sys.stdin.buffer.read()
    if not path.exists():
        return 0
    # Loaded only now: most guardians are dismissed without having had to act.
    from .base import DeviceUnreachable
    from .registry import restore_device
    from .saved import SavedSettings

    saved, deadline_s = SavedSettings(path), time.monotonic() + patience_s
    while True:
        try:
            print(restore_device(saved, patience_s) or "The device has been handed back already.")
            return 0
        except VoltVarError as error:
            if not isinstance(error, DeviceUnreachable) or time.monotonic() > deadline_s:
                print(f"error: {error} Its earlier settings stay in {path}.")
                return 1
        time.sleep(_RETRY_S)


if __name__ == "__main__":
    sys.exit(_guard(Path(sys.argv[1]), float(sys.argv[2])))
