"""`export`, against plain OpenDSS, OpenDER and the SunSpec Alliance's own definitions."""

import copy
import csv
import logging
import re
import shutil

import numpy as np
import opendssdirect
import pytest
from support import ROOT, SMALL_FEEDER, study_of, write_scenario

import voltvar
from voltvar.control.curves import Curve, VoltWatt
from voltvar.control.settings.table import write_settings
from voltvar.control.settings.units import device_settings
from voltvar.simulation.study import open_study
from voltvar.workflows.exports.devices import safe_names

STILL = {
    "time": {"start": "12:00", "duration": "1min", "step": "1min", "settled": True},
    "profiles": {"pv": 0.95, "load": 1.0},
    "control__law": "curve",
    "curve": {"v_pu": [0.95, 0.98, 1.01, 1.03], "response_time": 30},
    "ders__penetration": 3,
}
WATT = {"curve__volt_watt_v_pu": [1.02, 1.06]}
OWN_PV = """
New PVSystem.roof bus1=b kv=0.4 kva=60 pmpp=57 kvarmaxabs=15 %cutin=0 %cutout=0
New PVSystem.shed bus1=c.2 phases=1 kv=0.23 kva=10 pmpp=9.5
New XYCurve.old npts=2 xarray=[0.9 1.1] yarray=[1 -1]
New InvControl.old mode=voltvar vvc_curve1=old
"""
SPLIT_PHASE = """\
New Circuit.street bus1=pole basekv=12.47 pu=1.03
New Transformer.can phases=1 windings=3 buses=[pole.2 drop.1.0 drop.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
New Line.drop bus1=drop.2.1 bus2=home.2.1 phases=2 r1=0.03 x1=0.01 r0=0.06 x0=0.03 length=1
New Load.lamp bus1=home.1 phases=1 kv=0.12 kw=3 pf=0.95
New Load.oven bus1=home.1.2 phases=1 kv=0.24 kw=4 pf=0.95
Set VoltageBases=[12.47 0.20784610]
CalcVoltageBases
"""
FOUR_WIRE = """\
New Circuit.lane bus1=head basekv=0.4 pu=1.02 r1=0.002 x1=0.012 r0=0.002 x0=0.012
New Line.main phases=4 bus1=head.0.3.1.2 bus2=end.4.3.1.2 length=0.2
~ rmatrix=[0.3|0.05 0.3|0.05 0.05 0.3|0.05 0.05 0.05 0.3] cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ xmatrix=[0.75|0.45 0.75|0.45 0.45 0.75|0.45 0.45 0.45 0.75]
New Load.all bus1=end.1.2.3.4 kv=0.4 kw=20 pf=0.95
New Load.one bus1=end.3.4 phases=1 kv=0.23 kw=9 pf=0.95
Set VoltageBases=[0.4]
CalcVoltageBases
"""


def run(folder, **changes):
    path = write_scenario(folder, **copy.deepcopy(STILL | changes))
    return voltvar.run(path, folder / "run", engine="direct")


def gap_to_opendss(result, master, script):
    """Between the result's last voltages and those of the model with the script after it."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Commands(f'Redirect "{master}"\nRedirect "{script}"\nSolve')
    assert dss.Solution.Converged()
    volts = dict(
        zip(
            dss.Circuit.YNodeOrder(),
            np.reshape(dss.Circuit.YNodeVArray(), (-1, 2)) @ [1, 1j],
            strict=True,
        )
    )
    feeder, ours = (
        study_of(result.folder / "scenario.toml").feeder,
        result.trace("voltages").iloc[-1],
    )
    nodes = [0, *(volts[name] for name in feeder.engine.circuit.YNodeOrder)]
    return np.abs(
        feeder.network.meter(np.array(nodes)) - ours[[p.name for p in feeder.network.points]]
    ).max()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        WATT,
        {"control__balanced": False, "curve__priority": "watt", "feeder__source_pu": 1.03},
        {"curve": {"power_factor": -0.9}},
        {"feeder": SMALL_FEEDER + OWN_PV, "ders": {}},
        {"feeder": SMALL_FEEDER + OWN_PV, "ders": {}, "control__balanced": False, **WATT},
        {"feeder": SPLIT_PHASE, **WATT},
        {"feeder": FOUR_WIRE},
        {"curve": {"watt_var": True}},
        {"curve": {"watt_var": True, "priority": "watt"}, "control__q_limit": 0.3},
        {"curve": {"cos_phi": True}, "profiles": {"pv": 0.7, "load": 1.0}},
        {"curve": {"cos_phi": True}, "feeder": SMALL_FEEDER + OWN_PV, "ders": {}},
        {"curve": {"preset": "as4777-a"}, "feeder__nominal_v": 240, "feeder__source_pu": 1.04},
    ],
    ids=[
        "placed",
        "watt",
        "per-phase",
        "factor",
        "adopted",
        "adopted-per-phase",
        "split",
        "neutral",
        "watt-var",
        "watt-var-limited",
        "cos-phi",
        "cos-phi-adopted",
        "volts",
    ],
)
def test_plain_opendss_settles_where_we_do(tmp_path, changes):
    result = run(tmp_path, **changes)
    (script,) = voltvar.export(result.folder, tmp_path / "out", format="opendss")
    assert result.summary["reactive_kvarh"] > 0.02
    assert gap_to_opendss(result, tmp_path / "small.dss", script) < 2e-4


@pytest.mark.parametrize(
    ("master", "changes"),
    [
        ("13Bus/IEEE13Nodeckt.dss", {"feeder__taps": {"reg2": 3}}),
        ("37Bus/ieee37.dss", {}),
        ("123Bus/IEEE123Master.dss", {"ders__count": 20}),
    ],
)
def test_it_does_on_public_feeders_with_their_regulators_held(
    tmp_path, reference_data, master, changes
):
    master = reference_data / "feeders" / master
    result = run(tmp_path, **{"feeder__path": str(master), "ders__penetration": 1} | changes)
    (script,) = voltvar.export(result.folder, tmp_path / "out", format="opendss")
    shutil.copytree(master.parent, tmp_path / "copy" / master.parent.name)
    for shared in master.parent.parent.glob("*.[dD][sS][sS]"):
        shutil.copy(shared, tmp_path / "copy")
    bare = tmp_path / "copy" / master.parent.name / master.name
    bare.write_text(re.sub(r"(?im)^\s*(show|plot|export|buscoords)\b.*", "", master.read_text()))
    assert gap_to_opendss(result, bare, script) < 2e-4


@pytest.mark.slow
def test_the_script_solves_on_j1_with_its_regulators_acting(tmp_path, reference_data):
    master = reference_data / "feeders" / "J1" / "Master_withPV.dss"
    keys = {"feeder": {"path": str(master), "controls": "acting"}}
    steep = {"v_pu": [0.95, 0.97, 1.01, 1.03], "q_share": [0.75, 0, 0, -0.75], "response_time": 30}
    path = write_scenario(tmp_path, **copy.deepcopy(STILL) | {"curve": steep})
    placed = {"rule": "loads", "count": 100, "penetration": 0.3}
    result = voltvar.run(path, tmp_path / "run", engine="direct", overrides=keys | {"ders": placed})
    (script,) = voltvar.export(result.folder, tmp_path / "out", format="opendss")
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Commands(f'Redirect "{master}"\nRedirect "{script}"\nSolve')
    assert dss.Solution.Converged() and dss.Solution.ControlActionsDone()
    assert 400 < dss.Solution.ControlIterations() < dss.Solution.MaxControlIterations() / 4


@pytest.mark.parametrize("format", ["epri", "opendss", "sunspec"])
def test_the_edits_of_the_network_go_with_every_format(tmp_path, format):
    (tmp_path / "longer.dss").write_text("Edit Line.two length=0.2\n")
    result, said = run(tmp_path, feeder__edits="longer.dss"), []
    first, *_, edits = voltvar.export(
        result.folder, tmp_path / "out", format=format, announce=said.append
    )
    assert edits.name == "network.dss" and "length=0.2" in edits.read_text()
    assert any("network.dss" in line for line in said)
    if format == "opendss":
        assert gap_to_opendss(result, tmp_path / "small.dss", first) < 2e-4


@pytest.mark.parametrize(("preset", "trips"), [("as4777-a", "as4777"), ("vde4105", "vde4105")])
def test_a_code_in_volts_keeps_its_volts_and_its_trips_and_has_no_category(tmp_path, preset, trips):
    behind_433 = SMALL_FEEDER.replace("0.4 ", "0.433 ").replace("[0.4]", "[0.433]")
    keys = {"curve": {"preset": preset, "volt_watt": True}, "protection__preset": trips}
    result, said = run(tmp_path, feeder=behind_433, feeder__source_pu=0.97, **keys), {}
    paths = {
        name: voltvar.export(
            result.folder, tmp_path / name, format=name, announce=said.setdefault(name, []).append
        )[-1]
        for name in ("epri", "sunspec", "opendss")
    }
    assert all("10 min mean" in " ".join(lines) for lines in said.values())
    ov1_v, uv1_v = (265, 180) if trips == "as4777" else (287.5, 184)
    epri = dict(csv.reader(paths["epri"].read_text().splitlines()))
    assert not [name for name in epri if name.endswith("_CAT")]
    volts = [float(epri["NP_AC_V_NOM"]) * float(epri[f"{x}_TRIP_V-AS"]) for x in ("OV1", "UV1")]
    assert volts == pytest.approx([ov1_v, uv1_v])
    rows = csv.reader(paths["sunspec"].read_text().splitlines())
    sunspec = {(model, point): value for _, model, point, value in rows}
    volts = [2.3 * float(sunspec[model, "Crv.MustTrip.Pt.4.V"]) for model in ("708", "707")]
    assert volts == pytest.approx([ov1_v, uv1_v])

    scenario = result.folder / "scenario.toml"
    plain = {"curve": {"settings": str(tmp_path / "epri")}, "protection.preset": "paper"}
    study, again = open_study(scenario, {}), open_study(scenario, plain)
    before, after = (
        device_settings(one.inverters[-1], one.feeder.ders.points[-1].base_v)
        for one in (study, again)
    )
    for then, now in zip(before, after, strict=True):
        assert now == then._replace(value=pytest.approx(then.value, abs=1e-3))


def test_a_result_from_before_codes_were_applied_in_volts_is_warned_of(tmp_path):
    result = run(tmp_path, curve={"preset": "as4777-a"})
    for out, warned in (("new", False), ("old", True)):
        said = []
        voltvar.export(result.folder, tmp_path / out, format="epri", announce=said.append)
        assert any("earlier voltvar" in line for line in said) == warned
        network = result.folder / "network.json"
        network.write_text(re.sub(r', "base_v": [\d.]+', "", network.read_text()))


def test_cos_phi_is_written_as_the_nearest_watt_var_and_the_difference_is_named(tmp_path):
    result, said = run(tmp_path, curve={"cos_phi": True}), []
    voltvar.export(result.folder, tmp_path / "out", format="epri", announce=said.append)
    again = open_study(result.folder / "scenario.toml", {"curve.settings": tmp_path / "out"})
    watt_var, p = again.inverters[0].curve.watt_var, np.linspace(0, 1, 1001)
    exact = -p * np.tan(np.arccos(np.interp(p, [0.5, 1], [1, 0.9])))
    error = np.abs(np.interp(p, watt_var.p_share, watt_var.q_share) - exact).max()
    (named,) = re.findall(r"differ by up to ([\d.]+) %", " ".join(said))
    assert float(named) == pytest.approx(100 * error, abs=0.1) and error < 0.025


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A run whose DERs have names that would do harm as they are, and a curve each."""
    folder = tmp_path_factory.mktemp("awkward")
    names = ["CON", "a.b c.", "a_b_c", "Müller 1", "東" * 64, "summary"]
    places = ["a", "b", "b.1", "c.2", "b.1.3", "a.3"]
    rows = [
        f"{name},{bus},{12 + i / 3},{'delta' * (i == 4)}"
        for i, (name, bus) in enumerate(zip(names, places, strict=True))
    ]
    (folder / "ders.csv").write_text(
        "\n".join(["name,bus,kva,connection", *rows]), encoding="utf-8"
    )
    watt, curves = VoltWatt((1.05, 1.0731), (1, 0)), {}
    for i, name in enumerate(names):
        v3 = 1.0137 + 0.0061 * i
        curves[name] = Curve(
            (v3 - 0.08, v3 - 0.06, v3, v3 + 0.02),
            (0.1 * (i % 4), 0, 0, -0.44),
            3,
            watt if i % 2 else None,
            preset="ieee1547-b",
        )
    write_settings(folder / "settings.csv", curves)
    return run(folder, ders={"table": "ders.csv"}, curve={"settings": "settings.csv"}), curves


def test_opender_loads_each_file_without_a_warning_and_follows_our_curve(awkward, tmp_path, caplog):
    opender = pytest.importorskip("opender")
    result, curves = awkward
    paths = voltvar.export(result.folder, tmp_path / "out", format="epri")
    opender.DER.t_s = 1000
    for path, curve in zip(paths, curves.values(), strict=True):
        with caplog.at_level(logging.WARNING):
            model = opender.DER_PV(opender.DERCommonFileFormat(path))
        assert caplog.messages == []
        for v_pu in np.arange(0.93, 1.085, 0.007):
            for _ in range(3):
                model.update_der_input(v_pu=v_pu, f=60, p_dc_pu=0.6)
                model.run()
            watt = curve.volt_watt and np.interp(v_pu, curve.volt_watt.v_pu, (1, 0))
            assert model.q_out_pu == pytest.approx(
                np.interp(v_pu, curve.v_pu, curve.q_share), abs=0.005
            )
            assert model.p_out_pu == pytest.approx(
                0.6 if watt is None else min(watt, 0.6), abs=0.005
            )
    assert [round(opender.DERCommonFileFormat(p).NP_AC_V_NOM) for p in paths[1:5]] == [
        400,
        231,
        231,
        400,
    ]


def test_any_name_survives_each_format(awkward, tmp_path):
    result, curves = awkward
    paths = voltvar.export(result.folder, tmp_path / "epri", format="epri")
    assert sorted(paths) == sorted((tmp_path / "epri").glob("*.csv"))
    assert all(re.fullmatch(r"(?!con\.)[\w-]{1,64}\.csv", p.name.lower(), re.ASCII) for p in paths)
    scenario = result.folder / "scenario.toml"
    again = open_study(scenario, {"curve.settings": tmp_path / "epri"})
    assert {c.name: c.curve.v_pu for c in again.inverters} == {
        name: pytest.approx(curve.v_pu) for name, curve in curves.items()
    }
    (script,) = voltvar.export(result.folder, tmp_path / "dss", format="opendss")
    assert gap_to_opendss(result, result.folder.parent / "small.dss", script) < 2e-4

    hostile = ["../x", "/etc/x", "nul", "COM1", "x\nClear", "", "pv", "PV", "é", "e\u0301", "-rf"]
    safe = safe_names(hostile)
    assert len({name.lower() for name in safe}) == len(hostile)
    assert [name for name in safe if name in hostile] == ["pv"]
    assert all(re.fullmatch(r"\w[\w-]*", name, re.ASCII) for name in safe)


def test_sunspec_points_exist_in_their_models_and_hold_the_curve(awkward, tmp_path):
    device = pytest.importorskip("sunspec2.device")
    result, curves = awkward
    paths = voltvar.export(result.folder, tmp_path / "out", format="sunspec")
    for path, (name, curve) in zip(paths, curves.items(), strict=True):
        rows = list(csv.reader(path.read_text(encoding="utf-8").splitlines()))[1:]
        values = {(int(model), point): float(value) for _, model, point, value in rows}
        assert {row[0] for row in rows} == {name}
        for model, point in values:
            group, (*groups, last) = device.get_model_def(model)["group"], point.split(".")
            for part in (part for part in groups if not part.isdigit()):
                (group,) = (inner for inner in group["groups"] if inner["name"] == part)
            assert last in [known["name"] for known in group["points"]]
        shift = values[705, "Crv.VRef"] - 100
        volts = [(values[705, f"Crv.Pt.{i}.V"] + shift) / 100 for i in (1, 2, 3, 4)]
        assert volts == pytest.approx(curve.v_pu)
        assert (values[705, "Crv.Pt.4.Var"], values[706, "Ena"]) == (-44, bool(curve.volt_watt))


def test_the_papers_law_gives_each_hours_curve_and_where_it_is_not_legal(tmp_path):
    hours = {"start": "12:00", "duration": "2h", "step": "30min", "settled": True}
    result, said = run(tmp_path, time=hours, control__law="incremental", curve={}), []
    scripts = voltvar.export(
        result.folder, tmp_path / "out", format="opendss", announce=said.append
    )
    assert [path.parent.name for path in scripts] == ["day000-1200", "day000-1300"]
    assert gap_to_opendss(result, tmp_path / "small.dss", scripts[-1]) < 2e-4
    with (tmp_path / "out" / "equivalent_curves.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 6
    assert all("response time" in row["outside_ranges"] for row in rows)
    assert "6 of the 6 equivalent curves leave the ranges" in said[-1]


def test_a_result_of_the_first_release_is_exported(tmp_path):
    stored = [p.parent for p in (ROOT / "tests/stored/format-1").rglob("gains.csv")]
    cases = [
        p
        for p in stored
        if voltvar.Result(p).scenario["feeder"].get("case")
        and len(voltvar.Result(p).table("gains"))
    ]
    assert voltvar.export(cases[0], tmp_path / "out", format="sunspec")


def test_what_cannot_be_exported_is_refused_and_nothing_is_lost(tmp_path):
    result, out = run(tmp_path), tmp_path / "out"

    def refused(words, folder=result.folder, to=out, **options):
        with pytest.raises(voltvar.InputError, match=words):
            voltvar.export(folder, to, **{"format": "epri"} | options)

    refused("Did you mean 'opendss'", format="opendds")
    refused("no readable summary", tmp_path)
    refused("holds the input", to=result.folder, overwrite=True)
    refused("holds other files", to=tmp_path / "run" / "traces", overwrite=True)
    voltvar.export(result.folder, out, format="sunspec")
    refused("--overwrite")
    refused("leaves no settings", out, tmp_path / "other")
    assert len(voltvar.export(result.folder, out, format="epri", overwrite=True)) == 3
    (tmp_path / "small.dss").write_text(SMALL_FEEDER.replace("kw=14", "kw=30"))
    refused("have changed", overwrite=True)
    assert len(list(out.glob("*.csv"))) == 3
