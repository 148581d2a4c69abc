"""The arrays that the compiled code works on.

Nodes are numbered in the order of their elimination, with ground last. Those before
`first_active` have nothing but branches, and take no part in the iterations.

A *draw* is one phase of a load, generator or DER: a current between two nodes that depends on the
voltage across them. A *device* is a regulator or a switched capacitor, and its *column* is its
position counted from its lowest. A *probe* is a voltage or current that a control measures.
"""

from typing import Any, NamedTuple

import numpy as np

# numba compiles a function anew for each kind of integer, and for each literal, that it is given.
plain_int: Any = np.int64


class UnsupportedError(Exception):
    """The feeder has something that only OpenDSS can solve. The message says what."""


def _record(**fields: object) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


# With u the voltage in pu of its rating, a draw is its nominal admittance times a factor, one for
# P and one for Q: 1 up to `low_pu`; `below + below_i / u` up to `min_pu`; `z + i / u + p / u^2` up
# to `max_pu`; and `above` past that. The terms are in this order in `p_terms` and `q_terms`.
BELOW, BELOW_I, Z, I, P, ABOVE = range(6)  # noqa: E741
DRAW = _record(
    plus="u4",
    minus="u4",
    per_volt_squared="f8",
    matrix_g="f8",  # with matrix_b, the part of it that is in the matrix, in siemens
    matrix_b="f8",
    steady_from="f8",  # with steady_to, the range of u^2, if any, in which its power is constant
    steady_to="f8",
    low_pu="f8",
    min_pu="f8",
    max_pu="f8",
    p_terms=("f8", 6),
    q_terms=("f8", 6),
    p_exponent="f8",  # with q_exponent, for load model 4
    q_exponent="f8",
    dropout_pu="f8",  # for load model 8
    siemens_per_kw="f8",
    kw="f8",
    kvar="f8",
    load="u4",  # kw and kvar follow this load's multiplier
    kw_column="i4",  # with kvar_column, its place in the schedule, or -1
    kvar_column="i4",
)
SUPPLY = _record(node="u4", column="i4", is_main="?", amps="c16")
SOURCE_Y = _record(row="u4", column="u4", y="c16")
TERM = _record(index="u4", device="u4")  # of a matrix entry or of a node

REGULATOR, BY_VOLTAGE, BY_KVAR, BY_CURRENT = range(4)
MEAN, HIGHEST, LOWEST = -1, -2, -3  # in place of the number of a phase
PROBES = 3  # per conductor: the control's voltage, the current, and the terminal's own voltage
CONTROL = _record(
    kind="i4",
    device="u4",
    columns="i4",
    first_probe="u4",
    phases="i4",
    conductors="i4",
    pt_phase="i4",
    ct_phase="i4",
    up_delay_s="f8",
    down_delay_s="f8",
    most_steps="i4",
    target_v="f8",
    half_band_v="f8",
    steps_per_v="f8",
    drop_ohms="c16",
    drop_z="f8",
    remote="?",
    on="f8",
    off="f8",
    min_v="f8",
    max_v="f8",
)


class Circuit(NamedTuple):
    """One state of the switches. Matrix entries are the diagonal, then L's by columns."""

    draws: np.ndarray
    first_der: int
    first_active: int
    supplies: np.ndarray
    source_y: np.ndarray
    column_start: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    fixed_y: np.ndarray
    moving: np.ndarray
    moving_y: np.ndarray  # (terms, columns)
    controls: np.ndarray
    probe_start: np.ndarray
    probe_terms: np.ndarray
    probe_weights: np.ndarray  # (terms, columns)
    node_of: np.ndarray  # by OpenDSS's number
    der_live: np.ndarray
    der_error_pu: np.ndarray  # in what each DER phase reads
    nominal_across: np.ndarray


class Work(NamedTuple):
    """What a solve changes. Phasors are stored as [item, real or imaginary, lane], flattened."""

    factors: np.ndarray
    columns: np.ndarray
    volts: np.ndarray
    across: np.ndarray
    held_pu: np.ndarray
    admittance: np.ndarray
    supplied: np.ndarray
    moving: np.ndarray  # per lane, the draws whose voltage still moved in the last iteration


class Demand(NamedTuple):
    """All but the DERs, a row per case. An array of one row, or one load, stands for all."""

    load: np.ndarray
    scheduled: np.ndarray
    source_scale: np.ndarray
