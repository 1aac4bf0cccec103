"""What the nursery's children run. Arguments arrive as JSON, and credentials through the environment."""

import base64
import os
import pickle
from pathlib import Path
from typing import Any

from gridconsensus.algorithms.base import Algorithm
from gridconsensus.algorithms.registry import name_of
from gridconsensus.bus.config import AgentConfig
from gridconsensus.errors import InputError
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.processes.priority import give_way
from gridconsensus.runtime.processes.roles import serve_agents, serve_monitor, serve_plant


def packed(method: type[Algorithm[Any]]) -> str:
    """With its code, if it comes from a notebook or a script. It goes only down the pipe to our own children."""
    import cloudpickle

    try:
        return base64.b64encode(cloudpickle.dumps(method)).decode()
    except Exception as error:  # the user's own class, which may hold anything
        raise InputError(f"{method.__name__} cannot be sent to the agents' processes: {error}") from None


def agents(
    configs: list[dict[str, Any]],
    brokers: list[str],
    grid: str,
    seed: int,
    niceness: int,
    state: str | None,
    method: str | None,
) -> None:
    give_way(niceness)
    if method:
        name_of(pickle.loads(base64.b64decode(method)))
    access = Access.from_environment(brokers, grid)
    serve_agents(list(map(AgentConfig.model_validate, configs)), access, seed, Path(state) if state else None)


def plant(config: str, brokers: list[str], grid: str, niceness: int) -> None:
    from gridconsensus.plant.config import PlantConfig

    os.nice(niceness)
    serve_plant(PlantConfig.model_validate_json(config), Access.from_environment(brokers, grid))


def monitor(scenario: str, brokers: list[str], grid: str, state: str | None) -> None:
    from gridconsensus.scenario.model import Scenario

    serve_monitor(
        Scenario.model_validate_json(scenario), Access.from_environment(brokers, grid), Path(state) if state else None
    )
