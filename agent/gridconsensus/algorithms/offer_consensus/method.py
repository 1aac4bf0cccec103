"""One bus's part in offer-consensus: when to renew its offer, rewrite its row and clear."""

import math
from typing import Any

from gridconsensus.algorithms.base import Algorithm, Step, View, balance_warning
from gridconsensus.algorithms.offer_consensus import tuning
from gridconsensus.algorithms.offer_consensus.bidder import Bidder, Stance
from gridconsensus.algorithms.offer_consensus.clearing import Clearing, clear
from gridconsensus.algorithms.offer_consensus.limit_keeper import LimitKeeper
from gridconsensus.algorithms.offer_consensus.messages import MOST_OFFER_POINTS, Offer, OfferRow, OfferState
from gridconsensus.grid.fields import Record
from gridconsensus.grid.offers import combined, flattened
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.precision import (
    SHIFT_FACTOR_TOLERANCE,
    decimals_for,
    demand_band,
    limit_precision,
    price_precision,
)
from gridconsensus.protocol.timing import PATIENCE_PERIODS
from gridconsensus.protocol.wire import sendable


class OfferConsensus(Algorithm[OfferState]):
    name = "offer-consensus"
    state_model = OfferState
    promise = "optimum"
    staggered = respects_limits = True
    ledger: Ledger[OfferRow]

    def __init__(self, identity: Identity, options: Record) -> None:
        super().__init__(identity, options)
        self.ledger = Ledger(identity, ("mismatch_mw", "output_mw", "offers"), OfferRow)
        self._limits = LimitKeeper(identity)
        self.tables = {"limits": self._limits.ledger}
        self._units: tuple[Unit, ...] = ()
        self._bidders: dict[str, Bidder] = {}
        self._clearing = Clearing(None, 0.0, 0.0, 0.0, 0.0, None)
        self._learnt_at, self._decimals = 0.0, 0
        self._steady_at = math.inf
        """The time of its last step, if that left nothing to do."""
        # These count rounds, not time: on a slow host, news needs as many rounds to cross the grid.
        self._steps_since_clearing = self._steps_since_learning = self._steps_since_writing = 0

    def say(self) -> dict[str, Any]:
        price = (self._limits.congestion or self._clearing).price
        return {"price": price and sendable(round(price, 6))}

    def demands_heard(self, neighbours: tuple[str, ...]) -> dict[str, float]:
        return {bus: sendable(row.demand_mw) for bus in neighbours if (row := self.ledger.rows.get(bus))}

    def step(self, view: View) -> Step:
        self._limits.step(view, _steps_between_offers(view))
        if view.time_s - self._steady_at > view.timing.quiet_s:
            for bidder in self._bidders.values():
                bidder.start_afresh()
        step = self._dispatch(view)
        self._limits.complete(view, step)
        self._steady_at = view.time_s if step.steady else math.inf
        return step

    def _dispatch(self, view: View) -> Step:
        count = len(view.graph.present) or 1
        tolerance = price_precision(count, view.noise) if view.units else 0.0
        if self._limits.congestion:  # a price is no more exact than the shift factors in it
            tolerance = max(tolerance, SHIFT_FACTOR_TOLERANCE * limit_precision(count))
        self._decimals = decimals_for(max(self._size_mw, abs(view.demand_mw), abs(self._output_mw)))
        # The last term keeps rounding from counting as news.
        band_mw = demand_band(count, view.noise) * self._size_mw + 2 * 10**-self._decimals
        rebid = self._follow_units(view)
        rebid |= bool(self._bidders) and self._follow_meters(view, tolerance)
        behind = self._update_row(view, rebid, band_mw)
        if not self._bidders:
            return self._relay(view, behind)
        if not (view.whole and self._clear(view)):
            return Step(steady=not behind)
        price, row = self._clearing.price, self.ledger.own
        assert price is not None and row is not None
        pull = blur = 0.0
        if congestion := self._limits.congestion:
            price, pull = congestion.price_at(self.bus), congestion.pull_at(self.bus)
            # A large grid's looser tolerance would leave a price far off if it applied to the pulls as well.
            blur = pull if congestion.bent else pull * limit_precision(1) / limit_precision(count)
        setpoints = {unit: bidder.respond(price, pull, blur) for unit, bidder in self._bidders.items()}
        settled = self._review_bidders(tolerance)
        output_mw = self._output_mw  # no price hangs on it, so where offers are spaced out it waits for one
        if abs(output_mw - row.output_mw) > max(band_mw * count**0.75, tuning.OUTPUT_NEWS * self._size_mw):
            if _steps_between_offers(view) == 1 or self._has_waited(view):
                self._write(row.demand_mw, output_mw, row.offer)
            else:
                behind = True
        step = self._outcome(steady=settled and not behind)
        step.setpoints_mw, step.dispatched = setpoints, settled
        step.wants_measurement = not settled and self._steps_since_learning + 1 >= _steps_between_offers(view)
        is_periodic = step.wants_measurement and view.meter is not None and not view.meter.exact
        if is_periodic or (not settled and view.periods_since(self._learnt_at) > tuning.SILENT_METER_PERIODS):
            # A meter with errors reads at its own pace. For any other, each wait is twice the last.
            step.unhurried, step.idle_s = True, math.inf if is_periodic else view.time_s - self._learnt_at
        if settled:
            self._learnt_at = view.time_s
        return step

    @property
    def _output_mw(self) -> float:
        return sum([bidder.target_mw for bidder in self._bidders.values()])

    @property
    def _size_mw(self) -> float:
        """Rows hold sums, so they miss what the units of one bus trade with each other."""
        return max(self._clearing.size_mw, sum([abs(bidder.target_mw) for bidder in self._bidders.values()]) / 2)

    def _follow_units(self, view: View) -> bool:
        """Return whether a unit has come, gone, or changed its limits or costs."""
        if view.units is self._units or view.units == self._units:
            return False
        known, self._bidders, self._units = self._bidders, {}, view.units
        for unit in view.units:
            points = min(MOST_OFFER_POINTS // len(view.units), tuning.MOST_POINTS)
            if bidder := known.get(unit.id):
                bidder.take(unit, points, self._size_mw)
            self._bidders[unit.id] = bidder or Bidder(
                unit, view.setpoints_mw[unit.id], view.delivery_factors[unit.id], points
            )
        return True

    def _follow_meters(self, view: View, tolerance: float) -> bool:
        """Return whether the bus's offer has changed."""
        self._steps_since_learning += 1
        ignores_losses = self._limits.losses_mislead
        if not (view.measured or ignores_losses):
            return False
        for unit, bidder in self._bidders.items():
            bidder.read_meter(1.0 if ignores_losses else view.delivery_factors[unit])
        spacing = _steps_between_offers(view)
        if not view.whole or self._clearing.price is None or self._steps_since_learning < spacing:
            return False
        # In steps. Learning from a reading that predates the last few offers must be that much slower.
        interval = min(self._steps_since_learning, spacing + view.meter_lag)
        meter_pace = min(interval / max(view.meter_lag, 1), spacing**0.5)
        grid_pace = interval / (view.graph.eccentricity + interval + view.meter_lag)
        self._steps_since_learning, self._learnt_at, rebid = 0, view.time_s, False
        for bidder in self._bidders.values():
            bidder.review(tolerance)
            if bidder.stance is not Stance.SETTLED:
                bidder.learn(meter_pace, grid_pace, self._size_mw)
                rebid = True
        return rebid

    def _review_bidders(self, tolerance: float) -> bool:
        """Return whether all have settled. One that has not calls for a reading, at which the rest are reviewed."""
        for bidder in self._bidders.values():
            bidder.review(tolerance)
            if bidder.stance is not Stance.SETTLED:
                return False
        return True

    def _update_row(self, view: View, rebid: bool, band_mw: float) -> bool:
        """A small change of demand waits for the next offer to carry it, or a few steps; return whether one waits."""
        row = self.ledger.own
        self._steps_since_writing += 1 + view.coasted
        drift_mw = math.inf if row is None else abs(row.demand_mw - sendable(view.demand_mw))
        urgent_mw = tuning.URGENT_DRIFT * self._size_mw / (len(view.graph.present) or 1)
        if not (rebid or drift_mw > (band_mw if self._has_waited(view) else max(band_mw, urgent_mw))):
            return drift_mw > band_mw
        offer = row.offer if row and not rebid else self._offer()
        self._write(view.demand_mw, self._output_mw, offer)
        return False

    def _has_waited(self, view: View) -> bool:
        return self._steps_since_writing >= 2 * _steps_between_offers(view)

    def _offer(self) -> Offer | None:
        offers = [bidder.offer for bidder in self._bidders.values()]
        return tuple(map(sendable, flattened(combined(offers)))) if offers else None

    def _write(self, demand_mw: float, output_mw: float, offer: Offer | None) -> None:
        self._steps_since_writing, output_mw = 0, sendable(round(output_mw, self._decimals))
        self.ledger.write(sendable(round(demand_mw - output_mw, self._decimals)), output_mw, offer)

    def _relay(self, view: View, behind: bool) -> Step:
        """Nothing hangs on the price of a bus without units, so it clears only now and then, and when news ends."""
        # One that has nothing to pass on takes one unhurried step where the others take many.
        stride = 1 if view.is_relay else PATIENCE_PERIODS
        self._steps_since_clearing += stride * (1 + view.coasted)
        lull = not (view.heard_rows or self.bus in self.ledger.unsent)
        due = self._steps_since_clearing * tuning.ROWS_CLEARED_PER_STEP >= len(view.graph.present)
        if view.whole and (lull or due):
            self._clear(view)
        step = self._outcome(steady=lull and not behind)
        step.unhurried = step.dispatched = not behind
        if view.whole and view.limits is None and not (behind or lull):
            left = len(view.graph.present) / tuning.ROWS_CLEARED_PER_STEP - self._steps_since_clearing
            step.may_coast = math.ceil(left / stride)
        return step

    def _clear(self, view: View) -> bool:
        if (rows := self.ledger.of(view.graph.present)) is not None:
            self._steps_since_clearing, self._clearing = 0, clear(rows, self._clearing.supply)
            self._limits.clear(view, rows, self._clearing)
        return rows is not None

    def _outcome(self, steady: bool) -> Step:
        last = self._clearing
        warning = balance_warning(last.unmet_mw) if abs(last.unmet_mw) > 1e-5 * last.size_mw else None
        return Step(
            steady=steady, price=last.price, mismatch_mw=last.mismatch_mw if last.size_mw else None, warning=warning
        )


def _steps_between_offers(view: View) -> int:
    """Every new offer has to reach every bus, so a large grid makes fewer and bolder ones."""
    return round(math.sqrt(len(view.graph.present) / tuning.BUSES_PER_OFFER_STEP)) or 1
