"""The points behind the two remote setpoints, a power limit and vars, in each SunSpec series."""

from typing import NamedTuple


class Setpoint(NamedTuple):
    """Point names of one control function. Model 123 has no revert values: it just switches off."""

    value: str
    enable: str
    timer: str
    neutral_pct: float
    revert_value: str | None = None
    revert_enable: str | None = None
    remaining: str | None = None
    mode: tuple[str, int] | None = None
    # A setting that improves the response, and that a device is free to lack or refuse.
    preference: tuple[str, int] | None = None


# The active power limit, in percent of WMax, for each model that has one.
POWER_LIMITS = {
    704: Setpoint(
        "WMaxLimPct",
        "WMaxLimPctEna",
        "WMaxLimPctRvrtTms",
        neutral_pct=100.0,
        revert_value="WMaxLimPctRvrt",
        revert_enable="WMaxLimPctEnaRvrt",
        remaining="WMaxLimPctRvrtRem",
    ),
    123: Setpoint(
        "WMaxLimPct",
        "WMaxLim_Ena",
        "WMaxLimPct_RvrtTms",
        neutral_pct=100.0,
        preference=("WMaxLimPct_WinTms", 0),  # no random delay
    ),
}

# The var setpoint in percent of the var limit, and below in percent of WMax. Absolute vars are
# avoided: the number of that mode differs between revisions of model 704.
VARS_OF_VAR_MAX = {
    704: Setpoint(
        "VarSetPct",
        "VarSetEna",
        "VarSetRvrtTms",
        neutral_pct=0.0,
        revert_value="VarSetPctRvrt",
        revert_enable="VarSetEnaRvrt",
        remaining="VarSetRvrtRem",
        mode=("VarSetMod", 1),
        preference=("VarSetPri", 1),  # vars before watts
    ),
    123: Setpoint(
        "VArMaxPct",
        "VArPct_Ena",
        "VArPct_RvrtTms",
        neutral_pct=0.0,
        mode=("VArPct_Mod", 2),
        preference=("VArPct_WinTms", 0),
    ),
}
VARS_OF_W_MAX = {
    704: VARS_OF_VAR_MAX[704]._replace(mode=("VarSetMod", 0)),
    123: VARS_OF_VAR_MAX[123]._replace(value="VArWMaxPct", mode=("VArPct_Mod", 1)),
}

# The device's own modes, each as its model, its enable and its name.
POWER_SETPOINT = (704, "WSetEna", "active power setpoint")
_VOLT_VAR = ((705, "Ena", "Volt/Var"), (126, "ModEna", "Volt/Var"))
_VAR_MODES = (
    (712, "Ena", "Watt/Var"),
    (704, "PFWInjEna", "fixed power factor"),
    (704, "PFWAbsEna", "fixed power factor while absorbing"),
    (131, "ModEna", "Watt/power factor"),
    (123, "OutPFSet_Ena", "fixed power factor"),
)
# Those that would compete with a var setpoint, with a Volt/Var curve, and with a Watt/Var curve.
CONFLICTS_WITH_SETPOINTS = (*_VOLT_VAR, *_VAR_MODES)
CONFLICTS_WITH_CURVES = (
    *_VAR_MODES,
    (704, "VarSetEna", "fixed vars"),
    (123, "VArPct_Ena", "fixed vars"),
)
CONFLICTS_WITH_WATT_VAR = (*_VOLT_VAR, *(mode for mode in CONFLICTS_WITH_CURVES if mode[0] != 712))
