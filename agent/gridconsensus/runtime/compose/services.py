"""The compose file, for one host. It keeps to what Compose 1.29 and 2 both understand."""

import hashlib
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

import yaml

from gridconsensus.runtime.compose import mosquitto
from gridconsensus.runtime.compose.deployment import (
    ALIVE_PATH,
    DASHBOARD_PORT,
    MQTT_PORT,
    Client,
    Deployment,
    agents_file,
    as_json,
    password_file,
)
from gridconsensus.runtime.compose.image import image_name
from gridconsensus.runtime.processes.priority import Niceness

DASHBOARD_TOKEN = {"GRIDCONSENSUS_DASHBOARD_TOKEN": "${GRIDCONSENSUS_DASHBOARD_TOKEN:-}"}
_DEFAULT_CPU_SHARES = 1024
_HEADER = """\
# Written by `gridconsensus compose`. {}
# `anchor` only sleeps. It builds the image for all, and what `run tool` starts ends with it, so `down` stops that too.
"""

_OF_A_PLANT = "Nothing restarts by itself: a killed agent stays dead until started."
_OF_A_SITE = "What dies restarts, and volumes keep its state: `down -v` would delete it."

Service = dict[str, Any]


def compose_file(deployment: Deployment, files: Mapping[str, bytes]) -> str:
    """`files` are those of the folder."""
    is_site = deployment.scenario.no_plant
    services = {name: _broker(deployment, number) for number, name in enumerate(deployment.broker_names)}
    # Compose starts whatever a service depends on, so that must be nothing that a user might have killed on purpose.
    services["anchor"] = {
        "build": ".",
        **_our_image(),
        "entrypoint": ["sleep", "infinity"],
        "stop_signal": "SIGKILL",
        "network_mode": "none",
    }
    services |= {client.name: _client(deployment, client) for client in deployment.clients()}
    for name, service in services.items() if is_site else ():
        service["restart"] = "unless-stopped"
        if name != "anchor":
            service |= upkeep(deployment, is_broker=name in deployment.broker_names) | _label_of_files(service, files)
    # Only in a crowd, since an engine that may not weigh containers can refuse them.
    if (niceness := Niceness.among(len(deployment.groups))).plant:
        for name, own in (
            dict.fromkeys(deployment.broker_names, 0) | {"monitor" if is_site else "plant": niceness.plant}
        ).items():
            services[name]["cpu_shares"] = round(_DEFAULT_CPU_SHARES * niceness.weight_in_agents(own))
    services["dashboard"]["ports"] = ["127.0.0.1:" + dashboard_ports()]
    services["dashboard"]["environment"] |= DASHBOARD_TOKEN
    settings = None if is_site else as_json(deployment.scenario.newcomer_config())
    tool = _client(deployment, Client("tool", ["--help"], mosquitto.OPERATOR_USER, agents=settings))
    services["tool"] = tool | {"pid": "service:anchor", "profiles": ["tool"]}
    volumes: Service = {client.name: {} for client in deployment.clients() if client.volume}
    document = {"services": services} | ({"volumes": volumes} if volumes else {})
    return _HEADER.format(_OF_A_SITE if is_site else _OF_A_PLANT) + as_yaml(document)


def upkeep(deployment: Deployment, is_broker: bool = False) -> Service:
    """What a site needs to run for years: a bound on its logs, and a check of its health.

    A client is well while it is at work, even with no broker, and a broker even if it wants a login.
    """
    test = (
        "mosquitto_pub -t health -n || test $$? -eq 5 -o $$? -eq 135"
        if is_broker
        else f"find {ALIVE_PATH} -mmin -1 | grep -q ."
    )
    check = {"test": ["CMD-SHELL", test], "interval": "15s", "timeout": "10s", "retries": 4, "start_period": "60s"}
    logging = {"driver": "json-file", "options": {"max-size": "10m", "max-file": "3"}}
    return {"healthcheck": check, "logging": logging} if deployment.scenario.no_plant else {}


def as_yaml(document: dict[str, Any]) -> str:
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=False, width=100_000)


def broker_ports(number: int) -> str:
    """As host:container, for the broker with this index."""
    variable = "GRIDCONSENSUS_MQTT_PORT" + f"_{number + 1}" * (number > 0)
    return f"${{{variable}:-{MQTT_PORT + number}}}:{MQTT_PORT}"


def dashboard_ports() -> str:
    return f"${{GRIDCONSENSUS_DASHBOARD_PORT:-{DASHBOARD_PORT}}}:{DASHBOARD_PORT}"


def literal(text: str) -> str:
    """Compose would take a dollar sign for the start of a variable."""
    return text.replace("$", "$$")


def _label_of_files(service: Service, files: Mapping[str, bytes]) -> Service:
    """Compose does not look into mounted files, so without this `up` would leave a service on its old ones."""
    mounted = (volume.partition(":")[0] for volume in service.get("volumes", ()))
    contents = b"".join(files[path.removeprefix("./")] for path in mounted if path.startswith("./"))
    return {"labels": {"gridconsensus.files": hashlib.sha256(contents).hexdigest()[:12]}}


def _our_image() -> Service:
    return {"image": image_name(), "pull_policy": "never"}  # in a registry, that name is not ours


def _broker(deployment: Deployment, number: int) -> Service:
    service: Service = {
        "image": mosquitto.IMAGE,
        "ports": ["127.0.0.1:" + broker_ports(number)],
        "volumes": ["./broker/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro"],
    }
    if deployment.secure:
        service["volumes"] += ["./broker/acl:/given/acl:ro", "./secrets/passwords:/given/passwords:ro"]
        service["command"] = mosquitto.guarded_command("/given", "/mosquitto/config")
    return service


def _client(deployment: Deployment, client: Client) -> Service:
    command, environment, volumes = list(map(literal, client.command)), deployment.environment(), []
    if client.volume:
        volumes.append(f"{client.name}:{client.volume}")
    if client.agents and deployment.scenario.no_plant:  # a year's profile would not fit in a variable
        environment["GRIDCONSENSUS_AGENT"] = "/agent.json"
        volumes.append(f"./{agents_file(client)}:/agent.json:ro")
    elif client.agents:
        environment["GRIDCONSENSUS_AGENT"] = literal(client.agents)
    if deployment.secure:
        environment.update(GRIDCONSENSUS_USERNAME=client.user, GRIDCONSENSUS_PASSWORD_FILE="/password")
        volumes.append(f"./{password_file(client.user)}:/password:ro")
    if client.file:
        command.append(f"/{PurePosixPath(client.file).name}")
        volumes.append(f"./{client.file}:{command[-1]}:ro")
    service = _our_image() | {"depends_on": ["anchor"], "command": command, "environment": environment}
    return service | ({"volumes": volumes} if volumes else {})
