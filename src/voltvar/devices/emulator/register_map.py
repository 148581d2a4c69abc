"""The SunSpec register map of the emulated inverter."""

import math
from collections.abc import Mapping

from ..sunspec.registers import END_OF_MAP, MARKER, Model, RegisterPoint, layout

BASE_ADDRESS = 40000

# IEEE 1547-2018's default Volt/Var curve for category B: percent of nominal voltage and of vars.
VOLT_VAR_CURVE = ((92.0, 44.0), (98.0, 0.0), (102.0, 0.0), (108.0, -44.0))
VOLT_WATT_CURVE = ((106.0, 100.0), (110.0, 0.0))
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
            curves, per_curve = int(values.get("NCrv", 0)), int(values.get("NPt", 0))
            points = layout(model_id, Crv=curves, curve=curves, Pt=per_curve)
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
        words = list(MARKER)
        for model in self.models.values():
            words += model.words
        return [*words, END_OF_MAP, 0]

    def get(self, model_id: int, name: str) -> float | None:
        """Return a point's value in its own unit, or None if it is not implemented."""
        return self.models[model_id].value(name) if model_id in self.models else None

    def set(self, model_id: int, name: str, value: float | str | None) -> None:
        """Set a point from inside the device; None makes it not implemented."""
        model = self.models[model_id]
        point = model.points[name]
        raw: float | str | None = None
        if isinstance(value, str):
            raw = value
        elif value is not None and (step := model.step(name)) is not None:
            raw = value / step
        model.words[point.offset : point.offset + point.size] = point.encode(raw)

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
) -> RegisterMap:
    """Return the map of an inverter that can give its full kVA as watts or as vars."""
    common: _Values = {
        "Mn": "voltvar",
        "Md": f"emulated {kva:g} kVA inverter",
        "SN": f"emulated-{series}-{phases}-{kva:g}",
        "DA": 1,
    }
    line_v = nominal_v * (math.sqrt(3) if phases == 3 else 1)
    # An exponent of 0 would let a client that ignores scale factors pass.
    power_sf = math.ceil(math.log10(kva * 1e3 / 32000)) or 1
    v_sf = math.ceil(math.log10(line_v * max(voltage_pu, 1.5) / 65000))
    if series == "700":
        models = _series_700(kva * 1e3, power_sf, line_v, v_sf, reversion)
        models[701] |= {"ACType": phases - 1, "LNV": nominal_v * voltage_pu}
        models[701] |= dict.fromkeys(("VL1", "VL2", "VL3")[:phases], nominal_v * voltage_pu)
    else:
        meter: _Values = {"W": 0, "VAr": 0, "St": 4, "Hz": 50, "Evt1": 0, "Evt2": 0}
        if not floats:
            meter |= {"W_SF": power_sf, "VAr_SF": power_sf, "V_SF": v_sf, "Hz_SF": -2}
        meter |= dict.fromkeys(("PhVphA", "PhVphB", "PhVphC")[:phases], nominal_v * voltage_pu)
        models = {(110 if floats else 100) + phases: meter}
        models |= _legacy(kva * 1e3, power_sf, nominal_v, v_sf, reversion)
    models |= _curve_models(series == "legacy", stored_curves)
    if meter_only:
        models = dict([next(iter(models.items()))])
    return RegisterMap({1: common, **models})


def _curve_models(legacy: bool, stored: int) -> dict[int, _Values]:
    """Volt/Var and, where curves can be written, Volt/Watt. The first curve is read-only."""
    models: dict[int, _Values] = {}
    kinds = (
        (126 if legacy else 705, VOLT_VAR_CURVE, "VAr" if legacy else "Var", 1, 5),
        (132 if legacy else 706, VOLT_WATT_CURVE, "W", 0, 10),
    )
    for key, curve, quantity, reference, response_s in kinds[: 1 + (stored > 1)]:
        values: _Values = {"NCrv": stored, "NPt": len(curve), "V_SF": -1, "DeptRef_SF": -1}
        if legacy:
            values |= {"ModEna": 0, "ActCrv": 1}
        else:
            values |= {"Ena": 0, "AdptCrvReq": 0, "AdptCrvRslt": 1, "RspTms_SF": -1}
        for slot in range(1, stored + 1):
            own: _Values = {"ActPt": len(curve), "DeptRef": reference + legacy}
            own["ReadOnly"] = int(slot == 1)
            if stored > 1:  # else it answers with the plant's own lag
                own[RESPONSE_POINTS[key]] = response_s
                own |= {"Pri": 1, "VRef": 100, "VRefAutoEna": 0} if key == 705 else {}
            for n, pair in enumerate(curve, start=1):
                names = (
                    (f"V{n}", f"{quantity}{n}") if legacy else (f"Pt.{n}.V", f"Pt.{n}.{quantity}")
                )
                own |= zip(names, pair, strict=True)
            values |= {f"{'curve' if legacy else 'Crv'}.{slot}.{n}": v for n, v in own.items()}
        models[key] = values
    return models


def _series_700(
    va: float, power_sf: int, line_v: float, v_sf: int, reversion: bool
) -> dict[int, _Values]:
    scales: _Values = {"W_SF": power_sf, "VA_SF": power_sf, "Var_SF": power_sf, "V_SF": v_sf}
    capacity: _Values = {**scales, "VNomRtg": line_v}
    for name in ("WMax", "VAMax", "VarMaxInj", "VarMaxAbs"):
        capacity |= {name: va, f"{name}Rtg": va}
    controls: _Values = {"WMaxLimPct_SF": -2, "WMaxLimPctEna": 0, "WMaxLimPct": 100}
    controls |= {"VarSetPct_SF": -2, "VarSetEna": 0, "VarSetMod": 0, "VarSetPct": 0}
    if reversion:
        controls |= {"WMaxLimPctRvrt": 100, "VarSetPctRvrt": 0}
        for function in ("WMaxLimPct", "VarSet"):
            controls |= {function + suffix: 0 for suffix in ("EnaRvrt", "RvrtTms", "RvrtRem")}
    controls |= {"WSetEna": 0, "WSetMod": 1, "WSet": 0, "WSet_SF": power_sf}
    return {
        701: {**scales, "W": 0, "Var": 0, "St": 1, "InvSt": 3, "ConnSt": 1},
        702: capacity,
        703: {"ES": 1},
        704: controls,
    }


def _legacy(
    va: float, power_sf: int, nominal_v: float, v_sf: int, reversion: bool
) -> dict[int, _Values]:
    ratings: _Values = {"DERTyp": 4, "WRtg": va, "VARtg": va, "VArRtgQ1": va, "VArRtgQ4": -va}
    ratings |= dict.fromkeys(("WRtg_SF", "VARtg_SF", "VArRtg_SF"), power_sf)
    settings: _Values = {"WMax": va, "VAMax": va, "VArMaxQ1": va, "VArMaxQ4": -va}
    settings |= dict.fromkeys(("WMax_SF", "VAMax_SF", "VArMax_SF"), power_sf)
    settings |= {"VRef": nominal_v, "VRef_SF": v_sf, "VRefOfs": 0, "VRefOfs_SF": v_sf}
    controls: _Values = {"Conn": 1, "WMaxLimPct_SF": -1, "WMaxLimPct": 100, "WMaxLim_Ena": 0}
    controls |= {"VArPct_SF": -2, "VArWMaxPct": 0, "VArMaxPct": 0, "VArPct_Mod": 0, "VArPct_Ena": 0}
    if reversion:
        controls |= {"WMaxLimPct_RvrtTms": 0, "VArPct_RvrtTms": 0}
    return {120: ratings, 121: settings, 123: controls}
