"""Which buses this one listens to, and which of them are alive.

A bus listens to the far ends of its closed lines. When one of those dies it also listens to that one's neighbours, and
so on through any run of dead buses (Guo et al. 2016, graph reconfiguration). The others do the same from their side,
and two buses are linked while each hears the other.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from gridconsensus.protocol.bus_messages import State, Status
from gridconsensus.protocol.guards import StampGate
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.vigil import Vigil
from gridconsensus.protocol.wire import MOST_LINKS


@dataclass(slots=True)
class Peer:
    gate: StampGate
    vigil: Vigil
    awaited_until: float
    """Until then, the view of the grid is not whole without it."""
    heard: bool = False
    hears_us: bool = False
    lost: bool = False
    neighbours: tuple[str, ...] = ()
    merged_up_to: int = 0
    """The counter of its last message that left no gap."""
    has_gap: bool = False
    disagreements: int = 0


class Neighbours:
    def __init__(self, bus: str, wired: Iterable[str], timing: Timing) -> None:
        self.peers: dict[str, Peer] = {}
        self.links: tuple[str, ...] = ()
        self.heard: tuple[str, ...] = ()
        self.lost: tuple[str, ...] = ()
        self.resolved = False
        """Every peer is linked or given up on."""
        self.changed = True
        self.quiet_until = 0.0
        """No peer needs attention before this, unless `changed` is set."""
        self.wired = tuple(wired)
        self._bus, self._timing = bus, timing
        self._cut: tuple[str, ...] = ()

    def start(self, now: float) -> None:
        self._follow_wiring(now, self._timing.startup_s)

    def rewire(self, wired: tuple[str, ...], cut: tuple[str, ...]) -> None:
        if (wired, cut) != (self.wired, self._cut):
            self.wired, self._cut = wired, cut
            self.changed = True

    def forgive_silence(self, now: float) -> None:
        for peer in self.peers.values():
            peer.vigil.forgive(now)

    def hear(self, now: float, peer: Peer, state: State) -> None:
        peer.vigil.hear(now)
        hears_us = self._bus in state.hears
        if not peer.heard or hears_us != peer.hears_us:
            if peer.lost or peer.hears_us:
                peer.awaited_until = now + self._timing.grace_s
            peer.heard, peer.hears_us, peer.lost = True, hears_us, False
            self.changed = True

    def note_status(self, now: float, bus: str, status: Status) -> None:
        if (peer := self.peers.get(bus)) is None:
            return
        # A will is written at connection time, so the neighbours that it lists may be older than those we know.
        if (status.online or not peer.neighbours) and status.neighbours != peer.neighbours:
            peer.neighbours = status.neighbours
            self.changed = True
        if not status.online:
            peer.vigil.suspect(now)
            self.quiet_until = now

    def overdue(self, now: float) -> tuple[str, ...]:
        return tuple(bus for bus, peer in self.peers.items() if peer.vigil.overdue_at <= now and not peer.lost)

    def deadline(self, next_probe: float) -> float:
        due = math.inf
        for peer in self.peers.values():
            if not peer.lost:
                due = min(due, peer.vigil.dead_at, max(peer.vigil.overdue_at, next_probe))
                if not (self.resolved or peer.hears_us):
                    due = min(due, peer.awaited_until)
        return due

    def review(self, now: float) -> None:
        """Give up on silent peers and look beyond them."""
        for peer in self.peers.values():
            if peer.vigil.dead_at <= now and not peer.lost:
                peer.heard, peer.hears_us, peer.lost = False, False, True
                self.changed = True
            if peer.awaited_until <= now:
                peer.awaited_until = math.inf
                self.changed = True
        if not self.changed:
            self.quiet_until = min(self.deadline(now), now + self._timing.heartbeat_s)
            return
        self.changed, self.quiet_until = False, now
        self._follow_wiring(now, self._timing.timeout_s)
        peers = self.peers.items()
        self.heard = tuple(bus for bus, peer in peers if peer.heard)
        self.links = tuple(bus for bus, peer in peers if peer.hears_us)
        self.lost = tuple(bus for bus, peer in peers if peer.lost)
        self.resolved = all(peer.hears_us or peer.lost or peer.awaited_until == math.inf for _, peer in peers)

    def _follow_wiring(self, now: float, wait_s: float) -> None:
        wanted: dict[str, Peer] = {}
        queue = list(self.wired)
        for bus in queue:
            if bus in wanted or bus == self._bus or bus in self._cut or len(wanted) == MOST_LINKS:
                continue
            wanted[bus] = peer = self.peers.get(bus) or Peer(
                StampGate(self._timing.timeout_s), Vigil(self._timing, now, wait_s), awaited_until=now + wait_s
            )
            if peer.lost:
                queue += peer.neighbours
        self.peers = wanted
