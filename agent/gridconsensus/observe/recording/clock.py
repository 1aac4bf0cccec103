"""One rising time axis for a recording. Agents' reports carry no time, and a plant that restarts goes back in it."""

import math


class PlantClock:
    def __init__(self) -> None:
        self.speed = 1.0
        """How many times faster than the watcher's the plant's time runs."""
        self._known = math.inf, 0.0
        """A time of the watcher's, and the recording's at that moment."""
        self._shift_s = self._latest_s = 0.0

    def follow(self, now: float, time_s: float) -> float:
        """Take the plant's time from a message that has just arrived, and return the recording's."""
        if time_s < self._latest_s - 1e-5:  # a restart; the margin is for rounding
            self._shift_s = self.of_arrival(now) - time_s
        self._latest_s = time_s
        # The message that came fastest tells the time best: a retained one may be hours old, and virtual time may jump.
        if self.of_plant(time_s) > self.of_arrival(now):
            self._known = now, time_s + self._shift_s
        return self.of_plant(time_s)

    def of_plant(self, time_s: float) -> float:
        return round(time_s + self._shift_s, 6)

    def of_arrival(self, now: float) -> float:
        return round(self._known[1] + (now - self._known[0]) * self.speed, 6)
