"""What an agent keeps over a restart. The runtime saves it whenever it is replaced, before anything is published."""

from typing import Literal

from gridconsensus.bus.planning.own_units import PlanMemory
from gridconsensus.grid.fields import Id, Number, Record
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.site import Feed


class Memory(Record):
    version: Literal[1]
    bus: Id
    overrides: tuple[Event, ...]
    feed: Feed | None = None
    loads_mw: tuple[Number | None, ...] = ()
    """Its usual load in each quarter of an hour of the day."""
    plan: PlanMemory = PlanMemory()
