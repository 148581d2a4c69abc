"""The linear model, against finite differences and the power flow."""

from dataclasses import replace

import numpy as np
import pytest
from workflows.test_tune import DAY

from voltvar.control.codes import PRESETS
from voltvar.notes import Notes
from voltvar.optimizer.fixed.blocks import Variables
from voltvar.optimizer.fixed.blocks.curves import Curves
from voltvar.optimizer.fixed.period import Period
from voltvar.optimizer.fixed.space import UNITS, Space
from voltvar.optimizer.fixed.tuner import Goal, Tuner
from voltvar.scenario.file import load_scenario
from voltvar.simulation.study import Study
from voltvar.workflows.tuning import setup

CODE = PRESETS["ieee1547-b"]


def tuner_of(path, loss_price):
    scenario = setup.settled(setup.on_curves(load_scenario(path)), 900, Notes())
    study = Study(scenario)
    period, configs = Period(scenario, study.feeder, study.profiles), study.inverters
    goal = Goal(
        limits=period.limits(configs, scenario.tune.max_loading, scenario.tune.max_unbalance),
        curtailment_price=3.0,
        loss_price=loss_price,
        max_curtailment=np.ones(len(configs)),
        margin_pu=0.0,
    )
    return Tuner(period, configs, np.ones(len(configs), bool), goal=goal, time_s=period.time_s)


def test_gradients_agree_with_differences_and_the_model_with_the_power_flow(scenario):
    path = scenario(**DAY, profiles__pv_peak=1.0, tune__max_unbalance=0.01)
    tuner = tuner_of(path, loss_price=5.0)
    groups = np.arange(3)
    table = np.array([[0.99, 1.02, 0.03, 0.04, 0.3, 0.4, 1.06, 0.04]]) + 0.002 * groups[:, None]
    space = Space(replace(CODE.curve, volt_watt=CODE.volt_watt), CODE.ranges, watt=True)
    table[:, 6] -= 0.015

    def at(values):
        return Variables([Curves(values, groups, space)])

    near = tuner.assess(at(table), tuner.first.lineariser)
    model = tuner.model(near)
    state, chosen = model.settle(at(table)), np.argsort(-model.constraints.excess)[:5]
    objective, rows, _ = model.gradients(state, chosen, np.zeros(len(state.excess)), 1e-6)

    direction = np.random.default_rng(0).uniform(-1, 1, table.shape) * UNITS
    up, down = (model.settle(at(table + step * direction), state) for step in (2e-4, -2e-4))
    assert objective @ direction.ravel() == pytest.approx(
        (up.cost_kvarh - down.cost_kvarh) / 4e-4, rel=0.03
    )
    slopes = (up.excess - down.excess)[chosen] / 4e-4
    assert rows[:5] @ direction.ravel() == pytest.approx(slopes, rel=0.05, abs=0.01)

    moved = table - 0.003 * np.abs(direction) * (np.arange(8) < 2)
    truth, predicted = tuner.assess(at(moved), near.lineariser).result, model.settle(at(moved))
    change = (tuner.goal.cost_kvar(truth) - tuner.goal.cost_kvar(near.result)).sum() / 4
    assert predicted.cost_kvarh - state.cost_kvarh == pytest.approx(change, rel=0.1)
    assert predicted.excess.max() == pytest.approx(max(f.worst for f in truth.outcomes), abs=2e-4)
