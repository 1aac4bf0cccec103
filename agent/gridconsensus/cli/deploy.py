"""The commands that write files for deploying a grid or joining one."""

import json
import re
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import BaseModel

from gridconsensus.cli import options as shared
from gridconsensus.cli.play import Limits, Speed, scenario_from
from gridconsensus.cli.processes import Loop, paced
from gridconsensus.errors import InputError
from gridconsensus.grid.fields import checked_id
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.runtime.mqtt.access import checked_grid_name

if TYPE_CHECKING:
    from gridconsensus.scenario.model import Scenario

_SWARM = "Several hosts, with Docker Swarm"


def compose(
    source: shared.Source,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default, grid-SOURCE.")] = None,
    algorithm: shared.AlgorithmName = None,
    option: shared.AlgorithmOptions = None,
    load_scale: shared.LoadScale = None,
    drop: shared.Drop = None,
    limits: Limits = None,
    reactive: shared.Reactive = None,
    speed: Speed = None,
    loop: Loop = False,
    grid: shared.GridName = DEFAULT_GRID,
    brokers: Annotated[int, typer.Option(min=1, max=9, help="Redundant brokers.")] = 1,
    secure: Annotated[bool, typer.Option("--secure", help="A credential for each bus, and an access list.")] = False,
    spare: Annotated[list[str] | None, typer.Option(metavar="BUS", help="A credential for a bus to be added.")] = None,
    per_container: Annotated[int, typer.Option(min=1, help="Up to this many neighbouring buses in a container.")] = 1,
    bridge: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Run a bridge to a bus's devices. Repeatable.")
    ] = None,
    write: Annotated[bool, typer.Option("--write", help="Let the bridges command their devices.")] = False,
    swarm: Annotated[
        bool, typer.Option("--swarm", help="Write a stack. Implies --secure.", rich_help_panel=_SWARM)
    ] = False,
    place: Annotated[
        list[str] | None,
        typer.Option(
            metavar="BUS,..=NODE",
            help="Keep buses, broker, plant or dashboard on a node. Repeatable.",
            rich_help_panel=_SWARM,
        ),
    ] = None,
    image: Annotated[
        str | None, typer.Option(metavar="NAME", help="The image's name in your registry.", rich_help_panel=_SWARM)
    ] = None,
    publish: Annotated[
        bool,
        typer.Option(
            "--publish",
            help="Open the broker and the dashboard on every address of their nodes.",
            rich_help_panel=_SWARM,
        ),
    ] = False,
    no_plant: shared.NoPlant = False,
    force: Annotated[bool, typer.Option("--force", help="Replace files that differ. Passwords are kept.")] = False,
) -> None:
    """Write a compose file or a Swarm stack with one service for each bus, in a folder with all that it needs."""
    from gridconsensus.runtime.compose.deployment import Deployment, Swarm
    from gridconsensus.runtime.compose.folder import write_folder
    from gridconsensus.runtime.compose.image import image_name

    if (place or image or publish) and not swarm:
        raise InputError("--place, --image and --publish need --swarm")
    scenario = paced(scenario_from(source, algorithm, option, load_scale, drop, limits, reactive), speed, loop)
    scenario = scenario.on_a_site() if no_plant or scenario.no_plant else scenario
    scenario.check_algorithm()
    if write and not bridge:
        raise InputError("--write needs --bridge")
    bridges = _bridges_from(bridge or (), scenario, secure or swarm)
    scenario = shared.with_equipment(scenario, bridges)
    try:
        spare_buses = tuple(map(checked_id, spare or ()))
    except ValueError as error:
        raise InputError(f"--spare: {error}") from None
    image = image or f"localhost/{image_name()}"  # Swarm always tries to pull, and must not ask a public registry
    deployment = Deployment(
        scenario,
        named=not Path(source).suffix and scenario.plant_config() == scenario_from(source, algorithm).plant_config(),
        grid=checked_grid_name(grid),
        secure=secure or swarm,
        brokers=brokers,
        spare_buses=spare_buses,
        per_container=per_container,
        bridges=bridges,
        bridges_write=write,
        swarm=Swarm(image, _nodes_from(place or ()), publish) if swarm else None,
    )
    written = write_folder(deployment, out or Path(f"grid-{Path(source).stem}"), force)
    start = "docker compose up"
    if swarm:
        start = f"docker build -t {shlex.quote(image)} . && docker stack deploy --resolve-image never -c stack.yml grid"
    print(f"wrote {written}; start it with: cd {shlex.quote(str(written.parent))} && {start}")


def _bridges_from(paths: Iterable[Path], scenario: "Scenario", secure: bool) -> dict[str, str]:
    from gridconsensus.bridge.config import read_config

    texts: dict[str, str] = {}
    for path in paths:
        config, text = read_config(path)
        if config.bus in texts or config.bus not in scenario.grid.neighbours():
            raise InputError(
                f"{path}: bus {config.bus} {'has a bridge already' if config.bus in texts else 'is not in the grid'}"
            )
        ours, theirs = {unit.id for unit in config.units}, {u.id for u in scenario.grid.units if u.bus == config.bus}
        if ours != theirs:
            raise InputError(
                f"{path}: give a device for each unit of bus {config.bus}: {', '.join(sorted(theirs)) or 'it has none'}"
            )
        if config.load_from_tie and scenario.grid.neighbours()[config.bus]:
            raise InputError(f"{path}: load_from_tie would count the other buses' demand twice; leave it out")
        if secure and (device := next((each for each in config.endpoints if each.topics and not each.broker), None)):
            raise InputError(f"{path}: a secured broker lets no device in, so give {device.title} a broker of its own")
        texts[config.bus] = text
    return texts


def _nodes_from(places: Iterable[str]) -> dict[str, str]:
    nodes: dict[str, str] = {}
    for place in places:
        names, _, node = (part.strip() for part in place.partition("="))
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]*", node):
            raise InputError(f"--place: write BUS=NODE or BUS,BUS=NODE, with the node's host name, not {place!r}")
        for name in map(str.strip, names.split(",")):
            if nodes.setdefault(name, node) != node:
                raise InputError(f"--place: {name} cannot be on both {nodes[name]} and {node}")
    return nodes


def schemas(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write a JSON Schema for each payload."""
    from gridconsensus.algorithms.registry import algorithm_names, find_algorithm
    from gridconsensus.protocol import bus_messages as bus
    from gridconsensus.protocol import plant_messages as plant
    from gridconsensus.protocol.events import Event
    from gridconsensus.protocol.forecasts import WholePlan
    from gridconsensus.protocol.schemas import schema_of
    from gridconsensus.protocol.site import Feed

    models: dict[str, type[BaseModel]] = {
        **{f"bus-state-{name}": find_algorithm(name).state_model for name in algorithm_names()},
        **{f"bus-{model.__name__.lower()}": model for model in (bus.Setpoint, bus.Status, bus.Measurement, bus.Report)},
        "bus-plan": WholePlan,
        "bus-feed": Feed,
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
            schema = schema_of(model)
            (folder / f"{name}.json").write_text(json.dumps(schema, indent=1, ensure_ascii=False) + "\n", "utf-8")
    except OSError as error:
        raise InputError(f"{error.filename}: cannot write there: {error.strerror}") from None
