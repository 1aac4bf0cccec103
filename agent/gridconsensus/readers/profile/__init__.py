"""Profiles as they are published: time against the load, and against the settings of units.

A file passes through `layout` (its header), `time_columns`, `shapes` (long form), `choice` (what each column sets),
`times`, `rows` (order, range and gaps) and `values`; `reader` leads it through.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from gridconsensus.grid.model import Grid
from gridconsensus.readers.profile.options import ProfileKeys
from gridconsensus.readers.profile.quantities import FACTOR, TOTAL, Known
from gridconsensus.readers.profile.reader import Profile, read_series
from gridconsensus.readers.table import LIMIT_CELLS, LIMIT_LINES

__all__ = ["LIMIT_CELLS", "LIMIT_LINES", "ProfileKeys", "ProfileRow", "read_profile", "read_profile_for"]


@dataclass(frozen=True)
class ProfileRow:
    """What holds from one time on. The load is a factor of the base load, MW at some buses, or a total."""

    at_s: float
    factor: float | None
    load_mw: dict[str, float]
    total_mw: float | None = None
    units: dict[str, dict[str, float]] = field(default_factory=dict)
    """By unit, keys of the event `set-unit`."""
    unix_s: float | None = None
    """If the file has dates."""
    ahead_s: float = 0.0
    """Of UTC, the file's clock at its first row."""


def read_profile(path: Path, buses: Collection[str]) -> list[ProfileRow]:
    """Read a profile for a grid with these bus ids. Its rows come in rising order of time."""
    return _rows(read_series(path, ProfileKeys(file=str(path)), Known(set(buses))))


def read_profile_for(grid: Grid, keys: ProfileKeys, folder: Path) -> list[ProfileRow]:
    """As `read_profile`, but as a scenario's keys say, and with a total turned into a factor."""
    return _rows(read_series(folder / keys.file, keys, Known.of(grid), grid))


def _rows(profile: Profile) -> list[ProfileRow]:
    series = {target: values.tolist() for target, values in profile.series.items()}
    factors, totals = (series.get(target, [None] * len(profile.starts_s)) for target in (FACTOR, TOTAL))
    buses = {target.id: values for target, values in series.items() if target.kind == "bus"}
    units: dict[str, dict[str, list[float]]] = {}
    for target, values in series.items():
        if target.kind == "unit":
            units.setdefault(target.id, {})[target.key] = values
    return [
        ProfileRow(
            at_s,
            factors[row],
            {bus: values[row] for bus, values in buses.items()},
            totals[row],
            {unit: {key: values[row] for key, values in keys.items()} for unit, keys in units.items()},
            None if profile.dated_s is None else profile.dated_s + at_s,
            profile.ahead_s,
        )
        for row, at_s in enumerate(profile.starts_s.tolist())
    ]
