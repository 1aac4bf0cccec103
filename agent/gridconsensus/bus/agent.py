"""The machine that one bus runs. It routes messages to its parts, and runs its cycle whenever a round is due."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import NamedTuple, cast

from gridconsensus.algorithms.registry import find_algorithm, parse_options
from gridconsensus.bus.attacker import Attacker
from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.cycle import Cycle
from gridconsensus.bus.links.presence import Presence
from gridconsensus.bus.links.roster import Roster
from gridconsensus.bus.links.rounds import Rounds
from gridconsensus.bus.planning.lead import load_solvers
from gridconsensus.bus.report import Reporter
from gridconsensus.bus.sensing.readings import Readings
from gridconsensus.bus.sensing.snapshot import Snapshot
from gridconsensus.bus.site import tie
from gridconsensus.bus.site.desk import Desk
from gridconsensus.bus.site.memory import Memory
from gridconsensus.errors import InputError
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Measurement, State, Status
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.guards import latest_incarnation, log
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.machine import Publish, Subscriptions
from gridconsensus.protocol.site import Feed
from gridconsensus.protocol.wire import Message, PeerError


class Duty(NamedTuple):
    """What a bus has only while it takes part."""

    cycle: Cycle
    rounds: Rounds


class BusAgent:
    """`started_ms` is its own clock at the start, which makes each life's stamps newer than the last's.

    With an executor, a plan is solved there. Without one it is solved at once, as virtual time needs.
    """

    def __init__(
        self,
        config: AgentConfig,
        started_ms: int,
        token: int = 0,
        executor: Executor | None = None,
        memory: Memory | None = None,
    ) -> None:
        self._method = find_algorithm(config.algorithm)
        self._options = parse_options(self._method, config.options)
        if self._method.models_lines and config.wiring is None:
            raise InputError(f"bus {config.bus}: {self._method.name} needs `wiring`, the bus's own lines")
        for unit in config.units:
            if unit.in_service:
                self._method.check_unit(unit)
        if not self._method.private and any(unit.is_planned for unit in config.units):
            load_solvers()  # before it first speaks, or the pause would look like a death
        self.config, self._timing, self._started_ms = config, config.timing, started_ms
        self._identity = Identity(config.bus, started_ms)
        self._presence = Presence(config, self._identity, token, self._method.private)
        self._readings = Readings(config, started_ms / 1000)
        self._desk = Desk(config, memory)
        self._reporter = Reporter(self._identity, config.timing)
        self.rejections = self._reporter.rejections
        self._attacker = Attacker(config.bus) if config.attacker else None
        self._duty: Duty | None = None
        self._executor = executor
        self._peers: Mapping[str, object] = {}
        self._statuses: dict[str, Status] = {}
        self._roster = roster = Roster.of(config)
        self._watched = dict.fromkeys(config.neighbours + (roster.sources + roster.listeners if roster else ()))
        """Those whose statuses it keeps."""
        self._first_peers = roster.sources if roster else config.neighbours
        self._ticked_at = self._followed_at = 0.0
        self._snapshot: Snapshot | None = None
        """The last that it has followed."""
        self._review_due, self._said_it_waits = True, False
        self.reports_every_round = True
        """Else only what the judge needs is reported at once, and prices on their way now and then."""
        self.subscriptions = self._subscriptions_for(self._first_peers)

    @property
    def deadline(self) -> float:
        if self._review_due:
            return 0.0
        if self._duty is None:
            return min(self._presence.due_at, self._ticked_at + self._timing.heartbeat_s)
        cycle, rounds = self._duty
        report_at = math.inf if rounds.pacer.has_work and not rounds.pacer.is_idling else self._reporter.due_at
        return min(rounds.deadline, cycle.setpoints.heartbeat_at, self._presence.due_at, report_at)

    @property
    def effort(self) -> tuple[int, int, int, int]:
        rounds = self._duty and self._duty.rounds
        return (rounds.rounds, rounds.messages, rounds.bytes, rounds.waves) if rounds else (0, 0, 0, 0)

    @property
    def memory(self) -> Memory:
        return self._desk.memory

    def note_saved(self, error: str | None) -> None:
        self._reporter.note_unsaved(error)

    def set_wall_clock(self, now: float, unix_s: float) -> None:
        self._readings.time.set_wall(now, unix_s)

    def will(self) -> Publish:
        return self._presence.will()

    def connect(self, now: float) -> None:
        self._review_due = True
        self._presence.repeat()
        self._reporter.repeat()
        if duty := self._duty:
            duty.cycle.setpoints.repeat(poll=True)
            if self._snapshot and self._snapshot.has_plant:
                duty.rounds.neighbours.await_returns(now)
            else:  # a site's devices do not wait, but fall back, and others must cover for them
                duty.rounds.neighbours.forgive_silence(now)
            duty.rounds.gossip.answer()

    def receive(self, now: float, topic: str, message: Message) -> None:
        _, sender, kind = topic.split("/")
        latest, duty = latest_incarnation(self._started_ms, now), self._duty
        if kind == "state":
            if duty:
                duty.rounds.hear(now, sender, cast(State, message), latest)
                if self._reporter.refusals:
                    self._reporter.refusals.pop(sender, None)
        elif isinstance(message, Measurement):
            self._readings.take(now, kind, message, latest, duty.cycle.equipment.commands.p_mw if duty else {})
            if self._attacker and self._attacker.follow(kind, message) and duty:
                duty.rounds.pacer.hurry()
            if duty and message.poll:
                duty.cycle.setpoints.repeat()
            if kind == "measurement" and self._readings.snapshot:
                self._desk.read(now, self._readings.snapshot)
            self._follow_readings(now)
        elif isinstance(message, Event):
            refusal = (
                self._desk.take_override(message, self._readings.time.wall.time_s(now))
                if duty
                else "it has had no measurement, or stands by"
            )
            self._reporter.note_answer(message.id or "", refusal)
            self._follow_readings(now)
            self._review_due = True
        elif isinstance(message, Feed):
            self._desk.take_feed(message)
        elif isinstance(message, Status):
            if sender == self.config.bus:
                self._review_due = True
                self._presence.hear_own(now, message, latest)
                return
            if sender in self._watched:
                known = self._statuses.get(sender)  # a will has the terms of when its sender connected
                self._statuses[sender] = (
                    message if message.online or not known else message.model_copy(update={"tie": known.tie})
                )
            if duty:
                duty.rounds.note_status(now, sender, message)
                if not message.online and sender in duty.rounds.neighbours.links:
                    duty.cycle.setpoints.repeat(poll=True)  # that line's flow may be old, and is about to count
                    self._review_due = True

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        self.rejections.note(now, topic, error)
        self._reporter.note_change()
        if self._duty and topic.endswith(("/measurement", "/lines")):
            self._duty.cycle.setpoints.poll_later()
        elif topic.endswith("/state") and error.cause != "replayed" and (sender := topics.bus_of(topic)) in self._peers:
            self._reporter.note_refusal(sender, error)

    def tick(self, now: float) -> list[Publish]:
        if self._duty and now > self._readings.overdue_at:
            self._duty.cycle.setpoints.poll_later()
        if self._duty and now >= self._followed_at + self._timing.heartbeat_s / 2:
            self._follow_readings(now)
        if self._review_due or self._duty is None:
            self._review_role(now)
        outbox = self._work(now, *self._duty) if self._duty else []
        if now >= self._presence.due_at:
            outbox.insert(0, self._presence.publish(now))
        self._ticked_at = now
        return outbox

    def _work(self, now: float, cycle: Cycle, rounds: Rounds) -> list[Publish]:
        heartbeat_s, setpoints, has_words = self._timing.heartbeat_s, cycle.setpoints, False
        if now - self._ticked_at > 2 * heartbeat_s:
            rounds.neighbours.forgive_silence(now)
        if cycle.is_plan_over(now):
            rounds.pacer.hurry()
        if rounds.is_due(now):
            outcome = (
                cycle.outcome
                if cycle.may_coast and rounds.coast()
                else cycle.run(now, rounds.begin(now), self._attacker)
            )
            has_words = rounds.end(now, outcome.step, outcome.is_moving)
            self._reporter.note_round(cycle, rounds, self.reports_every_round)
        self._desk.keep_plan(cycle.planner.own.memory)
        outbox = rounds.speak(now, has_words)
        if self._attacker:
            outbox = self._attacker.tamper(outbox)
        if rounds.neighbours.peers is not self._peers:
            self._peers = rounds.neighbours.peers
            self.subscriptions = self._subscriptions_for(self._peers)
            self._desk.take_stand_ins(tie.stand_ins(self.config.bus, self._statuses, rounds.neighbours.lost))
            self._follow_readings(now)
        # Its two heartbeats go out together, so that a resting process wakes once.
        if setpoints.due or now >= setpoints.heartbeat_at - bool(outbox) * heartbeat_s / 2:
            is_real = self._snapshot and self._snapshot.is_real
            outbox.append(setpoints.publish(now, self._readings.time.wall.time_s(now) if is_real else None))
        outbox += self._reporter.publish_plan(cycle)
        if now >= self._reporter.due_at:
            outbox += self._reporter.publish(now, cycle, rounds, self._desk.memory.overrides)
        return outbox

    def _follow_readings(self, now: float) -> None:
        """Bring the snapshot up to date with orders and with time, and show it to the cycle if it is new."""
        readings, before, self._followed_at = self._readings, self._snapshot, now
        if readings.snapshot:
            readings.review(now, self._desk.review(now, readings.time.wall.time_s(now), readings.snapshot))
        if (snapshot := readings.snapshot) is before:
            return
        self._snapshot = snapshot
        if not (self._duty and before and snapshot):
            self._review_due = True
            return
        cycle, rounds = self._duty
        if cycle.read(now, snapshot) or rounds.pacer.has_work:
            rounds.pacer.hurry()
        self._reporter.note_faults(cycle.faults)
        if self.config.site and self.config.site.tie and not self._method.private:
            own = (
                None if snapshot.has_plant else next((u for u in snapshot.units if u.id == self.config.site.tie), None)
            )
            demands_mw = cycle.estimator.metered_mw, cycle.estimator.estimate.demand_mw
            self._presence.leave_terms(own and tie.terms_of(own, *demands_mw, self._presence.tie))
        self._review_due |= cycle.setpoints.is_owed or _wiring(before) != _wiring(snapshot)

    def _review_role(self, now: float) -> None:
        """Take part only with a measurement, unless stopped or standing by. Neighbours cover for a silent bus."""
        self._review_due, snapshot = False, self._readings.snapshot
        wired, cut, stopped = _wiring(snapshot) if snapshot else (None, (), False)
        wired = self.config.neighbours if wired is None else tuple(dict.fromkeys(wired))
        wired = self._roster.sources if self._roster else wired
        self._presence.update(not stopped, tuple(bus for bus in wired if bus not in cut))
        if snapshot and not stopped and now >= self._presence.stands_by_until:
            self._duty = self._duty or self._take_part(now, snapshot)
            self._duty.rounds.neighbours.rewire(wired, cut)
        elif self._duty:
            self._duty, self.subscriptions = None, self._subscriptions_for(self._first_peers)
            self._identity.outlive(self._identity.incarnation)
        if snapshot is None and now >= self._presence.sent_at + self._timing.timeout_s:
            self._presence.repeat()  # a plant answers a status with a measurement
            if not self._said_it_waits and now > self._timing.startup_s:
                self._said_it_waits = True
                log.warning("bus %s has had no measurement: is its meter or the plant up?", self.config.bus)

    def _take_part(self, now: float, snapshot: Snapshot) -> Duty:
        algorithm = self._method(self._identity, self._options)
        cycle = Cycle(self.config, self._identity, algorithm, snapshot, self._desk.memory.plan, self._executor)
        rounds = Rounds(self.config, self._identity, algorithm, cycle.planner.tables)
        rounds.neighbours.start(now)
        for bus, status in self._statuses.items():
            rounds.note_status(now, bus, status)
        cycle.read(now, snapshot)
        return Duty(cycle, rounds)

    def _subscriptions_for(self, peers: Iterable[str]) -> Subscriptions:
        own = self.config.bus
        wanted: dict[str, type[Message]] = {
            topics.of_bus(own, "measurement"): Measurement,
            topics.of_bus(own, "lines"): Measurement,
            topics.of_bus(own, "status"): Status,
            topics.of_bus(own, "command"): Event,
            topics.of_bus(own, "feed"): Feed,
        }
        wanted |= {topics.of_bus(bus, "status"): Status for bus in (self._watched if self._roster else ())}
        for bus in peers:
            wanted[topics.of_bus(bus, "state")] = self._method.state_model
            wanted[topics.of_bus(bus, "status")] = Status
        return wanted


def _wiring(snapshot: Snapshot) -> tuple[tuple[str, ...] | None, tuple[str, ...], bool]:
    return snapshot.wired, snapshot.cut, snapshot.stopped
