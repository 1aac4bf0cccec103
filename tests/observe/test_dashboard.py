"""The dashboard as a process: over HTTP, and in Chromium on a live grid."""

import asyncio
import re
import signal
import socket
from urllib.parse import urlsplit

import pytest
from aiohttp import web
from playwright.sync_api import expect

from browsing import ask, frame_of, url_of
from gridconsensus.observe.dashboard.frames import Frames
from gridconsensus.observe.dashboard.routes import Routes
from gridconsensus.observe.dashboard.site import TOKEN_VARIABLE, Site
from gridconsensus.observe.dashboard.view import GridView
from gridconsensus.runtime.mqtt.access import Access
from support import Processes, cli, free_port, wait_until

STEP = {"do": "scale-load", "factor": 1.1}
NAME = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """The URL of `run --dashboard` on a grid that has converged."""
    processes = Processes(tmp_path_factory.mktemp("live"))
    try:
        url = url_of(processes.gridconsensus("run", "case6ww", "--dashboard", "--dashboard-port", 0, "--workers", 1))
        wait_until(lambda: frame_of(url).get("totals", {}).get("status") == "converged")
        yield url
    finally:
        processes.close()


@pytest.mark.long
def test_dropping_a_generator_by_clicking_darkens_its_bus_and_the_mismatch_returns_to_zero(processes, page, write):
    def figure(name):
        return float(page.locator(f"#{name}-value").inner_text().replace("−", "-").replace(",", ""))

    scenario = write(f'case = "case6ww"\nbuses = [{{ id = 2, name = "{NAME}" }}]')
    run = processes.gridconsensus("run", scenario, "--dashboard", "--dashboard-port", 0)
    page.goto(url := url_of(run))
    status, bus, inspector = page.locator("#status"), page.locator('[data-bus="2"]'), page.locator("#inspector")
    expect(status).to_contain_text("Converged")
    expect(page.locator('.line[data-state="linked"]')).to_have_count(11)
    price = figure("price")

    bus.click()
    expect(inspector.locator("h2")).to_have_text(f"Bus 2, {NAME}")
    page.get_by_role("button", name="Drop agent").click()
    expect(bus.locator(".body")).to_have_css("fill", "rgb(28, 39, 51)")
    expect(page.locator("#marks")).to_contain_text("stop agent 2")
    expect(page.locator("#generation-remark")).to_have_text("2 of 3 units running")
    expect(status).to_contain_text("Converged")
    expect(page.locator("#alerts")).to_contain_text("No agent at bus 2")
    expect(page.locator("#cost-remark")).to_contain_text(re.compile(r"optimum .* \(.?0\.00\d%\)"))
    assert abs(figure("mismatch")) < 0.21
    assert figure("price") > price + 0.1
    assert max(sample["mismatch"] for sample in frame_of(url)["samples"]) > 80
    assert page.locator("#charts canvas").count() == 6
    assert page.locator("img").count() == 1  # the logo

    page.get_by_role("button", name="Restore agent").click()
    expect(bus).to_have_attribute("data-state", "online")
    page.get_by_role("button", name="Trip unit").click()
    expect(bus).to_have_attribute("data-tripped", "true")
    page.get_by_role("button", name="+10%").click()
    expect(page.locator("#demand-value")).to_have_text("231.0")
    inspector.get_by_role("button", name="5", exact=True).click()
    page.get_by_role("button", name="Cut link").click()
    expect(page.locator('[data-line="2 5"]')).to_have_attribute("data-state", "cut")

    run.send_signal(signal.SIGINT)
    expect(page.locator("#outage")).to_contain_text("server does not answer")
    run.wait(60)
    assert "Traceback" not in run.log.read_text()


@pytest.mark.long
def test_a_rating_typed_in_kva_makes_its_line_bind_and_prices_part(processes, page, write):
    scenario = write("""
        limits = ["lines"]
        losses = "none"
        buses = [{ id = "a" }, { id = "b", load_kw = 40 }]
        lines = [{ between = ["a", "b"], x_pu = 0.1, rating_kva = 80 }]
        units = [{ bus = "a", p_max_kw = 90, c1 = 100 }, { bus = "b", p_max_kw = 90, c1 = 300 }]
    """)
    page.goto(url_of(processes.gridconsensus("run", scenario, "--dashboard", "--dashboard-port", 0, "--workers", 1)))
    line, label = page.locator('[data-line="a b"]'), page.locator(".label.loading")
    expect(label).to_have_text("50%")
    expect(page.locator("#demand-value + #demand-unit")).to_have_text("kW")
    expect(page.locator("#outputs-chart small")).to_have_text("kW")
    line.dispatch_event("click")
    page.get_by_label("New rating in kVA").fill("25")
    page.keyboard.press("Enter")
    expect(line).to_have_attribute("data-binding", "true")
    expect(label).to_have_text(re.compile(r"100% · μ (199\.9|200\.0)\d"))
    expect(line.locator(".band")).to_have_css("stroke", "rgb(240, 134, 40)")
    expect(page.locator('[data-bus="a"] .body')).to_have_css("fill", "rgb(222, 240, 170)")
    expect(page.locator('[data-bus="b"] .body')).to_have_css("fill", "rgb(150, 130, 240)")
    expect(page.locator("#price-remark")).to_have_text(re.compile(r"nodal (99|100)\.\d\d to (299|300)\.\d\d"))
    expect(page.locator("#cost-remark")).to_contain_text("optimum 7.000")  # 25 kW at 100 and 15 kW at 300
    page.locator('[data-bus="b"]').click()
    page.get_by_label("New load in kW").fill("20")
    page.keyboard.press("Enter")
    expect(page.locator("#demand-value")).to_have_text("20.0")
    expect(label).to_have_text("80%")


@pytest.mark.long
def test_a_profile_is_drawn_against_hours_until_another_window_is_chosen(processes, page):
    arguments = ("--speed", 3000, "--dashboard", "--dashboard-port", 0, "--workers", 1)
    page.goto(url_of(processes.gridconsensus("run", "microgrid-day", *arguments)))
    expect(page.locator("#clock")).to_have_text(re.compile(r"(0[3-9]|[12]\d):\d\d|Profile ended"))
    expect(page.locator("#energy-chart small")).to_have_text("kWh")
    expect(page.locator("#marks li")).to_have_count(0)
    page.locator("#dispatch-chart .u-over").hover(position={"x": 20, "y": 50})
    expect(page.locator("#dispatch-chart .readout")).to_have_text(re.compile(r"\w+: .?[\d.]+ at 0[12]:\d\d"))
    expect(page.locator("#price-chart .legend")).to_contain_text("tariff")
    expect(page.locator("#curtailed-chart .legend")).to_contain_text("available")
    page.get_by_label("Time window").select_option("60")
    expect(page.locator("#outputs-chart")).to_be_visible()
    expect(page.locator("#dispatch-chart")).to_have_count(0)


@pytest.mark.long
def test_a_read_only_dashboard_with_a_token_starts_first_and_follows_the_grid_up_and_down(processes, page):
    port, token = free_port(), "a secret & more"
    settings = {"GRIDCONSENSUS_BROKER": f"mqtt://127.0.0.1:{port}", TOKEN_VARIABLE: token}
    dashboard = processes.gridconsensus("dashboard", "--port", 0, "--read-only", env=settings)
    url = url_of(dashboard)
    assert "secret" not in dashboard.log.read_text()
    assert [ask(url, path)[0] for path in ("/", "/?token=wrong", "/?token=%C3%A9", "/api/frames")] == [401] * 4
    assert ask(url, "/api/events", STEP)[0] == 401
    refusal = ask(url, "/api/events", STEP, Authorization=f"Bearer {token}")
    assert refusal == (403, '{"error": "this dashboard is read-only"}')

    page.goto(url)
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_have_text("That token is wrong.")
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Open").click()
    outage = page.locator("#outage")
    expect(outage).to_contain_text(f"No broker: mqtt://127.0.0.1:{port}")
    broker = processes.broker(port=port)
    expect(outage).to_contain_text("Waiting for the plant")
    run = processes.gridconsensus("run", "case6ww", "--hold", "--workers", 1, "--broker", broker.url)
    expect(page.locator("#status")).to_contain_text("Converged")
    expect(outage).to_be_hidden()
    page.locator('[data-bus="1"]').click()
    expect(page.locator("#inspector")).to_contain_text("Unit 1")
    expect(page.locator(".command:visible")).to_have_count(0)
    run.send_signal(signal.SIGINT)
    expect(outage).to_contain_text("Waiting for the plant")
    dashboard.send_signal(signal.SIGTERM)
    assert dashboard.wait(60) == 0


def test_commands_from_other_origins_and_hosts_change_nothing(live):
    assert ask(live, "/api/events", STEP, Origin="http://elsewhere.example")[0] == 403
    assert ask(live, "/api/events", STEP, Origin="null")[0] == 403
    assert ask(live, "/api/events", STEP, Origin="http://127.0.0.1:1")[0] == 403
    assert ask(live, "/api/events", STEP, Host="elsewhere.example", Origin="http://elsewhere.example")[0] == 403
    assert ask(live, "/api/frames", Host="elsewhere.example")[0] == 403
    assert ask(live, "/api/events", STEP, Content_Type="text/plain")[0] == 415
    tunnel = {"Host": "localhost:9", "Origin": "http://localhost:9"}
    assert ask(live, "/api/events", STEP, **tunnel) == (200, '{"applied": "load \\u00d71.1"}')
    wait_until(lambda: frame_of(live)["totals"]["demand"] == pytest.approx(231))
    assert len(frame_of(live)["marks"]) == 1


@pytest.mark.parametrize(
    ("event", "cause"),
    [({"do": "stop-agent", "bus": 99}, "there is no bus 99"), ({"do": "trip-unit"}, "trip-unit needs unit")],
)
def test_a_bad_command_is_answered_with_its_cause(live, event, cause):
    status, answer = ask(live, "/api/events", event)
    assert status == 400 and cause in answer


async def test_beyond_loopback_a_token_is_made_up_and_every_visitor_needs_it(monkeypatch):
    create = socket.create_server  # tests listen on loopback only, so the site is merely told otherwise
    monkeypatch.setattr(socket, "create_server", lambda _, family: create(("127.0.0.1", 0)))
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    site, access = Site("0.0.0.0", 0), Access.from_environment()
    url, token = re.fullmatch(r"dashboard: (http://127\.0\.0\.1:\d+/)\?token=([\w-]{32})", site.announcement).groups()
    routes = Routes(site, view := GridView(), Frames(view, access, lambda: False, False), observer=None)
    await (runner := web.AppRunner(routes.application())).setup()
    await web.SockSite(runner, site.socket).start()
    try:
        for path in ("/", "/api/frames"):
            for query, status in (("", 401), ("?token=wrong", 401), (f"?token={token}", 200)):
                assert (await asyncio.to_thread(ask, url, path + query, Host="plant.example"))[0] == status
        assert (await asyncio.to_thread(ask, url, "/api/events", STEP))[0] == 401
    finally:
        await runner.cleanup()


@pytest.mark.long
def test_a_port_in_use_is_named_before_a_grid_starts(live):
    port = urlsplit(live).port
    done = cli("run", "case6ww", "--dashboard", "--dashboard-port", port)
    assert done.returncode == 2
    assert done.stderr.startswith(f"error: the dashboard cannot listen on 127.0.0.1 port {port}: ")
