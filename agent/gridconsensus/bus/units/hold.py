"""A unit that does not follow. Its limit moves to what it delivers, and it is asked for a little more: the *probe*.

    WATCHING ──its output is steady──▶ TESTING ──it stays when asked for less──▶ PROBING ◀─┐ it covers half the probe,
                                          └──it falls in proportion: a wrong gain     └────┘ which then doubles

It is free again when it reaches its own limit, or when the dispatch has wanted less than it gives for a while.
"Less" and "more" are for a unit that falls short. For one that will not come down, swap them.
"""

import math
from enum import Enum, auto

from gridconsensus.protocol.filtering import RunningMean

_LEAST_PROBE, _LEAST_PROBE_IN_NOISE = 0.03, 6
"""Of the unit's size, and in deviations of its meter. More sees a recovery sooner, and makes a larger surplus of it."""
_STAGE_S = 8.0
"""For an output to answer, and be read a few times. Less mistakes a lag for a cap."""
_UNWANTED_S = 3.0
"""More lets a slow method find the new limit, and keeps a limit that no longer holds for longer."""


class Stage(Enum):
    WATCHING = auto()
    """The command stays where it was, since a unit with a wrong gain would follow it down to nothing."""
    TESTING = auto()
    PROBING = auto()


class Outcome(Enum):
    STUCK = auto()
    FREE = auto()
    PROPORTIONAL = auto()


class Hold:
    def __init__(self, now: float, output_mw: float, asked_mw: float) -> None:
        self.side = 1 if output_mw < asked_mw else -1
        """1 if it falls short."""
        self.asked_mw = asked_mw
        """While the dispatch wants all that it gives."""
        self._level = RunningMean(output_mw)
        self._stage = Stage.WATCHING
        self._least_probe_mw = 0.0
        self._pressed_at = now
        self._mark(now)

    @property
    def level_mw(self) -> float:
        return self._level.value

    @property
    def ratio(self) -> float:
        """Of output to what was asked, when this stage began."""
        return self._marked_mw / self._marked_asked_mw if self._marked_asked_mw else 0.0

    def is_pressed(self, target_mw: float | None) -> bool:
        """The dispatch wants all that it gives."""
        return target_mw is None or self.side * (self.level_mw - target_mw) <= self._least_probe_mw / 2

    def note_target(self, now: float, target_mw: float | None) -> None:
        if self.is_pressed(target_mw):
            self._pressed_at = now

    def read(
        self, now: float, output_mw: float, target_mw: float | None, deviation: float, size_mw: float, reach_mw: float
    ) -> Outcome:
        """`reach_mw` is the most that it may be asked for."""
        self.note_target(now, target_mw)
        is_pressed = self.is_pressed(target_mw)
        side = self.side
        self._least_probe_mw = least_mw = max(_LEAST_PROBE * size_mw, _LEAST_PROBE_IN_NOISE * deviation)
        if not is_pressed and now > self._pressed_at + _UNWANTED_S:
            return Outcome.FREE
        if is_pressed or side * (output_mw - self.level_mw) > 0:  # else it is only doing as it is told
            self._level.take(output_mw, deviation)
        if side * (reach_mw - self.level_mw) <= least_mw / 3:
            return Outcome.FREE
        moved_mw, probe_mw = side * (self._level.mean - self._marked_mw), side * (self.asked_mw - self._marked_mw)
        if moved_mw >= max(probe_mw, least_mw) / 2:
            self._probe(now, min(2 * max(probe_mw, least_mw), size_mw / 2))
        elif now >= self._marked_at + _STAGE_S:
            return self._end_stage(now, moved_mw, least_mw)
        return Outcome.STUCK

    def _end_stage(self, now: float, moved_mw: float, least_mw: float) -> Outcome:
        if self._stage is Stage.TESTING:
            eased_mw = abs(self._marked_asked_mw - self.asked_mw)
            if 0.2 < self.ratio < 5 and 0.4 < -moved_mw / (self.ratio * eased_mw) < 2:
                return Outcome.PROPORTIONAL
        if abs(moved_mw) > least_mw / 2:
            self._stage = Stage.WATCHING
            self._mark(now)
        elif self._stage is Stage.WATCHING and self.side * (self.asked_mw - self.level_mw) > 2 * least_mw:
            self._stage = Stage.TESTING
            self._mark(now)
            self.asked_mw -= self.side * least_mw / min(max(self.ratio, 0.5), 1.0)
            self._level.forget()
        else:
            self._probe(now, least_mw)
        return Outcome.STUCK

    def _probe(self, now: float, probe_mw: float) -> None:
        self._stage, self.asked_mw = Stage.PROBING, self.level_mw + math.copysign(probe_mw, self.side)
        self._mark(now)

    def _mark(self, now: float) -> None:
        self._marked_at, self._marked_mw, self._marked_asked_mw = now, self._level.mean, self.asked_mw
