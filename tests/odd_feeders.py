"""A three-load feeder with two PVSystems, and plain OpenDSS to compare it with."""

import numpy as np
from support import write_scenario

import voltvar
from voltvar.inputs.opendss.context import new_context

NETWORK = """\
New Circuit.town bus1=head basekv=11 pu=1.03 mvasc3=180 mvasc1=190
New LineCode.wire nphases=3 r1=0.35 x1=0.45 r0=0.7 x0=1.3 c1=0 c0=0 units=km
New Line.one bus1=head bus2=near linecode=wire length=2 units=km
New Line.two bus1=near bus2=mid linecode=wire length=2.5 units=km
New Line.three bus1=mid bus2=far linecode=wire length=3.5 units=km
New Load.near bus1=near kv=11 kw=400 pf=0.92
New Load.mid bus1=mid kv=11 kw=450 pf=0.92
New Load.far bus1=far kv=11 kw=350 pf=0.92
"""
PV = """\
New PVSystem.field bus1=mid kv=11 kva=700 pmpp=700 irradiance=0.4 vmaxpu=2
New PVSystem.barn bus1=far kv=11 kva=900 pmpp=900 irradiance=0.4 vmaxpu=2
"""
BASES = "\nSet VoltageBases=[11]\nCalcVoltageBases\n"


def model(extra="", pv=True):
    return NETWORK + PV * pv + extra + BASES


def short_study(folder, text, **changes):
    """One second at noon with no control, on the model's own DERs."""
    plain = {
        "ders": {},
        "control": {"law": "none"},
        "protection": {"enabled": False},
        "time": {"start": "12:00", "duration": "1s"},
        "profiles": {"pv": 0.9, "load": 1.0},
    }
    return write_scenario(folder, text, **plain | changes)


def short_run(folder, text, **changes):
    return voltvar.run(short_study(folder, text, **changes), folder / "out", engine="direct")


def imported_kva(result):
    first = result.trace("feeder").iloc[0]
    return complex(first.source_kw, first.source_kvar)


def plain_imported_kva(text, *commands):
    """What plain OpenDSS draws from the sources after some commands and a solve."""
    owner = np.empty(0)
    dss = new_context(owner)
    for line in [*text.splitlines(), *commands, "Set tolerance=1e-9 maxiterations=99", "Solve"]:
        dss.Text.Command = line
    assert dss.ActiveCircuit.Solution.Converged
    return -complex(*dss.ActiveCircuit.TotalPower)
