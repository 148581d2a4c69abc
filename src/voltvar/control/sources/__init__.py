"""The sources of energy, one to a file, and the making of a DER's record."""

from ..config import InverterConfig
from ..protection import set_relay
from ..records import merged
from . import pv
from .base import DerState, EnergySource

# A DER has the first of these that takes it.
SOURCES: tuple[type[EnergySource], ...] = (pv.Pv,)
AnyDerState = merged(DerState, (source.record for source in SOURCES))


def make_der(config: InverterConfig, index: int = 0, first: int = 0) -> DerState:
    """The record of the DER at `index` of a measurement, whose phases begin at `first`."""
    der: DerState = AnyDerState(
        index=index,
        first=first,
        count=config.phases,
        share=1 / config.phases,
        balanced=config.balanced,
    )
    set_relay(der, config)
    der.kind = next(kind for kind, source in enumerate(SOURCES) if source.set_up(der, config))
    return der
