"""How the processes of one run on one host find each other, and learn of each other's failure.

HELICS alone does not do this. Its ports are fixed unless agreed, a killed federate leaves the
rest waiting, and `helics run` kills the survivors before they can say why. So the broker writes the
connection details (an `Invitation`) to a file, and each process registers in `.run/` in the result
folder and watches it.
"""

import hashlib
import json
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NoReturn

import psutil

from ...control import InverterConfig
from ...disk import retry_while_in_use, write_whole
from ...errors import InputError, RunError

POLL_S = 0.2
_INVITATION_WAIT_S = 180.0


@dataclass(frozen=True)
class Launch:
    """What a `voltvar federate` command was given."""

    scenario: Path
    overrides: list[str]
    out: Path | None = None
    layout: str | None = None  # from a runner, whose processes all have one launcher
    host: int = 0

    def launcher(self) -> "Peer | None":
        if self.layout is None:
            return None
        # On Windows a console script runs under a wrapper with the same arguments.
        for parent in psutil.Process().parents():
            with suppress(psutil.Error):
                if "federate" not in parent.cmdline():
                    return Peer.of(parent.pid)
        return None

    def invitation_path(self) -> Path:
        launcher = self.launcher()  # by its id alone: two readings of when it began can differ
        identity = repr(
            (self.scenario.resolve(), self.overrides, self.host, launcher and launcher.pid)
        )
        name = f".invitation-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
        return (self.out or Path("results")) / name


@dataclass(frozen=True)
class Peer:
    """A process, told apart from a later one with the same id by when it began."""

    pid: int
    began: float

    @classmethod
    def of(cls, pid: int) -> "Peer":
        # From boot, so that setting the clock does not change it.
        return cls(pid, round(psutil.Process(pid).create_time() - psutil.boot_time(), 2))

    def status(self) -> str:
        try:
            status = psutil.Process(self.pid).status()
            if status == psutil.STATUS_ZOMBIE or abs(Peer.of(self.pid).began - self.began) > 2:
                return "dead"
        except psutil.Error:
            return "dead"
        return "stopped" if status == psutil.STATUS_STOPPED else "alive"

    def kill(self) -> None:
        with suppress(psutil.Error):
            if self.status() != "dead":
                psutil.Process(self.pid).kill()


@dataclass(frozen=True)
class Invitation:
    """Everything that an inverter needs, so that it does not have to load the study."""

    broker: Peer
    folder: str
    address: str
    port: int
    prefix: str
    timeout_s: float
    join_timeout_s: float
    step_s: float
    plates: dict[str, dict[str, Any]]  # of the DERs that run outside the grid's process
    stand_ins: dict[str, tuple[str, str]]  # where a role serves, if its federate is elsewhere
    boundary: tuple[str, str] | None  # where the grid reaches the boundary federate
    parent: str | None  # "host:port" of the broker that we have joined
    failure_status: int  # what a process exits with after a failure

    def config(self, der: str) -> InverterConfig:
        return InverterConfig.from_plate(self.plates[der])

    def post(self, path: Path) -> None:
        write_whole(path, json.dumps(vars(self) | {"broker": asdict(self.broker)}))

    @classmethod
    def read(cls, path: Path) -> "Invitation | None":
        """The invitation at a path, if its broker is alive."""
        with suppress(OSError, ValueError, TypeError):
            data = json.loads(path.read_text(encoding="utf-8"))
            invitation = cls(**{**data, "broker": Peer(**data["broker"])})
            if invitation.broker.status() != "dead":
                return invitation
        return None

    @classmethod
    def wait_for(cls, launch: Launch) -> "Invitation":
        path, launcher = launch.invitation_path(), launch.launcher()
        deadline = time.monotonic() + _INVITATION_WAIT_S
        while (invitation := cls.read(path)) is None:
            if time.monotonic() > deadline or (launcher and launcher.status() == "dead"):
                raise RunError(
                    "no broker appeared. Start `voltvar federate broker` in the same folder, "
                    "with the same scenario and settings."
                )
            time.sleep(0.1)
        return invitation


class RunStatus:
    """Who is in a run, its warnings, and its cause: the first failure that was posted."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / ".run"

    def _entry(self, role: str, kind: str) -> Path:
        return self.path / f"{role.replace(':', '@')}.{kind}"

    def register(self, role: str) -> None:
        try:
            with self._entry(role, "in").open("x", encoding="utf-8") as entry:
                json.dump(asdict(Peer.of(os.getpid())), entry)
        except FileExistsError:
            raise InputError(f"'{role}' has already joined this run. Start it once.") from None
        except OSError as error:
            raise RunError(f"cannot write in {self.path}: {error.strerror}.") from None

    def deregister(self, role: str) -> None:
        with suppress(OSError):
            retry_while_in_use(lambda: self._entry(role, "in").rename(self._entry(role, "out")))

    def present(self) -> dict[str, Peer]:
        found = {}
        for entry in self.path.glob("*.in"):
            with suppress(OSError, ValueError):
                found[entry.stem.replace("@", ":")] = Peer(**json.loads(entry.read_text("utf-8")))
        return found

    def has_left(self, role: str) -> bool:
        return self._entry(role, "out").exists()

    def post(self, topic: str, text: str) -> str:
        """Post a notice unless there is one on the topic, and return the one that stands."""
        with suppress(OSError), (self.path / topic).open("x", encoding="utf-8") as notice:
            notice.write(text)
        return self.notice(topic) or text

    def warn(self, text: str) -> bool:
        """Post a warning for the console and the summary, and return whether it is new."""
        if text in self.warnings():
            return False
        with suppress(OSError), (self.path / "warnings").open("a", encoding="utf-8") as posted:
            posted.write(json.dumps(text) + "\n")
        return True

    def warnings(self) -> list[str]:
        *whole_lines, _ = (self.notice("warnings") or "").split("\n")
        return [json.loads(line) for line in whole_lines]

    def notice(self, topic: str) -> str | None:
        with suppress(OSError):
            return (self.path / topic).read_text(encoding="utf-8") or None
        return None


class ProcessWatch:
    """Tells when a process has died, or has been stopped for too long."""

    def __init__(self, timeout_s: float) -> None:
        self._limit = timeout_s / POLL_S
        self._stopped_polls: dict[Peer, int] = {}  # in polls, so that a paused job may resume

    def trouble(self, peer: Peer) -> str | None:
        status = peer.status()
        polls = self._stopped_polls.get(peer, 0) + 1 if status == "stopped" else 0
        self._stopped_polls[peer] = polls
        if status == "dead":
            return f"(process {peer.pid}) was killed or crashed"
        return f"(process {peer.pid}) stopped answering" if polls > self._limit else None


class Member:
    """This process's part in a run. On any failure it saves what it can, and exits."""

    def __init__(self, launch: Launch, invitation: Invitation, roles: list[str]) -> None:
        self.invitation, self.folder = invitation, Path(invitation.folder)
        self.run_status, self._roles = RunStatus(self.folder), roles
        self._launcher = launch.launcher()
        self.on_failure: list[Callable[[str], None]] = []
        self.checks: list[Callable[[], str | None]] = []
        self._failing, self._left = threading.Lock(), threading.Event()
        for role in roles:
            self.run_status.register(role)
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        watch = ProcessWatch(self.invitation.timeout_s)
        while not self._left.wait(POLL_S):
            cause = self.run_status.notice("failure")
            if not cause and (trouble := watch.trouble(self.invitation.broker)):
                cause = f"the broker {trouble}."
            if not cause and self._launcher and self._launcher.status() == "dead":
                cause = "the command that started the run was killed."
            for check in self.checks:
                cause = cause or check()
            if cause and not self._left.is_set():
                self.fail(cause)

    def fail(self, cause: str) -> NoReturn:
        """Exits at once, since a thread that waits inside HELICS cannot be woken."""
        with self._failing:
            try:
                cause = self.run_status.post("failure", cause)
                for save in self.on_failure:
                    save(cause)
                print(f"error: {cause}", file=sys.stderr, flush=True)
            finally:
                os._exit(self.invitation.failure_status)

    def leave(self) -> None:
        with self._failing:
            self._left.set()
            for role in self._roles:
                self.run_status.deregister(role)
