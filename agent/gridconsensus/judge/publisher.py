"""What the judge tells observers, and when."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from gridconsensus.grid.shedding import without_shed_loads
from gridconsensus.judge.accounts import Accounts
from gridconsensus.judge.evidence import Totals
from gridconsensus.judge.phases import Phases
from gridconsensus.protocol import topics
from gridconsensus.protocol.guards import log
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.plant_messages import Alarm, Conditions, PlantState, PlantStatus
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import Message


class Gauges(NamedTuple):
    """What goes into a state beside the totals."""

    outputs_mw: dict[str, float]
    energy_mwh: Mapping[str, float]
    accounts: Accounts
    frequency_hz: float
    alarms: Mapping[str, Alarm]
    setpoints_mvar: Mapping[str, float]
    setpoints_pu: Mapping[str, float]
    is_swinging: bool = False


class Publisher:
    def __init__(self, timing: Timing, incarnation: int, phases: Phases, shown_s: Callable[[float], float]) -> None:
        """`shown_s` turns a time of the judge's into the scenario's."""
        self.outbox: list[Publish] = []
        self._timing, self._incarnation, self._phases, self._shown_s = timing, incarnation, phases, shown_s
        self._is_swinging = False
        """The frequency is."""
        self._published: Conditions | None = None
        self._state_at = self._heartbeat_at = -math.inf
        self._heartbeats = self._returned = 0
        """The numbers of the last heartbeat sent, and of the last that the broker has sent back."""
        self._said_it_is_behind = False

    def deadline(self, conditions: Conditions) -> float:
        heartbeat_at = self._heartbeat_at + self._timing.heartbeat_s
        if not self._is_eventful(conditions):
            return heartbeat_at
        return min(heartbeat_at, self._state_at + self._timing.probe_s)

    def state_due_at(self, conditions: Conditions) -> float:
        return self._state_at + (self._timing.probe_s if self._is_eventful(conditions) else self._timing.heartbeat_s)

    def clock_s(self, now: float) -> float:
        """It runs on from the wall clock at the start, so a restart does not set it back."""
        return round(self._incarnation / 1000 + now, 3)

    def repeat_retained(self) -> None:
        self._published, self._heartbeat_at, self._returned = None, -math.inf, self._heartbeats

    def hear_own(self, status: PlantStatus) -> None:
        if status.stamp[0] == self._incarnation:
            self._returned = status.stamp[1]

    def tell(self, topic: str, message: Message, retain: bool = False) -> None:
        self.outbox.append(Publish(topic, message, retain))

    def tell_state(self, now: float, time_s: float, conditions: Conditions, totals: Totals, gauges: Gauges) -> None:
        shown_s, energy_mwh, self._is_swinging = self._shown_s, dict(gauges.energy_mwh), gauges.is_swinging
        accrued = gauges.accounts.accrued if conditions.day else None
        if self._published is not conditions:
            self._published = conditions
            present = {"time_s": shown_s(time_s), "energy_mwh": energy_mwh, "accrued": accrued}
            present["progress"] = dict(gauges.accounts.progress)
            self.tell(topics.PLANT_CONDITIONS, conditions.model_copy(update=present), retain=True)
        self._state_at, shed_mw = now, gauges.accounts.shed_mw
        state = PlantState(
            time_s=round(shown_s(time_s), 6),
            demand_mw=totals.demand_mw,
            losses_mw=totals.losses_mw,
            generation_mw=totals.generation_mw - sum(shed_mw.values()),
            mismatch_mw=totals.mismatch_mw,
            cost=totals.cost,
            frequency_hz=gauges.frequency_hz,
            setpoints_mw=without_shed_loads(gauges.outputs_mw) if shed_mw else gauges.outputs_mw,
            setpoints_mvar=dict(gauges.setpoints_mvar) or None,
            setpoints_pu=dict(gauges.setpoints_pu) or None,
            shed_mw=shed_mw,
            phase=self._phases.number,
            label=self._phases.label,
            start_s=round(shown_s(self._phases.start_s), 6),
            energy_mwh=energy_mwh,
            curtailed_mw=gauges.accounts.curtailed_mw,
            accrued=accrued,
            balanced=totals.feasible and self._phases.is_balanced(time_s, totals),
            settled=self._phases.ended,
            warnings=totals.warnings,
            alarms=list(map(self._shown, gauges.alarms.values())),
        )
        self.tell(topics.PLANT_STATE, state, retain=True)

    def take(self, now: float) -> list[Publish]:
        """All that is to be sent, with a heartbeat if one is due."""
        if now >= self._heartbeat_at + self._timing.heartbeat_s:
            self._watch_backlog()
            self._heartbeat_at, self._heartbeats = now, self._heartbeats + 1
            status = PlantStatus(online=True, stamp=(self._incarnation, self._heartbeats), clock_s=self.clock_s(now))
            self.tell(topics.PLANT_STATUS, status, retain=True)
        outbox, self.outbox = self.outbox, []
        return outbox

    def _shown(self, alarm: Alarm) -> Alarm:
        until_s = alarm.until_s and self._shown_s(alarm.until_s)
        return alarm.model_copy(update={"since_s": self._shown_s(alarm.since_s), "until_s": until_s})

    def _watch_backlog(self) -> None:
        """In the log, since a message would only join the queue."""
        behind_s = (self._heartbeats - self._returned) * self._timing.heartbeat_s
        if behind_s >= 2 * self._timing.timeout_s and not self._said_it_is_behind:
            self._said_it_is_behind = True
            log.warning(
                "the broker has not passed on the plant's messages of the last %.0f s, so agents act on old readings; "
                "if its host is overloaded, use fewer processes (run --workers 2) or a longer heartbeat_s",
                behind_s,
            )
        self._said_it_is_behind &= behind_s > 0

    def _is_eventful(self, conditions: Conditions) -> bool:
        return not self._phases.ended or self._published is not conditions or self._is_swinging
