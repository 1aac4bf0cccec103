"""Records a grid that is already up: a plant's into one folder, and a site's into one for each day."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from gridconsensus.errors import RunError
from gridconsensus.observe.collector import ResultCollector
from gridconsensus.observe.recording.days import DayRecorder
from gridconsensus.observe.recording.format import Mode
from gridconsensus.observe.recording.recorder import Recorder, recording
from gridconsensus.protocol.plant_messages import Conditions
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.watching import FOR_OBSERVERS


class LiveRecording:
    """It writes nothing until the grid has said which it is."""

    def __init__(self, out: Path, mode: Mode, name: str) -> None:
        with recording(out, mode, name):  # a folder that will not do is refused now
            pass
        self.subscriptions = FOR_OBSERVERS
        self._out, self._mode, self._name = out, mode, name
        self._stack, self._collector = ExitStack(), ResultCollector()
        self._recorder: Recorder | DayRecorder | None = None
        self._early: dict[str, Message] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if isinstance(self._recorder, Recorder) and self._recorder.has_begun and error[0] is None:
            with suppress(RunError):  # no phase has ended, so there is no summary
                self._recorder.summarise(self._collector.result())
        self._stack.__exit__(*error)  # type: ignore[arg-type]

    @property
    def has_begun(self) -> bool:
        return bool(self._recorder and self._recorder.has_begun)

    def see(self, now: float, topic: str, message: Message) -> None:
        self._early[topic] = message
        if self._recorder is None and isinstance(message, Conditions):
            if message.site:
                self._recorder = DayRecorder(self._out, self._mode, self._name)
                self._stack.callback(self._recorder.close)
            else:
                self._recorder = self._stack.enter_context(recording(self._out, self._mode, self._name))
        if recorder := self._recorder:
            early, self._early = self._early, {}
            for pair in early.items():
                recorder.see(now, *pair)
                if isinstance(recorder, Recorder):
                    self._collector.see(now, *pair)
