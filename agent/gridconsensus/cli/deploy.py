"""The commands that write files for deploying a grid or joining one."""

import json
import shlex
from pathlib import Path
from typing import Annotated

import typer
from pydantic import BaseModel

from gridconsensus.cli import options as shared
from gridconsensus.cli.play import scenario_from
from gridconsensus.errors import InputError
from gridconsensus.grid.fields import checked_id
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.access import checked_grid_name


def compose(
    source: shared.Source,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default, grid-SOURCE.")] = None,
    algorithm: shared.AlgorithmName = None,
    option: shared.AlgorithmOptions = None,
    load_scale: shared.LoadScale = None,
    drop: shared.Drop = None,
    grid: shared.GridName = DEFAULT_GRID,
    brokers: Annotated[int, typer.Option(min=1, max=9, help="Redundant brokers.")] = 1,
    secure: Annotated[bool, typer.Option("--secure", help="A credential for each bus, and an access list.")] = False,
    spare: Annotated[list[str] | None, typer.Option(metavar="BUS", help="A credential for a bus to be added.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that differ. Passwords are kept.")] = False,
) -> None:
    """Write a compose file with one service for each bus, in a folder with all that it needs."""
    from gridconsensus.runtime.compose.folder import write_folder
    from gridconsensus.runtime.compose.services import Deployment

    scenario = scenario_from(source, algorithm, option, load_scale, drop)
    scenario.check_algorithm()
    try:
        spare_buses = tuple(map(checked_id, spare or ()))
    except ValueError as error:
        raise InputError(f"--spare: {error}") from None
    named = not Path(source).suffix and load_scale is None and drop is None
    folder = out or Path(f"grid-{Path(source).stem}")
    write_folder(Deployment(scenario, named, checked_grid_name(grid), secure, brokers, spare_buses), folder, force)
    print(f"wrote {folder / 'docker-compose.yml'}; start it with: cd {shlex.quote(str(folder))} && docker-compose up")


def schemas(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write a JSON Schema for each payload."""
    from gridconsensus.algorithms.registry import algorithm_names, find_algorithm
    from gridconsensus.protocol import bus_messages as bus
    from gridconsensus.protocol import plant_messages as plant
    from gridconsensus.protocol.events import Event

    models: dict[str, type[BaseModel]] = {
        **{f"bus-state-{name}": find_algorithm(name).state_model for name in algorithm_names()},
        **{f"bus-{model.__name__.lower()}": model for model in (bus.Setpoint, bus.Status, bus.Measurement, bus.Report)},
        "plant-command": Event,
        "plant-conditions": plant.Conditions,
        "plant-event": plant.EventResult,
        "plant-phase": plant.PhaseEnd,
        "plant-state": plant.PlantState,
        "plant-status": plant.PlantStatus,
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, model in models.items():
            schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **model.model_json_schema()}
            (folder / f"{name}.json").write_text(json.dumps(schema, indent=1, ensure_ascii=False) + "\n", "utf-8")
    except OSError as error:
        raise InputError(f"{error.filename}: cannot write there: {error.strerror}") from None
