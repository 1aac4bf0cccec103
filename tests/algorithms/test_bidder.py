"""How one unit's offer follows its setpoint and its meter."""

import math

import pytest

from gridconsensus.algorithms.offer_consensus.bidder import Bidder, Stance
from gridconsensus.grid.units import Unit


class TestBidder:
    UNIT = Unit(id="u", bus="a", p_min_mw=10, p_max_mw=100, c2=0.05, c1=20)

    @staticmethod
    def settle(bidder, price):
        """The stances that it takes on its way, at a price that it cannot move."""
        stances = []
        while len(stances) < 500 and stances[-1:] != [Stance.SETTLED]:
            bidder.respond(price)
            bidder.review(1e-6)
            stances.append(bidder.stance)
            bidder.learn(1, 1, 100)
            assert all(list(column) == sorted(column) for column in zip(*bidder.offer, strict=True))
        return stances

    @pytest.mark.parametrize(("price", "factor", "best_mw"), [(26, 1, 60), (30, 0.9, 70), (5, 1, 10), (90, 1, 100)])
    def test_it_settles_where_its_incremental_cost_is_what_its_power_is_worth(self, price, factor, best_mw):
        bidder = Bidder(self.UNIT, 40, 1.0, most_points=20)
        bidder.read_meter(factor)
        assert self.settle(bidder, price)[-1] is Stance.SETTLED
        assert bidder.target_mw == pytest.approx(best_mw, abs=1e-3)

    def test_a_new_delivery_factor_moves_a_free_unit_and_only_dates_the_offer_of_one_at_its_limit(self):
        free, held = (Bidder(self.UNIT, 40, 1.0, most_points=20) for _ in range(2))
        for bidder, price in ((free, 26), (held, 33)):
            self.settle(bidder, price)
            bidder.read_meter(1.2)
        assert self.settle(free, 26)[0] is Stance.MOVING
        assert self.settle(held, 33) == [Stance.STALE, Stance.SETTLED]

    def test_new_limits_bind_its_target_and_its_offer_at_once(self):
        bidder = Bidder(self.UNIT, 80, 1.0, most_points=20)
        bidder.take(self.UNIT.within(10, 50), 20, 100)
        assert bidder.target_mw == 50
        assert (bidder.respond(-1e6), bidder.respond(1e6)) == (10, 50)

    @pytest.mark.parametrize("factor", [-3, 0, 1e9])
    def test_an_absurd_meter_still_gives_an_offer_that_can_be_sent(self, factor):
        bidder = Bidder(self.UNIT, 40, factor, most_points=4)
        assert len(bidder.offer) <= 4
        assert all(math.isfinite(price) and 10 <= p_mw <= 100 for price, p_mw in bidder.offer)
