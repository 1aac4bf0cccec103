"""Where a device keeps its figures, and how they are encoded. A file gives such a map, or SunSpec discovery does."""

import math
import struct
from collections.abc import Mapping
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from gridconsensus.grid.fields import LARGEST_NUMBER, Number, Record

MOST_WORDS = 125
"""In one Modbus request."""
WATTS_PER_MW = 1e6
_FORMATS = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q", "float32": "f", "float64": "d"}
_LARGEST_EXPONENT = 10

Address = Annotated[int, Field(ge=0, le=0xFFFF, strict=True)]
Table = Literal["holding", "input"]
Words = Mapping[tuple[Table, int], int]
"""What has been read from a device: 16 bits for each table and address."""


class Span(NamedTuple):
    table: Table
    address: int
    length: int


class Write(NamedTuple):
    address: int
    words: list[int]


class Reading(NamedTuple):
    p_mw: float
    running: bool = True
    available_mw: float | None = None
    energy_mwh: float | None = None


class Register(Record):
    address: Address
    """As on the wire, counted from 0."""
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "float32", "float64"]
    table: Table = "holding"
    scale: Number = 1.0
    """Watts, watt-hours or seconds for each count. A negative one turns the sign."""
    low_word_first: bool = False
    exponent_at: Address | None = None
    """The address of a power of ten that multiplies the scale, and may change from one reading to the next."""
    missing: int | None = None
    """The count by which the device says that it has no figure."""

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        if abs(self.scale) < 1 / LARGEST_NUMBER:
            raise ValueError("scale must not be 0")
        if self.span.address + self.span.length > 0x10000:
            raise ValueError("it ends beyond the last address, 65535")
        if self.span.length > MOST_WORDS:
            raise ValueError(f"one request must reach it and exponent_at, so they must lie within {MOST_WORDS} words")
        return self

    @property
    def span(self) -> Span:
        addresses = [*self._addresses, *([] if self.exponent_at is None else [self.exponent_at])]
        return Span(self.table, min(addresses), max(addresses) - min(addresses) + 1)

    @property
    def _addresses(self) -> range:
        return range(self.address, self.address + struct.calcsize(">" + _FORMATS[self.type]) // 2)

    def read(self, words: Words) -> float | None:
        """None if the device has no figure, or none that makes sense."""
        own = [words[self.table, address] for address in self._addresses][:: -1 if self.low_word_first else 1]
        (count,) = struct.unpack(">" + _FORMATS[self.type], struct.pack(f">{len(own)}H", *own))
        exponent = 0 if self.exponent_at is None else (words[self.table, self.exponent_at] ^ 0x8000) - 0x8000
        if count == self.missing or abs(exponent) > _LARGEST_EXPONENT:
            return None
        value = float(count * self.scale * 10.0**exponent)
        return value if abs(value) <= LARGEST_NUMBER else None

    def write(self, value: float) -> Write:
        """A value that does not fit becomes the nearest that does. It never wraps round."""
        count, size = value / self.scale, len(self._addresses)
        if not self.type.startswith("float"):
            # The count at the far end of each range is the usual mark of a missing figure.
            most = 2 ** (16 * size) - 2 if self.type.startswith("u") else 2 ** (16 * size - 1) - 1
            count = min(max(round(count), 0 if self.type.startswith("u") else -most), most)
        words = struct.unpack(f">{size}H", struct.pack(">" + _FORMATS[self.type], count))
        return Write(self.address, list(words[:: -1 if self.low_word_first else 1]))


class State(Register):
    stopped: Annotated[tuple[int, ...], Field(min_length=1)]
    """The values at which the unit is unavailable."""


class Switch(Register):
    value: Number


class RegisterMap(Record):
    """Power is positive when a unit gives it, and when a load takes it."""

    power: Register
    available: Register | None = None
    """The most power that the unit could give now."""
    energy: Register | None = None
    states: tuple[State, ...] = ()
    setpoint: Register | None = None
    revert_setpoint: Register | None = None
    """What the device turns to when its timer runs out."""
    revert_timer: Register | None = None
    """For how long the device keeps a setpoint that is not written again."""
    switches: tuple[Switch, ...] = ()
    """Written in this order after the others, to put the setpoint in force."""

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        written = filter(None, (self.setpoint, self.revert_setpoint, self.revert_timer, *self.switches))
        for register in written:
            if register.table != "holding" or register.exponent_at is not None:
                raise ValueError(
                    f"address {register.address} is written, so it must be holding and have no exponent_at"
                )
        return self

    def spans(self) -> list[Span]:
        """The requests for one reading. They cross no gap, since a device may refuse the addresses in one."""
        spans: list[Span] = []
        for span in sorted(read.span for read in (self.power, self.available, self.energy, *self.states) if read):
            if spans and (last := spans[-1]).table == span.table and span.address <= last.address + last.length:
                length = max(last.length, span.address + span.length - last.address)
                if length <= MOST_WORDS:
                    spans[-1] = last._replace(length=length)
                    continue
            spans.append(span)
        return spans

    def reading(self, words: Words) -> Reading:
        def in_mega(register: Register | None) -> float | None:
            value = register.read(words) if register else None
            return None if value is None else value / WATTS_PER_MW

        p_mw, available_mw, energy_mwh = map(in_mega, (self.power, self.available, self.energy))
        if p_mw is None:
            return Reading(0.0, running=False)
        running = not any(state.read(words) in state.stopped for state in self.states)
        available_mw = None if available_mw is None else max(available_mw, p_mw, 0.0)
        return Reading(p_mw, running, available_mw, None if energy_mwh is None else max(energy_mwh, 0.0))

    def arming(self, p_mw: float, fallback_mw: float, revert_s: float) -> list[Write]:
        """All that puts a setpoint in force. The timer comes first, so that no setpoint is ever left without it."""
        values = [
            (self.revert_setpoint, fallback_mw * WATTS_PER_MW),
            (self.revert_timer, math.ceil(revert_s)),
            (self.setpoint, p_mw * WATTS_PER_MW),
            *((switch, switch.value) for switch in self.switches),
        ]
        return [register.write(value) for register, value in values if register]


class Device(NamedTuple):
    """What is known of a device once it has been reached."""

    name: str
    registers: RegisterMap
    p_min_mw: float = -math.inf
    p_max_mw: float = math.inf


class DeviceError(Exception):
    """A device cannot be reached, or cannot be used as it is."""


class RefusalError(DeviceError):
    """A device has answered with a Modbus exception."""
