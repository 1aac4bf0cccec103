"""The commands that act on a grid that is already up, or describe what is bundled."""

import json
import tomllib
from typing import Annotated, Any, get_args

import typer
from pydantic import ValidationError

from gridconsensus.cli import options as shared
from gridconsensus.cli.site import end_of
from gridconsensus.errors import InputError, explain
from gridconsensus.protocol.events import Event, Kind
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.observer import observe
from gridconsensus.runtime.processes.loop import run_loop


def inject(
    event: Annotated[str, typer.Argument(help=f"{', '.join(get_args(Kind))}; or a whole event as JSON.")],
    factor: Annotated[float | None, typer.Option(help="scale-load: of the present load.")] = None,
    bus: Annotated[str | None, typer.Option(help="set-load, stop-agent, start-agent; scale-load at one bus.")] = None,
    load_mw: Annotated[float | None, typer.Option(help="set-load.")] = None,
    load_mvar: Annotated[float | None, typer.Option(help="set-load; by default the power factor is kept.")] = None,
    unit: Annotated[str | None, typer.Option(help="trip-unit, restore-unit, set-unit, set-equipment.")] = None,
    between: Annotated[tuple[str, str] | None, typer.Option(metavar="BUS BUS", help="Line and link events.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Any other key, such as p_max_kw=12 or c1=350. Repeatable."),
    ] = None,
    duration: Annotated[str | None, typer.Option("--for", metavar="2h", help="An override ends after this.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Or then, such as 2025-03-01T18:00.")] = None,
    broker: shared.Brokers = None,
    grid: shared.GridName = DEFAULT_GRID,
) -> None:
    """Send an event to a running grid or site, and wait for its answer."""
    flags = {"factor": factor, "bus": bus, "load_mw": load_mw, "load_mvar": load_mvar, "unit": unit, "between": between}
    flags |= shared.key_values(settings, "--set") | end_of(duration, until)
    try:
        keys: dict[str, Any] = json.loads(event) if event.lstrip().startswith("{") else {"do": event}
        parsed = Event.model_validate(keys | {key: value for key, value in flags.items() if value is not None})
    except ValidationError as error:
        raise InputError(f"the event: {explain(error)}") from None
    except ValueError as error:
        raise InputError(f"the event is not JSON: {error}") from None

    async def send() -> None:
        async with observe("inject", Access.from_environment(broker or (), grid)) as observer:
            await observer.host.wait_until_connected()
            await observer.inject(parsed)
            advice = await observer.advice_after(parsed)
        print(f"applied: {parsed}" + f"; but {advice}" * bool(advice))

    run_loop(send())


def list_bundled() -> None:
    """List the bundled scenarios, cases and algorithms."""
    from gridconsensus.algorithms.registry import DEFAULT_ALGORITHM, algorithm_names
    from gridconsensus.cli.terminal import console, table
    from gridconsensus.readers.cases import pypower_case_names
    from gridconsensus.scenario.sources import bundled

    scenarios = table(["Scenario", "Algorithm", "What it shows"])
    for name, path in bundled().items():
        document = tomllib.loads(path.read_text(encoding="utf-8"))
        scenarios.add_row(name, document.get("algorithm", DEFAULT_ALGORITHM), document["title"])
    out = console()
    out.print(scenarios)
    out.print(f"\nPYPOWER cases: {', '.join(pypower_case_names())}\n\nAlgorithms: {', '.join(algorithm_names())}")
