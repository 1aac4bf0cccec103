"""The processes of a grid. Each function runs one until it is stopped."""

import gc
import secrets
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from gridconsensus.algorithms.registry import find_algorithm
from gridconsensus.bus.agent import BusAgent
from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.site.memory import Memory
from gridconsensus.errors import InputError
from gridconsensus.protocol.guards import log
from gridconsensus.protocol.plant_messages import Conditions
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.host import Host
from gridconsensus.runtime.mqtt.rhythm import NoNaps, WorkRhythm
from gridconsensus.runtime.processes.loop import serve
from gridconsensus.runtime.processes.state import StateFile, run_by_the_clock, saver

if TYPE_CHECKING:
    from gridconsensus.plant.config import PlantConfig
    from gridconsensus.scenario.model import Scenario


def serve_agents(configs: Sequence[AgentConfig], access: Access, seed: int = 0, state: Path | None = None) -> None:
    kept = [recall(state, config.bus) if state else (None, None) for config in configs]
    solver = ThreadPoolExecutor(1, "plan")  # its thread starts with the first plan
    agents = [
        BusAgent(config, _clock_ms(), secrets.randbits(30), solver, memory)
        for config, (_, memory) in zip(configs, kept, strict=True)
    ]
    save = saver({agent: file for agent, (file, _) in zip(agents, kept, strict=True) if file}) if state else None
    gc.set_threshold(3000)  # rounds make many tuples and few cycles
    first = configs[0]
    name = f"bus {first.bus}" + f" and {len(configs) - 1} more" * (len(configs) > 1)
    rhythm = NoNaps() if find_algorithm(first.algorithm).prompt else None
    links = tuple(link for config in configs for link in config.network.listed)
    network, buses = first.network.model_copy(update={"links": links}), [config.bus for config in configs]
    host = Host(name, agents, access, first.timing.heartbeat_s, network, str(seed), rhythm, buses, save)
    serve(run_by_the_clock(host, agents))


def recall(state: Path, bus: str) -> tuple[StateFile[Memory], Memory | None]:
    """An agent does not start on a bad file, or a unit that was taken out could run again in silence."""
    file = StateFile(state, f"bus-{bus}", Memory)
    try:
        if (memory := file.read()) and memory.bus != bus:
            raise InputError(f"{file.path}: this state file is that of bus {memory.bus}")
    except InputError as error:
        raise InputError(f"{error}. It may hold overrides: restore it, or delete it to start without them") from None
    return file, memory


def serve_monitor(scenario: "Scenario", access: Access, state: Path | None = None) -> None:
    from gridconsensus.site.monitor import Monitor

    file, memory = StateFile(state, "monitor", Conditions) if state else None, None
    try:
        memory = file.read() if file else None
    except InputError as error:
        log.warning("%s. The day's totals start anew; overrides are safe with their agents", error)
    monitor = Monitor(scenario, _clock_ms(), memory)
    save = saver({monitor: file}) if file else None
    serve(
        run_by_the_clock(
            Host("the monitor", [monitor], access, scenario.timing.heartbeat_s, before_speaking=save), [monitor]
        )
    )


def serve_plant(config: "PlantConfig", access: Access) -> None:
    from gridconsensus.plant.machine import Plant  # brings SciPy, which no agent should carry

    heartbeat_s = config.timing.heartbeat_s
    serve(Host("the plant", [Plant(config, _clock_ms())], access, heartbeat_s, rhythm=WorkRhythm(heartbeat_s)).run())


def _clock_ms() -> int:
    return time.time_ns() // 1_000_000
