"""Closes the loop on one unit: it turns the power that is wanted into a command, and learns what the unit can do.

An output is *on its way* while some lag of up to three seconds explains it. What is left over is an error. A small one
is learnt as a gain and trimmed out. A large one means that the unit is stuck: see `Hold`.
"""

import math
from collections import deque

from gridconsensus.bus.units.hold import Hold, Outcome
from gridconsensus.grid.sizes import power_text
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import UnitMeter
from gridconsensus.protocol.filtering import Noise, RunningMean, Signal

_LONGEST_LAG_S = 3.0
"""A slower unit counts as stuck until it arrives. More lets a stuck one go uncovered for longer after a command."""
_TRANSIT_S = 0.3
"""For a command to reach a unit and its reading to come back. More starts cover later."""
_MOST_TRIM = 0.08
"""Of a command. More trims a worse unit at once, and winds a capped one up further before it counts as stuck."""
_GAIN_PRECISION, _NOISE_OF_GOVERNORS = 5e-5, 0.015
_COVER = 0.6
"""The share of a gap on its way that the bus asks the grid for. At 1, a grid in which every unit lags would ring."""
_COVER_INTERVAL_S, LEAST_GAP = 0.25, 0.003
"""Less of either, the second as a share of the unit's size, covers more closely, and costs messages."""
_GOVERNING_S = 8.0
"""More lets others cover a cap before a governor's help counts as a fault, and a unit stuck high go unnoticed."""
_SMALL = 0.1
"""Of the unit's size. Errors at a smaller output are judged as if it were this, and say nothing about the gain."""
_NOTHING_MW = 1e-9
"""Less is rounding, from which a unit that has only ever idled would seem stuck."""


class Follower:
    def __init__(self, unit: Unit, command_mw: float) -> None:
        self.unit = unit
        """As its operator has set it."""
        self.target_mw: float | None = None
        """What the dispatch wants it to deliver."""
        self.cover_mw = 0.0
        """What it still owes, and faster units should give meanwhile."""
        self.wants_readings = False
        self.noise = Noise()
        self._commands = deque([(-math.inf, command_mw)])
        """Times and MW: the one in force at the last reading or a transit ago, and all since."""
        self._envelope_mw = command_mw, command_mw
        """Between these lies the output of any unit with a gain of 1 that is on its way."""
        self._size_mw = abs(command_mw)
        """The largest command or reading so far, since a limit may stand for "unlimited"."""
        self._gain = RunningMean(1.0, _MOST_TRIM / 2)
        self._usual_gain = 1.0
        """The middle of the trim's range."""
        self._proven_gain, self._trimmed_at = 1.0, -math.inf
        """The last gain that held for a while."""
        self._hold: Hold | None = None
        self._available: Signal | None = None
        self._doubt_mw, self._surplus_since = 0.0, math.inf
        self._read_at = self._covered_at = -math.inf

    @property
    def limits_mw(self) -> tuple[float, float]:
        """What it can deliver now."""
        unit, gain = self.unit, self._gain.value
        least, most = gain * unit.p_min_mw, gain * unit.p_max_mw
        least, most = min(max(unit.p_min_mw, least), most), max(min(unit.p_max_mw, most), least)
        if self._available:
            most = min(most, self._available.value)
        if hold := self._hold:
            if hold.side < 0:
                return hold.level_mw, max(most, hold.level_mw)
            most = min(most, hold.level_mw)
        return min(least, most), most

    @property
    def command_mw(self) -> float | None:
        """What to ask of it for its target: a held unit that stands at its limit is probed instead."""
        if (target_mw := self.target_mw) is None:
            return None
        return (
            self._hold.asked_mw if self._hold and self._hold.is_pressed(target_mw) else target_mw
        ) / self._gain.value

    @property
    def fault(self) -> str | None:
        """In words that change seldom, since each change is reported."""
        name, (least_mw, most_mw), command_mw = self.unit.id, self.limits_mw, self._commands[-1][1]
        if self.noise.is_frozen:
            return f"the meter of unit {name} is frozen"
        if self._hold and self._hold.side < 0:
            return f"unit {name} does not come down below {power_text(least_mw)}"
        held_back = self._available and self._available.value < self.unit.p_max_mw
        is_short = self._hold or (held_back and self.expected_mw(command_mw) >= most_mw * (1 - 1e-6) > 0)
        if is_short and not self.unit.is_renewable:  # the weather is no fault
            return f"unit {name} delivers no more than {power_text(most_mw)}"
        if self._usual_gain != 1:
            return f"unit {name} delivers {self._usual_gain:.0%} of its setpoint"
        return None

    def expected_mw(self, command_mw: float) -> float:
        least, most = self.limits_mw
        return min(max(self._gain.value * command_mw, least), most)

    def take(self, unit: Unit) -> None:
        self.unit = unit

    def aim(self, now: float, target_mw: float) -> None:
        if self._hold:
            self._hold.note_target(now, self.target_mw)
        self.target_mw = target_mw

    def note_command(self, now: float, command_mw: float) -> None:
        commands = self._commands
        commands.append((now, command_mw))
        self._size_mw = max(self._size_mw, abs(command_mw))
        while commands[1][0] < now - 10 * _LONGEST_LAG_S:  # its meter is silent
            commands.popleft()

    def lose_sight(self) -> None:
        """Its meter has failed, so nobody would know when to stop covering for it."""
        self.cover_mw = 0.0

    def read(self, now: float, meter: UnitMeter, exact: bool, is_tie: bool = False) -> None:
        """A tie gives what the others leave, so its output says nothing about how it follows."""
        self._read_availability(meter, exact)
        if is_tie:
            return
        output_mw = meter.p_mw - (meter.governor_mw or 0.0)
        if not exact:
            self.noise.take(output_mw)
            self._size_mw = max(self._size_mw, abs(meter.p_mw))
            # Taking the governor's part away leaves its noise behind.
            self._doubt_mw = max(self.noise.doubt, _NOISE_OF_GOVERNORS * abs(meter.governor_mw or 0.0))
        in_force_mw = self._follow_commands(now, meter.setpoint_mw)
        if self.noise.is_frozen:
            self._hold = None
            self.lose_sight()
            return
        if self._hold is None:
            if max(abs(output_mw), *map(abs, self._envelope_mw)) < _NOTHING_MW:
                self.cover_mw, self.wants_readings = 0.0, False
                return
            if meter.governor_mw is None and self._may_be_governing(now, output_mw):
                self.cover_mw = 0.0
                return
            self._learn(now, output_mw)
        elif now >= self._covered_at + _COVER_INTERVAL_S:
            self._covered_at = now
            self._review_hold(now, self._hold, output_mw)
        self._cover(now, output_mw, in_force_mw)

    def _read_availability(self, meter: UnitMeter, exact: bool) -> None:
        if meter.available_mw is None:
            self._available = None
            return
        self._available = self._available or Signal()
        self._available.take(meter.available_mw, exact)

    def _follow_commands(self, now: float, setpoint_mw: float | None) -> tuple[float, float]:
        """Move the envelope on, and return the least and most that may be in force."""
        commands, said = self._commands, [] if setpoint_mw is None else [setpoint_mw]
        since = [command_mw for _, command_mw in commands] + said
        fade = math.exp((self._read_at - now) / _LONGEST_LAG_S) if self._read_at > -math.inf else 1.0
        (low, high), least, most = self._envelope_mw, min(since), max(since)
        self._envelope_mw = least - fade * max(least - low, 0.0), most + fade * max(high - most, 0.0)
        self._read_at = now
        while len(commands) > 1 and commands[1][0] < now - _TRANSIT_S:
            commands.popleft()
        recent = said or [command_mw for _, command_mw in commands]
        return min(recent), max(recent)

    def _may_be_governing(self, now: float, output_mw: float) -> bool:
        """A governor may be making up for another unit. That ends once the other is covered, unless we undo it."""
        surplus_mw = output_mw - self._gain.value * self._envelope_mw[1]
        if surplus_mw <= max(3 * self._doubt_mw, LEAST_GAP * self._size_mw):
            self._surplus_since = math.inf
            return False
        self._surplus_since = min(self._surplus_since, now)
        return now < self._surplus_since + _GOVERNING_S

    def _learn(self, now: float, output_mw: float) -> None:
        (low, high), gain, deviation = self._envelope_mw, self._gain.value, self._doubt_mw
        low, high = min(low, self.unit.p_max_mw), max(high, self.unit.p_min_mw)  # a limit may act at once
        command_mw = min(max(output_mw / gain, low), high)
        error_mw, size_mw = output_mw - gain * command_mw, max(abs(command_mw), _SMALL * self._size_mw)
        if self._available and output_mw < gain * command_mw > self._available.value:
            return  # it has said why
        if abs(error_mw) <= _MOST_TRIM * size_mw * 0.75 + 3 * deviation:
            if abs(command_mw) == size_mw > 0:
                doubt = deviation and math.hypot(deviation, 4 * (high - low)) / size_mw
                self._gain.take(output_mw / command_mw, doubt, _GAIN_PRECISION)
                if abs(self._gain.value - gain) > LEAST_GAP:
                    self._trimmed_at = now
                elif now > self._trimmed_at + 3 * _LONGEST_LAG_S and high - low < LEAST_GAP * size_mw:
                    self._proven_gain = gain
            if abs(self._gain.value / self._usual_gain - 1) <= _MOST_TRIM:
                return
        elif not command_mw and abs(output_mw) <= _MOST_TRIM * _SMALL * self.unit.size_mw:
            return  # what an idle unit draws is covered, and no fault
        self._size_mw = max(self._size_mw, abs(output_mw))
        # A trim may have been chasing this very fault.
        self._adopt_gain(self._proven_gain if self._usual_gain == 1 else 1.0, 1.0)
        asked_mw = self._gain.value * self._commands[-1][1]
        self._hold = Hold(now, output_mw, asked_mw)

    def _review_hold(self, now: float, hold: Hold, output_mw: float) -> None:
        gain, unit = self._gain.value, self.unit
        reach_mw = gain * (unit.p_max_mw if hold.side > 0 else unit.p_min_mw)
        outcome = hold.read(now, output_mw, self.target_mw, self._doubt_mw, self._size_mw, reach_mw)
        if outcome is Outcome.STUCK:
            return
        if outcome is Outcome.PROPORTIONAL:
            self._adopt_gain(gain * hold.ratio, gain * hold.ratio)
        self._hold, command_mw = None, output_mw / self._gain.value
        self._envelope_mw = min(self._envelope_mw[0], command_mw), max(self._envelope_mw[1], command_mw)

    def _adopt_gain(self, gain: float, usual: float) -> None:
        self._gain, self._proven_gain, self._usual_gain = RunningMean(gain, gain * _MOST_TRIM / 2), gain, usual

    def _cover(self, now: float, output_mw: float, in_force_mw: tuple[float, float]) -> None:
        least, most = map(self.expected_mw, in_force_mw)
        gap_mw = 0.0 if self._hold or not self._size_mw else min(max(output_mw, least), most) - output_mw
        if in_force_mw == (0, 0) == (output_mw, 0):  # not started yet, so its limits do not apply
            gap_mw = 0.0
        self.wants_readings = bool(self._hold) or abs(gap_mw) > _GAIN_PRECISION * self._size_mw
        if abs(gap_mw) <= max(5 * self._doubt_mw, LEAST_GAP * self._size_mw):
            self.cover_mw = 0.0
        elif now >= self._covered_at + _COVER_INTERVAL_S:
            self.cover_mw, self._covered_at = _COVER * gap_mw, now
