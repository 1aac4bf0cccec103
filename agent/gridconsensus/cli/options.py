"""Arguments that several commands share."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridconsensus.errors import InputError

if TYPE_CHECKING:
    from gridconsensus.scenario.model import Scenario

_SOURCE_HELP = "A bundled scenario, a PYPOWER case name, a .toml scenario or a MATPOWER .m or .mat file."

Source = Annotated[str, typer.Argument(metavar="SOURCE", help=_SOURCE_HELP)]
OptionalSource = Annotated[str | None, typer.Argument(metavar="[SOURCE]", help=_SOURCE_HELP)]
AlgorithmName = Annotated[str | None, typer.Option("--algorithm", help="The method; `gridconsensus list` names them.")]
AlgorithmOptions = Annotated[
    list[str] | None, typer.Option("--option", metavar="KEY=VALUE", help="An option of the method. Repeatable.")
]
LoadScale = Annotated[float | None, typer.Option(help="Multiply every active and reactive load.")]
Drop = Annotated[float | None, typer.Option(help="Probability of losing each message on each link.")]
Reactive = Annotated[
    bool | None, typer.Option("--reactive/--no-reactive", help="Dispatch reactive power and held voltages too.")
]
Seed = Annotated[int, typer.Option(help="Seeds the network's faults and, in virtual time, everything else.")]
Timeout = Annotated[float | None, typer.Option(metavar="SECONDS", help="Give up after this much of the grid's time.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Brokers = Annotated[
    list[str] | None,
    typer.Option(
        "--broker",
        metavar="URL",
        envvar="GRIDCONSENSUS_BROKER",
        help="mqtt://host:port, mqtts://, ws:// or wss://. Repeatable.",
    ),
]
Equipment = Annotated[
    list[str] | None, typer.Option(metavar="BUS", help="A bus whose real equipment, or bridge, meters it. Repeatable.")
]
NoPlant = Annotated[bool, typer.Option("--no-plant", help="A real site: every bus has real equipment.")]
State = Annotated[
    Path | None,
    typer.Option(metavar="DIR", envvar="GRIDCONSENSUS_STATE", help="Keep overrides and the like here, over a restart."),
]
GridName = Annotated[str, typer.Option("--grid", envvar="GRIDCONSENSUS_GRID", help="Topics sit under grid/NAME/.")]


def key_values(pairs: list[str] | None, flag: str) -> dict[str, Any]:
    """KEY=VALUE pairs. A value is read as TOML where it can be, so 0.5 is a number and true a truth value."""
    values: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals):
            raise InputError(f"{flag}: write KEY=VALUE, not {pair!r}")
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key] = text
    return values


def with_equipment(scenario: "Scenario", buses: Iterable[str] | None) -> "Scenario":
    """As if these buses were listed under `external.equipment` too."""
    equipment = tuple(dict.fromkeys([*scenario.external.equipment, *(buses or ())]))
    if unknown := set(equipment) - {bus.id for bus in scenario.grid.buses}:
        raise InputError(f"{scenario.name} has no bus {min(unknown)}")
    return scenario.model_copy(update={"external": scenario.external.model_copy(update={"equipment": equipment})})
