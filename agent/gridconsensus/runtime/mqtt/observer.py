"""Joins a live grid as one more MQTT client: to watch it, and to send it events."""

import asyncio
import math
import secrets
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress

from gridconsensus.errors import InputError, RunError
from gridconsensus.protocol import topics
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.guards import Rejections
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.plant_messages import Conditions, EventResult, PlantStatus
from gridconsensus.protocol.wire import Message, PeerError
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.host import Host
from gridconsensus.runtime.watching import Watcher

_ANSWER_TIMEOUT_S, _WAY_BACK_S, _LOOK_INTERVAL_S = 5.0, 1.0, 0.05


class Observer:
    """A machine that hands messages to watchers."""

    deadline = math.inf

    def __init__(self, name: str, access: Access, watchers: Iterable[Watcher]) -> None:
        self.subscriptions: dict[str, type[Message]] = {
            topics.PLANT_EVENT: EventResult,
            topics.PLANT_CONDITIONS: Conditions,
            topics.PLANT_STATUS: PlantStatus,
        }
        self._watchers: dict[str, list[Watcher]] = {}
        for watcher in watchers:
            self.subscriptions.update(watcher.subscriptions)
            for topic in watcher.subscriptions:
                self._watchers.setdefault(topic, []).append(watcher)
        self._grid = access.grid
        self._rejections = Rejections(name)
        self._answers: dict[str, asyncio.Future[EventResult]] = {}
        self._offline: tuple[str, ...] = ()
        self._is_site = False
        self._plant_is_online = asyncio.Event()
        self._plant_ahead_s: float | None = None
        """How far its clock is ahead of ours, at the least. A released plant does not say."""
        self.host = Host(name, [self], access)

    async def inject(self, event: Event) -> None:
        """Send an event and wait until the plant has applied it. Raises InputError if it refuses.

        The event expires before the wait ends, so one that got no answer is not carried out later.
        """
        key = secrets.token_hex(8)
        answer = self._answers[key] = asyncio.get_running_loop().create_future()
        try:
            await asyncio.wait_for(self._plant_is_online.wait(), _ANSWER_TIMEOUT_S)
            ahead_s = self._plant_ahead_s
            expires_s = None if ahead_s is None else self.host.now() + ahead_s + _ANSWER_TIMEOUT_S
            self.host.publish(
                Publish(topics.PLANT_COMMAND, event.model_copy(update={"id": key, "expires_s": expires_s}))
            )
            result = await asyncio.wait_for(answer, _ANSWER_TIMEOUT_S + _WAY_BACK_S)
        except TimeoutError:
            raise RunError(
                f"no answer from the plant or monitor of grid {self._grid!r}: is it up, and may you command it?"
            ) from None
        finally:
            del self._answers[key]
        if result.error:
            raise InputError(f"the {'site' if self._is_site else 'plant'} refused {event}: {result.error}")

    async def advice_after(self, event: Event) -> str | None:
        """What is left for the operator to do. The plant can allow an agent back, but cannot start its process."""
        for _ in range(round(_ANSWER_TIMEOUT_S / _LOOK_INTERVAL_S)):
            if event.do != "start-agent" or event.bus not in self._offline:
                return None
            await asyncio.sleep(_LOOK_INTERVAL_S)
        return (
            f"the agent of bus {event.bus} has not come back. If its process has ended, start it again on its host "
            "(gridconsensus agent), or start its container"
        )

    def receive(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Conditions):
            self._offline, self._is_site = message.offline, bool(message.site)
        elif isinstance(message, PlantStatus):
            self._plant_ahead_s = None if message.clock_s is None else message.clock_s - now
            (self._plant_is_online.set if message.online else self._plant_is_online.clear)()
        if isinstance(message, EventResult) and message.event:
            answer = self._answers.get(message.event.id or "")
            if answer and not answer.done():
                answer.set_result(message)
        for watcher in self._watchers.get(topic) or self._watchers.get(topics.wildcard_for(topic)) or ():
            watcher.see(now, topic, message)

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        self._rejections.note(now, topic, error)

    def will(self) -> None:
        return None

    def connect(self, now: float) -> None:
        return None

    def tick(self, now: float) -> list[Publish]:
        return []


@asynccontextmanager
async def observe(name: str, access: Access, watchers: Iterable[Watcher] = ()) -> AsyncIterator[Observer]:
    """Connect in the background, and keep reconnecting. If a watcher raises, so does the body of the `with`."""
    observer, body = Observer(name, access, watchers), asyncio.current_task()
    assert body is not None
    task = asyncio.create_task(observer.host.run())
    task.add_done_callback(lambda _: task.cancelled() or body.cancel())
    try:
        yield observer
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
