"""Says when a phase ends, when the scenario is over, and when the clock may skip."""

import math
from dataclasses import dataclass

from gridconsensus.judge.evidence import Totals
from gridconsensus.judge.liveness import Liveness
from gridconsensus.judge.phases import Phases
from gridconsensus.plant.config import PlantConfig
from gridconsensus.plant.metering.field import Field
from gridconsensus.plant.physics import Physics
from gridconsensus.plant.timeline.agenda import Agenda
from gridconsensus.plant.timeline.calendar import Calendar
from gridconsensus.protocol.plant_messages import OUT_OF_TIME, Conditions, PhaseEnd


@dataclass
class Playback:
    config: PlantConfig
    physics: Physics
    phases: Phases
    agenda: Agenda
    calendar: Calendar
    field: Field
    liveness: Liveness
    _withheld: PhaseEnd | None = None
    """Under a plan, the last row is played to its end, since energy left and peaks are part of the result."""

    @property
    def next_s(self) -> float:
        """When something next happens on the scenario's clock."""
        return min(self.agenda.due_s, self.calendar.due_s)

    def idle_at(self, now: float) -> float:
        """When it is next worth asking for `idle_s`."""
        at = self.calendar.origin + self.phases.answered_by_s
        return at if self.phases.ended and at > now else math.inf

    def idle_s(self, now: float, alarm_due_s: float) -> float:
        """For how long, on the scenario's clock, the grid would only rest; 0 if that is for ever."""
        calendar = self.calendar
        if not self.phases.ended or self.physics.stale or self.field.has_news or self.agenda.waits_for_rest:
            return 0.0
        if not self.phases.is_quiet(now - calendar.origin, self.liveness.dead):
            return 0.0
        until_s = min(self.next_s, min(self.config.timeout_s or math.inf, alarm_due_s) * calendar.speed)
        return max(until_s - calendar.time_s(now), 0.0) if until_s < math.inf else 0.0

    def judge(self, now: float, totals: Totals, conditions: Conditions) -> list[PhaseEnd]:
        """Return the ends to announce."""
        phases, agenda, time_s, ends = self.phases, self.agenda, now - self.calendar.origin, []
        if self._withheld and self._withheld.number != phases.number:
            ends.append(self._withheld.model_copy(update={"last": False}))
            self._withheld = None
        if self.physics.stale:
            return ends
        is_out_of_time = self.config.timeout_s is not None and phases.is_overdue(time_s)
        is_day_over = self._is_planned and self.calendar.time_s(now) >= self.calendar.end_s
        if gives_up := is_out_of_time and self.config.supervised and not agenda.is_finished:
            agenda.abandon()
            if phases.ended:
                phases.begin(time_s, OUT_OF_TIME)
                phases.note_totals(time_s, totals, self.physics.outputs_mw)
                self._withheld = self.end(time_s, totals, conditions, at_rest=True, last=True)
        if not phases.ended:
            at_rest = not gives_up and phases.has_come_to_rest(time_s, totals, self.liveness.dead)
            is_cut_short = phases.is_overdue(time_s) or (is_day_over and agenda.is_finished and self._began_in_the_day)
            is_cut_short |= phases.is_hopeless
            if at_rest or (self.config.supervised and is_cut_short):
                self._withheld = self.end(time_s, totals, conditions, at_rest, agenda.is_finished)
        is_early = self._is_planned and not (is_day_over or is_out_of_time)
        if (end := self._withheld) and not (end.last and is_early):
            self._withheld = None
            ends.append(end)
        return ends

    @property
    def _is_planned(self) -> bool:
        """And a day with an end."""
        return self.calendar.end_s < math.inf and bool(self.calendar.planned)

    @property
    def _began_in_the_day(self) -> bool:
        return self.phases.start_s * self.calendar.speed < self.calendar.end_s

    def end(self, time_s: float, totals: Totals, conditions: Conditions, at_rest: bool, last: bool) -> PhaseEnd:
        phase = self.phases.end(time_s, totals, self.physics, conditions, at_rest)
        return PhaseEnd(number=self.phases.number, phase=phase, last=last)
