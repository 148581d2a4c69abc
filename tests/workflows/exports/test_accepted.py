"""Every exported curve, in every format, against OpenDER's range checks and the strict emulator.

The curves are the presets, random ones from all that `tune` may choose, and some that it chose.
Each is read from its file by the test's own code.
"""

import csv
import logging
import re
from dataclasses import replace

import numpy as np
import opendssdirect
import pytest
from devices.emulation import client, emulated
from support import study_of, write_scenario

import voltvar
from voltvar.control.codes import PRESETS
from voltvar.control.curves import WattVar
from voltvar.control.settings.table import write_settings
from voltvar.devices.emulator.curves import curve_in_force, finish_adoption
from voltvar.devices.emulator.register_map import build_map
from voltvar.optimizer.fixed.space import Space
from workflows.test_tune import in_process  # noqa: F401

opender = pytest.importorskip("opender")
PROTECTION = {
    "as4777": "as4777",
    "vde4105": "vde4105",
    "ieee1547": "ieee1547-ii",
    "hawaii": "ieee1547-iii",
}
# OpenDER knows IEEE 1547's ranges only, and these of AS/NZS 4777.2 and VDE-AR-N 4105 differ. It
# also takes a file that names no IEEE category for category III, which must cease momentarily.
_NOT_IEEE = ("OV2_TRIP_V", "OV2_TRIP_T", "ES_V_HIGH", "Category III DER is required")
OTHER_RANGES = {
    "as4777": (*_NOT_IEEE, "QV_CURVE_V", "PV_CURVE_V"),
    "vde4105": (*_NOT_IEEE, "OV1_TRIP_V", "OV1_TRIP_T", "ES_V_LOW"),
}
# OpenDER checks these against its default for their neighbour, before it has read the file's. So
# they are set once more, and that check counts.
CHECKED_EARLY = ("PV_CURVE_V2", "QP_CURVE_P1_GEN")


def family(preset):
    return preset.partition("-")[0]


def random_curves(preset, rng, count):
    """The preset's own functions, and then legal tables, many of them on the edge of a range."""
    code = PRESETS[preset]
    space = Space(replace(code.curve, volt_watt=code.volt_watt), code.ranges, watt=True)
    low, high = space.bounds
    table = space.legal(rng.uniform(low - (high - low) / 2, high + (high - low) / 2, (count, 8)))
    by_power = replace(code.curve, q_share=(0, 0, 0, 0))
    p2 = rng.integers(40, 81) / 100
    return [
        code.curve,
        replace(code.curve, volt_watt=code.volt_watt),
        replace(by_power, watt_var=code.watt_var),
        replace(by_power, watt_var=WattVar((p2 - 0.1, p2, p2 + 0.1), (0.1, 0, -0.9))),
        replace(by_power, cos_phi=code.cos_phi),
        replace(code.curve, power_factor=-0.95),
        *space.curves(table),
    ]


def run_with(folder, preset, curves, rng):
    """A run with a DER for each curve, on nameplates from the least that the code allows."""
    least = max(PRESETS[preset].guaranteed_share, 0.44)
    rows = ["name,bus,kva,kvar_inject,kvar_absorb"]
    for i in range(len(curves)):
        kva, shares = round(rng.uniform(0.3, 0.9), 3), rng.choice([least, 0.6, 0.95], 2)
        rows.append(f"pv{i},{rng.choice(['a', 'b.2'])},{kva},{kva * shares[0]},{kva * shares[1]}")
    (folder / "ders.csv").write_text("\n".join(rows))
    write_settings(folder / "settings.csv", {f"pv{i}": curve for i, curve in enumerate(curves)})
    path = write_scenario(
        folder,
        ders={"table": "ders.csv"},
        time={"start": "12:00", "duration": "1min", "step": "1min", "settled": True},
        control__law="curve",
        curve={"preset": preset, "settings": "settings.csv"},
        protection__preset=PROTECTION[family(preset)],
    )
    return voltvar.run(path, folder / "run", engine="direct").folder


def complaints(caplog, preset, path, **settings):
    """OpenDER's warnings of a file, with some `settings` in place of the file's."""
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        file = opender.DERCommonFileFormat(path, **settings)
        said = [text for text in caplog.messages if not re.search("|".join(CHECKED_EARLY), text)]
        caplog.clear()
        for name in CHECKED_EARLY:
            setattr(file, name, getattr(file, name))
    other = OTHER_RANGES.get(family(preset), ())
    return file, [text for text in said + caplog.messages if not any(x in text for x in other)]


def as_sunspec(file):
    """The curves of an EPRI file that OpenDER has loaded, by SunSpec's models and points."""
    models = {}

    def add(model, rest, **axes):
        models[model] = {"ActPt": len(next(iter(axes.values()))), **rest}
        for axis, values in axes.items():
            models[model] |= {f"Pt.{i}.{axis}": 100 * x for i, x in enumerate(values, 1)}

    def each(name, numbers):
        return [getattr(file, name.format(number)) for number in numbers]

    if file.QV_MODE_ENABLE:
        rest = {"DeptRef": 3, "VRef": 100 * file.QV_VREF, "RspTms": file.QV_OLRT}
        add(705, rest, V=each("QV_CURVE_V{}", "1234"), Var=each("QV_CURVE_Q{}", "1234"))
    if file.PV_MODE_ENABLE:
        rest = {"DeptRef": 0, "RspTms": file.PV_OLRT}
        add(706, rest, V=each("PV_CURVE_V{}", "12"), W=each("PV_CURVE_P{}", "12"))
    if file.QP_MODE_ENABLE:
        p, q = each("QP_CURVE_P{}_GEN", "123"), each("QP_CURVE_Q{}_GEN", "123")
        add(712, {"DeptRef": 3}, W=[-1, -0.5, -0.2, *p], Var=[q[0]] * 3 + q)
    return models


def as_opender(models):
    """The reverse. Each setting comes after those that OpenDER checks it against."""
    settings = {}
    if points := models.get(705):
        settings |= {"QV_VREF": points["VRef"] / 100, "QV_OLRT": points["RspTms"]}
        for i in "2314":
            settings[f"QV_CURVE_V{i}"] = points[f"Pt.{i}.V"] / 100
            settings[f"QV_CURVE_Q{i}"] = points[f"Pt.{i}.Var"] / 100
    if points := models.get(706):
        settings["PV_OLRT"] = points["RspTms"]
        for i in "12":
            settings[f"PV_CURVE_V{i}"] = points[f"Pt.{i}.V"] / 100
            settings[f"PV_CURVE_P{i}"] = points[f"Pt.{i}.W"] / 100
    if points := models.get(712):
        for i in (2, 1, 3):
            settings[f"QP_CURVE_P{i}_GEN"] = points[f"Pt.{i + 3}.W"] / 100
            settings[f"QP_CURVE_Q{i}_GEN"] = points[f"Pt.{i + 3}.Var"] / 100
    return settings


def sunspec_curves(path):
    models = {}
    for _, model, point, value in list(csv.reader(path.read_text().splitlines()))[1:]:
        if int(model) in (705, 706, 712) and point.startswith("Crv."):
            models.setdefault(int(model), {})[point.removeprefix("Crv.")] = float(value)
    return models


def refused_by_the_emulator(models, file, preset):
    """The models whose curves a strict emulated inverter with the file's nameplate refuses."""
    registers = build_map(
        kva=file.NP_VA_MAX / 1e3,
        kvar_inject=file.NP_Q_MAX_INJ / 1e3,
        kvar_absorb=file.NP_Q_MAX_ABS / 1e3,
        phases=1,
        nominal_v=230,
        voltage_pu=1,
        series="700",
        reversion=True,
        stored_curves=2,
    )
    for model, points in models.items():
        registers.set(model, "W_SF" if model == 712 else "V_SF", -2)
        for point, value in points.items():
            registers.set(model, f"Crv.2.{point}", value)
        registers.set(model, "AdptCrvReq", 2)
        finish_adoption(registers, model, "as4777" if "as4777" in preset else "ieee1547")
    return [model for model in models if registers.get(model, "AdptCrvRslt") != 1]


def within_nameplate(config):
    (q1, *_, q4), (_, inject, absorb) = config.curve.q_share, config.limits()
    return q1 * config.kva <= inject + 1e-9 and -q4 * config.kva <= absorb + 1e-9


def check_exports(result, preset, caplog):
    """Returns how many curves were checked. OpenDSS's must be the same as those that pass."""
    study, checked = study_of(result / "scenario.toml"), 0
    epri, sunspec = (
        voltvar.export(result, result.parent / name, format=name) for name in ("epri", "sunspec")
    )
    (path,) = voltvar.export(result, result.parent / "opendss", format="opendss")
    script = opendssdirect.NewContext()
    script.Basic.AllowChangeDir(False)
    script.Commands(f'Redirect "{study.scenario.feeder.path}"\nRedirect "{path}"')
    for config, epri_path, sunspec_path in zip(study.inverters, epri, sunspec, strict=False):
        file, said = complaints(caplog, preset, epri_path)
        assert said == [], config.curve
        assert refused_by_the_emulator(as_sunspec(file), file, preset) == [], config.curve
        models = sunspec_curves(sunspec_path)
        assert models.keys() == as_sunspec(file).keys()
        assert complaints(caplog, preset, epri_path, **as_opender(models))[1] == [], config.curve
        assert refused_by_the_emulator(models, file, preset) == [], config.curve
        if points := models.get(705):
            edges = [(points[f"Pt.{i}.V"] + points["VRef"] - 100) / 100 for i in "23"]
            assert edges == pytest.approx(config.curve.on_nominal().v_pu[1:3], abs=1e-6)
            if within_nameplate(config):
                script.XYCurves.Name(f"voltvar_{config.name}_var")
                v_pu = [(points[f"Pt.{i}.V"] + points["VRef"] - 100) / 100 for i in "1234"]
                v_pu = np.multiply(v_pu, config.curve.nominal_pu)
                shares = np.interp(v_pu, script.XYCurves.XArray(), script.XYCurves.YArray())
                q_kvar = shares * np.where(shares > 0, *config.limits()[1:])
                wanted = [points[f"Pt.{i}.Var"] / 100 for i in "1234"]
                assert q_kvar / config.kva == pytest.approx(wanted, abs=1e-4)
        checked += len(models)
    return checked


@pytest.mark.parametrize("preset", PRESETS)
def test_presets_and_all_that_tune_may_choose_are_accepted(preset, tmp_path, caplog):
    rng = np.random.default_rng(list(PRESETS).index(preset))
    result = run_with(tmp_path, preset, random_curves(preset, rng, 14), rng)
    assert check_exports(result, preset, caplog) >= 30


@pytest.mark.parametrize("preset", ["ieee1547-b", "as4777-a", "ieee1547-a", "vde4105"])
@pytest.mark.slow_after(2)
def test_the_bridge_gets_them_into_a_strict_device_that_then_follows_them(
    preset, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("voltvar.devices.emulator.dynamics.ADOPTION_S", 0.0)
    rng, code = np.random.default_rng(7), "as4777" if "as4777" in preset else "ieee1547"
    options = {"kva": 10, "kvar_inject": 4.4, "kvar_absorb": 6, "stored_curves": 2}
    nominal_v = 240 if code == "as4777" else 230
    with emulated(
        standard_curves_only=True, grid_code=code, nominal_v=nominal_v, **options
    ) as inverter:
        before = inverter.settings()
        with client(inverter, mode="curve") as device:
            device.connect()
            for curve in random_curves(preset, rng, 8):
                if curve.mode not in ("volt_var", "watt_var"):
                    continue
                device.load_curve(curve, 10, 10)
                with inverter.registers() as registers:
                    held, other = (
                        curve_in_force(registers, key)
                        for key in ((712, 705) if curve.watt_var else (705, 712))
                    )
                assert other is None
                if not curve.watt_var:
                    shift = held.v_ref_pct - 100
                    volts = [(v + shift) / 100 * nominal_v for v in held.input_pct[1:3]]
                    assert volts == pytest.approx(np.multiply(curve.v_pu[1:3], 230), abs=0.25)
        assert inverter.settings() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "nominal_v"),
    [("ieee1547-a", []), ("ieee1547-b", []), ("as4777-a", []), ("as4777-b", 235), ("vde4105", [])],
)
def test_tuned_curves_are_accepted(preset, nominal_v, tmp_path, caplog):
    code = PRESETS[preset]
    path = write_scenario(
        tmp_path,
        time={"start": "09:00", "duration": "6h"},
        ders__penetration=4,
        feeder__nominal_v=nominal_v,
        curve__preset=preset,
        limits__v_max_pu=1.07 if code.in_volts else 1.05,
        protection__preset=PROTECTION[family(preset)],
        tune={"max_q_share": code.guaranteed_share, "step": "30min", "proof_days": 0},
    )
    voltvar.tune(path, tmp_path / "tuned")
    result = tmp_path / "tuned" / "runs" / "tuned"
    curves = [config.curve for config in study_of(result / "scenario.toml").inverters]
    assert all(curve.v_pu != code.curve.v_pu for curve in curves)
    assert check_exports(result, preset, caplog) >= 3
    assert not [
        text for text in voltvar.check(result / "scenario.toml").warnings if "oscil" in text
    ]


def test_the_checks_can_fail(tmp_path, caplog):
    """A curve that is off centre with VRef left at 100, and one that is past the nameplate."""
    rng = np.random.default_rng(0)
    curve = replace(PRESETS["ieee1547-b"].curve, v_pu=(0.97, 0.99, 1.04, 1.06))
    result = run_with(tmp_path, "ieee1547-b", [curve], rng)
    (epri,) = voltvar.export(result, tmp_path / "epri", format="epri")
    file = opender.DERCommonFileFormat(epri)
    absolute = {"VRef": 100} | {f"Pt.{i}.V": 100 * v for i, v in enumerate(curve.v_pu, 1)}
    for wrong in (absolute, {"Pt.4.Var": -99}):
        models = {705: as_sunspec(file)[705] | wrong}
        assert refused_by_the_emulator(models, file, "ieee1547-b") == [705]
        assert complaints(caplog, "ieee1547-b", epri, **as_opender(models))[1]


@pytest.mark.parametrize("preset", ["as4777-a", "vde4105"])
def test_opender_is_excused_only_what_it_says_of_the_codes_own_defaults(preset, tmp_path, caplog):
    code = PRESETS[preset]
    curve = replace(code.curve, volt_watt=code.volt_watt)
    result = run_with(tmp_path, preset, [curve], np.random.default_rng(0))
    (epri,) = voltvar.export(result, tmp_path / "epri", format="epri")
    said = " ".join(complaints(caplog, "ieee1547-b", epri)[1])
    assert all(words in said for words in OTHER_RANGES[family(preset)])
