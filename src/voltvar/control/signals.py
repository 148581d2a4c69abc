"""What an inverter measures in a step, and what it answers.

Each field is an array of floats, with an entry for each DER or, if it is in `PER_PHASE`, for each
DER phase. One inverter and a whole fleet have the same records.
"""

from typing import Any, NamedTuple, TypeAlias

# A list, a memoryview or, for compiled code, a numpy array.
Floats: TypeAlias = Any
PER_PHASE = frozenset({"v_pu", "p_kw", "q_kvar"})


class Measurement(NamedTuple):
    """An inverter holds its output while one of its values is NaN.

    Attributes
    ----------
    available_kw
        What the DER's PV could give in the next step.
    v_pu
        The voltage that each phase senses.
    """

    available_kw: Floats
    v_pu: Floats


class InverterOutput(NamedTuple):
    """It stays in force until a step writes over it. Generation and injected vars are positive.

    Attributes
    ----------
    state
        One of `config.STATES`.
    p_kw, q_kvar
        The power of each phase.
    """

    state: Floats
    p_kw: Floats
    q_kvar: Floats
