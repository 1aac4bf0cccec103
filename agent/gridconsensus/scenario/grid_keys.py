"""The keys of a scenario file that describe its grid."""

from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.grid.fields import NonNegative, Positive, Record, checked_id
from gridconsensus.grid.model import BMatrix, Bus, Grid, Line, Losses
from gridconsensus.grid.readers.cases import read_case
from gridconsensus.grid.units import Unit


class GridKeys(Record):
    case: str | None = None
    """A PYPOWER case name, or the path of a MATPOWER file, relative to this one."""
    without: tuple[Literal["units", "loads"], ...] = ()
    """Parts of the case to leave out."""
    buses: tuple[dict[str, Any], ...] = ()
    """With a case, an entry whose `id` exists changes only the keys that it gives; any other is added."""
    units: tuple[dict[str, Any], ...] = ()
    """As for `buses`. Without an `id`, a unit is numbered by its position."""
    lines: tuple[Line, ...] = ()
    base_mva: Positive | None = None
    """100, or the case's."""
    losses: Losses | None = None
    """"ac", "none", "b-matrix" or a constant in MW. By default "ac" if any line has resistance, else "none"."""
    b_matrix: BMatrix | None = None
    load_scale: NonNegative = 1.0
    """Multiplies every active and reactive load."""

    def read_grid(self, folder: Path) -> Grid:
        if self.case is None and not self.buses:
            raise InputError("give a case, or [[buses]], [[lines]] and [[units]]")
        buses: list[Bus] = []
        lines, units, base_mva = self.lines, list[Unit](), 100.0
        if self.case is not None:
            try:
                case = read_case(folder / self.case if Path(self.case).suffix else self.case)
            except InputError as error:
                raise InputError(f"case: {error}") from None
            buses = list(case.with_load_scaled(float("loads" not in self.without)).buses)
            units = [] if "units" in self.without else list(case.units)
            lines, base_mva = case.lines + lines, case.base_mva
        numbered = [{"id": len(units) + position, **unit} for position, unit in enumerate(self.units, 1)]
        return Grid(
            buses=_overlaid(Bus, "buses", buses, self.buses),
            units=_overlaid(Unit, "units", units, tuple(numbered)),
            lines=lines,
            base_mva=self.base_mva or base_mva,
            losses=self._default_losses(lines) if self.losses is None else self.losses,
            b_matrix=self.b_matrix,
        ).with_load_scaled(self.load_scale)

    def _default_losses(self, lines: tuple[Line, ...]) -> Losses:
        return "b-matrix" if self.b_matrix else "ac" if self.case or any(line.r_pu for line in lines) else "none"


def _overlaid(
    model: type[Any], table: str, existing: list[Any], entries: tuple[dict[str, Any], ...]
) -> tuple[Any, ...]:
    """The case's records with the file's entries laid over them."""
    positions = {record.id: position for position, record in enumerate(existing)}
    for number, entry in enumerate(entries, 1):
        try:
            position = positions.get(checked_id(entry["id"])) if "id" in entry else None
            if position is None:
                existing.append(model.model_validate(entry))
            else:
                existing[position] = model.model_validate({**existing[position].model_dump(), **entry})
        except ValidationError as error:
            raise InputError(explain(error, (table, number - 1))) from None
        except ValueError as error:
            raise InputError(f"{table}[{number}].id: {error}") from None
    return tuple(existing)
