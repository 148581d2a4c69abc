"""What becomes of each property of the elements that draw or give power, and of their shapes."""

from collections import defaultdict
from dataclasses import dataclass, field

from ...control.settings.choice import follows_model
from ...notes import Notes, listed
from ...scenario import Scenario
from ..engine import Engine


@dataclass(frozen=True)
class Unheeded:
    """A property that would change a power flow, and that we do not follow.

    A note gives `instead` for each element whose value is not one of `harmless`, in a study of
    which `when` is true: "always", or "adopted" for adopted PVSystems, or "own sky" and "own law"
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
    named: dict[str, Unheeded] = field(default_factory=dict)

    def covers(self) -> set[str]:
        return {*self.honoured.split(), *self.without_effect.split(), *self.named}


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
_DISPATCH = Unheeded(
    ("default", "follow", "external"), "it starts in the state that it has at nominal load"
)
_MODEL_7 = "it acts as a Generator of model 7, which differs outside vminpu to vmaxpu"
_FORMING = Unheeded(("gfl",), "it follows the grid, and supplies no island")

PROPERTIES = {
    "load": Treatment(
        honoured=_COMMON + _SHAPES + _CONNECTION + "kw pf kvar kva model growth rneut xneut status "
        "vminpu vmaxpu vlowpu xfkva allocationfactor cvrwatts cvrvars kwh kwhdays cfactor zipv",
        without_effect="class vminnorm vminemerg %mean %stddev numcust %seriesrl relweight puxharm "
        "xrharm spectrum",
        named={"cvrcurve": Unheeded(("",), "it keeps its cvrwatts and cvrvars")},
    ),
    "pvsystem": Treatment(
        honoured=_COMMON + _CONNECTION + "kva pmpp %pmpp kvarmax kvarmaxabs dutystart temperature",
        without_effect=_INVERTER_OTHERS,
        named={
            **dict.fromkeys(
                ("daily", "yearly", "duty", "tdaily", "tyearly", "tduty", "effcurve", "p-tcurve"),
                Unheeded(("",), _PROFILE, "own sky"),
            ),
            "irradiance": Unheeded(("1",), _PROFILE, "own sky"),
            "%cutin": Unheeded(("20", "0"), _PROFILE, "own sky"),
            "%cutout": Unheeded(("20", "0"), _PROFILE, "own sky"),
            "pf": Unheeded(("1", "-1"), _OWN_VARS, "own law"),
            "kvar": Unheeded(("0",), _OWN_VARS, "own law"),
            "wattpriority": Unheeded(("no",), _OWN_VARS, "own law"),
            "pfpriority": Unheeded(("no",), _LAW, "adopted"),
            "model": Unheeded(("1",), _LAW, "adopted"),
            "vminpu": Unheeded(("0.9",), _LAW, "adopted"),
            "vmaxpu": Unheeded(("1.1",), _LAW, "adopted"),
            "balanced": Unheeded(
                ("no",), f"its phases give equal powers if adopted, or else {_MODEL_7}"
            ),
            "limitcurrent": Unheeded(
                ("no",), f"the protection acts if it is adopted, or else {_MODEL_7}"
            ),
            "varfollowinverter": Unheeded(("no",), "it gives vars at any power", "adopted"),
            "%pminnovars": Unheeded(("0", "-1"), "it gives vars at any power", "adopted"),
            "%pminkvarmax": Unheeded(("0", "-1"), "it gives vars at any power", "adopted"),
            "controlmode": _FORMING,
        },
    ),
    "generator": Treatment(
        honoured=_COMMON + _SHAPES + _CONNECTION + "kw pf kvar model vminpu vmaxpu status vpu "
        "maxkvar minkvar pvfactor forceon dispvalue dutystart balanced",
        without_effect="class kva mva xd xdp xdpp h d xrdp usermodel userdata shaftmodel shaftdata "
        "debugtrace dynamiceq dynout spectrum fuelkwh %fuel %reserve refuel",
        named={
            "dispmode": Unheeded(("default",), "it stays on or off, as it is at nominal load"),
            "usefuel": Unheeded(("no",), "its fuel never runs out"),
        },
    ),
    "storage": Treatment(
        honoured=_COMMON + _SHAPES + _CONNECTION + _INVERTER + "kw kvar pf %pminnovars "
        "%pminkvarmax kwrated %kwrated kwhrated kwhstored %stored %reserve state %discharge "
        "%charge %effcharge %effdischarge %idlingkw vminpu vmaxpu "
        "dischargetrigger chargetrigger timechargetrig",
        without_effect=_INVERTER_OTHERS + "%idlingkvar dynadll dynadata",
        named={
            "balanced": Unheeded(("no",), _MODEL_7),
            "limitcurrent": Unheeded(("no",), _MODEL_7),
            "model": Unheeded(("1",), "its charge is counted at its rated voltage"),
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
        "own sky": adopt and scenario.profiles.pv != "feeder",
        "own law": adopt and not follows_model(scenario),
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
                "model", f"{elements}: {', '.join(keys)} {verb} not followed, as {instead}."
            )
