"""Starts `gridconsensus run --hold` as a user would, and measures it from outside. Linux only."""

import asyncio
import re
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

import psutil

from gridconsensus.protocol import topics
from gridconsensus.protocol.bus_messages import Report
from gridconsensus.protocol.events import Event
from gridconsensus.protocol.plant_messages import Conditions, Phase, PhaseEnd, PlantState
from gridconsensus.protocol.wire import Message
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.observer import Observer, observe


class Usage(NamedTuple):
    cores: float
    bytes_per_second: float


class HeldGrid:
    observer: Observer

    def __init__(self, pid: int) -> None:
        self.subscriptions: dict[str, type[Message]] = {
            topics.PLANT_STATE: PlantState,
            topics.PLANT_PHASE: PhaseEnd,
            topics.PLANT_CONDITIONS: Conditions,
            topics.of_bus("+", "report"): Report,
        }
        self.started_at = time.monotonic()
        self.phases: list[Phase] = []
        self.states: list[tuple[float, PlantState]] = []
        self.reports: dict[str, tuple[float, Report]] = {}
        self.offline: tuple[str, ...] = ()
        self._process = psutil.Process(pid)

    def see(self, now: float, topic: str, message: Message) -> None:
        if isinstance(message, Report):
            self.reports[topics.bus_of(topic)] = time.monotonic(), message
        elif isinstance(message, PlantState):
            self.states = [*self.states[-2000:], (time.monotonic(), message)]
        elif isinstance(message, PhaseEnd):
            self.phases.append(message.phase)
        elif isinstance(message, Conditions):
            self.offline = message.offline

    def processes(self) -> dict[str, psutil.Process]:
        """By name: "agent 7", "plant", "broker" and so on."""
        found = {}
        for child in self._process.children(recursive=True):
            title = " ".join(child.cmdline()).strip()
            found["broker" if title.startswith("mosquitto") else title.removeprefix("gridconsensus ")] = child
        return found

    async def until(self, condition: Callable[[], object], limit_s: float = 120.0) -> float:
        """Wait; return the clock."""
        async with asyncio.timeout(limit_s):
            while not condition():
                await asyncio.sleep(0.02)
        return time.monotonic()

    async def next_phase(self, event: Event | None = None) -> Phase:
        """Send an event, if one is given, and wait for the end of the next phase."""
        known = len(self.phases)
        if event:
            await self.observer.inject(event)
        await self.until(lambda: len(self.phases) > known)
        if (phase := self.phases[-1]).status != "converged":
            raise RuntimeError(f"{phase.label} ended {phase.status}: {phase.warnings}")
        return phase

    async def usage(self, seconds: float) -> Usage:
        """CPU of all processes, and the bytes published to the broker."""
        processes = self.processes()

        def totals() -> tuple[float, float, int]:
            cpu_s = sum(sum(process.cpu_times()[:2]) for process in processes.values())
            return time.monotonic(), cpu_s, processes["broker"].io_counters().read_chars

        before = totals()
        await asyncio.sleep(seconds)
        elapsed_s, cpu_s, size = (late - early for early, late in zip(before, totals(), strict=True))
        return Usage(cpu_s / elapsed_s, size / elapsed_s)


@asynccontextmanager
async def held(*arguments: str) -> AsyncIterator[HeldGrid]:
    command = (sys.executable, "-m", "gridconsensus", "run", "--hold", *arguments)
    process = await asyncio.create_subprocess_exec(
        *command, stdout=asyncio.subprocess.DEVNULL, stderr=asyncio.subprocess.PIPE
    )
    grid = HeldGrid(process.pid)
    try:
        assert process.stderr is not None
        while not (url := re.search(r"mqtt://[\d.:]+", line := (await process.stderr.readline()).decode())):
            if not line:
                raise RuntimeError(f"{command} did not start")
        draining = asyncio.create_task(process.stderr.read())
        async with observe("benchmark", Access.from_environment([url[0]]), [grid]) as grid.observer:
            await grid.observer.host.wait_until_connected()
            yield grid
        draining.cancel()
    finally:
        process.kill()
        await process.wait()
