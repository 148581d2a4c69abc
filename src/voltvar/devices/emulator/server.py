"""An emulated SunSpec inverter on Modbus TCP, for tests and for users without hardware."""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, Self

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from ...errors import InputError
from .curves import GRID_CODES
from .dynamics import InverterDynamics
from .register_map import BASE_ADDRESS, RegisterMap, build_map

_HOLDING_REGISTER_FUNCTIONS = (3, 6, 16)
_WATCH_PERIOD_S = 0.05

# Or it dumps its last frames on the console whenever a client dies in mid-request.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())


class EmulatedInverter:
    """Serves from a background thread inside a `with` block, under any unit id.

    Port 0 picks a free port. The voltage is constant: the emulator has no grid behind it.
    `nominal_v` is line-to-neutral. With `var_sign` -1 its registers count absorbed vars as
    positive; `q_kvar` always counts injection as positive. The other options imitate real devices.

    Parameters
    ----------
    reversion
        Whether it has reversion timers.
    request_s
        How long it takes over each request.
    volt_var
        Whether its own Volt/Var is on at the start.
    idle_limit
        It shows an enabled power limit of 0 %, which is not in force.
    kvar_inject, kvar_absorb
        Its var limits, if lower than its kVA.
    w_set_kw
        An active power setpoint that is enabled at the start, in the 700 series.
    floats
        It measures in model 111 or 113, in the legacy series.
    meter_only
        It has only model 1 and its measurements.
    stored_curves
        How many curves it stores. The first is read-only.
    standard_curves_only
        Models 705, 706 and 712 refuse curves outside the ranges of `grid_code`, or past its vars.
    grid_code
        "ieee1547" or "as4777". Its curves at the start are this code's.
    """

    def __init__(
        self,
        *,
        host: str = "127.0.0.1",
        port: int = 0,
        kva: float = 25.0,
        available_kw: float | None = None,
        phases: int = 3,
        nominal_v: float = 230.94,
        voltage_pu: float = 1.0,
        series: str = "700",
        lag_s: float = 0.3,
        var_sign: int = 1,
        reversion: bool = True,
        request_s: float = 0.0,
        volt_var: bool = False,
        idle_limit: bool = False,
        kvar_inject: float | None = None,
        kvar_absorb: float | None = None,
        w_set_kw: float | None = None,
        floats: bool = False,
        meter_only: bool = False,
        stored_curves: int = 1,
        standard_curves_only: bool = False,
        grid_code: str = "ieee1547",
    ) -> None:
        rules = (
            # An empty host would listen on every interface, and Modbus has no authentication.
            ("host", host, bool(host.strip()), "an address of this machine"),
            ("port", port, port in range(65536), "from 0 to 65535"),
            ("kva", kva, 0.01 <= kva <= 1e6, "from 0.01 to 1000000"),
            ("available_kw", available_kw, 0 <= (available_kw or 0) < math.inf, "0 or more"),
            ("phases", phases, phases in (1, 3), "1 or 3"),
            ("nominal_v", nominal_v, 1 <= nominal_v <= 1e6, "from 1 to 1000000"),
            ("voltage_pu", voltage_pu, 0 <= voltage_pu <= 2, "from 0 to 2"),
            ("series", series, series in ("700", "legacy"), "'700' or 'legacy'"),
            ("lag_s", lag_s, 0 <= lag_s < math.inf, "0 or more"),
            ("var_sign", var_sign, var_sign in (1, -1), "1 or -1"),
            ("request_s", request_s, 0 <= request_s <= 60, "from 0 to 60"),
            ("kvar_inject", kvar_inject, not kvar_inject or 0 < kvar_inject <= kva, "0 to its kVA"),
            ("kvar_absorb", kvar_absorb, not kvar_absorb or 0 < kvar_absorb <= kva, "0 to its kVA"),
            ("w_set_kw", w_set_kw, not w_set_kw or 0 < w_set_kw <= kva, "0 to its kVA"),
            ("w_set_kw", w_set_kw, w_set_kw is None or series == "700", "unset in this series"),
            (
                "floats",
                floats,
                not floats or series == "legacy",
                "off, except in the legacy series",
            ),
            ("stored_curves", stored_curves, stored_curves in range(1, 9), "from 1 to 8"),
            (
                "nominal_v",
                nominal_v,
                grid_code != "as4777" or 200 <= nominal_v <= 260,
                "near 230 under as4777",
            ),
            ("grid_code", grid_code, grid_code in GRID_CODES, " or ".join(map(repr, GRID_CODES))),
        )
        if problems := [
            f"The emulated inverter's {key} is {value!r}; it must be {rule}."
            for key, value, holds, rule in rules
            if not holds
        ]:
            raise InputError(*problems)
        self.host = host
        self.port = port
        self.description = f"emulated {kva:g} kVA {phases}-phase SunSpec inverter ({series} series)"
        self.requests = 0
        self.writes: list[tuple[int, str]] | None = None  # set to a list to record written points
        self._registers = build_map(
            kva=kva,
            phases=phases,
            nominal_v=nominal_v,
            voltage_pu=voltage_pu,
            series=series,
            reversion=reversion,
            floats=floats,
            meter_only=meter_only,
            stored_curves=stored_curves,
            volt_var=volt_var,
            idle_limit=idle_limit,
            kvar_inject=kvar_inject,
            kvar_absorb=kvar_absorb,
            w_set_kw=w_set_kw,
            grid_code=grid_code,
        )
        self._request_s = request_s
        self._dynamics = InverterDynamics(
            self._registers,
            kva=kva,
            available_kw=0.9 * kva if available_kw is None else available_kw,
            voltage_pu=voltage_pu,
            lag_s=lag_s,
            var_sign=var_sign,
            now_s=time.monotonic(),
            idle_limit=idle_limit,
            grid_code=grid_code if standard_curves_only else None,
        )
        self._lock = threading.RLock()

    @property
    def p_kw(self) -> float:
        with self.registers():
            return self._dynamics.p_kw

    @property
    def q_kvar(self) -> float:
        """Reactive power now, injection positive."""
        with self.registers():
            return self._dynamics.q_kvar

    @property
    def controlled(self) -> bool:
        """Whether a remote setpoint is in force."""
        with self.registers():
            return self._dynamics.controlled

    @contextmanager
    def registers(self) -> Iterator[RegisterMap]:
        """Bring the device up to the present and lock it, to inspect or change it from inside."""
        with self._lock:
            self._dynamics.advance(time.monotonic())
            yield self._registers

    def settings(self) -> dict[tuple[int, str], int | None]:
        """The unscaled value of every point that SunSpec lets a client write."""
        with self.registers() as registers:
            return {
                (model.id, name): model.raw(name)
                for model in registers.models.values()
                for name, point in model.points.items()
                if point.writable
            }

    def __enter__(self) -> Self:
        listening: Future[int] = Future()
        self._stop: Future[None] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(listening)), name="emulator", daemon=True
        )
        self._thread.start()
        self.port = listening.result()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set_result(None)
        self._thread.join()

    async def _serve(self, listening: Future[int]) -> None:
        try:
            block = SimData(
                BASE_ADDRESS, values=self._registers.words(), datatype=DataType.REGISTERS
            )
            device = SimDevice(0, [block], action=self._answer)
            server = ModbusTcpServer(device, address=(self.host, self.port))
            if not await server.listen():
                raise InputError(
                    f"The emulated inverter cannot listen on {self.host}:{self.port}: the port is "
                    "in use or reserved, or the address is not this machine's. "
                    "Choose another port, or 0 for any free one."
                )
            listener: Any = server.transport  # an asyncio server, whatever pymodbus calls it
            listening.set_result(listener.sockets[0].getsockname()[1])
        except Exception as error:
            listening.set_exception(error)
            return
        await asyncio.wrap_future(self._stop)
        await server.shutdown()

    async def _answer(
        self,
        function: int,
        start: int,
        address: int,
        count: int,
        served: list[int],
        values: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if function not in _HOLDING_REGISTER_FUNCTIONS:
            return ExcCodes.ILLEGAL_FUNCTION
        # pymodbus calls again, without values, to echo a single-register write.
        if function == 3 or values is not None:
            self.requests += 1
            await asyncio.sleep(self._request_s)
        with self.registers() as registers:
            if values is None:
                wanted = slice(address - start, address - start + count)
                served[wanted] = registers.words()[wanted]
                return None
            try:
                points = registers.write(address, list(values))
            except LookupError:
                return ExcCodes.ILLEGAL_ADDRESS
            except ValueError:
                return ExcCodes.ILLEGAL_VALUE
            self._dynamics.written(points)
            if self.writes is not None:
                self.writes += points
        return None


def serve(*, announce: Callable[[str], None], **options: Any) -> None:
    """Run an `EmulatedInverter` until Ctrl-C, which the command makes of SIGTERM too."""
    with suppress(KeyboardInterrupt), EmulatedInverter(**options) as inverter:
        announce(f"An {inverter.description} is listening on {inverter.host}:{inverter.port}")
        controlled = False
        while True:
            time.sleep(_WATCH_PERIOD_S)
            if inverter.controlled != controlled:
                controlled = not controlled
                state = "is under remote control" if controlled else "has reverted"
                announce(f"The emulated inverter {state}.")
