"""The example site as processes, against its stand-in."""

import json
import sys
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gridconsensus.errors import InputError
from gridconsensus.runtime.processes.roles import recall
from support import ROOT, cli, family_of, free_port, wait_until

SITE = ROOT / "examples/site/site.toml"


def get(port, path):
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}", timeout=10) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read().decode()
    except OSError:
        return None, ""


def test_a_site_is_healthy_takes_a_feed_and_keeps_an_override_through_a_restart(processes, broker, tap_on, tmp_path):
    weather = {"sun_kw": 30, "load_kw": {"gate": 2, "shop": 30, "barn": 5, "field": 1}}
    processes.start(
        sys.executable, SITE.with_name("stand_in.py"), "--port", broker.port, "--weather", json.dumps(weather)
    )
    tap, port, at = tap_on(broker.port, "#"), free_port(), ("--broker", broker.url)
    site = tmp_path / "site.toml"
    site.write_text("\n".join(line for line in SITE.read_text().splitlines() if not line.startswith("profile")))
    command = (
        "run",
        site,
        "--no-plant",
        "--dashboard-port",
        port,
        "--state",
        tmp_path / "state",
        "--out",
        tmp_path / "days",
        *at,
    )

    def gives(unit, kw):
        wait_until(
            lambda: tap.latest.get("stand-in/truth", {}).get("output_kw", {}).get(unit) == pytest.approx(kw, abs=0.5),
            describe=lambda: (tap.latest["stand-in/truth"], run.log.read_text()),
        )

    run = processes.gridconsensus(*command)
    gives("pv", 30)
    wait_until(lambda: get(port, "/health")[0] == 200, describe=lambda: get(port, "/health"))
    assert cli("inject", "set-unit", "--unit", "pv", "--set", "p_max_kw=12", *at).stdout.startswith("applied")
    gives("pv", 12)
    figures = {each.name: each.samples for each in text_string_to_metric_families(get(port, "/metrics")[1])}
    assert all(name.startswith("gridconsensus_") for name in figures)
    assert figures["gridconsensus_overrides"][0].value == 1
    assert figures["gridconsensus_demand_watts"][0].value == pytest.approx(38_000, rel=0.03)

    (prices := tmp_path / "prices.csv").write_text("time,unit grid c1\n00:00,900\n12:00,901\n")
    feed = processes.gridconsensus("feed", prices, *at)
    gives("diesel", 20)
    prices.write_text("time,unit grid c1\n00:00,dear\n12:00,901\n")
    wait_until(lambda: "the last good file stays in force" in feed.log.read_text())
    assert tap.latest["grid/main/bus/gate/feed"]["units"]["grid"]["c1"][0] in (900, 901)
    prices.write_text("time,unit grid c1\n00:00,100\n12:00,101\n")
    gives("diesel", 0)

    family_of(run)["gridconsensus agent shop"].kill()
    wait_until(lambda: get(port, "/health")[0] == 503 and "shop" in get(port, "/health")[1])
    run.terminate()
    assert run.wait(60) == 0
    gives("pv", 0)
    run = processes.gridconsensus(*command)
    gives("pv", 12)
    assert max(said["p_mw"].get("pv", 0) for said in tap.on("field/setpoint")[-3:]) <= 0.012
    assert list((tmp_path / "days").glob("????-??-??/recording.json"))


@pytest.mark.parametrize("text", ["", '{"version": 1, "bus": "field", "overrides": [{"do": "trip-un', "{}", "\0" * 99])
def test_a_state_file_that_is_cut_off_stops_the_start_and_is_left_alone(tmp_path, text):
    (file := tmp_path / "bus-field.json").write_text(text)
    with pytest.raises(InputError, match=r"bus-field\.json: .*cut off or corrupt.*may hold overrides"):
        recall(tmp_path, "field")
    assert file.read_text() == text
