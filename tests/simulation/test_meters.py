"""What the meters read, against the voltages that a run traces."""

import numpy as np
import pytest
from support import SMALL_FEEDER, study_of

import voltvar
from voltvar.simulation.meters import metered_nodes

IN_TIME = {"start": "12:59:55.3", "duration": "10s"}, 2.0
SETTLED = {"start": "11:05", "duration": "3h", "step": "5min", "settled": True}, 1800.0


def true_means(result, period_s):
    v = result.trace("voltages")
    means = v.groupby(np.floor(v.index / period_s + 1e-9) * period_s).mean()
    return means.set_axis([v.index[0], *means.index[1:]])


@pytest.mark.parametrize(("time", "period_s"), [IN_TIME, SETTLED])
def test_a_reading_is_the_mean_of_every_step_in_its_period(scenario, tmp_path, time, period_s):
    meters = {"period": period_s, "delay": period_s}
    path = scenario(time=time, meters=meters, control__law="droop", profiles__cloud_cover=0.5)
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    read, means = result.trace("readings"), true_means(result, period_s)
    assert list(read) == ["a.1", "a.2", "a.3", "b.1", "b.2", "b.3", "c.2"]
    assert read.index.equals(means.index[:-2])  # the last is unfinished, and one is on its way
    assert read.to_numpy() == pytest.approx(means.iloc[:-2][read.columns].to_numpy(), abs=3e-7)


def test_errors_have_the_stated_sizes(scenario, tmp_path):
    path = scenario(
        feeder__case="lv42",
        control__law="none",
        time={"duration": "4h", "step": "5min", "settled": True},
        meters={"period": "5min", "error_pu": 0.002, "bias_pu": 0.004},
    )
    result = voltvar.run(path, tmp_path / "out")
    read = result.trace("readings")
    errors = read - result.trace("voltages").loc[read.index, read.columns]
    assert errors.std().mean() == pytest.approx(0.002, rel=0.05)
    assert errors.mean().std() == pytest.approx(0.004, rel=0.2)


def test_a_share_of_the_customers_has_meters(scenario):
    def buses(**keys):
        study = study_of(scenario(feeder__case="lv42", meters=keys))
        names = metered_nodes(study.scenario, study.feeder)
        return {name.partition(".")[0] for name in names}, len(study.feeder.injections.loads)

    (half, loads), (few, _) = buses(share=0.5), buses(share=0.1)
    assert few < half and len(half) == pytest.approx(loads / 2, abs=1.5)
    assert buses(share=0.5, seed=1)[0] != half
    assert buses(buses=sorted(few))[0] == few


def test_a_customer_on_another_phase_is_read_there_under_the_models_name(scenario, tmp_path):
    feeder = SMALL_FEEDER.replace("Load.b bus1=b kv=0.4", "Load.b bus1=b.1 phases=1 kv=0.23")
    path = scenario(
        feeder=feeder,
        control__law="none",
        meters={"period": "1s", "buses": ["b"]},
        uncertainty={"wrong_phase": 1, "world": 1},
    )
    (real,) = study_of(path).feeder.injections.loads[1].conductors
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    read, means = result.trace("readings"), true_means(result, 1.0)
    assert real != 1 and list(read) == ["b.1"]
    assert read["b.1"].to_numpy() == pytest.approx(means[f"b.{real}"].iloc[:-1], abs=3e-7)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"meters__period": "250ms"}, "meters.period: 0.25 s is not a multiple of time.step"),
        ({"meters__buses": ["head"]}, "meters.buses: no judged bus 'head' has a customer"),
        ({"limits__except_buses": ["B"], "meters__buses": "b"}, "no judged bus"),
        ({"meters__share": 0}, "meters.share: cannot use 0"),
        ({"meters__error_pu": 0.2}, "meters.error_pu: cannot use 0.2"),
        ({"design__feedback": True}, "design.feedback: cannot use True"),
        ({"federation__external": ["meters"]}, "no role or DER 'meters'"),
    ],
)
def test_bad_keys_are_refused(scenario, keys, words):
    with pytest.raises(voltvar.InputError, match=words):
        study_of(scenario(**keys))


def test_feedback_that_cannot_act_is_warned_of(scenario, tmp_path):
    path = scenario(design__feedback="meters", uncertainty__source_pu=0.005)
    run = voltvar.run(path, tmp_path / "run", engine="direct")
    alone = voltvar.design(path, tmp_path / "design")
    without = voltvar.design(path, tmp_path / "without", overrides={"design.feedback": "none"})
    assert "No reading arrives" in run.summary["warnings"][0]
    assert "No grid runs here" in alone.summary["warnings"][0] and not without.summary["warnings"]
    for result in (run, alone):
        assert set(result.table("feedback").basis) == {"uncertainty"}
        assert result.table("gains").s.tolist() == pytest.approx(without.table("gains").s, rel=1e-4)
