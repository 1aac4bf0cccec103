"""The failure detector that neighbours and the plant both keep on an agent."""

from gridconsensus.protocol.timing import Timing


class Vigil:
    """From `overdue_at` the agent should be asked for a sign of life; at `dead_at` it is given up."""

    __slots__ = ("_timing", "_trusts_wills_from", "dead_at", "overdue_at")

    def __init__(self, timing: Timing, now: float, wait_s: float) -> None:
        self._timing = timing
        self.overdue_at, self.dead_at = now, now + wait_s
        self._trusts_wills_from = now + timing.overdue_s

    def hear(self, now: float) -> None:
        self.overdue_at, self.dead_at = now + self._timing.overdue_s, now + self._timing.timeout_s
        self._trusts_wills_from = now

    def suspect(self, now: float) -> None:
        """A last will only shortens the wait, since a stopping broker sends the wills of agents that are alive."""
        self.overdue_at = now
        self.dead_at = min(self.dead_at, max(now + self._timing.grace_s, self._trusts_wills_from))

    def forgive(self, now: float) -> None:
        """We were paused or disconnected, so its silence so far means nothing."""
        self._trusts_wills_from = now + self._timing.timeout_s
        self.dead_at = max(self.dead_at, self._trusts_wills_from)
