"""The keys of a scenario file that say what happens, and when."""

from pathlib import Path

from gridconsensus.errors import InputError
from gridconsensus.grid.fields import Record
from gridconsensus.grid.readers.profile import read_profile
from gridconsensus.protocol.events import Event


class TimelineKeys(Record):
    events: tuple[Event, ...] = ()
    profile: str | None = None
    """A CSV file of loads against time, relative to this one. Each row becomes a timed event."""

    def read_events(self, folder: Path, buses: set[str]) -> tuple[Event, ...]:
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
        if self.profile is None:
            return self.events
        timed: list[Event] = []
        for event in self.events:
            timed.append(event.model_copy(update={"at": timed[-1].at}) if event.at == "same" else event)
        for row in read_profile(folder / self.profile, buses):
            if row.factor is not None:
                timed.append(Event(at=row.at_s, do="scale-load", factor=row.factor, of="base"))
            timed += [Event(at=row.at_s, do="set-load", bus=bus, load_mw=mw) for bus, mw in row.load_mw.items()]
        return tuple(sorted(timed, key=lambda event: event.at))
