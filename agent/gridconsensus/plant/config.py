"""What the plant is told."""

import hashlib

from gridconsensus.grid.fields import Id, NonNegative, Positive, Record
from gridconsensus.grid.model import Grid
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Delay, Network
from gridconsensus.protocol.timing import Timing


class Metering(Record):
    """Slow or late meters."""

    interval_s: Delay = 0.0
    """The shortest time between two readings; at least the period."""
    delay_s: Delay = 0.0
    """From a reading to its publication."""


class External(Record):
    """Buses that something else serves."""

    agents: tuple[Id, ...] = ()
    """No agent is started for these."""
    equipment: tuple[Id, ...] = ()
    """These publish their own measurements, and the plant follows them."""


class PlantConfig(Record):
    grid: Grid
    algorithm: str
    events: tuple[Event, ...] = ()
    timing: Timing = Timing()
    network: Network = Network()
    meters: Metering = Metering()
    external: External = External()
    nominal_hz: Positive = 60.0
    timeout_s: NonNegative | None = None
    """For the whole scenario. Without it, each phase has a limit of its own."""
    supervised: bool = False
    """Started together with its agents: it waits for them, and takes up no conditions from an earlier plant."""
    killable: frozenset[str] = frozenset()
    """Agents that a supervisor kills on stop-agent. Any other is told to play dead."""

    def fingerprint(self) -> str:
        return hashlib.sha256(self.model_dump_json(include={"grid", "events"}).encode()).hexdigest()[:16]
