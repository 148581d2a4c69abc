"""Watt/Var against EPRI's OpenDER, and cos φ(P) against pandapower, in every engine."""

from dataclasses import replace

import numpy as np
import opendssdirect
import pytest
from support import SMALL_FEEDER, largest_gap, study_of

import voltvar
from control.laws.test_curve import KVA, ours, side_by_side, theirs
from control.stepping import Stepped
from voltvar.control.config import InverterConfig
from voltvar.control.curves import CosPhi, Curve, WattVar
from voltvar.control.fleet import Fleet, PythonFleet

OWN_POINTS = {"watt_var_p_share": [0.1, 0.6, 0.9], "watt_var_q_share": [0.2, 0.05, -0.3]}
OWN_FILE = {
    "QP_CURVE_Q1_LOAD": 0.2,
    **{f"QP_CURVE_P{i}_GEN": p for i, p in enumerate(OWN_POINTS["watt_var_p_share"], 1)},
    **{f"QP_CURVE_Q{i}_GEN": q for i, q in enumerate(OWN_POINTS["watt_var_q_share"], 1)},
}


@pytest.mark.parametrize(
    ("keys", "file"),
    [
        ({"watt_var": True}, {}),
        (
            {"watt_var": True, "preset": "ieee1547-a", "response_time": 5},
            {"NP_NORMAL_OP_CAT": "CAT_A"},
        ),
        (OWN_POINTS, OWN_FILE),
        ({"watt_var": True, "volt_watt": True}, {"PV_MODE_ENABLE": True}),
    ],
)
def test_watt_var_follows_opender(keys, file):
    config = ours(0.2, keys | {"fewer_vars_at_low_power": True})
    model = theirs(0.2, QP_MODE_ENABLE=True, **file)
    shares = np.r_[[0.0] * 60, np.linspace(0, 0.9, 90), np.repeat([0.3, 0.85, 0.6, 1.0], 100)]
    voltages = np.r_[[1.0] * 250, [1.072] * 150, [1.0] * 150]
    one, other = side_by_side(config, model, voltages, shares)
    assert other[1].min() < -20
    # On the way to the rating, OpenDER heads for the vars that it cannot reach, and so is sooner.
    compared = np.r_[:450, len(shares) - 1]
    assert np.abs(one - other)[:2, compared].max() < 0.005 * KVA


def test_cos_phi_is_pandapowers():
    basics = pytest.importorskip("pandapower.control.controller.DERController.DERBasics")
    rng, shares = np.random.default_rng(3), np.linspace(0, 0.8, 41)
    for _ in range(20):
        powers = np.sort(rng.uniform(0, 0.9, 3))
        factors = rng.uniform(0.8, 1, 3) * rng.choice([-1, 1], 3)
        config = replace(ours(0.1), q_limit=1.0).with_curve(Curve(cos_phi=CosPhi(powers, factors)))
        p_kw, q_kvar = Fleet([config]).settled(np.ones((3, 41)), KVA * shares[None])
        wanted = basics.CosphiPCurve(powers, factors).step(shares)
        assert q_kvar.sum(0) == pytest.approx(KVA * wanted, abs=1e-6)
        assert p_kw.sum(0) == pytest.approx(KVA * shares)


@pytest.mark.parametrize("priority", ["var", "watt"])
def test_at_the_rating_the_output_stays_on_the_curve_unless_watts_come_first(priority):
    config = replace(ours(0.1, {"cos_phi": True, "priority": priority}), q_limit=1.0)
    p_kw, q_kvar = (x.sum() for x in Fleet([config]).settled(np.ones(3), np.array([KVA])))
    assert np.hypot(p_kw, q_kvar) == pytest.approx(KVA)
    # cos φ = 1 - 0.2 (p - 0.5) meets cos φ = p at 11/12.
    assert p_kw == pytest.approx(KVA * 11 / 12 if priority == "var" else KVA)


def test_steps_in_python_and_compiled_end_where_a_settled_study_is():
    rng, configs = np.random.default_rng(4), []
    for _ in range(12):
        powers = np.sort(rng.uniform(0, 1, 3))
        by_power = rng.choice(
            [
                {"watt_var": WattVar(powers, rng.uniform(-0.7, 0.7, 3))},
                {"cos_phi": CosPhi(powers, rng.uniform(0.8, 1, 3) * rng.choice([-1, 1], 3))},
            ]
        )
        curve = Curve(response_s=0.5, priority=rng.choice(["var", "watt"]), **by_power)
        config = replace(ours(0.1), p_max_kw=rng.uniform(70, 100), q_limit=rng.uniform(0.3, 1))
        configs.append(InverterConfig.from_plate(config.with_curve(curve).plate()))
        assert configs[-1].curve == curve
    v_pu, available_kw = np.ones(36), rng.uniform(40, 130, 12)
    settled = Fleet(configs).settled(v_pu, available_kw)
    assert (np.hypot(*settled) <= KVA / 3 + 1e-9).all()
    for kind in (Fleet, PythonFleet):
        stepped = Stepped(configs, kind)
        for step in range(60):
            stepped.step(0.1 * step, v_pu, available_kw)
        assert [stepped.p_kw, stepped.q_kvar] == pytest.approx(np.array(settled), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("function", ["watt_var", "cos_phi"])
def test_the_federation_and_the_direct_engine_agree(scenario, tmp_path, function):
    path = scenario(control__law="curve", curve={function: True}, protection__enabled=False)
    federated = voltvar.run(path, tmp_path / "helics")
    direct = voltvar.run(path, tmp_path / "direct", engine="direct")
    assert federated.trace("ders").filter(like="q_kvar").iloc[-1].max() < -0.5
    assert largest_gap(federated, direct) < 1e-6


WATT_VAR = "npts=4 xarray=[0 0.3 0.7 1] yarray=[0.1 0.1 0 -0.5]"
WATT_PF = "npts=4 xarray=[0 0.5 0.5 1] yarray=[1 1 -1 -0.9]"


def with_own_control(scenario, system, curve, mode, irradiance=1.0):
    model = (
        f"{SMALL_FEEDER}New PVSystem.roof bus1=b kv=0.4 kva=20 irradiance={irradiance} {system}\n"
        f"~ %cutin=0 %cutout=0 vmaxpu=1.3\nNew XYCurve.own {curve}\n"
        f"New InvControl.own mode={mode} wattvar_curve=own wattpf_curve=own eventlog=no\n"
        "~ varchangetolerance=1e-6\n"
    )
    return scenario(feeder=model, ders={}, control={"law": "curve"}, curve__preset="feeder")


@pytest.mark.parametrize(
    ("system", "curve", "mode"),
    [
        ("pmpp=20", WATT_VAR, "wattvar refreactivepower=varmax"),
        ("pmpp=24 kvarmax=12 kvarmaxabs=15", WATT_VAR, "wattvar refreactivepower=varmax"),
        ("pmpp=16", WATT_VAR, "wattvar refreactivepower=varmax"),
        ("pmpp=16", WATT_VAR, "wattvar"),
        ("pmpp=17", WATT_PF, "wattpf"),
        ("pmpp=17", "npts=2 xarray=[0.2 0.8] yarray=[-0.98 -0.95]", "wattpf"),
    ],
)
def test_the_feeder_preset_gives_the_power_of_the_models_own_control(scenario, system, curve, mode):
    for irradiance in (0.1, 0.55, 0.8, 1.0):
        path = with_own_control(scenario, system, curve, mode, irradiance)
        dss = opendssdirect.NewContext()
        dss.Basic.AllowChangeDir(False)
        dss.Commands(f'Redirect "{path.parent / "small.dss"}"\nSet maxcontroliter=500\nSolve')
        dss.PVsystems.First()
        study = study_of(path)
        available_kw = np.array([irradiance * dss.PVsystems.Pmpp()])
        given = [x.sum() for x in Fleet(study.inverters).settled(np.ones(3), available_kw)]
        assert given == pytest.approx([dss.PVsystems.kW(), dss.PVsystems.kvar()], abs=0.02)
        assert not any("is not modelled" in note.text for note in study.notes)


@pytest.mark.parametrize(
    ("curve", "mode", "said"),
    [
        ("npts=3 xarray=[0 0.5 1] yarray=[1 1 -0.9]", "wattpf", "through a power factor of 0"),
        ("npts=4 xarray=[0 0.3 0.7 1] yarray=[0 -0.1 -0.4 -0.5]", "wattvar", "has 4 corners"),
    ],
)
def test_a_models_curve_that_no_inverter_has_is_refused(scenario, curve, mode, said):
    with pytest.raises(voltvar.InputError, match=said):
        study_of(with_own_control(scenario, "pmpp=20", curve, mode))


def test_where_opendss_leaves_the_models_curve_a_note_says_so(scenario):
    notes = study_of(with_own_control(scenario, "pmpp=20", WATT_PF, "wattpf")).notes
    assert any("leaving its curve at the kVA rating" in note.text for note in notes)
