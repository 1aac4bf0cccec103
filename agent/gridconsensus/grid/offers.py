"""Offers, which are output as a function of price, and the price at which they meet a demand."""

from collections.abc import Sequence
from itertools import accumulate, chain
from operator import itemgetter

import numpy as np

from gridconsensus.grid.units import Curve, Unit, output_at

LEAST_DELIVERY = 0.05
"""A lower delivery factor, as near voltage collapse, is taken as this."""
LEAST_PRICE = 1e-3
"""Tolerances and slopes scale with the price; a smaller one, as with free wind, is taken as this."""


def offer_of(unit: Unit, anchor_mw: float, stiffness: float, delivery_factor: float) -> Curve:
    """For each price, the p that minimises cost(p) + stiffness/2·(p − anchor)² − price·delivery_factor·p."""
    return [
        ((marginal + stiffness * (p_mw - anchor_mw)) / delivery_factor, p_mw)
        for marginal, p_mw in unit.marginal_curve(anchor_mw)
    ]


def combined(offers: Sequence[Curve]) -> Curve:
    """One curve for the summed output of several."""
    if len(offers) == 1:
        return offers[0]
    prices = sorted({price for offer in offers for price, _ in offer})
    return [(price, sum(output_at(offer, price) for offer in offers)) for price in prices]


def flattened(offer: Curve) -> tuple[float, ...]:
    """Price, MW, price, MW and so on: much cheaper to parse and to clear than pairs are."""
    return tuple(chain.from_iterable(offer))


class Supply:
    """The sum of some flattened offers."""

    def __init__(self, offers: Sequence[Sequence[float]]) -> None:
        self.offers = offers
        ends = np.fromiter(accumulate(map(len, offers)), np.intp, len(offers))
        points = np.fromiter(chain.from_iterable(offers), float, ends[-1])
        prices, outputs = points[0::2], points[1::2]
        ends //= 2
        widths = prices[1:] - prices[:-1]
        # slopes[k] holds left of point k: zero between two offers, and wherever a peer's offer is not rising.
        slopes = np.zeros(len(prices) + 1)
        np.divide(np.maximum(outputs[1:] - outputs[:-1], 0), widths, out=slopes[1:-1], where=widths > 1e-12)
        slopes[ends] = 0
        order = prices.argsort()
        self._prices = prices = prices[order]
        rising = np.maximum((slopes[1:] - slopes[:-1])[order].cumsum()[:-1], 0)
        self._above_least_mw = np.zeros(len(prices))
        (rising * (prices[1:] - prices[:-1])).cumsum(out=self._above_least_mw[1:])
        self._least_mw: float = sum(map(itemgetter(1), offers))

    def clear(self, demand_mw: float) -> tuple[float, float]:
        """The price at which it meets the demand, and the MW left unsupplied (negative for a surplus)."""
        wanted_mw, most_mw = demand_mw - self._least_mw, float(self._above_least_mw[-1])
        price = float(np.interp(wanted_mw, self._above_least_mw, self._prices))
        return price, float(wanted_mw - min(max(wanted_mw, 0), most_mw))
