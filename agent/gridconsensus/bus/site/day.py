"""A bus's prices, limits and forecast on the wall clock: from its feed, else its profile, else its own last days."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from gridconsensus.grid.units import UnitSettings
from gridconsensus.protocol.forecasts import MOST_INTERVALS, Forecast
from gridconsensus.protocol.site import HORIZON_S, Feed, SiteConfig
from gridconsensus.protocol.wall_clock import local

_PRICES, _LIMITS = ("c1", "sell_price"), ("p_min_mw", "p_max_mw")


class Day(NamedTuple):
    settings: dict[str, UnitSettings] = {}
    forecast: Forecast | None = None
    faults: tuple[str, ...] = ()
    until_s: float = math.inf
    """When some row ends."""


def day_at(unix_s: float, site: SiteConfig, feed: Feed | None, habit: Forecast | None) -> Day:
    """A source that has run out leaves its last prices in force, unless one below it goes on."""
    profile, faults = site.profile.window(unix_s, site.time_zone) if site.profile else None, []
    keys: dict[str, dict[str, float]] = {}
    if site.profile and profile is None:
        faults.append(_ran_out("profile", site.profile.end_s or 0.0, site))
        keys = {unit: {key: own[key][-1] for key in _PRICES if key in own} for unit, own in site.profile.units.items()}
    if feed and unix_s >= feed.times_s[-1]:
        faults.append(_ran_out("feed", feed.times_s[-1], site))
        _lay(keys, feed, unix_s, _PRICES)
        feed = None
    if profile and unix_s < profile.times_s[0]:
        faults.append(f"its profile begins only on {local(profile.times_s[0], site.time_zone):%Y-%m-%d %H:%M}")
    for source, names in ((profile, _PRICES + _LIMITS), (feed, _PRICES)):
        if source and source.times_s[0] <= unix_s:
            _lay(keys, source, unix_s, names)
    expected = site.expected.window(unix_s, site.time_zone) if site.expected else None
    sources = [source for source in (feed, expected, profile) if source]
    if habit and not any(source.load_mw for source in sources):
        sources.append(habit)
    until_s = min((next(time_s for time_s in each.times_s if time_s > unix_s) for each in sources), default=math.inf)
    settings = {unit: UnitSettings(**own) for unit, own in keys.items() if own}
    return Day(settings, _merged(sources, unix_s), tuple(faults), until_s)


def _ran_out(source: str, end_s: float, site: SiteConfig) -> str:
    return f"its {source} ran out on {local(end_s, site.time_zone):%Y-%m-%d %H:%M}, so its prices may be out of date"


def _lay(keys: dict[str, dict[str, float]], source: Forecast, unix_s: float, names: Sequence[str]) -> None:
    row = source.interval_at(unix_s)
    for unit, series in source.units.items():
        keys[unit] = keys.get(unit, {}) | {key: values[row] for key, values in series if values and key in names}


def _merged(sources: Sequence[Forecast], unix_s: float) -> Forecast | None:
    """Each value comes from the first source that has one for its time."""
    ends_s = sorted({end_s for each in sources for end_s in each.times_s if end_s > unix_s})
    if not ends_s or all(each.times_s[0] >= unix_s + HORIZON_S for each in sources):
        return None
    begun_s = max((start_s for each in sources for start_s in each.times_s if start_s <= unix_s), default=unix_s)
    times_s = [begun_s, *ends_s[:MOST_INTERVALS]]

    def series(*given: tuple[Forecast, Sequence[float] | None]) -> list[float] | None:
        known, found = [(each, values) for each, values in given if values], []
        for start_s in times_s[:-1] if known else ():
            each, values = next(
                (pair for pair in known if pair[0].times_s[0] <= start_s < pair[0].times_s[-1]), known[0]
            )
            found.append(values[each.interval_at(start_s)])
        return found or None

    units: dict[str, dict[str, Any]] = {
        unit: {
            key: series(*((each, getattr(each.units[unit], key)) for each in sources if unit in each.units))
            for key in _PRICES + _LIMITS
        }
        for unit in dict.fromkeys(unit for each in sources for unit in each.units)
    }
    load_mw = series(*((each, each.load_mw) for each in sources))
    return Forecast.model_validate({"times_s": times_s, "load_mw": load_mw, "units": units})
