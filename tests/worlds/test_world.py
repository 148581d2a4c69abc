"""Each kind of error against plain OpenDSS, and what a designer can know of a draw."""

import re

import numpy as np
import pytest
from support import SMALL_FEEDER, largest_gap, study_of, write_scenario

import voltvar
from voltvar.errors import InputError
from voltvar.feeder.compiled.cases import Cases
from voltvar.feeder.compiled.flow import PowerFlow
from voltvar.inputs.opendss.context import new_context
from voltvar.worlds import imagined_world, real_world
from voltvar.worlds.customers import possible_moves

# Lines of every kind of definition, and single-phase customers at a bus, on a spur and behind a
# transformer of their own.
MIXED = """\
Clear
New Circuit.mixed bus1=head basekv=0.4 pu=1.02 r1=0.002 x1=0.012 r0=0.002 x0=0.012
New LineCode.wire nphases=3 units=km r1=0.3 x1=0.3 r0=0.5 x0=0.6
New WireData.al rac=0.4 runits=km gmrac=0.4 gmrunits=cm radius=0.5 radunits=cm
New LineGeometry.pole nconds=3 nphases=3 units=m
~ cond=1 wire=al x=-0.3 h=8 cond=2 wire=al x=0 h=8 cond=3 wire=al x=0.3 h=8
New LineSpacing.arm nconds=3 nphases=3 units=m x=[-0.3 0 0.3] h=[8 8 8]
New Line.one bus1=head bus2=a linecode=wire length=90 units=m
New Line.two bus1=a bus2=b geometry=pole length=0.06 units=km
New Line.three bus1=b bus2=d spacing=arm wires=[al al al] length=130 units=ft
New Line.spur bus1=b.2 bus2=c.2 phases=1 r1=0.4 x1=0.3 r0=0.4 x0=0.3 length=0.05 units=km
New Transformer.own phases=1 buses=[a.3 e.1] kvs=[0.231 0.231] kvas=[25 25] xhl=2
New Load.a bus1=a kv=0.4 kw=14 pf=0.95 vminpu=0.7 vmaxpu=1.3
New Load.c bus1=c.2 phases=1 kv=0.23 kw=5 pf=0.95 vminpu=0.7 vmaxpu=1.3
New Load.d bus1=d.1 phases=1 kv=0.23 kw=6 pf=0.95 vminpu=0.7 vmaxpu=1.3
New Load.e bus1=e.1 phases=1 kv=0.23 kw=4 pf=0.95 vminpu=0.7 vmaxpu=1.3
Set VoltageBases=[0.4]
CalcVoltageBases
"""
ALL = {
    "source_pu": 0.01,
    "source_wander_pu": 0.005,
    "impedance": 0.3,
    "impedance_common": 0.2,
    "sensing_pu": 0.01,
    "sensing_common_pu": 0.005,
    "noncompliant": 0.4,
    "wrong_phase": 0.9,
    "load": 0.3,
}
POINTS, SHARES = [0.9, 0.95, 1.0, 1.1], [0.4, 0, 0, -0.4]
STEADY = {
    "profiles": {"pv": 0.7, "load": 0.5},
    "ders": {"rule": "loads", "penetration": 1.6},
    "control": {"law": "curve"},
    "curve": {"v_pu": POINTS, "q_share": SHARES},
    "protection__enabled": False,
    "time": {"start": "12:00", "duration": "1min", "step": "1min", "settled": True},
}


def plain_voltages(text, drawn, ders, source_pu):
    """The equilibrium of a script that is written with the errors in it, by damped iteration."""

    def of(quantity):
        return dict(drawn[drawn.quantity == quantity][["element", "value"]].to_numpy())

    def rewritten(line):
        name = line.split()[1].lower() if line.startswith("New") else ""
        for key, factors in (("length", of("length_factor")), ("kw", of("load_factor"))):
            factor = float(factors.get(name, 1))
            line = re.sub(rf" {key}=(\S+)", lambda m: f" {key}={float(m[1]) * factor}", line)  # noqa: B023
        return line.replace(*of("phase")[name].split(" to "), 1) if name in of("phase") else line

    owner = set()
    dss = new_context(owner)
    circuit = dss.ActiveCircuit
    for line in text.replace("pu=1.02", f"pu={1.02 + source_pu}").splitlines():
        dss.Text.Command = rewritten(line)
    dss.Text.Command = "Set loadmult=0.5 tolerance=1e-9 maxiterations=100"
    nodes = {}
    for name, (kva, at) in ders.items():
        nodes[name] = [of("phase")[name].split(" to ")[1]] if name in of("phase") else at
        dss.Text.Command = (
            f"New Generator.{name} bus1={nodes[name][0] if len(at) == 1 else at[0][0]} "
            f"phases={len(at)} kv={0.231 if len(at) == 1 else 0.4} kw={0.7 * kva} kvar=0 vmaxpu=2"
        )
    kvar = dict.fromkeys(ders, 0.0)
    for _ in range(60):
        circuit.Solution.Solve()
        v_pu = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))
        for name in ders.keys() - of("noncompliant").keys():
            read = np.mean([v_pu[n] for n in nodes[name]]) + float(of("sensing_pu").get(name, 0))
            kvar[name] += (ders[name][0] * np.interp(read, POINTS, SHARES) - kvar[name]) / 2
            dss.Text.Command = f"Generator.{name}.kvar={kvar[name]}"
    return v_pu


@pytest.mark.parametrize("key", [*ALL, "all", "all by OpenDSS"])
def test_an_error_gives_the_voltages_of_plain_opendss(tmp_path, key):
    table = {key: ALL[key]} if key in ALL else ALL
    solver = "opendss" if "OpenDSS" in key else "auto"
    path = write_scenario(
        tmp_path, MIXED, **STEADY, uncertainty=table | {"world": 1}, feeder__solver=solver
    )
    result, study = voltvar.run(path, tmp_path / "out"), study_of(path)
    ders = {
        der.name: (der.kva, [f"{der.bus}.{plus}" for plus, _ in der.pairs])
        for der in study.designer.feeder.ders
    }
    drawn, found = result.table("draw"), result.trace("voltages").iloc[0]
    source_pu = study.world.source_pu(np.array([43200.0]))[0]

    def gap(expected):
        return max(abs(found[name] - v_pu) for name, v_pu in expected.items())

    assert gap(plain_voltages(MIXED, drawn, ders, source_pu)) < 2e-5
    assert gap(plain_voltages(MIXED, drawn[:0], ders, 0)) > 1e-4


def test_draws_fill_their_ranges_and_each_key_has_its_own(tmp_path):
    study = study_of(write_scenario(tmp_path, MIXED, uncertainty=ALL))
    scenario, feeder = study.scenario, study.feeder
    worlds = [imagined_world(scenario, feeder, number) for number in range(400)]
    day_s = np.arange(0, 86400, 60.0)
    for values, low, high in (
        ([w.offset_pu for w in worlds], -0.01, 0.01),
        ([w.wander(day_s) for w in worlds], -0.005, 0.005),
        ([list(w.alterations.lengths.values()) for w in worlds], 0.7 * 0.8, 1.3 * 1.2),
        ([w.sensing_pu for w in worlds], -0.015, 0.015),
        ([w.load for w in worlds], 0.7, 1.3),
    ):
        assert low <= np.min(values) < low + 0.06 * (high - low)
        assert high >= np.max(values) > high - 0.06 * (high - low)
    assert np.mean([w.noncompliant for w in worlds]) == pytest.approx(0.4, abs=0.04)
    assert np.mean([len(w.alterations.moves) for w in worlds]) == pytest.approx(3 * 0.9, abs=0.1)
    taps = [(np.abs(np.diff(w.wander(day_s))) > 0.004).sum() for w in worlds]
    assert 6 < np.mean(taps) < 10

    fewer = study_of(write_scenario(tmp_path, MIXED, uncertainty=ALL | {"impedance": 0})).scenario
    assert np.array_equal(imagined_world(fewer, feeder, 5).sensing_pu, worlds[5].sensing_pu)


def test_no_imagined_world_is_a_real_one(scenario):
    study = study_of(scenario(uncertainty=ALL | {"world": 3}))
    known = study.designer
    imagined = {imagined_world(known.scenario, known.feeder, n).offset_pu for n in range(50)}
    assert real_world(study.scenario, known.feeder).offset_pu == study.world.offset_pu
    assert study.world.offset_pu not in imagined


def test_a_section_with_an_open_tie_keeps_its_phase(tmp_path):
    def movable(text):
        feeder = study_of(write_scenario(tmp_path, text)).feeder
        return {moves[0].elements[0] for moves in possible_moves(feeder)}

    assert movable(MIXED) == {"load.d", "line.spur", "transformer.own"}
    tie = "New Line.tie bus1=a.2 bus2=c.2 phases=1 switch=yes\nOpen Line.tie 1\nSet Volt"
    assert movable(MIXED.replace("Set Volt", tie)) == {"load.d", "transformer.own"}


def test_held_taps_stay_the_models(tmp_path):
    regulated = SMALL_FEEDER.replace("bus1=head bus2=a", "bus1=out bus2=a").replace(
        "Set Volt",
        "New Transformer.reg buses=[head out] kvs=[0.4 0.4] kvas=[500 500] xhl=0.1\n"
        "New RegControl.reg transformer=reg winding=2 vreg=240 band=2 ptratio=1 bus=b\nSet Volt",
    )
    table = {"impedance_common": 0.9, "source_pu": 0.05, "world": 1}
    study = study_of(write_scenario(tmp_path, regulated, uncertainty=table))
    real, model = (s.feeder.network.controls.positions() for s in (study, study.designer))
    assert real == model and any(model.values())


def gains_of(result):
    return result.table("gains")[["time_s", "eta", "alpha", "s", "predicted_risk"]]


@pytest.mark.slow
def test_the_design_is_the_same_in_every_world_and_on_every_engine(tmp_path):
    def run(world, engine="direct"):
        path = write_scenario(
            tmp_path, uncertainty=ALL | {"world": world}, forecast__model="history"
        )
        return voltvar.run(path, tmp_path / f"{engine}-{world}", engine=engine)

    model, one, other, federated = run(0), run(1), run(2), run(2, "helics")
    assert (gains_of(model).eta > 0).all()
    for result in (one, other, federated):
        assert gains_of(result).equals(gains_of(model))
        assert result.table("forecasts").mean_kw.equals(model.table("forecasts").mean_kw)
    assert largest_gap(one, other, "extremes") > 1e-3
    assert largest_gap(other, federated) < 1e-5
    idle = other.table("draw").query("quantity == 'noncompliant'").element
    kvarh = federated.table("ders").set_index("name").reactive_kvarh
    assert len(idle) and set(kvarh.index[kvarh == 0]) == set(idle)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("engine", ["direct", "helics"])
def test_the_designer_has_its_own_model(tmp_path, engine):
    shorter = SMALL_FEEDER.replace("length=0.12", "length=0.08")
    alone = voltvar.design(write_scenario(tmp_path / "model", shorter), tmp_path / "alone")
    true = voltvar.design(write_scenario(tmp_path), tmp_path / "true")
    path = write_scenario(tmp_path, feeder__design_path="model/small.dss")
    result = voltvar.run(path, tmp_path / "out", engine=engine)
    assert gains_of(result).equals(gains_of(alone))
    assert not gains_of(result).equals(gains_of(true))
    assert result.network["buses"]["b"]["distance"] == pytest.approx(0.22)
    before = study_of(path).fingerprint()
    (tmp_path / "model" / "small.dss").write_text(SMALL_FEEDER)
    assert study_of(path).fingerprint() != before


def test_a_designers_model_with_other_loads_is_refused(tmp_path):
    (tmp_path / "other.dss").write_text(SMALL_FEEDER.replace("Load.b", "Load.x"))
    with pytest.raises(
        InputError, match=r"design_path: load number 2 is 'b' in the feeder and 'x'"
    ):
        study_of(write_scenario(tmp_path, feeder__design_path="other.dss"))


@pytest.mark.parametrize(
    ("law", "table", "most_pu"), [("curve", ALL, 0), ("incremental", {"world": 4}, 1e-9)]
)
def test_errors_without_a_world_or_a_world_without_errors_change_no_run(
    tmp_path, law, table, most_pu
):
    """The first is for a fixed law only, as an hourly design keeps a margin for the errors."""
    paths = (write_scenario(tmp_path, uncertainty=own, control__law=law) for own in ({}, table))
    results = [voltvar.run(x, tmp_path / str(n), engine="direct") for n, x in enumerate(paths)]
    assert largest_gap(*results) <= most_pu


@pytest.mark.parametrize("solver", ["auto", "opendss"])
def test_a_batch_has_what_the_inverters_read(tmp_path, solver):
    def read_pu(world):
        table = {"sensing_pu": 0.02, "world": world}
        study = study_of(write_scenario(tmp_path, uncertainty=table, feeder__solver=solver))
        feeder, none = study.feeder, np.zeros((2, len(study.feeder.ders.points)))
        cases = Cases(np.ones((2, len(feeder.injections.loads))), none, none)
        return PowerFlow(feeder, study.scenario.feeder).magnitudes(cases)[1], feeder.ders.error_pu

    (true_pu, _), (erring_pu, error_pu) = read_pu(0), read_pu(1)
    assert np.abs(error_pu).min() > 1e-4
    assert np.abs(erring_pu - true_pu - error_pu[:, None]).max() < 1e-6
