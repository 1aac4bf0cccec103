"""What the plant is told."""

import hashlib
from bisect import bisect_right
from typing import Annotated

from pydantic import Field

from gridconsensus.grid.equipment import Behaviour, Metering, Share
from gridconsensus.grid.fields import Id, NonNegative, Number, Positive, Record
from gridconsensus.grid.limits import Limits
from gridconsensus.grid.model import Bus, Grid
from gridconsensus.judge.criteria import Criteria
from gridconsensus.protocol import changes
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.plant_messages import Conditions, Day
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
    dated_s: Number | None = None
    """The Unix time of its first row, if it has dates."""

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
    defence: bool = True

    @property
    def attackers(self) -> set[str]:
        return {event.bus for event in self.events if event.do == "start-attack" and event.bus}

    def is_of_profile(self, event: Event) -> bool:
        """Whether it plays a row. A script's events are merged with those, so this goes by its time and kind."""
        if self.profile is None or isinstance(event.at, str) or event.do not in ("scale-load", "set-load", "set-unit"):
            return False
        return self.profile.starts_s[bisect_right(self.profile.starts_s, event.at) - 1] == event.at

    def buses_at(self, time_s: float) -> tuple[Bus, ...]:
        """With the loads that the profile gives them then, whatever a script or an operator has done."""
        conditions = Conditions(scenario="", algorithm="", grid=self.grid)
        if rows := self.profile:
            time_s = time_s % rows.end_s if self.loop else time_s
            row_s = rows.starts_s[max(bisect_right(rows.starts_s, time_s) - 1, 0)]
            for event in self.events:
                if event.at == row_s <= time_s and event.do.endswith("-load"):
                    conditions = changes.apply(conditions, event, self.grid.buses)
        return conditions.grid.buses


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
        events = tuple(filter(self.is_of_profile, self.events))
        return self.forecast or Series.model_construct(starts_s=starts_s, events=events)

    def fingerprint(self) -> str:
        return hashlib.sha256(self.model_dump_json(include={"grid", "events"}).encode()).hexdigest()[:16]
