"""How one unit's offer follows its setpoint and its meter until it is at its optimum.

Two loops close through an offer, and each tunes itself by one rule: go faster while the error keeps its sign, and back
off when it flips.

- The delivery factor answers within a round, but can answer many times more strongly than the cost curve does. Its
  estimate ŷ moves a share of the way to the meter's reading.
- The anchor's effect on the price takes as long as news needs to cross the grid, so it moves at a pace set by the
  eccentricity. The stiffness ρ that holds the unit near it relaxes while the unit keeps drifting one way.
"""

import math
from enum import Enum, auto

from gridconsensus.algorithms.offer_consensus import tuning
from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.grid.offers import LEAST_DELIVERY, LEAST_PRICE, between_prices, offer_of, thinned
from gridconsensus.grid.units import Curve, Unit, output_at


class Stance(Enum):
    """As of the last `review`."""

    SETTLED = auto()
    """At its optimum for the last price, with an offer that is recent enough to answer the next change."""
    STALE = auto()
    """At its optimum, but its offer dates from other conditions."""
    MOVING = auto()
    """It would gain by moving."""


class Delivery:
    """ŷ. It moves a share of the way to each reading, and the share shrinks after an overshoot.

    Near the end the loop is linear, so how far the reading answered the last move tells the share that closes the gap.
    """

    def __init__(self, factor: float) -> None:
        self.metered = self.estimate = _plausible(factor)
        self._share = tuning.FIRST_SHARE
        self._last_error = self._last_move = 0.0

    @property
    def error(self) -> float:
        return self.metered - self.estimate

    def follow(self, pace: float) -> None:
        error = self.error
        overshot = error * self._last_error < 0 and abs(error) > abs(self._last_error) / 2
        self._share *= tuning.SHARE_CUT if overshot else tuning.SHARE_GROWTH ** min(pace, 1)
        self._share = min(max(self._share, tuning.LEAST_SHARE), tuning.MOST_SHARE)
        share = 1 - (1 - self._share) ** pace
        if self._last_move and abs(error) < tuning.NEAR_THE_END:
            answer = error - (self._last_error - self._last_move)
            share = max(share, min(pace, 1) / (1 + abs(answer / self._last_move)))
        self._last_error, self._last_move = error, share * error
        self.estimate += self._last_move


class Anchor:
    """Where an offer is centred, and how firmly it holds the unit there."""

    def __init__(self, p_mw: float) -> None:
        self.p_mw = p_mw
        self.firmness = 1.0
        """Never below `_least_firmness`."""
        self._least_firmness = tuning.LEAST_FIRMNESS
        self._last_drift_mw = 0.0
        self._drifting_for = 0.0
        """Crossings of the grid since the unit last turned back."""
        self._swings_mw = [0.0]
        """How far it went between each of its recent turns; the last is still growing."""

    def follow(self, target_mw: float, meter_pace: float, grid_pace: float) -> None:
        drift_mw = target_mw - self.p_mw
        self._drifting_for += grid_pace
        if drift_mw * self._last_drift_mw < 0:
            self._turn_back()
        elif self._drifting_for > 0.5 and drift_mw:
            self.firmness = max(tuning.RELAXING**meter_pace * self.firmness, self._least_firmness)
            if self._drifting_for > tuning.LONG_DRIFT:
                self._least_firmness = max(tuning.RELAXING * self._least_firmness, tuning.LEAST_FIRMNESS)
        self.p_mw += min(tuning.ANCHOR_PACE * grid_pace, 1.0) / max(self.firmness, 1.0) * drift_mw
        self._last_drift_mw = drift_mw
        self._swings_mw[-1] += abs(drift_mw)

    def retreat(self, p_mw: float, firming: float) -> None:
        self.p_mw, self.firmness = p_mw, min(self.firmness * firming, tuning.MOST_FIRMNESS)

    def _turn_back(self) -> None:
        self.firmness, self._drifting_for = min(tuning.FIRMING * self.firmness, tuning.MOST_FIRMNESS), 0.0
        swings = self._swings_mw
        if len(swings) == tuning.SWINGS_WATCHED:
            if sum(swings[-2:]) > sum(swings[:2]) / 2:  # relaxing between the turns is keeping them alive
                self._least_firmness = min(2 * self._least_firmness, tuning.MOST_FIRMNESS)
                self.firmness = max(self.firmness, self._least_firmness)
            del swings[:2]
        swings.append(0.0)


class Bidder:
    def __init__(self, unit: Unit, setpoint_mw: float, delivery_factor: float, most_points: int) -> None:
        self.stance = Stance.STALE
        self.target_mw = setpoint_mw
        """Its offer at the last price; always within its limits."""
        self.unit, self._most_points = unit, most_points
        self.delivery, self._anchor = Delivery(delivery_factor), Anchor(setpoint_mw)
        self.price = self._pull = self._blur = 0.0
        self._rebid(0.0)

    def take(self, unit: Unit, most_points: int, grid_size_mw: float) -> None:
        """Carry on with new limits or costs."""
        if (unit, most_points) != (self.unit, self._most_points):
            self.unit, self._most_points = unit, most_points
            self.target_mw, self._anchor.p_mw = unit.clip(self.target_mw), unit.clip(self._anchor.p_mw)
            self._rebid(grid_size_mw)

    def respond(self, price: float, pull: float = 0.0, blur: float = 0.0) -> float:
        """Limits that `pull` hard on the price bend with every move, so they make the next offer stiffer.

        A price that is the difference of large pulls is only as exact as they are. So if it is below `blur`, the
        tolerance is a share of that.
        """
        self.price, self._pull, self._blur = price, pull, blur
        self.target_mw = output_at(self.offer, price)
        return self.target_mw

    def accept(self, price: float, target_mw: float) -> None:
        """In place of `respond`, where the price was cleared on samples of its offer."""
        self.price, self.target_mw = price, self.unit.clip(target_mw)

    def retreat(self, p_mw: float, delivery_factor: float, firming: float, grid_size_mw: float) -> None:
        """Offer from this point instead, and more firmly."""
        self._anchor.retreat(self.unit.clip(p_mw), firming)
        self.delivery.estimate = delivery_factor
        self._rebid(grid_size_mw)

    def start_afresh(self) -> None:
        """After a rest. Else loads that go up and down pass for a swing of its own, and each leaves it slower."""
        metered = self.delivery.metered
        self.delivery, self._anchor = Delivery(self.delivery.estimate), Anchor(self._anchor.p_mw)
        self.read_meter(metered)

    def read_meter(self, delivery_factor: float) -> None:
        self.delivery.metered = _plausible(delivery_factor)

    def review(self, tolerance: float) -> None:
        """Set `stance`. `tolerance` is a share of the price."""
        unit, gain = self.unit, self._gain_from_moving()
        stale = abs(self.delivery.error) > max(tuning.STALE_DELIVERY, -gain / 2)
        stale = stale or abs(self.target_mw - self._anchor.p_mw) > tuning.STALE_ANCHOR * unit.range_mw
        if gain > tolerance / (tuning.RESTART_RATIO if self.stance is Stance.MOVING else 1):
            self.stance = Stance.MOVING
        else:
            self.stance = Stance.STALE if stale and unit.range_mw else Stance.SETTLED

    def learn(self, meter_pace: float, grid_pace: float, grid_size_mw: float) -> None:
        """Each pace is the time since the last call, in units of that loop's delay."""
        if self.stance is Stance.MOVING:
            self.delivery.follow(meter_pace)
            self._anchor.follow(self.target_mw, meter_pace, grid_pace)
        else:  # catching up cannot move it, so one new offer does what many small steps would
            self.delivery.estimate, self._anchor.p_mw = self.delivery.metered, self.target_mw
        self._rebid(grid_size_mw)

    def _gain_from_moving(self) -> float:
        """Per MW in the better direction, as a share of the price; negative at a limit or a kink that holds it."""
        unit, p_mw, worth = self.unit, self.target_mw, self.price * self.delivery.metered
        up = worth - unit.marginal(p_mw, 1) if p_mw < unit.p_max_mw else -math.inf
        down = unit.marginal(p_mw, -1) - worth if p_mw > unit.p_min_mw else -math.inf
        return max(up, down) / max(abs(self.price), self._blur, LEAST_PRICE)

    def _rebid(self, grid_size_mw: float) -> None:
        unit, anchor = self.unit, self._anchor
        # An unlimited range is no measure of size, and nor is the rounding that is left of an idle island's demand.
        span_mw = (grid_size_mw if 1e-12 * unit.range_mw < grid_size_mw < unit.range_mw else unit.range_mw) or 1.0
        scale = max(abs(unit.marginal(anchor.p_mw)), abs(self.price), self._pull, LEAST_PRICE)
        stiffness = max(tuning.PRICE_SPREAD * anchor.firmness * scale / span_mw - 2 * unit.c2, 0.0)
        offer = between_prices(offer_of(unit, anchor.p_mw, stiffness, self.delivery.estimate), LARGEST_NUMBER)
        self.offer: Curve = [(round(price, 12), p) for price, p in thinned(offer, anchor.p_mw, self._most_points)]


def _plausible(delivery_factor: float) -> float:
    return min(max(delivery_factor, LEAST_DELIVERY), 1 / LEAST_DELIVERY)
