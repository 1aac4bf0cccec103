"""The compose files, on whichever Docker engine is at hand."""

import os
import re
import secrets
import shutil
import subprocess
import urllib.request
from contextlib import contextmanager

import pytest

from live import NEW_BUS, WITH_NEW_BUS, optimum_of, out_of_service, state_of, wait_for_dispatch
from support import ROOT, cli, free_port, missing, wait_until

pytestmark = pytest.mark.containers


def succeeds(*command):
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True, timeout=60).returncode == 0


@contextmanager
def project(folder):
    if not succeeds("docker", "info"):
        missing("a Docker engine")
    program = next((p for p in (["docker", "compose"], ["docker-compose"]) if succeeds(*p, "version")), None)
    name, ports = f"test{secrets.token_hex(4)}", {"MQTT_PORT": free_port(), "DASHBOARD_PORT": free_port()}
    env = os.environ | {f"GRIDCONSENSUS_{key}": str(port) for key, port in ports.items()}

    def run(*command):
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def compose(*arguments):
        return run(*(program or missing("Docker Compose")), "-p", name, *arguments)

    compose.port, compose.dashboard_port = ports.values()
    compose.network, compose.docker = f"{name}_default", lambda *arguments: run("docker", *arguments)
    try:
        yield compose
    finally:
        print(compose("logs", "--tail", "15"))  # pytest shows it if the test has failed
        if ids := run("docker", "ps", "-aq", "--filter", f"label=com.docker.compose.project={name}").split():
            run("docker", "rm", "-f", *ids)
        compose("down")


def test_the_root_grid_rebalances_after_everything(tap_on, write):
    with project(ROOT) as compose:
        compose("build")
        compose("up", "-d", "--no-deps", "bus-3", "bus-5")  # before the broker and the plant
        compose("up", "-d")
        tap, whole = tap_on(compose.port), optimum_of(write)
        wait_for_dispatch(tap, whole)
        assert compose("exec", "-T", "bus-1", "id", "-u") == "10001"
        token = re.search(r"\?token=\S+", compose("logs", "dashboard"))[0]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor())
        with opener.open(f"http://127.0.0.1:{compose.dashboard_port}/{token}") as page:
            assert b"gridconsensus" in page.read()

        for stop, start in (("kill", "start"), ("pause", "unpause")):
            compose(stop, "bus-2")
            wait_for_dispatch(tap, optimum_of(write, out_of_service(2)))
            compose(start, "bus-2")
            wait_for_dispatch(tap, whole)

        container = compose("ps", "-q", "bus-1")
        compose.docker("network", "disconnect", compose.network, container)
        wait_for_dispatch(tap, optimum_of(write, out_of_service(1)))
        compose.docker("network", "connect", compose.network, container)
        wait_for_dispatch(tap, whole)

        compose("run", "-d", "tool", "agent", *NEW_BUS)
        wait_for_dispatch(tap, optimum_of(write, WITH_NEW_BUS))

        compose("restart", "broker")
        tap.messages.clear()
        wait_until(lambda: len(tap.on("plant/status")) > 4)
        assert len(state_of(tap)["setpoints_mw"]) == 4
        compose("run", "--rm", "tool", "inject", "scale-load", "--factor", "1.2")
        heavier = optimum_of(write, "load_scale = 1.2" + WITH_NEW_BUS)
        wait_for_dispatch(tap, heavier)

        compose("kill", "plant")
        compose("start", "plant")
        wait_until(lambda: any(end["phase"]["label"] == "plant restart" for end in tap.on("plant/phase")))
        wait_for_dispatch(tap, heavier)


def test_a_secure_folder_runs_a_scenario_file_without_a_checkout(tap_on, write, tmp_path):
    source = write('case = "case6ww"\nalgorithm = "lambda-consensus"\nload_scale = 1.1')
    assert cli("compose", source, "--secure", "--spare", 7, "--out", tmp_path / "grid").returncode == 0
    with project(tmp_path / "grid") as compose:
        compose("up", "-d", "--build")
        password = {user: (tmp_path / f"grid/secrets/{user}.password").read_text() for user in ("_observer", "7")}
        tap = tap_on(compose.port, login=("_observer", password["_observer"]))
        wait_for_dispatch(tap, optimum_of(write, "load_scale = 1.1"))
        login = ("-e", "GRIDCONSENSUS_USERNAME=7", "-e", f"GRIDCONSENSUS_PASSWORD={password['7']}")
        compose("run", "-d", *login, "tool", "agent", "--bus", "7", "--connect", "2", "--load-mw", "9")
        added = "buses = [{ id = 7, load_mw = 8.181818181818 }]\nlines = [{ between = [7, 2], r_pu = 0.02 }]"
        wait_for_dispatch(tap, optimum_of(write, f"load_scale = 1.1\n{added}"))
