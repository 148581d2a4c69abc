"""Small studies with known answers, kept outside the project and read in place.

A case is a folder with a scenario.toml and an expected.toml. In the latter, `values` gives a range
for keys of the summary or for the last row of the `feeder` trace. `or_names` is a word that a
refusal must hold or, where there are no values, a note.
"""

import os
import re
import tomllib
from pathlib import Path

import pytest

import voltvar


def cases():
    folder = os.environ.get("VOLTVAR_TEST_CASES")
    if not folder or not Path(folder).is_dir():
        reason = "VOLTVAR_TEST_CASES names no folder of cases: see CONTRIBUTING.md"
        yield pytest.param(None, id="all", marks=pytest.mark.skip(reason=reason))
        return
    for file in sorted(Path(folder).resolve().rglob("expected.toml")):
        yield pytest.param(file.parent, id=file.parent.name)


def figure(result, key):
    """A value of the summary, or the last of a trace, summed over its phases or elements."""
    if key in result.summary:
        return result.summary[key]
    last = result.trace("feeder").iloc[-1]
    return sum(last[name] for name in last.index if re.fullmatch(rf"{key}(:.*|_[abc123])?", name))


@pytest.mark.parametrize("case", list(cases()))
def test_a_case_gives_its_values_or_names_the_cause(case, tmp_path):
    expected = tomllib.loads((case / "expected.toml").read_text(encoding="utf-8"))
    cause = expected.get("or_names", "").lower()
    try:
        result = voltvar.run(case / "scenario.toml", tmp_path / "out", engine="direct")
    except voltvar.InputError as refusal:
        if cause and cause in str(refusal).replace(str(case), "").lower():
            return
        raise
    if "values" not in expected:
        assert cause in " ".join(result.summary["notes"]).lower(), expected["why"]
    for key, (low, high) in expected.get("values", {}).items():
        assert low <= figure(result, key) <= high, f"{key}: {expected['why']}"
