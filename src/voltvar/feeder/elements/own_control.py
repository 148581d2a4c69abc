"""What the model itself says of each PVSystem's vars: its power factor, and its InvControl."""

import math
import re
from dataclasses import dataclass, replace

from ..engine import Engine

Points = tuple[tuple[float, float], ...]

_P_REFERENCES = {
    "pmpppu": "peak",
    "pavailablepu": "available",
    "pctpmpppu": "limit",
    "kvaratingpu": "kva",
}
_CURVES = {"voltvar": ("volt_var",), "voltwatt": ("volt_watt",), "vv_vw": ("volt_var", "volt_watt")}
# A control sets each group of fields whose first it states, and leaves the rest to other controls.
_SET_TOGETHER = (("volt_var", "q_reference"), ("volt_watt", "p_reference"), ("response_s",))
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
    kW, of its "available" kW, of its "limit" in kW, or of its "kva".
    """

    power_factor: float = 1.0
    kvar: float | None = None  # set where the model fixes the vars, and not the power factor
    priority: str = "var"  # what is reduced last at the kVA rating: "var", "watt" or "pf"
    volt_var: Points | None = None
    q_reference: str = "max"
    volt_watt: Points | None = None
    p_reference: str = "peak"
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


def read_own_controls(engine: Engine) -> dict[str, OwnControl]:
    """By the PVSystem's full name, with voltages in pu of its own rating."""
    found = {name: _set_point(engine) for name in engine.each("pvsystem")}
    for control in engine.each("invcontrol", "expcontrol"):
        names = [n if "." in n else f"pvsystem.{n}" for n in _words(engine, "derlist")]
        stated, sensed, bases = OwnControl(unsupported=(control,)), [], []
        if control.startswith("invcontrol."):
            sensed, bases = _words(engine, "monbus"), _words(engine, "monbusesvbase")
            stated = _read_invcontrol(engine, control)
        for name in [name for name in names or list(found) if name in found]:
            engine.select(name)
            new = stated.rebased(float(bases[0]) / engine.leg_rating_v()) if bases else stated
            fields = [
                key for keys in _SET_TOGETHER if getattr(new, keys[0]) is not None for key in keys
            ]
            sensing = _sensing_problems(engine, control, sensed) if fields else []
            found[name] = replace(
                found[name],
                control=control,
                unsupported=(*found[name].unsupported, *new.unsupported, *sensing),
                **{key: getattr(new, key) for key in fields},
            )
    return found


def _words(engine: Engine, key: str) -> list[str]:
    return re.findall(r"[^][\s,\"']+", engine.read(key).lower())


def _sensing_problems(engine: Engine, control: str, sensed: list[str]) -> list[str]:
    """Where the control senses another voltage than that across the active PVSystem."""
    element = engine.circuit.ActiveCktElement
    bus, order = element.BusNames[0].partition(".")[0].lower(), element.NodeOrder
    own = {
        ".".join([bus, *(str(order[end]) for end in leg if order[end])]) for leg in engine.legs()
    }
    if sensed:
        elsewhere = {name.removesuffix(".0") for name in sensed} != own
        return [f"{control} monbus=[{' '.join(sensed)}]"] * elsewhere
    if len(own) == 1 and order[0] and order[1] in (1, 2, 3):
        return [f"{control} sensing one conductor to ground (we use the voltage across the DER)"]
    return []


def _set_point(engine: Engine) -> OwnControl:
    first = [word for word in ("pf", "watt") if engine.read(f"{word}priority") == "Yes"]
    own = OwnControl(engine.number("pf"), priority=first[0] if first else "var")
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
    if "volt_var" in curves and (points := engine.curve(engine.read("vvc_curve1"))):
        reference = "max" if engine.read("refreactivepower").lower() == "varmax" else "available"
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
