"""The machine that one bus runs. It routes messages to its parts and decides whether the bus takes part at all."""

import math
from collections.abc import Mapping
from typing import cast

from gridconsensus.algorithms.registry import find_algorithm, parse_options
from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.links.presence import Presence
from gridconsensus.bus.meters import Meters
from gridconsensus.bus.rounds import Rounds
from gridconsensus.bus.units.setpoints import Setpoints
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import MOST_FAULTS, Measurement, Report, State, Status
from gridconsensus.protocol.guards import Rejections, latest_incarnation, log
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.machine import Publish, Subscriptions
from gridconsensus.protocol.wire import Message, PeerError, trusted


class BusAgent:
    """`started_ms` is its own clock at the start, which makes each life's stamps newer than the last's."""

    def __init__(self, config: AgentConfig, started_ms: int, token: int = 0) -> None:
        self._method = find_algorithm(config.algorithm)
        self._options = parse_options(self._method, config.options)
        for unit in config.units:
            if unit.in_service:
                self._method.check_unit(unit)
        self.config = config
        self.rejections = Rejections(f"bus {config.bus}")
        self._timing, self._started_ms = config.timing, started_ms
        self._identity = Identity(config.bus, started_ms)
        self._presence = Presence(config, self._identity, token, self._method.private)
        self._meters = Meters(config.units, config.timing)
        self._setpoints = Setpoints(self._identity, config.timing)
        self._rounds: Rounds | None = None
        self._peers: Mapping[str, object] = {}
        self._statuses: dict[str, Status] = {}
        self._ticked_at = 0.0
        self._reports, self._reported_at, self._report_due = 0, -math.inf, False
        self._review_due, self._said_it_waits, self._said_steady = True, False, False
        self._last_report: Mapping[str, object] = {}
        self._faults: list[str] = []
        self._refusals: dict[str, str] = {}
        """Why each neighbour's last bad message was dropped."""
        self.subscriptions = self._subscriptions_for(config.neighbours)

    @property
    def deadline(self) -> float:
        if self._review_due:
            return 0.0
        if (rounds := self._rounds) is None:
            return min(self._presence.due_at, self._ticked_at + self._timing.heartbeat_s)
        due = min(rounds.deadline, self._setpoints.heartbeat_at, self._presence.due_at)
        if self._report_due and not rounds.pacer.has_work:
            return min(due, self._reported_at + self._timing.report_s)
        return due

    def will(self) -> Publish:
        return self._presence.will()

    def connect(self, now: float) -> None:
        self._presence.due_at, self._last_report = 0.0, {}
        self._setpoints.due = self._setpoints.poll = self._review_due = self._report_due = True
        if self._rounds:
            self._rounds.neighbours.forgive_silence(now)
            self._rounds.speak_soon()

    def receive(self, now: float, topic: str, message: Message) -> None:
        _, sender, kind = topic.split("/")
        latest, rounds = latest_incarnation(self._started_ms, now), self._rounds
        if kind == "state":
            if rounds:
                rounds.hear(now, sender, cast(State, message), latest)
                self._refusals.pop(sender, None)
        elif isinstance(message, Measurement):
            self._take_measurement(now, kind, message, latest)
        elif isinstance(message, Status):
            if sender == self.config.bus:
                self._review_due = True
                self._presence.hear_own(now, message, latest)
                return
            if sender in self.config.neighbours:
                self._statuses[sender] = message
            if rounds:
                rounds.neighbours.note_status(now, sender, message)

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        self.rejections.note(now, topic, error)
        self._report_due = True
        if topic.endswith(("/measurement", "/lines")):
            self._setpoints.poll = True
        elif topic.endswith("/state") and error.cause != "replayed" and (sender := topics.bus_of(topic)) in self._peers:
            # Another method's tables may also look malformed, which explains less.
            known = self._refusals.get(sender, "")
            self._refusals[sender] = known if known.startswith("other-algorithm") else str(error)[:200]

    def tick(self, now: float) -> list[Publish]:
        if self._review_due or self._rounds is None:
            self._review_role(now)
        outbox = []
        if rounds := self._rounds:
            if now - self._ticked_at > 2 * self._timing.heartbeat_s:
                rounds.neighbours.forgive_silence(now)
            if self._meters.is_overdue(now):
                self._setpoints.poll = True
                self._review_faults(now, rounds)
            steps = rounds.steps
            outbox = rounds.tick(now)
            self._report_due |= rounds.steps != steps
            if rounds.neighbours.peers is not self._peers:
                self._peers = rounds.neighbours.peers
                self.subscriptions = self._subscriptions_for(tuple(self._peers))
            # Its two heartbeats go out together, so that a resting process wakes once.
            if self._setpoints.due or now >= self._setpoints.heartbeat_at - bool(outbox) * self._timing.heartbeat_s / 2:
                outbox.append(self._setpoints.publish(now))
            # A phase ends when all units are steady, so that news is not held back.
            is_awaited = self._meters.units and rounds.is_steady != self._said_steady
            if self._report_due and (is_awaited or now >= self._reported_at + self._timing.report_s):
                outbox += self._report(now, rounds)
        if now >= self._presence.due_at:
            outbox.insert(0, self._presence.publish(now))
        self._ticked_at = now
        return outbox

    def _take_measurement(self, now: float, kind: str, measurement: Measurement, latest: int) -> None:
        before = self._meters.network
        news = self._meters.take(now, kind, measurement, latest)
        if measurement.poll:
            self._setpoints.due = self._review_due = True
        if self._meters.needs_reading:
            self._setpoints.poll = self._setpoints.due = self._review_due = True
        if self._rounds is None or before is None or _wiring(before) != _wiring(measurement):
            self._review_due = True
        if rounds := self._rounds:
            news |= rounds.read_meters(now, own_reading=kind == "measurement")
            if news or rounds.pacer.has_work:
                rounds.pacer.hurry()
            self._review_faults(now, rounds)

    def _review_faults(self, now: float, rounds: Rounds) -> None:
        of_meter = self._meters.fault(now)
        faults = [of_meter, *rounds.faults] if of_meter else rounds.faults
        if faults != self._faults:
            self._faults, self._report_due = faults, True
            if of_meter:
                rounds.equipment.lose_sight()
                rounds.pacer.hurry()

    def _review_role(self, now: float) -> None:
        """Take part only with a measurement, unless stopped or standing by. Neighbours cover for a silent bus."""
        self._review_due = False
        local, network = self._meters.local, self._meters.network
        wired, cut, stopped = _wiring(network) if network else (None, (), False)
        wired = self.config.neighbours if wired is None else tuple(dict.fromkeys(wired))
        self._presence.update(not stopped, tuple(bus for bus in wired if bus not in cut))
        if local is None or stopped or now < self._presence.stands_by_until:
            if self._rounds:
                self._rounds, self._setpoints = None, Setpoints(self._identity, self._timing)
                self._identity.outlive(self._identity.incarnation)
                self.subscriptions = self._subscriptions_for(self.config.neighbours)
            if local is None and now >= self._presence.sent_at + self._timing.timeout_s:
                self._presence.due_at = now  # a plant answers a status with a measurement
                if not self._said_it_waits and now > self._timing.startup_s:
                    self._said_it_waits = True
                    log.warning(
                        "bus %s has had no measurement: is the plant up, and what does its log say?", self.config.bus
                    )
            return
        if self._rounds is None:
            algorithm = self._method(self._identity, self._options)
            self._rounds = Rounds(self.config, self._identity, algorithm, self._meters, self._setpoints)
            self._rounds.neighbours.start(now)
            for bus, status in self._statuses.items():
                self._rounds.neighbours.note_status(now, bus, status)
            self._rounds.read_meters(now, own_reading=True)
        self._rounds.neighbours.rewire(wired, cut)

    def _subscriptions_for(self, peers: tuple[str, ...]) -> Subscriptions:
        own = self.config.bus
        wanted: dict[str, type[Message]] = {
            topics.of_bus(own, "measurement"): Measurement,
            topics.of_bus(own, "lines"): Measurement,
            topics.of_bus(own, "status"): Status,
        }
        for bus in peers:
            wanted[topics.of_bus(bus, "state")] = self._method.state_model
            wanted[topics.of_bus(bus, "status")] = Status
        return wanted

    def _report(self, now: float, rounds: Rounds) -> list[Publish]:
        """Empty if it would say the same as the last."""
        self._report_due, self._said_steady = False, rounds.is_steady
        step, faults, refused = rounds.last_step, self._faults, None
        if self._meters.units:
            self._review_faults(now, rounds)
            faults, self._report_due = self._faults, False
        if self._refusals:
            refused = {bus: self._refusals[bus] for bus in rounds.neighbours.lost if bus in self._refusals}
        report = {
            "stamp": self._identity.incarnation,  # the counter is added once it is known to be news
            "steady": self._said_steady,
            "price": step.price,
            "nodal_price": rounds.nodal_price,
            "limits": step.limit_prices,
            "mismatch_mw": step.mismatch_mw,
            "bus_count": step.bus_count or len(rounds.membership.present) or 1,
            "links": rounds.neighbours.links,
            "lost": rounds.neighbours.lost,
            "rounds": rounds.rounds,
            "waves": rounds.waves or None,
            "messages": rounds.messages,
            "bytes": rounds.bytes,
            "rejected": dict(counts) if (counts := self.rejections.counts) else None,
            "refused": refused or None,
            "warning": step.warning[:1000] if step.warning else faults[0][:1000] if faults else None,
            "faults": tuple(fault[:1000] for fault in faults[:MOST_FAULTS]) if faults else (),
            "deliverable_mw": (rounds.deliverable_mw or None) if self._meters.units else None,
        }
        if report == self._last_report:
            return []
        self._reports, self._reported_at, self._last_report = self._reports + 1, now, report
        message = trusted(Report, report | {"stamp": (self._identity.incarnation, self._reports)})
        return [Publish(topics.of_bus(self.config.bus, "report"), message, retain=True)]


def _wiring(measurement: Measurement) -> tuple[tuple[str, ...] | None, tuple[str, ...], bool]:
    wired = None if measurement.lines is None else tuple([line.to for line in measurement.lines])
    return wired, measurement.cut, measurement.stopped
