"""Publishes each bus's part of a table of prices and forecasts, a window at a time."""

from collections.abc import Mapping

from gridconsensus.protocol import topics
from gridconsensus.protocol.guards import Rejections
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.plant_messages import Conditions
from gridconsensus.protocol.site import HORIZON_S, Feed, Timetable
from gridconsensus.protocol.wall_clock import Clock
from gridconsensus.protocol.wire import Message, PeerError

_LOOK_S = 1.0
_RENEWED_AFTER = 0.25
"""Of a window."""


class Feeder:
    def __init__(self, unix_s: float) -> None:
        self.subscriptions: dict[str, type[Message]] = {topics.PLANT_CONDITIONS: Conditions}
        self.conditions: Conditions | None = None
        """The monitor's, which say what the site has."""
        self.deadline = 0.0
        self._rejections = Rejections("the feed")
        self._clock = Clock(0.0, unix_s)
        self._timetables: Mapping[str, Timetable] = {}
        self._zone = "UTC"
        self._renew_s: dict[str, float] = {}
        """For each bus that has been fed."""

    def take(self, timetables: Mapping[str, Timetable], zone: str) -> None:
        self._timetables, self._zone = timetables, zone
        self.connect(0.0)

    def set_wall_clock(self, now: float, unix_s: float) -> None:
        self._clock = Clock(now, unix_s)

    def will(self) -> None:
        return None

    def connect(self, now: float) -> None:
        self._renew_s, self.deadline = dict.fromkeys(self._renew_s, 0.0), 0.0

    def receive(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Conditions):
            self.conditions = message

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        self._rejections.note(now, topic, error)

    def tick(self, now: float) -> list[Publish]:
        unix_s, feeds, self.deadline = self._clock.time_s(now), {}, now + _LOOK_S
        for bus in self._renew_s.keys() - self._timetables.keys():
            del self._renew_s[bus]
            feeds[bus] = Feed(times_s=(unix_s, unix_s + 1))  # with no series, it lifts the last
        for bus, timetable in self._timetables.items():
            if unix_s >= self._renew_s.get(bus, 0.0) and (window := timetable.window(unix_s, self._zone)):
                feeds[bus] = Feed(**dict(window))
                self._renew_s[bus] = unix_s + max(_RENEWED_AFTER * min(window.times_s[-1] - unix_s, HORIZON_S), _LOOK_S)
        return [Publish(topics.of_bus(bus, "feed"), feed, retain=True) for bus, feed in feeds.items()]
