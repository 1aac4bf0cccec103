"""The events that wait their turn: the scenario's, and those that operators have sent."""

import math
from collections import deque
from collections.abc import Sequence

from gridconsensus.protocol.changes import groups_of
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.wire import PeerError

_MOST_COMMANDS = 1000


class Agenda:
    def __init__(self, scripted: Sequence[Event], lap_s: float | None = None) -> None:
        """With `lap_s`, the events are all timed, and come round again after that long."""
        self._scripted, self._lap_s = scripted, lap_s if scripted else None
        self.resume(0)
        self.commands: deque[Event] = deque(maxlen=_MOST_COMMANDS)
        self._command_ids: deque[str] = deque(maxlen=_MOST_COMMANDS)

    @property
    def is_finished(self) -> bool:
        return not self._script

    @property
    def waits_for_rest(self) -> bool:
        return bool(self._script) and isinstance(self._script[0][0].at, str)

    @property
    def due_s(self) -> float:
        """On the scenario's clock. An event that waits for the end of a phase has no time."""
        if self.commands:
            return -math.inf
        return math.inf if not self._script or isinstance(at := self._script[0][0].at, str) else at + self._shift_s

    @property
    def _shift_s(self) -> float:
        return self._laps * (self._lap_s or 0.0)

    def resume(self, played: int) -> None:
        self.played = played
        """How many of the scenario's events have been taken."""
        self._laps, done = divmod(played, len(self._scripted)) if self._lap_s else (0, played)
        self._script = deque(groups_of(self._scripted[done:]))

    def command(self, event: Event) -> None:
        if event.id is not None:
            if event.id in self._command_ids:
                raise PeerError("replayed", f"command {event.id}")
            self._command_ids.append(event.id)
        self.commands.append(event)

    def take_due(self, time_s: float, phase_ended: bool) -> list[Event]:
        events = list(self.commands)
        self.commands.clear()
        if not self._script:
            return events
        if phase_ended if isinstance(at := self._script[0][0].at, str) else time_s + 1e-9 >= at + self._shift_s:
            self.played += len(self._script[0])
            events = self._script.popleft() + events
            if self._lap_s and not self._script:
                self._laps, self._script = self._laps + 1, deque(groups_of(self._scripted))
        return events

    def abandon(self) -> None:
        self._script.clear()
