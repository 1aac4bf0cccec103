"""The public names for reading case files."""

from gridconsensus.grid.readers.cases import UNLIMITED_MW, pypower_case_names, read_case

__all__ = ["UNLIMITED_MW", "pypower_case_names", "read_case"]
