"""The scenario: every setting of a study, with its default and its range.

docs/scenario.md describes each key. Durations and times are held in seconds.
"""

import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PrivateAttr,
    field_validator,
)

from .clock import Timeline, format_clock, parse_clock, parse_duration

FORMAT = 1
MAX_DURATION_S = 366 * 86400
MAX_DERS = 5000
MAX_NODES = 100_000


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Duration = Annotated[float, BeforeValidator(parse_duration), Field(ge=0, le=MAX_DURATION_S)]
Period = Annotated[float, BeforeValidator(parse_duration), Field(ge=0.001, le=MAX_DURATION_S)]
Clock = Annotated[
    float, BeforeValidator(parse_clock), PlainSerializer(format_clock), Field(le=MAX_DURATION_S)
]
Names = Annotated[list[str], BeforeValidator(_listed)]
Positive = Annotated[float, Field(gt=0)]
Voltage = Annotated[float, Field(ge=0.5, le=2)]
Risk = Annotated[float, Field(ge=0.001, lt=1)]
Port = Annotated[int, Field(ge=1, le=65535)]
Host = Annotated[str, Field(pattern=r"^\w[\w.-]*$")]  # goes into HELICS's arguments
Unit = Literal["peak", "pu", "W", "kW", "MW"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


class Time(Section):
    start: Clock = 0.0
    duration: Period = 86400.0
    date: datetime.date | None = None
    step: Period = 0.1
    profile_step: Period = 1.0
    wall_clock: bool = False


class FeederSettings(Section):
    case: Literal["lv42", "ieee123"] | None = None
    path: str | None = None
    controls: Literal["held", "acting"] = "held"
    taps: dict[str, Annotated[int, Field(ge=-64, le=64)]] = {}
    source_pu: Voltage | None = None


class Ders(Section):
    adopt: bool = True
    table: str | None = None
    rule: Literal["auto", "loads", "buses", "none"] = "auto"
    buses: Names = []
    except_buses: Names = []
    count: Annotated[int, Field(ge=1, le=MAX_DERS)] | None = None
    sizes_kva: Annotated[list[Positive], BeforeValidator(_listed)] = []
    penetration: Annotated[float, Field(gt=0, le=50)] = 1.0
    seed: Annotated[int, Field(ge=0)] = 0


class Profiles(Section):
    pv: float | str = "synthetic"
    pv_unit: Unit | None = None
    pv_step: Period | None = None
    pv_columns: Names = []
    pv_peak: Annotated[float, Field(gt=0, le=2)] = 0.9
    cloud_cover: Annotated[float, Field(ge=0, le=1)] = 0.15
    load: float | str = "synthetic"
    load_unit: Unit | None = None
    load_step: Period | None = None
    load_columns: Names = []
    load_scale: Annotated[float, Field(ge=0, le=100)] = 1.0


class Files(Section):
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    timezone: str | None = None
    max_gap: Duration = 3600.0


class Limits(Section):
    v_min_pu: Annotated[float, Field(ge=0.5, lt=1)] = 0.95
    v_max_pu: Annotated[float, Field(gt=1, le=1.5)] = 1.05
    except_buses: Names = []


class Control(Section):
    law: str = "incremental"
    options: dict[str, Any] = {}
    base_kva: Positive = 100.0
    q_limit: Annotated[float, Field(gt=0, le=1)] = 1.0
    ramp_per_s: Positive | None = None
    response_time: Duration = 0.0
    noise_pu: Annotated[float, Field(ge=0, le=0.05)] = 0.0
    delay: Annotated[Duration, Field(le=60)] = 0.0
    gains_grace: Duration = 600.0


class Protection(Section):
    enabled: bool = True
    instant_pu: Voltage = 1.06
    sustained_pu: Voltage = 1.05
    sustained_time: Duration = 600.0
    reconnect_time: Duration = 60.0
    start_delay: Duration = 2.0


class ForecastSettings(Section):
    model: str = "degraded"
    path: str | None = None
    unit: Literal["pu", "W", "kW", "MW"] | None = None
    period: Period = 1800.0
    pv_error: Annotated[float, Field(ge=0, le=1)] = 0.03
    load_error: Annotated[float, Field(ge=0, le=1)] = 0.05
    correlation: Annotated[float, Field(ge=0, le=1)] = 0.8


class Design(Section):
    period: Period = 3600.0
    lead: Duration = 300.0
    extra_delay: Annotated[Duration, Field(le=60)] = 0.0
    epsilon: Risk = 0.05
    epsilon_v_max: Risk | None = None
    epsilon_v_min: Risk | None = None
    epsilon_q_max: Risk | None = None
    epsilon_q_min: Risk | None = None
    joint: bool = False
    samples: Annotated[int, Field(ge=10, le=20_000)] = 200
    solver: Literal["scalar", "sca"] = "scalar"
    stability: Literal["norm", "paper"] = "norm"
    sensitivity: Literal["ac", "branch_flow"] = "ac"
    verify: bool | None = None
    curtailment_price: Annotated[float, Field(ge=0)] = 3.0


class Switching(Section):
    time: Clock
    open: Names = []
    close: Names = []
    planned: bool = True


class Federation(Section):
    placement: Literal["shared", "pooled", "process"] = "shared"
    pools: Annotated[int, Field(ge=1, le=200)] = 2
    hosts: Annotated[list[Host], BeforeValidator(_listed)] = []
    external: Names = []
    broker: Annotated[str, Field(pattern=r"^(tcp://)?\w[\w.-]*(:[1-6]?\d{1,4})?$")] | None = None
    listen: Host = "127.0.0.1"
    port: Annotated[int, Field(ge=1024, le=60000)] | None = None
    prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]*$", max_length=64)] = ""
    timeout: Annotated[Period, Field(ge=1)] = 20.0
    join_timeout: Annotated[Period, Field(ge=1)] = 120.0
    design_timeout: Annotated[Period, Field(ge=1)] = 1800.0
    max_age: Duration = 0.0
    on_design_loss: Literal["fail", "continue"] = "fail"


class Transmission(Section):
    voltage_key: Annotated[str, Field(min_length=1)]
    power_key: Annotated[str, Field(min_length=1)]
    period: Period = 1.0
    voltage_encoding: Literal["complex", "polar", "doubles", "magnitude"] = "complex"
    angle_key: str | None = None
    voltage_unit: Literal["V", "kV", "pu"] = "pu"
    voltage_line_to_line: bool = True
    voltage_base_kv: Positive | None = None
    power_encoding: Literal["complex", "vector"] = "complex"
    power_unit: Literal["VA", "kVA", "MVA"] = "MVA"
    power_sign: Literal["load_positive", "load_negative"] = "load_positive"
    multiplier: Positive = 1.0
    spread_pu: Annotated[float, Field(ge=0, le=0.1)] = 0.002
    redesign_pu: Positive = 0.01
    max_age: Duration | None = None


class Device(Section):
    host: Annotated[str, Field(min_length=1)]
    port: Port = 502
    unit_id: Annotated[int, Field(ge=0, le=255)] = 1
    voltage: Literal["simulated", "device"] = "simulated"
    nominal_v: Positive | None = None
    var_sign: Literal[1, -1] = 1
    read_only: bool = False
    revert_time: Annotated[Period, Field(ge=1, le=3600)] = 10.0
    allow_no_reversion: bool = False
    timeout: Period = 1.0
    reconnect_time: Duration = 10.0


class Output(Section):
    trace_step: Period = 1.0
    buses: Names = []
    report: bool = True


class Scenario(Section):
    """A validated scenario. Make one with `load_scenario`."""

    format: Literal[1] = 1
    name: Annotated[str, Field(min_length=1, max_length=200)] = "study"
    seed: Annotated[int, Field(ge=0)] = 0
    time: Time = Time()
    feeder: FeederSettings = FeederSettings()
    ders: Ders = Ders()
    profiles: Profiles = Profiles()
    files: Files = Files()
    limits: Limits = Limits()
    control: Control = Control()
    protection: Protection = Protection()
    forecast: ForecastSettings = ForecastSettings()
    design: Design = Design()
    switching: list[Switching] = []
    federation: Federation = Federation()
    transmission: Transmission | None = None
    devices: dict[str, Device] = {}
    output: Output = Output()

    _source: Path = PrivateAttr(default=Path("scenario.toml"))

    @field_validator("switching")
    @classmethod
    def _in_time_order(cls, events: list[Switching]) -> list[Switching]:
        return sorted(events, key=lambda event: event.time)

    def problem(self, key: str, text: str) -> str:
        """A problem with one key, worded for an InputError."""
        return f"{self._source}: {key}: {text}"

    @property
    def timeline(self) -> Timeline:
        steps = round(self.time.duration / self.time.step)
        return Timeline(self.time.start, self.time.step, steps)

    @property
    def needs_gains(self) -> bool:
        return self.control.law not in ("droop", "none")

    @property
    def verifies(self) -> bool:
        return self.control.law == "band" if self.design.verify is None else self.design.verify
