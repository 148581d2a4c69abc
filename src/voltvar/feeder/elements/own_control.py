"""What the model itself says of each PVSystem's vars: its power factor, and its InvControl."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ..engine import Engine
from .sensing import Sensing, read_sensing, voltage_ratio

Points = tuple[tuple[float, float], ...]

_P_REFERENCES = {
    "pmpppu": "peak",
    "pavailablepu": "available",
    "pctpmpppu": "limit",
    "kvaratingpu": "kva",
}
_CURVES = {
    "voltvar": ("volt_var",),
    "voltwatt": ("volt_watt",),
    "vv_vw": ("volt_var", "volt_watt"),
    "wattvar": ("watt_var",),
    "wattpf": ("watt_pf",),
}
# A control sets each group of fields whose first it states, and leaves the rest to other controls.
_SET_TOGETHER = (
    ("volt_var", "q_reference"),
    ("volt_watt", "p_reference"),
    ("watt_var", "q_reference"),
    ("watt_pf",),
    ("response_s",),
)
_UNLIMITED = {
    "%cutin": "0",
    "%cutout": "0",
    "varfollowinverter": "no",
    "%pminnovars": "0",
    "%pminkvarmax": "0",
    "kva": "1e9",
    "kvarmax": "1e9",
    "kvarmaxabs": "1e9",
}
# InvControl's properties that a plain curve cannot express, with the values that need nothing.
_PLAIN = {
    "hysteresis_offset": ("0",),
    "voltage_curvex_ref": ("rated",),
    "rateofchangemode": ("inactive", "lpf"),
    "monvoltagecalc": ("avg",),
}


@dataclass(frozen=True)
class OwnControl:
    """Injected vars are positive. Curves are (voltage in pu, share), and flat beyond their ends.

    Volt/Var shares are of the var limit on their side if `q_reference` is "max", and of the vars
    left beside the present power if it is "available". Volt/Watt shares are of the DER's "peak"
    kW, of its array's "available" kW, of its "limit" in kW, or of its "kva". `p_base_kw` is what
    that share is of, where the DER's ratings do not say.

    The first axis of `watt_var` and `watt_pf` is the array's power times `pmpp_share`, over
    `pmpp_kw` or, in `watt_var`, the kVA if that is less. `watt_pf` goes on beyond its ends.
    """

    power_factor: float = 1.0
    kvar: float | None = None  # set where the model fixes the vars, and not the power factor
    priority: str = "var"  # what is reduced last at the kVA rating: "var", "watt" or "pf"
    volt_var: Points | None = None
    q_reference: str = "max"
    volt_watt: Points | None = None
    p_reference: str = "peak"
    p_base_kw: float | None = None
    watt_var: Points | None = None
    watt_pf: Points | None = None
    pmpp_kw: float = 0.0
    pmpp_share: float = 1.0
    response_s: float | None = None  # to 90 % of a step
    control: str = ""
    unsupported: tuple[str, ...] = ()

    def rebased(self, ratio: float) -> "OwnControl":
        """The same curves, with their voltages times `ratio`."""
        volt_var, volt_watt = (
            points and tuple((v_pu * ratio, share) for v_pu, share in points)
            for points in (self.volt_var, self.volt_watt)
        )
        return replace(self, volt_var=volt_var, volt_watt=volt_watt)


class OwnControls:
    """Read while the model's controls are enabled, and put together once it is solved."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._set_points = {name: _set_point(engine) for name in engine.each("pvsystem")}
        self._controls = list(_read_controls(engine))

    def by_system(self) -> dict[str, OwnControl]:
        """By the PVSystem's full name, with voltages in pu of its own rating."""
        found = dict(self._set_points)
        for names, stated, sensing in self._controls:
            fields = [
                key
                for keys in _SET_TOGETHER
                if getattr(stated, keys[0]) is not None
                for key in keys
            ]
            for name in [name for name in names or list(found) if name in found]:
                senses = stated.volt_var or stated.volt_watt
                ratio, caveats = voltage_ratio(self._engine, name, sensing) if senses else (1, [])
                new = stated.rebased(ratio)
                caveats = [f"{new.control} {text}" for text in caveats]
                found[name] = replace(
                    found[name],
                    control=new.control,
                    unsupported=(*found[name].unsupported, *new.unsupported, *caveats),
                    **{key: getattr(new, key) for key in fields},
                )
        return found


def _read_controls(engine: Engine) -> Iterator[tuple[list[str], OwnControl, Sensing]]:
    """Each control's DERs, which are all if it lists none, and what it sets and senses."""
    for control in engine.each("invcontrol", "expcontrol"):
        names = [n if "." in n else f"pvsystem.{n}" for n in engine.words("derlist")]
        stated, sensing = OwnControl(unsupported=(control,)), Sensing()
        if control.startswith("invcontrol."):
            sensing, stated = read_sensing(engine), _read_invcontrol(engine, control)
        yield names, replace(stated, control=control), sensing


def _set_point(engine: Engine) -> OwnControl:
    first = [word for word in ("pf", "watt") if engine.read(f"{word}priority") == "Yes"]
    own = OwnControl(engine.number("pf"), priority=first[0] if first else "var")
    own = replace(own, pmpp_kw=engine.number("pmpp"), pmpp_share=engine.number("%pmpp") / 100)
    kvar = requested_kvar(engine)
    return own if kvar is None else replace(own, power_factor=1.0, kvar=kvar)


def requested_kvar(engine: Engine) -> float | None:
    """The vars that the model asks of the active inverter, or None if it gives a power factor."""
    if not engine.is_stated("kvar"):
        return None
    # The property shows the output, so the limits on that are lifted for a moment.
    kept = {key: engine.read(key) for key in _UNLIMITED}
    for key, value in _UNLIMITED.items():
        engine.write(key, value)
    kvar = engine.number("kvar")
    for key, value in kept.items():
        engine.write(key, value)
    return kvar


def _read_invcontrol(engine: Engine, control: str) -> OwnControl:
    """What the active InvControl sets, and what else it asks for."""
    key = "combimode" if engine.read("combimode") else "mode"
    mode = engine.read(key).lower()
    unsupported = [] if mode in _CURVES else [f"{control} {key}={mode}"]
    unsupported += [
        f"{control} {name}={value}"
        for name, plain in _PLAIN.items()
        if (value := engine.read(name).lower()) not in plain
    ]
    own, curves = OwnControl(unsupported=tuple(unsupported)), _CURVES.get(mode, ())
    if engine.read("rateofchangemode").lower() == "lpf":
        own = replace(own, response_s=engine.number("lpftau") * math.log(10))
    reference = "max" if engine.read("refreactivepower").lower() == "varmax" else "available"
    if "watt_var" in curves and (points := engine.curve(engine.read("wattvar_curve"))):
        own = replace(own, watt_var=_flat_ended(points, -1), q_reference=reference)
    if "watt_pf" in curves and (points := engine.curve(engine.read("wattpf_curve"))):
        own = replace(own, watt_pf=points)
    if "volt_var" in curves and (points := engine.curve(engine.read("vvc_curve1"))):
        own = replace(own, volt_var=_flat_ended(points, -1), q_reference=reference)
    if "volt_watt" in curves and (points := engine.curve(engine.read("voltwatt_curve"))):
        reference = _P_REFERENCES[engine.read("voltwattyaxis").lower()]
        own = replace(own, volt_watt=_flat_ended(points, 0), p_reference=reference)
    return own


def _flat_ended(points: Points, lowest: float) -> Points:
    """OpenDSS continues a sloping end, until the share is at `lowest` or at 1."""
    if len(points) < 2:
        return points

    def end(inner: tuple[float, float], outer: tuple[float, float]) -> tuple[float, float]:
        rise = outer[1] - inner[1]
        if not rise or not lowest < outer[1] < 1:
            return outer
        share = 1.0 if rise > 0 else float(lowest)
        return outer[0] + (outer[0] - inner[0]) * (share - outer[1]) / rise, share

    return (end(points[1], points[0]), *points[1:-1], end(points[-2], points[-1]))
