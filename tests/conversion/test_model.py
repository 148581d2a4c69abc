"""The written model in plain OpenDSS, against pandapower on the network that was saved."""

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import voltvar
from voltvar.workflows.importing import imported

pp = pytest.importorskip("pandapower")
from .networks import NETWORKS, cable, feeder, random_network, taps, transformer  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")


def write(net, folder):
    """The notes of the import, as one text."""
    pp.to_json(net, str(folder / "net.json"))
    with imported(folder / "scenario.toml", folder / "net.json", None) as model:
        return "\n".join(model.notes.lines())


def plain_opendss(folder):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'Redirect "{folder / "model" / "master.dss"}"')
    dss.Text.Commands("Set tolerance=1e-7 maxiterations=100\nSolve")
    return dss


def largest_gap_pu(net, folder, unbalanced=False):
    if unbalanced:
        pp.runpp_3ph(net, numba=False)
        expected = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
    else:
        pp.runpp(net, numba=False, max_iteration=50)
        expected = net.res_bus[["vm_pu"]].dropna()
    names = pd.read_csv(folder / "model" / "reference.csv", index_col="pandapower_index").bus
    dss, gaps = plain_opendss(folder), []
    for index, *v_pu in expected.itertuples():
        dss.Circuit.SetActiveBus(str(names[index]))
        volts = np.array(dss.Bus.PuVoltage()).view(complex)[np.argsort(dss.Bus.Nodes())]
        volts = volts if unbalanced else (volts - np.roll(volts, 1)) / 3**0.5
        gaps.append(np.abs(np.abs(volts) - v_pu).max())
    return max(gaps)


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("name", NETWORKS)
def test_each_kind_of_element_gives_pandapowers_voltages(tmp_path, name):
    notes = write(net := NETWORKS[name](), tmp_path)
    assert "warning" not in notes
    assert largest_gap_pu(net, tmp_path, name == "asymmetric") < 1e-5


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("clock", [1, 4, 0, 3, 5, 7, 8, 9, 11])
def test_a_vector_group_keeps_its_angle(tmp_path, clock):
    write(net := feeder(shift_degree=30 * clock, **taps("hv" if clock % 4 < 2 else "lv")), tmp_path)
    pp.runpp(net, numba=False)
    dss = plain_opendss(tmp_path)
    dss.Circuit.SetActiveBus("bus_3")
    assert dss.Bus.puVmagAngle()[1] == pytest.approx(net.res_bus.va_degree[3], abs=1e-3)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", [11, *range(5)])
def test_a_random_network_gives_pandapowers_voltages(tmp_path, seed):
    notes = write(net := random_network(seed), tmp_path)
    assert "warning" not in notes and largest_gap_pu(net, tmp_path) < 1e-5


def phase_shifter(net):
    transformer(net, 0, 3, **taps("hv", step_percent=np.nan, step_degree=2, changer_type="Ideal"))


def shared_dependence(net):
    net.load["const_z_p_percent"] = 100.0
    pp.create_sgen(net, 3, 9.0)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (phase_shifter, "closes a loop whose phase shifts"),
        (shared_dependence, "load 1: it depends on the voltage as its own row says"),
        (lambda net: pp.create_impedance(net, 1, 3, 0.02, 0.05, 10, 0.04, 0.1), "by direction"),
    ],
)
def test_what_opendss_cannot_give_is_named_with_its_true_size(tmp_path, change, cause):
    change(net := feeder())
    notes = write(net, tmp_path)
    assert cause in notes and "differs from feeder.reference" in notes
    assert f" is {largest_gap_pu(net, tmp_path):.2g} pu" in notes


def test_all_that_is_left_out_is_named(tmp_path):
    net = NETWORKS["out_of_service"]()
    pp.control.ConstControl(net, "load", "p_mw", 0)
    pp.create_asymmetric_load(net, 3, 0.3, 0.1, 0)
    pp.set_user_pf_options(net, distributed_slack=True, tolerance_mva=1e-6)
    net["heat_pump"] = pd.DataFrame({"bus": [3], "in_service": [True]})
    notes = write(net, tmp_path)
    for word in (
        *("load 2: its bus is out", "bus 5: nothing", "ext_grid 1: it is out", "heat_pump"),
        *("ConstControl", "asymmetric_load 0: its power is spread", "distributed_slack"),
    ):
        assert word in notes


def test_ratings_taps_switches_and_coordinates_serve_a_study(tmp_path):
    net = feeder(**taps("hv"), name="T 1", df=0.9)
    pp.create_switch(net, 3, cable(net, 1, 3, 5, parallel=2, name="Tie"), "l", closed=False)
    net.bus.loc[3, "geo"] = '{"coordinates": [9.5, 51.25], "type": "Point"}'
    write(net, tmp_path)
    dss = plain_opendss(tmp_path)
    dss.Circuit.SetActiveBus("bus_3")
    assert (dss.Bus.X(), dss.Bus.Y()) == (9.5, 51.25)
    dss.Lines.Name("tie")
    assert (dss.Lines.NormAmps(), dss.Lines.Length()) == (600, 5)
    assert float(dss.Text.Command("? transformer.t_1.normhkva") or dss.Text.Result()) == 22500

    net.trafo.tap_pos, net.switch.closed = -1, True
    pp.runpp(net, numba=False)
    (tmp_path / "scenario.toml").write_text(
        '[feeder]\npath = "model/master.dss"\ntaps = { t_1 = -2 }\n'
        '[profiles]\nload = 1.0\npv = 0.0\n[control]\nlaw = "none"\n'
        '[time]\nstart = "1:00"\nduration = "1s"\n[[switching]]\ntime = "1:00"\nclose = "tie"\n'
    )
    found = voltvar.check(tmp_path / "scenario.toml")
    assert found.v_min_pu == pytest.approx(net.res_bus.vm_pu[1:].min(), abs=1e-5)
