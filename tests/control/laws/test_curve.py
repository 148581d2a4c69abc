"""The standard inverter against EPRI's OpenDER, and against OpenDSS's InvControl."""

import csv
import logging
from dataclasses import replace

import numpy as np
import opendssdirect
import pytest
from support import ROOT, write_scenario

import voltvar
from control.stepping import Stepped
from voltvar.control.codes import PRESETS, TRIPS
from voltvar.control.curves import Curve, VoltWatt
from voltvar.control.fleet import PythonFleet
from voltvar.control.settings.epri import epri_rows
from voltvar.control.settings.resolve import common_config
from voltvar.scenario import Scenario

KVA = 100.0
SWEEP = np.r_[np.linspace(1, 1.099, 50), np.linspace(1.099, 0.89, 70)]
STEPS = np.repeat([1.0, 1.09, 0.9, 1.05, 1.0], 30)


def ours(step_s, curve=(), category="iii"):
    scenario = Scenario(
        time={"step": step_s},
        control={"law": "curve", "q_limit": 0.44},
        curve=dict(curve),
        protection={"preset": f"ieee1547-{category}", "start_delay": 0},
    )
    return replace(common_config(scenario), name="pv", kva=KVA, phases=3)


def theirs(step_s, *file, **settings):
    """OpenDER with its own defaults for all that is not given."""
    opender = pytest.importorskip("opender")
    opender.DER.t_s = step_s
    return opender.DER_PV(opender.DERCommonFileFormat(*file, **settings))


def side_by_side(config, model, voltages, shares):
    """P, Q and whether it is connected, at each step: ours, and OpenDER's."""
    inverter, rows = Stepped([config], PythonFleet), []
    for v_pu, share in zip(voltages, np.broadcast_to(shares, len(voltages)), strict=True):
        v_pu = (v_pu + np.array([0.0008, -0.0005, -0.0003])).tolist()
        inverter.step(config.start_s, v_pu, [share * KVA])
        model.update_der_input(v_pu=v_pu, p_dc_kw=share * KVA, f=60)
        model.run()
        rows.append(
            [
                (sum(inverter.p_kw), sum(inverter.q_kvar), inverter.state[0] == 1),
                (model.p_out_kw, model.q_out_kvar, model.der_status != "Trip"),
            ]
        )
    return np.array(rows, dtype=float).transpose(1, 2, 0)


CATEGORY_A = {
    "NP_NORMAL_OP_CAT": "CAT_A",
    "QV_MODE_ENABLE": True,
    "QV_CURVE_V1": 0.9,
    "QV_CURVE_V2": 1.0,
    "QV_CURVE_V3": 1.0,
    "QV_CURVE_V4": 1.1,
    "QV_CURVE_Q1": 0.25,
    "QV_CURVE_Q4": -0.25,
    "QV_OLRT": 10,
}
ABSORBING = {"CONST_PF_MODE_ENABLE": True, "CONST_PF": 0.9, "CONST_PF_EXCITATION": "ABS"}
FUNCTIONS = {
    "a": ({"preset": "ieee1547-a"}, CATEGORY_A),
    "b": ({}, {"QV_MODE_ENABLE": True}),
    "volt-watt": ({"volt_watt": True}, {"QV_MODE_ENABLE": True, "PV_MODE_ENABLE": True}),
    "absorbing": ({"power_factor": -0.9, "volt_watt": True}, ABSORBING | {"PV_MODE_ENABLE": True}),
    "injecting": (
        {"power_factor": 0.8},
        ABSORBING | {"CONST_PF": 0.8, "CONST_PF_EXCITATION": "INJ"},
    ),
}


def largest_error(function, step_s):
    """As a share of the rating, over sweeps and steps at several irradiances."""
    keys, settings = FUNCTIONS[function]
    config = ours(step_s, keys | {"fewer_vars_at_low_power": True})
    shares = np.repeat([0.0, 0.03, 0.12, 0.5, 0.95, 1.0], len(SWEEP) + len(STEPS))
    one, other = side_by_side(
        config, theirs(step_s, **settings), np.tile([*STEPS, *SWEEP], 6), shares
    )
    assert np.abs(other[1]).max() > 10  # so OpenDER is at work
    return np.abs(one - other)[:2].max() / KVA


@pytest.mark.parametrize(
    ("function", "step_s"), [*((name, 0.1) for name in FUNCTIONS), ("volt-watt", 1.0)]
)
def test_p_and_q_follow_opender(function, step_s):
    assert largest_error(function, step_s) < 0.005


@pytest.mark.parametrize("category", ["i", "ii", "iii"])
def test_trips_and_returns_are_within_a_step_of_opender(category):
    """A brief excursion is ridden through, and a long one trips, at each of the four stages."""
    config = ours(0.5, {"fewer_vars_at_low_power": True}, category)
    config = replace(config, trips=replace(config.trips, enter_delay_s=20, enter_ramp_s=30))
    model = theirs(0.5, QV_MODE_ENABLE=True, NP_ABNORMAL_OP_CAT=f"CAT_{category.upper()}")
    for name, value in (("ES_DELAY", 20), ("ES_RAMP_RATE", 30)):
        setattr(model.der_file, name, value)
    if category != "iii":  # its sample file has the trips of category III
        trips = {"OV1_TRIP_T": 2, "UV1_TRIP_V": 0.7, "UV2_TRIP_V": 0.45, "UV2_TRIP_T": 0.16}
        for name, value in (trips | {"UV1_TRIP_T": 2 if category == "i" else 10}).items():
            setattr(model.der_file, name, value)
    voltages = [1.0] * 5
    for v_pu in (1.15, 1.25, 0.65, 0.4):
        voltages += [v_pu] * 2 + [1.0] * 110 + [v_pu] * 50 + [1.06] * 50 + [1.03] * 110
    one, other = side_by_side(config, model, voltages, 0.6)
    changes = [np.flatnonzero(np.diff(side[2])) for side in (one, other)]
    assert len(changes[0]) == len(changes[1]) >= 8
    assert np.abs(changes[0] - changes[1]).max() <= 1
    normal = np.array(voltages) > 0.88  # below, OpenDER also limits its current
    assert np.abs(one - other)[:2, normal].max() < 0.005 * KVA


def test_the_default_delay_and_ramp_on_entering_service_are_openders():
    one, other = side_by_side(ours(2.0), theirs(2.0), [1.0, 1.3] + [1.0] * 320, 1.0)
    assert other[0, [150, 225, 310]] == pytest.approx([0, 50, 100], abs=1)
    assert one == pytest.approx(other, abs=0.005 * KVA)


@pytest.mark.parametrize(
    "curve",
    [
        Curve(
            (0.97, 0.99, 1.05, 1.07), (0.44, 0, 0, -0.44), 2, VoltWatt((1.06, 1.07), (1, 0.2), 3)
        ),
        Curve((0.9, 0.921, 0.9731, 0.9931), (0.3, 0, 0, -0.4), 1),
        PRESETS["ieee1547-a"].curve,
        Curve(power_factor=-0.95, response_s=5),
    ],
)
@pytest.mark.parametrize("trips", [None, TRIPS["ieee1547-ii"]])
def test_opender_loads_our_file_without_a_warning_and_follows_it(curve, trips, tmp_path, caplog):
    config = replace(ours(0.1).with_curve(curve), trips=trips, protection=False, kva=KVA + 1 / 3)
    with (tmp_path / "pv.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("PARAMETER", "VALUE"), *epri_rows(config, 400.0)])
    with caplog.at_level(logging.WARNING):
        model = theirs(0.1, tmp_path / "pv.csv")
    assert caplog.messages == []
    one, other = side_by_side(config, model, [1.0] * 200 + [*STEPS], 1.0)
    assert one[:, 200:] == pytest.approx(other[:, 200:], abs=0.005 * KVA)


SPLIT_PHASE = """\
Clear
New Circuit.street bus1=pole basekv=12.47 pu=1.03
New Transformer.can phases=1 windings=3 buses=[pole.1 drop.1.0 drop.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
New LineCode.triplex nphases=2 units=kft rmatrix=[0.41|0.12 0.41] xmatrix=[0.17|0.13 0.17]
New Line.near bus1=drop.1.2 bus2=near.1.2 phases=2 linecode=triplex length=0.1 units=kft
New Line.far bus1=near.1.2 bus2=far.1.2 phases=2 linecode=triplex length=0.15 units=kft
New Load.lamp bus1=near.1 phases=1 kv=0.12 kw=3 pf=0.95 vmaxpu=1.3
New Load.oven bus1=far.1.2 phases=1 kv=0.24 kw=4 pf=0.95 vmaxpu=1.3
Set VoltageBases=[12.47 0.20784610]
CalcVoltageBases
New PVSystem.near bus1=near.1.2 phases=1 kv=0.24 kva=12 pmpp=12 vmaxpu=1.3
New PVSystem.far bus1=far.1.2 phases=1 kv=0.24 kva=14 pmpp=14 vmaxpu=1.3
"""
IEEE123 = f'Redirect "{ROOT}/configs/ieee123/feeder.dss"\nEdit Vsource.source pu=1.035\n' + "".join(
    f"New PVSystem.pv{i} bus1={bus} vmaxpu=1.3 "
    + ("phases=1 kv=2.401777 kva=250 pmpp=250\n" if "." in bus else "kv=4.16 kva=700 pmpp=700\n")
    for i, bus in enumerate(["48", "65", "76", "83", "300", "114.1", "96.2", "85.3", "32.3"])
)
CURVES = """\
BatchEdit PVSystem..* irradiance=0.98
New XYCurve.vars npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
New XYCurve.watts npts=4 xarray=[0.5 1.04 1.1 1.5] yarray=[1 1 0 0]
"""
TIGHTLY = (
    "vvc_curve1=vars voltwatt_curve=watts voltage_curvex_ref=rated deltaq_factor=0.1 eventlog=no "
    "deltap_factor=0.1 varchangetolerance=1e-7 voltagechangetolerance=1e-8 "
    "activepchangetolerance=1e-7"
)
VOLT_VAR = "mode=voltvar refreactivepower=varmax"


def on_both_legs(mode, *buses):
    """Unless told where to look, InvControl senses only one leg of a 240 V inverter."""
    return "".join(
        f"New InvControl.{bus} {mode} {TIGHTLY} derlist=[pvsystem.{bus}] monbus=[{bus}.1.2] "
        "monbusesvbase=[240]\n"
        for bus in buses
    )


def gap_to_invcontrol(folder, model, **curve):
    """The largest difference in pu between our settled voltages and plain OpenDSS's."""
    path = write_scenario(
        folder,
        model,
        ders={},
        control={"law": "curve"},
        curve=curve,
        protection__enabled=False,
        profiles={"pv": 0.98, "load": 1.0},
        time__duration="60s",
        time__step="200ms",
        output__trace_step="1s",
    )
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'Redirect "{folder / "small.dss"}"')
    dss.Text.Command("BatchEdit RegControl..* enabled=no")
    dss.Text.Command("Set controlmode=static maxcontroliter=5000 maxiterations=100 tolerance=1e-10")
    dss.Solution.Solve()
    expected = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    last = voltvar.run(path, folder / "out", engine="direct").trace("voltages").iloc[-1]
    assert last.max() > 1.03  # on the slope
    nodes = [node for node in last.index if node.count(".") == 1]
    assert len(nodes) >= 6
    return max(abs(last[node] - expected[node]) for node in nodes)


INV_CONTROLLED = {
    "ieee123": f"{IEEE123}{CURVES}New InvControl.all {VOLT_VAR} {TIGHTLY}\n",
    "split-phase": SPLIT_PHASE + CURVES + on_both_legs(VOLT_VAR, "near", "far"),
}


@pytest.mark.parametrize("feeder", INV_CONTROLLED)
def test_settled_voltages_are_invcontrols(tmp_path, feeder):
    assert gap_to_invcontrol(tmp_path, INV_CONTROLLED[feeder]) < 2e-4


@pytest.mark.parametrize(
    ("far", "mode", "buses"),
    [
        ("", "mode=voltvar", "near far"),
        ("kvarmaxabs=8 wattpriority=yes", VOLT_VAR, "near far"),
        ("kvarmaxabs=8", VOLT_VAR, "near far"),
        ("", "combimode=vv_vw refreactivepower=varmax", "near far"),
        ("pf=-0.99", "mode=voltwatt voltwattyaxis=pavailablepu", "near far"),
        ("pf=-0.9 pfpriority=yes", VOLT_VAR, "near"),
        ("pf=-0.9", VOLT_VAR, "near"),
        ("kvar=-4", VOLT_VAR, "near"),
    ],
)
def test_the_feeder_preset_gives_the_models_own_voltages(tmp_path, far, mode, buses):
    model = f"{SPLIT_PHASE}{CURVES}Edit PVSystem.far {far}\n{on_both_legs(mode, *buses.split())}"
    assert gap_to_invcontrol(tmp_path, model, preset="feeder") < 2e-4
