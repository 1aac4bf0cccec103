"""The baseline: the same processes, graph, broker and transport pass a 2 × n JSON vector, and compute nothing."""

import asyncio
import math
import statistics
import time
from typing import Any

import orjson

from gridconsensus.grid.model import Grid
from gridconsensus.protocol import topics
from gridconsensus.protocol.machine import Publish
from gridconsensus.protocol.wire import Message, PeerError
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.brokers import available_kind
from gridconsensus.runtime.mqtt.host import Host
from gridconsensus.runtime.mqtt.observer import observe
from gridconsensus.runtime.processes.loop import serve
from gridconsensus.runtime.processes.nursery import open_nursery
from gridconsensus.runtime.processes.priority import Niceness, give_way

_PATIENCE_S = 1.0
_WARM_UP_S = 1.0


class Unchecked(Message):
    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **_: Any) -> Any:
        return orjson.loads(json_data)


class Tally(Message):
    """A relay sends one when it is ready, and one when its time is up."""

    rounds: int


class Start(Message):
    at: float
    seconds: float


class Relay:
    """A machine that publishes, waits until every neighbour has been heard, and publishes again."""

    def __init__(self, bus: str, neighbours: list[str], size: int) -> None:
        self._neighbours = {topics.of_bus(other, "state") for other in neighbours}
        self.subscriptions: dict[str, type[Message]] = {"start": Start, **dict.fromkeys(self._neighbours, Unchecked)}
        self.deadline = math.inf
        self._bus, self._values = bus, [round(k / 7, 6) for k in range(size)]
        self._start: Start | None = None
        self._awaited: set[str] = set()
        self._rounds = 0

    def will(self) -> None:
        return None

    def connect(self, now: float) -> None:
        self.deadline = now

    def receive(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Start):
            self._start, self.deadline = message, now
        elif topic in self._awaited:
            self._awaited.remove(topic)
            self.deadline = self.deadline if self._awaited else now

    def reject(self, now: float, topic: str, error: PeerError) -> None:
        raise error

    def tick(self, now: float) -> list[Publish]:
        if self._start is None or time.time() > self._start.at + self._start.seconds:
            self.deadline, self._awaited = math.inf, set()
            return [Publish(topics.of_bus(self._bus, "report"), Tally(rounds=self._rounds))]
        self._rounds += time.time() >= self._start.at
        self.deadline, self._awaited = now + _PATIENCE_S, self._neighbours.copy()
        payload = orjson.dumps({"stamps": [self._rounds] * len(self._values), "mismatch_mw": self._values})
        return [Publish(topics.of_bus(self._bus, "state"), Message(), payload=payload)]


def relay(bus: str, neighbours: list[str], size: int, url: str, heartbeat_s: float) -> None:
    give_way(Niceness.among(size).agent)
    serve(Host(f"relay {bus}", [Relay(bus, neighbours, size)], Access.from_environment([url]), heartbeat_s).run())


class Tallies:
    def __init__(self) -> None:
        self.subscriptions: dict[str, type[Message]] = {topics.of_bus("+", "report"): Tally}
        self._arrived: asyncio.Queue[Tally] = asyncio.Queue()

    def see(self, now: float, topic: str, message: Message) -> None:
        assert isinstance(message, Tally)
        self._arrived.put_nowait(message)

    async def take(self, count: int) -> list[int]:
        async with asyncio.timeout(180):
            return [(await self._arrived.get()).rounds for _ in range(count)]


async def rounds_per_second(grid: Grid, heartbeat_s: float, seconds: float) -> float:
    """Of the median bus."""
    size, tallies = len(grid.buses), Tallies()
    async with open_nursery() as nursery:
        url = str(await nursery.start_broker(available_kind(), size))
        nursery.preload(__name__)
        async with observe("benchmark", Access.from_environment([url]), [tallies]) as observer:
            await observer.host.wait_until_connected()
            for bus, others in grid.neighbours().items():
                place = {"size": size, "url": url, "heartbeat_s": heartbeat_s}
                nursery.start(f"relay {bus}", relay, bus=bus, neighbours=others, **place)
            await tallies.take(size)
            observer.host.publish(Publish("start", Start(at=time.time() + _WARM_UP_S, seconds=seconds)))
            return statistics.median(await tallies.take(size)) / seconds
