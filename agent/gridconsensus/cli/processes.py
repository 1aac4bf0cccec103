"""The commands that are one process of a grid, for containers and real hosts."""

import logging
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import TypeAdapter, ValidationError

from gridconsensus.bus.config import AgentConfig
from gridconsensus.cli import options as shared
from gridconsensus.cli.play import Limits, Speed, scenario_from
from gridconsensus.errors import InputError, explain
from gridconsensus.protocol.topics import DEFAULT_GRID
from gridconsensus.readers.text import read_text
from gridconsensus.runtime.mqtt.access import Access, Broker
from gridconsensus.runtime.mqtt.brokers import LOOPBACK, available_kind, serve_broker
from gridconsensus.runtime.processes.loop import end_on_hangup, run_loop, serve
from gridconsensus.runtime.processes.roles import serve_agents, serve_monitor, serve_plant

if TYPE_CHECKING:
    from gridconsensus.scenario.model import Scenario

_NEW_BUS = "Adding a bus that the case never had"
_NEW_LINE = {"r_pu": 0.02, "x_pu": 0.1}

Loop = Annotated[bool, typer.Option("--loop", help="Play the profile again and again.")]

log = logging.getLogger("gridconsensus")


def agent(
    source: shared.OptionalSource = None,
    bus: Annotated[str | None, typer.Option(help="Its id: a bus of SOURCE, or a new one.")] = None,
    config: Annotated[
        str | None,
        typer.Option(
            envvar="GRIDCONSENSUS_AGENT",
            help="Its own data, as JSON or a JSON file, in place of SOURCE. A list runs several agents.",
        ),
    ] = None,
    connect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="BUS[,r_pu=R,x_pu=X]",
            help="A line to an existing bus; r_pu is 0.02 and x_pu 0.1 unless given. Repeatable.",
            rich_help_panel=_NEW_BUS,
        ),
    ] = None,
    unit: Annotated[
        list[str] | None,
        typer.Option(metavar="p_max_mw=MW,c2=..,c1=..", help="A unit. Repeatable.", rich_help_panel=_NEW_BUS),
    ] = None,
    load_mw: Annotated[float, typer.Option(help="Its active load.", rich_help_panel=_NEW_BUS)] = 0.0,
    load_mvar: Annotated[float, typer.Option(help="Its reactive load.", rich_help_panel=_NEW_BUS)] = 0.0,
    algorithm: shared.AlgorithmName = None,
    option: shared.AlgorithmOptions = None,
    limits: Limits = None,
    reactive: shared.Reactive = None,
    broker: shared.Brokers = None,
    grid: shared.GridName = DEFAULT_GRID,
    no_plant: shared.NoPlant = False,
    state: shared.State = None,
) -> None:
    """Run the agent of one bus."""
    if no_plant and (source is None or connect):
        raise InputError("--no-plant is for a bus of SOURCE; on a site, add a new bus to its scenario")
    if (unit or load_mw or load_mvar) and not connect:
        raise InputError("--unit, --load-mw and --load-mvar describe a new bus, which needs --connect")
    if source is None and (limits is not None or reactive is not None):
        raise InputError("--limits and --reactive change a SOURCE; an agent's own data has them under `wiring`")
    if bus is not None and connect:
        if source:
            model = scenario_from(source, algorithm, limits=limits, reactive=reactive).newcomer_config()
        else:
            model = _read_configs(config)[0] if config else AgentConfig(bus="new")
        new = _new_bus(bus, connect, unit or [], load_mw, load_mvar, _settings_of(model, algorithm, option))
        own = [new.wired_like(model.wiring)]
    elif bus is not None and source is not None:
        scenario = scenario_from(source, algorithm, option, limits=limits, reactive=reactive)
        configs = (scenario.on_a_site() if no_plant else scenario).site_agent_configs()
        if bus not in configs:
            raise InputError(f"{source} has no bus {bus}; to add one, give --connect")
        own = [configs[bus]]
    elif bus is None and config is not None:
        own = [given.model_copy(update=_settings_of(given, algorithm, option)) for given in _read_configs(config)]
    else:
        raise InputError("give SOURCE and --bus, or --config, or --bus and --connect for a new bus")
    log.setLevel(logging.INFO)
    serve_agents(own, Access.from_environment(broker or (), grid), state=state)


def plant(
    source: shared.Source,
    algorithm: shared.AlgorithmName = None,
    load_scale: shared.LoadScale = None,
    limits: Limits = None,
    reactive: shared.Reactive = None,
    equipment: shared.Equipment = None,
    speed: Speed = None,
    loop: Loop = False,
    broker: shared.Brokers = None,
    grid: shared.GridName = DEFAULT_GRID,
) -> None:
    """Run the plant: power flow, meters and events."""
    scenario = paced(
        scenario_from(source, algorithm, load_scale=load_scale, limits=limits, reactive=reactive), speed, loop
    )
    config = shared.with_equipment(scenario, equipment).plant_config()
    log.setLevel(logging.INFO)
    serve_plant(config, Access.from_environment(broker or (), grid))


def monitor(
    source: shared.Source,
    algorithm: shared.AlgorithmName = None,
    limits: Limits = None,
    state: shared.State = None,
    broker: shared.Brokers = None,
    grid: shared.GridName = DEFAULT_GRID,
) -> None:
    """Judge a site that has no plant, raise its alarms, and hand overrides to its agents."""
    scenario = scenario_from(source, algorithm, limits=limits).on_a_site()
    log.setLevel(logging.INFO)
    serve_monitor(scenario, Access.from_environment(broker or (), grid), state)


def bridge(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .toml file that names a bus and its devices.")],
    write: Annotated[
        bool, typer.Option("--write", help="Command the devices. Without it, they are only read.")
    ] = False,
    probe: Annotated[
        bool, typer.Option("--probe", help="Show each device and what would be written, and end.")
    ] = False,
    broker: shared.Brokers = None,
    grid: shared.GridName = DEFAULT_GRID,
) -> None:
    """Be the equipment behind a bus: meter its Modbus TCP and MQTT devices, and write their setpoints."""
    from gridconsensus.bridge.config import read_config

    config, _ = read_config(file)
    if not (find_spec("pymodbus") and find_spec("sunspec2")):
        raise InputError('the bridge needs pymodbus and pysunspec2: in the checkout, pip install ".[bridge]"')
    from gridconsensus.bridge.probe import probe as show_devices
    from gridconsensus.bridge.service import run_bridge

    access = Access.from_environment(broker or (), grid)
    if probe:
        return run_loop(show_devices(config, access))
    log.setLevel(logging.INFO)
    if not write:
        log.warning("the bridge only reads; give --write to let it command the devices")
    end_on_hangup()
    serve(run_bridge(config, access, write))


def broker(
    host: Annotated[str, typer.Option(help="The address to listen on. It asks nobody for a password.")] = LOOPBACK,
    port: Annotated[int, typer.Option(min=1, max=65535)] = 1883,
    embedded: Annotated[bool, typer.Option("--embedded", help="Even if Mosquitto is on PATH.")] = False,
) -> None:
    """Run an MQTT broker: Mosquitto if it is on PATH, else the embedded one."""
    kind = "embedded" if embedded else available_kind()
    log.warning("starting the %s broker on %s", kind, Broker(host, port))
    serve_broker(kind, host, port)


def paced(scenario: "Scenario", speed: float | None, loop: bool) -> "Scenario":
    scenario = scenario.with_changes(speed=speed).model_copy(update={"loop": loop or scenario.loop})
    if scenario.loop and scenario.profile is None:
        raise InputError(f"{scenario.name}: only a profile can loop, and it has none with two rows or more")
    if scenario.loop and scenario.profile and float(scenario.events[-1].at) >= scenario.profile.end_s:
        raise InputError(f"{scenario.name}: it cannot loop, since {scenario.events[-1]} comes after the profile's end")
    return scenario


def _read_configs(config: str) -> list[AgentConfig]:
    inline = config.lstrip().startswith(("{", "["))
    text, name = (config, "--config") if inline else (read_text(Path(config), 10_000_000), config)
    try:
        if not text.lstrip().startswith("["):
            return [AgentConfig.model_validate_json(text)]
        configs = TypeAdapter(list[AgentConfig]).validate_json(text)
    except ValidationError as error:
        raise InputError(f"{name}: {explain(error)}") from None
    if not configs or len({config.bus for config in configs}) < len(configs):
        raise InputError(f"{name}: list one or more agents, each for a bus of its own")
    return configs


def _settings_of(model: AgentConfig, algorithm: str | None, option: list[str] | None) -> dict[str, Any]:
    """What all agents of a grid must share, from another agent's data, with the flags laid over it."""
    algorithm = algorithm or model.algorithm
    options = {**(model.options if algorithm == model.algorithm else {}), **shared.key_values(option, "--option")}
    return {key: getattr(model, key) for key in AgentConfig.SHARED} | {"algorithm": algorithm, "options": options}


def _new_bus(
    bus: str, connections: list[str], units: list[str], load_mw: float, load_mvar: float, settings: dict[str, Any]
) -> AgentConfig:
    ends = [connection.split(",") for connection in connections]
    lines = [{"between": (bus, to), **_NEW_LINE, **shared.key_values(keys, "--connect")} for to, *keys in ends]
    own_units = [
        {"id": f"{bus}.{number}", "bus": bus, "v_pu": None, **shared.key_values(keys.split(","), "--unit")}
        for number, keys in enumerate(units, 1)
    ]
    new = {"bus": {"id": bus, "load_mw": load_mw, "load_mvar": load_mvar}, "lines": lines}
    try:
        neighbours = list(dict.fromkeys(to for to, *_ in ends))
        return AgentConfig.model_validate(
            {"bus": bus, "neighbours": neighbours, "units": own_units, "new": new, **settings}
        )
    except ValidationError as error:
        raise InputError(f"the new bus: {explain(error)}") from None
