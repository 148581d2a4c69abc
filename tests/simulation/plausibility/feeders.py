"""A feeder with a regulator, two laterals and a service, and its voltages in plain OpenDSS."""

import numpy as np
import opendssdirect

MODEL = """\
New Circuit.town basekv=12.47 pu=1.0 bus1=sub mvasc3=300 mvasc1=300
New LineCode.wire nphases=3 r1=0.3 x1=0.4 r0=0.7 x0=1.2 units=km
New Line.feed bus1=sub bus2=before linecode=wire length=4 units=km
New Transformer.boost buses=[before after] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.05 %rs=[0 0]
New RegControl.boost transformer=boost winding=2 vreg=124 band=2 ptratio=60
New Line.trunk bus1=after bus2=fork linecode=wire length=1 units=km
New Line.north bus1=fork bus2=n1 linecode=wire length=2 units=km
New Line.north2 bus1=n1 bus2=n2 linecode=wire length=2 units=km
New Line.south bus1=fork bus2=s1 linecode=wire length=2 units=km
New Line.south2 bus1=s1 bus2=s2 linecode=wire length=2 units=km
New Transformer.shop buses=[s2 lv] conns=[delta wye] kvs=[12.47 0.48] kvas=[900 900] xhl=3
New Load.n1 bus1=n1 kv=12.47 kw=700 pf=0.95
New Load.n2 bus1=n2.2 phases=1 kv=7.2 kw=250 pf=0.95
New Load.s1 bus1=s1 kv=12.47 kw=900 pf=0.95
New Load.shop bus1=lv kv=0.48 kw=400 pf=0.95
New PVSystem.roof bus1=n2 kv=12.47 kva=700 pmpp=600 pf=-0.95
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
"""


def plain_voltages(model):
    """Each node's voltage in pu and in volts."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands(model + "\nSet tolerance=1e-8 maxiterations=100 maxcontroliter=100\nSolve")
    both = np.c_[dss.Circuit.AllBusMagPu(), dss.Circuit.AllBusVMag()].tolist()
    return dict(zip(dss.Circuit.AllNodeNames(), both, strict=True))
