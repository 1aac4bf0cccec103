"""How one unit's offer follows its setpoint and its meter until it is at its optimum.

Two loops close through an offer, and each tunes itself by one rule: go faster while the error keeps its sign, and back
off when it flips.

- The delivery factor answers within a round, but can answer many times more strongly than the cost curve does. Its
  estimate ŷ moves a share of the way to the meter's reading.
- The anchor's effect on the price takes as long as news needs to cross the grid, so it moves at a pace set by the
  eccentricity. The stiffness ρ that holds the unit near it relaxes while the unit keeps drifting one way.
"""

import math

from gridconsensus.grid.offers import LEAST_DELIVERY, LEAST_PRICE, offer_of
from gridconsensus.grid.units import Curve, Unit, output_at

_PRICE_SPREAD = 0.2
"""An offer spans at least this share of the unit's incremental cost, before relaxing."""
_ANCHOR_PACE = 3.0
_FIRST_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.25, 0.005, 0.3
_SHARE_GROWTH, _SHARE_CUT = 1.04, 0.75
_LEAST_FIRMNESS, _MOST_FIRMNESS = 0.1, 30.0
_FIRMING, _RELAXING = 1.25, 0.9
_SWINGS_WATCHED, _LONG_DRIFT = 6, 10
_STALE_DELIVERY, _STALE_ANCHOR = 0.003, 0.02
_MOST_DELIVERY = 2.0


class Bidder:
    def __init__(self, unit: Unit, setpoint_mw: float, delivery_factor: float) -> None:
        self._unit = unit
        self.target_mw = self._anchor_mw = setpoint_mw
        self._metered = self._delivery = _plausible(delivery_factor)
        self._share, self._firmness = _FIRST_SHARE, 1.0
        self._price = self._last_error = self._last_drift_mw = self._drifting_for = 0.0
        self._moving, self._least_firmness, self._swings_mw = False, _LEAST_FIRMNESS, [0.0]
        self._rebid(0.0)

    def respond(self, price: float) -> float:
        self._price, self.target_mw = price, output_at(self.offer, price)
        return self.target_mw

    def read_meter(self, delivery_factor: float) -> None:
        self._metered = _plausible(delivery_factor)

    def is_settled(self, tolerance: float) -> bool:
        """At its optimum for the last price, with an offer that is recent enough to answer the next change."""
        unit, gain = self._unit, self._gain_from_moving()
        self._moving = gain > tolerance / (3 if self._moving else 1)  # or every ripple would start it again
        stale = abs(self._metered - self._delivery) > max(_STALE_DELIVERY, -gain / 2)
        stale = stale or abs(self.target_mw - self._anchor_mw) > _STALE_ANCHOR * unit.range_mw
        return unit.range_mw == 0 or not (stale or self._moving)

    def learn(self, meter_pace: float, grid_pace: float, demand_mw: float) -> None:
        """Each pace is the time since the last call, in units of that loop's delay."""
        if self._moving:
            self._follow(meter_pace, grid_pace)
        else:  # catching up cannot move it, so one new offer does what many small steps would
            self._delivery, self._anchor_mw = self._metered, self.target_mw
        self._rebid(demand_mw)

    def _follow(self, meter_pace: float, grid_pace: float) -> None:
        error = self._metered - self._delivery
        overshot = error * self._last_error < 0 and abs(error) > abs(self._last_error) / 2
        self._share *= _SHARE_CUT if overshot else _SHARE_GROWTH ** min(meter_pace, 1)
        self._share = min(max(self._share, _LEAST_SHARE), _MOST_SHARE)
        self._delivery += (1 - (1 - self._share) ** meter_pace) * error
        self._last_error = error

        drift_mw = self.target_mw - self._anchor_mw
        self._drifting_for += grid_pace
        if drift_mw * self._last_drift_mw < 0:
            self._turn_back()
        elif self._drifting_for > 0.5 and drift_mw:
            self._firmness = max(_RELAXING**meter_pace * self._firmness, self._least_firmness)
            if self._drifting_for > _LONG_DRIFT:
                self._least_firmness = max(_RELAXING * self._least_firmness, _LEAST_FIRMNESS)
        self._anchor_mw += min(_ANCHOR_PACE * grid_pace, 1.0) / max(self._firmness, 1.0) * drift_mw
        self._last_drift_mw = drift_mw
        self._swings_mw[-1] += abs(drift_mw)

    def _turn_back(self) -> None:
        self._firmness, self._drifting_for = min(_FIRMING * self._firmness, _MOST_FIRMNESS), 0.0
        swings = self._swings_mw
        if len(swings) == _SWINGS_WATCHED:
            if sum(swings[-2:]) > sum(swings[:2]) / 2:  # relaxing between the turns is keeping them alive
                self._least_firmness = min(2 * self._least_firmness, _MOST_FIRMNESS)
                self._firmness = max(self._firmness, self._least_firmness)
            del swings[:2]
        swings.append(0.0)

    def _gain_from_moving(self) -> float:
        """Per MW in the better direction, as a share of the price; negative at a limit or a kink that holds it."""
        unit, p_mw, worth = self._unit, self.target_mw, self._price * self._metered
        up = worth - unit.marginal(p_mw, 1) if p_mw < unit.p_max_mw else -math.inf
        down = unit.marginal(p_mw, -1) - worth if p_mw > unit.p_min_mw else -math.inf
        return max(up, down) / max(abs(self._price), LEAST_PRICE)

    def _rebid(self, demand_mw: float) -> None:
        unit = self._unit
        span_mw = min(unit.range_mw, abs(demand_mw) or unit.range_mw) or 1.0  # an unlimited range is no measure of size
        scale = max(abs(unit.marginal(self._anchor_mw)), abs(self._price), LEAST_PRICE)
        least = _PRICE_SPREAD * self._firmness * scale / span_mw
        stiffness = max(least - 2 * unit.c2, 0.0)
        offer = offer_of(unit, self._anchor_mw, stiffness, self._delivery)
        self.offer: Curve = [(round(price, 12), p_mw) for price, p_mw in offer]


def _plausible(delivery_factor: float) -> float:
    return min(max(delivery_factor, LEAST_DELIVERY), _MOST_DELIVERY)
