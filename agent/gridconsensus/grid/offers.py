"""Offers, which are output as a function of price, and the price at which they meet a demand."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, chain
from operator import itemgetter

import numpy as np

from gridconsensus.grid.units import Curve, Unit, output_at

LEAST_DELIVERY = 0.05
"""A lower delivery factor, as near voltage collapse, is taken as this. An agent takes none above its inverse."""
LEAST_PRICE = 1e-3
"""Tolerances and slopes scale with the price; a smaller one, as with free wind, is taken as this."""
_VERTICAL = 1e-12
"""Of the price. A narrower piece of an offer is a step, since its slope would swamp all others in a sum."""
_FEW_POINTS = 64
"""Up to about here, plain Python sums offers faster than NumPy."""

_Sum = tuple[Sequence[float], Sequence[float]]
"""Rising prices, and what is offered at each above the least."""


def offer_of(unit: Unit, anchor_mw: float, stiffness: float, delivery_factor: float) -> Curve:
    """For each price, the p that minimises cost(p) + stiffness/2·(p − anchor)² − price·delivery_factor·p."""
    return [
        ((marginal + stiffness * (p_mw - anchor_mw)) / delivery_factor, p_mw)
        for marginal, p_mw in unit.marginal_curve(anchor_mw)
    ]


def between_prices(offer: Curve, bound: float) -> Curve:
    """The part of an offer from −bound to bound."""
    if -bound <= offer[0][0] and offer[-1][0] <= bound:
        return offer
    inside = [point for point in offer if abs(point[0]) < bound]
    first = [(-bound, output_at(offer, -bound))] if offer[0][0] <= -bound else []
    return first + inside + ([(bound, output_at(offer, bound))] if offer[-1][0] >= bound else [])


def thinned(offer: Curve, exact_at_mw: float, most_points: int) -> Curve:
    """At most so many of its points, four or more: its ends, and others that are closest together near this output."""
    if len(offer) <= most_points:
        return offer
    above, last = bisect_left(offer, exact_at_mw, key=itemgetter(1)), len(offer) - 1
    reaches = np.geomspace(1, last + 1, most_points // 2).round().astype(int).tolist()
    kept = {min(max(index, 0), last) for reach in reaches for index in (above - reach, above + reach - 1)}
    return [offer[index] for index in sorted(kept)]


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
    """The sum of some flattened offers. Where one rises at a single price, it takes as much there as is needed."""

    def __init__(self, offers: Sequence[Sequence[float]]) -> None:
        self.offers = offers
        summed = _sum_of_few if sum(map(len, offers)) <= 2 * _FEW_POINTS else _sum_of_many
        self._prices, self._above_least_mw = summed(offers)
        self._least_mw: float = sum(map(itemgetter(1), offers))

    def clear(self, demand_mw: float) -> tuple[float, float]:
        """The price at which it meets the demand, and the MW left unsupplied (negative for a surplus)."""
        prices, above_mw, wanted_mw = self._prices, self._above_least_mw, demand_mw - self._least_mw
        if (after := bisect_right(above_mw, wanted_mw)) == 0:
            return float(prices[0]), wanted_mw
        if after == len(prices):
            return float(prices[-1]), float(wanted_mw - above_mw[-1])
        slope = (prices[after] - prices[after - 1]) / (above_mw[after] - above_mw[after - 1])
        return float(slope * (wanted_mw - above_mw[after - 1]) + prices[after - 1]), 0.0


def _sum_of_many(offers: Sequence[Sequence[float]]) -> _Sum:
    ends = np.fromiter(accumulate(map(len, offers)), np.intp, len(offers))
    points = np.fromiter(chain.from_iterable(offers), float, ends[-1])
    prices, outputs = points[0::2], points[1::2]
    ends //= 2
    widths, rises_mw = prices[1:] - prices[:-1], np.maximum(outputs[1:] - outputs[:-1], 0)
    rises_mw[ends[:-1] - 1] = 0  # from one offer to the next
    sloping = widths > _VERTICAL * np.abs(prices[1:])
    slopes = np.zeros(len(prices) + 1)  # each holds left of its point
    np.divide(rises_mw, widths, out=slopes[1:-1], where=sloping)
    order = prices.argsort(kind="stable")
    prices = prices[order]
    rising = np.maximum((slopes[1:] - slopes[:-1])[order].cumsum()[:-1], 0)
    above_least_mw = np.zeros(len(prices))
    (rising * (prices[1:] - prices[:-1])).cumsum(out=above_least_mw[1:])
    rises_mw[sloping] = 0
    if rises_mw.any():
        above_least_mw += np.concatenate(([0.0], rises_mw))[order].cumsum()
    return prices.data, above_least_mw.data


def _sum_of_few(offers: Sequence[Sequence[float]]) -> _Sum:
    """The same without NumPy, whose calls would cost a small grid a tenth of its time."""
    kinks = []  # a price, what the slope gains there, and the step up to it
    for offer in offers:
        slope = step_mw = 0.0
        for at in range(0, len(offer) - 2, 2):
            width, rise_mw = offer[at + 2] - offer[at], max(offer[at + 3] - offer[at + 1], 0.0)
            ahead, next_step_mw = (rise_mw / width, 0.0) if width > _VERTICAL * abs(offer[at + 2]) else (0.0, rise_mw)
            kinks.append((offer[at], ahead - slope, step_mw))
            slope, step_mw = ahead, next_step_mw
        kinks.append((offer[-2], -slope, step_mw))
    kinks.sort(key=itemgetter(0))
    prices, above_least_mw, last, slope, total_mw = [], [], kinks[0][0], 0.0, 0.0
    for price, gain, step_mw in kinks:
        total_mw += slope * (price - last) + step_mw if slope > 0 else step_mw
        slope, last = slope + gain, price
        prices.append(price)
        above_least_mw.append(total_mw)
    return prices, above_least_mw
