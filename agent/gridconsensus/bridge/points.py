"""A point is one figure of a device: a Modbus register, or a place in an MQTT message."""

import json
import math
import struct
from collections.abc import Iterable, Mapping, Set
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from gridconsensus.grid.fields import LARGEST_NUMBER, Number, Positive, Record

MOST_WORDS = 125
"""In one Modbus request."""
_FORMATS = {"bit": "H", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q"}
_FORMATS |= {"float32": "f", "float64": "d"}
_LARGEST_EXPONENT = 10
_TRUTHS = {"on": 1.0, "true": 1.0, "online": 1.0, "off": 0.0, "false": 0.0, "offline": 0.0}

Address = Annotated[int, Field(ge=0, le=0xFFFF, strict=True)]
Table = Literal["holding", "input", "coil"]
Words = Mapping[tuple[Table, int], int]
"""What has been read from a device: 16 bits for each table and address."""
TopicName = Annotated[str, Field(pattern=r"^[^+#\x00-\x1f]{1,500}$")]


class Span(NamedTuple):
    table: Table
    address: int
    length: int


class Point(Record):
    """What the figure means. Which of these keys apply depends on its place in a map."""

    scale: Number = 1.0
    """Watts, vars, volts, watt-hours or seconds for each count. A negative one turns the sign."""
    percent_of: Literal["rating", "capacity"] | None = None
    """Then `scale` is the percent of that for each count."""

    stopped: tuple[int, ...] = ()
    """States in which the unit is unavailable."""
    working: tuple[int, ...] = ()
    """If given, it is unavailable in every other state."""
    resting: tuple[int, ...] = ()
    """States in which it is unavailable unless it was told to give nothing."""

    smallest: Positive | None = None
    """A setpoint of fewer counts, or of the other sign, is written as 0."""
    value: Number | None = None
    """What a switch is set to."""
    charging: Number | None = None
    """Its value while the setpoint is negative."""
    idle: Number | None = None
    """Its value while the setpoint is 0."""
    again: Literal["never", "timer", "setpoint"] | None = None
    """When it is written though it holds its value: as the revert timer is fed, or with each new setpoint too."""
    pulse: bool = False
    """A new setpoint counts only once this switch has been 0 in between."""

    @model_validator(mode="after")
    def _has_a_scale(self) -> Self:
        if abs(self.scale) < 1 / LARGEST_NUMBER:
            raise ValueError("scale must not be 0")
        return self

    @property
    def echo(self) -> "Point | None":
        """Where to read what it holds, if anywhere."""
        raise NotImplementedError

    @property
    def step(self) -> float:
        """The least change of count that it can hold."""
        return 0.0

    def fitted(self, count: float) -> float:
        """The nearest count that it can hold."""
        return count

    def count_for(self, value: float) -> float:
        count = self.fitted(value / self.scale)
        return 0.0 if self.smallest and count < self.smallest else count

    def _scaled(self, count: float) -> float | None:
        value = count * self.scale
        return value if abs(value) <= LARGEST_NUMBER else None


class Register(Point):
    address: Address
    """As on the wire, counted from 0."""
    type: Literal["bit", "int16", "uint16", "int32", "uint32", "int64", "float32", "float64"]
    table: Table = "holding"
    low_word_first: bool = False
    exponent_at: Address | None = None
    """The address of a power of ten that multiplies the scale, and may change from one reading to the next."""
    missing: int | None = None
    """The count by which the device says that it has no figure."""
    read_back: bool = True

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        if (self.type == "bit") != (self.table == "coil"):
            raise ValueError('type = "bit" and table = "coil" go together')
        if self.span.address + self.span.length > 0x10000:
            raise ValueError("it ends beyond the last address, 65535")
        if self.span.length > MOST_WORDS:
            raise ValueError(f"one request must reach it and exponent_at, so they must lie within {MOST_WORDS} words")
        return self

    def __str__(self) -> str:
        return f"{'coil' if self.table == 'coil' else 'address'} {self.address}"

    @property
    def echo(self) -> Point | None:
        return self if self.read_back else None

    @property
    def step(self) -> float:
        return 0.0 if self.type.startswith("float") else 1.0

    @property
    def span(self) -> Span:
        addresses = [*self.addresses, *([] if self.exponent_at is None else [self.exponent_at])]
        return Span(self.table, min(addresses), max(addresses) - min(addresses) + 1)

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + struct.calcsize(">" + _FORMATS[self.type]) // 2)

    def read(self, words: Words) -> float | None:
        """None if the device has no figure, or none that makes sense."""
        own = [words[self.table, address] for address in self.addresses][:: -1 if self.low_word_first else 1]
        (count,) = struct.unpack(">" + _FORMATS[self.type], struct.pack(f">{len(own)}H", *own))
        exponent = 0 if self.exponent_at is None else (words[self.table, self.exponent_at] ^ 0x8000) - 0x8000
        if count == self.missing or abs(exponent) > _LARGEST_EXPONENT:
            return None
        return self._scaled(float(count * 10.0**exponent))

    def fitted(self, count: float) -> float:
        """It never wraps round, and avoids the far end of each range, which is the usual mark of a missing figure."""
        if not self.step:
            return count
        bits, is_signed = 16 * len(self.addresses), self.type.startswith("int")
        most = 1 if self.type == "bit" else 2 ** (bits - 1) - 1 if is_signed else 2**bits - 2
        return min(max(round(count), -most if is_signed else 0), int(most))

    def words_for(self, count: float) -> list[int]:
        words = struct.unpack(f">{len(self.addresses)}H", struct.pack(">" + _FORMATS[self.type], self.fitted(count)))
        return list(words[:: -1 if self.low_word_first else 1])


def _split_path(path: object) -> object:
    return tuple(path.split(".")) if isinstance(path, str) else path


class Topic(Point):
    topic: TopicName
    path: Annotated[tuple[str, ...], BeforeValidator(_split_path)] = ()
    """The way to the figure in a JSON payload: keys, and places in lists from 0."""
    payload: str = "{count}"
    """What is published, with the figure in place of {count}."""
    on: str | None = None
    off: str | None = None
    """The payloads for counts other than 0, and for 0."""
    whole: bool = False
    """Counts are rounded to whole numbers."""
    confirm: "Topic | None" = None
    """Where the device tells the count that it holds."""

    @model_validator(mode="after")
    def _can_be_published(self) -> Self:
        if "{count}" not in self.payload:
            raise ValueError("payload must have {count} where the figure goes")
        if (self.on is None) != (self.off is None):
            raise ValueError("give both on and off")
        return self

    def __str__(self) -> str:
        return f"topic {self.topic}"

    @property
    def echo(self) -> Point | None:
        return self.confirm and self.confirm.model_copy(update={"scale": self.scale * self.confirm.scale})

    @property
    def step(self) -> float:
        return float(self.whole)

    def fitted(self, count: float) -> float:
        return round(count, 0 if self.whole else 3) + 0.0

    def read(self, payload: bytes) -> float | None:
        """None if it says that there is no figure. Raises LookupError if the message is about something else."""
        found: Any = payload.decode(errors="replace")
        try:
            found = json.loads(found) if self.path else found.strip().strip('"')
            for key in self.path:
                found = found[int(key)] if isinstance(found, list) else dict.__getitem__(found, key)
        except (TypeError, ValueError, RecursionError):
            raise LookupError from None
        try:
            count = float(_TRUTHS.get(found.lower(), found) if isinstance(found, str) else found)
        except (TypeError, ValueError, OverflowError):
            return None
        return self._scaled(count) if math.isfinite(count) else None

    def payload_for(self, count: float) -> bytes:
        word = self.on if count else self.off
        return (self.payload.replace("{count}", f"{count:.12g}") if word is None else word).encode()


def spans_of(registers: Iterable[Register], readable: Set[int] = frozenset()) -> list[Span]:
    """The requests for one reading. They cross a gap only if it is known to be readable: a device may refuse one."""
    spans: list[Span] = []
    for span in sorted(register.span for register in registers):
        if spans and (last := spans[-1]).table == span.table:
            length = max(last.length, span.address + span.length - last.address)
            if length <= MOST_WORDS and all(at in readable for at in range(last.address + last.length, span.address)):
                spans[-1] = last._replace(length=length)
                continue
        spans.append(span)
    return spans
