"""Turns what a SunSpec device says of itself into a register map. pysunspec2 supplies the layout of each model."""

import struct
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from sunspec2.device import get_model_def

from gridconsensus.bridge.registers import (
    MOST_WORDS,
    WATTS_PER_MW,
    Device,
    DeviceError,
    RefusalError,
    Register,
    RegisterMap,
    Span,
    State,
    Switch,
    Table,
)

_BASES, _MARKER, _END = (40000, 0, 50000), [0x5375, 0x6E53], 0xFFFF
_MOST_MODELS = 200
_TYPES = {
    "int16": ("int16", -0x8000),
    "uint16": ("uint16", 0xFFFF),
    "enum16": ("uint16", 0xFFFF),
    "int32": ("int32", -0x8000_0000),
    "uint32": ("uint32", 0xFFFF_FFFF),
    "float32": ("float32", None),
}
"""Each SunSpec type as a register's, with the count that marks a point as not implemented."""

# Points are (model, name). Of several, the first that the device implements is used.
Point = tuple[int, str]
_INVERTERS, _METERS = (103, 102, 101, 113, 112, 111), (203, 204, 202, 201, 213, 214, 212, 211)
_UNIT_POWER = [(model, "W") for model in (701, *_INVERTERS)]
_LOAD_POWER = [(model, "W") for model in _METERS]
_RATING = [(702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg")]
_DISCHARGE_RATING = [(702, "WDisChaRteMax"), (702, "WDisChaRteMaxRtg"), (802, "WDisChaRteMax"), (120, "MaxDisChaRte")]
_CHARGE_RATING = [(702, "WChaRteMax"), (702, "WChaRteMaxRtg"), (802, "WChaRteMax"), (120, "MaxChaRte")]
_CAPACITY = [(713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg")]
_STATE_OF_CHARGE = [(713, "SoC"), (802, "SoC"), (124, "ChaState")]
_STATES = [(701, "St"), (701, "InvSt"), (701, "ConnSt"), (713, "Sta"), (802, "State"), *((m, "St") for m in _INVERTERS)]
_STOPPED = {"OFF", "SHUTTING_DOWN", "FAULT", "DISCONNECTED", "ERROR"}


class _Control(NamedTuple):
    """One of the ways in which SunSpec sets active power, by the names of its points."""

    model: int
    setpoint: str
    revert_setpoint: str
    revert_timer: str
    switches: Mapping[str, int]
    only_caps: bool = False


_CONTROLS = (
    _Control(704, "WSet", "WSetRvrt", "WSetRvrtTms", {"WSetMod": 1, "WSetEnaRvrt": 1, "WSetEna": 1}),
    _Control(704, "WSetPct", "WSetPctRvrt", "WSetRvrtTms", {"WSetMod": 0, "WSetEnaRvrt": 1, "WSetEna": 1}),
    _Control(
        704, "WMaxLimPct", "WMaxLimPctRvrt", "WMaxLimPctRvrtTms", {"WMaxLimPctEnaRvrt": 1, "WMaxLimPctEna": 1}, True
    ),
    _Control(123, "WMaxLimPct", "", "WMaxLimPct_RvrtTms", {"WMaxLim_Ena": 1}, True),
)
_USED_MODELS = {1, 122, 123, 704} | {
    model for model, _ in (*_UNIT_POWER, *_LOAD_POWER, *_RATING, *_CAPACITY, *_STATE_OF_CHARGE)
}

Discovery = Generator[Span, list[int], Device]
"""It yields what to read, and is sent the words or thrown a RefusalError."""


def discover(is_load: bool) -> Discovery:
    address, models, seen = (yield from _find_marker()), _Models(), []
    for _ in range(_MOST_MODELS):
        try:
            model, length = yield Span("holding", address, 2)
        except RefusalError:  # some devices end their chain without the mark
            break
        if model in (_END, 0) or (end := address + 2 + length) > 0xFFFE:
            break
        if model in _USED_MODELS and model not in seen:
            words = []
            for start in range(address, end, MOST_WORDS):
                words += yield Span("holding", start, min(MOST_WORDS, end - start))
            models.add(model, address, words)
        seen.append(model)
        address = end
    name = f"{models.text((1, 'Mn'))} {models.text((1, 'Md'))}, SunSpec models {', '.join(map(str, seen)) or 'none'}"
    if not (power := models.first(_LOAD_POWER if is_load else _UNIT_POWER, may_be_missing=True)):
        raise DeviceError(f"no {'meter' if is_load else 'inverter'} model gives its power ({name.strip(', ')})")
    return Device(name.strip(", "), RegisterMap(power=power)) if is_load else _unit(models, name.strip(", "), power)


def _find_marker() -> Generator[Span, list[int], int]:
    for base in _BASES:
        try:
            if (yield Span("holding", base, 2)) == _MARKER:
                return base + 2
        except RefusalError:
            continue
    raise DeviceError("there is no SunSpec marker at 40000, 0 or 50000: check device_id, or give a register map")


class _Models:
    """The points of the models that were read, as registers."""

    def __init__(self) -> None:
        self.words: dict[tuple[Table, int], int] = {}
        self._points: dict[Point, tuple[int, dict[str, Any]]] = {}

    def add(self, model: int, address: int, words: Sequence[int]) -> None:
        self.words.update({("holding", at): word for at, word in enumerate(words, address)})
        end = address + len(words)
        for point in get_model_def(model)["group"]["points"]:
            if address + point["size"] <= end:
                self._points[model, point["name"]] = address, point
            address += point["size"]

    def register(self, point: Point, may_be_missing: bool = False) -> Register | None:
        if point not in self._points:
            return None
        address, definition = self._points[point]
        exponent = self._points.get((point[0], definition.get("sf", "")))
        if "sf" in definition and not exponent:
            return None
        kind, missing = _TYPES[definition["type"]]
        keys = {"address": address, "type": kind, "missing": missing, "exponent_at": exponent and exponent[0]}
        register = Register.model_validate(keys)
        return register if may_be_missing or register.read(self.words) is not None else None

    def first(self, points: Sequence[Point], may_be_missing: bool = False) -> Register | None:
        """With `may_be_missing`, also one that has no figure now, as some inverters have none at night."""
        found = next(filter(None, map(self.register, points)), None)
        return found or next(filter(None, (self.register(point, may_be_missing) for point in points)), None)

    def rating(self, points: Sequence[Point]) -> float | None:
        return next(filter(None, (r.read(self.words) for r in map(self.register, points) if r)), None)

    def for_writing(self, point: Point, scale: float = 1.0) -> Register | None:
        """Its scale factor is taken once: a setting's does not change."""
        if not (register := self.register(point)):
            return None
        if register.exponent_at is not None:
            scale *= 10.0 ** (Register(address=register.exponent_at, type="int16").read(self.words) or 0)
        return register.model_copy(update={"scale": scale, "exponent_at": None})

    def states(self) -> Iterator[State]:
        for point in _STATES:
            if register := self.register(point):
                symbols = self._points[point][1]["symbols"]
                yield State(**dict(register), stopped=tuple(s["value"] for s in symbols if s["name"] in _STOPPED))

    def text(self, point: Point) -> str:
        address, definition = self._points.get(point, (0, {"size": 0}))
        words = [self.words["holding", at] for at in range(address, address + definition["size"])]
        text = struct.pack(f">{len(words)}H", *words).partition(b"\0")[0].decode(errors="replace")
        return "".join(filter(str.isprintable, text)).strip()


def _unit(models: _Models, name: str, power: Register) -> Device:
    rating_w, capacity_wh = models.rating(_RATING), models.rating(_CAPACITY)
    energy = None
    if capacity_wh:  # a device without storage may have these models too, filled with zeros
        charge = models.first(_STATE_OF_CHARGE)
        energy = models.register((713, "WHAvail")) or (
            charge and charge.model_copy(update={"scale": capacity_wh / 100})
        )
    keys = {"power": power, "available": models.register((122, "WAval")), "energy": energy}
    control, written = _control(models, rating_w)
    registers = RegisterMap.model_validate({**keys, "states": tuple(models.states()), **written})
    most_w = min(filter(None, (rating_w, models.rating(_DISCHARGE_RATING) if energy else None)), default=float("inf"))
    least_w = 0.0 if not energy or (control and control.only_caps) else -(models.rating(_CHARGE_RATING) or most_w)
    return Device(name, registers, least_w / WATTS_PER_MW, most_w / WATTS_PER_MW)


def _control(models: _Models, rating_w: float | None) -> tuple[_Control | None, dict[str, object]]:
    for control in _CONTROLS:
        watts = (rating_w or 0.0) / 100 if "Pct" in control.setpoint else 1.0
        if watts and (setpoint := models.for_writing((control.model, control.setpoint), watts)):
            switches = ((models.register((control.model, name)), value) for name, value in control.switches.items())
            return control, {
                "setpoint": setpoint,
                "revert_setpoint": models.for_writing((control.model, control.revert_setpoint), watts),
                "revert_timer": models.for_writing((control.model, control.revert_timer)),
                "switches": tuple(Switch(**dict(switch), value=value) for switch, value in switches if switch),
            }
    return None, {}
