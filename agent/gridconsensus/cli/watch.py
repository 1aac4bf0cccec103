"""The commands that show a grid: live, into a recording, and from one."""

import asyncio
import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from gridconsensus.cli import options as shared
from gridconsensus.errors import InputError, RunError
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.brokers import LOOPBACK
from gridconsensus.runtime.mqtt.observer import observe
from gridconsensus.runtime.processes.loop import serve
from gridconsensus.runtime.watching import Watcher

DASHBOARD_PORT = 8080
_DAY = ["%Y-%m-%d"]


def dashboard(
    host: Annotated[str, typer.Option(help="The address to listen on. Beyond loopback, a token is needed.")] = LOOPBACK,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = DASHBOARD_PORT,
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse every command.")] = False,
    broker: shared.Brokers = None,
    grid: shared.GridName = DEFAULT_GRID,
) -> None:
    """Serve a live page of a grid, which need not be up yet."""
    from gridconsensus.observe.dashboard.server import Dashboard

    access = Access.from_environment(broker or (), grid)

    async def watch(page: Dashboard) -> None:
        async with observe("the dashboard", access, [page.view]) as observer, page.serving(observer, access):
            await asyncio.Event().wait()

    with Dashboard(host, port, read_only) as page:
        serve(watch(page))


def record(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the recording.")],
    seconds: Annotated[float | None, typer.Option(help="Stop after this long; else when interrupted.")] = None,
    broker: shared.Brokers = None,
    grid: shared.GridName = DEFAULT_GRID,
) -> None:
    """Record a grid that is already up. A site gets a folder for each day."""
    from gridconsensus.observe.recording.live import LiveRecording

    if seconds is not None and not 0 < seconds < 1e9:
        raise InputError(f"--seconds must be a positive number, not {seconds:g}")
    access = Access.from_environment(broker or (), grid)

    async def watch(recorder: Watcher) -> None:
        async with observe("the recorder", access, [recorder]) as observer:
            await observer.host.wait_until_connected()
            print(f"recording grid/{grid}/ into {out}", file=sys.stderr, flush=True)
            await (asyncio.Event().wait() if seconds is None else asyncio.sleep(seconds))

    with LiveRecording(out, "record", grid) as recorder:
        serve(watch(recorder))
        if not recorder.has_begun:
            raise RunError(f"no plant ran the grid {grid!r}, so nothing was recorded")


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A recording.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write; by default the recording.")] = None,
    formats: Annotated[
        list[str] | None, typer.Option("--format", help="Of the figures: png (the default), svg or pdf. Repeatable.")
    ] = None,
    start: Annotated[float | None, typer.Option(metavar="SECONDS", help="Draw from this time on.")] = None,
    end: Annotated[float | None, typer.Option(metavar="SECONDS", help="Draw up to this time.")] = None,
    first: Annotated[datetime | None, typer.Option("--from", formats=_DAY, help="A site's first day.")] = None,
    last: Annotated[datetime | None, typer.Option("--until", formats=_DAY, help="Its last.")] = None,
) -> None:
    """Write a self-contained HTML page, and figures for a publication, from a recording."""
    from gridconsensus.observe.report.writer import FIGURES, PAGE, write_report

    out = out or folder
    write_report(
        folder, out, formats or ["png"], start, end, first.date() if first else None, last.date() if last else None
    )
    print(out / PAGE, out / FIGURES, sep="\n")
