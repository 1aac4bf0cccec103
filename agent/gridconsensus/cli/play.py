"""The commands that play a scenario and print its result."""

from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from gridconsensus.cli import options as shared
from gridconsensus.cli.site import run_site
from gridconsensus.cli.watch import DASHBOARD_PORT
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.mqtt.brokers import LOOPBACK
from gridconsensus.runtime.watching import Watcher

if TYPE_CHECKING:
    from gridconsensus.observe.results import Result
    from gridconsensus.scenario.model import Scenario

_LARGE_GRID = 500
"""Buses. Above this, a method that tells every bus of every other takes many times longer than one that does not."""

Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write a recording into this folder, for `report`.")]
Speed = Annotated[float | None, typer.Option(help="Play the profile and stored energy this much faster.")]
Limits = Annotated[
    str | None, typer.Option(metavar="KINDS", help="Keep within these: lines, voltages, angles, all or none.")
]


def run(
    source: shared.Source = "demo",
    algorithm: shared.AlgorithmName = None,
    option: shared.AlgorithmOptions = None,
    load_scale: shared.LoadScale = None,
    drop: shared.Drop = None,
    seed: shared.Seed = 0,
    timeout: shared.Timeout = None,
    out: Out = None,
    as_json: shared.AsJson = False,
    limits: Limits = None,
    reactive: shared.Reactive = None,
    broker: shared.Brokers = None,
    grid: shared.GridName = DEFAULT_GRID,
    hold: Annotated[bool, typer.Option("--hold", help="Go on until interrupted.")] = False,
    workers: Annotated[int | None, typer.Option(help="Share the agents among this many processes.")] = None,
    equipment: shared.Equipment = None,
    speed: Speed = None,
    dashboard: Annotated[bool, typer.Option("--dashboard", help="Serve a live page too. Implies --hold.")] = False,
    dashboard_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help=f"By default {DASHBOARD_PORT}; 0 takes any free one.")
    ] = None,
    no_plant: shared.NoPlant = False,
    state: shared.State = None,
) -> None:
    """Run a grid: a broker, the plant and one process for each bus, over MQTT."""
    from gridconsensus.cli.terminal import progress
    from gridconsensus.observe.playing import play_live
    from gridconsensus.observe.recording.playing import recorded
    from gridconsensus.runtime.processes.loop import run_loop
    from gridconsensus.runtime.processes.supervisor import Launch, LiveGrid

    scenario = shared.with_equipment(
        scenario_from(source, algorithm, option, load_scale, drop, limits, reactive), equipment
    )
    scenario = scenario.with_changes(speed=speed)
    launch = Launch(broker or (), grid, seed, timeout, workers, state)
    if no_plant or scenario.no_plant:
        return run_site(scenario.on_a_site(), launch, dashboard_port, out, as_json)
    with ExitStack() as stack:
        page = None
        if dashboard:
            from gridconsensus.observe.dashboard.server import Dashboard

            page = stack.enter_context(
                Dashboard(LOOPBACK, DASHBOARD_PORT if dashboard_port is None else dashboard_port)
            )
        shown = stack.enter_context(progress())
        _suggest_a_method(scenario, shown.say)
        if scenario.profile and scenario.speed == 1 and scenario.profile.end_s >= 3600:
            hours = scenario.profile.end_s / 3600
            shown.say(f"the profile takes {hours:g} h in real time; --speed 300 plays it in {hours / 5:.2g} minutes")
        watchers: list[Watcher] = [shown, page.view] if page else [shown]

        @asynccontextmanager
        async def companion(live: LiveGrid) -> AsyncIterator[None]:
            brokers = " and ".join(map(str, live.access.brokers))
            shown.say(f"{len(scenario.grid.buses)} buses on {brokers}, under grid/{grid}/")
            async with page.serving(live.observer, live.access) if page else nullcontext():
                yield

        def play(recorders: list[Watcher]) -> "Result":
            return run_loop(play_live(scenario, launch, watchers + recorders, hold or dashboard, companion))

        result = recorded(play, out, "run", scenario, seed)
    _finish(result, scenario, as_json)


def simulate(
    source: shared.Source = "demo",
    algorithm: shared.AlgorithmName = None,
    option: shared.AlgorithmOptions = None,
    load_scale: shared.LoadScale = None,
    drop: shared.Drop = None,
    seed: shared.Seed = 0,
    timeout: shared.Timeout = None,
    out: Out = None,
    as_json: shared.AsJson = False,
    limits: Limits = None,
    reactive: shared.Reactive = None,
) -> None:
    """Run the same agents and plant in seeded virtual time."""
    from gridconsensus.cli.terminal import progress
    from gridconsensus.observe.playing import play_in_virtual_time
    from gridconsensus.observe.recording.playing import recorded

    scenario = scenario_from(source, algorithm, option, load_scale, drop, limits, reactive)
    with progress() as shown:
        _suggest_a_method(scenario, shown.say)

        def play(recorders: list[Watcher]) -> "Result":
            return play_in_virtual_time(scenario, seed, timeout, [shown, *recorders])

        result = recorded(play, out, "simulate", scenario, seed)
    _finish(result, scenario, as_json)


def solve(
    source: shared.Source,
    load_scale: shared.LoadScale = None,
    as_json: shared.AsJson = False,
    limits: Limits = None,
    reactive: shared.Reactive = None,
) -> None:
    """Find the central optimum of each phase, with losses."""
    from gridconsensus.observe.playing import solve_centrally

    scenario = scenario_from(source, load_scale=load_scale, limits=limits, reactive=reactive)
    _finish(solve_centrally(scenario), scenario, as_json)


def scenario_from(
    source: str,
    algorithm: str | None = None,
    option: list[str] | None = None,
    load_scale: float | None = None,
    drop: float | None = None,
    limits: str | None = None,
    reactive: bool | None = None,
) -> "Scenario":
    from gridconsensus.scenario.sources import load_scenario

    options = shared.key_values(option, "--option")
    return load_scenario(source).with_changes(
        algorithm=algorithm, options=options, load_scale=load_scale, drop=drop, limits=limits, reactive=reactive
    )


def _suggest_a_method(scenario: "Scenario", say: Callable[[str], None]) -> None:
    from gridconsensus.algorithms.registry import DEFAULT_ALGORITHM

    if scenario.algorithm == DEFAULT_ALGORITHM and (count := len(scenario.grid.buses)) > _LARGE_GRID:
        say(f"on {count} buses, --algorithm tree-clearing finds the same optimum in much less time and memory")


def _finish(result: "Result", scenario: "Scenario", as_json: bool) -> NoReturn:
    from gridconsensus.cli.result import print_result

    if as_json:
        print(result.model_dump_json())
    else:
        print_result(result, f"{scenario.title or scenario.name}: {result.algorithm}", bool(scenario.grid.reactive))
    raise typer.Exit(130 if result.interrupted else 0 if result.status == "converged" else 1)
