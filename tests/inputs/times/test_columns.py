from datetime import date

import pandas as pd
import pytest

from voltvar.errors import InputError
from voltvar.inputs.tables.containers import read_table
from voltvar.inputs.times.columns import require_times


@pytest.mark.parametrize("last", ["24:00", "00:00"])
def test_clock_times_run_past_midnight(read, last):
    assert read(f"time,pv\n22:00,1\n23:00,1\n{last},1\n").time_s.tolist() == [79200, 82800, 86400]


def test_day_first_is_not_guessed(read):
    content = "time,pv\n01/02/2024 10:00,1\n01/02/2024 11:00,2\n"
    with pytest.raises(InputError, match=r"line 2.*files\.day_first"):
        read(content)
    assert read(content, day_first=True).first_day == date(2024, 2, 1)
    assert read(content, day_first=False).first_day == date(2024, 1, 2)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("step_s", [900, 3600])
@pytest.mark.parametrize("direction", [1, -1])
def test_time_is_elapsed_across_a_clock_change(read, day, step_s, direction):
    stamps = pd.date_range(day, periods=30, freq=f"{step_s}s", tz="Europe/Berlin")
    for form, zone in (("%F %T", "Europe/Berlin"), ("%F %T%z", None)):
        rows = [f"{stamp.strftime(form)},{i}" for i, stamp in enumerate(stamps)][::direction]
        series = read("\n".join(["time,pv", *rows]), timezone=zone)
        assert series.time_s.tolist() == [step_s * i for i in range(30)]
        assert series.values[:, 0].tolist() == list(range(30))


def test_times_of_a_forecast_keep_their_order_and_repeats(tmp_path):
    path = tmp_path / "forecast.csv"
    path.write_text("member,time,pv\n1,2024-06-21 01:00,5\n2,2024-06-21 01:00,6\n1,2024-06-21,4\n")
    times = require_times(read_table(path), timezone=None, day_first=None)
    assert (times.time_s.tolist(), times.columns) == ([3600, 3600, 0], [1])
    assert times.first_day == date(2024, 6, 21)
