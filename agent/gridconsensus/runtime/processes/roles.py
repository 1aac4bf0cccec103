"""The processes of a grid. Each function runs one until it is stopped."""

import gc
import secrets
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from gridconsensus.algorithms.registry import find_algorithm
from gridconsensus.bus.agent import BusAgent
from gridconsensus.bus.config import AgentConfig
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.host import Host
from gridconsensus.runtime.mqtt.rhythm import NoNaps, WorkRhythm
from gridconsensus.runtime.processes.loop import serve

if TYPE_CHECKING:
    from gridconsensus.plant.config import PlantConfig


def serve_agents(configs: Sequence[AgentConfig], access: Access, seed: int = 0) -> None:
    solver = ThreadPoolExecutor(1, "plan")  # its thread starts with the first plan
    agents = [BusAgent(config, _clock_ms(), secrets.randbits(30), solver) for config in configs]
    gc.set_threshold(3000)  # rounds make many tuples and few cycles
    first = configs[0]
    name = f"bus {first.bus}" + f" and {len(configs) - 1} more" * (len(configs) > 1)
    rhythm = NoNaps() if find_algorithm(first.algorithm).prompt else None
    links = tuple(link for config in configs for link in config.network.listed)
    network, buses = first.network.model_copy(update={"links": links}), [config.bus for config in configs]
    serve(Host(name, agents, access, first.timing.heartbeat_s, network, str(seed), rhythm, buses).run())


def serve_plant(config: "PlantConfig", access: Access) -> None:
    from gridconsensus.plant.machine import Plant  # brings SciPy, which no agent should carry

    heartbeat_s = config.timing.heartbeat_s
    serve(Host("the plant", [Plant(config, _clock_ms())], access, heartbeat_s, rhythm=WorkRhythm(heartbeat_s)).run())


def _clock_ms() -> int:
    return time.time_ns() // 1_000_000
