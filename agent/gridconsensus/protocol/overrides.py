"""An operator's events that the owning agent keeps, in the order in which they came. A later one lies on top."""

import math
from collections.abc import Iterable

from gridconsensus.grid.units import UnitSettings
from gridconsensus.protocol.events import Event

KINDS = ("trip-unit", "restore-unit", "set-unit", "set-rating", "clear-overrides")
MOST_OVERRIDES = 100


def subject_of(event: Event) -> object:
    return event.unit or frozenset(event.between or ())


def with_override(overrides: Iterable[Event], event: Event) -> tuple[Event, ...]:
    """Without those that can never show again. Putting a unit back for good, or clearing, leaves nothing to keep."""

    def is_hidden(earlier: Event) -> bool:
        if subject_of(earlier) != subject_of(event):
            return False
        ends_later = (event.until_s or math.inf) >= (earlier.until_s or math.inf)
        return event.do == "clear-overrides" or (ends_later and _keys_of(earlier) <= _keys_of(event))

    leaves_nothing = event.do == "clear-overrides" or (event.do == "restore-unit" and event.until_s is None)
    return (*(earlier for earlier in overrides if not is_hidden(earlier)), *[event] * (not leaves_nothing))


def units_out(overrides: Iterable[Event]) -> frozenset[str]:
    last = {event.unit: event.do for event in overrides if event.do in ("trip-unit", "restore-unit")}
    return frozenset(unit for unit, do in last.items() if unit and do == "trip-unit")


def settings_of(overrides: Iterable[Event]) -> dict[str, UnitSettings]:
    keys: dict[str, dict[str, float]] = {}
    for event in overrides:
        if event.do == "set-unit" and event.unit:
            keys[event.unit] = keys.get(event.unit, {}) | event.settings
    return {unit: UnitSettings(**own) for unit, own in keys.items()}


def ratings_of(overrides: Iterable[Event]) -> dict[frozenset[str], float]:
    """By the two buses."""
    return {frozenset(event.between): event.rating_mva for event in overrides if event.between and event.rating_mva}


def _keys_of(event: Event) -> set[str]:
    return set(event.settings) if event.do == "set-unit" else {"rating" if event.between else "service"}
