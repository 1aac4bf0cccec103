"""A map says which point of a device holds what. A file gives it, or SunSpec discovery does."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Generic, Literal, NamedTuple, Self, TypeVar

from pydantic import BeforeValidator, WrapSerializer, model_validator

from gridconsensus.bridge.habits import Habits
from gridconsensus.bridge.points import Point, Register, TopicName
from gridconsensus.grid.fields import Positive, Record

WATTS_PER_MW = 1e6
_STATE_KEYS, _SWITCH_KEYS = {"stopped", "working", "resting"}, {"value", "charging", "idle", "pulse", "again"}
_SPECIAL_KEYS = _STATE_KEYS | _SWITCH_KEYS | {"smallest"}
_KEYS_OF_ROLE = {"states": _STATE_KEYS, "switches": _SWITCH_KEYS, "setpoint": {"smallest", "again"}}
_KEYS_OF_ROLE |= {
    "revert_setpoint": {"smallest", "again"},
    "revert_timer": {"again"},
    "run": {"value", "idle", "again"},
}

P = TypeVar("P", bound=Point, covariant=True)
Values = Mapping[Point, float | None]
"""What each point reads, scaled. None, or left out, where there is no figure."""
Condition = Literal["working", "resting", "stopped"]
_one_or_more = BeforeValidator(lambda given: given if isinstance(given, list | tuple) else (given,))
_as_given = WrapSerializer(lambda points, dump: dump(points)[0] if len(points) == 1 else dump(points) or None)


class Reading(NamedTuple):
    p_mw: float
    condition: Condition = "working"
    available_mw: float | None = None
    energy_mwh: float | None = None
    q_mvar: float | None = None
    volts: float | None = None


class Control(Record, Generic[P]):
    """The points by which a device is told one quantity, in the order in which they are written."""

    revert_setpoint: P | None = None
    """What the device turns to when its timer runs out."""
    revert_timer: P | None = None
    """For how long the device keeps a setpoint that is not written again."""
    setpoint: Annotated[tuple[P, ...], _one_or_more, _as_given] = ()
    """Each is written from the same figure, by its own scale."""
    switches: tuple[P, ...] = ()
    """They put the setpoint in force."""
    expires_s: Positive | None = None
    """A revert timer that the maker has fixed."""

    @model_validator(mode="after")
    def _has_fitting_keys(self) -> Self:
        for role, point in self.points():
            given = point.model_fields_set & _SPECIAL_KEYS
            if stray := given - _KEYS_OF_ROLE.get(role, set()):
                raise ValueError(f"{role}: {min(stray)} does not apply here")
            if role == "switches" and point.value is None:
                raise ValueError(f"switches: {point} needs a value")
            if role == "run" and (point.value is None) != (point.idle is None):
                raise ValueError("run: give both value and idle, or neither for 1 and 0")
            if role == "states" and not (point.stopped or point.working or point.resting):
                raise ValueError(f"states: {point} needs stopped, working or resting")
            is_written = role == "run" or role in Control.model_fields
            if is_written and isinstance(point, Register) and (point.table == "input" or point.exponent_at is not None):
                raise ValueError(f"{point} is written, so it must be holding and have no exponent_at")
        return self

    def points(self) -> Iterator[tuple[str, P]]:
        """Each with the key under which it stands."""
        for role, held in self:
            for item in held if isinstance(held, tuple) else (held,):
                if isinstance(item, Control):
                    yield from item.points()
                elif isinstance(item, Point):
                    yield role, item  # type: ignore[misc]

    def replacing(self, changes: Mapping[Point, Mapping[str, Any]]) -> Self:
        """With these keys of these points changed."""

        def changed(item: object) -> object:
            if isinstance(item, tuple):
                return tuple(map(changed, item))
            if isinstance(item, Control):
                return item.replacing(changes)
            return item.model_copy(update=changes[item]) if isinstance(item, Point) and item in changes else item

        return self.model_copy(update={role: changed(held) for role, held in self})


class DeviceMap(Control[P], Generic[P]):
    """Its own control is that of active power, which is positive when a unit gives it, and when a load takes it."""

    power: Annotated[tuple[P, ...], _one_or_more, _as_given] = ()
    """Added up."""
    reactive_power: P | None = None
    voltage: P | None = None
    available: P | None = None
    """The most power that the unit could give now."""
    energy: P | None = None
    states: tuple[P, ...] = ()
    reactive: Control[P] | None = None
    run: P | None = None
    """Starts and stops a unit, or closes and opens a relay."""

    def written(self) -> list[P]:
        return [point for role, point in self.points() if role == "run" or role in Control.model_fields]

    def sensed(self) -> list[Point]:
        """All that is read at each poll."""
        written = self.written()
        echoes = filter(None, (point.echo for point in written))
        return [*(point for _, point in self.points() if point not in written), *echoes]

    def reading(self, values: Values) -> Reading:
        def in_mega(point: Point | None) -> float | None:
            value = values.get(point) if point else None
            return None if value is None else value / WATTS_PER_MW

        parts_mw = [p_mw for p_mw in map(in_mega, self.power) if p_mw is not None]
        if self.power and not parts_mw:
            return Reading(0.0, "stopped")
        p_mw, available_mw, energy_mwh = math.fsum(parts_mw), in_mega(self.available), in_mega(self.energy)
        conditions = {_condition(state, values.get(state)) for state in self.states}
        return Reading(
            p_mw,
            "stopped" if "stopped" in conditions else "resting" if "resting" in conditions else "working",
            None if available_mw is None else max(available_mw, p_mw, 0.0),
            None if energy_mwh is None else max(energy_mwh, 0.0),
            in_mega(self.reactive_power),
            values.get(self.voltage) if self.voltage else None,
        )


def _condition(state: Point, value: float | None) -> Condition:
    if value in state.resting:
        return "resting"
    is_unlisted = bool(state.working) and value is not None and value not in state.working
    return "stopped" if value in state.stopped or is_unlisted else "working"


class Request(Record):
    """A message that makes an MQTT device send its readings."""

    topic: TopicName
    payload: str = ""
    every_s: Positive = 5.0


class Device(NamedTuple):
    """What is known of a device once it has been reached."""

    name: str
    map: DeviceMap[Point]
    habits: Habits = Habits()
    p_min_mw: float = -math.inf
    p_max_mw: float = math.inf
    q_min_mvar: float = -math.inf
    q_max_mvar: float = math.inf
    readable: frozenset[int] = frozenset()
    """Holding registers that are known to answer."""


class DeviceError(Exception):
    """A device cannot be reached, or cannot be used as it is."""


class SilenceError(DeviceError):
    """A device took a request and did not answer it."""


class RefusalError(DeviceError):
    """A device has answered with a Modbus exception."""


class IllegalError(RefusalError):
    """Any exception but "busy", so it would be no use to ask the same again."""
