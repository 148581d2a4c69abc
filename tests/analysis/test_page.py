"""The report in headless Chromium."""

import os
import shutil

import pytest
from support import SMALL_FEEDER, write_scenario

import voltvar

BUS = "<b>x</b>&amp;%{y}<img/src=//127_0_0_1/onerror=alert`1`>"
NAME = '</title></script><script>alert("name")</script><i>'


@pytest.fixture(scope="module")
def browser():
    try:
        from playwright import sync_api
    except ImportError:
        pytest.skip("playwright is not installed")
    with sync_api.sync_playwright() as driver:
        try:
            chromium = driver.chromium.launch(executable_path=shutil.which("chromium"))
        except sync_api.Error:
            if os.environ.get("VOLTVAR_REQUIRE_BROWSER"):
                raise
            pytest.skip("there is no browser: `playwright install chromium` gets one")
        yield chromium
        chromium.close()


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    feeder = SMALL_FEEDER.replace("=c.2", f'="{BUS}.2"')
    path = write_scenario(folder, feeder, name=NAME, time__duration="40s")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("voltvar.analysis.page.save", lambda *_: None)
        changes = {"output.report": True}
        voltvar.run(path, folder / "out", engine="direct", overrides=changes)
        return voltvar.report([folder / "out"], nodes=[BUS, "b"])


def drawn(page, name):
    page.locator(f"#{name}").scroll_into_view_if_needed()
    page.wait_for_selector(f"#{name}[data-drawn]")
    return page.locator(f"#{name} .plot").first


def drag_across(page, plot):
    box = plot.locator(".nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 0.3 * box["width"], box["y"] + 0.3 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 0.8 * box["height"], steps=4)
    page.mouse.up()


def hovered(page, plot, target):
    box = target.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=2)
    return plot.locator(".hovertext").text_content()


def test_the_report_works_alone_and_keeps_names_as_text(browser, report):
    # Far from UTC, where a careless conversion would shift the times.
    page = browser.new_page(viewport={"width": 1100, "height": 900}, timezone_id="Asia/Tokyo")
    complaints, requests = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("dialog", lambda dialog: (complaints.append("a script ran"), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    assert page.locator("h1").text_content() == NAME

    plot = drawn(page, "envelope")
    assert "without control" in page.locator("#envelope .legend").text_content()
    tip = hovered(page, plot, plot.locator(".scatterlayer .js-line").last)
    assert "13:00:" in tip and "Voltage (pu): 1.0" in tip

    for name in ("node_voltage", "network"):
        plot = drawn(page, name)
        if name == "network":
            tips = [hovered(page, plot, dot) for dot in plot.locator(".point").all()[:3]]
            assert any(f"{BUS}.2" in tip for tip in tips), tips
        ranges = f"[...document.querySelectorAll('#{name} .plot')].map(p => p.layout.xaxis.range)"
        before = page.evaluate(ranges)
        drag_across(page, plot)
        page.wait_for_function(f"was => {ranges}.every(range => range[0] != was)", arg=before[0][0])

    for figure in page.locator("figure").all():
        assert drawn(page, figure.get_attribute("id")).locator(".trace").count()
    assert page.locator("#node_voltage h4").first.text_content() == f"Bus {BUS}"
    assert not page.locator("img, main b, h1 i").count()

    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360")
    assert complaints == []
    assert requests == [report.as_uri()]
