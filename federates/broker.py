"""The broker role: a HELICS broker in our own process, and the supervisor of its host's run."""

import os
import shutil
import socket
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import helics as h

from ..devices.saved import SavedSettings
from ..disk import remove, writing
from ..errors import InputError, RunError, describe_failure
from ..notes import listed
from ..recording import Summary, folder as files
from ..simulation.study import Study
from .boundary import BoundaryFederate
from .keys import Keys
from .runtime import ports, release
from .runtime.hosts import HostWatch
from .runtime.layout import DESIGN_ROLES, ProcessPlan
from .runtime.meeting import POLL_S, Invitation, Launch, Peer, ProcessWatch, RunStatus
from .runtime.roles import design_role
from .runtime.stand_in import StandIn
from .wire import Core, ask, leave, raw, timeouts

_SAVE_WAIT_S, _GUARDIAN_WAIT_S = 8.0, 6.0


class Broker:
    def __init__(self, launch: Launch, study: Study) -> None:
        scenario = study.scenario
        if scenario.time.settled:
            raise scenario.refusal(
                "time.settled",
                "a settled study has no federation. Run it with `voltvar run --engine direct`.",
            )
        self._launch, self._study, self._settings = launch, study, scenario.federation
        self._keys = Keys(self._settings.prefix)
        self._layout = ProcessPlan(scenario, [der.name for der in study.feeder.ders])
        if launch.layout not in (None, self._layout.signature) or launch.host not in range(
            self._layout.hosts
        ):
            raise InputError(
                f"{launch.scenario}: its DERs, meters or placement have changed since the runner "
                "was written. Write it again with `voltvar runner`."
            )
        if Invitation.read(launch.invitation_path()):
            raise InputError(f"{launch.scenario}: a broker is already running it. Wait for that.")
        self._stand_ins = {
            role: StandIn(self._settings.design_timeout)
            for role in self._layout.roles(launch.host)
            if role in DESIGN_ROLES and self._settings.on_design_loss == "continue"
        }
        self._boundary = None
        if self._settings.at_boundary and scenario.transmission and not launch.host:
            self._boundary = BoundaryFederate(scenario.transmission)
        self._joined = False
        self._parent: str | None = None
        # Any other would make `helics run` end the host study that is to go on.
        self.failure_status = int(self._settings.on_failure != "leave")

    def _open(self, reservations: ExitStack) -> None:
        """Start listening, and join the parent broker if there is one.

        The ports stay reserved until `reservations` is closed.
        """
        settings, host = self._settings, self._launch.host
        address = settings.hosts[host] if settings.hosts else settings.listen
        parent = f"{settings.hosts[0]}:{settings.port}" if host else settings.broker
        port = None if host else settings.port
        if settings.external and (not parent or self._boundary):
            port = port or ports.HELICS_DEFAULT  # where a federate looks if it is told nothing
        ports.require_free(address, port or 0, f"{self._launch.scenario}: federation")
        cores = len(self._layout.processes) + len(settings.external)
        block = ports.reserve(address, 2 * cores + 32, reservations)
        self._address, self._port = address, port or block

        self._expected = self._layout.federates(host)
        arguments = (
            f"--federates={len(self._expected)} --local_interface=tcp://{address} "
            f"--localport={self._port} --portstart={block + 2} "
            f"{timeouts(settings.timeout, settings.join_timeout)}"
        )
        if parent:
            there, _, port_text = parent.removeprefix("tcp://").partition(":")
            parent_port = int(port_text or ports.HELICS_DEFAULT)
            self._await_parent(there, parent_port)
            self._parent = f"{there}:{parent_port}"
            if not self._boundary:
                arguments += f" --broker_address=tcp://{there} --brokerport={parent_port}"
        with suppress(h.HelicsException):
            name = self._keys.name(f"broker/{host}/{os.getpid()}")
            self._broker = h.helicsCreateBroker("zmq", name, arguments)
            if h.helicsBrokerIsConnected(self._broker):
                return
        joining = f", or join the one at {parent}" if parent else ""
        raise RunError(f"the broker could not listen on {address}:{self._port}{joining}.")

    def _stand_in_for(self, role: str, invitation: Invitation, run_status: RunStatus) -> None:
        service = self._stand_ins[role]
        service.accept()
        hosted = design_role(role)[0](Core(invitation, role, 1), self._study.scenario, service)
        try:
            hosted.run()
        except (RunError, h.HelicsException) as error:
            run_status.post(f"lost-{role}", f"{role}: {error}")
            with suppress(h.HelicsException):
                leave(hosted.federate, self._study.scenario.timeline)
        finally:
            service.close()

    def _await_parent(self, address: str, port: int) -> None:
        deadline = time.monotonic() + self._settings.join_timeout
        while True:
            with suppress(OSError), socket.create_connection((address, port), timeout=2):
                return
            if time.monotonic() > deadline:
                raise RunError(
                    f"no broker answers at {address}:{port}. Start it, or correct its address."
                )
            time.sleep(POLL_S)

    def run(self, started: Callable[[Path], None], polled: Callable[[Path], None]) -> Path:
        """Serve one run to its end, and return its folder, whose summary says how it went."""
        path = self._launch.invitation_path()
        with ExitStack() as reservations:
            self._open(reservations)
            folder = self._folder()
            run_status = RunStatus(folder)
            try:
                with writing(folder):
                    run_status.path.mkdir()
                invitation = self._invitation(folder)
                invitation.post(path)
                if self._boundary and self._parent:
                    self._boundary.start(Core(invitation, "boundary", 1, self._parent))
                for role in self._stand_ins:
                    given = role, invitation, run_status
                    threading.Thread(target=self._stand_in_for, args=given, daemon=True).start()
                started(folder)
                self._supervise(run_status, lambda: polled(folder))
                if self._boundary:
                    self._boundary.leave("complete", self._settings.timeout)
                if "grid" not in self._layout.roles(self._launch.host):
                    files.write_summary(
                        folder, Summary(status="complete", name=self._study.scenario.name)
                    )
                self._close(run_status, folder)
            except BaseException as error:
                self._fail(run_status, folder, describe_failure(error))
            finally:
                remove(path)
        return folder

    def _invitation(self, folder: Path) -> Invitation:
        settings, study = self._settings, self._study
        with_grid = {*self._layout.shared, *self._layout.fleet}
        return Invitation(
            broker=Peer.of(os.getpid()),
            folder=str(folder.resolve()),
            address=self._address,
            port=self._port,
            prefix=self._keys.prefix,
            timeout_s=settings.timeout,
            join_timeout_s=settings.join_timeout,
            step_s=study.scenario.time.step,
            plates={c.name: c.plate() for c in study.inverters if c.name not in with_grid},
            stand_ins={role: stand_in.address for role, stand_in in self._stand_ins.items()},
            boundary=self._boundary.address if self._boundary else None,
            parent=self._parent,
            failure_status=self.failure_status,
        )

    def _folder(self) -> Path:
        out, name = self._launch.out, self._study.scenario.name
        if out is None:
            host = f"-host{self._launch.host}" if self._launch.host else ""
            return files.claim_new(Path("results"), name + host)
        # `voltvar run` has claimed the folder already, to put the logs in.
        claimed = self._launch.layout and not (out / "scenario.toml").exists()
        return out if claimed and (out / files.SUMMARY).exists() else files.claim(out)

    def _supervise(self, run_status: RunStatus, polled: Callable[[], None]) -> None:
        settings, launcher = self._settings, self._launch.launcher()
        watch, waiting = ProcessWatch(settings.timeout), set(self._layout.roles(self._launch.host))
        deadline = time.monotonic() + settings.join_timeout
        peers: dict[str, Peer] = {}
        silent_host = HostWatch(self._broker, settings, self._launch.host)
        while waiting or ("grid" in settings.external and h.helicsBrokerIsConnected(self._broker)):
            time.sleep(POLL_S)
            if not self._joined:  # asked first, as it decides what a failure or a loss leads to
                self._check_joining(time.monotonic() > deadline)
            if cause := run_status.notice("failure") or silent_host():
                raise RunError(cause)
            if launcher and launcher.status() == "dead":
                raise RunError("the command that started the run was killed.")
            if waiting - peers.keys():
                peers |= run_status.present()
            waiting = {role for role in waiting if not run_status.has_left(role)}
            troubles = {
                peer: watch.trouble(peer) for peer in {peers.get(r) for r in waiting} if peer
            }
            if not self._joined and any(troubles.values()):
                self._check_joining(False)
            for role in sorted(waiting & peers.keys()):
                trouble = troubles[peers[role]]
                if role in self._stand_ins and self._joined:
                    if trouble or run_status.notice(f"lost-{role}"):
                        peers[role].kill()  # if it is only stopped, its stand-in is still waiting
                        waiting.remove(role)
                elif trouble and not run_status.has_left(role):
                    raise RunError(f"{role.replace(':', ' ')} {trouble}.")
            polled()
        h.helicsBrokerWaitForDisconnect(self._broker, 2000)

    def _check_joining(self, overdue: bool) -> None:
        begun = ask(self._broker, "broker", "isinit") is True
        self._joined = begun or not h.helicsBrokerIsConnected(self._broker)
        if self._joined or not overdue:
            return
        present = ask(self._broker, "broker", "federates") or []
        external = self._settings.external
        missing = [name for name in self._expected if name not in present]
        missing.sort(key=lambda name: name.rpartition("/")[2] not in external)  # the likely ones
        who = listed(missing) or "a federate outside this study"
        raise RunError(
            f"{who} never joined, or never began. Start it, or "
            f"raise federation.join_timeout from {self._settings.join_timeout:g} s."
        )

    def _fail(self, run_status: RunStatus, folder: Path, cause: str) -> None:
        files.release_reserve(folder)
        cause = run_status.post("failure", cause)
        # First, since `helics run` kills this process soon after another one fails.
        files.mark_failed(folder, cause)
        deadline = time.monotonic() + _SAVE_WAIT_S
        self._release_peers(cause)
        peers = set(run_status.present().values())
        while any(peer.status() == "alive" for peer in peers) and time.monotonic() < deadline:
            time.sleep(0.05)
        for peer in peers:
            peer.kill()
        files.mark_failed(folder, cause)
        self._await_guardians(run_status)
        self._close(run_status, folder)

    def _release_peers(self, cause: str) -> None:
        """End other hosts and other people's federates, or leave a host study that is to go on."""
        leaving = self._boundary if self._settings.on_failure == "leave" else None
        if self._parent and not leaving:
            who = f"host {self._address}" if self._launch.host else self._keys.prefix or "voltvar"
            release.end_federation_above(self._parent, self._address, f"{who}: {cause}")
        raw.end_federation(self._broker, cause)
        if self._boundary:
            self._boundary.leave(f"failed: {cause}", self._settings.timeout if leaving else 1.0)
        release.disconnect(self._broker)

    def _await_guardians(self, run_status: RunStatus) -> None:
        """A bridge that was killed leaves its device to be handed back by its guardian."""
        deadline = time.monotonic() + _GUARDIAN_WAIT_S
        for name, at in self._study.scenario.devices.items():
            saved = SavedSettings.beside(self._launch.scenario, *at.address)
            if at.read_only or self._launch.host:
                continue
            while saved.path.exists() and time.monotonic() < deadline:
                time.sleep(POLL_S)
            if saved.path.exists():
                run_status.warn(
                    f"The device for {name} has not been handed back. "
                    f"Run `voltvar restore {self._launch.scenario}`."
                )

    def _close(self, run_status: RunStatus, folder: Path) -> None:
        """Add the warnings that came too late for the grid, and remove `.run`."""
        if posted := run_status.warnings():
            with suppress(InputError, RunError):
                summary = files.read_run(folder)
                summary.warnings = list(dict.fromkeys(summary.warnings + posted))
                files.write_summary(folder, summary)
        shutil.rmtree(run_status.path, ignore_errors=True)
