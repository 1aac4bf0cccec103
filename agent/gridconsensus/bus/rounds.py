"""Paces an algorithm and carries its messages.

A bus steps only when there is news or its algorithm is still moving, never faster than the period, and not before it
has heard each busy neighbour or run out of patience. So a slow grid slows down instead of building queues, a settled
one sends only heartbeats, and no neighbour can block another for good.
"""

import hashlib
import math
from collections.abc import Container
from typing import Any

from gridconsensus.algorithms.base import Algorithm, Step, View
from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.gossip import Gossip
from gridconsensus.bus.membership import Membership
from gridconsensus.bus.meters import Meters
from gridconsensus.bus.neighbours import Neighbours
from gridconsensus.bus.setpoints import Setpoints
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import State
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.wire import PeerError, encode, trusted


class Rounds:
    def __init__(
        self, config: AgentConfig, identity: Identity, algorithm: Algorithm[Any], meters: Meters, setpoints: Setpoints
    ) -> None:
        self.neighbours = Neighbours(config.bus, config.neighbours, config.timing)
        self.membership = Membership(identity)
        self.last_step = Step()
        self.steps = self.messages = self.bytes = 0
        self.has_work = True
        self._identity, self._timing, self._algorithm = identity, config.timing, algorithm
        self._meters, self._setpoints = meters, setpoints
        self._gossip = Gossip(config.bus, self.membership, algorithm.ledger, config.timing)
        self._topic = topics.of_bus(config.bus, "state")
        self._busy: set[str] = set()
        self._awaited: set[str] = set()
        self._promised, self._hurry = False, True
        self._round_began_at = self._spoke_at = -math.inf
        self._stagger_s = _share_of(config.bus) * config.timing.period_s if algorithm.staggered else 0.0

    @property
    def whole(self) -> bool:
        return self.neighbours.resolved and self.membership.complete

    @property
    def deadline(self) -> float:
        timing = self._timing
        if self.neighbours.changed:
            return 0.0
        if self.has_work:
            return self._step_due()
        speak_at = self._spoke_at + (timing.period_s if self._gossip.answer_due else timing.heartbeat_s)
        return min(speak_at, self.neighbours.deadline(self._spoke_at + timing.probe_s))

    def step_soon(self) -> None:
        self.has_work = self._hurry = True

    def speak_soon(self) -> None:
        self._gossip.answer_due = True

    def hear(self, now: float, sender: str, state: State, latest_incarnation: int) -> None:
        if (peer := self.neighbours.peers.get(sender)) is None:
            return
        if state.algorithm != self._algorithm.name:
            raise PeerError("other-algorithm", f"bus {sender} runs {state.algorithm}, not {self._algorithm.name}")
        before = peer.gate.stamp
        peer.gate.admit(now, state.stamp, latest_incarnation)
        if state.stamp[0] != before[0] or state.stamp < before:
            peer.merged_up_to = 0
        self.neighbours.hear(now, peer, state)
        self._awaited.discard(sender)
        if state.busy:
            self._busy.add(sender)
        else:
            self._busy.discard(sender)
        relay = self.neighbours.links != (sender,)
        news = self._gossip.hear(now, peer, state, relay, latest_incarnation)
        if self._algorithm.hear(sender, state) or news:
            self.has_work = True

    def tick(self, now: float) -> list[Publish]:
        neighbours, timing = self.neighbours, self._timing
        if neighbours.changed or now >= neighbours.quiet_until:
            self._review_neighbours(now)
        speak = self.has_work and now >= self._step_due() and self._step(now)
        probed = neighbours.overdue(now) if now >= max(self._spoke_at + timing.probe_s, neighbours.quiet_until) else ()
        # While it is busy, an answer goes out with the next round's message.
        answer = self._gossip.answer_due and not self._promised and now >= self._spoke_at + timing.period_s
        if not (speak or answer or probed or now >= self._spoke_at + timing.heartbeat_s):
            return []
        resting = not (speak or answer or probed or self.has_work)
        self._spoke_at = now
        keys = self._gossip.compose(now, neighbours)
        keys.update(
            self._algorithm.say(),
            algorithm=self._algorithm.name,
            stamp=(self._identity.incarnation, self._gossip.counter),
            hears=neighbours.heard,
            busy=self._promised,
            probes=probed,
            digest=self._gossip.digest() if resting else None,
        )
        state = trusted(self._algorithm.state_model, keys)
        payload = encode(state)
        if not resting:
            self.messages += 1
            self.bytes += len(payload)
        return [Publish(self._topic, state, payload=payload)]

    def _step_due(self) -> float:
        timing = self._timing
        if not self._awaited:
            urgent = self._hurry or self._gossip.has_news
            return self._round_began_at + (timing.period_s if urgent else timing.patience_s)
        # Where nothing gets lost, a promised message is only late, and stepping without it would just add load.
        lossy = self._gossip.is_lossy(self._round_began_at)
        return self._round_began_at + (timing.patience_s if lossy else timing.heartbeat_s / 2)

    def _review_neighbours(self, now: float) -> None:
        neighbours = self.neighbours
        links, heard, resolved = neighbours.links, neighbours.heard, neighbours.resolved
        neighbours.review(now)
        if (links, heard, resolved) == (neighbours.links, neighbours.heard, neighbours.resolved):
            return
        self.step_soon()
        self._busy.intersection_update(neighbours.links)
        self._awaited.intersection_update(neighbours.links)
        self._gossip.answer_due = True
        if not set(neighbours.links) <= set(links):
            self._gossip.send_everything()

    def _step(self, now: float) -> bool:
        """Run one round; return whether there is something to tell the neighbours."""
        meters, setpoints, gossip, membership = self._meters, self._setpoints, self._gossip, self.membership
        if self.neighbours.resolved:
            membership.announce(self.neighbours.links)
        membership.refresh()
        whole = self.whole
        demand_mw, counts_flows = meters.demand_mw(self._linked())
        if whole:
            setpoints.ask_for_flows(counts_flows)
        setpoints.follow(meters)
        follows = meters.network.follows if meters.network else None
        view = View(
            units=meters.units,
            setpoints_mw=setpoints.p_mw,
            demand_mw=demand_mw,
            delivery_factors=meters.delivery_factors,
            measured=meters.fresh,
            meter_lag=0 if follows is None else max(setpoints.counter - follows, 0),
            heard_rows=gossip.heard_rows,
            links=self.neighbours.links,
            graph=membership,
            whole=whole,
        )
        meters.fresh = gossip.heard_rows = False
        self.last_step = step = self._algorithm.step(view)
        if whole and step.setpoints_mw is not None:
            setpoints.move(now, step.setpoints_mw)
        if step.wants_measurement:
            setpoints.poll = setpoints.due = True
        self.steps += 1
        # A load step wakes all buses at once, and rows would then cross just one link in each round.
        woken = not self._promised and now > self._round_began_at + self._timing.patience_s
        self._round_began_at = now + self._stagger_s if woken else now
        self._awaited = self._busy.copy()
        owed, has_news = self._promised, gossip.has_news
        self._promised = has_news or (step.speak and self._algorithm.paced)
        self._hurry = self._promised or not step.unhurried
        self.has_work = self._promised or not step.steady or (whole and setpoints.ramping)
        return owed or has_news or step.speak

    def _linked(self) -> Container[str]:
        """The links as announced, so that demand and graph change together; at first, all that are not lost."""
        if self.membership.ledger.own:
            return self.membership.links_of(self._identity.bus)
        return {bus for bus, peer in self.neighbours.peers.items() if not peer.lost}


def _share_of(bus: str) -> float:
    """A number from 0 to 1 that is as good as random, but always the same for one bus."""
    return hashlib.sha256(bus.encode()).digest()[0] / 256
