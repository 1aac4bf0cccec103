"""The keys of a scenario file that describe its grid."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import SkipValidation, ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.grid.fields import NonNegative, Positive, Record, checked_id, in_base_units
from gridconsensus.grid.model import BMatrix, Bus, Grid, Line, Losses
from gridconsensus.grid.units import Unit
from gridconsensus.readers.cases import Case, load_case, no_costs
from gridconsensus.readers.unit_table import read_unit_table

Entry = tuple[str, dict[str, Any]]
"""Where it is written, as the start of a message about one of its keys, and its keys."""

_COST_KEYS = {"c0", "c1", "c2", "higher", "points", "wind", "benefit", "storage"}


class GridKeys(Record):
    case: str | SkipValidation[dict[str, Any]] | None = None
    """A PYPOWER case name, or the path of a case file, relative to this one. In Python, also a case or a network."""
    without: tuple[Literal["units", "loads"], ...] = ()
    """Parts of the case to leave out."""
    buses: tuple[dict[str, Any], ...] = ()
    """With a case, an entry whose `id` exists changes only the keys that it gives; any other is added."""
    units: tuple[dict[str, Any], ...] = ()
    """As for `buses`. Without an `id`, a unit is numbered by its position."""
    unit_table: str | None = None
    """A CSV or `.xlsx` file with a row for each unit. It is laid over the case, and `units` over both."""
    lines: tuple[dict[str, Any], ...] = ()
    """As for `buses`."""
    base_mva: Positive | None = None
    """100, or the case's."""
    losses: Losses | None = None
    """"ac", "none", "b-matrix" or a constant in MW. By default "ac" if any line has resistance, else "none"."""
    b_matrix: BMatrix | None = None
    reactive: bool = False
    """Dispatch reactive power too."""
    load_scale: NonNegative = 1.0
    """Multiplies every active and reactive load."""

    def read_grid(self, folder: Path) -> Grid:
        if self.case is None and not self.buses:
            raise InputError("give a case, or [[buses]], [[lines]] and [[units]]")
        case = self._read_case(folder)
        buses, lines, units, base_mva = list[Bus](), list[Line](), list[Unit](), 100.0
        if case:
            buses = list(case.grid.with_load_scaled(0.0).buses if "loads" in self.without else case.grid.buses)
            units = [] if "units" in self.without else list(case.grid.units)
            lines, base_mva = list(case.grid.lines), case.grid.base_mva
        unpriced = case.unpriced if case and units else ()
        tabled = self._read_unit_table(folder)
        _overlay(Unit, units, tabled)
        listed = _entries("units", [{"id": len(units) + place, **unit} for place, unit in enumerate(self.units, 1)])
        _overlay(Unit, units, listed)
        _overlay(Bus, buses, _entries("buses", self.buses))
        _overlay(Line, lines, _entries("lines", self.lines))
        priced = {str(keys["id"]) for _, keys in (*tabled, *listed) if keys.keys() & _COST_KEYS}
        needed = {unit.id for unit in units if unit.range_mw and unit.in_service} - priced
        if case and (missing := tuple(unit for unit in unpriced if unit in needed)):
            raise InputError(f"case: {case.source}: {no_costs(missing)}")
        grid = Grid(
            buses=tuple(buses),
            units=tuple(units),
            lines=tuple(lines),
            base_mva=self.base_mva or base_mva,
            losses=self._default_losses(lines) if self.losses is None else self.losses,
            b_matrix=self.b_matrix,
            reactive=self.reactive or None,
        )
        return grid.with_load_scaled(self.load_scale)

    def _read_case(self, folder: Path) -> Case | None:
        if self.case is None:
            return None
        try:
            if not isinstance(self.case, str | dict):
                raise InputError(f"give a name or a path, not {repr(self.case)[:40]}")
            return load_case(folder / self.case if isinstance(self.case, str) and Path(self.case).suffix else self.case)
        except InputError as error:
            raise InputError(f"case: {error}") from None

    def _read_unit_table(self, folder: Path) -> list[Entry]:
        if self.unit_table is None:
            return []
        path = folder / self.unit_table
        return [(f"{path}, line {line}: unit {keys['id'][:40]}", keys) for line, keys in read_unit_table(path)]

    def _default_losses(self, lines: list[Line]) -> Losses:
        is_resistive = self.case is not None or self.reactive or any(line.r_pu or line.r_ohm for line in lines)
        return "b-matrix" if self.b_matrix else "ac" if is_resistive else "none"


def _entries(table: str, entries: Sequence[dict[str, Any]]) -> list[Entry]:
    return [(f"{table}[{number}]", keys) for number, keys in enumerate(entries, 1)]


def _overlay(model: type[Any], records: list[Any], entries: Sequence[Entry]) -> None:
    """An entry changes the record that has its id, or else is added."""
    positions = {record.id: position for position, record in enumerate(records)}
    for place, keys in entries:
        try:
            position = positions.get(checked_id(keys["id"])) if keys.get("id") is not None else None
        except ValueError as error:
            raise InputError(f"{place}.id: {error}") from None
        try:
            if position is None:
                records.append(model.model_validate(keys))
            else:
                replaced = {"r_pu", "x_pu"} if keys.keys() & {"r_ohm", "x_ohm"} else set()
                records[position] = model.model_validate(
                    records[position].model_dump(exclude=replaced) | in_base_units(keys)
                )
        except ValidationError as error:
            raise InputError(explain(error, (place,))) from None
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
