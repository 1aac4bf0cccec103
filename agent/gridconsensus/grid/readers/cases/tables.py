"""A case as MATPOWER's tables, checked for shape, whichever kind of file they came from."""

import logging
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gridconsensus.errors import InputError
from gridconsensus.grid.readers.cases import limits

Table = NDArray[np.float64]
LineFinder = Callable[[str, int], int | None]
"""Given a table and a row index, the line of the file that holds the row."""

# Without these parts the rest would be a different grid.
_UNSUPPORTED_PARTS = {
    "bus3p": "a three-phase network",
    "busdc": "a DC grid",
    "dcbus": "a DC grid",
    "switch": "switches",
}
USED_FIELDS = ("version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "bus_name", *_UNSUPPORTED_PARTS)
OPF_EXTENSIONS = ("A", "N", "dclinecost", "if", "reserves", "softlims", "storage", "userfcn")

_LEAST_COLUMNS = {"bus": 9, "gen": 10, "branch": 11, "gencost": 4, "dcline": 17}
_MOST_EXAMPLES = 5


class Tables:
    """The fields of a case, and the means to tell the user about a row of them."""

    def __init__(self, source: str, fields: Mapping[str, object], line_of: LineFinder | None = None) -> None:
        self.source = source
        self._fields = fields
        self._line_of = line_of
        for name in ("bus", "gen", "branch", "baseMVA"):
            if name not in fields:
                raise InputError(f"{source}: this is not a MATPOWER case: it does not define {name}")
        self._check_version()
        for name, part in _UNSUPPORTED_PARTS.items():
            if self._numbers(name).size:
                raise InputError(f"{source}: the table {name} describes {part}, which the grid model cannot hold")
        self.base_mva = self._base_mva()
        self.bus = self._table("bus")
        self.gen = self._table("gen")
        self.branch = self._table("branch")
        self.gencost = self._table("gencost")
        self.dcline = self._table("dcline")
        self._check_costs_match_units()
        self.bus_names = self._bus_names()
        self.warn("left out extensions of the OPF", [name for name in OPF_EXTENSIONS if name in fields])

    def refusal(self, table: str, row: int, cause: str) -> InputError:
        line = self._line_of(table, row) if self._line_of else None
        place = f"{self.source}, line {line}" if line else self.source
        return InputError(f"{place}: {table} row {row + 1}: {cause}")

    def warn(self, what: str, items: Sequence[object]) -> None:
        """Log one line about all of these items, if there are any."""
        if items:
            examples = ", ".join(map(str, items[:_MOST_EXAMPLES]))
            more = f" and {len(items) - _MOST_EXAMPLES:,} more" if len(items) > _MOST_EXAMPLES else ""
            logging.getLogger("gridconsensus").warning("%s: %s: %s%s", self.source, what, examples, more)

    def _check_version(self) -> None:
        version = self._fields.get("version", "2")
        if isinstance(version, np.ndarray) and version.size == 1:
            version = version.item()
        if isinstance(version, np.ndarray) or version not in ("1", "2", 1, 2):
            raise InputError(f"{self.source}: case format version {version!r:.20} is not known; 1 and 2 are")

    def _base_mva(self) -> float:
        value = self._numbers("baseMVA")
        if value.size != 1 or not 0 < value.item() < np.inf:
            raise InputError(f"{self.source}: baseMVA must be one positive number")
        return float(value.item())

    def _numbers(self, name: str) -> Table:
        value = self._fields.get(name, np.empty((0, 0)))
        if not isinstance(value, np.ndarray | int | float) or np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"{self.source}: {name} must hold real numbers")
        if np.size(value) > limits.MATRIX_VALUES:
            raise InputError(f"{self.source}: {name} is over the limit of {limits.MATRIX_VALUES:,} values")
        return np.atleast_2d(np.asarray(value, dtype=np.float64))

    def _table(self, name: str) -> Table:
        table, least, most = self._numbers(name), _LEAST_COLUMNS[name], limits.TABLE_ROWS[name]
        if table.size == 0:
            return np.empty((0, least))
        if table.ndim != 2:
            raise InputError(f"{self.source}: {name} has {table.ndim} dimensions; a table has two")
        if table.shape[1] < least:
            raise self.refusal(name, 0, f"it has {table.shape[1]} columns and needs at least {least}")
        if len(table) > most:
            raise InputError(f"{self.source}: {name} has {len(table):,} rows; the limit is {most:,}")
        return table

    def _check_costs_match_units(self) -> None:
        units, costs = len(self.gen), len(self.gencost)
        if not costs:
            raise InputError(f"{self.source}: the case has no costs (no gencost table), so it cannot be dispatched")
        if costs not in (units, 2 * units):
            raise InputError(
                f"{self.source}: gencost has {costs} rows for {units} rows of gen; "
                "it needs as many, or twice as many with reactive costs"
            )
        if costs > units:
            self.warn("left out the costs of reactive power", [f"gencost rows {units + 1} to {costs}"])

    def _bus_names(self) -> list[str]:
        names = self._fields.get("bus_name")
        if isinstance(names, list) and len(names) == len(self.bus):
            return [str(name).strip() for name in names]
        if names is not None:
            self.warn("left out a list that does not hold one text for each bus", ["bus_name"])
        return [""] * len(self.bus)
