"""Peers that are dead, slow or wrong, as real processes."""

import json
import os
import signal
import socket
import sys
from contextlib import contextmanager

import psutil
import pytest
from support import ROOT, VOLTVAR, alive, cli, free_port, process_of, started, summary_of, wait_for

import voltvar

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the faults are POSIX signals")
PEER = [sys.executable, ROOT / "tests" / "peer.py"]
LONG = {"time__duration": "20d", "federation__timeout": "4s", "output__trace_step": "1s"}


@contextmanager
def running(path, out):
    """`voltvar run`, once it has recorded some steps, with its children."""
    with started(*VOLTVAR, "run", path, "--out", out, start_new_session=True) as run:
        wait_for(lambda: summary_of(out)["steps"])
        yield run, psutil.Process(run.pid).children(recursive=True)


def logs_of(out):
    return "".join(log.read_text() for log in (out / "logs").iterdir())


@pytest.mark.parametrize(
    ("role", "sent", "words"),
    [
        ("inverter:pvb", "SIGKILL", "inverter pvb (process"),
        ("inverter:pvb", "SIGSTOP", "pvb"),
        ("optimizer", "SIGKILL", "optimizer (process"),
        ("grid", "SIGKILL", "grid (process"),
        ("broker", "SIGKILL", "the broker (process"),
    ],
)
@pytest.mark.slow_after(2)
def test_a_lost_process_ends_the_run_and_is_named(scenario, tmp_path, role, sent, words):
    out = tmp_path / "out"
    law = "incremental" if role == "optimizer" else "droop"
    with running(scenario(federation__placement="pooled", control__law=law, **LONG), out) as (
        run,
        children,
    ):
        broker = next(child for child in children if "broker" in child.cmdline())
        held = [c.laddr for c in broker.net_connections() if c.status == "LISTEN"]
        assert {address.ip for address in held} == {"127.0.0.1"}
        (broker if role == "broker" else process_of(out, role)).send_signal(getattr(signal, sent))
        output = run.communicate(timeout=30)[0]
        assert not alive(children)
    assert run.returncode == 1 and words in output and "Traceback" not in output + logs_of(out)
    assert role == "broker" or not (out / ".run").exists()
    result = voltvar.Result(out)
    assert result.summary["status"] == "failed" and words in result.summary["cause"]
    if role != "grid":
        assert len(result.trace("extremes")) == result.summary["steps"]
        assert result.table("events").event.iloc[-1] == "fault"
    else:
        assert "not complete" in voltvar.report([out]).read_text()


@pytest.mark.slow
def test_a_failure_ends_the_federates_of_other_people_too(scenario, tmp_path):
    out, example = tmp_path / "out", [sys.executable, ROOT / "examples" / "inverter.py"]
    with free_port() as port, started(*example, "pvc", port) as outsider:
        path = scenario(federation={"external": ["pvc"], "port": port}, time__duration="20d")
        with running(path, out) as (run, _):
            process_of(out, "optimizer").kill()
            assert "optimizer (process" in outsider.communicate(timeout=30)[0]
            run.communicate(timeout=30)
    assert "Traceback" not in logs_of(out)


@pytest.mark.slow
def test_many_inverter_processes_end_without_a_crash(scenario, tmp_path):
    """Each is a chance to free a federate that its core is still using."""
    path = scenario(
        feeder__case="lv42",
        time__duration="1s",
        control__law="none",
        federation__placement="process",
    )
    assert voltvar.run(path, tmp_path / "out").summary["status"] == "complete"
    assert "Fatal" not in logs_of(tmp_path / "out")


def test_ctrl_c_keeps_the_results_so_far(scenario, tmp_path):
    with running(scenario(control__law="droop", **LONG), tmp_path / "out") as (run, children):
        os.killpg(run.pid, signal.SIGINT)
        output = run.communicate(timeout=30)[0]
        assert not alive(children)
    result = voltvar.Result(tmp_path / "out")
    assert run.returncode != 0 and "Traceback" not in output
    assert result.summary["cause"] == "the run was interrupted."
    assert len(result.trace("extremes")) == result.summary["steps"] > 0


@pytest.mark.slow
def test_killing_the_launcher_leaves_no_process(scenario, tmp_path):
    with running(scenario(control__law="droop", **LONG), tmp_path / "out") as (run, children):
        run.kill()
        wait_for(lambda: not alive(children), 30)
    assert summary_of(tmp_path / "out")["status"] == "failed"


@pytest.mark.parametrize("role", ["optimizer", "forecast"])
@pytest.mark.slow
def test_the_loop_can_outlive_the_design(scenario, tmp_path, role):
    path = scenario(
        time={"start": "12:00", "duration": "12s", "wall_clock": True},
        design={"period": "1s", "lead": "0s", "samples": 20},
        forecast__period="1s",
        control__gains_grace="0s",
        federation__on_design_loss="continue",
    )
    out = tmp_path / "out"
    with started(*VOLTVAR, "run", path, "--out", out) as run:
        wait_for(lambda: len((out / "gains.csv").read_text().splitlines()) > 1)
        process_of(out, role).kill()
        output = run.communicate(timeout=60)[0]
    assert run.returncode == 0, output
    events = voltvar.Result(out).table("events")
    assert summary_of(out)["steps"] == 120 and "fallback" in set(events.event)
    assert f"{role}: its process was killed" in events[events.event == "lost"].detail.iloc[0]


@pytest.mark.parametrize(
    ("behaviour", "words"),
    [
        ("leave", "inverter pvc last answered"),
        ("crash", "inverter/pvc stopped answering at 12:59:57"),
        ("hang", "inverter/pvc stopped answering at 12:59:57"),
        ("silent", "inverter pvc has published no output"),
        ("nan", "inverter pvc sent [46797.0, 1.0, nan, 0.0]"),
        ("short", "inverter pvc sent fewer than 4"),
        ("long", "inverter pvc sent more than 4"),
        ("watts", "over twice its kVA"),
        ("state", "unknown state"),
        ("text", "inverter pvc sent the text 'no idea'"),
    ],
)
@pytest.mark.slow_after(3)
def test_a_faulty_external_inverter_is_named(scenario, tmp_path, behaviour, words):
    with free_port() as port, started(*PEER, port, "inverter/pvc", behaviour) as peer:
        path = scenario(
            federation={"external": ["pvc"], "port": port, "timeout": "3s"}, control__law="none"
        )
        with pytest.raises(voltvar.RunError) as failure:
            voltvar.run(path, tmp_path / "out")
        if behaviour not in ("leave", "crash", "hang"):  # it is released, and told why
            assert words in peer.communicate(timeout=20)[0]
    assert words in str(failure.value) and "Traceback" not in logs_of(tmp_path / "out")
    summary = summary_of(tmp_path / "out")
    assert (summary["status"], summary["steps"]) == ("failed", 1 if behaviour == "silent" else 21)


@pytest.mark.parametrize(
    ("role", "messages", "words"),
    [
        ("optimizer", [], "the optimizer has given no gains for 12:59:55"),
        ("forecast", [(0, {"intervals": [{"start_s": 0}]})], "the forecast sent an unusable"),
        ("forecast", [], "the forecast federate has published nothing"),
    ],
)
@pytest.mark.slow_after(1)
def test_a_faulty_design_peer_is_named(scenario, tmp_path, role, messages, words):
    with free_port() as port, started(*PEER, port, role, "", json.dumps(messages)):
        path = scenario(federation={"external": [role], "port": port})
        with pytest.raises(voltvar.RunError, match=words):
            voltvar.run(path, tmp_path / "out")


def test_a_federate_that_never_joins_is_named(scenario, tmp_path):
    with free_port() as port:
        path = scenario(
            federation={"external": ["pvc"], "port": port, "join_timeout": "4s"},
            control__law="none",
        )
        with pytest.raises(voltvar.RunError, match=r"inverter/pvc.* never joined"):
            voltvar.run(path, tmp_path / "out")


@pytest.mark.slow
def test_a_law_that_crashes_in_a_callback_fails_the_run(scenario, tmp_path):
    (tmp_path / "law.py").write_text("def make(kva, step_s):\n    return lambda *_: 1 / 0\n")
    with pytest.raises(voltvar.RunError, match=r"inverter pv.: the control law .*ZeroDivision"):
        voltvar.run(scenario(control__law="law.py:make"), tmp_path / "out")


def test_a_busy_port_gets_a_clear_message(scenario, tmp_path):
    with free_port() as port, socket.create_server(("127.0.0.1", port)):
        done = cli("run", scenario(federation__port=port), "--out", tmp_path / "out")
    assert done.returncode and f"port {port} on 127.0.0.1 is busy" in done.stderr


@pytest.mark.parametrize("engine", ["direct", "helics"])
@pytest.mark.slow
def test_a_disk_that_takes_no_more_is_a_clear_error(scenario, tmp_path, engine):
    import resource

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    path, out = (
        scenario(time__duration="10min", control={"law": "droop", "noise_pu": 0.001}),
        tmp_path / "out",
    )
    command = [*VOLTVAR, "run", path, "--out", out, "--engine", engine]
    with started(*command, preexec_fn=limit_file_size) as run:
        output = run.communicate(timeout=120)[0]
    assert run.returncode == 1 and "cannot write" in output and "Traceback" not in output
    assert summary_of(out)["status"] == "failed"


def test_a_diverging_power_flow_is_an_error_with_its_time(scenario, tmp_path):
    (tmp_path / "load.csv").write_text("time_s,load_pu\n46790,1\n46799,1\n46800,45\n46810,45\n")
    path = scenario(profiles__load="load.csv", control__law="none")
    feeder = tmp_path / "small.dss"
    feeder.write_text(feeder.read_text().replace("vminpu=0.7", "vminpu=0 vlowpu=0"))
    with pytest.raises(voltvar.RunError, match="at 13:00:00, the power flow has no solution"):
        voltvar.run(path, tmp_path / "out")
    assert summary_of(tmp_path / "out")["steps"] == 50


def test_results_are_never_overwritten_unasked(scenario, tmp_path):
    path, out = scenario(control__law="none"), tmp_path / "out"
    voltvar.run(path, out, engine="direct")
    with pytest.raises(voltvar.InputError, match="--overwrite"):
        voltvar.run(path, out, engine="direct")
    (out / "stale.txt").touch()
    voltvar.run(path, out, engine="direct", overwrite=True)
    assert not (out / "stale.txt").exists()
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "thesis.tex").touch()
    with pytest.raises(voltvar.InputError, match="other files"):
        voltvar.run(path, tmp_path / "mine", engine="direct", overwrite=True)
    assert (tmp_path / "mine" / "thesis.tex").exists()
