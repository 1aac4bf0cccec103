"""Makes one control of a device hold one figure, with as few writes as that takes, and checks that it does.

Devices keep parameters in flash memory, which wears out. So a point is written only if its count must change, if it
reads back wrong, or if it is marked to be written `again`.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from gridconsensus.bridge.maps import Control, Values
from gridconsensus.bridge.points import Point

Role = Literal["revert setpoint", "revert timer", "setpoint", "switch"]

_FEEDS_PER_REVERT = 3
"""So that a device's timer outlasts two that are lost."""
_LONGEST_RETRY_S = 3600.0
_ROUNDING = 0.005
"""The share by which a device may round a setpoint."""


class Setting(NamedTuple):
    role: Role
    point: Point
    amount: float
    """In the point's counts."""

    def __str__(self) -> str:
        return f"{self.role} at {self.point}"

    def is_held(self, values: Values) -> bool | None:
        """None if that cannot be told."""
        if (echo := self.point.echo) is None or (value := values.get(echo)) is None:
            return None
        held = value / self.point.scale
        if self.role == "revert timer" and self.point.again != "never" and 0 < held <= self.amount:
            return True  # it may be counting down
        return math.isclose(held, self.amount, rel_tol=_ROUNDING if "setpoint" in self.role else 1e-6, abs_tol=1e-6)


class Order(NamedTuple):
    """What to write in turn, stopping at the first that fails."""

    actuator: "Actuator"
    writes: list[Setting]
    settings: list[Setting]
    """All that should hold afterwards."""
    meaning: float
    """The figure as the agent gave it."""
    is_feed: bool


class _Sent(NamedTuple):
    amount: float
    at: float
    retry_s: float
    """The wait before it is written again if it does not hold. It doubles, lest we wear out what will not obey."""


class Actuator:
    def __init__(self, control: Control[Point], revert_s: float, patience_s: float, is_lossy: bool = False) -> None:
        """With `is_lossy`, a write is not acknowledged, so what cannot be read back is repeated."""
        self.control, self._patience_s, self._is_lossy = control, patience_s, is_lossy
        self.lapse_s = control.expires_s
        """For how long the device keeps a setpoint, if not for ever."""
        if timer := control.revert_timer:
            counts = math.ceil(revert_s) / timer.scale
            self.lapse_s = timer.fitted(math.ceil(counts - 1e-9) if timer.step else counts) * timer.scale
        self.feed_s = max(self.lapse_s or revert_s, 0.0) / _FEEDS_PER_REVERT
        self.in_force: float | None = None
        """The last figure that the device was seen to hold, as far as that can be seen."""
        self.ignored: list[Setting] = []
        """What it has taken and, for longer than our patience, not held."""
        self._order: Order | None = None
        self._sent: dict[Point, _Sent] = {}
        self._values: Values = {}
        self._wrong_since: dict[Point, float] = {}
        self._fed_at = -math.inf

    def settings(self, figure: float, fallback: float) -> Iterator[Setting]:
        """The timer comes first, so that no setpoint is ever left without it."""
        control = self.control
        if control.revert_setpoint:
            yield Setting("revert setpoint", control.revert_setpoint, control.revert_setpoint.count_for(fallback))
        if control.revert_timer and self.lapse_s is not None:
            yield Setting("revert timer", control.revert_timer, control.revert_timer.count_for(self.lapse_s))
        setpoints = [Setting("setpoint", point, point.count_for(figure)) for point in control.setpoint]
        # Two setpoints may bound a window, which must not be empty in between. So the one that rises goes first.
        yield from sorted(setpoints, key=lambda s: (self._values.get(s.point) or 0.0) / s.point.scale - s.amount)
        for switch in control.switches:
            special = switch.charging if figure < 0 else switch.idle if figure == 0 else None
            if (value := switch.value if special is None else special) is None:
                value = figure
            yield Setting("switch", switch, switch.count_for(value))

    def again(self, setting: Setting) -> str:
        if setting.point.again or setting.point.pulse:
            return "setpoint" if setting.point.pulse else str(setting.point.again)
        feeds_the_timer = self.lapse_s is not None and setting.role in ("setpoint", "revert timer")
        return "timer" if feeds_the_timer or (self._is_lossy and not setting.point.echo) else "never"

    def order(self, now: float, figure: float, fallback: float, meaning: float) -> Order:
        settings, is_feed = list(self.settings(figure, fallback)), now >= self._fed_at + self.feed_s
        due = [setting for setting in settings if self._is_due(now, setting, is_feed)]
        setpoints = [setting for setting in due if setting.role == "setpoint"]
        is_new = any(not self._was_sent(setting) for setting in setpoints)
        writes = []
        for setting in settings:
            if setting.point.pulse and is_new and setting.is_held(self._values) is not False:
                writes.append(setting._replace(amount=0.0))
            follows = bool(setpoints) and self.again(setting) == "setpoint"
            if setting in due or follows or (is_new and self._may_have_cleared_itself(now, setting)):
                writes.append(setting)
        return Order(self, writes, settings, meaning, is_feed)

    def note_outcome(self, now: float, order: Order, taken: int) -> None:
        """The device took the first `taken` writes."""
        for setting in order.writes[:taken]:
            is_retry = self._was_sent(setting) and setting.is_held(self._values) is False
            retry_s = min(2 * self._sent[setting.point].retry_s, _LONGEST_RETRY_S) if is_retry else self.feed_s
            self._sent[setting.point] = _Sent(setting.amount, now, retry_s)
        if taken < len(order.writes):
            for point in (*self.control.setpoint, order.writes[taken].point):
                self._sent.pop(point, None)
            self._order, self.in_force = None, None
            return
        self._order, self._fed_at = order, now if order.is_feed else self._fed_at
        if not any(setting.point.echo for setting in order.settings):
            self.in_force = order.meaning

    def note_values(self, now: float, values: Values) -> None:
        before, self._values = self._values, values
        wrong = [s for s in self._order.settings if s.is_held(values) is False] if self._order else []
        # A point that is still changing is only behind.
        still = [s.point for s in wrong if s.point.echo and values[s.point.echo] == before.get(s.point.echo)]
        self._wrong_since = {point: self._wrong_since.get(point, now) for point in still}
        self.ignored = [s for s in wrong if now >= self._wrong_since.get(s.point, now) + self._patience_s]
        if any(setting.role in ("setpoint", "switch") for setting in self.ignored):
            self.in_force = None
        elif self._order and not any(setting.role in ("setpoint", "switch") for setting in wrong):
            self.in_force = self._order.meaning

    def _was_sent(self, setting: Setting) -> bool:
        return setting.point in self._sent and self._sent[setting.point].amount == setting.amount

    def _is_due(self, now: float, setting: Setting, is_feed: bool) -> bool:
        is_held, sent = setting.is_held(self._values), self._sent.get(setting.point)
        again = self.again(setting)
        if is_feed and (again == "timer" or (again == "setpoint" and setting.role == "setpoint")):
            return True
        if sent is None:  # a setpoint that reads right may still not be in force, as after a restart
            return not is_held or setting.role == "setpoint"
        return sent.amount != setting.amount or (is_held is False and now >= sent.at + sent.retry_s)

    def _may_have_cleared_itself(self, now: float, setting: Setting) -> bool:
        """A switch that never holds may be one that commits a setpoint, so a new one does not wait out its retry."""
        sent = self._sent.get(setting.point)
        is_clear = setting.role == "switch" and setting.is_held(self._values) is False
        return is_clear and sent is not None and now >= sent.at + self.feed_s
