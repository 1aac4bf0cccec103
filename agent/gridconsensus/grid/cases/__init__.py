"""Read MATPOWER and PYPOWER cases. No code from a case file is ever executed."""

from pathlib import Path

from gridconsensus.errors import InputError
from gridconsensus.grid.cases.bundled import pypower_case_names, read_bundled
from gridconsensus.grid.cases.convert import UNLIMITED_MW, to_grid
from gridconsensus.grid.model import Grid

__all__ = ["UNLIMITED_MW", "pypower_case_names", "read_case"]


def read_case(source: str | Path) -> Grid:
    """Read a PYPOWER case by its name."""
    names = pypower_case_names()
    if str(source) in names:
        return to_grid(read_bundled(str(source)))
    raise InputError(f"{source}: a case is one of {', '.join(names)}")
