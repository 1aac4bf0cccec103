"""When a bus may take its next step.

It steps only when there is news or its algorithm is still moving, never faster than the period, and not before it has
heard each busy neighbour or run out of patience. So a slow grid slows down instead of building queues, a settled one
sends only heartbeats, and no neighbour can block another for good.

A *prompt* method paces itself, so it steps as soon as there is news.
"""

import hashlib
import math
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any

from gridconsensus.algorithms.base import Algorithm, Step
from gridconsensus.bus.links.gossip import Gossip
from gridconsensus.protocol.timing import Timing


class Activity(Enum):
    """News leads from RESTING to WORKING. Every other change is the outcome of a step."""

    RESTING = auto()
    """No step is due."""
    WORKING = auto()
    """A step is due, but no neighbour waits for it."""
    PROMISED = auto()
    """Our last message said `busy`, so the next step must be followed by a message, whatever it finds."""


class Pacer:
    def __init__(self, bus: str, timing: Timing, method: Algorithm[Any]) -> None:
        self.activity = Activity.WORKING
        self.has_work = True
        """It is not RESTING. Every message asks, so this is kept rather than worked out."""
        self.is_idling = False
        """It waits for news, for as long as its method allows."""
        self._timing, self._prompt = timing, method.prompt
        self._paced = method.paced
        self._stagger_s = _share_of(bus) * timing.period_s if method.staggered else 0.0
        self._round_began_at = -math.inf
        self._round_s = timing.period_s
        """The least length of this round, unless there are rows to pass on. A period while PROMISED."""
        self._busy: set[str] = set()
        """Neighbours whose last message promised another."""
        self._awaited: set[str] = set()
        """Those of them that have not been heard in this round."""

    def step_due(self, gossip: Gossip) -> float:
        timing = self._timing
        if not self.has_work:
            return math.inf
        if not self._awaited:
            is_hurried = self._round_s != timing.period_s and gossip.has_news
            return self._round_began_at + (timing.period_s if is_hurried else self._round_s)
        # Where nothing gets lost, a promised message is only late, and stepping without it would just add load.
        lossy = gossip.is_lossy(self._round_began_at)
        return self._round_began_at + (timing.patience_s if lossy else timing.heartbeat_s / 2)

    def wake(self) -> None:
        if not self.has_work:
            self.activity, self.has_work = Activity.WORKING, True
        if self._prompt:
            self._round_s = 0.0
        elif self.is_idling:
            self._round_s, self.is_idling = self._timing.patience_s, False

    def hurry(self) -> None:
        self._round_s, self.is_idling = self._timing.period_s, False
        self.wake()

    def hear(self, neighbour: str, busy: bool) -> None:
        self._awaited.discard(neighbour)
        if busy and not self._prompt:
            self._busy.add(neighbour)
        else:
            self._busy.discard(neighbour)

    def relink(self, links: Iterable[str]) -> None:
        self.hurry()
        self._busy.intersection_update(links)
        self._awaited &= self._busy

    def end_round(self, now: float, step: Step, has_rows: bool, is_moving: bool) -> None:
        timing = self._timing
        if has_rows or (step.speak and self._paced):
            activity = Activity.PROMISED
        else:
            activity = Activity.RESTING if step.steady and not is_moving else Activity.WORKING
        # A load step wakes all buses at once, and rows would then cross just one link in each round.
        woken = self.activity is not Activity.PROMISED and now > self._round_began_at + timing.patience_s
        self._round_began_at = now + self._stagger_s if woken else now
        self._round_s = timing.patience_s if step.unhurried and activity is not Activity.PROMISED else timing.period_s
        self.is_idling = step.idle_s is not None and not is_moving and (self._prompt or activity is Activity.WORKING)
        if self.is_idling and step.idle_s is not None:
            self._round_s = step.idle_s if self._prompt else min(step.idle_s, timing.heartbeat_s)
        self.activity, self.has_work, self._awaited = activity, activity is not Activity.RESTING, self._busy.copy()


def _share_of(bus: str) -> float:
    """A number from 0 to 1 that is as good as random, but always the same for one bus."""
    return hashlib.sha256(bus.encode()).digest()[0] / 256
