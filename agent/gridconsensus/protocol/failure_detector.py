"""The failure detector that neighbours and the plant both keep on an agent."""

import math

from gridconsensus.protocol.timing import Timing

_LATE = 2 / 3
"""Of a timeout. Less excuses a slow agent sooner, and also one that has only lost two heartbeats."""
_TIMEOUTS_TO_FORGET = 10
"""For each late arrival. More outlasts a longer overload, and notices a real death late for longer after it."""
_MOST_TIMEOUTS = 5
"""The longest wait. More bears a heavier overload, and leaves a dead agent's units uncovered for longer."""


class FailureDetector:
    """From `overdue_at` the agent should be asked for a sign of life; at `dead_at` it is given up.

    An agent that keeps turning up late gets one more timeout for each time after the first. Giving up on the living
    makes work for everyone, so with fixed timeouts a grid that has once been overloaded can stay so for good.
    """

    __slots__ = ("_back_by", "_late_at", "_lenient_until", "_timing", "_trusts_wills_from", "dead_at", "overdue_at")

    def __init__(self, timing: Timing, now: float, wait_s: float) -> None:
        self._timing = timing
        self.overdue_at, self.dead_at = now, now + wait_s
        self._trusts_wills_from = now + timing.overdue_s
        self._late_at, self._lenient_until = math.inf, now
        self._back_by = math.inf

    def hear(self, now: float) -> None:
        timeout_s = self._timing.timeout_s
        if now > self._late_at:
            memory_s = _TIMEOUTS_TO_FORGET * timeout_s
            self._lenient_until = min(max(self._lenient_until, now) + memory_s, now + _MOST_TIMEOUTS * memory_s)
        self._trusts_wills_from, self._late_at = now, now + _LATE * timeout_s
        self.overdue_at, self._back_by = now + self._timing.overdue_s, math.inf
        lenient_s = (self._lenient_until - now) / _TIMEOUTS_TO_FORGET
        self.dead_at = now + (lenient_s if lenient_s > timeout_s else timeout_s)

    def suspect(self, now: float) -> None:
        """A last will only shortens the wait, since a stopping broker sends the wills of agents that are alive."""
        self.overdue_at, self._late_at = now, math.inf
        self.dead_at = min(self.dead_at, max(now + self._timing.grace_s, self._trusts_wills_from))

    def forgive(self, now: float) -> None:
        """We were paused or disconnected, so its silence so far means nothing."""
        self._trusts_wills_from, self._late_at = now + self._timing.timeout_s, math.inf
        self.dead_at = max(self.dead_at, self._trusts_wills_from)

    def await_return(self, now: float) -> None:
        """We have reached a broker, which may be new. A stalled name lookup or handshake can keep it away for seconds.

        It gets that time once for each silence, or a broker that keeps restarting would hide its death.
        """
        self.forgive(now)
        self._back_by = min(self._back_by, now + self._timing.startup_s)
        self.dead_at = max(self.dead_at, self._back_by)
