"""The script must change what it says, in plain OpenDSS and by `feeder.edits`."""

import numpy as np
import pytest
from metered import Truth

from voltvar.calibration.corrections import Corrections, corrected
from voltvar.calibration.meters import place_channels
from voltvar.calibration.structure import find_structure
from voltvar.feeder import Feeder
from voltvar.scenario import load_scenario

LINES = {
    "code": "linecode=c length=500 units=m",
    "code_alone": "linecode=c length=0.5",
    "sequence": "r1=0.3 x1=0.4 r0=0.9 x0=1.2 c1=0 c0=0",
    "in_feet": "r1=0.0003 x1=0.0004 r0=0.0009 x0=0.0012 length=900 units=ft",
    "matrix": "rmatrix=[.3|.1 .3|.1 .1 .3] xmatrix=[.5|.2 .5|.2 .2 .5] length=2 units=km",
    "geometry": "geometry=g length=2000 units=ft",
    "geometry_alone": "geometry=g length=700",
    "spacing": "spacing=s wires=[w w w w] length=0.4 units=mi",
    "cable": "spacing=trench cncables=[k k k] length=300 units=m",
}
MODEL = """New Circuit.c bus1=b0 basekv=12.47
New WireData.w rac=1.1 runits=mi gmrac=0.005 gmrunits=ft diam=0.4 radunits=in
New CNData.k rac=0.41 runits=mi gmrac=0.2 gmrunits=in diam=0.57 radunits=in k=13 rstrand=14.9
~ gmrstrand=0.025 diastrand=0.064 epsr=2.3 inslayer=0.22 diains=1.06 diacable=1.29
New LineGeometry.g nconds=4 nphases=3 reduce=y cond=1 wire=w x=-4 h=28 units=ft
~ cond=2 wire=w x=-1 h=28 cond=3 wire=w x=3 h=28 cond=4 wire=w x=0 h=24
New LineSpacing.s nconds=4 nphases=3 x=[-4 -1 3 0] h=[28 28 28 24] units=ft
New LineSpacing.trench nconds=3 nphases=3 x=[-0.5 0 0.5] h=[-4 -4 -4] units=ft
New LineCode.c nphases=3 units=km r1=0.4 x1=0.4 r0=0.7 x0=1.3
New XfmrCode.x phases=1 windings=3 kvs=[7.2 .12 .12] kvas=[25 25 25] %rs=[.6 1.2 1.2] xhl=2 xht=2
~ xlt=1.4
New Transformer.split xfmrcode=x buses=[b0.1 split.1.0 split.0.2]
New Load.split bus1=split.1.2 phases=2 kv=0.208 kw=5
New Transformer.three buses=[b0 three] conns=[delta wye] kvs=[12.47 .208] kvas=[99 99] %loadloss=1
New Load.three bus1=three kv=0.208 kw=20
"""
MODEL += "".join(
    f"New Line.{name} bus1=b0 bus2={name} {own}\nNew Load.{name} bus1={name} kv=12.47 kw=100\n"
    for name, own in LINES.items()
)
MODEL += "Set VoltageBases=[12.47 0.208]\nCalcVoltageBases\n"


def test_every_kind_of_line_and_transformer_takes_its_factor(tmp_path):
    (tmp_path / "model.dss").write_text(MODEL)
    (tmp_path / "s.toml").write_text('[feeder]\npath = "model.dss"\n[ders]\ncount = 1\n')
    scenario = load_scenario(tmp_path / "s.toml", [])
    feeder = Feeder(scenario)
    names = [load.name for load in feeder.injections.loads]
    every = list(range(len(names)))
    channels = place_channels(
        feeder, names, every, [""] * len(names), np.ones(len(names)), in_volts=False
    )
    structure = find_structure(scenario, feeder, channels)
    assert len(structure.sections) == len(LINES) + 2
    factors = dict.fromkeys(range(len(structure.sections)), 1.25)
    edited = Feeder(corrected(scenario, structure, Corrections(factors=factors), tmp_path))
    plain = Truth(tmp_path / "model.dss").run(f'Redirect "{tmp_path / "edits.dss"}"', "Solve")
    for section in structure.sections:
        (name,) = section.branches
        before = feeder.network.branches[name].y
        plain.circuit.SetActiveElement(name)
        redirected = np.asarray(plain.circuit.ActiveCktElement.Yprim).view(complex)
        for after in (edited.network.branches[name].y, redirected.reshape(before.shape)):
            assert 1.25 * after == pytest.approx(before, abs=1e-3 * np.abs(before).max()), name
