"""A bus's units as an algorithm sees them: with the limits that they have now, and delivering what it asks."""

import math
from collections.abc import Callable, Mapping

from gridconsensus.bus.meters import Meters
from gridconsensus.bus.units.follower import Follower
from gridconsensus.bus.units.setpoints import Setpoints
from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.timing import Timing

_RAMP_WINDOW_PATIENCES, _LEAST_RAMP_WINDOW = 2.5, 0.002
"""How far a ramping unit's limit runs ahead of it: in time, and as a share of its output. Less costs messages."""


class Equipment:
    def __init__(self, meters: Meters, setpoints: Setpoints, check: Callable[[Unit], None], timing: Timing) -> None:
        self.units: tuple[Unit, ...] = ()
        """Replaced only when something about them changes."""
        self.cover_mw = 0.0
        """What its units still owe, and faster ones should give meanwhile."""
        self.noise = 0.0
        self._meters, self._setpoints, self._check, self._timing = meters, setpoints, check, timing
        self._metered_units: tuple[Unit, ...] | None = None
        self._is_narrowed = False
        """Some unit is not presented as its operator has set it."""
        self._followers: dict[str, Follower] = {}
        self._targets_mw: dict[str, float] = {}
        self._refusals: dict[str, str] = {}
        """Why the method cannot dispatch a unit. Such a unit stays where it is."""
        self._ramp_ends: dict[str, tuple[int, float]] = {}
        """For each unit that its ramp holds back: the direction, and its limit on that side meanwhile."""

    @property
    def expected_mw(self) -> dict[str, float]:
        """What each unit will deliver at its present setpoint."""
        return {name: self._followers[name].expected_mw(p_mw) for name, p_mw in self._setpoints.p_mw.items()}

    @property
    def faults(self) -> list[str]:
        return [*self._refusals.values(), *filter(None, (follower.fault for follower in self._followers.values()))]

    @property
    def deliverable_mw(self) -> dict[str, tuple[float, float]]:
        """The limits that differ from those that the units were given."""
        limits = ((name, each.limits_mw, each.unit) for name, each in self._followers.items())
        return {name: found for name, found, unit in limits if found != (unit.p_min_mw, unit.p_max_mw)}

    def take(self, now: float, units: tuple[Unit, ...]) -> None:
        """The units that are available, as their operator or their plan has set them."""
        if units is not self._metered_units and units != self._metered_units:
            self._take_units(now, units)
            self._present_units()

    def read(self, now: float, units: tuple[Unit, ...], own_reading: bool) -> bool:
        """After a measurement; return whether the dispatch has anything to answer."""
        before, local = self._state(now), self._meters.local
        self.take(now, units)
        for name, follower in self._followers.items():
            if own_reading and local and (meter := local.units.get(name)):
                follower.read(now, meter, local.exact)
        self.cover_mw = sum(follower.cover_mw for follower in self._followers.values())
        self.noise = max((follower.noise.share for follower in self._followers.values()), default=0.0)
        self._setpoints.keeps_polling = any(follower.wants_readings for follower in self._followers.values())
        self._present_units()
        return self._state(now) != before

    def lose_sight(self) -> None:
        for follower in self._followers.values():
            follower.lose_sight()
        self.cover_mw = 0.0

    def move(self, now: float, targets_mw: Mapping[str, float]) -> None:
        """A unit with no new target keeps its last, though the command for that may have changed."""
        setpoints = self._setpoints
        for unit in self.units:
            if math.isfinite(target_mw := targets_mw.get(unit.id, self._targets_mw.get(unit.id, math.nan))):
                self._targets_mw[unit.id] = unit.clip(target_mw)
        before, commands_mw = setpoints.p_mw, self._commands_mw(now)
        setpoints.move(now, commands_mw)
        for name, command_mw in commands_mw.items():
            if setpoints.p_mw[name] != before[name]:
                self._followers[name].note_command(now, setpoints.p_mw[name])
            if self._followers[name].unit.ramp_mw_per_s:
                self._follow_ramp(name, command_mw)
        if self._is_narrowed or self._ramp_ends:
            self._present_units()

    def _commands_mw(self, now: float) -> dict[str, float]:
        return {name: self._followers[name].command_for(now, p_mw) for name, p_mw in self._targets_mw.items()}

    def _state(self, now: float) -> object:
        return self.units, self.cover_mw, self._commands_mw(now)

    def _take_units(self, now: float, units: tuple[Unit, ...]) -> None:
        self._metered_units, known, before = units, self._followers, self._setpoints.p_mw
        self._setpoints.follow(units, self._meters.local.units if self._meters.local else {})
        self._followers, self._refusals = {}, {}
        for unit in units:
            self._followers[unit.id] = known.get(unit.id) or Follower(unit, self._setpoints.p_mw[unit.id])
            self._followers[unit.id].unit = unit
            if unit.id in known and (p_mw := self._setpoints.p_mw[unit.id]) != before[unit.id]:
                known[unit.id].note_command(now, p_mw)
            try:
                self._check(unit)
            except UnsupportedError as refusal:
                self._refusals[unit.id] = f"{refusal}, so it stays where it is"
        self._targets_mw = {name: p_mw for name, p_mw in self._targets_mw.items() if name in self._followers}
        self._ramp_ends = {name: end for name, end in self._ramp_ends.items() if name in self._followers}

    def _follow_ramp(self, name: str, command_mw: float) -> None:
        """Keep the limit of a ramping unit just ahead of it, so that others give what it cannot give yet."""
        follower, p_mw = self._followers[name], self._setpoints.p_mw[name]
        ramp, before = follower.unit.ramp_mw_per_s or 0.0, self._ramp_ends.pop(name, None)
        window_mw = max(_RAMP_WINDOW_PATIENCES * self._timing.patience_s * ramp, _LEAST_RAMP_WINDOW * abs(p_mw))
        if name in self._setpoints.ramping:
            side, expected_mw = (1 if command_mw > p_mw else -1), follower.expected_mw(p_mw)
            is_still_ahead = before and before[0] == side and side * (before[1] - expected_mw) > window_mw / 2
            self._ramp_ends[name] = before if before and is_still_ahead else (side, expected_mw + side * window_mw)

    def _unless_idle(self, name: str, limit_mw: float, told_mw: float, given_mw: float) -> float:
        """A limit that a trim has moved is no news while the unit is far from it."""
        change_mw = abs(limit_mw - told_mw)
        is_idle = limit_mw != given_mw and abs(self._targets_mw[name] - limit_mw) > 10 * change_mw
        return told_mw if is_idle else limit_mw

    def _present_units(self) -> None:
        known, units = {unit.id: unit for unit in self.units}, []
        for name, follower in self._followers.items():
            least_mw, most_mw = follower.limits_mw
            if name in known and name in self._targets_mw:
                least_mw = self._unless_idle(name, least_mw, known[name].p_min_mw, follower.unit.p_min_mw)
                most_mw = self._unless_idle(name, most_mw, known[name].p_max_mw, follower.unit.p_max_mw)
            if name in self._refusals:
                least_mw = most_mw = follower.expected_mw(self._setpoints.p_mw[name])
            elif name in self._ramp_ends:
                side, end_mw = self._ramp_ends[name]
                end_mw = min(max(end_mw, least_mw), most_mw)
                least_mw, most_mw = (least_mw, end_mw) if side > 0 else (end_mw, most_mw)
            unit = follower.unit.within(least_mw, most_mw)
            units.append(known[name] if known.get(name) == unit else unit)
        self._is_narrowed = tuple(units) != self._metered_units
        if tuple(units) != self.units:
            self.units = tuple(units)
