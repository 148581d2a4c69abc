import json
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from voltvar.errors import InputError
from voltvar.inputs.tables.containers import read_table


def test_parquet(tmp_path):
    path = tmp_path / "ders.bin"
    pq.write_table(pa.table({"bus": ["007", "1.2"], "node": [3, 4], "kva": [7.5, None]}), path)
    table = read_table(path)
    assert (table.texts(0), table.texts(1)) == (["007", "1.2"], ["3", "4"])
    assert table.numbers(2, blank=0).tolist() == [7.5, 0]
    with pytest.raises(InputError, match="row 2, column 'kva'"):
        table.numbers(2)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="Parquet"):
        read_table(path)


def test_zoned_parquet_is_read_after_helics_was_loaded(tmp_path):
    zones = ["UTC", "America/St_Johns", "+05:30"]
    seconds = [1_699_155_000, None, 1_699_162_200]  # either side of the end of summer time
    table = pa.table({zone: pa.array(seconds, pa.timestamp("s", zone)) for zone in zones})
    pq.write_table(table, tmp_path / "t.parquet")
    code = (
        "import helics, json, pathlib, sys;"
        "from voltvar.inputs.tables.containers import read_table;"
        "print(json.dumps(list(map(read_table(pathlib.Path(sys.argv[1])).texts, range(3)))))"
    )
    found = json.loads(
        subprocess.check_output([sys.executable, "-c", code, tmp_path / "t.parquet"])
    )
    assert [[cell.replace(".000", "") for cell in column] for column in found] == [
        ["2023-11-05 03:30:00Z", "", "2023-11-05 05:30:00Z"],
        ["2023-11-05 01:00:00-0230", "", "2023-11-05 02:00:00-0330"],
        ["2023-11-05 09:00:00+0530", "", "2023-11-05 11:00:00+0530"],
    ]
    pq.write_table(
        pa.table({"t": pa.array([0], pa.timestamp("s", "Mars/X"))}), tmp_path / "t.parquet"
    )
    with pytest.raises(InputError, match="Mars/X"):
        read_table(tmp_path / "t.parquet")
