"""The federation against its oracle, the direct engine, with real HELICS and real processes."""

import json
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support import (
    HELICS,
    ROOT,
    VOLTVAR,
    cli,
    free_port,
    largest_gap,
    started,
    summary_of,
    write_scenario,
)

import voltvar

# The protection is set low and quick, so that ten seconds hold trips, reconnections and new gains.
EVENTFUL = {
    "protection__sustained_pu": 1.043,
    "protection__sustained_time": "1s",
    "protection__reconnect_time": "2s",
}
PEER = [sys.executable, ROOT / "tests" / "peer.py"]


@pytest.fixture(scope="module")
def oracle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oracle")
    result = voltvar.run(write_scenario(folder, **EVENTFUL), folder / "out", engine="direct")
    assert {"trip", "reconnect"} <= set(result.table("events").event)
    assert result.table("gains").s.nunique() == 2
    return result


@pytest.mark.parametrize("placement", ["shared", "pooled", "process", "fleet"])
def test_every_placement_gives_the_direct_result(scenario, tmp_path, oracle, placement):
    result = voltvar.run(scenario(federation__placement=placement, **EVENTFUL), tmp_path / "out")
    assert largest_gap(result, oracle) < 1e-6
    assert largest_gap(result, oracle, "ders") < 1e-5
    for table in ("events", "forecasts", "intervals"):
        assert result.table(table).equals(oracle.table(table))
    assert result.table("gains").alpha.tolist() == oracle.table("gains").alpha.tolist()
    assert (result.summary["steps"], result.summary["inverters"]) == (100, 3)


@pytest.mark.slow
def test_two_sub_brokers_give_the_single_broker_result(scenario, tmp_path, oracle):
    with free_port() as port:
        path = scenario(
            federation={"placement": "pooled", "hosts": ["127.0.0.1"] * 3, "port": port}, **EVENTFUL
        )
        runners = voltvar.write_runner(path)
        assert [r.name for r in runners] == [
            "runner.json",
            "runner-host1.json",
            "runner-host2.json",
        ]
        with ThreadPoolExecutor(3) as pool:
            list(
                pool.map(
                    lambda r: subprocess.run([*HELICS, "run", "--path", r], timeout=150), runners
                )
            )
    (main,) = [f for f in (tmp_path / "results").iterdir() if "host" not in f.name]
    assert largest_gap(voltvar.Result(main), oracle) < 1e-6
    assert [summary_of(f)["status"] for f in (tmp_path / "results").iterdir()] == ["complete"] * 3


def test_the_example_inverter_gives_the_built_in_result(scenario, tmp_path, oracle):
    assert "pvb" in set(oracle.table("events").name)
    with free_port() as port, started(sys.executable, ROOT / "examples/inverter.py", "pvb", port):
        path = scenario(federation={"external": ["pvb"], "port": port}, **EVENTFUL)
        assert largest_gap(voltvar.run(path, tmp_path / "out"), oracle) < 1e-6


def test_a_mixed_fleet_agrees_between_the_placements(scenario, tmp_path):
    """The first DER takes no gains, and the example inverter sits in the middle of the fleet."""
    (tmp_path / "ders.csv").write_text(
        "name,bus,kva,law\npva,a,36,curve\npvb,b,52,\npvc,c,13,\nold,b,5,none\n"
    )
    changes = {"ders": {"table": "ders.csv"}, **EVENTFUL}
    direct = voltvar.run(scenario(**changes), tmp_path / "direct", engine="direct")
    for placement in ("shared", "fleet"):
        with (
            free_port() as port,
            started(sys.executable, ROOT / "examples/inverter.py", "pvb", port),
        ):
            federation = {"external": ["pvb"], "port": port, "placement": placement}
            result = voltvar.run(scenario(federation=federation, **changes), tmp_path / placement)
        assert largest_gap(result, direct) < 1e-6
        assert result.table("events").equals(direct.table("events"))


@pytest.mark.parametrize(
    "changes",
    [
        {"control__law": "band", "control__noise_pu": 0.001, "control__delay": "200ms"},
        {"control__law": "droop", "control__response_time": "5s", "control__ramp_per_s": 0.05},
        {
            "control__law": f"{ROOT}/examples/own_law.py:Proportional",
            "control__options": {"lag_s": 1},
        },
    ],
    ids=["band", "droop", "own"],
)
@pytest.mark.slow
def test_other_laws_agree_between_the_engines(scenario, tmp_path, changes):
    results = [
        voltvar.run(scenario(**changes), tmp_path / e, engine=e) for e in ("helics", "direct")
    ]
    assert largest_gap(*results) < 1e-6
    assert results[0].summary["reactive_kvarh"] > 1e-3


@pytest.mark.slow
def test_planned_and_unplanned_switching_on_ieee123(scenario, tmp_path):
    path = scenario(
        feeder__case="ieee123",
        time={"start": "12:59:52", "duration": "16s"},
        design__samples=20,
        output__report=True,
        switching=[
            {"time": "12:59:56", "open": ["sw_18_135"], "planned": False},
            {"time": "13:00:04", "open": ["sw_97_197"], "close": ["sw_151_300", "sw_18_135"]},
        ],
    )
    result = voltvar.run(path, tmp_path / "out")
    direct = voltvar.run(
        path, tmp_path / "direct", engine="direct", overrides=["output.report=false"]
    )
    assert largest_gap(result, direct) < 1e-6
    v, p = result.trace("voltages")["48.1"], result.trace("ders")["p_kw:pv48.1"]
    assert v[46795] > 0.95 and p[46795] > 0
    assert v[46797] < 0.01 and p[46797] == 0
    assert v[46805] > 0.9 and p[46805] == 0  # it waits out its reconnection time
    assert result.trace("extremes").v_min_pu.min() > 0.9
    page = (result.folder / "report.html").read_text()
    assert all(word in page for word in ("line.sw_18_135", "unplanned", "de-energised"))


def with_peer(scenario, tmp_path, role, behaviour, given=None, **changes):
    with free_port() as port, started(*PEER, port, role, behaviour, json.dumps(given)) as peer:
        changes |= {"federation__external": [role.split("/")[-1]], "federation__port": port}
        result = voltvar.run(scenario(**changes), tmp_path / "out")
        return result, peer.communicate(timeout=30)[0]


def test_an_answer_enters_the_very_next_power_flow(scenario, tmp_path):
    result, _ = with_peer(scenario, tmp_path, "inverter/pvc", "good", control__law="none")
    assert result.trace("ders")["q_kvar:pvc.2"].to_numpy()[1:] == pytest.approx(np.arange(99) / 100)


@pytest.mark.slow
def test_a_slower_inverter_is_held_up_to_max_age(scenario, tmp_path):
    result, _ = with_peer(
        scenario, tmp_path, "inverter/pvc", "slow", control__law="none", federation__max_age="1s"
    )
    expected = [0] * 6 + [0.05] * 10 + [0.15] * 10
    assert result.trace("ders")["q_kvar:pvc.2"].to_numpy()[:26] == pytest.approx(expected)


def gains(start_s, end_s, eta, alpha):
    return {"start_s": start_s, "end_s": end_s, "eta": eta, "alpha": alpha, "base_kva": 10}


def test_gains_act_from_the_first_step_of_their_period(scenario, tmp_path):
    # The second set is sent early, and the third is out of range.
    messages = [(0, gains(46795, 46800, 0, 1)), (2, gains(46800, 50400, 0.5, 0.2))]
    messages.append((7, gains(46802, 50400, 7, 1)))
    result, _ = with_peer(scenario, tmp_path, "optimizer", "", messages, protection__enabled=False)
    q, v = (
        result.trace("ders")["q_kvar:pvc.2"].to_numpy(),
        result.trace("voltages")["c.2"].to_numpy(),
    )
    assert not q[:51].any()
    assert q[51:] == pytest.approx(0.9 * q[50:-1] + 0.5 * 10 * (1 - v[50:-1]), abs=1e-5)
    assert result.table("events").event.tolist() == ["refused"]


def test_the_built_in_optimizer_is_on_time_too(oracle):
    q, v = (
        oracle.trace("ders")["q_kvar:pva.1"].to_numpy(),
        oracle.trace("voltages")["a.1"].to_numpy(),
    )
    for step, (_, row) in zip((0, 50), oracle.table("gains").iterrows(), strict=True):
        law = (1 - (1 - row.eta) * row.alpha) * q[step] + row.eta * row.base_kva * (1 - v[step])
        assert q[step + 1] == pytest.approx(law, abs=1e-4)


def test_inverters_fall_back_when_their_gains_expire(scenario, tmp_path):
    result, _ = with_peer(
        scenario,
        tmp_path,
        "optimizer",
        "",
        [(0, gains(46795, 46797, 0, 1))],
        federation__on_design_loss="continue",
        control__gains_grace="1s",
        protection__enabled=False,
    )
    events = result.table("events").groupby("event").time_s.min()
    assert events.to_dict() == {"gains_late": 46797, "no_gains": 46798, "fallback": 46798.1}
    q = result.trace("ders")["q_kvar:pvb.1"]
    assert not q.loc[:46798].any() and q.iloc[-1] < -1


def test_an_external_forecast_drives_the_design(scenario, tmp_path):
    calm = {"start_s": 45000, "end_s": 46800, "load": [0.1, 0.2], "pv": [0.1, 0.2]}
    sunny = calm | {"start_s": 46800, "end_s": 50400, "pv": [0.85, 0.9]}
    result, _ = with_peer(scenario, tmp_path, "forecast", "", [(0, {"intervals": [calm, sunny]})])
    assert result.table("gains").status.tolist() == ["no_control", "optimal"]


def test_under_an_external_grid_bad_voltages_are_never_used(scenario, tmp_path):
    t, nan = [46795 + step / 10 for step in range(7)], float("nan")
    sent = [None, [t[1], 1, 1.03], None, [t[3], 1, nan], [t[4], 1], [t[5], 1, 240], [t[6], 1, 1.03]]
    result, printed = with_peer(
        scenario,
        tmp_path,
        "grid",
        "",
        sent,
        control={"law": "droop", "response_time": "5s"},
        time__duration="700ms",
    )
    _, states, _, q = np.array(json.loads(printed)).T
    assert states.tolist() == [3, 1, 3, 3, 3, 3, 1]
    assert q[0] == 0 and q[1] < 0 and (q[1:6] == q[1]).all() and q[6] < q[1]
    assert result.summary["status"] == "complete"


@pytest.mark.slow
def test_helics_run_twice_at_once_and_once_more(tmp_path):
    folder = tmp_path / "a study's $HOME; é"
    path = write_scenario(folder, name='<b>="x"')
    assert cli("runner", path, "--set", "control.law=incremental").returncode == 0

    def helics_run(_):
        command = [*HELICS, "run", "--path", folder / "runner.json"]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=150, cwd=tmp_path
        ).stdout

    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(helics_run, range(2)))
    outputs.append(helics_run(2))
    results = [voltvar.Result(f) for f in (folder / "results").iterdir()]
    assert [r.summary["status"] for r in results] == ["complete"] * 3
    assert largest_gap(results[0], results[1]) == largest_gap(results[0], results[2]) == 0
    if sys.platform == "linux":
        assert all("complete: 100 steps, 3 inverters" in output for output in outputs)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC"])
def test_a_parquet_file_with_time_stamps_can_be_read_beside_helics(scenario, tmp_path, zone):
    times = pd.date_range("2016-06-10 12:00", periods=120, freq="min", tz=zone)
    pd.DataFrame({"time": times, "pv_pu": 0.5}).to_parquet(tmp_path / "pv.parquet")
    path = scenario(profiles={"pv": "pv.parquet"}, control__law="none", time__duration="1s")
    assert voltvar.run(path, tmp_path / "out").summary["available_kwh"] > 0


def test_a_stale_runner_is_refused(scenario, tmp_path):
    (runner,) = voltvar.write_runner(scenario())
    scenario(federation__placement="process")
    command = shlex.split(json.loads(runner.read_text())["federates"][0]["exec"])
    done = cli(*command[len(VOLTVAR) :], cwd=tmp_path)
    assert done.returncode == 2 and "voltvar runner" in done.stdout


def test_the_shipped_runner_is_what_the_command_writes(tmp_path):
    (fresh,) = voltvar.write_runner(
        ROOT / "configs/default.toml", tmp_path / "r.json", portable=True
    )

    def commands(path):
        entries = json.loads(path.read_text())["federates"]
        return [[w for w in shlex.split(e["exec"]) if "--scenario" not in w] for e in entries]

    assert commands(fresh) == commands(ROOT / "runner.json")


def test_an_inverter_process_loads_no_numerical_library():
    modules = "voltvar.__main__, voltvar.cli.federate, voltvar.federates.runtime.roles"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "helics" in loaded
    assert not {"numpy", "pandas", "scipy", "cvxpy", "dss", "pydantic"} & set(loaded)


@pytest.mark.slow
def test_on_the_wall_clock_a_slow_design_is_late_and_the_loop_goes_on(scenario, tmp_path):
    path = scenario(
        time={"start": "12:00", "duration": "4s", "wall_clock": True},
        design={"period": "200ms", "lead": "0s", "samples": 10000},
        forecast__period="200ms",
    )
    result = voltvar.run(path, tmp_path / "out")
    assert "gains_late" in set(result.table("events").event)
    assert 1 <= len(result.table("gains")) < 20


@pytest.mark.slow
def test_hundreds_of_inverters_outlast_the_optimizer(scenario, tmp_path):
    (tmp_path / "ders.csv").write_text(
        "name,bus,kva\n" + "".join(f"roof {i},c,0.1\n" for i in range(300))
    )
    path = scenario(ders={"table": "ders.csv"}, time={"start": "12:00", "duration": "1s"})
    results = [voltvar.run(path, tmp_path / e, engine=e) for e in ("helics", "direct")]
    assert largest_gap(*results) < 1e-6
