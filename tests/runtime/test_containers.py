"""The compose and stack files, on whichever Docker engine is at hand."""

import re
import shutil
import urllib.request
from datetime import UTC, datetime

import pytest

from containers import docker, project, require_engine, stack
from gridconsensus import solve
from gridconsensus.runtime.compose.image import image_name
from live import NEW_BUS, WITH_NEW_BUS, optimum_of, out_of_service, state_of, wait_for_dispatch
from support import ROOT, cli, wait_until

pytestmark = [pytest.mark.containers, pytest.mark.long]


def test_the_root_grid_rebalances_after_everything(tap_on, write):
    with project(ROOT, version=2) as compose:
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
        docker("network", "disconnect", compose.network, container)
        wait_for_dispatch(tap, optimum_of(write, out_of_service(1)))
        docker("network", "connect", compose.network, container)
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


@pytest.mark.parametrize("version", [1, 2])
def test_a_secure_folder_runs_without_a_checkout_and_stops_whole(tap_on, write, tmp_path, version):
    source = write('case = "case6ww"\nalgorithm = "lambda-consensus"\nload_scale = 1.1')
    flags = ("--secure", "--spare", 7, "--per-container", 3)
    assert cli("compose", source, *flags, "--out", tmp_path / "grid").returncode == 0
    with project(tmp_path / "grid", version) as compose:
        docker("image", "rm", "--force", "--no-prune", image_name())
        assert not re.search(r"(?i)pulling (?!broker)\w|(?<!broker) pulling", compose("up", "-d", progress=True))
        password = {user: (tmp_path / f"grid/secrets/{user}.password").read_text() for user in ("_observer", "7")}
        tap = tap_on(compose.port, login=("_observer", password["_observer"]))
        wait_for_dispatch(tap, optimum_of(write, "load_scale = 1.1"))
        login = ("-e", "GRIDCONSENSUS_USERNAME=7", "-e", f"GRIDCONSENSUS_PASSWORD={password['7']}")
        compose("run", "-d", *login, "tool", "agent", "--bus", "7", "--connect", "2", "--load-mw", "9")
        added = "buses = [{ id = 7, load_mw = 8.181818181818 }]\nlines = [{ between = [7, 2], r_pu = 0.02 }]"
        wait_for_dispatch(tap, optimum_of(write, f"load_scale = 1.1\n{added}"))

        compose("kill", "plant", "buses-1")
        compose("start", "buses-1")
        assert "buses-1" in compose.running() and "plant" not in compose.running()
        assert "tool" in compose.running()
        compose("stop")  # a bare `down` would race with the tool's end to remove the network
        wait_until(lambda: compose.running() == [], describe=compose.running)
        compose("down")


def test_a_stack_survives_scaling_and_an_update_restarts_one_service(write, tmp_path):
    def write_stack(changes=""):
        places = ("--place", f"2={docker('info', '-f', '{{.Name}}')}")
        flags = ("--swarm", "--per-container", 5, *places, "--force", "--out", tmp_path / "grid")
        assert cli("compose", write(f'case = "case6ww"\n{changes}'), *flags).returncode == 0

    require_engine()
    write_stack()
    with stack(tmp_path / "grid") as grid:
        whole = optimum_of(write)
        wait_for_dispatch(grid, whole)
        for replicas, expected in ((0, optimum_of(write, out_of_service(2))), (1, whole)):
            docker("service", "scale", "--detach", f"{grid.name}_bus-2={replicas}")
            wait_for_dispatch(grid, expected)

        before = grid.containers()
        write_stack(dearer := "units = [{ id = 2, c1 = 11.5 }]")
        grid.deploy()
        wait_for_dispatch(grid, optimum_of(write, dearer))
        restarted = {name for name, container in grid.containers().items() if container != before[name]}
        assert restarted == {"bus-2", "plant"}  # only these know that unit's cost

        docker("exec", before["dashboard"], "gridconsensus", "inject", "scale-load", "--factor", "1.2")
        wait_for_dispatch(grid, optimum_of(write, f"load_scale = 1.2\n{dearer}"))


def test_bridges_dispatch_a_pv_inverter_and_a_battery_in_the_microgrid(tap_on, write, tmp_path):
    examples, folder = ROOT / "examples/devices", tmp_path / "grid"
    bridges = ("--bridge", examples / "pv.toml", "--bridge", examples / "battery.toml", "--write")
    assert cli("compose", "microgrid", *bridges, "--secure", "--out", folder).returncode == 0
    for name in ("sunspec_device.py", "docker-compose.override.yml"):
        shutil.copy(examples / name, folder)
    with project(folder, version=2) as compose:
        compose("up", "-d", "--build")
        tap = tap_on(compose.port, login=("_observer", (folder / "secrets/_observer.password").read_text()))
        wait_for_microgrid(tap, write, pv_kw=12)
        compose("run", "--rm", "tool", "inject", '{"do": "set-unit", "unit": "pv", "p_max_kw": 30}')
        wait_for_microgrid(tap, write, pv_kw=22.5)  # all that the sun gives
        compose("kill", "pv-inverter")
        wait_for_microgrid(tap, write, pv_kw=0)
        compose("start", "pv-inverter")
        wait_for_microgrid(tap, write, pv_kw=22.5)


def farm_at(hour, write):
    """A site goes by the wall clock, so this one is moved to where it is now that hour."""
    hours_ahead = (hour - datetime.now(UTC).hour + 11) % 24 - 11
    write((ROOT / "scenarios/farm.csv").read_text(), "farm.csv")
    zone = f"Etc/GMT{-hours_ahead:+d}"  # these names have the opposite sign
    return write(f'time_zone = "{zone}"\n{(ROOT / "scenarios/farm.toml").read_text()}', "farm.toml")


@pytest.mark.parametrize(
    "hour", [14, *(pytest.param(hour, marks=pytest.mark.study) for hour in (3, 9, 12, 17, 18, 19, 22))]
)
def test_the_farm_runs_with_no_plant_behind_bridges_and_keeps_an_override_through_restarts(
    hour, tap_on, write, tmp_path
):
    def wait_for_pv(least_kw, most_kw):
        """By its own meter, with the other units at work and the site in balance."""

        def is_reached():
            state, meter = state_of(tap), tap.latest.get("grid/main/bus/hall/measurement")
            is_whole = meter and state and state["balanced"] and len(state["setpoints_mw"]) >= 5
            return is_whole and least_kw < 1000 * meter["units"]["pv"]["p_mw"] < most_kw

        tap.latest.clear()
        wait_until(is_reached, 120, lambda: state_of(tap))

    examples, folder = ROOT / "examples/devices", tmp_path / "farm"
    bridges = [word for path in sorted(examples.glob("farm/*.toml")) for word in ("--bridge", path)]
    flags = ("--no-plant", *bridges, "--write", "--secure", "--out", folder)
    assert cli("compose", farm_at(hour, write), *flags).returncode == 0
    for name in ("farm_devices.py", "sunspec_device.py", "farm/docker-compose.override.yml"):
        shutil.copy(examples / name, folder)
    with project(folder, version=1) as compose:
        compose("up", "-d", "--build")
        tap = tap_on(compose.port, login=("_observer", (folder / "secrets/_observer.password").read_text()))
        wait_for_pv(12, 45)
        compose("run", "--rm", "tool", "inject", "set-unit", "--unit", "pv", "--set", "p_max_kw=10")
        wait_for_pv(9.9, 10.1)

        agent = compose("ps", "-q", "bus-hall")
        docker("exec", agent, "sh", "-c", "kill 1")  # Docker leaves one alone that it was told to kill
        wait_until(lambda: docker("inspect", "-f", "{{.RestartCount}}", agent) == "1")
        compose("down", "--timeout", "2")
        compose("up", "-d")
        wait_for_pv(9.9, 10.1)  # its fallback is 20
        healthy = ("ps", "-q", *compose.ours, "--filter", "health=healthy")
        wait_until(lambda: len(docker(*healthy).split()) == 12, 120)  # all but the anchor and the stand-ins
        assert "set-unit" in compose("exec", "-T", "recorder", "sh", "-c", "cat /recording/*/events.csv")


def wait_for_microgrid(tap, write, pv_kw):
    """Until the devices' own meters read the optimum after the scenario's events, within 1% of a rating."""
    text = (ROOT / "scenarios/microgrid.toml").read_text().replace("p_max_kw = 12", f"p_max_kw = {pv_kw}")
    best = {unit.id: unit.p_mw for unit in solve(write(text)).units if unit.id in ("pv", "battery")}

    def metered():
        measurements = {bus: tap.latest.get(f"grid/main/bus/{bus}/measurement") for bus in best}
        return {bus: each["units"][bus]["p_mw"] for bus, each in measurements.items() if each}

    def is_reached():
        return metered() == pytest.approx(best, abs=1.5e-4) and abs(state_of(tap).get("mismatch_mw", 1)) < 1.5e-4

    wait_until(is_reached, 60, lambda: f"wanted {best}, metered {metered()}, {state_of(tap)}")
