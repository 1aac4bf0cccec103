"""What offer-consensus puts on the wire."""

from typing import Annotated, NamedTuple

from pydantic import Field, field_validator

from gridconsensus.algorithms.base import MismatchState
from gridconsensus.grid.fields import Number
from gridconsensus.protocol.wire import SPARSE, Stamp

MOST_OFFER_POINTS = 5000

Offer = Annotated[tuple[Number, ...], Field(min_length=2, max_length=2 * MOST_OFFER_POINTS)]


class OfferRow(NamedTuple):
    bus: str
    stamp: Stamp
    mismatch_mw: float
    output_mw: float
    offer: Offer | None

    @property
    def demand_mw(self) -> float:
        return self.mismatch_mw + self.output_mw


class OfferState(MismatchState):
    """The state message of offer-consensus."""

    row_type = OfferRow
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
