"""One pass of an agent. Data moves one way: snapshot → estimate → plan → decide → actuate."""

import math
from concurrent.futures import Executor
from typing import Any, NamedTuple

from gridconsensus.algorithms.base import Algorithm, Step, View
from gridconsensus.bus.attacker import Attacker
from gridconsensus.bus.config import AgentConfig
from gridconsensus.bus.links.rounds import Links
from gridconsensus.bus.planning.own_units import PlanMemory
from gridconsensus.bus.planning.planner import Planner
from gridconsensus.bus.sensing.estimator import Estimate, Estimator
from gridconsensus.bus.sensing.snapshot import Snapshot
from gridconsensus.bus.units.equipment import Equipment
from gridconsensus.bus.units.setpoints import Commands, Setpoints
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import Settings
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.wire import sendable


class Outcome(NamedTuple):
    step: Step
    nodal_price: float | None = None
    is_moving: bool = False
    """A ramp, a plan or new limits call for another pass, whatever the algorithm says."""


class Cycle:
    def __init__(
        self,
        config: AgentConfig,
        identity: Identity,
        algorithm: Algorithm[Any],
        snapshot: Snapshot,
        memory: PlanMemory,
        executor: Executor | None,
    ) -> None:
        self.outcome = Outcome(Step())
        self.claim_mw: tuple[float, float] | None = None
        """The demand that its method was given, and the part of it that is honestly not from its meters."""
        self.estimator = Estimator(config.site.load_mw if config.site else 0.0, config.timing, config.defence is None)
        self.planner = Planner(config, identity, algorithm, memory, executor)
        self.equipment = Equipment(algorithm.check_unit, config.timing)
        self.setpoints = Setpoints(identity, config.timing)
        self._algorithm, self._timing = algorithm, config.timing
        self._snapshot = snapshot
        self._decided_on: Snapshot | None = None

    @property
    def may_coast(self) -> bool:
        """Nothing that it has read, and no plan, calls for a pass."""
        snapshot = self._snapshot
        return snapshot is self._decided_on and not (self.outcome.is_moving or self.planner.is_in_use(snapshot))

    def run(self, now: float, links: Links, attacker: Attacker | None = None) -> Outcome:
        snapshot = self._snapshot
        estimate = self.estimator.among(snapshot, links.linked)
        plan = self.planner.plan(now, snapshot, estimate, links, self.equipment)
        capability = self.equipment.offer(now, snapshot.meter, plan.units)
        follows = snapshot.network.follows
        view = View(
            units=capability.units,
            setpoints_mw=capability.expected_mw,
            demand_mw=estimate.demand_mw + capability.cover_mw,
            delivery_factors=self.planner.own.with_shed_loads(estimate.delivery_factors, snapshot.factors.delivery),
            measured=self._has_new_flows(snapshot),
            meter_lag=0 if follows is None else max(self.setpoints.counter - follows, 0),
            heard_rows=links.heard_rows,
            links=links.live,
            graph=links.graph,
            whole=links.whole,
            time_s=now,
            timing=self._timing,
            limits=snapshot.factors.limits,
            noise=max(estimate.noise, capability.noise),
            wiring=snapshot.wiring,
            load_mva=complex(estimate.demand_mw - estimate.network_mw + capability.cover_mw, self._load_mvar(estimate)),
            meter=snapshot.meter,
            network=snapshot.network,
            listeners=links.listeners,
            coasted=links.coasted,
            is_relay=links.is_relay,
        )
        step = self._algorithm.step(told := attacker.falsify(view) if attacker else view)
        assumed_mw = self.setpoints.shed_mw if snapshot.meter.shed_mw is None else 0.0
        self.claim_mw = told.demand_mw, view.demand_mw - self.estimator.metered_mw + assumed_mw
        commands = self.equipment.actuate(now, step if links.whole else Step(), self.setpoints.sent_at)
        needs_flows = (estimate.counts_flows or self._algorithm.models_lines) if links.whole else None
        is_watching = self.estimator.follow(step if links.whole else None, snapshot)
        self._command(commands, needs_flows, step.wants_measurement or is_watching)
        return self._conclude(now, snapshot, view, step, plan.is_pending or (links.whole and self.equipment.is_ramping))

    def read(self, now: float, snapshot: Snapshot) -> bool:
        """Feed a new snapshot to the filters of each stage; return whether a pass has anything to answer."""
        last, before, self._snapshot = self._snapshot, self.estimator.estimate, snapshot
        estimate = self.estimator.read(now, snapshot, self.setpoints.shed_mw)
        is_own = snapshot.meter is not last.meter or self._decided_on is None
        has_strayed = is_own and self.planner.read(now, snapshot)
        units = self._offers(now, snapshot)
        has_changed = self.equipment.read(now, snapshot, units, is_own, is_blind=bool(estimate.fault))
        self._command(self.equipment.commands, None, estimate.is_provisional)
        is_news = (estimate.demand_mw, estimate.delivery_factors) != (before.demand_mw, before.delivery_factors)
        is_news |= snapshot.orders is not last.orders
        is_computed = snapshot.meter.exact if is_own else snapshot.network.exact
        is_news |= self._algorithm.models_lines
        return is_news or has_strayed or has_changed or is_computed or bool(snapshot.factors.limits)

    def is_plan_over(self, now: float) -> bool:
        return self.planner.due_s < math.inf and self._snapshot.clock.time_s(now) >= self.planner.due_s

    @property
    def faults(self) -> list[str]:
        of_meter, of_units = (
            self.estimator.estimate.fault,
            [*self._snapshot.faults, *self.equipment.faults, *self.planner.faults(self._snapshot)],
        )
        return [of_meter, *of_units] if of_meter else of_units

    @property
    def deliverable_mw(self) -> dict[str, tuple[float, float]]:
        """Stored energy counts as a limit only while the grid cannot balance for it."""
        found = self.equipment.deliverable_mw
        if self.outcome.step.warning:
            stores = {unit.id for unit in self._snapshot.units if unit.storage}
            found |= {unit.id: (unit.p_min_mw, unit.p_max_mw) for unit in self.equipment.units if unit.id in stores}
        return {name: (sendable(least), sendable(most)) for name, (least, most) in found.items()}

    def _offers(self, now: float, snapshot: Snapshot) -> tuple[Unit, ...]:
        return self.planner.own.offers(snapshot.clock.time_s(now), snapshot, self.estimator.estimate.load_mw)

    def _load_mvar(self, estimate: Estimate) -> float:
        """With no meter for it, the load keeps the power factor that the bus was configured with."""
        if estimate.load_mvar is not None or (wiring := self._snapshot.wiring) is None:
            return estimate.load_mvar or 0.0
        bus = wiring.bus
        return bus.load_mvar * (estimate.load_mw / bus.load_mw if bus.load_mw else 1.0)

    @property
    def settings(self) -> dict[str, Settings] | None:
        """For a monitor, which has no other way to know them."""
        if (snapshot := self._snapshot).has_plant:
            return None
        return {
            u.id: Settings(**u.model_dump(include=set(Settings.model_fields))) for u in snapshot.units + snapshot.out
        }

    def _command(self, commands: Commands, needs_flows: bool | None, wants_reading: bool) -> None:
        """A unit that is out is told to give nothing and to stop, and a stand-in is told nothing."""
        commands, out, stand_ins = (
            self.planner.own.complete(commands),
            self._snapshot.out,
            self._snapshot.orders.stand_ins,
        )
        if out or stand_ins:
            theirs = {each.unit.id for each in stand_ins.values()}
            p_mw = {name: p_mw for name, p_mw in commands.p_mw.items() if name not in theirs}
            running = commands.running and {**commands.running, **{u.id: False for u in out if u.commit}}
            commands = commands._replace(p_mw=p_mw | {unit.id: 0.0 for unit in out}, running=running)
        if self.estimator.estimate.is_watching:
            commands = commands._replace(poll=True)
        self.setpoints.command(commands, needs_flows, wants_reading)

    def _has_new_flows(self, snapshot: Snapshot) -> bool:
        last = self._decided_on
        return last is None or snapshot.network is not last.network or snapshot.factors != last.factors

    def _conclude(self, now: float, snapshot: Snapshot, view: View, step: Step, is_moving: bool) -> Outcome:
        """The price that was found is what a store goes by in the next pass."""
        price = step.price if step.nodal_price is None else step.nodal_price
        if (
            price is not None and step.nodal_price is None and self._algorithm.promise == "optimum"
        ):  # else all buses have one
            price = price * snapshot.factors.delivery - step.congestion_price
        if step.steady and view.units and price is not None:
            self.planner.own.note_price(snapshot.clock.time_s(now), price)
            is_moving |= not self.equipment.has(self._offers(now, snapshot))
        self.outcome = Outcome(step, price, is_moving or self.equipment.units is not view.units)
        self._decided_on = snapshot
        return self.outcome
