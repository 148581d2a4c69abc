"""A measured voltage of the source, in the grid and in what a design foresees."""

import numpy as np
import pytest
from support import SMALL_FEEDER, largest_gap, study_of, write_scenario

import voltvar

STIFF = SMALL_FEEDER.replace("r1=0.002 x1=0.012 r0=0.002 x0=0.012", "r1=0 x1=1e-6 r0=0 x0=1e-6")


def measured(folder, **changes):
    """Two days, on which the source rises by 0.0005 pu an hour from 1 pu."""
    folder.mkdir(exist_ok=True)
    (folder / "volts.csv").write_text("\n".join(str(1 + 0.0005 * hour) for hour in range(49)))
    keys = {"source": "volts.csv", "source_step": "1h", "source_unit": "pu", "cloud_cover": 0}
    return write_scenario(folder, STIFF, profiles=keys, **changes)


def test_the_source_follows_its_series_and_a_worlds_offset(tmp_path):
    time = {"duration": "1d", "step": "1h", "settled": True}
    for world in (0, 1):
        table = {"source_pu": 0.01, "world": world}
        path = measured(tmp_path, time=time, control__law="none", uncertainty=table)
        result = voltvar.run(path, tmp_path / f"out-{world}")
        offset_pu = result.table("draw").value.sum()
        assert bool(offset_pu) == bool(world)
        expected = 1 + 0.0005 * np.arange(24) + offset_pu
        assert result.trace("voltages")["head.1"].to_numpy() == pytest.approx(expected, abs=5e-6)


def test_a_design_foresees_the_day_before_and_until_then_the_model(tmp_path):
    study = study_of(measured(tmp_path))
    time_s = 3600.0 * np.array([12, 36])
    assert 1.02 * study.profiles.schedule.foreseen(time_s)[:, -1] == pytest.approx([1.02, 1.006])


@pytest.mark.slow
def test_the_federation_follows_it_too(tmp_path):
    path = measured(tmp_path, control__law="curve")
    one, other = (voltvar.run(path, tmp_path / e, engine=e) for e in ("helics", "direct"))
    assert one.trace("voltages")["head.1"].iloc[-1] == pytest.approx(1.0065, abs=1e-5)
    assert largest_gap(one, other) < 1e-5


def test_it_is_refused_beside_a_transmission_system(tmp_path):
    with pytest.raises(voltvar.InputError, match=r"profiles.source: \[transmission\] sets"):
        study_of(measured(tmp_path, transmission={"voltage_key": "v", "power_key": "s"}))
