"""One unit's part in a wave. Its offer is that of offer-consensus; what it adds is a memory of its last move."""

from typing import NamedTuple

from gridconsensus.algorithms.offer_consensus.bidder import Bidder
from gridconsensus.algorithms.offer_consensus.tuning import MOST_FIRMNESS, MOST_POINTS
from gridconsensus.algorithms.tree_clearing.ladder import between
from gridconsensus.algorithms.tree_clearing.messages import Verdict
from gridconsensus.grid.units import Unit, output_at


class Origin(NamedTuple):
    """Where a unit stood before its last move."""

    p_mw: float
    delivery_factor: float


class Seller(Bidder):
    def __init__(self, unit: Unit, setpoint_mw: float, delivery_factor: float) -> None:
        super().__init__(unit, setpoint_mw, delivery_factor, MOST_POINTS)
        self._metered_mw = setpoint_mw
        """Its setpoint at the last reading, for which the grid's losses are known."""
        self._outputs_mw: list[float] | None = None
        """At each rung, as last answered."""
        self._origin: Origin | None = None

    @property
    def worth_of_move(self) -> tuple[float, float]:
        """The rate at which its last move saved money as it began, and as it ended; per hour, for the whole move."""
        if self._origin is None or not (moved_mw := self.target_mw - self._origin.p_mw):
            return 0.0, 0.0
        side = 1 if moved_mw > 0 else -1
        first = self._price * self._origin.delivery_factor - self._unit.marginal(self._origin.p_mw, side)
        last = self._price * self._delivery.metered - self._unit.marginal(self.target_mw, -side)
        return first * moved_mw, last * moved_mw

    def take_reading(self, setpoint_mw: float, delivery_factor: float) -> None:
        self._metered_mw = setpoint_mw
        self.read_meter(delivery_factor)

    def delivered_mw(self, p_mw: float) -> float:
        """What it adds to the metered dispatch counts net of the losses that it causes."""
        return self._metered_mw + self._delivery.estimate * (p_mw - self._metered_mw)

    def supply_mw(self, prices: tuple[float, ...]) -> list[float]:
        self._outputs_mw = [output_at(self.offer, price) for price in prices]
        return list(map(self.delivered_mw, self._outputs_mw))

    def obey(self, verdict: Verdict, price: float) -> bool:
        """Return whether it could: a unit that has started since the answer is left to the next wave."""
        self._price = price
        if self._outputs_mw is None:
            return False
        self._origin = Origin(self.target_mw, self._delivery.metered)
        self.target_mw = self._unit.clip(between(self._outputs_mw, verdict.rung, verdict.share))
        return True

    def step_back(self, kept: float, grid_size_mw: float) -> None:
        """Offer as if it had made only this share of its last move, and more firmly by as much."""
        if (origin := self._origin) is None:
            return
        anchor, delivery, self._origin = self._anchor, self._delivery, None
        anchor.p_mw = self._unit.clip(origin.p_mw + kept * (self.target_mw - origin.p_mw))
        anchor.firmness = min(anchor.firmness / kept, MOST_FIRMNESS)
        delivery.estimate = origin.delivery_factor + kept * (delivery.metered - origin.delivery_factor)
        self._rebid(grid_size_mw)
