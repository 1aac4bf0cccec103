"""Where released programs import the reader of profiles from."""

from gridconsensus.readers.profile import ProfileRow, read_profile

__all__ = ["ProfileRow", "read_profile"]
