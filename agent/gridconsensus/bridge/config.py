"""A bridge's file: one bus, and the devices behind it."""

import math
import tomllib
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError, model_validator

from gridconsensus.bridge.registers import RegisterMap
from gridconsensus.errors import InputError, explain
from gridconsensus.grid.fields import Id, Number, Record
from gridconsensus.readers.text import read_text

Seconds = Annotated[Number, Field(ge=0.01, le=3600)]


class Endpoint(Record):
    host: Annotated[str, Field(pattern=r"^[A-Za-z0-9_:%.-]{1,253}$")]
    port: Annotated[int, Field(ge=1, le=65535, strict=True)] = 502
    device_id: Annotated[int, Field(ge=0, le=255, strict=True)] = 1
    """The Modbus unit identifier."""
    registers: RegisterMap | None = None
    """Left out for a SunSpec device, which describes itself."""

    def __str__(self) -> str:
        return f"{self.host} port {self.port}, device {self.device_id}"


class UnitDevice(Endpoint):
    id: Id
    fallback_mw: Number
    """What it should give when nobody dispatches it. No default would be safe for every site."""
    p_min_mw: Number | None = None
    p_max_mw: Number | None = None
    """No setpoint beyond these is written, nor beyond a SunSpec device's ratings."""

    @property
    def limits_mw(self) -> tuple[float, float]:
        return (
            -math.inf if self.p_min_mw is None else self.p_min_mw,
            math.inf if self.p_max_mw is None else self.p_max_mw,
        )

    @model_validator(mode="after")
    def _has_sound_limits(self) -> Self:
        if self.registers and self.registers.setpoint and None in (self.p_min_mw, self.p_max_mw):
            raise ValueError("a register map tells no ratings, so give p_min_kw and p_max_kw")
        if not self.limits_mw[0] <= self.fallback_mw <= self.limits_mw[1]:
            raise ValueError("the fallback must lie between the unit's least and greatest power")
        return self


class BridgeConfig(Record):
    version: Literal[1] = 1
    bus: Id
    units: tuple[UnitDevice, ...] = ()
    load_meter: Endpoint | None = None
    load_mw: Number = 0.0
    """The bus's load if it has no meter, or until that answers."""
    poll_s: Seconds = 0.25
    """Between two readings of a device."""
    timeout_s: Seconds = 3.0
    """Silence after which a device counts as unavailable, or the agent as gone."""
    revert_s: Seconds = 10.0
    """Silence of this bridge after which a device falls back by itself."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.units or self.load_meter):
            raise ValueError("give [[units]] or a [load_meter]")
        if len({unit.id for unit in self.units}) < len(self.units):
            raise ValueError("two units have the same id")
        mapped = [(str(unit), unit.registers.setpoint) for unit in self.units if unit.registers]
        commanded = [(place, setpoint.address) for place, setpoint in mapped if setpoint]
        commanded += [(str(unit), -1) for unit in self.units if not unit.registers]
        if len(set(commanded)) < len(commanded):
            raise ValueError("two units would write the same setpoint register")
        if min(self.timeout_s, self.revert_s) < 3 * self.poll_s:
            raise ValueError("timeout_s and revert_s must each be at least three times poll_s")
        return self


def read_config(path: Path) -> tuple[BridgeConfig, str]:
    """With the file's text."""
    text = read_text(path, 1_000_000)
    try:
        return BridgeConfig.model_validate(tomllib.loads(text)), text
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None
