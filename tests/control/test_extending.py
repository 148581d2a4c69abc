"""The law and the source of docs/extending.md, added to a copy of the package as that page says."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT

STEPS = """
import json
import numpy as np
from voltvar.closed_loop.response import plain_inverter
from voltvar.control.fleet import Fleet, PythonFleet
from voltvar.control.settings.strategies import strategy_overrides
from voltvar.control.signals import InverterOutput, Measurement

assert strategy_overrides("absorb") == ["control.law=absorb"]
ders = [plain_inverter(6, law="absorb", name=name, phases=2, step_s=1) for name in ("pv", "store")]
for fleet in (Fleet(ders), PythonFleet(ders)):
    output, rows = InverterOutput(np.ones(2), *np.zeros((2, 4))), []
    for step, v_pu in enumerate([1.0] * 12 + [1.06] * 12):
        fleet.step(step, Measurement(np.array([4.0, 0.0]), np.full(4, v_pu)), output)
        rows.append(output.p_kw.reshape(2, 2).sum(1).tolist())
    print(json.dumps(rows))
"""


def test_a_law_and_a_source_are_each_one_file_and_one_entry(tmp_path):
    package = shutil.copytree(ROOT / "src/voltvar", tmp_path / "voltvar")
    page = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
    for name, code in re.findall(r'```python title="(.*?)"\n(.*?)```', page, re.DOTALL):
        (package / name).write_text(code, encoding="utf-8")
    for folder, listing, entry in (
        ("laws", "LAWS", "absorb.Absorb"),
        ("sources", "SOURCES", "store.Store"),
    ):
        registry, module = package / "control" / folder / "__init__.py", entry.partition(".")[0]
        listed = rf"from . import {module}\n\g<0>{entry}, "
        registry.write_text(re.sub(rf"(?m)^{listing}: .*? = \(", listed, registry.read_text()))
    said = subprocess.check_output([sys.executable, "-c", STEPS], cwd=tmp_path, text=True)
    compiled, in_python = map(json.loads, said.splitlines())
    assert compiled == in_python
    pv_kw, store_kw = np.transpose(compiled)
    assert pv_kw.tolist() == [4] * 12 + [0] * 12
    assert store_kw == pytest.approx([6] * 10 + [0] * 2 + [-6] * 10 + [0] * 2, abs=1e-9)
