"""The sign-off sheet, read back from the workbook and printed from the report."""

import openpyxl
import pandas as pd
import pytest
from support import write_scenario
from workflows.test_tune import InProcess
from workflows.tuning.test_stages import REGULATED

import voltvar
from analysis.test_page import browser  # noqa: F401
from voltvar.workflows import jobs

NAME = '=1+1\x07</h2><script>alert("name")</script>'


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """An Australian feeder whose regulator is set too high, with DERs that are named by numbers."""
    folder = tmp_path_factory.mktemp("signoff")
    (folder / "ders.csv").write_text("name,bus,kva\n007,a,60\n1e3,b,120\n")
    keys = {
        "name": NAME,
        "ders": {"table": "ders.csv"},
        "control__law": "curve",
        "curve": {"preset": "as4777-a", "response_time": 10},
        "feeder__controls": "acting",
        "time": {"duration": "1d"},
        "tune": {"step": "1h", "proof_days": 0, "regulators": True},
        "output__report": True,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jobs, "LocalPool", InProcess)
        patch.setattr("voltvar.analysis.page.save", lambda *_: None)
        feeder = REGULATED.replace("vreg=120 band=2", "vreg=126 band=2")
        return voltvar.tune(write_scenario(folder, feeder, **keys), folder / "out")


def sheet_of(result, name):
    return pd.read_excel(result.folder / "signoff.xlsx", name, dtype={"Device": str})


def test_the_workbook_has_old_and_new_settings_in_each_devices_own_units(result):
    inverters = sheet_of(result, "Inverters").set_index(["Device", "Setting"])
    # Region A of AS/NZS 4777.2: 207, 220, 240 and 258 V, with 44 % supplied and 60 % absorbed.
    volts = [inverters.Today["007", f"Volt/Var V{n}"] for n in (1, 2, 3, 4)]
    assert volts == pytest.approx([207, 220, 240, 258], abs=0.01)
    assert inverters.Today["1e3", "Volt/Var Q4"] == pytest.approx(-0.6 * 120)
    assert inverters.Unit["007", "Volt/Var V3"] == "V"

    network = sheet_of(result, "Network").query("Changed == 'yes'").set_index("Setting")
    old, new = network.loc["set point", ["Today", "New"]]
    assert old == 126 > new
    assert f"vreg={new:g}" in (result.folder / "network.dss").read_text()
    ranking = sheet_of(result, "Strategies")
    assert ranking.Rank.tolist() == list(range(1, len(ranking) + 1))
    (today,) = ranking.Strategy[ranking.Strategy.str.contains("as today")]
    assert today.startswith("Default of AS/NZS")


def test_the_workbook_has_the_verdict_and_keeps_text_as_text(result):
    book = openpyxl.load_workbook(result.folder / "signoff.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not [cell for cell in cells if cell.data_type == "f"]
    texts, topics = {cell.value for cell in cells}, result.summary["verdict_by_topic"]
    for topic in ("advice", "side_effects", "evidence", "assumed"):
        assert set(topics[topic]) <= texts
    assert {"Approved by", "Sign-off sheet: " + NAME.replace("\x07", "\ufffd")} <= texts
    assert "do NOT confirm" in book["Sign-off"]["B2"].value


def test_the_report_prints_the_sheet_alone(result, browser):  # noqa: F811
    page = browser.new_page()
    page.goto((result.folder / "report.html").as_uri())
    page.evaluate("window.print = () => { document.title = 'printing' }; 0")
    page.click("#print-sheet")
    page.emulate_media(media="print")
    assert page.title() == "printing"
    assert not page.locator("#answer").is_visible()
    text = page.inner_text("#signoff")
    assert NAME in text
    assert all(words in text for words in ("007, at bus a", "regcontrol.reg", "Approved by"))
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert page.locator("#answer").is_visible()
