"""What the nursery's children run. Arguments arrive as JSON, and credentials through the environment."""

import os
from typing import Any

from gridconsensus.bus.config import AgentConfig
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.processes.priority import give_way
from gridconsensus.runtime.processes.roles import serve_agents, serve_plant


def agents(configs: list[dict[str, Any]], brokers: list[str], grid: str, seed: int, niceness: int) -> None:
    give_way(niceness)
    serve_agents(list(map(AgentConfig.model_validate, configs)), Access.from_environment(brokers, grid), seed)


def plant(config: str, brokers: list[str], grid: str, niceness: int) -> None:
    from gridconsensus.plant.config import PlantConfig

    os.nice(niceness)
    serve_plant(PlantConfig.model_validate_json(config), Access.from_environment(brokers, grid))
