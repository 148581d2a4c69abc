"""The keys of the federation and its peers."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, StringConstraints

from .section import Duration, Host, NameList, Period, Port, Positive, Section, as_list


class Federation(Section):
    """Where the federates run, and how long they are waited for. See
    [Running a federation](federation.md).
    """

    placement: Literal["shared", "pooled", "process", "fleet"] = "shared"
    """[Where the inverters run](architecture.md#placement): a federate each, in the grid's process
    (`shared`), in a few processes (`pooled`) or in a process each; or all in one federate
    (`fleet`), which is the fastest."""
    pools: Annotated[int, Field(ge=1, le=200)] = 2
    """The number of processes for `pooled` inverters."""
    hosts: Annotated[list[Host], BeforeValidator(as_list)] = []
    """The addresses of the machines that share the run."""
    external: NameList = []
    """The DERs or roles (`grid`, `forecast`, `optimizer`, `meters`) that are left to your own
    federates."""
    broker: Annotated[str, Field(pattern=r"^(tcp://)?\w[\w.-]*(:[1-6]?\d{1,4})?$")] | None = None
    """`"host:port"` of a host study's broker to join. Without it, our broker is the root."""
    join: Literal["whole", "boundary"] = "whole"
    """[What joins a host study](transmission.md#joining-a-host-study): the `whole` federation, or
    only one federate at the `boundary`, which is faster."""
    listen: Host = "127.0.0.1"
    """The address on which our broker listens."""
    port: Annotated[int, Field(ge=1024, le=60000)] | None = None
    """The port on which our broker listens. Without it, a free one, or 23404 if anything is
    `external`."""
    prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]*$", max_length=64)] = ""
    """Goes, with a `/`, before every federate name and key."""
    timeout: Annotated[Period, Field(ge=1)] = 20.0
    """The wall time that a federate may take to answer. Another host gets three quarters of it."""
    join_timeout: Annotated[Period, Field(ge=1)] = 120.0
    """The wall time for all federates to join."""
    design_timeout: Annotated[Period, Field(ge=1)] = 1800.0
    """The wall time that a forecast or a design may take."""
    max_age: Duration = 0.0
    """How long an external inverter's last answer may stand, in study time."""
    on_design_loss: Literal["fail", "continue"] = "fail"
    """Whether the run fails or goes on when the optimizer, the forecast or the meters are lost."""
    on_failure: Literal["stop", "leave"] = "stop"
    """What our failure does to a host study: `stop` it with our cause, or `leave` it to
    [carry on without this feeder](transmission.md#when-a-feeder-fails). Leaving always joins at
    the boundary."""

    @property
    def at_boundary(self) -> bool:
        return self.join == "boundary" or self.on_failure == "leave"


class Transmission(Section):
    """The link to a transmission federate. See [Transmission studies](transmission.md)."""

    voltage_key: Annotated[str, Field(min_length=1)]
    """The HELICS key of the peer's voltage. It takes no prefix."""
    power_key: Annotated[str, Field(min_length=1)]
    """The HELICS key of our power. It takes no prefix."""
    period: Period = 1.0
    """How often our power is published."""
    voltage_encoding: Literal["complex", "polar", "doubles", "magnitude"] = "complex"
    """How the voltage is sent. `polar` is a vector of magnitude and degrees, and `doubles` has
    the angle under a key of its own."""
    angle_key: str | None = None
    """The key of the angle in degrees, with `doubles`. Without it, the angle is 0."""
    voltage_unit: Literal["V", "kV", "pu"] = "pu"
    """The unit of the peer's voltage."""
    voltage_line_to_line: bool = True
    """False if the peer's voltage is line to neutral."""
    voltage_base_kv: Positive | None = None
    """The peer's nominal voltage in kV, line to line. Without it, that of the feeder's source."""
    power_encoding: Literal["complex", "vector"] = "complex"
    """How our power is sent. The `vector` is [P, Q]."""
    power_unit: Literal["VA", "kVA", "MVA"] = "MVA"
    """The unit of our power."""
    power_sign: Literal["load_positive", "load_negative"] = "load_positive"
    """The sign of power that the feeder draws."""
    multiplier: Positive = 1.0
    """How many such feeders the power stands for."""
    spread_pu: Annotated[float, Field(ge=0, le=0.1)] = 0.002
    """The standard deviation of the source voltage that the design allows for, in pu."""
    redesign_pu: Positive = 0.01
    """A move of the source voltage, in pu, that calls for new gains."""
    max_age: Duration | None = None
    """How long the peer may be silent, in study time. Without it, three periods."""


class Device(Section):
    """An inverter that stands in for the DER of this name. See [Devices](devices.md)."""

    protocol: Literal["sunspec"] = "sunspec"
    """How it is reached. `sunspec` is SunSpec Modbus TCP."""
    host: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
    """Its host name or IPv4 address. No other is contacted."""
    port: Port = 502
    """Its Modbus TCP port."""
    unit_id: Annotated[int, Field(ge=0, le=255)] = 1
    """Its Modbus unit."""
    mode: Literal["setpoints", "curve"] = "setpoints"
    """Whether we run the law and write `setpoints`, or the device
    [runs the law's curve](devices.md#letting-the-device-run-the-curve) itself."""
    voltage: Literal["simulated", "device"] = "simulated"
    """The voltage on which our law acts: the simulated one, or the one that the device measures."""
    nominal_v: Positive | None = None
    """Its nominal voltage in V, line to neutral. Without it, the nameplate's."""
    scale: Annotated[float, Field(ge=1e-6, le=1e6)] = 1.0
    """How many such devices the DER stands for. Its power is multiplied by this, and our commands
    are divided by it, so a small device can play a large DER, or the reverse."""
    var_sign: Literal[1, -1] = 1
    """-1 if the device counts absorbed vars as positive."""
    read_only: bool = False
    """Write nothing, and only feed the device's measured power into the grid."""
    poll_period: Annotated[Period, Field(le=30)] | None = None
    """How often it is read and written. Without it, every step, or as often as its speed allows."""
    deadband: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    """How far a setpoint must move before it is written again, as a share of the rating."""
    repeat_enable: bool = False
    """Write a setpoint's enable after each new value, for a device that takes it up only then."""
    revert_time: Annotated[Period, Field(ge=1, le=3600)] = 10.0
    """The device drops our setpoints after this long without a write."""
    allow_no_reversion: bool = False
    """Accept a device without reversion timers."""
    timeout: Period = 1.0
    """The wall time for one request."""
    reconnect_time: Duration = 10.0
    """The wall time for a device that has stopped answering to come back."""

    @property
    def address(self) -> tuple[str | int, ...]:
        """What tells it from every other device. Its saved settings are filed under this."""
        return self.host.lower(), self.port, self.unit_id
