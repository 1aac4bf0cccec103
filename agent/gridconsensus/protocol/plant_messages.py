"""The payloads under `plant/`. They are for observers: no agent subscribes to them."""

from contextlib import suppress
from typing import Annotated, Self

from pydantic import Field, ValidationError

from gridconsensus.grid.equipment import Behaviour
from gridconsensus.grid.limits import Limits
from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import BALANCE_TOLERANCE, Accrued, Dispatch
from gridconsensus.grid.progress import Progress
from gridconsensus.grid.units import UnitSettings
from gridconsensus.protocol import overrides as overriding
from gridconsensus.protocol.attacks import Attack
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import Links
from gridconsensus.protocol.wall_clock import TimeZone
from gridconsensus.protocol.wire import Count, Message, Name, Part, Stamp

OUT_OF_TIME = "out of time"
"""The label of the phase that ends a run whose time is up while the grid rests."""
CUT_SHORT = "the phase was cut short"
"""How the warning begins of a phase that ended before the grid had come to rest."""


class PlantStatus(Message):
    """Retained and repeated every heartbeat, with a last will."""

    online: bool
    stamp: Stamp = (0, 0)
    clock_s: float | None = None
    """The sender's own clock, against which a command expires. So no two hosts need agree on the time."""


class Alarm(Part):
    """A trouble that lasts. Its times are on the clock of `time_s`."""

    key: str
    """The same for as long as it is open, such as "meter/shop", while its text may change."""
    text: str
    since_s: float
    until_s: float | None = None
    """When its trouble went. The alarm stays open a few seconds longer, in case that comes back."""


class PlantState(Message):
    """The grid as a whole, sent on change."""

    time_s: float
    """On the scenario's clock, from its start."""
    demand_mw: float
    losses_mw: float
    generation_mw: float
    """What the running units deliver before their governors act. With ideal units, the sum of their setpoints."""
    mismatch_mw: float
    """Demand + losses − generation − shed load."""
    cost: float
    frequency_hz: float
    """An estimate for the largest island."""
    setpoints_mw: dict[Name, float]
    """Each running unit's part of the generation."""
    setpoints_mvar: dict[Name, float] | None = None
    """Under `reactive`: the reactive output that each unit is set to. On a site, what its meter reads."""
    setpoints_pu: dict[Name, float] | None = None
    """The same for the voltage of each unit that holds one."""
    energy_mwh: dict[Name, float] = {}
    """In each storage unit."""
    shed_mw: dict[Name, float] = {}
    """At each bus that may shed load."""
    curtailed_mw: float = 0.0
    """With a profile, as is the next."""
    accrued: Accrued | None = None
    phase: Count = 0
    """Counted from 0."""
    label: str = ""
    """Of the phase, as are the next two."""
    start_s: float = 0.0
    balanced: bool = False
    """The mismatch is within the tolerance, and no limit is broken."""
    settled: bool = False
    """The phase has ended."""
    warnings: list[str] = []
    alarms: list[Alarm] = []
    """Those that are open."""


class EventResult(Message):
    """Follows every event, scripted or live."""

    time_s: float
    event: Event | None = None
    error: str | None = None
    """Why it was refused."""
    of_profile: bool = False
    """It is part of a profile's row, and no news to an operator."""

    @classmethod
    def of(cls, event: Event, time_s: float, error: str | None = None, of_profile: bool = False) -> Self:
        """Without the expiry, since released observers refuse an event with a key that they do not know."""
        event = event if event.expires_s is None else event.model_copy(update={"expires_s": None})
        return cls(time_s=time_s, event=event, error=error, of_profile=of_profile)


class Day(Part):
    """How a scenario's profile is played."""

    last_row_s: float
    end_s: float
    speed: float = 1.0
    loop: bool = False


class Site(Part):
    """A real site, with no plant. Its `time_s` counts from the local midnight, and its totals are the day's."""

    time_zone: TimeZone
    date: Annotated[str, Field(pattern=r"^(\d{4}-\d\d-\d\d)?$")] = ""
    midnight_s: float = 0.0
    """In Unix time."""
    loads_mw: dict[Name, float] = {}
    """As its scenario gives them."""


class Conditions(Message):
    """Retained: the loads and outages in force. A restarted plant carries on from it."""

    scenario: str
    """A fingerprint, so that the plant of another scenario does not take these up."""
    algorithm: str
    grid: Grid
    """With present loads, open lines, tripped units and added buses."""
    limits: Limits | None = None
    stopped: tuple[Name, ...] = ()
    """Agents stopped by an event."""
    offline: tuple[Name, ...] = ()
    """All agents that are dead or stopped. Their units have tripped too."""
    off: tuple[Name, ...] = ()
    """Units with `commit` that are not running."""
    links: Links | None = None
    """Who talks to whom, where that is not along the lines."""
    cut_links: tuple[tuple[Name, Name], ...] = ()
    behaviours: dict[Name, Behaviour] = {}
    """Of the units that are modelled as less than ideal."""
    deliverable_mw: dict[Name, tuple[float, float]] = {}
    """The least and most that real equipment and storage can deliver, where that differs from their limits."""
    frozen_meters: tuple[Name, ...] = ()
    """Buses whose meters repeat one reading."""
    attacks: tuple[Attack, ...] = ()
    """Those that are on."""
    events_played: Count = 0
    time_s: float = 0.0
    day: Day | None = None
    energy_mwh: dict[Name, float] = {}
    """In each storage unit at that time."""
    accrued: Accrued | None = None
    progress: dict[Name, Progress] = {}
    """Of each unit with `commit`, `peak` or `needs`."""
    overrides: dict[Name, tuple[Event, ...]] = {}
    """Those in force, by the bus that keeps them."""
    site: Site | None = None

    def operated_grid(self) -> Grid:
        """With the overrides in force. Under a profile, they can only narrow a unit's limits."""
        if not (events := [event for kept in self.overrides.values() for event in kept]):
            return self.grid
        out, settings, ratings = (
            overriding.units_out(events),
            overriding.settings_of(events),
            overriding.ratings_of(events),
        )
        units = []
        for unit in self.grid.units:
            limits = UnitSettings(p_min_mw=unit.p_min_mw, p_max_mw=unit.p_max_mw) if self.day else None
            with suppress(ValidationError):
                unit = unit.under(settings[unit.id], limits) if unit.id in settings else unit
            units.append(unit.model_copy(update={"in_service": False}) if unit.id in out else unit)
        lines = (
            line.model_copy(update={"rating_mva": ratings.get(frozenset(line.between), line.rating_mva)})
            for line in self.grid.lines
        )
        return self.grid.model_copy(update={"units": tuple(units), "lines": tuple(lines)})

    def running_grid(self) -> Grid:
        """The grid with the units of offline agents out of service, and with the limits that units can really reach."""
        offline, units, grid = (
            set(() if self.site else self.offline),
            [],
            self.grid if self.site else self.operated_grid(),
        )
        for unit in grid.units:
            if unit.id in self.deliverable_mw:
                reach = unit.within(*self.deliverable_mw[unit.id])
                is_narrowed = any(event.unit == unit.id for event in self.overrides.get(unit.bus, ()))
                unit = unit.within(reach.clip(unit.p_min_mw), reach.clip(unit.p_max_mw)) if is_narrowed else reach
            elif unit.id in self.behaviours:
                unit = unit.within(*self.behaviours[unit.id].reach_mw(unit))
            units.append(
                unit.model_copy(update={"in_service": False}) if unit.bus in offline or unit.id in self.off else unit
            )
        buses = (
            bus.model_copy(update={"shed": None}) if bus.shed and bus.id in offline else bus for bus in self.grid.buses
        )
        return grid.model_copy(update={"units": tuple(units), "buses": tuple(buses) if offline else self.grid.buses})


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
    tolerance: float = BALANCE_TOLERANCE
    """The mean mismatch, as a share of demand, within which it counts as balanced."""
    named: list[Name] = []
    """Buses whose demand disagreed with the meters."""
    waves: int | None = None
    """Under a method that works in waves, whose `rounds` are the hops that those took."""


class PhaseEnd(Message):
    """Sent when a phase ends, or is cut short by the next."""

    number: Count
    phase: Phase
    last: bool
    """The scenario has no more events, or its time is up."""
