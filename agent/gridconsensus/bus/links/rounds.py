"""Carries an algorithm's messages, and says when its next round is due."""

import math
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

from gridconsensus.algorithms.base import Algorithm, KnownGraph, Step
from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.links.gossip import GRAPH, VECTOR, Gossip
from gridconsensus.bus.links.membership import Membership
from gridconsensus.bus.links.neighbours import Link, Neighbours
from gridconsensus.bus.links.pacer import Activity, Pacer
from gridconsensus.bus.links.roster import Roster
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import State, Status
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.wire import PeerError, encode, trusted


class Links(NamedTuple):
    """The bus among its neighbours, as a round begins."""

    live: tuple[str, ...]
    linked: Container[str]
    """The links as announced, so that demand and graph change together; at first, all that are not lost."""
    graph: KnownGraph
    whole: bool
    heard_rows: bool
    listeners: tuple[str, ...] = ()
    coasted: int = 0
    is_relay: bool = True


class Rounds:
    def __init__(
        self, config: AgentConfig, identity: Identity, algorithm: Algorithm[Any], tables: Mapping[str, Ledger[Any]]
    ) -> None:
        """`tables` are gossiped beside the algorithm's."""
        self._roster = Roster.of(config)
        self._online: frozenset[str] = frozenset()
        """With a roster: the buses whose status says so."""
        self.neighbours = Neighbours(config.bus, config.neighbours, config.timing, self._roster)
        self.membership = Membership(identity)
        self.pacer = Pacer(config.bus, config.timing, algorithm)
        self.rounds = self.waves = self.messages = self.bytes = 0
        """Effort so far, without the heartbeats of a resting bus."""
        self._identity, self._timing, self._algorithm = identity, config.timing, algorithm
        own = {GRAPH: self.membership.ledger if algorithm.needs_graph else None, VECTOR: algorithm.ledger}
        ledgers = {name: ledger for name, ledger in {**own, **algorithm.tables, **tables}.items() if ledger}
        self.gossip = Gossip(config.bus, algorithm.state_model, ledgers, self.membership, config.timing)
        self._topic = topics.of_bus(config.bus, "state")
        self._spoke_at = -math.inf
        self._coasted = self._may_coast = 0
        """Rounds since the last step, and how many that allowed. Any change among the neighbours ends them."""

    @property
    def whole(self) -> bool:
        return self.neighbours.resolved and (self.membership.complete or not self._algorithm.needs_graph)

    @property
    def deadline(self) -> float:
        if self.neighbours.changed:
            return 0.0
        step_at, timing = self.pacer.step_due(self.gossip), self._timing
        if self.pacer.has_work and not (self._algorithm.prompt or self.pacer.is_idling):
            return step_at
        speak_at = self._spoke_at + (timing.period_s if self.gossip.answer_due else timing.heartbeat_s)
        return min(step_at, speak_at, self.neighbours.deadline(self._spoke_at + timing.probe_s))

    def hear(self, now: float, sender: str, state: State, latest_incarnation: int) -> None:
        if (peer := self.neighbours.peers.get(sender)) is None:
            return
        if state.algorithm != self._algorithm.name:
            raise PeerError("other-algorithm", f"bus {sender} runs {state.algorithm}, not {self._algorithm.name}")
        self.neighbours.hear(now, peer, state, latest_incarnation)
        self.pacer.hear(sender, state.busy and not (self._roster and sender in self._roster.switching))
        news = self.gossip.hear(now, peer, state, self.neighbours.links != (sender,), latest_incarnation)
        if self._algorithm.hear(sender, state) or news:
            self.pacer.wake()

    @property
    def demands_heard(self) -> Mapping[str, float] | None:
        return self._algorithm.demands_heard(self.neighbours.links)

    def note_status(self, now: float, bus: str, status: Status) -> None:
        self.neighbours.note_status(now, bus, status)
        if self._roster and status.online != (bus in self._online):
            self._online, self._may_coast = self._online ^ {bus}, 0
            self.pacer.hurry()

    def is_due(self, now: float) -> bool:
        """After looking after the neighbours."""
        if self.neighbours.changed or now >= self.neighbours.quiet_until:
            self._review_neighbours(now)
        return now >= self.pacer.step_due(self.gossip)

    def coast(self) -> bool:
        """Begin a round without a step, if the last step allows it and rows are still coming or going."""
        if self._coasted >= self._may_coast or self.membership.has_changed:
            return False
        if not (self.gossip.take_heard_rows() or self.pacer.activity is Activity.PROMISED):
            return False
        self._coasted += 1
        return True

    def begin(self, now: float) -> Links:
        """Begin a round with a step."""
        neighbours, membership, coasted, self._coasted = self.neighbours, self.membership, self._coasted, 0
        if neighbours.resolved:
            membership.announce(neighbours.links)
        if self._algorithm.needs_graph:
            membership.refresh()
        # Where the graph is the subject of study, all of it is used.
        self.gossip.review_role(now, is_needed=membership.is_relay or self._roster is not None)
        own, heard_rows = membership.ledger.own, self.gossip.take_heard_rows()
        if roster := self._roster:  # its demand then hangs on who is there, and not on the graph
            unheard = (bus for bus in roster.listeners if bus not in roster.sources and bus in self._online)
            mutual = (bus for bus in neighbours.links if not neighbours.peers[bus].is_one_way)
            return Links(
                neighbours.links, self._online, membership, self.whole, heard_rows, (*mutual, *unheard), coasted
            )
        linked = own.links if own else {bus for bus, peer in neighbours.peers.items() if peer.link is not Link.LOST}
        return Links(
            neighbours.links,
            linked,
            membership,
            self.whole,
            heard_rows,
            neighbours.links,
            coasted,
            self.gossip.is_relay,
        )

    def end(self, now: float, step: Step, is_moving: bool) -> bool:
        """Return whether there is something to tell the neighbours."""
        self.rounds += step.rounds
        self.waves += step.waves
        self._may_coast = step.may_coast
        self.gossip.note_step(has_last_words=step.speak and self._algorithm.prompt)
        owed, has_news = self.pacer.activity is Activity.PROMISED, self.gossip.has_news
        self.pacer.end_round(now, step, has_news, is_moving)
        return owed or has_news or step.speak

    def speak(self, now: float, has_words: bool) -> list[Publish]:
        """The state message, if there are words, or an answer, a probe or a heartbeat is due."""
        neighbours, timing = self.neighbours, self._timing
        promised = self.pacer.activity is Activity.PROMISED
        probed = neighbours.overdue(now) if now >= max(self._spoke_at + timing.probe_s, neighbours.quiet_until) else ()
        # While it is busy, an answer goes out with the next round's message.
        answer = self.gossip.answer_due and not promised and now >= self._spoke_at + timing.period_s
        if not (has_words or answer or probed or now >= self._spoke_at + timing.heartbeat_s):
            return []
        resting = not (has_words or answer or probed or self.pacer.has_work)
        self._spoke_at = now
        keys = self.gossip.compose(now, neighbours.peers, resting)
        keys.update(
            self._algorithm.say(),
            algorithm=self._algorithm.name,
            stamp=(self._identity.incarnation, self.gossip.counter),
            hears=neighbours.heard,
            busy=promised,
            probes=probed,
        )
        state = trusted(self._algorithm.state_model, keys)
        payload = encode(state)
        if not resting:
            self.messages += 1
            self.bytes += len(payload)
        return [Publish(self._topic, state, payload=payload)]

    def _review_neighbours(self, now: float) -> None:
        neighbours = self.neighbours
        links, heard, resolved = neighbours.links, neighbours.heard, neighbours.resolved
        neighbours.review(now)
        if (links, heard, resolved) != (neighbours.links, neighbours.heard, neighbours.resolved):
            self._may_coast = 0
            self.pacer.relink(neighbours.links)
            self.gossip.answer(with_everything=not set(neighbours.links) <= set(links))
