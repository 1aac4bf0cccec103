"""Which rows of a profile are kept, in what order, and what becomes of those that are missing."""

from datetime import date, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridconsensus.errors import InputError
from gridconsensus.readers.profile.clock_changes import Mask, evened_s
from gridconsensus.readers.profile.options import ProfileKeys
from gridconsensus.readers.profile.stamps import DAY_S, EPOCH, moment_text
from gridconsensus.readers.profile.times import Floats, Times, usual_step_s
from gridconsensus.readers.table import LIMIT_LINES, Column, words

GAPS_HINT = 'set gaps = "hold" or "interpolate" in [profile], or keep other rows with start and end'

_LEAST_GAP = 1.75
"""In usual steps. Meters that stamp their own readings are never quite even."""


class Schedule(NamedTuple):
    rows: NDArray[np.intp]
    """Those of the file that are kept, in order of time."""
    given_s: Floats
    """When each of them starts, from the start of the run."""
    lengths_s: Floats
    """The interval that each of them stands for, without any gap after it."""
    starts_s: Floats
    """As `given_s`, with the rows that are to fill gaps."""
    dated_s: float | None
    """The Unix time of the start, if the file has dates. Times with no zone are taken for UTC."""
    ahead_s: float
    """Of UTC, the file's clock at the start."""

    def row_at(self, place: int) -> int:
        """The file's row that holds at one of `starts_s`."""
        return int(self.rows[np.searchsorted(self.given_s, self.starts_s[place], side="right") - 1])


def schedule(times: Times, is_dated: bool, is_blank: Mask, column: Column, keys: ProfileKeys) -> Schedule:
    """`column` is the one to name in a message about time."""
    rows = np.arange(len(times.wall_s))
    seconds = times.wall_s
    if is_dated:
        rows = rows[::-1] if seconds[0] > seconds[-1] else rows  # the hour that comes twice is told by its order
        zone = keys.time_zone or ("UTC" if {"utc", "gmt"} & set(words(column.heading).split()) else None)
        ordered = Times(*(None if part is None else part[rows] for part in times))  # type: ignore[arg-type]
        seconds = np.empty(len(rows))
        seconds[rows] = evened_s(ordered, is_blank[rows], zone, column.path)
        rows = rows[~np.isnan(seconds[rows])]
        rows = rows[np.argsort(seconds[rows], kind="stable")]
    rows = rows[_is_wanted(times.wall_s[rows], seconds[rows], is_dated, column, keys)]
    steps_s = np.diff(seconds[rows])
    for place in np.flatnonzero(steps_s <= 0)[:1]:
        earlier, later = rows[place : place + 2]
        if not is_dated:
            raise column.error(later, f"times must rise, but {seconds[later]:g} s follows {seconds[earlier]:g} s")
        cause = f"{moment_text(times.wall_s[later])} is on line {column.lines[earlier]} too; in [profile], give "
        raise column.error(
            later, cause + "time_zone if the clocks went back, or names or where if it holds several series"
        )
    start_s = seconds[rows[0]] if is_dated else _seconds_of(keys.start or 0.0, False)
    given_s, usual_s = seconds[rows] - start_s, usual_step_s(seconds[rows])
    gaps = _gaps(steps_s, usual_s) if is_dated else np.empty(0, dtype=np.intp)
    if len(gaps) and keys.gaps == "refuse":
        before, after = (moment_text(times.wall_s[row]) for row in rows[gaps[0] : gaps[0] + 2])
        more = f", and {len(gaps) - 1:,} more further on" if len(gaps) > 1 else ""
        raise column.error(rows[gaps[0] + 1], f"there is a gap between {before} and {after}{more}; {GAPS_HINT}")
    counts = np.round(steps_s[gaps] / usual_s).astype(int) if len(gaps) else gaps
    if len(rows) + counts.sum() - len(gaps) > LIMIT_LINES:
        raise InputError(
            f"{column.path}: with its gaps filled it is over the limit of {LIMIT_LINES:,} lines; give start and end"
        )
    filling = [given_s[gap] + usual_s * np.arange(1, count) for gap, count in zip(gaps, counts, strict=True)]
    steps_s[gaps] = usual_s
    lengths_s = np.append(steps_s, steps_s[-1] if len(steps_s) else keys.step_s or usual_step_s(times.wall_s))
    starts_s, ahead_s = np.sort(np.concatenate([given_s, *filling])), float((times.wall_s - seconds)[rows[0]])
    return Schedule(rows, given_s, lengths_s, starts_s, float(start_s) if is_dated else None, ahead_s)


def _gaps(steps_s: Floats, usual_s: float) -> NDArray[np.intp]:
    """A file without a usual step has no gaps, and three long steps alike in a row are a change of resolution."""
    if not len(steps_s) or np.mean(np.abs(steps_s - usual_s) <= usual_s / 4) < 0.5:
        return np.empty(0, dtype=np.intp)
    run_of_step = np.cumsum(np.append(0, np.diff(steps_s) != 0))
    return np.flatnonzero((steps_s >= _LEAST_GAP * usual_s) & (np.bincount(run_of_step)[run_of_step] < 3))


def _is_wanted(wall_s: Floats, even_s: Floats, is_dated: bool, column: Column, keys: ProfileKeys) -> Mask:
    is_wanted = np.ones(len(wall_s), dtype=bool)
    for key, moment in (("start", keys.start), ("end", keys.end)):
        if moment is None:
            continue
        if isinstance(moment, date) != is_dated:
            kind = "has dates, so give a date" if is_dated else "has no dates, so give a number of seconds"
            raise InputError(f"{column.path}: {key}: the file {kind}")
        seconds = even_s if isinstance(moment, datetime) and moment.tzinfo else wall_s
        bound_s = _seconds_of(moment, is_end=key == "end")
        is_wanted &= seconds >= bound_s if key == "start" else seconds < bound_s
    if not is_wanted.any():
        span = (moment_text(s) if is_dated else f"{s:g} s" for s in (wall_s.min(initial=np.inf), wall_s.max(initial=0)))
        raise InputError(f"{column.path}: start and end leave no rows; it runs from {' to '.join(span)}")
    return is_wanted


def _seconds_of(moment: float | date, is_end: bool) -> float:
    if isinstance(moment, datetime):
        return moment.timestamp() if moment.tzinfo else (moment - EPOCH).total_seconds()
    return DAY_S * ((moment - EPOCH.date()).days + is_end) if isinstance(moment, date) else moment
