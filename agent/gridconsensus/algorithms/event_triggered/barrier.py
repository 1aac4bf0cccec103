"""Units under the θ-logarithmic barrier: at any price, their outputs are strictly inside their limits."""

import math
from collections.abc import Sequence

from gridconsensus.grid.units import Unit

_MOST_ITERATIONS = 200


class BarrierUnit:
    def __init__(self, unit: Unit, c2: float, c1: float, output_mw: float) -> None:
        self.unit, self.c2, self.c1, self.output_mw = unit, c2, c1, output_mw

    @property
    def marginal(self) -> float:
        return 2 * self.c2 * self.output_mw + self.c1

    def respond(self, price: float, theta: float) -> float:
        """Move to where the cost and the barrier together have this gradient; return the MW per unit of price there."""
        unit, curvature = self.unit, 2 * self.c2
        upper = price > self.c2 * (unit.p_min_mw + unit.p_max_mw) + self.c1
        pull = curvature * unit.p_max_mw + self.c1 - price if upper else price - curvature * unit.p_min_mw - self.c1
        # Solve for the gap to the nearer limit, with its barrier exact and the other's linearised.
        gap_mw = unit.range_mw / 2
        for _ in range(_MOST_ITERATIONS):
            far_mw, before_mw = unit.range_mw - gap_mw, gap_mw
            a = curvature + 1 / theta / far_mw / far_mw
            b = pull - (1 - gap_mw / far_mw) / theta / far_mw
            root = math.hypot(b, 2 * math.sqrt(a / theta))
            gap_mw = min((b + root) / (2 * a) if b > 0 else 2 / (theta * (root - b)), before_mw)
            if before_mw - gap_mw <= 1e-9 * far_mw:
                break
        inside = (math.nextafter(unit.p_min_mw, math.inf), math.nextafter(unit.p_max_mw, -math.inf))
        self.output_mw = min(max(unit.p_max_mw - gap_mw if upper else unit.p_min_mw + gap_mw, inside[0]), inside[1])
        return gap_mw * gap_mw / (a * gap_mw * gap_mw + 1 / theta)


def balance(units: Sequence[BarrierUnit], theta: float, conductance: float, total_mw: float, guess: float) -> float:
    """Move the units to the price at which their output + conductance × price is `total_mw`, and return it."""
    low = (total_mw - sum(each.unit.p_max_mw for each in units)) / conductance
    high = (total_mw - sum(each.unit.p_min_mw for each in units)) / conductance
    price, stride = min(max(guess, low), high), math.inf
    for _ in range(_MOST_ITERATIONS):
        slope = conductance + sum(each.respond(price, theta) for each in units)
        excess_mw = sum(each.output_mw for each in units) + conductance * price - total_mw
        low, high = (low, price) if excess_mw > 0 else (price, high)
        newton = price - excess_mw / slope
        if abs(newton - price) <= 1e-12 * (abs(price) + 1):
            break
        # Newton's method alone can hop for ever across the bend at a limit.
        following = newton if low <= newton <= high and abs(newton - price) < 0.9 * stride else (low + high) / 2
        price, stride = following, abs(following - price)
    return price
