"""A plan's question and answer, what it asks of one unit now, and the offer with which a battery or a car follows."""

from bisect import bisect_right
from collections.abc import Mapping
from typing import NamedTuple

from gridconsensus.grid.calendar import HOUR_S
from gridconsensus.grid.offers import LEAST_PRICE
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.forecasts import Forecast, Outlook, Schedule

CHANGE = 0.002
"""Of the grid's demand, a store's capacity or a need: less is no reason to plan again. More saves plans, at a cost."""
_SPREAD = 1.0
"""Of the price, over a unit's range. Less answers a surprise more strongly, and strays further for nothing."""

_FIRMNESS = 0.15
"""Of the price: how far it must differ from the plan's to move a unit off a firm order. It covers marginal losses."""


class Question(NamedTuple):
    """What a plan is made from, by bus."""

    outlooks: Mapping[str, Outlook]
    forecasts: Mapping[str, Forecast]
    time_s: float


class Answer(NamedTuple):
    schedule: Schedule
    whole: dict[str, object]
    """The keys of a `WholePlan`."""


class Order(NamedTuple):
    p_mw: float
    price: float
    usual_price: float
    until_s: float
    is_last: bool = False
    """The plan ends with it."""
    running: bool | None = None
    """None leaves the unit as it is."""
    peak_mw: float | None = None
    warning: str | None = None
    is_firm: bool = False
    """It holds against the small differences in price that losses make, or each hour would take several plans."""

    def hours_from(self, time_s: float) -> float:
        return max(self.until_s - time_s, 1e-3) / HOUR_S

    def offer(self, unit: Unit, least_mw: float, most_mw: float) -> Unit:
        """With a quadratic cost that passes through the planned power at the plan's price."""
        scale, range_mw = max(abs(self.price), abs(self.usual_price), LEAST_PRICE), unit.range_mw or 1.0
        c2, step = _SPREAD * scale / range_mw / 2, _FIRMNESS * scale * range_mw
        costs: dict[str, object] = {
            "c2": c2,
            "c1": self.price - 2 * c2 * self.p_mw,
            "c0": 0.0,
            "sell_price": None,
            "storage": None,
        }
        if self.is_firm:
            costs["points"] = (self.p_mw - range_mw, step), (self.p_mw, 0.0), (self.p_mw + range_mw, step)
        return unit.within(unit.clip(min(least_mw, most_mw)), unit.clip(most_mw)).model_copy(update=costs)

    def most_mw(self, to_floor_mw: float, band_mw: float) -> float:
        """The output that would just keep what must be kept is a limit, unless the plan itself gives that up."""
        return max(to_floor_mw, self.p_mw) if self.p_mw <= to_floor_mw + band_mw else float("inf")


def order_in(schedule: Schedule | None, bus: str, unit: str, time_s: float, is_firm: bool) -> Order | None:
    if schedule is None or (orders := schedule.orders.get(bus, {}).get(unit)) is None:
        return None
    number = bisect_right(schedule.times_s, time_s, 1) - 1
    if number == len(orders.p_mw):
        return None
    until_s = schedule.times_s[number + 1]
    return Order(
        *(orders.p_mw[number], orders.price[number], schedule.usual_price, until_s, until_s == schedule.end_s),
        running=None if number else orders.running,
        peak_mw=orders.peak_mw[number] if orders.peak_mw else None,
        warning=orders.warning,
        is_firm=is_firm,
    )


def is_alike(told: Unit, unit: Unit, band_mw: float) -> bool:
    is_near = abs(told.p_min_mw - unit.p_min_mw) + abs(told.p_max_mw - unit.p_max_mw) <= band_mw
    return is_near and all(getattr(told, key) == getattr(unit, key) for key in ("id", "c1", "sell_price", "needs"))
