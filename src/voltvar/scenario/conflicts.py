"""Keys that are each in range but do not fit together, with what to do about each."""

from collections.abc import Iterator

from ..clock import is_multiple
from .root import Scenario
from .run import scenario_peers

_MOST_INTERVALS = 96  # of the forecast, in one period of the design

Conflicts = Iterator[tuple[str, str]]


def find_conflicts(scenario: Scenario) -> Conflicts:
    """Each key at fault, and the cure, in the order of the scenario's tables."""
    for check in (_time, _feeder_and_profiles, _control, _federation, _tune_and_capacity):
        yield from check(scenario)


def _time(s: Scenario) -> Conflicts:
    spans_s = {"time.duration": s.time.duration}
    if s.time.settled:
        yield from _off_step("time.loop_step", s.time.loop_step, {"control.delay": s.control.delay})
        for key, used in scenario_peers(s).items():
            if used:
                yield key, "a settled study has no peers and no clock. Remove it, or time.settled."
    else:
        spans_s |= {
            "time.start": s.time.start,
            "time.profile_step": s.time.profile_step,
            "output.trace_step": s.output.trace_step,
            "forecast.period": s.forecast.period,
            "meters.period": s.metering.period if s.metering else 0,
            "design.lead": s.design.lead,
            "design.extra_delay": s.design.extra_delay,
            "control.delay": s.control.delay,
            "transmission.period": s.transmission.period if s.transmission else 0,
            **{f"switching.{i}.time": event.time for i, event in enumerate(s.switching, 1)},
        }
    yield from _off_step("time.step", s.time.step, spans_s)


def _off_step(step_key: str, step_s: float, spans_s: dict[str, float]) -> Conflicts:
    for key, span_s in spans_s.items():
        if not is_multiple(span_s, step_s):
            yield key, f"{span_s:g} s is not a multiple of {step_key} ({step_s:g} s). Round it."


def _feeder_and_profiles(s: Scenario) -> Conflicts:
    if (s.feeder.case is None) == (s.feeder.path is None):
        yield "feeder", 'give either case = "lv42" or "ieee123", or path = "Master.dss".'
    for kind, value in (("pv", s.profiles.pv), ("load", s.profiles.load)):
        if isinstance(value, float) and not 0 <= value <= 100:
            yield f"profiles.{kind}", "a constant is a share of the rating, from 0 to 100."
        if getattr(s.profiles, f"{kind}_map") and not s.profiles.is_file(kind):
            yield f"profiles.{kind}_map", f"it needs a file of meters. Name one in profiles.{kind}."
    if s.profiles.source and s.transmission:
        yield "profiles.source", "[transmission] sets the source's voltage too. Keep one of them."
    if (s.site.latitude is None) != (s.site.longitude is None):
        missing = "latitude" if s.site.latitude is None else "longitude"
        yield f"site.{missing}", "a site needs both latitude and longitude. Add it."


def _control(s: Scenario) -> Conflicts:
    if s.curve.power_factor is not None and (s.curve.v_pu or s.curve.q_share):
        yield "curve.power_factor", "it replaces the curve. Remove it, or v_pu and q_share."
    if s.protection.instant_pu < s.protection.sustained_pu:
        yield "protection.instant_pu", "it must be at least protection.sustained_pu."
    if s.time.duration / s.forecast.period > 200_000:
        yield "forecast.period", "a run has at most 200,000 forecast intervals. Lengthen it."
    if s.metering and s.time.duration / s.metering.period > 600_000:
        yield "meters.period", "a run has at most 600,000 periods of the meters. Lengthen it."
    if (s.forecast.model == "file") != (s.forecast.path is not None):
        yield "forecast", 'model = "file" and path go together. Give both or neither.'
    intervals = round(s.design.period / s.forecast.period)
    if not is_multiple(s.design.period, s.forecast.period) or not 1 <= intervals <= _MOST_INTERVALS:
        yield (
            "design.period",
            f"make it 1 to {_MOST_INTERVALS} times forecast.period ({s.forecast.period:g} s).",
        )
    if s.design.solver == "sca" and (s.design.joint or s.control.law == "band"):
        yield "design.solver", '"sca" solves the paper\'s problem only. Use "scalar" here.'
    if s.design.stability == "paper" and s.control.law == "band":
        yield "design.stability", 'the paper\'s bounds are for its own law. Use "norm" with "band".'


def _federation(s: Scenario) -> Conflicts:
    federation = s.federation
    if s.devices and not s.time.wall_clock:
        yield "devices", "a device lives in real time. Set time.wall_clock = true."
    if federation.hosts and (federation.placement != "pooled" or not federation.port):
        yield "federation.hosts", 'it needs placement = "pooled" and a federation.port.'
    if "grid" in federation.external and federation.placement == "fleet":
        yield "federation.placement", 'an external grid talks to each DER. Use "shared".'
    coupled = s.transmission and "grid" not in federation.external
    if federation.at_boundary and not (federation.broker and coupled):
        key = "federation.join" if federation.join == "boundary" else "federation.on_failure"
        yield key, "it needs a federation.broker, a [transmission] table and our own grid."
    seen: dict[tuple[str | int, ...], str] = {}
    for name, device in s.devices.items():
        if device.read_only and device.mode == "curve":
            yield f"devices.{name}.mode", "a curve has to be written. Take out read_only."
        elif not device.read_only and (first := seen.setdefault(device.address, name)) != name:
            yield f"devices.{name}", f"it has the address of {first}. Give each its own."
    if s.transmission and s.transmission.angle_key and s.transmission.voltage_encoding != "doubles":
        yield "transmission.angle_key", 'it needs voltage_encoding = "doubles".'


def _tune_and_capacity(s: Scenario) -> Conflicts:
    yield from _off_hour("tune.step", s.tune.step)
    if s.tune.loop_step is not None and not is_multiple(60, s.tune.loop_step):
        yield "tune.loop_step", 'it must divide a minute, as "100ms" and "2s" do.'
    yield from _off_hour("capacity.step", s.capacity.step)


def _off_hour(key: str, step_s: float | None) -> Conflicts:
    if step_s is not None and (step_s < 1 or not is_multiple(3600, step_s)):
        yield key, 'it must be at least 1 s and divide an hour, as "5min" does.'
