"""Numbers as people write them, with either decimal mark and with thousands separators."""

import re
from collections.abc import Iterable

LONGEST_CELL = 80

_PLAIN_NUMBER = re.compile(r"-?\d{1,12}(?:[.,](?:\d{1,2}|\d{4,20}))?")  # three decimals may be thousands
_NUMBER_WITH_MARK = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}\s'’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN_SIGNS = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_WITHOUT_GROUPING = {mark: re.compile(rf"[{group}\s'’]") for mark, group in (".,", ",.")}


def number_readings(cell: str) -> dict[str, float]:
    """What a cell means with each decimal mark that it can be read with."""
    digits = cell.removesuffix("%").rstrip().translate(_PLAIN_SIGNS)
    return {
        mark: float(_WITHOUT_GROUPING[mark].sub("", digits).replace(mark, "."))
        for mark, pattern in _NUMBER_WITH_MARK.items()
        if len(digits) <= LONGEST_CELL and pattern.fullmatch(digits)
    }


class Numbers:
    """Reads the numbers of one file, whose other cells settle the likes of 1,234."""

    def __init__(self, cells: Iterable[str], separator: str, mark: str | None = None) -> None:
        """`cells` is read only if a number needs it."""
        self._cells: Iterable[str] | None = None if mark else cells
        self._separator, self._mark, self._is_told = separator, mark, mark is not None

    def read(self, cell: str, *, is_small: bool = False) -> float:
        """Raises ValueError with the cause. In a number known to be small, a lone mark is a decimal mark."""
        if _PLAIN_NUMBER.fullmatch(cell):
            return float(cell.replace(",", "."))
        readings = number_readings(cell)
        if not readings:
            raise ValueError(f"{cell[:40]!r} is not a number")
        small, large = min(readings.values(), key=abs), max(readings.values(), key=abs)
        if small == large or (is_small and not self._is_told):
            return small
        if mark := self._decimal_mark():
            return readings[mark]
        raise ValueError(
            f"{cell!r} may be {small:g} or {large:g}; drop the thousands separator or add a fourth decimal"
        )

    def _decimal_mark(self) -> str | None:
        """The mark that the file's unambiguous numbers agree on."""
        if self._cells is not None:
            cells, self._cells = {cell for cell in self._cells if "." in cell or "," in cell}, None
            if self._separator == "," and not any("," in cell for cell in cells):
                self._mark = "."
                return self._mark
            marks = {mark for readings in map(number_readings, cells) if len(readings) == 1 for mark in readings}
            self._mark = marks.pop() if len(marks) == 1 else None
        return self._mark
