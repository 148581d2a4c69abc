"""The corrected model, against feeders that OpenDSS has really been given the errors of."""

from dataclasses import replace

import numpy as np
import pytest
from support import study_of

from voltvar.closed_loop import Setting
from voltvar.optimizer.hourly.draws import Part
from voltvar.optimizer.hourly.feedback.corrected import CorrectedSampler
from voltvar.optimizer.hourly.feedback.errors import ModelErrors
from voltvar.optimizer.hourly.feedback.hindcast import hindcast
from voltvar.optimizer.hourly.sampling import Sampler

ERRORS = {"source_pu": 0.01, "impedance": 0.15, "impedance_common": 0.1, "sensing_pu": 0.01}
ERRORS |= {"noncompliant": 0.2, "load": 0.3}
LOAD, PV = np.array([[0.3], [1.0]]), np.array([[0.6], [0.0]])


def drawn(study, errors):
    """A study's world, as the vector of errors."""
    world, model, vector = study.world, study.designer.feeder, 0 * errors.stated.mean
    ders = [der.name for der in model.ders]
    for kind, names, values in (
        ("source", [""], [world.offset_pu]),
        (
            "impedance",
            *zip(*((k, x - 1) for k, x in world.alterations.lengths.items()), strict=True),
        ),
        ("load", [load.name for load in model.injections.loads], world.load - 1),
        ("noncompliant", ders, world.noncompliant),
        ("sensing", ders, world.sensing_pu),
    ):
        vector[errors.places[kind]] = np.asarray(values, float) @ errors.entries(kind, list(names))
    return errors.possible(vector)


def settled(sampler, setting, samples):
    network = sampler.corrected(sampler.network(samples, "ac", with_p=True))[0]
    block = sampler.block(network, samples)
    return block, sampler.settle(block, samples, setting).v_rows


@pytest.mark.parametrize("case", ["lv42", "ieee123"])
def test_a_worlds_errors_make_the_model_that_world(scenario, case):
    study = study_of(scenario(feeder__case=case, uncertainty=ERRORS | {"world": 3}))
    known, control, setting = study.designer, study.scenario.control, Setting(0.5)
    real = Sampler(study.feeder, control.base_kva, 1, study.inverters, study.scenario.feeder)
    samples = real.samples(LOAD * study.world.load, PV, study.profiles.scheduled(np.zeros(2)))
    true_pu = settled(real, setting, samples)[1]

    errors = ModelErrors(known.scenario, known.feeder)
    sampler = CorrectedSampler(known.scenario, known.feeder, known.inverters, errors)
    gaps_pu = []
    for estimate in (0 * errors.stated.mean, drawn(study, errors)):
        sampler.assume(estimate)
        gaps_pu.append(
            np.abs(settled(sampler, setting, sampler.samples(LOAD, PV))[1] - true_pu).max()
        )
    assert gaps_pu[0] > 0.003 and gaps_pu[1] < gaps_pu[0] / 5


@pytest.mark.parametrize(
    "setting", [Setting(1.0), Setting(0.3, 0.96, 1.025)], ids=["paper", "band"]
)
def test_the_jacobian_is_the_closed_loops(scenario, setting):
    law = "band" if setting.low < 1 else "incremental"
    study = study_of(scenario(uncertainty=ERRORS | {"wrong_phase": 0.1}, control__law=law))
    errors = ModelErrors(study.scenario, study.feeder)
    sampler = CorrectedSampler(study.scenario, study.feeder, study.inverters, errors)
    samples = sampler.samples(LOAD[:1], PV[:1])
    block, v_rows = settled(sampler, setting, samples)
    part = Part(sampler, samples, block, block.network, 0, None)
    sure = replace(errors.stated, covariance=0 * errors.stated.covariance)
    jacobian = hindcast(part, setting, v_rows, sure, 0.05).jacobian
    assert block.settle(setting).q.any()
    for kind, place in errors.places.items():
        nudge = np.zeros(len(sure.mean))
        nudge[place] = np.sqrt(np.diag(errors.stated.covariance))[place] / 8
        sampler.assume(sure.mean + nudge)
        change_pu = (settled(sampler, setting, samples)[1] - v_rows)[:, 0]
        assert np.abs(change_pu).max() > 2e-5, kind
        assert np.abs(jacobian @ nudge - change_pu).max() < 0.2 * np.abs(change_pu).max(), kind
