"""Curves tuned for a wrong model, in fresh worlds and weeks, beside a shift of ordinary curves."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from harness import Bench, Rows

from voltvar.control import InverterConfig
from voltvar.optimizer.fixed.period import Period
from voltvar.optimizer.robust.screening import DecidingInstants
from voltvar.simulation.study import open_study
from voltvar.worlds import World, real_world

ERRORS = {
    "source_pu": 0.01,
    "impedance_common": 0.1,
    "impedance": 0.15,
    "sensing_pu": 0.01,
    "noncompliant": 0.1,
}
WORLDS, MUST_HOLD = 100, 90
MOST_SHIFT_PU, HALVINGS = 0.0128, 6


def weeks(case: str, date: str, days: int, **more: Any) -> dict[str, Any]:
    time = {"date": date, "start": "00:00", "duration": f"{days}d", "step": "5min"}
    return {
        "feeder__case": case,
        "site": {"latitude": 48, "longitude": 8},
        "time": time | {"settled": True, "loop_step": "1s"},
        "tune": {"max_q_share": 0.6, "proof_days": 0},
        **more,
    }


def shifted(configs: Sequence[InverterConfig], shift_pu: float) -> list[InverterConfig]:
    """Both sides of every curve moved inward. Where they would cross, the lower gives way."""
    moved = []
    for config in configs:
        v1, v2, v3, v4 = config.curve.v_pu
        up_pu = min(shift_pu, v3 - shift_pu - v2)
        points = v1 + up_pu, v2 + up_pu, v3 - shift_pu, v4 - shift_pu
        moved.append(replace(config, curve=replace(config.curve, v_pu=points)))
    return moved


def _worlds(model: Period) -> Iterator[tuple[World, Period]]:
    """Those of `uncertainty.world` and `compare --worlds`, which no design has seen."""
    for number in range(1, WORLDS + 1):
        table = model.scenario.uncertainty.model_copy(update={"world": number})
        world = real_world(model.scenario.model_copy(update={"uncertainty": table}), model.feeder)
        yield world, model.in_world(world)


def _tuned_for_worlds(bench: Bench, case: str) -> Rows:
    fleets = {}
    for name, table in (("robust", ERRORS), ("ordinary", {})):
        result = bench.voltvar("tune", **weeks(case, "2025-06-01", 28, uncertainty=table))[0]
        if table:
            yield f"{case}: the design is feasible", result.summary["feasible"]
            yield (
                f"{case}: its own worlds held",
                result.summary["robustness"]["recommended"]["held"],
            )
        settings = shutil.copy(result.folder / "settings.csv", bench.scratch / f"{name}.csv")
        keys = {"control__law": "curve", "curve__settings": str(Path(settings))}
        study = open_study(
            bench.scenario(**weeks(case, "2025-06-29", 14, uncertainty=ERRORS, **keys)), []
        )
        fleets[name] = study.inverters
    model = Period(study.scenario, study.feeder, study.profiles)
    limits, time_s = model.limits([], None, None), model.time_s

    def outcome(period: Period, configs: list[InverterConfig]) -> tuple[bool, float]:
        found = period.evaluate(configs, limits, time_s)
        holds = found.worst_hour_violation_fraction <= 0.05 and not found.unsolved.any()
        return holds, float(found.reactive_kvar.sum() * found.step_h)

    # The shift is fitted to these very worlds, and on the deciding instants, which favours it.
    near = model.evaluate(shifted(fleets["ordinary"], MOST_SHIFT_PU / 2), limits, time_s)
    deciding = DecidingInstants(model, near, [x.excess for x in near.outcomes], aimed=False)
    few_s, robust, needed_pu = time_s[deciding(np.zeros(len(time_s)))], [], []
    for world, period in _worlds(model):
        robust.append(outcome(period, world.inverters(fleets["robust"])))
        low_pu, high_pu = 0.0, MOST_SHIFT_PU
        for _ in range(HALVINGS):
            shift_pu = (low_pu + high_pu) / 2
            configs = world.inverters(shifted(fleets["ordinary"], shift_pu))
            outcomes = period.evaluate(configs, limits, few_s, among_s=time_s).outcomes
            holds = all(found.worst <= 0 for found in outcomes)
            low_pu, high_pu = (low_pu, shift_pu) if holds else (shift_pu, high_pu)
        needed_pu.append(high_pu)
    held, kvarh = np.sum(robust, axis=0) / [1, WORLDS]
    shift_pu = sorted(needed_pu)[int(min(held, MUST_HOLD)) - 1]
    moved = shifted(fleets["ordinary"], shift_pu)
    baseline = [outcome(period, world.inverters(moved)) for world, period in _worlds(model)]
    shift_held, shift_kvarh = np.sum(baseline, axis=0) / [1, WORLDS]
    yield f"{case}: fresh worlds of {WORLDS} that hold (at least {MUST_HOLD})", held
    yield f"{case}: their mean kvarh", kvarh
    yield f"{case}: the least shift of ordinary curves that holds {MUST_HOLD}, pu", shift_pu
    yield f"{case}: worlds that hold with that shift", shift_held
    yield f"{case}: their mean kvarh with that shift", shift_kvarh
    yield f"{case}: tuned for the worlds / shifted, kvarh (at most 1)", kvarh / shift_kvarh


def worlds_lv42(bench: Bench) -> Rows:
    """Tuned on four synthetic weeks, and settled in each world over the next two."""
    return _tuned_for_worlds(bench, "lv42")


def worlds_ieee123(bench: Bench) -> Rows:
    """The same on the larger case."""
    return _tuned_for_worlds(bench, "ieee123")


GROUPS = [worlds_lv42, worlds_ieee123]
