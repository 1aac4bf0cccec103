"""Which containers a grid has, and what each is told. Compose and Swarm only spell this differently."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from gridconsensus.bus.config import AgentConfig
from gridconsensus.errors import InputError
from gridconsensus.grid.outcome import listed
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.compose import mosquitto
from gridconsensus.runtime.compose.grouping import neighbourly_groups
from gridconsensus.runtime.mqtt.host import ALIVE_FILE
from gridconsensus.scenario.model import Scenario

SCENARIO_FILE = "scenario.json"
STATE_FOLDER, RECORDING_FOLDER = "/state", "/recording"
ALIVE_PATH = "/tmp/alive"
MQTT_PORT, DASHBOARD_PORT = 1883, 8080


class Client(NamedTuple):
    """A container that runs our image and logs in to the brokers."""

    name: str
    command: list[str]
    user: str
    node: str | None = None
    agents: str | None = None
    """The configuration of its agent, or a list of several, as JSON."""
    file: str | None = None
    """A file in the folder. Its path in the container is the command's last argument."""
    volume: str | None = None
    """On a site: where it keeps what must outlive it."""


@dataclass(frozen=True)
class Swarm:
    image: str
    nodes: Mapping[str, str] = field(default_factory=dict)
    """The host name of the node for a bus, or for "plant", "dashboard" or a broker."""
    publish: bool = False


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
    per_container: int = 1
    """The most agents in one container."""
    bridges: Mapping[str, str] = field(default_factory=dict)
    """The text of a bridge's file, by its bus."""
    bridges_write: bool = False
    swarm: Swarm | None = None

    def __post_init__(self) -> None:
        known = {
            *(bus.id for bus in self.scenario.grid.buses),
            *self.broker_names,
            "plant",
            "monitor",
            "recorder",
            "dashboard",
        }
        if self.swarm and (unknown := self.swarm.nodes.keys() - known):
            raise InputError(f"--place: {min(unknown)!r} is not a bus, a broker, plant or dashboard")
        if self.swarm and self.scenario.no_plant:
            keepers = [*(group[0] for group in self.groups), "monitor", "recorder"]
            if self.swarm.nodes and (loose := [name for name in keepers if name not in self.swarm.nodes]):
                raise InputError(f"--place: a volume stays on its node, so place {listed(loose)} too")

    @property
    def broker_names(self) -> list[str]:
        return ["broker", *(f"broker-{number}" for number in range(2, self.brokers + 1))]

    def node_of(self, name: str) -> str | None:
        return self.swarm.nodes.get(name) if self.swarm else None

    def environment(self) -> dict[str, str]:
        """What every client is told."""
        brokers = ",".join(f"mqtt://{name}" for name in self.broker_names)
        alive = {ALIVE_FILE: ALIVE_PATH} if self.scenario.no_plant else {}
        return (
            {"GRIDCONSENSUS_BROKER": brokers}
            | alive
            | ({"GRIDCONSENSUS_GRID": self.grid} if self.grid != DEFAULT_GRID else {})
        )

    @cached_property
    def groups(self) -> list[list[str]]:
        """The buses of each container of agents."""
        neighbours, external = self.scenario.grid.neighbours(), self.scenario.external.agents
        ours = {bus: others for bus, others in neighbours.items() if bus not in external}
        return neighbourly_groups(ours, self.per_container, self.node_of)

    def clients(self) -> list[Client]:
        scenario, is_site = self.scenario, self.scenario.no_plant
        configs, state = (
            scenario.site_agent_configs() if is_site else scenario.agent_configs(),
            STATE_FOLDER if is_site else None,
        )
        if is_site:
            monitor, record = ["monitor", "--state", STATE_FOLDER], ["record", "--out", RECORDING_FOLDER]
            clients = [
                Client(
                    "monitor", monitor, mosquitto.PLANT_USER, self.node_of("monitor"), file=SCENARIO_FILE, volume=state
                ),
                Client("recorder", record, mosquitto.OBSERVER_USER, self.node_of("recorder"), volume=RECORDING_FOLDER),
            ]
        else:
            plant = ["plant", "--algorithm", scenario.algorithm, *[scenario.name] * self.named]
            source = None if self.named else SCENARIO_FILE
            clients = [Client("plant", plant, mosquitto.PLANT_USER, self.node_of("plant"), file=source)]
        for group in self.groups:
            name = f"bus-{group[0]}" if len(group) == 1 else f"buses-{group[0]}"
            command, agents = ["agent", *["--state", STATE_FOLDER] * is_site], as_json(*(configs[bus] for bus in group))
            clients.append(
                Client(name, command, mosquitto.agent_user(group), self.node_of(group[0]), agents, volume=state)
            )
        for bus in self.bridges:
            command, user = ["bridge", *["--write"] * self.bridges_write], mosquitto.equipment_user(bus)
            clients.append(Client(f"bridge-{bus}", command, user, self.node_of(bus), file=bridge_file(bus)))
        dashboard = ["dashboard", "--host", "0.0.0.0", "--port", str(DASHBOARD_PORT)]
        return [*clients, Client("dashboard", dashboard, mosquitto.OPERATOR_USER, self.node_of("dashboard"))]

    def users(self) -> list[str]:
        external = self.scenario.external
        users = [client.user for client in self.clients()] + [mosquitto.OBSERVER_USER, *self.spare_buses]
        return list(dict.fromkeys([*users, *external.agents, *map(mosquitto.equipment_user, external.equipment)]))


def as_json(*configs: AgentConfig) -> str:
    texts = [config.model_dump_json(exclude_defaults=True) for config in configs]
    return texts[0] if len(texts) == 1 else f"[{','.join(texts)}]"


def bridge_file(bus: str) -> str:
    return f"bridges/{bus}.toml"


def password_file(user: str) -> str:
    return f"secrets/{user}.password"


def agents_file(client: Client) -> str:
    return f"secrets/{client.name}.json"
