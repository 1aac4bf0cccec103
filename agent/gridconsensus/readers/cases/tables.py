"""A case as MATPOWER's tables, checked for shape, whichever kind of file they came from."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gridconsensus.errors import InputError
from gridconsensus.readers.cases import limits
from gridconsensus.readers.notices import warn_of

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
NEEDED_FIELDS = ("version", "baseMVA", "bus", "gen", "branch", "branch_g", "gencost", "dcline", *_UNSUPPORTED_PARTS)
"""A case is refused if it has one of these and its value cannot be found."""
VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_OPF_EXTENSIONS = ("A", "N", "dclinecost", "if", "reserves", "softlims", "storage", "userfcn")
# What a solver leaves behind, and labels.
_WITHOUT_EFFECT = re.compile(
    r"areas|internal|order|success|iterations|et|f|x|g|om|mu|var|lin|nle|nli|qdc|nlc|cost|raw|task"
    r"|.*(?:name|label|type|fuel|note|comment|description|coord|coordinate|geo|geodata|date|_id|_uid)s?",
    re.IGNORECASE,
)

_LEAST_COLUMNS = {"bus": 9, "gen": 10, "branch": 11, "gencost": 4, "dcline": 17}


class Tables:
    """The fields of a case, and the means to tell the user about a row of them. A field of unknown value is None."""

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
        self.branch_g = self._branch_g()
        self._warn_of_other_fields()

    def refusal(self, table: str, row: int, cause: str) -> InputError:
        line = self._line_of(table, row) if self._line_of else None
        place = f"{self.source}, line {line}" if line else self.source
        return InputError(f"{place}: {table} row {row + 1}: {cause}")

    def warn(self, what: str, items: Sequence[object]) -> None:
        warn_of(self.source, what, items)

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
            raise InputError(f"{self.source}: {name} must hold real numbers, in rows of equal length")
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
        if costs not in (0, units, 2 * units):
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
        if "bus_name" in self._fields:
            self.warn("left out a list that does not hold one text for each bus", ["bus_name"])
        return [""] * len(self.bus)

    def _branch_g(self) -> list[float]:
        """The shunt conductances that pandapower exports beside the branch table."""
        values = self._numbers("branch_g").ravel()
        if len(values) not in (0, len(self.branch)):
            raise InputError(f"{self.source}: branch_g has {len(values)} values for {len(self.branch)} rows of branch")
        return list(map(float, values)) or [0.0] * len(self.branch)

    def _warn_of_other_fields(self) -> None:
        others = [
            name
            for name, value in self._fields.items()
            if name not in NEEDED_FIELDS and not _WITHOUT_EFFECT.fullmatch(name) and not _says_nothing(value)
        ]
        self.warn("left out extensions of the OPF", [name for name in others if name in _OPF_EXTENSIONS])
        unknown = [name[:40] for name in others if name not in _OPF_EXTENSIONS]
        self.warn("left out unknown fields, which may describe part of the grid", unknown)


def _says_nothing(value: object) -> bool:
    """Text, or numbers that are all zero, leave the physics as it is."""
    if isinstance(value, np.ndarray | int | float):
        return np.size(value) == 0 or (np.asarray(value).dtype.kind in "biufc" and not np.any(value))
    return isinstance(value, str) or (isinstance(value, list) and all(isinstance(item, str) for item in value))


def plain_fields(case: Mapping[str, object]) -> dict[str, object]:
    """A PYPOWER case as programs hold it, with lists, DataFrames and NumPy's scalars, in the form of `Tables`."""
    return {str(name): _plain(value) for name, value in case.items()}


def _plain(value: object) -> object:
    if isinstance(value, str | Mapping) or value is None:
        return value
    try:
        array = np.asarray(value)
    except ValueError:  # rows of unequal length
        return value
    if array.dtype.kind in "UO" and all(isinstance(item, str) for item in array.flat) and array.size:
        return [str(item) for item in array.flat]
    # pandapower keeps real numbers in complex tables.
    return array.real if array.dtype.kind == "c" and not array.imag.any() else array
