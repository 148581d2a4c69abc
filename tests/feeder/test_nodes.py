"""Which voltages count, on each kind of system."""

import numpy as np
import pytest
from support import study_of

import voltvar

HEAD = "New Circuit.t bus1=s basekv=12.47 mvasc3=1e5 mvasc1=1e5\n"
KINDS = {
    "explicit neutral": (
        "New Transformer.t buses=[s lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[400 400]\n"
        "New Reactor.earth bus1=lv.4 phases=1 r=1 x=0\n"
        "New Line.l phases=4 bus1=lv.1.2.3.4 bus2=x.1.2.3.4 r1=0.02 x1=0.01 r0=0.02 x0=0.01\n"
        "New Load.l bus1=x.1.4 phases=1 kv=0.23 kw=5\n",
        ["x.1", "x.2", "x.3"],
        ((1, 4),),
    ),
    "split phase": (
        "New Transformer.t phases=1 windings=3 buses=[s.1 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] "
        "kvas=[50 50 50] xhl=2 xht=2 xlt=1.3\nNew Load.l bus1=x.1.2 phases=1 kv=0.24 kw=5\n",
        ["x.1", "x.2"],
        ((1, 2),),
    ),
    "split phase with its neutral as conductor 3": (
        "New Transformer.t phases=1 windings=3 buses=[s.1 x.1.3 x.3.2] kvs=[7.2 0.12 0.12] "
        "kvas=[50 50 50] xhl=2 xht=2 xlt=1.3\nNew Reactor.earth bus1=x.3 phases=1 r=5 x=0\n"
        "New Load.l bus1=x.1.2 phases=1 kv=0.24 kw=5\n",
        ["x.1", "x.2"],
        ((1, 2),),
    ),
    "open delta with a wild leg": (
        "New Transformer.t phases=1 windings=3 buses=[s.1 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] "
        "kvas=[50 50 50] xhl=2 xht=2 xlt=1.3\n"
        "New Transformer.u phases=1 buses=[s.2 x.2.3] kvs=[7.2 0.24] kvas=[50 50] xhl=2\n"
        "New Load.l bus1=x conn=delta kv=0.24 kw=5\n",
        ["x.1.2", "x.2.3", "x.3.1"],
        ((1, 2), (2, 3), (3, 1)),
    ),
    "corner-grounded delta": (
        "New Transformer.t buses=[s x.1.2.0] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300]\n"
        "New Load.l bus1=x.1.2.0 conn=delta kv=0.48 kw=20\n",
        ["x.1.2"],
        ((1, 2),),
    ),
    "ungrounded delta": (
        "New Transformer.t buses=[s x] conns=[delta delta] kvs=[12.47 4.8] kvas=[900 900]\n"
        "New Capacitor.stray bus1=x.1 phases=1 kv=2.77 kvar=1\n"
        "New Load.l bus1=x conn=delta kv=4.8 kw=50\n",
        ["x.1.2", "x.2.3", "x.3.1"],
        ((1, 2), (2, 3), (3, 1)),
    ),
    "mesh with a dead section": (
        "New Line.a bus1=s bus2=x\nNew Line.b bus1=s bus2=y\nNew Line.c bus1=y bus2=x\n"
        "New Line.d bus1=x bus2=z\nNew Load.z bus1=z kw=9\nNew Load.l bus1=x kw=90\n"
        "Open Line.d 1\n",
        ["x.1", "x.2", "x.3"],
        ((1, 0), (2, 0), (3, 0)),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_system_without_voltage_bases(scenario, tmp_path, kind):
    text, points, pairs = KINDS[kind]
    path = scenario(feeder=HEAD + text, limits={"v_max_pu": 1.001}, ders__penetration=1)
    feeder = study_of(path).feeder
    assert [p.name for p in feeder.network.points if p.bus == "x"] == points
    assert [der.pairs for der in feeder.ders] == [pairs]
    assert np.abs(feeder.topology.judged_meter(feeder.network.volts) - 1).max() < 0.015
    assert np.abs(feeder.ders.meter(feeder.network.volts) - 1).max() < 0.015
    assert voltvar.run(path, tmp_path / "out", engine="direct").summary["v_min_pu"] > 0.98
