"""What voltvar is measured against. Each baseline prints its seconds per step.

python benchmarks/baselines.py lockstep FEDERATES STEPS
python benchmarks/baselines.py solve|invcontrol|yearly|opender SCENARIO STEPS
"""

import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from voltvar.federates.runtime import ports
from voltvar.feeder.model import Feeder
from voltvar.simulation.study import Study, open_study

STEP_S = 0.1


def per_step(step: Callable[[int], object], steps: int) -> float:
    step(0)
    began = time.perf_counter()
    for number in range(1, steps + 1):
        step(number)
    return (time.perf_counter() - began) / steps


def lockstep(count: int, steps: int) -> float:
    """Bare HELICS: a hub and `count` callback federates on one core, echoing six numbers."""
    import helics as h
    from helics.capi import ffi, lib

    port = ports.reserve("127.0.0.1", 64, guards := ExitStack())
    broker = h.helicsCreateBroker("zmq", "", f"-f {count + 1} --port={port} --portstart={port + 2}")
    data, size, kept = ffi.new("double[]", 6), ffi.new("int*"), [guards, broker]
    read, write, null = lib.helicsInputGetVector, lib.helicsPublicationPublishVector, ffi.NULL

    def federate(create: Any, name: str, offset_s: float) -> Any:
        info = h.helicsCreateFederateInfo()
        h.helicsFederateInfoSetCoreName(info, "core")
        h.helicsFederateInfoSetCoreInitString(info, f"-f {count + 1} --brokerport={port}")
        h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, STEP_S)
        h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_OFFSET, offset_s)
        h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
        return create(name, info)

    def link(owner: Any, sends: str, hears: str) -> tuple[Any, Any]:
        output = h.helicsFederateRegisterGlobalTypePublication(owner, sends, "vector")
        return output.handle, h.helicsFederateRegisterSubscription(owner, hears).handle

    def echo(output: Any, source: Any) -> Any:
        own, own_size = ffi.new("double[]", 6), ffi.new("int*")

        def on_time(now: float, _: Any) -> float:
            read(source, own, 6, own_size, null)
            write(output, own, 6, null)
            return now + STEP_S if now else STEP_S / 2

        return ffi.callback("double(double, void*)", on_time)

    spokes = [federate(h.helicsCreateCallbackFederate, f"s{i}", STEP_S / 2) for i in range(count)]
    hub = federate(h.helicsCreateValueFederate, "hub", 0)
    links = [link(hub, f"down{i}", f"up{i}") for i in range(count)]
    for i, spoke in enumerate(spokes):
        kept.append(echo(*link(spoke, f"up{i}", f"down{i}")))
        h.helicsCallbackFederateNextTimeCallback(spoke, kept[-1], null)
    for spoke in spokes:
        h.helicsFederateEnterInitializingMode(spoke)
    h.helicsFederateEnterExecutingMode(hub)

    def step(number: int) -> None:
        for output, _ in links:
            write(output, data, 6, null)
        lib.helicsFederateRequestTime(hub.handle, (number + 1) * STEP_S, null)
        for _, source in links:
            read(source, data, 6, size, null)

    print(per_step(step, steps), flush=True)
    os._exit(0)  # the spokes have no stop time, and there is nothing to save


def day(study: Study, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Load multipliers and PV shares, a row per second."""
    time_s = study.scenario.time.start + np.arange(steps // 10 + 1)
    return study.profiles.load(time_s), study.profiles.pv(time_s)


def solve(study: Study, steps: int) -> float:
    """OpenDSS's snapshot solve of an unchanged circuit, with a generator per DER phase."""
    feeder, (load, pv) = study.feeder, day(study, 0)
    feeder.injections.set_loads(load[0])
    feeder.injections.set_ders(
        feeder.ders.per_phase(pv[0] * feeder.ders.kva), 0 * feeder.ders.phase_kva
    )
    feeder.engine.command("Set controlmode=off")
    solution = feeder.engine.circuit.Solution
    return per_step(lambda _: solution.SolveSnap(), steps)


def invcontrol(study: Study, steps: int) -> float:
    """OpenDSS's duty mode at 100 ms, with profiles that change each second."""
    load, pv = (np.repeat(values, 10, axis=0) for values in day(study, steps))
    return time_series(study, "duty", STEP_S, steps, load, pv)


def yearly(study: Study, steps: int) -> float:
    """OpenDSS's yearly mode, from the scenario's start and at its step."""
    run = study.scenario.timeline
    time_s = run.start_s + np.arange(steps) * run.step_s
    load, pv = study.profiles.load(time_s), study.profiles.pv(time_s)
    return time_series(study, "yearly", run.step_s, steps, load, pv)


def time_series(
    study: Study, mode: str, step_s: float, steps: int, load: np.ndarray, pv: np.ndarray
) -> float:
    """OpenDSS's own time series: a PVSystem per DER phase, under InvControl with the same curve.

    It runs in one call with OpenDSS's default tolerances, and records nothing.
    """
    feeder = study.feeder
    engine = Feeder(study.scenario).engine
    engine.command("BatchEdit Generator.voltvar_der_.* enabled=no")

    def shape(name: str, per_step: np.ndarray) -> None:
        values = " ".join(map(str, per_step.round(5)))
        engine.command(f"New LoadShape.{name} npts={len(pv)} sinterval={step_s} mult=[{values}]")

    shape("sun", pv[:, 0])
    for i, unit in enumerate(feeder.injections.loads):
        shape(f"load{i}", load[:, i])
        engine.set(f"load.{unit.name}", mode, f"load{i}")
        engine.set(f"load.{unit.name}", "status", "variable")
    for i, (point, kva) in enumerate(zip(feeder.ders.points, feeder.ders.phase_kva, strict=True)):
        engine.command(
            f"New PVSystem.p{i} bus1={point.name} phases=1 kv={point.base_v / 1000} kva={kva} "
            f"pmpp={kva} kvarmax={0.44 * kva} {mode}=sun %cutin=0 %cutout=0 wattpriority=yes"
        )
    engine.command(
        "New XYCurve.q npts=6 xarray=[0.5 0.95 0.99 1.01 1.05 1.5] yarray=[1 1 0 0 -1 -1]"
    )
    engine.command(
        "New InvControl.all mode=voltvar vvc_curve1=q refreactivepower=varmax eventlog=no"
    )
    engine.command("Set tolerance=0.0001 maxcontroliter=500")
    engine.command("Solve")
    engine.command(f"Set mode={mode} stepsize={step_s} number={steps} controlmode=static")
    began = time.perf_counter()
    engine.command("Solve")
    elapsed_s = time.perf_counter() - began
    if abs(3600 * engine.circuit.Solution.dblHour - steps * step_s) > step_s / 2:
        sys.exit("OpenDSS stopped before the last step")
    return elapsed_s / steps


def opender(study: Study, steps: int) -> float:
    """An OpenDER object per DER with the same curve, driving OpenDSS through our own setters."""
    from opender import DER, DER_PV, DERCommonFileFormat

    feeder, (load, pv) = study.feeder, day(study, steps)
    DER.t_s, units = STEP_S, []
    for der in feeder.ders:
        va = 1000 * der.kva
        settings = DERCommonFileFormat(
            NP_VA_MAX=va,
            NP_P_MAX=va,
            NP_P_MAX_OVER_PF=0.9 * va,
            NP_P_MAX_UNDER_PF=0.9 * va,
            NP_Q_MAX_INJ=0.44 * va,
            NP_Q_MAX_ABS=0.44 * va,
            NP_P_MAX_CHARGE=0,
            QV_MODE_ENABLE=True,
            NP_PHASE="THREE" if len(der.pairs) == 3 else "SINGLE",
            QV_CURVE_V1=0.95,
            QV_CURVE_V2=0.99,
            QV_CURVE_V3=1.01,
            QV_CURVE_V4=1.05,
            QV_OLRT=5,
        )
        units.append(DER_PV(settings))

    def step(number: int) -> None:
        if not number % 10:
            feeder.injections.set_loads(load[number // 10])
        v_pu, powers = (
            np.split(feeder.ders.meter(feeder.network.volts), feeder.ders.first_phase[1:-1]),
            [],
        )
        for unit, v, share in zip(units, v_pu, pv[number // 10], strict=True):
            unit.update_der_input(v_pu=v.tolist() if len(v) == 3 else v[0], p_dc_pu=share, f=60)
            powers.append(unit.run())
        feeder.injections.set_ders(*feeder.ders.per_phase(np.array(powers).T / 1000))
        feeder.solve()

    return per_step(step, steps)


if __name__ == "__main__":
    kind, subject, length = sys.argv[1:4]
    if kind == "lockstep":
        lockstep(int(subject), int(length))
    baseline = {"solve": solve, "invcontrol": invcontrol, "yearly": yearly, "opender": opender}[
        kind
    ]
    print(baseline(open_study(Path(subject), []), int(length)))
