"""The jobs, from Python.

`source` is what the command line takes, a dict in the form of a scenario file, a PYPOWER case dict, a pandapower
network, or what `load_scenario` has made of any of them. `out` is a folder for a recording.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gridconsensus.observe import results
from gridconsensus.observe.comparison import compare_methods
from gridconsensus.observe.notebook.history import History
from gridconsensus.observe.notebook.results import Comparison, Result
from gridconsensus.observe.playing import play_in_virtual_time, play_live, solve_centrally
from gridconsensus.observe.recording.playing import remembered
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.processes.loop import run_loop
from gridconsensus.runtime.processes.supervisor import Launch
from gridconsensus.scenario.sources import DEFAULT_SOURCE, Source, load_scenario

Limits = str | Sequence[str] | None
"""Any of "lines", "voltages" and "angles"; "all"; or [] for none. By default, the scenario's."""


def solve(
    source: Source, *, load_scale: float | None = None, limits: Limits = None, reactive: bool | None = None
) -> Result:
    """The central optimum of each phase, with losses."""
    scenario = load_scenario(source).with_changes(load_scale=load_scale, limits=limits, reactive=reactive)
    return _with_views(History(scenario), solve_centrally(scenario))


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
    limits: Limits = None,
    reactive: bool | None = None,
) -> Result:
    """Play a scenario in virtual time, in which `timeout` is counted too. The same seed gives the same result."""
    scenario = load_scenario(source).with_changes(
        algorithm=algorithm, options=options, load_scale=load_scale, drop=drop, limits=limits, reactive=reactive
    )
    return _with_views(
        *remembered(partial(play_in_virtual_time, scenario, seed, timeout), out, "simulate", scenario, seed)
    )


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
    limits: Limits = None,
    reactive: bool | None = None,
    broker: str | Sequence[str] = (),
    grid: str = DEFAULT_GRID,
    workers: int | None = None,
    speed: float | None = None,
) -> Result:
    """Play a scenario with one process for each bus, over MQTT. Without `broker`, one is started on loopback."""
    scenario = load_scenario(source).with_changes(
        algorithm=algorithm, options=options, load_scale=load_scale, drop=drop, limits=limits, reactive=reactive
    )
    scenario = scenario.with_changes(speed=speed)
    launch = Launch([broker] if isinstance(broker, str) else broker, grid, seed, timeout, workers)
    return _with_views(
        *remembered(lambda seeing: run_loop(play_live(scenario, launch, seeing)), out, "run", scenario, seed)
    )


def compare(
    source: Source = DEFAULT_SOURCE,
    *,
    algorithms: str | Sequence[str] = (),
    load_scale: float | None = None,
    drop: float | None = None,
    seed: int = 0,
    timeout: float | None = None,
    limits: Limits = None,
    reactive: bool | None = None,
) -> Comparison:
    """Simulate these methods, or every one that applies, and rank them."""
    scenario = load_scenario(source).with_changes(load_scale=load_scale, drop=drop, limits=limits, reactive=reactive)
    names = [algorithms] if isinstance(algorithms, str) else algorithms
    return Comparison(**dict(compare_methods(scenario, seed, timeout, names)))


def _with_views(history: History, result: results.Result) -> Result:
    """Ctrl-C must still stop the calling program, once the recording has been written."""
    if result.interrupted:
        raise KeyboardInterrupt
    viewed = Result(**dict(result))
    viewed._history = history
    return viewed
