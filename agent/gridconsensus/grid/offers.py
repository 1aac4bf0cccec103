"""Offers, which are output as a function of price, and the price at which they meet a demand."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from gridconsensus.grid.units import Curve, Unit, output_at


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


def clear(offers: Sequence[Curve], demand_mw: float) -> tuple[float, float]:
    """The price at which the offers supply the demand, and the MW left unsupplied (negative for a surplus)."""
    points = np.fromiter(chain.from_iterable(chain.from_iterable(offers)), float)
    prices, outputs = points[0::2], points[1::2]
    last = np.cumsum(list(map(len, offers))) - 1
    widths = prices[1:] - prices[:-1]
    # slopes[k] holds left of point k: zero between two offers, and wherever a peer's offer is not rising.
    slopes = np.zeros(len(prices) + 1)
    np.divide(np.maximum(outputs[1:] - outputs[:-1], 0), widths, out=slopes[1:-1], where=widths > 1e-12)
    slopes[last + 1] = 0
    order = prices.argsort()
    prices = prices[order]
    rising = np.maximum((slopes[1:] - slopes[:-1])[order].cumsum()[:-1], 0)
    supply = np.zeros(len(prices))
    np.cumsum(rising * (prices[1:] - prices[:-1]), out=supply[1:])
    wanted = demand_mw - outputs[last[:-1] + 1].sum() - outputs[0]
    return float(np.interp(wanted, supply, prices)), float(wanted - min(max(wanted, 0), supply[-1]))
