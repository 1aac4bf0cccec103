"""The three jobs, from Python. `source` is what the command line takes, or a `Scenario`.

`out` is a folder for a recording.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gridconsensus.observe.playing import play_in_virtual_time, play_live, solve_centrally
from gridconsensus.observe.recording.playing import recorded
from gridconsensus.observe.results import Result
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.loop import run_loop
from gridconsensus.runtime.supervisor import Launch
from gridconsensus.scenario.model import Scenario
from gridconsensus.scenario.sources import DEFAULT_SOURCE, load_scenario

Source = str | Path | Scenario


def solve(source: Source, *, load_scale: float | None = None) -> Result:
    """The central optimum of each phase, with losses."""
    return solve_centrally(load_scenario(source).with_changes(load_scale=load_scale))


def simulate(
    source: Source = DEFAULT_SOURCE,
    *,
    algorithm: str | None = None,
    options: Mapping[str, Any] | None = None,
    load_scale: float | None = None,
    drop: float | None = None,
    seed: int = 0,
    timeout: float | None = None,
    out: str | Path | None = None,
) -> Result:
    """Play a scenario in virtual time, in which `timeout` is counted too. The same seed gives the same result."""
    scenario = load_scenario(source).with_changes(
        algorithm=algorithm, options=options, load_scale=load_scale, drop=drop
    )
    return recorded(partial(play_in_virtual_time, scenario, seed, timeout), out, "simulate", scenario, seed)


def run(
    source: Source = DEFAULT_SOURCE,
    *,
    algorithm: str | None = None,
    options: Mapping[str, Any] | None = None,
    load_scale: float | None = None,
    drop: float | None = None,
    seed: int = 0,
    timeout: float | None = None,
    out: str | Path | None = None,
    broker: str | Sequence[str] = (),
    grid: str = DEFAULT_GRID,
    workers: int | None = None,
) -> Result:
    """Play a scenario with one process for each bus, over MQTT. Without `broker`, one is started on loopback."""
    scenario = load_scenario(source).with_changes(
        algorithm=algorithm, options=options, load_scale=load_scale, drop=drop
    )
    launch = Launch([broker] if isinstance(broker, str) else broker, grid, seed, timeout, workers)
    return recorded(lambda watchers: run_loop(play_live(scenario, launch, watchers)), out, "run", scenario, seed)
