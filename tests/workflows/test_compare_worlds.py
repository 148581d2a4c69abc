"""`compare --worlds`, against runs of single worlds."""

import pandas as pd
import pytest
from scipy.stats import binom
from support import write_scenario

import voltvar
from voltvar.optimizer.robust.tally import share_bound
from workflows.test_tune import in_process  # noqa: F401

NOON = {"start": "11:00", "duration": "2h", "step": "15min", "settled": True}


def compared(folder, table, worlds=6, **arguments):
    path, lines = write_scenario(folder, time=NOON, ders__penetration=2.1, uncertainty=table), []
    voltvar.compare(
        path, folder / "out", strategies=["none"], worlds=worlds, announce=lines.append, **arguments
    )
    return path, lines


def test_the_share_that_hold_and_the_error_that_matters(tmp_path):
    # Without control, what the inverters read can change nothing.
    table = {"sensing_pu": 0.01, "source_pu": 0.02}
    path, lines = compared(tmp_path, table, overrides={"protection.enabled": False})
    worlds, errors, (tally,) = (
        list(pd.read_csv(tmp_path / "out" / f"{name}.csv").itertuples())
        for name in ("worlds", "errors", "robustness")
    )
    failing = [row for row in worlds if not row.holds]
    assert 0 < len(failing) < 6 and tally.held == 6 - len(failing)
    keys = {"uncertainty.world": failing[0].world, "control.law": "none"}
    alone = voltvar.run(path, tmp_path / "alone", overrides=keys).summary
    assert alone["v_max_pu"] - 1.05 == pytest.approx(failing[0].excess_pu, abs=1e-6)
    assert [(row.error, row.mended) for row in errors] == [
        ("source_pu", len(failing)),
        ("sensing_pu", 0),
    ]
    said = f"holds in {tally.held} of 6 worlds. What matters most is the source"
    assert said in lines[-1] and said in (tmp_path / "out" / "report.html").read_text("utf-8")
    headline = pd.read_csv(tmp_path / "out" / "headline.csv")
    assert headline.worlds_held_fraction[0] == pytest.approx(tally.share)

    again = compared(tmp_path, table, overrides={"protection.enabled": False})[1]
    assert again == ["none: complete and unchanged", lines[-1]]


def test_each_limit_is_held_to_its_own_epsilon(tmp_path):
    """The voltage is too high for a quarter of the hour, and too low for a twelfth."""
    (tmp_path / "load.csv").write_text("\n".join(map(str, [0] * 3 + [1] * 8 + [3] * 2)))
    keys = {
        "time": {"start": "00:00", "duration": "1h", "step": "5min", "settled": True},
        "profiles": {"load": "load.csv", "load_step": "5min", "load_unit": "pu"},
        "uncertainty": {"load": 0.01},
        "output__report": False,
    }
    path = write_scenario(tmp_path, limits={"v_max_pu": 1.019, "v_min_pu": 0.95}, **keys)
    for epsilon, held in ((0.1, 1), (0.05, 0)):
        out = tmp_path / str(held)
        both = {"design.epsilon_v_max": 0.3, "design.epsilon_v_min": epsilon}
        voltvar.compare(path, out, strategies=["none"], worlds=1, overrides=both)
        (row,) = pd.read_csv(out / "worlds.csv").itertuples()
        assert (row.worst_hour_violation_fraction, row.holds) == (0.25, held)


@pytest.mark.parametrize(
    ("table", "worlds", "words"),
    [
        ({}, 3, "it states no error"),
        ({"load": 0.1}, 0, "Give 1 to"),
        ({"load": 0.1}, 10**6, "1 to"),
    ],
)
def test_useless_worlds_are_refused_before_any_run(tmp_path, table, worlds, words):
    with pytest.raises(voltvar.InputError, match=words):
        compared(tmp_path, table, worlds)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("held", "worlds"), [(1, 5), (19, 20), (100, 100)])
def test_the_bound_is_the_share_at_which_so_many_would_be_a_surprise(held, worlds):
    assert binom.sf(held - 1, worlds, share_bound(held, worlds)) == pytest.approx(0.05)
