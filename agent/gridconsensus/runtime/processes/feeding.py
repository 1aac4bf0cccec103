"""`feed`: follows a file of prices and forecasts, and keeps the last good one if a new one is bad."""

import asyncio
import logging
import time
from collections.abc import Mapping
from pathlib import Path

from pydantic import ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.grid.model import Grid
from gridconsensus.plant.config import Rows
from gridconsensus.protocol.site import Timetable
from gridconsensus.protocol.wall_clock import DAY_S, local
from gridconsensus.readers.profile import ProfileKeys
from gridconsensus.readers.text import read_toml
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.host import Host
from gridconsensus.runtime.processes.state import run_by_the_clock
from gridconsensus.scenario.model import Scenario
from gridconsensus.scenario.site import timetables
from gridconsensus.scenario.timeline_keys import timeline_of
from gridconsensus.site.feeder import Feeder

_LOOK_S, _PATIENCE_S = 0.5, 5.0

log = logging.getLogger("gridconsensus")


async def feed(path: Path, access: Access, site: Scenario | None) -> None:
    """Without `site`, its monitor says what it has."""
    _keys_of(path)
    feeder = Feeder(time.time())
    host = Host("the feed", [feeder], access)
    try:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(run_by_the_clock(host, [feeder]))
            grid, zone = (site.grid, site.time_zone or "UTC") if site else await _site_of(feeder)
            tasks.create_task(_follow(path, grid, zone, feeder, host))
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


async def _site_of(feeder: Feeder) -> tuple[Grid, str]:
    warn_at = time.monotonic() + _PATIENCE_S
    while (conditions := feeder.conditions) is None:
        await asyncio.sleep(_LOOK_S / 10)
        if time.monotonic() > warn_at:
            warn_at = float("inf")
            log.warning("the feed waits for the site's monitor; with --site SOURCE it needs none")
    if (site := conditions.site) is None:
        raise InputError("a plant runs this grid, and plays its own profile; a feed is for a site with no plant")
    buses = (bus.model_copy(update={"load_mw": site.loads_mw.get(bus.id, 0.0)}) for bus in conditions.grid.buses)
    return conditions.grid.model_copy(update={"buses": tuple(buses)}), site.time_zone


async def _follow(path: Path, grid: Grid, zone: str, feeder: Feeder, host: Host) -> None:
    """A file is read once it has stopped changing. Only the first must be good."""
    files = [path]
    read: list[object] | None = None
    seen: list[object] = []
    while True:
        before, seen = seen, _signature(files)
        if read is None or before == seen != read:
            try:
                keys = _keys_of(path)
                seen = _signature(files := [path, path.parent / keys.file])
                feeder.take(await asyncio.to_thread(_read, path, keys, grid, zone), keys.time_zone or zone)
                host.reschedule()
                log.info("%s is published", path)
            except InputError as error:
                if read is None:
                    raise
                log.warning("%s; the last good file stays in force", error)
            read = seen
        await asyncio.sleep(_LOOK_S)


def _keys_of(path: Path) -> ProfileKeys:
    """A `.toml` file holds the keys that say how to read a table, alone or as a scenario's `profile`."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    if path.suffix.lower() != ".toml":
        return ProfileKeys(file=path.name)
    keys = read_toml(path, 1_000_000)
    try:
        keys = keys.get("profile", keys)
        return ProfileKeys.model_validate({"file": keys} if isinstance(keys, str) else keys)
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None


def _read(path: Path, keys: ProfileKeys, grid: Grid, zone: str) -> Mapping[str, Timetable]:
    table = timeline_of(keys, path.parent, grid, zone)
    if table.dated_s is None and table.starts_s[-1] >= DAY_S:
        raise InputError(f"{path}: a table without dates repeats daily, so its times must be within a day")
    if table.dated_s is not None and table.end_s is None:
        raise InputError(f"{path}: one dated row has no end; give two or more")
    if table.dated_s is not None and (end_s := table.dated_s + (table.end_s or 0.0)) <= time.time():
        raise InputError(f"{path}: its last row ended on {local(end_s, zone):%Y-%m-%d %H:%M}")
    return timetables(
        grid, table.events, Rows(starts_s=table.starts_s, end_s=table.end_s or DAY_S, dated_s=table.dated_s)
    )


def _signature(paths: list[Path]) -> list[object]:
    def of(path: Path) -> object:
        try:
            return (found := path.stat()).st_mtime_ns, found.st_size, found.st_ino
        except OSError:
            return None

    return list(map(of, paths))
