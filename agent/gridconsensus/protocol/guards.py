"""Defences against stale, forged and broken messages that agents and the plant share."""

import logging
import math
from collections import Counter, defaultdict

from gridconsensus.protocol.wire import PeerError, Stamp

_LOG_INTERVAL_S = 10.0
_INCARNATIONS_REMEMBERED = 10_000
_CLOCK_ALLOWANCE_MS = 2**41  # 70 years: enough for a peer with a calendar, seen from a device with none

log = logging.getLogger("gridconsensus")


def latest_incarnation(started_ms: int, now: float) -> int:
    """Beyond this an incarnation is far-future. The bound keeps rising, so the last accepted can always be beaten."""
    return started_ms + int(1000 * now) + _CLOCK_ALLOWANCE_MS


class StampGate:
    """Lets one sender's messages through in rising order of stamp.

    After a forged stamp, or a restart with the clock set back, the true sender looks stale. So when nothing has passed
    for `reset_s`, a stale stream that keeps rising is believed; one message replayed over and over never is.
    """

    __slots__ = ("_passed_at", "_refused", "_reset_s", "stamp")

    def __init__(self, reset_s: float) -> None:
        self.stamp: Stamp = (-1, 0)
        self._reset_s = reset_s
        self._passed_at = -math.inf
        self._refused: Stamp | None = None

    def admit(self, now: float, stamp: Stamp, latest: int) -> None:
        if stamp[0] > latest:
            raise PeerError("far-future", f"stamp {list(stamp)}")
        if stamp <= self.stamp:
            rising = self._refused is not None and self._refused < stamp < self.stamp
            if not (rising and now - self._passed_at > self._reset_s):
                self._refused = stamp
                raise PeerError("replayed", f"stamp {list(stamp)} is not after {list(self.stamp)}")
        self.stamp, self._passed_at, self._refused = stamp, now, None


class CommandGate(StampGate):
    """For what moves equipment: no stamp passes that is not beyond all heard of its incarnation, whatever the silence.

    An incarnation that is earlier but new is still believed in time, since that is a restart with the clock set back.
    """

    __slots__ = ("_highest",)

    def __init__(self, reset_s: float) -> None:
        super().__init__(reset_s)
        self._highest: dict[int, int] = {}

    def admit(self, now: float, stamp: Stamp, latest: int) -> None:
        incarnation, counter = stamp
        if counter <= (highest := self._highest.get(incarnation, -1)):
            raise PeerError("replayed", f"stamp {list(stamp)} is not after {[incarnation, highest]}")
        self._highest.pop(incarnation, None)
        self._highest[incarnation] = counter
        if len(self._highest) > _INCARNATIONS_REMEMBERED:
            del self._highest[next(iter(self._highest))]
        super().admit(now, stamp, latest)


class Gates:
    """A gate for each topic."""

    def __init__(self, reset_s: float, started_ms: int) -> None:
        self._gates: dict[str, StampGate] = defaultdict(lambda: StampGate(reset_s))
        self._started_ms = started_ms

    def admit(self, now: float, topic: str, stamp: Stamp) -> None:
        self._gates[topic].admit(now, stamp, latest_incarnation(self._started_ms, now))


class Rejections:
    """Counts dropped messages by cause, and logs each cause at most once in ten seconds."""

    def __init__(self, owner: str) -> None:
        self.counts: Counter[str] = Counter()
        self._owner = owner
        self._logged_at: dict[str, float] = {}

    def note(self, now: float, topic: str, error: PeerError) -> None:
        self.counts[error.cause] += 1
        if now - self._logged_at.get(error.cause, -math.inf) >= _LOG_INTERVAL_S:
            self._logged_at[error.cause] = now
            # Networks repeat and reorder messages without anyone being at fault.
            level = logging.INFO if error.cause == "replayed" else logging.WARNING
            text = "%s dropped a message on %.100r: %s (%d so far): %.200r"
            log.log(level, text, self._owner, topic, error.cause, self.counts[error.cause], error.detail)
