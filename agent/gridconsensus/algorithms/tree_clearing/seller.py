"""One unit's part in a wave. Its offer is that of offer-consensus; what it adds is a memory of its last move."""

from typing import NamedTuple

from gridconsensus.algorithms.offer_consensus.bidder import Bidder
from gridconsensus.algorithms.offer_consensus.tuning import MOST_POINTS
from gridconsensus.algorithms.tree_clearing.ladder import between
from gridconsensus.algorithms.tree_clearing.messages import Verdict
from gridconsensus.grid.units import Unit, output_at


class Origin(NamedTuple):
    """Where a unit stood before its last move."""

    p_mw: float
    delivery_factor: float


class Seller:
    def __init__(self, unit: Unit, setpoint_mw: float, delivery_factor: float) -> None:
        self.bidder = Bidder(unit, setpoint_mw, delivery_factor, MOST_POINTS)
        self._metered_mw = setpoint_mw
        """Its setpoint at the last reading, for which the grid's losses are known."""
        self._outputs_mw: list[float] | None = None
        """At each rung, as last answered."""
        self._origin: Origin | None = None

    @property
    def worth_of_move(self) -> tuple[float, float]:
        """The rate at which its last move saved money as it began, and as it ended; per hour, for the whole move."""
        bidder, origin = self.bidder, self._origin
        if origin is None or not (moved_mw := bidder.target_mw - origin.p_mw):
            return 0.0, 0.0
        side = 1 if moved_mw > 0 else -1
        first = bidder.price * origin.delivery_factor - bidder.unit.marginal(origin.p_mw, side)
        last = bidder.price * bidder.delivery.metered - bidder.unit.marginal(bidder.target_mw, -side)
        return first * moved_mw, last * moved_mw

    def take_reading(self, setpoint_mw: float, delivery_factor: float) -> None:
        self._metered_mw = setpoint_mw
        self.bidder.read_meter(delivery_factor)

    def delivered_mw(self, p_mw: float) -> float:
        """What it adds to the metered dispatch counts net of the losses that it causes."""
        return self._metered_mw + self.bidder.delivery.estimate * (p_mw - self._metered_mw)

    def answer(self, prices: tuple[float, ...]) -> list[float]:
        """What it would deliver at each."""
        self._outputs_mw = [output_at(self.bidder.offer, price) for price in prices]
        return list(map(self.delivered_mw, self._outputs_mw))

    def obey(self, verdict: Verdict, price: float) -> bool:
        """Return whether it could: a unit that has started since the answer is left to the next wave."""
        bidder = self.bidder
        if self._outputs_mw is None:
            bidder.accept(price, bidder.target_mw)
            return False
        self._origin = Origin(bidder.target_mw, bidder.delivery.metered)
        bidder.accept(price, between(self._outputs_mw, verdict.rung, verdict.share))
        return True

    def step_back(self, kept: float, grid_size_mw: float) -> None:
        """Offer as if it had made only this share of its last move, and more firmly by as much."""
        bidder, origin, self._origin = self.bidder, self._origin, None
        if origin:
            p_mw, factor = (
                a + kept * (b - a) for a, b in zip(origin, (bidder.target_mw, bidder.delivery.metered), strict=True)
            )
            bidder.retreat(p_mw, factor, 1 / kept, grid_size_mw)
