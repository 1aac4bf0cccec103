"""A site with no plant, as its operator sees it: the dashboard in Chromium, its health, and the report on its days."""

import json
import re
import sys
from datetime import date
from urllib.request import ProxyHandler, build_opener

import pytest
from matplotlib.figure import Figure
from playwright.sync_api import expect

from browsing import ask, url_of
from gridconsensus.observe.report.site_clock import SiteClock
from support import ROOT, cli, wait_until

EXAMPLE = ROOT / "examples/site"
NOON_AFTER_THE_CLOCKS_WENT_FORWARD = """async () => {
    const { site, timeOfDay } = await import("./static/format.js");
    const { midnight } = site;
    site.midnight = Date.parse("2025-03-30T00:00+01:00") / 1000;
    const shown = timeOfDay(12);
    site.midnight = midnight;
    return shown;
}"""


def metric(url, name):
    with build_opener(ProxyHandler({})).open(f"{url}metrics") as answer:
        return float(re.search(rf"^gridconsensus_{name} (\S+)", answer.read().decode(), re.MULTILINE)[1])


@pytest.mark.long
def test_an_override_from_the_page_reaches_the_equipment_and_the_days_report(processes, broker, tap_on, page, tmp_path):
    def true_kw():
        return tap.latest.get("stand-in/truth", {}).get("output_kw", {}).get("diesel", -1)

    tap = tap_on(broker.port, "stand-in/truth")
    processes.start(sys.executable, EXAMPLE / "stand_in.py", "--port", broker.port)
    flags = ("--broker", broker.url, "--dashboard-port", 0, "--workers", 1, "--out", tmp_path / "days")
    run = processes.gridconsensus("run", EXAMPLE / "site.toml", "--no-plant", *flags)
    page.goto(url := url_of(run))
    expect(page.locator("#agents-value")).to_have_text("4 of 4")
    expect(page.get_by_label("Time window")).to_have_value("all")  # a minute would be a sliver of the day
    expect(page.locator("#axis-hint")).to_contain_text("time of day")
    assert page.evaluate(NOON_AFTER_THE_CLOCKS_WENT_FORWARD) == "13:00"
    page.locator('[data-bus="shop"]').click()
    for of_a_plant in ("+10%", "Drop agent"):
        expect(page.get_by_role("button", name=of_a_plant)).to_be_hidden()
    page.get_by_text("Limits and price of unit diesel").click()
    end, least = page.get_by_label("How long an override lasts"), page.get_by_label("New least output in kW")
    for control in (end, page.get_by_label("New price per MWh")):
        expect(control).to_be_in_viewport(ratio=1)
    end.select_option("for 1 h")
    least.fill("12")
    least.press("Enter")
    expect(page.locator("#toast")).to_contain_text("Applied")
    expect(page.locator("#overrides li")).to_have_text(
        re.compile(r"diesel.*12 kW.*until \d{4}-\d\d-\d\d \d\d:\d\d CES?T")
    )
    wait_until(lambda: true_kw() > 11.9, describe=true_kw)
    assert metric(url, "overrides") == 1
    page.get_by_role("button", name="Clear").click()
    expect(page.locator("#override-list")).to_be_hidden()

    wait_until(lambda: ask(url, "/health")[0] == 200, describe=lambda: ask(url, "/health"))
    tap.publish("stand-in", {"silent": ["barn"]})
    wait_until(lambda: any("barn" in cause for cause in json.loads(ask(url, "/health")[1])["causes"]))
    assert ask(url, "/health")[0] == 503 and metric(url, "healthy") == 0
    expect(page.locator("#alerts")).to_contain_text("barn")

    run.terminate()
    run.wait(60)
    assert cli("report", tmp_path / "days").returncode == 0
    words = re.sub(r"<[^>]*>", " ", (tmp_path / "days/report.html").read_text("utf-8"))
    assert re.search(r"Alarms.*\d\d:\d\d:\d\d.*barn.*Overrides.*diesel", words, re.DOTALL) and "plant" not in words
    assert (tmp_path / "days/figures/nodal-price.png").exists()


@pytest.mark.parametrize(
    ("hours", "label", "ticks"),
    [
        ((3.2, 3.225), "Time on 2025-03-29", ["03:12:00", "03:12:15", "03:12:30"]),
        ((0, 24), "Time on 2025-03-29", ["00:00", "04:00", "08:00"]),
        ((20, 30), "2025-03-29 to 2025-03-30", ["20:00", "22:00", "Mar 30"]),
        ((36, 39), "Time on 2025-03-30", ["13:00", "13:30", "14:00"]),  # the clocks went forward that night
        ((0, 24 * 14 - 1), "2025-03-29 to 2025-04-11", ["Mar 29", "Apr 01", "Apr 04"]),
    ],
)
def test_a_sites_axis_tells_the_time(hours, label, ticks):
    axes = Figure().add_subplot()
    SiteClock(date(2025, 3, 29), "Europe/Berlin").label(axes, 3600 * hours[0], 3600 * hours[1], 60)
    assert (axes.get_xlabel(), [tick.get_text() for tick in axes.get_xticklabels()][:3]) == (label, ticks)
