"""The HELICS interface: names of federates and values. docs/helics-interface.md explains each.

| Key                  | Type   | From      | Content                                         |
|----------------------|--------|-----------|-------------------------------------------------|
| der/NAME/nameplate   | string | grid      | JSON, once, during initialisation               |
| der/NAME/measurement | vector | grid      | time_s, available_kw, v_pu per phase            |
| der/NAME/output      | vector | inverter  | time_s, state, p_kw per phase, q_kvar per phase |
| der/NAME/device      | string | bridge    | JSON limits and delay, during initialisation    |
| fleet/measurement    | vector | grid      | time_s, available_kw per DER, v_pu per phase    |
| fleet/output         | vector | fleet     | time_s, state per DER, p_kw, q_kvar per phase   |
| status               | string | boundary  | "running", "complete", or "failed: CAUSE"       |
| forecast             | string | forecast  | JSON ensembles                                  |
| mean_voltages        | string | grid      | JSON, each period of the meters, if they run    |
| readings             | string | meters    | JSON, in the same form                          |
| gains                | string | optimizer | JSON gains                                      |
| source_voltage       | double | grid      | pu; only with a transmission peer               |
"""

from dataclasses import dataclass

# Offsets from the grid's time, in steps. An inverter's answer reaches the very next power flow,
# and the optimizer's gains reach the inverters within the step. So do readings the optimizer.
INVERTER_OFFSET = 0.5
OPTIMIZER_OFFSET = 0.25
METER_OFFSET = 0.125


@dataclass(frozen=True)
class Keys:
    prefix: str = ""

    def name(self, name: str) -> str:
        """A federate's name or a global key, under the prefix."""
        return f"{self.prefix}/{name}" if self.prefix else name

    def inverter(self, der: str) -> str:
        return self.name(f"inverter/{der}")

    def inverters(self, der: str | None) -> str:
        """What the keys of one DER begin with or, for None, those of the fleet."""
        return self.name("fleet/" if der is None else f"der/{der}/")

    def der(self, der: str, value: str) -> str:
        return self.inverters(der) + value
