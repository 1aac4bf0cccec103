"""What the dashboard knows of a grid: the latest message on each topic, and what has happened."""

import time
from collections import deque
from collections.abc import Callable
from typing import Literal, NamedTuple

from gridconsensus.grid.limits import Bound
from gridconsensus.grid.outcome import Dispatch, listed
from gridconsensus.observe.dashboard.history import History
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Report, Status
from gridconsensus.protocol.plant_messages import Conditions, EventResult, Phase, PhaseEnd, PlantState, PlantStatus
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.watching import FOR_OBSERVERS

Liveness = Literal["online", "offline", "waiting"]
_MOST_MARKS = 100
_DAY_S = 86400


class Mark(NamedTuple):
    at: float
    label: str
    hour: float | None = None


def _timeless(conditions: Conditions) -> Conditions:
    return conditions.model_copy(update={"time_s": 0.0, "energy_mwh": {}, "accrued": None})


class GridView:
    """A watcher with a clock of its own: a grid at rest does not tell its time, and a restart sets it back."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.subscriptions: dict[str, type[Message]] = {**FOR_OBSERVERS, topics.of_bus("+", "status"): Status}
        self.conditions: Conditions | None = None
        self.state: PlantState | None = None
        self.optimum: Dispatch | None = None
        """None until it has been solved for the present conditions."""
        self.flows_mva: dict[str, float] = {}
        """By line id, a moment behind `state`."""
        self.plant_online = False
        self.reports: dict[str, Report] = {}
        self.history = History()
        self.marks: deque[Mark] = deque(maxlen=_MOST_MARKS)
        self.revision = 0
        """Rises with everything but heartbeats."""
        self._clock, self._born = clock, clock()
        self._offline: frozenset[str] = frozenset()
        self._said_offline: set[str] = set()
        self._lost: set[str] = set()
        self._changed_at: float | None = None
        self._urgent = False
        self._phase_end: PhaseEnd | None = None
        self._state_at = 0.0

    @property
    def now(self) -> float:
        return self._clock() - self._born

    @property
    def day_s(self) -> float | None:
        """How much of a profile the page shows at once; None without one."""
        return min(self.conditions.day.end_s, _DAY_S) if self.conditions and self.conditions.day else None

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
        elif isinstance(message, Status):
            (self._said_offline.discard if message.online else self._said_offline.add)(topics.bus_of(topic))
        elif isinstance(message, PlantState):
            self.state, self._state_at = message, self.now
        elif isinstance(message, Conditions):
            self._take_conditions(message)
        elif isinstance(message, PhaseEnd):
            self._phase_end = message
        elif isinstance(message, EventResult) and message.event and not (message.error or message.of_profile):
            self.marks.append(Mark(self.now, str(message.event), message.time_s / 3600))
        self._note_change()
        if self._urgent and isinstance(message, PlantState):  # the peak that follows an event may last one round
            self._urgent = False
            self._take_sample(self.now)

    def take_optimum(self, conditions: Conditions, best: Dispatch) -> None:
        if conditions is self.conditions:
            self.sample()
            self.optimum = best
            self._note_change()

    def take_flows(self, flows_mva: dict[str, float]) -> None:
        self.flows_mva = flows_mva
        self.revision += 1

    def sample(self) -> None:
        """Put the latest change into the history, unless the last sample is too recent."""
        if self._changed_at is not None and self.now >= self.history.last_at + self.history.interval_s:
            self._take_sample(self._changed_at)

    def liveness(self, bus: str) -> Liveness:
        if bus in self._offline or bus in self._said_offline:
            return "offline"
        return "online" if bus in self.reports else "waiting"

    def live_reports(self) -> dict[str, Report]:
        """A dead agent's report stays retained, so it is left out here."""
        buses = self.conditions.grid.buses if self.conditions else ()
        return {bus.id: self.reports[bus.id] for bus in buses if self.liveness(bus.id) == "online"}

    def nodal_prices(self) -> dict[str, float]:
        """An agent that reports none is taken at its λ."""
        said = ((bus, r.price if r.nodal_price is None else r.nodal_price) for bus, r in self.live_reports().items())
        return {bus: price for bus, price in said if price is not None}

    def binding_limits(self) -> dict[tuple[Bound, str], float]:
        """The shadow price of each, from the live agent that guards it."""
        said = (limit for report in self.live_reports().values() for limit in report.limits or ())
        return {(limit.kind, limit.id): limit.price for limit in said if limit.price}

    def links(self) -> set[tuple[str, str]]:
        """Pairs of live agents that each say they hear the other."""
        live = self.live_reports()
        said = {(bus, other) for bus, report in live.items() for other in report.links}
        return {(bus, other) for bus, other in said if bus < other and (other, bus) in said}

    @property
    def outcome(self) -> Phase | None:
        """Of the present phase, once it has ended. It is not retained, so one that ended unseen has none."""
        end, state = self._phase_end, self.state
        return end.phase if end and state and state.settled and end.number == state.phase else None

    @property
    def optimum_cost(self) -> float | None:
        return self.optimum.cost if self.optimum and self.optimum.status == "converged" else None

    @property
    def storage_mw(self) -> dict[str, float]:
        """What each running storage unit gives."""
        state = self.state
        return {unit: p_mw for unit, p_mw in state.setpoints_mw.items() if unit in state.energy_mwh} if state else {}

    def _note_change(self) -> None:
        self.revision += 1
        self._changed_at = self.now

    def _take_sample(self, at: float) -> None:
        if self.state and self.conditions:
            prices = {bus: report.price for bus, report in self.live_reports().items() if report.price is not None}
            if self.conditions.limits:  # λ is one for all, and would hide what the limits do
                prices = self.nodal_prices()
            self.history.add(at, self.state, prices, self.optimum_cost, self.hour_at(at))
            self._changed_at = None

    def _take_conditions(self, conditions: Conditions) -> None:
        before, offline = self.conditions, frozenset(conditions.offline)
        if before and conditions.time_s > before.time_s and _timeless(before) == _timeless(conditions):
            return  # only the stored energy has moved, so the optimum still holds
        is_replayed = before and conditions.day and conditions.time_s < before.time_s
        if is_replayed or (before and before.scenario != conditions.scenario):
            self.history, self.state, self._phase_end = History(), None, None
            self.marks.clear()
            self._lost.clear()
        elif before:
            self._mark_the_unasked(before, conditions)
        self.conditions, self.optimum, self._offline = conditions, None, offline
        self._urgent = not conditions.day
        if conditions.day and self.day_s:
            self.history.least_span_s = self.day_s / conditions.day.speed
        self.history.follow(conditions.grid)

    def _mark_the_unasked(self, before: Conditions, after: Conditions) -> None:
        """Changes that no event has announced. A new bus counts as offline until its first setpoint."""
        added = {bus.id for bus in after.grid.buses} - {bus.id for bus in before.grid.buses}
        lost = set(after.offline) - {*before.offline, *after.stopped, *added}
        back = self._lost - set(after.offline)
        self._lost = (self._lost | lost) - back
        for buses, label in ((added, "bus {} added"), (lost, "agent {} lost"), (back, "agent {} back")):
            if buses:
                self.marks.append(Mark(self.now, label.format(listed(sorted(buses), 3)), after.time_s / 3600))
