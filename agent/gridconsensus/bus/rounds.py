"""Runs an algorithm in rounds, and carries its messages."""

import math
from collections.abc import Container
from typing import Any

from gridconsensus.algorithms.base import Algorithm, Step, View
from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.links.gossip import GRAPH, VECTOR, Gossip
from gridconsensus.bus.links.membership import Membership
from gridconsensus.bus.links.neighbours import Link, Neighbours
from gridconsensus.bus.links.pacer import Activity, Pacer
from gridconsensus.bus.meters import Meters
from gridconsensus.bus.planning.planner import Planner
from gridconsensus.bus.units.equipment import Equipment
from gridconsensus.bus.units.setpoints import Setpoints
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import State
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.wire import PeerError, encode, sendable, trusted


class Rounds:
    def __init__(
        self, config: AgentConfig, identity: Identity, algorithm: Algorithm[Any], meters: Meters, setpoints: Setpoints
    ) -> None:
        self.equipment = Equipment(meters, setpoints, algorithm.check_unit, config.timing)
        is_open = algorithm.needs_graph and not algorithm.private
        self.planner = Planner(identity, config.units, meters, config.timing, gossips=is_open)
        self.neighbours = Neighbours(config.bus, config.neighbours, config.timing)
        self.membership = Membership(identity)
        self.pacer = Pacer(config.bus, config.timing, algorithm.staggered, algorithm.prompt)
        self.last_step = Step()
        self.is_moving = False
        """A ramp, a plan or new limits call for another step, whatever the algorithm says."""
        self.steps = self.rounds = self.waves = self.messages = self.bytes = 0
        """Effort so far, without the heartbeats of a resting bus."""
        self._identity, self._timing, self._algorithm = identity, config.timing, algorithm
        self._meters, self._setpoints = meters, setpoints
        ledgers: dict[str, Ledger[Any]] = {GRAPH: self.membership.ledger} if algorithm.needs_graph else {}
        ledgers |= (
            ({VECTOR: algorithm.ledger} if algorithm.ledger else {}) | dict(algorithm.tables) | self.planner.tables
        )
        self._gossip = Gossip(config.bus, algorithm.state_model, ledgers, self.membership, config.timing)
        self._topic = topics.of_bus(config.bus, "state")
        self._spoke_at = -math.inf

    @property
    def whole(self) -> bool:
        return self.neighbours.resolved and (self.membership.complete or not self._algorithm.needs_graph)

    @property
    def is_steady(self) -> bool:
        return self.whole and (not self.pacer.has_work or (self.last_step.dispatched and not self.is_moving))

    @property
    def nodal_price(self) -> float | None:
        """A method that ends at equal incremental costs has one price for all buses."""
        step, network = self.last_step, self._meters.network
        if step.price is None or self._algorithm.promise != "optimum":
            return step.price
        return step.price * ((network and network.delivery_factor) or 1.0) - step.congestion_price

    @property
    def deadline(self) -> float:
        timing = self._timing
        if self.neighbours.changed:
            return 0.0
        step_at = self.pacer.step_due(self._gossip) if self.pacer.has_work else math.inf
        if self.pacer.has_work and not self._algorithm.prompt:
            return step_at
        speak_at = self._spoke_at + (timing.period_s if self._gossip.answer_due else timing.heartbeat_s)
        return min(step_at, speak_at, self.neighbours.deadline(self._spoke_at + timing.probe_s))

    @property
    def faults(self) -> list[str]:
        return self.equipment.faults + self.planner.faults

    @property
    def deliverable_mw(self) -> dict[str, tuple[float, float]]:
        """Stored energy counts as a limit only while the grid cannot balance for it."""
        found = self.equipment.deliverable_mw
        if self.last_step.warning:
            stores = {unit.id for unit in self._meters.units if unit.storage}
            found |= {unit.id: (unit.p_min_mw, unit.p_max_mw) for unit in self.equipment.units if unit.id in stores}
        return {name: (sendable(least), sendable(most)) for name, (least, most) in found.items()}

    def read_meters(self, now: float, own_reading: bool) -> bool:
        """Return whether the dispatch has anything to answer."""
        strayed = own_reading and self.planner.read(now)
        return self.equipment.read(now, self.planner.units(now), own_reading) or strayed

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
            peer.stream.merged_up_to = 0
        self.neighbours.hear(now, peer, state)
        self.pacer.hear(sender, state.busy)
        relay = self.neighbours.links != (sender,)
        news = self._gossip.hear(now, peer, state, relay, latest_incarnation)
        if self._algorithm.hear(sender, state) or news:
            self.pacer.wake()

    def tick(self, now: float) -> list[Publish]:
        neighbours, timing, pacer = self.neighbours, self._timing, self.pacer
        if neighbours.changed or now >= neighbours.quiet_until:
            self._review_neighbours(now)
        if self.planner.is_overdue(now):
            pacer.hurry()
        speak = pacer.has_work and now >= pacer.step_due(self._gossip) and self._step(now)
        promised = pacer.activity is Activity.PROMISED
        probed = neighbours.overdue(now) if now >= max(self._spoke_at + timing.probe_s, neighbours.quiet_until) else ()
        # While it is busy, an answer goes out with the next round's message.
        answer = self._gossip.answer_due and not promised and now >= self._spoke_at + timing.period_s
        if not (speak or answer or probed or now >= self._spoke_at + timing.heartbeat_s):
            return []
        resting = not (speak or answer or probed or pacer.has_work)
        self._spoke_at = now
        keys = self._gossip.compose(now, neighbours.peers, resting)
        keys.update(
            self._algorithm.say(),
            algorithm=self._algorithm.name,
            stamp=(self._identity.incarnation, self._gossip.counter),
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
        if (links, heard, resolved) == (neighbours.links, neighbours.heard, neighbours.resolved):
            return
        self.pacer.relink(neighbours.links)
        self._gossip.answer_due = True
        if not set(neighbours.links) <= set(links):
            self._gossip.send_everything()

    def _step(self, now: float) -> bool:
        """Run one round; return whether there is something to tell the neighbours."""
        meters, setpoints, gossip, membership = self._meters, self._setpoints, self._gossip, self.membership
        if self.neighbours.resolved:
            membership.announce(self.neighbours.links)
        if self._algorithm.needs_graph:
            membership.refresh()
        whole, equipment, planner = self.whole, self.equipment, self.planner
        meters.link(self._linked())
        if whole:
            setpoints.ask_for_flows(meters.counts_flows)
        planner.step(now, membership.present if whole else None, equipment)
        if meters.units:
            equipment.take(now, planner.units(now))
        follows = meters.network.follows if meters.network else None
        view = View(
            units=equipment.units,
            setpoints_mw=equipment.expected_mw if equipment.units else {},
            demand_mw=meters.demand_mw + equipment.cover_mw,
            delivery_factors=meters.delivery_factors,
            measured=meters.fresh,
            meter_lag=0 if follows is None else max(setpoints.counter - follows, 0),
            heard_rows=gossip.heard_rows,
            links=self.neighbours.links,
            graph=membership,
            whole=whole,
            time_s=now,
            timing=self._timing,
            limits=meters.limits,
            noise=max(meters.noise, equipment.noise),
        )
        meters.fresh = gossip.heard_rows = False
        self.last_step = step = self._algorithm.step(view)
        gossip.note_writes()
        if whole and step.setpoints_mw is not None and view.units:
            equipment.move(now, step.setpoints_mw)
        self.is_moving = (whole and bool(setpoints.ramping)) or planner.is_about_to_plan
        if step.steady and view.units and (price := self.nodal_price) is not None:
            planner.note_price(now, price)
            equipment.take(now, planner.units(now))
        self.is_moving |= equipment.units is not view.units
        if step.wants_measurement:
            setpoints.poll = setpoints.due = True
        self.steps += 1
        self.rounds += step.rounds
        self.waves += step.waves
        if step.speak and self._algorithm.prompt:
            gossip.echo()
        owed = self.pacer.activity is Activity.PROMISED
        if gossip.has_news or (step.speak and self._algorithm.paced):
            activity = Activity.PROMISED
        else:
            activity = Activity.RESTING if step.steady and not self.is_moving else Activity.WORKING
        self.pacer.begin_round(now, activity, step.unhurried, None if self.is_moving else step.idle_s)
        return owed or gossip.has_news or step.speak

    def _linked(self) -> Container[str]:
        """The links as announced, so that demand and graph change together; at first, all that are not lost."""
        if self.membership.ledger.own:
            return self.membership.links_of(self._identity.bus)
        return {bus for bus, peer in self.neighbours.peers.items() if peer.link is not Link.LOST}
