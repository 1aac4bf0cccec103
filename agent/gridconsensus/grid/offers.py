"""Offers, which are output as a function of price, and the price at which they meet a demand."""

from collections.abc import Sequence
from itertools import accumulate, chain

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


def clear(offers: Sequence[Sequence[float]], demand_mw: float) -> tuple[float, float]:
    """The price at which flattened offers supply the demand, and the MW left unsupplied (negative for a surplus)."""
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
    prices = prices[order]
    rising = np.maximum((slopes[1:] - slopes[:-1])[order].cumsum()[:-1], 0)
    supply = np.zeros(len(prices))
    (rising * (prices[1:] - prices[:-1])).cumsum(out=supply[1:])
    wanted = demand_mw - outputs[ends[:-1]].sum() - outputs[0]
    return float(np.interp(wanted, supply, prices)), float(wanted - min(max(wanted, 0), supply[-1]))
