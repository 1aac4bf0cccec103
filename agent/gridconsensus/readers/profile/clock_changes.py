"""From local times, which skip an hour in spring and repeat one in autumn, to times that run evenly."""

from datetime import timedelta
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from gridconsensus.errors import InputError
from gridconsensus.readers.notices import warn
from gridconsensus.readers.profile.stamps import DAY_S, EPOCH
from gridconsensus.readers.profile.times import Floats, Times, usual_step_s

Mask = NDArray[np.bool_]

_USUAL_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
"""One for each widespread rule of when the clocks change."""


def evened_s(times: Times, is_blank: Mask, zone: str | None, path: Path) -> Floats:
    """NaN for a row without values in the hour that the clocks skip, which some publishers print all the same.

    With no zone given, one is taken only if its clock changes account for steps that are otherwise uneven.
    """
    if times.offset_s is not None:
        return times.wall_s - times.offset_s
    step_s = usual_step_s(times.wall_s)
    # Which moment decides a row's offset: its own, the start of an interval that it ends, or its day's midnight.
    anchors = [times.wall_s, times.wall_s - step_s, *([] if times.midnight_s is None else [times.midnight_s])]
    best, least, chosen = times.wall_s, np.inf if zone else _faults(times.wall_s, is_blank, step_s), None
    for name in [zone] if zone else _USUAL_ZONES:
        for anchor_s in anchors if least else ():
            offsets_s, is_skipped = _offsets_s(anchor_s, _zone(name, path), folds=anchor_s is not times.midnight_s)
            seconds = np.where(is_skipped & is_blank, np.nan, times.wall_s - offsets_s)
            if (faults := _faults(seconds, is_blank, step_s) + (is_skipped & ~is_blank).sum()) < least:
                best, least, chosen = seconds, faults, name
    if chosen and not zone:
        warn(path, f"took its times for local ones, whose clocks change as in {chosen}; the key time_zone says so")
    return best


def _zone(name: str, path: Path) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'{path}: time_zone: there is no zone {name[:40]!r}; give one like "Europe/Berlin"') from None


def _faults(seconds: Floats, is_blank: Mask, step_s: float) -> float:
    kept = ~np.isnan(seconds)
    return float((np.diff(np.sort(seconds[kept])) != step_s).sum() + is_blank[kept].sum())


def _offsets_s(wall_s: Floats, zone: ZoneInfo, folds: bool) -> tuple[Floats, Mask]:
    """Each time's offset from UTC, and whether the clocks skipped it. With `folds`, a repeat is the later one."""

    def offset_s(seconds: float, fold: int = 0) -> float:
        offset = zone.utcoffset((EPOCH + timedelta(seconds=seconds)).replace(fold=fold))
        return offset.total_seconds() if offset else 0.0

    days, day_of_row = np.unique(wall_s // DAY_S, return_inverse=True)
    before, after = (
        np.array([offset_s(DAY_S * day + shift_s) for day in days.tolist()]) for shift_s in (-1, DAY_S + 1)
    )
    offsets_s, is_skipped = before[day_of_row], np.zeros(len(wall_s), dtype=bool)
    seen = set()
    for row in np.flatnonzero((before != after)[day_of_row]):
        seconds = float(wall_s[row])
        offsets_s[row] = offset_s(seconds, fold=int(folds and seconds in seen))
        is_skipped[row] = offset_s(seconds, fold=1) > offset_s(seconds)
        seen.add(seconds)
    return offsets_s, is_skipped
