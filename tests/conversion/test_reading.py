import json
import sys
from pathlib import Path

import numpy as np
import pytest
from support import cli, study_of

import voltvar
from voltvar.conversion import read_pandapower
from voltvar.notes import Notes

pp = pytest.importorskip("pandapower")
from .networks import feeder, taps  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def saved():
    return pp.to_json(feeder(**taps("hv")))


@pytest.fixture
def edited(saved, tmp_path):
    """Saves the network after a function has changed its entries, and gives the path."""

    def edited(change):
        whole = json.loads(saved)
        change(whole["_object"])
        (tmp_path / "net.json").write_text(json.dumps(whole))
        return tmp_path / "net.json"

    return edited


def set_cell(entries, table, column, value):
    cells = json.loads(entries[table]["_object"])
    cells["data"][0][cells["columns"].index(column)] = value
    entries[table]["_object"] = json.dumps(cells)


def test_the_classes_that_a_file_names_are_not_imported(edited, tmp_path, monkeypatch):
    (tmp_path / "named_in_a_file.py").write_text("class Thing(str): pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_in_a_file", "_class": "Thing", "_object": "x"}

    def change(entries):
        entries |= {"name": thing, "extra": thing, "user_pf_options": {"init": thing}}
        entries["line"] |= {"_module": "named_in_a_file", "engine": "named_in_a_file"}
        set_cell(entries, "bus", "name", thing)

    net = read_pandapower(edited(change), Notes())
    assert "named_in_a_file" not in sys.modules
    assert len(net.line) == 2 and net.bus.name[0] is None and "extra" not in net


def test_a_table_is_never_read_from_a_path_in_the_file(edited, saved, tmp_path):
    (tmp_path / "table.json").write_text(json.loads(saved)["_object"]["load"]["_object"])
    path = edited(lambda entries: entries["load"].update(_object=str(tmp_path / "table.json")))
    with pytest.raises(voltvar.InputError, match="'load' is damaged"):
        read_pandapower(path, Notes())


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", ["case33bw.json", "mv_oberrhein.json", "case5_demo_gridcal.json"])
def test_files_of_earlier_versions_read_as_pandapower_reads_them(name):
    path = next(Path(pp.__file__).parent.rglob(name))
    ours, theirs = read_pandapower(path, Notes()), pp.from_json(str(path))
    for net in (ours, theirs):
        pp.runpp(net, numba=False)
    assert ours.res_bus.vm_pu.to_dict() == pytest.approx(theirs.res_bus.vm_pu.to_dict(), abs=1e-12)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e: e.pop("bus"), "no table of buses"),
        (lambda e: set_cell(e, "line", "length_km", "long"), "'line' is damaged"),
        (lambda e: set_cell(e, "load", "p_mw", 4000), "pandapower itself cannot solve"),
        (lambda e: set_cell(e, "ext_grid", "in_service", False), "pandapower itself cannot solve"),
        (lambda e: set_cell(e, "line", "to_bus", 99), "net.line names bus 99 in its row 0"),
        (lambda e: e.update(format_version="99.0", version="99.0"), "cannot read it"),
        (lambda e: e.update(f_hz="fifty"), "pandapower itself cannot solve"),
    ],
)
def test_a_bad_network_is_refused_and_nothing_is_left(edited, tmp_path, change, message):
    with pytest.raises(voltvar.InputError, match=f"net.json: .*{message}"):
        voltvar.init(tmp_path / "new" / "study", feeder=edited(change))
    assert not (tmp_path / "new").exists()


@pytest.mark.slow
def test_init_warns_of_a_model_that_differs_from_the_network(tmp_path):
    pp.create_impedance(net := feeder(), 1, 3, 0.02, 0.05, 10, 0.04, 0.1)
    pp.to_json(net, str(tmp_path / "net.json"))
    said = cli("init", "study", "--feeder", "net.json", cwd=tmp_path).stdout
    assert said.startswith("warning: The model differs from feeder.reference")
    assert "note: The network is written" in said


def test_a_file_that_was_cut_short_is_refused(saved, tmp_path):
    (tmp_path / "net.json").write_text(saved[:3000])
    with pytest.raises(voltvar.InputError, match=r"line \d+: this is not whole JSON"):
        voltvar.init(tmp_path / "study", feeder=tmp_path / "net.json")


def test_a_model_folder_is_never_replaced_nor_left_by_a_failure(edited, tmp_path):
    path, study = edited(lambda entries: None), tmp_path / "study"
    with pytest.raises(voltvar.InputError, match="epsilon"):
        voltvar.init(study, feeder=path, overrides={"design.epsilon": 7})
    assert not study.exists()
    (study / "model").mkdir(parents=True)
    with pytest.raises(voltvar.InputError, match="it exists"):
        voltvar.init(study, feeder=path)
    assert (study / "model").is_dir()


def test_without_the_extra_the_message_says_how_to_get_it(edited, tmp_path, monkeypatch):
    path = edited(lambda entries: None)
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(voltvar.InputError, match=r"voltvar\[import\]"):
        voltvar.init(tmp_path / "study", feeder=path)


@pytest.mark.slow
def test_a_network_goes_from_init_to_tune(edited, tmp_path):
    path = voltvar.init(tmp_path / "study", feeder=edited(lambda entries: None))
    assert "Against pandapower's power flow" in " ".join(path.read_text().replace("#", "").split())
    assert not voltvar.check(path).model_in_doubt
    quick = {"output.report": False, "tune.proof_days": 0}
    voltvar.tune(path, tmp_path / "tuned", overrides=quick, jobs=1)
    assert (tmp_path / "tuned" / "settings.csv").read_text().count("\npv") == 2


@pytest.mark.slow
def test_a_simbench_year_gives_pandapowers_voltages_at_its_own_times(tmp_path):
    simbench = pytest.importorskip("simbench")
    with pytest.raises(voltvar.InputError, match="Did you mean '1-LV-rural1--1-sw'"):
        voltvar.init(tmp_path, simbench="1-LV-rural1-1-sw")
    keys = {"time.date": "2016-07-19", "time.start": "13:15", "time.duration": "15min"}
    keys |= {"time.step": "15min", "time.settled": True, "control.law": "none"}
    keys |= {"protection.enabled": False, "output.report": False}
    path = voltvar.init(tmp_path, simbench="1-LV-rural1--1-sw", overrides=keys)
    assert len(study_of(path).feeder.ders) == 8
    found = voltvar.run(path, tmp_path / "out").trace("voltages").iloc[0]

    net = simbench.get_simbench_net("1-LV-rural1--1-sw")
    row = net.profiles["load"].time.tolist().index("19.07.2016 14:15")  # in summer time
    for (table, column), values in simbench.get_absolute_values(net, True).items():
        if len(net[table]):
            net[table][column] = values.loc[row]
    pp.runpp(net, numba=False)
    low = net.bus[net.bus.vn_kv < 1]
    ours = [found[name.lower().replace(".", "_").replace(" ", "_") + ".1"] for name in low.name]
    assert np.abs(ours - net.res_bus.vm_pu[low.index]).max() < 1e-5
