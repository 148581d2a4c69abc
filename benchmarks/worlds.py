"""Curves tuned for a wrong model, in fresh worlds and weeks, beside a shift of ordinary curves."""

import shutil
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from harness import Bench, Rows

from voltvar.control import InverterConfig
from voltvar.optimizer.fixed.period import Period
from voltvar.optimizer.robust.network import DrawnNetwork
from voltvar.optimizer.robust.screening import DecidingInstants
from voltvar.simulation.study import Study, open_study
from voltvar.worlds import World, real_world

ERRORS = {
    "source_pu": 0.01,
    "impedance_common": 0.1,
    "impedance": 0.15,
    "sensing_pu": 0.01,
    "noncompliant": 0.1,
}
WORLDS, MUST_HOLD = 100, 90
MOST_SHIFT_PU, SHIFT_STEP_PU = 0.0128, 0.0002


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


def _worlds(model: Period) -> Iterator[tuple[World, DrawnNetwork]]:
    """Those of `uncertainty.world` and `compare --worlds`, which no design has seen."""
    network = None
    for number in range(1, WORLDS + 1):
        table = model.scenario.uncertainty.model_copy(update={"world": number})
        world = real_world(model.scenario.model_copy(update={"uncertainty": table}), model.feeder)
        network = network or DrawnNetwork(model, world)
        network.redraw(world)
        yield world, network


def beside_a_shift(
    bench: Bench, case: str, robust_csv: Path, ordinary_csv: Path, seed: int
) -> Rows:
    """Two tables of settings in the two weeks after those that they were tuned on."""

    def study_of(settings: Path) -> Study:
        keys = {"control__law": "curve", "curve__settings": str(settings), "seed": seed}
        fresh = weeks(case, "2025-06-29", 14, uncertainty=ERRORS, **keys)
        return open_study(bench.scenario(**fresh), [])

    robust, study = study_of(robust_csv).inverters, study_of(ordinary_csv)
    model, ordinary = Period(study.scenario, study.feeder, study.profiles), study.inverters
    limits, time_s = model.limits([], None, None), model.time_s

    def outcome(world: World, on: DrawnNetwork, fleet: list[InverterConfig]) -> tuple[bool, float]:
        found = on.evaluate(world, fleet, limits, time_s)
        holds = found.worst_hour_violation_fraction <= 0.05 and not found.unsolved.any()
        return holds, float(found.reactive_kvar.sum() * found.step_h)

    # The shift is fitted to these very worlds, and on the deciding instants, which favours it.
    near = model.evaluate(shifted(ordinary, MOST_SHIFT_PU / 2), limits, time_s)
    deciding = DecidingInstants(model, near, [x.excess for x in near.outcomes], aimed=False)
    few_s, outcomes = time_s[deciding(np.zeros(len(time_s)))], []
    # A shift is tried only until more worlds have failed it than may.
    failures = dict.fromkeys(np.arange(0, MOST_SHIFT_PU, SHIFT_STEP_PU).round(6).tolist(), 0)
    for world, network in _worlds(model):
        outcomes.append(outcome(world, network, robust))

        def holds(shift_pu: float, world: World = world, on: DrawnNetwork = network) -> bool:
            found = on.evaluate(world, shifted(ordinary, shift_pu), limits, few_s, time_s)
            return all(one.worst <= 0 for one in found.outcomes)

        live = [shift_pu for shift_pu, count in failures.items() if count <= WORLDS - MUST_HOLD]
        if live and not holds(live[0]):
            for shift_pu in live[: bisect_left(live, True, 1, key=holds)]:
                failures[shift_pu] += 1
    held, kvarh = np.sum(outcomes, axis=0) / [1, WORLDS]
    yield f"{case}: fresh worlds of {WORLDS} that hold (at least {MUST_HOLD})", held
    yield f"{case}: their mean kvarh", kvarh
    enough = (shift_pu for shift_pu, count in failures.items() if count <= WORLDS - MUST_HOLD)
    moved = shifted(ordinary, shift_pu := next(enough, MOST_SHIFT_PU))
    baseline = [outcome(world, network, moved) for world, network in _worlds(model)]
    shift_held, shift_kvarh = np.sum(baseline, axis=0) / [1, WORLDS]
    yield f"{case}: the least shift of ordinary curves that holds {MUST_HOLD}, pu", shift_pu
    yield f"{case}: worlds that hold with that shift", shift_held
    yield f"{case}: their mean kvarh with that shift", shift_kvarh
    yield f"{case}: tuned for the worlds / shifted, kvarh (at most 1)", kvarh / shift_kvarh


def _tuned_for_worlds(bench: Bench, case: str, seed: int = 0) -> Rows:
    tables = []
    for name, errors in (("robust", ERRORS), ("ordinary", {})):
        keys = weeks(case, "2025-06-01", 28, uncertainty=errors, seed=seed)
        result = bench.voltvar("tune", **keys)[0]
        if errors:
            yield f"{case}: the design is feasible", result.summary["feasible"]
            own = result.summary["robustness"]["recommended"]
            yield f"{case}: its own worlds held", own["held"]
        tables.append(
            Path(shutil.copy(result.folder / "settings.csv", bench.scratch / f"{name}.csv"))
        )
    robust_csv, ordinary_csv = tables
    yield from beside_a_shift(bench, case, robust_csv, ordinary_csv, seed)


def worlds_lv42(bench: Bench) -> Rows:
    """Tuned on four synthetic weeks, and settled in each world over the next two."""
    return _tuned_for_worlds(bench, "lv42")


def worlds_ieee123(bench: Bench) -> Rows:
    """The same on the larger case."""
    return _tuned_for_worlds(bench, "ieee123")


GROUPS = [worlds_lv42, worlds_ieee123]
