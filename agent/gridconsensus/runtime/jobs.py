"""What the nursery's children run. Arguments arrive as JSON, and credentials through the environment."""

import os
import sys
from contextlib import suppress
from typing import Any

from gridconsensus.bus.config import AgentConfig
from gridconsensus.runtime.access import Access
from gridconsensus.runtime.roles import serve_agents, serve_plant


def give_way() -> None:
    """Hundreds of agents would otherwise starve the broker and the plant, and keep interrupting each other."""
    os.nice(10)
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def agents(configs: list[dict[str, Any]], brokers: list[str], grid: str, seed: int) -> None:
    give_way()
    serve_agents(list(map(AgentConfig.model_validate, configs)), Access.from_environment(brokers, grid), seed)


def plant(config: str, brokers: list[str], grid: str) -> None:
    from gridconsensus.plant.config import PlantConfig

    serve_plant(PlantConfig.model_validate_json(config), Access.from_environment(brokers, grid))
