"""The last gate before the equipment: whatever an algorithm asks, a setpoint stays within limits and ramps."""

import math
from collections.abc import Mapping

from gridconsensus.grid.units import Unit
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Setpoint, UnitMeter
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import trusted

_NEGLIGIBLE = 1e-9
"""A change by this share of a setpoint is not worth a message."""


class Setpoints:
    def __init__(self, identity: Identity, timing: Timing) -> None:
        self.p_mw: dict[str, float] = {}
        self.ramping: set[str] = set()
        """Units that have not yet reached what was asked."""
        self.due = True
        self.poll = False
        self.keeps_polling = False
        """Every message asks for a reading."""
        self.counter = 0
        self.sent_at = -math.inf
        self._identity, self._timing = identity, timing
        self._topic = topics.of_bus(identity.bus, "setpoint")
        self._units: tuple[Unit, ...] = ()
        self._needs_flows = True

    @property
    def heartbeat_at(self) -> float:
        """Only a bus with something to trip, or something to ask of its meter, has to keep repeating itself."""
        repeats = self._units or self._needs_flows or self.poll
        return self.sent_at + self._timing.heartbeat_s if repeats else math.inf

    def follow(self, units: tuple[Unit, ...], meters: Mapping[str, UnitMeter]) -> None:
        """Drop tripped units, take up new ones at the setpoint in force, and keep all within their limits."""
        self._units, known, self.p_mw = units, self.p_mw, {}
        for unit in units:
            if unit.id in known:
                self.p_mw[unit.id] = unit.clip(known[unit.id])
            elif meter := meters.get(unit.id):
                self.p_mw[unit.id] = unit.clip(meter.p_mw if meter.setpoint_mw is None else meter.setpoint_mw)
            else:
                self.p_mw[unit.id] = unit.start_mw
        self.ramping.intersection_update(self.p_mw)
        self.due |= self.p_mw != known

    def ask_for_flows(self, needed: bool) -> None:
        if needed != self._needs_flows:
            self._needs_flows, self.due = needed, True
            self.poll |= needed

    def move(self, now: float, targets_mw: Mapping[str, float]) -> None:
        self.ramping = set()
        elapsed_s = min(now - self.sent_at, self._timing.patience_s)
        moved = {}
        for unit in self._units:
            present, target = self.p_mw[unit.id], targets_mw.get(unit.id, math.nan)
            if not math.isfinite(target):
                continue
            target = unit.clip(target)
            if unit.ramp_mw_per_s and abs(target - present) > (reach := unit.ramp_mw_per_s * elapsed_s):
                target = present + math.copysign(reach, target - present)
                self.ramping.add(unit.id)
            if abs(target - present) > _NEGLIGIBLE * abs(present):
                moved[unit.id] = float(target)
        if moved:
            self.p_mw, self.due = self.p_mw | moved, True

    def publish(self, now: float) -> Publish:
        self.counter += 1
        stamp = (self._identity.incarnation, self.counter)
        poll = self.poll or self.keeps_polling
        message = trusted(Setpoint, {"stamp": stamp, "p_mw": self.p_mw, "poll": poll, "needs_flows": self._needs_flows})
        self.sent_at, self.due, self.poll = now, False, False
        return Publish(self._topic, message)
