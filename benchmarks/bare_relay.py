"""The baseline: the same processes, graph and broker pass a 2 × n JSON vector through aiomqtt, and compute nothing."""

import asyncio
import json
import socket
import statistics
import time
from contextlib import suppress

import aiomqtt

from gridconsensus.grid.model import Grid
from gridconsensus.runtime.brokers import LOOPBACK, available_kind
from gridconsensus.runtime.jobs import give_way
from gridconsensus.runtime.loop import run_loop
from gridconsensus.runtime.nursery import open_nursery

_PATIENCE_S = 1.0


def relay(bus: str, neighbours: list[str], size: int, port: int, start_at: float, seconds: float) -> None:
    """Each round: publish, then wait until every neighbour has been heard."""

    async def rounds() -> None:
        no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        async with aiomqtt.Client(LOOPBACK, port, socket_options=no_delay) as client:
            await client.subscribe([(f"relay/{other}", 0) for other in neighbours])
            await asyncio.sleep(start_at - time.time())
            count, values = 0, [round(k / 7, 6) for k in range(size)]
            while time.time() < start_at + seconds:
                await client.publish(f"relay/{bus}", json.dumps({"stamps": [count] * size, "mismatch_mw": values}))
                awaited = {f"relay/{other}" for other in neighbours}
                with suppress(TimeoutError):
                    async with asyncio.timeout(_PATIENCE_S):
                        while awaited or len(client.messages):
                            message = await anext(client.messages)
                            json.loads(message.payload)
                            awaited.discard(message.topic.value)
                count += 1
            await client.publish("rounds", count)

    give_way()
    run_loop(rounds())


async def rounds_per_second(grid: Grid, seconds: float = 15.0) -> float:
    """Of the median bus."""
    size = len(grid.buses)
    async with open_nursery() as nursery:
        port = (await nursery.start_broker(available_kind())).port
        nursery.preload(__name__)
        async with aiomqtt.Client(LOOPBACK, port) as client:
            await client.subscribe("rounds")
            start_at = time.time() + 3 + size / 40
            for bus, others in grid.neighbours().items():
                place = {"size": size, "port": port, "start_at": start_at, "seconds": seconds}
                nursery.start(f"relay {bus}", relay, bus=bus, neighbours=others, **place)
            async with asyncio.timeout(120 + seconds):
                counts = [int((await anext(client.messages)).payload) for _ in range(size)]
    return statistics.median(counts) / seconds
