"""Where makers' devices depart from the standard. The facts are data, in makers.toml."""

import re
import tomllib
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, Literal

from pydantic import Field

from gridconsensus.grid.fields import Number, Record

Seconds = Annotated[Number, Field(ge=0.01, le=3600)]


class Habits(Record):
    answer_s: Seconds | None = None
    """How long an answer may take."""
    pause_s: Annotated[Number, Field(ge=0, le=60)] = 0.0
    """Between connecting and the first request."""
    function: Literal[6, 16] = 16
    """The Modbus function that is tried first for a single register."""
    standby_below: Annotated[Number, Field(ge=0, le=1)] | None = None
    """The share of its rating at or below which a setpoint may send it to rest."""
    start_s: Seconds = 60.0
    """How long it may take to wake or start."""

    # The rest is for SunSpec, and names its points.
    meter_sign: Literal[-1, 1] = 1
    hybrid: bool | None = None
    """Whether its power includes PV beside a battery's. Left out, its models decide."""
    prefer: str | None = None
    """The setpoint to use, if it has several."""
    write_only: tuple[str, ...] = ()
    again: tuple[str, ...] = ()
    """Switches that must be written with every setpoint."""
    pulse: tuple[str, ...] = ()
    """Those of them that must be 0 in between."""
    fixed: dict[str, Number] = {}
    """Points of the control in use that are held at a value, and serve nothing else."""
    stopped_vendor_states: tuple[int, ...] = ()


@cache
def catalogue() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("makers.toml").read_text(encoding="utf-8"))


def habits_of(
    maker: str | None, overrides: Habits, manufacturer: str = "", model: str = ""
) -> tuple[list[str], Habits]:
    """The entries that apply, and their sum. Without a `maker`, they are picked by what a device calls itself."""
    names: list[str] = []
    keys: dict[str, Any] = {}
    for name, entry in catalogue()["habits"].items():
        is_named = maker is not None and (maker + "-").startswith(name + "-")
        if is_named or (maker is None and re.match(entry["matches"], f"{manufacturer} {model}", re.IGNORECASE)):
            names.append(name)
            keys |= {key: value for key, value in entry.items() if key != "matches"}
    return names, Habits.model_validate(keys | overrides.model_dump(exclude_unset=True))
