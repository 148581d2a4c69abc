"""The DER table."""

import pytest
from support import study_of

import voltvar


def test_a_der_table_with_several_ders_on_a_node(scenario, tmp_path):
    (tmp_path / "ders.csv").write_text(
        "Name;Bus;Phases;kVA;Connection\nfarm;B;abc;45,5;\nbarn;b;ac;10;\n;b.1.2;;7;delta\n"
    )
    path = scenario(ders={"table": "ders.csv"}, limits__v_max_pu=1.03)
    found = [(der.name, der.pairs, der.kva) for der in study_of(path).feeder.ders]
    assert found == [
        ("farm", ((1, 0), (2, 0), (3, 0)), 45.5),
        ("barn", ((1, 0), (3, 0)), 10),
        ("pvb", ((1, 2),), 7),
    ]
    result = voltvar.run(path, tmp_path / "out", engine="direct")
    q = result.trace("ders").iloc[-1]
    assert q["q_kvar:farm.1"] == q["q_kvar:barn.1"] < 0
    assert result.trace("extremes").v_max_pu.iloc[-1] < 1.03


def test_every_bad_row_of_a_der_table_is_named(scenario, tmp_path):
    rows = ["=1+1,a,,5", "<script>,a,,5", "x'y,a,,5", "d,heed,,5", "e,c,a,5", "f,a,,-1", "g,a,2,5"]
    (tmp_path / "ders.csv").write_text("\n".join(["name,bus,phases,kva", *rows]))
    with pytest.raises(voltvar.InputError) as failure:
        study_of(scenario(ders={"table": "ders.csv"}))
    words = ["'=1+1'", "'<script>'", "x'y", "mean 'head'", "phases b", "kva must", "say which"]
    for line, (problem, word) in enumerate(zip(failure.value.problems, words, strict=True), 2):
        assert f"line {line}" in problem and word in problem


def test_an_accent_saved_apart_from_its_letter_is_the_same_name(scenario, tmp_path):
    (tmp_path / "ders.csv").write_text("name,bus,kva\ne\u0301cole,c,5\n", encoding="utf-8")
    assert study_of(scenario(ders={"table": "ders.csv"})).feeder.ders[0].name == "\u00e9cole"
