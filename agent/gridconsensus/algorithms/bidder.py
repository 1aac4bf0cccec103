"""How one unit's offer follows its setpoint and its meter."""

import os

from gridconsensus.grid.offers import offer_of
from gridconsensus.grid.units import Curve, Unit, output_at

_LEAST_PRICE_SPREAD = 0.05
_LEAST_DELIVERY, _MOST_DELIVERY = 0.2, 2.0
_STALE_PRICE_SHIFT = 0.003


class Bidder:
    def __init__(self, unit: Unit, setpoint_mw: float, delivery_factor: float) -> None:
        self._unit = unit
        self.target_mw = self._anchor_mw = setpoint_mw
        self._metered = self._delivery = _plausible(delivery_factor)
        self._scale = max(abs(unit.marginal(unit.p_min_mw + unit.range_mw / 2)), 1.0)
        curvature = 2 * (unit.quadratic() or (unit.c2,))[0] if not unit.benefit else 0.0
        self._stiffness = max(_LEAST_PRICE_SPREAD * self._scale / (unit.range_mw or 1.0) - curvature, 0.0)
        self.offer = self._offer_at(self._anchor_mw, self._delivery)

    def respond(self, price: float) -> float:
        self.target_mw = output_at(self.offer, price)
        return self.target_mw

    def learn(self, delivery_factor: float, price: float | None, pace: float, tolerance_mw: float) -> bool:
        self._metered = _plausible(delivery_factor)
        if price is None:
            return False
        self._delivery += pace * (self._metered - self._delivery)
        self._anchor_mw += pace * (self.target_mw - self._anchor_mw)
        offer = self._offer_at(self._anchor_mw, self._delivery)
        if changed := self._differs(offer, price, tolerance_mw / 2, _STALE_PRICE_SHIFT / 2):
            self.offer = offer
        return changed

    def is_settled(self, price: float, tolerance_mw: float) -> bool:
        return not self._differs(self._offer_at(self.target_mw, self._metered), price, tolerance_mw, _STALE_PRICE_SHIFT)

    def _offer_at(self, anchor_mw: float, delivery: float) -> Curve:
        return [(round(price, 10), p_mw) for price, p_mw in offer_of(self._unit, anchor_mw, self._stiffness, delivery)]

    def _differs(self, offer: Curve, price: float, tolerance_mw: float, shift: float) -> bool:
        if self._unit.range_mw == 0:
            return False
        moved_mw = abs(output_at(offer, price) - output_at(self.offer, price))
        return moved_mw > tolerance_mw or abs(offer[0][0] - self.offer[0][0]) > shift * self._scale


def _plausible(delivery_factor: float) -> float:
    return min(max(delivery_factor, _LEAST_DELIVERY), _MOST_DELIVERY)
