"""The keys of a scenario file that say what happens, and when."""

import math
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator

from gridconsensus.errors import InputError
from gridconsensus.grid.calendar import DAY_S, PLAIN, Calendar
from gridconsensus.grid.fields import Record
from gridconsensus.grid.model import Grid
from gridconsensus.plant.config import Series
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.wall_clock import TimeZone
from gridconsensus.readers.profile import ProfileKeys, ProfileRow, read_profile_for

ProfileSource = Annotated[
    ProfileKeys | None,
    BeforeValidator(
        lambda keys: {"file": keys} if isinstance(keys, str) else keys, json_schema_input_type=str | ProfileKeys | None
    ),
]


class Timeline(NamedTuple):
    events: tuple[Event, ...] = ()
    starts_s: tuple[float, ...] = ()
    """Of the profile's rows; empty without one."""
    end_s: float | None = None
    """Of its last row, which lasts as long as the one before it. None with fewer than two rows."""
    dated_s: float | None = None
    """The Unix time of its first row, if it has dates."""
    calendar: Calendar = PLAIN


class TimelineKeys(Record):
    events: tuple[Event, ...] = ()
    profile: ProfileSource = None
    """A CSV or `.xlsx` file, or a table of keys that say how to read one. Each row becomes timed events."""
    forecast: ProfileSource = None
    """A second profile, on which storage plans; by default `profile` itself."""
    time_zone: TimeZone | None = None
    """Such as "Europe/Berlin": the zone of a site, and of any profile that names none."""

    def read_forecast(self, folder: Path, grid: Grid) -> Series | None:
        if self.forecast is None:
            return None
        if self.profile is None:
            raise InputError("forecast: it needs a profile, which says what really happens")
        expected = timeline_of(self.forecast, folder, grid, self.time_zone)
        return Series(starts_s=expected.starts_s, events=expected.events)

    def read_timeline(self, folder: Path, grid: Grid) -> Timeline:
        """The events, merged with those of the profile."""
        self._check_order()
        if self.profile is None:
            return Timeline(self.events, calendar=Calendar(time_zone=self.time_zone))
        timed: list[Event] = []
        for event in self.events:
            timed.append(event.model_copy(update={"at": timed[-1].at}) if event.at == "same" else event)
        of_profile = timeline_of(self.profile, folder, grid, self.time_zone)
        return of_profile._replace(events=tuple(sorted([*timed, *of_profile.events], key=lambda event: event.at)))

    def _check_order(self) -> None:
        last_s = 0.0
        for number, event in enumerate(self.events, 1):
            if event.at == "same" and number == 1:
                raise InputError('events[1].at: "same" needs an event before it')
            if event.at == "settled" and self.profile:
                raise InputError(f"events[{number}].at: beside a profile, give a time in seconds")
            if not isinstance(event.at, str):
                if event.at < last_s:
                    raise InputError(f"events[{number}].at: {event.at:g} s is before the event above it")
                last_s = event.at


def timeline_of(keys: ProfileKeys, folder: Path, grid: Grid, time_zone: str | None = None) -> Timeline:
    """Of one profile alone, such as a forecast."""
    rows = read_profile_for(grid, keys.model_copy(update={"time_zone": keys.time_zone or time_zone}), folder)
    starts_s = tuple(row.at_s for row in rows)
    end_s = 2 * starts_s[-1] - starts_s[-2] if len(rows) > 1 else None
    dated_s, ahead_s = rows[0].unix_s, math.fmod(rows[0].ahead_s, DAY_S)
    start_s = dated_s or (keys.start if isinstance(keys.start, int | float) else 0.0)
    calendar = Calendar(start_s=start_s, time_zone=time_zone or keys.time_zone, ahead_s=ahead_s)
    return Timeline(tuple(event for row in rows for event in _events_of(row)), starts_s, end_s, dated_s, calendar)


def _events_of(row: ProfileRow) -> list[Event]:
    events = [] if row.factor is None else [Event(at=row.at_s, do="scale-load", factor=row.factor, of="base")]
    events += [Event(at=row.at_s, do="set-load", bus=bus, load_mw=mw) for bus, mw in row.load_mw.items()]
    for unit, settings in row.units.items():
        events.append(Event.model_validate({"at": row.at_s, "do": "set-unit", "unit": unit, **settings}))
    return events
