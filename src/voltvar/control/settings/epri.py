"""EPRI's common file format for DER settings, in both directions, as OpenDER reads it."""

import math
import re
from collections.abc import Collection, Mapping
from typing import TypeVar

from ...errors import suggest
from ...inputs.tables import parse_number
from ...notes import listed
from ..codes import PRESETS, TRIPS, TRIPS_IN_VOLTS, code_for
from ..config import InverterConfig
from ..curves import Curve
from .legal import about_reference, as_loaded, rounded_volt_watt, rounded_watt_var, without_cos_phi
from .parameters import (
    CURVE_NUMBERS,
    Q_NAMES,
    TRIP_NUMBERS,
    WATT_NUMBERS,
    WATT_VAR_NUMBERS,
    SettingChanges,
    curve_values,
    stated,
    trip_values,
)

_Meaning = TypeVar("_Meaning")
_Cells = dict[str, float | str | None]

DER_NAME = "MT_DER_NAME"
ON_OFF = {
    **dict.fromkeys(("enabled", "enable", "on", "true", "yes", "1"), True),
    **dict.fromkeys(("disabled", "disable", "off", "false", "no", "0"), False),
}
_PRESETS = {"cat_a": "ieee1547-a", "cat_b": "ieee1547-b"}
_CATEGORIES = {"cat_i": "ieee1547-i", "cat_ii": "ieee1547-ii", "cat_iii": "ieee1547-iii"}
_VAR_MODES = ("QV_MODE_ENABLE", "CONST_PF_MODE_ENABLE", "CONST_Q_MODE_ENABLE", "QP_MODE_ENABLE")
_SWITCHED = {
    "QV_MODE_ENABLE": (*CURVE_NUMBERS.values(), "QV_VREF"),
    "CONST_PF_MODE_ENABLE": ("CONST_PF",),
    "CONST_Q_MODE_ENABLE": ("CONST_Q",),
    "QP_MODE_ENABLE": tuple(WATT_VAR_NUMBERS.values()),
    "PV_MODE_ENABLE": tuple(WATT_NUMBERS.values()),
    "AP_LIMIT_ENABLE": ("AP_LIMIT",),
}
_LIMITS = {"p_max": "NP_P_MAX", "inject": "NP_Q_MAX_INJ", "absorb": "NP_Q_MAX_ABS"}
# OpenDER keeps these in a file of its own, and refuses them in a DER's. We write them as labels.
_AS_LABELS = ("NP_PRIO_OUTSIDE_MIN_Q_REQ", "CONST_PF_RT", "CONST_Q_RT", "QP_RT")
# Labels for what the format cannot say of a code other than IEEE 1547. Only we read them.
_PRESET, _PROTECTION = "MT_VOLTVAR_PRESET", "MT_VOLTVAR_PROTECTION"
MEAN_TRIP = "MT_VOLTVAR_10MIN_MEAN_TRIP_V"
_ASSUMED = {
    "response_assumed": "MT_VOLTVAR_RESPONSE_ASSUMED",
    "watt_response_assumed": "MT_VOLTVAR_PV_RESPONSE_ASSUMED",
}
_STANDARD_RESPONSE_S = 5.0  # of any way of setting vars but Volt/Var, where no time is given
# Functions that would change the power flow, and that the standard inverter here lacks.
_NOT_MODELLED = {
    "QV_VREF_AUTO_MODE": "a Vref that follows the voltage",
    "DVS_MODE_ENABLE": "dynamic voltage support",
}
_USED = {
    *CURVE_NUMBERS.values(),
    *WATT_NUMBERS.values(),
    *WATT_VAR_NUMBERS.values(),
    *TRIP_NUMBERS.values(),
    *_VAR_MODES,
    *_LIMITS.values(),
    *_NOT_MODELLED,
    "NP_VA_MAX",
    "NP_NORMAL_OP_CAT",
    "NP_ABNORMAL_OP_CAT",
    "NP_Q_CAPABILITY_LOW_P",
    "NP_PRIO_OUTSIDE_MIN_Q_REQ",
    "QV_VREF",
    "PV_MODE_ENABLE",
    "CONST_PF",
    "CONST_PF_EXCITATION",
    "CONST_PF_RT",
    "CONST_Q",
    "CONST_Q_RT",
    "QP_RT",
    "AP_LIMIT_ENABLE",
    "AP_LIMIT",
    "ES_PERMIT_SERVICE",
    "MC_ENABLE",
    "MC_LVRT_V1",
    "MC_HVRT_V1",
}
# Labels, frequency, storage, and the settings of functions that are refused when they are on.
_NO_EFFECT = re.compile(
    r"MT_\w+|COMMENT|MYPARAM|[OU]F[12]_TRIP_[FT]|ES_F_(LOW|HIGH)|QV_VREF_(TIME|MAX|MIN)|DVS_K"
    r"|PF_(MODE_ENABLE|DB[OU]F|K[OU]F|OLRT)|QP_CURVE_[PQ][123]_LOAD"
    r"|NP_(MANUFACTURER|MODEL|SERIAL_NUM|FW_VER|SUPPORTED_MODES|TYPE|PHASE|V_DC|AC_V_(NOM|MAX|MIN)"
    r"|(P_MAX_)?(OVER|UNDER)_PF|P_MAX_CHARGE|APPARENT_POWER_CHARGE_MAX|INTENTIONAL_ISLAND_CAT)"
)
# Details of a device that could move a result a little. They are named in a note.
_DETAILS = re.compile(
    r"ES_RANDOMIZED_DELAY(_ACTUAL)?|AP_RT|STATUS_INIT|MC_(RESP|RETURN)_T|P_Q_(INJ|ABS)_PU"
    r"|Q_MAX_(INJ|ABS)_PU|NP_(REACTIVE_SUSCEPTANCE|EFFICIENCY|V_MEAS_(UNBALANCE|DELAY)|P_MIN_PU"
    r"|(SET_EXE|MODE_TRANSITION|RT_RAMP_UP|REACT)_TIME|RESISTANCE|REACTANCE|INV_DELAY|CURRENT_PU"
    r"|CTE_RESP_T|Q_CAPABILITY_BY_P_CURVE)"
)


class ParameterError(ValueError):
    """A problem with one parameter, whose place the reader knows."""

    def __init__(self, parameter: str, text: str) -> None:
        super().__init__(text)
        self.parameter = parameter


def split_suffix(label: str) -> tuple[str, str]:
    """A parameter's name, and "AS" (applied), "SS" (specified) or ""."""
    found = re.fullmatch(r"(.*?)(?:[-–_ ]+(AS|SS))?", label.strip().upper(), re.DOTALL)
    return (found[1], found[2] or "") if found else (label, "")


def is_parameter(name: str) -> bool:
    return name in _USED or bool(_NO_EFFECT.fullmatch(name) or _DETAILS.fullmatch(name))


def unknown_parameter(name: str) -> str:
    cure = suggest(name, _USED) or " Remove it, or start its name with MT_ if it is a label."
    return f"{name!r} is not a parameter of EPRI's common format.{cure}"


def unused_details(cells: Mapping[str, str]) -> list[str]:
    """The parameters that describe something about the device that we do not model."""
    found = [name for name, cell in cells.items() if _DETAILS.fullmatch(name) and cell.strip("0.")]
    # Below its first point, our Watt/Var is flat, and does not head for the side of charging.
    first = {cells.get(f"QP_CURVE_Q1_{side}", "").strip("0.,") for side in ("GEN", "LOAD")}
    sloped = len(first) > 1 and ON_OFF.get(cells.get("QP_MODE_ENABLE", "on").lower())
    return found + ["QP_CURVE_Q1_LOAD"] * bool(sloped)


class _File:
    """One DER's parameters, by name."""

    def __init__(self, cells: Mapping[str, str], decimal: str) -> None:
        self.cells, self._decimal = cells, decimal

    def number(self, name: str, default: float | None = None) -> float:
        if name not in self.cells:
            if default is None:
                raise ParameterError(name, f"its function is enabled, so add {name}.")
            return default
        value = parse_number(self.cells[name], self._decimal)
        if value is None or not math.isfinite(value):
            raise ParameterError(name, f"{name} is {self.cells[name][:60]!r}. Enter a number.")
        return value

    def numbers(self, names: Mapping[str, str]) -> dict[str, float]:
        return {ours: self.number(name) for ours, name in names.items() if name in self.cells}

    def word(self, name: str, meanings: Mapping[str, _Meaning], choices: str) -> _Meaning | None:
        if name not in self.cells:
            return None
        if (word := self.cells[name].lower().replace(" ", "_")) not in meanings:
            raise ParameterError(name, f"{name} is {self.cells[name][:60]!r}. Use {choices}.")
        return meanings[word]

    def one_of(self, name: str, words: Collection[str]) -> str | None:
        return self.word(name, {w: w for w in words}, f"one of {listed(words, len(words))}")

    def on(self, name: str) -> bool | None:
        return self.word(name, ON_OFF, "ENABLED or DISABLED")


def epri_changes(cells: Mapping[str, str], decimal: str, whole: bool) -> SettingChanges:
    """One DER's parameters in our names.

    Parameters
    ----------
    cells
        The parameters that have a value, by their names without a suffix.
    decimal
        Their decimal mark.
    whole
        They are a whole file, in which a function without its switch is off. Otherwise they are a
        table's row, where a setting turns its function on, and the rest stay as they are.
    """
    implied = {
        switch: "DISABLED" if whole else "ENABLED"
        for switch, settings in _SWITCHED.items()
        if whole or not cells.keys().isdisjoint(settings)
    }
    labelled = {name: cells[f"MT_{name}"] for name in _AS_LABELS if f"MT_{name}" in cells}
    file = _File({**implied, **labelled, **cells}, decimal)
    for name, what in _NOT_MODELLED.items():
        if file.on(name):
            raise ParameterError(name, f"{what} is not modelled. Set {name} to DISABLED.")
    if file.on("ES_PERMIT_SERVICE") is False:
        text = "this DER may not run. Take it out of the study, or enable ES_PERMIT_SERVICE."
        raise ParameterError("ES_PERMIT_SERVICE", text)
    words = {
        "preset": file.word("NP_NORMAL_OP_CAT", _PRESETS, "CAT_A or CAT_B")
        or file.one_of(_PRESET, PRESETS),
        "category": file.word("NP_ABNORMAL_OP_CAT", _CATEGORIES, "CAT_I, CAT_II or CAT_III")
        or file.one_of(_PROTECTION, TRIPS),
        "priority": file.word(
            "NP_PRIO_OUTSIDE_MIN_Q_REQ", {"reactive": "var", "active": "watt"}, "REACTIVE or ACTIVE"
        ),
    }
    switches = {
        "fewer_vars_at_low_power": file.word(
            "NP_Q_CAPABILITY_LOW_P", {"reduced": True, "same": False}, "REDUCED or SAME"
        ),
        "volt_var": file.on("QV_MODE_ENABLE") or None,
        "watt_var": file.on("QP_MODE_ENABLE"),
        "volt_watt": file.on("PV_MODE_ENABLE"),
        **{ours: file.on(label) for ours, label in _ASSUMED.items()},
        "momentary_cessation": file.on("MC_ENABLE"),
    }
    numbers = file.numbers(TRIP_NUMBERS | {"mean_pu": MEAN_TRIP}) | _ratings(file) | _vars(file)
    if switches["volt_watt"]:
        numbers |= file.numbers(WATT_NUMBERS)
    if "MC_ENABLE" in file.cells:
        numbers["cease_low_pu"] = file.number("MC_LVRT_V1", 0.5)
        numbers["cease_high_pu"] = file.number("MC_HVRT_V1", 1.1)
    return SettingChanges(numbers, stated(words), stated(switches))


def _vars(file: _File) -> dict[str, float]:
    if file.cells.keys().isdisjoint(_VAR_MODES):
        return {}
    modes = [mode for mode in _VAR_MODES if file.on(mode)]
    if len(modes) > 1:
        raise ParameterError(modes[1], f"{listed(modes)} are enabled. Enable only one.")
    if modes == ["QV_MODE_ENABLE"]:
        return {"shift_pu": file.number("QV_VREF", 1.0) - 1} | file.numbers(CURVE_NUMBERS)
    if modes == ["QP_MODE_ENABLE"]:
        response_s = file.number("QP_RT", _STANDARD_RESPONSE_S)
        return {"response_s": response_s} | file.numbers(WATT_VAR_NUMBERS)
    if modes == ["CONST_PF_MODE_ENABLE"]:
        sign = file.word("CONST_PF_EXCITATION", {"inj": 1, "abs": -1}, "INJ or ABS")
        factor = file.number("CONST_PF")
        if factor < 0 or (sign is None and factor != 1):
            text = "give CONST_PF without a sign, and CONST_PF_EXCITATION as INJ or ABS."
            raise ParameterError("CONST_PF", text)
        response_s = file.number("CONST_PF_RT", _STANDARD_RESPONSE_S)
        return {"power_factor": -factor if sign == -1 else factor, "response_s": response_s}
    share = file.number("CONST_Q") if modes else 0.0
    response_s = file.number("CONST_Q_RT", _STANDARD_RESPONSE_S)
    return {**dict.fromkeys(Q_NAMES, share), "response_s": response_s}


def _ratings(file: _File) -> dict[str, float]:
    """The limits as shares of the file's own rating, since the study has its own kVA."""
    given, changes = file.numbers(_LIMITS), {}
    if given or "NP_VA_MAX" in file.cells:
        va = file.number("NP_VA_MAX", 0.0)
        if va <= 0:
            raise ParameterError("NP_VA_MAX", "give NP_VA_MAX, the rating in VA, above 0.")
        changes = {"kva": va / 1000} | {f"{name}_share": abs(x) / va for name, x in given.items()}
    if file.on("AP_LIMIT_ENABLE"):
        if not 0 <= (share := file.number("AP_LIMIT")) <= 1:
            raise ParameterError("AP_LIMIT", "AP_LIMIT is a share of NP_P_MAX, from 0 to 1.")
        changes["export_share"] = share
    return changes


def epri_rows(config: InverterConfig, nominal_v: float | None = None) -> list[tuple[str, str]]:
    """The PARAMETER and VALUE of each row of a DER's file.

    Parameters
    ----------
    config
        A DER on the standard inverter's law. The paper's protection is no grid code's, so trips are
        written only if it has a code's. Otherwise a device keeps its own.
    nominal_v
        Its nominal voltage in volts, between phases for a three-phase DER.
    """
    config = as_loaded(without_cos_phi(config)[0])
    curve = config.curve
    va = round(1000 * config.kva, 3)
    # A device compares its settings with these, so rounding must not leave them short.
    limits = {
        name: min(math.ceil(1e6 * most + 1e-3) / 1000, va) if most else 0.0
        for name, most in zip(_LIMITS.values(), config.limits(), strict=True)
    }
    nameplate = {
        "MT_FILE_INFO_TYPE": "AS",
        DER_NAME: config.name,
        "NP_VA_MAX": va,
        **limits,
        "NP_P_MAX_CHARGE": 0,
        "NP_APPARENT_POWER_CHARGE_MAX": 0,
        "NP_AC_V_NOM": nominal_v,
        **_code_labels(config),
        "MT_NP_PRIO_OUTSIDE_MIN_Q_REQ": "ACTIVE" if curve.priority == "watt" else None,
        "NP_Q_CAPABILITY_LOW_P": "REDUCED" if curve.fewer_vars_at_low_power else "SAME",
    }
    nameplate |= _response_labels(curve)
    settings = _var_settings(curve) | {"PV_MODE_ENABLE": curve.volt_watt is not None}
    if watt := curve.volt_watt:
        watt = rounded_volt_watt(watt, code_for(curve).ranges)
        values = *watt.v_pu, *watt.p_share, watt.response_s
        settings |= zip(WATT_NUMBERS.values(), values, strict=True)
    if config.trips:
        settings |= {TRIP_NUMBERS[ours]: x for ours, x in trip_values(config.trips).items()}
        low_pu, high_pu = config.trips.cease_pu or (None, None)
        settings |= {"MC_ENABLE": low_pu is not None, "MC_LVRT_V1": low_pu, "MC_HVRT_V1": high_pu}
    rows = nameplate | {f"{name}-AS": value for name, value in settings.items()}
    return [(name, _cell(value)) for name, value in stated(rows).items()]


def _code_labels(config: InverterConfig) -> _Cells:
    """IEEE 1547's categories, for those of the settings that are IEEE 1547's."""
    curve, trips, labels = config.curve, config.trips, _Cells()
    if in_volts := code_for(curve).in_volts:
        labels[_PRESET] = curve.preset
    else:
        labels["NP_NORMAL_OP_CAT"] = "CAT_A" if curve.preset == "ieee1547-a" else "CAT_B"
    if trips and trips.preset in TRIPS_IN_VOLTS:
        labels[_PROTECTION] = trips.preset
    elif trips or not in_volts:
        words = (word for word, name in _CATEGORIES.items() if trips and trips.preset == name)
        labels["NP_ABNORMAL_OP_CAT"] = next(words, "cat_iii").upper()
    return labels | {MEAN_TRIP: trips.mean_pu if trips else None}


def _response_labels(curve: Curve) -> _Cells:
    values = curve_values(curve)
    labels: _Cells = {label: values[ours] or None for ours, label in _ASSUMED.items()}
    names = {"power_factor": "CONST_PF_RT", "constant_vars": "CONST_Q_RT", "watt_var": "QP_RT"}
    return labels | ({f"MT_{names[curve.mode]}": curve.response_s} if curve.mode in names else {})


def _var_settings(curve: Curve) -> _Cells:
    mode, factor = curve.mode, curve.power_factor
    settings: _Cells = {
        "CONST_PF_MODE_ENABLE": factor is not None,
        "CONST_Q_MODE_ENABLE": mode == "constant_vars",
        "QP_MODE_ENABLE": mode == "watt_var",
        "QV_MODE_ENABLE": mode == "volt_var",
    }
    if factor is not None:
        settings |= {"CONST_PF": abs(factor), "CONST_PF_EXCITATION": "ABS" if factor < 0 else "INJ"}
    elif curve.watt_var:
        points = *rounded_watt_var(curve.watt_var).p_share, *curve.watt_var.q_share
        settings |= zip(WATT_VAR_NUMBERS.values(), points, strict=True)
        settings["QP_CURVE_Q1_LOAD"] = curve.watt_var.q_share[0]  # flat below the first point
    elif mode == "constant_vars":
        settings["CONST_Q"] = curve.q_share[0]
    elif mode == "volt_var":
        v_ref, v_pu = about_reference(curve.v_pu, code_for(curve).ranges)
        settings |= {"QV_VREF": v_ref, "QV_VREF_AUTO_MODE": False}
        points = *v_pu, *curve.q_share, curve.response_s
        settings |= zip(CURVE_NUMBERS.values(), points, strict=True)
    return settings


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "ENABLED" if value else "DISABLED"
    return f"{value + 0.0:.12g}" if isinstance(value, float) else str(value)
