"""The commands for SunSpec devices."""

from typing import Annotated

import typer

from ..devices import require_extra
from .options import Scenario, Settings, option
from .terminal import Terminal


def emulate(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 5020,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    kva: Annotated[float, typer.Option(min=0.1, help="The rating.")] = 25.0,
    phases: Annotated[int, typer.Option(help="1 or 3.")] = 3,
    series: Annotated[str, typer.Option(help="The SunSpec models: 700 or legacy.")] = "700",
    lag: Annotated[float, typer.Option(min=0, help="The time constant, in seconds.")] = 0.3,
    voltage: Annotated[float, typer.Option(help="What it measures, in pu.")] = 1.0,
    request_time: Annotated[float, typer.Option(min=0, help="Seconds for a request.")] = 0.0,
    volt_var: Annotated[bool, option("--volt-var", help="Start with its own Volt/Var on.")] = False,
    no_timers: Annotated[bool, option("--no-timers", help="Have no reversion timers.")] = False,
    idle_limit: Annotated[
        bool, option("--idle-limit", help="Show a power limit of 0 % that is not in force.")
    ] = False,
    kvar_inject: Annotated[float | None, option(help="Its limit on injected vars.")] = None,
    kvar_absorb: Annotated[float | None, option(help="Its limit on absorbed vars.")] = None,
    w_set: Annotated[float | None, option(help="Start with WSet enabled, at this many kW.")] = None,
    floats: Annotated[bool, option("--floats", help="Measure in float model 111 or 113.")] = False,
    meter_only: Annotated[
        bool, option("--meter-only", help="Have only model 1 and the measurements.")
    ] = False,
    curves: Annotated[int, typer.Option(help="Stored curves. The first is read-only.")] = 3,
    standard_curves_only: Annotated[
        bool, option("--standard-curves-only", help="Refuse curves outside the code's ranges.")
    ] = False,
    grid_code: Annotated[str, typer.Option(help="That code: ieee1547 or as4777.")] = "ieee1547",
    nominal_v: Annotated[float, typer.Option(help="Line to neutral, in V.")] = 230.94,
) -> None:
    """Serve an emulated SunSpec inverter, until Ctrl-C."""
    require_extra()
    from ..devices.emulator.server import serve

    serve(
        announce=Terminal().say,
        host=host,
        port=port,
        kva=kva,
        phases=phases,
        series=series,
        lag_s=lag,
        voltage_pu=voltage,
        request_s=request_time,
        volt_var=volt_var,
        reversion=not no_timers,
        idle_limit=idle_limit,
        kvar_inject=kvar_inject,
        kvar_absorb=kvar_absorb,
        w_set_kw=w_set,
        floats=floats,
        meter_only=meter_only,
        stored_curves=curves,
        standard_curves_only=standard_curves_only,
        grid_code=grid_code,
        nominal_v=nominal_v,
    )


def restore(scenario: Scenario, settings: Settings = None) -> None:
    """Put back the settings of devices that a run never handed back."""
    from ..workflows.restore import restore

    restored = restore(scenario, overrides=settings or [])
    Terminal().say("\n".join(restored) or "Nothing to restore: every device has been handed back.")
