"""Serves a view of a grid, and does its slow sums away from the event loop."""

import asyncio
import logging
import sys
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Self

from aiohttp import web

from gridconsensus.grid.central.day import as_run
from gridconsensus.grid.central.optimum import optimum
from gridconsensus.observe.dashboard.flows import NO_FLOWS, LineFlows, setpoints_of
from gridconsensus.observe.dashboard.frames import Frames
from gridconsensus.observe.dashboard.layout import lay_out
from gridconsensus.observe.dashboard.routes import Routes
from gridconsensus.observe.dashboard.site import Site
from gridconsensus.observe.dashboard.view import GridView
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.observer import Observer

_LOOK_INTERVAL_S = 0.02
_FLOW_INTERVAL_S, _REST_PER_FLOW = 0.1, 4
"""Between power flows: at least this time, and this many times as long as the last one took."""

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
        application = Routes(self._site, self.view, frames, observer).application()
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        upkeep = [asyncio.create_task(job) for job in (_keep_up(self.view, frames, observer), _follow_flows(self.view))]
        try:
            await web.SockSite(runner, self._site.socket).start()
            print(self._site.announcement, file=sys.stderr, flush=True)
            yield
        finally:
            for task in upkeep:
                task.cancel()
            await asyncio.wait(upkeep)
            await runner.cleanup()


async def _keep_up(view: GridView, frames: Frames, observer: Observer) -> None:
    """Follow the latest conditions, skipping any that pass while a sum is being done."""
    placed, drawn, solved, solved_mw = None, None, None, None
    while True:
        await asyncio.sleep(_LOOK_INTERVAL_S)
        if not observer.host.is_connected:
            view.plant_online = False  # a broker that restarts has forgotten the plant's will
        conditions, state, planned_mw = view.conditions, view.state, view.planned_mw
        if conditions is None or state is None:
            continue
        try:
            if conditions is not placed:
                placed, grid = conditions, conditions.grid
                if (shape := ([bus.id for bus in grid.buses], [line.between for line in grid.lines])) != drawn:
                    frames.place(grid, await asyncio.to_thread(lay_out, grid))
                    drawn = shape
            # One moment cannot say what stored energy is worth, so storage is taken as it runs in a balanced grid.
            is_ready = not planned_mw or state.balanced or state.settled
            if is_ready and (conditions is not solved or planned_mw != solved_mw):
                solved, solved_mw = conditions, planned_mw
                grid = as_run(conditions.running_grid(), planned_mw)
                view.take_optimum(conditions, await asyncio.to_thread(optimum, grid, conditions.limits))
        except Exception as error:  # the grid came off the network, and the next one may be sound
            log.warning("the dashboard cannot solve the grid that the plant describes: %r", error)


async def _follow_flows(view: GridView) -> None:
    """Apart from the optimum, which may take seconds."""
    followed, flows, setpoints, took_s = None, None, None, 0.0
    while True:
        await asyncio.sleep(max(_FLOW_INTERVAL_S, _REST_PER_FLOW * took_s))
        conditions, state, began = view.conditions, view.state, time.monotonic()
        if conditions and state and (conditions is not followed or setpoints_of(state) != setpoints):
            setpoints = setpoints_of(state)
            try:
                if conditions is not followed:
                    followed, flows = conditions, None
                    flows = await asyncio.to_thread(LineFlows, conditions.running_grid())
                view.take_flows(await asyncio.to_thread(flows.at, state) if flows else NO_FLOWS)
            except Exception as error:  # as above
                log.warning("the dashboard cannot find the flows of the grid that the plant describes: %r", error)
        took_s = time.monotonic() - began
