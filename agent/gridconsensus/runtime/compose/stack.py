"""The stack file, for Docker Swarm. Nodes share no disk, so every file reaches its container as a secret."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import PurePosixPath

from gridconsensus.errors import InputError
from gridconsensus.runtime.compose import mosquitto
from gridconsensus.runtime.compose.deployment import Deployment, Swarm, agents_file, password_file
from gridconsensus.runtime.compose.services import (
    DASHBOARD_TOKEN,
    Service,
    as_yaml,
    broker_ports,
    dashboard_ports,
    literal,
    upkeep,
)

_SECRETS = "/run/secrets"
_MOST_SECRET_BYTES = 500 * 1024
_HEADER = """\
# Written by `gridconsensus compose --swarm`. Swarm restarts what dies; scale a service to 0 to keep it down.
# A secret cannot be changed, so each is named after its content. Deploying again restarts only what has changed.
"""


def stack_file(deployment: Deployment, swarm: Swarm, files: Mapping[str, bytes]) -> str:
    """`files` are those of the folder."""
    secrets: dict[str, dict[str, str]] = {}

    def service(keys: Service, node: str | None, given: Mapping[str, str]) -> Service:
        mounts = []
        for target, path in given.items():
            secrets[name := _secret_name(path, files[path])] = {"file": f"./{path}"}
            mounts.append({"source": name, "target": target})
        placement = {"placement": {"constraints": [f"node.hostname == {node}"]}} if node else {}
        # A virtual address would put a load balancer, which drops idle connections, in front of a single task.
        return keys | {"secrets": mounts, "deploy": {"endpoint_mode": "dnsrr", **placement}}

    services = {}
    for number, name in enumerate(deployment.broker_names):
        keys: Service = {"image": mosquitto.IMAGE, "command": mosquitto.guarded_command(_SECRETS, _SECRETS)}
        given = {"mosquitto.conf": "broker/mosquitto.conf", "acl": "broker/acl", "passwords": "secrets/passwords"}
        keys |= upkeep(deployment, is_broker=True)
        services[name] = service(keys | _published(swarm, broker_ports(number)), deployment.node_of(name), given)
    for client in deployment.clients():
        command, given = list(map(literal, client.command)), {"password": password_file(client.user)}
        environment = deployment.environment()
        environment.update(GRIDCONSENSUS_USERNAME=client.user, GRIDCONSENSUS_PASSWORD_FILE=f"{_SECRETS}/password")
        if client.agents:
            given["agent.json"], environment["GRIDCONSENSUS_AGENT"] = agents_file(client), f"{_SECRETS}/agent.json"
        if client.file:
            given[name := PurePosixPath(client.file).name] = client.file
            command.append(f"{_SECRETS}/{name}")
        keys = {"image": literal(swarm.image), "command": command, "environment": environment}
        keys |= upkeep(deployment) | (
            {"volumes": [f"{_service_name(client.name)}:{client.volume}"]} if client.volume else {}
        )
        services[_service_name(client.name)] = service(keys, client.node, given)
    services["dashboard"] |= _published(swarm, dashboard_ports())
    services["dashboard"]["environment"] |= DASHBOARD_TOKEN
    volumes: Service = {_service_name(client.name): {} for client in deployment.clients() if client.volume}
    networks = {"default": {"driver": "overlay", "attachable": True}}
    return _HEADER + as_yaml(
        {"version": "3.8", "services": services, "networks": networks, "secrets": secrets}
        | ({"volumes": volumes} if volumes else {})
    )


def _published(swarm: Swarm, ports: str) -> Service:
    """Swarm cannot publish on loopback alone, so it publishes nothing unless told to."""
    published, _, target = ports.rpartition(":")
    return {"ports": [{"mode": "host", "published": published, "target": int(target)}]} if swarm.publish else {}


def _secret_name(path: str, content: bytes) -> str:
    if len(content) >= _MOST_SECRET_BYTES:
        raise InputError(f"{path} would have {len(content):,} bytes, and Swarm takes under {_MOST_SECRET_BYTES:,}")
    stem = re.sub(r"[^a-z0-9]+", "-", PurePosixPath(path).name.lower()).strip("-")
    return f"{stem[:24]}-{_digest(path.encode() + content)}"


def _service_name(name: str) -> str:
    """Swarm wants a DNS label, in which case does not count. A name that has to change is kept apart by a digest."""
    label = re.sub(r"[^a-z0-9_-]", "-", name.lower()).rstrip("_-")
    return name if label == name else f"{label}-{_digest(name.encode())[:6]}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
