import csv
import json
import random
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from voltvar.errors import InputError
from voltvar.inputs import text
from voltvar.inputs.tables import delimited
from voltvar.inputs.tables.containers import read_table
from voltvar.inputs.text import read_text


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "ders.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"],
)
def test_text_in_any_encoding(write, encoding, end):
    path = write(f'name = "Café €"{end}kva = 5{end}\x1a\x00'.encode(encoding))
    assert read_text(path) == 'name = "Café €"\nkva = 5\n'


def test_stray_byte_leaves_the_utf8_around_it(write):
    assert read_text(write(b"Zo\xeb " + "Müller Straße".encode())) == "Zoë Müller Straße"


def test_other_scripts_need_their_code_page(write):
    path = write("name,kva\nСолнце,5\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"line 2.*files\.encoding"):
        read_table(path)
    with pytest.raises(InputError, match="not a text encoding"):
        read_table(path, encoding="klingon")
    assert read_table(path, encoding="cp1251").texts(0) == ["Солнце"]


@pytest.mark.parametrize("read", [read_text, read_table])
def test_files_that_are_not_text(write, tmp_path, monkeypatch, read):
    for content, message in [
        (b" \n", "empty"),
        (bytes(range(256)), "binary"),
        (b"PK\3\4", "Excel"),
    ]:
        with pytest.raises(InputError, match=message):
            read(write(content))
    with pytest.raises(InputError, match="folder"):
        read(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / "absent")
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 3)
    with pytest.raises(InputError, match="limit"):
        read(write("a,b\n1,2\n"))


@pytest.mark.parametrize(
    "content",
    [
        "name,bus,kva\npv 1,007,1500\n#2,NA,7.5\n",
        "sep=;\nName;BUS;kVA (rated)\npv 1;007;1.500\n#2;NA;7,5\n",
        "DERs, north\n\nname\tbus\tk_va\t\t\npv 1\t007\t1 500\t\t\n\t\t\n#2\tNA\t7.5\t\t\n",
        'Title,,\n# note\nname,bus,kva\n"pv 1",="007","1,500.0"\n #2 , NA , 7.5 \nTotal,,1507.5\n',
        "| name | bus | kva |\n|---|---|---|\n| pv 1 | 007 | 1500 |\n| #2 | NA | 7.5 |\n(2 rows)\n",
        'name   bus  kva\n"pv 1" 007  1.5e3\n#2     NA   7.5\n',
        "```csv\nname,bus,kva\npv\u00a01,007,1500\nname,bus,kva\n#2,NA,7.5\n```\n",
    ],
)
def test_one_table_in_many_layouts(write, content):
    table = read_table(write(content))
    assert table.texts(table.find("name")) == ["pv 1", "#2"]
    assert table.texts(table.find("node", "bus")) == ["007", "NA"]
    assert table.numbers(table.find("kva")).tolist() == [1500, 7.5]
    assert table.find("phases") is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,kva\n\na,\nb,5\n", "line 3, column 'kva': the cell is blank"),
        ("name,kva\na,5\nb,inf\n", "line 3, column 'kva': 'inf'"),
        ("name,kva\na,1_0\nb,5\n", "line 2, column 'kva': '1_0' is not a number"),
        ("name;kva\na;1.234\n", r"line 2.*files\.decimal"),
        ('name,kva\na,"1,234"\n', r"line 2.*files\.decimal"),
        ("name;kva\na;0,5\nb;0.5\n", r"line 3.*files\.decimal"),
        ("name,kva\na,5\nb,7,5\n", "line 3: 3 cells"),
        ('name,kva\n"a,5\nb,7\n', "line 2: a quotation mark"),
        ("name,kva\n", "no rows"),
        ("kva,KVA\n1,2\n", "Keep one"),
    ],
)
def test_bad_tables_name_the_place(write, content, message):
    with pytest.raises(InputError, match=message):
        table = read_table(write(content))
        table.numbers(table.find("kva"))


def test_decimal_option_and_blanks(write):
    path = write("a;b\n1.234;−2\n5;\n")
    assert read_table(path, decimal=",").numbers(0).tolist() == [1234, 5]
    assert read_table(path, decimal=".").numbers(0).tolist() == [1.234, 5]
    assert read_table(path).numbers(1, blank=9).tolist() == [-2, 9]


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


@pytest.mark.parametrize("arrow_cells", [0, delimited.ARROW_CELLS])
def test_random_tables_read_back(tmp_path, monkeypatch, arrow_cells):
    monkeypatch.setattr(delimited, "ARROW_CELLS", arrow_cells)
    rng = random.Random(1)
    path = tmp_path / "table.csv"
    for _ in range(200):
        count, mark = rng.randint(1, 12), rng.choice(".,")
        names = rng.choices(["007", "1.2", "NA", "Zoë", 'a "b"', "x, y", "p;q", "=1+1"], k=count)
        values = [rng.randint(-(10**6), 10**6) / 100 for _ in names]
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        with path.open("w", encoding=encoding, newline="") as file:
            quoting = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
            writer = csv.writer(file, delimiter=rng.choice(",;\t|"), quoting=quoting)
            writer.writerows([["Site list"], []] * rng.randint(0, 1) + [["name", "kva"]])
            writer.writerows(
                [name, str(value).replace(".", mark)]
                for name, value in zip(names, values, strict=True)
            )
        table = read_table(path)
        assert (table.names, table.texts(0)) == (["name", "kva"], names), path.read_bytes()
        np.testing.assert_array_equal(table.numbers(1), values)


def test_zoned_parquet_is_read_after_helics_was_loaded(tmp_path):
    zones = ["UTC", "America/St_Johns", "+05:30"]
    seconds = [1_699_155_000, None, 1_699_162_200]  # either side of the end of summer time
    table = pa.table({zone: pa.array(seconds, pa.timestamp("s", zone)) for zone in zones})
    pq.write_table(table, tmp_path / "t.parquet")
    code = (
        "import helics, json, pathlib, sys; from voltvar.inputs.tables.containers import read_table;"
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
