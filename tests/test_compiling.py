"""Compiling, its cache and its fallback, across real processes."""

import hashlib
import os
import subprocess
import sys

import pytest

PROGRAM = """\
from law import answer
from voltvar.compiling import compiled

@compiled
def twice(v):
    return 2 * answer(v)

print(twice(1.0))
"""


def test_code_is_compiled_again_only_when_it_or_what_it_calls_has_changed(tmp_path):
    (tmp_path / "main.py").write_text(PROGRAM)
    env = os.environ | {"VOLTVAR_CACHE": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(law):
        (tmp_path / "law.py").write_text(law)
        command = [sys.executable, tmp_path / "main.py"]
        done = subprocess.run(command, capture_output=True, text=True, env=env, check=True)
        return float(done.stdout), done.stderr.count("Compiling")

    law = "GAIN = 3\ndef answer(v):\n    return GAIN * v\n"
    assert run(law) == (6, 1)
    assert run(f"# a remark\nOTHER = 1\n{law}") == (6, 0)
    for file in (tmp_path / "cache" / "compiled").glob("answer-*"):
        file.write_bytes(b"cut short")
    assert run(law.replace("3", "4")) == (8, 1)


def run_program(folder, text):
    """What a program prints on its two streams, with a cache of its own in `folder`."""
    (folder / "main.py").write_text(text)
    env = os.environ | {"VOLTVAR_CACHE": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, folder / "main.py"]
    done = subprocess.run(command, capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


STAGES = """\
from voltvar.compiling import compiled

def add(x):
    return x + 1

@compiled(allocates=False, fast=True, inline=True, inner=True)
def scale(x):
    return 3 * x

def chain(first, second):
    return compiled(allocates=False)(lambda x: second(first(second(first(x)))))

both = chain(add, scale)
print(both(1.0), compiled(lambda x: 1 / x)(0.0))
"""


def test_a_closures_functions_are_compiled_and_enter_the_digest(tmp_path):
    assert run_program(tmp_path, STAGES)[0] == "21.0 inf"
    assert run_program(tmp_path, STAGES) == ("21.0 inf", "")
    printed, said = run_program(tmp_path, STAGES.replace("x + 1", "x + 2"))
    assert printed == "33.0 inf" and said.startswith("Compiling") and said.count("\n") == 1


def test_stored_code_that_cannot_be_rebuilt_is_replaced(tmp_path):
    run_program(tmp_path, STAGES)
    for file in (tmp_path / "cache" / "compiled").iterdir():
        file.write_bytes(hashlib.sha256(b"no pickle").digest() + b"no pickle")
    printed, said = run_program(tmp_path, STAGES)
    assert printed == "21.0 inf" and "note:" not in said
    assert run_program(tmp_path, STAGES) == ("21.0 inf", "")


# Each changes numba as a later release might, and leaves plain njit working.
CHANGES = {
    "refused option": "from numba.core.cpu import CPUTargetOptions as o; o._nrt = None",
    "failing rebuild": "CompileResult._rebuild = classmethod(lambda cls, context: None)",
    "missing attribute": "del CompileResult._reduce",
    "cache elsewhere": "Dispatcher._cache = property(lambda _: NullCache(), lambda *_: None)",
    "new cache method": (
        "old = Dispatcher.compile; "
        "Dispatcher.compile = lambda self, sig: self._cache.flush() or old(self, sig)"
    ),
}


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("change", CHANGES)
def test_changed_internals_give_the_same_results_and_one_note(tmp_path, change):
    imports = (
        "import numba; from numba.core.caching import NullCache; "
        "from numba.core.compiler import CompileResult; "
        "from numba.core.dispatcher import Dispatcher"
    )
    printed, said = run_program(tmp_path, f"{imports}\n{CHANGES[change]}\n{STAGES}")
    assert printed == "21.0 inf"
    assert said.startswith("note: numba") and said.count("\n") == 1


def test_an_operation_that_turns_out_to_count_references_is_compiled_plainly(tmp_path):
    program = STAGES.replace("return 3 * x", "return numpy.full(3, x).sum()")
    printed, said = run_program(tmp_path, f"import numpy\n{program}")
    assert printed == "21.0 inf" and said.count("note: numba") == 1
