"""Fuzz the parsers with atheris: python fuzz/run.py [NAME...] [--seconds N].

Each module of targets/ has `parse(data, folder)`, and may have `WORDS` for the fuzzer to try. Its
seeds are in seeds/NAME/. An input must give a result or an InputError, within the limits below.
One that does not is saved in build/fuzz/NAME/. Once it is mended, add it to the seeds, which the
tests run.
"""

import argparse
import itertools
import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

HERE = Path(__file__).resolve().parent
TARGETS = sorted(path.stem for path in (HERE / "targets").glob("*.py"))
LIMITS = ["-timeout=10", "-rss_limit_mb=2048", "-max_len=8192", "-len_control=20"]

Parse = Callable[[bytes, Path], None]


def try_input(parse: Parse, data: bytes) -> None:
    """Raises whatever a user would see as a traceback, or as a warning of Python's."""
    from voltvar.errors import InputError

    with tempfile.TemporaryDirectory() as folder, suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        parse(data, Path(folder))


def load(name: str) -> tuple[Parse, list[str]]:
    module = runpy.run_path(str(HERE / "targets" / f"{name}.py"))
    return module["parse"], module.get("WORDS", [])


def fuzz(name: str, seconds: int, out: Path) -> None:
    """Runs in a process of its own, and ends it."""
    import atheris

    with atheris.instrument_imports(include=["voltvar"]):
        parse, words = load(name)
    (out / "corpus").mkdir(parents=True, exist_ok=True)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in words or [","])
    (out / "words").write_text("".join(f'"{word}"\n' for word in escaped))
    seeds = HERE / "seeds" / name
    for seed in sorted(seeds.iterdir()):  # late imports must not count against one input's time
        try_input(parse, seed.read_bytes())
    until_s, count = time.process_time() + seconds, itertools.count(1)

    def one(data: bytes) -> None:
        try_input(parse, data)
        done = next(count)
        if time.process_time() > until_s:  # libFuzzer's own limit is on the wall clock
            print(f"stat::number_of_executed_units: {done}", flush=True)
            os._exit(0)

    options = [f"-artifact_prefix={out}/", f"-dict={out / 'words'}", "-print_final_stats=1"]
    atheris.Setup([name, *options, *LIMITS, str(out / "corpus"), str(seeds)], one)
    atheris.Fuzz()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"Of {', '.join(TARGETS)}. Default: all.")
    parser.add_argument("--seconds", type=int, default=600, help="Of processor time, for each.")
    parser.add_argument("--out", type=Path, default=HERE.parent / "build" / "fuzz")
    parser.add_argument("--fresh", action="store_true", help="Forget the inputs of earlier runs.")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="Run this one input.")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if unknown := set(given.names) - set(TARGETS):
        parser.error(f"there is no target {min(unknown)}")
    failed = False
    for name in given.names or TARGETS:
        out = given.out / name
        if given.replay:
            try_input(load(name)[0], given.replay.read_bytes())
        elif given.here:
            fuzz(name, given.seconds, out)
        else:
            if given.fresh:
                shutil.rmtree(out / "corpus", ignore_errors=True)
            failed |= not _in_a_process(name, given.seconds, out)
    return int(failed)


def _in_a_process(name: str, seconds: int, out: Path) -> bool:
    out.mkdir(parents=True, exist_ok=True)
    command = [
        sys.executable,
        __file__,
        name,
        "--here",
        f"--seconds={seconds}",
        "--out",
        out.parent,
    ]
    with (out / "log.txt").open("w") as log:
        code = subprocess.run(command, stdout=log, stderr=subprocess.STDOUT).returncode
    said = (out / "log.txt").read_text(errors="replace")
    runs = re.findall(r"number_of_executed_units: (\d+)", said) or ["0"]
    saved = "".join(f" The input is {path}." for path in re.findall(r"written to (.+)", said))
    verdict = f"FAILED.{saved} See {out / 'log.txt'}" if code else "nothing found"
    print(f"{name}: {int(runs[-1]):,} inputs, {verdict}", flush=True)
    return not code


if __name__ == "__main__":
    sys.exit(main())
