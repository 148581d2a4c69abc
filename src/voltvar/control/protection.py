"""When a DER disconnects and returns: the paper's rules and the grid codes', as one mechanism."""

import math
from dataclasses import dataclass, field

from .config import DEAD, DEAD_PU, PLAUSIBLE_PU, RUNNING, TRIPPED, InverterConfig

MEAN_S = 600.0  # the span of the mean that some codes trip on
MEAN_PARTS = 20  # it moves on in at most this many parts


@dataclass(slots=True)
class Relay:
    """A DER's protection.

    Each `*_steps` is the number of steps that a condition may last with nothing happening, and
    each `*_count` is how long it has lasted.
    """

    # The range of continuous operation, in which `protect` would change nothing. It is empty while
    # a timer runs.
    continuous_low_pu: float = DEAD_PU
    continuous_high_pu: float = -1.0
    state: int = RUNNING
    ceased: bool = False
    power_share: float = 1.0  # of the rating, while it ramps up after entering service

    armed_s: float = math.inf
    ov2_pu: float = PLAUSIBLE_PU
    ov1_pu: float = PLAUSIBLE_PU
    uv1_pu: float = 0.0
    uv2_pu: float = 0.0
    ov2_steps: int = 0
    ov1_steps: int = 0
    uv1_steps: int = 0
    uv2_steps: int = 0
    ov2_count: int = 0
    ov1_count: int = 0
    uv1_count: int = 0
    uv2_count: int = 0
    cease_low_pu: float = 0.0
    cease_high_pu: float = PLAUSIBLE_PU
    enter_low_pu: float = 0.0
    enter_high_pu: float = PLAUSIBLE_PU
    enter_steps: int = 0
    enter_count: int = 0
    ramp_share: float = 1.0

    mean_pu: float = 0.0  # 0 for no such trip
    mean_parts: int = 1
    part_steps: int = 1
    mean_count: int = 0
    part_sums: list[float] = field(default_factory=lambda: [0.0] * MEAN_PARTS)


def set_relay(relay: Relay, config: InverterConfig) -> None:
    """Write a DER's thresholds and times into a new relay."""
    trips, step_s = config.trips, config.step_s
    relay.enter_steps = config.count(config.reconnect_s)
    if not config.protection:
        return
    relay.armed_s = config.start_s + config.start_delay_s - 1e-7
    if trips is None:
        relay.ov2_pu, relay.ov1_pu = config.instant_pu, config.sustained_pu
        relay.ov1_steps, relay.enter_high_pu = config.count(config.sustained_s), config.sustained_pu
        return

    def steps(span_s: float) -> int:
        # A code's time ends when the output changes, which is a step after the decision.
        return max(math.ceil(span_s / step_s - 1e-9) - 1, 0)

    relay.ov2_pu, relay.ov2_steps = trips.ov2[0], steps(trips.ov2[1])
    relay.ov1_pu, relay.ov1_steps = trips.ov1[0], steps(trips.ov1[1])
    relay.uv1_pu, relay.uv1_steps = trips.uv1[0], steps(trips.uv1[1])
    relay.uv2_pu, relay.uv2_steps = trips.uv2[0], steps(trips.uv2[1])
    relay.enter_low_pu, relay.enter_high_pu = trips.enter_pu
    relay.enter_steps = steps(trips.enter_delay_s)
    relay.ramp_share = step_s / max(trips.enter_ramp_s, step_s)
    if trips.cease_pu:
        relay.cease_low_pu, relay.cease_high_pu = trips.cease_pu
    if trips.mean_pu:
        relay.mean_pu = trips.mean_pu
        relay.part_steps = math.ceil(MEAN_S / MEAN_PARTS / step_s - 1e-9)
        relay.mean_parts = max(round(MEAN_S / (relay.part_steps * step_s)), 1)


def protect(relay: Relay, time_s: float, lowest_pu: float, highest_pu: float) -> None:
    """Advance the timers by a step, given the DER's lowest and highest phase voltage."""
    armed = time_s >= relay.armed_s
    timing = False
    if lowest_pu < DEAD_PU:
        _disconnect(relay, DEAD)
    elif relay.state != RUNNING:
        fit = not armed or (relay.enter_low_pu <= lowest_pu and highest_pu <= relay.enter_high_pu)
        relay.enter_count = relay.enter_count + 1 if fit else 0
        relay.state = RUNNING if relay.enter_count > relay.enter_steps else TRIPPED
    elif armed:
        relay.ov2_count = relay.ov2_count + 1 if highest_pu > relay.ov2_pu else 0
        relay.ov1_count = relay.ov1_count + 1 if highest_pu > relay.ov1_pu else 0
        relay.uv1_count = relay.uv1_count + 1 if lowest_pu < relay.uv1_pu else 0
        relay.uv2_count = relay.uv2_count + 1 if lowest_pu < relay.uv2_pu else 0
        timing = relay.ov2_count + relay.ov1_count + relay.uv1_count + relay.uv2_count > 0
        if (
            relay.ov2_count > relay.ov2_steps
            or relay.ov1_count > relay.ov1_steps
            or relay.uv1_count > relay.uv1_steps
            or relay.uv2_count > relay.uv2_steps
            or (relay.mean_pu > 0.0 and _mean_is_high(relay, highest_pu))
        ):
            _disconnect(relay, TRIPPED)
    relay.ceased = armed and (lowest_pu <= relay.cease_low_pu or highest_pu > relay.cease_high_pu)
    relay.continuous_high_pu = -1.0
    if relay.state == RUNNING:
        relay.power_share = min(relay.power_share + relay.ramp_share, 1.0)
        if not (timing or relay.ceased or relay.power_share < 1.0 or relay.mean_pu > 0.0):
            relay.continuous_low_pu = max(relay.uv1_pu, relay.uv2_pu, relay.cease_low_pu, DEAD_PU)
            relay.continuous_high_pu = min(relay.ov1_pu, relay.ov2_pu, relay.cease_high_pu)


def _disconnect(relay: Relay, state: int) -> None:
    relay.state, relay.power_share = state, 0.0
    relay.ov2_count = relay.ov1_count = relay.uv1_count = relay.uv2_count = 0
    relay.enter_count = relay.mean_count = 0


def _mean_is_high(relay: Relay, v_pu: float) -> bool:
    """Add a voltage to the moving mean, which is judged whenever a part of it is complete."""
    part = relay.mean_count // relay.part_steps % relay.mean_parts
    if relay.mean_count % relay.part_steps == 0:
        relay.part_sums[part] = 0.0
    relay.part_sums[part] += v_pu
    relay.mean_count += 1
    whole = relay.mean_parts * relay.part_steps
    if relay.mean_count % relay.part_steps or relay.mean_count < whole:
        return False
    total = 0.0
    for part in range(relay.mean_parts):
        total += relay.part_sums[part]
    return total > relay.mean_pu * whole
