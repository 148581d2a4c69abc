"""The entry point."""

import subprocess
import sys

PROGRAM = """\
import gc, weakref
from voltvar.__main__ import main
try:
    main()
except SystemExit:
    pass
import numpy

class Cycle:
    pass

loaded = gc.get_freeze_count()
filler = [[] for _ in range(50_000)]  # enough for a collection, which finds the last modules
cycle = Cycle()
cycle.itself, alive = cycle, weakref.ref(cycle)
del cycle
filler = [[] for _ in range(50_000)]
print(loaded > len(gc.get_objects()) - len(filler), alive() is None)
"""


def test_libraries_are_not_searched_for_garbage_and_later_garbage_is_collected():
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM, "--version"], text=True)
    assert printed.splitlines()[-1] == "True True"
