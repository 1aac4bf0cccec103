"""Reads one CSV file of a recording, as it was written or as a spreadsheet has saved it again."""

import csv
import io
import math
import re
from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from gridconsensus.errors import InputError
from gridconsensus.grid.fields import ID_PATTERN
from gridconsensus.grid.physics.matrices import Floats
from gridconsensus.observe.recording.format import from_cell
from gridconsensus.readers.numbers import number_readings
from gridconsensus.readers.text import read_text

_LIMIT_BYTES = 500_000_000
_SEPARATORS = ",;\t|"
_HEADER_SEARCH_ROWS = 20
_LARGEST_VALUE = 1e100


class Sheet:
    """Columns are found by name, so their order does not matter and others may be added."""

    def __init__(
        self, path: Path, numbers: Sequence[str], words: Sequence[str], cut_short: bool, optional: Sequence[str] = ()
    ) -> None:
        """`optional` are columns of numbers that older recordings lack."""
        self.path = path
        text = read_text(path, _LIMIT_BYTES)
        if cut_short:  # a full disk or a power cut can leave part of a row
            text = text[: text.rfind("\n") + 1]
        self._separator, header_line, headings = self._header(text, [*numbers, *words])
        self._number_columns = numbers = [*numbers, *(name for name in optional if name in headings)]
        self._index = {name: headings.index(name) for name in (*numbers, *words)}
        self._lines: list[int] = []
        self._cells: dict[str, list[str]] = {name: [] for name in self._index}
        self._read_rows(text, header_line, headings)

    def __len__(self) -> int:
        return len(self._lines)

    def words(self, column: str) -> list[str]:
        return list(map(from_cell, self._cells[column]))

    def ids(self, column: str, known: Collection[str]) -> list[str]:
        """A spreadsheet takes an id like 007 for a number, and saves it as 7 or 7.00."""
        cells = self._cells[column]
        found = {cell: cell for cell in set(cells) if cell in known}
        for cell in sorted(set(cells) - found.keys()):
            values = set(number_readings(cell).values())
            alike = [name for name in known if number_readings(name).get(".") in values and name not in found]
            if len(alike) > 1 or not (alike or re.fullmatch(ID_PATTERN, cell)):
                cause = f"it may be {' or '.join(alike)}" if alike else "it is not an id"
                raise self._error(cells.index(cell), column, f"cannot place {cell[:40]!r}: {cause}")
            found[cell] = alike[0] if alike else cell  # one that the scenario lacks was added while it ran
        return [found[cell] for cell in cells]

    def numbers(self, column: str, may_be_empty: bool = False) -> Floats:
        """An empty cell is NaN, as is all of an optional column that is not there."""
        cells = self._cells.get(column, [""] * len(self))
        values = {cell: self._number(cell, column) for cell in dict.fromkeys(cells) if cell}
        if not may_be_empty and "" in cells:
            raise self._error(cells.index(""), column, "the cell is empty")
        return np.array([values.get(cell, math.nan) for cell in cells])

    def _header(self, text: str, needed: list[str]) -> tuple[str, int, list[str]]:
        candidates = [
            (separator, number, [cell.strip().strip('"').lower() for cell in line.split(separator)])
            for number, line in enumerate(islice(io.StringIO(text), _HEADER_SEARCH_ROWS), 1)
            for separator in _SEPARATORS
        ]
        best = max(candidates, key=lambda found: len(set(needed) & set(found[2])), default=(",", 1, []))
        for name in needed:
            if (count := best[2].count(name)) != 1:
                raise InputError(f"{self.path}, line {best[1]}: the header needs one column named {name}, not {count}")
        return best

    def _read_rows(self, text: str, header_line: int, headings: list[str]) -> None:
        lines = islice(io.StringIO(text), header_line, None)
        reader = csv.reader(lines, delimiter=self._separator, skipinitialspace=True)
        width, line = max(index for index, heading in enumerate(headings) if heading) + 1, header_line
        too_long: list[int] = []  # a stray separator pushes an empty last cell out; one after every row is harmless
        try:
            for row in reader:
                line += 1
                if header_line + reader.line_num != line:  # no cell of a recording holds a line break
                    raise csv.Error("it runs on into the next line")
                if any(row[width:]):
                    raise InputError(f"{self.path}, line {line}: the row has more cells than the header")
                if "".join(row).strip():
                    self._lines.append(line)
                    too_long += [line] * (len(row) > len(headings))
                    for name, index in self._index.items():
                        self._cells[name].append(row[index].strip() if index < len(row) else "")
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {line}: a quote is not closed, or a cell is too long: {error}"
            ) from None
        if 0 < len(too_long) < len(self._lines):
            raise InputError(f"{self.path}, line {too_long[0]}: the row has more cells than the header")

    def _number(self, cell: str, column: str) -> float:
        try:
            value = float(cell) if self._decimal_mark == "." else self._reading(cell, column)
        except ValueError:
            value = self._reading(cell, column)
        if not abs(value) < _LARGEST_VALUE:
            raise self._error(self._cells[column].index(cell), column, f"{cell[:40]!r} is not a number in range")
        return value

    def _reading(self, cell: str, column: str) -> float:
        meanings = {} if cell.endswith("%") else number_readings(cell)
        if meanings and (len(set(meanings.values())) == 1 or "e" in cell.lower()):  # no thousands before an exponent
            return min(meanings.values(), key=abs)
        if meanings and self._decimal_mark:
            return meanings[self._decimal_mark]
        cause = f"may be {min(meanings.values()):g} or {max(meanings.values()):g}" if meanings else "is not a number"
        raise self._error(self._cells[column].index(cell), column, f"{cell[:40]!r} {cause}")

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the file's unambiguous numbers agree on, which settles the likes of 1,234."""
        cells = {cell for column in self._number_columns for cell in self._cells[column]}
        if self._separator == "," and not any("," in cell for cell in cells):
            return "."
        proofs: dict[str, tuple[int, str, str]] = {}
        for column in self._number_columns:
            for row, cell in enumerate(self._cells[column]):
                if len(meanings := number_readings(cell)) == 1:
                    proofs.setdefault(next(iter(meanings)), (row, column, cell))
        if len(proofs) > 1:  # a spreadsheet that expects commas turns 11.9634428 into 119.634.428, and leaves 0.5 alone
            (row, column, cell), (_, _, other) = proofs[","], proofs["."]
            cause = f"{cell!r} and {other!r} differ in their decimal mark; import the original with '.' as that mark"
            raise self._error(row, column, cause)
        return next(iter(proofs), None)

    def _error(self, row: int, column: str, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self._lines[row]}, column {column}: {cause}")
