"""What the dashboard knows of a grid: the latest message on each topic, and what has happened."""

import time
from collections.abc import Callable
from typing import Literal

from gridconsensus.grid.limits import Bound
from gridconsensus.grid.outcome import Dispatch
from gridconsensus.observe.dashboard.flows import NO_FLOWS, Flows
from gridconsensus.observe.dashboard.history import History
from gridconsensus.observe.dashboard.marks import Marks
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Report
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.forecasts import WholePlan
from gridconsensus.protocol.machine import Subscriptions
from gridconsensus.protocol.plant_messages import (
    CUT_SHORT,
    Conditions,
    EventResult,
    Phase,
    PhaseEnd,
    PlantState,
    PlantStatus,
)
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.watching import FOR_OBSERVERS

Liveness = Literal["online", "offline", "waiting"]


def _timeless(conditions: Conditions) -> Conditions:
    return conditions.model_copy(update={"time_s": 0.0, "energy_mwh": {}, "accrued": None, "progress": {}})


class GridView:
    """A watcher with a clock of its own, since a grid at rest does not tell its time and a restart sets it back.

    The clock is put forward to the plant's whenever that is ahead, so the charts' times are those of the result.
    An agent's last will is not heeded: a broker that shuts down sends everyone's, so only the plant can tell who died.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.subscriptions: Subscriptions = {**FOR_OBSERVERS, topics.of_bus("+", "plan"): WholePlan}
        self.conditions: Conditions | None = None
        self.state: PlantState | None = None
        self.optimum: Dispatch | None = None
        """None until it has been solved for the present conditions."""
        self.flows = NO_FLOWS
        """A moment behind `state`."""
        self.plant_online = False
        self.reports: dict[str, Report] = {}
        self.plans: dict[str, WholePlan] = {}
        self.history = History()
        self.marks = Marks()
        self.revision = 0
        """Rises with everything but heartbeats."""
        self._clock, self._born = clock, clock()
        self._offline: frozenset[str] = frozenset()
        self._changed_at: float | None = None
        self._urgent = False
        self._phase_end: PhaseEnd | None = None
        self._state_at = 0.0

    @property
    def now(self) -> float:
        return self._clock() - self._born

    def hour_at(self, at: float) -> float | None:
        """The scenario's time at one of ours, under a profile."""
        if not (self.conditions and self.conditions.day and self.state):
            return None
        return (self.state.time_s + max(at - self._state_at, 0.0) * self.conditions.day.speed) / 3600

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, PlantStatus):
            self.plant_online = message.online
            return
        self.sample()
        if isinstance(message, Report):
            self.reports[topics.bus_of(topic)] = message
        elif isinstance(message, WholePlan):
            self.plans[topics.bus_of(topic)] = message
        elif isinstance(message, PlantState):
            self._follow_clock(message.time_s)
            self.state, self._state_at = message, self.now
        elif isinstance(message, Conditions):
            self._take_conditions(message)
        elif isinstance(message, PhaseEnd):
            self._phase_end = message
        elif isinstance(message, EventResult):
            self._follow_clock(message.time_s)
            self.marks.note_event(self.now, message)
        self._note_change()
        if self._urgent and isinstance(message, PlantState):  # the peak that follows an event may last one round
            self._urgent = False
            self._take_sample(self.now)

    def take_optimum(self, conditions: Conditions, best: Dispatch) -> None:
        if conditions is self.conditions:
            self.sample()
            self.optimum = best
            self._note_change()

    def take_flows(self, flows: Flows) -> None:
        self.flows = flows
        self.revision += 1

    def sample(self) -> None:
        """Put the latest change into the history, unless the last sample is too recent."""
        if self._changed_at is not None and self.now >= self.history.last_at + self.history.interval_s:
            self._take_sample(self._changed_at)

    def liveness(self, bus: str) -> Liveness:
        if bus in self._offline:
            return "offline"
        return "online" if bus in self.reports else "waiting"

    def live_reports(self) -> dict[str, Report]:
        """A dead agent's report stays retained, so it is left out here."""
        buses = self.conditions.grid.buses if self.conditions else ()
        return {bus.id: self.reports[bus.id] for bus in buses if self.liveness(bus.id) == "online"}

    def live_plans(self) -> dict[str, WholePlan]:
        """A plan stays retained too, also into its agent's next life."""
        reports = self.live_reports()
        return {bus: p for bus, p in self.plans.items() if bus in reports and reports[bus].stamp[0] == p.stamp[0]}

    def nodal_prices(self) -> dict[str, float]:
        """An agent that reports none is taken at its λ."""
        said = ((bus, r.price if r.nodal_price is None else r.nodal_price) for bus, r in self.live_reports().items())
        return {bus: price for bus, price in said if price is not None}

    def binding_limits(self) -> dict[tuple[Bound, str], float]:
        """The shadow price of each, from the live agent that guards it."""
        said = (limit for report in self.live_reports().values() for limit in report.limits or ())
        return {(limit.kind, limit.id): limit.price for limit in said if limit.price}

    def overrides(self) -> list[Event]:
        """Both ends of a line keep its rating, each with an end by its own clock."""
        kept = (event for events in self.conditions.overrides.values() for event in events) if self.conditions else ()
        return list({(str(event), round((event.until_s or 0) / 60)): event for event in kept}.values())

    def links(self) -> set[tuple[str, str]]:
        """Pairs of live agents that each say they hear the other."""
        live = self.live_reports()
        said = {(bus, other) for bus, report in live.items() for other in report.links}
        return {(bus, other) for bus, other in said if bus < other and (other, bus) in said}

    @property
    def outcome(self) -> Phase | None:
        """Of the present phase, while it still holds. It is not retained, so one that ended unseen has none."""
        end, state = self._phase_end, self.state
        if not (end and state and state.settled and end.number == state.phase):
            return None
        if end.phase.status == "not-converged" and CUT_SHORT not in "".join(end.phase.warnings):
            return end.phase  # a partition, for one, shows in no balance
        return end.phase if state.balanced == (end.phase.status == "converged") else None

    @property
    def optimum_cost(self) -> float | None:
        return self.optimum.cost if self.optimum and self.optimum.status == "converged" else None

    @property
    def planned_mw(self) -> dict[str, float]:
        """What each running unit gives that a plan decides."""
        state, units = self.state, self.conditions.grid.units if self.conditions else ()
        return {u.id: state.setpoints_mw[u.id] for u in units if state and u.is_planned and u.id in state.setpoints_mw}

    def _follow_clock(self, time_s: float) -> None:
        if conditions := self.conditions:
            ahead_s = time_s / (conditions.day.speed if conditions.day else 1.0) - self.now
            if ahead_s > 0 or not (self.history.samples or self.marks.latest):
                self._born -= ahead_s
                self._state_at += ahead_s
                self._changed_at = None if self._changed_at is None else self.now

    def _note_change(self) -> None:
        self.revision += 1
        self._changed_at = self.now

    def _take_sample(self, at: float) -> None:
        if self.state and self.conditions:
            prices = {bus: report.price for bus, report in self.live_reports().items() if report.price is not None}
            if self.conditions.limits:  # λ is one for all, and would hide what the limits do
                prices = self.nodal_prices()
            hour, day = self.hour_at(at), self.conditions.day
            is_over = hour is not None and day is not None and not day.loop and 3600 * hour > day.end_s
            self.history.add(at, self.state, prices, self.optimum_cost, None if is_over else hour)
            self._changed_at = None

    def _take_conditions(self, conditions: Conditions) -> None:
        before, offline = self.conditions, frozenset(conditions.offline)
        if before and conditions.time_s > before.time_s and _timeless(before) == _timeless(conditions):
            return  # only the stored energy has moved, so the optimum still holds
        is_replayed = before and conditions.day and conditions.time_s < before.time_s
        if before and before.site and conditions.site:
            is_replayed = before.site.date != conditions.site.date
        if is_replayed or (before and before.scenario != conditions.scenario):
            self.history, self.marks, self.state, self._phase_end = History(), Marks(), None, None
            before = None
        self.conditions, self.optimum, self._offline = conditions, None, offline
        self._follow_clock(self.state.time_s if self.state and not before else conditions.time_s)
        if before:
            self.marks.note_conditions(self.now, before, conditions)
        self._urgent = not conditions.day
        self.history.follow(conditions.grid)
