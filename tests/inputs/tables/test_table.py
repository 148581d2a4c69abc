import csv
import random

import numpy as np
import pytest

from voltvar.errors import InputError
from voltvar.inputs.series import read_series
from voltvar.inputs.tables import delimited
from voltvar.inputs.tables.containers import read_table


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


def test_a_table_whose_only_row_repeats_its_header_is_refused(write):
    with pytest.raises(InputError, match="at least two rows"):
        read_series(write("time,pv\ntime,pv\n"))
