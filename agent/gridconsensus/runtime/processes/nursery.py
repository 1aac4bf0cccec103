"""Starts and kills processes, and leaves none behind, however this one ends."""

import asyncio
import json
import os
import signal
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from gridconsensus.errors import InputError, RunError
from gridconsensus.runtime.mqtt.access import Broker
from gridconsensus.runtime.mqtt.brokers import LOOPBACK, BrokerKind, free_port, serve_broker
from gridconsensus.runtime.processes import jobs

_BROKER_START_S = 30.0
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Nursery:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process

    @property
    def pid(self) -> int:
        return self._process.pid

    def preload(self, *modules: str) -> None:
        """Import these once, for all later children to share."""
        self._order(preload=modules)

    def start(self, name: str, job: Callable[..., None], **arguments: object) -> None:
        """Fork a child that calls `job`, unless one of this name is running. `ps` shows the name."""
        self._order(name=name, call=f"{job.__module__}:{job.__name__}", arguments=arguments)

    def kill(self, name: str) -> None:
        self._order(kill=name)

    async def start_broker(self, kind: BrokerKind, bus_count: int) -> Broker:
        broker = Broker(LOOPBACK, free_port())
        self.start("broker", serve_broker, kind=kind, host=broker.host, port=broker.port, bus_count=bus_count)
        with suppress(TimeoutError):
            async with asyncio.timeout(_BROKER_START_S):
                while True:
                    with suppress(OSError):
                        (await asyncio.open_connection(broker.host, broker.port))[1].close()
                        return broker
                    await asyncio.sleep(0.02)
        raise RunError(f"the {kind} broker did not start on {broker}")

    async def next_exit(self) -> tuple[str, int]:
        """The name and exit status of the next child that ends without being told to. Raises its InputError."""
        assert self._process.stdout is not None
        if not (line := await self._process.stdout.readline()):
            raise RunError("the process that starts the agents has ended")
        name, status = json.loads(line)
        if isinstance(status, str):
            raise InputError(status)
        return name, status

    def _order(self, **order: object) -> None:
        assert self._process.stdin is not None
        self._process.stdin.write(json.dumps(order).encode() + b"\n")


@asynccontextmanager
async def open_nursery() -> AsyncIterator[Nursery]:
    if not hasattr(os, "fork"):
        raise InputError("run needs Linux or macOS; on Windows use WSL, `compose` or `simulate`")
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "gridconsensus.runtime.processes.nursery_process"),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env={**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(path or "." for path in sys.path)},
        start_new_session=True,  # Ctrl-C reaches only this process, which then ends the others in good order
    )
    try:
        nursery = Nursery(process)
        nursery.preload(jobs.__name__, "uvloop", "encodings.idna")  # or each child would import these on first use
        yield nursery
    finally:
        try:
            with suppress(ProcessLookupError, TimeoutError):
                process.terminate()
                await asyncio.wait_for(process.wait(), 10)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
