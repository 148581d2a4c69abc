"""The compiled power flow, and the direct engine's compiled loop, against OpenDSS."""

import numpy as np
import pytest
from support import PUBLIC_FEEDERS, SMALL_FEEDER, largest_gap, study_of

import voltvar
from voltvar.feeder.compiled.cases import Cases
from voltvar.feeder.compiled.flow import PowerFlow
from voltvar.scenario.feeder import Switching

CONNECTIONS = {
    "wye": "bus1=b kv=0.4",
    "delta": "bus1=b kv=0.4 conn=delta",
    "one": "bus1=c.2 phases=1 kv=0.23",
    "across": "bus1=a.1.3 phases=1 kv=0.4 conn=delta",
    "two": "bus1=a.1.2 phases=2 kv=0.4",
}
SERVICES = """\
New Circuit.town bus1=head basekv=12.47 pu=1.02
New Line.trunk bus1=head bus2=mv length=2 units=km
New Transformer.pole phases=1 windings=3 buses=[mv.1 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
New Load.leg bus1=home.1 phases=1 kv=0.12 kw=6
New Load.both bus1=home.1.2 phases=1 kv=0.24 kw=9
New Transformer.works buses=[mv mill] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300]
New Load.mill bus1=mill conn=delta kv=0.48 kw=120
New Transformer.street buses=[mv lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[200 200]
New Reactor.earth bus1=lv.4 phases=1 r=2 x=0
New Line.four bus1=lv.1.2.3.4 bus2=end.1.2.3.4 phases=4 r1=0.3 x1=0.1 r0=0.5 x0=0.4 length=0.2
New Load.house bus1=end.1.4 phases=1 kv=0.23 kw=12
New Load.star bus1=lv.1.2.3.5 kv=0.4 kw=15 model=2
Set VoltageBases=[12.47 0.48 0.4 0.208]
CalcVoltageBases
"""
REGULATED = """\
New Circuit.long bus1=head basekv=12.47 pu=1.04
New Line.one bus1=head bus2=a length=6 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2
New Transformer.reg phases=3 buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1 {tap}
New RegControl.reg transformer=reg winding=2 vreg=122 band=1 ptratio=60 delay=3 tapdelay=1 {reg}
New Line.two bus1=b bus2=c length=5 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2
New Line.tie bus1=c bus2=d switch=yes
New Load.c bus1=c kv=12.47 kw=2000 pf=0.9
New Load.d bus1=d.1 phases=1 kv=7.2 kw=400 pf=0.9
New Capacitor.bank bus1=c kv=12.47 kvar=600 {bank}
New CapControl.bank capacitor=bank element=line.two delay=2 delayoff=2 deadtime=0 {cap}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
BY_KVAR = "type=kvar onsetting=500 offsetting=-250"
CONTROLS = {
    "drop": ("", "r=2 x=3 ctprim=200 ptphase=max", "", BY_KVAR),
    "remote": ("", "bus=c.2 vlimit=123.5", "", "type=current ctratio=1 onsetting=70 offsetting=40"),
    "between taps": (
        "taps=[1 1.003]",
        "ldc_z=2 ctprim=200",
        "numsteps=2",
        "type=voltage terminal=2 ptratio=60 onsetting=118 offsetting=122 ptphase=avg",
    ),
}


def regulated(tap="", reg="", bank="", cap=BY_KVAR):
    return REGULATED.format(tap=tap, reg=reg, bank=bank, cap=cap)


def flow_of(path):
    study = study_of(path)
    return study.feeder, PowerFlow(study.feeder, study.scenario.feeder)


def random_cases(feeder, count, **more):
    rng = np.random.default_rng(3)
    load = rng.uniform(0.1, 1.1, (count, 1)) * rng.uniform(
        0.8, 1.2, (count, len(feeder.injections.loads))
    )
    p_kw, q_kvar = (
        rng.uniform([0, -0.3], [0.8, 0.3], (count, 2)).T[:, :, None] * feeder.ders.phase_kva
    )
    return Cases(load, p_kw, q_kvar, **more)


def gap_to_opendss(flow, cases):
    """Neither solver is told the other's result."""
    volts, solved = flow.volts(cases, 1e-8)
    assert flow.why_opendss is None
    assert solved.all()
    gaps = []
    for case in range(len(cases)):
        assert flow.by_opendss(cases.row(case))
        gaps.append(
            np.abs(
                flow.feeder.network.meter(volts[case])
                - flow.feeder.network.meter(flow.feeder.network.volts)
            )
        )
    return np.max(gaps)


@pytest.mark.parametrize(
    "kind, model",
    [*(("Load", m) for m in range(1, 9)), *(("Generator", m) for m in (1, 2, 4, 5, 7))],
)
def test_each_model_in_each_connection_from_a_deep_sag_to_a_swell(scenario, kind, model):
    extra = "cvrwatts=0.7 cvrvars=2.5 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.6] vlowpu=0.45"
    units = "".join(
        f"New {kind}.{name} {place} kw=3 kvar=1.5 model={model} vminpu=0.9 vmaxpu=1.08 "
        f"{extra if kind == 'Load' else ''}\n"
        for name, place in CONNECTIONS.items()
    )
    feeder, flow = flow_of(scenario(feeder=SMALL_FEEDER + units, ders__penetration=0.2))
    source_pu = np.array([0.4, 0.55, 0.8, 1.0, 1.04, 1.2])
    assert gap_to_opendss(flow, random_cases(feeder, 6, source_pu=source_pu)) < 1e-6


def test_split_phase_ungrounded_delta_and_explicit_neutrals(scenario):
    feeder, flow = flow_of(scenario(feeder=SERVICES, ders__penetration=1))
    assert gap_to_opendss(flow, random_cases(feeder, 11)) < 1e-6


@pytest.mark.parametrize("name", [*PUBLIC_FEEDERS[:5]])
def test_public_feeders_with_their_regulators_at_rest(scenario, reference_data, name):
    path = str(reference_data / "feeders" / name)
    feeder, flow = flow_of(
        scenario(feeder__path=path, feeder__controls="acting", ders__penetration=0.4)
    )
    positions = flow.rest_positions(random_cases(feeder, 4))
    assert gap_to_opendss(flow, random_cases(feeder, 4, positions=positions)) < 1e-6


def test_scheduled_generators_and_several_sources(scenario):
    more = (
        "New Vsource.other bus1=b basekv=0.4 pu=1.01 r1=0.3 x1=0.4 r0=0.3 x0=0.4\n"
        "New Isource.drive bus1=a amps=8 angle=20\nNew Generator.g bus1=a kv=0.4 kw=9 kvar=2\n"
    )
    feeder, flow = flow_of(scenario(feeder=SMALL_FEEDER + more))
    nominal, rng = feeder.injections.schedule_columns.nominal, np.random.default_rng(1)
    scheduled = nominal * rng.uniform(0.95, 1.05, (5, len(nominal)))
    scheduled[:, feeder.injections.schedule_columns.extra_kvar] = 2
    cases = random_cases(feeder, 5, scheduled=scheduled, source_pu=rng.uniform(0.98, 1.04, 5))
    assert gap_to_opendss(flow, cases) < 1e-6


def test_a_load_that_jumps_at_its_limit_is_held_on_one_side(scenario):
    jumpy = (
        "New Load.jumpy bus1=b kv=0.4 kw=30 kvar=20 model=4 cvrwatts=-2 cvrvars=-2 vmaxpu=1.03\n"
    )
    feeder, flow = flow_of(scenario(feeder=SMALL_FEEDER + jumpy))
    count, none = 60, np.zeros((60, len(feeder.ders.phase_kva)))
    cases = Cases(np.ones((1, 1)), none, none, source_pu=np.linspace(1.05, 1.09, count))
    flow.by_opendss = lambda case: False  # so that the compiled solver must do it alone
    v_pu = flow.magnitudes(cases)[1][3:6]
    swings = []
    for case in range(count):
        flow.set_case(cases.row(case))
        swings.append(not feeder.engine.solve())
    assert any(swings)
    assert np.abs(v_pu[:, swings] - 1.03).min(0).max() < 0.004
    assert np.abs(np.diff(v_pu)).max() < 0.005


def test_a_case_without_a_solution_spoils_no_other(scenario):
    feeder, flow = flow_of(scenario(feeder=SMALL_FEEDER.replace("vminpu=0.7", "vminpu=0 vlowpu=0")))
    cases = random_cases(feeder, 20)
    clean = flow.magnitudes(cases)[0]
    cases.load[3] = 80
    judged, _, solved = flow.magnitudes(cases)
    assert np.flatnonzero(~solved).tolist() == [3]
    assert np.isnan(judged[:, 3]).all()
    with pytest.raises(voltvar.RunError, match="more than the network can carry"):
        flow.solve_case(cases.row(3))
    assert np.abs(judged - clean)[:, solved].max() < 1e-6


def test_the_result_does_not_depend_on_the_number_of_cores(scenario, monkeypatch):
    feeder, flow = flow_of(scenario(feeder__case="ieee123"))
    cases = random_cases(feeder, 1600)
    together = flow.magnitudes(cases)[0]
    monkeypatch.setenv("VOLTVAR_THREADS", "1")
    assert np.array_equal(flow.magnitudes(cases)[0], together)


def test_switching_is_followed_and_a_known_state_is_not_built_again(scenario):
    feeder, flow = flow_of(scenario())
    closed = flow.circuit()
    feeder.switch(Switching(time="13:00", open=["two"]))
    assert gap_to_opendss(flow, random_cases(feeder, 3)) < 1e-6
    feeder.switch(Switching(time="13:01", close=["two"]))
    assert flow.circuit() is closed
    assert gap_to_opendss(flow, random_cases(feeder, 3)) < 1e-6


@pytest.mark.parametrize("controls", CONTROLS.values(), ids=CONTROLS)
def test_devices_come_to_rest_where_opendss_puts_them(scenario, controls):
    path = scenario(feeder=regulated(*controls), feeder__controls="acting", ders__penetration=1)
    feeder, flow = flow_of(path)
    cases, before = random_cases(feeder, 25), flow.positions()
    ours = flow.rest_positions(cases)
    assert flow.why_opendss is None
    assert np.array_equal(flow.positions(), before)
    assert np.ptp(ours, axis=0).min() > 0
    for case in range(len(cases)):
        flow.set_case(cases.row(case))
        feeder.network.controls.settle()
        assert flow.positions().tolist() == ours[case].tolist()


@pytest.mark.parametrize("controls", CONTROLS.values(), ids=CONTROLS)
def test_the_compiled_loop_makes_the_same_moves_at_the_same_steps(
    scenario, tmp_path, monkeypatch, controls
):
    monkeypatch.setattr("voltvar.feeder.loading.TOLERANCES_PU", (1e-8,))  # a sharper oracle
    rng = np.random.default_rng(5)
    for name in ("load", "pv"):
        levels = np.repeat(rng.uniform(0.1, 1, 30), 4)
        (tmp_path / f"{name}.csv").write_text(
            "time,value\n"
            + "".join(f"00:{s // 60:02}:{s % 60:02},{v}\n" for s, v in enumerate(levels))
        )
    path = scenario(
        feeder=regulated(*controls),
        feeder__controls="acting",
        ders__penetration=1,
        time={"start": "00:00", "duration": "100s"},
        profiles={"load": "load.csv", "pv": "pv.csv"},
        control={"law": "droop", "response_time": 5, "delay": "300ms", "noise_pu": 0.001},
        switching=[{"time": "00:00:31", "open": ["tie"]}, {"time": "00:00:50", "close": ["tie"]}],
    )
    ours, theirs = (
        voltvar.run(path, tmp_path / s, engine="direct", overrides={"feeder.solver": s})
        for s in ("auto", "opendss")
    )
    assert (ours.summary["solver"], theirs.summary["solver"]) == ("compiled", "opendss")
    assert ours.summary["solver_gap_pu"] < 1e-6
    assert theirs.summary["tap_operations"] > 5
    assert theirs.summary["capacitor_operations"] > 0
    assert ours.table("events").equals(theirs.table("events"))
    assert largest_gap(ours, theirs) < 1e-6
    assert largest_gap(ours, theirs, "feeder") < 0.01


def test_what_is_not_supported_goes_to_opendss_with_the_reason(scenario, tmp_path):
    text = regulated(reg="reversible=yes")
    path = scenario(feeder=text, feeder__controls="acting", control__law="none")
    summary = voltvar.run(path, tmp_path / "out", engine="direct").summary
    assert (summary["status"], summary["solver"]) == ("complete", "opendss")
    assert any("regcontrol.reg follows the direction" in note for note in summary["notes"])


def test_the_audit_catches_a_wrong_model_and_opendss_takes_over(scenario):
    feeder, flow = flow_of(scenario())
    flow.circuit().draws["kw"][0] *= 1.1
    cases = random_cases(feeder, 3)
    assert not flow.audit(cases.row(0))
    assert "differs from OpenDSS" in flow.why_opendss
    assert "which is slower" in flow.notes.texts()[0]
    assert flow.largest_gap_pu > 1e-5
    volts = flow.volts(cases)[0]
    flow.by_opendss(cases.row(2))
    assert (
        np.abs(feeder.network.meter(volts[2]) - feeder.network.meter(feeder.network.volts)).max()
        < 1e-6
    )
