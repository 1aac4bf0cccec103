"""One bus's part in the waves of task allocation, within one epoch of the graph."""

from collections.abc import Callable

from gridconsensus.algorithms.event_triggered.allocation import Order, Place, Tally, share_out, summed
from gridconsensus.grid.fields import Number
from gridconsensus.protocol.bus_messages import State
from gridconsensus.protocol.wire import Count, Names

TOLERANCE = 2e-6
"""Of the grid's size: a mismatch below this is left alone."""
BAND = 2e-3
"""Of the grid's size: a mismatch above this does not wait for the outputs to calm down."""
_STEPS_BETWEEN_REPEATS = 16

Gains = Callable[[Tally], tuple[float, float]]
"""The longest step and the momentum for a grid with this tally."""


class EventState(State):
    """The state message of event-triggered."""

    price: Number | None = None
    """π, as of the sender's last trigger."""
    stage: Count = 0
    """How many times it has multiplied θ by μ."""
    epoch: Count | None = None
    """The graph to which the remaining keys belong."""
    tally: Tally | None = None
    """For its parent."""
    order: Order | None = None
    """For its children."""
    asks_after: Count | None = None
    """It, or a bus below it, needs another wave after this one."""
    missing: Names | None = None
    """Neighbours whose tally or order is overdue. They repeat it."""


class Waves:
    """Wave 0 has no order: every bus takes its tally when the epoch begins."""

    def __init__(self, epoch: int, place: Place, own: Tally, gains: Gains) -> None:
        self.epoch, self.place, self.own = epoch, place, own
        self.order: Order | None = None
        self.tally: Tally | None = None
        self.asks_after: int | None = None
        self.missing: tuple[str, ...] = ()
        self.unmet_mw = 0.0
        """Known only to the top bus."""
        self.has_news = False
        self._gains = gains
        self._steps_waited = self._steps_in_wave = 0
        self._steps_per_hop = 1.0

    @property
    def is_complete(self) -> bool:
        return self.tally is not None and self.tally.wave == self.own.wave

    @property
    def is_idle(self) -> bool:
        return self.is_complete and self.order is not None and self.asks_after != self.own.wave

    def ask(self) -> None:
        if self.asks_after != self.own.wave:
            self.asks_after, self._steps_waited = self.own.wave, 0
            self.has_news |= self.place.parent is not None

    def step(self, heard: dict[str, EventState]) -> Order | None:
        """Pass tallies and requests up; return a new order, which the caller must carry out and then `begin`."""
        current = {bus: state for bus, state in heard.items() if state.epoch == self.epoch}
        wave, parent = self.own.wave, self.place.parent
        tallies, missing = [], []
        for child in self.place.children:
            state = current.get(child)
            if state and state.tally and state.tally.wave == wave:
                tallies.append(state.tally)
            else:
                missing.append(child)
            if state and state.asks_after == wave:
                self.ask()
        self._steps_in_wave += 1
        just_completed = not (missing or self.is_complete)
        if just_completed:
            self.tally, self._steps_waited = summed(self.own, tallies), 0
            self.has_news |= parent is not None
        self._repeat_if_overdue(tuple(missing) or ((parent,) if parent else ()))
        if parent is None:
            return self._decide(just_completed)
        order = current[parent].order if parent in current else None
        return order if order and order.wave != wave else None

    def begin(self, order: Order, own: Tally) -> None:
        self.order, self.own = order, own
        self._steps_waited = self._steps_in_wave = 0
        self.has_news |= bool(self.place.children)

    def allocated_mw(self, order: Order) -> float:
        """What the order adds to this bus's output."""
        rooms = self.tally.rise_mw if self.tally else ()
        if not 0 < len(rooms) <= len(order.shares):
            return 0.0
        share = order.shares[len(rooms) - 1]
        return share * (self.own.rise_mw if share > 0 else self.own.fall_mw)[0]

    def _decide(self, just_completed: bool) -> Order | None:
        if (total := self.tally) is None or not self.is_complete:
            return None
        shares: tuple[float, ...] = ()
        if just_completed and self.order:
            hops = max(2 * (len(total.rise_mw) - 1), 1)
            self._steps_per_hop += (max(self._steps_in_wave / hops, 1.0) - self._steps_per_hop) / 4
        if just_completed:
            shares, unmet_mw = share_out(total)
            self.unmet_mw = unmet_mw if abs(unmet_mw) > 10 * TOLERANCE * total.size_mw else 0.0
            # Tallies are taken while outputs move, so a small remainder just after an allocation may be only that.
            allowed = BAND if self.order and self.order.shares else TOLERANCE
            if abs(total.mismatch_mw - unmet_mw) <= allowed * total.size_mw:
                shares = ()
        if not shares and self.is_idle:
            return None
        step, momentum = self._gains(total)
        # The total drifts by the step times the age of the prices, so a slow network gets a shorter step.
        step = max(step / self._steps_per_hop, 1e-9)
        return Order(wave=total.wave + 1, shares=shares, size_mw=total.size_mw, longest_step=step, momentum=momentum)

    def _repeat_if_overdue(self, awaited: tuple[str, ...]) -> None:
        self._steps_waited += not self.is_idle
        self.missing = ()
        if self._steps_waited >= _STEPS_BETWEEN_REPEATS:
            self.missing, self._steps_waited, self.has_news = awaited, 0, True
