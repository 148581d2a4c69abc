"""What a device measures, from model 701, from 101 to 103 or, as floats, from 111 to 113."""

from ..base import Reading
from .registers import Model


def phase_count(meter: Model) -> int:
    """Return 1, 2 (split phase) or 3."""
    if meter.id != 701:
        return meter.id % 10
    ac_type = meter.raw("ACType")
    if ac_type is not None and ac_type <= 2:
        return ac_type + 1
    return max(1, sum(meter.value(name) is not None for name in ("VL1", "VL2", "VL3")))


def phase_volts(meter: Model, phases: int) -> tuple[float, ...]:
    """Return each phase's line-to-neutral voltage, or nothing unless all are reported."""
    names = ("VL1", "VL2", "VL3") if meter.id == 701 else ("PhVphA", "PhVphB", "PhVphC")
    # LNV is a mean over phases, which would hide the worst of several.
    return _all_of(meter, *names[:phases]) or (_all_of(meter, "LNV") if phases == 1 else ())


def reactive_var(meter: Model, phases: int) -> float | None:
    return _total(meter, "Var" if meter.id == 701 else "VAr", phases)


def measure(
    meter: Model, phases: int, nominal_v: float | None, var_sign: int, *, needs_vars: bool = True
) -> Reading | None:
    """Return the reading in a model's registers, or None if it lacks P, or a Q that is needed."""
    p_w, q_var = _total(meter, "W", phases), reactive_var(meter, phases)
    if p_w is None or (q_var is None and needs_vars):
        return None
    v_pu = tuple(volts / nominal_v for volts in phase_volts(meter, phases)) if nominal_v else ()
    return Reading(v_pu, p_w / 1e3, var_sign * (q_var or 0.0) / 1e3, _is_connected(meter))


def _all_of(meter: Model, *names: str) -> tuple[float, ...]:
    values = tuple(value for name in names if (value := meter.value(name)) is not None)
    return values if len(values) == len(names) else ()


def _total(meter: Model, name: str, phases: int) -> float | None:
    """The total that the device reports, or else the sum of model 701's values per phase."""
    per_phase = (f"{name}L{phase + 1}" for phase in range(phases))
    parts = _all_of(meter, name) or _all_of(meter, *per_phase)
    return sum(parts) if parts else None


def _is_connected(meter: Model) -> bool:
    # The first state that the device implements decides. InvSt and the legacy St count when
    # they say running or throttled.
    states = {"ConnSt": (1,), "InvSt": (3, 4), "St": (1,)} if meter.id == 701 else {"St": (4, 5)}
    for name, connected in states.items():
        if (state := meter.raw(name)) is not None:
            return state in connected
    return True
