"""The network model against published figures, closed forms and plain OpenDSS."""

import csv
import os
import shutil

import numpy as np
import opendssdirect
import pytest
from support import PUBLIC_FEEDERS, SMALL_FEEDER, largest_gap, study_of

import voltvar

OFF = {"profiles": {"pv": 0, "load": 1}, "control__law": "none", "time__duration": "1s"}
QUICK_INIT = {"ders.penetration": 1, "time.start": "12:00", "feeder.solver": "opendss"}


def voltages(feeder):
    return dict(
        zip(
            (p.name for p in feeder.network.points),
            feeder.network.meter(feeder.network.volts),
            strict=True,
        )
    )


def plain_opendss(commands):
    """Complex volts by node name, and each bus's base, through another binding."""
    here = os.getcwd()
    dss = opendssdirect.NewContext()
    for command in [*commands, "Set maxiterations=200 maxcontroliter=200", "Solve"]:
        dss.Text.Command(command)
    os.chdir(here)
    dss.Text.Command("Set tolerance=1e-8")
    dss.Solution.Solve()
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    bases = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        bases[bus] = 1000 * dss.Bus.kVBase()
    return dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True)), bases


def test_ieee123_matches_the_published_voltages(scenario, reference_data):
    with open(reference_data / "ieee_results/regulator_taps.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["feeder"] == "ieee123"]
    taps = {r["regulator"] + p: int(r[f"tap_{p}"]) for r in rows for p in "abc" if r[f"tap_{p}"]}
    ours = voltages(study_of(scenario(feeder__case="ieee123", feeder__taps=taps)).feeder)
    names, errors = {"RG1": "150r", "RG2": "9r", "RG3": "25r", "RG4": "160r"}, []
    with open(reference_data / "ieee_results/ieee123_voltages.csv") as file:
        for row in csv.DictReader(file):
            for number, phase in enumerate("abc", 1):
                if row[f"v{phase}_pu"] and row["node"] not in ("610", "XF1"):  # 610's two names
                    point = f"{names.get(row['node'], row['node'])}.{number}"
                    errors.append(abs(ours[point] - float(row[f"v{phase}_pu"])))
    assert len(errors) == 268 and max(errors) < 0.002


@pytest.mark.parametrize(("case", "ders", "phases"), [("lv42", 42, 126), ("ieee123", 122, 253)])
def test_uncontrolled_cases_go_past_both_limits(scenario, case, ders, phases):
    path = scenario(feeder__case=case)
    feeder, found = study_of(path).feeder, voltvar.check(path)
    assert (len(feeder.ders), len(feeder.ders.phase_kva)) == (ders, phases)
    assert found.v_min_pu < 0.94 and found.v_max_pu > 1.06 and not found.warnings


@pytest.mark.parametrize("source_pu", [0.85, 1.0, 1.15])
def test_ders_deliver_their_command_and_power_balances(scenario, source_pu):
    feeder = study_of(scenario(feeder__case="ieee123", feeder__source_pu=source_pu)).feeder
    circuit, rng = feeder.engine.circuit, np.random.default_rng(1)
    feeder.engine.command("Set tolerance=1e-10")

    def drawn(name):
        circuit.SetActiveElement(name)
        return np.array(circuit.ActiveCktElement.Powers).view(complex).sum()

    p_kw = rng.uniform(0, 20, 253)
    for p in (p_kw, p_kw, 0 * p_kw, p_kw):  # unchanged, zero and changed again
        q = rng.uniform(-8, 8, 253)
        feeder.injections.set_ders(p, q)
        feeder.solve()
        given = -np.array([drawn(f"generator.voltvar_der_{i}") for i in range(253)])
        assert given == pytest.approx(p + 1j * q, abs=1e-5)
        loads = sum(drawn(f"load.{load.name}") for load in feeder.injections.loads)
        losses = feeder.network.losses_kw(feeder.network.volts[None])[0]
        assert feeder.network.source_power_kva().real + p.sum() == pytest.approx(
            loads.real + losses, abs=0.01
        )
    assert abs(np.median(feeder.ders.meter(feeder.network.volts)) - source_pu) < 0.04


def test_a_recorded_step_is_what_a_fresh_opendss_solves(scenario, tmp_path):
    path = scenario(profiles__load=0.6)
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    powers = result.trace("ders").iloc[-1]
    commands = [*SMALL_FEEDER.splitlines(), "Set loadmult=0.6"]
    for der in result.network["ders"].values():
        for phase, point in der["phases"].items():
            commands.append(
                f"New Generator.{phase.replace('.', '_')} bus1={point} phases=1 kv=0.23 "
                f"kw={powers[f'p_kw:{phase}']} kvar={powers[f'q_kvar:{phase}']} vmaxpu=2"
            )
    volts, bases = plain_opendss(commands)
    for point, v_pu in result.trace("voltages").iloc[-1].items():
        assert v_pu == pytest.approx(abs(volts[point]) / bases["a"], abs=2e-6)


@pytest.mark.parametrize("master", PUBLIC_FEEDERS)
def test_public_feeders_run_unedited_and_match_plain_opendss(tmp_path, reference_data, master):
    folder = reference_data / "feeders"
    before = sorted(folder.rglob("*"))
    path = voltvar.init(tmp_path / "study", feeder=folder / master, overrides=QUICK_INIT)
    settings = {key.replace("__", "."): value for key, value in OFF.items()} | {
        "output.report": False
    }
    ours = voltvar.run(path, tmp_path / "out", overrides=settings, engine="direct").trace(
        "voltages"
    )
    assert sorted(folder.rglob("*")) == before

    copy = shutil.copytree(folder, tmp_path / "copy", copy_function=shutil.copyfile)
    for item in [copy, *copy.rglob("*")]:
        item.chmod(0o755)
    lines = (copy / master).read_text().splitlines()
    kept = [x for x in lines if not x.strip().lower().startswith(("show", "plot", "buscoords"))]
    (copy / master).write_text("\n".join(kept))
    volts, bases = plain_opendss([f'Compile "{copy / master}"'])
    for point, v_pu in ours.iloc[-1].items():
        bus, *nodes = point.split(".")
        if len(nodes) == 1:
            assert v_pu == pytest.approx(abs(volts[point]) / bases[bus], abs=1e-4)
        else:
            across = abs(volts[f"{bus}.{nodes[0]}"] - volts[f"{bus}.{nodes[1]}"])
            base = bases[bus] * (2 if master.startswith("8500") else 3**0.5)
            assert v_pu == pytest.approx(across / base, abs=1e-4)


HEAD = "New Circuit.t bus1=s basekv=12.47 mvasc3=1e5 mvasc1=1e5\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("! nothing\n", "no circuit"),
        (HEAD + "New Line.a bus1=x bus2=y\nNew Load.l bus1=y kw=9\n", "nothing beyond the source"),
        (HEAD + "New Line.a bus1=s bus2=y\nVsource.source.frequency=50\n", "solves to zero"),
        (HEAD + "New Line.a bus1=s bus2=y linecode=none_such\n", "line 2: OpenDSS refuses"),
    ],
)
def test_nonsense_is_refused_with_its_cause(scenario, text, words):
    with pytest.raises(voltvar.InputError, match=words):
        study_of(scenario(feeder=text))


def test_a_feeder_without_loads(scenario, tmp_path):
    path = scenario(
        feeder=HEAD + "New Line.a bus1=s bus2=y\n", ders={"rule": "buses", "sizes_kva": 90}
    )
    assert voltvar.run(path, tmp_path / "out", engine="direct").summary["available_kwh"] > 0.2


def test_pv_systems_are_adopted_from_their_invcontrol(scenario):
    extra = (
        "New PVSystem.roof bus1=b kv=0.4 kva=30 pmpp=24 conn=delta pf=0.9\n"
        "New PVSystem.grid bus1=c.2 phases=1 kv=0.23 kva=5 pmpp=6\n"
        "New XYCurve.c npts=2 xarray=[0.9 1.1] yarray=[1 -1]\n"
        "New InvControl.i mode=voltvar vvc_curve1=c\n"
    )
    bare = voltages(study_of(scenario()).feeder)
    study = study_of(scenario(feeder=SMALL_FEEDER + extra, ders={}))
    found = [(der.name, der.pairs, der.kva, der.peak_kw) for der in study.feeder.ders]
    assert found == [("roof", ((1, 2), (2, 3), (3, 1)), 30, 24), ("grid_2", ((2, 0),), 5, 6)]
    assert voltages(study.feeder) == pytest.approx(bare, abs=1e-5)
    assert "InvControl" in " ".join(study.notes.texts()) and "adopted" in " ".join(
        study.notes.texts()
    )


def with_lines(lines):
    return SMALL_FEEDER.replace("Set VoltageBases=[0.4]", lines + "\nSet VoltageBases=[0.4]")


@pytest.mark.parametrize("factor", [0.1, 5], ids=["settling", "hunting"])
def test_a_voltage_regulating_generator_keeps_its_nominal_vars(scenario, factor):
    text = with_lines(
        f"New Generator.g bus1=b kv=0.4 kw=5 model=3 vpu=1 maxkvar=90 minkvar=-90 pvfactor={factor}"
    )
    feeder = study_of(scenario(feeder=text)).feeder
    assert any("keep the vars" in note for note in feeder.notes.texts())
    at_b = [v for name, v in voltages(feeder).items() if name.startswith("b.")]
    assert np.mean(at_b) == pytest.approx(1, abs=1e-3)
    feeder.injections.set_loads(np.zeros(3))
    feeder.solve()
    assert voltages(feeder)["b.1"] > 1.01


def test_a_section_that_floats_is_solved_as_closely_as_rounding_allows(scenario, tmp_path):
    text = with_lines(
        "New Transformer.t buses=[b d] conns=[wye delta] kvs=[0.4 0.4] kvas=[50 50] xhl=4 ppm=PPM\n"
        "New Line.tie bus1=d bus2=e r1=1e-4 x1=0 r0=1e-4 x0=0 c1=0 c0=0 length=1\n"
        "New Load.e bus1=e kv=0.4 kw=9 conn=delta"
    )
    results = [
        voltvar.run(scenario(feeder=text.replace("PPM", ppm)), tmp_path / ppm, engine="direct")
        for ppm in ("1", "1e-4", "1e-6", "0")
    ]
    tolerances = [result.summary["tolerance_pu"] for result in results]
    assert tolerances[0] == 1e-6 < max(tolerances) <= 1e-4
    assert max(largest_gap(results[0], result) for result in results) < 1e-5
