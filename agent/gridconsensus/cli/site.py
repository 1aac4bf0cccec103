"""The commands of a real site, which has no plant."""

import logging
import re
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridconsensus.cli import options as shared
from gridconsensus.errors import InputError
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.brokers import LOOPBACK
from gridconsensus.runtime.processes.loop import serve
from gridconsensus.runtime.watching import Watcher

if TYPE_CHECKING:
    from gridconsensus.runtime.processes.supervisor import Launch
    from gridconsensus.scenario.model import Scenario

_SECONDS_IN = {"s": 1, "min": 60, "m": 60, "h": 3600, "d": 86_400}

log = logging.getLogger("gridconsensus")


def feed(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A profile: .csv, .xlsx, or a .toml of its keys.")],
    site: Annotated[
        str | None, typer.Option(metavar="SOURCE", help="The site's scenario; else its monitor says.")
    ] = None,
    broker: shared.Brokers = None,
    grid: shared.GridName = DEFAULT_GRID,
) -> None:
    """Publish a file's prices and forecasts to a site's buses, and again whenever it changes."""
    from gridconsensus.runtime.processes.feeding import feed
    from gridconsensus.scenario.sources import load_scenario

    log.setLevel(logging.INFO)
    serve(feed(file, Access.from_environment(broker or (), grid), load_scenario(site) if site else None))


def run_site(scenario: "Scenario", launch: "Launch", port: int | None, out: Path | None, as_json: bool) -> None:
    """Until interrupted or out of time. With no `port`, the dashboard takes the usual one if that is free."""
    from gridconsensus.cli.terminal import progress
    from gridconsensus.cli.watch import DASHBOARD_PORT
    from gridconsensus.observe.dashboard.server import Dashboard
    from gridconsensus.observe.playing import check_run
    from gridconsensus.observe.recording.live import LiveRecording
    from gridconsensus.runtime.processes.supervisor import launched

    check_run(scenario, launch)
    if launch.state is None:
        log.warning("with no --state DIR, overrides and feeds are lost when this ends")
    with ExitStack() as stack:
        page = None
        with suppress(InputError):
            page = Dashboard(LOOPBACK, DASHBOARD_PORT) if port is None else None
        page = stack.enter_context(page or Dashboard(LOOPBACK, port or 0))
        shown = stack.enter_context(progress())
        watchers: list[Watcher] = [shown, page.view]
        if out:
            watchers.append(stack.enter_context(LiveRecording(out, "run", scenario.title or scenario.name)))

        async def hold(page: Dashboard) -> None:
            async with launched(scenario, launch, watchers) as live, page.serving(live.observer, live.access):
                brokers = " and ".join(map(str, live.access.brokers))
                shown.say(f"{len(scenario.grid.buses)} buses on {brokers}, under grid/{launch.grid}/, with no plant")
                await live.wait(hold=True)

        serve(hold(page))
    if as_json:
        print(page.view.state.model_dump_json() if page.view.state else "{}")


def end_of(duration: str | None, until: str | None) -> dict[str, float]:
    """The keys of an event for `--for` and `--until`."""
    keys = {}
    if duration is not None:
        if not (parts := re.fullmatch(rf"(\d+(?:\.\d+)?) ?({'|'.join(_SECONDS_IN)})?", duration.strip())):
            raise InputError(f"--for: write it as 90s, 15min, 2h or 3d, not {duration!r}")
        keys["for_s"] = float(parts[1]) * _SECONDS_IN[parts[2] or "s"]
    if until is not None:
        try:
            keys["until_s"] = datetime.fromisoformat(until).timestamp()
        except (ValueError, OverflowError):
            raise InputError(
                f"--until: write it as 2025-03-01T18:00, with or without an offset, not {until!r}"
            ) from None
    return keys
