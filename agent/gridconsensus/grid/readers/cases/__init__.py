"""Read MATPOWER and PYPOWER cases. No code from a case file is ever executed."""

from pathlib import Path

from gridconsensus.errors import InputError
from gridconsensus.grid.model import Grid
from gridconsensus.grid.readers.cases.bundled import pypower_case_names, read_bundled
from gridconsensus.grid.readers.cases.convert import UNLIMITED_MW, to_grid
from gridconsensus.grid.readers.cases.m_file import read_m_file

__all__ = ["UNLIMITED_MW", "pypower_case_names", "read_case"]


def read_case(source: str | Path) -> Grid:
    """Read a PYPOWER case by its name, or a MATPOWER `.m` or `.mat` file by its path."""
    path = Path(source)
    if path.suffix.lower() == ".m":
        return to_grid(read_m_file(path))
    if path.suffix.lower() == ".mat":
        # SciPy is slow to import, and only this format needs it.
        from gridconsensus.grid.readers.cases.mat_file import read_mat_file

        return to_grid(read_mat_file(path))
    names = pypower_case_names()
    if str(source) not in names:
        raise InputError(f"{source}: a case is a .m or .mat file, or one of {', '.join(names)}")
    return to_grid(read_bundled(str(source)))
