"""offer-consensus: the timestamped mismatch vector of λ-consensus, with each bus's offer beside its mismatch.

Each bus clears the offers that it knows against the demand that it knows. That price is its λ, and its own offer at λ
is its setpoint. There is no gain, so stale rows delay the answer but cannot destabilise it. A unit offers

    argmin over its limits of  cost(p) + ρ/2·(p − a)² − λ·ŷ·p

where the anchor a trails its setpoint and ŷ trails its metered delivery factor (see `Bidder`). At the fixed point the
ρ term is zero and cost′(p) = λ·y: the optimum with losses. It needs convex costs, and it reveals them to every bus.
"""

import math
from operator import itemgetter
from typing import Annotated, Any

from pydantic import Field, field_validator

from gridconsensus.algorithms.base import Algorithm, MismatchState, Step, View, balance_warning
from gridconsensus.algorithms.bidder import Bidder
from gridconsensus.grid.fields import Number, Record
from gridconsensus.grid.offers import Supply, combined, flattened
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.precision import POWER_PRECISION, price_precision
from gridconsensus.protocol.wire import SPARSE

_DECIMALS = 7
_URGENT_DRIFT = 5000
"""In dead bands: 2.5% of the mean load of a bus."""
_STEPS_OF_A_LULL = 2
_STEPS_OF_A_SILENT_METER = 200
_LEAF_STRIDE = 8
"""A leaf has nothing to pass on, so it steps about once in this many rounds."""
_ROWS_CLEARED_PER_STEP = 10
"""What a bus without units spends, on average, on keeping its price up to date."""
_MISMATCH, _OUTPUT, _OFFER = itemgetter(2), itemgetter(3), itemgetter(4)

Offer = Annotated[tuple[Number, ...], Field(min_length=2, max_length=10_000)]


class OfferState(MismatchState):
    """The state message of offer-consensus."""

    output_mw: Annotated[tuple[Number, ...], SPARSE] = ()
    """The sum of each bus's setpoints, so that mismatch + output is its demand."""
    offers: Annotated[tuple[Offer | None, ...], SPARSE] = ()
    """[price, MW, price, MW, ...]: rising points, joined by straight lines and flat beyond the ends; or null."""

    @field_validator("offers")
    @classmethod
    def _offers_are_pairs(cls, offers: tuple[Offer | None, ...]) -> tuple[Offer | None, ...]:
        if any(length % 2 for length in set(map(len, filter(None, offers)))):
            raise ValueError("an offer has a price without an output")
        return offers

    def columns(self) -> tuple[tuple[object, ...], ...]:
        return self.buses, self.stamps, self.mismatch_mw, self.output_mw, self.offers


class OfferConsensus(Algorithm[OfferState]):
    name = "offer-consensus"
    state_model = OfferState
    staggered = True
    ledger: Ledger

    def __init__(self, identity: Identity, options: Record) -> None:
        super().__init__(identity, options)
        self.ledger = Ledger(identity, ("mismatch_mw", "output_mw", "offers"))
        self._bidders: dict[str, Bidder] = {}
        self._supply: Supply | None = None
        self._price: float | None = None
        self._mismatch_mw: float | None = None
        self._warning: str | None = None
        self._grid_size_mw = 0.0
        self._steps_since_clearing = self._quiet_steps = 0
        self._steps_since_learning = self._steps_since_writing = 0

    def say(self) -> dict[str, Any]:
        return {"price": self._price and round(self._price, 6)}

    def step(self, view: View) -> Step:
        count = len(view.graph.present) or 1
        tolerance = price_precision(count) if view.units else 0.0
        band_mw = POWER_PRECISION * self._grid_size_mw / count + 2 * 10**-_DECIMALS  # or rounding would count as news
        rebid = bool(view.units or self._bidders) and self._update_bidders(view, tolerance)
        row = self.ledger.own
        self._steps_since_writing += 1
        # A small change of demand waits for the next offer to carry it, or for a few steps if none comes.
        drift_mw = math.inf if row is None else abs(row[2] + row[3] - view.demand_mw)
        overdue = self._steps_since_writing >= 2 * _steps_between_offers(view)
        behind = drift_mw > band_mw
        if rebid or (behind and (overdue or drift_mw > _URGENT_DRIFT * band_mw)):
            behind = False
            offer = row[4] if row and not rebid else self._offer()
            self._write(view.demand_mw, sum(bidder.target_mw for bidder in self._bidders.values()), offer)
        if not self._bidders:
            return self._relay(view, behind)
        if not (view.whole and self._clear(view)):
            return Step(steady=not behind)
        price, row = self._price, self.ledger.own
        assert price is not None and row is not None
        setpoints = {unit: bidder.respond(price) for unit, bidder in self._bidders.items()}
        output_mw = sum(setpoints.values())
        settled = all(bidder.is_settled(tolerance) for bidder in self._bidders.values())
        # No dispatch depends on another bus's output, so a change in that alone waits for a lull.
        outdated = abs(output_mw - row[3]) > band_mw * count**0.75
        if outdated and (self.bus in self.ledger.unsent or not view.heard_rows):
            self._write(row[2] + row[3], output_mw, row[4])
            outdated = False
        return Step(
            setpoints,
            steady=settled and not (outdated or behind),
            wants_measurement=not settled and self._steps_since_learning + 1 >= _steps_between_offers(view),
            price=price,
            mismatch_mw=self._mismatch_mw,
            warning=self._warning,
            unhurried=not settled and self._steps_since_learning > _STEPS_OF_A_SILENT_METER,
        )

    def _update_bidders(self, view: View, tolerance: float) -> bool:
        """Follow the units and their meters; return whether the bus's offer has changed."""
        rebid = len(view.units) != len(self._bidders) or any(unit.id not in self._bidders for unit in view.units)
        if rebid:
            self._bidders = {
                unit.id: self._bidders.get(unit.id)
                or Bidder(unit, view.setpoints_mw[unit.id], view.delivery_factors[unit.id])
                for unit in view.units
            }
        self._steps_since_learning += 1
        if not view.measured:
            return rebid
        for unit, bidder in self._bidders.items():
            bidder.read_meter(view.delivery_factors[unit])
        spacing = _steps_between_offers(view)
        if not view.whole or self._price is None or self._steps_since_learning < spacing:
            return rebid
        # In steps. Learning from a reading that predates the last few offers must be that much slower.
        interval = min(self._steps_since_learning, spacing + view.meter_lag)
        meter_pace = min(interval / max(view.meter_lag, 1), spacing**0.5)
        grid_pace = interval / (view.graph.eccentricity + interval + view.meter_lag)
        self._steps_since_learning = 0
        for bidder in self._bidders.values():
            if not bidder.is_settled(tolerance):
                bidder.learn(meter_pace, grid_pace, self._grid_size_mw)
                rebid = True
        return rebid

    def _offer(self) -> Offer | None:
        return flattened(combined([bidder.offer for bidder in self._bidders.values()])) if self._bidders else None

    def _write(self, demand_mw: float, output_mw: float, offer: object) -> None:
        self._steps_since_writing, output_mw = 0, round(output_mw, _DECIMALS)
        self.ledger.write(round(demand_mw - output_mw, _DECIMALS), output_mw, offer)

    def _relay(self, view: View, behind: bool) -> Step:
        """Nothing hangs on the price of a bus without units, so it clears only now and then, and when news ends."""
        self._steps_since_clearing += _LEAF_STRIDE if len(view.links) == 1 else 1
        self._quiet_steps = 0 if view.heard_rows or self.ledger.unsent else self._quiet_steps + 1
        lull = self._quiet_steps >= _STEPS_OF_A_LULL
        if view.whole and (lull or self._steps_since_clearing * _ROWS_CLEARED_PER_STEP >= len(view.graph.present)):
            self._clear(view)
        return Step(
            steady=lull and not behind,
            price=self._price,
            mismatch_mw=self._mismatch_mw,
            warning=self._warning,
            unhurried=not behind,
        )

    def _clear(self, view: View) -> bool:
        rows = self.ledger.of(view.graph.present)
        if rows is None:
            return False
        self._steps_since_clearing = 0
        self._mismatch_mw = mismatch_mw = sum(map(_MISMATCH, rows))
        outputs_mw = list(map(_OUTPUT, rows))
        demand_mw = mismatch_mw + sum(outputs_mw)
        # Where every load is responsive the demand is zero, and no measure of the grid's size.
        self._grid_size_mw = max(abs(demand_mw), sum(map(abs, outputs_mw)) / 2)
        offers = list(filter(None, map(_OFFER, rows)))
        if self._supply is None or offers != self._supply.offers:
            self._supply = Supply(offers) if offers else None
        self._price, unmet_mw = self._supply.clear(demand_mw) if self._supply else (None, demand_mw)
        self._warning = balance_warning(unmet_mw) if abs(unmet_mw) > 1e-5 * abs(demand_mw) + 1e-3 else None
        return True


def _steps_between_offers(view: View) -> int:
    """Every new offer has to reach every bus, so a large grid makes fewer and bolder ones."""
    return max(round(math.sqrt(len(view.graph.present) / 40)), 1)
