"""The settings of a standard inverter, as plain data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from ..clock import DAY_S

PRIORITIES = ("var", "watt")
MAX_RESPONSE_S = 3600.0
VarMode = Literal["unity", "volt_var", "constant_vars", "power_factor", "watt_var", "cos_phi"]


@dataclass(frozen=True)
class VoltWatt:
    """A limit on active power that falls from the first point to the second.

    Attributes
    ----------
    v_pu
        The two voltages, rising.
    p_share
        The limit at each, as a share of the DER's rated active power.
    response_s
        The time to go 90 % of the way after a step in voltage.
    of_available
        The shares are of the available power instead, as OpenDSS can have them.
    response_assumed
        As for `Curve`.
    """

    v_pu: tuple[float, ...]
    p_share: tuple[float, ...]
    response_s: float = 10.0
    of_available: bool = False
    response_assumed: bool = False

    def __post_init__(self) -> None:
        _as_floats(self, ("v_pu", "p_share"))

    def scaled(self, factor: float) -> "VoltWatt | None":
        """The same line with its shares multiplied, cut to 0 to 1. None if it never limits."""
        (v1, v2), (p1, p2) = self.v_pu, (share * factor for share in self.p_share)
        if p2 >= 1:
            return None
        if p1 > 1:
            v1, p1 = v1 + (v2 - v1) * (p1 - 1) / (p1 - p2), 1.0
        if p2 < 0 < p1:
            v2, p2 = v1 + (v2 - v1) * p1 / (p1 - p2), 0.0
        return replace(self, v_pu=(v1, v2), p_share=(p1, p2))

    def problems(self) -> Iterator[str]:
        """Why no inverter could follow it."""
        v, p = self.v_pu, self.p_share
        if len(v) != 2 or len(p) != 2:
            yield "Volt/Watt takes two voltages and two shares of power."
            return
        yield from _unit_problems("Volt/Watt", v)
        if not v[0] < v[1]:
            yield f"the Volt/Watt voltages {_numbers(v)} are out of order. Put the lower first."
        if not 0 <= p[1] <= p[0] <= 1:
            yield (
                f"the Volt/Watt powers {_numbers(p)} must be shares of the rating from 0 to 1 "
                "(0.2 for 20 %), the larger first."
            )
        yield from _response_problems("Volt/Watt", self.response_s)


@dataclass(frozen=True)
class WattVar:
    """Vars that follow the active power, flat beyond the ends (IEEE 1547-2018, 5.3.4).

    Attributes
    ----------
    p_share
        Three active powers, rising, as shares of the DER's rated active power.
    q_share
        The vars at each, as a share of its kVA. Injection is positive.
    """

    p_share: tuple[float, ...]
    q_share: tuple[float, ...]

    def __post_init__(self) -> None:
        _as_floats(self, ("p_share", "q_share"))

    def problems(self) -> Iterator[str]:
        """Why no inverter could follow it."""
        yield from _power_problems("Watt/Var", self.p_share, self.q_share)
        if not all(-1 <= share <= 1 for share in self.q_share):
            yield (
                f"the Watt/Var vars {_numbers(self.q_share)} must be shares of the kVA, such as "
                "-0.44 to absorb 44 %."
            )


@dataclass(frozen=True)
class CosPhi:
    """A power factor that follows the active power, flat beyond the ends: cos φ(P).

    Attributes
    ----------
    p_share
        Three active powers, rising, as shares of the DER's rated active power.
    power_factor
        At each. A negative one absorbs vars. From one sign to the other, it passes through 1.
    """

    p_share: tuple[float, ...]
    power_factor: tuple[float, ...]

    def __post_init__(self) -> None:
        _as_floats(self, ("p_share", "power_factor"))

    @property
    def off_unity(self) -> tuple[float, ...]:
        """How far each power factor is below 1, with its sign. This is linear between points."""
        return tuple(math.copysign(1 - abs(factor), factor) for factor in self.power_factor)

    def problems(self) -> Iterator[str]:
        """Why no inverter could follow it."""
        yield from _power_problems("cos phi(P)", self.p_share, self.power_factor)
        for factor in self.power_factor:
            yield from _factor_problems(factor)


@dataclass(frozen=True)
class Curve:
    """What an inverter of IEEE 1547's kind is set to. As it stands, it is at unity power factor.

    Attributes
    ----------
    v_pu
        The four voltages of the Volt/Var curve, rising. The curve is flat beyond its ends.
    q_share
        The vars at each, as a share of the DER's kVA. Injection is positive.
    response_s
        The time to go 90 % of the way after a step.
    volt_watt
        The limit on active power, if any.
    power_factor
        A constant power factor that replaces the curve. Negative absorbs vars.
    priority
        "var" or "watt": which keeps its value when the two pass the rating.
    preset
        The grid code whose ranges it should keep, or "".
    fewer_vars_at_low_power
        The var limits shrink below 20 % of rated power, to none below 5 %, which is the least that
        IEEE 1547 asks of an inverter.
    of_spare_vars
        The shares are of sqrt(kVA^2 - P^2) instead, as OpenDSS can have them.
    power_factor_gives_way
        At the rating, only active power is cut, as OpenDSS does by default. Otherwise, with var
        priority, both are cut and the power factor holds.
    watt_var, cos_phi
        Vars that follow the active power, in place of the curve, whose `q_share` is then zero.
    response_assumed
        The code does not let the response time be set, or we do not know it, and the user has not
        stated it. Runs take `response_s`, but a real inverter may answer at once.
    nominal_pu
        The inverter's own nominal voltage. All voltages here are in pu of its bus's base, and
        files have them in pu of this. It is not 1 where a code in volts meets another base.
    """

    v_pu: tuple[float, ...] = (0.9, 1.0, 1.0, 1.1)
    q_share: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    response_s: float = 0.0
    volt_watt: VoltWatt | None = None
    power_factor: float | None = None
    priority: str = "var"
    preset: str = ""
    fewer_vars_at_low_power: bool = False
    of_spare_vars: bool = False
    power_factor_gives_way: bool = False
    watt_var: WattVar | None = None
    cos_phi: CosPhi | None = None
    response_assumed: bool = False
    nominal_pu: float = 1.0

    def __post_init__(self) -> None:
        _as_floats(self, ("v_pu", "q_share"))

    @property
    def mode(self) -> VarMode:
        """What sets its vars."""
        if self.power_factor is not None:
            return "power_factor"
        if self.watt_var or self.cos_phi:
            return "watt_var" if self.watt_var else "cos_phi"
        if len(set(self.q_share)) > 1:
            return "volt_var"
        return "constant_vars" if self.q_share[0] else "unity"

    def times(self, scale: float) -> "Curve":
        """The same with every voltage, Volt/Watt's too, multiplied."""
        watt = self.volt_watt
        watt = watt and replace(watt, v_pu=_times(watt.v_pu, scale))
        return replace(self, v_pu=_times(self.v_pu, scale), volt_watt=watt)

    def on_nominal(self, nominal_pu: float = 1.0) -> "Curve":
        """The same settings in an inverter of another nominal voltage. By default, as in a file."""
        if nominal_pu == self.nominal_pu:
            return self
        return replace(self.times(nominal_pu / self.nominal_pu), nominal_pu=nominal_pu)

    def at_fastest(self) -> "Curve":
        """The same with no lag wherever the response time is only assumed."""
        watt = self.volt_watt
        if watt and watt.response_assumed:
            watt = replace(watt, response_s=0.0)
        response_s = 0.0 if self.response_assumed else self.response_s
        return replace(self, response_s=response_s, volt_watt=watt)

    @property
    def slopes(self) -> tuple[float, ...]:
        """Of the three segments, in shares of the kVA for each pu."""
        v, q = self.v_pu, self.q_share
        return tuple(
            (q[i + 1] - q[i]) / (v[i + 1] - v[i]) if v[i + 1] > v[i] else 0.0 for i in range(3)
        )

    def problems(self) -> Iterator[str]:
        """Why no inverter could follow it. `codes.range_problems` judges it by a grid code."""
        v, q = self.v_pu, self.q_share
        if len(v) != 4 or len(q) != 4:
            yield "a Volt/Var curve takes four voltages and four shares of the kVA."
            return
        yield from _unit_problems("Volt/Var", v)
        if not v[0] < v[1] <= v[2] < v[3]:
            yield f"the voltages {_numbers(v)} are out of order. They need V1 < V2 <= V3 < V4."
        elif v[1] == v[2] and q[1] != q[2]:
            yield "V2 equals V3, so Q2 must equal Q3."
        if not all(-1 <= share <= 1 for share in q):
            yield f"the vars {_numbers(q)} must be shares of the kVA, such as 0.44 for 44 %."
        elif not q[0] >= q[1] >= q[2] >= q[3]:
            yield (
                f"the vars {_numbers(q)} are out of order: they must not rise with the voltage. "
                "Injection is positive, as in 0.44, 0, 0, -0.44."
            )
        if self.power_factor is not None:
            yield from _factor_problems(self.power_factor)
        if sum(x is not None for x in (self.power_factor, self.watt_var, self.cos_phi)) > 1:
            yield "a power factor, Watt/Var and cos phi(P) each set the vars. Keep one of them."
        if self.priority not in PRIORITIES:
            yield f"the priority is var or watt, not {self.priority!r}."
        yield from _response_problems("Volt/Var", self.response_s)
        for function in (self.volt_watt, self.watt_var, self.cos_phi):
            yield from function.problems() if function else ()


@dataclass(frozen=True)
class Trips:
    """A grid code's protection. Each pair is a voltage in pu, and the seconds that it may last.

    Attributes
    ----------
    ov2, ov1
        Trips on the highest phase.
    uv1, uv2
        Trips on the lowest phase.
    enter_pu
        The range in which all phases must be, for `enter_delay_s`, to enter service.
    enter_ramp_s
        The time in which the limit on active power then rises to the rating.
    mean_pu
        Trips on the highest phase's mean over ten minutes.
    cease_pu
        The range outside which the DER gives nothing, until it trips or is back in it.
    preset
        The protection that these began as, or "".
    """

    ov2: tuple[float, ...]
    ov1: tuple[float, ...]
    uv1: tuple[float, ...]
    uv2: tuple[float, ...]
    enter_pu: tuple[float, ...]
    enter_delay_s: float
    enter_ramp_s: float
    mean_pu: float | None = None
    cease_pu: tuple[float, ...] | None = None
    preset: str = ""

    def __post_init__(self) -> None:
        _as_floats(self, ("ov2", "ov1", "uv1", "uv2", "enter_pu", "cease_pu"))

    def times(self, scale: float) -> "Trips":
        """The same with every voltage multiplied."""

        def stage(pair: tuple[float, ...]) -> tuple[float, ...]:
            return *_times(pair[:1], scale), pair[1]

        return replace(
            self,
            ov2=stage(self.ov2),
            ov1=stage(self.ov1),
            uv1=stage(self.uv1),
            uv2=stage(self.uv2),
            enter_pu=_times(self.enter_pu, scale),
            mean_pu=self.mean_pu and _times((self.mean_pu,), scale)[0],
            cease_pu=self.cease_pu and _times(self.cease_pu, scale),
        )

    def problems(self) -> Iterator[str]:
        """Why no inverter could follow it."""
        (low, high), stages = self.enter_pu, (self.uv2, self.uv1, self.ov1, self.ov2)
        levels = [stage[0] for stage in stages]
        if not (0 <= max(levels[:2]) <= low < high <= min(levels[2:]) and max(levels) <= 2):
            yield (
                f"the trips at {_numbers(tuple(levels))} (UV2, UV1, OV1, OV2) must be in pu, and "
                f"lie around the range for entering service, {low:g} to {high:g}."
            )
        times = [self.enter_delay_s, self.enter_ramp_s, *(stage[1] for stage in stages)]
        if not all(0 <= time_s <= DAY_S for time_s in times):
            yield "the times of trips and of entering service must be from 0 to 86,400 s."


def _as_floats(settings: object, names: tuple[str, ...]) -> None:
    """Lists and arrays become tuples, so that settings compare, hash and go into JSON."""
    for name in names:
        if (values := getattr(settings, name)) is not None:
            object.__setattr__(settings, name, tuple(map(float, values)))


def _times(v_pu: tuple[float, ...], scale: float) -> tuple[float, ...]:
    return tuple(round(v * scale, 12) for v in v_pu)


def _numbers(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:g}" for value in values)


def _unit_problems(what: str, v_pu: tuple[float, ...]) -> Iterator[str]:
    if not all(0 <= v <= 2 for v in v_pu):
        yield f"the {what} voltages {_numbers(v_pu)} must be in pu, such as 1.02, not volts or %."


def _factor_problems(factor: float) -> Iterator[str]:
    if not 0.1 <= abs(factor) <= 1:
        yield f"the power factor {factor:g} must be from 0.1 to 1, and negative to absorb vars."


def _power_problems(what: str, p: tuple[float, ...], values: tuple[float, ...]) -> Iterator[str]:
    if len(p) != 3 or len(values) != 3:
        yield f"{what} takes three points."
    elif not 0 <= p[0] < p[1] < p[2] <= 2:
        yield (
            f"the {what} powers {_numbers(p)} must rise, and be shares of the rated power, such "
            "as 0.2, 0.5, 1."
        )


def _response_problems(what: str, response_s: float) -> Iterator[str]:
    if not 0 <= response_s <= MAX_RESPONSE_S:
        yield f"the {what} response time must be from 0 to {MAX_RESPONSE_S:,.0f} s."
