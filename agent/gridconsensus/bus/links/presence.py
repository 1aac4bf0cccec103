"""A bus's retained status, and the rule that settles which of two agents with one id keeps it."""

import math

from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.links.roster import Roster
from gridconsensus.grid.units import Unit
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Addition, Status
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.wire import PeerError, Stamp

_PHYSICAL_KEYS = {"id", "bus", "p_min_mw", "p_max_mw", "ramp_mw_per_s", "p_mw", "in_service"}
_PHYSICAL_KEYS |= {"v_pu", "q_mvar", "q_min_mvar", "q_max_mvar"}
"""All that a private method may announce of a unit. A new key stays private until it is listed here."""


class Presence:
    def __init__(self, config: AgentConfig, identity: Identity, token: int, private: bool) -> None:
        self.topic = topics.of_bus(config.bus, "status")
        self.due_at = 0.0
        self.stands_by_until = -math.inf
        self._identity, self._timing = identity, config.timing
        self.sent_at = -math.inf
        self._contests: Stamp | None = None
        units = tuple(Unit(**unit.model_dump(include=_PHYSICAL_KEYS)) if private else unit for unit in config.units)
        self._status = Status(
            online=True,
            neighbours=roster.sources if (roster := Roster.of(config)) else config.neighbours,
            units=tuple(unit.id for unit in config.units),
            tie=next(
                (
                    u
                    for u in config.units
                    if config.site and config.site.alone and u.id == config.site.tie and not private
                ),
                None,
            ),
            takes_overrides=True,
            started=(identity.incarnation, token),
            adds=Addition(bus=config.new.bus, lines=config.new.lines, units=units) if config.new else None,
        )

    def will(self) -> Publish:
        return Publish(self.topic, self._status.model_copy(update={"online": False}), retain=True)

    def update(self, online: bool, neighbours: tuple[str, ...]) -> None:
        if (online, neighbours) != (self._status.online, self._status.neighbours):
            self._status = self._status.model_copy(update={"online": online, "neighbours": neighbours})
            self.due_at = 0.0

    @property
    def tie(self) -> Unit | None:
        return self._status.tie

    def leave_terms(self, tie: Unit | None) -> None:
        if tie is not self._status.tie:
            self._status = self._status.model_copy(update={"tie": tie})
            self.repeat(self._timing.timeout_s)

    def repeat(self, after_s: float = 0.0) -> None:
        self.due_at = min(self.due_at, max(self.sent_at + after_s, 0.0))

    def hear_own(self, now: float, status: Status, latest_incarnation: int) -> None:
        """Take a message from this bus's own status topic, which another process may have written."""
        started = self._status.started
        if status.started[0] > latest_incarnation:
            raise PeerError("far-future", f"started {list(status.started)}")
        if not status.online:
            if self._status.online and now >= self.stands_by_until:
                self.repeat(self._timing.probe_s)
        elif status.contests == started and status.started < started:
            self.stands_by_until = now + 2 * self._timing.timeout_s
            self.due_at = now + self._timing.timeout_s  # asks again, in case the other has gone by then
            raise PeerError("duplicate-id", "an earlier agent runs this bus, so this one stands by")
        elif status.started > started and now >= self.stands_by_until:
            self._identity.outlive(status.started[0])
            self._contests = status.started
            self.repeat(self._timing.probe_s)
            raise PeerError("duplicate-id", "a later agent claims this bus, and is told to stand by")

    def publish(self, now: float) -> Publish:
        status = self._status.model_copy(update={"contests": self._contests})
        self.sent_at, self.due_at, self._contests = now, math.inf, None
        return Publish(self.topic, status, retain=True)
