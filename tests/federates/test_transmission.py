import cmath
import json
import math
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from subprocess import DEVNULL, PIPE

import numpy as np
import pandas as pd
import pytest
from support import HELICS, ROOT, free_port, started

import voltvar
from voltvar.federates.transmission import to_per_unit
from voltvar.scenario.federation import Transmission

LOW = cmath.rect(1.01, math.radians(-5))
CONVENTIONS = {
    "GridLAB-D": (
        {"voltage_unit": "V", "voltage_line_to_line": False, "power_unit": "VA"},
        {"v": ("complex", [LOW.real * 400 / 3**0.5, LOW.imag * 400 / 3**0.5])},
        1000,
    ),
    "MATPOWER": (
        {"voltage_unit": "kV", "voltage_base_kv": 138, "multiplier": 20},
        {"v": ("complex", [LOW.real * 138, LOW.imag * 138])},
        20 / 1000,
    ),
    "PyDSS": (
        {"voltage_encoding": "doubles", "angle_key": "a", "power_encoding": "vector"}
        | {"power_unit": "kVA", "power_sign": "load_negative"},
        {"v": ("double", 1.01), "a": ("double", -5)},
        -1,
    ),
}


@contextmanager
def host_study(role, behaviour, given, federates):
    """A broker and a federate of somebody else's: the port, and the two processes."""
    peer = [sys.executable, ROOT / "tests/peer.py"]
    with (
        free_port() as port,
        started(*peer, port, "broker", federates, stdout=DEVNULL) as broker,
        started(*peer, port, role, behaviour, json.dumps(given), stderr=PIPE) as other,
    ):
        yield port, broker, other


def joining(scenario, port, settings, **changes):
    return scenario(
        federation={"broker": f"127.0.0.1:{port}", "prefix": "f1"},
        transmission={"voltage_key": "v", "power_key": "power", **settings},
        **changes,
    )


@pytest.mark.parametrize(
    ("peer", "join"), list(zip(CONVENTIONS, ["whole", "whole", "boundary"], strict=True))
)
@pytest.mark.slow_after(1)
def test_each_convention_carries_the_same_voltage_and_power(scenario, tmp_path, peer, join):
    settings, published, per_kva = CONVENTIONS[peer]
    law = "droop" if join == "whole" else "incremental"  # one design is enough
    with host_study("transmission", "", published, 5 if join == "whole" else 2) as (port, _, other):
        result = voltvar.run(
            joining(scenario, port, settings, federation__join=join, control__law=law),
            tmp_path / "out",
        )
        heard = json.loads(other.communicate(timeout=30)[0])
    boundary, last = result.table("boundary"), result.trace("feeder").loc[46804]
    assert boundary.v_pu.to_numpy() == pytest.approx(1.01)
    assert boundary.angle_deg.to_numpy() == pytest.approx(-5)
    assert heard == pytest.approx([per_kva * last.source_kw, per_kva * last.source_kvar], rel=1e-5)
    assert last.source_kw < -50  # the feeder exports at noon
    if law == "incremental":
        assert result.table("gains").source_pu.to_numpy() == pytest.approx(1.01)


MAGNITUDE = {"voltage_encoding": "magnitude"}


@pytest.mark.parametrize(
    ("value", "behaviour", "words"),
    [
        (("double", 1.0), "leave", "has not published 'v' since"),
        (("double", math.nan), "", "it came as nan, which is not a number"),
        (("string", "tripped"), "", "it came as the text 'tripped'"),
    ],
)
@pytest.mark.slow_after(1)
def test_a_bad_voltage_ends_the_run_and_the_host_is_told_why(
    scenario, tmp_path, value, behaviour, words
):
    with host_study("transmission", behaviour, {"v": value}, 5) as (port, _, other):
        with pytest.raises(voltvar.RunError, match=words):
            voltvar.run(joining(scenario, port, MAGNITUDE, control__law="none"), tmp_path / "out")
        if not behaviour:
            said = other.communicate(timeout=15)[1]  # HELICS's own "lost comms" takes over 20 s
            assert "f1: grid: " in said and words in said


def test_a_host_can_carry_on_without_a_failed_feeder(scenario, tmp_path):
    changes = {"control__law": "none", "federation__on_failure": "leave"}
    with host_study("host", "", None, 2) as (port, broker, other):
        with pytest.raises(voltvar.RunError, match="not a number"):
            voltvar.run(joining(scenario, port, MAGNITUDE, **changes), tmp_path / "out")
        said = json.loads(other.communicate(timeout=30)[0])
        assert other.returncode == broker.wait(15) == 0
    assert said["status"].startswith("failed: ") and "not a number" in said["status"]
    ours = voltvar.Result(tmp_path / "out").table("boundary").p_kw / 1000
    assert len(ours) == 4 and said["heard"][1:] == pytest.approx(ours.tolist())
    assert said["heard"][0] == pytest.approx(ours[0], rel=0.05)  # from during initialisation


@pytest.mark.parametrize(
    ("magnitude", "hint"),
    [
        (12.5, '"kV" and voltage_line_to_line = true'),
        (7200, '"V" and voltage_line_to_line = false'),
        (138, "base_kv"),
    ],
)
def test_an_implausible_voltage_names_the_likely_unit(magnitude, hint):
    with pytest.raises(ValueError, match=hint):
        to_per_unit(magnitude, Transmission(voltage_key="v", power_key="p"), 12.47)


@pytest.mark.slow
def test_the_pandapower_example(tmp_path):
    pytest.importorskip("pandapower")
    folder = shutil.copytree(
        ROOT / "examples/transmission", tmp_path / "td", ignore=shutil.ignore_patterns("results")
    )
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    with free_port() as port:
        for file in (folder / "runner.json", *folder.glob("*.toml")):
            text = file.read_text().replace("23500", str(port))
            file.write_text(text + "[output]\nreport = false\n" * (file.suffix == ".toml"))
        subprocess.run(
            [*HELICS, "run", "--path", folder / "runner.json"], env=environment, timeout=280
        )
    upper = pd.read_csv(next(folder.glob("results/transmission-*.csv")))
    for name, copies in (("east", 40), ("west", 4)):
        result = voltvar.Result(next(folder.glob(f"results/{name}-*")))
        assert result.summary["status"] == "complete"
        ours, theirs = result.table("boundary"), upper[upper.feeder == name]
        assert theirs.p_mw.to_numpy() == pytest.approx(copies * ours.p_kw / 1000, abs=1e-9)
        assert theirs.q_mvar.to_numpy() == pytest.approx(copies * ours.q_kvar / 1000, abs=1e-9)
        head = result.trace("voltages").filter(regex=r"^(mv|150)\.").mean(axis=1).to_numpy()
        assert np.abs(head[1:] - theirs.v_pu.to_numpy()[:-1]).max() < 1e-4
        q = result.trace("feeder").der_kvar
        assert q[43228] < 1.1 * q[43224] < 0
        gains = result.table("gains")
        assert gains.source_pu.iloc[-1] > gains.source_pu.iloc[0] + 0.01
        assert gains.s.iloc[-1] < gains.s.iloc[0]
