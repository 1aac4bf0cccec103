"""From rows to a price. It is a pure function, so all buses that hold the same rows agree."""

from collections.abc import Collection
from operator import attrgetter
from typing import NamedTuple

from gridconsensus.algorithms.offer_consensus.messages import OfferRow
from gridconsensus.grid.offers import Supply

_MISMATCH, _OUTPUT, _OFFER = attrgetter("mismatch_mw"), attrgetter("output_mw"), attrgetter("offer")


class Clearing(NamedTuple):
    price: float | None
    """None if nobody offers."""
    demand_mw: float
    unmet_mw: float
    """What the offers cannot supply; negative for a surplus."""
    mismatch_mw: float
    """Demand less the setpoints in the rows."""
    size_mw: float
    """The scale for tolerances."""
    supply: Supply | None


def clear(rows: Collection[OfferRow], supply: Supply | None = None) -> Clearing:
    """An earlier `supply` only saves time, if its offers still stand."""
    mismatch_mw, outputs_mw = sum(map(_MISMATCH, rows)), list(map(_OUTPUT, rows))
    demand_mw = mismatch_mw + sum(outputs_mw)
    # Where every load is responsive the demand is zero, and no measure of the grid's size.
    size_mw = max(abs(demand_mw), sum(map(abs, outputs_mw)) / 2)
    offers = list(filter(None, map(_OFFER, rows)))
    if supply is None or offers != supply.offers:
        supply = Supply(offers) if offers else None
    price, unmet_mw = supply.clear(demand_mw) if supply else (None, demand_mw)
    return Clearing(price, demand_mw, unmet_mw, mismatch_mw, size_mw, supply)
