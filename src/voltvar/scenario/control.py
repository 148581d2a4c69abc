"""The keys of the inverters' law, curve and protection."""

from typing import Annotated, Any, Literal

from pydantic import Field

from .section import Duration, FileName, Plugin, Positive, Section, Voltage

Response = Annotated[Duration, Field(le=3600)]
Two = Field(min_length=2, max_length=2)
Three = Field(min_length=3, max_length=3)
Four = Field(min_length=4, max_length=4)


class Control(Section):
    """The law that the inverters run, and the limits on its vars. See [Inverters](inverters.md)."""

    law: Plugin = "incremental"
    """`"incremental"` (the paper's law), `"band"`, `"curve"` (the standard inverter, set by
    `[curve]`), `"droop"` (the paper's static curve), `"none"`, or
    [your own](inverters.md#your-own-law). The DER table's `law` column overrides it."""
    options: dict[str, Any] = {}
    """A table of arguments for your own law."""
    balanced: bool | None = None
    """Whether a DER acts on the mean of its phase voltages, with equal phases, as real three-phase
    devices do. Otherwise each phase acts alone. Unset, only the law `"curve"` is balanced."""
    base_kva: Positive = 100.0
    """The power base of q in the gains, in kVA per phase. The case `lv42` sets 33.333."""
    q_limit: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The most vars either way, as a share of each DER's kVA."""
    ramp_per_s: Positive | None = None
    """The fastest change of vars, as a share of the kVA per second. Unset, there is no limit."""
    response_time: Duration = 0.0
    """The time in which the law `"droop"` goes 90 % of the way after a step in voltage."""
    noise_pu: Annotated[float, Field(ge=0, le=0.05)] = 0.0
    """The standard deviation of the error in the voltage that inverters sense, in pu."""
    delay: Annotated[Duration, Field(le=60)] = 0.0
    """The age of the voltage that inverters sense."""
    gains_grace: Duration = 600.0
    """How long gains stay in force past their end, before inverters fall back on the static
    curve."""


class CurveSettings(Section):
    """The settings of the [standard inverter](inverters.md#the-standard-inverter), which runs where
    the law is `"curve"`. Volt/Watt acts under every law.
    """

    preset: Literal[
        "ieee1547-a",
        "ieee1547-b",
        "hawaii-14h",
        "as4777-a",
        "as4777-b",
        "as4777-c",
        "as4777-nz",
        "vde4105",
        "feeder",
    ] = "ieee1547-b"
    """The [grid code](inverters.md#grid-codes) that gives what the other keys leave out, and whose
    ranges they should keep. `"feeder"` takes the model's own InvControls and power factors.
    `"as4777-nz"` is New Zealand's older profile."""
    judged_by: Literal["ansi", "en50160", "as61000", "nz"] | None = None
    """The [standard of supply voltage](inverters.md#codes-in-volts) that the report judges by.
    Under all but `"ansi"`, 1 pu is 230 V at low voltage. Unset, it is the one that goes with
    `preset`, or else with `protection.preset`."""
    settings: FileName = None
    """A table with [a row for each DER](inverters.md#settings-for-each-der), or a folder of files
    in EPRI's common format. What it gives overrides the other keys. Unset, all DERs are alike."""
    v_pu: Annotated[list[float], Four] | None = None
    """The four voltages of the Volt/Var curve, rising, in pu. Unset, they are the preset's."""
    q_share: Annotated[list[float], Four] | None = None
    """The vars at those voltages, as shares of the kVA. Injection is positive. Unset, they are the
    preset's."""
    response_time: Response | None = None
    """The time in which the vars go 90 % of the way after a step. Unset, it is the preset's.
    Under AS/NZS 4777.2 and VDE-AR-N 4105 it states your inverters' own. Without it, their curves
    must [be stable with no lag](inverters.md#curves-that-oscillate)."""
    power_factor: Annotated[float, Field(ge=-1, le=1)] | None = None
    """A constant power factor in place of Volt/Var. A negative one absorbs vars, and so lowers the
    voltage. Unset, the curve acts."""
    watt_var: bool | None = None
    """Whether [Watt/Var](inverters.md#vars-by-active-power) sets the vars, in place of Volt/Var.
    Unset, it does if one of its points is given."""
    watt_var_p_share: Annotated[list[float], Three] | None = None
    """Its three active powers, rising, as shares of the rated active power. Unset, they are 0.2,
    0.5 and 1."""
    watt_var_q_share: Annotated[list[float], Three] | None = None
    """The vars at those powers, as shares of the kVA. Injection is positive. Unset, they are 0, 0
    and -0.44, or -0.25 under `"ieee1547-a"`."""
    cos_phi: bool | None = None
    """Whether [cos φ(P)](inverters.md#vars-by-active-power) sets the vars, in place of Volt/Var.
    Unset, it does if one of its points is given."""
    cos_phi_p_share: Annotated[list[float], Three] | None = None
    """Its three active powers, rising, as shares of the rated active power. Unset, they are 0.2,
    0.5 and 1."""
    cos_phi_power_factor: Annotated[list[float], Three] | None = None
    """The power factors at those powers. A negative one absorbs vars. Unset, they are 1, 1 and
    -0.9, or -0.95 for a DER of up to 4.6 kVA under `"vde4105"`."""
    priority: Literal["var", "watt"] | None = None
    """Which keeps its value when vars and active power together pass the rating. Unset, it is
    `"var"`, or the model's own under the preset `"feeder"`."""
    fewer_vars_at_low_power: bool = False
    """Give only the vars that IEEE 1547 requires: none below 5 % of rated power, and all from
    20 %. Otherwise inverters give vars at night too."""
    volt_watt: bool | None = None
    """Whether Volt/Watt limits active power at high voltage. Unset, it does if one of its points is
    given."""
    volt_watt_v_pu: Annotated[list[float], Two] | None = None
    """The two voltages between which that limit falls, in pu. Unset, they are the preset's."""
    volt_watt_p_share: Annotated[list[float], Two] | None = None
    """The limit at those voltages, as shares of the rated active power. Unset, they are the
    preset's."""
    volt_watt_response_time: Response | None = None
    """The time in which that limit goes 90 % of the way after a step. Unset, it is the preset's."""


class Protection(Section):
    """When inverters disconnect and return. See [Protection](inverters.md#protection)."""

    enabled: bool = True
    """Whether inverters trip on voltage. A DER on a dead bus disconnects in any case."""
    preset: Literal["paper", "ieee1547-i", "ieee1547-ii", "ieee1547-iii", "as4777", "vde4105"] = (
        "paper"
    )
    """Whose rules apply. Only `"paper"` uses the next four keys."""
    instant_pu: Voltage = 1.06
    """A DER trips at once if a phase is above this voltage, in pu."""
    sustained_pu: Voltage = 1.05
    """A DER trips if a phase stays above this voltage, in pu, for `sustained_time`."""
    sustained_time: Duration = 600.0
    """How long a phase may stay above `sustained_pu`."""
    reconnect_time: Duration = 60.0
    """A DER reconnects after this long without a phase above `sustained_pu`."""
    start_delay: Duration = 2.0
    """The protection is armed this long after the run starts."""
