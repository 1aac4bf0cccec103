"""How long a process naps after speaking, so that it then takes a whole batch of messages in one go.

With hundreds of processes on a few cores, every wake-up starts with cold caches, and costs more than the work it does.
"""

import statistics
from collections import deque
from typing import Protocol

_SHORTEST_NAP_S = 0.015
_LONGEST_NAP = 0.2
"""In heartbeats: short enough to answer a last will in time."""
_PLANT_NAP = 2
"""In times its work. More leaves the agents more of a small host, and makes each reading older."""


class Rhythm(Protocol):
    def nap_s(self, started: float, now: float) -> float:
        """After a tick that began at `started`; 0 for no nap."""


class RoundRhythm:
    """An agent sleeps through most of a round: not all, so that rounds shorten while the host has time to spare."""

    def __init__(self, heartbeat_s: float) -> None:
        self._heartbeat_s = heartbeat_s
        self._spoke_at = -heartbeat_s
        self._rounds_s = deque([heartbeat_s], maxlen=5)

    def nap_s(self, started: float, now: float) -> float:
        self._rounds_s.append(now - self._spoke_at)
        self._spoke_at = now
        round_s = statistics.median_high(self._rounds_s)
        at_rest = round_s > self._heartbeat_s / 2
        return 0.0 if at_rest else _worth_taking(0.7 * round_s, self._heartbeat_s)


class NoNaps:
    """For a method that passes news on at once, where each nap on the way would hold up the whole grid."""

    def nap_s(self, started: float, now: float) -> float:
        return 0.0


class WorkRhythm:
    """The plant sleeps in proportion to its work, or it would solve the power flow anew for every single setpoint."""

    def __init__(self, heartbeat_s: float) -> None:
        self._heartbeat_s = heartbeat_s

    def nap_s(self, started: float, now: float) -> float:
        return _worth_taking(_PLANT_NAP * (now - started), self._heartbeat_s)


def _worth_taking(nap_s: float, heartbeat_s: float) -> float:
    return min(nap_s, _LONGEST_NAP * heartbeat_s) if nap_s >= _SHORTEST_NAP_S else 0.0
