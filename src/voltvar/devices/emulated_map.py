"""The SunSpec register map of the emulated inverter."""

import math
from collections.abc import Mapping

from .registers import END_OF_MAP, MARKER, Model, Point, layout

BASE_ADDRESS = 40000

# IEEE 1547-2018's default Volt/Var curve for category B: percent of nominal voltage and of vars.
VOLT_VAR_CURVE = ((92.0, 44.0), (98.0, 0.0), (102.0, 0.0), (108.0, -44.0))

_Values = dict[str, float | str]
_REPEATS = {705: {"Crv": 1, "Pt": len(VOLT_VAR_CURVE)}, 126: {"curve": 1}}


class RegisterMap:
    """Models laid end to end. A point that was given no value reads as not implemented."""

    def __init__(self, contents: Mapping[int, _Values]) -> None:
        self.models: dict[int, Model] = {}
        # Points, as (model, name), that clients may not write although SunSpec would allow it.
        self.locked: set[tuple[int, str]] = set()
        self._starts: dict[int, tuple[Model, str, Point]] = {}
        address = BASE_ADDRESS + len(MARKER)
        for model_id, values in contents.items():
            points = layout(model_id, **_REPEATS.get(model_id, {}))
            words = [word for point in points.values() for word in point.encode(None)]
            model = self.models[model_id] = Model(model_id, address, points, words)
            words[:2] = model_id, len(words) - 2
            for name in sorted(values, key=lambda name: points[name].kind != "sunssf"):
                self.set(model_id, name, values[name])
            for name, point in points.items():
                self._starts[address + point.offset] = model, name, point
                if "." in name or name in ("DA", "AdptCrvReq", "ActCrv"):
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
        return self.models[model_id].value(name)

    def set(self, model_id: int, name: str, value: float | str | None) -> None:
        """Set a point from inside the device; None makes it not implemented."""
        model = self.models[model_id]
        point = model.points[name]
        raw: int | str | None = None
        if isinstance(value, str):
            raw = value
        elif value is not None and (step := model.step(name)) is not None:
            raw = round(value / step)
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
    *, kva: float, phases: int, nominal_v: float, voltage_pu: float, series: str, reversion: bool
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
        meter: _Values = {"W": 0, "VAr": 0, "St": 4, "Hz": 50, "Hz_SF": -2, "Evt1": 0, "Evt2": 0}
        meter |= {"W_SF": power_sf, "VAr_SF": power_sf, "V_SF": v_sf}
        meter |= dict.fromkeys(("PhVphA", "PhVphB", "PhVphC")[:phases], nominal_v * voltage_pu)
        models = {100 + phases: meter, **_legacy(kva * 1e3, power_sf, nominal_v, v_sf, reversion)}
    return RegisterMap({1: common, **models})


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
    volt_var: _Values = {"Ena": 0, "AdptCrvReq": 0, "AdptCrvRslt": 1, "NCrv": 1, "NPt": 4}
    volt_var |= {"V_SF": -1, "DeptRef_SF": -1, "RspTms_SF": -1}
    volt_var |= {"Crv.1.ActPt": 4, "Crv.1.DeptRef": 1, "Crv.1.ReadOnly": 1}
    for number, (v_pct, q_pct) in enumerate(VOLT_VAR_CURVE, start=1):
        volt_var |= {f"Crv.1.Pt.{number}.V": v_pct, f"Crv.1.Pt.{number}.Var": q_pct}
    return {
        701: {**scales, "W": 0, "Var": 0, "St": 1, "InvSt": 3, "ConnSt": 1},
        702: capacity,
        703: {"ES": 1},
        704: controls,
        705: volt_var,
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
    volt_var: _Values = {"ModEna": 0, "ActCrv": 1, "NCrv": 1, "NPt": 4}
    volt_var |= {"V_SF": -1, "DeptRef_SF": -1}
    volt_var |= {"curve.1.ActPt": 4, "curve.1.DeptRef": 2, "curve.1.ReadOnly": 1}
    for number, (v_pct, q_pct) in enumerate(VOLT_VAR_CURVE, start=1):
        volt_var |= {f"curve.1.V{number}": v_pct, f"curve.1.VAr{number}": q_pct}
    return {120: ratings, 121: settings, 123: controls, 126: volt_var}
