"""The seeds of the fuzzers, which include each input that once went wrong."""

import runpy

import pytest
from support import ROOT

FUZZ = ROOT / "fuzz"
RUNNER = runpy.run_path(str(FUZZ / "run.py"))


@pytest.mark.parametrize("name", RUNNER["TARGETS"])
def test_each_seed_gives_a_result_or_a_message(name, monkeypatch):
    monkeypatch.syspath_prepend(FUZZ)
    parse, seeds = RUNNER["load"](name)[0], sorted((FUZZ / "seeds" / name).iterdir())
    assert seeds
    for seed in seeds:
        try:
            RUNNER["try_input"](parse, seed.read_bytes())
        except Exception as error:
            error.add_note(f"the seed is {seed}")
            raise


def test_any_other_failure_is_a_finding():
    with pytest.raises(IndexError):
        RUNNER["try_input"](lambda data, folder: data[1], b"0")
