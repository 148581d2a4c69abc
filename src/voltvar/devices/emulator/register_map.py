"""The SunSpec register map of the emulated inverter."""

import math
from collections.abc import Mapping, Sequence

from ..sunspec.registers import END_OF_MAP, MARKER, Model, RegisterPoint, layout

BASE_ADDRESS = 40000

# IEEE 1547-2018's default Volt/Var curve for category B: percent of nominal voltage and of vars.
VOLT_VAR_CURVE = ((92.0, 44.0), (98.0, 0.0), (102.0, 0.0), (108.0, -44.0))
VOLT_WATT_CURVE = ((106.0, 100.0), (110.0, 0.0))
WATT_VAR_CURVE = ((-100, 44), (-50, 0), (-20, 0), (20, 0), (50, 0), (100, -44))  # of power
# In volts: Australia A's voltages, with the fewest vars that AS/NZS 4777.2 allows.
_AS4777_VOLT_VAR = ((207, 30.0), (220, 0.0), (240, 0.0), (258, -30.0))
_AS4777_VOLT_WATT = ((253, 100.0), (260, 20.0))
RESPONSE_POINTS = {705: "RspTms", 706: "RspTms", 126: "RmpTms", 132: "RmpPt1Tms"}

_Values = dict[str, float | str]


class RegisterMap:
    """Models laid end to end. A point that was given no value reads as not implemented."""

    def __init__(self, contents: Mapping[int, _Values]) -> None:
        self.models: dict[int, Model] = {}
        # Points, as (model, name), that clients may not write although SunSpec would allow it.
        self.locked: set[tuple[int, str]] = set()
        self._starts: dict[int, tuple[Model, str, RegisterPoint]] = {}
        address = BASE_ADDRESS + len(MARKER)
        for model_id, values in contents.items():
            points = layout(model_id, int(values.get("NCrv", 0)), int(values.get("NPt", 0)))
            words = [word for point in points.values() for word in point.encode(None)]
            model = self.models[model_id] = Model(model_id, address, points, words)
            words[:2] = model_id, len(words) - 2
            for name in sorted(values, key=lambda name: points[name].kind != "sunssf"):
                self.set(model_id, name, values[name])
            for name, point in points.items():
                self._starts[address + point.offset] = model, name, point
                curve = ".".join(name.split(".")[:2])
                if name == "DA" or values.get(f"{curve}.ReadOnly"):
                    self.locked.add((model_id, name))
            address += len(words)

    def words(self) -> list[int]:
        """Return the whole map, from the marker to the end model."""
        words = [word for model in self.models.values() for word in model.words]
        return [*MARKER, *words, END_OF_MAP, 0]

    def get(self, model_id: int, name: str) -> float | None:
        """Return a point's value in its own unit, or None if it is not implemented."""
        return self.models[model_id].value(name) if model_id in self.models else None

    def set(self, model_id: int, name: str, value: float | str | None) -> None:
        """Set a point from inside the device; None makes it not implemented."""
        model = self.models[model_id]
        point = model.points[name]
        if value is not None and not isinstance(value, str):
            value = value / step if (step := model.step(name)) else None
        model.words[point.offset : point.offset + point.size] = point.encode(value)

    def write(self, address: int, words: list[int]) -> list[tuple[int, str]]:
        """Carry out a client's write, all of it or none, and return the points written.

        Raises LookupError unless it covers whole writable points, ValueError for a bad value.
        """
        changes = []
        while words:
            model, name, point = self._starts[address]
            part, words = words[: point.size], words[point.size :]
            refused = not point.writable or (model.id, name) in self.locked
            if refused or len(part) < point.size or model.raw(name) is None:
                raise LookupError(name)
            unknown_symbol = point.kind == "enum16" and part[0] not in point.symbols
            if unknown_symbol or part == point.encode(None):
                raise ValueError(name)
            changes.append((model, name, point, part))
            address += point.size
        for model, _, point, part in changes:
            model.words[point.offset : point.offset + point.size] = part
        return [(model.id, name) for model, name, _, _ in changes]


def build_map(
    *,
    kva: float,
    phases: int,
    nominal_v: float,
    voltage_pu: float,
    series: str,
    reversion: bool,
    floats: bool = False,
    meter_only: bool = False,
    stored_curves: int = 1,
    volt_var: bool = False,
    idle_limit: bool = False,
    kvar_inject: float | None = None,
    kvar_absorb: float | None = None,
    w_set_kw: float | None = None,
    grid_code: str = "ieee1547",
) -> RegisterMap:
    """Return an inverter's map at the start. `EmulatedInverter` explains the options."""
    line_v = nominal_v * (math.sqrt(3) if phases == 3 else 1)
    # An exponent of 0 would let a client that ignores scale factors pass.
    power_sf = math.ceil(math.log10(kva * 1e3 / 32000)) or 1
    v_sf = math.ceil(math.log10(line_v * max(voltage_pu, 1.5) / 65000))
    volts = nominal_v * voltage_pu
    if series == "700":
        models = _series_700(kva * 1e3, power_sf, line_v, v_sf, reversion)
        models[701] |= {"ACType": phases - 1, "LNV": volts}
        models[701] |= dict.fromkeys(("VL1", "VL2", "VL3")[:phases], volts)
    else:
        meter: _Values = {"W": 0, "VAr": 0, "St": 4, "Hz": 50, "Evt1": 0, "Evt2": 0}
        if not floats:
            meter |= {"W_SF": power_sf, "VAr_SF": power_sf, "V_SF": v_sf, "Hz_SF": -2}
        meter |= dict.fromkeys(("PhVphA", "PhVphB", "PhVphC")[:phases], volts)
        models = {
            (110 if floats else 100) + phases: meter,
            **_legacy(kva * 1e3, power_sf, nominal_v, v_sf, reversion),
        }
    var_key, watt_key = (705, 706) if series == "700" else (126, 132)
    var_curve: Sequence[tuple[float, float]] = VOLT_VAR_CURVE
    watt_curve, reference = list(VOLT_WATT_CURVE), 1
    if grid_code == "as4777":
        var_curve = [(100 * v / nominal_v, q) for v, q in _AS4777_VOLT_VAR]
        watt_curve = [(100 * v / nominal_v, p) for v, p in _AS4777_VOLT_WATT]
        reference = 0  # of its rated power
    models[var_key] = _curve_model(var_key, var_curve, reference, 5, stored_curves)
    if stored_curves > 1:
        models[watt_key] = _curve_model(watt_key, watt_curve, 0, 10, stored_curves)
        if series == "700":
            models[712] = _curve_model(712, WATT_VAR_CURVE, 1, 0, stored_curves)
    if meter_only:
        models = dict([next(iter(models.items()))])
    inject_var, absorb_var, set_w = (1e3 * (x or 0) for x in (kvar_inject, kvar_absorb, w_set_kw))
    presets = (
        (volt_var, 705, "Ena", 1),
        (volt_var, 126, "ModEna", 1),
        (idle_limit, 704, "WMaxLimPct", 0),
        (idle_limit, 704, "WMaxLimPctEna", 1),
        (idle_limit, 123, "WMaxLimPct", 0),
        (idle_limit, 123, "WMaxLim_Ena", 1),
        (kvar_inject is not None, 702, "VarMaxInj", inject_var),
        (kvar_inject is not None, 121, "VArMaxQ1", inject_var),
        (kvar_absorb is not None, 702, "VarMaxAbs", absorb_var),
        (kvar_absorb is not None, 121, "VArMaxQ4", -absorb_var),
        (w_set_kw is not None, 704, "WSetEna", 1),
        (w_set_kw is not None, 704, "WSet", set_w),
    )
    for wanted, key, name, value in presets:
        if wanted and key in models:
            models[key][name] = value
    common: _Values = {
        "Mn": "voltvar",
        "Md": f"emulated {kva:g} kVA inverter",
        "SN": f"emulated-{series}-{phases}-{kva:g}",
        "DA": 1,
    }
    return RegisterMap({1: common, **models})


def point_names(key: int, number: int) -> tuple[str, str]:
    """The names of one point's input and output, within a stored curve of model `key`."""
    if key == 712:
        return f"Pt.{number}.W", f"Pt.{number}.Var"
    output = {705: "Var", 126: "VAr"}.get(key, "W")
    if key < 700:
        return f"V{number}", f"{output}{number}"
    return f"Pt.{number}.V", f"Pt.{number}.{output}"


def _curve_model(
    key: int, points: Sequence[tuple[float, float]], reference: int, response_s: float, stored: int
) -> _Values:
    """A model whose `stored` curves are all alike. The first is read-only."""
    legacy = key < 700
    curve: _Values = {"ActPt": len(points), "DeptRef": reference + legacy}
    for number, point in enumerate(points, start=1):
        curve |= zip(point_names(key, number), point, strict=True)
    if key == 712:
        curve["Pri"] = 1
    elif stored > 1:  # or else it responds with the inverter's own lag
        curve[RESPONSE_POINTS[key]] = response_s
        curve |= {"Pri": 1, "VRef": 100, "VRefAutoEna": 0, "VRefAutoTms": 300} if key == 705 else {}
    state: _Values = (
        {"ModEna": 0, "ActCrv": 1} if legacy else {"Ena": 0, "AdptCrvReq": 0, "AdptCrvRslt": 1}
    )
    state |= {"W_SF" if key == 712 else "V_SF": -1} | (
        {"RspTms_SF": -1} if key in (705, 706) else {}
    )
    curves = {
        f"{'curve' if legacy else 'Crv'}.{slot}.{name}": value
        for slot in range(1, stored + 1)
        for name, value in (curve | {"ReadOnly": int(slot == 1)}).items()
    }
    return {"NCrv": stored, "NPt": len(points), "DeptRef_SF": -1, **state, **curves}


def _series_700(
    va: float, power_sf: int, line_v: float, v_sf: int, reversion: bool
) -> dict[int, _Values]:
    scales: _Values = {"W_SF": power_sf, "VA_SF": power_sf, "Var_SF": power_sf, "V_SF": v_sf}
    timers = {
        "WMaxLimPctRvrt": 100,
        **dict.fromkeys(("WMaxLimPctEnaRvrt", "WMaxLimPctRvrtTms", "WMaxLimPctRvrtRem"), 0),
        **dict.fromkeys(("VarSetPctRvrt", "VarSetEnaRvrt", "VarSetRvrtTms", "VarSetRvrtRem"), 0),
    }
    return {
        701: {**scales, "W": 0, "Var": 0, "St": 1, "InvSt": 3, "ConnSt": 1},
        702: {
            **scales,
            "VNomRtg": line_v,
            **dict.fromkeys(("WMaxRtg", "VAMaxRtg", "VarMaxInjRtg", "VarMaxAbsRtg"), va),
            **dict.fromkeys(("WMax", "VAMax", "VarMaxInj", "VarMaxAbs"), va),
        },
        703: {"ES": 1},
        704: {
            "WMaxLimPct": 100,
            "WSetMod": 1,
            "WSet_SF": power_sf,
            **dict.fromkeys(("WMaxLimPct_SF", "VarSetPct_SF"), -2),
            **dict.fromkeys(("WMaxLimPctEna", "VarSetEna", "WSetEna"), 0),
            **dict.fromkeys(("VarSetMod", "VarSetPct", "WSet"), 0),
            **(timers if reversion else {}),
        },
    }


def _legacy(
    va: float, power_sf: int, nominal_v: float, v_sf: int, reversion: bool
) -> dict[int, _Values]:
    return {
        120: {
            "DERTyp": 4,
            "VArRtgQ4": -va,
            **dict.fromkeys(("WRtg", "VARtg", "VArRtgQ1"), va),
            **dict.fromkeys(("WRtg_SF", "VARtg_SF", "VArRtg_SF"), power_sf),
        },
        121: {
            "VRef": nominal_v,
            "VRefOfs": 0,
            "VArMaxQ4": -va,
            **dict.fromkeys(("WMax", "VAMax", "VArMaxQ1"), va),
            **dict.fromkeys(("WMax_SF", "VAMax_SF", "VArMax_SF"), power_sf),
            **dict.fromkeys(("VRef_SF", "VRefOfs_SF"), v_sf),
        },
        123: {
            "Conn": 1,
            "WMaxLimPct": 100,
            "WMaxLimPct_SF": -1,
            "VArPct_SF": -2,
            **dict.fromkeys(("WMaxLim_Ena", "VArPct_Ena"), 0),
            **dict.fromkeys(("VArPct_Mod", "VArWMaxPct", "VArMaxPct"), 0),
            **({"WMaxLimPct_RvrtTms": 0, "VArPct_RvrtTms": 0} if reversion else {}),
        },
    }
