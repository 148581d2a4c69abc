"""Which process runs which roles, on which host."""

import hashlib
from dataclasses import dataclass

from ...control.settings.choice import needs_gains
from ...scenario import Scenario
from ..keys import Keys

GAIN_ROLES = ("forecast", "optimizer")  # which only a law with gains needs
DESIGN_ROLES = (*GAIN_ROLES, "meters")  # which the loop can outlive


@dataclass(frozen=True)
class Process:
    name: str
    roles: list[str]
    host: int = 0


class ProcessPlan:
    def __init__(self, scenario: Scenario, ders: list[str]) -> None:
        settings = scenario.federation
        self._scenario, self._keys = scenario, Keys(settings.prefix)
        self._ders, self.hosts = ders, max(len(settings.hosts), 1)
        not_modelled = {*settings.external, *scenario.devices}
        own = [name for name in ders if name not in not_modelled]
        has_grid = "grid" not in settings.external
        self.shared = own if settings.placement == "shared" and has_grid else []
        self.fleet = own if settings.placement == "fleet" else []
        # A runner has these processes whatever the law, so that it outlasts a change of law.
        self.idle_roles = () if needs_gains(scenario) else GAIN_ROLES
        self._roles = ("grid", *(DESIGN_ROLES if scenario.metering else GAIN_ROLES))

        self.processes = [Process("broker", ["broker"], host) for host in range(self.hosts)]
        for role in self._roles:
            if role not in settings.external:
                self.processes.append(Process(role, [role]))
        self.processes += [Process(f"bridge-{n}", [f"bridge:{n}"]) for n in scenario.devices]
        roles = [f"inverter:{name}" for name in own]
        if settings.placement == "process":
            self.processes += [Process(role.replace(":", "-"), [role]) for role in roles]
        elif not (self.shared or self.fleet):
            # The first host has the grid to solve, so pools go to the others where there are any.
            others = list(range(1, self.hosts)) or [0]
            count = max(settings.pools, len(others)) if settings.placement == "pooled" else 1
            for i in range(min(count, len(roles))):
                self.processes.append(
                    Process(f"pool-{i + 1}", roles[i::count], others[i % len(others)])
                )

    @property
    def signature(self) -> str:
        """Lets the broker tell that a runner.json no longer fits its scenario."""
        return hashlib.sha256(repr(self.processes).encode()).hexdigest()[:8]

    def roles(self, host: int) -> list[str]:
        """The roles that register on a host, the broker aside."""
        roles = [role for p in self.processes if p.host == host for role in p.roles]
        return [role for role in roles if role not in ("broker", *self.idle_roles)]

    def federates(self, host: int) -> list[str]:
        """The names of all federates that must be under a host's broker, external ones too."""
        if host:
            return [self._keys.inverter(role.partition(":")[2]) for role in self.roles(host)]
        roles = [role for role in self._roles if role not in self.idle_roles]
        roles += ["fleet"] * bool(self.fleet)
        in_fleet = set(self.fleet)
        ders = [name for name in self._ders if name not in in_fleet]
        return [*map(self._keys.name, roles), *map(self._keys.inverter, ders)]

    def federates_in_host_study(self) -> int:
        """How many federates the broker of a host study has to wait for."""
        return 1 if self._scenario.federation.at_boundary else len(self.federates(0))
