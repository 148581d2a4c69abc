"""What `init` writes for a user's feeder."""

import tomllib

import pytest
from odd_feeders import model
from support import SMALL_FEEDER, cli

import voltvar
from voltvar.workflows import init


def test_init_fits_a_windows_feeder_and_leaves_it_alone(tmp_path):
    folder = tmp_path / "Réseau 1998"
    (folder / "Parts").mkdir(parents=True)
    head, _, rest = SMALL_FEEDER.partition("New Line.one")
    (folder / "Parts" / "lines.TXT").write_text("New Line.one" + rest)
    text = f"! café\r\n{head}Redirect parts\\Lines.txt\r\nSet mode=yearly\r\nSolve\r\nShow v\r\n"
    (folder / "Master.dss").write_bytes(text.encode("cp1252"))
    assert cli("init", "study", "--feeder", folder / "Master.dss", cwd=tmp_path).returncode == 0
    assert len(list(folder.rglob("*"))) == 3
    gains = voltvar.design(tmp_path / "study/scenario.toml", tmp_path / "out").table("gains")
    assert 0.25 < gains.x_norm[0] < 0.85
    assert "left as it is" in cli("init", "study", cwd=tmp_path).stderr


def started(tmp_path, text, **overrides):
    """The scenario's path, its keys, and what init says of them."""
    (tmp_path / "model.dss").write_text(text)
    overrides = {"design.samples": 40} | overrides
    path = voltvar.init(tmp_path / "study", feeder=tmp_path / "model.dss", overrides=overrides)
    return path, tomllib.loads(path.read_text()), " ".join(init.remarks_in(path))


def test_placed_pv_gives_a_violation_that_the_design_meets(tmp_path, monkeypatch):
    monkeypatch.setattr(init, "_MOST_DERS", 2)
    lump = "New Line.breaker bus1=head bus2=yard switch=y\nNew Load.others bus1=yard kv=11 kw=800"
    path, keys, remarks = started(tmp_path, model(lump, pv=False))
    assert keys["ders"]["except_buses"] == ["yard"] and keys["ders"]["count"] == 2
    found = voltvar.check(path)
    assert found.v_max_pu > 1.055 and not found.warnings
    result = voltvar.design(path, tmp_path / "out")
    assert list(result.table("gains").status) == ["optimal"]
    total_kva = sum(der["kva"] for der in result.network["ders"].values())
    assert total_kva == pytest.approx(2000 * keys["ders"]["penetration"]) and total_kva >= 2000
    assert f"{total_kva:,.0f} kVA of PV that is not in the model" in remarks


def test_init_follows_the_models_shapes_to_their_worst_hour(tmp_path):
    sun = ["0"] * 8760
    sun[24 * 100 + 10 - 1], sun[24 * 200 + 15 - 1] = "0.8", "1"
    shapes = (
        f"New LoadShape.sun npts=8760 mult=[{' '.join(sun)}]\n"
        "New LoadShape.flat npts=1 mult=[0.1]\n"
        "BatchEdit PVSystem..* yearly=sun irradiance=1\nBatchEdit Load..* daily=flat"
    )
    _, keys, _ = started(tmp_path, model(shapes))
    assert (keys["profiles"]["pv"], keys["profiles"]["load"]) == ("feeder", "feeder")
    assert (keys["time"]["date"].timetuple().tm_yday, keys["time"]["start"]) == (201, "15:00")
    assert "ders" not in keys and keys["forecast"]["model"] == "history"


@pytest.mark.parametrize(("option", "controls"), [("", "acting"), ("Set controlmode=off", "held")])
def test_regulators_act_unless_the_model_turns_them_off(tmp_path, option, controls):
    regulator = (
        "New Transformer.r buses=[far out] kvs=[11 11] kvas=[4000 4000] xhl=0.01\n"
        "New RegControl.r transformer=r winding=2 vreg=122 ptratio=52.9\n"
    )
    keys = started(tmp_path, model(regulator + option), **{"time.start": "09:00"})[1]
    assert (keys["feeder"]["controls"], keys["time"]["start"]) == (controls, "09:00")
    assert keys.get("tune", {}).get("regulators", False) == (controls == "acting")
