"""Blocks that the tuner does not know, tuned with the curves, against a search by brute force."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from support import study_of, write_scenario
from workflows.test_tune import DAY, in_process, tuned  # noqa: F401

from voltvar.closed_loop.ac import Settler
from voltvar.control.curves import Curve
from voltvar.control.fleet import Fleet
from voltvar.optimizer.fixed import blocks

COMMON = {
    "tune__groups": "one",
    "tune__max_q_share": 0.44,
    "tune__volt_watt": False,
    "protection__enabled": False,
}
DERS = {"pva": ("a", 45), "pvb": ("b", 64), "pvc": ("c.2", 16)}


class SourceVoltage(blocks.VariableBlock):
    """The voltage of the source, in steps of 0.01 pu."""

    bounds = np.array([1.0]), np.array([1.03])

    @classmethod
    def start(cls, period, configs, tunable):
        return cls(np.array([period.feeder.injections.source_pu]))

    def candidates(self):
        return (np.round(self.values + step, 2) for step in (0.01, -0.01))

    def on_feeder(self, feeder):
        feeder.injections.set_source(self.values[0])

    def save(self, stem):
        return {"feeder.source_pu": float(self.values[0])}


class PowerLimit(blocks.ContinuousBlock):
    """One limit on every DER's active power, as a share of its rating."""

    bounds = np.array([0.3]), np.array([1.0])
    units = np.array([25.0])

    @classmethod
    def start(cls, period, configs, tunable):
        return cls(np.array([[0.5]]), np.zeros(len(configs), int))

    def on_inverters(self, configs):
        return [replace(config, p_max_kw=self.values[0, 0] * config.kva) for config in configs]

    def save(self, stem):
        return {"ders.table": write_ders(stem.with_suffix(".ders.csv"), self.values[0, 0])}


def write_ders(path, p_share):
    rows = [(name, bus, kva, p_share * kva) for name, (bus, kva) in DERS.items()]
    with path.open("w", newline="") as stream:
        csv.writer(stream).writerows([("name", "bus", "kva", "p_max_kw"), *rows])
    return str(path)


def least_cost_kvarh(study, configs):
    """Over a grid of common curves that only absorb, of those that keep the voltage limits."""
    feeder, time_s = study.feeder, np.arange(96) * 900.0
    settler, price = (
        Settler(feeder, study.profiles, study.scenario.feeder),
        study.scenario.design.curtailment_price,
    )
    best = np.inf
    for absorb in (0.44, 0.36, 0.28, 0.2):
        holds, fails = 0.99, 1.07  # a lower edge only adds vars, so the highest that holds is best
        for _ in range(11):
            v3 = (holds + fails) / 2
            curve = Curve((v3 - 0.08, v3 - 0.06, v3, v3 + 0.02), (0, 0, 0, -absorb), 5)
            (block,) = settler.blocks(time_s, Fleet([c.with_curve(curve) for c in configs]))
            if feeder.topology.judged_meter(block.volts).max() > study.scenario.limits.v_max_pu:
                fails = v3
                continue
            holds, lost_kw = v3, block.available_kw.sum() - block.p_kw.sum()
            best = min(best, (np.abs(block.q_kvar).sum() + price * lost_kw) / 4)
    return best


def test_candidates_for_the_feeder_are_tuned_with_the_curves(tmp_path, monkeypatch):
    """A lower source needs fewer vars, so the search must go two steps, to the lower bound."""
    keys = COMMON | {"ders__penetration": 4}
    costs = {}
    for source_pu in (1.0, 1.01, 1.02, 1.03):
        path = write_scenario(
            tmp_path / str(source_pu),
            **DAY | keys,
            feeder__source_pu=source_pu,
            control__law="curve",
        )
        study = study_of(path)
        costs[source_pu] = least_cost_kvarh(study, study.inverters)
    monkeypatch.setattr("voltvar.optimizer.fixed.tuner.BLOCKS", [*blocks.BLOCKS, SourceVoltage])
    result = tuned(tmp_path, **keys)
    assert result.summary["feasible"]
    assert result.scenario["feeder"]["source_pu"] == min(costs, key=costs.get) != 1.02
    assert result.summary["cost_kvarh"] == pytest.approx(min(costs.values()), rel=0.02)


def test_a_continuous_setting_of_the_inverters_is_tuned_with_the_curves(tmp_path, monkeypatch):
    keys = COMMON | {"design__curtailment_price": 0.5, "tune__max_curtailment": 1.0}
    keys |= {"control__law": "curve", "ders": {"table": write_ders(tmp_path / "ders.csv", 1.0)}}
    monkeypatch.setattr("voltvar.optimizer.fixed.tuner.BLOCKS", [*blocks.BLOCKS, PowerLimit])
    result = tuned(tmp_path, **keys)
    study = study_of(tmp_path / "scenario.toml")
    costs = {
        share: least_cost_kvarh(
            study, PowerLimit(np.array([[share]]), None).on_inverters(study.inverters)
        )
        for share in (0.6, 0.68, 0.72, 0.76, 0.8, 0.84, 1.0)
    }
    best, days = min(costs, key=costs.get), result.table("days")
    assert costs[best] < 0.95 * min(costs[0.6], costs[1.0])
    assert result.summary["feasible"]
    # A run takes the DER table's limit for the PV's size, so only days.csv counts what it costs.
    assert days.reactive_kvarh[0] + 0.5 * days.curtailed_kwh[0] == pytest.approx(
        costs[best], rel=0.02
    )
    first = study_of(result.folder / "scenario.toml").inverters[0]
    assert first.p_max_kw / first.kva == pytest.approx(best, abs=0.04)
