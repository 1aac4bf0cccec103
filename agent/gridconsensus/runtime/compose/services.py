"""The compose file itself. It keeps to what Compose 1.29 and 2 both understand."""

from dataclasses import dataclass
from typing import Any

import yaml

from gridconsensus.bus.config import AgentConfig
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.compose.image import image_name
from gridconsensus.runtime.compose.mosquitto import OPERATOR_USER, PLANT_USER, PRIVATE_FOLDER
from gridconsensus.scenario.model import Scenario

SCENARIO_FILE = "scenario.json"
_HEADER = "# Written by `gridconsensus compose`. Nothing restarts by itself: a killed agent stays dead until started.\n"

Service = dict[str, Any]


@dataclass(frozen=True)
class Deployment:
    scenario: Scenario
    named: bool = False
    """The plant can load the scenario by its name, and needs no file."""
    grid: str = DEFAULT_GRID
    secure: bool = False
    brokers: int = 1
    spare_buses: tuple[str, ...] = ()
    """Ids of buses to be added later, which need credentials now."""

    @property
    def broker_names(self) -> list[str]:
        return ["broker", *(f"broker-{number}" for number in range(2, self.brokers + 1))]


def compose_file(deployment: Deployment) -> str:
    scenario = deployment.scenario
    services = {name: _broker(deployment, number) for number, name in enumerate(deployment.broker_names)}
    source = scenario.name if deployment.named else f"/{SCENARIO_FILE}"
    plant = _client(deployment, ["plant", source, "--algorithm", scenario.algorithm], PLANT_USER)
    # Only the plant builds the image. The others depend on it for that alone, and run whether or not it does.
    services["plant"] = {"build": ".", **{k: v for k, v in plant.items() if k not in ("depends_on", "pull_policy")}}
    if not deployment.named:
        services["plant"].setdefault("volumes", []).append(f"./{SCENARIO_FILE}:{source}:ro")
    for bus, config in scenario.agent_configs().items():
        if bus not in scenario.external.agents:
            services[f"bus-{bus}"] = _client(deployment, ["agent"], bus, config)
    services["dashboard"] = _client(deployment, ["dashboard", "--host", "0.0.0.0", "--port", "8080"], OPERATOR_USER)
    services["dashboard"]["ports"] = ["127.0.0.1:${GRIDCONSENSUS_DASHBOARD_PORT:-8080}:8080"]
    services["dashboard"]["environment"]["GRIDCONSENSUS_DASHBOARD_TOKEN"] = "${GRIDCONSENSUS_DASHBOARD_TOKEN:-}"
    settings = AgentConfig(bus="new", **scenario.agent_settings())
    services["tool"] = {**_client(deployment, ["--help"], OPERATOR_USER, settings), "profiles": ["tool"]}
    return _HEADER + yaml.safe_dump({"services": services}, sort_keys=False, default_flow_style=False, width=100_000)


def _broker(deployment: Deployment, number: int) -> Service:
    variable = "GRIDCONSENSUS_MQTT_PORT" + f"_{number + 1}" * (number > 0)
    service: Service = {
        "image": "eclipse-mosquitto:2",
        "ports": [f"127.0.0.1:${{{variable}:-{1883 + number}}}:1883"],
        "volumes": ["./broker/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro"],
    }
    if deployment.secure:
        service["volumes"] += ["./broker/acl:/given/acl:ro", "./secrets/passwords:/given/passwords:ro"]
        # Mosquitto drops its privileges before it reads these files, and wants to be their only reader.
        copy = f"install -o mosquitto -g mosquitto -m 600 /given/acl /given/passwords {PRIVATE_FOLDER}"
        service["command"] = ["sh", "-c", f"{copy} && exec mosquitto -c /mosquitto/config/mosquitto.conf"]
    return service


def _client(deployment: Deployment, command: list[str], user: str, config: AgentConfig | None = None) -> Service:
    environment = {"GRIDCONSENSUS_BROKER": ",".join(f"mqtt://{name}" for name in deployment.broker_names)}
    if deployment.grid != DEFAULT_GRID:
        environment["GRIDCONSENSUS_GRID"] = deployment.grid
    if config:
        environment["GRIDCONSENSUS_AGENT"] = _literal(config.model_dump_json(exclude_defaults=True))
    service: Service = {
        "image": image_name(),
        "pull_policy": "never",
        "depends_on": ["plant"],
        "command": list(map(_literal, command)),
        "environment": environment,
    }
    if deployment.secure:
        environment.update(GRIDCONSENSUS_USERNAME=user, GRIDCONSENSUS_PASSWORD_FILE="/password")
        service["volumes"] = [f"./secrets/{user}.password:/password:ro"]
    return service


def _literal(text: str) -> str:
    """Compose would take a dollar sign for the start of a variable."""
    return text.replace("$", "$$")
