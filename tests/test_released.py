"""What each release wrote, and what was written against it, goes on working. The data is in `released/`."""

import json
import subprocess
import sys
import tarfile
from io import BytesIO

import pytest

import reference
from gridconsensus import load_scenario, simulate, solve
from gridconsensus.algorithms.registry import find_algorithm
from gridconsensus.bridge.config import read_config
from gridconsensus.bus.config import AgentConfig
from gridconsensus.protocol import bus_messages, plant_messages
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.wire import decode, encode
from gridconsensus.runtime.virtual import VirtualGrid
from live import WITH_NEW_BUS, optimum_of, state_of, wait_for_dispatch
from stories import assert_optimal, rest, settled_grid
from support import ROOT, cli, missing, require, wait_until

DATA = ROOT / "tests/released"
SECOND = DATA / "53fff27"
MODELS = {
    "bus-measurement": bus_messages.Measurement,
    "bus-report": bus_messages.Report,
    "bus-setpoint": bus_messages.Setpoint,
    "bus-status": bus_messages.Status,
    "plant-command": Event,
    "plant-conditions": plant_messages.Conditions,
    "plant-event": plant_messages.EventResult,
    "plant-phase": plant_messages.PhaseEnd,
    "plant-state": plant_messages.PlantState,
    "plant-status": plant_messages.PlantStatus,
}


def assert_keeps(new, old):
    """All that `old` holds is in `new`, which may have more keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_keeps(new.get(key), value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_keeps(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-4) if isinstance(old, float) else old)


@pytest.mark.parametrize("path", sorted(DATA.rglob("payloads/*.json")), ids=lambda path: str(path.relative_to(DATA)))
def test_a_payload_is_read_whole_and_still_written_with_all_its_keys(path):
    model = MODELS.get(path.stem) or find_algorithm(path.name.partition(".")[0].removeprefix("bus-state-")).state_model
    assert_keeps(json.loads(encode(decode(model, path.read_bytes()))), json.loads(path.read_bytes()))


@pytest.mark.parametrize("folder", [DATA, SECOND], ids=lambda folder: folder.name)
def test_a_scenario_and_its_profile_mean_what_they_did(folder):
    stored = json.loads((folder / "recording/scenario.json").read_bytes())
    del stored["name"]
    for path in (folder / "scenario.toml", folder / "recording/scenario.json"):
        assert_keeps(load_scenario(path).model_dump(mode="json"), stored)


@pytest.mark.long
def test_a_recorded_scenario_plays_again_to_the_same_result():
    recorded = json.loads((DATA / "recording/summary.json").read_bytes())["phases"]
    for phase, before in zip(simulate(DATA / "recording/scenario.json").phases, recorded, strict=True):
        keys = ("label", "status", "cost", "optimum_cost", "lambda", "demand_mw")
        assert_keeps(phase.model_dump(), {key: before[key] for key in keys})


@pytest.mark.long
def test_a_recording_gives_a_report(tmp_path):
    done = cli("report", DATA / "recording", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    (page,) = tmp_path.glob("*.html")
    assert "trip unit steps" in page.read_text("utf-8") and "2735.9" in page.read_text("utf-8").replace(",", "")


@pytest.mark.long
def test_a_recording_with_storage_and_limits_gives_a_report(tmp_path):
    done = cli("report", SECOND / "recording", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    (page,) = tmp_path.glob("*.html")
    assert all(text in page.read_text("utf-8") for text in ("598.3", "battery", "middle"))


def test_a_bridge_file_means_what_it_did():
    config, _ = read_config(SECOND / "bridge.toml")
    assert_keeps(config.model_dump(mode="json"), json.loads((SECOND / "bridge.json").read_bytes()))


def test_an_agent_configuration_with_storage_runs_its_bus():
    world = VirtualGrid(load_scenario(SECOND / "scenario.toml"))
    world.kill("middle")
    world.start("middle", AgentConfig.model_validate_json((SECOND / "agent.json").read_bytes()))
    phase = world.settle().phase
    assert (phase.status, phase.units[2].p_mw) == ("converged", pytest.approx(-1, abs=0.01))


def test_a_program_with_limits_frames_and_totals_prints_what_it_did():
    done = subprocess.run([sys.executable, "-B", "program.py"], cwd=SECOND, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    found, before = json.loads(done.stdout), json.loads((SECOND / "program.json").read_bytes())
    for table, columns in before.pop("columns").items():
        assert set(found["columns"][table]) >= set(columns)
    assert found["day"] == pytest.approx(before.pop("day"), rel=3e-3)  # agents only come near the best day
    assert_keeps(found, before)


def test_an_agent_configuration_joins_a_grid():
    world = settled_grid("case6ww")
    world.add(AgentConfig.model_validate_json((DATA / "agent.json").read_bytes()))
    assert rest(world).units[-1].p_mw > 10
    assert_optimal(world)


@pytest.mark.long
def test_a_program_and_its_plug_in_method_print_what_they_did():
    done = subprocess.run([sys.executable, "-B", "program.py"], cwd=DATA, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    found, before = json.loads(done.stdout), json.loads((DATA / "program.json").read_bytes())
    assert set(found["keys"]) >= set(before.pop("keys"))
    assert_keeps(found, before)


@pytest.fixture
def old_agent(tmp_path, processes, release):
    """Starts an agent from the released code, which comes out of the git history."""
    archive = subprocess.run([require("git"), "archive", release, "agent"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        missing(f"commit {release}")
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path, filter="data")
    env = {"PYTHONPATH": str(tmp_path / "agent")}
    origin = processes.start(sys.executable, "-c", "import gridconsensus as g; print(g.__file__)", env=env)
    assert origin.wait() == 0 and origin.output.read_text().startswith(str(tmp_path))
    return lambda *arguments: processes.gridconsensus("agent", *arguments, env=env)


@pytest.mark.long
@pytest.mark.parametrize("release", ["95c8365", "53fff27"])
def test_released_agents_take_part_in_a_new_grid_and_let_it_rest(old_agent, processes, broker, tap_on, write):
    tap, url = tap_on(broker.port), ("--broker", broker.url)
    processes.gridconsensus("run", write('case = "case6ww"\nexternal.agents = [2, 5]'), "--hold", *url)
    for bus in (2, 5):
        old_agent("case6ww", "--bus", bus, *url)
    wait_for_dispatch(tap, solve("case6ww"))
    # A new agent adds a bus, so the old ones must read its status too.
    processes.gridconsensus("agent", "--config", DATA / "agent.json", *url)
    wait_for_dispatch(tap, optimum_of(write, WITH_NEW_BUS))
    sent = {bus: len(tap.on(f"bus/{bus}/state")) for bus in "25"}
    wait_until(lambda: all(len(tap.on(f"bus/{bus}/state")) > count + 6 for bus, count in sent.items()))
    for bus in "25":
        assert not any(state["buses"] for state in tap.on(f"bus/{bus}/state")[-4:])
        assert "rejected" not in tap.on(f"bus/{bus}/report")[-1]
    assert state_of(tap)["cost"] == reference.cost(optimum_of(write, WITH_NEW_BUS).cost)


@pytest.mark.long
@pytest.mark.parametrize("release", ["53fff27"])
@pytest.mark.parametrize(
    ("flags", "cost"), [(("--limits", "lines"), 3143.97), (("--algorithm", "tree-clearing"), 3126.36)]
)
def test_a_released_agent_guards_a_line_and_joins_a_tree(old_agent, processes, broker, write, flags, cost):
    scenario = write('case = "case6ww"\nexternal.agents = [2]')
    grid = processes.gridconsensus("run", scenario, *flags, "--json", "--broker", broker.url)
    old_agent("case6ww", "--bus", 2, *(flags if "--algorithm" in flags else ()), "--broker", broker.url)
    assert grid.wait(120) == 0, grid.log.read_text()
    result = json.loads(grid.output.read_text())
    assert result["cost"] == reference.cost(cost)
    assert not any("agent" in warning for warning in result["warnings"])


@pytest.mark.long
@pytest.mark.parametrize("release", ["95c8365"])
def test_a_released_agent_is_named_and_worked_around_under_limits(old_agent, processes, broker, write):
    scenario = write('case = "case6ww"\nexternal.agents = [5]')
    grid = processes.gridconsensus("run", scenario, "--limits", "lines", "--json", "--broker", broker.url)
    old_agent("case6ww", "--bus", 5, "--broker", broker.url)
    assert grid.wait(120) == 0, grid.log.read_text()
    result = json.loads(grid.output.read_text())
    assert result["cost"] == reference.cost(3143.97)
    assert any("bus 5" in warning and "limit" in warning for warning in result["warnings"])
