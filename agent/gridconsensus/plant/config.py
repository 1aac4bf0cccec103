"""What the plant is told."""

import hashlib
from typing import Annotated

from pydantic import Field

from gridconsensus.grid.equipment import Behaviour, Metering, Share
from gridconsensus.grid.fields import Id, NonNegative, Positive, Record
from gridconsensus.grid.limits import Limits
from gridconsensus.grid.model import Grid
from gridconsensus.judge.criteria import Criteria
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.plant_messages import Day
from gridconsensus.protocol.timing import Timing


class External(Record):
    """Buses that something else serves."""

    agents: tuple[Id, ...] = ()
    """No agent is started for these."""
    equipment: tuple[Id, ...] = ()
    """These publish their own measurements, and the plant follows them."""


Speed = Annotated[Positive, Field(le=1e6)]


class Rows(Record):
    """The times of a profile."""

    starts_s: Annotated[tuple[NonNegative, ...], Field(min_length=1)]
    end_s: Positive

    @property
    def edges_s(self) -> tuple[float, ...]:
        return (*self.starts_s, self.end_s)


class Series(Record):
    """A profile that is not played, as timed events."""

    starts_s: tuple[NonNegative, ...]
    events: tuple[Event, ...]


class World(Record):
    """What a scenario says of the grid, its equipment and what happens to them."""

    grid: Grid
    events: tuple[Event, ...] = ()
    timing: Timing = Timing()
    network: Network = Network()
    meters: Metering = Metering()
    external: External = External()
    behaviours: dict[Id, Behaviour] = {}
    balance_tolerance: Share | None = None
    limits: Limits | None = None
    profile: Rows | None = None
    forecast: Series | None = None
    speed: Speed = 1.0
    loop: bool = False
    nominal_hz: Positive = 60.0


class PlantConfig(World):
    algorithm: str
    seed: int = 0
    """For the meters' errors."""
    timeout_s: NonNegative | None = None
    """For the whole scenario. Without it, each phase has a limit of its own."""
    supervised: bool = False
    """Started together with its agents: it waits for them, and takes up no conditions from an earlier plant."""
    killable: frozenset[str] = frozenset()
    """Agents that a supervisor kills on stop-agent. Any other is told to play dead."""

    @property
    def criteria(self) -> Criteria:
        keys = {key: getattr(self, key) for key in Criteria.model_fields.keys() & PlantConfig.model_fields.keys()}
        meter_count = len(self.grid.buses) + len(self.grid.units)
        return Criteria(**keys, meter_count=meter_count, has_real_equipment=bool(self.external.equipment))

    @property
    def loops(self) -> bool:
        """A supervised run has to end."""
        return self.loop and self.profile is not None and not self.supervised

    @property
    def day(self) -> Day | None:
        if (rows := self.profile) is None:
            return None
        return Day(last_row_s=rows.starts_s[-1], end_s=rows.end_s, speed=self.speed, loop=self.loops)

    @property
    def expected(self) -> Series:
        """The forecast; by default the profile itself, without the faults that are scripted beside it."""
        starts_s = self.profile.starts_s if self.profile else ()
        kinds, times = ("scale-load", "set-load", "set-unit"), set(starts_s)
        events = (event for event in self.events if event.do in kinds and event.at in times)
        return self.forecast or Series.model_construct(starts_s=starts_s, events=tuple(events))

    def fingerprint(self) -> str:
        return hashlib.sha256(self.model_dump_json(include={"grid", "events"}).encode()).hexdigest()[:16]
