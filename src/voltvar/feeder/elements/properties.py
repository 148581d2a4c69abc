"""What becomes of each property of the elements that draw or give power, and of their shapes."""

from collections import defaultdict
from dataclasses import dataclass, field

from ...control.settings.choice import follows_model
from ...notes import Notes, listed
from ...scenario import Scenario
from ..engine import Engine


@dataclass(frozen=True)
class NotFollowed:
    """A property that would change a power flow, and that we do not follow.

    A note gives `instead` for each element whose value is not one of `harmless`, in a study of
    which `when` is true: "always", or "adopted" for adopted PVSystems, or "our pv" and "our law"
    where their power and their vars are not taken from the model.
    """

    harmless: tuple[str, ...]
    instead: str
    when: str = "always"


@dataclass(frozen=True)
class Treatment:
    """Each property of a class is honoured, named where it is not, or without effect."""

    honoured: str
    without_effect: str
    named: dict[str, NotFollowed] = field(default_factory=dict)


_COMMON = "enabled like basefreq "
_SHAPES = "daily yearly duty "
_CONNECTION = "phases bus1 kv conn "
_INVERTER = (
    "kva %cutin %cutout effcurve varfollowinverter kvarmax kvarmaxabs wattpriority pfpriority "
)
# Of harmonics, dynamics, faults and reports. A model that needs a library is refused when read.
_INVERTER_OTHERS = (
    "%r %x class usermodel userdata debugtrace kvdc kp pitol safevoltage safemode dynamiceq dynout "
    "amplimit amplimitgain spectrum "
)
_PROFILE = 'profiles.pv gives its power. Set that to "feeder" to follow the model'
_LAW = "the control law and the protection decide its output"
_OWN_VARS = 'the control law sets its vars. Under law "curve", curve.preset = "feeder" keeps them'
_DISPATCH = NotFollowed(
    ("default", "follow", "external"), "it starts in the state that it has at nominal load"
)
_MODEL_7 = "it acts as a Generator of model 7, which differs outside vminpu to vmaxpu"
_FORMING = NotFollowed(("gfl",), "it follows the grid, and supplies no island")

PROPERTIES = {
    "load": Treatment(
        honoured=_COMMON + _SHAPES + _CONNECTION + "kw pf kvar kva model growth rneut xneut status "
        "vminpu vmaxpu vlowpu xfkva allocationfactor cvrwatts cvrvars kwh kwhdays cfactor zipv",
        without_effect="class vminnorm vminemerg %mean %stddev numcust %seriesrl relweight puxharm "
        "xrharm spectrum",
        named={"cvrcurve": NotFollowed(("",), "it keeps its cvrwatts and cvrvars")},
    ),
    "pvsystem": Treatment(
        honoured=_COMMON + _CONNECTION + "kva pmpp %pmpp kvarmax kvarmaxabs dutystart temperature",
        without_effect=_INVERTER_OTHERS,
        named={
            **dict.fromkeys(
                ("daily", "yearly", "duty", "tdaily", "tyearly", "tduty", "effcurve", "p-tcurve"),
                NotFollowed(("",), _PROFILE, "our pv"),
            ),
            "irradiance": NotFollowed(("1",), _PROFILE, "our pv"),
            "%cutin": NotFollowed(("20", "0"), _PROFILE, "our pv"),
            "%cutout": NotFollowed(("20", "0"), _PROFILE, "our pv"),
            "pf": NotFollowed(("1", "-1"), _OWN_VARS, "our law"),
            "kvar": NotFollowed(("0",), _OWN_VARS, "our law"),
            "wattpriority": NotFollowed(("no",), _OWN_VARS, "our law"),
            "pfpriority": NotFollowed(("no",), _LAW, "adopted"),
            "model": NotFollowed(("1",), _LAW, "adopted"),
            "vminpu": NotFollowed(("0.9",), _LAW, "adopted"),
            "vmaxpu": NotFollowed(("1.1",), _LAW, "adopted"),
            "balanced": NotFollowed(
                ("no",), f"its phases give equal powers if adopted, or else {_MODEL_7}"
            ),
            "limitcurrent": NotFollowed(
                ("no",), f"the protection acts if it is adopted, or else {_MODEL_7}"
            ),
            "varfollowinverter": NotFollowed(("no",), "it gives vars at any power", "adopted"),
            "%pminnovars": NotFollowed(("0", "-1"), "it gives vars at any power", "adopted"),
            "%pminkvarmax": NotFollowed(("0", "-1"), "it gives vars at any power", "adopted"),
            "controlmode": _FORMING,
        },
    ),
    "generator": Treatment(
        honoured=_COMMON + _SHAPES + _CONNECTION + "kw pf kvar model vminpu vmaxpu status vpu "
        "maxkvar minkvar pvfactor forceon dispvalue dutystart balanced",
        without_effect="class kva mva xd xdp xdpp h d xrdp usermodel userdata shaftmodel shaftdata "
        "debugtrace dynamiceq dynout spectrum fuelkwh %fuel %reserve refuel",
        named={
            "dispmode": NotFollowed(("default",), "it stays on or off, as it is at nominal load"),
            "usefuel": NotFollowed(("no",), "its fuel never runs out"),
        },
    ),
    "storage": Treatment(
        honoured=_COMMON + _SHAPES + _CONNECTION + _INVERTER + "kw kvar pf %pminnovars "
        "%pminkvarmax kwrated %kwrated kwhrated kwhstored %stored %reserve state %discharge "
        "%charge %effcharge %effdischarge %idlingkw vminpu vmaxpu "
        "dischargetrigger chargetrigger timechargetrig",
        without_effect=_INVERTER_OTHERS + "%idlingkvar dynadll dynadata",
        named={
            "balanced": NotFollowed(("no",), _MODEL_7),
            "limitcurrent": NotFollowed(("no",), _MODEL_7),
            "model": NotFollowed(("1",), "its charge is counted at its rated voltage"),
            "dispmode": _DISPATCH,
            "controlmode": _FORMING,
        },
    ),
    "vsource": Treatment(
        honoured=_COMMON + _SHAPES + "bus1 bus2 basekv pu angle frequency phases mvasc3 mvasc1 "
        "x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 z1 z0 z2 puz1 puz0 puz2 basemva sequence model puzideal",
        without_effect="scantype spectrum",
    ),
    "isource": Treatment(
        honoured=_COMMON + _SHAPES + "bus1 bus2 amps angle frequency phases sequence",
        without_effect="scantype spectrum",
    ),
    "loadshape": Treatment(
        honoured="like npts interval sinterval minterval hour mult pmult qmult csvfile pqcsvfile "
        "sngfile dblfile action useactual pbase qbase pmax qmax interpolation",
        without_effect="mean stddev memorymapping",
    ),
}


def note_ignored(engine: Engine, scenario: Scenario, notes: Notes) -> None:
    """Note each set of properties that this study does not follow, with their elements."""
    adopt = scenario.ders.adopt
    applies = {
        "always": True,
        "adopted": adopt,
        "our pv": adopt and scenario.profiles.pv != "feeder",
        "our law": adopt and not follows_model(scenario),
    }
    for class_name, treatment in PROPERTIES.items():
        named = {key: rule for key, rule in treatment.named.items() if applies[rule.when]}
        found: dict[str, list[str]] = defaultdict(list)
        for name in engine.each(class_name) if named else ():
            for key, rule in named.items():
                if engine.is_stated(key) and engine.read(key).lower() not in rule.harmless:
                    found[key].append(name)
        alike = defaultdict(list)
        for key, names in found.items():
            alike[listed(names), named[key].instead].append(key)
        for (elements, instead), keys in alike.items():
            verb = "is" if len(keys) == 1 else "are"
            notes.change(
                "model", f"{elements}: {listed(keys, 20)} {verb} not followed, as {instead}."
            )
