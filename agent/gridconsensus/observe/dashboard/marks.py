"""The events that the charts mark: commands, the script's, and changes that nobody announced."""

from collections import deque
from typing import NamedTuple

from gridconsensus.grid.outcome import listed
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.plant_messages import Conditions, EventResult

_MOST_MARKS = 100
_UNDOES = {
    "start-agent": "stop-agent",
    "restore-unit": "trip-unit",
    "close-line": "open-line",
    "heal-link": "cut-link",
    "restore-meter": "freeze-meter",
    "stop-attack": "start-attack",
}


class Mark(NamedTuple):
    number: int
    at: float
    """On the watcher's clock."""
    time_s: float
    """On the scenario's, as in the result."""
    label: str


class Marks:
    def __init__(self) -> None:
        self.latest: deque[Mark] = deque(maxlen=_MOST_MARKS)
        self._lost: set[str] = set()
        self._commands: dict[int, Event] = {}
        """Those that are still in force, by the number of their mark."""

    def note_event(self, at: float, result: EventResult) -> None:
        if result.error or not (event := result.event):
            return
        is_command = event.id is not None
        number = None if result.of_profile else self._add(at, result.time_s, str(event))
        for earlier, command in list(self._commands.items()):
            if _overwrites(event, command):
                del self._commands[earlier]
                if not is_command:
                    author = "profile" if result.of_profile else "script"
                    self._add(at, result.time_s, f"the {author} overwrote event {earlier}, {command}")
        if number and is_command:
            self._commands[number] = event
            self._commands.pop(number - _MOST_MARKS, None)

    def note_conditions(self, at: float, before: Conditions, after: Conditions) -> None:
        """Changes that no event has announced. A new bus counts as offline until its first setpoint."""
        added = {bus.id for bus in after.grid.buses} - {bus.id for bus in before.grid.buses}
        lost = set(after.offline) - {*before.offline, *after.stopped, *added}
        back = self._lost - set(after.offline)
        self._lost = (self._lost | lost) - back
        for buses, label in ((added, "bus {} added"), (lost, "agent {} lost"), (back, "agent {} back")):
            if buses:
                self._add(at, after.time_s, label.format(listed(sorted(buses), 3)))

    def _add(self, at: float, time_s: float, label: str) -> int:
        self.latest.append(Mark(self.latest[-1].number + 1 if self.latest else 1, at, time_s, label))
        return self.latest[-1].number


def _overwrites(event: Event, earlier: Event) -> bool:
    """Whether it sets anything that the earlier one had set. Scaling the present load builds on it."""
    if event.do.endswith("-load") and earlier.do.endswith("-load"):
        is_absolute = event.do == "set-load" or event.of == "base"
        was_reset = earlier.of == "base" and earlier.factor == 1
        return is_absolute and not was_reset and (event.bus == earlier.bus or None in (event.bus, earlier.bus))
    targets = [(_UNDOES.get(e.do, e.do), e.bus, e.unit, set(e.between or ())) for e in (event, earlier)]
    return targets[0] == targets[1] and (not event.settings or bool(event.settings.keys() & earlier.settings))
