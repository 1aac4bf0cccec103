"""Takes what reaches a bus from above, which is overrides and feeds, and turns it into the orders in force."""

import math
from collections.abc import Mapping

from pydantic import ValidationError

from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.planning.own_units import PlanMemory
from gridconsensus.bus.sensing.snapshot import Orders, Snapshot, StandIn
from gridconsensus.bus.site.day import Day, day_at
from gridconsensus.bus.site.habit import Habit
from gridconsensus.bus.site.memory import Memory
from gridconsensus.errors import explain
from gridconsensus.grid.units import UnitSettings
from gridconsensus.protocol import overrides
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.site import Feed, SiteConfig
from gridconsensus.protocol.wire import PeerError

_UNKEPT = {"id": None, "expires_s": None}
_NO_DAY = Day()
_NO_OVERRIDES: tuple[Event, ...] = ()


class Desk:
    def __init__(self, config: AgentConfig, memory: Memory | None) -> None:
        self.memory = memory or Memory(version=1, bus=config.bus, overrides=())
        self._config, self._site = config, config.site or SiteConfig(alone=False)
        self._units = {unit.id: unit for unit in config.units}
        self._habit = Habit(self._site.time_zone, self.memory.loads_mw)
        self._day, self._day_from_s = _NO_DAY, math.inf
        self._orders, self._made_from = Orders(), (self._day, _NO_OVERRIDES)

    def take_override(self, event: Event, unix_s: float) -> str | None:
        """Return why it is refused, if it is."""
        bus, kept = self._config.bus, overrides.with_override(self.memory.overrides, event.model_copy(update=_UNKEPT))
        if event.expires_s is not None and unix_s > event.expires_s:
            return "it came too late"
        if event.do not in overrides.KINDS:
            return f"{event.do} is no override"
        if event.unit not in self._units and bus not in (event.between or ()):
            return f"bus {bus} has no such unit or line"
        if len(kept) > overrides.MOST_OVERRIDES:
            return f"bus {bus} has {overrides.MOST_OVERRIDES} overrides already; clear some"
        try:
            if event.unit and event.do == "set-unit":
                self._units[event.unit].with_settings(UnitSettings(**event.settings))
            for name, settings in overrides.settings_of(kept).items():
                if name == event.unit:
                    self._units[name].under(settings, self._day.settings.get(name))
        except ValidationError as error:
            return explain(error)
        self._keep(kept)
        return None

    def take_feed(self, feed: Feed) -> None:
        if unknown := feed.units.keys() - self._units.keys():
            raise PeerError("malformed", f"bus {self._config.bus} has no unit {min(unknown)}")
        if (kept := feed if feed.units or feed.load_mw else None) != self.memory.feed:
            self.memory, self._day_from_s = self.memory.model_copy(update={"feed": kept}), math.inf

    def keep_plan(self, plan: PlanMemory) -> None:
        if plan is not self.memory.plan:
            self.memory = self.memory.model_copy(update={"plan": plan})

    def take_stand_ins(self, stand_ins: Mapping[str, StandIn]) -> None:
        if stand_ins != self._orders.stand_ins:
            self._orders = self._orders._replace(stand_ins=stand_ins)

    def read(self, now: float, snapshot: Snapshot) -> None:
        """After the bus's own measurement."""
        if not snapshot.has_plant:
            self._habit.read(snapshot.clock.time_s(now), snapshot.meter.load_mw)
            if self._habit.loads_mw != self.memory.loads_mw:
                self.memory = self.memory.model_copy(update={"loads_mw": self._habit.loads_mw})
                self._day_from_s = math.inf

    def review(self, now: float, unix_s: float, snapshot: Snapshot) -> Orders:
        """The same object for as long as nothing changes. Overrides end by the real clock, and rows by the grid's."""
        if self.memory.overrides and any(unix_s >= (event.until_s or math.inf) for event in self.memory.overrides):
            self._keep(tuple(event for event in self.memory.overrides if unix_s < (event.until_s or math.inf)))
        if snapshot.has_plant:
            self._day, self._day_from_s = _NO_DAY, math.inf
        elif not self._day_from_s <= (time_s := snapshot.clock.time_s(now)) < self._day.until_s:
            self._day = day_at(time_s, self._site, self.memory.feed, self._habit.forecast(time_s))
            self._day_from_s = time_s
        if self._made_from[0] is not (day := self._day) or self._made_from[1] is not self.memory.overrides:
            kept = self.memory.overrides
            settings, out = overrides.settings_of(kept), overrides.units_out(kept)
            self._orders = Orders(
                day.settings,
                settings,
                out,
                overrides.ratings_of(kept),
                day.forecast,
                day.faults,
                self._orders.stand_ins,
            )
            self._made_from = day, kept
        return self._orders

    def _keep(self, kept: tuple[Event, ...]) -> None:
        self.memory = self.memory.model_copy(update={"overrides": kept})
