"""A bus's own units: what they offer at each rung, and how they take a verdict."""

from operator import add

from gridconsensus.algorithms.base import View
from gridconsensus.algorithms.offer_consensus.bidder import Stance
from gridconsensus.algorithms.offer_consensus.tuning import MOST_POINTS
from gridconsensus.algorithms.tree_clearing import tuning
from gridconsensus.algorithms.tree_clearing.ladder import RUNGS, rungs_around
from gridconsensus.algorithms.tree_clearing.messages import Call, Verdict
from gridconsensus.algorithms.tree_clearing.seller import Seller
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.precision import price_precision


class Offers:
    def __init__(self) -> None:
        self.changed = False
        """An offer calls for a verdict."""
        self.moved_at: float | None = None
        """When the units took a verdict, until a reading shows its effect."""
        self.lag_s = 0.0
        """How long that took the last time."""
        self._units: tuple[Unit, ...] = ()
        self._sellers: dict[str, Seller] = {}
        self._is_priced = False
        """They have had a verdict, without which they cannot tell whether they are at their optimum."""
        self._is_move_new = False
        """No answer has told the root what their last move was worth."""
        self._has_reading = False
        """One that follows the last verdict, and that they have not learnt from."""

    @property
    def targets_mw(self) -> dict[str, float]:
        return {unit: seller.bidder.target_mw for unit, seller in self._sellers.items()}

    @property
    def output_mw(self) -> float:
        return sum([seller.delivered_mw(seller.bidder.target_mw) for seller in self._sellers.values()])

    @property
    def would_learn(self) -> bool:
        return self._has_reading and any(each.bidder.stance is Stance.MOVING for each in self._sellers.values())

    def follow(self, view: View, call: Call) -> None:
        """Take in any change of the units, and any reading."""
        if view.units is not self._units and view.units != self._units:
            self._take_units(view, call.size_mw)
        if not (view.measured and self._sellers):
            return
        # A meter's lag also counts heartbeats, so one that is slower than those never shows none.
        if view.meter_lag and self.moved_at is not None and view.time_s < self.moved_at + view.timing.heartbeat_s / 2:
            return
        if self.moved_at is not None:
            self.lag_s = view.time_s - self.moved_at
        self.moved_at, self._has_reading = None, self._is_priced
        tolerance = call.leeway * price_precision(call.buses, view.noise)
        for unit, seller in self._sellers.items():
            seller.take_reading(view.setpoints_mw[unit], view.delivery_factors[unit])
            if self._is_priced:
                seller.bidder.review(tolerance)

    def start_afresh(self) -> None:
        for seller in self._sellers.values():
            seller.bidder.start_afresh()

    def answer(self, call: Call) -> dict[str, object]:
        """Renew the offers that need it, and give the units' keys of a Sum."""
        if not self._sellers:
            return {}
        prices, supply_mw, sellers = rungs_around(call.price), [0.0] * RUNGS, self._sellers.values()
        moves = [seller.worth_of_move for seller in sellers] if self._has_reading and self._is_move_new else []
        # A stale offer is renewed only in passing, and not under leeway, when its unit may be far enough off to jump.
        learning = (Stance.MOVING, Stance.STALE) if call.leeway == 1 else (Stance.MOVING,)
        for seller in sellers:
            if call.keep is not None:
                seller.step_back(call.keep, call.size_mw)
                self.changed = True
            elif self._has_reading and seller.bidder.stance in learning:
                seller.bidder.learn(tuning.METER_PACE, tuning.GRID_PACE, call.size_mw)
                self.changed |= seller.bidder.stance is Stance.MOVING
            supply_mw = list(map(add, supply_mw, seller.answer(prices)))
        self._has_reading = self._is_move_new = False
        return {
            "supply_mw": tuple(supply_mw),
            "output_mw": self.output_mw,
            "gross_mw": sum([abs(seller.bidder.target_mw) for seller in sellers]),
            "saving": tuple(map(sum, zip(*moves, strict=True))) or None,
        }

    def obey(self, verdict: Verdict, price: float, now: float) -> None:
        obeyed = [seller.obey(verdict, price) for seller in self._sellers.values()]
        self.changed, self._has_reading = not all(obeyed), False
        self._is_priced = self._is_move_new = True
        self.moved_at = now if obeyed else None

    def _take_units(self, view: View, size_mw: float) -> None:
        known, self._sellers, self._units, self.changed = self._sellers, {}, view.units, True
        for unit in view.units:
            if seller := known.get(unit.id):
                seller.bidder.take(unit, MOST_POINTS, size_mw)
            self._sellers[unit.id] = seller or Seller(unit, view.setpoints_mw[unit.id], view.delivery_factors[unit.id])
