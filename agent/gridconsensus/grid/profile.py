"""The public names for reading profiles."""

from gridconsensus.grid.readers.profile import ProfileRow, read_profile

__all__ = ["ProfileRow", "read_profile"]
