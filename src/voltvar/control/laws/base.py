"""What every control law is, ours and yours."""

from collections.abc import Sequence
from typing import Any, ClassVar

from ..config import InverterConfig
from ..curves import Curve
from ..gains import Gains
from ..phase import VAR_PRIORITY, Phase


class Law:
    """A control law. Subclass it, write `update`, and name the class in `control.law`.

    One is made for each DER, as `Law(der, **control.options)`. Volt/Watt comes before it. The ramp,
    the var limits, the rating and the protection come after it.

    Attributes
    ----------
    needs_gains
        Whether it uses the optimizer's broadcast. If no DER's law does, no forecast and no
        optimizer run. While one that does has no gains, the static curve stands in.
    balanced
        Whether it acts on the mean voltage with equal phases, where `control.balanced` does not
        say.
    der
        Its DER, with the fields of the nameplate, such as `name`, `kva` (the total), `phases` and
        `step_s`.
    gains
        The broadcast in force, with its fields as attributes, if it needs gains.
    """

    needs_gains: ClassVar[bool] = False
    balanced: ClassVar[bool] = False
    der: InverterConfig
    gains: Any = None

    def __init__(self, der: InverterConfig) -> None:
        self.der = der

    def sense(self, v_pu: Sequence[float]) -> None:
        """Called in each step before `update`, for a law that needs all phases' voltages, in pu."""

    def update(self, phase: Phase, v_pu: float, available_kw: float) -> tuple[float, float]:
        """Called in each step for each phase, or once for all if the DER is balanced.

        Parameters
        ----------
        phase
            Its `index`; its ratings `kva`, `p_max_kw`, `q_min_kvar` and `q_max_kvar`; `q_kvar`,
            which it gave in the last step; and `p_min_kw`, the least active power that its source
            of energy can give, which is 0 for PV.
        v_pu
            The voltage of that phase, or the mean of all.
        available_kw
            The most active power that the phase could give in the next step.

        Returns
        -------
        tuple[float, float]
            The active power in kW and the reactive power in kvar that the phase should give.
            Generation and injected vars are positive.
        """
        raise NotImplementedError("a law needs an update(self, phase, v_pu, available_kw)")


class BuiltInLaw(Law):
    """A law whose `update` and `target_kvar` are plain functions, which numba can compile.

    Attributes
    ----------
    name
        What `control.law` calls it.
    record
        The dataclass with the fields that it keeps in each phase.
    priority
        What gives way when active and reactive power together pass the rating.
    verified
        Whether its designs are checked on the AC model unless `design.verify` says.
    """

    name: ClassVar[str]
    record: ClassVar[type[Phase]] = Phase
    priority: ClassVar[int] = VAR_PRIORITY
    verified: ClassVar[bool] = False

    @staticmethod
    def update(phase: Any, v_pu: float, available_kw: float) -> tuple[float, float]:
        """As `Law.update`."""
        raise NotImplementedError

    @staticmethod
    def target_kvar(phase: Any, v_pu: float, p_kw: float) -> float:
        """The vars at which `update` ends, on a steady voltage and active power."""
        raise NotImplementedError

    @staticmethod
    def take_gains(phase: Any, gains: Gains) -> None:
        """Write a broadcast into a phase, if the law needs gains."""

    def set_up(self, phase: Any) -> None:
        """Write the DER's settings into one of its phases."""

    def curve(self, gains: Gains | None) -> Curve | None:
        """The standard inverter's settings that behave as this law does."""
        raise NotImplementedError

    def lag(self, gains: Gains | None, least_response_s: float) -> tuple[float, float, float]:
        """See `laws.var_lag`."""
        return 0.0, 1.0, 0.0
