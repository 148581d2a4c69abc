"""Run commands in an OpenDSS engine that may crash: python trial_process.py FOLDER PATH...

FOLDER has the file `commands`, in which a NUL ends each. The file `progress` gets a byte as each
begins, and a full stop at the end. This file is run by itself, and loads nothing but the engine's
own library from the PATHs, as numpy alone would take several times as long.
"""

import os
import sys

TOLERATED = "?"  # before a command whose refusal does not end the trial
SOLVE = f"{TOLERATED}solve"


def main(folder: str, *paths: str) -> None:
    sys.path += paths
    from dss_python_backend import ffi, lib

    if sys.platform == "win32":
        import ctypes

        ctypes.windll.kernel32.SetErrorMode(3)  # no dialog that waits for a click
    else:
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    context, mark = lib.ctx_New(), TOLERATED.encode()
    for power in ("ChangeDir", "DOScmd", "Editor", "Forms"):
        getattr(lib, f"ctx_DSS_Set_Allow{power}")(context, False)
    error = lib.ctx_Error_Get_NumberPtr(context)
    with open(os.path.join(folder, "commands"), "rb") as file:
        commands = file.read().split(b"\0")[:-1]
    progress = os.open(os.path.join(folder, "progress"), os.O_WRONLY | os.O_APPEND)
    for command in commands:
        os.write(progress, b"+")
        if command == SOLVE.encode():
            lib.ctx_Solution_SolveSnap(context)  # as voltvar does, past the commands' own guard
        else:
            lib.ctx_Text_Set_Command(context, command.removeprefix(mark))
        # On Windows the engine catches some of its own crashes, and goes on with what is left.
        refused = bool(error[0])
        if refused and b"Access violation" in ffi.string(lib.ctx_Error_Get_Description(context)):
            os._exit(1)
        if refused and not command.startswith(mark):
            break
        error[0] = 0
    else:
        lib.ctx_Dispose(context)  # damaged memory often shows only when it is freed
    os.write(progress, b".")
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
