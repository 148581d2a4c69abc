"""Running the roles of one `voltvar federate` process, other than the broker.

Imports are inside the functions, so that an inverter process loads no numerical library.
"""

import faulthandler
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import helics as h

from ...devices import require_extra
from ...errors import InputError, VoltVarError, describe_failure, suggest
from ..inverter import CallbackFederates, inverter_federates
from ..wire import Core
from .meeting import POLL_S, Invitation, Launch, Member
from .release import end_federation_above

_PLAIN = ("broker", "grid", "forecast", "optimizer", "meters")


def check_roles(roles: list[str]) -> None:
    for role in roles:
        if role not in _PLAIN and not role.startswith(("inverter:", "bridge:")):
            raise InputError(
                f"no role '{role}'.{suggest(role, _PLAIN)} "
                f"Use {', '.join(_PLAIN)}, inverter:NAME or bridge:NAME."
            )
    if len(roles) > 1 and not all(role.startswith("inverter:") for role in roles):
        raise InputError("only inverters can share a process. Start each other role on its own.")


def run_roles(launch: Launch, roles: list[str]) -> None:
    if roles[0] in ("forecast", "optimizer", "meters") and _is_idle(launch, roles[0]):
        print(
            "The study has no meters."
            if "meters" in roles
            else f"The study's laws need no {roles[0]}."
        )
        return
    invitation = Invitation.wait_for(launch)
    for _, _, name in (role.partition(":") for role in roles if ":" in role):
        if name not in invitation.plates:
            raise InputError(
                f"the study has no DER '{name}' outside the grid's process."
                + (suggest(name, invitation.plates) or " See federation.placement.")
            )
    member = Member(launch, invitation, roles)
    member.on_failure.append(partial(_release_if_broker_died, invitation))
    if launch.out is None and launch.layout is not None:
        _redirect_output(member.folder, roles[0])
    # So that a crash inside HELICS or OpenDSS leaves a trace in the log. On Windows it would also
    # call fatal each exception that OpenDSS handles itself while it loads.
    if sys.platform != "win32":
        faulthandler.enable()
    # The work is on a thread, because a signal cannot interrupt a wait inside HELICS.
    worker = threading.Thread(target=_work, args=(member, launch, roles), daemon=True)
    causes = {
        signal.SIGTERM: f"{roles[0]} was told to terminate.",
        signal.SIGINT: describe_failure(KeyboardInterrupt()),
    }

    def stop(number: int, _: object) -> None:
        for each in causes:  # a second signal would break into the saving, or a device's hand-back
            signal.signal(each, signal.SIG_IGN)
        member.fail(causes[signal.Signals(number)])

    for each in causes:
        signal.signal(each, stop)
    worker.start()
    while worker.is_alive():
        worker.join(POLL_S)


def _is_idle(launch: Launch, role: str) -> bool:
    from ...control.settings.choice import needs_gains
    from ...scenario import load_scenario

    with suppress(VoltVarError):  # which the broker reports
        scenario = load_scenario(launch.scenario, launch.overrides)
        return not (scenario.metering if role == "meters" else needs_gains(scenario))
    return False


def _release_if_broker_died(invitation: Invitation, cause: str) -> None:
    """Do what a broker that has died cannot."""
    if invitation.parent and invitation.broker.status() == "dead":
        text = f"{invitation.prefix or 'voltvar'}: {cause}"
        end_federation_above(invitation.parent, invitation.address, text)


def _redirect_output(folder: Path, role: str) -> None:
    """Move this process's output from beside the runner into the result folder."""
    (folder / "logs").mkdir(exist_ok=True)
    path = folder / "logs" / f"{role.replace(':', '-')}.log"
    print(f"This log goes on in {path}", flush=True)
    with path.open("a") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())


def _work(member: Member, launch: Launch, roles: list[str]) -> None:
    role, may_be_lost = roles[0], roles[0] in member.invitation.stand_ins
    try:
        run = _prepare(member, launch, roles)
        faulthandler.enable()  # on every system, now that OpenDSS is loaded
        run()
    except BaseException as error:
        if not isinstance(error, VoltVarError | h.HelicsException):
            sys.excepthook(type(error), error, error.__traceback__)  # to the log, for a bug report
        cause = describe_failure(error)
        if isinstance(error, h.HelicsException):
            cause = f"HELICS stopped: {error}"
        if cause.startswith("HELICS stopped"):
            time.sleep(2 * POLL_S)  # an effect, most likely: let the cause be posted first
        cause = f"{role.replace(':', ' ')}: {cause}"
        if not may_be_lost:
            member.fail(cause)
        member.run_status.post(f"lost-{role}", cause)
        print(f"error: {cause}", file=sys.stderr, flush=True)
        member.leave()
        os._exit(0)  # anything else would make `helics run` end the loop that is to go on
    member.leave()


def _prepare(member: Member, launch: Launch, roles: list[str]) -> Callable[[], None]:
    invitation = member.invitation
    kind, _, name = roles[0].partition(":")
    if kind == "inverter":
        configs = [invitation.config(role.partition(":")[2]) for role in roles]
        core = Core(invitation, kind, len(configs))
        return partial(_run_inverters, inverter_federates(member, core, configs))

    from ...scenario import load_scenario

    scenario = load_scenario(launch.scenario, launch.overrides)
    core = Core(invitation, kind, 1)
    if kind == "bridge":
        require_extra()
        from ..bridge import run_bridge

        if name not in scenario.devices:
            raise scenario.refusal("devices", f"add a table [devices.{name}].")
        return partial(run_bridge, member, core, launch.scenario, name, scenario.devices[name])
    if kind != "grid":
        from .stand_in import serve

        make_federate, make_service = design_role(kind)
        if kind in invitation.stand_ins:
            return partial(serve, invitation.stand_ins[kind], make_service(scenario))
        return make_federate(core, scenario, make_service(scenario)).run

    from ...simulation.study import Study
    from ..grid import GridFederate
    from .runner import layout_of

    study = Study(scenario)
    layout, by_name = layout_of(study), {config.name: config for config in study.inverters}
    core = Core(invitation, kind, 1 + len(layout.shared) + bool(layout.fleet))
    grid = GridFederate(member, core, study, layout.fleet)
    if layout.fleet:
        from ..fleet import fleet_federate

        hosted = fleet_federate(member, core, [by_name[name] for name in layout.fleet])
    else:
        hosted = inverter_federates(member, core, [by_name[name] for name in layout.shared])
    return partial(_run_inverters, hosted, grid.run)


def design_role(role: str) -> tuple[Any, Any]:
    """The federate class of a role that serves the design, and the maker of its service."""
    if role == "forecast":
        from ..forecast import ForecastFederate, forecast_service

        return ForecastFederate, forecast_service
    if role == "meters":
        from ..meters import MeterFederate, meter_service

        return MeterFederate, meter_service
    from ..optimizer import OptimizerFederate, design_service

    return OptimizerFederate, design_service


def _run_inverters(
    inverters: CallbackFederates, meanwhile: Callable[[], None] = lambda: None
) -> None:
    inverters.start()
    meanwhile()
    inverters.join()
