"""Tells a bus's equipment its commands: on every change, and at least once a heartbeat."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Setpoint
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import trusted


class Commands(NamedTuple):
    """The keys of a `Setpoint`. Each mapping is by unit."""

    p_mw: Mapping[str, float] = {}
    q_mvar: Mapping[str, float] | None = None
    v_pu: Mapping[str, float] | None = None
    running: Mapping[str, bool] | None = None
    shed_mw: float | None = None
    poll: bool = False
    """A unit is being watched, so every message asks for a reading."""


class Setpoints:
    def __init__(self, identity: Identity, timing: Timing) -> None:
        self.is_owed = True
        """Someone waits for a message. New commands alone wait for the pass that follows them."""
        self.counter = 0
        self.sent_at = -math.inf
        self._identity, self._timing = identity, timing
        self._topic = topics.of_bus(identity.bus, "setpoint")
        self._commands = self._sent = Commands()
        self._needs_flows = self._polls = True
        self._tells_time = False

    @property
    def shed_mw(self) -> float:
        """As last sent."""
        return self._sent.shed_mw or 0.0

    @property
    def due(self) -> bool:
        return self.is_owed or (self._commands is not self._sent and self._commands[:-1] != self._sent[:-1])

    @property
    def heartbeat_at(self) -> float:
        """Only a bus with something to trip, or something to ask of its meter, has to keep repeating itself."""
        repeats = (
            self._commands.p_mw
            or self._commands.shed_mw is not None
            or self._needs_flows
            or self._polls
            or self._tells_time
        )
        return self.sent_at + self._timing.heartbeat_s if repeats else math.inf

    def command(self, commands: Commands, needs_flows: bool | None, wants_reading: bool) -> None:
        """`needs_flows` is None while that is not known."""
        self._commands = commands
        if needs_flows is not None and needs_flows != self._needs_flows:
            self._needs_flows = needs_flows
            self.repeat(poll=needs_flows)
        if wants_reading:
            self.repeat(poll=True)

    def repeat(self, poll: bool = False) -> None:
        self.is_owed = True
        self._polls |= poll

    def poll_later(self) -> None:
        """With the next heartbeat."""
        self._polls = True

    def publish(self, now: float, clock_s: float | None) -> Publish:
        """Real equipment's setpoints bear the agent's `clock_s`, and its monitor expects every heartbeat."""
        self.counter, self._tells_time = self.counter + 1, clock_s is not None
        keys = self._commands._asdict()
        keys.update(stamp=(self._identity.incarnation, self.counter), needs_flows=self._needs_flows, clock_s=clock_s)
        keys["poll"] |= self._polls
        self.sent_at, self._sent, self.is_owed, self._polls = now, self._commands, False, False
        return Publish(self._topic, trusted(Setpoint, keys))
