"""How exactly a grid is dispatched. Changes below these are not worth a message, which is what lets a grid go quiet."""

POWER_PRECISION = 5e-6
"""As a share of demand."""


def price_precision(bus_count: int) -> float:
    """As a share of the price. An error here costs only in the second order, so a large grid can stop sooner."""
    return min(2e-6 * max(bus_count / 15, 1) ** 2.5, 1e-3)
