"""Where released programs import the reader of case files from."""

from gridconsensus.readers.cases import UNLIMITED_MW, pypower_case_names, read_case

__all__ = ["UNLIMITED_MW", "pypower_case_names", "read_case"]
