"""Adds up the agents' rounds, messages and bytes, so that they can be read off at any moment of a phase."""

from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

Counts = tuple[int, int, int, int]
"""One agent's rounds, messages, bytes and waves since it started."""
Probe = Callable[[], Mapping[str, Counts]]
"""Reads the counts of the agents in this process, which then need not report every round."""

_NONE: Counts = (0, 0, 0, 0)


class Effort(NamedTuple):
    time_s: float
    rounds: int
    messages: int
    bytes: int
    waves: int = 0


class EffortLog:
    def __init__(self, resolution_s: float, most_samples: int, probe: Probe | None = None) -> None:
        self._resolution_s, self._most_samples, self._probe = resolution_s, most_samples, probe
        self._known: dict[str, Counts] = {}
        self._probed: set[str] = set()
        self._begin(0.0)

    def restart(self, time_s: float) -> None:
        self.sample(time_s)
        self._begin(time_s)

    def hear(self, time_s: float, bus: str, counts: Counts, is_from_before: bool) -> None:
        """`is_from_before` if the agent may have run long before the judge, so that its first counts are no effort."""
        if is_from_before:
            self._known.setdefault(bus, counts)
        if bus not in self._probed:
            self._add(time_s, {bus: counts})

    def sample(self, time_s: float) -> None:
        if self._probe:
            self._probed.update(counts := self._probe())
            self._add(time_s, counts)

    def until(self, time_s: float) -> Effort:
        timeline = [*self._timeline, self._latest]
        return timeline[max(bisect_right(timeline, time_s, key=lambda effort: effort.time_s) - 1, 0)]

    def _begin(self, time_s: float) -> None:
        self._rounds: Counter[str] = Counter()
        self._waves: Counter[str] = Counter()
        self._latest = Effort(time_s, 0, 0, 0)
        self._timeline = deque([self._latest], maxlen=self._most_samples)

    def _add(self, time_s: float, by_bus: Mapping[str, Counts]) -> None:
        latest, last = self._latest, self._timeline[-1]
        _, rounds, messages, size, waves = latest
        for bus, counts in by_bus.items():
            if counts == (before := self._known.get(bus, _NONE)):
                continue
            if counts[0] < before[0] or counts[1] < before[1]:  # it has restarted
                before = _NONE
            self._known[bus] = counts
            self._rounds[bus] = own = self._rounds[bus] + counts[0] - before[0]
            rounds, messages, size = max(rounds, own), messages + counts[1] - before[1], size + counts[2] - before[2]
            if counts[3]:
                self._waves[bus] = own = self._waves[bus] + max(counts[3] - before[3], 0)
                waves = max(waves, own)
        if latest is not last and latest.time_s < time_s >= last.time_s + self._resolution_s:
            self._timeline.append(latest)
        self._latest = Effort(time_s, rounds, messages, size, waves)
