"""What a model says is honoured or named, and an error gives the true cause."""

import gc
import re

import numpy as np
import pytest
from odd_feeders import NETWORK, imported_kva, model, plain_imported_kva, short_run, short_study
from support import study_of

import voltvar
from voltvar.feeder.elements.properties import PROPERTIES
from voltvar.inputs.opendss import options as dss_options
from voltvar.inputs.opendss.syntax import vocabulary

SUNNY = "BatchEdit PVSystem..* irradiance=0.9"
OWN = {"pv": "feeder", "load": "feeder"}
SHAPES = """\
New LoadShape.day npts=4 interval=6 mult=[0.2 0.5 0.9 0.3]
New LoadShape.vars npts=4 interval=6 mult=[0.2 0.4 0.9 0.3] qmult=[0 1.2 0 0]
New LoadShape.sun npts=4 interval=6 mult=[0 0.8 0.3 0]
New LoadShape.year npts=365 interval=24 mult=[YEAR]
BatchEdit Load..* daily=day
""".replace("YEAR", " ".join(f"{0.2 + day / 400:.4f}" for day in range(365)))


def at_hour(mode, hour):
    return f"Set mode={mode} stepsize=1h number=1", f"Set hour={hour - 1}"


KINDS = {
    "a PVSystem alone behind a disabled line": (
        "New Line.spur bus1=far bus2=x enabled=no\nNew PVSystem.x bus1=x kv=11",
        {},
        (SUNNY,),
    ),
    "an island with a PVSystem": (
        "New PVSystem.x bus1=x kv=11\nNew Line.lost bus1=x bus2=y linecode=wire",
        {},
        (SUNNY,),
    ),
    "a generator of model 7 on a dead bus": (
        "New Generator.x bus1=x kv=11 model=7",
        {},
        (SUNNY, "Generator.x.enabled=no"),
    ),
    "a current source on a dead bus": (
        "New Isource.x bus1=x amps=1",
        {},
        (SUNNY, "Isource.x.enabled=no"),
    ),
    "loads as admittances": ("Set loadmodel=admittance", {}, (SUNNY, "Set loadmodel=powerflow")),
    "a power limit": ("BatchEdit PVSystem..* %pmpp=35", {}, (SUNNY,)),
    "fixed vars under a profile": (
        "Edit Load.mid model=6",
        {"profiles": {"pv": 0.9, "load": 0.3}},
        (SUNNY, "Set loadmult=0.3"),
    ),
    "loads that share a name": (
        "Set allowduplicates=yes\nNew Load.far bus1=near kv=11 kw=300",
        {"profiles": {"pv": 0.9, "load": 0.3}},
        (SUNNY, "Set loadmult=0.3"),
    ),
    "a second source": (
        "New Vsource.back bus1=far basekv=11 pu=1.01 mvasc3=30 mvasc1=30",
        {"feeder__source_pu": 1.04},
        (SUNNY, "BatchEdit Vsource..* pu=1.04"),
    ),
    "a generator's shape": (
        SHAPES + "New Generator.solar bus1=far kv=11 kw=1500 pf=1 model=7 daily=sun",
        {"profiles": OWN, "time__start": "24:00"},
        at_hour("daily", 24),
    ),
    "a PVSystem's shape": (
        SHAPES + "BatchEdit PVSystem..* daily=sun irradiance=1",
        {"profiles": OWN},
        at_hour("daily", 12),
    ),
    "a shape of vars": (
        SHAPES + "BatchEdit Load..* yearly=vars\nSolve mode=yearly number=1",
        {"profiles": OWN},
        at_hour("yearly", 12),
    ),
    "a date in a yearly shape": (
        SHAPES + "BatchEdit Load..* yearly=year",
        {"profiles": OWN, "time__date": "2023-07-15", "time__start": "00:00"},
        at_hour("yearly", 195 * 24),
    ),
    "the shape that a key names": (
        SHAPES + "Edit Load.mid duty=vars",
        {"profiles": OWN, "feeder__shapes": "duty"},
        at_hour("duty", 12),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_draws_what_plain_opendss_does(tmp_path, kind):
    extra, changes, commands = KINDS[kind]
    ours = imported_kva(short_run(tmp_path, model(extra), **changes))
    assert ours == pytest.approx(plain_imported_kva(model(extra), *commands), abs=0.05)


def test_an_island_that_switching_makes_does_not_freeze_the_rest(tmp_path):
    text = model("Edit Load.far kw=0")
    events = [{"time": "12:00:01", "open": "three"}, {"time": "12:00:02", "close": "three"}]
    result = short_run(tmp_path, text, switching=events, time__duration="3s")
    # The DER on the island has stopped, and waits before it connects again.
    expected_kw = plain_imported_kva(text, SUNNY, "PVSystem.barn.enabled=no").real
    assert list(result.trace("feeder").source_kw.iloc[[15, 25]]) == pytest.approx(
        [expected_kw] * 2, abs=0.05
    )
    assert list(result.trace("voltages")["far.1"].iloc[[15, 25]] > 1) == [False, True]


def test_a_positive_sequence_model_reports_the_powers_that_it_holds(tmp_path):
    result = short_run(tmp_path, model(pv=False) + "MakePosSeq\nCalcVoltageBases", profiles__pv=0)
    whole = plain_imported_kva(model(pv=False))
    assert imported_kva(result) == pytest.approx(whole / 3, abs=0.05)
    assert "cktmodel=positive" in " ".join(result.summary["notes"])


@pytest.mark.parametrize(("source_pu", "kvar"), [(1.06, -2 * 40), (0.93, 2 * 25)])
def test_each_direction_has_its_own_var_limit(tmp_path, source_pu, kvar):
    result = short_run(
        tmp_path,
        model("BatchEdit PVSystem..* kvarmax=25 kvarmaxabs=40"),
        control__law="droop",
        feeder__source_pu=source_pu,
        profiles__pv=0.5,
    )
    assert result.trace("feeder").der_kvar.iloc[-1] == pytest.approx(kvar, abs=0.01)


def test_a_pv_system_brings_its_limits_and_its_curves(tmp_path):
    extra = (
        "Edit PVSystem.field pf=-0.95 %pmpp=50 kvarmax=100 kvarmaxabs=200 wattpriority=yes\n"
        "Edit PVSystem.barn kv=11.22 kvar=-400 kvarmaxabs=300\n"
        "New XYCurve.c npts=4 xarray=[0.5 0.95 1 1.05] yarray=[0.5 0.5 0 -0.5]\n"
        "New InvControl.i derlist=[pvsystem.barn] mode=voltvar vvc_curve1=c hysteresis_offset=-0.01"
    )
    field, barn = study_of(short_study(tmp_path, model(extra))).feeder.ders
    assert (field.p_max_kw, field.q_inject_kvar, field.q_absorb_kvar) == (350, 100, 200)
    assert (field.own.power_factor, field.own.priority, field.own.volt_var) == (-0.95, "watt", None)
    assert barn.own.kvar == -400 and "hysteresis_offset" in barn.own.unsupported[0]
    # On our base, and continued along its sloping end as OpenDSS does.
    expected = np.array([(0.5, 0.5), (0.95, 0.5), (1, 0), (1.1, -1)]) * [1.02, 1]
    assert np.array(barn.own.volt_var) == pytest.approx(expected)


def test_a_der_table_gives_limits_and_keeps_its_other_columns(tmp_path):
    (tmp_path / "ders.csv").write_text("bus;kva;kvar_absorb;tilt;owner\nmid;50;12,5;22,5;x\n")
    feeder = study_of(short_study(tmp_path, model(), ders={"table": "ders.csv"})).feeder
    assert [der.q_absorb_kvar for der in feeder.ders] == [700, 900, 12.5]
    assert feeder.ders.columns.numbers("tilt") == pytest.approx([np.nan, np.nan, 22.5], nan_ok=True)
    assert feeder.ders.columns.where(2, "tilt").endswith("line 2, column 'tilt'")
    assert "ders.csv: the columns owner are not used." in feeder.notes.texts()


DELTA = """\
New Circuit.d bus1=s basekv=33
New Transformer.t buses=[s a] conns=[delta delta] kvs=[33 6.6] kvas=[3000 3000] xhl=7
New Line.l bus1=a bus2=b r1=0.4 x1=0.3 r0=0.7 x0=0.6 c1=80 c0=80
New Load.l bus1=b conn=delta kv=6.6 kw=600
New PVSystem.p bus1=b kv=6.6 kva=1000 pmpp=1000
"""


def test_a_wye_pv_system_on_an_ungrounded_feeder_is_taken_as_delta(tmp_path):
    result = short_run(tmp_path, DELTA)
    expected = plain_imported_kva(DELTA, SUNNY, "PVSystem.p.conn=delta", "CalcVoltageBases")
    assert imported_kva(result) == pytest.approx(expected, abs=0.05)
    assert any("pvsystem.p: conn=wye" in note for note in result.summary["notes"])


@pytest.mark.parametrize("bases", ["", "CalcVoltageBases"])
@pytest.mark.parametrize("kv", [13.8, 13.2, 11.5, 14.4])
def test_without_declared_bases_the_ratings_are_used(tmp_path, kv, bases):
    text = (
        f"New Circuit.c basekv={kv}\nNew Line.l bus1=sourcebus bus2=b\n"
        "New Transformer.t buses=[b low] kvs=[12.47 0.433]\n"
        f"New Load.l bus1=b kv={kv} kw=10\n{bases}"
    )
    buses = study_of(short_study(tmp_path, text)).feeder.network.buses
    assert [buses[name].base_v * 3**0.5 for name in ("b", "low")] == pytest.approx([1000 * kv, 433])


def test_a_level_is_judged_against_its_statutory_voltage(tmp_path):
    text = model("New Transformer.t buses=[near low] kvs=[11 0.433]")
    runs = [
        short_run(tmp_path / str(len(nominal_v)), text, feeder__nominal_v=nominal_v)
        for nominal_v in ([], [230])
    ]
    rated, statutory = (result.trace("voltages").iloc[0] for result in runs)
    assert statutory["low.1"] == pytest.approx(rated["low.1"] * 433 / 3**0.5 / 230)
    assert statutory["near.1"] == pytest.approx(rated["near.1"])
    with pytest.raises(voltvar.InputError, match=r"within 15% of 400 V.* 250 and 6351 V"):
        study_of(short_study(tmp_path, text, feeder__nominal_v=400))


def test_a_loads_neutral_impedance_carries_its_current(tmp_path):
    star = "New Load.star bus1=far.1.2.3.4 kv=11 kw=90 model=2"
    lopsided = "\nNew Load.one bus1=far.1 phases=1 kv=6.35 kw=400"
    ours = imported_kva(short_run(tmp_path, model(f"{star} rneut=20{lopsided}")))
    earthed = model(f"{star}\nNew Reactor.n bus1=far.4 phases=1 r=20 x=0{lopsided}")
    assert ours == pytest.approx(plain_imported_kva(earthed, SUNNY), abs=0.05)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("Edit PVSystem.barn pf=0.9", "pvsystem.barn: pf is not followed"),
        (SHAPES + "Edit PVSystem.barn daily=sun", "pvsystem.barn: daily is not followed"),
        (SHAPES, "load.near, load.mid and load.far: its daily"),
        ("Edit Load.mid status=fixed", "load.mid: status=fixed"),
        (SHAPES + "Edit Load.mid model=4 cvrcurve=day", "load.mid: cvrcurve"),
        ("New Generator.g bus1=mid kv=11 kw=50 usefuel=yes", "generator.g: usefuel"),
        ("New Storage.s bus1=mid kv=11 dispmode=price", "storage.s: dispmode"),
        ("Open Load.mid 1", "load.mid: the model opens its terminal"),
        ("Set loadmodel=admittance", "loadmodel=admittance` is not followed"),
        ("Set hour=9", "`Set hour` is not followed"),
        ("New LoadShape.s npts=24 mult=[1 2]", "loadshape.s has npts=24, and 2 values"),
    ],
)
def test_what_is_not_followed_is_named(tmp_path, extra, words):
    assert words in " ".join(study_of(short_study(tmp_path, model(extra))).notes.texts())


@pytest.mark.parametrize("class_name", PROPERTIES)
def test_the_table_covers_every_property_of_the_engine(class_name):
    known = PROPERTIES[class_name]
    covered = {*known.honoured.split(), *known.without_effect.split(), *known.named}
    assert covered == set(vocabulary().classes[class_name].names)


def test_the_table_covers_every_class_of_injector_and_every_option():
    classes = {"load", "pvsystem", "generator", "storage", "vsource", "isource", "loadshape"}
    assert set(PROPERTIES) == classes
    groups = dss_options.PASSED, dss_options.READ, dss_options.NAMED, dss_options.WITHOUT_EFFECT
    assert set().union(*groups) == set(vocabulary().options.names)


REGULATOR = (
    "New Transformer.r buses=[far out] kvs=[11 11] kvas=[4000 4000] xhl=0.01\n"
    "New RegControl.r transformer=r winding=2 vreg=124 ptratio=52.9\n"
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (model("Edit PVSystem.barn pf=95"), "pvsystem.barn has pf=95"),
        (model("Edit Load.mid pf=0"), "load.mid has pf=0"),
        (model("Edit Load.mid model=8"), "load.mid has model=8 and no zipv"),
        (model("Edit PVSystem.barn kvarlimit=9"), "older OpenDSS. Write 'kvarMax'"),
        (model(REGULATOR + "New Line.by bus1=far bus2=out switch=y"), "r is shorted.*line.by"),
        (model(REGULATOR.replace("out]", "far]")), "transformer.r is shorted.*one bus"),
        (model("Edit Line.two length=0"), "line.two has no impedance"),
        (model("New Reactor.z bus1=far bus2=z r=0 x=0"), "reactor.z has no impedance"),
        (model("Edit Load.near kv=0.4"), "flows into load.near, which has kW=400 and kV=0.4"),
        ("New Circuit.c\nNew Load.l bus1=sourcebus kv=115", "only the source's bus"),
        (NETWORK + "Vsource.source.enabled=no", "every Vsource is disabled"),
        (DELTA + "New PVSystem.leg bus1=b.1 phases=1 kv=3.8", "pvsystem.leg is between one phase"),
        (model("New LoadShape.s mult=[1 2]\nEdit Load.mid daily=s"), "loadshape.s has no values"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_an_error_names_its_true_cause(tmp_path, text, words):
    with pytest.raises(voltvar.InputError) as failure:
        study_of(short_study(tmp_path, text, profiles__load="feeder" if "daily" in text else 1))
    assert re.search(words, str(failure.value)) and "can carry" not in str(failure.value)


def test_a_study_gives_its_engine_back(tmp_path):
    import opendssdirect

    path, contexts = short_study(tmp_path, model()), opendssdirect.dss._ctx_to_dss
    volts = study_of(path).feeder.network.volts
    gc.collect()
    before, expected = len(contexts), volts.copy()
    for _ in range(3):
        voltvar.check(path)
    gc.collect()
    assert len(contexts) == before and np.array_equal(volts, expected)
    del volts
    assert len(contexts) == before - 1
