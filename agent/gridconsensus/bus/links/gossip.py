"""Sends only the rows that changed, and still heals after loss, reordering and late starts.

Each message says since which earlier message it is complete. A receiver that lacks that one asks for a resend. A sender
that has been asked repeats its last few messages' rows for a while, so that a lossy link costs no round trips. At rest,
heartbeats carry a checksum, and neighbours that disagree exchange their whole tables.
"""

import math
from collections.abc import Mapping
from enum import Enum, auto
from functools import cache
from operator import itemgetter
from typing import Any, get_args

from gridconsensus.bus.links.membership import Membership
from gridconsensus.bus.links.neighbours import Link, Peer
from gridconsensus.protocol.bus_messages import State, Table
from gridconsensus.protocol.ledger import CHECKSUM_MODULUS, Ledger, Row
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import PeerError, trusted

VECTOR, GRAPH = "", "graph"
"""Names of tables. The vector's columns are at the top level of a message, and any other's under its name."""

_MESSAGES_REPEATED = 5
"""On a lossy link. More rides out a longer burst of losses, and costs bytes."""
_HEARTBEATS_OF_CAUTION = 30
"""How long a link counts as lossy after a gap. More saves a round trip after a quiet spell, and costs bytes."""

_STAMP = itemgetter(1)


class Tables(Enum):
    """Summing the tables costs a pass over them, so it waits until they have been still for a heartbeat."""

    CHANGING = auto()
    STILL = auto()
    SUMMED = auto()


class Gossip:
    def __init__(
        self, bus: str, model: type[State], ledgers: Mapping[str, Ledger[Any]], membership: Membership, timing: Timing
    ) -> None:
        self.counter = 0
        """Of the last message sent."""
        self.answer_due = False
        """A neighbour waits for a message, whether or not there is news."""
        self.is_relay = True
        self._heard_rows = False
        self._bus, self._model = bus, model
        self._ledgers = {name: ledger for name, ledger in ledgers.items() if name in (GRAPH, VECTOR) or ledger.rows}
        self._unused = {name: ledger for name, ledger in ledgers.items() if name not in self._ledgers}
        """Tables without a row. Most grids never use them, and should not pay for them in every round."""
        self._membership, self._timing = membership, timing
        self._asked_since = 0
        """The next message must be complete since this one. Never above `counter`."""
        self._lossy_until = -math.inf
        self._repeats_left = 0
        """Messages still owed only so that the last rows are repeated."""
        self._last_words_left = 0
        """The same for a prompt method's last words, which need no step."""
        self._tables = Tables.CHANGING
        self._sums: dict[str, int] = {}
        """`digest` and `checksum`, while the tables are SUMMED."""

    @property
    def has_news(self) -> bool:
        """Worth a message of its own. Others' rows that have a way around this bus wait for its next message.

        That goes for the vector alone, since an agent on that way may not know the other tables.
        """
        for name, ledger in self._ledgers.items():
            if ledger.unsent and (self.is_relay or self._bus in ledger.unsent or name != VECTOR):
                return True
        return self._repeats_left > 0

    def is_lossy(self, now: float) -> bool:
        return now < self._lossy_until

    def review_role(self, now: float, is_needed: bool) -> None:
        """Where messages get lost, a second way saves a round trip."""
        self.is_relay = is_needed or self.is_lossy(now)

    def take_heard_rows(self) -> bool:
        """Whether a table has taken rows from a neighbour since the last call."""
        heard, self._heard_rows = self._heard_rows, False
        return heard

    def note_step(self, has_last_words: bool) -> None:
        """Last words are those that no later step would say again, so on a lossy link they are repeated."""
        if has_last_words:
            self._last_words_left = _MESSAGES_REPEATED
        for name, ledger in self._unused.items():
            if ledger.rows:
                self._use(name)

    def _use(self, name: str) -> None:
        self._ledgers[name] = self._unused[name]
        self._unused = {other: ledger for other, ledger in self._unused.items() if other != name}

    def answer(self, with_everything: bool = False) -> None:
        """Everything goes as changes, to be sent again if the message is lost: a leaf has never passed some rows on."""
        self.answer_due = True
        if with_everything:
            self._asked_since = 0
            for ledger in self._ledgers.values():
                ledger.owe_everything()

    def hear(self, now: float, peer: Peer, state: State, relay: bool, latest_incarnation: int) -> bool:
        """Merge a message; return whether it held anything new."""
        self._follow_stream(now, peer, state)
        news = False
        for name in self._unused:
            if getattr(state, name) is not None:
                self._use(name)
        for name, ledger in self._ledgers.items():
            table: Any = getattr(state, name) if name else state
            if table is not None and table.buses and (rows := self._merge(ledger, table, relay, latest_incarnation)):
                news = True
                if name == GRAPH:
                    self._membership.note(rows)
        if self._tables is Tables.SUMMED and peer.link is Link.LINKED:
            self._compare_sums(peer, state)
        self._heard_rows |= news
        return news

    def compose(self, now: float, peers: Mapping[str, Peer], resting: bool) -> dict[str, Any]:
        """The gossip keys of the next state message, which then counts as sent."""
        self.note_step(has_last_words=False)
        lossy = self.is_lossy(now)
        since = max(min(self._asked_since, self.counter - _MESSAGES_REPEATED * lossy), 0)
        self.counter += 1
        self._asked_since, self.answer_due = self.counter, lossy and self._last_words_left > 0
        self._last_words_left = max(self._last_words_left - 1, 0)
        if any(ledger.unsent for ledger in self._ledgers.values()):
            self._repeats_left, self._tables = _MESSAGES_REPEATED * lossy, Tables.CHANGING
        else:
            self._repeats_left = max(self._repeats_left - 1, 0)
        resend = {bus: peer.stream.ask_for_resend() for bus, peer in peers.items() if peer.stream.has_gap}
        keys: dict[str, Any] = {"since": since, "resend": resend or None}
        for name, ledger in self._ledgers.items():
            ledger.close_batch(self.counter)
            if table := ledger.table_since(since):
                keys.update({name: trusted(_table_model(self._model, name), table)} if name else table)
        return keys | self._sums_at_rest() if resting and self._ledgers else keys

    def _follow_stream(self, now: float, peer: Peer, state: State) -> None:
        lost_one = peer.stream.follow(state)
        if peer.is_one_way:
            peer.stream.give_up_on_gap(state)
        self.answer_due |= peer.stream.has_gap
        if state.resend and (since := state.resend.get(self._bus)) is not None:
            self._asked_since, self.answer_due = min(self._asked_since, since), True
            lost_one |= 0 < since < self.counter
        if lost_one:
            self._lossy_until = now + _HEARTBEATS_OF_CAUTION * self._timing.heartbeat_s
        if self._bus in state.probes:
            self.answer_due = True

    def _compare_sums(self, peer: Peer, state: State) -> None:
        key = "digest" if state.checksum is None else "checksum"
        if (theirs := getattr(state, key)) is not None and peer.stream.compare(theirs == self._sums[key]):
            self.answer(with_everything=True)

    def _sums_at_rest(self) -> dict[str, int]:
        if self._tables is Tables.CHANGING:
            self._tables = Tables.STILL
            return {}
        if self._tables is Tables.STILL:
            present, ledgers = self._membership.present, self._ledgers.items()
            digest = sum(ledger.digest(present) for name, ledger in ledgers if name in (GRAPH, VECTOR)) % 2**32
            checksum = sum(ledger.checksum(name, present) for name, ledger in ledgers) % CHECKSUM_MODULUS
            self._tables, self._sums = Tables.SUMMED, {"digest": digest, "checksum": checksum}
        return self._sums

    def _merge(self, ledger: Ledger, table: Table, relay: bool, latest_incarnation: int) -> dict[str, Row]:
        newer = ledger.newer(table.rows)
        if not newer:
            return newer
        if (stamp := max(map(_STAMP, newer.values())))[0] > latest_incarnation:
            raise PeerError("far-future", f"a row's stamp is {list(stamp)}")
        changed = newer.copy() if self._bus in newer else newer
        ledger.merge(newer, relay)
        ledger.trim(self._membership.present)
        self._tables = Tables.CHANGING
        return changed


@cache
def _table_model(model: type[State], name: str) -> type[Table]:
    found: type[Table] = next(kind for kind in get_args(model.model_fields[name].annotation) if issubclass(kind, Table))
    return found
