"""Troubles that last. Each opens and closes at any moment, whether or not a phase is open."""

import math
from collections.abc import Mapping

from gridconsensus.protocol.guards import log
from gridconsensus.protocol.plant_messages import Alarm

_MOST_OPEN = 100


class Alarms:
    def __init__(self, patience_s: float) -> None:
        """A trouble must last for `patience_s` to open an alarm, and be gone for as long to close it."""
        self.open: dict[str, Alarm] = {}
        """By key. It is replaced, never changed in place."""
        self._patience_s = patience_s
        self._changed_s: dict[str, float] = {}
        """Since when each trouble has been there without an alarm, or gone with one."""

    @property
    def due_s(self) -> float:
        return min(self._changed_s.values(), default=math.inf) + self._patience_s

    @property
    def spans(self) -> dict[str, float | None]:
        """Changes when an alarm opens or closes, or its trouble goes or comes back, but not with its text."""
        return {key: alarm.until_s for key, alarm in self.open.items()}

    def review(self, time_s: float, troubles: Mapping[str, str]) -> list[Alarm]:
        """Take all that is wrong now, in words, by keys that stay the same. Return the alarms that have closed."""
        if not (troubles or self.open or self._changed_s):
            return []
        self._changed_s = {
            key: self._changed_s.get(key, time_s)
            for key in [*troubles, *self.open]
            if (key in troubles) != (key in self.open)
        }
        found = {
            key: alarm.model_copy(update={"text": troubles.get(key, alarm.text), "until_s": self._changed_s.get(key)})
            for key, alarm in self.open.items()
        }
        closed = []
        for key, changed_s in list(self._changed_s.items()):
            if time_s + 1e-9 < changed_s + self._patience_s:
                continue
            del self._changed_s[key]
            if key in found:
                closed.append(found.pop(key))
            elif len(found) < _MOST_OPEN:
                found[key] = Alarm(key=key, text=troubles[key], since_s=changed_s)
        if found != self.open:
            self.open = found
        return closed


def log_changes(before: Mapping[str, Alarm], after: Mapping[str, Alarm]) -> None:
    for key in after.keys() - before.keys():
        log.warning("alarm: %s", after[key].text)
    for key in before.keys() - after.keys():
        log.warning("alarm over: %s", before[key].text)
