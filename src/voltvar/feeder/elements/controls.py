"""The settings of regulators, switched capacitors and off-load taps that a design may change.

OpenDSS gives no ranges for a control's settings. Those here are meant to be within what common
controls take, on their base of 120 V. A model's own value is always allowed.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from ...inputs.opendss.syntax import write_value
from ...notes import listed
from ..engine import Engine, tap_step
from ..model import Feeder

Role = Literal["set", "band", "r", "x", "on", "off", "low", "high", "tap"]

_SET_POINT_V, _BAND_V, _MOST_COMPENSATION_V = (100, 135), (1, 6), 24
_STEP_V, _COMPENSATION_STEP_V, _RESOLUTION_V = 0.5, 1.0, 0.1
_LEAST_BAND_TAPS = 1.5  # in a narrower band, a regulator may step from one side to the other
_LEAST_GAP_STEPS = 1.25  # of a capacitor's own kvar, or switching it would switch it back
_DEFAULT_TAPS = (0.9, 1.1, 32)  # OpenDSS's, which are a regulator's
OFF_LOAD_TAPS = (0.95, 1.05, 4)  # where the model states none
_CLASS_NAMES = {
    "regcontrol": "RegControl",
    "capcontrol": "CapControl",
    "transformer": "Transformer",
}


class AdjustableProperty(NamedTuple):
    """One property of one device, with the values that it can take.

    Attributes
    ----------
    device, key, winding
        Its element, its property, and for a tap its winding, in OpenDSS.
    name, unit, value
        What an engineer calls it, and its value in the model.
    step, least, most
        How a design changes it. A power factor is counted on from 1 to 2 where it leads.
    resolution
        What a new value is rounded to. A tap has none, and counts its steps from `least`.
    """

    device: str
    key: str
    name: str
    unit: str
    value: float
    step: float
    least: float
    most: float
    resolution: float = 0.0
    winding: int = 0

    def _on_scale(self, steps: int) -> float:
        if self.winding:
            place = (self.value - self.least) / self.step
            start = math.floor(place + 1e-6) if steps > 0 else math.ceil(place - 1e-6)
            return round(self.least + (start + steps) * self.step, 9)
        start_value = self.value + 2 * (self.unit == "pf" and self.value < 0)
        moved = start_value + steps * self.step
        return round(round(moved / self.resolution) * self.resolution, 9) + 0.0

    def after(self, steps: int) -> float:
        """The value so many steps up."""
        if not steps:
            return self.value
        value = self._on_scale(steps)
        return round(value - 2, 9) if self.unit == "pf" and value > 1 else value

    def allows(self, steps: int) -> bool:
        """Whether the value so many steps up is within its range, or is the model's own."""
        return not steps or self.least - 1e-9 <= self._on_scale(steps) <= self.most + 1e-9

    def command(self, value: float) -> str:
        """The OpenDSS command that sets it."""
        kind, _, name = self.device.partition(".")
        target = write_value(f"{_CLASS_NAMES[kind]}.{name}", "", self.device)
        return f"Edit {target} {f'wdg={self.winding} ' * bool(self.winding)}{self.key}={value:.10g}"


class Gang(NamedTuple):
    """Devices that are set together, such as a regulator's three phases.

    Attributes
    ----------
    title
        What they are, and where.
    settings
        For each role, that setting of each device.
    narrowing
        For capacitors: the most steps by which the thresholds may near each other.
    assumed
        What a change of some roles rests on, where the model does not say.
    """

    title: str
    settings: dict[Role, list[AdjustableProperty]]
    narrowing: int
    assumed: dict[Role, str]

    def allows(self, steps: dict[Role, int]) -> bool:
        """Whether the devices can be set so many steps from the model's values."""
        if "on" in steps:
            on, off = (self.settings[role][0] for role in ("on", "off"))
            apart = 1 if off.unit == "pf" or off.value > on.value else -1
            if apart * (steps["off"] - steps["on"]) < -self.narrowing:
                return False
        return all(one.allows(steps[role]) for role, own in self.settings.items() for one in own)


class _GangMember(NamedTuple):
    title: str  # which is the same for all of a gang
    settings: dict[Role, AdjustableProperty]
    narrowing: int
    assumed: dict[Role, str]


def _ganged(members: Iterable[_GangMember]) -> list[Gang]:
    by_title: dict[str, list[_GangMember]] = defaultdict(list)
    for member in members:
        by_title[member.title].append(member)
    gangs = []
    for title, own in by_title.items():
        settings: dict[Role, list[AdjustableProperty]] = defaultdict(list)
        for role, setting in (pair for member in own for pair in member.settings.items()):
            settings[role].append(setting)
        assumed = {role: text for member in own for role, text in member.assumed.items()}
        gangs.append(Gang(title, dict(settings), min(m.narrowing for m in own), assumed))
    return gangs


def _between(feeder: Feeder, branch: str) -> str:
    return f"between buses {listed(sorted(feeder.network.branches[branch].buses))}"


def _volts_per_volt(value_v: float) -> float:
    """How many of a control's volts stand for one on the base of 120 V."""
    return 1.0 if 95 <= value_v <= 140 or value_v <= 0 else float(f"{value_v / 120:.2g}")


def _in_volts(
    engine: Engine, device: str, key: str, name: str, scale: float, span: tuple[float, float, float]
) -> AdjustableProperty:
    """`span` has the step, the least and the most, on the base of 120 V."""
    step, least, most = (scale * volts for volts in span)
    value = engine.number(key)
    return AdjustableProperty(
        device, key, name, "V", value, step, least, most, scale * _RESOLUTION_V
    )


def _regulators(feeder: Feeder) -> Iterator[_GangMember]:
    engine = feeder.engine
    for device in engine.enabled("regcontrol"):
        transformer = f"transformer.{engine.get(device, 'transformer').lower()}"
        if transformer not in feeder.network.branches:
            continue
        tap_pu = tap_step(engine.winding(transformer, int(engine.get(device, "tapwinding"))))
        engine.select(device)
        read = engine.read
        reverses = read("cogen") == "Yes" or (read("reversible"), read("revneutral")) == (
            "Yes",
            "No",
        )
        for prefix, word in [("", ""), ("rev", "reverse ")][: 1 + reverses]:
            set_point_v, z_key = engine.number(f"{prefix}vreg"), "rev_z" if prefix else "ldc_z"
            scale = _volts_per_volt(set_point_v)
            least_band_v = max(_BAND_V[0], _LEAST_BAND_TAPS * tap_pu * set_point_v / scale)
            drop = _COMPENSATION_STEP_V, -_MOST_COMPENSATION_V, _MOST_COMPENSATION_V
            keys: dict[Role, tuple[str, str, tuple[float, float, float]]] = {
                "set": (f"{prefix}vreg", "set point", (_STEP_V, *_SET_POINT_V)),
                "band": (f"{prefix}band", "band", (_STEP_V, least_band_v, _BAND_V[1])),
            }
            if not read("bus") and engine.number(z_key):  # OpenDSS then ignores R and X
                keys["r"] = z_key, "compensation Z", (drop[0], drop[0], drop[2])
            elif not read("bus"):
                keys["r"] = f"{prefix}R", "compensation R", drop
                keys["x"] = f"{prefix}X", "compensation X", drop
            settings = {
                role: _in_volts(engine, device, key, word + name, scale, span)
                for role, (key, name, span) in keys.items()
            }
            title = f"regulator {_between(feeder, transformer)}" + ", in reverse flow" * bool(word)
            text = (
                "The model states no CT rating, so the compensation is for OpenDSS's "
                f"{engine.number('ctprim'):g} A. Scale it to the real CT."
            )
            stated = engine.is_stated("ctprim") or engine.number("ctprim") != 300
            yield _GangMember(title, settings, 0, {} if stated else {"r": text, "x": text})


def _capacitors(feeder: Feeder) -> Iterator[_GangMember]:
    engine = feeder.engine
    for device in engine.enabled("capcontrol"):
        bank = f"capacitor.{engine.get(device, 'capacitor').lower()}"
        if bank not in feeder.network.branches:
            continue
        step_kvar = max(engine.get_floats(bank, "kvar"))
        engine.select(device)
        kind, on, off = (
            engine.read("type").lower(),
            *map(engine.number, ("onsetting", "offsetting")),
        )
        least_gap = gap = abs(off - on)
        if kind == "voltage":
            scale = _volts_per_volt(on)
            unit, step, resolution = "V", scale * _STEP_V, scale * _RESOLUTION_V
            least, most = (scale * volts for volts in _SET_POINT_V)
        elif kind == "kvar":
            unit, step, least, most = "kvar", float(f"{step_kvar / 10:.1g}"), -math.inf, math.inf
            least_gap, resolution = _LEAST_GAP_STEPS * step_kvar, min(step, 1)
        elif kind == "current":
            unit, step, least, most = "A", float(f"{max(on, off) / 20:.1g}"), 0, math.inf
            resolution = min(step, 1)
        elif kind == "time":
            unit, step, least, most, resolution, least_gap = "h", 0.5, 0, 23.75, 0.25, 1
        elif kind in ("powerfactor", "pf"):
            unit, step, least, most, resolution = "pf", 0.01, 0.5, 1.5, 0.01
        else:
            continue  # it follows a shape, and has no thresholds
        if not step > 0:
            continue
        span = step, least, most, resolution
        settings: dict[Role, AdjustableProperty] = {
            "on": AdjustableProperty(device, "ONsetting", "on threshold", unit, on, *span),
            "off": AdjustableProperty(device, "OFFsetting", "off threshold", unit, off, *span),
        }
        if engine.read("voltoverride") == "Yes" and kind != "voltage":
            scale, low_v = _volts_per_volt(engine.number("vmin")), engine.number("vmin")
            middle_v, half_gap_v = (low_v + engine.number("vmax")) / 2 / scale, 2
            low, high = (
                (_SET_POINT_V[0], middle_v - half_gap_v),
                (middle_v + half_gap_v, _SET_POINT_V[1]),
            )
            settings["low"] = _in_volts(
                engine, device, "Vmin", "low override", scale, (_STEP_V, *low)
            )
            settings["high"] = _in_volts(
                engine, device, "Vmax", "high override", scale, (_STEP_V, *high)
            )
        title = f"capacitor at bus {feeder.network.branches[bank].buses[0]}, switched by {kind}"
        yield _GangMember(title, settings, max(math.floor((gap - least_gap) / step), 0), {})


def control_gangs(feeder: Feeder) -> list[Gang]:
    """The regulators, ganged between the same buses, and the capacitors, ganged at the same bus."""
    return _ganged([*_regulators(feeder), *_capacitors(feeder)])


def _off_load_tap(feeder: Feeder, device: str) -> _GangMember:
    """On the winding with stated taps, or else off neutral, or else with the highest voltage."""
    engine, buses, windings = feeder.engine, feeder.network.branches[device].buses, []
    for number in range(1, len(buses) + 1):
        unit = engine.winding(device, number)
        taps = unit.MinTap, unit.MaxTap, unit.NumTaps
        windings.append((taps != _DEFAULT_TAPS, unit.Tap != 1, unit.kV, -number, taps))
    stated, _, _, number, taps = max(windings)
    number = -number
    if buses.count(buses[number - 1]) > 1:  # the halves of a centre-tapped winding stay equal
        number = 1
    engine.select(device)
    stated |= any(map(engine.is_stated, ("mintap", "maxtap", "numtaps")))
    least, most, count = taps if stated else OFF_LOAD_TAPS
    tap, step = engine.winding(device, number).Tap, (most - least) / max(count, 1)
    name = f"tap of winding {number}"
    setting = AdjustableProperty(
        device, "tap", name, "pu", tap, step or 1.0, least, most, winding=number
    )
    text = (
        "The model states no taps, so two of 2.5 % each way are assumed. State the real ones with "
        "MinTap, MaxTap and NumTaps."
    )
    title = f"transformer {_between(feeder, device)}"
    return _GangMember(title, {"tap": setting}, 0, {} if stated else {"tap": text})


def tap_gangs(feeder: Feeder, transformers: Iterable[str]) -> list[Gang]:
    """The off-load taps of transformers with these full names, ganged between the same buses."""
    return _ganged(_off_load_tap(feeder, name) for name in transformers)


def apply_settings(feeder: Feeder, values: Iterable[tuple[AdjustableProperty, float]]) -> None:
    """Give a loaded feeder's devices these values. Those with a control stay where they are."""
    engine, tapped, changed = feeder.engine, [], False
    for setting, value in values:
        if setting.winding:
            unit = engine.winding(setting.device, setting.winding)
            if not math.isclose(unit.Tap, value):
                unit.Tap = value
                tapped.append(setting.device)
        else:
            engine.select(setting.device)
            if not math.isclose(engine.number(setting.key), value):
                engine.write(setting.key, repr(value))
                changed = True
    if changed or tapped:
        feeder.network.refresh(tapped)  # editing a control makes OpenDSS number its nodes anew
