"""The commands that show a grid: live, into a recording, and from one."""

import asyncio
import sys
from typing import Annotated

import typer

from gridconsensus.cli import options as shared
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.access import Access
from gridconsensus.runtime.brokers import LOOPBACK
from gridconsensus.runtime.host import serve
from gridconsensus.runtime.observer import observe

DASHBOARD_PORT = 8080


def dashboard(
    host: Annotated[str, typer.Option(help="The address to listen on. Beyond loopback, a token is needed.")] = LOOPBACK,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = DASHBOARD_PORT,
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse every command.")] = False,
    broker: shared.Brokers = None,
    grid: shared.GridName = DEFAULT_GRID,
) -> None:
    """Serve a live page of a grid, which need not be up yet."""
    from gridconsensus.observe.dashboard.server import serving
    from gridconsensus.observe.dashboard.site import Site
    from gridconsensus.observe.dashboard.view import GridView

    access, view = Access.from_environment(broker or (), grid), GridView()

    async def watch(site: Site) -> None:
        async with observe("the dashboard", access, [view]) as observer, serving(site, view, observer, access):
            print(site.announcement, file=sys.stderr, flush=True)
            await asyncio.Event().wait()

    with Site(host, port, read_only) as site:
        serve(watch(site))
