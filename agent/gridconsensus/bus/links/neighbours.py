"""Which buses this one listens to, and which of them are alive.

A bus listens to the far ends of its closed lines. When one of those dies it also listens to that one's neighbours, and
so on through any run of dead buses (Guo et al. 2016, graph reconfiguration). The others do the same from their side,
and two buses are linked while each hears the other.

    AWAITED ──a message──▶ HEARD ◀──its `hears` loses or gains us──▶ LINKED
       └──────────────────────┴────────── silence ──────▶ LOST ◀───────┘      a message leads back from LOST
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

from gridconsensus.bus.links.roster import Roster
from gridconsensus.protocol.bus_messages import State, Status
from gridconsensus.protocol.failure_detector import FailureDetector
from gridconsensus.protocol.guards import StampGate
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import MOST_LINKS


class Link(Enum):
    AWAITED = auto()
    """Not heard yet."""
    HEARD = auto()
    """Alive, but it does not say that it hears us."""
    LINKED = auto()
    LOST = auto()
    """Silent for too long. We listen beyond it, and still to it."""


@dataclass(slots=True)
class Stream:
    """How far we have followed a peer's messages."""

    merged_up_to: int = 0
    """The counter of its last message that left no gap."""
    has_gap: bool = False
    """We owe it a request for a resend."""
    disagreed: bool = False
    """Its last checksum was not ours."""

    def restart(self) -> None:
        self.merged_up_to = 0

    def follow(self, state: State) -> bool:
        """Return whether a message has been lost."""
        self.has_gap = state.since > self.merged_up_to
        if not self.has_gap:
            self.merged_up_to = state.stamp[1]
        return self.has_gap and self.merged_up_to > 0

    def give_up_on_gap(self, state: State) -> None:
        self.has_gap, self.merged_up_to = False, state.stamp[1]

    def ask_for_resend(self) -> int:
        self.has_gap = False
        return self.merged_up_to

    def compare(self, agrees: bool) -> bool:
        """Return whether the tables really differ. One disagreement may be a row that is still on its way."""
        differs, self.disagreed = self.disagreed and not agrees, not (agrees or self.disagreed)
        return differs


@dataclass(slots=True)
class Peer:
    gate: StampGate
    detector: FailureDetector
    awaited_until: float
    """Until then, the view of the grid is not whole unless it is linked or lost. Infinite once that has passed."""
    link: Link = Link.AWAITED
    neighbours: tuple[str, ...] = ()
    """Its own, from its status."""
    stream: Stream = field(default_factory=Stream)
    is_one_way: bool = False
    """It cannot hear us, and is linked all the same."""
    is_offline: bool = False
    """Its status says so."""

    @property
    def is_resolved(self) -> bool:
        return self.link in (Link.LINKED, Link.LOST) or self.awaited_until == math.inf


class Neighbours:
    """Only `review` changes `links`, `heard`, `lost` and `resolved`, so a round sees them agree with each other.

    `links` is always part of `heard`, and no bus is in both `heard` and `lost`.
    """

    def __init__(self, bus: str, wired: Iterable[str], timing: Timing, roster: Roster | None = None) -> None:
        self.peers: dict[str, Peer] = {}
        """All to whom we listen. It is replaced, never changed in place."""
        self.links: tuple[str, ...] = ()
        self.heard: tuple[str, ...] = ()
        self.lost: tuple[str, ...] = ()
        self.resolved = False
        """Every peer is linked or given up on."""
        self.changed = True
        """A peer or the wiring has changed since the last review."""
        self.quiet_until = 0.0
        """No peer needs attention before this, unless `changed` is set."""
        self.wired = roster.sources if roster else tuple(wired)
        self._bus, self._timing, self._roster = bus, timing, roster
        self._cut: tuple[str, ...] = ()

    def start(self, now: float) -> None:
        self._follow_wiring(now, self._timing.startup_s)

    def rewire(self, wired: tuple[str, ...], cut: tuple[str, ...]) -> None:
        if (wired, cut) != (self.wired, self._cut):
            self.wired, self._cut = wired, cut
            self.changed = True

    def forgive_silence(self, now: float) -> None:
        for peer in self.peers.values():
            peer.detector.forgive(now)

    def await_returns(self, now: float) -> None:
        for peer in self.peers.values():
            peer.detector.await_return(now)

    def hear(self, now: float, peer: Peer, state: State, latest_incarnation: int) -> None:
        before = peer.gate.stamp
        peer.gate.admit(now, state.stamp, latest_incarnation)
        if state.stamp[0] != before[0] or state.stamp < before:
            peer.stream.restart()
        peer.detector.hear(now)
        link = Link.LINKED if self._bus in state.hears or peer.is_one_way else Link.HEARD
        if link is not peer.link:
            if peer.link in (Link.LOST, Link.LINKED):
                peer.awaited_until = now + self._timing.grace_s
            peer.link, self.changed = link, True

    def note_status(self, now: float, bus: str, status: Status) -> None:
        if (peer := self.peers.get(bus)) is None:
            return
        # A will is written at connection time, so the neighbours that it lists may be older than those we know.
        if (status.online or not peer.neighbours) and status.neighbours != peer.neighbours:
            peer.neighbours = status.neighbours
            self.changed = True
        if self._roster and peer.is_offline == status.online:
            peer.is_offline, self.changed = not status.online, True
        if not status.online:
            peer.detector.suspect(now)
            self.quiet_until = now

    def overdue(self, now: float) -> tuple[str, ...]:
        return tuple(
            bus for bus, peer in self.peers.items() if peer.detector.overdue_at <= now and peer.link is not Link.LOST
        )

    def deadline(self, next_probe: float) -> float:
        due = math.inf
        for peer in self.peers.values():
            if peer.link is not Link.LOST:
                due = min(due, peer.detector.dead_at, max(peer.detector.overdue_at, next_probe))
                if not (self.resolved or peer.link is Link.LINKED):
                    due = min(due, peer.awaited_until)
        return due

    def review(self, now: float) -> None:
        """Give up on silent peers and look beyond them."""
        for peer in self.peers.values():
            if peer.detector.dead_at <= now and peer.link is not Link.LOST:
                peer.link, self.changed = Link.LOST, True
            if peer.awaited_until <= now:
                peer.awaited_until = math.inf
                self.changed = True
        if not self.changed:
            self.quiet_until = min(self.deadline(now), now + self._timing.heartbeat_s)
            return
        self.changed, self.quiet_until = False, now
        self._follow_wiring(now, self._timing.timeout_s)
        peers = self.peers.items()
        self.heard = tuple(bus for bus, peer in peers if peer.link in (Link.HEARD, Link.LINKED))
        self.links = tuple(bus for bus, peer in peers if peer.link is Link.LINKED)
        self.lost = tuple(bus for bus, peer in peers if peer.link is Link.LOST)
        self.resolved = all(peer.is_resolved for _, peer in peers)

    def _follow_wiring(self, now: float, wait_s: float) -> None:
        wanted: dict[str, Peer] = {}
        queue, roster = list(self.wired), self._roster
        for bus in queue:
            if bus in wanted or bus == self._bus or bus in self._cut or len(wanted) == MOST_LINKS:
                continue
            wanted[bus] = peer = self.peers.get(bus) or Peer(
                StampGate(self._timing.timeout_s),
                FailureDetector(self._timing, now, wait_s),
                awaited_until=now + wait_s,
                is_one_way=roster is not None and bus in roster.sources and bus not in roster.listeners,
            )
            # Where the graph is the subject of study, a link that is merely silent must not grow others.
            if peer.link is Link.LOST and (roster is None or (peer.is_offline and not peer.is_one_way)):
                queue += peer.neighbours
        self.peers = wanted
