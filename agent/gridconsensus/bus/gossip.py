"""Sends only the rows that changed, and still heals after loss, reordering and late starts.

Each message says since which earlier message it is complete. A receiver that lacks that one asks for a resend. A sender
that has been asked repeats its last few messages' rows for a while, so that a lossy link costs no round trips. At rest,
heartbeats carry a digest, and neighbours that disagree exchange their whole tables.
"""

import math
from operator import itemgetter
from typing import Any

from gridconsensus.bus.membership import Membership
from gridconsensus.bus.neighbours import Neighbours, Peer
from gridconsensus.protocol.bus_messages import Graph, State, Table
from gridconsensus.protocol.ledger import Ledger, Row
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import PeerError, trusted

_STAMP = itemgetter(1)
_MESSAGES_REPEATED = 5
_HEARTBEATS_OF_CAUTION = 30


class Gossip:
    def __init__(self, bus: str, membership: Membership, vector: Ledger | None, timing: Timing) -> None:
        self.counter = 0
        self.answer_due = False
        self.heard_rows = False
        self._bus, self._membership, self._vector, self._timing = bus, membership, vector, timing
        self._ledgers = [membership.ledger] if vector is None else [membership.ledger, vector]
        self._asked_since = 0
        self._lossy_until = -math.inf
        self._repeats_left = 0
        self._digest: int | None = None
        self._quiet_messages = 0

    @property
    def has_news(self) -> bool:
        return self._repeats_left > 0 or self._has_unsent_rows

    @property
    def _has_unsent_rows(self) -> bool:
        return bool(self._membership.ledger.unsent or (self._vector and self._vector.unsent))

    def is_lossy(self, now: float) -> bool:
        return now < self._lossy_until

    def send_everything(self) -> None:
        """As changes, so that they are sent again if the message is lost: a leaf has never passed some rows on."""
        self._asked_since, self.answer_due = 0, True
        for ledger in self._ledgers:
            ledger.unsent = dict(ledger.rows)

    def hear(self, now: float, peer: Peer, state: State, relay: bool, latest_incarnation: int) -> bool:
        """Merge a message; return whether it held anything new."""
        peer.has_gap = state.since > peer.merged_up_to
        if peer.has_gap:
            self.answer_due = True
            if peer.merged_up_to:
                self._lossy_until = now + _HEARTBEATS_OF_CAUTION * self._timing.heartbeat_s
        else:
            peer.merged_up_to = state.stamp[1]
        if state.resend and (since := state.resend.get(self._bus)) is not None:
            self._asked_since, self.answer_due = min(self._asked_since, since), True
            if 0 < since < self.counter:
                self._lossy_until = now + _HEARTBEATS_OF_CAUTION * self._timing.heartbeat_s
        if self._bus in state.probes:
            self.answer_due = True
        news = False
        if state.graph is not None and (rows := self._merge(self._ledgers[0], state.graph, relay, latest_incarnation)):
            self._membership.note(rows)
            news = True
        if self._vector is not None and isinstance(state, Table) and state.buses:
            news |= bool(self._merge(self._vector, state, relay, latest_incarnation))
        if state.digest is not None and self._digest is not None and peer.hears_us:
            peer.disagreements = 0 if state.digest == self._digest else peer.disagreements + 1
            if peer.disagreements > 1:
                peer.disagreements = 0
                self.send_everything()
        self.heard_rows |= news
        return news

    def compose(self, now: float, neighbours: Neighbours) -> dict[str, Any]:
        """The gossip keys of the next state message."""
        lossy = self.is_lossy(now)
        since = max(min(self._asked_since, self.counter - _MESSAGES_REPEATED * lossy), 0)
        self.counter += 1
        self._asked_since, self.answer_due = self.counter, False
        if self._has_unsent_rows:
            self._repeats_left = _MESSAGES_REPEATED * lossy
            self._digest, self._quiet_messages = None, 0
        else:
            self._repeats_left = max(self._repeats_left - 1, 0)
        for ledger in self._ledgers:
            ledger.close_batch(self.counter)
        keys = self._vector.table_since(since) if self._vector else {}
        graph = self._ledgers[0].table_since(since)
        resend = {bus: peer.merged_up_to for bus, peer in neighbours.peers.items() if peer.has_gap}
        for peer in neighbours.peers.values():
            peer.has_gap = False
        return {
            **keys,
            "since": since,
            "resend": resend or None,
            "graph": trusted(Graph, graph) if graph else None,
        }

    def digest(self) -> int | None:
        """For a heartbeat at rest. It costs a pass over the tables, so it waits until they have been still for one."""
        self._quiet_messages += 1
        if self._digest is None and self._quiet_messages > 1:
            self._digest = sum(ledger.digest(self._membership.present) for ledger in self._ledgers) % 2**32
        return self._digest

    def _merge(self, ledger: Ledger, table: Table, relay: bool, latest_incarnation: int) -> dict[str, Row]:
        newer = ledger.newer(table.rows)
        if not newer:
            return newer
        if (stamp := max(map(_STAMP, newer.values())))[0] > latest_incarnation:
            raise PeerError("far-future", f"a row's stamp is {list(stamp)}")
        changed = newer.copy() if self._bus in newer else newer
        ledger.merge(newer, relay)
        ledger.trim(self._membership.present)
        self._digest, self._quiet_messages = None, 0
        return changed
