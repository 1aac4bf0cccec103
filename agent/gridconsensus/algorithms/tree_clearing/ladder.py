"""The prices at which a wave samples the offers, and the point between two of them where supply meets demand."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.grid.offers import LEAST_PRICE
from gridconsensus.protocol.wire import sendable

_NEAR = (1e-6, 1e-5, 1e-4, 1e-3, 0.003, 0.008, 0.016, 0.03, 0.05, 0.08, 0.12, 0.17, 0.25, 0.4, 0.6)
_REACHES = (*_NEAR, 1, 2, 4, 8, 16, 32, 72)
"""From the centre, in `_height`. They are densest where a load step lands, and the last reaches every price."""
_OFFSETS = (*(-reach for reach in reversed(_REACHES)), 0.0, *_REACHES)
RUNGS, _CENTRE = len(_OFFSETS), len(_REACHES)

_WIDEST_BRACKET = 0.21
"""Units move only on a narrower one. More balances a large step a wave sooner, and shares it out more crudely."""


class Bracket(NamedTuple):
    rung: int
    share: float
    """Of the way to the next rung."""
    price: float
    """There if the bracket is narrow; else in its middle, so that the next ladder's bracket is at most half as wide."""
    is_narrow: bool
    unmet_mw: float
    """What no price can bring forth; negative for a surplus."""


@lru_cache(maxsize=4)
def rungs_around(price: float) -> tuple[float, ...]:
    return tuple(_price_at(_height(price) + offset) for offset in _OFFSETS)


def between(values: Sequence[float], rung: int, share: float) -> float:
    low, high = values[rung], values[rung + 1]
    return high if share == 1 else low + share * (high - low)


def bracket(centre: float, supply_mw: Sequence[float], demand_mw: float) -> Bracket:
    """Where a whole range of prices would do, it takes the one nearest to the centre."""
    met_mw = min(max(demand_mw, supply_mw[0]), supply_mw[-1])
    if met_mw == supply_mw[_CENTRE]:
        return Bracket(_CENTRE, 0.0, centre, True, demand_mw - met_mw)
    if met_mw > supply_mw[_CENTRE]:
        rung = bisect_left(supply_mw, met_mw, _CENTRE + 1, RUNGS - 1) - 1
    else:
        rung = bisect_right(supply_mw, met_mw, 1, _CENTRE) - 1
    low_mw, high_mw = supply_mw[rung : rung + 2]
    share = min(max((met_mw - low_mw) / (high_mw - low_mw), 0.0), 1.0) if high_mw > low_mw else 0.0
    low, high = rungs_around(centre)[rung : rung + 2]
    narrow = _height(high) - _height(low) <= _WIDEST_BRACKET
    price = low + share * (high - low) if narrow else _price_at((_height(low) + _height(high)) / 2)
    return Bracket(rung, share, price, narrow, demand_mw - met_mw)


def _height(price: float) -> float:
    """Like a logarithm, so that rungs are shares of the price, but it passes through zero to negative prices."""
    return math.asinh(price / LEAST_PRICE)


def _price_at(height: float) -> float:
    return sendable(LEAST_PRICE * math.sinh(height)) if abs(height) < _TOP else math.copysign(LARGEST_NUMBER, height)


_TOP = _height(LARGEST_NUMBER)
