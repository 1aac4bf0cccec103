"""How events, new buses and real equipment change the conditions in force."""

from collections.abc import Iterable, Mapping, Sequence

from pydantic import ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.grid.equipment import Behaviour
from gridconsensus.grid.fields import LARGEST_NUMBER
from gridconsensus.grid.model import Bus, Grid
from gridconsensus.grid.units import UnitSettings
from gridconsensus.protocol.bus_messages import Addition, Measurement
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.faults import listed_links
from gridconsensus.protocol.plant_messages import Conditions
from gridconsensus.protocol.wire import MOST_BUSES_WITHOUT_GRAPH

WINDOW = "a window opens or closes"
"""The label of a phase that a need begins between two events."""


def groups_of(events: Sequence[Event]) -> list[list[Event]]:
    """Events that happen together make one phase."""
    groups: list[list[Event]] = []
    for event in events:
        if groups and (event.at == "same" or (event.at != "settled" and event.at == groups[-1][0].at)):
            groups[-1].append(event)
        else:
            groups.append([event])
    return groups


def label_of(events: Sequence[Event]) -> str:
    return ", ".join(map(str, events[:2])) + (f" and {len(events) - 2} more" if len(events) > 2 else "")


def apply(conditions: Conditions, event: Event, base_buses: Iterable[Bus]) -> Conditions:
    """The conditions after an event. Raises InputError if it names something that is not there."""
    if named := event.between or ([event.bus] if event.bus else []):
        known = {bus.id for bus in conditions.grid.buses}
        for bus in named:
            if bus not in known:
                raise InputError(f"there is no bus {bus}")
    if event.has_end or event.do == "clear-overrides":
        raise InputError("only a live override can end or be cleared; in a script, undo it with a later event")
    if event.do in ("scale-load", "set-load"):
        return _with_grid(conditions, buses=tuple(_loaded(conditions.grid.buses, event, base_buses)))
    if event.unit is not None:
        return _at_unit(conditions, event, event.unit)
    if event.between is not None:
        return _between_buses(conditions, event, event.between)
    if event.do in ("start-attack", "stop-attack"):
        others = tuple(each for each in conditions.attacks if (each.bus, each.kind) != (event.bus, event.kind))
        return conditions.model_copy(
            update={"attacks": (*others, event.attack) if event.do == "start-attack" else others}
        )
    if event.do in ("freeze-meter", "restore-meter"):
        frozen = _listing(conditions.frozen_meters, event.bus, event.do == "freeze-meter")
        return conditions.model_copy(update={"frozen_meters": frozen})
    stopped = _listing(conditions.stopped, event.bus, event.do == "stop-agent")
    return conditions.model_copy(update={"stopped": stopped, "offline": _ordered({*conditions.offline, *stopped})})


def _at_unit(conditions: Conditions, event: Event, name: str) -> Conditions:
    units = conditions.grid.units
    if (unit := next((unit for unit in units if unit.id == name), None)) is None:
        raise InputError(f"there is no unit {name}")
    if event.do == "set-equipment":
        behaviour = conditions.behaviours.get(name, Behaviour()).model_copy(update=event.settings)
        return conditions.model_copy(update={"behaviours": conditions.behaviours | {name: behaviour}})
    if event.do != "set-unit":
        return _with_units_in_service(conditions, {name: event.do == "restore-unit"})
    try:
        changed = unit.with_settings(UnitSettings(**event.settings))
    except ValidationError as error:
        raise InputError(explain(error)) from None
    return _with_grid(conditions, units=tuple(changed if other is unit else other for other in units))


def with_room_for(conditions: Conditions, override: Event) -> Conditions:
    """An override cannot widen what an earlier event has narrowed, so a lasting one widens it here."""
    if override.do != "set-unit" or override.has_end:
        return conditions
    unit, asked = next(unit for unit in conditions.grid.units if unit.id == override.unit), override.settings
    least_mw = min(asked.get("p_min_mw", unit.p_min_mw), unit.p_min_mw)
    most_mw = max(asked.get("p_max_mw", unit.p_max_mw), unit.p_max_mw)
    if (least_mw, most_mw) == (unit.p_min_mw, unit.p_max_mw):
        return conditions
    return _at_unit(conditions, Event(do="set-unit", unit=unit.id, p_min_mw=least_mw, p_max_mw=most_mw), unit.id)


def _between_buses(conditions: Conditions, event: Event, between: tuple[str, str]) -> Conditions:
    ends, lines = set(between), conditions.grid.lines
    if event.do in ("cut-link", "heal-link") and conditions.links is not None:
        links = listed_links(conditions.links, [bus.id for bus in conditions.grid.buses])
        if all(set(link.between) != ends for link in links):
            raise InputError(f"there is no link between buses {between[0]} and {between[1]}")
    elif all(set(line.between) != ends for line in lines):
        raise InputError(f"there is no line between buses {between[0]} and {between[1]}")
    if event.do in ("cut-link", "heal-link"):
        others = tuple(link for link in conditions.cut_links if set(link) != ends)
        return conditions.model_copy(update={"cut_links": others + (between,) * (event.do == "cut-link")})
    change = {"rating_mva": event.rating_mva} if event.do == "set-rating" else {"in_service": event.do == "close-line"}
    lines = tuple(line.model_copy(update=change) if set(line.between) == ends else line for line in lines)
    return _with_grid(conditions, lines=lines)


def prices_in(events: Iterable[Event]) -> list[float]:
    return [price for event in events for price in (event.c1, event.sell_price) if price is not None]


def planned_buses(grid: Grid, events: Iterable[Event]) -> set[str]:
    """Those with a unit that needs a plan, at the start or after any of these events."""
    found = {unit.bus for unit in grid.units if unit.is_planned}
    units = {unit.id: unit for unit in grid.units if unit.bus not in found}
    for event in events:
        if event.do == "set-unit" and (unit := units.get(event.unit or "")):
            units[unit.id] = unit = unit.model_copy(update=event.settings)
            if unit.is_planned:
                found.add(unit.bus)
    return found


def switch(conditions: Conditions, bus: str, running: Mapping[str, bool]) -> Conditions:
    """As a bus asks of its own units; the same object if nothing changes."""
    own = (unit for unit in conditions.grid.units if unit.bus == bus and unit.commit and unit.id in running)
    wanted = {unit.id: running[unit.id] and unit.in_service for unit in own}
    off = _ordered({name for name in (*conditions.off, *wanted) if not wanted.get(name)})
    return conditions if off == conditions.off else conditions.model_copy(update={"off": off})


def with_trips_off(conditions: Conditions) -> Conditions:
    """A unit with `commit` that has tripped stays off until it is started."""
    units = (unit for unit in conditions.grid.units if unit.commit and unit.id not in conditions.off)
    tripped = {unit.id for unit in units if not unit.in_service or unit.bus in conditions.offline}
    return conditions.model_copy(update={"off": _ordered({*conditions.off, *tripped})}) if tripped else conditions


def add_bus(conditions: Conditions, addition: Addition, earlier: Addition | None = None) -> Conditions:
    """Take in a new bus, in place of the `earlier` one with its id. Raises InputError if it does not fit."""
    grid, new = conditions.grid, addition.bus.id
    if conditions.links is not None:
        raise InputError("the grid's links are listed in its scenario, so no agent would listen to it")
    if len(grid.buses) >= MOST_BUSES_WITHOUT_GRAPH:
        raise InputError(f"the grid already has {MOST_BUSES_WITHOUT_GRAPH} buses")
    if any(new not in line.between for line in addition.lines) or any(unit.bus != new for unit in addition.units):
        raise InputError("its lines and units must be its own")
    others = {bus.id for bus in grid.buses}
    for line in addition.lines:
        if missing := set(line.between) - others - {new}:
            raise InputError(f"there is no bus {missing.pop()} to connect to")
    # Lines that later buses have brought to this one are theirs, and stay.
    replaced = {frozenset(line.between) for line in (*addition.lines, *(earlier.lines if earlier else ()))}
    units = (*(unit for unit in grid.units if unit.bus != new), *addition.units)
    b_matrix = grid.b_matrix
    if b_matrix:  # added units come last and cause no losses

        def sized(row: Sequence[float]) -> tuple[float, ...]:
            return (*row[: len(units)], *[0.0] * (len(units) - len(row)))

        rows = (*b_matrix.b[: len(units)], *[()] * (len(units) - len(b_matrix.b)))
        b_matrix = b_matrix.model_copy(update={"b": tuple(map(sized, rows)), "b0": sized(b_matrix.b0)})
    try:
        grown = Grid(
            buses=(*(bus for bus in grid.buses if bus.id != new), addition.bus),
            lines=(*(line for line in grid.lines if frozenset(line.between) not in replaced), *addition.lines),
            units=units,
            base_mva=grid.base_mva,
            losses=grid.losses,
            b_matrix=b_matrix,
        )
    except ValidationError as error:
        raise InputError(explain(error)) from None
    return conditions.model_copy(update={"grid": grown})


def follow_equipment(conditions: Conditions, bus: str, measurement: Measurement) -> Conditions:
    """Take a real meter's load and the availability of its units; the same object if nothing has changed."""
    grid = conditions.grid
    known = next(candidate for candidate in grid.buses if candidate.id == bus)
    if known.load_mw != measurement.load_mw or measurement.load_mvar not in (None, known.load_mvar):
        event = Event(do="set-load", bus=bus, load_mw=measurement.load_mw, load_mvar=measurement.load_mvar)
        conditions = apply(conditions, event, grid.buses)
    switched = {
        unit.id: meter.available
        for unit in grid.units
        if unit.bus == bus and (meter := measurement.units.get(unit.id)) and meter.available != unit.in_service
    }
    return _with_units_in_service(conditions, switched) if switched else conditions


def _loaded(buses: Iterable[Bus], event: Event, base_buses: Iterable[Bus]) -> Iterable[Bus]:
    originals = {bus.id: bus for bus in base_buses}
    for bus in buses:
        if event.bus not in (None, bus.id):
            yield bus
            continue
        original = originals.get(bus.id, bus)
        if event.load_mw is None:
            source, factor = original if event.of == "base" else bus, event.factor or 0.0
            load_mw, load_mvar = source.load_mw * factor, source.load_mvar * factor
        else:
            source, load_mw = bus if bus.load_mw else original, event.load_mw
            at_same_power_factor = source.load_mvar * load_mw / source.load_mw if source.load_mw else bus.load_mvar
            load_mvar = at_same_power_factor if event.load_mvar is None else event.load_mvar
        if max(abs(load_mw), abs(load_mvar)) > LARGEST_NUMBER / 1e4:
            raise InputError(f"the load at bus {bus.id} would be out of range")
        yield bus.model_copy(update={"load_mw": load_mw, "load_mvar": load_mvar})


def _with_units_in_service(conditions: Conditions, switched: dict[str, bool]) -> Conditions:
    units = tuple(
        unit.model_copy(update={"in_service": switched[unit.id]}) if unit.id in switched else unit
        for unit in conditions.grid.units
    )
    return _with_grid(conditions, units=units)


def _with_grid(conditions: Conditions, **tables: object) -> Conditions:
    return conditions.model_copy(update={"grid": conditions.grid.model_copy(update=tables)})


def _listing(buses: Iterable[str], bus: str | None, listed: bool) -> tuple[str, ...]:
    return _ordered({*buses, bus} if listed else {*buses} - {bus})


def _ordered(buses: Iterable[str | None]) -> tuple[str, ...]:
    return tuple(sorted(filter(None, buses)))
