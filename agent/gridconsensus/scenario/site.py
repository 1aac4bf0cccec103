"""A scenario on a real site, with no plant: what cannot hold there, and each bus's share of the rest."""

from collections.abc import Sequence
from itertools import groupby

from gridconsensus.grid.model import Grid
from gridconsensus.grid.terms import overlap_in
from gridconsensus.plant.config import Rows, World
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.site import SiteConfig, Timetable
from gridconsensus.protocol.wall_clock import DAY_S
from gridconsensus.scenario.links import own_networks

_ANY_DAY_S = 1.7e9
_OF_THE_PLANT = {"meters": "meters", "behaviours": "equipment", "loop": "loop", "line_data_error": "line_data_error"}


def refusals(world: World) -> list[str]:
    found = []
    if scripted := [event for event in world.events if not world.is_of_profile(event)]:
        found.append(f"only a plant plays events, such as {scripted[0]}; take them out, and use `inject` on the site")
    if world.speed != 1:
        found.append("a site goes by the wall clock, so it takes no speed")
    if world.profile and not _is_playable(world.profile):
        found.append("a profile without dates repeats daily, so its times must be within a day")
    for unit in world.grid.units:
        if fault := overlap_in(unit.windows(_ANY_DAY_S, _ANY_DAY_S + 8 * DAY_S), unit.calendar):
            found.append(f"unit {unit.id}: on a site, needs with no date come daily, and then {fault}")
    if bus := _tie_bus_with_other_links(world):
        found.append(f"bus {bus} has the tie, for which its neighbours stand in, so its links must be its lines")
    return found


def _tie_bus_with_other_links(world: World) -> str | None:
    grid, tie = world.grid, tie_of(world.grid)
    if world.network.links is None or tie is None:
        return None
    bus = next(unit.bus for unit in grid.units if unit.id == tie)
    ways = {way for link in own_networks(world.network, grid)[bus].listed for way in link.ways}
    lines = {way for other in grid.neighbours()[bus] for way in ((bus, other), (other, bus))}
    return None if ways == lines else bus


def notes(world: World, time_zone: str | None) -> list[str]:
    """On what has no effect, or is assumed."""
    fields = type(world).model_fields
    unused = [
        key for name, key in _OF_THE_PLANT.items() if name in fields and getattr(world, name) != fields[name].default
    ]
    found = [f"{key} describes the plant's model, and has no effect on real equipment" for key in unused]
    if time_zone is None and (world.profile or any(unit.needs is not None for unit in world.grid.units)):
        whose = "the profile's" if world.profile else "the needs'"
        found.append(f'{whose} times are taken for UTC; name the zone with time_zone = "Europe/Berlin" or the like')
    if tie_of(world.grid) is None:
        found.append("no one unit is the tie to the utility; set v_pu = false on all but the one that forms the grid")
    return found


def tie_of(grid: Grid) -> str | None:
    """The one unit that holds a voltage; of several, the one that can also take power in, or is paid for that."""
    holders = [unit for unit in grid.units if unit.in_service and unit.v_pu is not None]
    takers = [unit for unit in holders if unit.p_min_mw < 0 < unit.p_max_mw and not unit.storage]
    sellers = [unit for unit in holders if unit.sell_price is not None]
    return next((found[0].id for found in (holders, takers, sellers) if len(found) == 1), None)


def site_configs(world: World, time_zone: str | None, alone: bool) -> dict[str, SiteConfig]:
    """A profile that a site could not play is left to a plant."""
    grid, tie, rows = world.grid, tie_of(world.grid), world.profile
    played = tuple(filter(world.is_of_profile, world.events))
    found = timetables(grid, played, rows) if rows and _is_playable(rows) else {}
    expected: dict[str, Timetable] = {}
    if rows and found and (other := world.forecast):
        expected = timetables(grid, other.events, rows.model_copy(update={"starts_s": other.starts_s}))
    ties = {unit.bus: tie for unit in grid.units if unit.id == tie}
    return {
        bus.id: SiteConfig(
            time_zone=time_zone or "UTC",
            profile=found.get(bus.id),
            expected=expected.get(bus.id),
            load_mw=bus.load_mw,
            tie=ties.get(bus.id),
            alone=alone,
        )
        for bus in grid.buses
    }


def timetables(grid: Grid, events: Sequence[Event], rows: Rows) -> dict[str, Timetable]:
    """For the buses of which a profile's events say anything. Every row of it sets the same things."""
    loads_mw: dict[str, list[float]] = {}
    settings: dict[str, dict[str, dict[str, list[float]]]] = {}
    owners = {unit.id: unit.bus for unit in grid.units}
    for _, row in groupby(events, lambda event: event.at):
        for event in row:
            if event.factor is not None:
                for bus in grid.buses:
                    loads_mw.setdefault(bus.id, []).append(event.factor * bus.load_mw)
            elif event.bus and event.load_mw is not None:
                loads_mw.setdefault(event.bus, []).append(event.load_mw)
            elif event.unit:
                series = settings.setdefault(owners[event.unit], {}).setdefault(event.unit, {})
                for key, value in event.settings.items():
                    series.setdefault(key, []).append(value)
    starts_s = [(rows.dated_s or 0.0) + start_s for start_s in rows.starts_s]
    end_s = None if rows.dated_s is None else rows.dated_s + rows.end_s
    return {
        bus: Timetable.model_validate(
            {"starts_s": starts_s, "end_s": end_s, "load_mw": loads_mw.get(bus), "units": settings.get(bus, {})}
        )
        for bus in {**loads_mw, **settings}
    }


def _is_playable(rows: Rows) -> bool:
    return rows.dated_s is not None or rows.starts_s[-1] < DAY_S
