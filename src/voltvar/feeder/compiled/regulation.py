"""The steps that regulators and switched capacitors take, as OpenDSS's controls decide them."""

import math

import numpy as np

from ...compiling import compiled
from .kernels import factorise
from .layout import (
    BY_CURRENT,
    BY_KVAR,
    BY_VOLTAGE,
    HIGHEST,
    MEAN,
    PROBES,
    REGULATOR,
    Circuit,
    Work,
    plain_int,
)

MOST_ROUNDS = 50
_STEP_SHARE = 0.7  # of the taps that it needs, a regulator takes this share, then measures again


@compiled(allocates=False, inner=True)
def _probe(circuit: Circuit, work: Work, probe: int) -> complex:
    total = 0j
    for k in range(circuit.probe_start[probe], circuit.probe_start[probe + 1]):
        term = circuit.probe_terms[k]
        volts = complex(work.volts[2 * term.index], work.volts[2 * term.index + 1])
        total += circuit.probe_weights[k, work.columns[term.device]] * volts
    return total


def _magnitude(phasor: complex) -> float:
    return math.sqrt(phasor.real * phasor.real + phasor.imag * phasor.imag)


@compiled(allocates=False, inner=True)
def _sensed(circuit: Circuit, work: Work, first: int, phases: int, rule: int) -> tuple[float, int]:
    """The magnitude that a control picks among the phases of a probe, and that phase."""
    if rule >= 0:
        return _magnitude(_probe(circuit, work, first + PROBES * rule)), plain_int(rule)
    best, which, total = 0.0, 0, 0.0
    for phase in range(phases):
        size = _magnitude(_probe(circuit, work, first + PROBES * phase))
        total += size
        if phase == 0 or (size > best if rule == HIGHEST else size < best):
            best, which = size, phase
    return total / phases if rule == MEAN else best, which


@compiled(allocates=False, inner=True)
def requested_steps(circuit: Circuit, work: Work, number: int, bias: float) -> float:
    """The steps up that a control asks for, unrounded, or 0 inside its band.

    Its measurements are first multiplied by `bias`, to find out how near a threshold they are.
    """
    control = circuit.controls[number]
    first = plain_int(control.first_probe)
    sensed_v, phase = _sensed(circuit, work, first, control.phases, control.pt_phase)
    sensed_v *= bias
    if control.kind == REGULATOR:
        at = first + PROBES * phase
        local_v = (
            bias * _magnitude(_probe(circuit, work, first + 2)) if control.remote else sensed_v
        )
        if local_v > control.max_v:
            return float((control.max_v - local_v) * control.steps_per_v)
        amps = _probe(circuit, work, at + 1)
        actual_v = _magnitude(_probe(circuit, work, at) + control.drop_ohms * amps)
        error_v = control.target_v - bias * abs(actual_v - control.drop_z * _magnitude(amps))
        return float(error_v * control.steps_per_v) if abs(error_v) > control.half_band_v else 0.0

    closed = work.columns[control.device] > 0
    if sensed_v > control.max_v if closed else sensed_v < control.min_v:
        return -1.0 if closed else 1.0
    # `need` rises with the call for vars, and `on` and `off` are in its terms.
    need = -sensed_v if control.kind == BY_VOLTAGE else 0.0
    if control.kind == BY_CURRENT:
        need = bias * _sensed(circuit, work, first + 1, control.phases, control.ct_phase)[0]
    elif control.kind == BY_KVAR:
        apparent = 0.0
        for at in range(first, first + PROBES * control.conductors, PROBES):
            kva = _probe(circuit, work, at + 2) * _probe(circuit, work, at + 1).conjugate() * 1e-3
            need, apparent = need + kva.imag, apparent + _magnitude(kva)
        need += (bias - 1) * apparent
    if closed and need < control.off:
        return -1.0
    return 1.0 if need > control.on and work.columns[control.device] < control.columns - 1 else 0.0


@compiled(allocates=False, inner=True)
def move_devices(circuit: Circuit, work: Work, steps: np.ndarray) -> bool:
    """Of the devices that are asked to move and can, move those whose delay is the shortest.

    `steps` is room for a number per control. False if all are at rest.
    """
    soonest_s = math.inf
    for number in range(len(circuit.controls)):
        control, wanted = circuit.controls[number], requested_steps(circuit, work, number, 1.0)
        count = int(abs(wanted) + 0.5)
        count = min(max(int(_STEP_SHARE * count), 1), control.most_steps, count)
        column = work.columns[control.device]
        steps[number] = (
            min(count, control.columns - 1 - column) if wanted > 0 else -min(count, column)
        )
        if steps[number]:
            soonest_s = min(soonest_s, control.up_delay_s if wanted > 0 else control.down_delay_s)
    if soonest_s == math.inf:
        return False
    for number in range(len(circuit.controls)):
        control = circuit.controls[number]
        if (control.up_delay_s if steps[number] > 0 else control.down_delay_s) <= soonest_s:
            column = work.columns[control.device] + steps[number]
            work.columns[control.device] = min(max(column, 0), control.columns - 1)
    factorise(circuit, work)
    return True
