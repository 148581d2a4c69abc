"""What every control law is, ours and yours."""

from collections.abc import Sequence
from typing import Any, ClassVar

from ..config import InverterConfig
from ..curves import Curve
from ..gains import Gains
from ..phase import Phase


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
            Its `index`, its ratings `kva`, `p_max_kw`, `q_min_kvar` and `q_max_kvar`, and `q_kvar`,
            which it gave in the last step.
        v_pu
            The voltage of that phase, or the mean of all.
        available_kw
            The active power that the phase could give in the next step.

        Returns
        -------
        tuple[float, float]
            The active power in kW and the reactive power in kvar that the phase should give.
            Generation and injected vars are positive.
        """
        raise NotImplementedError("a law needs an update(self, phase, v_pu, available_kw)")


class BuiltInLaw(Law):
    """A law whose `update` is a plain function of a Phase, which numba can compile."""

    code: ClassVar[int]  # tells the compiled fleet which function that is
    verified: ClassVar[bool] = False  # its designs are checked on the AC model unless told not to

    def set_up(self, phase: Phase) -> None:
        """Write the DER's settings into one of its phases."""
        phase.law = self.code

    def curve(self, gains: Gains | None) -> Curve | None:
        """The standard inverter's settings that behave as this law does."""
        raise NotImplementedError

    def lag(self, gains: Gains | None, least_response_s: float) -> tuple[float, float, float]:
        """See `laws.var_lag`."""
        return 0.0, 1.0, 0.0
