"""The jobs, from Python.

`source` is what the command line takes, a dict in the form of a scenario file, a PYPOWER case dict, a pandapower
network, or what `load_scenario` has made of any of them. `out` is a folder for a recording.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridconsensus.algorithms.registry import Method
from gridconsensus.observe import results
from gridconsensus.observe.comparison import compare_methods
from gridconsensus.observe.notebook.history import History
from gridconsensus.observe.notebook.results import Comparison, Result
from gridconsensus.observe.playing import play_in_virtual_time, play_live, solve_centrally
from gridconsensus.observe.recording.playing import remembered
from gridconsensus.observe.sweep import play_all, runs_of
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.processes.loop import run_loop
from gridconsensus.runtime.processes.supervisor import Launch
from gridconsensus.scenario.sources import DEFAULT_SOURCE, Source, load_scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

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
    algorithm: Method | None = None,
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
    algorithm: Method | None = None,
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
    algorithms: Method | Sequence[Method] = (),
    options: Mapping[str, Any] | None = None,
    load_scale: float | None = None,
    drop: float | None = None,
    seed: int = 0,
    timeout: float | None = None,
    limits: Limits = None,
    reactive: bool | None = None,
) -> Comparison:
    """Simulate these methods, or every one that applies, and rank them. Each gets those `options` that it has."""
    scenario = load_scenario(source).with_changes(load_scale=load_scale, drop=drop, limits=limits, reactive=reactive)
    names = [algorithms] if isinstance(algorithms, str | type) else algorithms
    return Comparison(**dict(compare_methods(scenario, seed, timeout, names, options=options)))


def sweep(source: Source, *, workers: int | None = None, progress: bool = True, **axes: object) -> "DataFrame":
    """Simulate each combination of the lists given, on all cores. A run that fails is a row with an `error`.

    The axes: algorithm, options, seed, drop, duplicate, delay_s, jitter_s, links, load_scale, limits, reactive,
    timeout, defence, and any option of a method. A dict in place of a list names its values.
    """
    from gridconsensus.observe.notebook.frames import sweep_frame  # first, in case pandas is missing

    scenario = load_scenario(source)
    return sweep_frame(play_all(scenario, runs_of(scenario, axes), workers, progress))


def plot_sweep(runs: "DataFrame", x: str, y: str = "rounds", by: str | Sequence[str] = ()) -> "Figure":
    """The median of `y` against `x`, with a band from the 10th to the 90th percentile, for each value of `by`."""
    from gridconsensus.observe.report.bands import sweep_figure

    rows = [{str(key): cell for key, cell in row.items()} for row in runs.to_dict("records")]
    return sweep_figure(rows, x, y, [by] if isinstance(by, str) else by)


def _with_views(history: History, result: results.Result) -> Result:
    """Ctrl-C must still stop the calling program, once the recording has been written."""
    if result.interrupted:
        raise KeyboardInterrupt
    viewed = Result(**dict(result))
    viewed._history = history
    return viewed
