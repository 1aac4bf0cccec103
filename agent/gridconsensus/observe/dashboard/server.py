"""Serves a view of a grid, and does its slow sums away from the event loop."""

import asyncio
import logging
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Self

from aiohttp import web

from gridconsensus.grid.central.optimum import optimum
from gridconsensus.observe.dashboard.frames import Frames
from gridconsensus.observe.dashboard.layout import lay_out
from gridconsensus.observe.dashboard.routes import Routes
from gridconsensus.observe.dashboard.site import Site
from gridconsensus.observe.dashboard.view import GridView
from gridconsensus.runtime.access import Access
from gridconsensus.runtime.observer import Observer

_LOOK_INTERVAL_S = 0.02

log = logging.getLogger("gridconsensus")


class Dashboard:
    """It takes its port at once, so that a port in use is found before a grid has been started."""

    def __init__(self, host: str, port: int, read_only: bool = False) -> None:
        self.view = GridView()
        self._site = Site(host, port, read_only)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._site.socket.close()

    @asynccontextmanager
    async def serving(self, observer: Observer, access: Access) -> AsyncIterator[None]:
        """`view` must be one of the observer's watchers. The URL goes to standard error."""
        frames = Frames(self.view, access, lambda: observer.host.is_connected, self._site.read_only)
        application = Routes(self._site, frames, observer).application()
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        upkeep = asyncio.create_task(_keep_up(self.view, frames, observer))
        try:
            await web.SockSite(runner, self._site.socket).start()
            print(self._site.announcement, file=sys.stderr, flush=True)
            yield
        finally:
            upkeep.cancel()
            await asyncio.wait([upkeep])
            await runner.cleanup()


async def _keep_up(view: GridView, frames: Frames, observer: Observer) -> None:
    """Follow the latest conditions, skipping any that pass while a sum is being done."""
    followed, drawn = None, None
    while True:
        await asyncio.sleep(_LOOK_INTERVAL_S)
        if not observer.host.is_connected:
            view.plant_online = False  # a broker that restarts has forgotten the plant's will
        if (conditions := view.conditions) is None or conditions is followed:
            continue
        followed, grid = conditions, conditions.grid
        shape = [bus.id for bus in grid.buses], [line.between for line in grid.lines]
        try:
            if shape != drawn:
                frames.place(grid, await asyncio.to_thread(lay_out, grid))
                drawn = shape
            view.take_optimum(conditions, await asyncio.to_thread(optimum, conditions.running_grid()))
        except Exception as error:  # the grid came off the network, and the next one may be sound
            log.warning("the dashboard cannot solve the grid that the plant describes: %r", error)
