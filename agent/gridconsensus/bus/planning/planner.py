"""The slow layer above the dispatch. Every bus gossips its forecast and its outlook, and a bus with storage plans.

All storage buses solve the same problem from the same rows, and each keeps its own part. A bus rewrites its outlook on
any large change, so a wrong forecast, a trip, a death or a split all lead to a new plan.
"""

import math
from collections.abc import Container, Mapping
from importlib import import_module
from typing import Any, NamedTuple

from gridconsensus.bus.links.rounds import Links
from gridconsensus.bus.planning.store import Order, Store
from gridconsensus.bus.sensing.estimator import Estimate
from gridconsensus.bus.sensing.readings import Snapshot
from gridconsensus.bus.units.equipment import Equipment
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import ForecastRow, OutlookRow
from gridconsensus.protocol.forecasts import Outlook
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import sendable, trusted

_CHANGE = 0.002
"""Of the grid's demand, or of a store's capacity: less is no reason to plan again. More saves plans, at a cost."""
_QUIET_PERIODS, _MOST_PERIODS = 2.5, 20
"""It plans once rows have stopped for the first, or have kept coming for the second. Less plans more often."""


class Plan(NamedTuple):
    units: tuple[Unit, ...]
    """Those that are available, with storage as it offers itself."""
    is_pending: bool
    """A new plan is about to be made."""


class Planner:
    def __init__(self, identity: Identity, units: tuple[Unit, ...], timing: Timing, gossips: bool) -> None:
        self.ends_s = math.inf
        """On the grid's clock: when the present plan runs out."""
        self._forecasts = Ledger(identity, ("forecasts",), ForecastRow)
        self._outlooks = Ledger(identity, ("outlooks",), OutlookRow)
        self.tables: dict[str, Ledger[Any]] = (
            {"forecasts": self._forecasts, "outlooks": self._outlooks} if gossips else {}
        )
        self._bus, self._timing = identity.bus, timing
        self._stores = {unit.id: Store() for unit in units if unit.storage}
        self._seen: object = None
        """The stamps of the rows, as of the last step."""
        self._stale_since = self._changed_at = math.inf
        self._turns_s = math.inf, math.inf
        """When the interval of the last plan began and ends."""
        if self._stores and gossips:
            import_module("gridconsensus.bus.planning.intervals")  # now, or the first plan would look like a death

    def faults(self, snapshot: Snapshot) -> list[str]:
        if not self._stores:
            return []
        unread = [name for name, store in self._stores.items() if store.reading is None]
        faults = [f"unit {name} stays idle, since its meter gives no energy_mwh" for name in unread]
        for unit in () if self.tables else snapshot.units:
            if unit.storage and not (unit.c1 or self._stores[unit.id].knows_a_price):
                faults.append(f"unit {unit.id} stays idle while this method gives it no price; c1 can give one")
        if snapshot.forecast and not self.tables:
            faults.append("its storage follows the simple rule, since this method carries no forecasts")
        return faults

    def units(self, now: float, snapshot: Snapshot) -> tuple[Unit, ...]:
        if not self._stores:
            return snapshot.units
        time_s = snapshot.clock.time_s(now)
        return tuple(self._stores[unit.id].offer(unit, time_s) if unit.storage else unit for unit in snapshot.units)

    def read(self, now: float, snapshot: Snapshot) -> bool:
        """After the bus's own measurement; return whether its rows may be out of date."""
        time_s, own = snapshot.clock.time_s(now), self._forecasts.own
        for name, store in self._stores.items():
            if (meter := snapshot.meter.units.get(name)) and meter.energy_mwh is not None:
                store.read(time_s, meter.energy_mwh, meter.p_mw - (meter.governor_mw or 0.0), snapshot.meter.exact)
        return bool(self.tables) and (snapshot.forecast != (own and own.forecast) or self._has_strayed(time_s))

    def note_price(self, time_s: float, price: float) -> None:
        for store in self._stores.values():
            store.note_price(time_s, price)

    def plan(self, now: float, snapshot: Snapshot, estimate: Estimate, links: Links, equipment: Equipment) -> Plan:
        if self.tables and (snapshot.forecast or self._outlooks.rows):
            time_s, own = snapshot.clock.time_s(now), self._forecasts.own
            if snapshot.forecast != (own and own.forecast):
                self._forecasts.write(snapshot.forecast)
            self._update_outlook(time_s, snapshot.units, estimate, equipment.deliverable_mw)
            if self._stores and links.whole:
                self._review_plan(now, time_s, links.graph.present)
        return Plan(self.units(now, snapshot), self._stale_since < math.inf)

    def _has_strayed(self, time_s: float) -> bool:
        """Some store is not where the other planners take it to be, or they have not been told in this interval."""
        if (own := self._outlooks.own) is None:
            return False
        for unit in own.outlook.units:
            if unit.storage and (reading := (store := self._stores[unit.id]).reading):
                band_mwh = max(_CHANGE * unit.storage.capacity_mwh, 4 * store.noise.deviation)
                is_old = any(own.outlook.time_s < turn_s <= reading[0] for turn_s in self._turns_s)
                if is_old or unit.id not in own.outlook.stored:
                    return True
                # As of now, since a store that has stopped gets no more readings.
                if abs(own.outlook.energy_at(unit, time_s) - store.energy_at(unit.storage, time_s)) > band_mwh:
                    return True
        return False

    def _update_outlook(
        self, time_s: float, units: tuple[Unit, ...], estimate: Estimate, limits_mw: Mapping[str, tuple[float, float]]
    ) -> None:
        own = self._outlooks.own
        units = tuple(u.within(*limits_mw[u.id]) if u.id in limits_mw and not u.storage else u for u in units)
        band_mw = _CHANGE * sum(abs(row.outlook.demand_mw) for row in self._outlooks.rows.values())
        if own and abs(own.outlook.demand_mw - estimate.demand_mw) <= band_mw and not self._has_strayed(time_s):
            told = own.outlook.units
            if len(told) == len(units) and all(_is_alike(*pair, band_mw) for pair in zip(told, units, strict=True)):
                return
        readings = {name: store.reading for name, store in self._stores.items() if store.reading}
        keys = {
            "time_s": max((reading[0] for reading in readings.values()), default=time_s),
            "load_mw": estimate.load_mw,
            "demand_mw": sendable(estimate.demand_mw),
            "units": units,
            "stored": {name: (energy_mwh, sendable(p_mw)) for name, (_, energy_mwh, p_mw) in readings.items()},
        }
        self._outlooks.write(trusted(Outlook, keys))

    def _review_plan(self, now: float, time_s: float, present: Container[str]) -> None:
        outlooks = [row for row in self._outlooks.rows.values() if row.bus in present]
        forecasts = [row for row in self._forecasts.rows.values() if row.bus in present]
        if (stamps := [row[:2] for row in (*outlooks, *forecasts)]) != self._seen or time_s >= self.ends_s:
            self._seen, self._changed_at, self._stale_since = stamps, now, min(self._stale_since, now)
            self.ends_s = math.inf
        period_s = self._timing.period_s
        if now < min(self._changed_at + _QUIET_PERIODS * period_s, self._stale_since + _MOST_PERIODS * period_s):
            return
        from gridconsensus.bus.planning.intervals import plan_from

        found = plan_from(
            {row.bus: row.outlook for row in outlooks},
            {row.bus: row.forecast for row in forecasts if row.forecast},
            time_s,
        )
        self._stale_since = self._changed_at = math.inf
        plan, self.ends_s = found or (None, math.inf)
        if self.ends_s != self._turns_s[1]:
            self._turns_s = self._turns_s[1], self.ends_s
        for name, store in self._stores.items():
            p_mw = plan.storage_mw[0].get(f"{self._bus}/{name}") if plan else None
            store.obey(
                Order(p_mw, plan.prices[0], plan.usual_price, self.ends_s) if plan and p_mw is not None else None
            )


def _is_alike(told: Unit, unit: Unit, band_mw: float) -> bool:
    is_near = abs(told.p_min_mw - unit.p_min_mw) + abs(told.p_max_mw - unit.p_max_mw) <= band_mw
    return is_near and (told.id, told.c1, told.sell_price) == (unit.id, unit.c1, unit.sell_price)
