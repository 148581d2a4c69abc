"""A study's settings as a real inverter takes them: within its nameplate, and around a Vref.

Every export, the device bridge and the sign-off sheet go through here.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

from ..codes import WATT_VAR_P2, WATT_VAR_WIDTH, Ranges, code_for, reference_pu
from ..config import InverterConfig
from ..curves import CosPhi, Curve, VoltWatt, WattVar

FINEST_PU = 1e-7  # the resolution of a file
_ON_EDGE_PU = 2e-6  # a setting this little outside its range is meant to be on the edge
_POWERS = [i / 100 for i in range(101)]  # at which two curves by active power are compared


def _on_line(x: float, xs: tuple[float, ...], ys: tuple[float, ...]) -> float:
    for (x0, y0), (x1, y1) in pairwise(zip(xs, ys, strict=True)):
        if x < x1:
            return y0 + max(x - x0, 0.0) / (x1 - x0) * (y1 - y0)
    return ys[-1]


def _tangent(off_unity: float) -> float:
    return math.copysign(math.tan(math.acos(1 - abs(off_unity))), off_unity)


def _cos_phi_share(cos_phi: CosPhi, p_share: float, rated_share: float) -> float:
    """The vars of cos φ(P) as a share of the kVA, of which the rated power is `rated_share`."""
    return p_share * rated_share * _tangent(_on_line(p_share, cos_phi.p_share, cos_phi.off_unity))


def asked_shares(config: InverterConfig) -> tuple[float, float]:
    """The most that a DER's settings ask it to inject and to absorb, as shares of its kVA."""
    curve, rated_share = config.curve, config.limits()[0] / config.kva
    shares: list[float] = list(curve.watt_var.q_share if curve.watt_var else curve.q_share)
    if curve.power_factor is not None or curve.cos_phi:
        # Where the rating cuts both powers, the vars are the sine of the angle.
        factor = curve.power_factor or 1.0
        cos_phi = curve.cos_phi or CosPhi((0.0, 0.5, 1.0), (factor,) * 3)
        powers = _POWERS if curve.cos_phi else [1.0]
        wanted = [(p * rated_share, _cos_phi_share(cos_phi, p, rated_share)) for p in powers]
        shares = [q / max(math.hypot(p, q), 1.0) for p, q in wanted]
    return max(*shares, 0.0), -min(*shares, 0.0)


def within_vars(curve: Curve, inject_share: float, absorb_share: float) -> Curve:
    """A curve that asks for no more vars than these shares of the kVA.

    An end that passes a limit moves in along its slope, so the DER acts as before. If that would
    make the slope narrower than its code allows, it stays at the least width, and so is gentler.
    """
    if curve.power_factor is not None or curve.of_spare_vars:
        return curve
    if watt_var := curve.watt_var:
        limits, least = (inject_share, absorb_share), WATT_VAR_WIDTH * bool(curve.preset)
        return replace(
            curve, watt_var=WattVar(*_cut(watt_var.p_share, watt_var.q_share, limits, least))
        )
    least_pu = code_for(curve).ranges.min_width * curve.nominal_pu if curve.preset else 0.0
    v_pu, q_share = _cut(curve.v_pu, curve.q_share, (inject_share, absorb_share), least_pu)
    return replace(curve, v_pu=v_pu, q_share=q_share)


def _cut(
    xs: tuple[float, ...], shares: tuple[float, ...], limits: tuple[float, float], least: float
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    moved, held = list(xs), [min(max(q, -limits[1]), limits[0]) + 0.0 for q in shares]
    for end, inner in ((0, 1), (-1, -2)):
        # A side with no vars at all stays as wide as it was, and flat.
        if held[end] not in (shares[end], held[inner]):
            width = xs[end] - xs[inner]
            part = (held[end] - held[inner]) / (shares[end] - held[inner])
            moved[end] = xs[inner] + width * min(max(part, least / abs(width)), 1.0)
    return tuple(moved), tuple(held)


def is_reshaped(curve: Curve, cut: Curve) -> bool:
    """Whether `within_vars` had to do more than stop a curve at the limits."""

    def points(one: Curve) -> tuple[tuple[float, ...], tuple[float, ...]]:
        by_power = one.watt_var
        return (by_power.p_share, by_power.q_share) if by_power else (one.v_pu, one.q_share)

    (xs, shares), (cut_xs, held) = points(curve), points(cut)
    low, high = min(held), max(held)
    probes = [(a + b) / 2 for a, b in pairwise(sorted({*xs, *cut_xs}))]
    return any(
        abs(min(max(_on_line(x, xs, shares), low), high) - _on_line(x, cut_xs, held)) > 1e-6
        for x in probes
    )


def as_loaded(config: InverterConfig) -> InverterConfig:
    """A DER with its settings as it holds them: within its vars, in pu of its own nominal."""
    inject, absorb = (most / config.kva for most in config.limits()[1:])
    curve, trips = within_vars(config.curve, inject, absorb), config.trips
    if trips and curve.nominal_pu != 1:
        trips = trips.times(1 / curve.nominal_pu)
    return replace(config, curve=curve.on_nominal(), trips=trips)


def without_cos_phi(config: InverterConfig) -> tuple[InverterConfig, float]:
    """For formats that lack cos φ(P): a DER on the nearest Watt/Var in IEEE 1547's ranges.

    Also gives the most by which its vars then differ, as a share of the kVA.
    """
    if not config.curve.cos_phi:
        return config, 0.0
    watt_var, error = _nearest_watt_var(config.curve.cos_phi, config.limits()[0] / config.kva)
    return replace(config, curve=replace(config.curve, cos_phi=None, watt_var=watt_var)), error


@lru_cache(maxsize=64)
def _nearest_watt_var(cos_phi: CosPhi, rated_share: float) -> tuple[WattVar, float]:
    exact = [_cos_phi_share(cos_phi, p, rated_share) for p in _POWERS]
    width, (least, most) = round(100 * WATT_VAR_WIDTH), (round(100 * p) for p in WATT_VAR_P2)
    start = max(next((i for i, q in enumerate(exact) if q), 1) - 1, 0)

    def through(middle: int) -> tuple[WattVar, float]:
        points = min(start, middle - width), middle, len(_POWERS) - 1
        shares = (min(max(round(exact[i], 4), -1.0), 1.0) for i in points)
        curve = WattVar(tuple(_POWERS[i] for i in points), tuple(shares))
        along = (_on_line(p, curve.p_share, curve.q_share) for p in _POWERS)
        return curve, max(abs(q - wanted) for q, wanted in zip(along, exact, strict=True))

    return min(map(through, range(least, most + 1, 5)), key=lambda found: found[1])


class _Resolution:
    """The values that a file or a register can hold."""

    def __init__(self, step: float) -> None:
        self._step, self._slack = step, max(_ON_EDGE_PU, 1.01 * step)

    def nearest(self, value: float, least: float = -math.inf, most: float = math.inf) -> float:
        """The nearest, or the next one inside the range if it is outside only by rounding."""
        count = round(value / self._step)
        if least - self._slack <= count * self._step < least:
            count = math.ceil(least / self._step - 1e-6)
        elif most < count * self._step <= most + self._slack:
            count = math.floor(most / self._step + 1e-6)
        return round(count * self._step, 12)

    def apart(self, value: float, other: float, width: float) -> float:
        """`value`, at least `width` from `other` if it was meant to be. A width has a sign."""
        edge = other + width
        value = self.nearest(value, *((edge, math.inf) if width > 0 else (-math.inf, edge)))
        if self._step <= FINEST_PU and abs(value - edge) < self._step / 2:
            # A reader of the file adds in floating point, where 0.7 + 0.1 is less than 0.8.
            reads: tuple[Callable[[float], float], ...] = (float, _through_percent)
            if any((read(value) - (read(other) + width)) * width < 0 for read in reads):
                return round(value + math.copysign(self._step, width), 12)
        return value


def _through_percent(value: float) -> float:
    return round(100 * value, 9) / 100


def about_reference(
    v_pu: tuple[float, ...], ranges: Ranges, step_pu: float = FINEST_PU
) -> tuple[float, tuple[float, ...]]:
    """A curve's Vref, and its voltages for a Vref of 1, which the inverter then shifts.

    Parameters
    ----------
    v_pu
        Where its four corners are to be.
    ranges
        Its code's. A curve that is inside them is so after rounding too.
    step_pu
        The resolution that it is held in.
    """
    steps = _Resolution(step_pu)
    # A device's rounded nominal voltage can take a curve at the edge of its ranges just past it.
    v_ref = steps.nearest(reference_pu(Curve(v_pu), ranges, slack_pu=step_pu) or 1.0)
    v1, v2, v3, v4 = (v + 1 - v_ref for v in v_pu)
    v2 = steps.nearest(v2, 1 - ranges.dead_low[1], 1 - ranges.dead_low[0])
    v3 = steps.nearest(v3, 1 + ranges.dead_high[0], 1 + ranges.dead_high[1])
    v1 = steps.apart(steps.nearest(v1, least=1 - ranges.v1_offset), v2, -ranges.min_width)
    v4 = steps.apart(steps.nearest(v4, most=1 + ranges.v4_offset), v3, ranges.min_width)
    if step_pu <= FINEST_PU and -step_pu / 2 < v1 - (1 - ranges.v1_offset) < 0:
        v1 = round(v1 + step_pu, 12)  # as in `apart`
    return v_ref, (v1, v2, v3, v4)


def rounded_volt_watt(volt_watt: VoltWatt, ranges: Ranges, step_pu: float = FINEST_PU) -> VoltWatt:
    """Volt/Watt in a resolution of `step_pu`, and still inside the ranges if it was."""
    steps = _Resolution(step_pu)
    v1 = steps.nearest(volt_watt.v_pu[0], *ranges.watt_v1)
    v2 = steps.apart(steps.nearest(volt_watt.v_pu[1], *ranges.watt_v2), v1, ranges.watt_min_width)
    return replace(volt_watt, v_pu=(v1, v2))


def rounded_watt_var(watt_var: WattVar, step: float = FINEST_PU) -> WattVar:
    """The same for Watt/Var, whose powers are held in steps of `step` of the rated power."""
    steps, (p1, p2, p3) = _Resolution(step), watt_var.p_share
    p2 = steps.nearest(p2, *WATT_VAR_P2)
    p_share = steps.apart(p1, p2, -WATT_VAR_WIDTH), p2, steps.apart(p3, p2, WATT_VAR_WIDTH)
    return replace(watt_var, p_share=p_share)
