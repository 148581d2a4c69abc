"""The entry point: errors become messages, without a traceback."""

import atexit
import gc
import io
import os
import signal
import sys

from .cli.terminal import printable
from .errors import InputError, VoltVarError, error_lines


def _skip_collection_while_loading() -> None:
    """Loading libraries makes many objects and no garbage. Searching them for cycles, then and at
    the exit, would be a third of a short process's time.

    Libraries are loaded at their first use. So a collection that finds new modules sets aside all
    that exists, and has nothing to search. Once loading has ended, collections run as usual.
    """
    loaded = 0

    def freeze_if_loading(*_: object) -> None:
        nonlocal loaded
        if len(sys.modules) > loaded:
            loaded = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze_if_loading)
    atexit.register(gc.freeze)


def main() -> None:
    _skip_collection_while_loading()
    # The matrices are small and the processes many, so BLAS threads only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if sys.argv[1:2] == ["federate"]:
            from .cli.federate import federate

            federate(sys.argv[2:])
        else:
            from .cli.app import app

            app(prog_name="voltvar")
    except VoltVarError as error:
        print(printable(error_lines(error)), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
