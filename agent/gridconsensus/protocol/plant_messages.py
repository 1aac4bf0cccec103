"""The payloads under `plant/`. They are for observers: no agent subscribes to them."""

from gridconsensus.grid.equipment import Behaviour
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import Dispatch
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.wire import Count, Message, Name, Stamp


class PlantStatus(Message):
    """Retained and repeated every heartbeat, with a last will."""

    online: bool
    stamp: Stamp = (0, 0)


class PlantState(Message):
    """The grid as a whole, sent on change."""

    time_s: float
    """From the start of the scenario."""
    demand_mw: float
    losses_mw: float
    generation_mw: float
    """The sum of the running units' setpoints."""
    mismatch_mw: float
    """Demand + losses − setpoints."""
    cost: float
    frequency_hz: float
    """An estimate for the largest island."""
    setpoints_mw: dict[Name, float]
    """For each running unit."""
    phase: Count = 0
    """Counted from 0."""
    settled: bool = False
    """The phase has ended."""
    warnings: list[str] = []


class EventResult(Message):
    """Follows every event, scripted or live."""

    time_s: float
    event: Event | None = None
    error: str | None = None
    """Why it was refused."""


class Conditions(Message):
    """Retained: the loads and outages in force. A restarted plant carries on from it."""

    scenario: str
    """A fingerprint, so that the plant of another scenario does not take these up."""
    algorithm: str
    grid: Grid
    """With present loads, open lines, tripped units and added buses."""
    stopped: tuple[Name, ...] = ()
    """Agents stopped by an event."""
    offline: tuple[Name, ...] = ()
    """All agents that are dead or stopped. Their units have tripped too."""
    cut_links: tuple[tuple[Name, Name], ...] = ()
    behaviours: dict[Name, Behaviour] = {}
    """Of the units that are modelled as less than ideal."""
    frozen_meters: tuple[Name, ...] = ()
    """Buses whose meters repeat one reading."""
    events_played: Count = 0
    time_s: float = 0.0

    def running_grid(self) -> Grid:
        """The grid with the units of offline agents out of service."""
        offline = set(self.offline)
        units = tuple(
            unit.model_copy(update={"in_service": False}) if unit.bus in offline else unit for unit in self.grid.units
        )
        return self.grid.model_copy(update={"units": units})


class Phase(Dispatch):
    """The outcome of the start, or of one event or group of events."""

    algorithm: str
    label: str
    start_s: float
    rounds: int
    """The most steps that any agent took until the phase had settled. The next three cover the same span."""
    seconds: float
    messages: int
    bytes: int
    peak_mismatch_mw: float
    peak_frequency_error_hz: float


class PhaseEnd(Message):
    """Sent when a phase ends, or is cut short by the next."""

    number: Count
    phase: Phase
    last: bool
    """The scenario has no more events, or its time is up."""
