"""Optimal control: Xu, Yang, Gu, Li and Deng, IEEE Trans. Smart Grid, 2017.

In lock-step, with L the Laplacian of the mean-Metropolis weights 2 / (nᵢ + nⱼ + 1)                     (26)

    y ← (I − L)·y′                  each bus's estimate of the mean mismatch                             (21)
    w ← (I − L)·w + ε·y             the price to aim for                                                 (16)
    p* = (w − c₁) / 2c₂             within limits; a responsive load is a unit with negative output      (17, 18)
    y′ ← y + Δdemand − Δp*                                                                               (19, 20)
    u = −√(e/r)·L·δ − (1 + m / 2√(re))·δ,   δ = x − w,   dδ/dt = δ + u                                   (8, 15)

A unit runs at its own incremental cost x, which the LQR law steers towards w. Buses send the running
total of y′ and work y out from their own meters, so the estimates add up to the true mismatch whatever was lost or
whoever crashed. It needs quadratic costs and benefits, and it ends at equal incremental costs.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from gridconsensus.algorithms.base import Step, View, balance_warning
from gridconsensus.algorithms.lockstep import Lockstep, LockstepState
from gridconsensus.algorithms.topology import MOST_BUSES, TOO_LARGE, SpectralAlgorithm, Topology, topology_of
from gridconsensus.grid.fields import LARGEST_NUMBER, NonNegative, Number, Positive, Record
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.wire import Part, sendable

Weight = Annotated[Number, Field(ge=1e-6, le=1e6)]


class Signals(Part):
    price: Number | None = None
    """w; null until a price has reached a bus without units."""
    mismatch_total_mw: Number
    """The running total of y′."""
    lag: Number = 0.0
    """δ, averaged over the bus's units."""


class Extent(NamedTuple):
    """The extremes among all buses in this epoch. They set the gain, the tolerance and the limits of the price."""

    least_price: float = LARGEST_NUMBER
    most_price: float = -LARGEST_NUMBER
    slope: float = 0.0
    """MW per unit of price."""
    size_mw: float = 0.0

    def joined(self, other: tuple[float, ...]) -> "Extent":
        return Extent(min(self[0], other[0]), *map(max, self[1:], other[1:]))


class ControlState(LockstepState[Signals]):
    """The state message of optimal-control."""

    extent: tuple[Number, Number, NonNegative, NonNegative] = (LARGEST_NUMBER, -LARGEST_NUMBER, 0.0, 0.0)
    """The least and most price, the steepest slope and the largest load or output that the sender knows of."""


class ControlOptions(Record):
    epsilon: Positive | None = None
    """The price's gain on the mismatch. By default it suits the graph and the flattest cost."""
    e: Weight = 0.25
    """With `m`, the weight on differences between neighbours."""
    m: Weight = 1.0
    r: Weight = 1.0
    """The weight on control effort: more gives gentler adjustments."""
    tolerance: Positive = 1.5e-6
    """Buses rest when their estimates move by less than this share of the largest load or output."""


class OptimalControl(SpectralAlgorithm[ControlState]):
    name = "optimal-control"
    promise = "equal-costs"
    state_model = ControlState
    options_model = ControlOptions
    options: ControlOptions

    def __init__(self, identity: Identity, options: ControlOptions) -> None:
        super().__init__(identity, options)
        self._lockstep: Lockstep[Signals] = Lockstep(self.bus)
        self._own = Signals(mismatch_total_mw=0.0)
        self._extent = Extent()
        self._units: tuple[Unit, ...] | None = None
        self._movable: list[tuple[Unit, float, float]] = []
        self._incremental_costs: dict[str, float] = {}
        self._weights: list[float] = []
        self._loop_gain = self._estimate_mw = self._fixed_mw = self._demand_mw = 0.0
        self._bus_count, self._restless = 1, True
        self._own_rate = options.m / (2 * math.sqrt(options.r * options.e))
        self._link_rate = math.sqrt(options.e / options.r)
        # One unit of the law's time, shortened as an exact discretisation would be: stable for any weights.
        rate = self._own_rate + self._link_rate
        self._interval = -math.expm1(-rate) / rate

    def hear(self, neighbour: str, state: ControlState) -> bool:
        if state.extent != self._extent and state.epoch == self._lockstep.epoch:
            self._extent = self._extent.joined(state.extent)
        return self._lockstep.hear(neighbour, state)

    def say(self) -> dict[str, Any]:
        return {**self._lockstep.say(), "extent": tuple(self._extent)}

    def step(self, view: View) -> Step:
        if not view.whole:
            return Step()
        if view.units is not self._units:
            self._take_units(view)
        if view.graph.epoch != self._lockstep.epoch:
            if (topology := topology_of(view.graph)) is None:
                return Step(warning=TOO_LARGE if len(view.graph.present) > MOST_BUSES else None)
            self._restart(view, topology)
        self._restless |= abs(view.demand_mw - self._demand_mw) > self._tolerance_mw
        if (heard := self._lockstep.collect(self._restless)) is not None:
            self._update(view, heard)
        price, mismatch_mw = self._own.price, self._bus_count * self._estimate_mw
        pinned = price is None or not self._extent.least_price < price < self._extent.most_price
        return Step(
            {unit.id: _output(unit, c2, c1, self._incremental_costs[unit.id]) for unit, c2, c1 in self._movable},
            steady=not (self._restless or self._lockstep.waiting),
            speak=self._lockstep.take_turn_to_speak(),
            price=price,
            mismatch_mw=mismatch_mw,
            warning=balance_warning(mismatch_mw) if pinned and abs(mismatch_mw) > 1e-3 * self._extent.size_mw else None,
        )

    @property
    def _tolerance_mw(self) -> float:
        return self.options.tolerance * self._extent.size_mw

    def _take_units(self, view: View) -> None:
        self._units, self._restless = view.units, True
        self._movable = [(unit, *terms) for unit in view.units if unit.range_mw > 0 and (terms := unit.quadratic())]
        self._fixed_mw = sum(unit.p_min_mw for unit in view.units if unit.range_mw == 0)
        self._incremental_costs = {
            unit.id: self._incremental_costs.get(unit.id, 2 * c2 * view.setpoints_mw[unit.id] + c1)
            for unit, c2, c1 in self._movable
        }
        self._extent = self._extent.joined(self._own_extent())

    def _own_extent(self) -> Extent:
        if not self._movable:
            return Extent()
        return Extent(
            sendable(min(2 * c2 * unit.p_min_mw + c1 for unit, c2, c1 in self._movable)),
            sendable(max(2 * c2 * unit.p_max_mw + c1 for unit, c2, c1 in self._movable)),
            sendable(sum(1 / (2 * c2) for _, c2, _ in self._movable)),
        )

    def _restart(self, view: View, topology: Topology) -> None:
        neighbours = topology.links[self.bus]
        self._weights = [topology.mean_metropolis(self.bus, other) for other in neighbours]
        # The loop must be slower than the spread of the estimates, and leave their fastest mode stable.
        spectrum = topology.metropolis_eigenvalues or (1.0,)
        self._loop_gain = min(0.5, 0.5 * math.sqrt(spectrum[0]), 2 - spectrum[-1])
        self._bus_count, self._extent, self._restless = len(topology), self._own_extent(), True
        if self._lockstep.epoch is None:
            # Only differences between totals matter, so a newcomer starts level with its neighbours.
            level_mw = _mean(state.values.mismatch_total_mw for state in self._lockstep.heard.values() if state.values)
            total_mw = (level_mw or 0.0) + view.demand_mw - sum(view.setpoints_mw.values())
            self._own = _signals(_mean(self._incremental_costs.values()), total_mw, 0.0)
        self._lockstep.restart(view.graph.epoch, neighbours, self._own)

    def _update(self, view: View, heard: list[Signals]) -> None:
        own, extent, self._demand_mw = self._own, self._extent, view.demand_mw
        before = own.price
        if before is None:
            before = _mean(self._incremental_costs.values() or [h.price for h in heard if h.price is not None])
        inflow_mw = price_pull = neighbours_lag = 0.0
        for weight, other in zip(self._weights, heard, strict=True):
            inflow_mw += weight * (other.mismatch_total_mw - own.mismatch_total_mw)
            neighbours_lag += weight * other.lag
            if other.price is not None and before is not None:
                price_pull += weight * (other.price - before)
        estimate_mw = view.demand_mw - self._target_mw(before) + inflow_mw
        price, tolerance_mw = before, self._tolerance_mw
        self._restless = abs(estimate_mw - self._estimate_mw) > tolerance_mw or (own.price is None) != (price is None)
        lag = 0.0
        if before is not None and extent.slope > 0:
            epsilon = self.options.epsilon or self._loop_gain / extent.slope
            price = min(max(before + price_pull + epsilon * estimate_mw, extent.least_price), extent.most_price)
            lag = self._adjust(price, neighbours_lag)
            self._restless |= abs(price - before) > epsilon * tolerance_mw or abs(lag) * extent.slope > tolerance_mw
        target_mw, self._estimate_mw = self._target_mw(price), estimate_mw
        if (size_mw := sendable(max(abs(view.demand_mw), abs(target_mw)))) > extent.size_mw:
            self._extent = extent._replace(size_mw=sendable(1.1 * size_mw))  # with room, so that it seldom changes
        self._own = _signals(price, own.mismatch_total_mw + view.demand_mw - target_mw + inflow_mw, lag)
        self._lockstep.advance(self._own)

    def _adjust(self, price: float, neighbours_lag: float) -> float:
        """Apply the control law to each unit; return the mean lag that is left."""
        costs = self._incremental_costs
        for unit, cost in costs.items():
            lag = cost - price
            control = -self._link_rate * (sum(self._weights) * lag - neighbours_lag) - (1 + self._own_rate) * lag
            costs[unit] = cost + self._interval * (lag + control)
        return _mean(cost - price for cost in costs.values()) or 0.0

    def _target_mw(self, price: float | None) -> float:
        return self._fixed_mw + sum(_output(unit, c2, c1, price or 0.0) for unit, c2, c1 in self._movable)


def _output(unit: Unit, c2: float, c1: float, price: float) -> float:
    return unit.clip((price - c1) / (2 * c2))


def _signals(price: float | None, total_mw: float, lag: float) -> Signals:
    return Signals(price=price and sendable(price), mismatch_total_mw=sendable(total_mw), lag=sendable(lag))


def _mean(numbers: Iterable[float]) -> float | None:
    return sum(listed) / len(listed) if (listed := list(numbers)) else None
