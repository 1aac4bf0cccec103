"""Topic names. Machines use them without the `grid/<name>/` prefix, which the runtime adds."""

from functools import lru_cache
from typing import Literal

BusTopic = Literal["state", "setpoint", "status", "measurement", "lines", "report", "plan", "command", "feed"]

DEFAULT_GRID = "main"
PLANT_STATE = "plant/state"
PLANT_STATUS = "plant/status"
PLANT_COMMAND = "plant/command"
PLANT_EVENT = "plant/event"
PLANT_CONDITIONS = "plant/conditions"
PLANT_PHASE = "plant/phase"


def prefix(grid_name: str) -> str:
    return f"grid/{grid_name}/"


def of_bus(bus: str, kind: BusTopic) -> str:
    """A bus's topic, or every bus's if `bus` is "+"."""
    return f"bus/{bus}/{kind}"


def bus_of(topic: str) -> str:
    return topic.split("/")[1]


@lru_cache(maxsize=1 << 15)
def wildcard_for(topic: str) -> str:
    """The subscription to this kind of topic on every bus."""
    levels = topic.split("/")
    return f"bus/+/{levels[2]}" if len(levels) == 3 and levels[0] == "bus" else topic
