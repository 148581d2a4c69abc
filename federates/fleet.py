"""The fleet federate: many modelled inverters, with one message each way per step."""

from collections.abc import Sequence

from ..control import InverterConfig
from ..control.fleet import Fleet, make_fleet
from .inverter import CallbackFederates, Port, Tick
from .keys import INVERTER_OFFSET
from .runtime.meeting import Member
from .wire import Core


def fleet_federate(
    member: Member, core: Core, configs: Sequence[InverterConfig]
) -> CallbackFederates:
    hosted, fleet = CallbackFederates(member), make_fleet(configs)
    federate = core.federate(core.keys.name("fleet"), INVERTER_OFFSET, callback=True)
    if isinstance(fleet, Fleet):
        fleet.compile()  # now, and not on the thread that carries the messages
    port = Port(federate, core, configs, fleet, Tick(configs[0]), fleet=True)
    hosted.add(federate, port.on_time, configs[0], "the fleet")
    return hosted
