"""One bus's part in respecting limits: it keeps its row of them up to date, and clears with everyone's."""

from collections.abc import Collection

from gridconsensus.algorithms.base import Step, View
from gridconsensus.algorithms.offer_consensus import tuning
from gridconsensus.algorithms.offer_consensus.clearing import Clearing
from gridconsensus.algorithms.offer_consensus.congestion import Congestion, SolverError, limits_in, relieve
from gridconsensus.algorithms.offer_consensus.guard import Guard, Name
from gridconsensus.algorithms.offer_consensus.messages import LimitsRow, OfferRow
from gridconsensus.grid.limits import Bound
from gridconsensus.protocol.bus_messages import LimitMeter, LimitPrice
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.precision import limit_precision


class LimitKeeper:
    def __init__(self, identity: Identity) -> None:
        self.ledger = Ledger(identity, ("limits",), LimitsRow)
        self.congestion: Congestion | None = None
        """As of the last clearing."""
        self.losses_mislead = False
        """Following the delivery factors has led beyond the power flow's solutions more than once."""
        self._failure: str | None = None
        """Why the last clearing went without its limits."""
        self._bus, self._guard = identity.bus, Guard(identity.bus)
        self._read: tuple[LimitMeter, ...] | None = None
        """The reading from which the row was last made."""
        self._epoch = self._steps_since_reading = 0
        self._restless_steps = 0
        """Those in which its row changed, less those in which it did not."""
        self._cleared_epoch, self._bridged_until = 0, 0.0
        self._is_behind = False
        """A newer reading waits for its turn."""

    @property
    def _prices(self) -> dict[Name, float]:
        return {limit.name: price for limit, price in self.congestion.binding} if self.congestion else {}

    def step(self, view: View, spacing: int) -> None:
        """A row is renewed at most once in `spacing` steps."""
        if view.limits is None:
            return
        present, guard = view.graph.present, self._guard
        is_needed = view.units or any(meter.guards for meter in view.limits)
        if is_needed and self.ledger.own is None:
            self.ledger.write(())
        self._steps_since_reading += 1
        if not view.whole:
            return
        duties = guard.duties(view.limits, present, self.ledger.rows)
        has_moved = view.graph.epoch != self._epoch or {meter.name for meter in duties} != guard.limits.keys()
        self._is_behind = bool(duties) and view.limits is not self._read
        if has_moved or (self._is_behind and self._steps_since_reading >= spacing):
            self._read, self._epoch = view.limits, view.graph.epoch
            self._steps_since_reading, self._is_behind = 0, False
            is_restless = self._restless_steps > tuning.LONG_DRIFT * view.graph.eccentricity
            precision = limit_precision(len(present), view.noise)
            if guard.read(duties, present, precision, view.noise, self._prices, is_restless):
                self.ledger.write(tuple(guard.limits.values()))
                self._restless_steps += spacing
            elif guard.is_settled:
                self._restless_steps = max(self._restless_steps - spacing, 0)

    def clear(self, view: View, rows: Collection[OfferRow], plain: Clearing) -> None:
        if view.limits is None:
            self.congestion, self.losses_mislead = None, False
            return
        present, guarding = view.graph.present, [row for row in self.ledger.rows.values() if row.limits]
        if view.graph.epoch != self._cleared_epoch:
            self._cleared_epoch, self._bridged_until = view.graph.epoch, view.time_s + view.timing.heartbeat_s / 2
        # The row of a guard that has gone stands until the next guard's can have come.
        if view.time_s >= self._bridged_until or all(row.bus in present for row in guarding):
            guarding, self._bridged_until = [row for row in guarding if row.bus in present], 0.0
        limits = limits_in(guarding, present)
        self.losses_mislead = sum(limit.kind == "collapse" for limit in limits) > tuning.EDGES_BORNE
        try:
            self.congestion, self._failure = relieve(rows, limits, self.ledger.rows, plain) if limits else None, None
        except SolverError as error:  # balance comes first
            self.congestion, self._failure = None, f"limits are left out of the dispatch, since {error}"

    def complete(self, view: View, step: Step) -> None:
        """Add what limits have to say to the outcome of a step."""
        if view.limits is None:
            return
        step.steady &= self._guard.is_settled and not self._is_behind and not self._bridged_until
        step.warning = step.warning or self._failure
        step.dispatched = False  # a limit on its way moves setpoints, and shows as no imbalance
        if self._is_behind:
            step.unhurried, step.idle_s = False, None
        step.wants_measurement |= not self._guard.is_settled
        prices = self._prices
        if self.congestion:
            step.price = self.congestion.price
            step.congestion_price = sum(prices.get(meter.name, 0.0) * meter.slope for meter in view.limits)
        guarded: dict[tuple[Bound, str], float] = {}
        for limit in self._guard.limits.values():
            if limit.name in prices or limit.kind == "collapse":  # an edge is worth a warning even before it binds
                guarded[limit.kind, limit.id] = guarded.get((limit.kind, limit.id), 0.0) + prices.get(limit.name, 0.0)
        step.limit_prices = tuple(LimitPrice(kind=kind, id=name, price=mu) for (kind, name), mu in guarded.items())
