"""The settings of a standard inverter, as plain data."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..clock import DAY_S

PRIORITIES = ("var", "watt")
MAX_RESPONSE_S = 3600.0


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
    """

    v_pu: tuple[float, ...]
    p_share: tuple[float, ...]
    response_s: float = 10.0
    of_available: bool = False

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
        return VoltWatt((v1, v2), (p1, p2), self.response_s, self.of_available)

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

    def __post_init__(self) -> None:
        _as_floats(self, ("v_pu", "q_share"))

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
        if self.power_factor is not None and not 0.1 <= abs(self.power_factor) <= 1:
            yield (
                f"the power factor {self.power_factor:g} must be from 0.1 to 1, and negative to "
                "absorb vars."
            )
        if self.priority not in PRIORITIES:
            yield f"the priority is var or watt, not {self.priority!r}."
        yield from _response_problems("Volt/Var", self.response_s)
        if self.volt_watt:
            yield from self.volt_watt.problems()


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

    def __post_init__(self) -> None:
        _as_floats(self, ("ov2", "ov1", "uv1", "uv2", "enter_pu", "cease_pu"))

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


def _numbers(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:g}" for value in values)


def _unit_problems(what: str, v_pu: tuple[float, ...]) -> Iterator[str]:
    if not all(0 <= v <= 2 for v in v_pu):
        yield f"the {what} voltages {_numbers(v_pu)} must be in pu, such as 1.02, not volts or %."


def _response_problems(what: str, response_s: float) -> Iterator[str]:
    if not 0 <= response_s <= MAX_RESPONSE_S:
        yield f"the {what} response time must be from 0 to {MAX_RESPONSE_S:,.0f} s."
