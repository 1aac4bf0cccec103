"""The sheets of an Excel workbook, as the text that a CSV file would hold."""

import io
import warnings
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from gridconsensus.errors import InputError
from gridconsensus.readers.extras import optional_module
from gridconsensus.readers.notices import some_of
from gridconsensus.readers.text import read_bytes

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_UNPACKED_BYTES = 256_000_000


def read_sheets(
    path: Path, sheet: str | None, most_bytes: int, most_lines: int, most_cells: int
) -> dict[str, list[Row]]:
    """The rows that are not empty, of this sheet or of all. A formula gives the value that was saved with it."""
    data = io.BytesIO(read_bytes(path, most_bytes))
    openpyxl = optional_module("openpyxl", "excel", f"{path}: a workbook")
    try:
        if sum(part.file_size for part in zipfile.ZipFile(data).infolist()) > _UNPACKED_BYTES:
            raise InputError(f"{path}: it unpacks to more than the limit of {_UNPACKED_BYTES:,} bytes")
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            book = openpyxl.load_workbook(data, read_only=True, data_only=True)
            pages = [page for page in book.worksheets if sheet in (None, page.title)]
            if not pages:
                raise InputError(f"{path}: there is no sheet {sheet!r}; there are {some_of(book.sheetnames, 12)}")
            return _read(pages, path, most_lines, most_cells)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one class for a bad file.
        raise InputError(f"{path}: this is not an .xlsx workbook, or it is damaged: {str(error)[:200]!r}") from None


def _read(pages: list[Any], path: Path, most_lines: int, most_cells: int) -> dict[str, list[Row]]:
    sheets: dict[str, list[Row]] = {}
    cell_count = 0
    for page in pages:
        page.reset_dimensions()  # some programs state a wrong size, which would cut rows off
        rows = sheets[page.title] = []
        for line, cells in enumerate(page.iter_rows(), 1):
            cell_count += len(cells)
            if any(texts := [_text(cell) for cell in cells]):
                rows.append((line, texts))
            if cell_count > most_cells or len(rows) > most_lines or line > 10 * most_lines:
                hint = "; name one sheet with the key sheet" if len(pages) > 1 else ""
                raise InputError(f"{path}: it is over the limit of {most_lines:,} lines or {most_cells:,} cells{hint}")
    return sheets


def _text(cell: Any) -> str:
    """Times are stored as fractions of a day, so they are rounded to the second."""
    match cell.value:
        case None:
            return ""
        case datetime() as moment:
            return (moment + timedelta(milliseconds=500)).isoformat(" ", "seconds")
        case time() | timedelta() as clock:
            span = clock if isinstance(clock, timedelta) else datetime.combine(datetime.min, clock) - datetime.min
            minutes, seconds = divmod(round(span.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        case bool():
            return str(cell.value).lower()
        case int() | float() as number:
            # With a fourth decimal, the point cannot be taken for a thousands separator.
            is_percentage = "%" in (cell.number_format or "")
            text = f"{number * 100:.15g}" if is_percentage else f"{number:.17g}" if number % 1 == 0 else repr(number)
            return text + "0" * (text[-4:-3] == "." and "e" not in text) + "%" * is_percentage
    return str(cell.value).strip()
