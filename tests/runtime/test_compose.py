import json
import math
import re
import stat

import pytest
import yaml

from gridconsensus import load_scenario
from gridconsensus.runtime.compose.grouping import neighbourly_groups
from support import ROOT, cli


def compose(folder, *arguments):
    done = cli("compose", *arguments, "--out", folder)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load((folder / "docker-compose.yml").read_text())["services"]


def test_the_files_at_the_root_are_what_compose_writes(tmp_path):
    compose(tmp_path, "case6ww")
    for name in ("docker-compose.yml", "Dockerfile", ".dockerignore", "broker/mosquitto.conf", "broker/acl"):
        assert (ROOT / name).read_text() == (tmp_path / name).read_text(), name


def test_each_agent_gets_only_its_own_data_and_ports_stay_on_loopback(tmp_path):
    services, grid = compose(tmp_path, "case30", "--brokers", 2), load_scenario("case30").grid
    for bus, neighbours in grid.neighbours().items():
        service = services[f"bus-{bus}"]
        config = json.loads(service["environment"]["GRIDCONSENSUS_AGENT"])
        assert service["command"] == ["agent"] and "volumes" not in service and "restart" not in service
        assert config.keys() <= {"bus", "neighbours", "units"} and config["neighbours"] == neighbours
        assert [unit["id"] for unit in config.get("units", [])] == [unit.id for unit in grid.units if unit.bus == bus]
        assert service["environment"]["GRIDCONSENSUS_BROKER"] == "mqtt://broker,mqtt://broker-2"
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert len(ports) == 3 and all(port.startswith("127.0.0.1:") for port in ports)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize("source", [ROOT / "examples/external.toml", ROOT / "scenarios/binetti-table-2.toml"])
def test_a_scenario_file_reaches_the_plant_whole(tmp_path, source):
    services, scenario = compose(tmp_path, source), load_scenario(source)
    assert load_scenario(tmp_path / "scenario.json") == scenario
    assert sum(name.startswith("bus-") for name in services) == 6 - len(scenario.external.agents)


@pytest.mark.long
def test_nothing_is_overwritten_silently_and_passwords_are_kept(tmp_path):
    compose(tmp_path, "case6ww", "--secure")
    text, password = (tmp_path / "docker-compose.yml").read_text(), (tmp_path / "secrets/1.password").read_text()
    assert password not in text and stat.S_IMODE((tmp_path / "secrets").stat().st_mode) == 0o700
    refused = cli("compose", "case9", "--secure", "--out", tmp_path)
    assert refused.returncode == 2 and (tmp_path / "docker-compose.yml").read_text() == text
    assert "bus-9" in compose(tmp_path, "case9", "--secure", "--force")
    assert (tmp_path / "secrets/1.password").read_text() == password


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "weights"),
    [
        (["case300", "--brokers", 2], {"broker": 1024 / 15, "broker-2": 1024 / 15, "plant": 137 / 15}),
        (["case300", "--per-container", 100], {}),
    ],
)
def test_a_crowd_of_containers_is_weighed_as_run_weighs_processes(tmp_path, arguments, weights):
    services = compose(tmp_path, *arguments)
    shares = {name: service["cpu_shares"] / 1024 for name, service in services.items() if "cpu_shares" in service}
    assert shares == pytest.approx(weights, rel=0.03)


@pytest.mark.long
def test_a_change_to_a_site_renews_only_the_services_that_it_concerns(tmp_path, write):
    drawing = (ROOT / "examples/site/site.toml").read_text().replace('profile = "day.csv"', "")
    before = compose(tmp_path / "site", write(drawing), "--no-plant", "--secure")
    dearer = write(drawing.replace("c1 = 450", "c1 = 500"))
    after = compose(tmp_path / "site", dearer, "--no-plant", "--secure", "--force")
    assert {name for name in before if before[name] != after[name]} == {"bus-shop", "monitor"}


def stack_of(folder, *arguments):
    done = cli("compose", *arguments, "--swarm", "--out", folder)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load((folder / "stack.yml").read_text())


@pytest.mark.long
def test_a_stack_keeps_costs_in_secrets_publishes_nothing_and_stays_the_same(tmp_path):
    flags = ("case30", "--per-container", 4, "--place", "1,2,30,broker=north", "--place", "5=south")
    stack, grid = stack_of(tmp_path, *flags), load_scenario("case30").grid
    assert stack_of(tmp_path, *flags) == stack and "c2" not in {*re.split(r"\W", json.dumps(stack))}
    assert not any("ports" in service or "volumes" in service for service in stack["services"].values())
    nodes = {}
    for name, service in stack["services"].items():
        files = {mount["target"]: tmp_path / stack["secrets"][mount["source"]]["file"] for mount in service["secrets"]}
        if name.startswith("bus"):
            assert files.keys() == {"password", "agent.json"}
            given = json.loads(files["agent.json"].read_text())
            for config in given if name.startswith("buses") else [given]:
                assert config["bus"] not in nodes
                nodes[config["bus"]] = service["deploy"].get("placement", {}).get("constraints")
    placed = {bus: [f"node.hostname == {'south' if bus == '5' else 'north'}"] for bus in ("1", "2", "30", "5")}
    assert nodes == {bus.id: placed.get(bus.id) for bus in grid.buses}


@pytest.mark.parametrize("most", [1, 2, 5, 200])
def test_a_container_holds_one_connected_piece_of_the_grid(most):
    neighbours = load_scenario("case118").grid.neighbours()
    groups = neighbourly_groups(neighbours, most, lambda _: None)
    assert sorted(bus for group in groups for bus in group) == sorted(neighbours)
    assert max(map(len, groups)) == min(most, 118) and len(groups) <= math.ceil(1.6 * 118 / most)
    for group in groups:
        reached = {group[0]}
        for _ in group:
            reached |= {other for bus in reached for other in neighbours[bus] if other in group}
        assert reached == set(group)


def test_any_bus_id_makes_a_name_that_swarm_takes(tmp_path, write):
    ids = ["a.b", "a-b", "A-b", "a_", "x" * 31 + "."]
    buses = ", ".join(f'{{ id = "{bus}" }}' for bus in ids)
    lines = ", ".join(f'{{ between = ["{bus}", 1], x_pu = 0.1 }}' for bus in ids)
    stack = stack_of(tmp_path / "grid", write(f'case = "case6ww"\nbuses = [{buses}]\nlines = [{lines}]'))
    assert sum(name.startswith("bus-") for name in stack["services"]) == 11
    for name in [*stack["services"], *stack["secrets"]]:
        assert re.fullmatch("[a-z0-9]+([-_]+[a-z0-9]+)*", name) and len(name) <= 43


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--place", "1=a"], "need --swarm"),
        (["--swarm", "--place", "9=a"], "'9' is not a bus"),
        (["--swarm", "--place", "1=a b"], "write BUS=NODE"),
        (["--swarm", "--place", "1=a", "--place", "2,1=b"], "1 cannot be on both a and b"),
    ],
)
def test_a_bad_placement_is_named_and_nothing_is_written(tmp_path, flags, cause):
    done = cli("compose", "case6ww", *flags, "--out", tmp_path / "grid")
    assert done.returncode == 2 and cause in done.stderr and not (tmp_path / "grid").exists()


@pytest.mark.long
def test_a_bridge_gets_a_service_and_the_plant_follows_its_bus(tmp_path, write):
    file = ROOT / "examples/devices/pv.toml"
    services = compose(tmp_path / "grid", "microgrid", "--bridge", file)
    assert services["bridge-pv"]["command"] == ["bridge", "/pv.toml"]  # and no --write
    scenario = load_scenario(tmp_path / "grid/scenario.json")
    assert scenario.external.equipment == ("pv",)
    misnamed = write(file.read_text().replace('id = "pv"', 'id = "roof"'), "roof.toml")
    done = cli("compose", "microgrid", "--bridge", misnamed, "--out", tmp_path / "other")
    assert done.returncode == 2 and "roof.toml: give a device for each unit of bus pv: pv" in done.stderr
