"""One bus's part in event-triggered: the gradient step, the triggers and the barrier's schedule."""

import math
from functools import partial
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from gridconsensus.algorithms.base import Step, View, balance_warning
from gridconsensus.algorithms.event_triggered.allocation import Order, Tally, place_of
from gridconsensus.algorithms.event_triggered.barrier import BarrierUnit, balance
from gridconsensus.algorithms.event_triggered.waves import BAND, TOLERANCE, EventState, Waves
from gridconsensus.algorithms.topology import MOST_BUSES, TOO_LARGE, SpectralAlgorithm, Topology, topology_of
from gridconsensus.grid.fields import Number, Positive, Record
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.ledger import Identity
from gridconsensus.protocol.precision import decade_of
from gridconsensus.protocol.wire import sendable

_PRICE_TOLERANCE = 1e-7
_EVENT_SHARE, _SELF_TRIGGER_SHARE = 0.6, 0.3
_CALM_SHARE = 0.02
_MOST_MOMENTUM = 0.7

Moderate = Annotated[Number, Field(ge=1e-9, le=1e9)]


class EventOptions(Record):
    """Those that are None by default depend on the size of the grid: see `Schedule`."""

    theta: Moderate | None = None
    """θ in the first stage."""
    mu: Annotated[Number, Field(ge=1.1, le=1e6)] = 10.0
    """θ grows, and ε shrinks, by this factor from each stage to the next."""
    epsilon: Positive | None = None
    """A bus leaves the first stage when the square of its step, in MW, is below this."""
    accuracy: Moderate | None = None
    """ε_d: the last stage is the first in which the barrier can add at most this to the cost."""
    zeta: Moderate | None = None
    """The step on ∇φ, which is θ times the price."""
    rho: Annotated[Number, Field(gt=0, lt=1)] = 0.85
    """The self-trigger fires when the square of the drive has faded to this share."""
    momentum: bool = False
    periodic: bool = False
    """Send the price after every step: the paper's baseline."""


class Schedule(NamedTuple):
    """The options that are measured in MW, where left out the paper's, scaled to the grid."""

    theta: float
    epsilon: float
    accuracy: float
    zeta: float

    @classmethod
    def of(cls, options: EventOptions, decade: float) -> "Schedule":
        return cls(
            options.theta or 10 / decade,
            options.epsilon or decade**2,
            options.accuracy or 1e-4 * decade,
            options.zeta or 3e-4 * decade**2,
        )


class EventTriggered(SpectralAlgorithm[EventState]):
    name = "event-triggered"
    promise = "equal-costs"
    state_model = EventState
    options_model = EventOptions
    options: EventOptions
    paced = False

    def __init__(self, identity: Identity, options: EventOptions) -> None:
        super().__init__(identity, options)
        self._heard: dict[str, EventState] = {}
        self._waves: Waves | None = None
        self._units: tuple[Unit, ...] | None = None
        self._movable: list[BarrierUnit] = []
        self._price: float | None = None
        self._sent_price: float | None = None
        self._stage = self._last_stage = 0
        self._change_mw = self._drift_mw = self._tallied_demand_mw = 0.0
        self._asked_to_repeat = False
        self._schedule = Schedule.of(options, 1.0)
        self._decade: float | None = None
        """From the first order of the epoch that gives a size, so that all buses take the same."""

    def hear(self, neighbour: str, state: EventState) -> bool:
        before, self._heard[neighbour] = self._heard.get(neighbour), state
        self._asked_to_repeat |= self.bus in (state.missing or ())
        return self._asked_to_repeat or before is None or _news_in(state) != _news_in(before)

    def say(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"price": self._sent_price, "stage": self._stage}
        if waves := self._waves:
            keys |= {"epoch": waves.epoch, "missing": waves.missing or None}
            if waves.place.parent:
                keys |= {"tally": waves.tally, "asks_after": waves.asks_after}
            if waves.place.children:
                keys["order"] = waves.order
        return keys

    def step(self, view: View) -> Step:
        if not view.whole:
            return Step()
        if view.units is not self._units:
            self._take_units(view)
        if self._waves is None or self._waves.epoch != view.graph.epoch:
            if (topology := topology_of(view.graph)) is None:
                return Step(warning=TOO_LARGE if len(view.graph.present) > MOST_BUSES else None)
            self._waves = self._restart(view, topology)
        waves, allocated_mw = self._waves, 0.0
        if order := waves.step(self._heard):
            self._take_size(order, len(view.graph.present))
            allocated_mw = waves.allocated_mw(order)
            waves.begin(order, self._tally(view, order.wave, allocated_mw))
        triggered = moving = False
        if waves.order:  # until the first allocation, outputs hold
            heard = filter(None, map(self._heard.get, view.links))
            neighbours = [state for state in heard if state.epoch == waves.epoch and state.price is not None]
            triggered = self._descend(waves.order, neighbours, allocated_mw)
            if len(neighbours) == len(view.links):
                triggered |= self._tighten_barrier(neighbours)
            moving = abs(self._change_mw) > 1e-3 * TOLERANCE * waves.order.size_mw + 1e-10 * (self._decade or 1.0)
            if self._needs_allocation(view, waves, waves.order, neighbours):
                waves.ask()
        if speak := triggered or waves.has_news or self._asked_to_repeat:
            self._sent_price, waves.has_news, self._asked_to_repeat = self._price, False, False
        return Step(
            {each.unit.id: each.output_mw for each in self._movable},
            steady=waves.is_idle and not (moving or triggered),
            speak=speak,
            price=self._price,
            warning=balance_warning(waves.unmet_mw) if waves.unmet_mw else None,
        )

    def _take_units(self, view: View) -> None:
        outputs_mw = {**view.setpoints_mw, **{each.unit.id: each.output_mw for each in self._movable}}
        self._units = view.units
        self._movable = [
            BarrierUnit(unit, *terms, unit.clip(outputs_mw[unit.id]))
            for unit in view.units
            if unit.range_mw > 0 and (terms := unit.quadratic())
        ]
        if self._waves:
            self._waves.ask()

    def _take_size(self, order: Order, bus_count: int) -> None:
        if self._decade is None and order.size_mw:
            self._decade = decade_of(order.size_mw)
            self._schedule = schedule = Schedule.of(self.options, self._decade)
            needed = 2 * bus_count / schedule.accuracy / schedule.theta
            self._last_stage = max(math.ceil(math.log(needed, self.options.mu)), 0)

    def _restart(self, view: View, topology: Topology) -> Waves:
        self._decade = None
        self._heard = {bus: state for bus, state in self._heard.items() if bus in topology.links[self.bus]}
        self._change_mw, self._price, self._sent_price = 0.0, None, None
        gains = partial(_gains, topology, self.options.momentum)
        return Waves(view.graph.epoch, place_of(self.bus, topology), self._tally(view, 0, 0.0), gains)

    def _tally(self, view: View, wave: int, allocated_mw: float) -> Tally:
        self._drift_mw, self._tallied_demand_mw = 0.0, _net_demand_mw(view)
        output_mw = self._output_mw + allocated_mw
        slope = sum(1 / (2 * each.c2) for each in self._movable)
        return Tally(
            wave=wave,
            mismatch_mw=sendable(self._tallied_demand_mw - output_mw),
            size_mw=sendable((abs(self._tallied_demand_mw) + abs(output_mw)) / 2),
            rise_mw=(sendable(max(sum(each.unit.p_max_mw for each in self._movable) - output_mw, 0.0)),),
            fall_mw=(sendable(max(output_mw - sum(each.unit.p_min_mw for each in self._movable), 0.0)),),
            slope=sendable(slope),
            curvature=sendable(1 / slope) if slope else 0.0,
        )

    @property
    def _output_mw(self) -> float:
        return sum(each.output_mw for each in self._movable)

    def _theta(self, stage: int) -> float:
        return self._schedule.theta * self.options.mu**stage

    def _step_in(self, stage: int, order: Order) -> float:
        return min(self._schedule.zeta * self._theta(stage), order.longest_step)

    def _descend(self, order: Order, neighbours: list[EventState], allocated_mw: float) -> bool:
        """Take one gradient step; return whether the new price must be sent."""
        # Both ends of a link use the step of the earlier stage, so that what one gives is what the other takes.
        links = [(self._step_in(min(self._stage, state.stage), order), state.price or 0.0) for state in neighbours]
        guess = self._price
        if guess is None:
            if not (known := [each.marginal for each in self._movable] or [price for _, price in links]):
                return False
            guess = sum(known) / len(known)
        links = links or [(self._step_in(self._stage, order), guess)]
        conductance, pull_mw = sum(step for step, _ in links), sum(step * price for step, price in links)
        task_mw = self._output_mw + allocated_mw
        total_mw = task_mw + order.momentum * self._change_mw + pull_mw
        self._price = price = sendable(balance(self._movable, self._theta(self._stage), conductance, total_mw, guess))
        self._change_mw = self._output_mw - task_mw
        if (sent := self._sent_price) is None:
            return True
        if math.isclose(price, sent, rel_tol=_PRICE_TOLERANCE, abs_tol=1e-10):
            return False
        error_mw = conductance * abs(price - sent)
        trade_mw = sum(step * abs(other - sent) for step, other in links)
        drive, drive_as_sent = pull_mw - conductance * price, pull_mw - conductance * sent
        event = error_mw >= _EVENT_SHARE * trade_mw
        # A bus at a limit, or without units, has no drive, and would trigger itself on every step without the floor.
        fading = drive**2 <= self.options.rho * drive_as_sent**2 and error_mw >= _SELF_TRIGGER_SHARE * trade_mw
        self._drift_mw += conductance * (price - sent) / (1 - order.momentum)
        return event or fading or self.options.periodic

    def _tighten_barrier(self, neighbours: list[EventState]) -> bool:
        """Go on to the next stage, if the output has all but stopped and no neighbour is in an earlier one."""
        if self._stage >= self._last_stage or any(state.stage < self._stage for state in neighbours):
            return False
        if self._change_mw**2 > self._schedule.epsilon * (self.options.mu**-self._stage + 1e-20):
            return False
        self._stage += 1
        return True

    def _needs_allocation(self, view: View, waves: Waves, order: Order, neighbours: list[EventState]) -> bool:
        demand_mw = _net_demand_mw(view)
        if abs(demand_mw - self._tallied_demand_mw + self._drift_mw) > BAND * order.size_mw:
            return True
        # Delays and uneven step rates cause drift that no bus can see. So any that has moved asks once it is calm.
        moved_mw = abs(demand_mw - self._output_mw - waves.own.mismatch_mw)
        finished = all(stage >= self._last_stage for stage in (self._stage, *(state.stage for state in neighbours)))
        calm = finished and abs(self._change_mw) <= _CALM_SHARE * moved_mw
        return calm and moved_mw > TOLERANCE * order.size_mw


def _gains(topology: Topology, momentum: bool, total: Tally) -> tuple[float, float]:
    """The longest step and the momentum, after (22) and (21). No bus knows the Hessian, so the tally stands in."""
    spectrum = topology.eigenvalues or (1.0,)
    mean_curvature = len(topology) / (total.slope or 1.0)
    # Half the step that is best without momentum, since a longer one mostly adds drift.
    step = sendable(max(1 / ((spectrum[0] + spectrum[-1]) * mean_curvature), 1e-9))
    if not momentum:
        return step, 0.0
    slow, fast = math.sqrt(spectrum[0] * mean_curvature), math.sqrt(spectrum[-1] * max(total.curvature, mean_curvature))
    xi = min(((fast - slow) / (fast + slow)) ** 2, _MOST_MOMENTUM)
    return max(step * (1 - xi), 1e-9), xi


def _net_demand_mw(view: View) -> float:
    return view.demand_mw - sum(unit.p_min_mw for unit in view.units if unit.range_mw == 0)


def _news_in(state: EventState) -> tuple[object, ...]:
    waves = (state.tally and state.tally.wave, state.order and state.order.wave)
    return state.price, state.stage, state.epoch, state.asks_after, waves
