"""`capacity` with an [uncertainty] table, against studies of the source's single voltages."""

import numpy as np
import pytest
from support import SMALL_FEEDER, study_of
from workflows.test_capacity import study
from workflows.test_tune import in_process  # noqa: F401

from voltvar.worlds import imagined_world

ONE = {"capacity__placements": 1, "capacity__levels": 4}


def capacity_kw(folder, **changes):
    return study(folder, SMALL_FEEDER, **ONE | changes).table("capacity").capacity_kw[0]


def test_the_capacity_is_that_of_the_sixth_highest_of_fifty_sources(tmp_path):
    result = study(tmp_path / "worlds", SMALL_FEEDER, uncertainty={"source_pu": 0.01}, **ONE)
    drawn = study_of(result.folder / "scenario.toml")
    offsets_pu = [imagined_world(drawn.scenario, drawn.feeder, n).offset_pu for n in range(50)]
    exact_kw = capacity_kw(tmp_path / "high", feeder__source_pu=1.02 + np.sort(offsets_pu)[-6])
    row = result.table("capacity").iloc[0]
    assert row.capacity_kw == pytest.approx(exact_kw, rel=0.006) and row.limit == "overvoltage"
    assert row.on_model_kw == pytest.approx(capacity_kw(tmp_path / "model")) and (
        row.on_model_kw > 1.1 * exact_kw
    )
    assert "on the model alone" in result.summary["verdict"][0]


def test_a_world_that_is_past_a_limit_without_pv_does_not_make_the_capacity_zero(tmp_path):
    keys = {"feeder__source_pu": 0.99, "limits__v_min_pu": 0.975}
    assert capacity_kw(tmp_path, uncertainty={"source_pu": 0.02}, **keys) > 20


@pytest.mark.slow
def test_tuned_curves_are_moved_for_the_worlds(tmp_path):
    keys = {"uncertainty": {"source_pu": 0.005, "sensing_pu": 0.005}, "capacity__max_loading": 5}
    found = {
        name: capacity_kw(tmp_path / name, capacity__strategies=name, **keys)
        for name in ("ieee1547-b", "tuned")
    }
    assert found["tuned"] > found["ieee1547-b"]
