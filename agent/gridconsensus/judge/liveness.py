"""Which agents are alive, as the equipment sees it. Only a setpoint message is proof of life."""

import math
from collections.abc import Iterable

from gridconsensus.protocol.failure_detector import FailureDetector
from gridconsensus.protocol.plant_messages import Conditions
from gridconsensus.protocol.timing import Timing


class Liveness:
    """Buses with units are watched all the time; the others only from when they are suspected until they answer."""

    def __init__(self, timing: Timing) -> None:
        self.dead: set[str] = set()
        self.with_units: set[str] = set()
        self.deadline = math.inf
        self._timing = timing
        self._detectors: dict[str, FailureDetector] = {}
        self._lapsed: dict[str, FailureDetector] = {}
        """Kept on those that went silent, who may only be slow."""
        self._heard_at = self._forgiven_at = 0.0

    def take_up(self, conditions: Conditions) -> None:
        self.with_units = {unit.bus for unit in conditions.grid.units if unit.in_service}
        self.with_units.update(bus.id for bus in conditions.grid.buses if bus.shed)

    def watch_always(self, buses: Iterable[str]) -> None:
        self.with_units = set(buses)

    def expect(self, now: float, buses: Iterable[str]) -> None:
        for bus in buses:
            if bus not in self.dead:
                self._detectors[bus] = FailureDetector(self._timing, now, self._timing.startup_s)
        self.deadline = now

    def hear_anyone(self, now: float) -> None:
        """The judge hears at least its own heartbeat. If it did not, it or its broker was away, not the agents."""
        if now - self._heard_at > 1.5 * self._timing.heartbeat_s:
            self.forgive(now)
        self._heard_at = now

    def forgive(self, now: float) -> None:
        self._forgiven_at = now
        for detector in self._detectors.values():
            detector.forgive(now)

    def await_returns(self, now: float) -> None:
        self._forgiven_at = now
        for detector in self._detectors.values():
            detector.await_return(now)

    def hear(self, now: float, bus: str) -> None:
        self.dead.discard(bus)
        if detector := self._lapsed.pop(bus, None):
            self._detectors[bus] = detector
        if bus not in self.with_units:
            self._detectors.pop(bus, None)
            return
        detector = self._detector_of(now, bus)
        detector.hear(now)
        self.deadline = min(self.deadline, detector.overdue_at)

    def watch(self, now: float, bus: str) -> None:
        self.deadline = min(self.deadline, self._detector_of(now, bus).overdue_at)

    def suspect(self, now: float, bus: str) -> None:
        if bus not in self.dead:
            self._detector_of(now, bus).suspect(now)
            self.deadline = now

    def give_up_on(self, bus: str) -> None:
        self.dead.add(bus)
        self._detectors.pop(bus, None)

    def review(self, now: float) -> list[str]:
        """Give up on the silent; return those to ask for a sign of life."""
        if now < self.deadline:
            return []
        if now - self._heard_at <= 1.5 * self._timing.heartbeat_s:
            for bus in [bus for bus, detector in self._detectors.items() if detector.dead_at <= now]:
                self.dead.add(bus)
                self._lapsed[bus] = self._detectors.pop(bus)
        soonest = now + self._timing.probe_s
        self.deadline = max(
            min((detector.overdue_at for detector in self._detectors.values()), default=math.inf), soonest
        )
        return [bus for bus, detector in self._detectors.items() if detector.overdue_at <= now]

    def _detector_of(self, now: float, bus: str) -> FailureDetector:
        if (detector := self._detectors.get(bus)) is None:
            detector = self._detectors[bus] = FailureDetector(self._timing, now, self._timing.timeout_s)
            detector.hear(now)
            detector.forgive(self._forgiven_at)
        return detector
