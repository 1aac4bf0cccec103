"""How the processes of a grid share one host: the broker comes first, then the plant, then the agents.

A starved Mosquitto takes one packet from each client in turn. The plant, which sends most, then falls behind for good,
and so the broker's lead over the agents has to grow with their number.
"""

import math
import os
import sys
from contextlib import suppress
from typing import NamedTuple

_WEIGHT_PER_STEP = 1.25
"""What one step of niceness does to a process's share under Linux."""
_AGENTS_WEIGH = 4
"""All together, in brokers. Less leaves them less of a host that other programs use too."""
_PLANT_LEAD, _NICEST = 10, 19
"""With more of a lead, the plant serves readings faster than a crowd of agents can use them."""


class Niceness(NamedTuple):
    """The broker's is 0."""

    plant: int
    agent: int

    @classmethod
    def among(cls, agent_processes: int) -> "Niceness":
        wanted = round(math.log(max(agent_processes, 1) / _AGENTS_WEIGH, _WEIGHT_PER_STEP))
        agent = min(max(wanted, _PLANT_LEAD), _NICEST)
        return cls(agent - _PLANT_LEAD, agent)

    def weight_in_agents(self, niceness: int) -> float:
        return _WEIGHT_PER_STEP ** (self.agent - niceness)


def give_way(niceness: int) -> None:
    """For an agent, which should not interrupt another either."""
    os.nice(niceness)
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
