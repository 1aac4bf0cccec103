"""Listens to a site's meters and agents, and tells observers what a plant would. No dispatch depends on it."""

import math
from collections.abc import Mapping
from contextlib import suppress

from pydantic import ValidationError

from gridconsensus.errors import InputError
from gridconsensus.grid.equipment import Metering
from gridconsensus.grid.model import Grid
from gridconsensus.grid.progress import Progress
from gridconsensus.judge.alarms import Alarms, log_changes
from gridconsensus.judge.evidence import Totals
from gridconsensus.judge.liveness import Liveness
from gridconsensus.judge.meter_watch import MeterWatch
from gridconsensus.judge.phases import Phases
from gridconsensus.judge.publisher import Gauges, Publisher
from gridconsensus.judge.relay import Answer, Relay, with_overrides_of
from gridconsensus.protocol import overrides, topics
from gridconsensus.protocol.bus_messages import Measurement, Report, Setpoint, Status
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.guards import Gates, Rejections, log
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.plant_messages import Conditions, Day, EventResult, PhaseEnd, PlantStatus, Site
from gridconsensus.protocol.wall_clock import DAY_S, Clock
from gridconsensus.protocol.wire import Message, PeerError
from gridconsensus.scenario.model import Scenario
from gridconsensus.scenario.site import tie_of
from gridconsensus.site import troubles
from gridconsensus.site.calendar import SiteCalendar
from gridconsensus.site.metered import MeteredGrid

_DESCRIBE_S, _SAVE_S = 5.0, 60.0
"""Between two descriptions of a grid in which only readings have moved, and between two saves of the day's totals."""


class Monitor:
    """Its times count from the local midnight, and its totals are the day's."""

    def __init__(self, scenario: Scenario, started_ms: int, memory: Conditions | None = None) -> None:
        config, timing, grid = scenario.plant_config(), scenario.timing, scenario.grid
        self.rejections = Rejections("the monitor")
        self.subscriptions: dict[str, type[Message]] = {
            topics.PLANT_STATUS: PlantStatus,
            topics.PLANT_COMMAND: Event,
            topics.of_bus("+", "status"): Status,
            topics.of_bus("+", "setpoint"): Setpoint,
            topics.of_bus("+", "report"): Report,
            topics.of_bus("+", "measurement"): Measurement,
        }
        self._scenario, self._timing, self._tie = scenario, timing, tie_of(grid)
        self._units = {bus.id: {unit.id: unit for unit in grid.units if unit.bus == bus.id} for bus in grid.buses}
        self._point = MeteredGrid(grid, self._tie)
        self._phases = Phases(config.criteria.model_copy(update={"has_real_equipment": True, "meters": Metering()}))
        self._publisher = Publisher(timing, started_ms, self._phases, lambda now: self._calendar.time_s(now))
        self._liveness, self._alarms = Liveness(timing), Alarms(timing.timeout_s)
        self._meter_watch, self._relay = MeterWatch(grid, self._units, timing), Relay(self._units, started_ms)
        self._gates = Gates(timing.timeout_s, started_ms)
        self._commands: list[Event] = []
        self._due_at, self._described_at, self._saved_at = math.inf, -math.inf, 0.0
        self._described: object = None
        self._resting_mw = math.inf
        self.conditions = Conditions(
            scenario=config.fingerprint(),
            algorithm=scenario.algorithm,
            grid=grid,
            limits=scenario.limits,
            links=scenario.network.links,
            day=Day(last_row_s=0.0, end_s=DAY_S, loop=True),
        )
        self.memory = memory if memory and memory.scenario == self.conditions.scenario else self.conditions
        """The day's totals, and the overrides of agents that may be away."""
        self.conditions = self.conditions.model_copy(update={"overrides": self.memory.overrides})
        site = Site(time_zone=scenario.time_zone or "UTC", loads_mw={bus.id: bus.load_mw for bus in grid.buses})
        self._calendar = SiteCalendar(started_ms / 1000, site, self.memory)
        self._calendar.advance(0.0)
        self._liveness.watch_always(self._units)

    @property
    def deadline(self) -> float:
        return 0.0 if self._publisher.outbox or self._commands else min(self._due_at, self._relay.deadline)

    def will(self) -> Publish:
        return Publish(topics.PLANT_STATUS, PlantStatus(online=False), retain=True)

    def set_wall_clock(self, now: float, unix_s: float) -> None:
        self._calendar.set_wall(now, unix_s)

    def note_saved(self, error: str | None) -> None:
        if error:
            log.warning("the monitor cannot save its state: %s", error)

    def connect(self, now: float) -> None:
        if self._due_at == math.inf:  # every meter and agent speaks within a heartbeat or two
            self._due_at = now + self._timing.overdue_s
            self._liveness.expect(now, self._units)
            self._phases.begin(self._due_at, "start")
        self._liveness.forgive(now)
        self._meter_watch.forgive(now)
        self._publisher.repeat_retained()

    def receive(self, now: float, topic: str, message: Message) -> None:
        self._liveness.hear_anyone(now)
        if isinstance(message, Event):
            self._commands.append(message)
        elif isinstance(message, PlantStatus):
            self._publisher.hear_own(message)
        elif (bus := topics.bus_of(topic)) not in self._units:
            raise PeerError("unknown-bus", f"the scenario has no bus {bus}")
        elif isinstance(message, Status):
            self._relay.hear_status(bus, message)
            if not message.online:
                self._liveness.suspect(now, bus)
        elif isinstance(message, Report):
            self._hear_report(now, topic, bus, message)
        elif isinstance(message, Setpoint):
            self._gates.admit(now, topic, message.stamp)
            self._liveness.hear(now, bus)
            self._point.hear_setpoint(bus, message, self._units[bus])
            self._relay.hear_setpoint(self._calendar.wall.time_s(now), bus, message)
        elif isinstance(message, Measurement):
            self._gates.admit(now, topic, message.stamp)
            self._meter_watch.hear(now, bus, message)
            self._phases.claims.hear_meter(bus, message)
            self._point.hear(bus, message, self._units[bus])
            if message.speed and message.time_s is not None:  # a test rig's
                self._calendar.follow_rig(Clock(now, message.time_s, message.speed))

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        self.rejections.note(now, topic, error)
        if topic.endswith("/measurement"):
            self._meter_watch.refuse(topics.bus_of(topic), error)
        elif topic == topics.PLANT_COMMAND and len(self._publisher.outbox) < 10:
            self._publisher.tell(
                topics.PLANT_EVENT, EventResult(time_s=self._calendar.time_s(now), error=error.detail[:1000])
            )

    def tick(self, now: float) -> list[Publish]:
        commands, self._commands = self._commands, []
        for event in commands:
            self._command(now, event)
        self._answer(now, self._relay.give_up(now))
        if now >= self._due_at:
            self._judge(now)
            self._due_at = now + self._timing.heartbeat_s / 2
        return self._publisher.take(now)

    def _hear_report(self, now: float, topic: str, bus: str, report: Report) -> None:
        if not ((known := self._phases.reports.get(bus)) and known.stamp == report.stamp):  # else it is retained
            self._gates.admit(now, topic, report.stamp)
            self._phases.note_report(now, bus, report, counts=known is not None)
            self.conditions = with_overrides_of(self.conditions, bus, report)
            self._answer(now, self._relay.hear_report(bus, report))

    def _command(self, now: float, event: Event) -> None:
        try:
            event.check_expiry(self._publisher.clock_s(now))
            if event.do not in overrides.KINDS:
                raise InputError(f"a site has no plant to {event.do}; it takes {', '.join(overrides.KINDS)}")
            for command in self._relay.forward(now, self._calendar.wall.time_s(now), event, self.conditions):
                self._publisher.tell(command.topic, command.message)
        except InputError as refusal:
            self._answer(now, [(event, str(refusal))])

    def _answer(self, now: float, answers: list[Answer]) -> None:
        for event, refusal in answers:
            if refusal is None:
                self._begin(now, str(event))
                self._judge(now)  # so that it is listed by the time that it is called applied
            self._publisher.tell(topics.PLANT_EVENT, EventResult.of(event, self._calendar.time_s(now), refusal))

    def _judge(self, now: float) -> None:
        phases, point, accounts = self._phases, self._point, self._calendar.accounts
        self._liveness.review(now)
        self._calendar.advance(now)
        totals = self._follow_meters(now)
        phases.balance.note_noise(point.noise_mw)
        if abs(totals.demand_mw - self._resting_mw) > phases.balance.least_change_mw(totals):
            self._begin(now, "change of load")
        phases.note_totals(now, totals, point.outputs_mw)
        accounts.note(point, totals, point.metered_mw)
        phases.review_claims(now, totals, self.conditions.offline)
        before = self._alarms.open
        self._alarms.review(now, self._troubles(now, totals))
        log_changes(before, self._alarms.open)
        is_ending = not phases.ended and phases.has_come_to_rest(now, totals, self.conditions.offline)
        phase = phases.end(now, totals, point, self.conditions, at_rest=True) if is_ending else None
        gauges = Gauges(
            point.outputs_mw,
            point.energy_mwh,
            accounts,
            self._scenario.nominal_hz,
            self._alarms.open,
            *point.reactive_setpoints(),
        )
        self._publisher.tell_state(now, now, self.conditions, totals, gauges)
        if phase:
            self._resting_mw = totals.demand_mw
            phase = phase.model_copy(update={"start_s": round(self._calendar.time_s(phases.start_s), 6)})
            self._publisher.tell(topics.PLANT_PHASE, PhaseEnd(number=phases.number, phase=phase, last=False))
        is_news = self.memory.overrides != self.conditions.overrides or _marks(self.memory.progress) != _marks(
            accounts.progress
        )
        if now >= self._saved_at + _SAVE_S or is_news:
            present = {"accrued": accounts.accrued, "progress": dict(accounts.progress)}
            self._saved_at, self.memory = now, self.conditions.model_copy(update=present)

    def _follow_meters(self, now: float) -> Totals:
        """Observers solve the grid anew for each description, so readings alone renew that only now and then."""
        point, offline, before = self._point, tuple(sorted(self._liveness.dead)), self.conditions
        grid = before.model_copy(update={"grid": self._as_set()}).operated_grid()
        totals = point.solve(grid, before.limits, offline)
        if changed := set(offline) ^ set(before.offline):
            self._begin(now, f"agent {min(changed)} {'lost' if min(changed) in offline else 'back'}")
        described = grid, offline, self._calendar.site, [unit.in_service for unit in point.grid.units], point.off
        is_due = now >= self._described_at + _DESCRIBE_S
        if described != self._described or (is_due and point.as_described() != before.grid):
            self._described, self._described_at = described, now
            # The units of a dead agent go on as they are, and the tie goes on making up the rest.
            alone = (unit.id for unit in grid.units if unit.bus in offline and unit.id != self._tie)
            fixed_mw = {name: (point.outputs_mw.get(name, 0.0),) * 2 for name in alone}
            update = {"grid": point.as_described(), "off": point.off, "offline": offline, "deliverable_mw": fixed_mw}
            self.conditions = before.model_copy(update=update | {"site": self._calendar.site})
        return totals

    def _troubles(self, now: float, totals: Totals) -> dict[str, str]:
        of_meters = self._meter_watch.troubles(now)
        return {
            **self._point.troubles,
            **of_meters,
            **self._phases.claims.troubles(now),
            **troubles.of_agents(self._point, self._phases.reports, self.conditions),
            **troubles.of_clocks(self._relay.ahead_s),
            **({} if of_meters or now < self._timing.startup_s else troubles.of_the_balance(self._point, totals)),
        }

    def _begin(self, now: float, label: str) -> None:
        if self._phases.ended:
            self._phases.begin(now, label)

    def _as_set(self) -> Grid:
        """With the settings that the agents say are in force."""
        units = []
        for unit in self._scenario.grid.units:
            report = self._phases.reports.get(unit.bus)
            with suppress(ValidationError):
                unit = unit.under(report.settings.get(unit.id)) if report and report.settings else unit
            units.append(unit)
        return self._scenario.grid.model_copy(update={"units": tuple(units)})


def _marks(progress: Mapping[str, Progress]) -> object:
    """What would be billed again if a restart lost it."""
    return {name: (each.running, each.reached_mw) for name, each in progress.items()}
