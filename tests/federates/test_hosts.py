"""`federation.hosts` across a link, between two network namespaces."""

from contextlib import ExitStack, contextmanager

import pytest
from namespaces import ADDRESSES, UnavailableError, two_hosts
from support import HELICS, largest_gap, started, summary_of, wait_for

import voltvar

HOSTS = {"placement": "pooled", "pools": 1, "hosts": ADDRESSES, "port": 24000}
SETTINGS = {"control__law": "droop", "control__noise_pu": 0.001}


@pytest.fixture
def network():
    with ExitStack() as stack:
        try:
            pair = stack.enter_context(two_hosts())
        except UnavailableError as error:
            pytest.skip(f"network namespaces cannot be made here: {error}")
        yield pair


@contextmanager
def on_both(network, path):
    with ExitStack() as stack:
        yield [
            stack.enter_context(started(*network.inside(host), *HELICS, "run", "--path", runner))
            for host, runner in enumerate(voltvar.write_runner(path))
        ]


def folders(tmp_path):
    """The first host's results, and then the second's."""
    first, second = sorted((tmp_path / "results").glob("study*"), key=lambda f: "host" in f.name)
    return first, second


def test_two_hosts_give_the_result_of_one(scenario, tmp_path, network):
    with on_both(network, scenario(federation=HOSTS, **SETTINGS)) as runs:
        assert [run.wait(150) for run in runs] == [0, 0]
    alone = voltvar.run(scenario(**SETTINGS), tmp_path / "alone", engine="direct")
    assert [summary_of(folder)["status"] for folder in folders(tmp_path)] == ["complete"] * 2
    assert largest_gap(voltvar.Result(folders(tmp_path)[0]), alone) < 1e-6
    assert alone.summary["reactive_kvarh"] > 1e-3


@pytest.mark.slow
def test_a_cut_link_ends_both_hosts_with_the_cause(scenario, tmp_path, network):
    path = scenario(
        federation=HOSTS | {"timeout": "8s"}, time__duration="1h", time__wall_clock=True, **SETTINGS
    )
    with on_both(network, path) as runs:
        wait_for(lambda: summary_of(folders(tmp_path)[0])["steps"], 150)
        network.cut()
        for run in runs:
            run.wait(30)
    for folder, other in zip(folders(tmp_path), reversed(ADDRESSES), strict=True):
        summary = summary_of(folder)
        assert summary["status"] == "failed"
        assert f"host {other} has not answered for 6 s: the network link is cut" in summary["cause"]
