"""Adds up the rounds, messages and bytes that agents report, so that they can be read off at any moment of a phase."""

from bisect import bisect_right
from collections import Counter, deque
from typing import NamedTuple

from gridconsensus.protocol.bus_messages import Report


class Effort(NamedTuple):
    time_s: float
    rounds: int
    messages: int
    bytes: int
    waves: int = 0


class EffortLog:
    def __init__(self, resolution_s: float, most_samples: int) -> None:
        self._resolution_s, self._most_samples = resolution_s, most_samples
        self.restart(0.0)

    def restart(self, time_s: float) -> None:
        self._rounds: Counter[str] = Counter()
        self._waves: Counter[str] = Counter()
        self._latest = Effort(time_s, 0, 0, 0)
        self._timeline = deque([self._latest], maxlen=self._most_samples)

    def add(self, time_s: float, bus: str, report: Report, before: Report | None) -> None:
        rounds, messages, size = report.effort_since(before)
        self._rounds[bus] += rounds
        latest, waves = self._latest, self._latest.waves
        if report.waves:
            self._waves[bus] += report.waves_since(before)
            waves = max(waves, self._waves[bus])
        if time_s > latest.time_s and (
            time_s >= self._timeline[-1].time_s + self._resolution_s and latest is not self._timeline[-1]
        ):
            self._timeline.append(latest)
        rounds = max(latest.rounds, self._rounds[bus])
        self._latest = Effort(time_s, rounds, latest.messages + messages, latest.bytes + size, waves)

    def until(self, time_s: float) -> Effort:
        timeline = [*self._timeline, self._latest]
        return timeline[max(bisect_right(timeline, time_s, key=lambda effort: effort.time_s) - 1, 0)]
