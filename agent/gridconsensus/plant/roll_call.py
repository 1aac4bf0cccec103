"""Which agents are alive, as the equipment sees it. Only a setpoint message is proof of life."""

import math
from collections.abc import Iterable

from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.vigil import Vigil


class RollCall:
    """Buses with units are watched all the time; the others only from when they are suspected until they answer."""

    def __init__(self, timing: Timing) -> None:
        self.dead: set[str] = set()
        self.with_units: set[str] = set()
        self.deadline = math.inf
        self._timing = timing
        self._vigils: dict[str, Vigil] = {}
        self._lapsed: dict[str, Vigil] = {}
        """Kept on those that went silent, who may only be slow."""
        self._heard_at = self._forgiven_at = 0.0

    def expect(self, now: float, buses: Iterable[str]) -> None:
        for bus in buses:
            if bus not in self.dead:
                self._vigils[bus] = Vigil(self._timing, now, self._timing.startup_s)
        self.deadline = now

    def hear_anyone(self, now: float) -> None:
        """The plant hears at least its own heartbeat. If it did not, it or its broker was away, not the agents."""
        if now - self._heard_at > 1.5 * self._timing.heartbeat_s:
            self.forgive(now)
        self._heard_at = now

    def forgive(self, now: float) -> None:
        self._forgiven_at = now
        for vigil in self._vigils.values():
            vigil.forgive(now)

    def hear(self, now: float, bus: str) -> None:
        self.dead.discard(bus)
        if vigil := self._lapsed.pop(bus, None):
            self._vigils[bus] = vigil
        if bus not in self.with_units:
            self._vigils.pop(bus, None)
            return
        vigil = self._vigil_on(now, bus)
        vigil.hear(now)
        self.deadline = min(self.deadline, vigil.overdue_at)

    def watch(self, now: float, bus: str) -> None:
        self.deadline = min(self.deadline, self._vigil_on(now, bus).overdue_at)

    def suspect(self, now: float, bus: str) -> None:
        if bus not in self.dead:
            self._vigil_on(now, bus).suspect(now)
            self.deadline = now

    def give_up_on(self, bus: str) -> None:
        self.dead.add(bus)
        self._vigils.pop(bus, None)

    def review(self, now: float) -> list[str]:
        """Give up on the silent; return those to ask for a sign of life."""
        if now < self.deadline:
            return []
        if now - self._heard_at <= 1.5 * self._timing.heartbeat_s:
            for bus in [bus for bus, vigil in self._vigils.items() if vigil.dead_at <= now]:
                self.dead.add(bus)
                self._lapsed[bus] = self._vigils.pop(bus)
        soonest = now + self._timing.probe_s
        self.deadline = max(min((vigil.overdue_at for vigil in self._vigils.values()), default=math.inf), soonest)
        return [bus for bus, vigil in self._vigils.items() if vigil.overdue_at <= now]

    def _vigil_on(self, now: float, bus: str) -> Vigil:
        if (vigil := self._vigils.get(bus)) is None:
            vigil = self._vigils[bus] = Vigil(self._timing, now, self._timing.timeout_s)
            vigil.hear(now)
            vigil.forgive(self._forgiven_at)
        return vigil
