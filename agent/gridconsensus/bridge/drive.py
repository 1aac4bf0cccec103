"""One device as the bridge sees it: its last reading, whether that counts, and the controls that it has."""

import math
from typing import Literal, NamedTuple

from gridconsensus.bridge.actuator import Actuator, Order, Setting
from gridconsensus.bridge.config import BridgeConfig, Endpoint, Relay, UnitDevice
from gridconsensus.bridge.maps import WATTS_PER_MW, Control, Device, Reading, Values
from gridconsensus.bridge.points import Point

Quantity = Literal["power", "reactive power", "run"]

_ANSWERS_PER_TIMEOUT = 1.5
"""So that one lost answer does not make a unit unavailable."""
_LEAST_ANSWER_S = 2.0


class Command(NamedTuple):
    p_mw: float
    running: bool = True
    q_mvar: float | None = None


def answer_s(config: BridgeConfig, habit_s: float | None) -> float:
    """How long to wait for one answer."""
    return habit_s or max(config.timeout_s / _ANSWERS_PER_TIMEOUT, _LEAST_ANSWER_S)


class Drive:
    def __init__(self, endpoint: Endpoint, config: BridgeConfig) -> None:
        self.endpoint, self._config = endpoint, config
        self.device: Device | None = None
        self.reading: Reading | None = None
        self.lapses_at = 0.0
        """When the reading stops counting."""
        self.target: Command | None = None
        """The agent's. None stands for the fallback."""
        self.actuators: dict[Quantity, Actuator] = {}
        self._read_at = 0.0
        self._has_had_reactive_target = False
        self._may_rest_until = -math.inf
        self._has_balked = False
        """It rests though it was told to work. Its fallback may be to rest, which must not make it look sound."""

    def attach(self, device: Device) -> None:
        """It may have restarted since it was last reached, so nothing that it was told is taken for granted."""
        self.device, given = device, device.map
        controls: dict[Quantity, Control[Point] | None] = {
            "power": given if given.setpoint else None,
            "reactive power": given.reactive,
            "run": _run_control(given.run) if given.run else None,
        }
        is_lossy = self.endpoint.topics is not None
        self.actuators = {
            quantity: Actuator(control, self._config.revert_s, self._silence_s, is_lossy)
            for quantity, control in controls.items()
            if control and not self.endpoint.is_meter
        }

    @property
    def _silence_s(self) -> float:
        habit_s = self.device and self.device.habits.answer_s
        return max(self._config.timeout_s, _ANSWERS_PER_TIMEOUT * (habit_s or 0.0))

    @property
    def fallback(self) -> Command:
        if isinstance(self.endpoint, Relay):
            return Command(0.0, self.endpoint.fallback_closed)
        assert isinstance(self.endpoint, UnitDevice)
        q_mvar = self.endpoint.fallback_mvar if self._has_had_reactive_target else None
        return self.command(self.endpoint.fallback_mw or 0.0, None, q_mvar)

    def command(self, p_mw: float, running: bool | None, q_mvar: float | None) -> Command:
        """Within the unit's limits. Unless told, one that can be stopped runs whenever it is to give or take power."""
        unit, device = self.endpoint, self.device
        assert isinstance(unit, UnitDevice)
        if unit.tie:
            return Command(p_mw)
        if running is None:
            running = p_mw != 0 or "run" not in self.actuators
        p_mw, q_mvar = _clip(p_mw, *unit.limits_mw), None if q_mvar is None else _clip(q_mvar, *unit.limits_mvar)
        if device:
            p_mw = _clip(p_mw, device.p_min_mw, device.p_max_mw)
            q_mvar = None if q_mvar is None else _clip(q_mvar, device.q_min_mvar, device.q_max_mvar)
        return Command(p_mw, True, q_mvar) if running else Command(0.0, False, q_mvar and 0.0)

    def aim_at(self, target: Command | None) -> None:
        self.target = target
        self._has_had_reactive_target |= target is not None and target.q_mvar is not None

    def orders(self, now: float, included_mw: float = 0.0, included_fallback_mw: float = 0.0) -> list[Order]:
        """The other figures are what the units that it includes are told, and fall back to."""
        if not self.actuators or not self.device:
            return []
        fallback, device = self.fallback, self.device
        command = self.target or fallback

        def watts(p_mw: float, others_mw: float) -> float:
            return WATTS_PER_MW * (_clip(p_mw + others_mw, 0.0, device.p_max_mw) if others_mw else p_mw)

        q_mvar = fallback.q_mvar if command.q_mvar is None else command.q_mvar
        figures: dict[Quantity, tuple[float, float, float]] = {
            "power": (watts(command.p_mw, included_mw), watts(fallback.p_mw, included_fallback_mw), command.p_mw),
            "run": (command.running, fallback.running, command.running),
        }
        if q_mvar is not None:  # until then, the device's own way of holding its voltage is left alone
            figures["reactive power"] = WATTS_PER_MW * q_mvar, WATTS_PER_MW * (fallback.q_mvar or 0.0), q_mvar
        return [actuator.order(now, *figures[name]) for name, actuator in self.actuators.items() if name in figures]

    def will(self) -> Setting | None:
        """The one message that comes nearest to an MQTT device's fallback."""
        if not self.endpoint.topics or not (given := self.endpoint.scaled_map) or self.endpoint.is_meter:
            return None
        p_mw = getattr(self.endpoint, "fallback_mw", 0.0)
        running = self.endpoint.fallback_closed if isinstance(self.endpoint, Relay) else p_mw != 0
        if given.run and not (running and given.setpoint):
            control, figure = _run_control(given.run), float(running)
        else:
            control, figure = given, WATTS_PER_MW * p_mw
        settings = [s for s in Actuator(control, 1.0, 0.0).settings(figure, figure) if "revert" not in s.role]
        moving = [s for s in settings if s.role == "setpoint" or s.point is given.run or s.point.charging is not None]
        return moving[0] if len(moving) == 1 else None

    def in_force(self, quantity: Quantity) -> float | None:
        return self.actuators[quantity].in_force if quantity in self.actuators else None

    def note_answer(self, now: float) -> None:
        """A slow device takes longer than the timeout over a whole poll, so each answer keeps its reading alive."""
        if now < self.lapses_at:
            self.lapses_at = now + self._silence_s

    def note_failure(self, now: float) -> None:
        """Answers that lead to no reading keep nothing alive, and a slow maker's allowance ends."""
        self.lapses_at = min(self.lapses_at, max(now, self._read_at + self._config.timeout_s))

    def note_values(self, now: float, values: Values) -> None:
        assert self.device is not None
        self.reading, self._read_at, self.lapses_at = self.device.map.reading(values), now, now + self._silence_s
        for actuator in self.actuators.values():
            actuator.note_values(now, values)
        if self._is_told_to_rest() and not self._has_balked:
            self._may_rest_until = now + self.device.habits.start_s
        was_told = any(actuator.in_force is not None for actuator in self.actuators.values())
        is_resting = self.reading.condition == "resting"
        self._has_balked = is_resting and (self._has_balked or (was_told and now >= self._may_rest_until))

    def current(self, now: float) -> Reading | None:
        return self.reading if now < self.lapses_at else None

    def is_available(self, now: float) -> bool:
        reading = self.current(now)
        if reading and reading.condition == "resting":
            return now < self._may_rest_until
        return reading is not None and reading.condition == "working"

    def _is_told_to_rest(self) -> bool:
        assert self.device is not None
        p_mw, share = self.in_force("power"), self.device.habits.standby_below
        if self.in_force("run") == 0 or (p_mw == 0 and self.target is not None and not self.target.running):
            return True
        if p_mw is None or not isinstance(self.endpoint, UnitDevice):
            return False
        least_mw, most_mw = self.endpoint.limits_mw
        if share is None:  # storage stands by whenever it is idle
            return p_mw == 0 and -math.inf < max(least_mw, self.device.p_min_mw) < 0
        rating_mw = self.device.p_max_mw if math.isfinite(self.device.p_max_mw) else most_mw
        return p_mw == 0 or abs(p_mw) <= share * rating_mw


def _run_control(run: Point) -> Control[Point]:
    return Control.model_construct(switches=(run,))


def _clip(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
