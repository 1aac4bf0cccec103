"""What offer-consensus puts on the wire."""

from collections.abc import Sequence
from itertools import accumulate
from operator import le
from typing import Annotated, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from gridconsensus.algorithms.base import MismatchState
from gridconsensus.grid.fields import Number, Positive
from gridconsensus.protocol.bus_messages import LimitSide, Table
from gridconsensus.protocol.wire import MOST_BUSES, SPARSE, Name, Part, Stamp

MOST_OFFER_POINTS = 5000
_DIP, _ROUNDING = 1e-3, 1e-9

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


class Bend(Part):
    """The curvature of a line's MVA. Moving the flow costs ½ × stiffness × (Σ factor × output − centre)² per hour."""

    factors: tuple[Number, ...]
    centre: Number
    stiffness: Positive


class Limit(LimitSide):
    """Σ factor × output ≤ room, over these buses."""

    buses: Annotated[tuple[Name, ...], Field(max_length=MOST_BUSES)]
    factors: tuple[Number, ...]
    room: Number
    penalty: Positive
    """Per hour, for each MVA or p.u. of excess."""
    bend: Bend | None = None
    """Of a line whose MVA is driven towards its least."""

    def bend_at(self, bus: str) -> float:
        return self.bend.factors[self.buses.index(bus)] if self.bend and bus in self.buses else 0.0

    def factor_at(self, bus: str) -> float:
        return self.factors[self.buses.index(bus)] if bus in self.buses else 0.0

    @model_validator(mode="after")
    def _has_a_factor_for_each_bus(self) -> Self:
        if {len(self.factors), len((self.bend or self).factors)} != {len(self.buses)}:
            raise ValueError("the columns differ in length")
        return self


class LimitsRow(NamedTuple):
    bus: str
    stamp: Stamp
    limits: tuple[Limit, ...]


class LimitsTable(Table):
    """The limits that each bus guards. A bus with units has a row, even an empty one, to say that it takes part."""

    row_type = LimitsRow
    limits: tuple[Annotated[tuple[Limit, ...], Field(max_length=MOST_BUSES)], ...] = ()

    def columns(self) -> tuple[tuple[object, ...], ...]:
        return self.buses, self.stamps, self.limits


class OfferState(MismatchState):
    """The state message of offer-consensus."""

    row_type = OfferRow
    output_mw: Annotated[tuple[Number, ...], SPARSE] = ()
    """The sum of each bus's setpoints, so that mismatch + output is its demand."""
    offers: Annotated[tuple[Offer | None, ...], SPARSE] = ()
    """[price, MW, price, MW, ...]: rising points, joined by straight lines and flat beyond the ends; or null."""

    limits: LimitsTable | None = None

    @field_validator("offers")
    @classmethod
    def _offers_are_rising_pairs(cls, offers: tuple[Offer | None, ...]) -> tuple[Offer | None, ...]:
        for offer in filter(None, offers):
            if len(offer) % 2:
                raise ValueError("an offer has a price without an output")
            if not all(map(le, offer, offer[2:])) and (_falls(offer[0::2]) or _falls(offer[1::2])):
                raise ValueError("an offer's prices and outputs must both rise")
        return offers

    def columns(self) -> tuple[tuple[object, ...], ...]:
        return self.buses, self.stamps, self.mismatch_mw, self.output_mw, self.offers


def _falls(values: Sequence[float]) -> bool:
    """By more than an honest offer can: it is rounded, and a polynomial cost is checked for convexity at samples."""
    highs = accumulate(values, max)
    return any(high - value > _DIP * abs(high) + _ROUNDING for high, value in zip(highs, values, strict=True))
