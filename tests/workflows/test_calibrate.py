"""Every reading here is synthetic, and made in plain OpenDSS on a feeder unlike its model."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from metered import START, Truth, regulated, rural, street, truth_of

import voltvar
from voltvar import InputError
from voltvar.cli.app import app

ERROR_PU = 0.002


def calibrated(truth, folder, **files):
    return voltvar.calibrate(truth.write(folder, **files), folder / "out")


def said(result):
    return " ".join(result.summary["warnings"] + result.summary["notes"])


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    real = truth_of(tmp_path_factory.mktemp("street"), street())
    return real.move(0.25).stretch(0.3, common=0.2).record(7)


@pytest.fixture(scope="module")
def volts(truth):
    return truth.readings(ERROR_PU)


@pytest.fixture(scope="module")
def result(truth, volts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    scenario = truth.write(folder, volts, time={"duration": "7d"})
    files = {path: path.read_bytes() for path in [*folder.iterdir(), truth.master]}
    found = voltvar.calibrate(scenario, folder / "out")
    assert files == {path: path.read_bytes() for path in files}
    return found


def test_it_finds_the_phases_and_the_source_and_comes_down_to_the_noise(truth, result):
    error = result.summary["error"]
    assert len(truth.moved) == 3
    assert not truth.wrong_phases(result)
    assert ERROR_PU * 0.95 < error["after_pu"] < ERROR_PU * 1.15
    assert error["as_given_pu"] > error["before_pu"] > 3 * error["after_pu"]
    assert (result.summary["fitted_days"], result.summary["unseen_days"]) == (5, 2)
    off_pu = result.table("source_estimate").v_pu.to_numpy() - truth.source_pu.to_numpy()
    assert abs(off_pu.mean()) < result.summary["uncertainty"]["source_pu"] < 0.004
    assert min(truth.coverage(result)) >= 0.9


def test_the_script_mends_the_model_in_plain_opendss(truth, result):
    def gap_pu(*commands):
        model = Truth(truth.master).run(*commands).record(2, load=truth.load[: 2 * 144])
        drops = [own.pu[:96].sub(own.source_pu[:96], axis=0) for own in (model, truth)]
        return np.sqrt(np.mean((drops[0] - drops[1]).to_numpy() ** 2))

    assert gap_pu(f'Redirect "{result.folder / "edits.dss"}"') < 0.0008 < 0.006 < gap_pu()


def test_the_written_scenario_runs_and_gives_the_real_voltages(truth, result, tmp_path):
    idle = {"profiles.pv": 0, "time.start": "00:15", "time.duration": "6d"}
    run = voltvar.run(result.folder / "scenario.toml", tmp_path / "run", overrides=idle)
    v_pu = run.trace("voltages")[f"b6.{truth.phases['load.h11']}"].to_numpy()
    assert np.sqrt(np.mean((v_pu - truth.pu.h11.to_numpy()[: len(v_pu)]) ** 2)) < 0.001
    table = tomllib.loads((result.folder / "uncertainty.toml").read_text())["uncertainty"]
    assert table.items() <= run.scenario["uncertainty"].items()
    assert table.items() >= result.summary["uncertainty"].items()


def test_it_says_what_the_readings_cannot_tell(result):
    text, lines = " ".join(result.summary["cannot_tell"]), result.table("impedances")
    for words in ("12 lines form 6 run(s)", "(spare)", "(supply)", "The vars of 13"):
        assert words in text
    factor = lines.set_index("element").factor
    assert factor["line.spare"] == 1 != factor["line.a2"] == factor["line.b2"]


def test_the_unseen_days_change_no_correction(truth, volts, result, tmp_path):
    changed = volts.copy()
    changed.iloc[5 * 48 :, :6] += 1.0
    other = calibrated(truth, tmp_path, volts=changed)
    assert (other.folder / "edits.dss").read_text() == (result.folder / "edits.dss").read_text()
    assert other.summary["error"]["after_pu"] > 1.3 * result.summary["error"]["after_pu"]


def test_a_right_model_is_not_changed_and_before_is_as_good_as_after(tmp_path):
    found = calibrated(truth_of(tmp_path, street(), 1).record(4), tmp_path)
    assert "Edit" not in (found.folder / "edits.dss").read_text()
    error = found.summary["error"]
    assert error["before_pu"] == pytest.approx(error["after_pu"], rel=1e-3)
    assert not found.summary["improved"]


def test_per_unit_readings_with_no_stamps_give_the_same(truth, volts, result, tmp_path):
    keys = {"measurements": {"voltage_stamps": None}}
    found = calibrated(truth, tmp_path, volts=volts / truth.base_v, unit="pu", **keys)
    assert found.summary["error"] == pytest.approx(result.summary["error"], rel=0.01)
    assert not found.summary["warnings"]


def test_one_export_may_hold_energy_vars_and_a_voltage_for_each_phase(tmp_path):
    three = "".join(
        f"New Load.l{n} bus1=b4.{n} phases=1 kv=0.23 kw=1e-6 vmaxpu=1.3\n" for n in (1, 2, 3)
    )
    real = truth_of(tmp_path, street() + three).run("Edit Load.h11 bus1=b6.1").record(3)
    real.master.write_text(street())
    volts, houses = real.readings(), real.loads[:-3]
    columns = {"kWh": real.kw[houses] / 2, "kvarh": real.kvar[houses] / 2}
    columns["Voltage L1 (V)"] = volts[houses].assign(shop=volts.l1)
    columns |= {f"Voltage L{n} (V)": volts[[f"l{n}"]].set_axis(["shop"], axis=1) for n in (2, 3)}
    rows = pd.concat({name: own.stack() for name, own in columns.items()}, axis=1)
    rows.rename_axis(["interval_start", "meter_id"]).to_csv(tmp_path / "ami.csv")
    found = calibrated(
        real, tmp_path, profiles={"load": "ami.csv"}, measurements={"voltage": "ami.csv"}
    )
    errors_pu = found.table("residuals").set_index("name").after_pu
    assert errors_pu[["shop L1", "shop L2", "shop L3", "h11"]].max() < 1.4 * ERROR_PU
    assert found.summary["phases"] == {"confirmed": 11, "corrected": 1}
    assert not any("The vars" in text for text in found.summary["cannot_tell"])


def test_gaps_bad_meters_and_wrong_clocks_are_named_and_do_no_harm(truth, volts, tmp_path):
    rng, dirty = np.random.default_rng(0), volts.copy()
    dirty["h0"] += 5
    dirty.loc[dirty.index[50:150], "h1"] = 230.0
    dirty["h2"] = dirty.h2.shift(6)
    dirty["shop"] = 230 + rng.normal(0, 4, len(dirty))
    dirty = dirty.mask(rng.random(dirty.shape) < 0.1)
    dirty.iloc[20, 5], dirty.iloc[30, 6] = 0, 999
    dirty.index += pd.to_timedelta(np.where(np.arange(len(dirty)) < 3 * 48, 1, 2), "h")
    kw = truth.kw.mask(rng.random(dirty.shape) < 0.01)
    found = calibrated(truth, tmp_path, volts=dirty, kw=kw)
    assert not truth.wrong_phases(found)
    assert found.summary["error"]["after_pu"] < 1.5 * ERROR_PU
    assert found.summary["error_of_all_meters"]["after_pu"] > 3 * ERROR_PU
    status = found.table("residuals").query("status != 'used'")
    assert dict(zip(status.name, status.status, strict=True)) == {"h0": "biased", "shop": "erratic"}
    for words in ("-1 h from 2024-03-04 and -2 h from 2024-03-07", "h2 by -3 h", "(h1) stay"):
        assert words in said(found)


def test_a_customer_is_placed_by_power_or_voltage_alone_but_not_with_neither(
    truth, volts, tmp_path
):
    by_power, by_voltage, neither = (name.removeprefix("load.") for name in sorted(truth.moved))
    found = calibrated(
        truth,
        tmp_path,
        volts=volts.drop(columns=[by_power, neither]),
        kw=truth.kw.drop(columns=[by_voltage, neither]),
        profiles={"unmetered": "follow"},
    )
    assert truth.wrong_phases(found) == [f"load.{neither}"]
    assert found.summary["phases"]["no meter"] == 1
    assert found.summary["uncertainty"]["wrong_phase"] > 0.01


@pytest.mark.parametrize("every", [1, 2])
def test_a_load_that_the_model_lacks_moves_no_customer_to_another_phase(tmp_path, every):
    """At the regulators the phases are alike, so one that the model has right fits better."""
    unknown = "New Load.mill bus1=b4.1 phases=1 kv=7.2 kw=300 vminpu=0.7 vmaxpu=1.3\n"
    real = truth_of(tmp_path, regulated() + unknown, 2).move(0).record(7)
    real.master.write_text(regulated())
    volts, kw = (own.drop(columns="mill") for own in (real.readings(), real.kw))
    found = calibrated(real, tmp_path, volts=volts.iloc[:, ::every], kw=kw)
    assert "bus1" not in (found.folder / "edits.dss").read_text()
    assert found.table("phases").set_index("element").status["load.h0"] == "unsure"
    assert any("The phase of" in text and "h0" in text for text in found.summary["cannot_tell"])


def test_wrong_phases_are_still_found_at_the_regulators(tmp_path):
    real = truth_of(tmp_path, regulated(), 2).move(0.2).stretch(0.3).record(7)
    assert "load.h1" in real.moved
    assert not real.wrong_phases(calibrated(real, tmp_path))


def test_a_model_with_every_house_on_one_phase_is_sorted_out(truth, volts, tmp_path):
    (tmp_path / "a.dss").write_text(
        "".join(f"Edit Load.h{n} bus1=b{n // 2 + 1}.1\n" for n in range(12))
    )
    found = calibrated(truth, tmp_path, volts=volts, feeder={"edits": "a.dss"})
    rows = found.table("phases")
    turns = {("ABC".index(r.phase) - truth.phases[r.element]) % 3 for r in rows.itertuples()}
    assert len(turns) == 1  # nothing says which phase is called A
    assert "which is called A" in said(found)


def test_a_measured_source_shows_the_tap_and_stays_in_the_scenario(tmp_path):
    real = truth_of(tmp_path, street()).run("Edit Transformer.supply wdg=1 tap=0.975").record(3)
    real.source_pu.rename("v_pu").to_csv(tmp_path / "head.csv")
    found = calibrated(real, tmp_path, profiles={"source": "head.csv", "source_stamps": "start"})
    assert found.table("offload_taps").tap.tolist() == [0.975]
    assert found.scenario["profiles"]["source"].endswith("head.csv")
    assert found.summary["error"]["as_written_pu"] < 1.15 * ERROR_PU


def test_pv_moves_with_its_house_and_european_numbers_stay_readable(tmp_path):
    panel = "New PVSystem.{} bus1={} phases=1 kv=0.23 kva=6 pmpp=5 %cutin=0 %cutout=0 vmaxpu=1.3\n"
    real = truth_of(tmp_path, street() + panel.format("roof", "b6.3"))
    real.run(
        panel.format("barn", "b5.2").strip(), "Edit Load.h9 bus1=b5.2", "Edit Load.h11 bus1=b6.1"
    )
    hour = np.arange(4 * 144) / 6 % 24
    sun = np.sin((hour - 6) / 12 * np.pi).clip(0) * real.rng.uniform(0.3, 1, len(hour))
    real.run("Edit PVSystem.roof bus1=b6.1").record(4, pv={"roof": sun, "barn": sun})
    (tmp_path / "ders.csv").write_text("name;bus;phases;kva\nbarn;b5;a;5,5\n")
    real.means(np.outer(sun, [2.5, 2.5]), ["roof (kWh)", "barn (kWh)"]).to_csv(tmp_path / "pv.csv")
    scenario = real.write(
        tmp_path,
        ders={"table": "ders.csv", "count": None},
        profiles={"pv": "pv.csv", "pv_stamps": "start"},
        files={"decimal": ","},
    )
    for name in ("power", "voltage", "pv"):
        path = tmp_path / f"{name}.csv"
        path.write_text(path.read_text().replace(",", ";").replace(".", ","))
    found = voltvar.calibrate(scenario, tmp_path / "out")
    assert found.summary["error"]["after_pu"] < 1.15 * ERROR_PU
    run = voltvar.run(found.folder / "scenario.toml", tmp_path / "run")
    phases = {name: list(der["phases"].values()) for name, der in run.network["ders"].items()}
    assert phases == {"roof": ["b6.1"], "barn": ["b5.2"]}


def test_pv_that_is_only_planned_is_left_out(truth, volts, result, tmp_path):
    sun = np.sin((np.arange(7 * 48) / 2 % 24 - 6) / 12 * np.pi).clip(0)
    pd.Series(sun, truth.kw.index, name="pv (pu)").to_csv(tmp_path / "pv.csv")
    found = calibrated(truth, tmp_path, volts=volts, profiles={"pv": "pv.csv"}, ders={"count": 4})
    assert "fit better without profiles.pv" in said(found)
    assert found.summary["error"] == pytest.approx(result.summary["error"], rel=0.01)


def test_service_transformers_get_their_phases_and_taps_behind_a_regulator(tmp_path):
    wrong = rural().replace("w] length=4", "w] length=5.6").replace("g length=4", "g length=2.4")
    real = truth_of(tmp_path, wrong).move(0.25, "transformer")
    real.run("Edit Transformer.t1 wdg=1 tap=0.975", "Edit Transformer.t7 wdg=1 tap=1.05").record(7)
    real.master.write_text(rural())
    houses = real.readings().filter(like="h")
    found = calibrated(real, tmp_path, volts=houses)
    assert not real.wrong_phases(found)
    taps = found.table("offload_taps").query("status == 'corrected'")
    assert dict(zip(taps.element, taps.tap, strict=True)) == {
        "transformer.t1": 0.975,
        "transformer.t7": 1.05,
    }
    assert found.summary["error"]["after_pu"] < 1.2 * ERROR_PU
    mended = Truth(real.master).run(f'Redirect "{found.folder / "edits.dss"}"', "Solve")
    for name in ("line.two", "line.three"):
        for own in (real, mended):
            own.circuit.SetActiveElement(name)
        true, made = (own.circuit.ActiveCktElement for own in (real, mended))
        assert made.Yprim[0] == pytest.approx(true.Yprim[0], rel=0.1)
        assert made.NormalAmps == true.NormalAmps


def test_a_run_on_other_days_gets_the_mean_and_all_of_the_movement(truth, volts, tmp_path):
    found = calibrated(truth, tmp_path, volts=volts[48:], calibrate={"correct": "phases"})
    left = found.summary["uncertainty"]
    off_pu = truth.source_pu[48:] - found.scenario["feeder"]["source_pu"]
    assert "source" not in found.scenario["profiles"]
    assert (off_pu.abs() < left["source_pu"] + left["source_wander_pu"]).mean() > 0.97
    assert "length" not in (found.folder / "edits.dss").read_text()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda v: {"measurements": {"voltage": None}}, "needs the meters' voltages"),
        (lambda v: {"profiles": {"load": "synthetic"}}, "needs the meters' power"),
        (lambda v: {"profiles": {"load_unit": "peak"}}, "no load has a power series of its own"),
        (lambda v: {"volts": v.iloc[:, :2]}, "it takes 3"),
        (lambda v: {"volts": v[:40]}, "same two days"),
        (lambda v: {"volts": v.shift(30, freq="D")}, "same two days"),
        (lambda v: {"volts": v[::12]}, "over 2 h apart"),
        (lambda v: {"volts": v * 0 + 230}, "never change"),
        (lambda v: {"volts": v * 3}, "measurements.voltage_unit"),
        (lambda v: {"volts": v[::-1].set_axis(v.index)}, "do not follow"),
        (lambda v: {"volts": 460 - v}, "consumption is positive"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_output(truth, volts, tmp_path, spoil, words):
    with pytest.raises(InputError, match=words):
        calibrated(truth, tmp_path, **{"volts": volts} | spoil(volts))
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_command_prints_the_verdict_and_writes_a_report(truth, volts, tmp_path, capsys):
    scenario = truth.write(tmp_path, volts, output={"report": True})
    app(["calibrate", str(scenario), "--out", str(tmp_path / "out")], standalone_mode=False)
    verdict = voltvar.Result(tmp_path / "out").summary["verdict"][0]
    assert verdict in capsys.readouterr().out
    assert verdict in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    source = pd.read_csv(tmp_path / "out" / "source.csv", parse_dates=["time"], index_col="time")
    assert source.v_pu[START + pd.Timedelta("15min")] == pytest.approx(
        truth.source_pu.iloc[0], abs=0.003
    )


@pytest.mark.slow
def test_the_european_lv_feeder(reference_data, tmp_path):
    real = Truth(reference_data / "feeders/LVTestCase/Master.dss", 7).move(0.1).stretch(0.3)
    found = calibrated(real.record(14), tmp_path)
    assert len(real.wrong_phases(found)) <= 0.02 * len(real.phases)
    assert found.summary["error"]["after_pu"] < 1.5 * ERROR_PU < found.summary["error"]["before_pu"]
    assert min(real.coverage(found)) >= 0.9
