"""From the rows of all buses to the intervals on which storage plans. It is a pure function, so planners agree."""

from collections.abc import Mapping
from itertools import pairwise

from gridconsensus.grid.horizon import Interval, Plan, Row, plan
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.forecasts import MOST_INTERVALS, Forecast, Outlook


def plan_from(
    outlooks: Mapping[str, Outlook], forecasts: Mapping[str, Forecast], time_s: float
) -> tuple[Plan, float] | None:
    """The plan, and when its first interval ends. None if no forecast reaches beyond this time.

    The first interval goes by what is measured now, and the rest by the forecasts. Units are named "bus/unit".
    """
    ends_s = sorted({end_s for forecast in forecasts.values() for end_s in forecast.times_s if end_s > time_s})
    if not ends_s:
        return None
    units = {
        bus: [unit for unit in outlook.units if not unit.storage or unit.id in outlook.stored]
        for bus, outlook in sorted(outlooks.items())
    }
    intervals = []
    for start_s, end_s in pairwise([time_s, *ends_s[:MOST_INTERVALS]]):
        demand_mw, running = 0.0, []
        for bus, own in units.items():
            outlook, forecast = outlooks[bus], forecasts.get(bus) if start_s > time_s else None
            number = forecast.interval_at(start_s) if forecast else 0
            demand_mw += outlook.demand_mw
            if forecast and forecast.load_mw:
                demand_mw += forecast.load_mw[number] - outlook.load_mw
            running += [_expected(bus, unit, forecast, number) for unit in own]
        balance = Row(dict.fromkeys((unit.id for unit in running), 1.0), demand_mw)
        intervals.append(Interval((end_s - start_s) / 3600, running, [balance]))
    energy_mwh = {
        f"{bus}/{unit.id}": outlooks[bus].energy_at(unit, time_s)
        for bus, own in units.items()
        for unit in own
        if unit.storage
    }
    found = plan(intervals, energy_mwh)
    return (found, ends_s[0]) if found else None


def _expected(bus: str, unit: Unit, forecast: Forecast | None, number: int) -> Unit:
    """A forecast may contradict itself or the unit, and still must give a convex cost."""
    series = forecast.units.get(unit.id) if forecast else None
    keys = {key: values[number] for key, values in series or () if values}
    most_mw = keys.pop("p_max_mw", unit.p_max_mw)
    least_mw = min(keys.pop("p_min_mw", unit.p_min_mw), most_mw)
    unit = unit.within(min(least_mw, 0), max(most_mw, 0)) if unit.storage else unit.within(least_mw, most_mw)
    if (sell_price := keys.get("sell_price", unit.sell_price)) is not None:
        keys["sell_price"] = min(sell_price, keys.get("c1", unit.c1))
    return unit.model_copy(update={**keys, "id": f"{bus}/{unit.id}"})
