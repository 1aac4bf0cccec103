"""A bus's own units as the plan sees them, and as the plan then has them offer themselves."""

from collections.abc import Mapping

from pydantic import BaseModel, ConfigDict

from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.planning.orders import CHANGE, order_in
from gridconsensus.bus.planning.store import Store
from gridconsensus.bus.planning.tracker import Tracker, Visit
from gridconsensus.bus.sensing.snapshot import Snapshot
from gridconsensus.bus.units.setpoints import Commands
from gridconsensus.grid.calendar import Calendar
from gridconsensus.grid.progress import Progress
from gridconsensus.grid.shedding import shed_loads
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.forecasts import Outlook, Schedule
from gridconsensus.protocol.wire import sendable

_DRIFT_WITHIN_AN_ORDER = 0.02
"""Of a store's capacity: less waits for the plan that the order's end brings anyway."""


class PlanMemory(BaseModel):
    """What must outlive a restart, by unit."""

    model_config = ConfigDict(frozen=True)

    progress: dict[str, Progress] = {}
    visits: dict[str, Visit] = {}


class OwnUnits:
    def __init__(self, config: AgentConfig, memory: PlanMemory, takes_kinks: bool) -> None:
        self.memory = memory
        """Replaced when there is something new to keep."""
        self._config, self._is_firm = config, takes_kinks
        self._stores = {unit.id: Store() for unit in config.units if unit.storage}
        self._trackers: dict[str, Tracker] = {}
        self._shed_for, self._shed_loads = 0.0, tuple(shed_loads(config.bus, config.shed, 0.0))

    @property
    def are_planned(self) -> bool:
        return bool(self._stores or self._trackers)

    @property
    def is_waiting(self) -> bool:
        return any(tracker.is_waiting for tracker in self._trackers.values())

    def insist(self, snapshot: Snapshot) -> bool:
        """Whether they want a plan even with no forecast. The simple rule knows of no backup and no limit."""
        is_limited = bool(self._config.wiring and self._config.wiring.limits)
        stores = (unit.storage for unit in snapshot.units if unit.storage)
        return bool(self._trackers) or any(is_limited or storage.backup_mwh for storage in stores)

    def lack_orders(self, snapshot: Snapshot) -> bool:
        parts = (self._stores.get(unit.id) or self._trackers.get(unit.id) for unit in snapshot.units if unit.is_planned)
        return any(part and part.order is None and part.is_read for part in parts)

    def faults(self, snapshot: Snapshot, has_prices: bool) -> list[str]:
        unread = [name for name, store in self._stores.items() if not store.is_read]
        faults = [f"unit {name} stays idle, since its meter gives no energy_mwh" for name in unread]
        for unit in () if has_prices else snapshot.units:
            if unit.storage and not (unit.c1 or self._stores[unit.id].knows_a_price):
                faults.append(f"unit {unit.id} stays idle while this method gives it no price; c1 can give one")
        return faults + [warning for tracker in self._trackers.values() if (warning := tracker.warning)]

    def read(self, time_s: float, snapshot: Snapshot) -> None:
        meters, edges_s = snapshot.meter.units, snapshot.forecast.times_s if snapshot.forecast else ()
        for name, store in self._stores.items():
            if (meter := meters.get(name)) and meter.energy_mwh is not None:
                store.read(time_s, meter.energy_mwh, meter.p_mw - (meter.governor_mw or 0.0), snapshot.meter.exact)
        for unit in (*self._config.units, *snapshot.units):
            if unit.is_planned and not unit.storage and unit.id not in self._trackers:
                self._trackers[unit.id] = self._tracker_for(unit, time_s, edges_s)
        for name, tracker in self._trackers.items():
            is_available = any(unit.id == name for unit in snapshot.units)
            tracker.read(time_s, meters.get(name), is_available, snapshot.meter.exact, edges_s)
        self._remember()

    def note_price(self, time_s: float, price: float) -> None:
        for store in self._stores.values():
            store.note_price(time_s, price)

    def obey(self, time_s: float, schedule: Schedule | None, snapshot: Snapshot) -> None:
        """An order lapses while its unit is out, or it would start that again."""
        available = {unit.id for unit in snapshot.units}
        for name, part in (self._stores | self._trackers).items():
            own = schedule if name in available else None
            part.obey(time_s, order_in(own, self._config.bus, name, time_s, self._is_firm))
        self._remember()

    def offers(self, time_s: float, snapshot: Snapshot, load_mw: float) -> tuple[Unit, ...]:
        """The available units, each as it offers itself, and the load that may be shed."""
        if not (self.are_planned or self._shed_loads):
            return snapshot.units
        if self._shed_loads and load_mw != self._shed_for:
            self._shed_for, self._shed_loads = load_mw, tuple(shed_loads(self._config.bus, self._config.shed, load_mw))
        parts = ((unit, self._stores.get(unit.id) or self._trackers.get(unit.id)) for unit in snapshot.units)
        return (*(part.offer(unit, time_s) if part else unit for unit, part in parts), *self._shed_loads)

    def with_shed_loads(self, delivery_factors: Mapping[str, float], of_bus: float) -> Mapping[str, float]:
        return (
            {**delivery_factors, **{unit.id: of_bus for unit in self._shed_loads}}
            if self._shed_loads
            else delivery_factors
        )

    def complete(self, commands: Commands) -> Commands:
        """With what runs, and with shed load as one figure in place of its units."""
        if not (self._trackers or self._shed_loads):
            return commands
        p_mw, names = dict(commands.p_mw), (unit.id for unit in self._config.units if unit.commit)
        shed_mw = sum(p_mw.pop(unit.id, 0.0) for unit in self._shed_loads) if self._shed_loads else None
        running = {name: self._trackers[name].progress.running for name in names}
        return commands._replace(p_mw=p_mw, running=running or None, shed_mw=shed_mw)

    def described(self, snapshot: Snapshot, limits_mw: Mapping[str, tuple[float, float]]) -> tuple[Unit, ...]:
        """For the outlook. What a unit has been found to deliver counts, unless its order may be the cause."""
        units = (
            self._trackers[unit.id].present(unit) if unit.id in self._trackers else unit for unit in snapshot.units
        )
        return tuple(
            unit.within(*limits_mw[unit.id])
            if unit.id in limits_mw and not (unit.shifts_energy or unit.commit)
            else unit
            for unit in units
        )

    def expected(self, time_s: float) -> dict[str, object]:
        """The outlook's keys that say where each unit is now, and where it goes if it follows its order."""
        stored = {}
        for unit in self._config.units:
            if unit.storage and (store := self._stores[unit.id]).is_read:
                stored[unit.id] = store.energy_at(unit.storage, time_s), sendable(store.expected_mw)
        return {"stored": stored, "progress": {name: each.expected(time_s) for name, each in self._trackers.items()}}

    def have_strayed(self, told: Outlook, time_s: float) -> bool:
        """Some unit is not where the bus that plans takes it to be."""
        for unit in told.units:
            if unit.storage and (store := self._stores[unit.id]).is_read:
                if unit.id not in told.stored:
                    return True
                share = _DRIFT_WITHIN_AN_ORDER if store.order and time_s < store.order.until_s else CHANGE
                band_mwh = max(share * unit.storage.capacity_mwh, 4 * store.noise.deviation)
                if abs(told.energy_at(unit, time_s) - store.energy_at(unit.storage, time_s)) > band_mwh:
                    return True
        trackers = self._trackers.items()
        return any(
            name not in told.progress or each.has_strayed(told.progress[name], time_s) for name, each in trackers
        )

    def have_new_orders(self, told: Outlook) -> bool:
        told_mw = {name: p_mw for name, (_, p_mw) in told.stored.items()}
        told_mw |= {name: progress.p_mw for name, progress in told.progress.items()}
        parts = ((unit, self._stores.get(unit.id) or self._trackers.get(unit.id)) for unit in told.units)
        return any(
            part
            and part.order
            and abs(part.order.p_mw - told_mw.get(unit.id, 0.0)) > CHANGE / 10 * abs(part.order.p_mw)
            for unit, part in parts
        )

    def _tracker_for(self, unit: Unit, time_s: float, edges_s: tuple[float, ...]) -> Tracker:
        kept, site = self.memory.progress.get(unit.id), self._config.site
        unit = unit.on_calendar(Calendar(time_zone=site.time_zone)) if site else unit
        visit = self.memory.visits.get(unit.id) if unit.needs is not None else None
        unit = unit.model_copy(update={"needs": visit.needs}) if visit else unit
        return Tracker(unit, Progress.resumed(kept, unit, time_s, edges_s), visit)

    def _remember(self) -> None:
        trackers, kept = self._trackers.items(), self.memory
        visits = {name: tracker.visit for name, tracker in trackers if tracker.visit}
        if visits != kept.visits or any(tracker.is_ahead_of(kept.progress.get(name)) for name, tracker in trackers):
            self.memory = PlanMemory(progress={name: tracker.progress for name, tracker in trackers}, visits=visits)
