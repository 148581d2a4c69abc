import re

import pytest
from support import study_of

import voltvar
from voltvar.notes import Notes
from voltvar.scenario import load_scenario
from voltvar.simulation.plausibility import compare_with_reference

from .feeders import MODEL, plain_voltages

FIXED = MODEL + "RegControl.boost.enabled=no\nTransformer.boost.taps=[1 1.05]\n"


@pytest.fixture(scope="module")
def truth():
    return plain_voltages(FIXED)


@pytest.fixture
def compare(scenario, tmp_path):
    def compare(table, model=FIXED, **keys):
        (tmp_path / "other.csv").write_text(table, encoding="utf-8")
        path, notes = scenario(feeder=model, feeder__reference="other.csv", **keys), Notes()
        return compare_with_reference(load_scenario(path, []), notes), " ".join(notes.lines())

    return compare


def by_node(truth, header="node,v_pu", row="{bus}.{n},{pu}", only=""):
    rows = [
        row.format(bus=bus, BUS=bus.upper(), n=n, x="ABC"[int(n) - 1], pu=pu, v=v, kv=v / 1000)
        for (bus, _, n), (pu, v) in ((node.partition("."), both) for node, both in truth.items())
        if not only or bus in only.split()
    ]
    return "\n".join([header, *rows])


def by_bus(truth, header, cell, factor=1.0):
    buses = dict.fromkeys(node.partition(".")[0] for node in truth)
    cells = {
        bus: [cell.format(n, *(x * factor for x in truth[f"{bus}.{n}"])) for n in (1, 2, 3)]
        for bus in buses
    }
    return "\n".join([header, *(",".join([bus, *row]) for bus, row in cells.items())])


LAYOUTS = {
    "nodes": by_node,
    "volts": lambda v: by_node(v, "Bus,Phase,Voltage (V)", "{BUS},{x},{v}"),
    "no unit": lambda v: by_node(v, "Node Id;Phase;Magnitude", "{bus};L{n};{kv}"),
    "one time": lambda v: by_node(v, "time,node,v_pu", "2024-05-01 12:00,{bus}.{n},{pu}"),
    "wide": lambda v: by_bus(v, "bus,va_pu,va_deg,vb_pu,vb_deg,vc_pu,vc_deg", "{1},0"),
    "base of 120": lambda v: by_bus(v, "Node,VA (V),VB (V),VC (V)", "{1}", 120),
    "percent": lambda v: by_bus(v, "name,U L1 [%],U L2 [%],U L3 [%]", "{1}", 100),
    "exported": lambda v: by_bus(
        v, "Bus," + ",".join(f" Node{n}, Magnitude{n}, pu{n}" for n in "123"), "{0},{2},{1}"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_right_model_agrees_in_any_layout(compare, truth, layout):
    agreement, notes = compare(LAYOUTS[layout](truth), feeder__nominal_v=270)
    assert agreement.count == len(truth) and abs(agreement.largest_pu) < 1e-5
    assert "warning" not in notes


@pytest.mark.parametrize(
    ("fault", "only", "place"),
    [
        (
            "Transformer.boost.taps=[1 1]",
            "",
            "between bus 'before' and bus 'after', in transformer",
        ),
        ("Transformer.boost.taps=[1 1]", "n2 lv", "the source and bus 'fork', in .*boost"),
        ("Vsource.source.pu=1.02", "", "between the source and bus 'sub', in vsource.source"),
        ("Line.south.length=9", "", "between bus 'fork' and bus 's1', in line.south:"),
        ("Transformer.shop.kvs=[12.47 0.46]", "n1 s1 s2 lv", "bus 's2' and bus 'lv'"),
        ("Open Line.north2 term=1", "", "Only the model has no supply at n2.1"),
    ],
)
def test_a_planted_error_is_found_where_it_is(compare, truth, fault, only, place):
    agreement, notes = compare(by_node(truth, only=only), FIXED + fault)
    wrong = plain_voltages(FIXED + fault + "\nPVSystem.roof.enabled=no" * fault.startswith("Open"))
    expected = wrong[agreement.point][0] - truth[agreement.point][0]
    assert agreement.largest_pu == pytest.approx(expected, abs=1e-4)
    assert re.search(place, notes.split("look at")[0])


def test_an_error_that_grows_along_the_lines_blames_no_single_one(compare):
    chain = "New Circuit.c basekv=11 bus1=b0\n" + "".join(
        f"New Line.l{n} bus1=b{n} bus2=b{n + 1} length=5\n" for n in range(8)
    )
    chain += "New Load.end bus1=b8 kv=11 kw=900\nSet VoltageBases=[11]\nCalcVoltageBases\n"
    notes = compare(by_node(plain_voltages(chain)), chain + "Load.end.kw=1400")[1]
    assert "builds up along the way from bus 'b1' to 'b8'" in notes and "arises" not in notes


def test_names_that_are_not_compared_are_said(compare, truth):
    agreement, notes = compare(f"meter,volts\nload.N2,{truth['n2.2'][1]}\nbarn,240\nlv.4,270")
    assert (agreement.count, agreement.point) == (1, "n2.2")
    assert "'barn'" in notes and "lacks: lv.4" in notes


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("bus,voltage\nn1,104\nn2,103", "may be percent or volts on a base of 120"),
        ("bus,voltage\nn1,50\nn2,50", "not near the model's"),
        ("bus,v_pu\nforks,1.0", "Did you mean 'fork'"),
        ("bus,kw\nn1,1.0", "no column of voltages"),
        ("bus,v_pu\nn1,1.0\nn1,1.01", "line 3, .*another voltage"),
        ("bus,phase,v_pu\nn1,x,1.0", "line 2, .*no phase"),
    ],
)
def test_a_table_that_cannot_be_read_for_sure_is_refused(compare, table, message):
    with pytest.raises(voltvar.InputError, match=f"other.csv.*{message}"):
        compare(table)


def test_meters_over_time_are_compared_at_their_own_load(scenario, tmp_path):
    loads, volts = ["time,load_pu"], ["time,n2 (V),shop (V)"]
    for hour, share in enumerate((0.3, 1.0, 0.6, 0.4)):
        found = plain_voltages(f"{FIXED}PVSystem.roof.enabled=no\nSet loadmult={share}")
        shop_v = sum(found[f"lv.{n}"][1] for n in (1, 2, 3)) / 3
        for minute in range(0, 60, 15):
            stamp = f"2024-05-01 0{hour}:{minute:02d}"
            loads.append(f"{stamp},{share}")
            volts.append(f"{stamp},{found['n2.2'][1]},{shop_v}")
    (tmp_path / "load.csv").write_text("\n".join(loads))
    (tmp_path / "meters.csv").write_text("\n".join(volts))

    def compared(model):
        study = study_of(
            scenario(
                feeder=model,
                feeder__reference="meters.csv",
                profiles={"load": "load.csv", "load_unit": "pu", "pv": 0.0},
                time={"start": "0:00", "duration": "3h"},
                control={"law": "none"},
            )
        )
        return compare_with_reference(study.scenario, notes := Notes(), study), notes.lines()[0]

    assert abs(compared(FIXED)[0].largest_pu) < 1e-4
    agreement, first = compared(FIXED + "Transformer.shop.taps=[1 1.025]")
    assert agreement.largest_pu == pytest.approx(0.025, abs=2e-3) and "transformer.shop" in first


def test_the_published_voltages_find_a_regulator_left_at_neutral(reference_data, scenario):
    model = f'Redirect "{reference_data}/feeders/13Bus/IEEE13Nodeckt.dss"\n'
    keys = {"feeder__reference": str(reference_data / "ieee_results/ieee13_voltages.csv")}
    neutral = "BatchEdit RegControl..* enabled=no\nBatchEdit Transformer.reg. taps=[1 1]\n"
    notes = Notes()
    compare_with_reference(load_scenario(scenario(feeder=model + neutral, **keys), []), notes)
    assert "between bus '650' and bus 'rg60', in transformer.reg" in notes.lines()[0]
