import json
import stat

import pytest
import yaml

from gridconsensus import load_scenario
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


@pytest.mark.parametrize("source", [ROOT / "examples/external.toml", ROOT / "scenarios/binetti-table-2.toml"])
def test_a_scenario_file_reaches_the_plant_whole(tmp_path, source):
    services, scenario = compose(tmp_path, source), load_scenario(source)
    assert load_scenario(tmp_path / "scenario.json") == scenario
    assert sum(name.startswith("bus-") for name in services) == 6 - len(scenario.external.agents)


def test_nothing_is_overwritten_silently_and_passwords_are_kept(tmp_path):
    compose(tmp_path, "case6ww", "--secure")
    text, password = (tmp_path / "docker-compose.yml").read_text(), (tmp_path / "secrets/1.password").read_text()
    assert password not in text and stat.S_IMODE((tmp_path / "secrets").stat().st_mode) == 0o700
    refused = cli("compose", "case9", "--secure", "--out", tmp_path)
    assert refused.returncode == 2 and (tmp_path / "docker-compose.yml").read_text() == text
    assert "bus-9" in compose(tmp_path, "case9", "--secure", "--force")
    assert (tmp_path / "secrets/1.password").read_text() == password
