"""What an operator does to the dashboard, in Chromium: typing, zooming, a phone, a proxy, and parts that fail."""

import re
import signal
import threading
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from browsing import browser_page, frame_of, url_of
from support import Processes, wait_until

pytestmark = pytest.mark.long

FEEDER = f"""
losses = "none"
buses = [{", ".join(f"{{ id = {n}, load_kw = 5 }}" for n in range(1, 12))}, {{ id = 12, name = "Far farm" }}]
lines = [{", ".join(f"{{ between = [{n}, {n + 1}] }}" for n in range(1, 12))}]
units = [{{ bus = 1, p_max_kw = 200, c1 = 100 }}, {{ bus = 12, p_max_kw = 90, c1 = 300 }}]
"""


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    """The URL of a grid of 55 kW."""
    processes = Processes(folder := tmp_path_factory.mktemp("feeder"))
    (folder / "feeder.toml").write_text(FEEDER)
    try:
        flags = ("--dashboard", "--dashboard-port", 0, "--workers", 1)
        url = url_of(processes.gridconsensus("run", folder / "feeder.toml", *flags))
        wait_until(lambda: frame_of(url).get("totals", {}).get("status") == "converged")
        yield url
    finally:
        processes.close()


def test_a_typed_power_is_read_rightly_refused_or_questioned(feeder, page):
    def enter(text):
        field.fill(text)
        field.press("Enter")

    page.goto(feeder)
    page.locator('[data-bus="2"]').click()
    field, toast, questions = page.get_by_label("New load in kW"), page.locator("#toast"), []
    for text, kw in {"12,5": "12.5", "0.02 MW": "20", "1,500.0 w": "1.5", "0,125": "125 W", "7e0kW": "7"}.items():
        enter(text)
        expect(toast).to_have_text(re.compile(rf"Applied: load {kw}( kW)? at bus 2"))
    for text, advice in {
        "1,250": "Type 1250 or 1.250",
        "5 kVA": "12.5 kW",
        "1.2.3": "12.5",
        "1e20": "kW is too",
    }.items():
        enter(text)
        assert advice in field.evaluate("field => field.validationMessage")
    page.on("dialog", lambda dialog: (questions.append(dialog.message), dialog.accept()))
    enter("35000")
    expect(page.locator("#demand-value")).to_have_text("35,050.0")
    enter("35")
    expect(page.locator("#demand-value")).to_have_text("85.0")
    assert questions[0] == "Set the load to 35,000 kW? The grid's demand was 55 kW." and len(questions) == 1

    page.locator('[data-bus="12"]').click()
    page.get_by_role("button", name="Trip unit").click()
    page.get_by_role("button", name="Restore unit").dispatch_event("click", {"detail": 2})
    page.get_by_role("button", name="Reset").click()
    expect(page.locator("#demand-value")).to_have_text("55.0")
    expect(page.locator("#generation-remark")).to_have_text("1 of 2 units running")


def test_zooming_keeps_the_numbers_of_events_and_finding_a_bus_brings_it_into_view(feeder, page):
    page.goto(feeder)
    page.get_by_label("Time window").select_option("all")
    marks = page.locator("#marks li")
    page.get_by_role("button", name="+1%").click()
    expect(marks.last).to_contain_text("load ×1.01")  # another test's reset must not pass for ours
    page.get_by_role("button", name="Reset").click()
    expect(marks.last).to_have_text(re.compile(r"\d+[\d.]+ sbase load ×1"))
    before, area = set(marks.all_inner_texts()), page.locator("#cost-chart .u-over").bounding_box()
    page.mouse.move(area["x"] + area["width"] / 2, area["y"] + 20)
    page.mouse.down()
    page.mouse.move(area["x"] + area["width"] + 5, area["y"] + 20, steps=5)  # the last event may be at the very edge
    page.mouse.up()
    expect(page.get_by_label("Time window")).to_have_value("paused")
    assert set() < set(marks.all_inner_texts()) <= before
    page.goto(f"{feeder}static/icon.svg")
    page.go_back()
    expect(marks.last).to_contain_text("base load ×1")

    for _ in range(4):
        page.get_by_label("Zoom in").click()
    for text, bus in (("11", "11"), ("1", "1"), ("farm\n", "12")):
        page.get_by_label("Find a bus").fill("")
        page.get_by_label("Find a bus").press_sequentially(text)
        expect(page.locator("#inspector h2")).to_have_text(re.compile(rf"Bus {bus}\b"))
        expect(page.locator(f'[data-bus="{bus}"]')).to_be_in_viewport(ratio=0.99)


def test_on_a_phone_a_tapped_bus_shows_its_controls_and_a_finger_scrolls_past_the_graph(feeder):
    with browser_page(viewport={"width": 375, "height": 667}, is_mobile=True, has_touch=True) as page:
        page.goto(feeder)
        page.locator('[data-bus="6"]').tap()
        expect(page.get_by_label("New load in kW")).to_be_in_viewport(ratio=1)
        page.get_by_label("Close").tap()
        expect(page.locator("#inspector")).to_be_hidden()
        expect(page.locator("#canvas")).to_have_css("touch-action", "auto")
        assert page.evaluate("document.documentElement.scrollWidth") == 375


@contextmanager
def reverse_proxy(url):
    """Serves it under /site/, and answers 502 while `is_down` is set."""

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            if is_down.is_set():
                return self.send_error(502)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            with closing(HTTPConnection(urlsplit(url).netloc, timeout=60)) as behind, suppress(ConnectionError):
                behind.request(self.command, self.path.replace("/site/", "/", 1), body, dict(self.headers))
                with behind.getresponse() as answer:
                    self.send_response(answer.status if self.path.startswith("/site/") else 404)
                    self.send_header("Content-Type", answer.getheader("Content-Type"))
                    self.end_headers()
                    while not is_down.is_set() and (chunk := answer.read1()):
                        self.wfile.write(chunk)

        do_GET = do_HEAD = do_POST = forward

    is_down = threading.Event()
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/site/", is_down
        finally:
            is_down.set()
            server.shutdown()


def test_behind_a_reverse_proxy_under_a_path(feeder, page):
    with reverse_proxy(feeder) as (url, is_down):
        page.goto(url)
        page.get_by_role("button", name="Reset").click()
        expect(page.locator("#toast")).to_have_text("Applied: base load ×1")
        is_down.set()
        expect(page.locator("#outage")).to_contain_text("server does not answer")
        is_down.clear()
        expect(page.locator("#outage")).to_be_hidden()


def test_the_page_tells_the_truth_when_the_plant_pauses_and_an_agent_and_the_broker_go(processes, page, write):
    source = write("""
        buses = [{ id = 1, load_kw = 5 }, { id = 2, load_kw = 5 }]
        lines = [{ between = [1, 2], x_pu = 0.1 }]
        units = [{ bus = 1, p_max_kw = 20, c1 = 100 }, { bus = 2, p_max_kw = 20, c1 = 300, v_pu = false }]
    """)
    broker = processes.mosquitto("allow_anonymous true")
    settings = {"GRIDCONSENSUS_BROKER": broker.url}
    plant = processes.gridconsensus("plant", source, env=settings)
    _, second = (processes.gridconsensus("agent", source, "--bus", bus, env=settings) for bus in (1, 2))
    page.goto(url_of(processes.gridconsensus("dashboard", "--port", 0, env=settings)))
    toast, agents = page.locator("#toast"), page.locator("#agents-value")
    expect(agents).to_have_text("2 of 2")

    plant.send_signal(signal.SIGSTOP)
    page.get_by_role("button", name="+10%").click()
    expect(toast).to_contain_text("Not applied")
    plant.send_signal(signal.SIGCONT)
    page.get_by_role("button", name="+1%").click()
    expect(page.locator("#demand-value")).to_have_text("10.10")

    second.kill()
    page.locator('[data-bus="2"]').click()
    page.get_by_role("button", name="Restore agent").click()
    expect(toast).to_contain_text("The agent of bus 2 has not come back. If its process has ended, start it again")

    broker.send_signal(signal.SIGTERM)
    expect(page.locator("#outage")).to_contain_text("No broker")
    expect(agents).to_have_text("1 of 2")
    expect(page.locator("#alerts")).to_contain_text("No agent at bus 2:")
