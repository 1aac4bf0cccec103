"""Drives machines in real time over MQTT: usually one, or many that share a process and its connections."""

import asyncio
import logging
import math
import os
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from heapq import heappop, heappush
from pathlib import Path
from random import Random

from gridconsensus.errors import InputError
from gridconsensus.protocol import topics
from gridconsensus.protocol.faults import Channels, Network
from gridconsensus.protocol.machine import Machine, Publish, Subscriptions, deliver
from gridconsensus.protocol.wire import Message, PeerError, decode, encode
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.connection import Connection
from gridconsensus.runtime.mqtt.packets import Packet
from gridconsensus.runtime.mqtt.rhythm import Rhythm, RoundRhythm

ALIVE_FILE = "GRIDCONSENSUS_ALIVE_FILE"
"""A variable that names a file to touch now and then, for a container's health check."""
_ALIVE_S = 10.0
_LONGEST_TOPIC = 100
_COPIES_REMEMBERED = 4096
_COPY_WINDOW_S = 5.0
_TIMER_RESOLUTION_S = 0.001

log = logging.getLogger("gridconsensus")


@dataclass(slots=True)
class _Slot:
    number: int
    machine: Machine
    subscriptions: Subscriptions = field(default_factory=dict)
    wake_at: float = math.inf


class Host:
    def __init__(
        self,
        name: str,
        machines: Sequence[Machine],
        access: Access,
        heartbeat_s: float = 1.0,
        network: Network | None = None,
        seed: str = "",
        rhythm: Rhythm | None = None,
        buses: Sequence[str] = (),
        before_speaking: Callable[[], None] | None = None,
    ) -> None:
        """`buses` names each machine's, if there is a `network` to play."""
        self._before_speaking = before_speaking
        self._slots = [_Slot(number, machine) for number, machine in enumerate(machines)]
        self._prefix = topics.prefix(access.grid)
        keepalive_s = math.ceil(10 * max(heartbeat_s, 1.0))
        self._connections = [Connection(broker, access, name, keepalive_s, self) for broker in access.brokers]
        self._channels = None if network is None or network.is_perfect else Channels(network, Random(seed + name))
        self._buses = buses or [name] * len(machines)
        self._readers: dict[str, list[_Slot]] = {}
        self._statuses: dict[str, bytes] = {}
        """The latest of each that is followed, for a machine that joins a subscription after its retained message."""
        self._copies: OrderedDict[int, tuple[Connection, float]] = OrderedDict()
        self._due: list[tuple[float, int]] = []
        self._timer: asyncio.Handle | None = None
        self._timer_at = math.inf
        self._rhythm, self._napping = rhythm or RoundRhythm(heartbeat_s), False
        self._born = time.monotonic()
        self._ever_connected = asyncio.Event()

    @property
    def is_connected(self) -> bool:
        return any(connection.is_up for connection in self._connections)

    async def run(self) -> None:
        """Run until cancelled. A bug in a machine ends it, rather than leaving a process that only looks alive."""
        self._loop = asyncio.get_running_loop()
        self._failure: asyncio.Future[None] = self._loop.create_future()
        self._resubscribe(self._slots)
        tasks = [asyncio.create_task(self._use(connection)) for connection in self._connections]
        if path := os.environ.get(ALIVE_FILE):
            tasks.append(asyncio.create_task(_show_life(Path(path))))
        try:
            await self._failure
        finally:
            if self._timer:
                self._timer.cancel()
            while pending := [task for task in tasks if task.cancel()]:  # closing a dead link can swallow a cancel
                await asyncio.wait(pending, timeout=1.0)

    async def wait_until_connected(self, timeout_s: float = 5.0) -> None:
        """For commands that should fail, not wait, when there is no broker."""
        try:
            await asyncio.wait_for(self._ever_connected.wait(), timeout_s)
        except TimeoutError:
            causes = "; ".join(f"{c.broker}: {c.problem or 'no answer'}" for c in self._connections)
            raise InputError(f"cannot connect to {causes}") from None

    def now(self) -> float:
        """The machines' clock."""
        return time.monotonic() - self._born

    def reschedule(self) -> None:
        """For whoever has told a machine something that did not come from a broker."""
        for slot in self._slots:
            self._schedule(slot)

    def publish(self, *outbox: Publish) -> None:
        self._send(
            *[Packet(self._prefix + out.topic, out.payload or encode(out.message), out.retain) for out in outbox]
        )

    def forget(self, topic: str) -> None:
        """Remove a retained message."""
        self._send(Packet(self._prefix + topic, b"", True))

    def last_will(self) -> Packet | None:
        # A connection has one will. Machines that share it are found dead by their silence.
        will = self._slots[0].machine.will() if len(self._slots) == 1 else None
        return will and Packet(self._prefix + will.topic, encode(will.message), will.retain)

    def on_connect(self) -> None:
        self._ever_connected.set()
        for slot in self._slots:
            slot.machine.connect(self.now())
            self._schedule(slot)

    def on_packet(self, connection: Connection, topic: str, payload: bytes, retained: bool) -> None:
        topic = topic.removeprefix(self._prefix)
        if topic.endswith("/status") and topic in self._readers:
            self._statuses[topic] = payload
        if not payload or len(topic) > _LONGEST_TOPIC:
            return
        if retained and topic.endswith(("/command", "/setpoint")):  # it would act again at every reconnection
            return
        if len(self._connections) > 1 and self._is_copy(connection, topic, payload):
            return
        try:
            subscription = topic if topic in self._readers else topics.wildcard_for(topic)
            if readers := self._readers.get(subscription):
                self._dispatch(topic, payload, readers[0].subscriptions[subscription], readers)
        except Exception as error:
            self._fail(error)

    async def _use(self, connection: Connection) -> None:
        """A broker that refuses a subscription is given up, since we would be heard there and not hear."""
        try:
            await connection.run()
        except Exception as error:
            self._connections = [other for other in self._connections if other is not connection]
            if self._connections and isinstance(error, InputError):
                log.error("%s; going on without that broker", error)
            else:
                self._fail(error)

    def _fail(self, error: Exception) -> None:
        if not self._failure.done():
            self._failure.set_exception(error)

    def _send(self, *packets: Packet) -> None:
        for connection in self._connections:
            connection.publish(*packets)

    def _is_copy(self, connection: Connection, topic: str, payload: bytes) -> bool:
        key, now = hash((topic, payload)), self.now()
        first = self._copies.get(key)
        if first and first[0] is not connection and now - first[1] < _COPY_WINDOW_S:
            return True
        self._copies[key] = connection, now
        if len(self._copies) > _COPIES_REMEMBERED:
            self._copies.popitem(last=False)
        return False

    def _dispatch(self, topic: str, payload: bytes, model: type[Message], readers: list[_Slot]) -> None:
        try:
            message = decode(model, payload)
        except PeerError as error:
            for slot in readers:
                slot.machine.reject(self.now(), topic, error)
                self._schedule(slot)
            return
        for slot in readers:
            if self._channels is None or not topic.endswith("/state"):
                self._deliver(slot, topic, message)
                continue
            for delay_s in self._channels.delays(topics.bus_of(topic), self._buses[slot.number], time.time()):
                self._loop.call_later(delay_s, self._deliver, slot, topic, message)

    def _deliver(self, slot: _Slot, topic: str, message: Message) -> None:
        try:  # a delayed delivery is a callback of its own, whose error the loop would only log
            deliver(slot.machine, self.now(), topic, message)
            self._schedule(slot)
        except Exception as error:
            self._fail(error)

    def _schedule(self, slot: _Slot) -> None:
        if (due := slot.machine.deadline) < slot.wake_at:
            slot.wake_at = due
            heappush(self._due, (due, slot.number))
            if due < self._timer_at:
                self._set_timer(due)
        elif due > slot.wake_at and len(self._slots) == 1:  # moving the timer is far cheaper than waking for nothing
            slot.wake_at, self._due = due, [(due, slot.number)]
            if self._timer and not self._napping:
                self._set_timer(due)

    def _set_timer(self, due: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_at, wait_s = due, due - self.now()
        if wait_s <= 0:
            self._timer = self._loop.call_soon(self._on_timer)
        else:
            self._timer = self._loop.call_later(wait_s + _TIMER_RESOLUTION_S, self._on_timer)

    def _on_timer(self) -> None:
        self._timer, self._timer_at = None, -math.inf
        try:
            if self._napping:
                self._nap(False)
            started = self.now()
            nap_s = self._tick_those_due() and self._rhythm.nap_s(started, self.now())
        except Exception as error:
            return self._fail(error)
        self._timer_at = math.inf
        if nap_s and len(self._slots) == 1:
            self._nap(True)
            self._set_timer(self.now() + nap_s)
        elif self._due:
            self._set_timer(self._due[0][0])

    def _nap(self, napping: bool) -> None:
        self._napping = napping
        for connection in self._connections:
            connection.listen(not napping)

    def _tick_those_due(self) -> bool:
        """Return whether anything was published."""
        now, slots = self.now(), []
        while self._due and self._due[0][0] <= now:
            due, number = heappop(self._due)
            if (slot := self._slots[number]).wake_at == due:
                slot.wake_at = math.inf
                slots.append(slot)
        if not self.is_connected:
            return False
        outbox = []
        for slot in slots:
            if slot.machine.deadline <= now:
                outbox += slot.machine.tick(now)
            self._schedule(slot)
        self._resubscribe(slots)
        if self._before_speaking:
            self._before_speaking()
        self.publish(*outbox)
        return bool(outbox)

    def _resubscribe(self, slots: list[_Slot]) -> None:
        changed = [slot for slot in slots if slot.machine.subscriptions is not slot.subscriptions]
        for slot in changed:
            before, slot.subscriptions = slot.subscriptions, slot.machine.subscriptions
            for topic in before.keys() - slot.subscriptions.keys():
                self._readers[topic].remove(slot)
                if not self._readers[topic]:
                    del self._readers[topic]
            for topic in slot.subscriptions.keys() - before.keys():
                self._readers.setdefault(topic, []).append(slot)
                if payload := self._statuses.get(topic):
                    self._dispatch(topic, payload, slot.subscriptions[topic], [slot])
        if changed:
            for topic in self._statuses.keys() - self._readers.keys():
                del self._statuses[topic]
            wanted = frozenset(self._prefix + topic for topic in self._readers)
            for connection in self._connections:
                connection.follow(wanted)


async def _show_life(path: Path) -> None:
    while True:
        with suppress(OSError):
            path.touch()
        await asyncio.sleep(_ALIVE_S)
