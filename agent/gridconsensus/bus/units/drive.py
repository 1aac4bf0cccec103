"""The last gate before one unit: whatever an algorithm asks, its setpoint stays within its limits and its ramp."""

import math
from collections.abc import Callable

from gridconsensus.bus.units.follower import LEAST_GAP, Follower
from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import UnitMeter
from gridconsensus.protocol.timing import Timing
from gridconsensus.protocol.wire import sendable

_NEGLIGIBLE = 1e-9
"""A change by this share of a setpoint is not worth a message."""
_RAMP_WINDOW_PATIENCES = 2.5
"""How far a ramping unit's limit runs ahead of it. Less costs messages."""


class Drive:
    def __init__(self, unit: Unit, meter: UnitMeter | None, timing: Timing) -> None:
        """It takes up the setpoint in force."""
        self.p_mw = unit.start_mw
        if meter:
            self.p_mw = unit.clip(meter.p_mw if meter.setpoint_mw is None else meter.setpoint_mw)
        self.follower = Follower(unit, self.p_mw)
        self.refusal: str | None = None
        """Why the method cannot dispatch it."""
        self._timing = timing
        self._ramp_end: tuple[int, float] | None = None
        """While its ramp holds it back: the direction, and its limit on that side meanwhile."""

    @property
    def is_ramping(self) -> bool:
        return self._ramp_end is not None

    @property
    def expected_mw(self) -> float:
        return self.follower.expected_mw(self.p_mw)

    def take(self, now: float, unit: Unit, check: Callable[[Unit], None]) -> None:
        """New limits act at once, whatever the ramp."""
        self.follower.take(unit)
        self._set(now, unit.clip(self.p_mw))
        try:
            check(unit)
            self.refusal = None
        except UnsupportedError as refusal:
            self.refusal = f"{refusal}, so it stays where it is"

    def move(self, now: float, offered: Unit, target_mw: float | None, elapsed_s: float) -> None:
        follower, before, self._ramp_end = self.follower, self._ramp_end, None
        target_mw = follower.target_mw if target_mw is None else target_mw
        if target_mw is not None and math.isfinite(target_mw):
            follower.aim(now, offered.clip(target_mw))
        if (command_mw := follower.command_mw) is None:
            return
        p_mw, ramp = follower.unit.clip(command_mw), follower.unit.ramp_mw_per_s or 0.0
        reach_mw = ramp * min(elapsed_s, self._timing.patience_s)
        side = (1 if p_mw > self.p_mw else -1) if ramp and abs(p_mw - self.p_mw) > reach_mw else 0
        if abs((p_mw := self.p_mw + side * reach_mw if side else p_mw) - self.p_mw) > _NEGLIGIBLE * abs(self.p_mw):
            self._set(now, float(p_mw))
        if side:  # its limit stays just ahead of it, so that others give what it cannot give yet
            window_mw = max(_RAMP_WINDOW_PATIENCES * self._timing.patience_s * ramp, LEAST_GAP * abs(self.p_mw))
            is_still_ahead = before and before[0] == side and side * (before[1] - self.expected_mw) > window_mw / 2
            self._ramp_end = before if is_still_ahead else (side, self.expected_mw + side * window_mw)

    def gated_mvar(self, q_mvar: float) -> float:
        """Within what the unit has left beside its active setpoint."""
        least, most = self.follower.unit.reactive_range_mvar(self.p_mw)
        return sendable(min(max(q_mvar if math.isfinite(q_mvar) else 0.0, least), most))

    def offered(self, told: Unit | None) -> Unit:
        """The unit with the limits that it has now; `told` itself, as last offered, if nothing has changed."""
        unit, (least_mw, most_mw) = self.follower.unit, self.follower.limits_mw
        if told:
            least_mw = self._unless_idle(least_mw, told.p_min_mw, unit.p_min_mw)
            most_mw = self._unless_idle(most_mw, told.p_max_mw, unit.p_max_mw)
        if self.refusal:
            least_mw = most_mw = self.expected_mw
        elif self._ramp_end:
            side, end_mw = self._ramp_end[0], min(max(self._ramp_end[1], least_mw), most_mw)
            least_mw, most_mw = (least_mw, end_mw) if side > 0 else (end_mw, most_mw)
        unit = unit.within(least_mw, most_mw)
        return told if told and (told is unit or told == unit) else unit

    def _unless_idle(self, limit_mw: float, told_mw: float, given_mw: float) -> float:
        """A limit that a trim has moved is no news while the unit is far from it."""
        if limit_mw == given_mw or (target_mw := self.follower.target_mw) is None:
            return limit_mw
        return told_mw if abs(target_mw - limit_mw) > 10 * abs(limit_mw - told_mw) else limit_mw

    def _set(self, now: float, p_mw: float) -> None:
        if p_mw != self.p_mw:
            self.p_mw = p_mw
            self.follower.note_command(now, p_mw)
