"""The slow layer above the dispatch. Every bus gossips its forecast and its outlook, and one bus plans for all.

That bus is the first, by id, of those that are present and have a unit to plan for, so another takes over when it dies
or is cut off. Its schedule goes out in its own outlook. A bus raises its outlook's revision on any large change, so a
wrong forecast, a trip, a death or a split all lead to a new plan.
"""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

from gridconsensus.algorithms.base import Algorithm
from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.links.rounds import Links
from gridconsensus.bus.planning.lead import Lead
from gridconsensus.bus.planning.orders import CHANGE, Answer, Question, is_alike
from gridconsensus.bus.planning.own_units import OwnUnits, PlanMemory
from gridconsensus.bus.sensing.estimator import Estimate
from gridconsensus.bus.sensing.snapshot import Snapshot
from gridconsensus.bus.units.equipment import Equipment
from gridconsensus.grid.units import Unit
from gridconsensus.grid.wiring import Wiring
from gridconsensus.protocol.bus_messages import ForecastRow, OutlookRow
from gridconsensus.protocol.forecasts import Outlook, Schedule
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.wire import sendable, trusted


class Plan(NamedTuple):
    units: tuple[Unit, ...]
    """Those that are available, each as it offers itself, and the load that may be shed."""
    is_pending: bool = False
    """A new plan is about to come, or a unit to be switched."""


class Planner:
    def __init__(
        self,
        config: AgentConfig,
        identity: Identity,
        method: Algorithm[Any],
        memory: PlanMemory,
        executor: Executor | None,
    ) -> None:
        self.own = OwnUnits(config, memory, method.takes_any_unit())
        self.due_s = math.inf
        """On the grid's clock: when its units' orders run out, or a plan is due."""
        self._forecasts = Ledger(identity, ("forecasts",), ForecastRow)
        self._outlooks = Ledger(identity, ("outlooks",), OutlookRow)
        self.tables: dict[str, Ledger[Any]] = (
            {} if method.private else {"forecasts": self._forecasts, "outlooks": self._outlooks}
        )
        self._config, self._executor, self._has_graph = config, executor, method.needs_graph
        self._usual_units = sum(unit.in_service for unit in config.units)
        self._lead: Lead | None = None
        """While this is the bus that plans."""
        self._schedule: Schedule | None = None
        """The last that it has had, which holds while a new bus takes over."""
        self._is_wanted = self._has_given_up = False
        self._waits_since = math.inf

    @property
    def answer(self) -> Answer | None:
        """Its own latest plan, while this is the bus that plans."""
        return self._lead.answer if self._lead else None

    def faults(self, snapshot: Snapshot) -> list[str]:
        if not self.own.are_planned:
            return []
        faults = self.own.faults(snapshot, has_prices=bool(self.tables))
        if snapshot.forecast and not self.tables:
            faults.append("its storage follows the simple rule, since this method carries no forecasts")
        if self._has_given_up:
            faults.append("it gets no plan: the solver has failed, or an agent on the way does not pass plans on")
        return faults

    def read(self, now: float, snapshot: Snapshot) -> bool:
        """After the bus's own measurement; return whether its rows may be out of date."""
        time_s, forecast, outlook = snapshot.clock.time_s(now), self._forecasts.own, self._outlooks.own
        self.own.read(time_s, snapshot)
        is_new = snapshot.forecast != (forecast and forecast.forecast)
        return bool(self.tables) and (is_new or bool(outlook and self.own.have_strayed(outlook.outlook, time_s)))

    def is_in_use(self, snapshot: Snapshot) -> bool:
        return bool(self.tables and (snapshot.forecast or self._outlooks.rows or self.own.insist(snapshot)))

    def plan(self, now: float, snapshot: Snapshot, estimate: Estimate, links: Links, equipment: Equipment) -> Plan:
        time_s = snapshot.clock.time_s(now)
        if not self.is_in_use(snapshot):
            return Plan(self.own.offers(time_s, snapshot, estimate.load_mw))
        if snapshot.forecast != ((own := self._forecasts.own) and own.forecast):
            self._forecasts.write(snapshot.forecast)
        self._update_outlook(time_s, snapshot, estimate, links, equipment)
        if self.own.are_planned:
            if links.whole and (present := self._present(links)):
                self._follow_lead(now, time_s, present)
            self.own.obey(time_s, self._schedule, snapshot)
            self._update_outlook(time_s, snapshot, estimate, links, equipment)
            self._watch_orders(now, time_s, snapshot)
        is_awaited = self._waits_since < math.inf and not self._has_given_up
        is_pending = is_awaited or self.own.is_waiting or bool(self._lead and self._lead.is_busy)
        return Plan(self.own.offers(time_s, snapshot, estimate.load_mw), is_pending)

    def _update_outlook(
        self, time_s: float, snapshot: Snapshot, estimate: Estimate, links: Links, equipment: Equipment
    ) -> None:
        """A new schedule, orders or links go out under the old revision, or each plan would call for another."""
        told = self._outlooks.own.outlook if self._outlooks.own else None
        units = self.own.described(snapshot, equipment.deliverable_mw)
        is_cut_off = any(bus not in links.linked for bus in self._config.neighbours)
        keys: dict[str, Any] = {
            "links": None if self._has_graph else links.live,
            "schedule": self.answer and self.answer.schedule,
            "can_plan": self.own.are_planned,
            "insists": self.own.insist(snapshot),
            "has_outage": len(snapshot.units) < self._usual_units or is_cut_off,
        }
        wiring = _in_force(self._config.wiring, snapshot)
        if (
            told is None
            or _lines_of(told.wiring) != _lines_of(wiring)
            or self._is_outdated(told, time_s, units, estimate)
        ):
            keys.update(load_mw=estimate.load_mw, demand_mw=sendable(estimate.demand_mw), units=units)
            keys.update(shed=self._config.shed, wiring=wiring, revision=(told.revision or 0) + 1 if told else 0)
        elif all(getattr(told, key) == value for key, value in keys.items()) and not self.own.have_new_orders(told):
            return
        self._outlooks.write(trusted(Outlook, dict(told or {}) | keys | self.own.expected(time_s) | {"time_s": time_s}))

    def _is_outdated(self, told: Outlook, time_s: float, units: tuple[Unit, ...], estimate: Estimate) -> bool:
        band_mw = CHANGE * sum(abs(row.outlook.demand_mw) for row in self._outlooks.rows.values())
        if abs(told.demand_mw - estimate.demand_mw) > band_mw or len(told.units) != len(units):
            return True
        are_alike = all(is_alike(*pair, band_mw) for pair in zip(told.units, units, strict=True))
        return not are_alike or self.own.have_strayed(told, time_s)

    def _present(self, links: Links) -> Mapping[str, int] | None:
        """Each bus that this one reaches, with its distance in hops; None while their outlooks disagree on that."""
        if self._has_graph:
            return links.graph.present
        rows, present = self._outlooks.rows, {self._config.bus: 0}
        for bus in (queue := [self._config.bus]):
            for other in rows[bus].outlook.links or ():
                if other not in rows or bus not in (rows[other].outlook.links or ()):
                    return None
                if other not in present:
                    present[other] = present[bus] + 1
                    queue.append(other)
        return present

    def _follow_lead(self, now: float, time_s: float, present: Mapping[str, int]) -> None:
        rows = [row for row in self._outlooks.rows.values() if row.bus in present]
        expected = [row for row in self._forecasts.rows.values() if row.bus in present]
        outlooks = {row.bus: row.outlook for row in rows}
        forecasts = {row.bus: row.forecast for row in expected if row.forecast and row.forecast.times_s[-1] > time_s}
        first = min(bus for bus, outlook in outlooks.items() if outlook.can_plan)
        self._is_wanted = bool(forecasts) or any(outlook.insists for outlook in outlooks.values())
        if not self._is_wanted:
            self._lead = self._schedule = None
        elif first != self._config.bus:
            self._lead, self._schedule = None, outlooks[first].schedule or self._schedule
        else:
            self._lead = self._lead or Lead(self._config.timing, self._executor)
            revisions = [row[:2] for row in expected], [_revision_of(row) for row in rows]
            self._lead.review(now, revisions, max(present.values()), Question(outlooks, forecasts, time_s))
            self._schedule = self.answer.schedule if self.answer else self._schedule

    def _watch_orders(self, now: float, time_s: float, snapshot: Snapshot) -> None:
        ends_s = (end_s for end_s in self._schedule.times_s[1:] if end_s > time_s) if self._schedule else ()
        self.due_s = min([*ends_s, self._lead.due_s if self._lead else math.inf])
        is_waiting = (self._is_wanted or self.own.insist(snapshot)) and self.own.lack_orders(snapshot)
        self._waits_since = min(self._waits_since, now) if is_waiting else math.inf
        self._has_given_up = now > self._waits_since + self._config.timing.startup_s


def _in_force(wiring: Wiring | None, snapshot: Snapshot) -> Wiring | None:
    """As the meters have it now, where they say."""
    if not (wiring and wiring.limits):
        return None
    lines = []
    for line in wiring.lines:
        meters = (
            each for each in snapshot.network.lines or () if each.to in line.between and each.id in (None, line.id)
        )
        if meter := next(meters, None):
            lines.append(
                line.model_copy(update={"in_service": True, "rating_mva": meter.rating_mva or line.rating_mva})
            )
        elif snapshot.network.lines is None and line.in_service:
            lines.append(line)
    load_mvar = wiring.bus.load_mvar if snapshot.meter.load_mvar is None else snapshot.meter.load_mvar
    return wiring.model_copy(
        update={"bus": wiring.bus.model_copy(update={"load_mvar": load_mvar}), "lines": tuple(lines)}
    )


def _lines_of(wiring: Wiring | None) -> object:
    return wiring and wiring.lines


def _revision_of(row: OutlookRow) -> object:
    return row.bus, row.stamp[0], row.stamp[1] if row.outlook.revision is None else row.outlook.revision
