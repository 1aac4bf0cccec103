"""Asks a Modbus device what it is, as a generator that yields what to read. It does no I/O."""

import struct
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from sunspec2.device import get_model_def

from gridconsensus.bridge.maps import DeviceError, DeviceMap, IllegalError, RefusalError, SilenceError
from gridconsensus.bridge.points import MOST_WORDS, Point, Register, Span, Table

_BASES, _MARKER, _END = (40000, 0, 50000), [0x5375, 0x6E53], 0xFFFF
_MOST_MODELS = 200
_TYPES = {
    "int16": ("int16", -0x8000),
    "uint16": ("uint16", 0xFFFF),
    "enum16": ("uint16", 0xFFFF),
    "bitfield16": ("uint16", 0xFFFF),
    "int32": ("int32", -0x8000_0000),
    "uint32": ("uint32", 0xFFFF_FFFF),
    "float32": ("float32", None),
}
"""Each SunSpec type as a register's, with the count that marks a point as not implemented."""

T = TypeVar("T")
Asking = Generator[Span, list[int], T]
"""It is sent the words of each span, or thrown a DeviceError."""


class _Place(NamedTuple):
    address: int
    definition: dict[str, Any]


class Model:
    """One block of a SunSpec chain. pysunspec2 supplies its layout."""

    def __init__(self, number: int, address: int, length: int) -> None:
        self.number, self.address, self.end = number, address, address + 2 + length
        self.words: dict[tuple[Table, int], int] = {}
        self._places: dict[str, _Place] = {}

    def load(self) -> Asking[None]:
        self._places = dict(self._layout())
        body = [place for place in self._places.values() if place.address >= self.address + 2]
        yield from self._read([range(address, address + point["size"]) for address, point in body])

    def _layout(self) -> Iterator[tuple[str, _Place]]:
        """The points of a repeating group are named "0.DCW", "1.DCW" and so on."""
        group, address = get_model_def(self.number)["group"], self.address
        named = [(point["name"], point) for point in group["points"]]
        if self.number == 160:
            module = group["groups"][0]["points"]
            named += [
                (f"{n}.{point['name']}", point) for n in range(min(self.end - address, 2000) // 20) for point in module
            ]
        for name, point in named:
            if address + point["size"] <= self.end:
                yield name, _Place(address, point)
            address += point["size"]

    def _read(self, points: Sequence[range]) -> Asking[None]:
        """One register that cannot be read spoils a whole request, so a refused one is halved until that is found."""
        if not points:
            return
        start, length = points[0].start, points[-1].stop - points[0].start
        if length <= MOST_WORDS:
            try:
                words = yield Span("holding", start, length)
            except IllegalError:
                pass
            else:
                self.words.update({("holding", at): word for at, word in enumerate(words, start)})
                return
        if len(points) > 1:
            yield from self._read(points[: len(points) // 2])
            yield from self._read(points[len(points) // 2 :])

    def names(self) -> list[str]:
        return list(self._places)

    def register(self, name: str) -> Register | None:
        """If the model has room for the point and its scale factor, whether or not the device implements it."""
        if name not in self._places:
            return None
        address, definition = self._places[name]
        exponent = self._places.get(definition.get("sf", ""))
        if definition["type"] not in _TYPES or ("sf" in definition and not exponent):
            return None
        kind, missing = _TYPES[definition["type"]]
        keys = {"address": address, "type": kind, "missing": missing, "exponent_at": exponent and exponent.address}
        return (
            Register.model_validate(keys) if not exponent or abs(exponent.address - address) < MOST_WORDS - 1 else None
        )

    def has_read(self, register: Register) -> bool:
        return all(("holding", at) in self.words for at in register.addresses)

    def can_poll(self, register: Register) -> bool:
        return self.has_read(register) and (
            register.exponent_at is None or ("holding", register.exponent_at) in self.words
        )

    def value(self, name: str) -> float | None:
        register = self.register(name)
        return register.read(self.words) if register and self.can_poll(register) else None

    def factor(self, register: Register) -> float | None:
        """What its scale factor is now."""
        if register.exponent_at is None:
            return 1.0
        exponent = self.words.get(("holding", register.exponent_at))
        return (
            None if exponent is None or exponent == 0x8000 else 10.0 ** max(min((exponent ^ 0x8000) - 0x8000, 10), -10)
        )

    def symbols(self, name: str) -> dict[str, int]:
        return {symbol["name"]: symbol["value"] for symbol in self._places[name].definition.get("symbols", ())}

    def text(self, name: str) -> str:
        address, definition = self._places.get(name, (0, {"size": 0}))
        words = [self.words.get(("holding", at), 0) for at in range(address, address + definition["size"])]
        text = struct.pack(f">{len(words)}H", *words).partition(b"\0")[0].decode(errors="replace")
        return "".join(filter(str.isprintable, text)).strip()


def walk_chain() -> Asking[list[Model]]:
    """The models of a SunSpec device, not yet loaded."""
    address, chain = (yield from _find_marker()), []
    for _ in range(_MOST_MODELS):
        try:
            number, length = yield Span("holding", address, 2)
        except IllegalError:  # some devices end their chain without the mark
            break
        if number in (_END, 0) or (model := Model(number, address, length)).end > 0xFFFE:
            break
        chain.append(model)
        address = model.end
    return chain


def _find_marker() -> Asking[int]:
    silences = []
    for base in _BASES:
        try:
            if (yield Span("holding", base, 2)) == _MARKER:
                return base + 2
        except RefusalError:
            continue
        except SilenceError as silence:  # some devices say nothing of an address that they lack
            silences.append(silence)
    if len(silences) == len(_BASES):
        raise silences[0]
    raise DeviceError("there is no SunSpec marker at 40000, 0 or 50000: check device_id, or give a register map")


def survey(given: DeviceMap[Point]) -> Asking[DeviceMap[Point]]:
    """The map of a file, with those registers marked that the device lets us write but not read."""
    unreadable = []
    for register in given.written():
        if isinstance(register, Register) and register.read_back:
            try:
                yield register.span
            except (IllegalError, SilenceError):
                unreadable.append(register)
    return given.replacing({register: {"read_back": False} for register in unreadable})
