"""The plant's machine. It routes messages to its parts, and keeps the conditions in force."""

import math
from collections.abc import Mapping
from typing import cast

from gridconsensus.errors import InputError
from gridconsensus.grid.outcome import listed
from gridconsensus.judge.alarms import Alarms, log_changes
from gridconsensus.judge.effort import Probe
from gridconsensus.judge.external import ExternalMeters
from gridconsensus.judge.liveness import Liveness
from gridconsensus.judge.meter_watch import MeterWatch
from gridconsensus.judge.phases import Phases
from gridconsensus.judge.publisher import Gauges, Publisher
from gridconsensus.judge.relay import Answer, Relay, with_overrides_of
from gridconsensus.plant.config import PlantConfig
from gridconsensus.plant.frequency import Frequency
from gridconsensus.plant.metering.field import Field
from gridconsensus.plant.physics import Physics
from gridconsensus.plant.playback import Playback
from gridconsensus.plant.timeline.agenda import Agenda
from gridconsensus.plant.timeline.calendar import Calendar
from gridconsensus.protocol import changes, topics
from gridconsensus.protocol.bus_messages import Addition, Measurement, Report, Setpoint, Status
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.guards import Gates, Rejections
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.plant_messages import Conditions, EventResult, PhaseEnd, PlantStatus
from gridconsensus.protocol.wire import Message, PeerError

_PAST_S = 1e-7
"""So that rounding cannot leave a skip just short."""


class Plant:
    def __init__(self, config: PlantConfig, started_ms: int, probe: Probe | None = None) -> None:
        self.rejections = Rejections("the plant")
        self.conditions = Conditions(
            scenario=config.fingerprint(),
            algorithm=config.algorithm,
            grid=config.grid,
            behaviours=config.behaviours,
            limits=config.limits,
            day=config.day,
            links=config.network.links,
            off=tuple(sorted(unit.id for unit in config.grid.units if unit.commit and not unit.commit.running)),
        )
        self.physics = Physics(self.conditions)
        self.totals = self.physics.solve()
        self.subscriptions: dict[str, type[Message]] = {
            topics.PLANT_CONDITIONS: Conditions,
            topics.PLANT_STATUS: PlantStatus,
            topics.PLANT_COMMAND: Event,
            topics.of_bus("+", "status"): Status,
            topics.of_bus("+", "setpoint"): Setpoint,
            topics.of_bus("+", "report"): Report,
            **{topics.of_bus(bus, "measurement"): Measurement for bus in config.external.equipment},
        }
        if config.supervised:
            del self.subscriptions[topics.PLANT_CONDITIONS]
        self._config, self._timing, self._started_ms = config, config.timing, started_ms
        self._calendar = Calendar(config, self.physics, self.conditions)
        self._field = Field(config, started_ms, self.physics, self.conditions, self._calendar)
        self._liveness = Liveness(config.timing)
        self._phases = Phases(config.criteria, probe)
        self._frequency = Frequency(config.nominal_hz)
        self._agenda = Agenda(config.events, config.profile.end_s if config.profile and config.loops else None)
        self._publisher = Publisher(config.timing, started_ms, self._phases, lambda time_s: time_s * config.speed)
        self._playback = Playback(
            config, self.physics, self._phases, self._agenda, self._calendar, self._field, self._liveness
        )
        self._external = ExternalMeters(config.external.equipment)
        self._meter_watch = MeterWatch(config.grid, config.external.equipment, config.timing)
        self._alarms = Alarms(config.timing.timeout_s)
        self._gates = Gates(config.timing.timeout_s, started_ms)
        self._relay = Relay(config.external.equipment, started_ms)
        self._additions: dict[str, Addition] = {}
        self._not_yet_online = {bus.id for bus in config.grid.buses} - set(config.external.agents)
        self._resumed = self._running = False
        self._start_at = math.inf
        self.skips_rest = False
        """Its clock jumps over a resting grid to the next thing that happens. Only virtual time can allow that."""
        self._solved_at, self._skip_at, self._look_at = -math.inf, math.inf, math.inf
        self._take_up(self.conditions)

    @property
    def reports(self) -> Mapping[str, Report]:
        return self._phases.reports

    @property
    def _origin(self) -> float:
        """Phases are timed from here at the pace of the plant's own clock, whatever the scenario's speed."""
        return self._calendar.origin

    @property
    def deadline(self) -> float:
        if not self._running:
            return self._start_at
        if self._publisher.outbox:
            return 0.0
        dead, offline = self._liveness.dead, self.conditions.offline
        if self.physics.stale or ((dead or offline) and dead != set(offline)):
            return self._solved_at + self._timing.period_s
        event_at = max(min(self._calendar.when(self._playback.next_s), self._skip_at), 0.0)
        move_at = max(min(self.physics.next_move_at, self._look_at), self._solved_at + self._timing.period_s)
        return min(
            event_at, move_at, self._field.deadline, self._liveness.deadline, self._publisher.deadline(self.conditions)
        )

    def will(self) -> Publish:
        return Publish(topics.PLANT_STATUS, PlantStatus(online=False), retain=True)

    def connect(self, now: float) -> None:
        if self._start_at == math.inf:
            self._start_at = now + (self._timing.startup_s if self._config.supervised else self._timing.grace_s)
        self._liveness.await_returns(now)
        self._meter_watch.forgive(now)
        self._field.refresh()
        self._publisher.repeat_retained()

    def receive(self, now: float, topic: str, message: Message) -> None:
        self._liveness.hear_anyone(now)
        if isinstance(message, Event):
            if message.do == "start-attack" and message.bus not in self._config.attackers:
                raise PeerError("malformed", f"bus {message.bus} is no attacker in the scenario, so it would not obey")
            self._agenda.command(message)
        elif isinstance(message, Conditions):
            if not (self._running or self._resumed) and message.scenario == self.conditions.scenario:
                self._resume(now, message)
        elif isinstance(message, PlantStatus):
            self._publisher.hear_own(message)
        elif isinstance(message, Status):
            self._take_status(now, topics.bus_of(topic), message)
        elif isinstance(message, Setpoint | Report | Measurement):
            self._take_from_bus(now, topic, message)

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        self.rejections.note(now, topic, error)
        if topic.endswith("/measurement"):
            self._meter_watch.refuse(topics.bus_of(topic), error)
        answerable = topic == topics.PLANT_COMMAND and error.cause != "replayed" and self._running
        if answerable and len(self._publisher.outbox) < 10:
            self._publisher.tell(
                topics.PLANT_EVENT, EventResult(time_s=self._calendar.time_s(now), error=error.detail[:1000])
            )

    def tick(self, now: float) -> list[Publish]:
        if not self._running:
            if now < self._start_at:
                return []
            self._start(now)
        if self.skips_rest and (seconds := self._playback.idle_s(now, self._alarms.due_s)):
            self._calendar.skip(seconds + _PAST_S)
            self._frequency.skip(seconds)
            self._field.ask(self._calendar.planned)  # they plan by the clock, which has jumped
        time_s, has_window_moved = now - self._origin, self._calendar.next_window_s <= self._calendar.time_s(now)
        if due := self._calendar.advance(now):
            self._field.ask(due)
            self._phases.note_reading(time_s)
            self.conditions = self.conditions.model_copy()  # so that the stored energy is published, for a restart
        if now >= self.physics.next_move_at or self.physics.stale:
            self.physics.advance(now)
        if now >= self._look_at and not self.physics.stale:
            self._look_at = now + self._timing.patience_s
            if self._phases.are_all_steady(self._liveness.dead):
                self.physics.look_closer()
        self._frequency.advance(now)
        self._phases.note_frequency(self._frequency.error_hz)
        self._review_liveness(now)
        self._play_events(now, time_s)
        self._answer(now, self._relay.give_up(now))
        if has_window_moved and self._calendar.time_s(now) < self._calendar.end_s:
            self._note_change(now, changes.WINDOW)
        if self.physics.stale and now >= self._solved_at + self._timing.period_s:
            self._solve(now, time_s)
        if not self.physics.stale:
            for reading in self._field.tick(now):
                self._publisher.tell(reading.topic, reading.message)
                is_whole = reading.topic.endswith("/measurement")
                self._phases.claims.hear_meter(
                    topics.bus_of(reading.topic), cast(Measurement, reading.message), is_whole
                )
        for end in self._playback.judge(now, self.totals, self.conditions):
            self._announce(now, end)
        alarms = self._alarms.spans
        self._review_alarms(now, time_s)
        is_news = now == self._solved_at or alarms != self._alarms.spans
        if is_news or now >= self._publisher.state_due_at(self.conditions):
            self._tell_state(now)
        self._skip_at = self._playback.idle_at(now) if self.skips_rest else math.inf
        return self._publisher.take(now)

    def _review_alarms(self, now: float, time_s: float) -> None:
        before = self._alarms.open
        self._phases.review_claims(time_s, self.totals, self._liveness.dead)
        troubles = self._phases.claims.troubles(time_s)
        troubles |= self._phases.troubles(time_s, self.totals, self._liveness.dead)
        self._alarms.review(time_s, self._meter_watch.troubles(now) | troubles)
        if self._config.external.equipment:  # of a grid that is only simulated, the result says it all
            log_changes(before, self._alarms.open)

    def _tell_state(self, now: float) -> None:
        calendar, hz = self._calendar, self._frequency
        gauges = Gauges(
            self.physics.outputs_mw,
            calendar.stores.energy_mwh,
            calendar.accounts,
            hz.hz,
            self._alarms.open,
            self.physics.setpoints_mvar,
            self.physics.setpoints_pu,
            hz.is_moving,
        )
        self._publisher.tell_state(now, now - self._origin, self.conditions, self.totals, gauges)

    def _announce(self, now: float, end: PhaseEnd) -> None:
        if end.number == self._phases.number:
            self._tell_state(now)
        self._publisher.tell(topics.PLANT_PHASE, end)

    def _resume(self, now: float, conditions: Conditions) -> None:
        """Carry on from an earlier plant, once a heartbeat has brought every setpoint in force."""
        self._resumed, self._start_at = True, now + self._timing.overdue_s
        self._agenda.resume(conditions.events_played)
        self._calendar.stores.resume(conditions)
        self._calendar.accounts.resume(conditions)
        for bus in conditions.offline:
            self._liveness.give_up_on(bus)
        self._take_up(conditions)

    def _start(self, now: float) -> None:
        self._running = True
        self._calendar.start(now, self.conditions.time_s)
        time_s = now - self._origin
        self._liveness.expect(now, self._buses)
        self._phases.begin(time_s, "plant restart" if self._resumed else "start")
        self._phases.await_agents(time_s, self._buses - self._liveness.dead)

    def _take_up(self, conditions: Conditions) -> None:
        self.conditions = conditions = changes.with_trips_off(conditions)
        self._buses = {bus.id for bus in conditions.grid.buses}
        self._liveness.take_up(conditions)
        self.physics.rebuild(conditions)
        self._phases.take_up(conditions)
        self._calendar.take_up(conditions)
        self._field.rebuild(conditions)

    def _take_status(self, now: float, bus: str, status: Status) -> None:
        if status.online and status.adds and status.adds != self._additions.get(bus):
            self._add_bus(now, bus, status.adds)
        if bus not in self._buses:
            return
        self._relay.hear_status(bus, status)
        if not status.online:
            self._liveness.suspect(now, bus)
            return
        self._field.poll(bus)
        self._calendar.repeat_forecasts([bus])
        self._not_yet_online.discard(bus)
        if self._config.supervised and not self._not_yet_online:
            self._start_at = min(self._start_at, now)

    def _add_bus(self, now: float, bus: str, addition: Addition) -> None:
        try:
            if addition.bus.id != bus or any(bus == known.id for known in self._config.grid.buses):
                raise InputError("that id is taken")
            conditions = changes.add_bus(self.conditions, addition, self._additions.get(bus))
        except InputError as error:
            raise PeerError("bad-addition", f"cannot add bus {bus}: {error}") from None
        self._additions[bus] = addition
        self._field.add_units(addition.units)
        if bus in self._buses and self._resumed and not self._running:
            return  # the earlier plant took it in, and its load may have changed since
        if bus not in self._buses:
            self._liveness.give_up_on(bus)  # its units start with its first setpoint
        self._note_change(now, f"bus {bus} added")
        self._take_up(conditions.model_copy(update={"offline": tuple(sorted(self._liveness.dead))}))

    def _take_from_bus(self, now: float, topic: str, message: Setpoint | Report | Measurement) -> None:
        if (bus := topics.bus_of(topic)) not in self._buses or bus in self.conditions.stopped:
            return
        if isinstance(message, Report) and (known := self._phases.reports.get(bus)) and known.stamp == message.stamp:
            return  # a retained report, delivered again
        self._gates.admit(now, topic, message.stamp)
        if isinstance(message, Setpoint):
            self._liveness.hear(now, bus)
            self._phases.stop_awaiting(bus)
            if bus in self.conditions.offline:
                self._follow_liveness(now)
            if message.running:
                self._take_up_if_new(changes.switch(self.conditions, bus, message.running))
            self._field.take(now, bus, message)
            self._relay.hear_setpoint(self._publisher.clock_s(now), bus, message)
        elif isinstance(message, Report):
            self._phases.note_report(max(now - self._origin, 0.0), bus, message, self._running)
            if message.answers:
                self._answer(now, self._relay.hear_report(bus, message))
            if (conditions := with_overrides_of(self.conditions, bus, message)) is not self.conditions:
                self._note_change(now, f"overrides of bus {bus} changed")
                self._take_up(conditions)
            if bus in self._liveness.dead:
                self._field.poll(bus)
            for lost in message.lost:
                if lost in self._buses and lost not in self._liveness.with_units:
                    self._liveness.suspect(now, lost)
            if bus in self._config.external.equipment or bus in self._calendar.planned:
                self._take_up_if_new(self._external.follow_report(self.conditions, bus, message))
        else:
            self._follow_equipment(now, bus, message)

    def _follow_equipment(self, now: float, bus: str, measurement: Measurement) -> None:
        before, own = self.conditions, {unit.id for unit in self.conditions.grid.units if unit.bus == bus}
        self._meter_watch.hear(now, bus, measurement)
        self._phases.claims.hear_meter(bus, measurement)
        wanted_mw = measurement.wanted_mw(self._calendar.accounts.shed_mw.get(bus, 0.0))
        measurement = self._external.filtered(bus, measurement.model_copy(update={"load_mw": wanted_mw}), own)
        self._phases.balance.note_noise(self._external.noise_mw)
        try:
            self._take_up_if_new(self._external.follow(before, bus, measurement))
        except InputError as error:
            raise PeerError("malformed", str(error)) from None
        self.physics.meter(bus, {unit: meter.p_mw for unit, meter in measurement.units.items()})
        for name, meter in measurement.units.items():
            if meter.energy_mwh is not None:
                self._calendar.stores.meter(name, meter.energy_mwh)
        # A better mean of the same readings is no new phase.
        totals = self.totals
        moved_mw = abs(self.conditions.grid.demand_mw - totals.demand_mw)
        moved_mw += abs(sum(self.physics.outputs_mw.values()) - totals.generation_mw)
        switched = self.conditions.grid.units is not before.grid.units
        if switched or moved_mw > self._phases.balance.least_change_mw(totals):
            self._note_change(now, f"change at bus {bus}")

    def _take_up_if_new(self, conditions: Conditions) -> None:
        if conditions is not self.conditions:
            self._take_up(conditions)

    def _answer(self, now: float, answers: list[Answer]) -> None:
        for event, refusal in answers:
            if refusal is None:
                self._note_change(now, str(event))
                self._take_up_if_new(changes.with_room_for(self.conditions, event))
            self._publisher.tell(topics.PLANT_EVENT, EventResult.of(event, self._calendar.time_s(now), refusal))

    def _review_liveness(self, now: float) -> None:
        if busy := self._phases.held_up_by(now - self._origin, self._liveness.dead):
            self._liveness.watch(now, busy)  # it may have hung where no neighbour can miss it
        for bus in self._liveness.review(now):
            self._field.poll(bus)
        self._follow_liveness(now)

    def _follow_liveness(self, now: float) -> None:
        dead, before = self._liveness.dead, set(self.conditions.offline)
        if dead != before:
            gone, back = sorted(dead - before), sorted(before - dead)
            self._note_change(now, f"agent {listed(gone)} lost" if gone else f"agent {listed(back)} back")
            self.conditions = self.conditions.model_copy(update={"offline": tuple(sorted(dead))})
            if (dead ^ before) & self._liveness.with_units:  # else the physics is as it was, and no meter has news
                self._take_up(self.conditions)

    def _note_change(self, now: float, label: str) -> None:
        """Something that nobody commanded starts a phase only if the grid was at rest."""
        if self._running and self._phases.ended:
            self._phases.begin(now - self._origin, label)

    def _play_events(self, now: float, time_s: float) -> None:
        conditions, applied, clock_s = self.conditions, [], self._calendar.time_s(now)
        commands = set(map(id, self._agenda.commands))
        for event in self._agenda.take_due(clock_s, self._phases.ended):
            is_reset = event.of == "base" and isinstance(event.at, str)  # beside a profile, only a command has no time
            own_buses = self._config.buses_at(clock_s) if is_reset else self._config.grid.buses
            base_buses = (*own_buses, *(addition.bus for addition in self._additions.values()))
            try:
                event.check_expiry(self._publisher.clock_s(now))
                if self._relay.is_for_agents(event, conditions, is_live=id(event) in commands):
                    for command in self._relay.forward(now, self._publisher.clock_s(now), event, conditions):
                        self._publisher.tell(command.topic, command.message)
                    continue
                conditions, error = changes.apply(conditions, event, base_buses), None
                applied.append(event)
            except InputError as refusal:
                error = str(refusal)
            of_profile = error is None and self._config.is_of_profile(event)
            self._publisher.tell(topics.PLANT_EVENT, EventResult.of(event, clock_s, error, of_profile))
        if not applied:
            if conditions.events_played != self._agenda.played:
                self.conditions = conditions.model_copy(update={"events_played": self._agenda.played})
            return
        self.physics.advance(now)
        if not self._phases.ended and time_s > 0:
            if self.physics.stale:
                self._solve(now, time_s)
            self._announce(now, self._playback.end(time_s, self.totals, self.conditions, at_rest=False, last=False))
        if self._phases.ended:
            self._phases.begin(time_s, changes.label_of(applied))
        for bus in conditions.stopped:
            self._liveness.give_up_on(bus)
            self._phases.stop_awaiting(bus)
        started = [event.bus for event in applied if event.do == "start-agent" and event.bus]
        self._phases.await_agents(time_s, self._liveness.dead.intersection(started) - set(conditions.stopped))
        self._take_up(conditions.model_copy(update={"events_played": self._agenda.played}))

    def _solve(self, now: float, time_s: float) -> None:
        self._solved_at, self.totals = now, self.physics.solve()
        is_astray = not self.totals.solved and self.physics.can_look_closer
        self._look_at = now + self._timing.patience_s if is_astray else math.inf
        self._frequency.drive(self.physics.relative_imbalance())
        self._phases.note_totals(time_s, self.totals, self.physics.outputs_mw)
        self._field.note_new_flows()
        self._calendar.stores.follow_outputs()
        if self.conditions.day or self._calendar.planned or self.physics.sheds:  # totals cost a pass over the units
            self._calendar.accounts.note(self.physics, self.totals)
