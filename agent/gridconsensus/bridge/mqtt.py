"""A device that speaks MQTT. It gets connections of its own, so that their last will can be its fallback."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from gridconsensus.bridge.actuator import Setting
from gridconsensus.bridge.config import Endpoint
from gridconsensus.bridge.maps import Device, DeviceError, Values
from gridconsensus.bridge.points import Point, Topic
from gridconsensus.errors import InputError
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.connection import Connection
from gridconsensus.runtime.mqtt.packets import Packet

_KEEPALIVE_S = 5
_CONNECTING_S = 2.0


class MqttPort:
    def __init__(self, endpoint: Endpoint, grid_access: Access, will: Setting | None = None) -> None:
        assert endpoint.scaled_map is not None
        self.on_answer: Callable[[], None] = lambda: None
        self._endpoint, self._map, self._will = endpoint, endpoint.scaled_map, will
        # The grid's password must not go to another broker.
        access = Access.from_environment([endpoint.broker], role="DEVICE_") if endpoint.broker else grid_access
        self._connections = [Connection(b, access, endpoint.title, _KEEPALIVE_S, self) for b in access.brokers]
        self._tasks: list[asyncio.Task[None]] = []
        self._points = cast(list[Topic], self._map.sensed())
        self._values: dict[Point, float | None] = {}
        self._heard_at: dict[Point, float] = {}
        self._asked_at: dict[int, float] = {}
        self._has_connected = asyncio.Event()

    def last_will(self) -> Packet | None:
        return self._will and _packet(self._will)

    def on_connect(self) -> None:
        self._asked_at.clear()
        self._has_connected.set()

    def on_packet(self, connection: Connection, topic: str, payload: bytes, retained: bool) -> None:
        for point in self._points:
            if point.topic == topic and not (retained and point in self._map.power):  # it could be days old
                with suppress(LookupError):
                    self._values[point], self._heard_at[point] = point.read(payload), time.monotonic()

    async def identify(self) -> Device:
        if not self._tasks:
            for connection in self._connections:
                connection.follow({point.topic for point in self._points})
                self._tasks.append(asyncio.create_task(connection.run()))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_connected.wait(), _CONNECTING_S)
        self._check_connection()
        self._has_connected.clear()
        return Device("an MQTT device", self._map, self._endpoint.habits)

    async def read(self) -> Values:
        self._check_connection()
        if self._has_connected.is_set():  # its will may have been published meanwhile
            raise DeviceError("its broker was lost for a moment")
        now = time.monotonic()
        for number, request in enumerate(self._endpoint.ask):
            if now >= self._asked_at.get(number, -math.inf) + request.every_s:
                self._asked_at[number] = now
                self._publish(Packet(request.topic, request.payload.encode(), False))
        silence_s = self._endpoint.silence_s
        if silent := [point for point in self._map.power if now > self._heard_at.get(point, -math.inf) + silence_s]:
            raise DeviceError(f"no message on {silent[0]} has given its power lately")
        return dict(self._values)

    async def write(self, setting: Setting) -> None:
        self._check_connection()
        self._publish(_packet(setting))

    async def close(self) -> None:
        """A connection publishes its will as it ends."""
        while pending := [task for task in self._tasks if task.cancel()]:
            await asyncio.wait(pending, timeout=1.0)

    def _publish(self, packet: Packet) -> None:
        for connection in self._connections:
            connection.publish(packet)

    def _check_connection(self) -> None:
        for task in self._tasks:
            if task.done() and isinstance(refusal := task.exception(), InputError):
                raise DeviceError(str(refusal))
        if not any(connection.is_up for connection in self._connections):
            raise DeviceError(f"no connection to {self._connections[0].broker}")


def _packet(setting: Setting) -> Packet:
    point = cast(Topic, setting.point)
    return Packet(point.topic, point.payload_for(setting.amount), False)
