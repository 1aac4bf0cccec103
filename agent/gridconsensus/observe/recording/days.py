"""A site's recording: a folder for each local day, which a restarted recorder goes on with."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gridconsensus.observe.recording import format as files
from gridconsensus.observe.recording.folder import Folder
from gridconsensus.observe.recording.recorder import Recorder, new_manifest
from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Report
from gridconsensus.protocol.plant_messages import Conditions, PlantState, PlantStatus
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.watching import FOR_OBSERVERS

ROW_S = 10.0
"""Between two rows, unless an alarm opens or closes. Less shows more, and fills a disk sooner."""


class DayRecorder:
    """It keeps only the latest message on each topic, so its memory does not grow."""

    def __init__(self, root: Path, mode: files.Mode, name: str) -> None:
        self.subscriptions = FOR_OBSERVERS
        self.has_begun = False
        self._root, self._mode, self._name = root, mode, name
        self._latest: dict[str, Message] = {}
        self._unseen: set[str] = set()
        self._day = ExitStack()
        self._recorder: Recorder | None = None
        self._date, self._row_s, self._alarms = "", -math.inf, frozenset[str]()

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Conditions) and message.site and message.site.date != self._date:
            self.close()
            self._date = message.site.date
            self._latest.pop(topics.PLANT_STATE, None)  # of the day before
        if isinstance(message, Report | Conditions | PlantStatus | PlantState):
            self._latest[topic] = message
            self._unseen.add(topic)
        elif self._recorder:
            self._recorder.see(now, topic, message)
        status = self._latest.get(topics.PLANT_STATUS)
        if isinstance(message, PlantState) and self._date and isinstance(status, PlantStatus) and status.online:
            alarms = frozenset(alarm.key for alarm in message.alarms)
            if abs(message.time_s - self._row_s) >= ROW_S or alarms != self._alarms:
                self._row_s, self._alarms = message.time_s, alarms
                self._add_rows(now)

    def close(self) -> None:
        self._day.close()
        self._recorder, self._row_s = None, -math.inf

    def _add_rows(self, now: float) -> None:
        if self._recorder is None:
            self._recorder, self._save = self._day.enter_context(_day(self._root / self._date, self._mode, self._name))
            self._unseen, self.has_begun = set(self._latest), True
        first = [topics.PLANT_STATUS, topics.PLANT_CONDITIONS, topics.PLANT_STATE]
        for topic in [*filter(self._unseen.__contains__, first), *sorted(self._unseen.difference(first))]:
            self._recorder.see(now, topic, self._latest[topic])
        self._unseen.clear()
        self._recorder.add_last_row()  # even if nothing has moved, so that a gap means that nothing was recorded
        self._save(self._latest[topics.PLANT_STATE])


@contextmanager
def _day(path: Path, mode: files.Mode, name: str) -> Iterator[tuple[Recorder, Callable[[Message], None]]]:
    manifest = new_manifest(mode, None).model_copy(update={"date": path.name})
    folder = Folder(path, manifest, goes_on=True)
    try:
        yield Recorder(folder, name), lambda state: folder.put(files.LAST_STATE, state)
        folder.flush()
        folder.put(files.MANIFEST, manifest.model_copy(update={"complete": True}))
    finally:
        folder.close()
