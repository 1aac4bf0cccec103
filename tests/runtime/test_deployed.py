"""`agent`, `plant` and `broker` as separate commands, and controllers that are not ours."""

import ast
import json
import signal
import socket
import subprocess
import sys

import jsonschema
import pytest

import reference
from gridconsensus import solve
from live import NEW_BUS, WITH_NEW_BUS, optimum_of, out_of_service, state_of, wait_for_dispatch
from support import ROOT, cli, free_port, require, wait_until


def start_grid(processes, *urls, algorithm="offer-consensus"):
    env = {"GRIDCONSENSUS_BROKER": ",".join(urls)}
    starters = {"plant": lambda: processes.gridconsensus("plant", "case6ww", "--algorithm", algorithm, env=env)}
    for bus in "123456":
        command = ("agent", "case6ww", "--bus", bus, "--algorithm", algorithm)
        starters[bus] = lambda command=command: processes.gridconsensus(*command, env=env)
    return {name: start() for name, start in starters.items()}, starters


def trips(tap):
    return [
        (state["time_s"], state["setpoints_mw"]) for state in tap.on("plant/state") if len(state["setpoints_mw"]) < 3
    ]


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ["offer-consensus", "lambda-consensus"])
def test_everything_can_be_stopped_and_started_in_any_order(processes, tap_on, write, algorithm):
    """On this grid the two algorithms end within 0.01% of each other."""
    port = free_port()
    running, start = start_grid(processes, f"mqtt://127.0.0.1:{port}", algorithm=algorithm)
    wait_until(lambda: "cannot reach" in running["6"].log.read_text())
    broker, tap = processes.broker(port=port), tap_on(port)
    wait_for_dispatch(tap, optimum_of(write))

    running["1"].send_signal(signal.SIGSTOP)
    wait_for_dispatch(tap, optimum_of(write, out_of_service(1)))
    running["1"].send_signal(signal.SIGCONT)
    before = wait_for_dispatch(tap, optimum_of(write))

    broker.terminate()  # on its way out it sends the wills of agents that are alive
    broker.wait()
    tap.messages.clear()
    processes.broker(port=port)
    wait_until(lambda: len(tap.on("plant/status")) > 5)
    assert trips(tap) == []
    assert state_of(tap)["setpoints_mw"] == reference.mw(before["setpoints_mw"])

    tap.publish("grid/main/plant/command", {"do": "scale-load", "factor": 1.1})
    wait_for_dispatch(tap, optimum_of(write, "load_scale = 1.1"))
    running["plant"].kill()
    start["plant"]()
    wait_until(lambda: any(end["phase"]["label"] == "plant restart" for end in tap.on("plant/phase")))
    wait_for_dispatch(tap, optimum_of(write, "load_scale = 1.1"))


@pytest.mark.long
def test_the_dispatch_survives_the_loss_of_one_of_two_brokers(processes, tap_on, write):
    first, second = processes.broker(), processes.broker("--embedded")
    running, _ = start_grid(processes, first.url, second.url)
    tap = tap_on(second.port)
    wait_for_dispatch(tap, optimum_of(write))
    first.terminate()
    assert cli("inject", "scale-load", "--factor", 1.3, "--broker", first.url, "--broker", second.url).returncode == 0
    wait_for_dispatch(tap, optimum_of(write, "load_scale = 1.3"))
    assert trips(tap) == []
    assert "dropped a message" not in running["1"].log.read_text()


def test_a_port_that_accepts_and_hangs_up_is_tried_again_at_once(processes):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        agent = processes.gridconsensus("agent", "case6ww", "--bus", 1, "--broker", url)
        server.settimeout(60)
        for _ in range(2):
            with server.accept()[0] as connection:
                connection.recv(4096)
    assert "hung up before the login" in agent.log.read_text()


@pytest.mark.long
def test_a_new_bus_joins_a_running_grid_with_one_command(processes, broker, tap_on, write):
    processes.gridconsensus("run", "case6ww", "--hold", "--broker", broker.url)
    tap = tap_on(broker.port)
    wait_for_dispatch(tap, optimum_of(write))
    processes.gridconsensus("agent", *NEW_BUS, "--broker", broker.url)
    wait_for_dispatch(tap, optimum_of(write, WITH_NEW_BUS))


@pytest.mark.long
def test_the_example_controllers_take_part_and_every_payload_fits_its_schema(processes, broker, tap_on, write):
    tap, examples, port = tap_on(broker.port), ROOT / "examples", ("--port", broker.port)
    processes.gridconsensus("run", examples / "external.toml", "--hold", "--broker", broker.url)
    unit_3 = ("--c2", 0.00741, "--c1", 10.833, "--p-min", 45, "--p-max", 180)
    processes.start(sys.executable, examples / "bus_agent.py", "--bus", 3, "--unit", 3, *unit_3, *port)
    processes.start(sys.executable, examples / "equipment.py", "--bus", 2, "--unit", 2, "--load-mw", 15, *port)
    wait_for_dispatch(tap, optimum_of(write, "buses = [{ id = 2, load_mw = 15 }]"))
    publish = [require("mosquitto_pub"), "-p", str(broker.port), "-t", "grid/main/plant/command"]
    subprocess.run([*publish, "-m", '{"do": "set-load", "bus": 4, "load_mw": 120, "load_mvar": 70}'], check=True)
    wait_for_dispatch(tap, optimum_of(write, "buses = [{ id = 2, load_mw = 15 }, { id = 4, load_mw = 120 }]"))

    examples_of = {}
    for topic, payload in list(tap.messages):
        levels = topic.split("/")
        name = f"{levels[2]}-{levels[-1]}".replace("-lines", "-measurement").replace(
            "bus-state", "bus-state-offer-consensus"
        )
        if payload:
            examples_of.setdefault(name, {})[topic, len(json.dumps(payload)) // 100] = payload
    assert len(examples_of) == 11
    for name, payloads in examples_of.items():
        validator = jsonschema.Draft202012Validator(
            json.loads((ROOT / "docs/schemas" / f"{name}.json").read_text("utf-8"))
        )
        for payload in payloads.values():
            validator.validate(payload)


@pytest.mark.parametrize("name", ["bus_agent.py", "equipment.py"])
@pytest.mark.long
def test_the_example_controllers_import_nothing_of_ours(name):
    tree = ast.parse((ROOT / "examples" / name).read_text("utf-8"))
    imported = {alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names}
    imported |= {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    assert {module.split(".")[0] for module in imported} - sys.stdlib_module_names == {"paho"}


@pytest.mark.long
def test_junk_on_every_topic_stops_no_process(processes, broker, tap_on, write):
    tap = tap_on(broker.port)
    tap.publish("grid/main/plant/command", {"do": "scale-load", "factor": 2}, retain=True)  # must not be obeyed
    process = processes.gridconsensus("run", "case6ww", "--hold", "--broker", broker.url)
    wait_for_dispatch(tap, optimum_of(write))
    for topic in [*tap.latest, "grid/main/bus/99/status"]:
        for junk in (b"\x00\xff", b"[]", b'{"v": 9}', b'{"stamp": [1e999, NaN]}', b"x" * 1_000_000):
            tap.publish(topic, junk)
    tap.publish("grid/main/plant/command", {"do": "scale-load", "factor": 1.2})
    wait_until(lambda: isinstance(state_of(tap), dict) and state_of(tap).get("demand_mw") == 252)
    wait_for_dispatch(tap, optimum_of(write, "load_scale = 1.2"))
    assert process.poll() is None and "Traceback" not in process.log.read_text()
    assert tap.latest["grid/main/bus/1/report"]["rejected"]["malformed"] > 0


@pytest.mark.long
def test_an_outside_controller_with_a_linear_cost_leaves_the_grid_balanced(processes, broker, tap_on, write):
    text = 'case = "case6ww"\nlosses = "none"\nunits = [{ id = 3, c2 = 0, c1 = 11.5 }]\nexternal.agents = [3]'
    tap, best = tap_on(broker.port), solve(write(text))
    processes.gridconsensus("run", write(text), "--hold", "--broker", broker.url)
    costs = ("--c2", 0, "--c1", 11.5, "--p-min", 45, "--p-max", 180)
    processes.start(
        sys.executable, ROOT / "examples/bus_agent.py", "--bus", 3, "--unit", 3, *costs, "--port", broker.port
    )
    wait_until(lambda: state_of(tap).get("settled"), describe=lambda: json.dumps(state_of(tap)))
    assert 46 < best.units[2].p_mw < 179
    assert list(state_of(tap)["setpoints_mw"].values()) == reference.mw([unit.p_mw for unit in best.units])
