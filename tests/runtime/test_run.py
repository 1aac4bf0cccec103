"""`run`: real processes and a real broker."""

import json
import re
import signal
import time
from collections import defaultdict
from pathlib import Path

import psutil
import pytest

import reference
from gridconsensus import load_scenario, run
from live import optimum_of, out_of_service, state_of, wait_for_dispatch
from support import cli, cli_json, family_of, free_port, outputs, require, wait_until


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def held(processes, *arguments, env=None):
    process = processes.gridconsensus("run", "--hold", *arguments, env=env)
    wait_until(lambda: "start: converged" in process.log.read_text(), describe=process.log.read_text)
    process.port = int(re.search(r"mqtt://127.0.0.1:(\d+)", process.log.read_text())[1])
    return process


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "scale"), [("case6ww", 1), ("case6ww", 2), pytest.param("case30", 1, marks=pytest.mark.long)]
)
def test_lambda_consensus(case, scale):
    reference.check_ac(run(case, algorithm="lambda-consensus", load_scale=scale), case, scale, optimal=False)


@pytest.mark.long
@pytest.mark.parametrize("name", reference.STUDIES)
def test_binetti_studies(name):
    assert outputs(run(name)) == reference.mw(reference.STUDIES[name][0])


@pytest.mark.long
def test_binetti_table_2():
    reference.check_table(run("binetti-table-2"), reference.TABLES_EQUAL_LAMBDA["binetti-table-2"])


@pytest.mark.parametrize("case", ["case14", "case30", pytest.param("case118", marks=pytest.mark.long)])
def test_offer_consensus(case):
    result = run(case)
    reference.check_ac(result, case, 1, optimal=True)
    assert 0 < result.rounds < result.messages < result.bytes


@pytest.mark.long
async def test_lost_messages_and_a_caller_whose_own_loop_is_running():
    reference.check_ac(run("case14", drop=0.3), "case14", 1, optimal=True)


@pytest.mark.long
def test_workers_share_processes_and_play_dead():
    for phase in run(workers=2).phases:
        assert phase.status == "converged" and phase.cost == reference.cost(phase.optimum_cost)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
def test_the_default_scenario_ends_in_a_table_on_either_broker(processes, tmp_path, kind):
    path = str(Path(require("mosquitto")).parent) if kind == "mosquitto" else str(tmp_path)
    process = processes.gridconsensus("run", env={"PATH": path})
    marker = "mosquitto -c" if kind == "mosquitto" else "gridconsensus broker"
    wait_until(lambda: any(name.startswith(marker) for name in family_of(process)))
    assert process.wait(120) == 0, process.log.read_text()
    table = process.output.read_text()
    assert re.search(r"start +converged +210.00 .* 3126.3\d +3126.36 ", table)
    assert re.search(r"stop agent 2 +converged +252.00 .* 3665.\d\d +3665.90 ", table)
    assert "start agent 2: converged" in process.log.read_text()


@pytest.mark.long
def test_injected_events_really_kill_and_start_a_process(processes, tap_on, write):
    process = held(processes, "case6ww", "--json")
    tap, url = tap_on(process.port), f"mqtt://127.0.0.1:{process.port}"
    first = family_of(process)["gridconsensus agent 2"]
    assert cli("inject", "stop-agent", "--bus", 2, "--broker", url).returncode == 0
    wait_until(lambda: is_gone(first))
    wait_for_dispatch(tap, optimum_of(write, out_of_service(2)))
    tap.publish("grid/main/plant/command", {"do": "start-agent", "bus": 2})
    wait_for_dispatch(tap, optimum_of(write))
    assert family_of(process)["gridconsensus agent 2"].pid != first.pid
    refused = cli("inject", '{"do": "trip-unit", "unit": 9}', "--broker", url)
    assert refused.returncode == 2 and "there is no unit 9" in refused.stderr
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 0
    labels = [phase["label"] for phase in json.loads(process.output.read_text())["phases"]]
    assert labels == ["start", "stop agent 2", "start agent 2"]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
@pytest.mark.long
def test_no_process_is_left_behind(processes, how):
    process = held(processes, "case6ww")
    family = family_of(process)
    assert len(family) == 9  # six agents, the plant, the broker and the process that forks them
    process.send_signal(how)
    process.wait(30)
    wait_until(lambda: all(map(is_gone, family.values())), 20)
    assert "Traceback" not in process.log.read_text()


@pytest.mark.parametrize("command", ["run", "agent"])
@pytest.mark.long
def test_quick_interrupts_count_as_one(processes, broker, command):
    if command == "run":
        process = held(processes, "case6ww", "--json", "--broker", broker.url)
    else:
        process = processes.gridconsensus("agent", "case6ww", "--bus", 1, "--broker", broker.url)
        wait_until(lambda: "is connected" in process.log.read_text())
    said, first_at = process.log.read_text(), time.monotonic()
    wait_until(
        lambda: process.poll() is not None or time.monotonic() > first_at + 1 or process.send_signal(signal.SIGINT)
    )
    assert process.wait(30) == 0 and process.log.read_text() == said
    assert command == "agent" or json.loads(process.output.read_text())["status"] == "converged"


@pytest.mark.long
def test_an_agent_subscribes_only_to_its_neighbours_and_its_own_bus(logging_mosquitto):
    cli_json("run", "case14", "--broker", logging_mosquitto.url)
    log = logging_mosquitto.log.read_text()
    subscriptions = defaultdict(set)
    for client, topic in re.findall(r"^\d+: ([0-9a-z]{1,23}) 0 (\S+)$", log, re.MULTILINE):
        subscriptions[client].add(topic)
    agents = set(re.findall(r"PUBLISH from (\S+) .*'grid/main/bus/(\w+)/state'", log))
    neighbours = load_scenario("case14").grid.neighbours()
    assert sorted(bus for _, bus in agents) == sorted(neighbours)
    for client, bus in agents:
        own = {f"grid/main/bus/{bus}/{kind}" for kind in ("measurement", "lines", "status", "command", "feed")}
        theirs = {f"grid/main/bus/{other}/{kind}" for other in neighbours[bus] for kind in ("state", "status")}
        assert subscriptions[client] == own | theirs


@pytest.mark.long
def test_runs_on_a_shared_broker_keep_apart_and_leave_nothing(processes, broker, tap_on):
    first = held(processes, "case6ww", "--broker", broker.url)
    clash = cli("run", "case9", "--broker", broker.url)
    assert clash.returncode == 2 and "--grid" in clash.stderr
    assert cli_json("run", "case9", "--broker", broker.url, "--grid", "other")["cost"] == reference.cost(5316.04)
    first.send_signal(signal.SIGINT)
    assert first.wait(30) == 0
    tap = tap_on(broker.port)
    tap.publish("grid/end", 1)
    wait_until(lambda: tap.messages)
    assert tap.messages == [("grid/end", 1)]


@pytest.mark.long
def test_a_settled_grid_sends_only_heartbeats(processes, tap_on):
    tap = tap_on(held(processes, "case6ww").port)
    wait_until(lambda: state_of(tap).get("settled") and len(tap.on("bus/1/state")) >= 5)
    for state in tap.on("bus/1/state")[1:]:  # bus 1 is no relay, so its first heartbeat has the rows that it held back
        assert state["buses"] == [] and "busy" not in state and "lambda" in state, json.dumps(state)
    assert tap.on("measurement") == []


@pytest.mark.long
def test_an_infeasible_grid_ends_with_status_1():
    result = cli_json("run", "case6ww", "--load-scale", 2.4, status=1)
    assert result["status"] == "infeasible" and "MW short" in result["warnings"][0]


@pytest.mark.long
def test_a_broker_that_is_not_there_is_named():
    url = f"mqtt://127.0.0.1:{free_port()}"
    done = cli("run", "--broker", url)
    assert done.returncode == 2 and f"cannot connect to {url}" in done.stderr


@pytest.mark.long
@pytest.mark.parametrize("command", ["run", "simulate"])
def test_an_interrupted_command_prints_and_records_what_it_has(command, processes, write, tmp_path):
    text = 'case = "case6ww"\nmeters.noise = 0.01\nevents = [{ at = 1e6, do = "scale-load", factor = 1.1 }]'
    process = processes.gridconsensus(command, write(text), "--json", "--out", tmp_path / "out")
    wait_until(lambda: (rows := tmp_path / "out/plant.csv").exists() and len(rows.read_text().splitlines()) > 30)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    result = json.loads(process.output.read_text())
    assert result["interrupted"] and (result["label"], result["demand_mw"]) == ("start", 210)
    assert json.loads((tmp_path / "out/summary.json").read_text())["cost"] == result["cost"]
