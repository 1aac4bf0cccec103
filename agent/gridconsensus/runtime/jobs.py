"""What the nursery's children run. Arguments arrive as JSON, and credentials through the environment."""

import os
from typing import Any

from gridconsensus.bus.config import AgentConfig
from gridconsensus.runtime.access import Access
from gridconsensus.runtime.roles import serve_agents, serve_plant

AGENT_NICENESS = 10
"""Hundreds of agents would otherwise starve the one broker and the one plant on which they all wait."""


def agents(configs: list[dict[str, Any]], brokers: list[str], grid: str, seed: int) -> None:
    os.nice(AGENT_NICENESS)
    serve_agents(list(map(AgentConfig.model_validate, configs)), Access.from_environment(brokers, grid), seed)


def plant(config: str, brokers: list[str], grid: str) -> None:
    from gridconsensus.plant.config import PlantConfig

    serve_plant(PlantConfig.model_validate_json(config), Access.from_environment(brokers, grid))
