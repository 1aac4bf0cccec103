"""How exactly a grid is dispatched. Changes below these are not worth a message, which is what lets a grid go quiet."""

import math

POWER_PRECISION = 5e-6
"""As a share of demand."""
MISMATCH_AT_REST = 1.5 * POWER_PRECISION
"""What agents may leave unsaid, and half as much again for the plant's meters."""
SHIFT_FACTOR_TOLERANCE = 10
"""Shift factors may be this many times less exact than a flow, since they cost only in the second order."""
_MISMATCH_PER_NOISE, _PRICE_ERROR_PER_NOISE = 0.15, 0.03
"""All as shares. Less chases what the filters leave of the noise, and costs messages."""


def demand_band(bus_count: int, noise: float) -> float:
    """For one bus, as a share of the grid's demand. What noise leaves at different buses partly cancels."""
    return max(POWER_PRECISION / bus_count, _MISMATCH_PER_NOISE * noise / math.sqrt(bus_count))


def price_precision(bus_count: int, noise: float = 0.0) -> float:
    """As a share of the price. An error here costs only in the second order, so a large grid can stop sooner."""
    return max(min(2e-6 * max(bus_count / 15, 1) ** 2.5, 1e-3), _PRICE_ERROR_PER_NOISE * noise)


def limit_precision(bus_count: int, noise: float = 0.0) -> float:
    """As a share of a rating. An error here costs in the first order, at the limit's shadow price."""
    return max(min(2e-5 * max(bus_count / 30, 1) ** 1.5, 3e-4), _PRICE_ERROR_PER_NOISE * noise)


def shift_factor_scale(largest: float, span: float, size_mw: float) -> float:
    """For tolerances on shift factors. No unit can move the flow to a radial load, so there they are rounding."""
    return max(largest, 0.01 * span / size_mw) if size_mw else largest


def decimals_for(size_mw: float, digits: int = 10) -> int:
    """How many decimals keep so many digits of a figure of this size. More would only lengthen messages."""
    return digits - 1 - math.floor(math.log10(size_mw)) if size_mw else 30


def decade_of(size_mw: float) -> float:
    """The power of ten by which a grid is larger than the few hundred MW for which the papers chose their steps."""
    return float(10.0 ** round(math.log10(size_mw / 250)))
