"""Tells news from noise in a stream of readings, which it gauges itself. Agents and the plant filter alike."""

import math

MOST_NOISE = 0.05
"""As a share of a reading. Tolerances widen no further, however wild a meter."""
_READINGS_GAUGED = 96
"""More gives a steadier figure for the noise, and follows a change of it later."""
_READINGS_TO_GAUGE = 12
_JITTER_QUANTILE, _JITTERS_OF_A_STEP = 0.85, 4
"""A move beyond this many times this quantile of the jitter is no noise. Less of either gauges the noise too low."""
_COARSEST_STEP = 0.01
"""Of a reading. A meter that repeats itself is ideal or quantised, so a larger jitter is real change."""
_REPEATS_OF_A_FROZEN_METER = 8
"""In a row, from one that has hardly ever repeated. Fewer notices sooner, and mistakes a coarse meter for one."""

# The rest is in standard deviations of one reading.
_STEP = 5.5
"""One reading this far off is believed at once. Less answers smaller steps at once, and also some noise."""
_DRIFT_IGNORED, _DRIFT_BELIEVED = 0.75, 7.0
"""Page's cumulative sum: readings that lean one way by more than the first add up to the second."""
_LEAST_BAND = 0.1
"""The mean must move this far to be news. Less leaves a smaller error, and keeps a grid talking for longer."""
_BAND_IN_ERRORS = 1.25
"""Or this many of its own standard errors, while it rests on few readings."""
_MEMORY = 300
"""Readings. More averages better, and follows a drift that is too small to be believed more slowly."""


class RunningMean:
    """The weighted mean of the readings since the last real change. `value` follows it only when that is news."""

    def __init__(self, value: float, deviation: float = math.inf) -> None:
        self.value = self.mean = value
        self._variance = deviation**2
        """Of the mean."""
        self._leaning = {1: 0.0, -1: 0.0}

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        return math.sqrt(self._variance)

    def take(self, reading: float, deviation: float, least_band: float = 0.0) -> bool:
        """`deviation` is the reading's; if it is 0, the reading is believed. Return whether a real change began."""
        noise, surprise = deviation**2, reading - self.mean
        changed = (
            not noise or self._variance == math.inf or self._is_change(surprise / math.sqrt(noise + self._variance))
        )
        if changed:
            self.mean, self._variance, self._leaning = reading, noise, {1: 0.0, -1: 0.0}
        else:
            weight = self._variance / (self._variance + noise)
            self.mean += weight * surprise
            self._variance = max(weight * noise, noise / _MEMORY)
        band = 0.0 if changed else max(_BAND_IN_ERRORS * math.sqrt(self._variance), _LEAST_BAND * deviation)
        if abs(self.mean - self.value) <= max(band, least_band):
            return False
        self.value = self.mean
        return changed

    def reweigh(self, before: float, deviation: float) -> None:
        """The readings so far had this deviation, and not the one that they came with."""
        self._variance = self._variance * (deviation / before) ** 2 if before else deviation**2

    def forget(self) -> None:
        self._variance = math.inf

    def _is_change(self, surprise: float) -> bool:
        for side, leaning in self._leaning.items():
            self._leaning[side] = max(leaning + side * surprise - _DRIFT_IGNORED, 0.0)
        return abs(surprise) > _STEP or max(self._leaning.values()) > _DRIFT_BELIEVED


class Noise:
    """Gauges a meter by its *jitter*: how far it turns back. A step, a ramp or a lag has none."""

    def __init__(self) -> None:
        self.deviation = 0.0
        """Of one reading."""
        self._last: float | None = None
        self._last_move = 0.0
        self._jitters: list[float] = []  # most stay empty, and an empty deque takes 760 bytes
        self._moves: list[float] = []
        self._repeats = 0
        """In a row. They enter the two lists only when the run ends."""

    @property
    def doubt(self) -> float:
        """The deviation, or a guess while there are too few readings to say that it is less."""
        is_gauged = len(self._moves) + self._repeats >= _READINGS_TO_GAUGE
        return self.deviation if is_gauged else max(self.deviation, _COARSEST_STEP * abs(self._last or 0.0))

    @property
    def share(self) -> float:
        """The deviation as a share of the reading, or 0 if the reading is lost in it."""
        return self.deviation / abs(self._last) if self._last and abs(self._last) > 10 * self.deviation else 0.0

    @property
    def is_still(self) -> bool:
        """The reading keeps repeating, so what was gauged may have been a transient."""
        return self._repeats >= _REPEATS_OF_A_FROZEN_METER

    @property
    def is_frozen(self) -> bool:
        """A noisy meter has stopped moving. An idle unit may well read exactly 0."""
        was_lively = self.deviation > 0 and 8 * self._moves.count(0.0) < len(self._moves)
        return self.is_still and was_lively and self._last != 0

    def take(self, reading: float) -> None:
        last, self._last = self._last, reading
        if last is None:
            return
        if not (move := reading - last):
            self._repeats += 1
            return
        if self._repeats and not self.is_frozen and last:
            repeats = min(self._repeats, _READINGS_GAUGED)
            self._jitters.extend([0.0] * repeats)
            self._moves.extend([0.0] * repeats)
        self._jitters.append(min(abs(move), abs(self._last_move)) if move * self._last_move < 0 else 0.0)
        self._moves.append(abs(move))
        del self._jitters[:-_READINGS_GAUGED], self._moves[:-_READINGS_GAUGED]
        self._last_move, self._repeats = move, 0
        largest = _JITTERS_OF_A_STEP * sorted(self._jitters)[int(_JITTER_QUANTILE * len(self._jitters))]
        squares = [move * move for move in self._moves if move <= largest]
        self.deviation = math.sqrt(sum(squares) / (2 * len(squares))) if squares else 0.0
        if 4 * self._moves.count(0.0) >= len(self._moves):
            self.deviation = min(self.deviation, _COARSEST_STEP * abs(reading))
        elif len(self._moves) < _READINGS_TO_GAUGE:  # the first turns may be real, and the gauge rests on them
            self.deviation = min(self.deviation, 3 * _COARSEST_STEP * abs(reading))


class Signal:
    """One meter's readings, filtered by the noise that they show."""

    def __init__(self) -> None:
        self.noise = Noise()
        self.mean = RunningMean(0.0)

    @property
    def value(self) -> float:
        return self.mean.value

    def take(self, reading: float, exact: bool = False, least_band: float = 0.0) -> bool:
        """Return whether a real change began."""
        if not exact:
            before = self.noise.deviation
            self.noise.take(reading)
            self.mean.reweigh(before, self.noise.deviation)
        return self.mean.take(reading, 0.0 if exact else self.noise.deviation, least_band)
