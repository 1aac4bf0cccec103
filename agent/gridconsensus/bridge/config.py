"""A bridge's file: one bus, and the devices behind it."""

import math
import tomllib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from gridconsensus.bridge.habits import Habits, Seconds, catalogue
from gridconsensus.bridge.maps import WATTS_PER_MW, DeviceMap, Request
from gridconsensus.bridge.points import Point, Register, Topic
from gridconsensus.errors import InputError, explain
from gridconsensus.grid.fields import Id, Number, Positive, Record
from gridconsensus.readers.text import read_text
from gridconsensus.runtime.mqtt.access import Broker

_MODBUS_KEYS = {"host", "port", "device_id", "registers", "map", "maker", "meter", "part"}
_MQTT_KEYS = {"topics", "broker", "ask", "silence_s"}


class Endpoint(Record):
    """A device on Modbus TCP, which has a `host`, or on MQTT, which has `topics`."""

    host: Annotated[str, Field(pattern=r"^[A-Za-z0-9_:%.-]{1,253}$")] | None = None
    port: Annotated[int, Field(ge=1, le=65535, strict=True)] = 502
    device_id: Annotated[int, Field(ge=0, le=255, strict=True)] = 1
    """The Modbus unit identifier."""
    registers: DeviceMap[Register] | None = None
    """Left out for a SunSpec device, which describes itself."""
    map: str | None = None
    """A bundled register map, over which `registers` is laid."""
    maker: str | None = None
    """Whose habits it has. A SunSpec device tells that itself."""
    habits: Habits = Habits()
    meter: Annotated[int, Field(ge=1, le=100, strict=True)] | None = None
    """Which meter of a SunSpec chain."""

    topics: DeviceMap[Topic] | None = None
    broker: str | None = None
    """Left out, it is on the grid's brokers."""
    ask: tuple[Request, ...] = ()
    silence_s: Seconds = 30.0
    """For how long a message with its power counts."""

    rating_mw: Positive | None = None
    capacity_mwh: Positive | None = None
    """What percentages refer to, if the device does not say."""

    def __str__(self) -> str:
        if self.topics:
            return next(str(point) for point in (*self.topics.power, self.topics.run) if point)
        return f"{self.host} port {self.port}, device {self.device_id}"

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def is_meter(self) -> bool:
        return False

    @property
    def label(self) -> str:
        return f"{self.title} at {self}"

    @property
    def written_map(self) -> DeviceMap[Point] | None:
        return self.registers or self.topics

    @cached_property
    def scaled_map(self) -> DeviceMap[Point] | None:
        """The file's map, with its percentages turned into watts and watt-hours."""
        if not (written := self.written_map):
            return None
        wholes = {"rating": self.rating_mw, "capacity": self.capacity_mwh}
        changes: dict[Point, dict[str, Any]] = {}
        for role, point in written.points():
            if point.percent_of and (whole := wholes[point.percent_of]):
                changes[point] = {"scale": point.scale * whole * WATTS_PER_MW / 100, "percent_of": None}
            elif point.percent_of:
                key = "rating_kw" if point.percent_of == "rating" else "capacity_kwh"
                raise ValueError(f"its {role} is in percent, so give {key}")
        return written.replacing(changes)

    @model_validator(mode="before")
    @classmethod
    def _takes_a_bundled_map(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or not isinstance(keys.get("map"), str):
            return keys
        bundled, own = catalogue()["maps"][_known("map", keys["map"], "maps")], keys.get("registers", {})
        return bundled | keys | {"registers": bundled["registers"] | own if isinstance(own, dict) else own}

    @field_validator("maker")
    @classmethod
    def _is_a_known_maker(cls, name: str) -> str:
        return _known("maker", name, "habits")

    @field_validator("broker")
    @classmethod
    def _is_a_url(cls, url: str) -> str:
        try:
            Broker.parse(url)
        except InputError as error:
            raise ValueError(str(error)) from None
        return url

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        if not (self.host or self.topics):
            raise ValueError("give host for a Modbus device, or topics for an MQTT device")
        if stray := self.model_fields_set & (_MODBUS_KEYS if self.topics else _MQTT_KEYS):
            raise ValueError(f"{min(stray)} is not for {'an MQTT' if self.topics else 'a Modbus'} device")
        if (given := self.scaled_map) and (stray := self.model_fields_set & {"meter", "part"}):
            raise ValueError(f"{min(stray)} is for a SunSpec device, and this one has a map")
        if self.meter and not self.is_meter:
            raise ValueError("meter is for the load meter, or a unit with tie = true")
        needed = "run" if isinstance(self, Relay) else "power"
        if (given or isinstance(self, Relay)) and not getattr(given, needed, None):
            raise ValueError(f"its registers or topics need {needed}")
        return self


def _known(key: str, name: str, table: str) -> str:
    if name not in catalogue()[table]:
        raise ValueError(f"no {key} is called {name[:40]!r}: choose from {', '.join(catalogue()[table])}")
    return name


class LoadMeter(Endpoint):
    includes: tuple[Id, ...] = ()
    """Units behind it, whose output it counts against the load."""

    @property
    def title(self) -> str:
        return "the load meter"

    @property
    def is_meter(self) -> bool:
        return True


class Relay(Endpoint):
    """It feeds load that may be shed."""

    id: Id
    load_mw: Positive
    """What opening it sheds."""
    fallback_closed: bool = True

    @property
    def title(self) -> str:
        return f"relay {self.id}"


class UnitDevice(Endpoint):
    id: Id
    tie: bool = False
    """It is the tie to a utility, or whatever else makes up the balance: a meter, which takes no setpoint."""
    part: Literal["battery"] | None = None
    """The battery of a SunSpec hybrid inverter."""
    includes: tuple[Id, ...] = ()
    """Units whose output is part of this device's power, and falls under its cap."""
    fallback_mw: Number | None = None
    """What it should give when nobody dispatches it. No default would be safe for every site."""
    fallback_mvar: Number = 0.0
    p_min_mw: Number | None = None
    p_max_mw: Number | None = None
    q_min_mvar: Number | None = None
    q_max_mvar: Number | None = None
    """No setpoint beyond these is written, nor beyond a SunSpec device's ratings."""

    @property
    def title(self) -> str:
        return f"unit {self.id}"

    @property
    def is_meter(self) -> bool:
        return self.tie

    @property
    def limits_mw(self) -> tuple[float, float]:
        return _range(self.p_min_mw, self.p_max_mw)

    @property
    def limits_mvar(self) -> tuple[float, float]:
        return _range(self.q_min_mvar, self.q_max_mvar)

    @model_validator(mode="after")
    def _has_sound_limits(self) -> Self:
        given = self.written_map
        if self.tie != (self.fallback_mw is None):
            raise ValueError(
                "a tie takes no setpoint, so it has no fallback" if self.tie else "fallback_kw is required"
            )
        if given and self.tie and given.written():
            raise ValueError("a tie is only read, so its map cannot have points to write")
        if given and given.setpoint and None in (self.p_min_mw, self.p_max_mw):
            raise ValueError("a map tells no ratings, so give p_min_kw and p_max_kw")
        if given and given.reactive and None in (self.q_min_mvar, self.q_max_mvar):
            raise ValueError("a map tells no ratings, so give q_min_kvar and q_max_kvar")
        falls_back_to_a_stop = given and given.run and self.fallback_mw == 0
        if not (self.tie or falls_back_to_a_stop or self.limits_mw[0] <= (self.fallback_mw or 0) <= self.limits_mw[1]):
            raise ValueError("the fallback must lie between the unit's least and greatest power")
        if not self.limits_mvar[0] <= self.fallback_mvar <= self.limits_mvar[1]:
            raise ValueError("fallback_kvar, which is 0 unless given, must lie between q_min_kvar and q_max_kvar")
        return self


def _range(least: float | None, most: float | None) -> tuple[float, float]:
    return -math.inf if least is None else least, math.inf if most is None else most


class BridgeConfig(Record):
    version: Literal[1] = 1
    bus: Id
    units: tuple[UnitDevice, ...] = ()
    relays: tuple[Relay, ...] = ()
    """In the order in which they are opened."""
    load_meter: LoadMeter | None = None
    load_from_tie: bool = False
    """The load is what the tie and the other units give together."""
    load_mw: Number = 0.0
    """The bus's load if it has no meter, or until that answers."""
    nominal_v: Positive | None = None
    """The reading of a device's `voltage` at 1 p.u."""
    poll_s: Seconds = 0.25
    """Between two readings of a device."""
    timeout_s: Seconds = 3.0
    """Silence after which a device counts as unavailable, or the agent as gone."""
    revert_s: Seconds = 10.0
    """Silence of this bridge after which a device falls back by itself."""

    @property
    def endpoints(self) -> list[Endpoint]:
        return [*self.units, *self.relays, *filter(None, [self.load_meter])]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.endpoints:
            raise ValueError("give [[units]] or a [load_meter]")
        for kind, ids in ("units", [unit.id for unit in self.units]), ("relays", [relay.id for relay in self.relays]):
            if len(set(ids)) < len(ids):
                raise ValueError(f"two {kind} have the same id")
        if len(set(commanded := list(self._commanded()))) < len(commanded):
            raise ValueError("two units would write the same setpoint register or topic")
        if min(self.timeout_s, self.revert_s) < 3 * self.poll_s:
            raise ValueError("timeout_s and revert_s must each be at least three times poll_s")
        if self.load_from_tie and (self.load_meter or not any(unit.tie for unit in self.units)):
            raise ValueError("load_from_tie needs a unit with tie = true, and no [load_meter]")
        plain = {unit.id for unit in self.units if not unit.includes and not unit.tie}
        for unit in self.units:
            if stray := set(unit.includes) - (set() if unit.tie else plain):
                raise ValueError(f"{unit.title} cannot include {min(stray)}: name a plain unit of this file")
        if self.load_meter and (stray := set(self.load_meter.includes) - {u.id for u in self.units if not u.tie}):
            raise ValueError(f"the load meter cannot include {min(stray)}: name a unit of this file, but not a tie")
        hybrids = {str(unit): unit.id for unit in self.units if unit.part}
        for unit in self.units:
            battery = None if unit.part or unit.tie or unit.written_map else hybrids.get(str(unit))
            if battery and battery not in unit.includes:
                raise ValueError(f'{unit.title} shares an inverter with {battery}, so give it includes = ["{battery}"]')
        return self

    def _commanded(self) -> Iterator[object]:
        for device in self.endpoints:
            if (given := device.written_map) and not device.is_meter:
                for point in filter(None, (*given.setpoint, given.run)):
                    if isinstance(point, Topic):  # one topic may take several commands, told apart by their payloads
                        yield device.broker, point.topic, point.payload_for(1)
                    else:
                        yield str(device), str(point)
            elif isinstance(device, UnitDevice) and not device.tie:
                yield str(device), device.part


def read_config(path: Path) -> tuple[BridgeConfig, str]:
    """With the file's text."""
    text = read_text(path, 1_000_000)
    try:
        return BridgeConfig.model_validate(tomllib.loads(text)), text
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None
